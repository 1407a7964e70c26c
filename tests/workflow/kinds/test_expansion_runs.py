"""Scenario trees and multi-stage plans through the command: results, resuming, limits and refusals."""

import shutil
import signal

import numpy as np
import pandas as pd
import pytest

from gridworth.cases.examples import copy_example
from gridworth.workflow import load_study, open_results, run

from support import edit, faults_of, gridworth, shown, started, wait_until

MAIN_PLAN_ONLY = ("--set", "compare=[]", "--set", "game={}")


@pytest.mark.slow
def test_the_small_example_uses_flexibility_and_its_costs_are_in_order(example_run):
    folder, done = example_run("tree-small")
    summary, results, game = shown(folder), open_results(folder), open_results(folder, "game")
    assert summary["complete"] is True
    assert {item["type"] for item in summary["plan"]} == {
        "reinforcement",
        "phase-shifter",
        "storage",
        "shiftable-demand",
    }
    assert summary["lower_bound"] <= summary["total_cost"] <= summary["lower_bound"] * 1.0001
    assert summary["total_cost"] == pytest.approx(1_961_218_985, rel=1e-4)
    assert summary["built"] == ["demand city", "shifter coast-town", "store coast", "upgrade coast-city"]
    cost, chance = results.total_cost.to_series(), np.array([0.24, 0.16, 0.6])
    foreseen, committed = (
        chance @ [cost[f"{kind} {name}"] for name in results.scenario.values]
        for kind in ("deterministic", "fixed-root")
    )
    assert foreseen < cost["stochastic"] < committed < cost["inflexible"]
    assert chance @ (results.investment_cost + results.operating_cost).sel(plan="stochastic").values == pytest.approx(
        cost["stochastic"]
    )
    option_value, stochastic_value, foresight = summary["tables"]["values"]
    for row, value in (
        (option_value, cost["inflexible"]),
        (stochastic_value, committed),
        (foresight, 2 * cost["stochastic"] - foreseen),
    ):
        assert row["at least (EUR)"] <= row["value (EUR)"] <= row["at most (EUR)"]
        assert row["value (EUR)"] == pytest.approx(value - cost["stochastic"])
    assert chance @ [row["regret (EUR)"] for row in summary["tables"]["regret"]] == pytest.approx(
        foresight["value (EUR)"]
    )
    assert float(game.shapley.sum()) == pytest.approx(option_value["value (EUR)"]) == sum(summary["shapley"])
    assert "gap" in done.stderr
    assert "SHEDS" not in done.stdout


@pytest.mark.long
def test_the_monolithic_method_agrees(example_run, tmp_path):
    gridworth(
        "run", "tree-small", *MAIN_PLAN_ONLY, "--set", "solve.method=monolithic", "--workers", 0, "--out", tmp_path
    )
    assert shown(tmp_path)["total_cost"] == pytest.approx(shown(example_run("tree-small")[0])["total_cost"], rel=1e-4)


@pytest.mark.long
def test_a_killed_run_carries_on_from_its_cuts_and_bounds(example_run, tmp_path):
    out = tmp_path / "out"
    words = "run", "tree-small", *MAIN_PLAN_ONLY, "--out", out, "--workers", 0
    with started(*words, log=tmp_path / "log") as driver:
        wait_until(lambda: (out / "results.zarr/records/cuts-000002/c/0").exists())
        driver.send_signal(signal.SIGKILL)
    stopped = gridworth("show", out).stdout
    assert "not found yet" in stopped
    assert "costs by scenario: none yet" in stopped
    assert "the cost of 'stochastic' lies between" in stopped
    assert (out / "results.zarr/records/binding-limits/c/0").exists()
    (out / "results.zarr/records/cuts-000000/c/0").write_bytes(b"torn")
    said = gridworth(*words).stderr
    assert "cuts-000000/c/0 is damaged" in said
    assert "iteration 1," not in said
    assert shown(out)["total_cost"] == pytest.approx(shown(example_run("tree-small")[0])["total_cost"], rel=1e-4)


@pytest.mark.long
def test_a_smaller_gap_renews_the_plans_that_copy_a_first_decision(example_run, tmp_path):
    words = (
        "run",
        "tree-small",
        "--set",
        "game={}",
        "--set",
        'compare=["fixed-root"]',
        "--out",
        tmp_path,
        "--workers",
        0,
    )
    gridworth(*words, "--set", "solve.gap=0.5")
    gridworth(*words)
    resumed, fresh = (
        open_results(folder).total_cost.sel(plan="fixed-root large")
        for folder in (tmp_path, example_run("tree-small")[0])
    )
    assert float(resumed) == pytest.approx(float(fresh), rel=1e-4)


@pytest.mark.slow
def test_a_finished_study_solves_nothing_again_and_refuses_other_inputs(example_run, tmp_path):
    out = shutil.copytree(example_run("tree-small")[0], tmp_path / "out")
    assert "Solving" not in gridworth("run", "tree-small", "--out", out).stderr
    assert (
        "discount_rate was 0.05"
        in gridworth("run", "tree-small", "--out", out, "--set", "economics.discount_rate=0.06", expect=2).stderr
    )


@pytest.mark.slow
def test_a_time_limit_gives_a_plan_that_is_not_proved_and_shed_load_comes_first(tmp_path):
    words = "run", "tree-small", *MAIN_PLAN_ONLY, "--set", "network.load_scale=1.6", "--out", tmp_path, "--workers", 0
    lines = gridworth(*words, "--set", "solve.time_limit_s=0.001", expect=1).stdout.splitlines()
    assert lines[3].startswith("WARNING: the plan SHEDS LOAD")
    assert "NOT PROVED" in lines[5]
    summary = shown(tmp_path)
    assert (summary["complete"], summary["status"]) == (False, "not proved")
    assert summary["lower_bound"] < summary["total_cost"]


@pytest.mark.parametrize(
    ("overrides", "fault"),
    [
        ({"nodes.permitted.parent": "large"}, "nodes: the parents form a cycle: permitted <- large <- permitted"),
        ({"nodes.now.parent": "none"}, "the parents form a cycle"),
        ({"nodes.small.probability": 0.5}, "the children of 'permitted' (large, small) add up to 1.1, not 1"),
        ({"nodes.small.parent": "permited"}, "there is no node 'permited'; did you mean 'permitted'?"),
        ({"blocks.2.steps": 9}, "blocks[2]: the profile is too short: the block 'summer day' ends at step 17"),
        (
            {"nodes.large.capacity_mw": {"wnd": 1}},
            "capacity_mw.wnd: there is no such generator or renewable site; did you",
        ),
        ({"profiles.renewables": "breeze"}, "tree-small-profiles.csv, row 1: the column breeze is missing"),
        ({"options.3.bus": ["cost"]}, "bus 'cost' does not exist; did you mean 'coast'?"),
        ({"epoch_years": [5, 5]}, "2 lengths for the tree's 3 epochs"),
        ({"epoch_years": None}, "epoch_years: this key is required, as the tree has several epochs"),
        (
            {"groups": {"a": ["storage"], "b": ["store coast"]}, "game.players": "groups"},
            "groups.b: 'store coast' is already in the group 'a'",
        ),
        ({"game.players": ["stor"]}, "game.players: there is no option 'stor'; did you mean"),
        ({"nodes.large.option_cost_scale": {"upgrad": 2}}, "there is no such option; did you mean 'upgrade'?"),
        ({"compare": ["no-redispatch"]}, 'compare: "no-redispatch" needs a [schedule]'),
        ({"schedule": {}, "security.islanding": "shed"}, 'islanding: a schedule sheds no load, so this must be "skip"'),
        ({"schedule": {}, "security.generator_outages": "all"}, "the outages of generators cannot be studied"),
        (
            {"compare": ["rating-share"], "security.contingencies": "none"},
            '"rating-share" needs outages to compare with',
        ),
        (
            {"options.1.cost_per_km_year": 5},
            "cost_per_km_year needs length_km, which the network lacks for the reinforcement of coast-city",
        ),
        (
            {"options": [{"name": "PS", "type": "phase-shifter", "branch": "new"}]},
            "the rule finds no rated corridor, no new circuit",
        ),
        ({"snapshots.steps": [1]}, "single steps leave these options no time to move energy in: store coast, demand"),
        ({"snapshots": {}, "blocks": [], "options": []}, "clustering keeps only overloaded steps"),
        ({"perpetual": True, "economics.discount_rate": 0}, "perpetual: a period that lasts for ever needs"),
    ],
)
def test_bad_trees_are_refused_by_name(overrides, fault):
    assert fault in faults_of("tree-small", overrides)


@pytest.mark.parametrize(
    "old",
    [
        {"discount_rate": 0.05},
        {"security_factor": 0.7},
        {"portfolios": ["both"]},
        {"phase_shifters": {"cost": 1}},
        {"candidates.table": "candidates.csv"},
        {"options": [{"name": "U", "type": "upgrade", "added_mw": 9}]},
        {"game.players": {"a": ["storage"]}},
    ],
)
@pytest.mark.parametrize("example", ["tree-small", "stages-small"])
def test_an_old_key_is_refused_with_the_way_to_its_new_one(example, old):
    assert "The table in CHANGELOG.md gives each old key's new one" in faults_of(example, old)


def test_a_multi_stage_plan_leaves_the_nodes_unused_and_a_tree_without_nodes_takes_the_stages():
    staged = load_study("tree-small", {"kind": "multi-stage"})
    assert (set(staged.unused), staged.tree.years.tolist()) == ({"nodes", "epoch_years"}, [25])
    assert load_study("stages-small", {"kind": "scenario-tree"}).tree.names == ("2030", "2035", "2040")


@pytest.mark.slow
def test_in_the_staged_example_a_shifter_and_redispatch_both_pay(example_run):
    folder, done = example_run("stages-small")
    results, summary = open_results(folder), shown(folder)
    cost = results.total_cost.to_series()
    assert dict(cost) == pytest.approx(
        {
            "multi-stage": 56_734_665,
            "inflexible": 260_087_556,
            "no-redispatch": 62_279_166,
            "inflexible-no-redispatch": 288_532_341,
            "myopic": 56_906_960,
        },
        rel=1e-4,
    )
    assert results.cost.sum(["stage", "cost_type"]).values == pytest.approx(cost.values)
    assert summary["built"] == ["PS coast-centre", "new coast-centre"]
    assert results.in_service.sel(plan="multi-stage", asset="new coast-centre").values.tolist() == [0, 1, 1]
    assert float(results.loading_before.max()) > 0.7 + 1e-6 >= float(results.loading_after.max())
    assert sum(summary["shapley"]) == pytest.approx(cost["inflexible-no-redispatch"] - cost["multi-stage"], rel=1e-3)
    assert "The value of redispatch is 5.5" in done.stdout


@pytest.mark.slow
def test_each_step_is_usable_alone_and_its_table_can_be_fed_back(tmp_path):
    study = copy_example("stages-small", tmp_path)
    gridworth("run", study, "--set", "stop_after=reduction", "--workers", 0, "--out", tmp_path / "out")
    snapshots, yearly = (pd.read_csv(tmp_path / f"out/tables/{name}.csv") for name in ("snapshots", "yearly_overload"))
    assert yearly.iloc[-1, 1] == pytest.approx(yearly.iloc[-1, 2])
    own = {
        "candidates": {"reduce_shifters": True},
        "option_table": "out/tables/candidates.csv",
        "schedule.table": "out/tables/schedule.csv",
        "snapshots": {"steps": snapshots.step.tolist(), "weights_h": snapshots.iloc[:, 1].tolist()},
    }
    fed = run(load_study(study, own | {"compare": [], "game": {}}), tmp_path / "fed", workers=0)
    assert fed.total_cost.item() == pytest.approx(56_734_665, rel=2e-4)


@pytest.mark.slow
def test_a_schedule_that_needs_slack_fails(tmp_path):
    study, table = copy_example("garver-fixed", tmp_path), tmp_path / "garver-fixed-candidates.csv"
    table.write_text("name,type,from_bus,to_bus,x_pu,rating_mva,capital_cost\nnew,circuit,2,6,0.3,100,30\n")
    said = gridworth("run", study, "--out", tmp_path / "out", "--workers", 0, expect=1).stdout
    assert "cannot serve the load: the best plan found would shed 4" in said
    summary = shown(tmp_path / "out")
    assert [summary[key] for key in ("complete", "status", "total_cost", "built")] == [False, "failed", None, None]
    assert np.isnan(open_results(tmp_path / "out").total_cost).all()


def test_bad_stages_and_schedules_are_refused_by_name(tmp_path):
    study, stages = copy_example("garver-fixed", tmp_path), [{"year": 1970}, {"year": 1960}]
    assert "stages[2].year: the stages are out of order: 1960 follows 1970" in faults_of(study, {"stages": stages})
    assert "schedule: step 1 of 1970 does not balance: 760.0000 MW are scheduled for a demand of 836" in faults_of(
        study, {"network.load_scale": 1.1, "stages": stages[:1]}
    )
    assert "Benders needs load that can be shed" in faults_of(study, {"solve.method": "benders"})
    assert "there is no stage or node '2041'" in faults_of("stages-small", {"snapshots.stage": 2041})
    edit(tmp_path / "garver-fixed-candidates.csv", "circuit,5,6,", "circuit,5,7,")
    assert "garver-fixed-candidates.csv, row 16: option 'new 5-6': to_bus: bus '7' does not exist" in faults_of(study)
