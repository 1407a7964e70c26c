"""A finished plan's operation, checked by a separate DC power flow of every hour and outage."""

from dataclasses import dataclass

import numpy as np

from ....cases.arrays import Floats
from ....cases.studies.scenario_tree.settings import PhaseShifter, ShiftableDemand, Storage, Upgrade
from ...checks.dc_power_flow import MIN_SHED_MW, dc_power_flow, fixed_injection_mw
from ...checks.grid import summed_by_bus
from ...checks.violation import Violation, largest, outside
from ...tasks import Workbench
from .screening import Screen
from .subproblem import Memory, Subproblem, subproblem_of


@dataclass(frozen=True)
class Operated:
    """One block's part of a year."""

    cost: float
    shed_mwh: float
    spilled_mwh: float
    stored_mwh: Floats
    """In all stores together, by step."""
    violation: Violation


def verify_block(bench: Workbench, system: int, block: int, size: Floats, memory: Memory | None) -> Operated:
    problem = subproblem_of(bench, system, block, size)
    study, dispatch = problem.block.study, problem.dispatch
    network, supply = study.network, study.supply
    values = problem.secure(size, memory, exact=True)[0].values
    in_mw, (load_mw, available_mw) = values * network.base_mva, study.hourly(system, block)
    output_mw, shed_mw = in_mw[dispatch.output], in_mw[dispatch.shed]
    injection_mw = fixed_injection_mw(network, load_mw - shed_mw, in_mw[problem.grid.dc_line[0]])
    injection_mw += summed_by_bus(network, supply.bus, output_mw).real
    for devices in (dispatch.stores, dispatch.demands):
        injection_mw += summed_by_bus(
            network, study.sites[devices.assets], in_mw[devices.given] - in_mw[devices.taken]
        ).real
    excesses_mw = {
        "a unit's limit": outside(output_mw, np.minimum(supply.min_mw, 0), available_mw),
        "a limit on shedding": outside(shed_mw, np.minimum(load_mw, 0), np.maximum(load_mw, 0)),
    }
    hourly_cost = output_mw @ study.systems[system].price_per_mwh
    hourly_cost += study.settings.prices.load_curtailment * np.maximum(shed_mw, 0).sum(axis=1)
    for at, asset in enumerate(dispatch.demands.assets):
        demand, max_mw = study.assets[asset].option, np.maximum(load_mw[:, study.sites[asset]], 0)
        assert isinstance(demand, ShiftableDemand)
        moved_mw = in_mw[dispatch.demands.taken[:, at]] - in_mw[dispatch.demands.given[:, at]]
        hourly_cost += demand.activation_cost * np.maximum(-moved_mw, 0)
        unmet_mw = np.bincount(np.arange(len(moved_mw)) // demand.window_steps, moved_mw)
        excesses_mw[f"a limit of {study.assets[asset].name}"] = np.append(
            abs(moved_mw) - demand.share * max_mw, abs(unmet_mw)
        )
    violation = largest({name: excess / network.base_mva for name, excess in excesses_mw.items()})
    hours = problem.block.mwh_a_year / network.base_mva
    return Operated(
        cost=float(hours * hourly_cost.sum()),
        shed_mwh=float(hours * shed_mw[shed_mw > MIN_SHED_MW].sum()),
        spilled_mwh=float(hours * (available_mw - output_mw)[:, supply.is_renewable].sum()),
        stored_mwh=in_mw[dispatch.stores.energy].sum(axis=1),
        violation=max(violation, _check_states(problem, size, values, injection_mw)),
    )


def _check_states(problem: Subproblem, size: Floats, values: Floats, injection_mw: Floats) -> Violation:
    """The corrective actions come from the screening. Their limits and their flows are worked out afresh."""
    study = problem.block.study
    network, branches = study.network, study.network.branches
    added_mw, range_rad = np.zeros((2, len(branches)))
    for asset in (study.assets[at] for at in np.flatnonzero(size)):
        if isinstance(asset.option, Upgrade):
            added_mw[asset.site] += asset.option.added_mw
        elif isinstance(asset.option, PhaseShifter):
            range_rad[asset.site] += np.radians(asset.option.max_angle_deg)
    has_emergency_rating = study.settings.security.emergency_ratings & ~np.isnan(branches.emergency_rating_mva)
    screen = Screen(problem.factors, size, problem.store_buses)
    actions = screen.corrections(*problem.screened_point(values))
    violations = []
    for state, lost in enumerate((-1, *study.lost_branches)):
        acts = actions.state == state
        steer_rad = np.zeros((len(injection_mw), len(branches)))
        steer_rad[np.ix_(actions.step[acts], screen.shifters)] = actions.steer_rad[acts]
        more_mw = np.zeros((len(injection_mw), len(problem.store_buses)))
        more_mw[actions.step[acts]] = actions.drawn_more[acts] * network.base_mva * (state > 0)
        corrected_mw = injection_mw - summed_by_bus(network, problem.store_buses, more_mw).real
        flow = dc_power_flow(network, corrected_mw, np.arange(len(branches)) != lost, steer_rad)
        rating_mw = np.where(has_emergency_rating & (state > 0), branches.emergency_rating_mva, branches.rating_mva)
        violations += [
            flow.violation(rating_mw + added_mw),
            largest({"a phase shifter's range": abs(steer_rad) - range_rad}),
        ]
        violations.append(_check_stores(problem, values * network.base_mva, more_mw))
    return max(violations)


def _check_stores(problem: Subproblem, in_mw: Floats, more_mw: Floats) -> Violation:
    study, stores = problem.block.study, problem.dispatch.stores
    hours, excesses = study.settings.profiles.step_h, {"a store's limit": np.zeros(1)}
    for at, asset in enumerate(stores.assets):
        store = study.assets[asset].option
        assert isinstance(store, Storage)
        taken, given, energy = (in_mw[columns[:, at]] for columns in (stores.taken, stores.given, stores.energy))
        before, draw = np.roll(energy, 1), taken - given + more_mw[:, at]
        after = before + hours * draw * np.where(draw > 0, store.charge_efficiency, 1 / store.discharge_efficiency)
        unexplained = energy - before - hours * (taken * store.charge_efficiency - given / store.discharge_efficiency)
        parts = [abs(unexplained), abs(draw) - store.power_mw, outside(np.append(energy, after), 0, store.energy_mwh)]
        excesses[f"a limit of {study.assets[asset].name}"] = np.concatenate(parts) / study.network.base_mva
    return largest(excesses)
