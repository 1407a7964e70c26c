"""A linear model's states in the DC kernel, each as one step of a dispatch, and the master problem over some of them.

Curtailment leaves the dispatch undecided. So each unit's column is split at a reference, into its output from there
upwards and a move down, and the simplex method starts with both at their lower bounds. In a large LP and in the
search for a witness, moves also have a tiny price at first. The dispatch then stays near the reference, and breaks few
limits.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from cachetools import LRUCache, RRCache
from scipy import sparse

from ...cases.arrays import Flags, Floats, Indices
from ...cases.network.elements import Network
from ...cases.network.topology import islands_with, topology, used_buses
from ...cases.studies.investment.study import InvestmentStudy
from ..backends.engine import Engine
from ..backends.highs import usual_cost
from ..checks.violation import tolerated
from ..conditions import FlowLimits
from ..modelling.program import ABSENT, Bounds, linear_form
from ..modelling.warm_start import layout as columns_by_state
from ..security.dispatch import Dispatch, secure_dispatch
from ..security.factors import SINGULAR_VALUE, TOLERANCE_PU, AfterOutage, Equations, OutageFactors
from ..security.layout import AT_LOWER, AT_REST, IS_SLACK, Layout, LpData, ProgramTable, Start
from ..tasks import WorkerCache
from ..views import ShadowPrices
from .findings import Answer, Basis, Starts
from .scopf import OperatingPoint, Scopf
from .solves import master_optimum
from .states import StateData, state_data

MAX_NEW_LIMITS = 12
"""For each state, after one solve."""
MAX_KEPT_MASTERS = 4
MAX_KEPT_ELEMENTS = 400_000
"""The buses and branches of all the models that a worker keeps. Each takes about 350 bytes."""
KEPT_MARGIN_PU = 0.2
"""A limit that the solution stays further from is not passed on."""
MOVE_PRICE = 1e-4
"""As a share of the usual price in the problem."""
MAX_HELD_COLUMNS = 1000
"""An LP with more in each step gains them as it needs them."""
MAX_DETOUR_BYTES = 50e6
SIDES = np.array([[1.0], [-1.0]])


class StateFactors(OutageFactors):
    def __init__(self, network: Network, is_closed: Flags, steered: Indices, control_count: int) -> None:
        super().__init__(network, is_closed, [], steered, np.zeros((2, control_count), dtype=np.int64))
        self.detours = lru_cache(maxsize=int(MAX_DETOUR_BYTES / 8 / (len(is_closed) + 1)))(self._detours)

    def _detours(self, lost: tuple[tuple[int, float], ...]) -> Floats:
        """The LODF: by branch, its share of what each of the lost ones carried."""
        every = np.arange(self.branch_count)
        return AfterOutage(self, dict(lost), self.island).weights(every, every)[1][:, 1:].copy()

    def angles(self, flow: Floats, steer_rad: Floats) -> Floats:
        """By bus and state, those that drive these flows. Both arguments are by branch and state."""
        return self._angles(
            self._leaving @ (flow - self._susceptance[:, None] * (steer_rad - self._shift_rad[:, None]))
        )

    def angles_without(self, lost: Indices, angle: Floats, flow: Floats) -> Floats:
        """By bus and lost branch, from the intact grid's angles and flows."""
        sent, state, (start, end) = (
            np.zeros((len(angle), len(lost)), order="F"),
            np.arange(len(lost)),
            self._ends[:, lost],
        )
        sent[start, state] += 1.0
        sent[end, state] -= 1.0
        moved = self._angles(sent)
        round_about = 1 - self._susceptance[lost] * (moved[start, state] - moved[end, state])
        moved *= flow[lost] / np.where(np.abs(round_about) > SINGULAR_VALUE, round_about, np.inf)
        return np.add(moved, angle[:, None], order="C")


class DcModel:
    """One state's problem without its branches, as one step of the kernel.

    A branch has four limits: on its flow and on its angle, each in both directions. Each is

        by_flow * (its flow, as if it had all its circuits) + by_control * (a control) <= capacity

    The controls are the reinforcements and the phase shifters' angles. They stand after the branches among the
    kernel's flows, as DC lines whose two ends are one bus.
    """

    def __init__(self, problem: Scopf, engine: Engine, factors: WorkerCache) -> None:
        network, conditions, controls = problem.study.grid, problem.data.conditions, problem.controls
        form, count = linear_form(problem.program, engine.compiled(problem.program).functions), len(network.branches)
        self.problem, self.constant = problem, form.constant
        self.columns = np.setdiff1d(np.arange(len(form.cost)), problem.grid.angle)
        self.table = table = ProgramTable(form, self.columns[None], problem.grid.p_balance)
        added, self.steer, added_share = (
            np.broadcast_to(each, (1, count))[0] for each in (controls.added, controls.steer, controls.added_share)
        )
        steered, own = np.flatnonzero(self.steer != ABSENT), np.append(added, self.steer)
        is_closed, is_control = np.broadcast_to(conditions.is_built, count), own != ABSENT
        self.factors = factors.kept(
            is_closed.tobytes(), lambda: StateFactors(network, is_closed, steered, is_control.sum())
        )
        self.units, self.size = table.position(problem.output[0]), table.position(problem.size)
        others = np.append(problem.grid.dc_line[0][0], problem.portfolio.two_sided_columns())
        self.generators = self.units[: len(network.generators)]
        self.dispatched = np.append(
            self.generators, table.position(np.append(problem.spilled, problem.grid.dc_line[0]))
        )
        """The columns of the network's own generators, renewable sites and DC lines."""
        self.demand = form.row_offsets[problem.grid.p_balance[0]]
        self.split = np.append(self.units, table.position(others))
        self.width = len(self.columns) + len(self.split)
        picked = table.position(np.append(self.steer[steered], own[is_control]))
        self.effects = sparse.vstack(
            [table.injection, sparse.eye_array(len(self.columns), format="csr")[picked]], "csr"
        )

        [share], branches = conditions.branch_share, network.branches
        self.lost = self.lost_of(share)
        self.islands = _cut_off_islands(self.factors.island, islands_with(network, share > 0))
        """A row for each island that needs a balance beside those of the intact grid."""
        self.own = sparse.vstack([table.own, self.islands @ table.injection], format="csr")
        self.share, reactance = np.where(share > 0, share, 1.0), branches.x_pu * branches.tap
        self.by_flow = np.vstack([SIDES * np.ones(count), SIDES * np.sign(reactance)])
        by_control = np.vstack([*[-added_share / self.share] * 2, -SIDES / abs(reactance)])
        self.by_control = by_control * is_control.reshape(2, count).repeat(2, axis=0)
        self.control = (count - 1 + np.cumsum(is_control)).reshape(2, count).repeat(2, axis=0)
        across_rad = np.radians([branches.angle_max_deg, branches.angle_min_deg]) - np.radians(branches.shift_deg)
        rating_pu = conditions.rating_mva / self.share / network.base_mva
        self.capacity = np.where(
            share > 0, np.vstack([rating_pu, rating_pu, SIDES * across_rad / abs(reactance)]), np.inf
        )

    @cached_property
    def layout(self) -> Layout:
        effects, own = (sparse.hstack([each, -each[:, self.split]], format="csr") for each in (self.effects, self.own))
        return Layout(effects, len(self.factors.island), own, has_merit_order=False)

    @cached_property
    def flow_range(self) -> tuple[Floats, Floats]:
        """By branch, without any project. It is widened where needed to hold 0."""
        above, below = (np.where(self.by_flow == side, self.capacity, np.inf).min(axis=0) for side in (1, -1))
        return -np.maximum(below, TOLERANCE_PU), np.maximum(above, TOLERANCE_PU)

    def lost_of(self, share: Floats) -> dict[int, float]:
        """From the share of each branch that is in service, the shares that are lost."""
        return {
            at: 1 - share[at] for at in np.flatnonzero(self.problem.data.conditions.is_built & (share < 1)).tolist()
        }

    def flows(self, x: Floats, demand: Floats | None = None) -> Floats:
        """In the intact grid, from columns before the split."""
        effects = self.effects @ x
        effects[: len(self.demand)] -= self.demand if demand is None else demand
        return self.factors.flows(effects[:, None])[:, 0]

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
        cost, lower, upper = (
            np.append(cost, -cost[split]),
            np.append(lower, np.zeros(len(split))),
            np.append(upper, down),
        )
        return offers._replace(cost=cost[None], lower=lower[None], upper=upper[None])

    def reduced_costs(self, dispatch: Dispatch, step: int, is_void: Flags | bool = False) -> Floats:
        """In the columns of its program."""
        return self.table.in_program(np.where(is_void, 0.0, dispatch.reduced_costs[[step], : len(self.columns)]))


def _cut_off_islands(before: Indices, after: Indices) -> Any:
    """A sparse matrix by island and bus. Of the pieces into which an island falls, the largest has no row."""
    size, parent = np.bincount(after), before[np.unique(after, return_index=True)[1]]
    order = np.lexsort((-size, parent))
    smaller = np.delete(order, np.unique(parent[order], return_index=True)[1])
    return sparse.csr_array((np.ones(len(after)), (after, np.arange(len(after)))))[smaller]


class DcState:
    """A model, and the branches that its state loses."""

    def __init__(self, model: DcModel, lost: Mapping[int, float]) -> None:
        self.model, self.lost = model, np.array(list(lost), dtype=np.int64)
        self.detours = model.factors.detours(tuple(lost.items()))

    @cached_property
    def capacity(self) -> Floats:
        """A shared model holds the limits of the branch that the state loses."""
        capacity = self.model.capacity.copy()
        capacity[:, [at for at in self.lost.tolist() if at not in self.model.lost]] = np.inf
        return capacity

    def flow(self, intact: Floats) -> Floats:
        """By branch, as if each had all its circuits, from the flows that the intact grid would have."""
        return intact[: len(self.detours)] + self.detours @ intact[self.lost]

    def excess(self, intact: Floats) -> Floats:
        model = self.model
        return (model.by_flow * self.flow(intact) + model.by_control * intact[model.control] - self.capacity).ravel()

    def is_secure(self, intact: Floats) -> bool:
        return bool(self.excess(intact).max(initial=0.0) <= TOLERANCE_PU)

    def values(self, moves: Floats, intact: Floats) -> Floats:
        """In the columns of its program, the angles included. `moves` may lack the moves down."""
        model, values = self.model, self.model.table.in_program(moves[None, : len(self.model.columns)])
        if len(down := moves[len(model.columns) :]):
            values[model.columns[model.split]] -= down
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
        self.study, self.factors = study, WorkerCache(study)
        # Outages come round in turn, so dropping the least recently used model would always drop the next one.
        self._models = RRCache[Any, DcModel](
            MAX_KEPT_ELEMENTS // (len(study.grid.buses) + len(study.grid.branches)) + 8
        )
        is_used = used_buses(study.network) | study.may_shed
        is_used[[bus for project in study.projects for bus in project.buses]] = True
        own = topology(study.network)
        splits = own.is_bridge if study.concessions else own.separates(is_used)
        self._is_plain = (study.network.branches.circuits == 1) & ~splits
        """By existing branch, whether it is one circuit, whose loss cuts off only empty buses."""

    def lost_branch(self, number: int) -> int | None:
        """None unless the state is of a shared model."""
        outage = self.study.states[number].outage
        if outage is None or outage.elements != (outage.branches[:1], (), ()) or outage.weight is not None:
            return None
        is_plain = outage.branches[0] < len(self._is_plain) and self._is_plain[outage.branches[0]]
        return outage.branches[0] if is_plain and number not in self.study.concessions else None

    def of(self, number: int, members: Flags, engine: Engine) -> DcState:
        if (lost := self.lost_branch(number)) is not None:
            return DcState(self.shared(number, members, engine), {lost: 1.0})
        model = self._model(number, lambda: state_data(self.study, (number,), members), members, engine)
        return DcState(model, model.lost)

    def shared(self, number: int, members: Flags, engine: Engine) -> DcModel:
        """That of an outage state's scenario. Its grid has the limits that hold after an outage, but is whole."""
        subject = "scenario", self.study.states[number].scenario
        return self._model(
            subject, lambda: state_data(self.study, (number,), members, is_lossless=True), members, engine
        )

    def _model(self, subject: Any, data: Callable[[], StateData], members: Flags, engine: Engine) -> DcModel:
        if (key := (subject, (members & self.study.can_harm).tobytes())) not in self._models:
            self._models[key] = DcModel(Scopf(self.study, data(), has_branches=False), engine, self.factors)
        return self._models[key]


def dispatch_of(
    layout: Layout, factors: StatesAsSteps, offers: LpData, engine: Engine, start: Start, fresh: Sequence[int] = ()
) -> Dispatch:
    """The `fresh` steps, which `start` lacks, begin at their reference, with the limits that it breaks or reaches."""
    is_small = offers.cost.shape[1] <= MAX_HELD_COLUMNS
    if fresh:
        rest = np.where(np.isfinite(offers.lower), offers.lower, 0.0)
        limits = factors.worst(factors.flows(layout.net_effects(rest, offers.demand)), fresh, -TOLERANCE_PU)
        start = start._replace(limits=np.vstack([start.limits, np.insert(limits, 4, IS_SLACK, axis=1)]))
        start.status[fresh] = np.where((rest[fresh] < 0) & (not is_small), AT_LOWER, AT_REST)
    found = secure_dispatch(
        layout, factors, offers, factors.limits, start, engine.check_clock, holds_all_columns=is_small
    )
    engine.iterations += found.iterations
    return found


def with_move_price(offers: LpData) -> LpData:
    return offers._replace(cost=offers.cost + MOVE_PRICE * usual_cost(offers.cost) * (offers.lower < offers.upper))


def shadow_prices(models: Sequence[DcModel], factors: StatesAsSteps, dispatch: Dispatch) -> list[ShadowPrices]:
    """By step."""
    (step, limit), network, end, found = dispatch.limits[:, :2].T, models[0].problem.study.grid, 0, []
    by_effect = dispatch.rows.combined(factors, -dispatch.shadow_price, len(models))
    for at, model in enumerate(models):
        end += model.own.shape[0]
        load = dispatch.balance_price[at, model.factors.island] + by_effect[at, : len(network.buses)]
        load += model.islands.T @ dispatch.own_duals[end - model.islands.shape[0] : end]
        by_limit = np.bincount(limit[step == at], dispatch.shadow_price[step == at], model.capacity.size)
        rating = by_limit.reshape(4, -1)[:2].sum(axis=0) / model.share
        found.append(ShadowPrices(load / network.base_mva, rating / network.base_mva, np.zeros(len(load))))
    return found


class DcOptimum(NamedTuple):
    dispatch: Dispatch
    objective: float
    values: Floats
    """By state, in the columns of its own program."""
    point: OperatingPoint


class JointStates:
    """The LP of a master problem, for all coalitions with the same new circuits. The intact states come first."""

    def __init__(self, numbers: tuple[int, ...], members: Flags, models: DcModels, engine: Engine) -> None:
        self._study, self._engine, self.numbers = models.study, engine, np.array(numbers)
        self._states, self._data = (
            [models.of(each, members, engine) for each in numbers],
            state_data(models.study, numbers, members),
        )
        self.models, self._factors = [state.model for state in self._states], StatesAsSteps(self._states)
        # The setpoints of a new DC line that has failed have no effect, and all steps share the first one's effects.
        has_effect = np.array([abs(model.effects).sum(axis=0) > 0 for model in self.models])
        self.is_void, first = has_effect[0] & ~has_effect, self.models[0].layout
        links, self._room, self._linked_project, linked_step = self._links()
        own = sparse.vstack([sparse.block_diag([model.layout.own for model in self.models]), links], format="csr")
        self._layout = Layout(first.effects, first.bus_count, own, has_merit_order=False)
        self.row_states = np.append(
            np.repeat(numbers, [each.own.shape[0] for each in self.models]), self.numbers[linked_step]
        )

    def optimum(self, members: Flags, basis: Basis | None, reference_mw: Floats | None, slope: Floats) -> DcOptimum:
        """Only the first state pays for the projects."""
        study, first, steps = self._study, self.models[0], list[LpData]()
        by_size, by_mw = slope[: len(members)], slope[len(members) :].reshape(-1, study.unit_count)
        for at, (model, intact) in enumerate(zip(self.models, self._data.intact.tolist(), strict=True)):
            own = model.offers(model.problem.bounds(members))
            own.lower[0, self.is_void[at]] = own.upper[0, self.is_void[at]] = 0.0
            own.cost[0, model.size] = 0.0 if at else model.problem.price + by_size
            own.cost[0, model.units] += by_mw[at] * study.grid.base_mva if at < len(by_mw) else 0.0
            steps.append(model.moves(own, None if reference_mw is None else reference_mw[at if intact < 0 else intact]))
        # A size that is fixed needs no link, and the link would blur what each state could gain from it.
        room = np.where(np.append(members, True)[self._linked_project], self._room, np.inf)
        cost, lower, upper, demand, own_lower, own_upper = map(np.concatenate, list(zip(*steps, strict=True))[:6])
        own_lower, own_upper = np.append(own_lower, np.full(len(room), -np.inf)), np.append(own_upper, room)
        offers = LpData(cost, lower, upper, demand, own_lower, own_upper)
        (start, fresh), problem = self._restored(basis, offers), (self._layout, self._factors)
        if (
            len(steps) > 1
            and fresh
            and first.width > MAX_HELD_COLUMNS
            and not study.prices_generation(after_outage=True)
        ):
            start, fresh = dispatch_of(*problem, with_move_price(offers), self._engine, start, fresh).start, []
        found = dispatch_of(*problem, offers, self._engine, start, fresh)
        values = np.array(
            [each.values(x, flow) for each, x, flow in zip(self._states, found.x, found.flow.T, strict=True)]
        )
        objective = sum(model.constant for model in self.models) + float(np.vdot(offers.cost, found.x))
        return DcOptimum(found, objective, values, first.problem.operating_point(values, self._data))

    def basis(self, dispatch: Dispatch) -> Basis:
        """It keeps more limits than the kernel would. Without them, the next dispatch would stray from this one."""
        is_near = dispatch.capacity - dispatch.rows.at(dispatch.flow) < KEPT_MARGIN_PU
        limits = np.vstack([dispatch.start.limits, np.insert(dispatch.limits[is_near], 4, IS_SLACK, axis=1)])
        first = np.unique(limits[:, :2], axis=0, return_index=True)[1]
        return Basis(self.numbers, dispatch.start._replace(limits=limits[first]), self.row_states)

    def prices(self, dispatch: Dispatch) -> list[ShadowPrices]:
        return shadow_prices(self.models, self._factors, dispatch)

    def _links(self) -> tuple[Any, Floats, Indices, Indices]:
        """The rows of the redispatch limit and of the options with a price. For each: its upper bound, its option or
        -1, and its step. Each side has its own row, since a start does not tell at which bound a row rests."""
        study, data, model = self._study, self._data, self.models[0]
        limit_mw, width = study.settings.security.redispatch_limit_mw, model.width
        limit_mw = np.inf if limit_mw is None else limit_mw
        step, unit = ((study.output_range_mw > limit_mw) & data.is_held & (data.intact >= 0)[:, None]).nonzero()
        later, priced = ((np.arange(len(self.models)) > 0)[:, None] & (model.problem.price > 0)).nonzero()
        columns = sparse.eye_array(len(self.models) * width, format="csr")

        def change(steps: Indices, since: Indices, column: Indices) -> Any:
            return columns[width * steps + column] - columns[width * since + column]

        up, down = (change(step, data.intact[step], each) for each in (model.units[unit], len(model.columns) + unit))
        rows = sparse.vstack([up - down, change(later, 0 * later, model.size[priced])])
        room = np.append(np.full(len(step), limit_mw / study.grid.base_mva), np.zeros(len(later)))
        project = np.append(np.full(len(step), -1), priced)
        return sparse.vstack([rows, -rows]), np.tile(room, 2), np.tile(project, 2), np.tile(np.append(step, later), 2)

    def _restored(self, basis: Basis | None, offers: LpData) -> tuple[Start, list[int]]:
        """The start, and the steps that have just joined."""
        start = Start.at_rest(offers.cost.shape)._replace(is_slack=np.ones(len(self.row_states), dtype=bool))
        if basis is None:
            return start, list(range(len(self.numbers)))
        step_of, fresh, limits = np.full(len(basis.states), -1), [], basis.start.limits.copy()
        for step, state in enumerate(self.numbers.tolist()):
            before, is_own = np.flatnonzero(basis.states == state), self.row_states == state
            if len(before) and np.sum(basis.row_states == state) == is_own.sum():
                step_of[before], start.status[step] = step, basis.start.status[before]
                start.is_active[step] = basis.start.is_active[before]
                start.is_slack[is_own] = basis.start.is_slack[basis.row_states == state]
            else:
                fresh.append(step)
        limits[:, 0] = limits[:, 2] = step_of[limits[:, 0]]
        return start._replace(limits=limits[limits[:, 0] >= 0]), fresh


class DcMaster:
    """Its flow limits and its basis pass on to the next solve."""

    def __init__(
        self, models: DcModels, engine: Engine, first_reference_mw: Callable[[Flags, tuple[int, ...]], Floats | None]
    ) -> None:
        self._study, self._models, self._engine = models.study, models, engine
        self._first_reference_mw = first_reference_mw
        self._latest = LRUCache[Any, JointStates](MAX_KEPT_MASTERS)

    def solve(
        self, members: Flags, states: tuple[int, ...], starts: Starts, reference_mw: Floats, slope: Floats
    ) -> Answer:
        if (key := (states, (members & self._study.can_harm).tobytes())) not in self._latest:
            self._latest[key] = JointStates(states, members, self._models, self._engine)
        joint = self._latest[key]
        near_mw = self._first_reference_mw(members, states) if starts.is_cold else reference_mw
        found = joint.optimum(members, starts.basis, near_mw, slope)
        tolerated(violation := found.point.check(members))
        problem, gains = joint.models[0].problem, -joint.models[0].problem.price
        for at, model in enumerate(joint.models):
            reduced_costs = model.reduced_costs(found.dispatch, at, joint.is_void[at])
            reduced_costs[problem.size] -= 0.0 if at else problem.price
            gains = gains + model.problem.portfolio.gains(reduced_costs, problem.size)
        shared, [own] = (columns_by_state(problem.program, dimensions)[0] for dimensions in (1, 2))
        intact = {each: found.values[at, own] for at, each in enumerate(states) if not self._study.states[each].outage}
        basis = None if starts.is_cold else joint.basis(found.dispatch)
        optimum = master_optimum(found.point, violation, found.objective, np.maximum(gains, 0.0) * ~members)
        return Answer(optimum, starts=Starts(found.values[0, shared], intact, basis))
