"""Witnesses: operating points that show an outage state to cost nothing with given investments."""

from dataclasses import replace

import numpy as np

from ...cases.arrays import Flags, Floats
from ...cases.studies.investment.study import InvestmentStudy
from ..backends.engine import Engine
from ..backends.gauss_newton import corrected
from ..checks.violation import Violation
from ..modelling.warm_start import WarmStart
from .operating_point import OperatingPoint
from .scopf import Scopf

MAX_BATCH_BUSES = 4000
"""States are corrected together up to this many buses in all."""
MAX_KEPT_COLUMNS = 2_000_000
"""The problems that a worker keeps may have this many columns together."""
MIN_FAILING = 8
"""The search ends after this many failing states, or as many as already bind."""
HOPELESS_SHARE = 0.9
Witness = tuple[OperatingPoint, Violation]


class WitnessSearch:
    def __init__(self, study: InvestmentStudy, engine: Engine) -> None:
        self._study, self._engine = study, engine
        self._problems: dict[tuple[int, ...], Scopf] = {}
        self._kept_columns = 0

    def find(
        self,
        outages: tuple[int, ...],
        binding: OperatingPoint,
        binding_states: tuple[int, ...],
        members: Flags,
        start: WarmStart,
    ) -> tuple[list[Witness], list[int]]:
        """Verified points for the outage states that are not binding, and states for which none was found.

        That none was found proves nothing, but adding such a state to the problem is never wrong.
        `start` must hold every state, and takes in each witness.
        """
        dispatch_mw = dict(zip(binding_states, binding.operation.generation_mva.real, strict=True))
        size = max(MAX_BATCH_BUSES // len(self._study.network.buses), 1)
        found: list[Witness] = []
        doubtful: dict[int, float] = {}
        for batch in (outages[first : first + size] for first in range(0, len(outages), size)):
            self._engine.check_clock()
            if (is_wanted := ~np.isin(batch, binding_states)).any():
                intact_mw = np.array([dispatch_mw[self._study.states[state].intact] for state in batch])
                witnesses, violations = self._by_correction(batch, is_wanted, binding.size, intact_mw, members, start)
                found += witnesses
                doubtful |= {batch[at]: violations[at] for at in np.flatnonzero(is_wanted & (violations > 0))}
        failing: list[int] = []
        for state in sorted(doubtful, key=lambda state: -doubtful[state]):
            intact_mw = dispatch_mw[self._study.states[state].intact]
            if witness := self._by_solver(state, binding.size, intact_mw, members, start):
                found.append(witness)
            else:
                failing.append(state)
            if len(failing) >= max(MIN_FAILING, len(binding_states)):
                # Securing the worst often secures the rest. But if that was tried, and nearly every outage still
                # breaks the dispatch, then all will bind.
                unsecured = len(set(outages) - set(binding_states))
                is_hopeless = unsecured < len(outages) and len(doubtful) >= HOPELESS_SHARE * unsecured
                return found, list(doubtful) if is_hopeless else failing
        return found, failing

    def _by_correction(
        self,
        states: tuple[int, ...],
        is_wanted: Flags,
        size: Floats,
        intact_mw: Floats,
        members: Flags,
        start: WarmStart,
    ) -> tuple[list[Witness], Floats]:
        """One operating point for all the states that could be corrected, and each state's remaining violation."""
        problem = self._problem(states)
        program, point = problem.program, start.point(problem.program, states)
        bounds = problem.costless_bounds(size, intact_mw)
        values, left = corrected(self._engine.compiled(program).functions, program, bounds, point.values, is_wanted)
        if not (is_found := is_wanted & (left == 0)).any():
            return [], left
        operated = problem.operating_point(values).of_states(is_found)
        if not (violation := operated.check(members, intact_mw[is_found])).is_tolerable:
            return [], left + violation.size_pu
        vectors = WarmStart.of(program, states, replace(point, values=values)).by_state
        start.by_state.update((states[at], vectors[states[at]]) for at in np.flatnonzero(is_found))
        return [(operated, violation)], left

    def _by_solver(
        self, state: int, size: Floats, intact_mw: Floats, members: Flags, start: WarmStart
    ) -> Witness | None:
        problem = self._problem((state,))
        bounds, point = problem.costless_bounds(size, intact_mw), start.point(problem.program, (state,))
        if (found := self._engine.find_feasible(problem.program, bounds, point)) is None:
            return None
        operated = problem.operating_point(found.values)
        if not (violation := operated.check(members, intact_mw)).is_tolerable:
            return None
        start.by_state.update(WarmStart.of(problem.program, (state,), found).by_state)
        return operated, violation

    def _problem(self, states: tuple[int, ...]) -> Scopf:
        if states in self._problems:
            return self._problems[states]
        problem = Scopf(self._study, states)
        if self._kept_columns < MAX_KEPT_COLUMNS:
            self._problems[states] = problem
            self._kept_columns += problem.program.column_count
        return problem
