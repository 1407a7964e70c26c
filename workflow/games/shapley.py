"""Shapley values and their kin: exact, from the values of all coalitions by bit mask, or estimated from a sample.

The estimate is a regression on pairs of coalitions, in the design of Leverage SHAP (Musco and Witter, 2025): every
size gets the same number of coalitions, each with its complement, without replacement. Three things are added.
All coalitions of one player, and of all but one, are taken.
The sample is balanced over the players. And each size has an intercept of its own, which takes out what depends on
size alone.
"""

from collections.abc import Iterator
from itertools import islice
from math import comb

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from ...solvers.outcome import mask_of

CANDIDATES = 8


def player_count_of(values: Floats) -> int:
    return len(values).bit_length() - 1


def shapley_values(values: Floats) -> Floats:
    """NaN for every player if any coalition's value is NaN, since each Shapley value needs them all."""
    count = player_count_of(values)
    return np.array([_weighted_by_size(_differences(values, player)) for player in range(count)])


def marginal_contributions(values: Floats, coalitions: Indices) -> Floats:
    """v(S + i) - v(S) by coalition and player, and NaN where i is in S."""
    joined = coalitions[:, None] | 1 << np.arange(player_count_of(values))
    return np.where(joined == coalitions[:, None], np.nan, values[joined] - values[coalitions, None])


def interaction_values(values: Floats) -> Floats:
    """The pairwise Shapley interaction index: the Shapley value of j in the game of what i adds. NaN where i = j."""
    count = player_count_of(values)
    index = np.full((count, count), np.nan)
    for player in range(count):
        added = _differences(values, player)
        for other in range(player):
            index[player, other] = index[other, player] = _weighted_by_size(_differences(added, other))
    return index


def shapley_leeway(gaps: Floats) -> tuple[Floats, Floats]:
    """If each coalition's value may be higher by up to its gap, how far each Shapley value may be lower, and higher."""
    halves = [gaps.reshape(-1, 2, 1 << player) for player in range(player_count_of(gaps))]
    lower, higher = (np.array([_weighted_by_size(each[:, side].ravel()) for each in halves]) for side in (0, 1))
    return lower, higher


def by_merit(merit: Floats) -> list[int]:
    """Players from best to worst. Those that differ only by the solver's noise keep their order."""
    scale = np.nanmax(np.abs(merit), initial=1.0)
    return np.argsort(-np.round(merit / scale, 5), kind="stable").tolist()


def _differences(values: Floats, player: int) -> Floats:
    """v(S + player) - v(S), as the values of a game among the other players."""
    halves = values.reshape(-1, 2, 1 << player)
    return (halves[:, 1] - halves[:, 0]).ravel()


def _weighted_by_size(values: Floats) -> float:
    """The mean, over the coalitions' sizes, of the mean value at each size."""
    count = player_count_of(values)
    totals = np.bincount(np.bitwise_count(np.arange(len(values))), values)
    return float(np.mean(totals / [comb(count, size) for size in range(count + 1)]))


def screening_coalitions(player_count: int) -> list[int]:
    """None, all, each player alone, and each left out."""
    everyone = (1 << player_count) - 1
    alone = [0, *(1 << player for player in range(player_count))]
    return list(dict.fromkeys(coalition for each in alone for coalition in (each, everyone ^ each)))


def sampled_coalitions(player_count: int, budget: int, seed: int) -> list[int]:
    """A larger budget with the same seed only makes the list longer."""
    first, everyone = screening_coalitions(player_count), (1 << player_count) - 1
    pairs = islice(_pairs(player_count, np.random.default_rng(seed)), max(budget - len(first), 0) // 2)
    return first + [coalition for each in pairs for coalition in (each, everyone ^ each)]


def _pairs(player_count: int, chance: np.random.Generator) -> Iterator[int]:
    """The smaller half of each pair, from each size in turn until it has none left."""
    everyone = (1 << player_count) - 1
    left = {size: _pair_count(player_count, size) for size in range(2, player_count // 2 + 1)}
    seen: set[int] = set()
    likeness = np.zeros((player_count, player_count))
    turn = 0
    while left := {size: count for size, count in left.items() if count}:
        turn += 1
        for size in left:
            if 2 * size == player_count and turn > 2 and turn % 2:
                continue  # both halves of such a pair are of this size
            candidates: list[Flags] = []
            while not candidates or (len(candidates) < CANDIDATES and left[size] > CANDIDATES):
                members = chance.permutation(player_count) < size
                if mask_of(np.flatnonzero(members)) not in seen:
                    candidates.append(members)
            # Of a few random candidates, take the one that is least like the sample so far. No player is favoured,
            # so each coalition of a size stays equally likely.
            centred = np.array(candidates) - size / player_count
            best = int(np.argmin(np.sum(centred @ likeness * centred, axis=1).round(6)))
            likeness += np.outer(centred[best], centred[best]) / (size * (player_count - size))
            coalition = mask_of(np.flatnonzero(candidates[best]))
            seen |= {coalition, everyone ^ coalition}
            left[size] -= 1
            yield coalition


def _pair_count(player_count: int, size: int) -> int:
    return comb(player_count, size) // (2 if 2 * size == player_count else 1)


def estimate_shapley(members: Flags, values: Floats) -> tuple[Floats, Floats]:
    """Estimates that add up to v(N), and their standard errors. NaN if any value is missing, since leaving out the
    failed solves would bias the rest.

    The rows are in the order of their bit masks, so that each coalition's complement mirrors it. `values` may have
    a leading axis, for several games at once.
    """
    player_count, total = members.shape[1], values[..., -1:] + 0 * values.sum(axis=-1, keepdims=True)
    if player_count < 2:
        return total, 0 * total
    sizes = members.sum(axis=1)
    is_smaller_half = (sizes > 0) & ((2 * sizes < player_count) | ((2 * sizes == player_count) & members[:, 0]))
    sizes, gaps = sizes[is_smaller_half], ((values - values[..., ::-1]) / 2)[..., is_smaller_half]
    design = members[is_smaller_half] - sizes[:, None] / player_count
    weights, unsampled, leverage = (np.zeros(len(sizes)) for _ in range(3))
    for size in np.unique(sizes).tolist():
        rows = sizes == size
        count, is_middle = int(rows.sum()), 2 * size == player_count
        weights[rows] = 1 / (size * (player_count - size) * count * (2 if is_middle else 1))
        unsampled[rows] = 1 - count / _pair_count(player_count, size)
        if not is_middle:
            design[rows] -= design[rows].mean(axis=0)
            gaps[..., rows] -= gaps[..., rows].mean(axis=-1, keepdims=True)
            leverage[rows] = 1 / count
    # The design's rows add up to 0, so adding a constant to the normal matrix only makes it invertible.
    normal = design.T @ (weights[:, None] * design)
    influence = np.linalg.solve(normal + np.trace(normal) / player_count**2, design.T * weights)
    deviations = gaps @ influence.T
    # The jackknife: how far the estimate would move without each pair, less where most pairs of a size were taken.
    leverage += np.einsum("ij,ji->i", design, influence)
    residuals = (gaps - deviations @ design.T) / np.maximum(1 - leverage, 1e-9)
    return total / player_count + deviations, np.sqrt((residuals**2 * unsampled) @ influence.T**2) + 0 * total
