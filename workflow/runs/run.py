"""What a study kind works with while it runs: games to play, and single tasks whose results are remembered."""

import re
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import chain
from pathlib import Path
from typing import Any, cast

import numpy as np
import zarr

from ...cases.arrays import Floats, digest
from ...cases.errors import MAX_CELLS, InputError
from ...cases.studies.study import Study
from ...solvers.outcome import Outcome, SolveError
from ...solvers.tasks import Steps, Task, one
from ..errors import Unsolvable
from ..execution.pool import InProcessPool, Pool
from ..execution.signals import StopRequest
from ..execution.steps import StepRunner
from ..games.game import Game, SolverRecipe
from ..games.methods import Methods
from ..games.parts import Levers
from ..games.portfolio import Goal
from ..games.reduction import Grouping, Result, broken_down, reduced
from ..games.repairs import Repairs
from ..games.search import Found, Job, Searches
from ..games.table import GameTable
from ..store.arrays import Records
from ..store.coalition_arrays import CoalitionArrays, remove_arrays
from ..store.folder import PREPARED, Journal, remove_journals
from ..store.ownership import Claim
from ..store.plans import read_plans, write_plan_arrays
from ..store.results import GameResults, read_results
from ..store.solve_log import (
    SolveLog,
    StartCache,
    StartFile,
    read_accounts,
    read_shares,
    read_solve_columns,
    stored_split,
)
from .dispatcher import Dispatcher, GameSolver, Spread
from .progress import Progress

MIN_SAVE_INTERVAL_S, MAX_SAVE_INTERVAL_S = 0.5, 60.0
SAVE_SHARE, BY_PART_SAVE_SHARE = 0.05, 0.01
"""Of the driver's time, however large the store. The longest interval keeps one stalled save from putting off the
next for hours. A game played by part has many quick solves, of which a kill may cost a few seconds' worth."""
MAX_FAILURES_SHOWN = 3
MAX_BUSES_IN_DRIVER = 300
AccountReduction = Callable[[GameTable, Floats], Iterable[Result]]


class StoredGame:
    """One table of a game being filled in: the searches run, and the store follows them."""

    def __init__(
        self,
        run: "Run",
        group: zarr.Group,
        table: GameTable,
        log: SolveLog,
        dispatcher: Dispatcher,
        pool: Callable[[], Pool],
        groupings: Mapping[str, Grouping],
        reduce_accounts: AccountReduction | None,
    ) -> None:
        self._groupings, self._reduce_accounts = groupings, reduce_accounts
        self._run, self._table, self._log, self._dispatcher = run, table, log, dispatcher
        self._arrays = CoalitionArrays(group, table, log, run.progress.say)
        self._runner = StepRunner(pool, run.stop, self._tick)
        self._next_save = 0.0
        parts = len(table.game.parts)
        self._title = f"{table.game.title}, {parts:,} parts" if parts > 1 else table.game.title
        self._counts: Callable[[], dict[str, int]] = self._arrays.counts
        if not table.game.is_played_by_part:
            self.follow(self._counts)

    def follow(self, counts: Callable[[], dict[str, int]], title: str = "") -> None:
        self._counts = counts
        self._run.progress.begin(title or self._title, counts())

    def run(self, searches: Searches[Found]) -> Found:
        try:
            while True:
                self._dispatcher.run(next(searches), self._runner)
        except StopIteration as end:
            return end.value
        except OSError:
            raise  # the disk is the trouble, so saving would only hide this error behind another
        except BaseException:
            self.save()
            raise

    def finish(self) -> None:
        """Mend what local optima have spoilt, and reduce. A plain run only counts it, unless asked to polish."""
        run, table = self._run, self._table
        multistart = run.guards_ends(table.game)
        if not table.game.is_played_by_part:  # else each part has been mended in its own table
            repairs = Repairs(table, infer=not run.plain)
            announce = partial(run.progress.say, "Polishing: each solved coalition is tried from its neighbours.")
            self.run(repairs.mend(polish=run.polishes, multistart=multistart, before_polishing=announce))
            if self._log.has_retries or not table.game.is_convex:
                self.run(repairs.keep_best_of(self._log.used_solves()))
        self.save()
        run.progress.end()
        by_solve = read_solve_columns(run.root, self._log.path)
        out_of_order = table.offenders(by_solve)
        offenders = {cell % table.row_count for cells, _ in out_of_order for cell in cells.tolist()}
        results = reduced(table, by_solve)
        if self._groupings and (shares := read_shares(run.root, self._log.path)):
            results = chain(results, broken_down(table, by_solve, shares, self._groupings))
        if self._reduce_accounts and table.game.account_count and not np.isnan(table.objective).any():
            results = chain(results, self._reduce_accounts(table, read_accounts(run.root, self._log.path)))
        self._arrays.mark(multistart=multistart)
        self._arrays.finish(len(offenders), results)

    def save(self) -> None:
        """Progress is shown only once it is on disk."""
        began = time.monotonic()
        self._dispatcher.save()
        self._arrays.save()
        self._run.progress.update(self._counts())
        interval_s = (time.monotonic() - began) / (
            BY_PART_SAVE_SHARE if self._table.game.is_played_by_part else SAVE_SHARE
        )
        self._next_save = time.monotonic() + min(max(MIN_SAVE_INTERVAL_S, interval_s), MAX_SAVE_INTERVAL_S)

    def _tick(self) -> None:
        if (self._log.has_unsaved or not self._next_save) and time.monotonic() >= self._next_save:
            self.save()
        self._run.show_progress_of(self._runner)


@dataclass(frozen=True)
class Run:
    study: Study
    plain: bool
    claim: Claim
    root: zarr.Group
    starts: StartFile
    pool: Callable[[], Pool]
    progress: Progress
    stop: StopRequest
    worker_count: int = 1
    """The most that it may get."""
    has_workers: Callable[[], bool] = bool
    """Whether `pool` has been called."""
    played_groups: set[str] = field(default_factory=set)

    @property
    def folder(self) -> Path:
        return self.claim.folder

    @property
    def polishes(self) -> bool:
        return getattr(self.study.settings.solve, "polish", False)

    def guards_ends(self, game: Game) -> bool:
        """Whether the empty and the grand coalition are tried from other starts."""
        is_local = not (game.is_convex or self.plain or game.summed)
        return is_local and getattr(self.study.settings.solve, "multistart", False)

    @property
    def journals(self) -> Path:
        return self.folder / "journals" / str(self.root.attrs["input_hash"])[-16:]

    def journal(self, *subject: Any) -> Journal:
        return Journal(self.claim, self.journals, *subject)

    def remember(self, tasks: Sequence[Task], activity: str = "", group: str = PREPARED) -> list[Any]:
        """Each task's result: from the store, or else from a worker.

        Other inputs may replace those of the group PREPARED in the folder. Any other group counts as solves.
        """
        algorithms = {task.label: one(replace(task, keep_as=task.label)) for task in tasks}
        records = Records(self.root, group, self.progress.say)
        results: dict[str, Any] = {}

        def tick() -> None:
            if activity:
                self.progress.show_activity(
                    f"{activity}: {len(results):,} of {len(tasks):,} tasks", len(results), len(tasks)
                )

        for name, result in StepRunner(self.pool, self.stop, tick).run(algorithms, records):
            results[name] = result
        if activity:
            self.progress.end()
        if failures := [str(results[task.label]) for task in tasks if isinstance(results[task.label], SolveError)]:
            more = ["Further steps or parts fail too."] if len(failures) > MAX_FAILURES_SHOWN else []
            raise Unsolvable("\n".join(failures[:MAX_FAILURES_SHOWN] + more))
        return [results[task.label] for task in tasks]

    def remember_all(
        self,
        label: str,
        function: Callable[..., Any],
        batches: Sequence[Any],
        subject: Any,
        activity: str,
        *,
        is_light: bool = True,
    ) -> list[Any]:
        """As `remember`, for `function(cache, *batch)`. The results are reused only for the same `subject`. Workers
        are not started just for light tasks on a small grid."""
        key, run = digest(subject)[-12:], self
        if is_light and not self.has_workers() and len(self.study.network.buses) <= MAX_BUSES_IN_DRIVER:
            run = replace(self, pool=cache(lambda: InProcessPool(self.study)))
        return run.remember([Task(f"{label}-{at}{key}", function, batch) for at, batch in enumerate(batches)], activity)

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
        results = dict(runner.run(algorithms, self.journal(journal), coming))
        self.progress.end()
        return [results[name] for name in algorithms]

    def results_of(self, group: str = "") -> GameResults:
        """Of a game that has been played."""
        return GameResults(self.root, self.root.require_group(group) if group else self.root)

    def note(self, text: str) -> None:
        """Adds to the notes that every result of the study carries."""
        self.root.update_attributes({"notes": [*cast(list[str], self.root.attrs["notes"]), text]})

    def stored_split(self, log_path: str = "solves") -> dict[str, Any] | None:
        """The `split` that the game's stored solves were played with, or None if there are none."""
        return stored_split(self.root, log_path)

    def max_parts(self, player_count: int) -> int:
        """As many as the driver can hold."""
        return max(MAX_CELLS // self.study.settings.game.max_coalitions(player_count, self.study.effort.coalition_s), 1)

    def play(
        self,
        game: Game,
        recipe: SolverRecipe | Sequence[SolverRecipe],
        group: str = "",
        *,
        log_path: str = "",
        in_driver: bool = False,
        split: dict[str, Any] | None = None,
        spread: Spread | None = None,
        empty: Mapping[int, Outcome] | None = None,
        also: Sequence[int] = (),
        goal: Goal | None = None,
        groupings: Mapping[str, Grouping] | None = None,
        reduce_accounts: AccountReduction | None = None,
        planned: int | None = None,
    ) -> Dispatcher:
        """Solve a game into the store's root, or into a group if the study has more.

        A solver that runs `in_driver` gets one coalition at a time, and may hand out tasks of its own. `split` is the
        kind's own record of the game's parts. `empty` holds, by part, outcomes of the empty coalition that are known.
        `also` are coalitions that need a value whatever the method. With a `goal`, a sampled game
        searches for the best portfolio. With `groupings` of the outcomes' causes, the
        Shapley values are split by each. `reduce_accounts` gives further variables, from the accounts by solve.
        `planned` are the players of the optimal plan, if that is not the grand coalition's.
        A summed game has a recipe for each part.
        """
        if not game.summed and len(game.parts) > (fitting := self.max_parts(len(game.players))):
            cause = f"its solves are in {len(game.parts):,} parts, and this many coalitions allow only {fitting:,}"
            raise InputError(f"{self.folder}: {cause}. Use another --out")
        settings = self.study.settings.game
        choice = settings.chosen([len(game.players_of(part)) for part in game.parts], self.study.effort.coalition_s)
        if choice.reason and game.players:
            self.progress.say(choice.reason)
            game = replace(game, reason=choice.reason)
        path = log_path or f"{group}_solves".lstrip("_")
        log = SolveLog(self.root, self.claim, path, game, split or {}, self.progress.say, has_shares=bool(groupings))
        pool = cache(lambda: InProcessPool(self.study)) if in_driver else self.pool
        solver = GameSolver(re.sub(r"\W+", "_", game.title), recipe, spread)
        dispatcher = Dispatcher(game, solver, log, StartCache() if game.summed else self.starts, self.journal)
        for part, outcome in (empty or {}).items():
            dispatcher.record(Job(part, 0), outcome)
        dispatcher.save()

        def begin(suffix: str, table: GameTable) -> StoredGame:
            node = self._node(f"{group}_{suffix}".strip("_"))
            return StoredGame(self, node, table, log, dispatcher, pool, groupings or {}, reduce_accounts)

        is_grand_cold = self.plain or (len(game.parts) == 1 and spread is None and not game.summed)
        levers = Levers(self.plain, is_grand_cold, self.polishes, self.guards_ends(game), self.worker_count)
        Methods(game, settings, choice, log.solves, begin, levers).play(also, goal, planned)
        return dispatcher

    def _node(self, name: str) -> zarr.Group:
        """The group of a game that this run plays."""
        node = self.root.require_group(name) if name else self.root
        self.played_groups.add(name)
        if name and name not in (listed := cast(list[str], self.root.attrs.get("groups", []))):
            self.root.update_attributes({"groups": [*listed, name]})
        return node

    def drop_unplayed(self) -> None:
        """Remove the games that an earlier run played with another method."""
        listed = cast(list[str], self.root.attrs.get("groups", []))
        self.root.update_attributes({"groups": [name for name in listed if name in self.played_groups]})
        for name in set(listed) - self.played_groups:
            del self.root[name]
        if "" not in self.played_groups and "game" in self.root.attrs:
            del self.root.attrs["game"]
            remove_arrays(self.root)

    def conclude(self, *, is_complete: bool = True) -> None:
        """Say whether all is done."""
        self.drop_unplayed()
        games = read_results(self.folder, with_driver=False).games
        is_complete &= all(games[name].is_complete for name in self.played_groups)
        if plans := read_plans(self.root):
            write_plan_arrays(self.root, plans)
            is_complete &= plans.is_complete
        self.root.update_attributes({"complete": is_complete})
        remove_journals(self.claim, self.journals.parent)
