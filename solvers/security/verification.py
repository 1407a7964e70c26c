"""A block's dispatch and its states after outages, checked and priced without the LP and without its factors."""

from typing import NamedTuple

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from ...cases.network.costs import cost_at
from ..checks.dc_power_flow import CheckedFlows, Corrected, fixed_injection_mw
from ..checks.grid import summed_by_bus
from ..checks.violation import Violation, largest, outside, tolerated
from ..conditions import FlowLimits
from ..projects.equations import Effects, Setpoints
from .block_model import BlockModel, Schedule, energy_factors
from .corrective import Corrections
from .system import Hours, PowerSystem
from .topology import Topology


class Verified(NamedTuple):
    schedule: Schedule
    effects: Effects
    cost: float
    """Of supply, of the projects' activation and of the load that is shed. No penalty is in it."""
    violation_pu: float
    flows: CheckedFlows


class Witness(NamedTuple):
    """How the grid can be run after one outage, in some steps."""

    outage: int
    steps: Indices
    supply_mw: Floats
    shed_mw: Floats
    keeps_shunt: Flags
    """These three are by bus."""
    link_mw: Floats
    setpoints: Setpoints


def verify(
    hours: Hours,
    model: BlockModel,
    topology: Topology,
    size: Floats,
    schedule: Schedule,
    limits: FlowLimits,
    overload_pu: Floats | None,
    corrections: Corrections | None = None,
) -> Verified:
    """Raises SolveError if the dispatch breaks any constraint, or overloads a branch by more than `overload_pu`."""
    system, grid, (power_mw, shed_mw, setpoints) = model.system, model.system.grid, schedule
    output_mw, link_mw = power_mw[:, : len(system.unit_bus)], power_mw[:, len(system.unit_bus) :]
    effects = model.portfolio.check(size[system.devices], setpoints)
    injection_mw = fixed_injection_mw(grid, hours.load_mw - shed_mw, link_mw) + effects.injection_mva.real
    injection_mw += summed_by_bus(grid, system.unit_bus, output_mw)
    delivered_mw = _delivered_mw(system, link_mw, setpoints)
    corrected, acted_pu = None, 0.0
    if corrections:
        others_mw = injection_mw - effects.injection_mva.real
        corrected, acted_pu = _corrected(model, size, setpoints, corrections, others_mw)
    flows = topology.power_flows.check(injection_mw, effects.steer_rad, delivered_mw, limits, overload_pu, corrected)
    min_mw = hours.min_mw
    if len(model.yielding):
        min_mw = min_mw.copy()
        min_mw[:, model.yielding] = np.minimum(min_mw[:, model.yielding], 0.0)
    excesses_mw = {
        "the limit of a unit or a DC line": outside(power_mw, min_mw, hours.max_mw),
        "a limit on shedding": _shedding_excess_mw(model, hours.load_mw, shed_mw, setpoints),
    }
    if system.links_steps:
        excesses_mw |= _excesses_over_time_mw(system, hours, schedule)
    own = largest({name: excess / grid.base_mva for name, excess in excesses_mw.items()} | effects.excess_pu)
    own = max(own, Violation(acted_pu, "a project's limit after corrective action"))
    cost = float(_cost_per_h(system, hours, schedule, effects) @ hours.weight_h[:, 0])
    return Verified(schedule, effects, cost, tolerated(max(own, flows.violation)), flows)


def verify_witness(
    hours: Hours, model: BlockModel, topology: Topology, size: Floats, witness: Witness, limits: FlowLimits
) -> float:
    """The largest violation. Raises SolveError if that is too large. `limits` are those of its steps and its state."""
    system, grid, steps = model.system, model.system.grid, witness.steps
    outage, units, lines = system.outages[witness.outage], len(system.unit_bus), len(grid.dc_lines)
    is_on, is_there = np.ones(units + lines, dtype=bool), size.copy()
    is_on[[*outage.generators, *(units + at for at in outage.dc_lines if at < lines)]] = False
    is_there[system.new_links[[at - lines for at in outage.dc_lines if at >= lines]]] = 0.0
    ranges_mw = np.where(is_on, [np.minimum(hours.min_mw[steps], 0), np.maximum(hours.max_mw[steps], 0)], 0.0)
    by_bus_mw = (summed_by_bus(grid, system.unit_bus, each[:, :units]) for each in ranges_mw)
    excesses_mw = {
        "a unit's limit": outside(witness.supply_mw, *by_bus_mw),
        "a DC line's limit": outside(witness.link_mw, *ranges_mw[:, :, units:]),
        "a limit on shedding": _shedding_excess_mw(model, hours.load_mw[steps], witness.shed_mw, witness.setpoints),
    }
    for name, ranges_pu in model.portfolio.corrective_ranges.items():
        excess_pu = outside(witness.setpoints[name], *ranges_pu[:, steps] * is_there[system.devices])
        excesses_mw[f"a project's limit on '{name}'"] = excess_pu * grid.base_mva
    own = largest({f"{name} after an outage": excess / grid.base_mva for name, excess in excesses_mw.items()})
    lost = topology.lost_branches[witness.outage]
    return tolerated(max(own, topology.power_flows.check_after(lost, *effects_of(witness, hours, model), limits)))


def effects_of(witness: Witness, hours: Hours, model: BlockModel) -> tuple[Floats, Floats]:
    """By step: what each bus injects in MW, and by how many radians each branch is steered."""
    grid, steps, lines = model.system.grid, witness.steps, model.system.grid.dc_lines
    setpoints = {name: np.zeros(columns.shape) for name, columns in model.portfolio.columns.items()}
    for name, values in witness.setpoints.items():
        setpoints[name][steps] = values
    effects = model.portfolio.check(np.ones(len(model.system.devices)), setpoints)
    has_failed = np.isin(np.arange(len(lines)), model.system.outages[witness.outage].dc_lines)
    all_losses_mw, failed_losses_mw = (
        np.bincount(grid.locate(lines.to_bus), lines.loss_mw * flags, len(grid.buses)) for flags in (1, has_failed)
    )
    undrawn_mw = np.where(witness.keeps_shunt, failed_losses_mw, all_losses_mw + grid.buses.shunt_mw)
    injection_mw = fixed_injection_mw(grid, hours.load_mw[steps] - witness.shed_mw, witness.link_mw) + undrawn_mw
    return injection_mw + witness.supply_mw + effects.injection_mva.real[steps], effects.steer_rad[steps]


def _corrected(
    model: BlockModel, size: Floats, setpoints: Setpoints, corrections: Corrections, others_mw: Floats
) -> tuple[Corrected, float]:
    """With the largest excess of a project's own limits. `others_mw` is what all else injects, by step and bus."""
    injection_mw, excess_pu, resting_rad = others_mw[corrections.step], 0.0, None
    steer_rad = np.zeros((len(injection_mw), len(model.system.grid.branches)))
    for is_own, own in model.corrected(setpoints, corrections):
        effects, steps = model.portfolio.check(size[model.system.devices], own), corrections.step[is_own]
        injection_mw[is_own] += effects.injection_mva.real[steps]
        steer_rad[is_own], excess_pu = effects.steer_rad[steps], max(excess_pu, largest(effects.excess_pu).size_pu)
        resting_rad = effects.steer_rad if resting_rad is None else resting_rad
    assert resting_rad is not None
    return Corrected(resting_rad, corrections.step, corrections.outage, injection_mw, steer_rad), excess_pu


def _delivered_mw(system: PowerSystem, link_mw: Floats, setpoints: Setpoints) -> Floats:
    delivered_mw = link_mw * (1 - system.grid.dc_lines.loss_share)
    if not len(system.new_links):
        return delivered_mw
    sent_pu = (setpoints["forward"] - setpoints["backward"])[:, np.searchsorted(system.devices, system.new_links)]
    kept = [1 - system.projects[at].terms.loss_share for at in system.new_links]
    return np.hstack([delivered_mw, sent_pu * kept * system.grid.base_mva])


def _shedding_excess_mw(model: BlockModel, load_mw: Floats, shed_mw: Floats, setpoints: Setpoints) -> Floats:
    grid, max_mw = model.system.grid, np.maximum(load_mw, 0) * model.system.may_shed
    if len(model.relieving):
        max_mw -= summed_by_bus(grid, model.relieving_bus, setpoints["given"][:, model.relieving]) * grid.base_mva
    return outside(shed_mw, np.minimum(load_mw, 0), max_mw)


def _excesses_over_time_mw(system: PowerSystem, hours: Hours, schedule: Schedule) -> dict[str, Floats]:
    grid, found, (down_mw, up_mw) = system.grid, {}, system.ramps_mw
    if len(own := system.existing_stores):
        found["a store's inflow"] = outside(schedule.setpoints["inflow"][:, own] * grid.base_mva, 0.0, hours.inflow_mw)
        if hours.level_mwh is not None:
            found["a store's level"] = outside(schedule.setpoints["energy"][:, own] * grid.base_mva, *hours.level_mwh)
    if len(ramped := np.flatnonzero(np.isfinite(down_mw) | np.isfinite(up_mw))):
        found["a ramp limit"] = outside(np.diff(schedule.power_mw[:, ramped], axis=0), -down_mw[ramped], up_mw[ramped])
    if hours.energy_h is not None:
        factors, bounds = energy_factors(system), np.array([(each.lower, each.upper) for each in grid.energy_limits]).T
        per_mw = np.maximum(abs(factors).sum(axis=1), 1e-9) * hours.energy_h.sum()
        found["an energy limit"] = outside(factors @ (hours.energy_h @ schedule.power_mw), *bounds) / per_mw
    return found


def _cost_per_h(system: PowerSystem, hours: Hours, schedule: Schedule, effects: Effects) -> Floats:
    cost = effects.cost_per_h + hours.fixed_cost_per_h + (schedule.power_mw * hours.price).sum(axis=1)
    if len(curved := np.flatnonzero(system.costs.is_curved & hours.keeps_curve)):
        cost += cost_at(system.costs.curve[curved], schedule.power_mw[:, curved]).sum(axis=1)
    return cost + (schedule.shed_mw * hours.shed_price).sum(axis=1)
