"""Solving a program until the answer is verified: the choice of solver, the retries, and the other starts from which
a nonlinear problem is tried again in search of a better local optimum."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache

from ...cases.arrays import Floats
from ...cases.studies.settings import SolveSettings
from ..checks.violation import Violation, largest, outside
from ..modelling.program import Bounds, Point, Program, Solution, evaluate
from ..outcome import Outcome, SolveError, out_of_time
from .highs import HighsProgram
from .ipopt import Guard, IpoptProgram

MAX_BUSES_FOR_WIDE_STARTS = 200
"""On larger grids, Ipopt seldom converges from far off a flat start, and a monotone barrier is several times slower."""


class OtherStart(NamedTuple):
    strategy: str
    """One of Ipopt's."""
    flat: bool
    """The middle of all bounds, rather than the case's own operating point."""
    span_pu: float = 0.0
    """Each variable is moved at random within its bounds, which count as at most this far apart."""

    def values(self, program: Program) -> Floats:
        values, bounds = program.cold_start(flat=self.flat), program.bounds()
        span = np.minimum(np.nan_to_num(bounds.upper - bounds.lower, posinf=0.0), self.span_pu)
        return values + span * np.random.default_rng(0).uniform(-0.4, 0.4, len(values))


def other_starts(bus_count: int) -> tuple[OtherStart, ...]:
    if bus_count > MAX_BUSES_FOR_WIDE_STARTS:
        return OtherStart("adaptive", flat=False), OtherStart("adaptive", flat=True, span_pu=0.1)
    return (
        OtherStart("monotone-brief", flat=False),
        OtherStart("monotone-brief", flat=True),
        OtherStart("monotone-brief", flat=True, span_pu=10.0),
    )


MAX_COMPILED_COLUMNS = 400_000
"""The compiled programs that a worker keeps may have this many columns together. Any two are kept."""
Compiled = HighsProgram | IpoptProgram


class Engine:
    """One worker's solvers: HiGHS for linear programs, and Ipopt for all others."""

    def __init__(self, settings: SolveSettings, *, plain: bool = False, adaptive_warm: bool = False) -> None:
        self._settings = settings
        self.plain, self._adaptive_warm = plain, adaptive_warm
        self._compiled: LRUCache[bytes, tuple[Compiled, int]] = LRUCache(MAX_COMPILED_COLUMNS, itemgetter(1))
        self._deadline = np.inf
        self.other_start: OtherStart | None = None
        self.iterations = 0

    def outcome(self, coalition: int, find: Callable[[], Outcome]) -> Outcome:
        """Run all the solves of one coalition on one clock, and turn a SolveError into a failed outcome."""
        began = time.perf_counter()
        with self.limited_to(self._settings.time_limit_s):
            try:
                outcome = find()
            except SolveError as error:
                outcome = Outcome(coalition, failure=str(error))
        return replace(outcome, seconds=time.perf_counter() - began, iterations=self.iterations)

    @contextmanager
    def limited_to(self, left_s: float | None) -> Iterator[None]:
        """Starts the clock and the count of iterations."""
        self._deadline, self.iterations = time.perf_counter() + (left_s or np.inf), 0
        try:
            yield
        finally:
            self._deadline = np.inf

    @contextmanager
    def only_from(self, other_start: OtherStart) -> Iterator[None]:
        """Each nonlinear solve then makes one attempt, from this start."""
        self.other_start = other_start
        try:
            yield
        finally:
            self.other_start = None

    def solve(
        self,
        program: Program,
        bounds: Bounds,
        start: Point | None,
        verify: Callable[[Solution], Violation],
        *,
        retries: bool = True,
        warm: str = "",
        guard: Guard | None = None,
    ) -> tuple[Solution, Violation]:
        """The first attempt that ends optimal and passes `verify`. Else a SolveError with each different reason.
        `warm` names Ipopt's strategy for the first attempt, if that has a start. A `guard` may interrupt Ipopt."""
        compiled = self.compiled(program)
        reasons: list[str] = []
        attempts = self._attempts(compiled, program, start, warm)
        if guard and guard.resumed:
            attempts = iter([(guard.resumed.strategy, guard.resumed.point)])
        for strategy, point in islice(attempts, None if retries else 1):
            if time.perf_counter() > self._deadline:
                reasons.append(out_of_time(self._settings.time_limit_s))
                break
            try:
                if isinstance(compiled, IpoptProgram):
                    solution = compiled.solve(program, bounds, point, strategy, guard)
                else:
                    solution = compiled.solve(program, bounds, point, strategy)
                violation = verify(solution)
                if violation.is_tolerable:
                    return solution, violation
                reasons.append(f"the solver's answer fails the independent check: {violation}")
            except SolveError as error:
                reasons.append(str(error))
            finally:
                self.iterations += compiled.iterations
        raise SolveError("; ".join(dict.fromkeys(reasons)))

    def lower_bound(self, program: Program, bounds: Bounds) -> float:
        """The optimum of a convex relaxation. No grid runs at that point, so it is checked against its own rows."""

        def check(solution: Solution) -> Violation:
            rows = evaluate(self.compiled(program).functions.jacobian, solution.point.values[:-1], program.data)[0]
            return largest({"a row of the relaxation": outside(rows, bounds.row_lower[:-1], bounds.row_upper[:-1])})

        return self.solve(program, bounds, None, check)[0].objective

    def with_default_tolerances(self) -> "Engine":
        kept = {name: value for name, value in self._settings.ipopt.items() if not name.endswith("tol")}
        return self if kept == self._settings.ipopt else Engine(self._settings.model_copy(update={"ipopt": kept}))

    def check_clock(self) -> None:
        if time.perf_counter() > self._deadline:
            raise SolveError(out_of_time(self._settings.time_limit_s))

    def compiled(self, program: Program) -> Compiled:
        if program.structure not in self._compiled:
            limit_s = self._settings.time_limit_s
            # Quadratic costs go to Ipopt too. Above 500 buses it beats HiGHS's QP solver (benchmarks/dc_quadratic.py).
            compiled = (
                HighsProgram(program, limit_s)
                if program.is_linear
                else IpoptProgram(program, self._settings.ipopt, limit_s)
            )
            self._compiled[program.structure] = compiled, min(program.column_count + 1000, MAX_COMPILED_COLUMNS // 2)
        return self._compiled[program.structure][0]

    def _attempts(
        self, compiled: Compiled, program: Program, start: Point | None, warm: str
    ) -> Iterator[tuple[str, Point]]:
        no_duals = np.zeros(program.column_count + 1), np.zeros(program.row_count + 1)
        if self.other_start and not program.is_linear:
            yield self.other_start.strategy, Point(self.other_start.values(program), *no_duals)
            return
        if start is not None:
            yield "warm" if program.is_linear else warm or ("warm-adaptive" if self._adaptive_warm else "warm"), start
        for strategy, flat in compiled.cold_attempts(plain=self.plain):
            yield strategy, Point(program.cold_start(flat=flat), *no_duals)
