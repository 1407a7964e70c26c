"""What a study kind works with while it runs: games to play, and single tasks whose results are remembered."""

import re
import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, cast

import zarr

from ...cases.errors import InputError
from ...cases.limits import MAX_CELLS
from ...cases.studies.study import Study
from ...solvers.outcome import Outcome, SolveError
from ...solvers.tasks import Steps, Task, one
from ..errors import Unsolvable
from ..execution.pool import InProcessPool, Pool
from ..execution.signals import StopRequest
from ..execution.steps import StepRunner
from ..games.game import Game, SolverRecipe
from ..games.methods import Methods
from ..games.search import Job
from ..games.table import GameTable
from ..store.arrays import folder_of
from ..store.folder import PREPARED
from ..store.journal import Journal
from ..store.plans import read_plans, write_plan_arrays
from ..store.records import Records
from ..store.results import read_results
from ..store.solve_log import SolveLog, stored_split
from ..store.starts import StartFile
from .dispatcher import Dispatcher, GameSolver, Spread
from .progress import Progress
from .stored_game import StoredGame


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

    @property
    def folder(self) -> Path:
        return folder_of(self.root).parent

    @property
    def journals(self) -> Path:
        return self.folder / "journals" / str(self.root.attrs["input_hash"])[-16:]

    def remember(self, tasks: Sequence[Task], activity: str = "") -> list[Any]:
        """Each task's result: from the store, or else from a worker. Other inputs may replace these in the folder."""
        algorithms = {task.label: one(replace(task, keep_as=task.label)) for task in tasks}
        records = Records(self.root, PREPARED, self.progress.say)
        results: dict[str, Any] = {}

        def tick() -> None:
            if activity:
                self.progress.show_activity(f"{activity}: {len(results):,} of {len(tasks):,} tasks")

        for name, result in StepRunner(self.pool, self.stop, tick).run(algorithms, records):
            results[name] = result
        if activity:
            self.progress.end()
        if failures := [str(results[task.label]) for task in tasks if isinstance(results[task.label], SolveError)]:
            raise Unsolvable("\n".join(failures))
        return [results[task.label] for task in tasks]

    def keep(self, name: str, value: Any) -> None:
        """Stores JSON data for the kind's report."""
        Records(self.root, PREPARED).put(name, value)

    def show_progress_of(self, runner: StepRunner) -> None:
        """Of the oldest solve that is spread over the workers."""
        told = (f"{each.name}: {progress}" for each in runner.running if (progress := each.progress()))
        if activity := next(told, ""):
            self.progress.show_activity(activity)

    def run_steps(self, algorithms: Mapping[str, Steps[Any]], journal: str, coming: int) -> list[Any]:
        """Each algorithm's result or its SolveError. A kill loses only the tasks that are running."""
        runner: StepRunner = StepRunner(self.pool, self.stop, lambda: self.show_progress_of(runner))
        results = dict(runner.run(algorithms, Journal(self.journals, journal), coming))
        self.progress.end()
        return [results[name] for name in algorithms]

    def note(self, text: str) -> None:
        """Adds to the notes that every result of the study carries."""
        self.root.update_attributes({"notes": [*cast(list[str], self.root.attrs["notes"]), text]})

    def stored_split(self, group: str = "") -> dict[str, Any] | None:
        """The `split` that the game's stored solves were played with, or None if there are none."""
        return stored_split(self.root, _log_path(group))

    def max_parts(self, player_count: int) -> int:
        """As many as the driver can hold."""
        return max(MAX_CELLS // self.study.settings.game.max_coalitions(player_count), 1)

    def play(
        self,
        game: Game,
        recipe: SolverRecipe,
        group: str = "",
        *,
        log_path: str = "",
        in_driver: bool = False,
        split: dict[str, Any] | None = None,
        spread: Spread | None = None,
        empty: Mapping[int, Outcome] | None = None,
        also: Sequence[int] = (),
    ) -> Dispatcher:
        """Solve a game into the store's root, or into a group if the study has more.

        A solver that runs `in_driver` gets one coalition at a time, and may hand out tasks of its own. `split` is the
        kind's own record of the game's parts. `empty` holds, by part, outcomes of the empty coalition that are known.
        `also` are coalitions that need a value whatever the method.
        """
        if len(game.parts) > (fitting := self.max_parts(len(game.players))):
            cause = f"its solves are in {len(game.parts):,} parts, and this many coalitions allow only {fitting:,}"
            raise InputError(f"{self.folder}: {cause}. Use another --out")
        log = SolveLog(self.root, log_path or _log_path(group), game, split or {}, self.progress.say)
        pool = cache(lambda: InProcessPool(self.study)) if in_driver else self.pool
        solver = GameSolver(re.sub(r"\W+", "_", game.title), recipe, spread)
        dispatcher = Dispatcher(game, solver, log, self.starts, self.journals)
        for part, outcome in (empty or {}).items():
            dispatcher.record(Job(part, 0), outcome)
        dispatcher.save()

        def begin(suffix: str, table: GameTable) -> StoredGame:
            name = f"{group}_{suffix}".strip("_")
            node = self.root.require_group(name) if name else self.root
            self.played_groups.add(name)
            if name and name not in (listed := cast(list[str], self.root.attrs.get("groups", []))):
                self.root.update_attributes({"groups": [*listed, name]})
            return StoredGame(self, node, table, log, dispatcher, pool)

        is_grand_cold = self.plain or (len(game.parts) == 1 and spread is None)
        Methods(game, self.study.settings.game, log.solves, begin, self.plain, is_grand_cold).play(also)
        return dispatcher

    def conclude(self) -> None:
        """Remove the groups that an earlier run played with another method, and say whether all is done."""
        listed = cast(list[str], self.root.attrs.get("groups", []))
        self.root.update_attributes({"groups": [name for name in listed if name in self.played_groups]})
        for name in set(listed) - self.played_groups:
            del self.root[name]
        games = read_results(self.folder, with_driver=False).games
        is_complete = all(games[name].is_complete for name in self.played_groups)
        if plans := read_plans(self.root):
            write_plan_arrays(self.root, plans)
            is_complete &= plans.is_complete
        self.root.update_attributes({"complete": is_complete})
        shutil.rmtree(self.journals.parent, ignore_errors=True)


def _log_path(group: str) -> str:
    return f"{group}_solves".lstrip("_")
