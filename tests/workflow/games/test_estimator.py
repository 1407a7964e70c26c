"""The sampled estimator on stored exact games, and the exact indices against shapiq."""

import numpy as np
import pytest

from gridworth.workflow.games.sampling import estimate_shapley, sampled_coalitions
from gridworth.workflow.games.shapley import shapley_values

from stored_games import STUDIES, record, stored_game
from support import long


@pytest.fixture(scope="module", params=[name if "five-bus" in name else long(name) for name in STUDIES])
def game(request, tmp_path_factory):
    results = stored_game(request.param, tmp_path_factory.mktemp("game")).load()
    assert results.sizes["player"] >= 12
    return results


@pytest.mark.parametrize("budget", [200, long(600)])
@pytest.mark.long
def test_intervals_cover_and_the_error_is_at_most_half_that_of_permutations(game, budget):
    coverage, error_ratio = record(game, budget)
    assert coverage >= 0.9
    assert error_ratio <= 0.5


@pytest.mark.long
def test_exact_shapley_and_interaction_values_agree_with_shapiq(game):
    import shapiq

    count, values = game.sizes["player"], game.value.values
    computer = shapiq.ExactComputer(n_players=count, game=lambda members: values[members @ (1 << np.arange(count))])
    theirs = computer("SII", order=2)
    np.testing.assert_allclose(game.shapley, [theirs[(one,)] for one in range(count)], atol=1e-6)
    pairs = [(one, other) for other in range(count) for one in range(other)]
    np.testing.assert_allclose(
        [game.synergy.values[pair] for pair in pairs], [theirs[pair] for pair in pairs], atol=1e-6
    )


@pytest.mark.parametrize("count", range(1, 9))
def test_the_whole_lattice_gives_the_exact_values_and_no_error(count):
    values = np.append(0, np.random.default_rng(count).normal(size=2**count - 1))
    rows = np.sort(sampled_coalitions(count, 1000, seed=1))
    assert rows.tolist() == list(range(2**count))
    estimate, error = estimate_shapley(rows[:, None] >> np.arange(count) & 1 > 0, values)
    np.testing.assert_allclose(estimate, shapley_values(values), atol=1e-10)
    assert not error.any()
