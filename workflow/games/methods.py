"""The methods of [game]: which coalitions each solves, into which group of the store, and how it is repaired."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...cases.arrays import Floats, Indices
from ...cases.players import GameSettings, min_budget
from ...solvers.outcome import resolution
from .game import Game
from .reduction import shapley_by_row
from .search import Found, Job, LatticeWalk, ListSearch, Searches, SideBySide, solve_all, solve_ends
from .shapley import by_merit, estimate_shapley, sampled_coalitions, screening_coalitions
from .table import PENDING, SOLVED, CoalitionList, GameTable, Lattice, Solve

SAMPLE_GROWTH = 1.25
"""With a target error, the estimate is looked at each time the sample has grown by this factor."""
OPEN_PARTS_PER_WORKER = 64
MAX_NEIGHBOURS = 6


class OpenGame(Protocol):
    """A table that is being filled in."""

    def run(self, searches: Searches[Found]) -> Found: ...

    def save(self) -> None: ...

    def finish(self) -> None: ...


@dataclass(frozen=True)
class Methods:
    game: Game
    settings: GameSettings
    solves: Sequence[Solve | None]
    begin: Callable[[str, GameTable], OpenGame]
    """Opens a table, in the game's own group or in one with the given suffix."""
    plain: bool
    is_grand_cold: bool
    """If not, the grand coalition waits for the empty one, which may prove it or else gives its start."""
    polish: bool = False
    worker_count: int = 1

    def play(self, also: Sequence[int] = ()) -> None:
        """`also` are coalitions that need a value. Those that the method leaves out go into the group "further"."""
        everyone = tuple(range(len(self.game.players)))
        if self.game.summed:
            self._sum()
            return
        match self.settings.method if everyone else "exact":
            case "exact":
                self._exact(everyone)
            case "plan":
                self._open("", "plan", [0, (1 << len(everyone)) - 1])[0].finish()
            case "screen":
                self._screen()
            case "sampled":
                self._sample()
        if self.settings.method in ("screen", "sampled") and set(also) - set(screening_coalitions(len(everyone))):
            opened, search = self._open("further", "listed", [0, *also, (1 << len(everyone)) - 1])
            opened.run(search.settle(also))
            opened.finish()

    def _exact(self, players: tuple[int, ...]) -> None:
        lattice = Lattice(players)
        opened = self.begin("", table := GameTable(self.game.played("exact", players), lattice))
        opened.run(self._walk(table, lattice))
        opened.finish()

    def _screen(self) -> None:
        count, keep = len(self.game.players), self.settings.keep
        opened, search = self._open("screen" if keep else "", "screen", screening_coalitions(count))
        opened.finish()
        if keep and not np.isnan(values := self._values(search.table)).any():
            row, everyone = search.table.coalitions.row, (1 << count) - 1
            alone = values[[row(1 << player) for player in range(count)]]
            without = values[[row(everyone ^ 1 << player) for player in range(count)]]
            # PINT alone would miss a player that only helps with others, and TOOT alone one that others can replace.
            best = by_merit((alone + values[-1] - without) / 2)[:keep]
            self._exact(tuple(sorted(best)))

    def _sample(self) -> None:
        count, settings = len(self.game.players), self.settings
        assert settings.budget is not None
        coalitions = sampled_coalitions(count, settings.budget, settings.seed)
        opened, search = self._open("", "sampled", coalitions)
        size = min_budget(count)
        while settings.target_error and size < len(coalitions):
            opened.run(search.settle(coalitions[:size]))
            listed = search.table.coalitions
            rows = np.sort([listed.row(coalition) for coalition in coalitions[:size]])
            _, errors = estimate_shapley(listed.members(rows), self._values(search.table)[rows])
            if errors.max() <= settings.target_error:
                # The table shrinks to the coalitions that were needed, all of which the log now holds.
                opened.save()
                coalitions = coalitions[:size]
                opened, search = self._open("", "sampled", coalitions)
            size = 2 * int(np.ceil(size * SAMPLE_GROWTH / 2))
        opened.run(search.settle(coalitions))
        opened.finish()

    def _sum(self) -> None:
        """The game's own table has the coalitions of a plan or a screening, and is filled in as each part ends."""
        assert self.game.summed
        count, method = len(self.game.players), self.settings.method
        if method in ("exact", "sampled"):
            method = "sampled" if self.game.summed.sampled else "exact"
        listed = [0, (1 << count) - 1] if method == "plan" else screening_coalitions(count)
        whole = GameTable(self.game.played(method, tuple(range(count))), CoalitionList(listed, count))
        by_part = (self._play_part(whole, part) for part in range(len(self.game.parts)))

        def searches() -> Searches[None]:
            yield SideBySide(by_part, OPEN_PARTS_PER_WORKER * self.worker_count)

        opened = self.begin("", whole)
        opened.run(searches())
        opened.finish()

    def _play_part(self, whole: GameTable, number: int) -> Searches[None]:
        part = self.game.parts[number]
        count, settings = len(part.players), part.settings or self.settings
        game = self.game.of_part(part, settings.method if count else "exact")
        if game.method == "exact":
            table = GameTable(game, lattice := Lattice(tuple(range(count))))
            yield from self._walk(table, lattice)
        else:
            # A sample begins with the screening, which is all of it without a budget.
            listed = sampled_coalitions(count, settings.budget or 0, settings.seed)
            listed = [0, (1 << count) - 1] if game.method == "plan" else listed
            table = GameTable(game, CoalitionList(listed, count))
            search = yield from self._begin_list(table, listed)
            yield from search.settle(listed)
        yield from Repairs(table, infer=not self.plain).mend(polish=self.polish)
        members, values = table.coalitions.members(np.arange(table.row_count)), table.objective - table.objective[0]
        [shapley], [stderr] = shapley_by_row(game, members, game.sign * values[None])
        whole.take_part(number, table, shapley, stderr if game.method == "sampled" else 0 * shapley)

    def _walk(self, table: GameTable, lattice: Lattice) -> Searches[None]:
        ends = yield from solve_ends(table, is_grand_cold=self.is_grand_cold)
        if self.plain:
            cells = np.flatnonzero(table.status == PENDING).tolist()
            yield from solve_all([Job(*table.part_and_coalition(cell), keep_start=False) for cell in cells], table)
        else:
            yield LatticeWalk(table, lattice, *ends)

    def _open(self, suffix: str, method: str, coalitions: list[int]) -> tuple[OpenGame, ListSearch]:
        count = len(self.game.players)
        table = GameTable(self.game.played(method, tuple(range(count))), CoalitionList(coalitions, count))
        opened = self.begin(suffix, table)
        return opened, opened.run(self._begin_list(table, coalitions))

    def _begin_list(self, table: GameTable, coalitions: list[int]) -> Searches[ListSearch]:
        """Settles those of the list's coalitions that belong to the screening."""
        ends = yield from solve_ends(table, is_grand_cold=self.is_grand_cold)
        search = ListSearch(table, *ends, plain=self.plain)
        screened = sorted({*screening_coalitions(len(table.game.players))} & {*coalitions})
        yield from search.settle(screened, prove_later_rounds=True)
        return search

    def _values(self, table: GameTable) -> Floats:
        by_solve = np.array([*(solve.metric if solve else np.nan for solve in self.solves), np.nan])
        metric = self.game.combined(self.game.metric, table.by_part(by_solve[table.solve]))
        return self.game.sign * (metric - metric[0])


class Repairs:
    """Escapes local optima: by other starts for the empty and the grand coalition, the lattice check, and polishing.

    All work in rounds whose jobs are fixed beforehand and whose results are applied in order.
    """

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
