"""Linear programs, on a HiGHS instance that stays loaded."""

from typing import Any

import highspy
import numpy as np

from ..modelling.assembly import assemble
from ..modelling.linear_form import linear_form
from ..modelling.program import Bounds, Point, Program, Solution
from .linear_model import basis_of, checked, failure_of, forget_basis, load, new_highs, run, set_basis, set_options

STRATEGIES: dict[str, dict[str, str]] = {
    "warm": {"solver": "simplex", "presolve": "off"},
    "simplex": {"solver": "simplex", "presolve": "on"},
    "interior": {"solver": "ipm", "presolve": "off"},
}


class HighsProgram:
    """Keeps the matrix while only bounds change. Each solve starts from the basis it is given, and from no other."""

    def __init__(self, program: Program, time_limit_s: float | None) -> None:
        self.functions = assemble(program)
        self._time_limit_s = time_limit_s or np.inf
        self._loaded: Program | None = None
        self._highs: Any = new_highs()
        set_options(self._highs, simplex_scale_strategy=0)  # else the first solve's scaling would outlive it
        self.iterations = 0

    def cold_attempts(self, *, plain: bool) -> list[tuple[str, bool]]:
        return [("simplex", False), ("interior", False)]

    def solve(self, program: Program, bounds: Bounds, start: Point, strategy: str) -> Solution:
        highs = self._highs
        if program is not self._loaded:
            self._load(program)
        forget_basis(highs)
        columns, rows = (np.arange(count, dtype=np.int32) for count in (program.column_count, program.row_count))
        checked(highs.changeColsBounds(len(columns), columns, bounds.lower[:-1], bounds.upper[:-1]), "column bounds")
        sides = (side[:-1] - self._offsets for side in (bounds.row_lower, bounds.row_upper))
        checked(highs.changeRowsBounds(len(rows), rows, *sides), "row bounds")
        # HiGHS's clock runs on from one solve to the next.
        set_options(highs, **STRATEGIES[strategy], time_limit=highs.getRunTime() + self._time_limit_s)
        if strategy == "warm":
            set_basis(highs, (start.column_duals[:-1].astype(int), start.row_duals[:-1].astype(int)))
        status = run(highs)
        self.iterations = max(highs.getInfo().simplex_iteration_count, 0)
        if status != highspy.HighsModelStatus.kOptimal:
            raise failure_of(highs)
        solution = highs.getSolution()
        column_duals, row_duals = (np.append(statuses, 0.0) for statuses in basis_of(highs))
        point = Point(np.append(solution.col_value, 0.0), column_duals, row_duals)
        return Solution(
            highs.getObjectiveValue(), point, *(np.append(each, 0.0) for each in (solution.col_dual, solution.row_dual))
        )

    def _load(self, program: Program) -> None:
        form = linear_form(program, self.functions)
        self._offsets = form.row_offsets
        self._loaded = None  # a model that is refused still displaces the one before
        load(self._highs, form)
        self._loaded = program
