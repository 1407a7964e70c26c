"""One table of coalitions being filled in: the searches run, and the store follows them."""

import time

import zarr

from ..games.coalitions import Coalitions
from ..games.game import Game
from ..games.reduction import reduce_game
from ..games.repair import Repairs
from ..games.search import Search
from ..store.coalition_arrays import CoalitionArrays
from ..store.solve_log import SolveLog
from .progress import Progress
from .solves import Dispatcher

SAVE_INTERVAL_S = 0.5
SAVE_SHARE = 0.1
"""Saving takes at most this share of the driver's time, however large the store."""


class Match:
    def __init__(
        self,
        root: zarr.Group,
        group: zarr.Group,
        game: Game,
        coalitions: Coalitions,
        log: SolveLog,
        dispatcher: Dispatcher,
        progress: Progress,
        *,
        plain: bool,
        polish: bool,
    ) -> None:
        self._root, self._group, self._game, self._coalitions = root, group, game, coalitions
        self._log, self._dispatcher, self._progress = log, dispatcher, progress
        self._arrays = CoalitionArrays(group, game, log, coalitions, progress.say)
        self._plain, self._polish = plain, polish
        self._next_save = 0.0
        progress.begin(game.title, self._arrays.counts())

    def run(self, search: Search) -> None:
        try:
            self._dispatcher.run(search, self._tick)
        except OSError:
            raise  # the disk is the trouble, so saving would only hide this error behind another
        except BaseException:
            self.save()
            raise

    def finish(self) -> None:
        """Mend what local optima have spoilt, and reduce. A plain run only counts it, unless asked to polish."""
        repairs = Repairs(self._coalitions, self._game.players_relax, self.run, infer=not self._plain)
        if self._game.is_monotone and (self._polish or not self._plain):
            repairs.restore_order()
        if self._polish:
            self._progress.say("Polishing: each solved coalition is tried from its neighbours.")
            repairs.polish()
        self.save()
        self._progress.end()
        offenders = {row for rows, _ in self._coalitions.offenders(self._game.players_relax) for row in rows.tolist()}
        self._arrays.finish(out_of_order=len(offenders) * self._game.is_monotone)
        reduce_game(self._root, self._group)
        self._arrays.mark(reduced=True)

    def _tick(self) -> None:
        if (self._log.has_unsaved or not self._next_save) and time.monotonic() >= self._next_save:
            self.save()

    def save(self) -> None:
        """Progress is shown only once it is on disk."""
        began = time.monotonic()
        self._log.save()
        self._arrays.save()
        self._progress.update(self._arrays.counts())
        self._next_save = time.monotonic() + max(SAVE_INTERVAL_S, (time.monotonic() - began) / SAVE_SHARE)
