"""The search for witnesses in a linear model.

A vertex of an LP has flows at their limits, which nearly every outage pushes beyond. The central dispatch keeps all
flows as far from their limits as it can, and is a witness for nearly all outages. Where an outage cuts buses off or
takes out a generator, that dispatch is first balanced pro rata. Each state that is left gets a small LP in moves from
it, or starts from the rows, columns and basis that it had in the coalition before.
"""

from collections import deque
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np
from cachetools import LRUCache

from ...cases.arrays import Flags, Floats, Indices
from ...cases.network.topology import islands_with
from ...cases.studies.investment.study import Concession
from ..backends.engine import Engine
from ..checks.lost_branches import SharedInjections
from ..checks.violation import tolerated
from ..modelling.warm_start import layout as columns_by_state
from ..outcome import SolveError, resolution
from ..security.dispatch import Dispatch, Insecure
from ..security.factors import TOLERANCE_PU
from ..security.layout import LpData, Start
from ..views import ShadowPrices
from .findings import Answer, Reach, Records, Starts
from .linear import DcModel, DcModels, DcState, StatesAsSteps, dispatch_of, shadow_prices, with_move_price
from .scopf import MAX_ROOM_PU, NOTICEABLE_PU, OperatingPoint, Scopf, concession_for, in_words
from .solves import StateOptimum, Witnesses, state_records
from .states import StateData, state_data

MAX_REUSED = 8
"""So many of the latest witnesses are tried on an outage before it gets an LP of its own."""
NORM, IMBALANCE_PRICE = 8, 1e-3
"""The central dispatch lowers this norm of all loadings. It need not be the least."""
CENTRING_STEPS = (100, 30)
"""Without a redispatch limit, and with one. It is then sought anew whenever the intact dispatch moves."""
REACH_SHARE = 0.5
"""It uses only this much of the redispatch limit, so that it stays within reach when the intact dispatch moves."""
MIN_BUSES_TO_CENTRE = 100
"""On a smaller grid, the LPs take less time than the search for it, and their bases are not worth keeping."""
MAX_KEPT_CENTRES = 64
BUSES_AT_ONCE = 120_000
"""Times the states. The angles of so many fit the processor's cache."""


def central_dispatch(model: DcModel, lower: Floats, upper: Floats, steps: int) -> Floats:
    """By column, with every project idle. Only the network's own units, sites and DC lines move."""
    from scipy.optimize import Bounds, minimize

    x, own, factors = np.clip(0.0, lower, upper), model.dispatched, model.factors
    lowest = np.maximum(lower[own], x[own] - MAX_ROOM_PU)
    span = np.minimum(upper[own], x[own] + MAX_ROOM_PU) - lowest
    effects, island, (below, above) = model.table.injection[:, own], factors.island, model.flow_range
    slack = abs(effects) @ span + 1e-12
    slack /= np.bincount(island, slack)[island]
    by_column, net = effects.T.tocsr(), np.zeros((model.effects.shape[0], 1))
    by_flow = np.zeros_like(factors.flows(net))

    def stress(share: Floats) -> tuple[float, Floats]:
        """With its gradient. What an island lacks comes from all its units, and has a price."""
        injection = effects @ (lowest + span * share) - model.demand
        surplus = np.bincount(island, injection)
        net[: len(island), 0] = injection - slack * surplus[island]
        flow = factors.flows(net)[: len(above), 0]
        limit = np.where(flow > 0, above, below)
        loading = flow / limit
        total = (steepness := loading ** (NORM - 1)) @ loading + 1e-30
        by_flow[: len(above), 0] = steepness / limit / total
        by_bus = factors.weighted_ptdf(by_flow)[: len(island), 0]
        by_bus += (2 * IMBALANCE_PRICE * surplus - np.bincount(island, by_bus * slack))[island]
        return float(np.log(total) / NORM + IMBALANCE_PRICE * surplus @ surplus), span * (by_column @ by_bus)

    if span.any():
        options: Any = {"maxiter": steps}
        found = minimize(stress, np.full(len(own), 0.5), jac=True, bounds=Bounds(0, 1), options=options)
        x[own] = lowest + span * found.x
    return x


class DcWitnesses(Witnesses):
    def __init__(self, models: DcModels, engine: Engine) -> None:
        super().__init__(models.study, engine)
        self._models, self._centres = models, LRUCache[Any, Floats](MAX_KEPT_CENTRES)
        self._alone: dict[int, Start] = {}
        """The starts that the present task has found."""

    def correct(self, members: Flags, states: tuple[int, ...], reach: Reach, starts: Starts) -> Records:
        study, records = self._study, Records.unknown(self._study, len(states))
        records.excess[:], numbers = np.inf, np.array(states)
        for _, group in groupby(range(len(states)), lambda at: study.states[states[at]].scenario):
            rows = np.array(list(group))
            model = self._models.shared(states[rows[0]], members, self._engine)
            own = reach._replace(intact_row=reach.intact_row[rows[:1]])
            candidates = self._candidates(model, members, own, starts, study.states[states[rows[0]]].intact)
            lost = [self._models.lost_branch(states[at]) for at in rows.tolist()]
            if (is_plain := np.array([at is not None for at in lost])).any():
                branches = np.array([at for at in lost if at is not None])
                records.put(rows[is_plain], self._shared_witnesses(model, members, own, candidates, branches))
            others, size = rows[~is_plain], max(BUSES_AT_ONCE // len(study.grid.buses), 1)
            for first in range(0, len(others), size):
                self._engine.check_clock()
                some = others[first : first + size]
                records.put(some, self._rebalanced(model, members, own, candidates[0], tuple(numbers[some].tolist())))
        return records

    def optimise(
        self, members: Flags, states: tuple[int, ...], reach: Reach, starts: Starts, is_survey: bool
    ) -> Answer:
        self._alone = {}
        answer = super().optimise(members, states, reach, starts, is_survey)
        is_large = len(self._study.grid.buses) >= MIN_BUSES_TO_CENTRE
        return answer._replace(starts=Starts(alone=self._alone if is_large else {}))

    def priced(
        self, members: Flags, number: int, size: Floats, intact_mw: Floats, starts: Starts
    ) -> tuple[OperatingPoint, ShadowPrices]:
        """One state's optimum within reach. If that costs nothing, it stays near the intact dispatch."""
        state, start = self._models.of(number, members, self._engine), starts.alone.get(number)
        model, reference_mw = state.model, self._reference_mw(number, members, intact_mw) if start else intact_mw
        offers = model.moves(model.offers(model.problem.bounds_within_reach(size, intact_mw)), reference_mw)
        found = self._solved(state, offers, start or self._solved(state, with_move_price(offers)).start)
        values = state.values(found.x[0], found.flow[:, 0])
        point = model.problem.operating_point(values[None], state_data(self._study, (number,), members))
        tolerated(point.check(members, intact_mw))
        return point, shadow_prices([model], StatesAsSteps([state]), found)[0]

    def unmet_limit(self, members: Flags, state: int) -> str:
        """An island that cannot balance, or else the limit that the nearest dispatch breaks most."""
        own, network = self._models.of(state, members, self._engine), self._study.grid
        model, problem = own.model, own.model.problem
        offers, entries = model.offers(problem.bounds(members)), model.table.injection.tocoo()
        ranges = np.sort(entries.data * np.vstack([offers.lower, offers.upper])[:, entries.col], axis=0)
        island = islands_with(network, problem.data.conditions.branch_share[0] > 0)
        for sign, extreme in zip((1.0, -1.0), ranges, strict=True):
            by_bus = sign * (np.bincount(entries.row, extreme, len(island)) - model.demand)
            if (by_island := np.bincount(island, by_bus)).max() > NOTICEABLE_PU:
                is_worst = np.arange(len(island)) == np.where(island == by_island.argmax(), by_bus, -np.inf).argmax()
                return in_words(problem, 0, ("p", sign), is_worst * by_island.max())
        try:
            self._solved(own, with_move_price(model.moves(offers, self._reference_mw(state, members, None))))
        except Insecure as error:
            if not len(error.limits):
                return super().unmet_limit(members, state)
            kind, branch = divmod(int(error.limits[error.excess_pu.argmax(), 1]), len(network.branches))
            is_worst = np.arange(len(network.branches)) == branch
            return in_words(problem, 0, ("rating" if kind < 2 else "angle", 1.0), is_worst * error.excess_pu.max())
        except SolveError:
            return super().unmet_limit(members, state)
        return ""

    def concession(self, members: Flags, state: int) -> Concession | None:
        def kernel(problem: Scopf) -> Floats:
            model = DcModel(problem, self._engine, self._models.factors)
            own, offers = DcState(model, model.lost), model.offers(problem.bounds(members))
            offers = model.moves(offers, self._reference_mw(state, members, None))
            found = self._solved(own, offers, self._solved(own, with_move_price(offers)).start)
            tolerated(problem.operating_point(values := own.values(found.x[0], found.flow[:, 0])).check(members))
            return values

        return concession_for(self._study, self._engine, members, state, kernel)

    def first_reference_mw(self, members: Flags, states: tuple[int, ...]) -> Floats | None:
        """By intact state of a cold master problem, if its dispatch has no price. From the central dispatch, more
        outages have a witness within reach."""
        study = self._study
        if study.states_are_independent or study.prices_generation(after_outage=False):
            return None
        models = [
            self._models.of(each, members, self._engine).model for each in states if not study.states[each].outage
        ]
        centres = [centre[each.units] for each in models if (centre := self._centre(each, members, None)) is not None]
        return np.array(centres) * study.grid.base_mva if centres else None

    def _reference_mw(self, number: int, members: Flags, intact_mw: Floats | None) -> Floats | None:
        """Where a state's LP begins. Without `intact_mw`, no redispatch limit applies."""
        study = self._study
        if study.prices_generation(after_outage=True) or not study.states[number].outage:
            return intact_mw
        centre = self._centre(model := self._models.shared(number, members, self._engine), members, intact_mw)
        return intact_mw if centre is None else centre[model.units] * study.grid.base_mva

    def _centre(self, model: DcModel, members: Flags, intact_mw: Floats | None) -> Floats | None:
        """Of a scenario's shared model. It depends on the coalition only through its circuits and its reach."""
        study, limit_mw = self._study, self._study.settings.security.redispatch_limit_mw
        if len(study.grid.buses) < MIN_BUSES_TO_CENTRE or limit_mw == 0:
            return None
        reach_mw = None
        if limit_mw and intact_mw is not None:
            reach_mw = intact_mw + REACH_SHARE * np.array([[-limit_mw], [limit_mw]])
        if (key := (model, None if reach_mw is None else reach_mw.tobytes())) not in self._centres:
            offers, units = model.offers(model.problem.bounds(np.zeros_like(members))), model.units
            [lower], [upper] = offers.lower, offers.upper
            if reach_mw is not None:
                lower[units], upper[units] = np.clip(reach_mw / study.grid.base_mva, lower[units], upper[units])
            lower, upper = np.where(offers.cost[0] == 0, [lower, upper], np.clip(0.0, lower, upper))
            x = central_dispatch(model, lower, upper, CENTRING_STEPS[reach_mw is not None])
            self._centres[key] = _in_balance(model, x, lower, upper)
        return self._centres[key]

    def _candidates(self, model: DcModel, members: Flags, reach: Reach, starts: Starts, intact: int) -> list[Floats]:
        """By column: the central dispatch, and the intact solution without all that has a price."""
        assert starts.shared is not None
        problem, [intact_mw] = model.problem, reach.intact_mw[reach.intact_row]
        offers = model.offers(problem.bounds_within_reach(reach.size, intact_mw))
        shared, [own] = (columns_by_state(problem.program, dimensions)[0] for dimensions in (1, 2))
        values = np.zeros(problem.program.column_count + 1)
        values[own], values[shared] = starts.by_state[intact][: len(own)], starts.shared[: len(shared)]
        x = np.clip(values[model.columns], offers.lower[0], offers.upper[0])
        x[np.setdiff1d(np.append(np.flatnonzero(offers.cost), model.table.position(problem.shed)), model.size)] = 0.0
        if (centre := self._centre(model, members, intact_mw)) is None:
            return [x]
        central = x.copy()
        central[model.dispatched] = centre[model.dispatched]
        return [_in_balance(model, central, offers.lower[0], offers.upper[0]), x]

    def _shared_witnesses(
        self, model: DcModel, members: Flags, reach: Reach, candidates: list[Floats], lost: Indices
    ) -> Records:
        """For outages that each lose one of these branches. A candidate is checked in full before any outage, and
        then only its angles change. The outages that it secures share the most that any of them needs of a project."""
        study, problem, records = self._study, model.problem, Records.unknown(self._study, len(lost))
        records.excess[:], size = np.inf, max(BUSES_AT_ONCE // len(study.grid.buses), 1)
        for x in candidates:
            intact = DcState(model, {})
            point = problem.operating_point(intact.values(x, flow := model.flows(x)))
            record, effects = state_records(point, members, reach, np.ones(1, dtype=bool)), point.effects
            if not record.violation_pu[0] <= TOLERANCE_PU * 10:
                continue
            [rating_mva], [added_mva] = problem.data.conditions.rating_mva, effects.added_mva
            [angle] = point.operation.angle_rad
            check = SharedInjections(
                study.grid, effects.branch_share[0], effects.steer_rad[0], rating_mva + added_mva, angle
            )
            rows, raised, highest = np.flatnonzero(~records.is_known), np.flatnonzero(added_mva), np.zeros(len(flow))
            violation_pu = np.zeros(len(rows))
            for first in range(0, len(rows), size):
                self._engine.check_clock()
                some = lost[rows[(at := slice(first, first + size))]]
                violation_pu[at], after = check.check(some, model.factors.angles_without(some, angle, flow))
                of_secure = np.abs(after[raised][:, violation_pu[at] <= TOLERANCE_PU])
                highest[raised] = np.maximum(highest[raised], of_secure.max(axis=1, initial=0.0))
            overload_mva = highest[: len(rating_mva)] * study.grid.base_mva - rating_mva
            record.used = problem.portfolio.needed_size(point.size, point.setpoints, overload_mva[None])
            records.excess[rows] = np.minimum(records.excess[rows], violation_pu)
            records.put(found := rows[violation_pu <= TOLERANCE_PU], record)
            records.violation_pu[found] = np.maximum(record.violation_pu, violation_pu[violation_pu <= TOLERANCE_PU])
        return records

    def _rebalanced(self, model: DcModel, members: Flags, reach: Reach, x: Floats, states: tuple[int, ...]) -> Records:
        """For any outages. The load of a dark island that no project can feed is lost whatever is done, so a point
        that sheds no more is optimal, and no project can gain in it."""
        study, data = self._study, state_data(self._study, states, members)
        reach, values = reach._replace(intact_row=reach.intact_row.repeat(len(states))), []
        for at in range(len(states)):
            own, flow = _after_outage(model, x, data, at, reach.intact_mw[reach.intact_row[at]])
            values.append(DcState(model, model.lost_of(data.conditions.branch_share[at])).values(own, flow))
        point = model.problem.operating_point(np.array(values), data)
        records = state_records(point, members, reach, np.ones(len(states), dtype=bool))
        records.is_known &= records.violation_pu <= TOLERANCE_PU * 10
        records.is_known &= ~data.conditions.is_dark[:, study.injection_buses].any(axis=1)
        records.cost[:] = point.objective_by_state()
        records.excess[:] = ~records.is_known * np.maximum(records.violation_pu, TOLERANCE_PU)
        return records

    def _optima(
        self, members: Flags, states: tuple[int, ...], reach: Reach, starts: Starts
    ) -> Iterator[StateOptimum | SolveError]:
        study, engine = self._study, self._engine
        model, has_floor = None, not study.prices_generation(after_outage=True)
        for number, intact_mw in zip(states, reach.intact_mw[reach.intact_row], strict=True):
            if (state := self._models.of(number, members, engine)).model is not model:
                model, bounds = state.model, state.model.problem.bounds_within_reach(reach.size, intact_mw)
                offers = model.moves(model.offers(bounds), self._reference_mw(number, members, intact_mw))
                first, costless = with_move_price(offers), deque[Dispatch](maxlen=MAX_REUSED)
                floor = model.problem.price @ reach.size - model.constant + resolution(0.0) / 8
                latest = None
            try:
                if not has_floor:  # these optima lie near each other
                    latest = (found := self._solved(state, offers, latest)).start
                elif secure := next((each for each in costless if state.is_secure(each.flow[:, 0])), None):
                    found = secure
                elif number in starts.alone:
                    self._alone[number] = (found := self._solved(state, offers, starts.alone[number])).start
                elif np.vdot(offers.cost, (found := self._solved(state, first)).x) <= floor:
                    costless.appendleft(found)
                else:  # only now are its optimum and its duals needed
                    self._alone[number] = (found := self._solved(state, offers, found.start)).start
            except SolveError as error:
                yield error
                continue
            objective = model.constant + float(np.vdot(offers.cost, found.x))
            values = state.values(found.x[0], found.flow[:, 0])
            yield StateOptimum(model.problem, bounds, objective, values, model.reduced_costs(found, 0), {})

    def _solved(self, state: DcState, offers: LpData, start: Start | None = None) -> Dispatch:
        """Without a start that fits, it begins at the reference."""
        layout, fresh = state.model.layout, list[int]()
        if start is None or len(start.is_slack) != len(offers.own_lower):
            start, fresh = Start.at_rest(offers.cost.shape), [0]
        return dispatch_of(layout, StatesAsSteps([state]), offers, self._engine, start, fresh)


def _in_balance(model: DcModel, x: Floats, lower: Floats, upper: Floats) -> Floats:
    """In the intact grid. The bounds are by column."""
    return _balanced(model, x, np.array([lower, upper])[:, model.generators], model.demand, model.factors.island)


def _balanced(model: DcModel, x: Floats, bounds: Floats, demand: Floats, island: Indices) -> Floats:
    """The generators of each island make up what it lacks, within their bounds and in proportion to their room."""
    x, own, of_unit = x.copy(), model.generators, island[model.problem.study.grid.generator_index]
    x[own] = np.clip(x[own], *bounds)
    lacking = np.bincount(island, demand - model.table.injection @ x)
    room = np.clip(np.where(lacking[of_unit] > 0, bounds[1], bounds[0]) - x[own], -MAX_ROOM_PU, MAX_ROOM_PU)
    total = np.bincount(of_unit, room, len(lacking))
    x[own] += room * np.divide(lacking, total, out=np.zeros(len(total)), where=total != 0).clip(0, 1)[of_unit]
    return x


def _after_outage(model: DcModel, x: Floats, data: StateData, at: int, intact_mw: Floats) -> tuple[Floats, Floats]:
    """One state's columns, with its dark buses shed and its islands balanced, and their flows in the intact grid."""
    study, conditions, x = model.problem.study, data.conditions, x.copy()
    network, is_dark, load_mw = study.grid, conditions.is_dark[at], conditions.load_mw[at]
    bounds_mw = np.where(conditions.generator_on[at], [conditions.min_mw[at], conditions.max_mw[at]], 0.0)
    if (limit_mw := study.settings.security.redispatch_limit_mw) is not None:
        bounds_mw = np.clip(intact_mw[: len(model.generators)] + np.array([[-limit_mw], [limit_mw]]), *bounds_mw)
    x[model.table.position(model.problem.shed[0])] = (is_dark * load_mw.clip(0))[study.may_shed] / network.base_mva
    change_mw = load_mw - model.problem.data.conditions.load_mw[0] - is_dark * network.buses.shunt_mw
    demand, island = model.demand + change_mw / network.base_mva, islands_with(network, conditions.branch_share[at] > 0)
    x = _balanced(model, x, bounds_mw / network.base_mva, demand, island)
    return x, model.flows(x, demand)
