"""What is known of a game so far: a cell for each part and coalition, which names the solve that answers it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...cases.arrays import Array, Flags, Floats, Indices
from ...solvers.outcome import resolution
from .game import Game

STATUSES = ("pending", "solved", "inferred", "failed")
PENDING, SOLVED, INFERRED, FAILED = range(4)


class Coalitions(ABC):
    """Those that a method needs, as numbered rows. The empty one comes first, and the grand one last."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def __contains__(self, coalition: int) -> bool: ...

    @abstractmethod
    def coalition(self, row: int) -> int: ...

    @abstractmethod
    def row(self, coalition: int) -> int: ...

    @abstractmethod
    def members(self, rows: Indices) -> Flags:
        """By row and player."""

    @abstractmethod
    def rows_between(self, required: int, allowed: int) -> Indices:
        """The rows whose coalitions hold `required` and lie within `allowed`."""

    @abstractmethod
    def nested_pairs(self) -> Iterator[tuple[Indices, Indices]]:
        """Blocks of (smaller, larger) rows, each smaller coalition lying inside its larger one."""

    @abstractmethod
    def neighbours(self, row: int) -> Indices: ...


class Lattice(Coalitions):
    """Every coalition of some of a game's players. Bit k of a row's number stands for `players[k]`."""

    def __init__(self, players: tuple[int, ...]) -> None:
        self.players = players
        self.bits = 1 << np.arange(len(players), dtype=np.int64)
        self._is_identity = players == tuple(range(len(players)))

    def __len__(self) -> int:
        return 1 << len(self.players)

    def __contains__(self, coalition: int) -> bool:
        return self.coalition(self.row(coalition)) == coalition

    def coalition(self, row: int) -> int:
        if self._is_identity:
            return row
        return sum(1 << player for bit, player in enumerate(self.players) if row >> bit & 1)

    def row(self, coalition: int) -> int:
        """Members that do not play in this lattice are ignored."""
        if self._is_identity:
            return coalition & len(self) - 1
        return sum(1 << bit for bit, player in enumerate(self.players) if coalition >> player & 1)

    def members(self, rows: Indices) -> Flags:
        return rows[:, None] & self.bits > 0

    def rows_between(self, required: int, allowed: int) -> Indices:
        first = self.row(required)
        if self.coalition(first) != required:
            return np.zeros(0, dtype=np.int64)
        rows = np.array([first])
        for bit in self.bits[self.bits & self.row(allowed) & ~first > 0]:
            rows = np.concatenate([rows, rows | bit])
        return rows

    def nested_pairs(self) -> Iterator[tuple[Indices, Indices]]:
        for bit in self.bits:
            halves = np.arange(len(self)).reshape(-1, 2, bit)
            yield halves[:, 0].ravel(), halves[:, 1].ravel()

    def neighbours(self, row: int) -> Indices:
        return row ^ self.bits


class CoalitionList(Coalitions):
    """Some coalitions, in the order of their bit masks."""

    def __init__(self, coalitions: Sequence[int], player_count: int) -> None:
        self._coalitions, self._player_count = sorted(set(coalitions)), player_count
        self._rows = {coalition: row for row, coalition in enumerate(self._coalitions)}
        self._words = _words(self._coalitions, player_count)

    def __len__(self) -> int:
        return len(self._coalitions)

    def __contains__(self, coalition: int) -> bool:
        return coalition in self._rows

    def coalition(self, row: int) -> int:
        return self._coalitions[row]

    def row(self, coalition: int) -> int:
        return self._rows[coalition]

    def members(self, rows: Indices) -> Flags:
        packed = np.ascontiguousarray(self._words.T[rows]).view(np.uint8)
        return np.unpackbits(packed, axis=1, count=self._player_count, bitorder="little").view(bool)

    def rows_between(self, required: int, allowed: int) -> Indices:
        both = _words([required, allowed], self._player_count)
        return np.flatnonzero(~(both[:, :1] & ~self._words | self._words & ~both[:, 1:]).any(axis=0))

    def nested_pairs(self) -> Iterator[tuple[Indices, Indices]]:
        """Sampled coalitions seldom lie inside each other, so each is compared with those of the screening."""
        everyone = self._coalitions[-1]
        for coalition in (0, *(1 << player for player in range(self._player_count))):
            if coalition in self._rows:
                above = self.rows_between(coalition, everyone)
                yield np.full(len(above), self._rows[coalition]), above
            if everyone ^ coalition in self._rows:
                below = self.rows_between(0, everyone ^ coalition)
                yield below, np.full(len(below), self._rows[everyone ^ coalition])

    def neighbours(self, row: int) -> Indices:
        """The listed coalitions that differ by one player, and the empty and the grand one."""
        near = (self._coalitions[row] ^ 1 << player for player in range(self._player_count))
        return np.array([0, len(self) - 1, *(self._rows[each] for each in near if each in self._rows)])


def _words(masks: list[int], player_count: int) -> Array:
    """By word of 64 players, and by coalition."""
    width = player_count // 64 + 1
    data = b"".join(mask.to_bytes(8 * width, "little") for mask in masks)
    return np.frombuffer(data, dtype="<u8").reshape(len(masks), width).T.copy()


def unpack_masks(masks: list[int], player_count: int) -> Flags:
    width = -(-player_count // 8)
    packed = np.frombuffer(b"".join(mask.to_bytes(width, "little") for mask in masks), dtype=np.uint8)
    return np.unpackbits(packed.reshape(len(masks), width), axis=1, count=player_count, bitorder="little").astype(bool)


def pack_masks(members: Flags) -> list[int]:
    return [int.from_bytes(row.tobytes(), "little") for row in np.packbits(members, axis=1, bitorder="little")]


class Solve(NamedTuple):
    """What a search needs to know of an outcome. The solve log has the rest, under `number`."""

    number: int
    part: int
    coalition: int
    has_failed: bool
    objective: float
    metric: float
    """The one that is shared out."""
    required: int
    allowed: int
    source: int
    """The number of the solve that it started from, or -1."""
    seconds: float
    start_bytes: int
    iterations: int

    def proves(self, coalition: int) -> bool:
        return not (self.has_failed or self.required & ~coalition or coalition & ~self.allowed)


class Estimate(NamedTuple):
    """By metric and player. `np.array` stacks the three."""

    shapley: Floats
    errors: Floats
    """Standard errors, from the sample's own scatter."""
    jumps: Floats
    """How far one more draw could move the estimate, as far as the marginal contributions are known to range."""


Estimator = Callable[[Floats], Estimate]
"""Of one part, from values by metric and row. The Shapley values are linear in these, so those of metrics that add up
to another add up to that one's."""


class PartValues(NamedTuple):
    """How a part that has a table of its own gets its Shapley values, for any metric."""

    players: tuple[int, ...]
    solves: Indices
    """By row of that table, the number of the solve that gives the value, or -1."""
    estimator: Estimator


class Totals(NamedTuple):
    """By coalition, over all parts."""

    status: Array
    objective: Floats
    solve: Indices
    """A solve that failed, or else the latest."""


class GameTable:
    """The arrays are by cell. The cells of one part stand together, in the order of the coalitions' rows."""

    def __init__(self, game: Game, coalitions: Coalitions) -> None:
        self.game, self.coalitions, self.row_count = game, coalitions, len(coalitions)
        count = len(game.parts) * self.row_count
        self.status = np.full(count, PENDING, dtype=np.int8)
        self.objective = np.full(count, np.nan)
        self.solve = np.full(count, -1, dtype=np.int64)
        self.improvement = np.zeros(count)
        self.part_values: dict[int, PartValues] = {}
        """Of a game that is played by part."""

    def cell(self, part: int, coalition: int) -> int:
        return part * self.row_count + self.coalitions.row(coalition)

    def part_and_coalition(self, cell: int) -> tuple[int, int]:
        part, row = divmod(cell, self.row_count)
        return part, self.coalitions.coalition(row)

    def by_part(self, by_cell: Array) -> Array:
        return by_cell.reshape(-1, self.row_count)

    def cells_between(self, part: int, required: int, allowed: int) -> Indices:
        return part * self.row_count + self.coalitions.rows_between(required, allowed)

    def neighbours(self, cell: int) -> Indices:
        return cell - cell % self.row_count + self.coalitions.neighbours(cell % self.row_count)

    def solves_with_value(self) -> Indices:
        """By cell, and -1 where there is none."""
        return np.where(np.isnan(self.objective), -1, self.solve)

    def record(self, solve: Solve) -> int:
        cell = self.cell(solve.part, solve.coalition)
        self.status[cell] = FAILED if solve.has_failed else SOLVED
        self.objective[cell], self.solve[cell] = solve.objective, solve.number
        return cell

    def infer(self, solve: Solve, cells: Indices | int) -> None:
        self.status[cells], self.objective[cells], self.solve[cells] = INFERRED, solve.objective, solve.number

    def take_part(self, number: int, own: "GameTable") -> None:
        """Fill in a part from its own table. Each coalition counts as those of its members that play there. If any
        solve has failed, the grand coalition shows that, since the others may not be listed here."""
        players = list(self.game.players_of(self.game.parts[number]))
        members = self.coalitions.members(np.arange(self.row_count))[:, players]
        rows = np.array([own.coalitions.row(coalition) for coalition in pack_masks(members)])
        if len(failed := np.flatnonzero(own.status == FAILED)):
            rows[-1] = failed[0]
        for name in ("status", "objective", "solve", "improvement"):
            self.by_part(getattr(self, name))[number] = getattr(own, name)[rows]

    def improve(self, solve: Solve, *, infer: bool) -> bool:
        """Take a further solve of a cell if it is better, for that cell and for all that it proves."""
        own = self.cell(solve.part, solve.coalition)
        proves = infer and not solve.has_failed
        cells = self.cells_between(solve.part, solve.required, solve.allowed) if proves else np.array([own])
        better = cells[self.objective[cells] > solve.objective + resolution(solve.objective) / 2]
        self.improvement[better] += self.objective[better] - solve.objective
        self.infer(solve, better)
        self.status[better[better == own]] = SOLVED
        return bool(len(better))

    def offenders(self, by_solve: Mapping[str, Floats] | None = None) -> Iterator[tuple[Indices, Indices]]:
        """The lattice check. It gives blocks of (cell, other cell), where the first has the looser problem and yet
        the higher objective. Coalitions that differ in a player that can harm are not compared. Where the solves
        minimise another metric, it needs the metrics by solve."""
        if self.game.minimised == "objective":
            by_cell = self.objective
        elif by_solve is None:
            return
        else:
            is_capped = np.any([by_solve[name] > 0 for name in self.game.caps], axis=0)
            minimised = np.where(is_capped, np.nan, by_solve[self.game.minimised])
            by_cell = np.where(np.isnan(self.objective), np.nan, np.append(minimised, np.nan)[self.solve])
        objective, members, can_harm = self.by_part(by_cell), self.coalitions.members, self.game.can_harm
        for smaller, larger in self.coalitions.nested_pairs() if self.game.is_monotone else ():
            looser, tighter = (larger, smaller) if self.game.players_relax else (smaller, larger)
            part, pair = np.nonzero(objective[:, looser] > objective[:, tighter] + resolution(objective[:, tighter]))
            counts = ~(members(looser[pair]) != members(tighter[pair]))[:, can_harm].any(axis=1)
            yield (part * self.row_count + looser[pair])[counts], (part * self.row_count + tighter[pair])[counts]

    def totals(self) -> Totals:
        """A coalition is pending while any of its parts is. It counts as inferred only if all of them are."""
        status, solve = self.by_part(self.status), self.by_part(self.solve)
        if len(status) == 1:
            return Totals(self.status, self.game.combined("objective", self.objective[None]), self.solve)
        overall = np.select(
            [(status == each).any(axis=0) for each in (PENDING, FAILED, SOLVED)], [PENDING, FAILED, SOLVED], INFERRED
        )
        counted = np.where((overall == FAILED) & (status != FAILED), -1, solve)
        return Totals(overall, self.game.combined("objective", self.by_part(self.objective)), counted.max(axis=0))


def values_of(table: GameTable, solves: Sequence[Solve | None]) -> Floats:
    """v(S) by row, and NaN where there is none."""
    numbers, positions = np.unique(table.solves_with_value(), return_inverse=True)
    found = (solves[number] if number >= 0 else None for number in numbers.tolist())
    by_cell = np.array([solve.metric if solve else np.nan for solve in found])[positions]
    metric = table.game.combined(table.game.metric, table.by_part(by_cell))
    return table.game.sign * (metric - metric[0])


def status_counts(status: Array) -> dict[str, int]:
    return dict(zip(STATUSES, np.bincount(status, minlength=len(STATUSES)).tolist(), strict=True))
