"""The search for the best portfolio of a game that is too large to be exact: the coalition whose value exceeds its
cost most. It adds, drops and swaps players. Fitted values say which moves to try, and only coalitions that are solved
in every part can win, so the result has no sampling error. It is the best found, and is not proved to be the best.
Only coalitions that keep to the players' exclusions and requirements are tried.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from heapq import nlargest
from itertools import compress, islice, product
from typing import NamedTuple

import numpy as np

from ...cases.arrays import Flags, Floats
from ...cases.projects.relations import Relations
from .search import MAX_START_BYTES, Job, Searches, solve_all
from .shapley import screening_coalitions
from .table import PENDING, STATUSES, CoalitionList, GameTable, Solve, unpack_masks

FINALISTS_PER_ROUND = 4
MIN_FINALISTS, PLAYERS_PER_FINALIST = 64, 4
BASES, PEAKS = 3, 3
"""Moves start from the best coalitions so far, and from the best of those that no better one is a move away from."""
MAX_FITTED = 1000
"""Of a large sample, only so many of the best coalitions guide the search."""
OPTIMISM = 0.25
"""A move's score is its fitted net value, plus this share of what more it could have."""
UNRELATED = Relations.of(())


def max_finalists(player_count: int) -> int:
    return MIN_FINALISTS + player_count // PLAYERS_PER_FINALIST


class Goal(NamedTuple):
    """What makes a portfolio the best."""

    costs: Floats
    """By player."""
    weights: dict[int, Floats]
    """For each fleet, which is a coalition that serves together for some time, the weights of the parts. A portfolio's
    value is the sum over the fleets of the weighted value of its members there."""
    relations: Relations


def buildable(coalition: int, kept: int, relations: Relations) -> int:
    """With all that the players of `kept` require, less what those exclude, and less what then lacks a requirement.
    Of two others that exclude each other, the first stays."""
    required = relations.required.tolist()
    kept |= sum({1 << needed for own, needed in required if kept >> own & 1})
    coalition |= kept
    for one, other in relations.exclusive.tolist():
        if coalition >> one & coalition >> other & 1:
            coalition ^= 1 << (one if kept >> other & 1 else other)
    return coalition & ~sum({1 << own for own, needed in required if not coalition >> needed & 1})


class Fit:
    """What each player adds to any coalition: a mean of its known marginal contributions, in which those to similar
    coalitions count most. Its Shapley value counts as one to a coalition that has half of each other player."""

    def __init__(self, values: Mapping[int, float], shapley: Floats) -> None:
        count = len(shapley)
        known = [
            (player, coalition, values[coalition | 1 << player] - value)
            for coalition, value in values.items()
            for player in range(count)
            if not coalition >> player & 1 and coalition | 1 << player in values
        ]
        players, coalitions, marginals = zip(*known, strict=True)
        self._player, self._marginal = np.append(players, np.arange(count)), np.append(marginals, shapley)
        self._members = np.vstack([unpack_masks(list(coalitions), count), np.full((count, count), 0.5)])
        least, most = shapley.copy(), shapley.copy()
        np.minimum.at(least, self._player, self._marginal)
        np.maximum.at(most, self._player, self._marginal)
        # The Shapley value is a mean, so what lies to one side of it must be made up for on the other.
        self.least, self.most = np.minimum(least, 2 * shapley - most), np.maximum(most, 2 * shapley - least)
        self._size = np.maximum(most, -least) / (max(most.max(), -least.min()) or 1.0)

    def marginals(self, members: Flags) -> Floats:
        differs = np.abs(self._members - members)
        differs[np.arange(len(differs)), self._player] = 0.0
        weights = (differs @ self._size + 1e-9) ** -3
        return np.bincount(self._player, weights * self._marginal) / np.bincount(self._player, weights)


class _Merit(NamedTuple):
    """Of a move. The largest is tried first."""

    could_win: bool
    could_win_from_the_best: bool
    score: float
    coalition: int
    base: int


def next_finalists(
    values: Mapping[int, float], shapley: Floats, costs: Floats, relations: Relations
) -> list[tuple[int, int]]:
    """Coalitions to solve next, each with a known one that is near it."""
    count = len(costs)
    known = unpack_masks(list(values), count)
    net = dict(zip(values, (np.array(list(values.values())) - known @ costs).tolist(), strict=True))
    ranked = sorted(compress(net, relations.allows(known)), key=lambda each: (-net[each], each))[:MAX_FITTED]
    fit = Fit({coalition: values[coalition] for coalition in (*screening_coalitions(count), *ranked)}, shapley)

    def moves(base: int) -> Iterator[tuple[int, float, float]]:
        """Each with its fitted net value, and the most that it could have."""
        members = unpack_masks([base], count)[0]
        gains, outside = fit.marginals(members) - costs, np.flatnonzero(~members).tolist()
        for new in outside:
            yield base | 1 << new, net[base] + gains[new], net[base] + fit.most[new] - costs[new]
        for old in np.flatnonzero(members).tolist():
            yield (rest := base ^ 1 << old), net[base] - gains[old], net[base] - fit.least[old] + costs[old]
            left, then = net.get(rest, net[base] - gains[old]), fit.marginals(members & (np.arange(count) != old))
            for new in outside:
                # A swap seldom saves more than keeping both would.
                hope = min(left + fit.most[new] - costs[new], net.get(base | 1 << new, np.inf) + costs[old])
                yield rest | 1 << new, min(left + then[new] - costs[new], hope), hope

    def allowed_moves(base: int) -> Iterator[tuple[int, float, float]]:
        """What else a move must add or drop counts as it would alone."""
        members = unpack_masks([base], count)[0]
        gains = np.where(members, -1, 1) * (fit.marginals(members) - costs)
        hopes = np.where(members, costs - fit.least, fit.most - costs)
        for coalition, fitted, hope in moves(base):
            if (allowed := buildable(coalition, coalition & ~base, relations)) == coalition:
                yield coalition, fitted, hope
            else:
                changed = unpack_masks([allowed ^ base], count)[0]
                yield allowed, net[base] + gains[changed].sum(), net[base] + hopes[changed].sum()

    peaks = (each for at, each in enumerate(ranked) if all((each ^ other).bit_count() > 2 for other in ranked[:at]))
    merits: dict[int, _Merit] = {}
    for base in dict.fromkeys([*ranked[:BASES], *islice(peaks, PEAKS)]):
        for coalition, fitted, hope in allowed_moves(base) if relations.bind else moves(base):
            if coalition not in net and coalition not in merits:
                could_win, score = bool(hope > net[ranked[0]]), fitted + OPTIMISM * (hope - fitted)
                merits[coalition] = _Merit(could_win, could_win and base == ranked[0], score, coalition, base)
    return [(each.coalition, each.base) for each in nlargest(FINALISTS_PER_ROUND, merits.values())]


def rounds(
    values: Mapping[int, float], shapley: Floats, costs: Floats, relations: Relations = UNRELATED
) -> Iterator[list[tuple[int, int]]]:
    """The finalists of each round, as `next_finalists` gives them. `values` holds at least the screening, and the
    caller adds each round's. The first has the players that pay by their Shapley value, by TOOT, or by either."""
    count, limit = len(costs), len(values) + max_finalists(len(costs))
    everyone = (1 << count) - 1
    toot = np.array([values[everyone] - values[everyone ^ 1 << player] for player in range(count)])

    def seed(gains: Floats) -> int:
        """The best player comes last, and so prevails."""
        paying = [1 << at for at in np.argsort(gains, kind="stable").tolist() if gains[at] > 0]
        return reduce(lambda coalition, bit: buildable(coalition, bit, relations), paying, 0)

    seeds = [seed(each - costs) for each in (shapley, toot, np.maximum(shapley, toot))]
    if first := [(each, 0) for each in dict.fromkeys(seeds) if each not in values]:
        yield first
    while finalists := next_finalists(values, shapley, costs, relations)[: limit - len(values)]:
        yield finalists


def _are_known(values: Mapping[int, float]) -> bool:
    return not np.isnan(list(values.values())).any()


class Finalists:
    """Solves the search's coalitions in every part."""

    def __init__(
        self, table: GameTable, solves: Sequence[Solve | None], shapley: Floats, goal: Goal, *, plain: bool
    ) -> None:
        self._main, self._solves, self._shapley, self._goal, self._plain = table, solves, shapley, goal, plain
        self.found: dict[int, GameTable] = {}
        """Each coalition that a finalist needs, with the table of its round."""
        self._left = max_finalists(len(shapley)) * len(goal.weights)

    def counts(self) -> dict[str, int]:
        """Of the finalists' cells, with as many pending as the search may still ask for."""
        cells = [table.by_part(table.status)[:, table.coalitions.row(each)] for each, table in self.found.items()]
        counts = np.bincount(np.ravel(cells).astype(np.int64), minlength=len(STATUSES))
        counts[PENDING] += self._left * len(self._main.game.parts)
        return dict(zip(STATUSES, counts.tolist(), strict=True))

    def search(self) -> Searches[None]:
        """It ends at a failure, which the finalists' table then shows."""
        main, goal, count = self._main, self._goal, len(self._shapley)
        everyone, parts = (1 << count) - 1, range(len(main.game.parts))
        start_bytes = sum(solve.start_bytes for part in parts if (solve := self._solve_of(part, 0)))
        keep_start = self._left * start_bytes <= MAX_START_BYTES
        # The screening of each fleet, from the fleet itself.
        yield from self._settle([(everyone, 0)], keep_start)
        yield from self._settle([(everyone ^ 1 << player, everyone) for player in range(count)], keep_start)
        listed = map(main.coalitions.coalition, range(main.row_count))
        values = {each: self._value(each) for each in listed if all(self._has(each & fleet) for fleet in goal.weights)}
        service = unpack_masks(list(goal.weights), count).T @ np.sum(list(goal.weights.values()), axis=1)
        guide = self._shapley * service / main.game.weights.sum()
        for finalists in rounds(values, guide, goal.costs, goal.relations) if _are_known(values) else ():
            yield from self._settle(finalists, keep_start)
            self._left -= len(finalists) * len(goal.weights)
            values |= {coalition: self._value(coalition) for coalition, _ in finalists}
            if not _are_known(values):
                break
        self._left = 0

    def _settle(self, finalists: list[tuple[int, int]], keep_start: bool) -> Searches[None]:
        """Solves their members in each fleet, from those of their bases."""
        cuts = {coalition & fleet: base & fleet for coalition, base in finalists for fleet in self._goal.weights}
        if not (cuts := {coalition: base for coalition, base in cuts.items() if not self._has(coalition)}):
            return
        table, jobs = GameTable(self._main.game, CoalitionList([0, *cuts], len(self._shapley))), []
        self._copy(0, table)
        self.found |= dict.fromkeys(cuts, table)
        for part, (coalition, base) in product(range(len(table.game.parts)), cuts.items()):
            near = None if self._plain else self._solve_of(part, base)
            if near and near.proves(coalition):
                table.infer(near, table.cell(part, coalition))
            else:
                jobs.append(Job(part, coalition, near.number if near and not near.has_failed else -1, keep_start))
        yield from solve_all(jobs, table)

    def _has(self, coalition: int) -> bool:
        return coalition in self.found or coalition in self._main.coalitions

    def _value(self, portfolio: int) -> float:
        def objective(coalition: int) -> Floats:
            table = self.found.get(coalition, self._main)
            return table.by_part(table.objective)[:, table.coalitions.row(coalition)]

        changes = (own @ (objective(portfolio & fleet) - objective(0)) for fleet, own in self._goal.weights.items())
        return self._main.game.sign * float(sum(changes))

    def copy_to(self, table: GameTable) -> None:
        for coalition in self.found:
            self._copy(coalition, table)

    def _copy(self, coalition: int, table: GameTable) -> None:
        own = self.found.get(coalition, self._main)
        for name in ("status", "objective", "solve"):
            column = own.by_part(getattr(own, name))[:, own.coalitions.row(coalition)]
            table.by_part(getattr(table, name))[:, table.coalitions.row(coalition)] = column

    def _solve_of(self, part: int, coalition: int) -> Solve | None:
        table = self.found.get(coalition, self._main)
        return self._solves[int(table.solve[table.cell(part, coalition)])]
