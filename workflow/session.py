"""What a study kind works with while it runs: games to play, and single tasks whose results are remembered."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, cast

import zarr

from ..cases.study import Study
from ..solvers.outcome import SolveError
from .errors import Unsolvable
from .execution.dispatcher import WAIT_S, Dispatcher
from .execution.pool import Pool, WorkerCrash
from .execution.tasks import attempt
from .games.coalitions import Coalitions
from .games.game import Game, SolverRecipe
from .games.match import Match
from .games.methods import Methods
from .progress import Progress
from .signals import StopRequest
from .store.arrays import folder_of
from .store.results import read_results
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
    played_groups: set[str] = field(default_factory=set)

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

        def begin(suffix: str, played: Game, coalitions: Coalitions) -> Match:
            name, polish = f"{group}_{suffix}".strip("_"), self.study.settings.solve.polish
            node = self.root.require_group(name) if name else self.root
            self.played_groups.add(name)
            if name and name not in (listed := cast(list[str], self.root.attrs.get("groups", []))):
                self.root.update_attributes({"groups": [*listed, name]})
            return Match(
                self.root, node, played, coalitions, log, dispatcher, self.progress, plain=self.plain, polish=polish
            )

        Methods(game, self.study.settings.game, log, begin, self.plain).play()

    def conclude(self) -> None:
        """Remove the groups that an earlier run played with another method, and say whether all is done."""
        listed = cast(list[str], self.root.attrs.get("groups", []))
        self.root.update_attributes({"groups": [name for name in listed if name in self.played_groups]})
        for name in set(listed) - self.played_groups:
            del self.root[name]
        games = read_results(folder_of(self.root).parent, with_driver=False).games
        is_complete = all(games[name].is_complete for name in self.played_groups)
        self.root.update_attributes({"complete": is_complete})
