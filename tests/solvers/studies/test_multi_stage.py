"""Multi-stage expansion: known optima, the model's own properties, the steps around it, and refusals."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from gridworth.cases.economics import ramp
from gridworth.cases.examples import copy_example
from gridworth.cases.horizon.periods import Periods
from gridworth.solvers.backends.highs import LinearModel, Search, solve_mixed
from gridworth.solvers.outcome import SolveError
from gridworth.solvers.studies.multi_stage.planner import plan_all_stages, plan_myopically
from gridworth.solvers.studies.multi_stage.preparation import prepare
from gridworth.solvers.studies.multi_stage.problem import StagedProblem, congestion_values
from gridworth.solvers.studies.multi_stage.snapshots import choose_snapshots
from gridworth.solvers.studies.multi_stage.verification import ownership
from gridworth.solvers.tasks import WorkerCache, run_here
from gridworth.workflow import load_study, open_results
from gridworth.workflow.check import check_file

from paper_systems import expansion_benchmark, rwth_study, write_tables
from random_cases import dc_flows_mw, random_stages
from support import edit, faults_of, gridworth, long, shown


def scopes(study):
    scope = run_here(prepare(study), WorkerCache(study))
    return {name: replace(scope, is_allowed=scope.is_allowed & study.assets_of(name)) for name in study.portfolios}


@pytest.mark.parametrize(
    ("example", "cost", "circuits"),
    [("garver", 110, ["3-5", *["4-6"] * 3]), ("garver-fixed", 200, [*["2-6"] * 4, "3-5", *["4-6"] * 2])],
)
def test_garvers_optima(tmp_path, example, cost, circuits):
    gridworth("run", example, "--out", tmp_path, "--workers", 0)
    summary = shown(tmp_path)
    assert (summary["complete"], summary["total_cost"]) == (True, pytest.approx(cost))
    assert summary["lower_bound"] == pytest.approx(cost, rel=1e-4)
    assert [item["asset"] for item in summary["plan"]] == circuits


@pytest.mark.parametrize(("name", "cost"), [("powermodels3", 2), ("powermodels5", 1), long("ieee24", 152)])
def test_other_known_optima(shared, tmp_path, name, cost):
    study = load_study(expansion_benchmark(shared, name, tmp_path))
    assert plan_all_stages(WorkerCache(study), scopes(study)["redispatch"], None).total_cost == pytest.approx(cost)


def test_present_value_factors():
    level = Periods.stages(0.04, [2020, 2025, 2030])
    assert level.start_value == pytest.approx([1, 0.821927, 0.675564], abs=1e-6)
    assert level.years_value / level.start_value == pytest.approx([4.629895, 4.629895, 26], abs=1e-6)
    assert level.years_value.sum() == pytest.approx(26) == congestion_values(0.04, [0, 5, 10], [7.0] * 3).sum()
    assert ramp(0.04, 5) == pytest.approx(1.779371, abs=1e-6)
    growing = congestion_values(0.04, [0, 5, 10], [0.0, 2.0, 6.0])
    assert growing / level.start_value == pytest.approx([4.629895, 4.629895 + 2 * 1.779371, 26], abs=1e-5)


def separate_flows_mw(study, stage, counts, redispatch_mw=0.0, steer_rad=0.0):
    """By snapshot and branch of a random case with `counts` new circuits, and whether all keep their limits."""
    network, old = study.network, study.network.branches
    new, schedule = study.candidates.take(np.repeat(np.arange(4), counts)), study.schedule(stage, np.arange(2))
    flow_mw = dc_flows_mw(
        np.append(network.from_index, network.locate(new.from_bus)),
        np.append(network.to_index, network.locate(new.to_bus)),
        np.append(old.x_pu * old.tap, new.x_pu),
        (schedule.output_mw + redispatch_mw) @ np.eye(4)[study.supply.bus] - schedule.load_mw,
        np.pad(np.atleast_2d(steer_rad - np.radians(old.shift_deg)), ((0, 0), (0, len(new)))),
    )
    return flow_mw, (np.abs(flow_mw) <= 0.8 * np.append(old.rating_mva, new.rating_mw) + 1e-4).all()


def cost_or_infinity(planner, *arguments):
    try:
        return planner(*arguments).total_cost
    except SolveError as error:
        if "cannot serve the load" not in str(error):
            raise
        return np.inf


@pytest.mark.parametrize("seed", [0, 1, 7, *map(long, (*range(2, 7), *range(8, 20)))])
def test_portfolios_are_in_order_and_the_big_m_cuts_nothing_off(tmp_path, seed):
    study = random_stages(tmp_path, seed)
    cache, by_name = WorkerCache(study), scopes(study)
    cost = {name: cost_or_infinity(plan_all_stages, cache, scope, None) for name, scope in by_name.items()}
    first, second = (
        [counts for counts in np.ndindex(3, 2, 2, 2) if separate_flows_mw(study, stage, counts)[1]] for stage in (0, 1)
    )
    assert np.isfinite(cost["circuits"]) == any(min(np.subtract(b, a)) >= 0 for a in first for b in second)
    noise = 1e-6 * cost["both"]
    assert cost["both"] - noise <= min(cost["redispatch"], cost["phase-shifters"])
    assert max(cost["redispatch"], cost["phase-shifters"]) <= cost["circuits"] + noise
    if seed < 2:  # with some others, circuits alone are best
        assert cost["both"] < cost["circuits"] - noise
    assert cost["both"] - noise <= cost_or_infinity(plan_myopically, cache, by_name["both"])
    doubled = solve_mixed(StagedProblem(study, by_name["both"], big_m_scale=2.0).form, Search(1e-7))
    assert doubled.objective == pytest.approx(cost["both"], abs=noise)


@pytest.mark.parametrize("seed", [0, *map(long, range(1, 6))])
def test_the_stages_bounds_hold_with_curved_costs_least_outputs_and_a_dc_line(tmp_path, seed):
    keys = random_stages(tmp_path, seed).settings.model_dump(exclude_defaults=True)
    units = pd.read_csv(tmp_path / "network/generators.csv").assign(
        p_min_mw=[0, 0, 0, 30], cost_per_mw2h=[0.02, 0, 0, 0]
    )
    link = {"from_bus": [1], "to_bus": 4, "p_min_mw": -20, "p_max_mw": 20, "p_mw": 10, "loss_share": 0.02}
    write_tables(tmp_path / "network", generators=units, dc_lines=link)
    study = load_study(tmp_path / "study.toml", keys)
    scope = scopes(study)["both"]
    outcome, whole = (
        plan_all_stages(WorkerCache(study), scope, None),
        solve_mixed(StagedProblem(study, scope).form, Search(1e-7)),
    )
    assert (outcome.lower_bound, outcome.total_cost) == pytest.approx((whole.objective, whole.objective), rel=1e-6)


def test_a_separate_power_flow_of_a_plan_with_shifters_on_opposite_circuits(tmp_path):
    study = random_stages(tmp_path, 0, phase_shifters={"corridors": [[1, 3]], "cost": 1})
    scope, old = scopes(study)["both"], study.network.branches
    outcome, problem = plan_all_stages(WorkerCache(study), scope, None), StagedProblem(study, scope)
    is_owned = ownership(problem, outcome)
    values = LinearModel(problem.form.with_bounds(problem.owned, is_owned, is_owned)).solve().values
    counts, angle_rad = (
        np.array(outcome.details["in_service"][1][:4], int),
        problem.portfolio.setpoints(values)["angle"],
    )
    steer_rad = np.outer(angle_rad[2:, -1], [0, 0, 0, 0, 1, -1])
    assert np.abs(steer_rad).max() > 0.01
    flow_mw, keeps_limits = separate_flows_mw(study, 1, counts, outcome.details["redispatch"][1], steer_rad)
    assert keeps_limits
    assert np.abs(flow_mw[:, :6]) / old.rating_mva == pytest.approx(
        np.array(outcome.details["loading_after"][1]), abs=1e-6
    )


def test_in_the_small_example_a_shifter_and_redispatch_both_pay(example_run):
    folder, done = example_run("stages-small")
    results, summary = open_results(folder), shown(folder)
    cost = results.total_cost.to_series()
    assert cost["both"] < min(cost["redispatch"], cost["phase-shifters"])
    assert max(cost["redispatch"], cost["phase-shifters"]) < cost["circuits"]
    assert cost["both"] <= cost["myopic both"]
    assert results.cost.sum(["stage", "cost_type"]).values == pytest.approx(cost.values)
    assert "phase-shifter" in {item["type"] for item in summary["plan"]}
    assert float(results.loading_before.max()) > 0.7 + 1e-6 >= float(results.loading_after.max())
    assert sum(summary["shapley"]) == pytest.approx(cost["circuits"] - cost["both"], rel=1e-3)
    assert "Against new circuits alone it saves" in done.stdout


def test_each_step_is_usable_alone_and_its_table_can_be_fed_back(example_run, tmp_path):
    study = copy_example("stages-small", tmp_path)
    gridworth("run", study, "--set", "stop_after=reduction", "--workers", 0, "--out", tmp_path / "out")
    snapshots, yearly = (pd.read_csv(tmp_path / f"out/tables/{name}.csv") for name in ("snapshots", "yearly_overload"))
    assert yearly.iloc[-1, 1] == pytest.approx(yearly.iloc[-1, 2])
    own = {
        "candidates": {"table": "out/tables/candidates.csv"},
        "schedule.table": "out/tables/schedule.csv",
        "snapshots": {"steps": snapshots.step.tolist(), "weights_h": snapshots.iloc[:, 1].tolist()},
    }
    fed = load_study(study, own)
    found = plan_all_stages(WorkerCache(fed), scopes(fed)["both"], None)
    assert found.total_cost == pytest.approx(shown(example_run("stages-small")[0])["total_cost"], rel=2e-4)


def test_the_120_bus_system_has_the_papers_counts_and_the_fitted_overloads(shared, tmp_path):
    study = rwth_study(shared, tmp_path)
    summary = check_file(str(study), {})
    assert [summary[key] for key in ("lines", "line_corridors", "bus_pairs", "candidates")] == [271, 166, 4136, 823]
    snapshots = choose_snapshots(WorkerCache(load_study(study)))
    assert np.array(snapshots["yearly_overload_mwh"]) / 1e3 == pytest.approx([45, 1150, 2089], abs=1)


def test_a_plan_that_needs_slack_fails(tmp_path):
    study = copy_example("garver-fixed", tmp_path)
    (tmp_path / "garver-fixed-candidates.csv").write_text("from_bus,to_bus,x_pu,rating_mw,cost\n2,6,0.3,100,30\n")
    assert (
        "cannot serve the load: the best plan found would shed 4"
        in gridworth("run", study, "--out", tmp_path / "out", "--workers", 0, expect=1).stdout
    )
    summary = shown(tmp_path / "out")
    assert (summary["complete"], summary["status"], summary["total_cost"]) == (False, "failed", None)
    assert np.isnan(open_results(tmp_path / "out").total_cost).all()


def test_bad_input_is_refused_by_name(tmp_path):
    study = copy_example("garver-fixed", tmp_path)
    assert "stages[2].year: the stages are out of order: 1960 follows 1970" in faults_of(
        study, {"stages": [{"year": 1970}, {"year": 1960}]}
    )
    assert "schedule: step 1 of 1970 does not balance: 760.0000 MW are scheduled for a demand of 836" in faults_of(
        study, {"network.load_scale": 1.1}
    )
    assert "needs the table [phase_shifters]" in faults_of(study, {"portfolios": ["both"]})
    edit(tmp_path / "garver-fixed-candidates.csv", "5,6,", "5,7,")
    assert "garver-fixed-candidates.csv, row 16: candidate '5-7': bus '7' does not exist" in faults_of(study)
