"""What a study kind works with while it runs: games to play, and single tasks whose results are remembered."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, cast

import zarr

from ...cases.studies.study import Study
from ...solvers.outcome import SolveError
from ...solvers.tasks import Task, one
from ..errors import Unsolvable
from ..execution.pool import InProcessPool, Pool
from ..execution.signals import StopRequest
from ..execution.steps import StepRunner
from ..games.coalitions import Coalitions
from ..games.game import Game, SolverRecipe
from ..games.methods import Methods
from ..store.arrays import folder_of
from ..store.folder import PREPARED
from ..store.plans import read_plans, write_plan_arrays
from ..store.records import Records
from ..store.results import read_results
from ..store.solve_log import SolveLog
from ..store.starts import StartFile
from .games import Match
from .progress import Progress
from .solves import Dispatcher


@dataclass(frozen=True)
class Run:
    study: Study
    plain: bool
    root: zarr.Group
    starts: StartFile
    pool: Callable[[], Pool]
    progress: Progress
    stop: StopRequest
    played_groups: set[str] = field(default_factory=set)

    def remember(self, tasks: Sequence[Task]) -> list[Any]:
        """Each task's result: from the store, or else from a worker. Other inputs may replace these in the folder."""
        runner = StepRunner(self.pool, Records(self.root, PREPARED, self.progress.say), self.stop, lambda: None)
        results = dict(runner.run({task.label: one(replace(task, keep_as=task.label)) for task in tasks}))
        if failures := [str(results[task.label]) for task in tasks if isinstance(results[task.label], SolveError)]:
            raise Unsolvable("\n".join(failures))
        return [results[task.label] for task in tasks]

    def play(
        self, game: Game, recipe: SolverRecipe, group: str = "", *, log_path: str = "", in_driver: bool = False
    ) -> None:
        """Solve a game into the store's root, or into a group if the study has more.

        A solver that runs `in_driver` gets one coalition at a time, and may hand out tasks of its own.
        """
        log = SolveLog(self.root, log_path or f"{group}_solves".lstrip("_"), game, self.progress.say)
        pool = cache(lambda: InProcessPool(self.study)) if in_driver else self.pool
        dispatcher = Dispatcher(pool, log, self.starts, recipe, re.sub(r"\W+", "_", game.title), self.stop)

        def begin(suffix: str, played: Game, coalitions: Coalitions) -> Match:
            name, polish = f"{group}_{suffix}".strip("_"), getattr(self.study.settings.solve, "polish", False)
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
        if plans := read_plans(self.root):
            write_plan_arrays(self.root, plans)
            is_complete &= plans.is_complete
        self.root.update_attributes({"complete": is_complete})
