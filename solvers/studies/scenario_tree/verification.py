"""A finished plan's operation, checked by a separate DC power flow of every hour and outage."""

from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter

import numpy as np

from ....cases.arrays import Array, Flags, Floats, Indices
from ....cases.network.outages import Outage
from ...checks.dc_power_flow import MIN_SHED_MW, dc_power_flow, fixed_injection_mw
from ...checks.grid import summed_by_bus
from ...checks.plan_supply import gave_way_mw, supply_cost_per_h, supply_excesses_mw
from ...checks.violation import TOLERANCE_PU, Violation, largest, outside
from ...tasks import WorkerCache
from .dispatch import Block
from .screening import Screen
from .subproblem import Memory, Subproblem, subproblem_of


@dataclass(frozen=True)
class Operated:
    """One block's part of a year."""

    operating_cost: float
    lost_load_cost: float
    overload_penalty: float
    shed_mwh: float
    lost_mwh: float
    """Expected after outages, beyond what is shed."""
    overload_mwh: float
    gave_way_mwh: float
    spilled_mwh: float
    stored_mwh: Floats
    """In all stores together, by step."""
    violation: Violation


def verify_block(cache: WorkerCache, system: int, block: int, size: Floats, memory: Memory | None) -> Operated:
    problem = subproblem_of(cache, system, block, size)
    study, dispatch, units, lines = problem.block.study, problem.dispatch, problem.block.units, problem.block.links
    network, supply, load_mw, hours = study.network, study.supply, problem.block.load_mw, problem.block.hours
    values = problem.secure(size, memory, exact=True).solution.values
    output_mw, flow_mw, shed_mw, overload_mw = (
        values[at] * network.base_mva
        for at in (dispatch.supplied.output, dispatch.supplied.flow, dispatch.shed, dispatch.overload)
    )
    injection_mw = fixed_injection_mw(network, load_mw - shed_mw, flow_mw)
    own_stores = dispatch.own_stores.check(values)
    injection_mw += (summed_by_bus(network, supply.bus, output_mw) + own_stores.injection_mva).real
    shed_by_step_mw, short_mw = (
        np.where(shed_mw > MIN_SHED_MW, shed_mw, 0.0).sum(axis=1),
        gave_way_mw(units.min_mw, output_mw),
    )
    excesses_mw = supply_excesses_mw(network, units, lines, output_mw, flow_mw)
    excesses_mw["a limit on shedding"] = outside(shed_mw, np.minimum(load_mw, 0), np.maximum(load_mw, 0))
    used_mw = np.array([shed_by_step_mw, short_mw]) @ problem.block.step_weight * (dispatch.shortfalls >= 0)
    if used_mw.any():
        excesses_mw["the cap on shedding or on giving way"] = (used_mw - problem.needs(size) * network.base_mva) / len(
            hours
        )
    for limit, per_mw in study.energy_limits:
        excess = outside(np.sum(per_mw * output_mw), limit.lower, limit.upper)
        excesses_mw[f"the limit {limit.name}"] = excess / (np.abs(per_mw).sum() or 1.0)
    hourly_cost = supply_cost_per_h(units, lines, output_mw, flow_mw) + own_stores.cost_per_h
    hourly_cost += study.lost_load_price * np.maximum(shed_mw, 0).sum(axis=1)
    hourly_cost += problem.portfolio.check(size[list(problem.devices)], problem.portfolio.setpoints(values)).cost_per_h
    violation, is_overloaded = _check_states(problem, size, values, injection_mw)
    lost_mw, violations = np.zeros(len(hours)), [violation, largest(own_stores.excess_pu)]
    is_open = np.pad(is_overloaded, ((0, 0), (0, len(study.unbalancing))), constant_values=True)
    is_open &= np.array([study.weight_of(outage) > 0 for outage in (*study.outages, *study.unbalancing)], dtype=bool)
    for outage, solved in groupby(problem.lost_load.solutions(problem.block, size, is_open), key=itemgetter(0)):
        steps, solutions = map(np.array, zip(*((step, each.values) for _, step, _, each in solved), strict=True))
        own_mw, violation = _check_lost_load(problem, size, outage, steps, solutions)
        beyond_mw = own_mw - shed_by_step_mw[steps]
        lost_mw[steps] += study.weight_of(outage) * np.where(beyond_mw > MIN_SHED_MW, beyond_mw, 0.0)
        violations.append(violation)
    overload_mwh = float(hours @ np.where(overload_mw > MIN_SHED_MW, overload_mw, 0.0).sum(axis=1))
    return Operated(
        operating_cost=float(hours @ hourly_cost),
        lost_load_cost=float(hours @ lost_mw) * study.lost_load_price,
        overload_penalty=overload_mwh * study.overload_price,
        shed_mwh=float(hours @ shed_by_step_mw),
        lost_mwh=float(hours @ lost_mw),
        overload_mwh=overload_mwh,
        gave_way_mwh=float(hours @ short_mw),
        spilled_mwh=float(hours @ (units.max_mw - output_mw)[:, supply.is_renewable].sum(axis=1)),
        stored_mwh=values[np.hstack([problem.portfolio.columns["energy"], dispatch.own_stores.energy])].sum(axis=1)
        * network.base_mva,
        violation=max(*violations, largest({name: mw / network.base_mva for name, mw in excesses_mw.items()})),
    )


def _check_states(problem: Subproblem, size: Floats, values: Floats, injection_mw: Floats) -> tuple[Violation, Flags]:
    """Also, by step and outage, whether an overload is left.

    The corrective actions come from the screening. Their limits and their flows are worked out afresh.
    """
    study, built = problem.block.study, np.flatnonzero(size)
    network, lines, portfolio = study.network, study.network.dc_lines, problem.block.portfolio(built)
    screen = Screen(problem.factors, size, problem.store_buses)
    actions = screen.corrections(problem.screened_point(values))
    planned = {
        name: np.zeros((len(injection_mw), len(size))) for name in (*problem.portfolio.columns, "angle", "correction")
    }
    for name, setpoints in problem.portfolio.setpoints(values).items():
        planned[name][:, list(problem.devices)] = setpoints
    shifters, stores = (built[each[built]] for each in (study.acts_on("angle"), problem.every_store))
    # Shifters of several options may stand on one branch, and then share its angle by their range.
    range_rad = problem.factors.steering_range[screen.shifters][:, shifters].toarray() * size[shifters]
    delivered_mw = values[problem.dispatch.supplied.flow] * network.base_mva * (1 - lines.loss_share) - lines.loss_mw
    violations, is_overloaded = [], []
    for state, outage in enumerate((Outage("none"), *study.outages)):
        acts, angle, correction = actions.state == state, planned["angle"], planned["correction"]
        angle[:] = correction[:] = 0.0
        angle[np.ix_(actions.step[acts], shifters)] = actions.steer_rad[acts] @ (
            range_rad / range_rad.sum(axis=1)[:, None]
        )
        correction[np.ix_(actions.step[acts], stores)] = actions.drawn_more[acts] * (state > 0)
        effects = portfolio.check(size[built], {name: each[:, built] for name, each in planned.items()})
        after_mw, share = injection_mw + effects.injection_mva.real, study.share_after(outage)
        for at in outage.dc_lines:
            after_mw[:, network.bus_index[lines.to_bus[at]]] -= delivered_mw[:, at]
            after_mw[:, network.bus_index[lines.from_bus[at]]] += delivered_mw[:, at]
        flow = dc_power_flow(network, after_mw, share, effects.steer_rad)
        rating_mw = _rating_mw(problem.block, share, effects.added_mva, is_intact=state == 0)
        allowed_mw = values[problem.dispatch.overload] * network.base_mva * (state > 0)
        violations += [flow.violation(rating_mw + allowed_mw), largest(effects.excess_pu)]
        is_overloaded.append((np.abs(flow.flow_mw) > rating_mw + TOLERANCE_PU * network.base_mva / 5).any(axis=1))
    return max(violations), np.array(is_overloaded).T[:, 1:]


def _check_lost_load(
    problem: Subproblem, size: Floats, outage: Outage, steps: Indices, values: Floats
) -> tuple[Floats, Violation]:
    """By step, the load that this outage loses. The states come from the solver. Their limits and their flows are
    worked out afresh."""
    block, study = problem.block, problem.block.study
    network, lines, units, base_mva = study.network, study.network.dc_lines, block.units, study.network.base_mva
    states = problem.lost_load.columns
    served_mw, supply_mw, flow_mw, given_mw = (
        values[:, columns[0]] * base_mva for columns in (states.served, states.supply, states.flow, states.given)
    )
    is_on, is_closed = np.ones(len(study.supply)), np.ones(len(lines))
    is_on[list(outage.generators)] = is_closed[list(outage.dc_lines)] = 0.0
    sending, receiving = network.locate(lines.from_bus), network.locate(lines.to_bus)
    own_use_mw = network.buses.shunt_mw + np.bincount(receiving, lines.loss_mw * is_closed, len(network.buses))
    demand_mw = np.maximum(block.load_mw[steps], 0) + np.maximum(own_use_mw, 0)
    min_mw = summed_by_bus(network, study.supply.bus, is_on * np.minimum(units.min_mw[steps], 0)).real
    max_mw = summed_by_bus(network, study.supply.bus, is_on * np.maximum(units.max_mw[steps], 0)).real
    max_mw += np.maximum(-block.load_mw[steps], 0) + np.maximum(-own_use_mw, 0)
    stores, step_h = network.storage, study.time.year.step_h(block.rows)[steps]
    for at, bus in enumerate(network.locate(stores.bus)):
        charge_mw = stores.power_mw[at] if np.isnan(stores.charge_mw[at]) else stores.charge_mw[at]
        min_mw[:, bus] -= np.minimum(charge_mw, stores.energy_mwh[at] / step_h)
        max_mw[:, bus] += np.minimum(stores.power_mw[at], stores.energy_mwh[at] / step_h)
    line_limits_mw = np.minimum(block.links.min_mw[steps], 0), np.maximum(block.links.max_mw[steps], 0)
    excesses_mw = {
        "a load after an outage": outside(served_mw, 0.0, demand_mw),
        "a unit's limit after an outage": outside(supply_mw, min_mw, max_mw),
        "a DC line's limit after an outage": outside(flow_mw, *(np.where(is_closed, mw, 0.0) for mw in line_limits_mw)),
        "a device's power after an outage": abs(given_mw)
        - (block.outage_power_pu[steps] * size)[:, states.devices] * base_mva,
    }
    amounts_mw = np.hstack([given_mw, flow_mw * (1 - lines.loss_share), -flow_mw])
    buses = np.concatenate([study.sites[states.devices], receiving, sending])
    injection_mw = supply_mw - served_mw + summed_by_bus(network, buses, amounts_mw).real
    added_mw, range_deg = (
        np.bincount(study.sites[at], size[at] * [study.assets[each].terms.size for each in at], len(network.branches))
        for at in (np.flatnonzero(study.acts_on("rating")), np.flatnonzero(study.acts_on("angle")))
    )
    steer_rad, share = values[:, problem.lost_load.steer], study.share_after(outage)
    flow = dc_power_flow(network, injection_mw, share, steer_rad)
    return (demand_mw - served_mw).sum(axis=1), max(
        flow.violation(_rating_mw(block, share, added_mw, is_intact=False)),
        largest({name: mw / base_mva for name, mw in excesses_mw.items()}),
        largest({"a phase shifter's range": abs(steer_rad) - np.radians(range_deg)}),
    )


def _rating_mw(block: Block, share: Floats, added_mw: Array, *, is_intact: bool) -> Floats:
    branches, security = block.study.network.branches, block.study.settings.security
    has_emergency_rating = (security.emergency_ratings and not is_intact) & ~np.isnan(branches.emergency_rating_mva)
    rating_mw = np.where(has_emergency_rating, branches.emergency_rating_mva, branches.rating_mva)
    return (rating_mw + added_mw) * np.where(share > 0, share, 1.0)
