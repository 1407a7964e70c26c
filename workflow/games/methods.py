"""The methods of [game]: which coalitions each solves, and into which group of the store."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_
from typing import Protocol

import numpy as np

from ...cases.arrays import Floats
from ...cases.errors import MAX_EXACT_PLAYERS, some_of
from ...cases.players import Choice, GameSettings, min_budget
from ..errors import Unsolvable
from .game import Game
from .parts import Levers, Parts
from .portfolio import Finalists, Goal
from .sampling import estimate_shapley, sampled_coalitions
from .search import Found, ListSearch, Searches, begin_list, walk
from .shapley import by_merit, screening_coalitions
from .table import CoalitionList, GameTable, Lattice, Solve, values_of

SAMPLE_GROWTH = 1.25
"""With a target error, the estimate is looked at each time the sample has grown by this factor."""


class OpenGame(Protocol):
    """A table that is being filled in."""

    def follow(self, counts: Callable[[], dict[str, int]], title: str = "") -> None:
        """Show the progress of work that the table does not list."""

    def run(self, searches: Searches[Found]) -> Found: ...

    def save(self) -> None: ...

    def finish(self) -> None: ...


@dataclass(frozen=True)
class Methods:
    game: Game
    settings: GameSettings
    choice: Choice
    solves: Sequence[Solve | None]
    begin: Callable[[str, GameTable], OpenGame]
    """Opens a table, in the game's own group or in one with the given suffix."""
    levers: Levers

    def play(self, also: Sequence[int] = (), goal: Goal | None = None, planned: int | None = None) -> None:
        """`also` are coalitions that need a value. With a `goal`, a sampled game searches for the best
        portfolio. Coalitions that the method leaves out go into the group "further". `planned` are the players that
        the optimal plan uses, if that is not the grand coalition's."""
        game, count = self.game, len(self.game.players)
        method, finalists = self.choice.method if count else "exact", None
        # A worst case is no sum over the parts, so they must then share one sample.
        can_split = len(game.parts) > 1 and not game.metrics[game.metric].is_maximum
        if method == "sampled" or game.summed:
            is_split = game.summed or (can_split and self.choice.budgets[0] < 1 << count)
            opened, table, shapley = self._by_part() if is_split else self._sample()
            if goal and table.row_count < 1 << count and not np.isnan(shapley).any():
                finalists = Finalists(table, self.solves, shapley, goal, plain=self.levers.plain)
                opened.follow(finalists.counts, "Search for the best portfolio")
                opened.run(finalists.search())
                opened.save()
        elif method == "exact":
            self._exact(tuple(range(count)))
        elif method == "plan":
            self._plan(planned)
        else:
            self._screen()
        further = [*also, *(finalists.found if finalists else ())]
        if method in ("screen", "sampled") and set(further) - set(screening_coalitions(count)):
            table = self._table("listed", [0, *further, (1 << count) - 1])
            if finalists:
                finalists.copy_to(table)
            opened = self.begin("further", table)
            opened.run(opened.run(self._begin_list(table)).settle(also))
            opened.finish()

    def _exact(self, players: tuple[int, ...]) -> None:
        lattice = Lattice(players)
        opened = self.begin("", table := GameTable(self.game.played("exact", players), lattice))
        opened.run(walk(table, lattice, plain=self.levers.plain, is_grand_cold=self.levers.is_grand_cold))
        opened.finish()

    def _plan(self, planned: int | None) -> None:
        """With `keep`, the plan screens the players for an exact game. If it uses none, it is the result itself."""
        count, keep = len(self.game.players), self.settings.keep
        ends = [0, (1 << count) - 1]
        opened, search = self._open("screen" if keep else "", "plan", ends)
        opened.finish()
        if not keep or np.isnan(values_of(search.table, self.solves)).any():
            return
        if planned is None:
            grand = (self.solves[number] for number in search.table.by_part(search.table.solve)[:, -1].tolist())
            planned = reduce(or_, (solve.required for solve in grand if solve))
        used = tuple(at for at in range(count) if planned >> at & 1)
        if 0 < len(used) <= keep:
            self._exact(used)
            return
        self._open("", "plan", ends)[0].finish()
        if used:
            names = some_of(self.game.players[at] for at in used)
            remedy = f"Set it to {len(used)}" if len(used) <= MAX_EXACT_PLAYERS else "Put some of them in groups"
            raise Unsolvable(
                f"the plan uses {len(used)} players ({names}), and game.keep is {keep}. "
                f'{remedy}, or let method = "screen" choose the best. The solves so far are kept'
            )

    def _screen(self) -> None:
        count, keep = len(self.game.players), self.settings.keep
        opened, search = self._open("screen" if keep else "", "screen", screening_coalitions(count))
        opened.finish()
        if keep and not np.isnan(values := values_of(search.table, self.solves)).any():
            row, everyone = search.table.coalitions.row, (1 << count) - 1
            alone = values[[row(1 << player) for player in range(count)]]
            without = values[[row(everyone ^ 1 << player) for player in range(count)]]
            # PINT alone would miss a player that only helps with others, and TOOT alone one that others can replace.
            best = by_merit((alone + values[-1] - without) / 2)[:keep]
            self._exact(tuple(sorted(best)))

    def _sample(self) -> tuple[OpenGame, GameTable, Floats]:
        """One sample for the whole game. Returns its table, and the Shapley values."""
        count, target = len(self.game.players), self.settings.target_error
        coalitions = sampled_coalitions(count, self.choice.budgets[0], self.settings.seed)
        opened, search = self._open("", "sampled", coalitions)

        def estimate(sample: list[int]) -> tuple[Floats, Floats]:
            listed = search.table.coalitions
            rows = np.sort([listed.row(coalition) for coalition in sample])
            return estimate_shapley(listed.members(rows), values_of(search.table, self.solves)[rows])

        size = min_budget(count)
        while target and size < len(coalitions):
            opened.run(search.settle(coalitions[:size]))
            if estimate(coalitions[:size])[1].max() <= target:
                # The table shrinks to the coalitions that were needed, all of which the log now holds.
                opened.save()
                coalitions = coalitions[:size]
                opened, search = self._open("", "sampled", coalitions)
            size = 2 * int(np.ceil(size * SAMPLE_GROWTH / 2))
        opened.run(search.settle(coalitions))
        opened.finish()
        return opened, search.table, estimate(coalitions)[0]

    def _by_part(self) -> tuple[OpenGame, GameTable, Floats]:
        """The game's own table has the coalitions of a plan or a screening, and is filled in as each part ends."""
        game, count, method = self.game, len(self.game.players), self.choice.method
        sizes = zip(game.parts, self.choice.budgets, strict=True)
        sampled = [at for at, (part, budget) in enumerate(sizes) if budget < 1 << len(game.players_of(part))]
        if method != "sampled":
            sampled = []
        elif not sampled:
            method = "exact"
        summed = game.summed and replace(game.summed, sampled=len(sampled))
        game = replace(game.played(method, tuple(range(count))), summed=summed, has_own_samples=bool(sampled))
        listed = [0, (1 << count) - 1] if method == "plan" else screening_coalitions(count)
        opened = self.begin("", whole := GameTable(game, CoalitionList(listed, count)))
        parts = Parts(whole, self.choice.budgets, sampled, self.solves, self.levers)
        opened.follow(parts.counts)
        opened.run(parts.play(self.settings.seed, self.settings.target_error, SAMPLE_GROWTH))
        opened.finish()
        return opened, whole, parts.estimates()[0]

    def _table(self, method: str, coalitions: list[int]) -> GameTable:
        count = len(self.game.players)
        return GameTable(self.game.played(method, tuple(range(count))), CoalitionList(coalitions, count))

    def _open(self, suffix: str, method: str, coalitions: list[int]) -> tuple[OpenGame, ListSearch]:
        opened = self.begin(suffix, table := self._table(method, coalitions))
        return opened, opened.run(self._begin_list(table))

    def _begin_list(self, table: GameTable) -> Searches[ListSearch]:
        return begin_list(table, plain=self.levers.plain, is_grand_cold=self.levers.is_grand_cold)
