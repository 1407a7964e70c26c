"""How the grid can be run after an outage, and the independent check of that."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from ..checks.dc_power_flow import Changes, fixed_injection_mw
from ..checks.grid import summed_by_bus
from ..checks.violation import Violation, largest, outside, tolerated
from ..conditions import FlowLimits
from ..projects.equations import Setpoints
from .block import BlockProblem
from .factors import INTACT


class Witness(NamedTuple):
    """After one outage, in some steps."""

    outage: int
    steps: Indices
    supply_mw: Floats
    shed_mw: Floats
    keeps_shunt: Flags
    """These three are by bus."""
    link_mw: Floats
    setpoints: Setpoints

    @property
    def buses(self) -> Indices:
        return np.arange(self.shed_mw.shape[1])


class LocalWitnesses(NamedTuple):
    """For many outages, in all steps. Each gives a few buses values of their own. At the others, it is one witness of
    the intact grid plus a multiple of one of two patterns of supply."""

    intact: Witness
    pattern: Floats
    """By direction, step and bus."""
    outage: Indices
    amount_mw: Floats
    """Of the patterns, by direction, step and outage."""
    owner: Indices
    bus: Indices
    """The buses that have values of their own, outage by outage, each with its outage's position."""
    supply_mw: Floats
    shed_mw: Floats
    """These two are by step and such bus."""


class WitnessCheck:
    def __init__(self, block: BlockProblem) -> None:
        self._block, self._system, self._grid = block, block.model.system, block.model.system.grid
        self._idle_effects: tuple[Floats, Floats] | None = None

    def verify(self, witness: Witness, limits: FlowLimits) -> float:
        """The largest violation. Raises SolveError if that is too large. `limits` are those of its steps and state."""
        topology = self._block.topology
        flows = topology.power_flows.check_after(topology.lost_branches[witness.outage], *self.effects(witness), limits)
        return tolerated(max(self._own_violation(witness), flows))

    def excess_pu(self, local: LocalWitnesses, limits: FlowLimits) -> Floats:
        """By step and outage, the largest violation. Each outage may lose generators, and one branch."""
        intact, bus, topology, outages = local.intact, local.bus, self._block.topology, local.outage.tolist()
        first = np.searchsorted(local.owner, np.arange(len(outages)))
        ranges_mw = self._supply_ranges_mw[:, :, bus]
        for at, outage in enumerate(outages):
            for unit in self._system.outages[outage].generators:
                [own] = np.flatnonzero((local.owner == at) & (bus == self._system.unit_bus[unit]))
                ranges_mw[:, :, own] -= self._ranges_mw[:, :, unit]
        own_mw = np.maximum(
            outside(local.supply_mw, *ranges_mw),
            outside(local.shed_mw, *(each[:, bus] for each in self._shed_ranges_mw(intact))),
        )
        room_mw = np.where(local.pattern > 0, *self._supply_ranges_mw[::-1]) - intact.supply_mw
        enough_mw = np.divide(room_mw, local.pattern, out=np.full(room_mw.shape, np.inf), where=local.pattern != 0)
        beyond_mw = outside(local.amount_mw, 0.0, enough_mw.min(axis=2, keepdims=True).clip(0)).max(axis=0)
        by_pattern_mw = (local.pattern[:, :, bus] * local.amount_mw[:, :, local.owner]).sum(axis=0)
        change_mw = local.supply_mw + local.shed_mw - intact.supply_mw[:, bus] - intact.shed_mw[:, bus] - by_pattern_mw
        opened = np.array([max(topology.lost_branches[each], default=-1) for each in outages])
        changes = Changes(local.pattern, local.amount_mw, first, bus, change_mw, opened)
        excess_pu = np.maximum(np.maximum.reduceat(own_mw, first, axis=1), beyond_mw) / self._grid.base_mva
        flows_pu = topology.power_flows.excess_after_changes(*self.effects(intact), changes, limits)
        return np.maximum(np.maximum(excess_pu, flows_pu), self._own_violation(intact).size_pu)

    def effects(self, witness: Witness) -> tuple[Floats, Floats]:
        """By step: what each bus injects in MW, and by how many radians each branch is steered."""
        grid, steps, lines = self._grid, witness.steps, self._grid.dc_lines
        by_projects_mw, steer_rad = self._projects_effects(witness)
        injection_mw = witness.supply_mw + witness.shed_mw - self._block.hours.load_mw[steps] + by_projects_mw[steps]
        injection_mw -= grid.buses.shunt_mw * witness.keeps_shunt
        if len(lines):
            has_failed = np.zeros(len(lines), dtype=bool)
            has_failed[[at for at in self._lost(witness)[1] if at < len(lines)]] = True
            end = self._system.link_ends[1, : len(lines)]
            undrawn_mw = summed_by_bus(grid, end, lines.loss_mw * (has_failed | ~witness.keeps_shunt[:, end]))
            injection_mw += fixed_injection_mw(grid, -grid.buses.shunt_mw, witness.link_mw) + undrawn_mw.real
        return injection_mw, steer_rad[steps]

    def _projects_effects(self, witness: Witness) -> tuple[Floats, Floats]:
        """In all steps of the block."""
        portfolio, is_idle = self._block.model.portfolio, not any(each.any() for each in witness.setpoints.values())
        if is_idle and self._idle_effects:
            return self._idle_effects
        setpoints = {name: np.zeros(columns.shape) for name, columns in portfolio.columns.items()}
        for name, values in witness.setpoints.items():
            setpoints[name][witness.steps] = values
        effects = portfolio.check(np.ones(len(self._system.devices)), setpoints)
        found = effects.injection_mva.real, effects.steer_rad
        self._idle_effects = found if is_idle else self._idle_effects
        return found

    def _lost(self, witness: Witness) -> tuple[tuple[int, ...], ...]:
        """Its outage's generators and DC lines."""
        return ((), ()) if witness.outage == INTACT else self._system.outages[witness.outage].elements[1:]

    def _own_violation(self, witness: Witness) -> Violation:
        """Of the limits of units, loads, DC lines and projects."""
        system, grid, steps, (failed_units, failed_lines) = self._system, self._grid, witness.steps, self._lost(witness)
        supply_mw, link_mw = self._supply_ranges_mw[:, steps], self._ranges_mw[:, steps, len(system.unit_bus) :]
        is_there = self._block.size.copy()
        for unit in failed_units:
            supply_mw[:, :, system.unit_bus[unit]] -= self._ranges_mw[:, steps, unit]
        for line in failed_lines:
            if line < len(grid.dc_lines):
                link_mw[:, :, line] = 0.0
            else:
                is_there[system.new_links[line - len(grid.dc_lines)]] = 0.0
        excesses_mw = {
            "a unit's limit": outside(witness.supply_mw, *supply_mw),
            "a DC line's limit": outside(witness.link_mw, *link_mw),
            "a limit on shedding": outside(witness.shed_mw, *self._shed_ranges_mw(witness)),
        }
        for name, ranges_pu in self._block.model.portfolio.corrective_ranges.items():
            excess_pu = outside(witness.setpoints[name], *ranges_pu[:, steps] * is_there[system.devices])
            excesses_mw[f"a project's limit on '{name}'"] = excess_pu * grid.base_mva
        worst = largest({f"{name} after an outage": excess for name, excess in excesses_mw.items()})
        return Violation(worst.size_pu / grid.base_mva, worst.of)

    def _shed_ranges_mw(self, witness: Witness) -> tuple[Floats, Floats]:
        model, load_mw = self._block.model, self._block.hours.load_mw[witness.steps]
        max_mw = np.maximum(load_mw, 0) * self._system.may_shed
        if len(model.relieving):
            given_mw = witness.setpoints["given"][:, model.relieving] * self._grid.base_mva
            max_mw -= summed_by_bus(self._grid, model.relieving_bus, given_mw).real
        return np.minimum(load_mw, 0), max_mw

    @cached_property
    def _ranges_mw(self) -> Floats:
        """The lower and the upper bounds, by step and offerer. Finite ones let a failed unit's be subtracted."""
        hours = self._block.hours
        return np.array([np.clip(hours.min_mw, -1e9, 0), np.clip(hours.max_mw, 0, 1e9)])

    @cached_property
    def _supply_ranges_mw(self) -> Floats:
        units = self._system.unit_bus
        return np.array([summed_by_bus(self._grid, units, each[:, : len(units)]).real for each in self._ranges_mw])
