"""What a study kind works with while it runs: games to play, and single tasks whose results are remembered."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import zarr

from ..cases.study import Study
from .execution.dispatcher import Dispatcher
from .execution.pool import Pool
from .games.coalitions import Coalitions, Lattice
from .games.exact import fill_lattice
from .games.game import Game, SolverRecipe
from .games.match import Match
from .progress import Progress
from .store.solve_log import SolveLog
from .store.starts import StartFile


@dataclass(frozen=True)
class Session:
    study: Study
    plain: bool
    root: zarr.Group
    starts: StartFile
    pool: Callable[[], Pool]
    progress: Progress
    check_stop: Callable[[], None]

    def play(self, game: Game, recipe: SolverRecipe, group: str = "") -> None:
        """Solve a game into the store's root, or into a group if the study has several."""
        log = SolveLog(self.root, f"{group}_solves".lstrip("_"), game, self.progress.say)
        dispatcher = Dispatcher(self.pool, log, self.starts, recipe, re.sub(r"\W+", "_", game.title))
        lattice = Lattice(tuple(range(len(game.players))))
        match = self._match(group, game, lattice, log, dispatcher)
        fill_lattice(match, lattice, game.sign, plain=self.plain)
        match.finish(plain=self.plain, polish=self.study.settings.solve.polish)

    def _match(self, name: str, game: Game, coalitions: Coalitions, log: SolveLog, dispatcher: Dispatcher) -> Match:
        group = self.root.require_group(name) if name else self.root
        known: Any = self.root.attrs.get("groups", [])
        if name and name not in known:
            self.root.update_attributes({"groups": [*known, name]})
        return Match(self.root, group, game, coalitions, log, dispatcher, self.progress, self.check_stop)
