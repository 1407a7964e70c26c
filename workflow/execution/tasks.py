"""What runs on a worker."""

from dataclasses import replace
from typing import Any, NamedTuple

from ...cases.arrays import Floats
from ...solvers.outcome import Outcome, SolveError
from ...solvers.tasks import Task, WorkerCache
from ..errors import RunError
from ..games.game import SolverRecipe


class Request(NamedTuple):
    part: int
    coalition: int
    start: Floats | None
    via: tuple[int, ...]
    """Coalitions to solve first, each from the one before, to rebuild a start that was not kept."""
    keep_start: bool
    restarts: bool


def attempt(cache: WorkerCache, task: Task) -> Any:
    """The task's result, or its SolveError."""
    try:
        return task.function(cache, *task.arguments)
    except SolveError as error:
        return error
    except MemoryError:
        return SolveError(f"{task.label}: there is too little memory")


def solve_requests(cache: WorkerCache, name: str, recipe: SolverRecipe, requests: list[Request]) -> list[Outcome]:
    outcomes = []
    for part, coalition, start, via, keep_start, restarts in requests:
        try:
            solver: Any = cache.kept(name, lambda: recipe(cache))
            for earlier in via:
                start = solver.solve(earlier, start, part).start
            outcome = (solver.restart if restarts else solver.solve)(coalition, start, part)
        except RunError:
            raise  # only a solver in the driver, which hands out tasks itself, can be stopped like this
        except Exception as error:  # one solve's trouble, such as a lack of memory, must not end the others
            outcome = Outcome(coalition, failure=f"{type(error).__name__}: {error}")
        outcomes.append(outcome if keep_start else replace(outcome, start=None))
    return outcomes
