"""Options by rule, groups, scenario tables, and the methods for games too large to enumerate."""

import json

import numpy as np
import pytest
import zarr

from gridworth.cases.examples import example_files
from gridworth.workflow import load_study, open_results, run

from support import faults_of, flexibility, gridworth, reinforcement, shown
from toy_games import ToySolver, play, squared_size

BY_RULE = [{"name": "L", "type": "reinforcement", "corridor": "all", "max_mva": 100}, flexibility("F", "loads")]


def logged_coalitions(folder):
    """Without the retries from other starts."""
    log = zarr.open_group(folder / "results.zarr/solves")
    return [row.tobytes() for row in log["sets"][:, 0][log["numbers"][:, log.attrs["fields"].index("is_retry")] == 0]]


def weighted(coalition):
    return sum(at + 1.0 for at in range(coalition.bit_length()) if coalition >> at & 1) ** 1.5


def test_rules_make_the_options_that_were_written_out():
    def described(study):
        return [(each.name, each.description, each.buses, each.branches, each.terms.size) for each in study.options]

    assert described(load_study("five-bus", {"options": BY_RULE})) == described(load_study("five-bus"))


@pytest.mark.slow
def test_a_group_plays_as_one(five_bus_run, tmp_path):
    groups = {"lines": ["L1-2", "L1-3", "L1-4", "L2-5", "L3-4", "L4-5"]}
    grouped = run(load_study("five-bus", {"groups": groups}), tmp_path, workers=0)
    assert grouped.player.values.tolist() == ["lines", "F1", "F2"]
    same = [63 * (row & 1) + 64 * (row >> 1) for row in range(8)]
    np.testing.assert_allclose(grouped.objective, open_results(five_bus_run[0]).objective[same], atol=1e-3)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"groups.both": ["F1", "F22"]}, "groups.both: there is no option 'F22'; did you mean 'F2'?"),
        ({"groups": {"a": ["F1"], "b": ["F1", "F2"]}}, "'F1' is already in the group 'a'"),
        ({"groups.F1": ["F2"]}, "an option outside the group has this name"),
        ({"options": [*BY_RULE, reinforcement("L1-2", 1, 2)]}, "two options have this name"),
        ({"game.keep": 3}, 'keep needs method = "screen" or "plan"'),
        ({"game.method": "sampled"}, "needs a budget"),
        ({"game": {"method": "sampled", "budget": 20}}, "needs a budget of 64 or more"),
    ],
)
def test_faults_of_rules_groups_and_methods(overrides, message):
    assert message in faults_of("five-bus", overrides)


def test_scenarios_from_a_table(tmp_path):
    def scenarios(text):
        (tmp_path / "table.csv").write_text(text)
        return "five-bus-cost", {"scenarios": {"table": str(tmp_path / "table.csv")}}

    study = load_study(
        *scenarios("name;probability;load_factor;renewable_factor;wind\na;0,25;1,1;0,5;\nb;0,75;0,9;0,5;0,2")
    )
    assert study.probability.tolist() == [0.25, 0.75]
    hours = [(hour.load_mw[0], hour.load_mvar[0], *hour.available_mw) for hour in map(study.hour, (0, 1))]
    np.testing.assert_allclose(hours, [[1210, 440, 250], [990, 360, 100]])
    assert (
        load_study(*scenarios("wind\n0.5\n0.3")).fingerprint() != load_study(*scenarios("wind\n0.5\n0.2")).fingerprint()
    )
    assert "did you mean 'wind'?" in faults_of(*scenarios("load_factor,wnd\n1,1"))
    assert "add up to 0.9" in faults_of(*scenarios("probability,wind\n0.5,1\n0.4,1"))
    assert "row 3, column load_factor" in faults_of(*scenarios("load_factor,wind\n1,1\n,1"))
    assert "'wind' lacks a factor" in faults_of(*scenarios("load_factor\n1"))


@pytest.mark.slow
def test_a_plan_solves_two_coalitions_and_claims_no_shares(tmp_path):
    gridworth("run", "five-bus-cost", "--out", tmp_path, "--workers", 0, "--set", "game.method=plan")
    summary = shown(tmp_path)
    assert (summary["complete"], summary["solves"], summary["shapley"]) == (True, 2, [None] * 8)
    assert [row["option"] for row in summary["tables"]["plan"]] == ["L1-3", "L1-4", "L2-5", "F1", "F2"]


@pytest.mark.slow
def test_screening_then_the_exact_game_among_the_best(five_bus_run, tmp_path):
    kept = run(load_study("five-bus", {"game": {"method": "screen", "keep": 3}}), tmp_path, workers=0)
    screen, exact = open_results(tmp_path, "screen"), open_results(five_bus_run[0])
    for name in ("pint", "toot"):
        np.testing.assert_allclose(screen[name], exact[name], atol=1e-3)
    assert np.isnan(screen.shapley).all()
    assert kept.player.values.tolist() == ["L1-4", "F1", "F2"]
    np.testing.assert_allclose(
        kept.value, exact.value[[4 * (row & 1) + 64 * (row >> 1) for row in range(8)]], atol=1e-3
    )
    logged = logged_coalitions(tmp_path)
    assert len(logged) == len(set(logged)) <= 18 + 4
    assert shown(tmp_path)["screen"]["method"] == "screen"


@pytest.mark.slow
def test_a_larger_budget_reuses_what_is_stored_and_equals_a_fresh_run(tmp_path, toys_on_workers):
    def sample(folder, budget, **options):
        settings = {"game": {"method": "sampled", "budget": budget, "seed": 3}}
        return play(tmp_path / folder, 81, ToySolver(weighted), settings=settings, **options)

    small, large, fresh = sample("grown", 700), sample("grown", 2000), sample("fresh", 2000, workers=2)
    assert len(logged_coalitions(tmp_path / "grown")) == large.sizes["coalition"] == 2000
    np.testing.assert_array_equal(large.shapley, fresh.shapley)
    assert large.shapley.sum() == pytest.approx(weighted(2**81 - 1))
    assert 0 < large.stderr.mean() < 0.7 * small.stderr.mean()
    assert large.pint.values.tolist() == [weighted(1 << at) for at in range(81)]


def test_a_target_error_stops_the_sampling_early(tmp_path):
    settings = {"game": {"method": "sampled", "budget": 4000, "target_error": 0.3}}
    for _ in ("run", "resume"):
        results = play(tmp_path, 14, ToySolver(weighted), settings=settings)
        assert results.stderr.max() <= 0.3
        assert 112 < len(logged_coalitions(tmp_path)) == results.sizes["coalition"] < 4000


def test_a_failed_solve_leaves_no_estimate(tmp_path):
    results = play(
        tmp_path, 10, ToySolver(squared_size, failing=(1,)), settings={"game": {"method": "sampled", "budget": 99}}
    )
    assert np.isnan(results.shapley).all()


@pytest.mark.long
def test_an_estimate_is_called_one_everywhere(tmp_path):
    words = "run", "five-bus", "--out", tmp_path, "--workers", 0
    gridworth(*words)
    said = gridworth(*words, "--set", "game={method='sampled',budget=64}").stdout
    assert "ESTIMATES from 64" in said
    assert "ESTIMATES" in (tmp_path / "report.html").read_text()
    assert "estimated Shapley" in (tmp_path / "tables/shapley.csv").read_text()
    assert not (tmp_path / "tables/synergy.csv").exists()
    summary, results = shown(tmp_path), open_results(tmp_path)
    assert (summary["method"], summary["stderr"]) == ("sampled", results.stderr.values.tolist())
    assert "estimated" in results.shapley.attrs["long_name"]
    assert "synergy" not in results


@pytest.mark.slow
def test_synergy_names_complements_and_substitutes(five_bus_run):
    rows = (five_bus_run[0] / "tables/synergy.csv").read_text().splitlines()
    relations = {(one, other): relation for one, other, _, relation in (row.split(",") for row in rows)}
    assert [relations[pair] for pair in [("L1-3", "L1-4"), ("F1", "F2"), ("L1-2", "F1")]] == [
        "complements",
        "substitutes",
        "none",
    ]


@pytest.mark.slow
def test_the_overnight_example_and_its_profile():
    summary = json.loads(gridworth("check", "overnight-118", "--json").stdout)
    assert (len(summary["players"]), summary["outages"], summary["most_solves"]) == (278, 186, 558 + 4096 - 13)
    profile = example_files()["overnight-118"].with_name("overnight-118-cluster.toml")
    assert "--nworkers 4" in gridworth("submit", "overnight-118", "--cluster", profile, "--dry-run").stdout
