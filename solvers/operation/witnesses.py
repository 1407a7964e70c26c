"""The search for witnesses: what it shares for all models, and how it works for a nonlinear one."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...cases.arrays import Flags, Floats
from ...cases.studies.investment.parts import state_name, states_are_independent
from ...cases.studies.investment.study import InvestmentStudy
from ..backends.engine import Engine
from ..backends.gauss_newton import corrected
from ..modelling.assembly import evaluate
from ..modelling.program import Bounds
from ..modelling.warm_start import WarmStart
from ..outcome import SolveError, resolution
from .diagnosis import unmet_limits
from .findings import Arrays, Records, start_key
from .master import as_starts, warm_start
from .recording import state_records
from .scopf import Scopf
from .states import state_data
from .work import Reach

MAX_BATCH_BUSES = 1000
"""States are corrected together up to this many buses in all."""


class StateOptimum(NamedTuple):
    problem: Scopf
    bounds: Bounds
    objective: float
    values: Floats
    reduced_costs: Floats
    starts: Arrays


class Witnesses(ABC):
    def __init__(self, study: InvestmentStudy, engine: Engine) -> None:
        self._study, self._engine = study, engine

    @abstractmethod
    def correct(self, members: Flags, states: tuple[int, ...], reach: Reach, starts: Arrays) -> Records: ...

    @abstractmethod
    def _optima(
        self, members: Flags, states: tuple[int, ...], reach: Reach, starts: Arrays | None
    ) -> Iterator[StateOptimum | SolveError]:
        """Without `starts`, it is a second and more careful try."""

    def optimise(
        self, members: Flags, states: tuple[int, ...], reach: Reach, starts: Arrays, is_survey: bool
    ) -> Arrays:
        study, is_independent = self._study, states_are_independent(self._study)
        optima, unmet = list(self._optima(members, states, reach, starts)), [""] * len(states)
        for at, state in enumerate(states):
            # Where states are tied together, one that fails just joins the master problem.
            # One that fails from another start keeps the optimum that it has.
            if isinstance(optima[at], SolveError) and (is_independent or is_survey) and not self._engine.other_start:
                [unmet[at]] = unmet_limits(study, self._engine, members, (state,))
                if is_independent and not unmet[at]:
                    [optima[at]] = self._optima(
                        members, (state,), reach._replace(intact_row=reach.intact_row[[at]]), None
                    )
                    if isinstance(optima[at], SolveError):
                        raise SolveError(f"{state_name(study, state)}: {optima[at]}")
        records, is_solved = (
            Records.unknown(study, len(states)),
            np.array([isinstance(each, StateOptimum) for each in optima]),
        )
        records.excess[:], solved = np.inf, [each for each in optima if isinstance(each, StateOptimum)]
        slopes = np.full((len(states), len(study.projects) + len(study.grid.generators)), np.nan)
        if solved:
            data = state_data(study, tuple(np.array(states)[is_solved].tolist()), members)
            point = solved[0].problem.operating_point(np.array([each.values for each in solved]), data)
            own = state_records(point, members, reach, is_solved)
            slopes[is_solved] = self._judge(own, solved, members)
            records.put(is_solved, own)
        if is_independent and (is_solved & ~records.is_known).any():
            name = state_name(study, states[int(np.argmax(is_solved & ~records.is_known))])
            raise SolveError(f"{name}: the solver's answer fails the independent check")
        new_starts = {key: start for each in solved for key, start in each.starts.items()}
        return records.as_arrays() | new_starts | {"unmet": np.array(unmet), "slopes": slopes}

    def _judge(self, records: Records, optima: list[StateOptimum], members: Flags) -> Floats:
        """A state that costs nothing cannot cost less, unless generation has a price. The others need their duals.
        Returns the slope of each verified state that is held back, and NaN for the others."""
        slopes = np.full((len(optima), len(members) + len(self._study.grid.generators)), np.nan)
        for at, (problem, bounds, objective, values, reduced_costs, _) in enumerate(optima):
            if self._study.settings.objective == "cost":
                records.cost[at] = objective - problem.price @ values[problem.size]
                reduced_costs[problem.size] -= problem.price
            if records.cost[at] > resolution(0.0) / 4 or self._study.prices_generation(after_outage=True):
                records.gains[at], excess, slope = problem.sensitivities(reduced_costs, bounds, members)
                if excess > resolution(records.cost[at]) / 2:
                    slopes[at] = slope if records.is_known[at] else np.nan
                    records.is_known[at], records.excess[at] = False, min(excess, abs(records.cost[at]) + 1e-9)
        return slopes


class NonlinearWitnesses(Witnesses):
    """A few Gauss-Newton steps on many states at once, and Ipopt for each state where those fail."""

    def correct(self, members: Flags, states: tuple[int, ...], reach: Reach, starts: Arrays) -> Records:
        study, records = self._study, Records.unknown(self._study, len(states))
        size = 1 << max(MAX_BATCH_BUSES // len(study.grid.buses), 1).bit_length() - 1
        for first in range(0, len(states), size):
            self._engine.check_clock()
            count = min(size, len(states) - first)
            # Batches are filled up to a power of two, so that few programs are ever compiled.
            rows = first + np.minimum(np.arange(1 << (count - 1).bit_length()), count - 1)
            batch, is_wanted = tuple(states[row] for row in rows), np.arange(len(rows)) < count
            problem = Scopf(study, state_data(study, batch, members))
            program, functions = problem.program, self._engine.compiled(problem.program).functions
            bounds = problem.bounds_within_reach(reach.size, reach.intact_mw[reach.intact_row[rows]])
            has_price = evaluate(functions.gradient, np.zeros(program.column_count), program.data)[1] != 0
            has_price &= not study.prices_generation(after_outage=True)  # then no witness is sought, only a suspect
            bounds.fix(np.setdiff1d(np.append(np.flatnonzero(has_price), problem.shed), problem.size), 0.0)
            start = warm_start(study, starts, batch).point(program, batch)
            values, left = corrected(functions, program, bounds, start.values, is_wanted)
            records.excess[rows[is_wanted]] = left[is_wanted]
            if (is_found := is_wanted & (left == 0)).any() and not study.prices_generation(after_outage=True):
                found = np.isin(np.arange(len(states)), rows[is_found])
                records.put(
                    found, state_records(problem.operating_point(values).of_states(is_found), members, reach, found)
                )
        return records

    def _optima(
        self, members: Flags, states: tuple[int, ...], reach: Reach, starts: Arrays | None
    ) -> Iterator[StateOptimum | SolveError]:
        for state, intact_mw in zip(states, reach.intact_mw[reach.intact_row], strict=True):
            try:
                yield self._optimum(members, state, reach.size, intact_mw, starts)
            except SolveError as error:
                yield error

    def _optimum(
        self, members: Flags, state: int, size: Floats, intact_mw: Floats, starts: Arrays | None
    ) -> StateOptimum:
        problem = Scopf(self._study, state_data(self._study, (state,), members))
        program, bounds = problem.program, problem.bounds_within_reach(size, intact_mw)
        solution, _ = self._engine.solve(
            program,
            bounds,
            warm_start(self._study, starts, (state,)).point(program, (state,)) if starts else None,
            lambda found: problem.operating_point(found.point.values).check(members, intact_mw),
            retries=not starts,
            warm="warm-own" if starts and start_key(state) in starts else "warm-eager",
        )
        own = as_starts(WarmStart.of(program, (state,), solution.point))
        return StateOptimum(problem, bounds, solution.objective, solution.point.values, solution.reduced_costs, own)
