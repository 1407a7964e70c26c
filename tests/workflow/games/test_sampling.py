"""A sample of its own in each part, the default method, and the search for the best portfolio."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import zarr

from gridworth.cases.players import GameSettings
from gridworth.workflow import load_study, run
from gridworth.workflow.games.sampling import rank_ranges
from gridworth.workflow.games.shapley import shapley_values
from gridworth.workflow.kinds import kind_of
from gridworth.workflow.report.terminal import results_json
from gridworth.workflow.runs import dispatcher
from gridworth.workflow.store.results import read_results

from stored_games import part_values, random_costs, record_by_part, resampled, searched
from support import flexibility, reinforcement
from toy_games import ToyParts, ToySolver, capped_sum, play, squared_size

IDLE = 1 << 3


def capped_parts(player_count, part_count=24):
    """In each part the players' sizes add up as far as a cap. P3 is proved idle."""
    chance = np.random.default_rng(0)
    sizes = chance.uniform(0, 1, (part_count, player_count)) * (np.arange(player_count) != 3)
    solvers = [ToySolver(partial(capped_sum, tuple(own), own.sum() / 3), null_players=IDLE) for own in sizes]
    return ToyParts(tuple(solvers), tuple(chance.uniform(0.5, 2, part_count)))


def sampled(folder, parts, player_count, budget, *, target_error=None, **options):
    game = {"method": "sampled", "budget": budget} | ({"target_error": target_error} if target_error else {})
    return play(folder, player_count, parts, settings={"game": game}, **options)


def logged(folder):
    return zarr.open_array(folder / "results.zarr/solves/numbers").shape[0]


def test_each_part_has_its_own_sample_and_the_screening_is_exact(tmp_path):
    parts = capped_parts(9)
    values = np.array([[each.worth(coalition) for coalition in range(2**9)] for each in parts.solvers])
    total = (values := np.array(parts.weights)[:, None] * values).sum(axis=0)
    results, bits = sampled(tmp_path, parts, 9, 72), 1 << np.arange(9)
    assert results.sizes["coalition"] == 20
    assert results.pint.values == pytest.approx(total[bits])
    assert results.toot.values == pytest.approx(total[-1] - total[-1 - bits])
    assert float(results.shapley.sum()) == pytest.approx(total[-1])
    assert (results.shapley[3], results.stderr[3]) == (0, 0)
    assert (abs(results.shapley - shapley_values(total)) <= 3 * results.stderr + 1e-9).all()
    estimates, errors = resampled(values, 72, seed=0)
    assert (results.shapley.values, results.stderr.values) == (pytest.approx(estimates), pytest.approx(errors))
    assert logged(tmp_path) <= 24 * 72


@pytest.mark.slow
def test_a_larger_budget_of_70_players_solves_only_what_is_new_however_the_chains_are_cut(tmp_path, monkeypatch):
    parts = capped_parts(70, part_count=6)
    fresh = sampled(tmp_path / "fresh", parts, 70, 800)
    monkeypatch.setattr(dispatcher, "BATCH_S", 2e-5)
    monkeypatch.setattr(dispatcher, "BATCH_S_PER_SLOT", 0)
    small, grown = (sampled(tmp_path / "grown", parts, 70, budget) for budget in (560, 800))
    assert grown.shapley.values.tolist() == fresh.shapley.values.tolist()
    assert logged(tmp_path / "grown") == logged(tmp_path / "fresh")
    assert grown.stderr.mean() < small.stderr.mean()
    assert float(grown.shapley.sum()) == pytest.approx(float(grown.value[-1]))


def test_a_target_error_stops_the_samples_of_all_parts(tmp_path):
    results = sampled(tmp_path, capped_parts(12, part_count=8), 12, 2000, target_error=0.2)
    assert 0.1 < results.stderr.max() <= 0.2
    assert logged(tmp_path) < 8 * 1000


def test_a_failure_within_a_chain_is_named_and_is_mended_by_the_next_run(tmp_path):
    sound = capped_parts(8, part_count=6)
    fours = tuple(each for each in range(256) if (each & ~IDLE).bit_count() == 4)
    broken = replace(sound, solvers=(replace(sound.solvers[0], failing=fours), *sound.solvers[1:]))
    assert np.isnan(sampled(tmp_path / "a", broken, 8, 64).shapley).all()
    [(_, reason)] = read_results(tmp_path / "a").games[""].failures()
    assert reason.startswith("part 0, the coalition of P") and reason.endswith("MemoryError: out of memory")
    mended, fresh = (sampled(tmp_path / name, sound, 8, 64) for name in "ab")
    assert mended.shapley.values.tolist() == fresh.shapley.values.tolist()


def test_few_parts_are_estimated_by_regression_and_an_idle_player_gets_exactly_0(tmp_path):
    parts = capped_parts(8, part_count=2)
    results = sampled(tmp_path, parts, 8, 100)
    exact = shapley_values(np.dot(parts.weights, [[each.worth(s) for s in range(256)] for each in parts.solvers]))
    assert (results.shapley[3], float(results.shapley.sum())) == (0, pytest.approx(exact.sum()))
    assert (abs(results.shapley - exact) <= 3 * results.stderr + 1e-9).all()


def test_ranks_are_settled_where_intervals_lie_apart():
    best, worst = rank_ranges(np.array([10.0, 5.0, 4.0, 0.0, 0.0]), np.array([1.0, 0.5, 0.5, 0.0, 0.0]))
    assert (best.tolist(), worst.tolist()) == ([1, 2, 2, 4, 4], [1, 3, 3, 4, 4])


@pytest.mark.parametrize(
    ("player_counts", "coalition_s", "method", "budgets", "why"),
    [
        ([8], 1e4, "exact", (256,), "only 8 players"),
        ([20], 0.001, "exact", (2**20,), "17 min"),
        ([20], 10.0, "sampled", (160,), "2,912.7 hours"),
        ([61], 0.1, "sampled", (1200,), "61 players are too many"),
        ([61], 0.001, "sampled", (128 * 61,), "61 players are too many"),
        ([0, 8, 150], 1.0, "sampled", (1, 256, 1200), "up to 150 players"),
    ],
)
def test_the_default_method_follows_the_size(player_counts, coalition_s, method, budgets, why):
    choice = GameSettings().chosen(player_counts, coalition_s)
    assert (choice.method, choice.budgets) == (method, budgets)
    assert why in choice.reason


def test_a_game_too_large_to_be_exact_is_sampled_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr("gridworth.cases.players.SAMPLE_S", 0)
    assert play(tmp_path, 30, ToySolver(squared_size)).shapley.values == pytest.approx(30)
    assert "sampled, since 30 players are too many" in read_results(tmp_path).games[""].game.reason


@pytest.mark.slow
def test_the_shares_by_outage_add_up_where_each_scenario_has_its_own_sample(tmp_path, no_report):
    options = [reinforcement(f"L{to}", 1, to) for to in (2, 3, 4)] + [flexibility(f"F{at}", 1, 30) for at in range(4)]
    scenarios = {"renewable_factors": [0.05, 0.16], "probabilities": [0.7, 0.3]}
    keys = {"model": "dc", "security.normal_state": "per-scenario", "scenarios": scenarios, "options": options}
    results = run(
        load_study("five-bus-cost", keys | {"game": {"method": "sampled", "budget": 56}}), tmp_path, workers=0
    )
    assert results.attrs["game"]["has_own_samples"] and results.shapley.sum() > 0
    for cause in ("outage", "scenario"):
        assert results[f"shapley_by_{cause}"].sum(cause).values == pytest.approx(results.shapley.values, abs=1e-6)


MORE_PROJECTS = [
    {"name": "battery city", "type": "storage", "bus": "city", "power_mw": 150, "energy_mwh": 600},
    {"name": "uprate moor-mill", "type": "reinforcement", "corridor": ["moor", "mill"], "max_mva": 200},
]


def eight_projects(**keys):
    """On a day of every other month."""
    blocks = [{"name": f"day {at}", "first_step": 48 * at + 1, "steps": 24, "repeats": 61} for at in range(6)]
    options = [each | {"capital_cost": 8e7} for each in MORE_PROJECTS]
    return load_study("appraisal-small", {"options": options, "blocks": blocks, **keys})


@pytest.fixture(scope="module")
def exact_appraisal(tmp_path_factory):
    return run(eight_projects(), tmp_path_factory.mktemp("exact"), workers=0).load()


@pytest.mark.slow
@pytest.mark.parametrize(("copies", "budget", "seeds"), [(1, 64, 100), (20, 32, 15)])
def test_the_intervals_cover_the_exact_values_of_an_appraisal(exact_appraisal, copies, budget, seeds):
    """Copies of the blocks stand for a longer year, over which a bias would not cancel."""
    coverage, _, error, stated, _ = record_by_part(np.tile(part_values(exact_appraisal), (copies, 1)), budget, seeds)
    assert coverage >= 0.93
    assert stated < 1.6 * error


@pytest.mark.slow
def test_the_search_finds_the_best_portfolio_from_few_finalists(exact_appraisal, monkeypatch):
    monkeypatch.setattr("gridworth.workflow.games.portfolio.MIN_FINALISTS", 22)
    total = (values := part_values(exact_appraisal)).sum(axis=0)
    for seed in range(20):
        found, best, finalists = searched(total, resampled(values, 64, seed)[0], random_costs(total, seed))
        assert (found, finalists) == (pytest.approx(best), 24)


@pytest.mark.long
def test_a_sampled_appraisal_gives_the_best_portfolio_and_all_that_an_exact_one_does(exact_appraisal, tmp_path):
    exact, results = exact_appraisal, run(eight_projects(game={"method": "sampled", "budget": 64}), tmp_path, workers=0)
    found = results_json(stored := read_results(tmp_path), kind_of(stored))
    for name in ("best_portfolio", "runner_up_portfolio"):
        assert results[name].values.tolist() == exact[name].values.tolist()
    for name in ("pint", "toot", "reference_benefit"):
        assert results[name].values == pytest.approx(exact[name].values, abs=100)
    assert (abs(results.shapley - exact.shapley) <= 3 * results.stderr + 100).all()
    shares = sum(results[f"shapley_{name}"].values for name in ("fuel_cost", "co2_cost", "lost_load_cost"))
    assert shares == pytest.approx(results.shapley.values, abs=1e-3)
    by_period = {row.pop("project"): sum(row.values()) for row in found["tables"]["by_period"]}
    assert [by_period[name] for name in found["players"]] == pytest.approx(results.shapley.values / 1e6)
    assert found["rank_settled"] == results.rank_settled.values.tolist()
    assert found["best_portfolio_npv"] > found["runner_up_portfolio_npv"] and not found["best_portfolio_is_proved"]
    page = (tmp_path / "report.html").read_text()
    assert "The best choice found is" in page and "It beats the runner-up" in page and " settled" in page
