"""Linear programs, on a HiGHS instance that stays loaded."""

from typing import Any

import highspy
import numpy as np

from ..modelling.assembly import assemble
from ..modelling.linear_form import linear_form
from ..modelling.program import Bounds, Point, Program, Solution
from .linear_model import basis_of, failure_of, load, new_highs, run, set_basis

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
        self._highs.setOptionValue("simplex_scale_strategy", 0)  # else the first solve's scaling would outlive it
        self.iterations = 0

    def cold_attempts(self, *, plain: bool) -> list[tuple[str, bool]]:
        return [("simplex", False), ("interior", False)]

    def solve(self, program: Program, bounds: Bounds, start: Point, strategy: str) -> Solution:
        highs = self._highs
        if program is not self._loaded:
            self._load(program)
        highs.clearSolver()
        columns, rows = (np.arange(count, dtype=np.int32) for count in (program.column_count, program.row_count))
        highs.changeColsBounds(len(columns), columns, bounds.lower[:-1], bounds.upper[:-1])
        highs.changeRowsBounds(
            len(rows), rows, bounds.row_lower[:-1] - self._offsets, bounds.row_upper[:-1] - self._offsets
        )
        # HiGHS's clock runs on from one solve to the next.
        for name, value in (STRATEGIES[strategy] | {"time_limit": highs.getRunTime() + self._time_limit_s}).items():
            highs.setOptionValue(name, value)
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
        load(self._highs, form)
        self._loaded = program
