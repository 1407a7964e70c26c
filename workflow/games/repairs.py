"""Escapes from local optima: other starts for the empty and the grand coalition, the lattice check, and polishing."""

from collections.abc import Callable, Iterable

import numpy as np

from ...cases.arrays import Indices
from ...solvers.outcome import resolution
from .search import Job, Searches, solve_all
from .table import SOLVED, GameTable, Solve

MAX_NEIGHBOURS = 6


class Repairs:
    """All work in rounds whose jobs are fixed beforehand and whose results are applied in order."""

    def __init__(self, table: GameTable, *, infer: bool) -> None:
        self._table, self._infer = table, infer
        self._tried: set[tuple[int, int]] = set()

    def mend(
        self, *, polish: bool, multistart: bool = False, before_polishing: Callable[[], None] = lambda: None
    ) -> Searches[None]:
        """A plain run, which infers nothing, is only mended if it is to be polished."""
        if multistart:
            yield from self.guard_ends()
        if polish or self._infer:
            yield from self.restore_order()
        if polish:
            before_polishing()
            yield from self.polish()

    def guard_ends(self) -> Searches[None]:
        """Every value depends on these two coalitions. Where one improves, so may its neighbours, and then theirs."""
        table, floor = self._table, -np.inf if self._table.game.floor is None else self._table.game.floor
        rows = np.unique([0, table.row_count - 1])
        ends = (table.row_count * np.arange(len(table.game.parts))[:, None] + rows).ravel()
        attempts = []
        for cell in ends[table.objective[ends] > floor + resolution(0.0)].tolist():
            others = self._with_value(table.neighbours(cell))
            unlike = others[np.argsort(-np.abs(table.objective[others] - table.objective[cell]), kind="stable")]
            sources = [each for each in dict.fromkeys(table.solve[unlike].tolist()) if each != table.solve[cell]]
            attempts += [(cell, source) for source in (-1, *sources[:MAX_NEIGHBOURS])]
        while improved := (yield from self._retry(attempts)):
            attempts = [
                (other, int(table.solve[cell]))
                for cell in dict.fromkeys(improved)
                for other in self._with_value(table.neighbours(cell)).tolist()
                if table.solve[other] != table.solve[cell] and (other, int(table.solve[cell])) not in self._tried
            ]

    def keep_best_of(self, solves: Iterable[Solve | None]) -> Searches[None]:
        """Another table of the game, such as its screening, may have found better solutions than this one."""
        table, has_improved = self._table, False
        for solve in solves:
            if solve and not solve.has_failed and solve.coalition in table.coalitions:
                is_better = solve.objective < table.objective[table.cell(solve.part, solve.coalition)]
                has_improved |= is_better and table.improve(solve, infer=self._infer)
        if has_improved and self._infer:
            yield from self.restore_order()

    def restore_order(self) -> Searches[None]:
        """Solve each offender again, from the solution that beats it and is feasible for it."""
        while attempts := self._first_offenders():
            yield from self._retry(attempts)

    def polish(self) -> Searches[None]:
        """Try each solved coalition from each of its neighbours, until none improves."""
        table = self._table
        while True:
            attempts = [
                (cell, source)
                for cell in np.flatnonzero(table.status == SOLVED).tolist()
                for source in dict.fromkeys(table.solve[self._with_value(table.neighbours(cell))].tolist())
                if source != table.solve[cell] and (cell, source) not in self._tried
            ]
            if not (yield from self._retry(attempts)):
                return
            yield from self.restore_order()

    def _with_value(self, cells: Indices) -> Indices:
        return cells[~np.isnan(self._table.objective[cells])]

    def _first_offenders(self) -> list[tuple[int, int]]:
        """The most constrained offenders, each with the best solve that beats it. Mending them often mends the rest."""
        table = self._table
        best: dict[int, tuple[float, int]] = {}
        for cells, others in table.offenders():
            for cell, other in zip(cells.tolist(), others.tolist(), strict=True):
                if (cell, int(table.solve[other])) not in self._tried:
                    candidate = (float(table.objective[other]), other)
                    best[cell] = min(best.get(cell, candidate), candidate)
        if not best:
            return []
        sizes = {cell: table.part_and_coalition(cell)[1].bit_count() for cell in sorted(best)}
        first_size = (min if table.game.players_relax else max)(sizes.values())
        return [(cell, int(table.solve[best[cell][1]])) for cell, size in sizes.items() if size == first_size]

    def _retry(self, attempts: list[tuple[int, int]]) -> Searches[list[int]]:
        """Solve each cell from the numbered solve. Returns the cells that improved."""
        self._tried.update(attempts)
        jobs = [Job(*self._table.part_and_coalition(cell), source, is_retry=True) for cell, source in attempts]
        solves = zip(attempts, (yield from solve_all(jobs)), strict=True)
        return [cell for (cell, _), solve in solves if self._table.improve(solve, infer=self._infer)]
