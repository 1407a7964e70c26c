"""One block of the DC kernel, written out in a program in which the projects' sizes are columns.

The kernel holds the flow limits as rows of PTDF, which change with each new circuit. Here every state has its own
angles and flows, and disjunctive rows free those of a circuit that is not built. All else is the kernel's own table of
columns by step. Whatever is left out, be it an outage's state or a tangent, only lowers the cost: the program is a
relaxation of the kernel's model under every plan. Powers are per unit.
"""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ....cases.arrays import Flags, Floats, Indices
from ....cases.network.topology import islands_with
from ....cases.projects.options import conductor_of
from ...backends.engine import Engine
from ...conditions import FlowLimits
from ...modelling import links
from ...modelling.program import ABSENT, Program
from ...modelling.rows import add_cost, add_product, add_terms, empty_rows, sized_columns, sized_rows
from ...projects.circuit import SIDES, Conductors, Flows, widest_angles_rad
from ...security.block_model import BlockModel, Topology
from ...security.system import FAR_MW, Hours, PowerSystem

FIRST_TANGENTS = 17
"""Spread evenly, they miss a quadratic term by a thousandth of its largest value at most."""

Condition = tuple[tuple[int, bool], ...]
"""Some projects, each with whether it is built."""


class PlacedBlock(NamedTuple):
    """Where a block stands in a program."""

    x: Indices
    """By step, the kernel's columns. `BlockModel.schedule` reads their values."""
    balance: Indices
    """The rows by step and bus. A draw counts positively, and stays as it is in the secured states. The big-M
    of an unrated branch allows only for the block's own draws."""
    columns: Indices
    """All of the block's own, which bear all of its cost."""


@dataclass
class OutageStates:
    """The states of one sort that are written out."""

    pairs: set[tuple[int, int]] = field(default_factory=set)
    """Each is a step and an outage."""
    conditions: dict[int, set[Condition]] = field(default_factory=lambda: defaultdict(set))
    """By outage. Its states bind each plan that meets any of these."""

    def __len__(self) -> int:
        return len(self.pairs) + sum(map(len, self.conditions.values()))


class WrittenBlock:
    """It begins with the intact grid alone, and can be placed in any number of programs as it gains states."""

    def __init__(self, model: BlockModel, hours: Hours, topology: Topology, lost_load_prices: Floats) -> None:
        """`topology` has every project built. `lost_load_prices` are by outage: its weight times the price per MWh."""
        self.model, self.hours, self._topology, self._lost_load_prices = model, hours, topology, lost_load_prices
        system, segments = model.system, model.segments
        self._system, self._grid, self._steps = system, system.grid, len(hours.load_mw)
        self.secured, self.emergencies = OutageStates(), OutageStates()
        self._tangents_mw: list[Floats] = []
        self._polynomials = segments.chord_columns[:, 0]
        is_linear = np.isin(np.arange(hours.price.shape[1]), self._polynomials)
        linear, count = replace(hours, keeps_curve=hours.keeps_curve & ~is_linear), len(system.projects)
        self._bare, self._full = (model.offers(linear, np.full(count, each), None) for each in (False, True))
        for data in (self._bare, self._full):
            data.upper[:, model.offered[segments.chord_columns[:, 1:]]] = 0.0
        self.demand = self._full.demand
        """By step and bus, with the shunts and the fixed losses."""
        self._project_of = np.append(system.devices, -1)[model.device_of]
        """By column, and -1 for one that is always there."""
        self._project_of[np.isin(model.device_of, system.existing_stores)] = -1
        self._circuit_of = np.append(np.full(len(self._grid.branches) - len(system.circuits), -1), system.circuits)
        """By branch, its project or -1."""
        self._injection, steering, self._deliveries = (
            model.layout.effects[rows]
            for rows in np.split(
                np.arange(model.layout.effects.shape[0]), len(self._grid.buses) + np.array([0, len(model.steered)])
            )
        )
        self._steering = sparse.eye_array(len(self._circuit_of), format="csc")[:, model.steered] @ steering
        self._conductor_of = conductor_of(self._grid, system.projects)
        reactances = np.array([each.branches.x_pu * each.branches.tap for each in (self._grid, topology.grid)])
        self._min_reactance, self._max_reactance = np.sort(np.abs(reactances), axis=0)
        self._reactance_ratio = reactances[1] / reactances[0]
        self._limits = self._limits_with(np.zeros(count, dtype=bool))
        by_angle = self._by_side(topology.within_angles(np.full((2, len(self._circuit_of), 1), np.inf)))
        self._angle_limits = by_angle * self._reactance_ratio
        self._angle_rise = np.where(np.isfinite(by_angle), by_angle, 0.0) * (1 - self._reactance_ratio)
        """The flows that the angle limits allow with the old conductors, and how much more with the new ones."""

    @classmethod
    def intact(cls, system: PowerSystem, hours: Hours, engine: Engine) -> "WrittenBlock":
        """For a caller that adds no states."""
        model = BlockModel(system := replace(system, outages=()), hours, engine)
        return cls(model, hours, Topology(system, np.ones(len(system.projects), dtype=bool), model), np.zeros(0))

    def add_secured(self, steps: Indices, outages: Indices, is_built: Flags) -> None:
        """States in which the dispatch stays as it is. With the projects of `is_built`, it must be able to."""
        self.secured.pairs.update(zip(steps.tolist(), outages.tolist(), strict=True))
        for outage in set(outages.tolist()):
            self.secured.conditions[outage].add(self._occurs_if(outage, is_built) + self._secured_if(outage, is_built))

    def add_emergencies(self, steps: Indices, outages: Indices, is_built: Flags) -> None:
        """States that lose the least load that they can. With the projects of `is_built`, they must take place."""
        self.emergencies.pairs.update(zip(steps.tolist(), outages.tolist(), strict=True))
        for outage in set(outages.tolist()):
            self.emergencies.conditions[outage].add(self._occurs_if(outage, is_built))

    def add_all_states(self) -> None:
        """As far as they exist with every project built. Under another plan, an outage may need a further condition."""
        is_built = np.ones(len(self._system.projects), dtype=bool)
        occurs, by_step = self._topology.takes_place(is_built), np.ones((self._steps, 1), dtype=bool)
        steps, outages = np.nonzero(by_step & occurs & self._topology.is_secured)
        self.add_secured(steps, outages, is_built)
        steps, outages = np.nonzero(by_step & occurs & (self._lost_load_prices > 0))
        self.add_emergencies(steps, outages, is_built)

    def add_tangents(self, x: Floats) -> None:
        """To the polynomial costs, at the outputs that these values of the kernel's columns give."""
        output_mw = self.model.power_mw(x)[:, self._polynomials]
        if output_mw.size and not any(np.allclose(output_mw, each, 0, 1e-6) for each in self._tangents_mw):
            self._tangents_mw.append(output_mw)

    @property
    def is_exact(self) -> bool:
        """Whether there is nothing to add."""
        return not (self._system.outages or len(self._polynomials))

    @property
    def detail(self) -> int:
        """It grows with all that is added."""
        return len(self.secured) + len(self.emergencies) + len(self._tangents_mw)

    def place(
        self,
        program: Program,
        size: Indices,
        weight: float = 1.0,
        *,
        big_m_scale: float | None = 1.0,
    ) -> PlacedBlock:
        """`size` is by option, and ABSENT for one that is not built. A year's cost counts `weight` times. Without a
        `big_m_scale`, new circuits obey no angle equation."""
        size = np.append(size, np.full(len(self._system.projects) + 1 - len(size), ABSENT))
        first, into = program.column_count, _Target(program, size, weight, big_m_scale)
        x = self._place_columns(into)
        balance = empty_rows(program, 0.0, 0.0, self.demand)
        add_product(program, balance, -self._injection, x)
        steps = np.arange(self._steps)
        flows = self._place_flows(into, steps, np.ones((self._steps, len(self._circuit_of))), x, balance)
        if self.secured.pairs:
            self._place_secured(into, x, flows)
        if self.emergencies.pairs:
            self._place_emergencies(into, x)
        return PlacedBlock(x, balance, np.arange(first, program.column_count))

    def _place_columns(self, into: "_Target") -> Indices:
        """With the elements' own rows. Their bounds, like the columns', are affine in their projects' sizes."""
        program, bare, full, own = into.program, self._bare, self._full, self.model.layout.own.tocoo()
        x = sized_columns(program, into.size[self._project_of], (bare.lower, bare.upper), (full.lower, full.upper))
        cost, shed_price = full.cost.copy(), np.broadcast_to(self.hours.shed_price, self.demand.shape)
        # Without the kernel's small preference for earlier shedding, which would raise the bound above the cost.
        cost[:, self.model.shed] = shed_price[:, self.model.loaded] * self.hours.weight_h * self._grid.base_mva
        add_cost(program, x, into.weight * cost)
        if own.shape[0]:
            project = np.full(own.shape[0], -1)
            np.maximum.at(project, own.row, self._project_of[own.col % x.shape[1]])
            sides = (bare.own_lower, bare.own_upper), (full.own_lower, full.own_upper)
            rows = sized_rows(program, into.size[project], *sides)
            add_terms(program, rows[:, own.row], x.ravel()[own.col], own.data)
        per_h = self.hours.fixed_cost_per_h + self._place_polynomials(into, x)
        add_cost(program, program.variables((), 1.0, 1.0), into.weight * np.sum(per_h * self.hours.weight_h[:, 0]))
        return x

    def _place_polynomials(self, into: "_Target", x: Indices) -> Floats | float:
        """Each is the upper envelope of its tangents, with a column for each. Returns their constant cost by step."""
        if not len(own := self._polynomials):
            return 0.0
        program, hours, base_mva = into.program, self.hours, self._grid.base_mva
        low, high = np.clip([hours.min_mw[:, own], hours.max_mw[:, own]], -FAR_MW, FAR_MW)
        peak_mw = np.abs(hours.load_mw).sum(axis=1).max()
        spread = np.linspace(np.clip(-peak_mw, low, high), np.clip(peak_mw, low, high), FIRST_TANGENTS)
        points = np.sort(np.clip([low, high, *spread, *self._tangents_mw], low, high), axis=0)
        value, slope = np.zeros((2, *points.shape))
        for at in np.flatnonzero(np.broadcast_to(hours.keeps_curve, hours.price.shape[1])[own]).tolist():
            curve = np.polynomial.Polynomial(self._system.costs.curve[own[at]].polynomial)
            value[..., at], slope[..., at] = curve(points[..., at]), curve.deriv()(points[..., at])
        step, rise = np.diff(points, axis=0), np.diff(slope, axis=0)
        to_kink = np.divide(slope[1:] * step - np.diff(value, axis=0), rise, out=step / 2, where=rise > 1e-9)
        kinks = [low, *(points[:-1] + np.clip(to_kink, 0.0, step)), high]
        pieces = program.variables(points.shape, 0.0, np.diff(kinks, axis=0) / base_mva)
        add_cost(program, pieces, into.weight * hours.weight_h * base_mva * slope)
        rows = empty_rows(program, 0.0, 0.0, low / base_mva)
        add_terms(program, rows, pieces, 1.0)
        add_terms(program, rows, x[:, self.model.offered[own]], -1.0)
        return value[0].sum(axis=1)

    def _place_secured(self, into: "_Target", x: Indices, intact: Flows) -> None:
        """Each bus sends out what it does in the intact grid. A DC line that fails leaves what it delivered at its
        sending end. Where a state is lifted, what is lost may carry on as before."""
        program, grid, (steps, outages) = into.program, self._grid, np.array(sorted(self.secured.pairs)).T
        share, has_failed = self._losses(outages)
        is_lifted = _place_switches(program, into.size, self.secured, outages)
        balance = empty_rows(program, 0.0, 0.0, np.zeros((len(steps), len(grid.buses))))
        intact.add_to(np.array([balance[:, grid.from_index], balance[:, grid.to_index]]), -SIDES, steps)
        ends, deliveries = self._system.link_ends, self._deliveries.tocoo()
        delivered = np.where(has_failed[:, deliveries.row], x[steps][:, deliveries.col], ABSENT)
        _add_transfer(program, balance, ends[::-1, deliveries.row], delivered, deliveries.data)
        max_lost = np.hstack(
            [(1 - share) * self._max_flow(into, 0)[steps], has_failed * (self._reach @ abs(self._deliveries).T)[steps]]
        )
        state, lost = np.nonzero(max_lost * (is_lifted != ABSENT)[:, None])
        carried, most = np.full(max_lost.shape, ABSENT), max_lost[state, lost]
        carried[state, lost] = sized_columns(program, is_lifted[state], (0 * most, 0 * most), (-most, most))
        _add_transfer(program, balance, np.hstack([[grid.from_index, grid.to_index], ends]), carried)
        overload = np.full((self._steps, share.shape[1]), ABSENT)
        if self._full.overload_cost is not None:
            is_limited = np.isfinite(self._limits[1]).any(axis=0) & np.isin(np.arange(self._steps), steps)[:, None]
            overload[is_limited] = program.variables((int(is_limited.sum()),), 0.0)
            add_cost(program, overload, into.weight * self._full.overload_cost[:, None])
        corrected, max_corrected = self._place_actions(into, steps, x[steps], balance, has_failed)
        after = _AfterOutage(overload[steps], is_lifted[:, None], (max_lost.sum(axis=1) + max_corrected)[:, None])
        self._place_flows(into, steps, share, corrected, balance, after)

    def _place_actions(
        self, into: "_Target", steps: Indices, x: Indices, balance: Indices, has_failed: Flags
    ) -> tuple[Indices, Floats]:
        """The columns by state, with new ones for the corrective projects, and a bound on the flow that these move."""
        if not (actions := self.model.layout.actions):
            return x, np.zeros(len(steps))
        program, full, (column, more, less) = into.program, self._full, actions
        is_store, corrected, size = more >= 0, x.copy(), into.size[self._project_of[column]]
        free, stores = column[~is_store], column[is_store]
        lower, upper = full.lower[steps][:, free], full.upper[steps][:, free]
        corrected[:, free] = sized_columns(program, size[~is_store], (0 * lower, 0 * upper), (lower, upper))
        change = program.variables((len(steps), len(stores)))
        program.place(links.within, value=change, below=x[:, less[is_store]], above=x[:, more[is_store]])
        add_product(program, balance, -self._injection[:, stores], change)
        links_columns = free[is_link := self.model.link_of[free] >= 0]
        link = self.model.link_of[links_columns]
        for amount, sign in ((corrected[:, links_columns], 1.0), (x[:, links_columns], -1.0)):
            moved = np.where(has_failed[:, link], ABSENT, amount)
            _add_transfer(program, balance, self._system.link_ends[:, link], moved, sign)
        per_unit = (1 / self._min_reactance) @ abs(self._steering[:, free]) + is_link
        return corrected, (upper - lower) @ per_unit + full.upper[steps][:, more[is_store]].sum(axis=1)

    def _place_emergencies(self, into: "_Target", x: Indices) -> None:
        """Each state has columns of its own, free of costs and of ties to other steps. What it sheds beyond the intact
        grid is lost load."""
        program, model, (steps, outages) = into.program, self.model, np.array(sorted(self.emergencies.pairs)).T
        share, has_failed = self._losses(outages)
        lower, upper = self._emergency_ranges[:, steps] * ~np.pad(has_failed, ((0, 0), (0, 1)))[:, model.link_of]
        for state, outage in enumerate(outages.tolist()):
            tripped = model.offered[list(self._system.outages[outage].generators)]
            lower[state, tripped] = upper[state, tripped] = 0.0
        is_own = self._project_of < 0
        own = sized_columns(program, into.size[self._project_of], (lower * is_own, upper * is_own), (lower, upper))
        load = self.hours.load_mw[steps] / self._grid.base_mva
        balance = self._place_emergency_balances(program, load, outages, share, has_failed, upper)
        add_product(program, balance, -self._injection, own)
        if len(model.relieving):
            rows, shed = (
                empty_rows(program, -np.inf, np.maximum(load[:, model.relieved], 0.0)),
                np.full(load.shape, ABSENT),
            )
            given, shed[:, model.loaded] = model.portfolio.columns["given"][0, model.relieving], own[:, model.shed]
            position = np.searchsorted(model.relieved, model.relieving_bus)
            add_terms(program, rows[:, position], own[:, model.table.position(given)], 1.0)
            add_terms(program, rows, shed[:, model.relieved], 1.0)
        is_lifted = _place_switches(program, into.size, self.emergencies, outages)[:, None]
        self._place_flows(into, steps, share, own, balance, _AfterOutage(np.full(share.shape, ABSENT), is_lifted, 0.0))
        lost, rows = (
            program.variables((len(steps), 1), 0.0),
            empty_rows(program, -np.inf, 0.0, np.zeros((len(steps), 1))),
        )
        for amount, sign in ((own[:, model.shed], 1.0), (x[steps][:, model.shed], -1.0)):
            add_terms(program, rows, amount, sign * (load[:, model.loaded] > 0))
        add_terms(program, rows, lost, -1.0)
        price = self._lost_load_prices[outages, None] * self.hours.weight_h[steps] * self._grid.base_mva
        add_cost(program, lost, into.weight * price)

    def _place_emergency_balances(
        self, program: Program, load: Floats, outages: Indices, share: Floats, has_failed: Flags, upper: Floats
    ) -> Indices:
        """Shunts and fixed losses may go wherever some plan leaves them in an island that cannot cover them."""
        grid, lines, units = self._grid, self._grid.dc_lines, self.model.offered[: len(self._system.unit_bus)]
        fixed = np.tile(grid.buses.shunt_mw / grid.base_mva, (len(load), 1))
        np.add.at(fixed.T, grid.locate(lines.to_bus), (lines.loss_mw * ~has_failed[:, : len(lines)]).T / grid.base_mva)
        may_go = np.zeros(fixed.shape)
        for state in np.flatnonzero(fixed.any(axis=1)).tolist():
            island = islands_with(grid, (share[state] > 0) & (self._circuit_of < 0))
            own = np.bincount(island, fixed[state])
            supply = np.bincount(island[self._system.unit_bus], upper[state, units], len(own))
            margin = np.array([supply - own, np.bincount(island, np.maximum(load[state], 0.0)) + own])
            at_worst = np.maximum(margin, 0.0) + np.minimum(margin, 0.0).sum(axis=1, keepdims=True)
            may_go[state] = fixed[state] * (at_worst < 0).any(axis=0)[island]
        return empty_rows(program, np.minimum(may_go, 0.0), np.maximum(may_go, 0.0), load + fixed)

    def _place_flows(
        self,
        into: "_Target",
        steps: Indices,
        share: Floats,
        x: Indices,
        balance: Indices,
        after: "_AfterOutage | None" = None,
    ) -> Flows:
        """With their limits. `share` is what remains of each branch, and `x` holds the shifters' angles."""
        program, grid, built, is_new = into.program, self._grid, into.size[self._circuit_of], self._circuit_of >= 0
        state, share = int(after is not None), share * (~is_new | (built != ABSENT))
        overload, is_lifted, max_lost = after or _AfterOutage(np.full(share.shape, ABSENT), np.array(ABSENT), 0.0)
        is_there, max_intact = share > 0, self._max_flow(into, 0)[steps]
        limit, angle_limit = (
            np.where(is_there, each[state][:, steps], 0.0) * share for each in (self._limits, self._angle_limits)
        )
        is_lowered = (is_lifted != ABSENT) & self._is_lowered
        max_flow = np.where(overload != ABSENT, max_intact + max_lost, share * self._max_flow(into, state)[steps])
        max_flow = np.where(is_lowered, np.maximum(max_flow, max_intact), max_flow) * is_there
        branch, amount, added = self._place_reinforcements(into, steps, state)
        is_reinforced = np.isin(np.arange(len(is_new)), branch) | (self._conductor_of >= 0)
        is_loose = is_reinforced | (overload != ABSENT) | is_lowered
        conductors = Conductors(into.size[self._conductor_of], self._reactance_ratio)
        flows = Flows(program, grid, share, built, max_flow, self._steering, x, conductors)
        flows.add_to(np.array([balance[:, grid.from_index], balance[:, grid.to_index]]), SIDES)
        is_plain = is_there & ~is_loose & ~is_new & np.isfinite(limit).any(axis=0)
        flows.add_to(empty_rows(program, -limit[1], limit[0], where=is_plain), 1.0)
        # By side: the rating, the angle limit that no reinforcement raises, and no flow at all unless it is built.
        caps = np.array([limit, np.where(is_reinforced, angle_limit, np.inf), np.where(is_new, [max_flow] * 2, np.inf)])
        is_needed = is_there & np.isfinite(caps) & np.array([is_loose | is_new, is_loose, is_loose])[:, None]
        caps[~is_needed] = 0.0
        rows = empty_rows(program, -np.inf, caps * ~is_new, where=is_needed)
        flows.add_to(rows, SIDES)
        add_terms(program, rows, built, -caps)
        add_terms(program, rows[1], conductors.built, -self._angle_rise[state][:, steps] * share)
        add_terms(program, rows[:2], overload, -1.0)
        add_terms(program, rows[:2], is_lifted, -(max_intact + np.maximum(-caps[:2], 0.0)) * is_lowered)
        add_terms(program, rows[0][..., branch], amount, -added * share[:, branch])
        if into.big_m_scale is not None and (built != ABSENT).any():
            flows.place_disjunctions(into.big_m_scale * self._widest_rad(share, max_flow))
        return flows

    def _place_reinforcements(self, into: "_Target", steps: Indices, state: int) -> tuple[Indices, Indices, Floats]:
        """For each pair of a reinforcement and a branch: the branch, a column, and by side and step what 1 of it adds.

        New circuits share a reinforcement only as far as they are built. Each of those that are gets the same multiple
        of the part that it has when all are.
        """
        program, pieces = into.program, [(np.zeros(0, dtype=np.int64),) * 2 + (np.zeros((2, len(steps), 0)),)]
        for project, (branches, added) in self._reinforcements.items():
            if (size := into.size[project]) == ABSENT:
                continue
            amount = np.full(len(branches), size)
            if (parts := self._parts(branches)) is not None:
                most, built = 1 / parts.min(), into.size[self._circuit_of[branches]]
                amount = sized_columns(program, built, (0 * parts, 0 * parts), (0 * parts, most + 0 * parts))
                total = empty_rows(program, -np.inf, 0.0)
                add_terms(program, total, np.append(amount, size), np.append(parts, -1.0))
                equal = empty_rows(program, -np.inf, most, where=~np.eye(len(parts), dtype=bool))
                for columns, factor in ((amount[:, None], 1.0), (amount, -1.0), (built, most)):
                    add_terms(program, equal, columns, factor)
            pieces.append((branches, amount, added[state][:, steps]))
        branch, amount, added = (np.concatenate(each, axis=-1) for each in zip(*pieces, strict=True))
        return branch, amount, added

    def _parts(self, branches: Indices) -> Floats | None:
        """Their shares of a reinforcement, if these are several new circuits."""
        rating = self._grid.branches.rating_mva[branches]
        return rating / rating.sum() if len(branches) > 1 and self._circuit_of[branches[0]] >= 0 else None

    @cached_property
    def _reinforcements(self) -> dict[int, tuple[Indices, Floats]]:
        """By project, its branches, and what it adds to their limits by state, side and step, whatever the angles."""
        found, count = dict[int, tuple[Indices, Floats]](), len(self._system.projects)
        for at in np.flatnonzero(self._topology.reinforcing(np.ones(len(self._circuit_of), dtype=bool))).tolist():
            raised = self._limits_with(np.arange(count) == at)
            branches = np.array(self._system.projects[at].branches)
            raised, bare = (np.nan_to_num(each[..., branches], posinf=0.0) for each in (raised, self._limits))
            found[at] = branches, raised - bare
        return found

    @cached_property
    def _is_lowered(self) -> Flags:
        """By branch, whether it may carry less after an outage than before."""
        return (self._limits[1] < self._limits[0]).any(axis=(0, 1))

    def _limits_with(self, is_built: Flags) -> Floats:
        """By state, side, step and branch. Where a conductor may change, the angle limits are left out."""
        rating, is_fixed = self._topology.ratings_pu(is_built, self.hours), self._conductor_of[:, None] < 0
        within = self._topology.within_angles(rating)
        return self._by_side(
            FlowLimits(np.where(is_fixed, within.lower, -rating), np.where(is_fixed, within.upper, rating))
        )

    def _by_side(self, limits: Any) -> Floats:
        """From the kernel's `FlowLimits`, an array by state, side, step and branch."""
        sides = np.stack([limits.upper, -limits.lower], axis=1).swapaxes(2, 3)
        return np.broadcast_to(sides, (2, 2, self._steps, len(self._circuit_of)))

    def _max_flow(self, into: "_Target", state: int) -> Floats:
        """By step and branch, within the limits of this state. No branch carries more than all that is drawn from the
        grid, plus the loop flows that all shifts could drive."""
        limit = self._limits[state].copy()
        for project, (branches, added) in self._reinforcements.items():
            parts = self._parts(branches)
            limit[..., branches] += added[state] * (into.size[project] != ABSENT) / (1.0 if parts is None else parts)
        drawn = np.maximum(self.demand, 0.0).sum(axis=1) + self._reach @ abs(self._injection).sum(axis=0)
        loops = self._max_shift_rad @ (1 / self._min_reactance)
        max_flow = drawn + loops
        angle_limit = self._angle_limits[state] + np.maximum(self._angle_rise[state], 0.0)
        return np.minimum(np.minimum(limit, angle_limit).max(axis=0), max_flow[:, None])

    def _widest_rad(self, share: Floats, max_flow: Floats) -> Floats:
        """By state and new circuit. States that lose the same branches share their bounds."""
        widest = np.zeros((len(share), len(self._system.circuits)))
        span = self._max_reactance * max_flow / np.maximum(share, 1e-9) + self._max_shift_rad
        kinds, kind = np.unique(share > 0, axis=0, return_inverse=True)
        for at, is_there in enumerate(kinds):
            own = kind.ravel() == at
            widest[own] = widest_angles_rad(self._grid, span[own].max(axis=0), is_there, widest.shape[1])
        return widest + self._max_shift_rad[self._circuit_of >= 0]

    @cached_property
    def _max_shift_rad(self) -> Floats:
        return np.abs(np.radians(self._grid.branches.shift_deg)) + abs(self._steering) @ self._reach.max(axis=0)

    @cached_property
    def _reach(self) -> Floats:
        """By step and column, how far from 0 it can be, if it acts on the grid. A unit only counts as it draws."""
        model, (lower, upper) = self.model, self._emergency_ranges
        reach = np.maximum(np.abs(self._full.lower), np.abs(self._full.upper))
        reach = np.maximum(np.where(np.isfinite(reach), reach, 0.0), np.maximum(-lower, upper))
        sources = np.append(model.offered[model.link_of[model.offered] < 0], model.shed)
        reach[:, sources], reach[:, model.shortfall] = -lower[:, sources], 0.0
        return reach

    @cached_property
    def _emergency_ranges(self) -> Floats:
        """The lower and the upper bounds by step and column after an outage, with every project built."""
        model, hours, ranges = self.model, self.hours, np.zeros((2, *self._full.cost.shape))
        far_mw = 100 * np.abs(hours.load_mw).sum(axis=1).max() + 1e4
        offered_mw = np.clip(hours.min_mw, -far_mw, 0.0), np.clip(hours.max_mw, 0.0, far_mw)
        ranges[:, :, model.offered[: hours.price.shape[1]]] = np.divide(offered_mw, self._grid.base_mva)
        ranges[:, :, model.shed] = self._full.lower[:, model.shed], self._full.upper[:, model.shed]
        for name, own in model.portfolio.corrective_ranges.items():
            devices = np.flatnonzero(own.any(axis=(0, 1)))
            ranges[:, :, model.table.position(model.portfolio.columns[name][0, devices])] = own[:, :, devices]
        return ranges

    def _losses(self, outages: Indices) -> tuple[Floats, Flags]:
        """By state: the share that remains of each branch, and whether each DC line has failed."""
        share = np.ones((len(outages), len(self._circuit_of)))
        has_failed = np.zeros((len(outages), self._system.link_ends.shape[1]), dtype=bool)
        for state, outage in enumerate(outages.tolist()):
            lost = self._topology.lost_branches[outage]
            share[state, list(lost)] -= list(lost.values())
            has_failed[state, list(self._system.outages[outage].dc_lines)] = True
        return share, has_failed

    def _occurs_if(self, outage: int, is_built: Flags) -> Condition:
        """An outage of projects that are not built leaves the intact grid, so its states bind such a plan only if a
        limit is lower after an outage."""
        system, lost = self._system, self._system.outages[outage]
        link_of = np.append(np.full(len(self._grid.dc_lines), -1), system.new_links)
        projects = np.append(self._circuit_of[list(lost.branches)], link_of[list(lost.dc_lines)])
        if lost.generators or (projects < 0).any() or not self._is_lowered.any():
            return ()
        return ((int(projects[is_built[projects]][0]), True),)

    def _secured_if(self, outage: int, is_built: Flags) -> Condition:
        """Few circuits that keep the ends of all that is lost joined. Where only empty buses are cut off there are
        none, and all circuits that join any parts of the remaining grid must be as they are."""
        grid, lost, is_new = self._grid, self._system.outages[outage], self._circuit_of >= 0
        remains = self._losses(np.array([outage]))[0][0] > 0
        branch_ends = np.array([grid.from_index, grid.to_index])
        ends = np.hstack([branch_ends[:, list(lost.branches)], self._system.link_ends[:, list(lost.dc_lines)]])
        part = islands_with(grid, remains & ~is_new)
        is_joining = is_new & (part[grid.from_index] != part[grid.to_index])

        def keeps_joined(is_closed: Flags) -> bool:
            return bool(np.equal(*islands_with(grid, remains & (~is_new | is_closed))[ends]).all())

        if not keeps_joined(is_needed := is_joining & remains & np.append(is_built, False)[self._circuit_of]):
            return tuple((at, bool(is_built[at])) for at in self._circuit_of[is_joining].tolist())
        for branch in np.flatnonzero(is_needed)[::-1].tolist():
            is_needed[branch] = False
            is_needed[branch] = not keeps_joined(is_needed)
        return tuple((at, True) for at in self._circuit_of[is_needed].tolist())


class _Target(NamedTuple):
    """The arguments of `WrittenBlock.place`. The sizes end in an ABSENT, for what belongs to no project."""

    program: Program
    size: Indices
    weight: float
    big_m_scale: float | None


class _AfterOutage(NamedTuple):
    """By state."""

    overload: Indices
    is_lifted: Indices
    """A column that may be 1 only under a plan that the state does not bind."""
    max_lost: Floats | float
    """A bound on all flows that the outage interrupts or actions move, and so on what is added to any other."""


def _place_switches(program: Program, size: Indices, states: OutageStates, outages: Indices) -> Indices:
    """By state, a column that lifts it, or ABSENT if it binds every plan. It is at most the number of projects in which
    the plan differs from any of its conditions."""
    switch = np.full(outages.max() + 1, ABSENT)
    if own := sorted(at for at, conditions in states.conditions.items() if () not in conditions):
        switch[own] = program.variables((len(own),), 0.0, 1.0)
        pairs = [(at, condition) for at in own for condition in sorted(states.conditions[at])]
        entries = [(row, *each) for row, (_, condition) in enumerate(pairs) for each in condition]
        row, project, is_built = np.array(entries).T
        rows = empty_rows(program, -np.inf, np.bincount(row, is_built))
        add_terms(program, rows, switch[[at for at, _ in pairs]], 1.0)
        add_terms(program, rows[row], size[project], 2.0 * is_built - 1)
    return switch[outages]


def _add_transfer(program: Program, balance: Indices, ends: Any, amount: Indices, factor: ArrayLike = 1.0) -> None:
    """It is drawn at the first end, and fed in at the second."""
    add_terms(program, np.array([balance[:, ends[0]], balance[:, ends[1]]]), amount, SIDES * factor)
