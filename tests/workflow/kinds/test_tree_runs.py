"""Scenario trees through the command: results, resuming, limits and refusals."""

import shutil
import signal

import numpy as np
import pytest

from gridworth.workflow import open_results

from support import faults_of, gridworth, shown, started, wait_until

MAIN_PLAN_ONLY = ("--set", "compare=[]", "--set", "game={}")


def test_the_small_example_uses_flexibility_and_its_costs_are_in_order(example_run):
    folder, done = example_run("tree-small")
    summary, results, game = shown(folder), open_results(folder), open_results(folder, "game")
    assert summary["complete"] is True
    assert {item["type"] for item in summary["plan"]} == {"upgrade", "phase-shifter", "storage", "shiftable-demand"}
    assert summary["lower_bound"] <= summary["total_cost"] <= summary["lower_bound"] * 1.0001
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


def test_a_finished_study_solves_nothing_again_and_refuses_other_inputs(example_run, tmp_path):
    out = shutil.copytree(example_run("tree-small")[0], tmp_path / "out")
    assert "Solving" not in gridworth("run", "tree-small", "--out", out).stderr
    assert (
        "discount_rate was 0.05"
        in gridworth("run", "tree-small", "--out", out, "--set", "discount_rate=0.06", expect=2).stderr
    )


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
        ({"options.store.buses": ["cost"]}, "bus 'cost' does not exist; did you mean 'coast'?"),
        ({"epoch_years": [5, 5]}, "2 lengths for the tree's 3 epochs"),
        ({"game.players": {"a": ["storage"], "b": ["store coast"]}}, "'b' and 'a' both hold some of 'store coast'"),
    ],
)
def test_bad_trees_are_refused_by_name(overrides, fault):
    assert fault in faults_of("tree-small", overrides)
