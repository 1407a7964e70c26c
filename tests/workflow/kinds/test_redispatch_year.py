"""Redispatch games with outages, with many players, and over a year."""

import re

import numpy as np
import pandas as pd
import pytest

from gridworth.solvers.checks.dc_power_flow import dc_power_flow
from gridworth.workflow import RunError, load_study, open_results, run
from gridworth.workflow.store.results import read_results

from dc_reference import LinearProgram
from paper_systems import write_tables
from support import CASE, case_study, faults_of, gridworth, long, shown, started, wait_until
from year_reference import STEPS, random_network

pytestmark = pytest.mark.slow
SECURE = {"security": {"contingencies": "n-1", "emergency_ratings": True}}
YEAR = {"profiles": {"table": "profiles.csv", "load": "load"}}


def random_study(folder, seed, **costs):
    """A dear generator at each bus makes every outage securable."""
    random_network(folder, chance := np.random.default_rng(seed), 0.8)
    prices = np.append(chance.uniform(10, 30, 2), chance.uniform(60, 150, 7))
    write_tables(folder / "network", generators={"bus": range(1, 10), "p_max_mw": 250, "cost_per_mwh": prices, **costs})
    (folder / "study.toml").write_text(
        'kind = "redispatch"\nmodel = "dc"\nnetwork.source = "network"\ncongestion.players = "unconstrained-opf"\n'
    )
    return folder / "study.toml"


def secure_cost(study, lifted):
    """One LP with a power flow's factors for every state, in which the `lifted` branches have no limit in any."""
    grid, lp, branches = study.network, LinearProgram(), study.network.branches
    columns = [
        lp.variable(0, most, cost.polynomial[1])
        for most, cost in zip(grid.generators.p_max_mw, grid.generators.cost, strict=True)
    ]
    columns += [lp.variable(0, 200), lp.variable(-10, 20)]
    injection = np.vstack([np.eye(9), np.eye(9)[4], 0.98 * np.eye(9)[5] - np.eye(9)[1]])
    demand = grid.buses.load_mw + grid.buses.shunt_mw
    lp.add("eq", list(zip(columns, injection.sum(axis=1), strict=True)), demand.sum())
    for lost in ((), *(outage.branches for outage in study.outages)):
        is_closed = ~np.isin(np.arange(len(branches)), lost)
        flows = dc_power_flow(grid, np.vstack([0 * demand, injection]) - demand, is_closed).flow_mw
        for at in set(np.flatnonzero(is_closed)) - set(lifted):
            rating = (branches.emergency_rating_mva if lost else branches.rating_mva)[at]
            for side in (1, -1):
                lp.add(
                    "ub",
                    list(zip(columns, side * (flows[1:, at] - flows[0, at]), strict=True)),
                    rating - side * flows[0, at],
                )
    return lp.minimum()


@pytest.mark.parametrize("seed", [0, 1, *map(long, range(2, 20))])
def test_a_branchs_limits_are_lifted_in_all_states_together(tmp_path, no_report, seed):
    study = load_study(random_study(tmp_path, seed), SECURE | {"security.outage_table": "outages.csv"})
    results, intact = (
        run(study, tmp_path / "out", workers=0),
        run(tmp_path / "study.toml", tmp_path / "intact", workers=0),
    )
    assert set(intact.player.values) < set(results.player.values)
    players = np.array([study.network.find_branch(name) for name in results.player.values])
    for row in (0, -1, *np.random.default_rng(seed).integers(len(results.coalition), size=10)):
        assert float(results.objective[row]) == pytest.approx(
            secure_cost(study, players[~results.member.values[row]]), rel=1e-7
        )


def test_the_pooled_lp_and_curved_costs_agree_with_the_plain_path(tmp_path, no_report):
    keys = SECURE | {"congestion.players": [1, 2, 3, 4, 5, 6, 8, 9], "game": {"method": "sampled", "budget": 64}}
    study = load_study(random_study(tmp_path, 0), keys)
    fast, plain = (run(study, tmp_path / str(plain), workers=0, plain=plain) for plain in (False, True))
    assert fast.objective.values == pytest.approx(plain.objective.values, rel=1e-8)
    barely_curved = load_study(random_study(tmp_path, 0, cost_per_mw2h=1e-8), keys | {"game": {"method": "screen"}})
    assert run(barely_curved, tmp_path / "curved", workers=0).toot.values == pytest.approx(fast.toot.values, abs=0.01)


@pytest.mark.parametrize("costs", [{}, {"cost_per_mw2h": 0.01}])
def test_an_outage_that_cannot_be_secured_is_named_with_the_line_to_paste(tmp_path, no_report, costs):
    file = random_study(tmp_path, 0)
    write_tables(tmp_path / "network", generators={"bus": [1, 3, 6, 8], "p_max_mw": 250, "cost_per_mwh": 10, **costs})
    keys = SECURE | {"network.rating_scale": 9, "network.ratings": {"3": 9000, "4": 20}, "security.contingencies": [3]}
    with pytest.raises(
        RunError, match=r"branch-4 \(4-5\) is overloaded by [\d.]+ MW after the outage of branch-3"
    ) as error:
        run(
            load_study(file, keys | {"network.ratings": {"3": 9000, "4": 35}, "security.shedding": "preventive"}),
            tmp_path / "out",
            workers=0,
        )
    assert str(error.value).endswith("exclude = [[3, 4]]")


@pytest.mark.parametrize("keys", [long({}), SECURE], ids=["intact", "n-1"])
def test_a_year_is_the_weighted_sum_of_its_hours(tmp_path, keys):
    file, expected = random_study(tmp_path, 1), pd.DataFrame()
    whole = run(load_study(file, YEAR | keys), tmp_path / "year", workers=0)
    for at, (load, wind) in pd.read_csv(tmp_path / "profiles.csv").iterrows():
        write_tables(tmp_path / "network", renewables={"bus": [5], "capacity_mw": [200 * wind]})
        hour = run(load_study(file, keys | {"network.load_scale": load}), tmp_path / str(at), workers=0)
        expected = expected.add(hour[["shapley", "pint", "toot"]].to_dataframe() * 8760 / STEPS, fill_value=0)
    rows = [int(name.removeprefix("branch-")) for name in whole.player.values]
    assert rows == sorted(rows) and len(rows) == len(expected)
    for name in expected:
        assert whole[name].values == pytest.approx(expected[name][whole.player.values].values, abs=0.1)
    assert pd.read_csv(tmp_path / "year/tables/operators.csv").iloc[0, 1] == pytest.approx(float(whole.shapley.sum()))


def test_a_step_with_too_many_players_is_sampled(tmp_path, no_report, monkeypatch):
    study = load_study(random_study(tmp_path, 1), YEAR | SECURE)
    exact = run(study, tmp_path / "exact", workers=0)
    for name in ("ALWAYS_EXACT_PLAYERS", "MAX_EXACT_S", "SAMPLE_S"):
        monkeypatch.setattr(f"gridworth.cases.players.{name}", 0)
    sampled = run(study, tmp_path / "sampled", workers=0)
    assert 0 < read_results(tmp_path / "sampled").games[""].game.summed.sampled <= STEPS
    assert float(sampled.shapley.sum()) == pytest.approx(float(exact.shapley.sum()))
    assert (abs(sampled.shapley - exact.shapley) <= 4 * sampled.stderr + 1).all()
    assert sampled.toot.values == pytest.approx(exact.toot.values, abs=0.1)


def test_a_year_in_ac_and_dc_and_an_hour_without_a_dispatch(tmp_path):
    file, keys = case_study(tmp_path, CASE, "both"), {"profiles": {"table": "loads.csv", "load": "load"}}
    write_tables(tmp_path, loads={"load": [0.2, 1, 3]})
    with pytest.raises(RunError, match="step 3: the AC case is infeasible"):
        run(load_study(file, keys), tmp_path / "out", workers=0)
    write_tables(tmp_path, loads={"load": [0.2, 1]})
    whole = run(load_study(file, keys), tmp_path / "out", workers=0)
    hour = run(load_study(file, {"congestion.players": "unconstrained-opf"}), tmp_path / "hour", workers=0)
    assert whole.shapley.values == pytest.approx(4380 * hour.shapley.values, rel=1e-6)
    assert open_results(tmp_path / "out", "dc").step_shapley.values[:, 0] == pytest.approx([0, 4380 * 20 * 70])


def test_a_study_written_for_an_appraisal_runs_as_a_year_of_redispatch(tmp_path):
    """A line of 100 MW holds back 50 MW of sun for 6 hours a day, and 200 MW for another 6. Gas at 60 replaces it."""
    write_tables(
        tmp_path / "grid",
        buses={"name": ["farm", "town"], "load_mw": [0, 500]},
        branches={"from_bus": ["farm"], "to_bus": ["town"], "x_pu": 0.1, "rating_mva": 100},
        generators={"bus": ["town"], "p_max_mw": 1000, "cost_per_mwh": 60},
        renewables={"bus": ["farm"], "capacity_mw": 300},
    )
    write_tables(tmp_path, profiles={"sun": [0, 0.5, 1, 0]})
    (tmp_path / "study.toml").write_text(
        'kind = "appraisal"\nnetwork.source = "grid"\neconomics.years = 25\n'
        'profiles = { table = "profiles.csv", renewables = "sun", step_h = 6 }\n'
        'options = [{ name = "battery", type = "storage", bus = "farm", power_mw = 150, energy_mwh = 900 }]\n'
    )
    words = tmp_path / "study.toml", "--set", "kind=redispatch", "--set", "model=dc"
    unused = "Unused by this kind: economics, options."
    assert unused in gridworth("check", *words).stdout
    assert unused in gridworth("run", *words, "--out", tmp_path / "out", "--workers", 0).stdout
    assert "<dd>economics, options</dd>" in (tmp_path / "out/report.html").read_text()
    by_step = open_results(tmp_path / "out").step_shapley.values[:, 0]
    assert by_step == pytest.approx(365 * 6 * 60 * np.array([0, 50, 200, 0]))


def test_a_killed_year_resumes(tmp_path):
    file, out = random_study(tmp_path, 1), tmp_path / "out"
    write_tables(tmp_path, profiles={"load": np.linspace(0.5, 1, 200), "wind": 0.1})
    words = ("run", file, "--set", "profiles.table=profiles.csv", "--set", "profiles.load=load")
    with started(*words, "--out", out, "--workers", 1, log=tmp_path / "log"):
        [first, *_] = wait_until(lambda: list(out.glob("results.zarr/steps/*/c/0")))
    written = first.stat().st_mtime_ns
    assert re.search(r"sums over 200 steps", gridworth(*words, "--out", out, "--workers", 0).stdout)
    assert (first.stat().st_mtime_ns, shown(out)["complete"]) == (written, True)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (SECURE | {"model": "ac"}, 'security: a redispatch game with outages needs model = "dc"'),
        (YEAR | {"congestion.players": "power-flow"}, "congestion.players: with [profiles] there is no dispatch"),
        (YEAR | {"game": {"method": "screen", "keep": 2}}, "game.keep: with [profiles], each step has players"),
        ({"profiles.load": "load"}, "profiles.table: this key is required"),
    ],
)
def test_keys_that_do_not_go_together(tmp_path, keys, message):
    assert message in faults_of(random_study(tmp_path, 0), keys)
