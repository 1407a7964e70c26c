"""What runs on a worker."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ...cases.arrays import Floats
from ...solvers.outcome import CoalitionSolver, Outcome, SolveError
from ..games.game import SolverRecipe


class Workspace:
    """A worker's copy of the study, and the solvers built from it. Each thread has solvers of its own."""

    def __init__(self, study: Any) -> None:
        self.study = study
        self._solvers: dict[tuple[int, str], CoalitionSolver] = {}

    def solver(self, name: str, recipe: SolverRecipe) -> CoalitionSolver:
        key = threading.get_ident(), name
        if key not in self._solvers:
            self._solvers[key] = recipe(self.study)
        return self._solvers[key]


@dataclass(frozen=True)
class Order:
    coalition: int
    start: Floats | None
    via: tuple[int, ...]
    """Coalitions to solve first, each from the one before, to rebuild a start that was not kept."""
    keep_start: bool


def attempt(workspace: Workspace, function: Callable[[Any], Any]) -> Any:
    """The function's result for the study, or its SolveError."""
    try:
        return function(workspace.study)
    except SolveError as error:
        return error


def solve_orders(workspace: Workspace, name: str, recipe: SolverRecipe, orders: list[Order]) -> list[Outcome]:
    outcomes = []
    for order in orders:
        try:
            solver, start = workspace.solver(name, recipe), order.start
            for coalition in order.via:
                start = solver.solve(coalition, start).start
            outcome = solver.solve(order.coalition, start)
        except Exception as error:  # one solve's trouble, such as a lack of memory, must not end the others
            outcome = Outcome(order.coalition, failure=f"{type(error).__name__}: {error}")
        outcomes.append(outcome if order.keep_start else replace(outcome, start=None))
    return outcomes
