"""What can move after an outage, and within which bounds: the columns of the LP of lost load."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from ...cases.arrays import Flags, Floats, Indices
from ..checks.grid import summed_by_bus
from ..conditions import FlowLimits
from .block import BlockProblem
from .block_model import BlockModel
from .factors import INTACT, TOLERANCE_PU
from .layout import Layout, LpData
from .witness import Witness

NOISE_PU = 10 * TOLERANCE_PU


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
        self.is_lossless: Flags = np.abs(self.layout.injection.sum(axis=0)) < 1e-12
        self.setpoint_columns = slice(self.shed.stop, None)
        moves = sparse.hstack([self.layout.effects, -self.layout.effects], format="csr")
        self.moves = Layout(moves, model.layout.bus_count, has_merit_order=False)
        """Each column upwards, and then each downwards."""
        self.of_links_and_setpoints = np.r_[self.lines, self.shed.stop : len(columns)]
        self.their_injection: Floats = self.layout.injection[:, self.of_links_and_setpoints].toarray()


resources_of = lru_cache(maxsize=8)(Resources)


@dataclass(frozen=True)
class EmergencyOffers:
    """Of one block. Arrays are by step and column of the `Resources`, per unit."""

    block: BlockProblem
    dispatched: Floats
    """By the columns of the block's own model."""

    @cached_property
    def resources(self) -> Resources:
        return resources_of(self.block.model)

    @cached_property
    def intact(self) -> LpData:
        """With nothing lost. A column costs 1 if it sheds load."""
        block, grid, cost = self.block, self.block.model.system.grid, np.zeros(self.ranges.shape[1:])
        cost[:, self.resources.shed] = block.hours.load_mw[:, block.model.loaded] > 0
        return LpData(cost, self.ranges[0], self.ranges[1], (block.hours.load_mw + self._fixed_mw(())) / grid.base_mva)

    @cached_property
    def rest(self) -> Floats:
        """The dispatch, from which the columns move."""
        return np.clip((self.resources.from_dispatch @ self.dispatched.T).T, *self.ranges)

    @cached_property
    def flow_at_rest(self) -> Floats:
        """In the intact grid, by flow and step."""
        return self.block.topology.factors.flows(self.resources.layout.net_effects(self.rest, self.intact.demand))

    @cached_property
    def unreinforced(self) -> FlowLimits:
        return self.block.topology.limits(np.zeros_like(self.block.is_built), self.block.hours)

    def after(self, outage: int, steps: Indices) -> tuple[LpData, Flags]:
        """With whether each bus keeps its shunt. An island's shunts go where its units cannot cover them."""
        resources, system, ranges = self.resources, self.block.model.system, self.ranges[:, steps]
        for unit in system.outages[outage].generators:
            ranges[:, :, resources.of_offerer[unit]] -= self.offerers_ranges[:, steps, unit]
        if failed := system.outages[outage].dc_lines:
            ranges[:, :, np.isin(resources.link_of, failed)] = 0.0
        load_mw, fixed_mw, base_mva = self.block.hours.load_mw[steps], self._fixed_mw(failed), system.grid.base_mva
        keeps = np.ones(load_mw.shape, dtype=bool)
        if fixed_mw.any() and not self.block.topology.is_secured[outage]:
            island = self.block.topology.after(outage).island
            supply_mw = (
                summed_by_bus(system.grid, island[resources.supplied], ranges[1, :, resources.supply]) * base_mva
            )
            demand_mw = summed_by_bus(system.grid, island, np.maximum(load_mw, 0))
            by_island = np.bincount(island, fixed_mw, len(island))
            keeps = ((supply_mw >= by_island) & (demand_mw >= -by_island))[:, island]
        return LpData(self.intact.cost[steps], ranges[0], ranges[1], (load_mw + fixed_mw * keeps) / base_mva), keeps

    def witness(self, outage: int, steps: Indices, x: Floats, keeps_shunt: Flags) -> Witness:
        resources, model = self.resources, self.block.model
        in_mw, (supply_mw, shed_mw) = x * model.system.grid.base_mva, np.zeros((2, *keeps_shunt.shape))
        supply_mw[:, resources.supplied] = in_mw[:, resources.supply]
        shed_mw[:, model.loaded] = in_mw[:, resources.shed]
        setpoints, first = {}, resources.shed.stop
        for name, devices in resources.setpoints.items():
            setpoints[name] = np.zeros((len(steps), len(model.system.devices)))
            setpoints[name][:, devices], first = x[:, first : first + len(devices)], first + len(devices)
        return Witness(outage, steps, supply_mw, shed_mw, keeps_shunt, in_mw[:, resources.lines], setpoints)

    def in_intact_grid(self, x: Floats) -> Witness:
        """Any values of the columns in all steps, by bus and in MW."""
        return self.witness(INTACT, np.arange(len(x)), x, np.ones(self.intact.demand.shape, dtype=bool))

    def savings(self, outage: int, steps: Indices, worth: Floats) -> Floats:
        """By step and project, how much less load a whole further one would lose, if each setpoint has this `worth`."""
        resources, system, own = self.resources, self.block.model.system, self.resources.setpoint_columns
        savings, worth = np.zeros((len(steps), len(self.block.size))), worth.copy()
        for column, shed in self._relief:  # it spares shedding one for one, as long as its bus has load left
            at = column - own.start
            worth[:, at] = 0.0 if shed is None else worth[:, at].clip(0, 1) * (self.ranges[1, steps, shed] > 0)
        if failed := system.outages[outage].dc_lines:
            worth[:, np.isin(resources.link_of[own], failed)] = 0.0
        by_column = (worth * self._full_ranges[:, steps, own]).max(axis=0)
        np.add.at(savings.T, system.devices[resources.device_of[own]], by_column.T)
        return savings

    def is_used(self, x: Floats, is_reinforced: Flags) -> Flags:
        """By project, whether these values need it. `is_reinforced` says which branches need more than their own."""
        block, own = self.block, self.resources.setpoint_columns
        is_used = block.topology.reinforcing(is_reinforced)
        moving = self.resources.device_of[own][np.abs(x[:, own]).max(axis=0) > TOLERANCE_PU]
        is_used[block.model.system.devices[moving]] = True
        return is_used & block.is_built

    def passes_own_limit(self, steps: Indices, flow: Floats) -> Flags:
        """By branch, whether its flow after an outage needs a reinforcement in any of these steps."""
        bare, flow = self.unreinforced.after_outage(steps), flow[: len(self.block.topology.is_closed)]
        return ((flow > bare.upper[0] + NOISE_PU) | (flow < bare.lower[0] - NOISE_PU)).any(axis=1)

    def _fixed_mw(self, failed_lines: tuple[int, ...]) -> Floats:
        """By bus, what its shunt and the fixed losses of DC lines draw."""
        system, lines = self.block.model.system, self.block.model.system.grid.dc_lines
        loss_mw = lines.loss_mw.copy()
        loss_mw[[at for at in failed_lines if at < len(lines)]] = 0.0
        return system.grid.buses.shunt_mw + np.bincount(
            system.link_ends[1, : len(lines)], loss_mw, len(system.grid.buses)
        )

    @cached_property
    def _full_ranges(self) -> Floats:
        """The lower and the upper bounds by step and column, with every project built and nothing lost."""
        block, resources, base_mva = self.block, self.resources, self.block.model.system.grid.base_mva
        ranges = np.zeros((2, len(self.dispatched), resources.layout.effects.shape[1]))
        np.add.at(ranges.T, resources.of_offerer, self.offerers_ranges.T)
        load = block.hours.load_mw[:, block.model.loaded] / base_mva
        ranges[:, :, resources.shed] = np.minimum(load, 0), np.maximum(load, 0)
        if own := [block.model.portfolio.corrective_ranges[name][:, :, at] for name, at in resources.setpoints.items()]:
            ranges[:, :, resources.shed.stop :] = np.concatenate(own, axis=2)
        return ranges

    @cached_property
    def offerers_ranges(self) -> Floats:
        hours, far_mw = self.block.hours, 100 * np.abs(self.block.hours.load_mw).sum(axis=1).max() + 1e4
        ranges_mw = np.array([np.clip(hours.min_mw, -far_mw, 0), np.clip(hours.max_mw, 0, far_mw)])
        return ranges_mw / self.block.model.system.grid.base_mva

    @cached_property
    def ranges(self) -> Floats:
        """With the projects that are built. Load that a project can take off its bus need not be shed."""
        block, resources, model = self.block, self.resources, self.block.model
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
        model, shed = self.block.model, self.resources.shed
        setpoints = [(name, own) for name, devices in self.resources.setpoints.items() for own in devices.tolist()]
        shed_at = {bus: shed.start + at for at, bus in enumerate(model.loaded.tolist())} if len(model.relieving) else {}
        return [
            (shed.stop + setpoints.index(("given", device)), shed_at.get(bus))
            for device, bus in zip(model.relieving.tolist(), model.relieving_bus.tolist(), strict=True)
            if ("given", device) in setpoints
        ]
