"""The least load that an outage loses in a step, when everything may move and all ratings must hold.

That does not depend on the dispatch, which only spares work: a state loses nothing if the dispatch overloads nothing in
it. What a solve with fewer projects has found is kept, if its shadow prices show that the further ones cannot help.

Arithmetic settles most other states: each island's units make up its balance pro rata, and it sheds only what they
cannot. Where that breaks a rating, or cannot be shown to be the best, an LP follows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...cases.arrays import Flags, Floats, Indices
from ..conditions import FlowLimits
from ..outcome import SolveError
from .block import BlockProblem, Solved, Witness, verify_witness
from .block_model import BlockModel
from .dispatch import Dispatch, Insecure, secure_dispatch
from .factors import TOLERANCE_PU, AfterOutage
from .layout import Layout, LpData, Start
from .restricted_lp import capacities

NOISE_PU = 10 * TOLERANCE_PU
MIN_PRICE = 1e-9
"""A smaller shadow price, in MW of lost load for each MW, is the solver's rounding."""


class Found(NamedTuple):
    """Of one outage, in some steps."""

    witness: Witness
    lost_pu: Floats
    savings_pu: Floats
    """By step and project, how much less a whole further one would lose at the shadow prices."""
    is_used: Flags
    violation_pu: float
    limits: Indices
    shadow_price: Floats
    """The step and branch of each limit that loses load, and the MW that a further MW of it would save."""


class Resources:
    """What can move after an outage: each bus's units as one, each bus's load, the DC lines, and the setpoints."""

    def __init__(self, model: BlockModel) -> None:
        system, owner, portfolio = model.system, model.segments.owner, model.portfolio
        units, line_count = len(system.unit_bus), len(system.grid.dc_lines)
        self.supplied, first_unit, position = np.unique(system.unit_bus, return_index=True, return_inverse=True)
        self.of_offerer = np.append(position, len(self.supplied) + np.arange(line_count))
        self.setpoints = {
            name: np.flatnonzero((lower != upper).any(axis=0))
            for name, (lower, upper) in portfolio.corrective_ranges.items()
        }
        """By name, the devices that have it. Their columns follow each other in this order."""
        own = [model.table.position(portfolio.columns[name][0, at]) for name, at in self.setpoints.items()]
        columns = np.concatenate(
            [model.offered[first_unit], model.offered[units : units + line_count], model.shed, *own]
        )
        first_shed = len(self.supplied) + line_count
        self.supply, self.lines = slice(0, len(self.supplied)), slice(len(self.supplied), first_shed)
        self.shed = slice(first_shed, first_shed + len(model.shed))
        self.link_of, self.device_of = model.link_of[columns], model.device_of[columns]
        others = np.arange(first_shed, len(columns))
        rows = np.concatenate([self.of_offerer[owner], position[model.yielding], others])
        entries = np.concatenate([np.ones(len(owner)), -np.ones(len(model.yielding)), np.ones(len(others))])
        self.from_dispatch = sparse.csr_array(
            (entries, (rows, np.concatenate([model.offered, model.shortfall, columns[first_shed:]]))),
            shape=(len(columns), len(model.device_of)),
        )
        self.layout = Layout(model.layout.effects[:, columns].tocsr(), model.layout.bus_count)
        moves = sparse.hstack([self.layout.effects, -self.layout.effects], format="csr")
        self.moves = Layout(moves, model.layout.bus_count, has_merit_order=False)
        """Each column upwards, and then each downwards."""


resources_of = lru_cache(maxsize=8)(Resources)


@dataclass(frozen=True)
class Emergency:
    """The states of one block after its outages."""

    block: BlockProblem
    solved: Solved

    @cached_property
    def threshold_pu(self) -> Floats:
        return np.maximum(self.solved.secure.dispatch.x[:, self.block.model.shed], 0.0).sum(axis=1)

    def is_insecure(self) -> Flags:
        """By outage and step, whether it takes place and the dispatch cannot stay as it is."""
        topology, dispatch = self.block.topology, self.solved.secure.dispatch
        is_insecure = np.repeat(~topology.is_secured[:, None], len(dispatch.x), axis=1)
        if dispatch.overload is not None and dispatch.overload.max(initial=0.0) > NOISE_PU:
            if dispatch.corrections:  # in a step without overloads, the actions have secured every state
                overloading = topology.factors.overloading(dispatch.corrections.resting_flow, self.block.limits)
                is_insecure |= overloading & (dispatch.overload.max(axis=0) > NOISE_PU)
            else:
                is_insecure |= topology.factors.overloading(dispatch.flow, self.block.limits)
        return is_insecure & topology.takes_place(self.block.is_built)[:, None]

    def solve_all(self, is_open: Flags) -> Iterator[tuple[int, Indices, Found]]:
        """Each outage with its steps. `is_open` is by outage and step."""
        for outage in np.flatnonzero(is_open.any(axis=1)).tolist():
            steps = np.flatnonzero(is_open[outage])
            yield outage, steps, self.solve(outage, steps)

    def solve(self, outage: int, steps: Indices) -> Found:
        """Raises SolveError if the independent check does not confirm the witness."""
        block, resources, grid = self.block, self._resources, self.block.topology.after(outage)
        (lower, upper), limits = self._bounds(outage, steps), block.limits.after_outage(steps)
        (demand, keeps_shunt), cost = self._demand(outage, steps, grid, upper), np.zeros(lower.shape)
        cost[:, resources.shed] = block.hours.load_mw[steps][:, block.model.loaded] > 0
        offers, x = LpData(cost, lower, upper, demand), np.clip(self._first_guess[steps], lower, upper)
        reduced_costs, is_settled = self._rebalance(grid, offers, x, self.threshold_pu[steps])
        flow = grid.flows(resources.layout.net_effects(x, demand))
        is_settled[grid.broken(flow, limits, None)[:, 0]] = False
        binding, price = np.zeros((0, 4), dtype=np.int64), cost[0, :0]
        if len(left := np.flatnonzero(~is_settled)):
            own = LpData(cost[left], lower[left], upper[left], demand[left])
            moved = self._best_moves(outage, steps[left], own, x[left])
            x[left] += np.subtract(*np.hsplit(moved.x, 2))
            reduced_costs[left] = moved.reduced_costs[:, : x.shape[1]]
            flow, binds = grid.flows(resources.layout.net_effects(x, demand)), moved.shadow_price > MIN_PRICE
            binding, price = moved.limits[binds], moved.shadow_price[binds]
            binding[:, 0], binding[:, 2] = steps[left[binding[:, 0]]], outage
        witness = self._witness(outage, steps, x, keeps_shunt)
        violation_pu = verify_witness(block.hours, block.model, block.topology, block.size, witness, limits)
        lost_pu = np.maximum(witness.shed_mw, 0.0).sum(axis=1) / block.model.system.grid.base_mva
        savings_pu, is_used = self._savings(outage, steps, reduced_costs, binding, price), self._is_used(steps, x, flow)
        return Found(witness, lost_pu, savings_pu, is_used, violation_pu, binding[:, :2], price)

    def _best_moves(self, outage: int, steps: Indices, offers: LpData, x: Floats) -> Dispatch:
        """The LP, in moves up and down from `x`. So it moves no more than it must, and breaks few other limits."""
        block, resources, system = self.block, self._resources, self.block.model.system
        grid, effects = block.topology.after(outage), resources.layout.net_effects(x, offers.demand)
        demand = -effects[: len(grid.island)].T
        effects[: len(grid.island)] = 0.0
        steered = (grid.flows(effects) - grid.flows(0 * effects[:, :1]))[: len(system.grid.branches)]
        limits = block.limits.after_outage(steps)
        limits = FlowLimits(limits.lower - steered, limits.upper - steered)
        room = np.hstack([offers.upper - x, x - offers.lower])
        moves = LpData(np.hstack([offers.cost, -offers.cost]), np.zeros(room.shape), room, demand)
        try:
            problem = resources.moves, grid, moves, limits, Start.at_rest(room.shape), block.engine.check_clock
            moved = secure_dispatch(*problem, holds_all_columns=block.plain)
        except Insecure as error:
            cause = error.in_words(system.grid, ()).replace(" in the intact grid", "")
            raise SolveError(f"after the outage of {system.outages[outage].name}, whatever is shed, {cause}") from None
        block.engine.iterations += moved.iterations
        return moved

    @cached_property
    def _resources(self) -> Resources:
        return resources_of(self.block.model)

    @cached_property
    def _first_guess(self) -> Floats:
        return (self._resources.from_dispatch @ self.solved.secure.dispatch.x.T).T

    @cached_property
    def _full_ranges(self) -> Floats:
        """The lower and the upper bounds by step and column, with every project built and nothing lost."""
        block, resources, base_mva = self.block, self._resources, self.block.model.system.grid.base_mva
        ranges = np.zeros((2, *self._first_guess.shape))
        np.add.at(ranges.T, resources.of_offerer, self._offerers_ranges.T)
        load = block.hours.load_mw[:, block.model.loaded] / base_mva
        ranges[:, :, resources.shed] = np.minimum(load, 0), np.maximum(load, 0)
        if own := [block.model.portfolio.corrective_ranges[name][:, :, at] for name, at in resources.setpoints.items()]:
            ranges[:, :, resources.shed.stop :] = np.concatenate(own, axis=2)
        return ranges

    @cached_property
    def _offerers_ranges(self) -> Floats:
        hours, far_mw = self.block.hours, 100 * np.abs(self.block.hours.load_mw).sum(axis=1).max() + 1e4
        ranges_mw = np.array([np.clip(hours.min_mw, -far_mw, 0), np.clip(hours.max_mw, 0, far_mw)])
        return ranges_mw / self.block.model.system.grid.base_mva

    @cached_property
    def _ranges(self) -> Floats:
        """With the projects that are built. Load that a project can take off its bus need not be shed."""
        block, resources, model = self.block, self._resources, self.block.model
        ranges = self._full_ranges * np.append(block.size[model.system.devices], 1.0)[resources.device_of]
        for column, shed in self._relief:
            if shed is None:
                ranges[1, :, column] = 0.0
            else:
                ranges[1, :, column] = np.minimum(ranges[1, :, column], ranges[1, :, shed])
                ranges[1, :, shed] -= ranges[1, :, column]
        return ranges

    @cached_property
    def _relief(self) -> list[tuple[int, int | None]]:
        """The column of each project that takes load off its bus, and that of the bus's shedding if it has load."""
        model, shed = self.block.model, self._resources.shed
        setpoints = [(name, own) for name, devices in self._resources.setpoints.items() for own in devices.tolist()]
        shed_at = {bus: shed.start + at for at, bus in enumerate(model.loaded.tolist())} if len(model.relieving) else {}
        return [
            (shed.stop + setpoints.index(("given", device)), shed_at.get(bus))
            for device, bus in zip(model.relieving.tolist(), model.relieving_bus.tolist(), strict=True)
            if ("given", device) in setpoints
        ]

    def _bounds(self, outage: int, steps: Indices) -> Floats:
        resources, lost = self._resources, self.block.model.system.outages[outage]
        ranges = self._ranges[:, steps]
        for unit in lost.generators:
            ranges[:, :, resources.of_offerer[unit]] -= self._offerers_ranges[:, steps, unit]
        if lost.dc_lines:
            ranges[:, :, np.isin(resources.link_of, lost.dc_lines)] = 0.0
        return ranges

    def _demand(self, outage: int, steps: Indices, grid: AfterOutage, upper: Floats) -> tuple[Floats, Flags]:
        """By step and bus, with whether its shunt stays. An island's shunts go where its units cannot cover them."""
        system, resources = self.block.model.system, self._resources
        network, lines = system.grid, system.grid.dc_lines
        loss_mw = lines.loss_mw * ~np.isin(np.arange(len(lines)), system.outages[outage].dc_lines)
        fixed = network.buses.shunt_mw + np.bincount(system.link_ends[1, : len(lines)], loss_mw, len(network.buses))
        load, keeps = self.block.hours.load_mw[steps], np.ones((len(steps), len(fixed)), dtype=bool)
        if fixed.any() and not self.block.topology.is_secured[outage]:
            by_island = np.bincount(grid.island, fixed)
            supply = _by_island(upper[:, resources.supply], grid.island[resources.supplied], len(by_island))
            demand_mw = _by_island(np.maximum(load, 0), grid.island, len(by_island))
            keeps = ((supply * network.base_mva >= by_island) & (demand_mw >= -by_island))[:, grid.island]
        return (load + fixed * keeps) / network.base_mva, keeps

    def _rebalance(self, grid: AfterOutage, offers: LpData, x: Floats, threshold_pu: Floats) -> tuple[Floats, Flags]:
        """Moves `x` pro rata until each island balances. Returns the reduced costs when power is worth 1 in the islands
        that are short of it. With them comes, by step, whether `x` balances and either sheds no more than the threshold
        or meets the bound of those prices."""
        resources, count = self._resources, grid.island.max() + 1
        lacking = -_by_island(resources.layout.net_effects(x, offers.demand)[: len(grid.island)].T, grid.island, count)
        for columns, buses in ((resources.supply, resources.supplied), (resources.shed, self.block.model.loaded)):
            island, is_short = grid.island[buses], lacking > NOISE_PU
            room = np.where(lacking[:, island] > 0, offers.upper[:, columns], offers.lower[:, columns]) - x[:, columns]
            total = _by_island(room, island, count)
            share = np.minimum(np.divide(lacking, total, out=np.zeros(total.shape), where=total != 0), 1.0)
            x[:, columns] += room * share[:, island]
            lacking -= total * share
        worth = is_short[:, grid.island] * 1.0
        reduced_costs = offers.cost - (resources.layout.injection.T @ worth.T).T
        bound = (worth * offers.demand).sum(axis=1)
        bound += np.minimum(reduced_costs * offers.lower, reduced_costs * offers.upper).sum(axis=1)
        is_enough = (offers.cost * x).sum(axis=1) <= np.maximum(bound, threshold_pu) + TOLERANCE_PU
        return reduced_costs, is_enough & (np.abs(lacking).max(axis=1) <= TOLERANCE_PU)

    def _witness(self, outage: int, steps: Indices, x: Floats, keeps_shunt: Flags) -> Witness:
        resources, model = self._resources, self.block.model
        in_mw, (supply_mw, shed_mw) = x * model.system.grid.base_mva, np.zeros((2, *keeps_shunt.shape))
        supply_mw[:, resources.supplied], shed_mw[:, model.loaded] = (
            in_mw[:, resources.supply],
            in_mw[:, resources.shed],
        )
        setpoints, first = {}, resources.shed.stop
        for name, devices in resources.setpoints.items():
            setpoints[name] = np.zeros((len(steps), len(model.system.devices)))
            setpoints[name][:, devices], first = x[:, first : first + len(devices)], first + len(devices)
        return Witness(outage, steps, supply_mw, shed_mw, keeps_shunt, in_mw[:, resources.lines], setpoints)

    def _savings(self, outage: int, steps: Indices, reduced_costs: Floats, binding: Indices, price: Floats) -> Floats:
        block, resources, model = self.block, self._resources, self.block.model
        savings, own = np.zeros((len(steps), len(block.size))), slice(resources.shed.stop, None)
        if len(binding):
            savings += block.topology.savings(block.hours, binding, capacities(block.limits, binding), price)[steps]
        worth = -reduced_costs
        for column, shed in self._relief:  # it spares shedding one for one, as long as its bus has load left
            worth[:, column] = 0.0 if shed is None else worth[:, column].clip(0, 1) * (self._ranges[1, steps, shed] > 0)
        if failed := model.system.outages[outage].dc_lines:
            worth[:, np.isin(resources.link_of, failed)] = 0.0
        by_column = (worth[:, own] * self._full_ranges[:, steps, own]).max(axis=0)
        np.add.at(savings.T, model.system.devices[resources.device_of[own]], by_column.T)
        return savings

    def _is_used(self, steps: Indices, x: Floats, flow: Floats) -> Flags:
        block, own = self.block, slice(self._resources.shed.stop, None)
        bare, flow = self._unreinforced.after_outage(steps), flow[: len(block.topology.is_closed)]
        excess = np.maximum(flow - bare.upper[0], bare.lower[0] - flow).max(axis=1, initial=0.0)
        is_used = block.topology.reinforcing(excess > NOISE_PU)
        moving = self._resources.device_of[own][np.abs(x[:, own]).max(axis=0) > TOLERANCE_PU]
        is_used[block.model.system.devices[moving]] = True
        return is_used & block.is_built

    @cached_property
    def _unreinforced(self) -> FlowLimits:
        return self.block.topology.limits(np.zeros_like(self.block.is_built), self.block.hours)


def _by_island(amounts: Floats, island: Indices, count: int) -> Floats:
    """From values by step and element, their sums by step and island."""
    cells = (count * np.arange(len(amounts))[:, None] + island).ravel()
    return np.bincount(cells, amounts.ravel(), count * len(amounts)).reshape(-1, count).astype(float)


class LostLoad(NamedTuple):
    """The states of a block that lose more load than their step's threshold."""

    outage: Indices
    step: Indices
    lost_pu: Floats
    could_gain: Flags
    """By state and project, whether building that might lower it."""
    threshold_pu: Floats
    """By step, what the intact grid sheds."""
    is_built: Flags
    is_needed: Flags
    """These two are by project. All of this holds for any coalition with the needed ones and the same topology."""

    @property
    def excess_pu(self) -> Floats:
        return self.lost_pu - self.threshold_pu[self.step]


def lost_load(
    block: BlockProblem, solved: Solved, is_used: Flags, counts: Flags, known: LostLoad | None
) -> tuple[LostLoad, float]:
    """With the largest violation of a witness. `is_used` says which projects the dispatch needs, and `counts` which
    outages matter. What is `known` from another coalition is kept where it still holds."""
    system, is_built, emergency = block.model.system, block.is_built, Emergency(block, solved)
    threshold = emergency.threshold_pu
    if known and (
        ((known.is_built != is_built) & system.is_topological).any()
        or (known.is_needed & ~is_built).any()
        or (threshold < known.threshold_pu - NOISE_PU).any()
    ):
        known = None
    is_open = np.zeros((len(system.outages), len(threshold)), dtype=bool)
    pieces: list[tuple[Any, ...]] = [
        (np.zeros(0, dtype=np.int64),) * 2 + (np.zeros(0), np.zeros((0, len(is_built)), dtype=bool))
    ]
    if known:
        if (has_changed := system.links_built(is_built) != system.links_built(known.is_built)).any():
            is_open[[at for at, each in enumerate(system.outages) if has_changed[list(each.dc_lines)].any()]] = True
        is_stale = (known.could_gain & is_built).any(axis=1) | is_open[known.outage, known.step]
        is_open[known.outage[is_stale], known.step[is_stale]] = True
        pieces.append(tuple(each[~is_stale] for each in known[:4]))
        is_used = is_used | known.is_needed
    else:
        is_open[:] = True
    violation_pu = 0.0
    if is_open.any():
        is_open &= emergency.is_insecure() & counts[:, None]
    for outage, steps, found in emergency.solve_all(is_open):
        pieces.append((np.full(len(steps), outage), steps, found.lost_pu, (found.savings_pu > MIN_PRICE) & ~is_built))
        is_used, violation_pu = is_used | found.is_used, max(violation_pu, found.violation_pu)
    outages, steps, lost_pu, could_gain = map(np.concatenate, zip(*pieces, strict=True))
    kept = np.flatnonzero(lost_pu > threshold[steps] + NOISE_PU)
    listed = outages[kept], steps[kept], lost_pu[kept], could_gain[kept]
    return LostLoad(*listed, threshold, is_built, is_used), violation_pu
