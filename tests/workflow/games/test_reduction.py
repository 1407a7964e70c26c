"""Shapley values against textbook games, the permutation formula and the axioms."""

import subprocess
import sys
from itertools import permutations
from math import factorial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridworth.workflow import open_results
from gridworth.workflow.games.shapley import marginal_contributions, shapley_values

from support import ROOT
from toy_games import ToySolver, play

seeded = settings(derandomize=True, deadline=None, max_examples=40, database=None)


@st.composite
def games(draw, least_players=1):
    size = 2 ** draw(st.integers(least_players, 5))
    return np.array([0.0, *draw(st.lists(st.floats(-1e3, 1e3), min_size=size - 1, max_size=size - 1))])


def by_permutations(values):
    count = len(values).bit_length() - 1
    totals = np.zeros(count)
    for order in permutations(range(count)):
        coalition = 0
        for player in order:
            totals[player] += values[coalition | 1 << player] - values[coalition]
            coalition |= 1 << player
    return totals / factorial(count)


def airport(coalition):
    return max((cost for at, cost in enumerate((8, 11, 13, 18)) if coalition >> at & 1), default=0)


@pytest.mark.parametrize(
    ("worth", "expected"),
    [
        pytest.param(lambda s: s & 4 > 0 and s & 3 > 0, [1 / 6, 1 / 6, 2 / 3], id="gloves"),
        pytest.param(airport, [2, 3, 4, 9], id="airport"),
        pytest.param(lambda s: s & 5 == 5, [0.5, 0, 0.5, 0], id="unanimity"),
        pytest.param(lambda s: s & 31 == 31 and s.bit_count() >= 9, [421 / 2145] * 5 + [4 / 2145] * 10, id="council"),
    ],
)
def test_textbook_games_through_the_store(tmp_path, worth, expected):
    results = play(tmp_path, len(expected), ToySolver(worth))
    everyone = 2 ** len(expected) - 1
    np.testing.assert_allclose(results.shapley, expected, atol=1e-12)
    assert results.pint.values.tolist() == [worth(1 << at) for at in range(len(expected))]
    assert results.toot.values.tolist() == [worth(everyone) - worth(everyone ^ 1 << at) for at in range(len(expected))]
    np.testing.assert_array_equal(np.isnan(results.marginal), results.member)


@seeded
@given(games())
def test_permutation_formula_and_efficiency(values):
    np.testing.assert_allclose(shapley_values(values), by_permutations(values), atol=1e-9)
    assert shapley_values(values).sum() == pytest.approx(values[-1], abs=1e-9)


@seeded
@given(games(least_players=2))
def test_symmetry(values):
    values[2::4] = values[1::4]
    assert shapley_values(values)[0] == pytest.approx(shapley_values(values)[1], abs=1e-9)


@seeded
@given(games())
def test_a_null_player_gets_nothing_and_changes_nothing(values):
    np.testing.assert_allclose(shapley_values(np.repeat(values, 2)), [0, *shapley_values(values)], atol=1e-9)


@seeded
@given(games(), st.floats(-9, 9), st.integers(0, 999))
def test_linearity(values, factor, seed):
    other = np.random.default_rng(seed).normal(size=len(values))
    combined = factor * shapley_values(values) + shapley_values(other)
    np.testing.assert_allclose(shapley_values(factor * values + other), combined, atol=1e-8)


def test_marginal_contributions():
    found = marginal_contributions(np.array([0.0, 1, 2, 7]), np.arange(4))
    np.testing.assert_array_equal(found, [[1, 2], [np.nan, 6], [5, np.nan], [np.nan, np.nan]])


@pytest.mark.long
def test_a_20_player_game_is_stored_and_reduced_in_under_1_gb(tmp_path):
    script = """
import pathlib, re, sys
from toy_games import ToySolver, fill
fill(pathlib.Path(sys.argv[1]), 20, ToySolver(lambda s: float((s & 63).bit_count() ** 2), null_players=2**20 - 64))
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
    if sys.platform != "linux":
        pytest.skip("peak memory is read from /proc")
    done = subprocess.run([sys.executable, "-c", script, tmp_path], cwd=ROOT / "tests", capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) * 1024 < 1e9
    results = open_results(tmp_path)
    assert results.marginal.shape == (2**20, 20)
    np.testing.assert_allclose(results.shapley, [6] * 6 + [0] * 14, atol=1e-9)
