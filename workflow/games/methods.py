"""The methods of [game]: which coalitions each solves, and into which group of the store."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...cases.arrays import Floats
from ...cases.players import GameSettings, min_budget
from .game import Game
from .search import Job, LatticeWalk, ListSearch, Search, solve_all, solve_ends
from .shapley import by_merit, estimate_shapley, sampled_coalitions, screening_coalitions
from .table import PENDING, CoalitionList, GameTable, Lattice, Solve

SAMPLE_GROWTH = 1.25
"""With a target error, the estimate is looked at each time the sample has grown by this factor."""


class OpenGame(Protocol):
    """A table that is being filled in."""

    def run(self, search: Search) -> None: ...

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

    def play(self, also: Sequence[int] = ()) -> None:
        """`also` are coalitions that need a value. Those that the method leaves out go into the group "further"."""
        everyone = tuple(range(len(self.game.players)))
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
            search.settle(also)
            opened.finish()

    def _exact(self, players: tuple[int, ...]) -> None:
        lattice = Lattice(players)
        opened = self.begin("", table := GameTable(self.game.played("exact", players), lattice))
        ends = solve_ends(opened.run, table, is_grand_cold=self.is_grand_cold)
        if self.plain:
            cells = np.flatnonzero(table.status == PENDING).tolist()
            solve_all(opened.run, [Job(*table.part_and_coalition(cell), keep_start=False) for cell in cells], table)
        else:
            opened.run(LatticeWalk(table, lattice, *ends))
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
            search.settle(coalitions[:size])
            listed = search.table.coalitions
            rows = np.sort([listed.row(coalition) for coalition in coalitions[:size]])
            _, errors = estimate_shapley(listed.members(rows), self._values(search.table)[rows])
            if errors.max() <= settings.target_error:
                # The table shrinks to the coalitions that were needed, all of which the log now holds.
                opened.save()
                coalitions = coalitions[:size]
                opened, search = self._open("", "sampled", coalitions)
            size = 2 * int(np.ceil(size * SAMPLE_GROWTH / 2))
        search.settle(coalitions)
        opened.finish()

    def _open(self, suffix: str, method: str, coalitions: list[int]) -> tuple[OpenGame, ListSearch]:
        """Begin a list, and settle those of its coalitions that belong to the screening."""
        count = len(self.game.players)
        table = GameTable(self.game.played(method, tuple(range(count))), CoalitionList(coalitions, count))
        opened = self.begin(suffix, table)
        ends = solve_ends(opened.run, table, is_grand_cold=self.is_grand_cold)
        search = ListSearch(opened.run, table, *ends, plain=self.plain)
        search.settle(sorted({*screening_coalitions(count)} & {*coalitions}), prove_later_rounds=True)
        return opened, search

    def _values(self, table: GameTable) -> Floats:
        by_solve = np.array([*(solve.metric if solve else np.nan for solve in self.solves), np.nan])
        metric = self.game.combined(self.game.metric, table.by_part(by_solve[table.solve]))
        return self.game.sign * (metric - metric[0])
