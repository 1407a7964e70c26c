"""A finished plan: its operation, checked by a separate DC power flow, and its costs worked out afresh."""

from typing import Any

import numpy as np

from ....cases.arrays import Flags, Floats
from ....cases.errors import count_of
from ...checks.dc_power_flow import dc_power_flow, fixed_injection_mw
from ...checks.grid import summed_by_bus
from ...checks.plan_supply import gave_way_mw
from ...checks.violation import largest, outside, tolerated
from ...outcome import Clock, PlanOutcome
from .problem import StagedProblem
from .snapshots import scheduled_flow

MIN_REDISPATCH_MW = 1e-6


def checked_outcome(problem: StagedProblem, values: Floats, lower_bound: float, clock: Clock) -> PlanOutcome:
    study, periods = problem.study, problem.study.time.periods
    is_owned = values[problem.owned] > 0.5
    change_mw = values[problem.change] * study.network.base_mva
    violation_pu, loading = _check_flows(problem, is_owned, values, change_mw)
    is_circuit = np.arange(len(problem.capital)) < len(problem.row)
    invested = np.diff(is_owned * problem.capital, axis=0, prepend=0.0)
    by_state = (len(study.years), len(problem.scope.steps), -1)
    short_mw = gave_way_mw(problem.schedule.min_mw, problem.schedule.output_mw + change_mw)
    costs = np.column_stack(
        [
            *(periods.start_value * invested[:, kind].sum(axis=1) for kind in (is_circuit, ~is_circuit)),
            periods.years_value * study.settings.upkeep_share * (is_owned @ problem.capital),
            problem.congestion_value[:, None] * problem.congestion_costs(values),
        ]
    )
    in_service = np.zeros((len(study.years), len(study.candidates) + len(study.shifter_sites)))
    np.add.at(in_service.T, _assets(problem), is_owned.T)
    before = scheduled_flow(study, problem.schedule)
    is_balanced = (np.abs(before.imbalance_mw) < 1e-3).all(axis=1, keepdims=True)
    details = {
        "in_service": in_service,
        "cost": costs + 0.0,
        "gave_way_a_year": short_mw.reshape(by_state[:2]) @ problem.scope.weights_h,
        "redispatch": np.where(np.abs(change_mw) > MIN_REDISPATCH_MW, change_mw, 0.0).reshape(by_state),
        "loading_before": np.where(
            is_balanced, np.abs(before.flow_mw) / study.network.branches.rating_mva, np.nan
        ).reshape(by_state),
        "loading_after": loading.reshape(by_state),
    }
    total = float(costs.sum())
    listed = {name: array.tolist() for name, array in details.items()}
    return PlanOutcome(
        None, total, min(lower_bound, total), violation_pu, clock.elapsed_s, _built(problem, is_owned), listed
    )


def ownership(problem: StagedProblem, outcome: PlanOutcome) -> Flags:
    """A plan's binaries in this problem."""
    number = np.append(problem.candidates.by_circuit()[1], np.zeros(len(problem.sites)))
    return np.array(outcome.details["in_service"])[:, _assets(problem)] > number


def _assets(problem: StagedProblem) -> Any:
    """For each binary of a stage, the study's asset."""
    return np.append(problem.rows[problem.row], len(problem.study.candidates) + problem.sites)


def _check_flows(problem: StagedProblem, is_owned: Flags, values: Floats, change_mw: Floats) -> tuple[float, Floats]:
    """The largest violation, and each existing branch's loading as a share of its rating."""
    study, schedule = problem.study, problem.schedule
    network, old = study.network, len(study.network.branches)
    flow_mw = network.dc_lines.p_mw + values[problem.flow_change] * network.base_mva
    injection_mw = fixed_injection_mw(network, schedule.load_mw, flow_mw)
    injection_mw += summed_by_bus(network, study.supply.bus, schedule.output_mw + change_mw).real
    given_way_mw = gave_way_mw(np.minimum(schedule.min_mw, schedule.output_mw), schedule.output_mw + change_mw)
    line_limits_mw = (np.tile(mw, (len(is_owned), 1)) for mw in (problem.lines.min_mw, problem.lines.max_mw))
    excesses_mw = {
        "a limit of redispatch": outside(change_mw, *problem.redispatch_limits_mw),
        "a least output": given_way_mw - np.ravel(problem.scope.give_way_mw or 0.0),
        "a DC line's limit": outside(flow_mw, *line_limits_mw),
    }
    violations = [largest({name: excess / network.base_mva for name, excess in excesses_mw.items()})]
    loading, states, setpoints = [], problem.portfolio.states, problem.portfolio.setpoints(values)
    for size, rows in zip(is_owned + 0.0, np.split(np.arange(len(injection_mw)), len(is_owned)), strict=True):
        effects = problem.portfolio.check(size, setpoints)
        supplied_mw, is_closed = (injection_mw + effects.injection_mva.real)[rows], effects.branch_share[0] > 0
        flow = dc_power_flow(states.network, supplied_mw, is_closed, effects.steer_rad[rows])
        violations += [
            flow.violation((states.conditions.rating_mva + effects.added_mva)[rows]),
            largest({name: excess[rows] for name, excess in effects.excess_pu.items()}),
        ]
        loading.append(np.abs(flow.flow_mw[:, :old]) / network.branches.rating_mva)
    return tolerated(max(violations)), np.array(loading)


def _built(problem: StagedProblem, is_owned: Flags) -> list[dict[str, Any]]:
    study, candidates, assets = problem.study, problem.study.candidates, _assets(problem)
    base_kv = dict(zip(study.network.buses.name, study.network.buses.base_kv, strict=True))
    names = [*candidates.name.tolist(), *(shifter.name for shifter in study.shifters)]
    built = []
    for stage, binary in np.argwhere(np.diff(is_owned + 0, axis=0, prepend=0) > 0):
        if (asset := assets[binary]) < len(candidates):
            kind = (
                "circuit" if base_kv[candidates.from_bus[asset]] == base_kv[candidates.to_bus[asset]] else "transformer"
            )
            what = f"{candidates.rating_mw[asset]:g} MW" + (
                f", {km:.1f} km" if (km := candidates.length_km[asset]) > 0 else ""
            )
        else:
            kind, what = "phase-shifter", f"in {count_of(len(study.shifter_sites[asset - len(candidates)]), 'circuit')}"
        built.append(
            {
                "year": study.years[stage],
                "asset": names[asset],
                "type": kind,
                "what": what,
                "cost": float(problem.capital[binary]),
            }
        )
    return built
