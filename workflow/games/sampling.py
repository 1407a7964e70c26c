"""Which coalitions a sample holds, and the Shapley values that are estimated from them. There are two designs.

Pairs of complements, with a regression, follow Leverage SHAP (Musco and Witter, 2025): every size gets the same number
of coalitions, without replacement. Three things are added. All coalitions of one player, and of all but one, are taken.
The sample is balanced over the players. And each size has an intercept of its own, which takes out what depends on
size alone.

Random orders of joining need far fewer coalitions, have no bias, and each coalition is one player away from the last.
So they suit a game of many parts, whose errors cancel while their biases would not.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, islice
from math import comb
from typing import Protocol

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from ...cases.players import min_budget
from ...solvers.outcome import mask_of
from .shapley import screening_coalitions
from .table import CoalitionList, Estimate, Estimator

CANDIDATES = 8
MIN_ORDERS = 2
"""The least from which an error can be estimated."""
MAX_ORDERS_FACTOR = 8
"""No part gets more than this many times the orders that its own budget would buy."""
MIN_EFFECTIVE_PARTS = 4
"""If fewer parts make up the error, a few orders in each would estimate it too roughly."""
INTERVAL_ERRORS = 2.0
"""A 95% interval reaches this many standard errors to each side."""


class Design(Protocol):
    """The sample of one part."""

    coalitions: CoalitionList
    chains: list[list[int]]
    """Coalitions that are best solved one after another."""

    def estimator(self, values: Floats) -> Estimator:
        """It may be tuned to the `values` of the screening, and is then linear in whatever it is given."""


class Pairs:
    def __init__(self, player_count: int, budget: int, seed: int) -> None:
        self.coalitions = CoalitionList(sampled_coalitions(player_count, budget, seed), player_count)
        self.chains: list[list[int]] = []

    def estimator(self, values: Floats) -> Estimator:
        def estimate(own: Floats) -> Estimate:
            shapley, errors = estimate_shapley(self.coalitions.members(np.arange(own.shape[1])), own)
            return Estimate(shapley, errors, 0 * errors)

        return estimate


class Orders:
    """More orders with the same seed only add chains."""

    def __init__(self, player_count: int, count: int, seed: int) -> None:
        chance, everyone = np.random.default_rng(seed), (1 << player_count) - 1
        orders = [chance.permutation(player_count).tolist() for _ in range(count)]
        self.chains = [list(accumulate((1 << player for player in order), initial=0)) for order in orders]
        listed = [*screening_coalitions(player_count), *(each for chain in self.chains for each in chain)]
        self.coalitions = CoalitionList(listed, player_count)
        bits, row = [1 << player for player in range(player_count)], self.coalitions.row
        self._rows = _OrderRows(
            alone=np.array([row(bit) for bit in bits]),
            without=np.array([row(everyone ^ bit) for bit in bits]),
            chains=np.array([list(map(row, chain)) for chain in self.chains]),
            places=np.argsort(orders),
        )

    def estimator(self, values: Floats) -> Estimator:
        """A marginal contribution goes from PINT, in the first place of an order, to TOOT in the last. The control
        variate takes it to do so along a power of the place, such that the players' means add up to v(N)."""
        rows = self._rows
        pint, toot = np.nan_to_num(rows.ends(values))
        gap = pint - toot
        mean = np.clip(np.nan_to_num(values[-1] - toot.sum()) / gap.sum(), 0.02, 0.98) if gap.sum() else 0.5
        curve = np.linspace(1, 0, len(gap)) ** (1 / mean - 1) * gap.any()
        by_place, shares = (curve - curve.mean())[rows.places], gap**2 / (gap @ gap or 1.0)

        def estimate(own: Floats) -> Estimate:
            marginals = np.take_along_axis(np.diff(own[:, rows.chains]), rows.places[None], axis=-1)
            first, last = (each[:, None] for each in rows.ends(own))
            control, ranges = (first - last) * by_place, np.ptp(np.hstack([first, marginals, last]), axis=1)
            # Its mean is 0. Its sum goes back to the players, so that each order still adds up to v(N).
            marginals -= control - control.sum(axis=-1, keepdims=True) * shares
            marginals += 0 * own.sum(axis=-1)[:, None, None]
            count = len(by_place)
            return Estimate(marginals.mean(axis=1), marginals.std(axis=1, ddof=1) / np.sqrt(count), ranges / count)

        return estimate


@dataclass(frozen=True)
class _OrderRows:
    alone: Indices
    without: Indices
    chains: Indices
    places: Indices
    """By order and player."""

    def ends(self, values: Floats) -> tuple[Floats, Floats]:
        """PINT and TOOT."""
        return values[..., self.alone], values[..., -1:] - values[..., self.without]


def designer(
    player_counts: Sequence[int], budgets: Sequence[int], spreads: Floats, share: float = 1.0
) -> tuple[Callable[[int, int], Design], Indices]:
    """What makes a part's design from its position and a seed, and about how many coalitions each will have.

    `spreads` say how far each part's PINT and TOOT lie apart, with its weight. Only a `share` of the budgets is used.
    """
    counts, full = np.array(player_counts), np.array(budgets)
    least = np.array([min_budget(count) for count in player_counts])
    if spreads.sum() ** 2 < MIN_EFFECTIVE_PARTS * (spreads @ spreads) and (full >= least).all():
        sizes = np.maximum((share * full).astype(np.int64), least)
        return lambda at, seed: Pairs(player_counts[at], int(sizes[at]), seed), sizes
    screened, per_order = 2 * counts + 2, counts - 3
    most = MAX_ORDERS_FACTOR * np.maximum((full - screened) // per_order, MIN_ORDERS)
    merit = spreads / np.sqrt(per_order)

    def orders_at(scale: float) -> Indices:
        return np.clip(scale * merit / (merit.max() or 1.0), MIN_ORDERS, most).astype(np.int64)

    # Neyman's allocation, at the largest scale that the budgets allow together.
    low, high = 0.0, 1e3 * most.max()
    for _ in range(60):
        middle = (low + high) / 2
        fits = np.sum(screened + orders_at(middle) * per_order) <= share * full.sum()
        low, high = (middle, high) if fits else (low, middle)
    orders = orders_at(low * (1 - 1e-6))
    return lambda at, seed: Orders(player_counts[at], int(orders[at]), seed), screened + orders * per_order


def without_idle(estimator: Estimator, is_idle: Flags) -> Estimator:
    """The idle players get exactly 0, and the others share the noise that they had."""

    def estimate(values: Floats) -> Estimate:
        shapley, errors, jumps = estimator(values)
        shapley = shapley + shapley[:, is_idle].sum(axis=1, keepdims=True) / max(np.sum(~is_idle), 1)
        return Estimate(shapley * ~is_idle + 0.0, errors * ~is_idle, jumps * ~is_idle)

    return estimate


def summed(by_part: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """A game's Shapley values and standard errors, from the fields of an `Estimate` by part and player.

    Each part has a seed of its own, so their errors are independent. A sample that misses a rare and large marginal
    contribution has both too low an estimate and too little scatter. So the largest jump counts as one more error.
    """
    shapley, errors, jumps = by_part * weights[:, None]
    return shapley.sum(axis=0) + 0.0, np.sqrt(np.sum(errors**2, axis=0) + np.max(jumps**2, axis=0))


def rank_ranges(shapley: Floats, errors: Floats) -> tuple[Indices, Indices]:
    """Each player's best and worst rank. One is surely before another if their 95% intervals lie apart."""
    lower, upper = shapley - INTERVAL_ERRORS * errors, shapley + INTERVAL_ERRORS * errors
    surely, perhaps = (
        len(shapley) - np.searchsorted(np.sort(theirs), own, side="right")
        for theirs, own in ((lower, upper), (upper, lower))
    )
    return 1 + surely, 1 + perhaps - (upper > lower)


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
