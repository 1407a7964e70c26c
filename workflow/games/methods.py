"""The methods of [game]: which coalitions each solves, and into which group of the store."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...cases.arrays import Floats
from ...cases.studies.game_settings import GameSettings, min_budget
from ..runs.games import Match
from ..store.coalition_arrays import PENDING
from ..store.solve_log import SolveLog
from .coalitions import Coalitions, Lattice
from .game import Game
from .listed import CoalitionList, Waves
from .sampling import estimate_shapley, sampled_coalitions, screening_coalitions
from .search import Job, RowJobs
from .shapley import by_merit
from .walk import LatticeWalk

SAMPLE_GROWTH = 1.25
"""With a target error, the estimate is looked at each time the sample has grown by this factor."""


@dataclass(frozen=True)
class Methods:
    game: Game
    settings: GameSettings
    log: SolveLog
    begin: Callable[[str, Game, Coalitions], Match]
    """Opens a table, in the game's own group or in one with the given suffix."""
    plain: bool

    def play(self) -> None:
        everyone = tuple(range(len(self.game.players)))
        match self.settings.method if everyone else "exact":
            case "exact":
                self._exact(everyone)
            case "plan":
                self._listed("", "plan", [0, (1 << len(everyone)) - 1])
            case "screen":
                self._screen()
            case "sampled":
                self._sample()

    def _exact(self, players: tuple[int, ...]) -> None:
        lattice = Lattice(players)
        match = self.begin("", self.game.played("exact", players), lattice)
        first, last = Job(0), Job(lattice.coalition(len(lattice) - 1))
        ends = RowJobs(lattice, {0: first, len(lattice) - 1: last})
        match.run(ends)
        if self.plain:
            rows = np.flatnonzero(lattice.status == PENDING).tolist()
            match.run(RowJobs(lattice, {row: Job(lattice.coalition(row), keep_start=False) for row in rows}))
        else:
            match.run(LatticeWalk(lattice, self.game.sign, ends.solves[first], ends.solves[last]))
        match.finish()

    def _screen(self) -> None:
        count, keep = len(self.game.players), self.settings.keep
        table = self._listed("screen" if keep else "", "screen", screening_coalitions(count))
        if keep and not np.isnan(values := self._values(table)).any():
            alone = values[[table.row_of[1 << player] for player in range(count)]]
            without = values[[table.row_of[table.coalition(-1) ^ 1 << player] for player in range(count)]]
            # PINT alone would miss a player that only helps with others, and TOOT alone one that others can replace.
            best = by_merit((alone + values[-1] - without) / 2)[:keep]
            self._exact(tuple(sorted(best)))

    def _sample(self) -> None:
        count, settings = len(self.game.players), self.settings
        assert settings.budget is not None
        coalitions = sampled_coalitions(count, settings.budget, settings.seed)
        match, table, waves = self._open("", "sampled", coalitions)
        size = min_budget(count)
        while settings.target_error and size < len(coalitions):
            waves.settle(coalitions[:size])
            rows = np.sort([table.row_of[coalition] for coalition in coalitions[:size]])
            _, errors = estimate_shapley(table.members(rows), self._values(table)[rows])
            if errors.max() <= settings.target_error:
                # The table shrinks to the coalitions that were needed, all of which the log now holds.
                match.save()
                coalitions = coalitions[:size]
                match, table, waves = self._open("", "sampled", coalitions)
            size = 2 * int(np.ceil(size * SAMPLE_GROWTH / 2))
        waves.settle(coalitions)
        match.finish()

    def _listed(self, suffix: str, method: str, coalitions: list[int]) -> CoalitionList:
        match, table, _ = self._open(suffix, method, coalitions)
        match.finish()
        return table

    def _open(self, suffix: str, method: str, coalitions: list[int]) -> tuple[Match, CoalitionList, Waves]:
        """Begin a list, and settle those of its coalitions that belong to the screening."""
        count = len(self.game.players)
        table = CoalitionList(coalitions, count)
        match = self.begin(suffix, self.game.played(method, tuple(range(count))), table)
        waves = Waves(match, table, plain=self.plain)
        waves.settle([each for each in screening_coalitions(count) if each in table.row_of], prove_later_waves=True)
        return match, table, waves

    def _values(self, table: CoalitionList) -> Floats:
        metric = table.objective.copy()
        if self.game.metric != "objective":
            for row in np.flatnonzero(~np.isnan(metric)).tolist():
                solve = self.log.solves[table.solve[row]]
                assert solve is not None
                metric[row] = solve.outcome.metrics[self.game.metric]
        return self.game.sign * (metric - metric[0])
