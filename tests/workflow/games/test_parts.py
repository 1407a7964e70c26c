"""A game as a weighted sum of parts, each with its own proofs."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import zarr

from gridworth.workflow import InputError, load_study, run
from gridworth.workflow.games.game import Part
from gridworth.workflow.runs import run as running
from gridworth.workflow.store.results import read_results

from support import flexibility, reinforcement
from toy_games import ToyParts, ToySolver, play, squared_size

METHODS = [{}, {"method": "plan"}, {"method": "screen", "keep": 3}, {"method": "sampled", "budget": 90}]
SEPARABLE = {
    "security.normal_state": "per-scenario",
    "scenarios.renewable_factors": [0.05, 0.1, 0.16],
    "scenarios.probabilities": [0.5, 0.3, 0.2],
    "scenarios.weigh_curtailment": False,
    "options": [reinforcement("L", 1, 4), flexibility("F", "loads", activation_cost=35)],
}


def random_parts(seed, player_count):
    """In each part only three players matter."""
    chance, solvers = np.random.default_rng(seed), []
    for _ in range(5):
        relevant = sum(1 << int(player) for player in chance.choice(player_count, 3, replace=False))
        worth = partial(lambda mask, factor, s: factor * squared_size(s & mask), relevant, chance.uniform(1, 9))
        solvers.append(ToySolver(worth, null_players=2**player_count - 1 ^ relevant))
    return ToyParts(tuple(solvers), tuple(chance.uniform(0.1, 2, 5)))


def logged(folder):
    return zarr.open_array(folder / "results.zarr/solves/numbers").shape[0]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("game", METHODS, ids=lambda game: game.get("method", "exact"))
def test_parts_give_the_values_of_their_sum_from_fewer_solves(tmp_path, game, seed):
    parts = random_parts(seed, 8)
    whole = ToySolver(lambda s: np.dot(parts.weights, [each.worth(s) for each in parts.solvers]))
    split, summed = (
        play(tmp_path / name, 8, each, settings={"game": game}) for name, each in (("a", parts), ("b", whole))
    )
    for name in ("pint", "toot", *["value", "shapley"] * ("budget" not in game)):
        np.testing.assert_allclose(split[name], summed[name], atol=1e-9)
    np.testing.assert_allclose(split.part_shapley.sum("part", skipna=False), split.shapley, atol=1e-9)
    np.testing.assert_allclose(split.part_weight @ split.part_objective, split.objective)


def test_each_part_solves_only_the_coalitions_of_the_players_that_matter_to_it(tmp_path):
    play(tmp_path, 8, random_parts(0, 8))
    assert logged(tmp_path) == 5 * 2**3


def test_a_failed_part_is_named_and_is_all_that_is_solved_again(tmp_path):
    sound = ToyParts((ToySolver(squared_size),) * 3, (1.0, 2.0, 3.0))
    broken = replace(sound, solvers=(sound.solvers[0], ToySolver(squared_size, failing=(2,)), sound.solvers[2]))
    results = play(tmp_path, 2, broken)
    assert results.status.values.tolist() == ["solved", "solved", "failed", "solved"]
    assert np.isnan(results.shapley).all()
    assert results.part_done.values.tolist() == [4, 3, 4]
    assert read_results(tmp_path).games[""].failures() == [("P1", "part 1: MemoryError: out of memory")]
    assert play(tmp_path, 2, sound).shapley.values.tolist() == [12, 12]
    assert logged(tmp_path) == 13


def test_the_lattice_check_works_within_a_part_even_where_the_sum_is_in_order(tmp_path):
    parts = ToyParts((ToySolver(lambda s: 9 * s.bit_count()), ToySolver(int.bit_count, traps={7: (3, 5, 6)})), (1, 2))
    results = play(tmp_path, 3, parts)
    assert results.shapley.values.tolist() == [11, 11, 11]
    assert results.improvement.values.tolist() == [0] * 7 + [10]


@pytest.mark.parametrize("game", METHODS[::3])
def test_a_player_that_can_harm_is_no_offender(tmp_path, game):
    solver = ToySolver(lambda s: (s & 6).bit_count() - 3 * (s & 1))
    results = play(tmp_path, 3, solver, harmful=("P0",), settings={"game": game})
    np.testing.assert_allclose(results.shapley, [-3, 1, 1])
    assert (results.attrs["out_of_order"], logged(tmp_path)) == (0, 8)


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["cost", "curtailment"])
def test_scenarios_as_parts_equal_the_whole_problem(tmp_path, objective):
    study = load_study("five-bus-cost", SEPARABLE | {"objective": objective, "model": "dc"})
    split, whole = run(study, tmp_path / "a", workers=0), run(study, tmp_path / "b", workers=0, plain=True)
    assert split.part.values.tolist() == ["scenario 1", "scenario 2", "scenario 3"]
    assert "part" not in whole.dims
    np.testing.assert_allclose(split.objective, whole.objective, rtol=1e-7, atol=1e-3)
    assert (tmp_path / "a/tables/shapley_by_part.csv").read_text().count("scenario") == 3


def test_scenarios_share_a_part_where_the_driver_could_not_hold_them_all(tmp_path, monkeypatch):
    monkeypatch.setattr(running, "MAX_CELLS", 4)
    settings = SEPARABLE | {"model": "dc"}
    plan = run(load_study("five-bus-cost", settings | {"game.method": "plan"}), tmp_path, workers=0)
    assert plan.part.values.tolist() == ["scenarios 1 to 2", "scenario 3"]
    with pytest.raises(InputError, match="its solves are in 2 parts"):
        run(load_study("five-bus-cost", settings), tmp_path, workers=0)


def summed_game(folder, **options):
    """Part 0 is worth the square of how many of P0, P2 and P4 are in. Part 1 is worth 6 if P1 and P2 are both in.
    Nobody plays in part 2, and P3 plays nowhere."""
    parts = [
        Part(f"step {at}", weight, players)
        for at, (weight, players) in enumerate([(2.0, (0, 2, 4)), (0.5, (1, 2)), (1.0, ())])
    ]
    both = ToySolver(lambda coalition: 6.0 * (coalition == 3))
    solvers = [ToySolver(squared_size), both, ToySolver(lambda _: 1.0)]
    return play(folder, 5, solvers, summed_parts=parts, **options)


@pytest.mark.parametrize("plain", [False, True])
def test_parts_among_their_own_players_add_up_and_resume_from_the_log(tmp_path, plain):
    for _ in range(2):
        results = summed_game(tmp_path, plain=plain)
        assert results.step_shapley.values == pytest.approx(np.array([[6, 0, 6, 0, 6], [0, 1.5, 1.5, 0, 0], [0] * 5]))
        assert results.shapley.values == pytest.approx([6, 1.5, 7.5, 0, 6])
        assert results.pint.values == pytest.approx([2, 0, 2, 0, 2])
        assert results.toot.values == pytest.approx([10, 3, 13, 0, 10])
        assert results.objective.values[[0, -1]] == pytest.approx([-1, -22])
        assert logged(tmp_path) == 8 + 4 + 1


def test_a_failure_that_the_sum_does_not_list_is_named_and_gives_no_value(tmp_path):
    parts = [Part("step 1", 1.0, (0, 1, 2, 4)), Part("step 2", 1.0, (3,))]
    sound = ToySolver(squared_size)
    results = play(tmp_path, 5, [replace(sound, failing=(0b1001,)), sound], summed_parts=parts)
    assert np.isnan(results.shapley.values).tolist() == [True, True, True, False, True]
    game = read_results(tmp_path).games[""]
    assert not game.is_complete
    assert game.failures()[0][1] == "step 1, the coalition of P0 P4: MemoryError: out of memory"
    assert play(tmp_path, 5, [sound, sound], summed_parts=parts).shapley.values == pytest.approx([4, 4, 4, 1, 4])
    assert logged(tmp_path) == 16 + 2 + 1
