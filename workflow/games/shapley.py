"""Shapley values and their kin, from the values of all coalitions by bit mask."""

from functools import lru_cache
from math import comb

import numpy as np

from ...cases.arrays import Floats, Indices


def player_count_of(values: Floats) -> int:
    return int(values.shape[-1]).bit_length() - 1


def shapley_values(values: Floats) -> Floats:
    """NaN for every player if any coalition's value is NaN, since each Shapley value needs them all. The
    values may have a leading axis, for several games at once."""
    count = player_count_of(values)
    by_player = np.array([_weighted_by_size(_differences(values, player)) for player in range(count)])
    return by_player.reshape(count, *values.shape[:-1]).T


def marginal_contributions(values: Floats, coalitions: Indices) -> Floats:
    """v(S + i) - v(S) by coalition and player, and NaN where i is in S."""
    joined = coalitions[:, None] | 1 << np.arange(player_count_of(values))
    return np.where(joined == coalitions[:, None], np.nan, values[joined] - values[coalitions, None])


def marginal_range(values: Floats) -> Floats:
    """The least and the greatest marginal contribution, each by player. NaN if any coalition's value is."""
    added = (_differences(values, player) for player in range(player_count_of(values)))
    return np.array([(each.min(), each.max()) for each in added]).T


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
    halves = values.reshape(*values.shape[:-1], values.shape[-1] >> player + 1, 2, 1 << player)
    return (halves[..., 1, :] - halves[..., 0, :]).reshape(*values.shape[:-1], values.shape[-1] // 2)


def _weighted_by_size(values: Floats) -> Floats:
    """The mean, over the coalitions' sizes, of the mean value at each size."""
    return (values * _weights(player_count_of(values))).sum(axis=-1)


@lru_cache(maxsize=4)
def _weights(player_count: int) -> Floats:
    by_size = np.array([1 / comb(player_count, size) / (player_count + 1) for size in range(player_count + 1)])
    return by_size[np.bitwise_count(np.arange(1 << player_count))]


def screening_coalitions(player_count: int) -> list[int]:
    """None, all, each player alone, and each left out."""
    everyone = (1 << player_count) - 1
    alone = [0, *(1 << player for player in range(player_count))]
    return list(dict.fromkeys(coalition for each in alone for coalition in (each, everyone ^ each)))
