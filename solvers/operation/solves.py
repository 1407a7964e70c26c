"""The solves of contingency screening, in the model as it is stated: the master problem, its tie-break, and the search
for witnesses. Only a point that passes the independent check is recorded as known."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from ...cases.studies.investment.study import Concession, InvestmentStudy
from ..backends.engine import Engine
from ..backends.ipopt import Guard, Interrupted
from ..checks.violation import TOLERANCE_PU, Violation
from ..modelling import costs, links
from ..modelling.program import ABSENT, Bounds, Point, Program, linear_form
from ..modelling.warm_start import WarmStart, layout
from ..outcome import SolveError, resolution
from .chord import OutageStates
from .findings import UNUSED_MW, Answer, MasterOptimum, Reach, Records, Starts
from .scopf import OperatingPoint, Scopf, concession_for, unmet_limits
from .states import StateData, state_data

Result = TypeVar("Result")
WATCHED_SHARE = 0.5
"""A warm solve first holds only the flow limits of which its start uses more than this."""
MIN_RATINGS_TO_THIN = 200
"""Below this, compiling another program costs more than it saves."""
MIN_BUSES_FOR_STEADY_BARRIER = 1000
TIE_BREAK_SHARES = (1e-4, 1e-6)
"""The worst case's price, as a share of the lowest price of a MW that is shed."""
TIE_BREAK_NOISE_MW = 1e-3
"""Dividing by so small a price magnifies the noise in the shadow prices."""


def warm_point(study: InvestmentStudy, starts: Starts, program: Program, states: tuple[int, ...]) -> Point:
    """A state that has no solution of its own starts from that of its intact state."""
    assert starts.shared is not None
    own = {number: study.states[number] for number in states}
    by_state = {number: starts.by_state.get(number, starts.by_state[own[number].intact]) for number in own}
    dual_scale = {
        number: state.weight / (study.states[state.intact].weight or 1.0)
        for number, state in own.items()
        if number not in starts.by_state and study.settings.objective == "cost"
    }
    return WarmStart(starts.shared, by_state, dual_scale).point(program, states)


def state_records(point: OperatingPoint, members: Flags, reach: Reach, rows: Flags) -> Records:
    """For outage states, which are these `rows` of `reach`. Costs other than curtailment are for the caller to add."""
    records, intact = _records(point), reach.intact_row[rows]
    if (violation := point.check(members, reach.intact_mw[intact])).is_tolerable or len(intact) == 1:
        records.violation_pu[:], records.is_known[:] = violation.size_pu, violation.is_tolerable
    else:
        for at, alone in enumerate(np.eye(len(intact), dtype=bool)):
            violation = point.of_states(alone).check(members, reach.intact_mw[intact[alone]])
            records.violation_pu[at], records.is_known[at] = violation.size_pu, violation.is_tolerable
    if records.move_mw.size:
        move_mw = point.output_mw - reach.first_intact_mw[intact]
        records.move_mw[:] = np.where(point.data.is_held, move_mw * (np.abs(move_mw) > 1e-9), np.nan)
    return records


def master_optimum(point: OperatingPoint, violation: Violation, objective: float, gains: Floats) -> MasterOptimum:
    by_state = _records(point)
    record = Records(*(values.max(axis=0, keepdims=True) for values in vars(by_state).values()))
    record.is_known[0], record.violation_pu[0], record.gains[0] = True, violation.size_pu, gains
    record.cost[0] = objective if point.study.settings.objective == "cost" else by_state.cost.sum()
    shares = np.column_stack([point.objective_by_state(), by_state.worst_bus_mw, by_state.shed_mw])
    return MasterOptimum(record, shares, np.clip(point.size, 0.0, 1.0), point.output_mw[~point.data.is_outage[:, 0]])


def _records(point: OperatingPoint) -> Records:
    records, shed_mw = Records.unknown(point.study, len(point.shed_mw)), np.maximum(point.shed_mw, 0.0)
    records.shed_mw, records.worst_bus_mw, records.used = shed_mw.sum(axis=1), shed_mw.max(axis=1), point.used_size()
    if point.study.settings.objective == "curtailment":
        records.cost[:] = point.objective_by_state()
    return records


def _check_cost(study: InvestmentStudy, states: Sequence[int], stated: float, worked_out: float) -> None:
    """Where buses have prices of their own, the MW that are shed do not show whether the solver has priced them
    rightly. So its cost of these states must be that of `objective_by_state`."""
    own = [study.states[at] for at in states]
    usual = np.array([study.hour(state.scenario).lost_load_price for state in own])
    per_mw = np.array([state.weight for state in own]) @ study.lost_load_prices(usual).sum(axis=1)
    if abs(stated - worked_out) > resolution(stated) + TOLERANCE_PU * study.grid.base_mva * per_mw:
        raise SolveError("the solver's answer fails the independent check: its cost is not what it says")


def check_master_cost(study: InvestmentStudy, states: Sequence[int], optimum: MasterOptimum, slope: Floats) -> None:
    record, shares, size, intact_mw = optimum
    own_cost = size @ [project.cost.per_h for project in study.projects]
    by_slope = slope @ np.append(size, intact_mw) if slope.any() else 0.0
    _check_cost(study, states, record.cost[0], shares[:, 0].sum() + own_cost + by_slope)


def is_worth_thinning(engine: Engine, problem: Scopf, starts: Starts) -> bool:
    is_large = problem.data.conditions.rating_mva.size >= MIN_RATINGS_TO_THIN
    return is_large and not (engine.plain or starts.is_cold or problem.program.is_linear)


def solve_thinned(
    problem: Scopf,
    thinned: Callable[[Flags], Scopf],
    states: tuple[int, ...],
    starts: Starts,
    solve: Callable[[Scopf, Point, Guard], Result],
) -> Result:
    """`solve` gets the problem with only the flow limits that its start comes near. As soon as one of Ipopt's iterates
    breaks another, all that this comes near are added, and Ipopt goes on from the last iterate that broke none."""
    values, progress = warm_point(problem.study, starts, problem.program, states).values, None
    watched = problem.limits_beyond(values, WATCHED_SHARE)

    def is_broken(values: Floats) -> bool:
        return bool((problem.limits_beyond(values, 1.0) & ~watched).any())

    while True:
        thin = thinned(watched)
        start = warm_point(problem.study, starts, thin.program, states)
        try:
            return solve(thin, start, Guard(is_broken, progress and replace(progress, point=start)))
        except Interrupted as stop:
            watched |= problem.limits_beyond(stop.values, WATCHED_SHARE)
            if stop.progress:
                progress, reached = stop.progress, WarmStart.of(thin.program, states, stop.progress.point)
                starts = starts.updated(Starts(reached.shared, reached.by_state))


class Master:
    """One program over the intact states and those that have joined them."""

    def __init__(self, study: InvestmentStudy, engine: Engine) -> None:
        self._study, self._engine = study, engine
        self._latest: tuple[object, Scopf] | None = None

    def solve(self, members: Flags, states: tuple[int, ...], starts: Starts, _: Floats, slope: Floats) -> Answer:
        key = (states, (members & self._study.can_harm).tobytes(), slope.tobytes())
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._problem(state_data(self._study, states, members), slope)
        problem, solve = self._latest[1], partial(self._solve, members, states)
        if is_worth_thinning(self._engine, problem, starts):
            with suppress(SolveError):
                return solve_thinned(problem, partial(self._problem, problem.data, slope), states, starts, solve)
        return solve(problem, None if starts.is_cold else warm_point(self._study, starts, problem.program, states))

    def _problem(self, data: StateData, slope: Floats, watched: Flags | bool = True) -> Scopf:
        problem = Scopf(self._study, data, watched)
        if slope.any():
            dispatch = problem.output[~data.is_outage[:, 0]].ravel()
            unit = np.append(np.ones(len(problem.size)), np.full(len(dispatch), self._study.grid.base_mva))
            problem.program.place(costs.linear, amount=np.append(problem.size, dispatch), price=slope * unit)
        return problem

    def _solve(
        self, members: Flags, states: tuple[int, ...], problem: Scopf, start: Point | None, guard: Guard | None = None
    ) -> Answer:
        is_large = len(states) > 1 and len(self._study.grid.buses) >= MIN_BUSES_FOR_STEADY_BARRIER
        bounds, warm = problem.bounds(members), "warm-steady" if is_large else ""
        solution, violation = problem.solve(
            self._engine, members, bounds, start, retries=not guard, warm=warm, guard=guard
        )
        gains = problem.portfolio.gains(solution.reduced_costs, problem.size) * ~members
        found = WarmStart.of(problem.program, states, solution.point)
        optimum = master_optimum(problem.operating_point(solution.point.values), violation, solution.objective, gains)
        return Answer(optimum, starts=Starts(found.shared, found.by_state))


def break_tie(
    study: InvestmentStudy,
    engine: Engine,
    members: Flags,
    states: tuple[int, ...],
    metric: str,
    record: Records,
    starts: Starts,
) -> tuple[OperatingPoint, Violation, Floats] | None:
    """Among the optima of a master problem, the one whose worst case is least, and by how much each project could
    lower that. The worst case gets a price so small that the objective does not rise. None if nothing is shed, or if
    even the smallest price moves the optimum, which is then the only one."""
    if record.shed_mw[0] <= UNUSED_MW:
        return None
    data, base_mva, cost = state_data(study, states, members), study.grid.base_mva, float(record.cost[0])
    per_mw = data.weight[data.weight > 0].min(initial=1.0)
    per_mw *= study.lost_load_prices(data.hour.lost_load_price).min() if study.settings.objective == "cost" else 1.0
    for share in TIE_BREAK_SHARES:
        problem, price = Scopf(study, data), share * per_mw * base_mva
        program = problem.program
        start = None if program.is_linear else warm_point(study, starts, program, states)
        worst = program.variables((1,), 0.0)
        program.place(costs.linear, amount=worst, price=price)
        alone = problem.shed if metric == "worst-bus" else np.full((len(states), 1), ABSENT)
        rows = program.place(links.bounded_difference, value=alone, reference=worst, lower=-np.inf, upper=0.0)
        if metric == "worst-state":
            program.place(links.term, amount=problem.shed, factor=1.0, added=rows["difference"])
        if start:
            sizes = (program.column_count, program.column_count, program.row_count)
            start = Point(
                *(np.pad(own, (0, size + 1 - len(own))) for own, size in zip(vars(start).values(), sizes, strict=True))
            )
            start.values[worst] = record.shed_mw[0] / base_mva
        try:
            solution, violation = problem.solve(engine, members, problem.bounds(members), start)
        except SolveError as error:
            raise SolveError(f"in the search for the least {metric}: {error}") from None
        values = solution.point.values
        if solution.objective - price * values[worst[0]] <= cost + resolution(cost):
            gains = problem.portfolio.gains(solution.reduced_costs, problem.size) * ~members / (share * per_mw)
            return problem.operating_point(values), violation, gains * (gains > TIE_BREAK_NOISE_MW)
    return None


def with_tie_break(
    study: InvestmentStudy, engine: Engine, members: Flags, states: tuple[int, ...], metric: str, answer: Answer
) -> Answer:
    """The master problem's answer, with the optimum that `break_tie` finds."""
    assert answer.master
    record = answer.master.record
    if not (found := break_tie(study, engine, members, states, metric, record, answer.starts)):
        return answer
    point, violation, gains = found
    optimum = master_optimum(point, violation, 0.0, record.gains[0] + gains)
    optimum.record.cost = record.cost
    return answer._replace(master=optimum)


class StateOptimum(NamedTuple):
    problem: Scopf
    bounds: Bounds
    objective: float
    values: Floats
    reduced_costs: Floats
    start: Mapping[int, Floats]


class Witnesses(ABC):
    def __init__(self, study: InvestmentStudy, engine: Engine) -> None:
        self._study, self._engine = study, engine

    @abstractmethod
    def correct(self, members: Flags, states: tuple[int, ...], reach: Reach, starts: Starts) -> Records: ...

    @abstractmethod
    def _optima(
        self, members: Flags, states: tuple[int, ...], reach: Reach, starts: Starts
    ) -> Iterator[StateOptimum | SolveError]:
        """From a cold start, it is a second and more careful try."""

    def unmet_limit(self, members: Flags, state: int) -> str:
        return unmet_limits(self._study, self._engine, members, (state,))[0]

    def concession(self, members: Flags, state: int) -> Concession | None:
        return concession_for(self._study, self._engine, members, state)

    def optimise(
        self, members: Flags, states: tuple[int, ...], reach: Reach, starts: Starts, is_survey: bool
    ) -> Answer:
        """Each state's optimum within reach, which is a witness unless the reach or an option's size holds it back."""
        study, is_independent = self._study, self._study.states_are_independent
        optima, unmet = list(self._optima(members, states, reach, starts)), [""] * len(states)
        for at, state in enumerate(states):
            # Where states are tied together, one that fails just joins the master problem.
            # One that fails from another start keeps the optimum that it has.
            if isinstance(optima[at], SolveError) and (is_independent or is_survey) and not self._engine.other_start:
                unmet[at] = self.unmet_limit(members, state)
                if is_independent and not unmet[at]:
                    [optima[at]] = self._optima(
                        members, (state,), reach._replace(intact_row=reach.intact_row[[at]]), Starts()
                    )
                    if isinstance(optima[at], SolveError):
                        raise SolveError(f"{study.state_name(state)}: {optima[at]}")
        records, is_solved = (
            Records.unknown(study, len(states)),
            np.array([isinstance(each, StateOptimum) for each in optima]),
        )
        records.excess[:], solved = np.inf, [each for each in optima if isinstance(each, StateOptimum)]
        slopes = np.full((len(states), len(study.projects) + study.unit_count), np.nan)
        if solved:
            data = state_data(study, numbers := tuple(np.array(states)[is_solved].tolist()), members)
            point = solved[0].problem.operating_point(np.array([each.values for each in solved]), data)
            own = state_records(point, members, reach, is_solved)
            slopes[is_solved] = self._judge(own, solved, members)
            if study.prices_buses:
                _check_cost(study, numbers, own.cost.sum(), point.objective_by_state().sum())
            records.put(is_solved, own)
        if is_independent and (is_solved & ~records.is_known).any():
            name = study.state_name(states[int(np.argmax(is_solved & ~records.is_known))])
            raise SolveError(f"{name}: the solver's answer fails the independent check")
        new_starts = Starts(by_state={state: start for each in solved for state, start in each.start.items()})
        return Answer(records=records, slopes=slopes, starts=new_starts, unmet=tuple(unmet))

    def _judge(self, records: Records, optima: list[StateOptimum], members: Flags) -> Floats:
        """A state that costs nothing cannot cost less, unless generation has a price. The others need their duals.
        Returns the slope of each verified state that is held back, and NaN for the others."""
        slopes = np.full((len(optima), len(members) + self._study.unit_count), np.nan)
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
    """Chord steps on many states at once, and Ipopt for each state where those fail."""

    def correct(self, members: Flags, states: tuple[int, ...], reach: Reach, starts: Starts) -> Records:
        """A DC study comes here only if generation has a price after outages. Each state then needs a solve anyway."""
        study, records = self._study, Records.unknown(self._study, len(states))
        scenarios = np.array([study.states[state].scenario for state in states])
        for scenario in np.unique(scenarios) if study.settings.model == "ac" else ():
            self._engine.check_clock()
            rows = np.flatnonzero(scenarios == scenario)
            point, left = self._corrected(members, np.array(states)[rows], reach, rows, starts)
            records.excess[rows] = left
            if (is_found := left == 0).any() and not study.prices_generation(after_outage=True):
                found = np.isin(np.arange(len(states)), rows[is_found])
                records.put(found, state_records(point.of_states(np.flatnonzero(is_found)), members, reach, found))
        return records

    def _corrected(
        self, members: Flags, states: Indices, reach: Reach, rows: Indices, starts: Starts
    ) -> tuple[OperatingPoint, Floats]:
        """For states of one scenario, which are these `rows` of `reach`: their points, and the violations left."""
        study, count = self._study, len(states)
        # The last state is repeated up to a power of two, so that few programs are ever compiled.
        filled = np.minimum(np.arange(1 << (count - 1).bit_length()), count - 1)
        problem = Scopf(study, state_data(study, tuple(states[filled].tolist()), members), has_branches=False)
        form = linear_form(problem.program, self._engine.compiled(problem.program).functions)
        bounds = problem.bounds_within_reach(reach.size, reach.intact_mw[reach.intact_row[rows[filled]]])
        # Where generation has a price, no witness is sought, only a suspect.
        has_price = (form.cost != 0) & (not study.prices_generation(after_outage=True))
        bounds.fix(np.setdiff1d(np.append(np.flatnonzero(has_price), problem.shed), problem.size), 0.0)
        start, (columns, _) = np.zeros(len(bounds.lower)), layout(problem.program, 2)
        start[columns] = starts.by_state[study.states[states[0]].intact][: columns.shape[1]]
        with np.errstate(all="ignore"):  # a search that diverges ends in NaN
            values, left = OutageStates(problem, form, bounds, start).corrected(count)
        return problem.operating_point(values), left

    def _optima(
        self, members: Flags, states: tuple[int, ...], reach: Reach, starts: Starts
    ) -> Iterator[StateOptimum | SolveError]:
        for state, intact_mw in zip(states, reach.intact_mw[reach.intact_row], strict=True):
            try:
                yield self._optimum(members, state, reach.size, intact_mw, starts)
            except SolveError as error:
                yield error

    def _optimum(self, members: Flags, state: int, size: Floats, intact_mw: Floats, starts: Starts) -> StateOptimum:
        def solve(problem: Scopf, start: Point | None, guard: Guard | None = None) -> StateOptimum:
            bounds = problem.bounds_within_reach(size, intact_mw)
            warm = "warm-own" if state in starts.by_state else "warm-eager"
            options = {"retries": starts.is_cold, "warm": warm, "guard": guard}
            found, _ = problem.solve(self._engine, members, bounds, start, intact_mw, **options)
            own = WarmStart.of(problem.program, (state,), found.point).by_state
            return StateOptimum(problem, bounds, found.objective, found.point.values, found.reduced_costs, own)

        problem = Scopf(study := self._study, state_data(study, (state,), members))
        if is_worth_thinning(self._engine, problem, starts):
            return solve_thinned(problem, partial(Scopf, study, problem.data), (state,), starts, solve)
        return solve(problem, None if starts.is_cold else warm_point(study, starts, problem.program, (state,)))
