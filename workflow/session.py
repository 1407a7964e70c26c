"""What a study kind works with while it runs: games to play, and single tasks whose results are remembered."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import zarr

from ..cases.study import Study
from ..solvers.outcome import SolveError
from .errors import Unsolvable
from .execution.dispatcher import WAIT_S, Dispatcher
from .execution.pool import Pool, WorkerCrash
from .execution.tasks import attempt
from .games.coalitions import Coalitions, Lattice
from .games.exact import fill_lattice
from .games.game import Game, SolverRecipe
from .games.match import Match
from .progress import Progress
from .signals import StopRequest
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
    stop: StopRequest

    def remember(self, tasks: Mapping[str, Callable[[Any], Any]]) -> list[Any]:
        """Each named function's JSON result for the study: from the store, or else from a worker."""
        known = dict(cast(Mapping[str, Any], self.root.attrs.get("prepared", {})))
        for name in (waiting := [name for name in tasks if name not in known]):
            self.pool().submit(name, name, attempt, tasks[name])
        failures = {}
        while waiting:
            self.stop.check(is_busy=True)
            for name, result in self.pool().collect(WAIT_S):
                waiting.remove(name)
                if isinstance(result, SolveError | WorkerCrash):
                    failures[name] = f"{name}: {result}" if isinstance(result, WorkerCrash) else str(result)
                else:
                    known[name] = result
                    self.root.update_attributes({"prepared": known})
        if failures:
            raise Unsolvable("\n".join(failures[name] for name in tasks if name in failures))
        return [known[name] for name in tasks]

    def play(self, game: Game, recipe: SolverRecipe, group: str = "") -> None:
        """Solve a game into the store's root, or into a group if the study has several."""
        log = SolveLog(self.root, f"{group}_solves".lstrip("_"), game, self.progress.say)
        dispatcher = Dispatcher(self.pool, log, self.starts, recipe, re.sub(r"\W+", "_", game.title), self.stop)
        lattice = Lattice(tuple(range(len(game.players))))
        match = self._match(group, game, lattice, log, dispatcher)
        fill_lattice(match, lattice, game.sign, plain=self.plain)
        match.finish(plain=self.plain, polish=self.study.settings.solve.polish)

    def _match(self, name: str, game: Game, coalitions: Coalitions, log: SolveLog, dispatcher: Dispatcher) -> Match:
        group = self.root.require_group(name) if name else self.root
        known: Any = self.root.attrs.get("groups", [])
        if name and name not in known:
            self.root.update_attributes({"groups": [*known, name]})
        return Match(self.root, group, game, coalitions, log, dispatcher, self.progress)
