"""The solves of contingency screening for a linear model, in the DC kernel. Each state is one step of a dispatch.

Curtailment leaves the dispatch undecided. So each unit's column is split into its output from a reference upwards, and
a move down, and moves have a tiny price. The dispatch then stays near the reference, and breaks few limits. A last
solve without that price gives the true optimum and its duals.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...cases.arrays import Flags, Floats, Indices
from ...cases.network.topology import islands_with
from ...cases.studies.investment.study import InvestmentStudy
from ..backends.engine import Engine
from ..backends.highs import usual_cost
from ..checks.violation import outside, tolerated
from ..conditions import FlowLimits
from ..modelling.program import ABSENT, Bounds, linear_form
from ..modelling.warm_start import layout as columns_by_state
from ..outcome import SolveError, resolution
from ..security.dispatch import Dispatch, secure_dispatch
from ..security.factors import TOLERANCE_PU, AfterOutage, Equations, OutageFactors
from ..security.layout import Layout, LpData, ProgramTable
from ..security.start import IS_SLACK, Start
from ..tasks import WorkerCache
from ..views import ShadowPrices
from .findings import Answer, Basis, Reach, Records, Starts
from .scopf import OperatingPoint, Scopf
from .solves import StateOptimum, Witnesses, master_optimum, state_records
from .states import StateData, state_data

MOVE_PRICE = 1e-4
"""As a share of the usual price in the problem."""
MAX_NEW_LIMITS = 12
"""For each state, after one solve."""
SIDES = np.array([[1.0], [-1.0]])


class AngleFactors(OutageFactors):
    def angles(self, flow: Floats, steer_rad: Floats) -> Floats:
        """By bus and state, those that drive these flows. Both arguments are by branch and state."""
        return self._angles(
            self._leaving @ (flow - self._susceptance[:, None] * (steer_rad - self._shift_rad[:, None]))
        )


class DcModel:
    """One state's problem without its branches, as one step of the kernel.

    A branch has four limits: on its flow and on its angle, each in both directions. Each is

        by_flow * (its flow, as if it had all its circuits) + by_control * (a control) <= capacity

    The controls are the reinforcements and the phase shifters' angles. They stand after the branches among the
    kernel's flows, as DC lines whose two ends are one bus.
    """

    def __init__(self, problem: Scopf, engine: Engine, cache: WorkerCache) -> None:
        network, conditions, controls = problem.study.grid, problem.data.conditions, problem.controls
        form, count = linear_form(problem.program, engine.compiled(problem.program).functions), len(network.branches)
        self.problem, self.constant = problem, form.constant
        self.columns = np.setdiff1d(np.arange(len(form.cost)), problem.grid.angle)
        self.table = table = ProgramTable(form, self.columns[None], problem.grid.p_balance)
        added, self.steer, added_share = (
            np.broadcast_to(each, (1, count))[0] for each in (controls.added, controls.steer, controls.added_share)
        )
        steered, own = np.flatnonzero(self.steer != ABSENT), np.append(added, self.steer)
        is_closed, ends = np.broadcast_to(conditions.is_built, count), np.zeros((2, np.sum(own != ABSENT)), np.int64)
        self.factors = cache.kept(is_closed.tobytes(), lambda: AngleFactors(network, is_closed, [], steered, ends))
        self.units, self.size = table.position(problem.output[0]), table.position(problem.size)
        others = np.append(problem.grid.dc_line[0][0], problem.portfolio.two_sided_columns())
        self.split = np.append(self.units, table.position(others))
        picked = table.position(np.append(self.steer[steered], own[own != ABSENT]))
        self.effects = sparse.vstack(
            [table.injection, sparse.eye_array(len(self.columns), format="csr")[picked]], "csr"
        )

        [share], branches = conditions.branch_share, network.branches
        self.lost = {at: 1 - share[at] for at in np.flatnonzero(is_closed & (share < 1)).tolist()}
        self.islands = _cut_off_islands(self.factors.island, islands_with(network, share > 0))
        """A row for each island that needs a balance beside those of the intact grid."""
        self.own = sparse.vstack([table.own, self.islands @ table.injection], format="csr")
        self.share, reactance = np.where(share > 0, share, 1.0), branches.x_pu * branches.tap
        self.by_flow = np.vstack([SIDES * np.ones(count), SIDES * np.sign(reactance)])
        by_control = np.vstack([*[-added_share / self.share] * 2, -SIDES / abs(reactance)])
        self.by_control = by_control * (own != ABSENT).reshape(2, count).repeat(2, axis=0)
        self.control = (count - 1 + np.cumsum(own != ABSENT)).reshape(2, count).repeat(2, axis=0)
        across_rad = np.radians([branches.angle_max_deg, branches.angle_min_deg]) - np.radians(branches.shift_deg)
        rating_pu = conditions.rating_mva / self.share / network.base_mva
        self.capacity = np.where(
            share > 0, np.vstack([rating_pu, rating_pu, SIDES * across_rad / abs(reactance)]), np.inf
        )

    @cached_property
    def layout(self) -> Layout:
        effects, own = (sparse.hstack([each, -each[:, self.split]], format="csr") for each in (self.effects, self.own))
        return Layout(effects, len(self.factors.island), own, has_merit_order=False)

    def offers(self, bounds: Bounds) -> LpData:
        """Before the split."""
        offers = self.table.offers(bounds.lower, bounds.upper)
        demand = self.islands @ offers.demand[0]
        return offers._replace(
            own_lower=np.append(offers.own_lower, demand), own_upper=np.append(offers.own_upper, demand)
        )

    def moves(self, offers: LpData, reference_mw: Floats | None) -> LpData:
        """With the columns split at this dispatch, or at the case's own."""
        wanted, split = self.problem.program.cold_start()[self.columns], self.split
        if reference_mw is not None:
            wanted[self.units] = reference_mw / self.problem.study.grid.base_mva
        [cost], [lower], [upper] = offers.cost, offers.lower.copy(), offers.upper
        reference = np.clip(wanted, lower, upper)[split]
        down, lower[split] = reference - lower[split], reference
        columns = np.append(cost, -cost[split]), np.append(lower, np.zeros(len(split))), np.append(upper, down)
        return LpData(*(each[None] for each in columns), *offers[3:])

    def joined(self, moves: Floats) -> Floats:
        x = moves[: len(self.columns)].copy()
        x[self.split] -= moves[len(self.columns) :]
        return x


def _cut_off_islands(before: Indices, after: Indices) -> Any:
    """A sparse matrix by island and bus. Of the pieces into which an island falls, the largest has no row."""
    size, parent = np.bincount(after), before[np.unique(after, return_index=True)[1]]
    order = np.lexsort((-size, parent))
    smaller = np.delete(order, np.unique(parent[order], return_index=True)[1])
    return sparse.csr_array((np.ones(len(after)), (after, np.arange(len(after)))))[smaller]


class DcState:
    """A model, and the branches that its state loses."""

    def __init__(self, model: DcModel, lost_branch: int | None) -> None:
        self.model, self.capacity, lost = model, model.capacity, model.lost
        if lost_branch is not None:
            self.capacity, lost = model.capacity.copy(), {lost_branch: 1.0}
            self.capacity[:, lost_branch] = np.inf
        every = np.arange(self.capacity.shape[1])
        self.lost = np.array(list(lost), dtype=np.int64)
        self.detours = AfterOutage(model.factors, lost, model.factors.island).weights(every, every)[1][:, 1:]

    def flow(self, intact: Floats) -> Floats:
        """By branch, as if each had all its circuits, from the flows that the intact grid would have."""
        return intact[: len(self.detours)] + self.detours @ intact[self.lost]

    def excess(self, intact: Floats) -> Floats:
        model = self.model
        return (model.by_flow * self.flow(intact) + model.by_control * intact[model.control] - self.capacity).ravel()

    def values(self, x: Floats, intact: Floats) -> Floats:
        """In the columns of its program, the angles included."""
        model, values = self.model, self.model.table.in_program(x[None])
        angles = model.factors.angles(self.flow(intact)[:, None], values[model.steer, None])
        values[model.problem.grid.angle] = angles.T
        return values


class StatesAsSteps:
    """The kernel's `Factors` for steps that each have their own outage. A limit's "outage" is therefore its step."""

    equations: Equations | None = None

    def __init__(self, states: Sequence[DcState]) -> None:
        self._states, intact = states, states[0].model.factors
        self.island, self.flows, self.intact_flows, self.ptdf = intact.island, intact.flows, intact.flows, intact.ptdf
        upper = np.array([state.capacity.ravel() for state in states]).T
        self.branch_count = len(upper)
        self.limits = FlowLimits(*(np.broadcast_to(side, (2, *upper.shape)) for side in (-np.inf, upper)))

    def broken(self, flow: Floats, limits: FlowLimits, overload: Floats | None) -> Indices:
        return self.worst(flow, range(len(self._states)), TOLERANCE_PU)

    def worst(self, flow: Floats, steps: Sequence[int], threshold_pu: float) -> Indices:
        found = []
        for step in steps:
            over = np.flatnonzero((excess := self._states[step].excess(flow[:, step])) > threshold_pu)
            found += [
                (step, at, step, 1) for at in over[np.argsort(-excess[over], kind="stable")[:MAX_NEW_LIMITS]].tolist()
            ]
        return np.array(found, dtype=np.int64).reshape(-1, 4)

    def weights(self, branch: Indices, outage: Indices) -> tuple[Indices, Floats]:
        shape = len(branch), 2 + max(len(state.lost) for state in self._states)
        flows, weights = np.zeros(shape, dtype=np.int64), np.zeros(shape)
        for step in np.unique(outage).tolist():
            state, rows = self._states[step], np.flatnonzero(outage == step)
            cell = _, at = np.divmod(branch[rows], len(state.detours))
            by_flow, by_control, end = state.model.by_flow[cell], state.model.by_control[cell], 2 + len(state.lost)
            flows[rows], weights[rows, 0], weights[rows, 1] = at[:, None], by_flow, by_control
            flows[rows, 1], flows[rows, 2:end] = np.where(by_control, state.model.control[cell], at), state.lost
            weights[rows, 2:end] = by_flow[:, None] * state.detours[at]
        return flows, weights

    def remaining(self, branch: Indices, outage: Indices) -> Floats:
        return np.ones(len(branch))


class DcModels:
    """In a scenario, the outages that lose just one plain branch share a model. Every other state has its own."""

    def __init__(self, study: InvestmentStudy) -> None:
        self._study, self._models, self._factors = study, WorkerCache(study), WorkerCache(study)
        branches = study.network.branches
        self._is_plain = np.pad(branches.circuits == 1, (0, len(study.grid.branches) - len(branches)))

    def lost_branch(self, number: int) -> int | None:
        """None unless the state is of a shared model."""
        outage = self._study.states[number].outage
        if outage is None or outage.elements != (outage.branches[:1], (), ()) or outage.weight is not None:
            return None
        is_own = number in self._study.concessions or outage.may_cut_off(self._study.network)
        return outage.branches[0] if self._is_plain[outage.branches[0]] and not is_own else None

    def of(self, number: int, members: Flags, engine: Engine) -> DcState:
        study, lost = self._study, self.lost_branch(number)

        def build() -> DcModel:
            data = state_data(study, (number,), members, loses_branches=lost is None)
            return DcModel(Scopf(study, data, has_branches=False), engine, self._factors)

        subject = number if lost is None else ("scenario", study.states[number].scenario)
        return DcState(self._models.kept((subject, (members & study.can_harm).tobytes()), build), lost)


def _dispatch(
    layout: Layout, factors: StatesAsSteps, offers: LpData, start: Start, engine: Engine, *, is_steadied: bool
) -> Dispatch:
    if is_steadied:
        offers = offers._replace(
            cost=offers.cost + MOVE_PRICE * usual_cost(offers.cost) * (offers.lower < offers.upper)
        )
    dispatch = secure_dispatch(
        layout, factors, offers, factors.limits, start, engine.check_clock, holds_all_columns=True
    )
    engine.iterations += dispatch.iterations
    return dispatch


def _limits_at_rest(layout: Layout, factors: StatesAsSteps, offers: LpData, steps: Sequence[int]) -> Indices:
    """For a start: those that these steps break or reach at their reference."""
    rest = np.where(np.isfinite(offers.lower), offers.lower, 0.0)
    limits = factors.worst(factors.flows(layout.net_effects(rest, offers.demand)), steps, -TOLERANCE_PU)
    return np.column_stack([limits, np.full(len(limits), IS_SLACK)])


class DcOptimum(NamedTuple):
    states: list[DcState]
    dispatch: Dispatch
    objective: float
    values: Floats
    reduced_costs: Floats
    """These two are by state, in the columns of its own program."""
    point: OperatingPoint
    basis: Basis

    def prices(self) -> list[ShadowPrices]:
        dispatch, (step, limit), found = self.dispatch, self.dispatch.limits[:, :2].T, []
        by_effect = dispatch.rows.combined(StatesAsSteps(self.states), -dispatch.shadow_price, len(self.states))
        network, first = self.point.study.grid, 0
        for at, model in enumerate(state.model for state in self.states):
            first += model.own.shape[0]
            load = dispatch.balance_price[at, model.factors.island] + by_effect[at, : len(network.buses)]
            load += model.islands.T @ dispatch.own_duals[first - model.islands.shape[0] : first]
            by_limit = np.bincount(limit[step == at], dispatch.shadow_price[step == at], model.capacity.size)
            rating = by_limit.reshape(4, -1)[:2].sum(axis=0) / model.share
            found.append(ShadowPrices(load / network.base_mva, rating / network.base_mva, np.zeros(len(load))))
        return found


class DcMaster:
    """Its flow limits and its basis pass on to the next solve."""

    def __init__(self, study: InvestmentStudy, engine: Engine, models: DcModels) -> None:
        self._study, self._engine, self._models = study, engine, models

    def solve(
        self, members: Flags, states: tuple[int, ...], starts: Starts, reference_mw: Floats, slope: Floats
    ) -> Answer:
        found = self.optimum(members, states, starts, reference_mw, slope)
        tolerated(violation := found.point.check(members))
        problem = found.states[0].model.problem
        found.reduced_costs[0, problem.size] -= problem.price
        gains = -problem.price
        for state, reduced_costs in zip(found.states, found.reduced_costs, strict=True):
            gains = gains + state.model.problem.portfolio.gains(reduced_costs, problem.size)
        shared, [own] = (columns_by_state(problem.program, dimensions)[0] for dimensions in (1, 2))
        intact = {
            state: found.values[at, own] for at, state in enumerate(states) if not self._study.states[state].outage
        }
        return Answer(
            master_optimum(found.point, violation, found.objective, np.maximum(gains, 0.0) * ~members),
            starts=Starts(found.values[0, shared], intact, None if starts.is_cold else found.basis),
        )

    def optimum(
        self, members: Flags, numbers: tuple[int, ...], starts: Starts, reference_mw: Floats, slope: Floats
    ) -> DcOptimum:
        """The intact states come first. Only the first pays for the projects."""
        study, data = self._study, state_data(self._study, numbers, members)
        states = [self._models.of(number, members, self._engine) for number in numbers]
        models, first, steps = [state.model for state in states], states[0].model, list[LpData]()
        by_size, by_mw = slope[: len(members)], slope[len(members) :].reshape(-1, study.unit_count)
        # The setpoints of a new DC line that has failed have no effect, and all steps share the first one's effects.
        has_effect = np.array([np.bincount(each.effects.indices, minlength=len(each.columns)) > 0 for each in models])
        is_void = has_effect[0] & ~has_effect
        for at, model in enumerate(models):
            own = model.offers(model.problem.bounds(members))
            own.lower[0, is_void[at]] = own.upper[0, is_void[at]] = 0.0
            own.cost[0, model.size] = 0.0 if at else model.problem.price + by_size
            own.cost[0, model.units] += by_mw[at] * study.grid.base_mva if at < len(by_mw) else 0.0
            steps.append(
                model.moves(
                    own, None if starts.is_cold else reference_mw[data.intact[at] if data.intact[at] >= 0 else at]
                )
            )
        offers = LpData(*(np.concatenate(each) for each in list(zip(*steps, strict=True))[:6]))
        links, room, linked = self._links(first, offers, data)
        own_rows = sparse.vstack([sparse.block_diag([model.layout.own for model in models]), links], format="csr")
        layout, factors = (
            Layout(first.layout.effects, first.layout.bus_count, own_rows, has_merit_order=False),
            StatesAsSteps(states),
        )
        offers = offers._replace(
            own_lower=np.append(offers.own_lower, np.full(len(room), -np.inf)),
            own_upper=np.append(offers.own_upper, room),
        )
        row_states = np.array(numbers)[
            np.append(np.repeat(range(len(models)), [each.own.shape[0] for each in models]), linked)
        ]
        start, fresh = _restored(starts.basis, numbers, row_states, offers)
        start = start._replace(limits=np.vstack([start.limits, _limits_at_rest(layout, factors, offers, fresh)]))
        if starts.is_cold:  # later solves are faster from the exact basis than by way of the price on moves
            start = _dispatch(layout, factors, offers, start, self._engine, is_steadied=True).start
        dispatch = _dispatch(layout, factors, offers, start, self._engine, is_steadied=False)
        values = np.array(
            [
                each.values(each.model.joined(x), flow)
                for each, x, flow in zip(states, dispatch.x, dispatch.flow.T, strict=True)
            ]
        )
        reduced_costs = np.zeros(values.shape)
        reduced_costs[:, first.columns] = dispatch.reduced_costs[:, : len(first.columns)] * ~is_void
        objective = sum(model.constant for model in models) + float(np.vdot(offers.cost, dispatch.x))
        point, basis = first.problem.operating_point(values, data), Basis(np.array(numbers), dispatch.start, row_states)
        return DcOptimum(states, dispatch, objective, values, reduced_costs, point, basis)

    def _links(self, model: DcModel, offers: LpData, data: StateData) -> tuple[Any, Floats, Indices]:
        """The rows of the redispatch limit and of the options with a price, their upper bounds, and their steps."""
        study, (count, width) = self._study, offers.cost.shape
        limit_mw = study.settings.security.redispatch_limit_mw
        limit_mw = np.inf if limit_mw is None else limit_mw
        step, unit = ((study.output_range_mw > limit_mw) & data.is_held & (data.intact >= 0)[:, None]).nonzero()
        later, priced = ((np.arange(count) > 0)[:, None] & (model.problem.price > 0)).nonzero()
        columns = sparse.eye_array(count * width, format="csr")

        def change(steps: Indices, since: Indices, column: Indices) -> Any:
            return columns[width * steps + column] - columns[width * since + column]

        up, down = (change(step, data.intact[step], each) for each in (model.units[unit], len(model.columns) + unit))
        rows = sparse.vstack([up - down, change(later, 0 * later, model.size[priced])])
        # A size that is fixed needs no link, and the link would blur what each state could gain from it.
        is_open = (offers.upper > offers.lower)[0, model.size[priced]]
        room = np.append(np.full(len(step), limit_mw / study.grid.base_mva), np.where(is_open, 0.0, np.inf))
        return sparse.vstack([rows, -rows]), np.tile(room, 2), np.tile(np.append(step, later), 2)


def _restored(
    basis: Basis | None, states: tuple[int, ...], row_states: Indices, offers: LpData
) -> tuple[Start, list[int]]:
    """The start of a master problem, and the steps that have just joined it. Those start at their reference."""
    start = Start.at_rest(offers.cost.shape)._replace(is_slack=np.ones(len(row_states), dtype=bool))
    if basis is None:
        return start, list(range(len(states)))
    step_of, fresh = np.full(len(basis.states), -1), []
    for step, state in enumerate(states):
        before, rows = np.flatnonzero(basis.states == state), basis.start.is_slack[basis.row_states == state]
        if len(before) and len(rows) == np.sum(row_states == state):
            step_of[before], start.status[step], start.is_slack[row_states == state] = (
                step,
                basis.start.status[before],
                rows,
            )
        else:
            fresh.append(step)
    limits = basis.start.limits.copy()
    limits[:, 0] = limits[:, 2] = step_of[limits[:, 0]]
    return start._replace(limits=limits[limits[:, 0] >= 0]), fresh


class DcWitnesses(Witnesses):
    """The intact solution where it breaks no limit, and otherwise one small LP."""

    def __init__(self, study: InvestmentStudy, engine: Engine, models: DcModels) -> None:
        super().__init__(study, engine)
        self._models = models

    def correct(self, members: Flags, states: tuple[int, ...], reach: Reach, starts: Starts) -> Records:
        study, records, found = self._study, Records.unknown(self._study, len(states)), []
        records.excess[:], model = np.inf, None
        for at, number in enumerate(states):
            if self._models.lost_branch(number) is None:
                continue
            if (state := self._models.of(number, members, self._engine)).model is not model:
                model = state.model
                x, flow, unbalanced = _costless(model, reach.size, starts, study.states[number].intact)
            records.excess[at] = max(state.excess(flow).max(initial=0.0), unbalanced)
            if records.excess[at] <= TOLERANCE_PU:
                found.append(state.values(x, flow))
        if model and found:
            is_found = records.excess <= TOLERANCE_PU
            data = state_data(study, tuple(np.array(states)[is_found].tolist()), members)
            point = model.problem.operating_point(np.array(found), data)
            records.put(is_found, state_records(point, members, reach, is_found))
        return records

    def _optima(
        self, members: Flags, states: tuple[int, ...], reach: Reach, starts: Starts
    ) -> Iterator[StateOptimum | SolveError]:
        model, has_floor = None, not self._study.prices_generation(after_outage=True)
        for number, intact_mw in zip(states, reach.intact_mw[reach.intact_row], strict=True):
            if (state := self._models.of(number, members, self._engine)).model is not model:
                model, problem = state.model, state.model.problem
                bounds = problem.bounds_within_reach(reach.size, intact_mw)
                offers, investment = model.moves(model.offers(bounds), intact_mw), problem.price @ reach.size
            factors = StatesAsSteps([state])
            start = Start.at_rest(offers.cost.shape)._replace(
                limits=_limits_at_rest(model.layout, factors, offers, [0])
            )
            try:
                dispatch = _dispatch(model.layout, factors, offers, start, self._engine, is_steadied=has_floor)
                if has_floor and model.constant + np.vdot(offers.cost, dispatch.x) - investment > resolution(0.0) / 8:
                    dispatch = _dispatch(model.layout, factors, offers, dispatch.start, self._engine, is_steadied=False)
            except SolveError as error:
                yield error
                continue
            objective = model.constant + float(np.vdot(offers.cost, dispatch.x))
            is_exact = not has_floor or objective - investment > resolution(0.0) / 8
            reduced_costs = model.table.in_program(dispatch.reduced_costs[:, : len(model.columns)] * is_exact)
            values = state.values(model.joined(dispatch.x[0]), dispatch.flow[:, 0])
            yield StateOptimum(problem, bounds, objective, values, reduced_costs, {})


def _costless(model: DcModel, size: Floats, starts: Starts, intact: int) -> tuple[Floats, Floats, float]:
    """The intact solution without all that has a price: its columns, its flows, and its largest imbalance."""
    assert starts.shared is not None
    problem, offers = model.problem, model.offers(model.problem.bounds_between(size, size))
    shared, [own] = (columns_by_state(problem.program, dimensions)[0] for dimensions in (1, 2))
    values = np.zeros(problem.program.column_count + 1)
    values[own], values[shared] = starts.by_state[intact][: len(own)], starts.shared[: len(shared)]
    x = np.clip(values[model.columns], offers.lower[0], offers.upper[0])
    x[np.setdiff1d(np.append(np.flatnonzero(offers.cost), model.table.position(problem.shed)), model.size)] = 0.0
    effects, island = model.effects @ x, model.factors.island
    effects[: len(island)] -= offers.demand[0]
    missed = np.append(
        abs(np.bincount(island, effects[: len(island)])), outside(model.own @ x, offers.own_lower, offers.own_upper)
    )
    return x, model.factors.flows(effects[:, None])[:, 0], float(missed.max())
