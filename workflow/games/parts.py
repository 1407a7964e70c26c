"""A game played part by part: each has a table, players and a sample of its own, and their values add up.

A first round plays the exact parts and screens the others. That shows where the players overlap most, and the samples
go there. A later round opens a part anew, and finds what is known of it in the solve log.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from operator import and_
from typing import NamedTuple

import numpy as np

from ...cases.arrays import Floats
from ...solvers.outcome import members_of
from .repairs import Repairs
from .sampling import Design, designer, summed, without_idle
from .search import ListSearch, Searches, SideBySide, begin_list, walk
from .shapley import screening_coalitions, shapley_values
from .table import (
    FAILED,
    PENDING,
    STATUSES,
    CoalitionList,
    Estimate,
    Estimator,
    GameTable,
    Lattice,
    PartValues,
    Solve,
    values_of,
)

OPEN_PARTS_PER_WORKER = 64


class Levers(NamedTuple):
    """How coalitions are solved."""

    plain: bool
    is_grand_cold: bool
    """If not, the grand coalition waits for the empty one, which may prove it or else gives its start."""
    polish: bool = False
    multistart: bool = False
    worker_count: int = 1


class Parts:
    def __init__(
        self,
        whole: GameTable,
        budgets: Sequence[int],
        sampled: list[int],
        solves: Sequence[Solve | None],
        levers: Levers,
    ) -> None:
        """`sampled` are the numbers of the parts that are. The others are played by the game's method, or exactly."""
        self._whole, self._game, self._solves, self._levers = whole, whole.game, solves, levers
        self._budgets, self._sampled = budgets, sampled
        self._estimates = np.zeros((len(Estimate._fields), len(budgets), len(whole.game.players)))
        self._spreads = np.zeros(len(budgets))
        self._open: dict[int, GameTable] = {}
        self._counts = np.zeros((len(budgets), len(STATUSES)), dtype=np.int64)
        self._planned = np.array(budgets, dtype=np.int64)

    def estimates(self) -> tuple[Floats, Floats]:
        """Of a sampled game, the Shapley values and their standard errors."""
        return summed(self._estimates, self._game.weights)

    def counts(self) -> dict[str, int]:
        """Of the cells by status. Those of samples that are not yet drawn count as pending."""
        for number in self._open:
            self._count(number)
        counts = self._counts.sum(axis=0)
        counts[PENDING] = np.maximum(self._planned - self._counts.sum(axis=1), 0).sum()
        return dict(zip(STATUSES, counts.tolist(), strict=True))

    def play(self, seed: int, target_error: float | None, growth: float) -> Searches[None]:
        """With a target, the samples grow by `growth` until no standard error is larger."""
        is_sampled = set(self._sampled).__contains__
        numbers = range(len(self._budgets))
        yield self._side_by_side((at, self._screen(at) if is_sampled(at) else self._play_whole(at)) for at in numbers)
        sampled = [at for at in self._sampled if not self._counts[at, FAILED]]
        counts = [len(self._game.players_of(self._game.parts[at])) for at in sampled]
        budgets, shares = [self._budgets[at] for at in sampled], [1.0]
        while target_error and sampled and shares[0] / growth * sum(budgets) >= 4 * sum(counts):
            shares.insert(0, shares[0] / growth)
        for share in shares if sampled else ():
            design_of, sizes = designer(counts, budgets, self._spreads[sampled], share)
            if share == 1:
                self._planned[sampled] = sizes
            designs = ((at, partial(design_of, position, seed << 32 | at)) for position, at in enumerate(sampled))
            yield self._side_by_side((at, self._sample(at, design, is_last=share == 1)) for at, design in designs)
            if not self.estimates()[1].max() > (target_error or 0.0):
                break
        self._planned[:] = 0

    def _side_by_side(self, by_part: Iterable[tuple[int, Searches[None]]]) -> SideBySide:
        return SideBySide(by_part, OPEN_PARTS_PER_WORKER * self._levers.worker_count)

    def _play_whole(self, number: int) -> Searches[None]:
        count, levers = len(self._game.players_of(self._game.parts[number])), self._levers
        if is_exact := self._game.method in ("exact", "sampled") or not count:
            table = self._begin(number, "exact", lattice := Lattice(tuple(range(count))))
            yield from walk(table, lattice, plain=levers.plain, is_grand_cold=levers.is_grand_cold)
        else:
            listed = [0, (1 << count) - 1] if self._game.method == "plan" else screening_coalitions(count)
            table = self._begin(number, self._game.method, CoalitionList(listed, count))
            yield from begin_list(table, plain=levers.plain, is_grand_cold=levers.is_grand_cold)
        yield from self._mend(table)
        self._end(number, _exact if is_exact else partial(_unknown, count))
        self._planned[number] = 0

    def _screen(self, number: int) -> Searches[None]:
        part = self._game.parts[number]
        count = len(self._game.players_of(part))
        table = self._begin(number, "sampled", CoalitionList(screening_coalitions(count), count))
        yield from self._begin_sample(table)
        values, everyone = values_of(table, self._solves), (1 << count) - 1
        alone, without = (values[[table.cell(0, side ^ 1 << at) for at in range(count)]] for side in (0, everyone))
        self._spreads[number] = abs(part.weight) * np.linalg.norm(alone + without - values[-1])
        self._end(number, partial(_unknown, count))

    def _sample(self, number: int, design_of: Callable[[], Design], *, is_last: bool) -> Searches[None]:
        design = design_of()
        table = self._begin(number, "sampled", design.coalitions)
        search = yield from self._begin_sample(table)
        yield from search.settle(list(map(design.coalitions.coalition, range(table.row_count))), chains=design.chains)
        yield from self._mend(table)
        # A player is idle if every solve proves that it can join or leave without a change.
        solves = filter(None, (self._solves[at] for at in np.unique(table.solve).tolist()))
        idle = reduce(and_, (solve.allowed & ~solve.required for solve in solves))
        estimator = design.estimator(values_of(table, self._solves))
        self._end(number, without_idle(estimator, members_of(idle, len(table.game.players))))
        if is_last:
            self._planned[number] = 0

    def _begin_sample(self, table: GameTable) -> Searches[ListSearch]:
        """Only repairs of local optima would start from the solves of the screening."""
        plain, is_cold = self._levers.plain, self._levers.is_grand_cold
        return begin_list(table, plain=plain, is_grand_cold=is_cold, keeps_starts=not self._game.is_convex)

    def _mend(self, table: GameTable) -> Searches[None]:
        levers = self._levers
        return Repairs(table, infer=not levers.plain).mend(polish=levers.polish, multistart=levers.multistart)

    def _begin(self, number: int, method: str, coalitions: Lattice | CoalitionList) -> GameTable:
        self._open[number] = GameTable(self._game.of_part(self._game.parts[number], method), coalitions)
        return self._open[number]

    def _end(self, number: int, estimator: Estimator) -> None:
        self._count(number)
        table, part = self._open.pop(number), self._game.parts[number]
        players = self._game.players_of(part)
        self._whole.take_part(number, table)
        self._whole.part_values[number] = PartValues(players, table.solves_with_value().astype(np.int32), estimator)
        if self._sampled:
            self._estimates[:, number, list(players)] = np.concatenate(estimator(values_of(table, self._solves)[None]))

    def _count(self, number: int) -> None:
        """A part that is opened anew shows what it had, until it has caught up."""
        counts = np.bincount(self._open[number].status, minlength=len(STATUSES))
        counts[PENDING] = 0
        if counts.sum() >= self._counts[number].sum():
            self._counts[number] = counts


def _exact(values: Floats) -> Estimate:
    shapley = shapley_values(values)
    return Estimate(shapley, 0 * shapley, 0 * shapley)


def _unknown(player_count: int, values: Floats) -> Estimate:
    unknown = np.full((len(values), player_count), np.nan)
    return Estimate(unknown, unknown, unknown)
