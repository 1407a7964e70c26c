"""The arrays by coalition that the driver keeps current during a run."""

import shutil
from collections.abc import Callable
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr

from ...cases.arrays import Array
from ..errors import DamagedStore
from ..games.game import Game
from .arrays import create_array, folder_of, open_node, read_array, row_blocks, write_array
from .solve_log import SolveLog

if TYPE_CHECKING:
    from ..games.coalitions import Coalitions

STATUSES = ("pending", "solved", "inferred", "failed")
PENDING, SOLVED, INFERRED, FAILED = range(4)
LIVE_ARRAYS = ("solve", "objective", "status")
"""In the order of writing. `status` goes last, and says what is done."""


def status_codes(group: zarr.Group) -> Array:
    words = read_array(group, "status")
    return sum(((words == word) * np.int8(code) for code, word in enumerate(STATUSES)), np.zeros(len(words), np.int8))


class CoalitionArrays:
    """Mirrors a `Coalitions` table into a group.

    A resumed run rebuilds its table from the solve log. Until it has, rows that it has not reached keep what the
    store shows, so that nothing once shown as done ever goes back to pending.
    """

    def __init__(
        self,
        group: zarr.Group,
        game: Game,
        log: SolveLog,
        coalitions: "Coalitions",
        warn: Callable[[str], None],
    ) -> None:
        self._group, self._game, self._coalitions = group, game, coalitions
        self._attributes: dict[str, Any] = {"game": asdict(game), "solves": log.path}
        self._shown: dict[str, Array] = {}
        try:
            if "game" in group.attrs and self._has_same_rows():
                self._shown = {name: read_array(group, name) for name in ("solve", "objective")}
                self._shown["status"] = status_codes(group)
        except DamagedStore as damage:
            warn(f"{damage}; it is rebuilt from the stored solves.")
            self._shown = {}
        if not (self._shown and log.holds(self._shown["solve"])):
            self._create()
        self._arrays = {name: open_node(group, name) for name in LIVE_ARRAYS}

    def counts(self) -> dict[str, int]:
        """Of the rows as the store shows them."""
        return dict(zip(STATUSES, np.bincount(self._shown["status"], minlength=len(STATUSES)).tolist(), strict=True))

    def save(self) -> None:
        table = self._coalitions
        changed = (table.status != PENDING) & (
            (table.status != self._shown["status"]) | (table.solve != self._shown["solve"])
        )
        changed |= np.isnan(self._shown["objective"]) & ~np.isnan(table.objective)
        if not changed.any():
            return
        self.mark(reduced=False)
        for name in LIVE_ARRAYS:
            self._shown[name][changed] = getattr(table, name)[changed]
        for block in row_blocks(len(table)):
            if changed[block].any():
                for name, array in self._arrays.items():
                    values = self._shown[name][block]
                    array[block] = np.array(STATUSES, dtype=object)[values] if name == "status" else values

    def finish(self, out_of_order: int) -> None:
        """Save all that the search found, ready for the reduction."""
        self.save()
        self.mark(reduced=False, out_of_order=out_of_order, **self._attributes)
        self._write_labels()
        units, meaning = self._game.metrics["objective"].units, "how far other starts lowered the first objective"
        write_array(self._group, "improvement", ("coalition",), self._coalitions.improvement, units, meaning)

    def mark(self, **attributes: Any) -> None:
        if any(self._group.attrs.get(key) != value for key, value in attributes.items()):
            self._group.update_attributes(attributes)

    def _has_same_rows(self) -> bool:
        table = self._coalitions
        stored: Any = self._group.attrs["game"]
        if self._group.attrs["solves"] != self._attributes["solves"]:
            return False
        if (stored["method"], tuple(stored["players"])) != (self._game.method, self._game.players):
            return False
        return open_node(self._group, "member").shape[0] == len(table) and all(
            np.array_equal(read_array(self._group, "member", block), table.members(np.arange(block.start, block.stop)))
            for block in row_blocks(len(table))
        )

    def _create(self) -> None:
        """The attribute `game` comes last, and tells readers that the arrays are there."""
        group, game, count = self._group, self._game, len(self._coalitions)
        if "game" in group.attrs:
            del group.attrs["game"]
        for folder in folder_of(group).iterdir():
            if folder.is_dir() and not _is_group(folder):
                shutil.rmtree(folder)
        self._write_labels()
        member = create_array(group, "member", ("coalition", "player"), (count, len(game.players)), bool, "1")
        for block in row_blocks(count) if game.players else ():
            member[block] = self._coalitions.members(np.arange(block.start, block.stop))
        objective = game.metrics["objective"]
        create_array(group, "solve", ("coalition",), (count,), int, "1", "row of the solve log that gives the value")
        create_array(group, "objective", ("coalition",), (count,), float, objective.units, objective.label)
        create_array(group, "status", ("coalition",), (count,), str, "1", " | ".join(STATUSES), fill="pending")
        self._shown = {
            "solve": np.full(count, -1),
            "objective": np.full(count, np.nan),
            "status": np.zeros(count, np.int8),
        }
        self.mark(reduced=False, **self._attributes)

    def _write_labels(self) -> None:
        labels = {"player": self._game.players, "decision": tuple(decision.label for decision in self._game.decisions)}
        for name, wanted in labels.items():
            try:
                if tuple(read_array(self._group, name).tolist()) == wanted:
                    continue
            except DamagedStore:
                pass
            write_array(self._group, name, (name,), np.array(wanted, dtype=str))


def _is_group(folder: Any) -> bool:
    """True unless the folder is certainly an array's, so that no solve log is ever removed by mistake."""
    metadata = folder / "zarr.json"
    return not (metadata.exists() and b'"node_type": "array"' in metadata.read_bytes())
