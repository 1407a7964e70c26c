"""The coalitions of a game as numbered rows, and which solve answers for each."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from ...cases.arrays import Flags, Indices
from ...solvers.outcome import resolution
from ..store.coalition_arrays import FAILED, INFERRED, PENDING, SOLVED
from ..store.solve_log import Solve


class Coalitions(ABC):
    def __init__(self, count: int) -> None:
        self.status = np.full(count, PENDING, dtype=np.int8)
        self.objective = np.full(count, np.nan)
        self.solve = np.full(count, -1, dtype=np.int64)
        self.improvement = np.zeros(count)

    def __len__(self) -> int:
        return len(self.status)

    @abstractmethod
    def coalition(self, row: int) -> int: ...

    @abstractmethod
    def members(self, rows: Indices) -> Flags:
        """By row and player."""

    @abstractmethod
    def rows_between(self, least: int, most: int) -> Indices:
        """The rows whose coalitions hold `least` and lie within `most`."""

    @abstractmethod
    def nested_pairs(self) -> Iterator[tuple[Indices, Indices]]:
        """Blocks of (smaller, larger) rows, each smaller coalition lying inside its larger one."""

    @abstractmethod
    def neighbours(self, row: int) -> Indices: ...

    def record(self, row: int, solve: Solve) -> None:
        self.status[row] = FAILED if solve.outcome.failure else SOLVED
        self.objective[row], self.solve[row] = solve.outcome.objective, solve.number

    def offenders(self, players_relax: bool) -> Iterator[tuple[Indices, Indices]]:
        """Blocks of (row, witness): the row's problem is the freer one, and yet its objective is higher."""
        for smaller, larger in self.nested_pairs():
            freer, tighter = (larger, smaller) if players_relax else (smaller, larger)
            offends = self.objective[freer] > self.objective[tighter] + resolution(self.objective[tighter])
            yield freer[offends], tighter[offends]

    def improve(self, row: int, solve: Solve, *, infer: bool) -> bool:
        """Take a further solve of a row if it is better, for that row and for all that it proves."""
        outcome = solve.outcome
        rows = (
            self.rows_between(outcome.required, outcome.allowed) if infer and not outcome.failure else np.array([row])
        )
        better = rows[self.objective[rows] > outcome.objective + resolution(outcome.objective) / 2]
        self.improvement[better] += self.objective[better] - outcome.objective
        self.status[better] = np.where(better == row, SOLVED, INFERRED)
        self.objective[better], self.solve[better] = outcome.objective, solve.number
        return bool(len(better))


class Lattice(Coalitions):
    """Every coalition of some of a game's players. Bit k of a row's number stands for `players[k]`."""

    def __init__(self, players: tuple[int, ...]) -> None:
        super().__init__(1 << len(players))
        self.players = players
        self.bits = 1 << np.arange(len(players), dtype=np.int64)
        self._is_identity = players == tuple(range(len(players)))

    def coalition(self, row: int) -> int:
        if self._is_identity:
            return row
        return sum(1 << player for bit, player in enumerate(self.players) if row >> bit & 1)

    def row(self, coalition: int) -> int:
        """The row of those of a coalition's members that play here."""
        if self._is_identity:
            return coalition & len(self) - 1
        return sum(1 << bit for bit, player in enumerate(self.players) if coalition >> player & 1)

    def members(self, rows: Indices) -> Flags:
        return rows[:, None] & self.bits > 0

    def rows_between(self, least: int, most: int) -> Indices:
        first = self.row(least)
        if self.coalition(first) != least:
            return np.zeros(0, dtype=np.int64)
        rows = np.array([first])
        for bit in self.bits[self.bits & self.row(most) & ~first > 0]:
            rows = np.concatenate([rows, rows | bit])
        return rows

    def nested_pairs(self) -> Iterator[tuple[Indices, Indices]]:
        for bit in self.bits:
            halves = np.arange(len(self)).reshape(-1, 2, bit)
            yield halves[:, 0].ravel(), halves[:, 1].ravel()

    def neighbours(self, row: int) -> Indices:
        return row ^ self.bits
