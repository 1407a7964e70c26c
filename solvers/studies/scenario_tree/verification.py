"""A finished plan's operation, checked by a separate DC power flow of every hour and outage."""

from dataclasses import dataclass

import numpy as np

from ....cases.arrays import Floats
from ...checks.dc_power_flow import MIN_SHED_MW, dc_power_flow, fixed_injection_mw
from ...checks.grid import summed_by_bus
from ...checks.violation import Violation, largest, outside
from ...tasks import WorkerCache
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


def verify_block(cache: WorkerCache, system: int, block: int, size: Floats, memory: Memory | None) -> Operated:
    problem = subproblem_of(cache, system, block, size)
    study, (load_mw, available_mw) = problem.block.study, problem.block.hourly_mw
    network, supply = study.network, study.supply
    values = problem.secure(size, memory, exact=True)[0].values
    output_mw, shed_mw, dc_line_mw = (
        values[at] * network.base_mva for at in (problem.output, problem.shed, problem.grid.dc_line[0])
    )
    injection_mw = fixed_injection_mw(network, load_mw - shed_mw, dc_line_mw)
    injection_mw += summed_by_bus(network, supply.bus, output_mw).real
    excesses_mw = {
        "a unit's limit": outside(output_mw, np.minimum(supply.min_mw, 0), available_mw),
        "a limit on shedding": outside(shed_mw, np.minimum(load_mw, 0), np.maximum(load_mw, 0)),
    }
    hourly_cost = output_mw @ study.time.systems[system].price_per_mwh
    hourly_cost += study.settings.prices.load_curtailment * np.maximum(shed_mw, 0).sum(axis=1)
    hourly_cost += problem.portfolio.check(size[list(problem.devices)], problem.portfolio.setpoints(values)).cost_per_h
    violation = largest({name: excess / network.base_mva for name, excess in excesses_mw.items()})
    hours = study.time.hours_a_year(block)
    return Operated(
        cost=float(hours * hourly_cost.sum()),
        shed_mwh=float(hours * shed_mw[shed_mw > MIN_SHED_MW].sum()),
        spilled_mwh=float(hours * (available_mw - output_mw)[:, supply.is_renewable].sum()),
        stored_mwh=values[problem.portfolio.columns["energy"]].sum(axis=1) * network.base_mva,
        violation=max(violation, _check_states(problem, size, values, injection_mw)),
    )


def _check_states(problem: Subproblem, size: Floats, values: Floats, injection_mw: Floats) -> Violation:
    """The corrective actions come from the screening. Their limits and their flows are worked out afresh."""
    study, built = problem.block.study, np.flatnonzero(size)
    network, branches, portfolio = study.network, study.network.branches, problem.block.portfolio(built)
    has_emergency_rating = study.settings.security.emergency_ratings & ~np.isnan(branches.emergency_rating_mva)
    screen = Screen(problem.factors, size, problem.store_buses)
    actions = screen.corrections(*problem.screened_point(values))
    planned = {
        name: np.zeros((len(injection_mw), len(size))) for name in (*problem.portfolio.columns, "angle", "correction")
    }
    for name, setpoints in problem.portfolio.setpoints(values).items():
        planned[name][:, list(problem.devices)] = setpoints
    shifters, stores = (built[each[built]] for each in (study.acts_on("angle"), problem.every_store))
    # Shifters of several options may stand on one branch, and then share its angle by their range.
    range_rad = problem.factors.steering_range[screen.shifters][:, shifters].toarray() * size[shifters]
    violations = []
    for state, share in enumerate(study.branch_share):
        acts, angle, correction = actions.state == state, planned["angle"], planned["correction"]
        angle[:] = correction[:] = 0.0
        angle[np.ix_(actions.step[acts], shifters)] = actions.steer_rad[acts] @ (
            range_rad / range_rad.sum(axis=1)[:, None]
        )
        correction[np.ix_(actions.step[acts], stores)] = actions.drawn_more[acts] * (state > 0)
        effects = portfolio.check(size[built], {name: each[:, built] for name, each in planned.items()})
        flow = dc_power_flow(network, injection_mw + effects.injection_mva.real, share, effects.steer_rad)
        rating_mw = np.where(has_emergency_rating & (state > 0), branches.emergency_rating_mva, branches.rating_mva)
        violations += [
            flow.violation(rating_mw * np.where(share > 0, share, 1.0) + effects.added_mva),
            largest(effects.excess_pu),
        ]
    return max(violations)
