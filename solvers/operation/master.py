"""The master problem as it is stated: one program over the intact states and those that have joined them."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from ...cases.arrays import Flags, Floats
from ...cases.studies.investment.study import InvestmentStudy
from ..backends.engine import Engine
from ..checks.violation import Violation
from ..modelling import costs
from ..modelling.program import Solution
from ..modelling.warm_start import WarmStart
from ..outcome import SolveError
from .findings import SHARED, Arrays, start_key
from .operating_point import OperatingPoint
from .recording import master_arrays
from .scopf import Scopf
from .states import StateData, state_data
from .work import MasterStart

WATCHED_LOADING = 0.5
"""A warm solve first holds only the ratings that its start loads beyond this share."""
MIN_RATINGS_TO_THIN = 200
"""Below this, compiling another program costs more than it saves."""
THIN_ATTEMPTS = 2
MIN_BUSES_FOR_STEADY_BARRIER = 1000


def warm_start(study: InvestmentStudy, starts: Arrays, states: Iterable[int]) -> WarmStart:
    """A state that has no solution of its own starts from that of its intact state."""
    own = {number: study.states[number] for number in states}
    by_state = {number: starts.get(start_key(number), starts[start_key(own[number].intact)]) for number in own}
    dual_scale = {
        number: state.weight / (study.states[state.intact].weight or 1.0)
        for number, state in own.items()
        if start_key(number) not in starts and study.settings.objective == "cost"
    }
    return WarmStart(starts[SHARED], by_state, dual_scale)


def as_starts(start: WarmStart) -> Arrays:
    return {start_key(state): vector for state, vector in start.by_state.items()}


class Master:
    def __init__(self, study: InvestmentStudy, engine: Engine) -> None:
        self._study, self._engine = study, engine
        self._latest: tuple[object, Scopf] | None = None

    def solve(self, members: Flags, states: tuple[int, ...], start: MasterStart | None, slope: Floats) -> Arrays:
        key = (states, (members & self._study.can_harm).tobytes(), slope.tobytes())
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._problem(state_data(self._study, states, members), slope)
        problem, warm = self._latest[1], start and warm_start(self._study, start.starts, states)
        rating_mva, tried = problem.data.conditions.rating_mva, list[OperatingPoint]()
        if warm and rating_mva.size >= MIN_RATINGS_TO_THIN and not problem.program.is_linear:
            tried.append(problem.operating_point(warm.point(problem.program, states).values))
            for attempt in range(THIN_ATTEMPTS):
                if len(tried) > attempt:
                    is_watched = np.max([point.loading_mva() for point in tried], axis=0) > WATCHED_LOADING * rating_mva
                    with suppress(SolveError):
                        thin = self._problem(problem.data, slope, is_watched)
                        return self._solve(thin, members, states, warm, tried)
        return self._solve(problem, members, states, warm, [])

    def _problem(self, data: StateData, slope: Floats, watched: Flags | bool = True) -> Scopf:
        problem = Scopf(self._study, data, watched)
        if slope.any():
            dispatch = problem.grid.generator_p[data.is_outage[:, 0] == 0].ravel()
            unit = np.append(np.ones(len(problem.size)), np.full(len(dispatch), self._study.grid.base_mva))
            problem.program.place(costs.linear, amount=np.append(problem.size, dispatch), price=slope * unit)
        return problem

    def _solve(
        self,
        problem: Scopf,
        members: Flags,
        states: tuple[int, ...],
        start: WarmStart | None,
        tried: list[OperatingPoint],
    ) -> Arrays:
        """Adds each answer to `tried`. If that is not empty at first, there is no second try from a cold start."""

        def check(solution: Solution) -> Violation:
            tried.append(problem.operating_point(solution.point.values))
            return tried[-1].check(members)

        point = start.point(problem.program, states) if start else None
        is_large = len(states) > 1 and len(self._study.grid.buses) >= MIN_BUSES_FOR_STEADY_BARRIER
        solution, violation = self._engine.solve(
            problem.program, problem.bounds(members), point, check, retries=not tried, warm="warm-steady" * is_large
        )
        gains = problem.portfolio.gains(solution.reduced_costs, problem.size) * ~members
        found = WarmStart.of(problem.program, states, solution.point)
        return (
            master_arrays(tried[-1], violation, solution.objective, gains) | as_starts(found) | {SHARED: found.shared}
        )
