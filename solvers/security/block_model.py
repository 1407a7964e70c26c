"""What is built once and serves many solves: the LP of a block without its branches, and the grid with one choice of
new circuits and conductors, with its outages, factors and limits."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from cachetools import LRUCache
from scipy import sparse

from ...cases.arrays import Flags, Floats, Indices
from ...cases.network.elements import DcLines, EnergyLimit, Generators
from ...cases.projects.options import with_conductors
from ..backends.engine import Engine
from ..checks.dc_power_flow import CorrectedFlows, OutageFlows
from ..conditions import FlowLimits, States, ratings_mva
from ..modelling import links
from ..modelling.program import ABSENT, Program, linear_form
from ..network import devices
from ..network.grid import Terminals, place_buses_alone
from ..projects.equations import Setpoints
from ..projects.portfolio import Portfolio, equations_of
from .corrective import Corrections
from .factors import TOLERANCE_PU, AfterOutage, OutageFactors
from .layout import Actions, Layout, LpData, ProgramTable
from .limit_rows import PricedLimits
from .splits import Splits
from .system import Chords, Hours, PowerSystem, Segments

LEAST_SHARE = 1e-9
MAX_KEPT_COLUMNS = 400_000
EARLIER_SHEDDING = 1e-6
"""Where a store lets load be shed sooner or later at the same cost, the last step is dearer by this share. That makes
each step's shedding unique, and with it the load that outages lose beyond that."""


class Schedule(NamedTuple):
    """What a dispatch does, by step."""

    power_mw: Floats
    """By offerer."""
    shed_mw: Floats
    setpoints: Setpoints


class BlockModel:
    """It serves every block with the same steps, weights, energy limits and followed profiles, and with the same load
    where demand can be shifted.

    Its attributes `offered`, `shortfall` and `shed` say where those columns stand in each step.
    """

    def __init__(self, system: PowerSystem, hours: Hours, engine: Engine, like: "BlockModel | None" = None) -> None:
        """It shares the matrices of a model that it is `like`, if only bounds differ, as with another profile."""
        grid, self._program, steps = system.grid, (program := Program()), len(hours.load_mw)
        self.system, self.segments, self._base_mva = system, Segments(system.costs), grid.base_mva
        states = States.passive_dc(
            grid,
            hours.load_mw,
            np.inf,
            hours=hours.weight_h,
            step_h=hours.step_h,
            profiles=hours.profiles,
            co2_per_t=hours.co2_per_t,
        )
        self.portfolio = Portfolio([system.projects[at] for at in system.devices], states)
        self._size = program.variables(system.devices.shape, 0.0, 1.0)
        controls = self.portfolio.place_on_branches(program, self._size, is_open=False)
        unloaded = replace(grid.buses, load_mw=np.zeros(len(grid.buses)))
        buses = place_buses_alone(
            program, replace(grid, buses=unloaded, generators=Generators.of(), dc_lines=DcLines.of()), steps
        )
        self.yielding = np.flatnonzero(system.may_give_way)
        offered, shortfall = self._place_offerers(buses.p_balance)
        self._place_ramps(offered, shortfall)
        if hours.energy_h is not None:
            self._place_energy_limits(offered, shortfall, hours.energy_h, hours.energy_limits)
        shed = np.full(buses.p_balance.shape, ABSENT)
        shed[:, system.may_shed] = program.variables(shed[:, system.may_shed].shape, 0.0, 0.0)
        program.place(links.term, where=system.may_shed, amount=shed, factor=-1.0, added=buses.p_balance)
        self.portfolio.place_at_buses(program, self._size, Terminals.active(buses.p_balance, shed), is_open=False)
        relief_rows = self._place_relief(shed)
        self.place_further_columns(program, steps)
        blocks = [each for each in program.column_blocks if each.ndim == 2 and each is not buses.angle]
        if like and not (
            like._program.structure == program.structure and np.array_equal(like._program.data, program.data)
        ):
            like = None
        if like:
            table = like.table
        else:
            table = ProgramTable(
                linear_form(program, engine.compiled(program).functions), np.hstack(blocks), buses.p_balance
            )
        self.table: ProgramTable = table
        self.loaded, self._relief_rows = np.flatnonzero(system.may_shed), table.own_position(relief_rows)
        self.offered, self.shortfall, self.shed = map(table.position, (offered[0], shortfall[0], shed[0, self.loaded]))
        self._inflow, self._level = (
            table.position(self.portfolio.columns[name][0, system.existing_stores]) for name in ("inflow", "energy")
        )
        self.device_of = np.full(table.columns.shape[1], -1)
        """By column, the device whose setpoint it is."""
        for columns in self.portfolio.columns.values():
            own = np.flatnonzero(columns[0] != ABSENT)
            self.device_of[table.position(columns[0, own])] = own
        self._optional = np.flatnonzero((self.device_of >= 0) & ~np.isin(self.device_of, system.existing_stores))
        self._latest: tuple[Hours, Chords | None, LpData] | None = None
        self.link_of = self._link_of()
        steer = np.broadcast_to(controls.steer, (steps, len(grid.branches)))[0]
        self.steered = np.flatnonzero(steer != ABSENT)
        self.layout: Layout = like.layout if like else self._layout(table.position(steer[self.steered]))
        self._offers_by_sizes = LRUCache[bytes, LpData](1 + MAX_KEPT_COLUMNS // (program.column_count + 1))

    def place_further_columns(self, program: Program, steps: int) -> None:
        """For a subclass. They become part of each step, and have no effect on the grid."""

    def offers(self, hours: Hours, size: Floats | Flags, chords: Chords | None) -> LpData:
        if not (self._latest and self._latest[0] is hours and self._latest[1] is chords):
            self._latest = hours, chords, self._offers_with_all(hours, chords)
        offers, own = self._latest[2].copy(), self._device_offers(size[self.system.devices].astype(float).tobytes())
        columns = self._optional
        offers.lower[:, columns], offers.upper[:, columns] = own.lower[:, columns], own.upper[:, columns]
        offers.own_lower[:], offers.own_upper[:] = own.own_lower, own.own_upper
        if len(self.relieved):
            offers.own_upper[self._relief_rows] = np.maximum(hours.load_mw[:, self.relieved], 0.0) / self._base_mva
        return offers

    def with_all_devices(self) -> LpData:
        """The program's own data, in which only the projects have bounds and costs. It must not be changed."""
        return self._device_offers(np.ones(len(self.system.devices)).tobytes())

    def _offers_with_all(self, hours: Hours, chords: Chords | None) -> LpData:
        offers = self.with_all_devices().copy()
        base_mva, load_mw, per_pu = self._base_mva, hours.load_mw[:, self.loaded], hours.weight_h * self._base_mva
        min_mw, max_mw, slope = self.segments.offered(hours.min_mw, hours.max_mw, hours.keeps_curve, chords)
        price, shed_price = hours.price[:, self.segments.owner] + slope, hours.shed_price
        if isinstance(shed_price, np.ndarray):
            shed_price = shed_price[:, self.loaded]
            if self.system.links_steps and self.system.outages:
                shed_price = shed_price * np.linspace(1, 1 + EARLIER_SHEDDING, len(load_mw))[:, None]
        tables: list[tuple[Indices, Any, Any, Any]] = [
            (self.offered, min_mw, max_mw, price),
            (self.shed, np.minimum(load_mw, 0), np.maximum(load_mw, 0), shed_price),
            (self._inflow, 0.0, hours.inflow_mw, 0.0),
        ]
        if len(own := self.yielding):
            tables.append((self.shortfall, 0.0, np.maximum(min_mw[:, own], 0), hours.give_way_price - price[:, own]))
        if hours.level_mwh is not None:
            tables.append((self._level, hours.level_mwh[0], hours.level_mwh[1], 0.0))
        for columns, lower_mw, upper_mw, own_price in tables:
            if len(columns):
                offers.lower[:, columns], offers.upper[:, columns] = lower_mw / base_mva, upper_mw / base_mva
                offers.cost[:, columns] = own_price * per_pu
        offers.demand[:] += hours.load_mw / base_mva
        if hours.overload_price is None or not self.system.outages:
            return offers
        return offers._replace(overload_cost=hours.overload_price * per_pu[:, 0])

    def bend(self, hours: Hours, offers: LpData, chords: Chords | None) -> Floats:
        """In `offers` that have no chords, makes each polynomial one column: the parabola that fits it at the centre
        of these `chords`. Returns the second derivatives of the costs, by step and column."""
        curvature, columns = np.zeros(offers.cost.shape), self.segments.chord_columns
        if chords:
            at, keeps_curve = self.offered[columns], np.broadcast_to(hours.keeps_curve, hours.price.shape[1])
            per_pu = hours.weight_h * self._base_mva * keeps_curve[columns[:, 0]]
            slope, bend = self.segments.derivatives(chords.centre_mw) * per_pu
            offers.cost[:, at[:, 0]] += slope - bend * chords.centre_mw
            curvature[:, at[:, 0]], offers.upper[:, at[:, 1:]] = bend * self._base_mva, 0.0
        return curvature

    def power_mw(self, x: Floats) -> Floats:
        """By step and offerer, before any falls short of its least output."""
        return self.segments.summed(x[:, self.offered]) * self._base_mva

    def schedule(self, x: Floats) -> Schedule:
        power_mw, shed_mw = self.power_mw(x), np.zeros((len(x), self.layout.bus_count))
        power_mw[:, self.yielding] -= x[:, self.shortfall] * self._base_mva
        shed_mw[:, self.loaded] = x[:, self.shed] * self._base_mva
        return Schedule(power_mw, shed_mw, self.portfolio.setpoints(self.table.in_program(x)))

    def savings(self, reduced_costs: Floats, range_price: Floats | None = None) -> Floats:
        """By step and device, what the ranges of a whole further one would save at these reduced costs."""
        full, own = self.with_all_devices(), self._optional
        by_column = np.maximum(-reduced_costs[:, own] * full.lower[:, own], -reduced_costs[:, own] * full.upper[:, own])
        if range_price is not None:
            by_column += range_price[:, own] * full.upper[:, own]
        by_device = np.zeros((len(by_column), len(self.system.devices)))
        np.add.at(by_device.T, self.device_of[own], by_column.T)
        return by_device

    def row_savings(self, own_duals: Floats) -> Floats:
        """By device, what a whole further one would save through the own rows in which its size stands."""
        return -self.table.reduced_costs_of_fixed(own_duals)[self._size]

    def corrected(self, setpoints: Setpoints, corrections: Corrections) -> Iterator[tuple[Flags, Setpoints]]:
        """The setpoints after an outage that calls for no action, and then after each that does, with its states."""
        devices = list(self.portfolio.corrected)
        for outage in (-1, *np.unique(corrections.outage).tolist()):
            is_own, correction = corrections.outage == outage, np.zeros(self.portfolio.columns["energy"].shape)
            correction[corrections.step[is_own, None], devices] = corrections.value[is_own]
            yield is_own, {**setpoints, "correction": correction}

    def _layout(self, steer: Indices) -> Layout:
        effects = sparse.vstack([self.table.injection, self._steering(steer), self._deliveries()], format="csr")
        layout = Layout(effects, len(self.system.grid.buses), self.table.own, actions=self._actions())
        return (
            replace(layout, action_effects=self._action_effects(effects, layout.actions)) if layout.actions else layout
        )

    def _action_effects(self, effects: Any, actions: Actions) -> Floats:
        """Those of each action's column. A DC line's moves what it delivers, and leaves its losses as they are."""
        found, link = effects[:, actions.column].toarray(), self.link_of[actions.column]
        at, ends = np.flatnonzero(link >= 0), self.system.link_ends
        found[ends[0, link[at]], at], found[ends[1, link[at]], at] = -1.0, 1.0
        found[len(found) - ends.shape[1] + link[at], at] = 1.0
        return found

    def _actions(self) -> Actions | None:
        columns, corrected = self.portfolio.columns, self.portfolio.corrected
        if not (corrected and self.system.outages):
            return None
        table = np.array(
            [[columns[each][0, at] for each in (name, "more", "less")] for at, name in corrected.items()]
        ).T
        return Actions(*np.where(table == ABSENT, -1, self.table.position(table)))

    def _device_offers(self, sizes: bytes) -> LpData:
        if sizes not in self._offers_by_sizes:
            bounds, size = self._program.bounds(), np.frombuffer(sizes)
            bounds.fix(self._size, size)
            self.portfolio.fix_sizes(bounds, size, np.ones(len(size), dtype=bool))
            self._offers_by_sizes[sizes] = self.table.offers(bounds.lower, bounds.upper)
        return self._offers_by_sizes[sizes]

    def _place_offerers(self, balance: Indices) -> tuple[Indices, Indices]:
        """Returns the columns of their segments, and those by which units fall short of their least outputs."""
        program, system, owner = self._program, self.system, self.segments.owner
        offered, is_unit = program.variables((len(balance), len(owner)), 0.0, 0.0), owner < len(system.unit_bus)
        program.place(
            links.term, amount=offered[:, is_unit], factor=-1.0, added=balance[:, system.unit_bus[owner[is_unit]]]
        )
        lines, line = system.grid.dc_lines, owner[~is_unit] - len(system.unit_bus)
        program.place(
            devices.dc_line,
            p=offered[:, ~is_unit],
            q_from=ABSENT,
            q_to=ABSENT,
            loss=lines.loss_mw[line] / self._base_mva * (np.arange(len(line)) < len(lines)),
            loss_share=lines.loss_share[line],
            p_drawn_from=balance[:, system.link_ends[0, line]],
            p_drawn_to=balance[:, system.link_ends[1, line]],
            q_drawn_from=ABSENT,
            q_drawn_to=ABSENT,
        )
        shortfall = program.variables((len(balance), len(self.yielding)), 0.0, 0.0)
        program.place(links.term, amount=shortfall, factor=1.0, added=balance[:, system.unit_bus[self.yielding]])
        return offered, shortfall

    def _place_ramps(self, offered: Indices, shortfall: Indices) -> None:
        down_mw, up_mw = self.system.ramps_mw
        if len(offered) < 2 or not (is_ramped := np.isfinite(down_mw) | np.isfinite(up_mw)).any():
            return
        bounds = {"lower": -down_mw / self._base_mva, "upper": up_mw / self._base_mva}
        zeros = np.zeros((len(offered) - 1, 1))
        rows = self._program.place(links.bounded_sum, where=is_ramped, only=None, constant=zeros, **bounds)["sum"]
        for columns, owner, sign in ((offered, self.segments.owner, 1.0), (shortfall, self.yielding, -1.0)):
            for amount, factor in ((columns[1:], sign), (columns[:-1], -sign)):
                self._program.place(
                    links.term, where=is_ramped[owner], amount=amount, factor=factor, added=rows[:, owner]
                )

    def _place_energy_limits(
        self, offered: Indices, shortfall: Indices, energy_h: Floats, limits: tuple[EnergyLimit, ...]
    ) -> None:
        """Each row counts in units that bring its entries near 1."""
        per_mwh = energy_factors(self.system, limits)
        unit = np.maximum(abs(per_mwh).max(axis=1).toarray().ravel(), 1e-9) * energy_h.max()
        lower, upper = np.array([(each.lower, each.upper) for each in limits]).T / (unit * self._base_mva)
        rows = self._program.place(links.bounded_sum, lower=lower, upper=upper, constant=0.0)["sum"]
        for columns, owner, sign in ((offered, self.segments.owner, 1.0), (shortfall, self.yielding, -1.0)):
            own = per_mwh[:, owner].tocoo()
            factor = sign * energy_h[:, None] * own.data / unit[own.row]
            self._program.place(links.term, amount=columns[:, own.col], factor=factor, added=rows[own.row])

    def _place_relief(self, shed: Indices) -> Indices:
        """What is shed at a bus and what projects take off its load add up to that load at most. Returns the rows."""
        projects = self.portfolio.projects
        self.relieving = np.flatnonzero([equations_of(each).RELIEVES_LOAD for each in projects])
        self.relieving_bus = np.array([projects[at].buses[0] for at in self.relieving.tolist()], dtype=np.int64)
        self.relieved, position = np.unique(self.relieving_bus, return_inverse=True)
        zeros = np.zeros((len(shed), len(self.relieved)))
        rows = self._program.place(links.bounded_sum, lower=-np.inf, upper=0.0, constant=zeros)["sum"]
        if len(self.relieving):
            given = self.portfolio.columns["given"][:, self.relieving]
            self._program.place(links.term, amount=shed[:, self.relieved], factor=1.0, added=rows)
            self._program.place(links.term, amount=given, factor=1.0, added=rows[:, position])
        return rows

    def _link_of(self) -> Indices:
        """By column, the DC line that it sets, or -1."""
        system, link_of = self.system, np.full(len(self.device_of), -1)
        link_of[self.offered] = np.maximum(self.segments.owner - len(system.unit_bus), -1)
        for at, device in enumerate(np.searchsorted(system.devices, system.new_links)):
            link_of[self.device_of == device] = len(system.grid.dc_lines) + at
        return link_of

    def _steering(self, steer: Indices) -> Any:
        """By steered branch and column. A branch's angle may be a sum of setpoints, which an own row defines."""
        matrix = sparse.lil_array((len(steer), len(self.device_of)))
        for at, column in enumerate(steer.tolist()):
            if self.device_of[column] >= 0:
                matrix[at, column] = 1.0
            else:
                definition = self.table.own[self.table.own[:, [column]].nonzero()[0]][:, : matrix.shape[1]].toarray()[0]
                matrix[[at]] = definition * (self.device_of >= 0)
        return matrix.tocsr()

    def _deliveries(self) -> Any:
        """By DC line and column, the power that arrives, counted from its first bus to its second."""
        columns = np.flatnonzero(self.link_of >= 0)
        link, injection = self.link_of[columns], self.table.injection[:, columns].toarray()
        at_first, at_second = injection[self.system.link_ends[:, link], np.arange(len(columns))]
        shape = self.system.link_ends.shape[1], len(self.link_of)
        return sparse.csr_array((np.where(at_second > 0, at_second, -at_first), (link, columns)), shape=shape)


def energy_factors(system: PowerSystem, limits: tuple[EnergyLimit, ...]) -> Any:
    """A sparse matrix by energy limit and offerer."""
    position = {name: at for at, name in enumerate(system.grid.generators.name.tolist())}
    matrix = sparse.lil_array((len(limits), len(system.costs.price)))
    for row, limit in enumerate(limits):
        for name, factor in limit.per_mwh:
            if name in position:
                matrix[row, position[name]] = factor
    return matrix.tocsr()


MAX_KEPT_OUTAGE_BYTES = 30e6


class Topology:
    def __init__(self, system: PowerSystem, is_built: Flags, model: BlockModel) -> None:
        """`is_built` is by project, and counts for the topological ones only. `model` is that of any block."""
        grid, self._system = with_conductors(system.grid, system.projects, is_built), system
        self.grid = grid
        self.is_closed = np.ones(len(grid.branches), dtype=bool)
        self.is_closed[len(grid.branches) - len(system.circuits) :] = is_built[system.circuits]
        self.splits = Splits(system, self.is_closed)
        self.lost_branches, self.is_secured = self.splits.lost_branches, self.splits.is_secured
        has_link = system.links_built(is_built | np.logical_not(system.is_topological))
        losses = [
            lost | {len(grid.branches) + at: 1.0 for at in outage.dc_lines if has_link[at]} if is_secured else {}
            for outage, lost, is_secured in zip(system.outages, self.lost_branches, self.is_secured, strict=True)
        ]
        self.factors = OutageFactors(grid, self.is_closed, losses, model.steered, system.link_ends, self.splits.island)
        effects = model.layout.effects
        by_columns, by_effects = (np.sin(np.arange(1, count + 1) ** 2.0) for count in effects.shape[::-1])
        unloaded, *loaded = self.factors.flows(np.column_stack([0 * by_effects, effects @ by_columns, by_effects])).T
        self._signatures = np.array(loaded) - unloaded
        """Of each flow: as the LP's columns move it, and as any bus does."""
        self.power_flows = OutageFlows(grid, self.is_closed, losses, system.link_ends)
        kept_outages = int(MAX_KEPT_OUTAGE_BYTES / 32 / len(grid.buses))
        self.after = lru_cache(maxsize=kept_outages)(partial(_after_outage, self.factors, self.splits))
        branches = grid.branches
        self._rating_pu = ratings_mva(grid, emergency=system.emergency_ratings)[..., None] / grid.base_mva
        rated_pu = self._rating_pu[np.isfinite(self._rating_pu) & (self._rating_pu > 0)]
        self.usual_rating_pu = float(np.median(rated_pu)) if len(rated_pu) else 1.0
        across_rad = np.radians([branches.angle_min_deg, branches.angle_max_deg]) - np.radians(branches.shift_deg)
        by_angle = np.sort(across_rad / (branches.x_pu * branches.tap), axis=0)
        self._by_angle = np.where(self.is_closed, by_angle, [[-np.inf], [np.inf]])[..., None]
        rated = [(at, each) for at, each in enumerate(system.projects) if each.terms.ACTS_ON == "rating"]
        pairs = [(at, branch) for at, each in rated for branch in each.branches]
        self._project, self._branch = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
        """Each pair of a reinforcement and one of its branches."""
        self._followed = sorted({each.terms.followed_profile for _, each in rated} - {""})

    def takes_place(self, is_built: Flags) -> Flags:
        """By outage. One of projects that are not built does not."""
        return self.splits.takes_place(self._system.links_built(is_built))

    def limits(self, size: Floats | Flags, hours: Hours) -> FlowLimits:
        """`size` is by project."""
        return self.within_angles(self.ratings_pu(size, hours))

    def ratings_pu(self, size: Floats | Flags, hours: Hours) -> Floats:
        """By state, branch and step."""
        rating = self._rating_pu * np.where(np.isinf(self._rating_pu), 1.0, hours.rating_factor)
        added = np.zeros((rating.shape[1], (added_pu := self.added_pu(hours)).shape[1]))
        np.add.at(added, self._branch, added_pu * size[self._project, None])
        return rating + added

    def added_pu(self, hours: Hours) -> Floats:
        """By pair of a reinforcement and a branch, and by step, the rating that it adds. One step may stand for all."""
        profiles = tuple((name, hours.profiles[name].tobytes()) for name in self._followed)
        unbuilt = tuple(self._branch[~self.is_closed[self._branch]].tolist())
        return hours.added_share * _added_pu(self._system, unbuilt, profiles)

    def within_angles(self, rating_pu: Floats) -> FlowLimits:
        """The angle limits hold in every state."""
        return FlowLimits(np.maximum(-rating_pu, self._by_angle[0]), np.minimum(rating_pu, self._by_angle[1]))

    def savings(self, hours: Hours, limits: Indices, capacity: Floats, price: Floats) -> Floats:
        """By step and project, what a whole further reinforcement would save at the shadow prices of some `limits`:
        rows of step, branch, outage and side. It saves nothing where the angle limit is the one that binds."""
        step, branch, _, side = limits.T
        is_rating = capacity < side * self._by_angle[(side > 0) * 1, branch, 0]
        priced = np.flatnonzero(price * is_rating > 0)
        at, pair = np.nonzero(branch[priced, None] == self._branch)
        at, added_pu = priced[at], self.added_pu(hours)
        savings = np.zeros((len(hours.load_mw), len(self._system.projects)))
        np.add.at(savings, (step[at], self._project[pair]), price[at] * added_pu[pair, step[at] % added_pu.shape[1]])
        return savings

    def gains(
        self,
        is_built: Flags,
        hours: Hours,
        priced: PricedLimits,
        overload_cost: Floats | None,
        *,
        keeps_bus_prices: bool = False,
    ) -> Floats:
        """By project, those savings over all steps, at valid shadow prices that promise little of what is not built."""
        if not len(self._project):
            return np.zeros(len(is_built))
        may_rise = np.bincount(self._branch, ~is_built[self._project], len(self.is_closed)) > 0
        price = priced.shadow_price_avoiding(may_rise, self._signatures[int(keeps_bus_prices)], overload_cost)
        return self.savings(hours, priced.limits, priced.capacity, price).sum(axis=0)

    def reinforcing(self, is_wanted: Flags) -> Flags:
        """From flags whose last axis is the branch, the same by project: whether it reinforces any of them."""
        found = np.zeros((*is_wanted.shape[:-1], len(self._system.projects)), dtype=bool)
        np.logical_or.at(found.T, self._project, is_wanted[..., self._branch].T)
        return found

    def used_share(
        self, is_built: Flags, hours: Hours, flow_pu: Floats, corrected: CorrectedFlows | None, *, intact: bool
    ) -> Floats:
        """By project, how much of a reinforcement the flows would need if it were the only one. One without which they
        would just reach a limit gets a share just above 0, as that limit could have a price."""
        share, added_pu = np.zeros(len(is_built)), self.added_pu(hours)
        if len(own := np.flatnonzero(is_built[self._project] & added_pu.any(axis=1))):
            unreinforced = self.limits(np.zeros_like(is_built), hours)
            unreinforced = unreinforced.intact_only() if intact else unreinforced
            excess = self.power_flows.excess_pu(
                flow_pu, unreinforced, self._branch[own], 100 * TOLERANCE_PU, corrected=corrected
            )
            needed = np.divide(excess, added_pu[own], out=np.zeros(excess.shape), where=added_pu[own] > 0)
            needed = np.maximum(needed, LEAST_SHARE * (excess > -TOLERANCE_PU))
            np.maximum.at(share, self._project[own], np.minimum(needed.max(axis=1), 1.0))
        return share


def _after_outage(factors: OutageFactors, splits: Splits, outage: int) -> AfterOutage:
    """It is no method, since a topology that referred to itself would stay in memory once it is discarded."""
    return AfterOutage(factors, splits.lost_branches[outage], splits.island_after(outage))


@lru_cache(maxsize=64)
def _added_pu(system: PowerSystem, unbuilt: tuple[int, ...], profiles: tuple[tuple[str, bytes], ...]) -> Floats:
    """As `Topology.added_pu`. Topologies share it, unless they differ in a reinforced circuit that is `unbuilt`."""
    grid, followed = system.grid, {name: np.frombuffer(values) for name, values in profiles}
    steps, is_closed = max(map(len, followed.values()), default=1), ~np.isin(np.arange(len(grid.branches)), unbuilt)
    added_pu: list[Floats] = [np.zeros((0, steps))]
    if rated := [each for each in system.projects if each.terms.ACTS_ON == "rating"]:
        states = States.passive_dc(grid, np.zeros((steps, len(grid.buses))), np.inf, profiles=followed)
        share = np.tile(is_closed * 1.0, (steps, 1))
        states = replace(states, conditions=replace(states.conditions, branch_share=share, is_built=is_closed))
        for project in rated:
            added_mva = Portfolio([project], states).check(np.ones(1), {}).added_mva
            added_pu.append(added_mva[:, list(project.branches)].T / grid.base_mva)
    return np.vstack(added_pu)
