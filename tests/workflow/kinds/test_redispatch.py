"""The redispatch game through the command."""

import numpy as np
import pytest

from gridworth.workflow import load_study, open_results, run

from support import CASE, accept, case_study, faults_of, gridworth, long, shown


@pytest.mark.long
@pytest.mark.parametrize("is_large", [False, pytest.param(True, marks=pytest.mark.long)])
def test_the_reference_studies_agree(shared, is_large):
    studies = sorted((shared / "studies/redispatch").glob("*.toml"))
    chosen = [study for study in studies if study.stem.startswith(("case5-", "case30-", "case118-dc")) != is_large]
    assert (len(studies), len(chosen) >= 4) == (14, True)
    accept(shared, chosen, *(() if is_large else ("--workers", "0")))


@pytest.mark.slow
def test_both_models_side_by_side(tmp_path):
    done = gridworth("run", "redispatch-118", "--out", tmp_path, "--workers", 2)
    summary = shown(tmp_path)
    assert (len(summary["players"]), len(summary["dc"]["players"])) == (10, 6)
    rows = {row["player"]: row for row in summary["tables"]["ac_beside_dc"]}
    assert (rows["branch-66"]["congested in"], rows["branch-66"]["DC (USD/h)"]) == ("AC only", None)
    assert [rows["branch-106"][f"{model} (USD/h)"] for model in ("AC", "DC")] == pytest.approx([196.08, 42.61], abs=0.1)
    unshared = summary["tables"]["totals"][1]
    assert unshared["cost"] == "congestion cost that no player carries"
    assert unshared["AC (USD/h)"] == pytest.approx(96977.325 - 96881.511, abs=0.1)
    assert "AC beside DC" in done.stdout
    assert open_results(tmp_path, "dc").shapley.sum() == pytest.approx(42.61, abs=0.1)
    assert (tmp_path / "tables/dc_shapley.csv").exists()


@pytest.mark.slow
def test_a_flip_of_the_ranking_is_named(tmp_path):
    run("redispatch-small", tmp_path, workers=0)
    summary = shown(tmp_path)
    ac, dc = (dict(zip(game["players"], game["shapley"], strict=True)) for game in (summary, summary["dc"]))
    flips = {
        (row["player"], other)
        for row in summary["tables"]["ac_beside_dc"]
        for other in row["in DC it overtakes"].split()
    }
    assert flips == {(one, other) for one in ac for other in ac if ac[one] < ac[other] and dc[one] > dc[other]}
    assert flips


@pytest.mark.parametrize("limit", ["removed", long("power-flow")])
@pytest.mark.slow
def test_the_fast_path_equals_the_plain_one_on_any_workers(tmp_path, limit):
    study = load_study("redispatch-small", {"congestion.outside_limit": limit, "congestion.players": [2, 4, 5, 6, 1]})
    for name, options in {
        "fast": {"workers": 0},
        "two": {"workers": 2},
        "plain": {"workers": 0, "plain": True},
    }.items():
        run(study, tmp_path / name, **options)
    for group in (None, "dc"):
        fast, two, plain = (open_results(tmp_path / name, group) for name in ("fast", "two", "plain"))
        np.testing.assert_allclose(fast.objective, plain.objective, rtol=1e-7)
        np.testing.assert_array_equal(fast.decided, two.decided)
        assert (fast.status == "solved").sum() < 16
        assert fast.shapley.sel(player="branch-1") == pytest.approx(0, abs=1e-3)


@pytest.mark.slow
def test_the_branches_that_screening_leaves_out_keep_their_cost_in_the_totals(tmp_path):
    exact = run("redispatch-small", tmp_path, workers=0).load()
    run(load_study("redispatch-small", {"game": {"method": "screen", "keep": 2}}), tmp_path, workers=0)
    tables = shown(tmp_path)["tables"]
    *parts, whole = (row["AC (EUR/h)"] for row in tables["totals"])
    assert len(parts) == 4
    assert sum(parts) == pytest.approx(whole) == pytest.approx(float(exact.objective[-1]))
    assert {row["congested in"] for row in tables["ac_beside_dc"]} == {"both"}
    run(load_study("redispatch-small", {"game.method": "plan"}), tmp_path, workers=0)
    assert not (tmp_path / "tables/ac_beside_dc.csv").exists()
    assert not (tmp_path / "results.zarr/screen").exists()


@pytest.mark.slow
def test_shares_by_operator(tmp_path):
    study = case_study(tmp_path, CASE)

    def shares(settings):
        run(load_study(study, settings), tmp_path / "out", workers=0)
        return {row["operator"]: row["DC (currency/h)"] for row in shown(tmp_path / "out")["tables"]["operators"]}

    assert shares({}) == pytest.approx({"area 1": 700, "area 2": 700})
    (tmp_path / "owners.csv").write_text("Bus;Operator\n1;West\n3;East\n")
    assert shares({"operators": {"table": "owners.csv", "tie_lines": {"2": 0.25}}}) == pytest.approx(
        {"West": 350, "East": 1050}
    )
    (tmp_path / "owners.csv").write_text("bus,operator\n31,West\n")
    assert "owners.csv, row 2: bus '31' does not exist" in faults_of(study, {"operators.table": "owners.csv"})


@pytest.mark.slow
@pytest.mark.parametrize("model", ["ac", "dc"])
def test_no_congestion_is_a_result(tmp_path, model):
    words = "run", case_study(tmp_path, CASE, model), "--out", tmp_path / "out", "--set", "network.rating_scale=9"
    for _ in ("run", "resume"):
        assert "No branch is congested" in gridworth(*words, "--workers", 0).stdout
    summary = shown(tmp_path / "out")
    assert (summary["complete"], summary["players"], summary["shapley"]) == (True, [], [])
    assert summary["empty"] == summary["grand"] >= 2500
    assert open_results(tmp_path / "out").load().sizes["player"] == 0


@pytest.mark.long
@pytest.mark.parametrize("model", ["ac", long("dc")])
@pytest.mark.parametrize(
    ("setting", "advice"),
    [("network.ratings={2=50,3=80}", "MVA, and is rated"), ("network.load_scale=3", "The load is 750.0 MW")],
)
def test_an_infeasible_case_points_to_its_limits(tmp_path, model, setting, advice):
    words = "run", case_study(tmp_path, CASE, model), "--out", tmp_path / "out", "--workers", 0
    done = gridworth(*words, "--set", setting, expect=1)
    assert f"the {model.upper()} case is infeasible" in done.stderr
    assert advice in done.stderr
    assert "infeasible" in shown(tmp_path / "out")["problem"]
    gridworth(*words)


@pytest.mark.long
def test_a_diverging_power_flow_suggests_another_way(tmp_path):
    words = "run", case_study(tmp_path, CASE + "mpc.gen(2, 2) = 9000;", "ac"), "--out", tmp_path / "out"
    advice = gridworth(*words, "--set", "congestion.players=power-flow", expect=1).stderr
    assert "diverges" in advice
    assert "unconstrained-opf" in advice
    assert "starts from the unconstrained optimum" in gridworth(*words).stdout


def test_listed_players_must_be_rated_branches_in_service(tmp_path):
    study = case_study(tmp_path, CASE + "mpc.branch(1, 6) = 0;")
    faults = faults_of(study, {"congestion.players": [1, 2, "branch-2", 9]})
    assert all(cause in faults for cause in ("row 1 has no rating", "branch-2 is listed twice", "has row 9"))


def test_the_dc_investment_game_on_a_matpower_case(tmp_path):
    """With 1-3 out, 2-3 carries 140 of bus 3's 150 MW and 1-2 no more than 200. With 2-3 out, 1-3 carries 110."""
    case_study(tmp_path, CASE + "mpc.branch(3, 6) = 140;")
    (tmp_path / "game.toml").write_text("""
        kind = "investment"
        model = "dc"
        objective = "curtailment"
        network.source = "case.m"
        security.contingencies = "n-1"
        options = [
            { name = "line", type = "reinforcement", corridor = [1, 3], max_mva = 25 },
            { name = "flexibility", type = "flexibility", bus = 3, max_mw = 30 },
        ]
    """)
    results = run(tmp_path / "game.toml", tmp_path / "out", workers=0)
    np.testing.assert_allclose(results.objective, [10 + 40, 10 + 15, 0 + 10, 0], atol=1e-6)
