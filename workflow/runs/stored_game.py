"""One table of a game being filled in: the searches run, and the store follows them."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING

import zarr

from ..execution.pool import Pool
from ..execution.steps import StepRunner
from ..games.reduction import reduced
from ..games.repair import Repairs
from ..games.search import Search
from ..games.table import GameTable
from ..store.coalition_arrays import CoalitionArrays
from ..store.solve_log import SolveLog, read_solve_columns
from .dispatcher import Dispatcher

if TYPE_CHECKING:
    from .run import Run

SAVE_INTERVAL_S = 0.5
SAVE_SHARE = 0.05
"""Saving takes at most this share of the driver's time, however large the store."""


class StoredGame:
    def __init__(
        self,
        run: "Run",
        group: zarr.Group,
        table: GameTable,
        log: SolveLog,
        dispatcher: Dispatcher,
        pool: Callable[[], Pool],
    ) -> None:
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

    def finish(self) -> None:
        """Mend what local optima have spoilt, and reduce. A plain run only counts it, unless asked to polish."""
        run, table = self._run, self._table
        Repairs(table, self.run, infer=not run.plain).mend(
            polish=getattr(run.study.settings.solve, "polish", False),
            before_polishing=lambda: run.progress.say("Polishing: each solved coalition is tried from its neighbours."),
        )
        self.save()
        run.progress.end()
        offenders = {cell % table.row_count for cells, _ in table.offenders() for cell in cells.tolist()}
        self._arrays.finish(len(offenders), reduced(table, read_solve_columns(run.root, self._log.path)))

    def save(self) -> None:
        """Progress is shown only once it is on disk."""
        began = time.monotonic()
        self._dispatcher.save()
        self._arrays.save()
        self._run.progress.update(self._arrays.counts())
        self._next_save = time.monotonic() + max(SAVE_INTERVAL_S, (time.monotonic() - began) / SAVE_SHARE)

    def _tick(self) -> None:
        if (self._log.has_unsaved or not self._next_save) and time.monotonic() >= self._next_save:
            self.save()
        self._run.show_progress_of(self._runner)
