"""What is known of a game so far. It has a cell for each part and coalition, which names the solve that answers it."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ...cases.arrays import Array, Floats, Indices
from ...solvers.outcome import resolution
from .coalitions import Coalitions
from .game import Game

STATUSES = ("pending", "solved", "inferred", "failed")
PENDING, SOLVED, INFERRED, FAILED = range(4)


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

    def record(self, solve: Solve) -> int:
        cell = self.cell(solve.part, solve.coalition)
        self.status[cell] = FAILED if solve.has_failed else SOLVED
        self.objective[cell], self.solve[cell] = solve.objective, solve.number
        return cell

    def infer(self, solve: Solve, cells: Indices | int) -> None:
        self.status[cells], self.objective[cells], self.solve[cells] = INFERRED, solve.objective, solve.number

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


def status_counts(status: Array) -> dict[str, int]:
    return dict(zip(STATUSES, np.bincount(status, minlength=len(STATUSES)).tolist(), strict=True))
