"""One table of a game being filled in: the searches run, and the store follows them."""

import time
from collections.abc import Callable, Mapping
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
import zarr

from ...cases.studies.game_settings import min_budget
from ..execution.pool import Pool
from ..execution.steps import StepRunner
from ..formatting import duration
from ..games.breakdown import Grouping, broken_down
from ..games.reduction import reduced
from ..games.repair import Repairs
from ..games.search import Search
from ..games.table import GameTable
from ..store.coalition_arrays import CoalitionArrays
from ..store.solve_log import SolveLog, read_shares, read_solve_columns
from .dispatcher import Dispatcher

if TYPE_CHECKING:
    from .run import Run

LONG_RUN_S = 86_400.0
MIN_SAVE_INTERVAL_S, MAX_SAVE_INTERVAL_S = 0.5, 60.0
SAVE_SHARE = 0.05
"""Of the driver's time, however large the store. The longest interval keeps one stalled save from putting off the
next for hours."""


class StoredGame:
    def __init__(
        self,
        run: "Run",
        group: zarr.Group,
        table: GameTable,
        log: SolveLog,
        dispatcher: Dispatcher,
        pool: Callable[[], Pool],
        groupings: Mapping[str, Grouping],
    ) -> None:
        self._groupings, self._has_forecast = groupings, False
        self._run, self._table, self._log, self._dispatcher = run, table, log, dispatcher
        self._arrays = CoalitionArrays(group, table, log, run.progress.say)
        self._runner = StepRunner(pool, run.stop, self._tick)
        self._next_save = 0.0
        parts = len(table.game.parts)
        run.progress.begin(table.game.title + f", {parts:,} parts" * (parts > 1), self._arrays.counts())

    def run(self, search: Search) -> None:
        try:
            self._dispatcher.run(search, self._runner)
        except OSError:
            raise  # the disk is the trouble, so saving would only hide this error behind another
        except BaseException:
            self.save()
            raise
        self._warn_if_long()

    def finish(self) -> None:
        """Mend what local optima have spoilt, and reduce. A plain run only counts it, unless asked to polish."""
        run, table, settings = self._run, self._table, self._run.study.settings.solve
        is_local = not (table.game.is_convex or run.plain)
        multistart = is_local and getattr(settings, "multistart", False)
        (repairs := Repairs(table, self.run, infer=not run.plain)).mend(
            polish=getattr(settings, "polish", False),
            multistart=multistart,
            before_polishing=lambda: run.progress.say("Polishing: each solved coalition is tried from its neighbours."),
        )
        if self._log.has_retries or not table.game.is_convex:
            repairs.keep_best_of(self._log.used_solves())
        self.save()
        run.progress.end()
        by_solve = read_solve_columns(run.root, self._log.path)
        out_of_order = table.offenders(by_solve)
        offenders = {cell % table.row_count for cells, _ in out_of_order for cell in cells.tolist()}
        results = reduced(table, by_solve)
        if self._groupings and (shares := read_shares(run.root, self._log.path)):
            results = chain(results, broken_down(table, by_solve, shares, self._groupings))
        self._arrays.mark(multistart=multistart)
        self._arrays.finish(len(offenders), results)

    def _warn_if_long(self) -> None:
        """Once the empty and the grand coalition have shown what a solve takes."""
        table, run, count = self._table, self._run, len(self._table.game.players)
        ends = table.by_part(table.solve)[:, [0, -1]]
        if self._has_forecast or table.game.method != "exact" or (ends < 0).any():
            return
        self._has_forecast = True
        seconds = np.reshape([(solve := self._log.solves[at]) and solve.seconds for at in ends.ravel()], ends.shape)
        each_s = float(seconds.min(axis=1) @ (ends[:, 0] != ends[:, 1])) / run.worker_count
        if each_s * table.row_count > LONG_RUN_S and min_budget(count) < table.row_count:
            run.progress.say(
                f"Warning: this exact game may take {duration(each_s * table.row_count)}, unless proofs spare most "
                "of its "
                f"{table.row_count:,} coalitions. --set game.method=sampled --set game.budget={min_budget(count)} "
                "would "
                f"estimate the values within about {duration(each_s * min_budget(count))}, and --set "
                "game.method=screen "
                f"would rank the players within {duration(each_s * 2 * count)}. Either reuses this run's solves."
            )

    def save(self) -> None:
        """Progress is shown only once it is on disk."""
        began = time.monotonic()
        self._dispatcher.save()
        self._arrays.save()
        self._run.progress.update(self._arrays.counts())
        interval_s = (time.monotonic() - began) / SAVE_SHARE
        self._next_save = time.monotonic() + min(max(MIN_SAVE_INTERVAL_S, interval_s), MAX_SAVE_INTERVAL_S)

    def _tick(self) -> None:
        if (self._log.has_unsaved or not self._next_save) and time.monotonic() >= self._next_save:
            self.save()
        self._run.show_progress_of(self._runner)
