"""The arrays of a game: those that the driver keeps current during a run, and those of the reduction."""

from collections.abc import Callable, Container, Iterable
from typing import Any

import numpy as np
import zarr

from ...cases.arrays import Array
from ..errors import DamagedStore
from ..games.reduction import Result
from ..games.table import PENDING, STATUSES, GameTable, status_counts
from .arrays import batch, create_array, folder_of, open_node, read_array, row_blocks, write_array
from .solve_log import SolveLog

LIVE_ARRAYS = ("solve", "objective", "status")
"""In the order of writing. `status` goes last, and says what is done."""
KEPT_ARRAYS = (*LIVE_ARRAYS, "member", "player", "decision", "part", "part_weight", "part_done")
"""Those that are there before the reduction."""


def status_codes(group: zarr.Group) -> Array:
    words = read_array(group, "status")
    return sum(((words == word) * np.int8(code) for code, word in enumerate(STATUSES)), np.zeros(len(words), np.int8))


class CoalitionArrays:
    """Mirrors the totals of a game's table into a group.

    A resumed run rebuilds its table from the solve log. Until it has, rows that it has not reached keep what the
    store shows, so that nothing once shown as done ever goes back to pending.
    """

    def __init__(self, group: zarr.Group, table: GameTable, log: SolveLog, warn: Callable[[str], None]) -> None:
        self._group, self._table, self._game, self._coalitions = group, table, table.game, table.coalitions
        self._attributes: dict[str, Any] = {"game": table.game.to_json(), "solves": log.path}
        self._has_parts = len(table.game.parts) > 1
        self._shown: dict[str, Array] = {}
        try:
            if "game" in group.attrs and self._has_same_rows():
                self._shown = {
                    name: read_array(group, name) for name in ("solve", "objective", *["part_done"] * self._has_parts)
                }
                self._shown["status"] = status_codes(group)
        except DamagedStore as damage:
            warn(f"{damage}; it is rebuilt from the stored solves.")
            self._shown = {}
        if not (self._shown and log.holds(self._shown["solve"])):
            self._create()
        self._arrays = {name: open_node(group, name) for name in LIVE_ARRAYS}

    def counts(self) -> dict[str, int]:
        """Of the coalitions as the store shows them, or of the cells if there are several parts."""
        return status_counts(self._table.status if self._has_parts else self._shown["status"])

    def save(self) -> None:
        if self._has_parts:
            done = np.count_nonzero(~np.isnan(self._table.by_part(self._table.objective)), axis=1)
            if (done > self._shown["part_done"]).any():
                open_node(self._group, "part_done")[:] = np.maximum(
                    done, self._shown["part_done"], out=self._shown["part_done"]
                )
        table = self._table.totals()
        changed = (table.status != PENDING) & (
            (table.status != self._shown["status"]) | (table.solve != self._shown["solve"])
        )
        changed |= (table.objective != self._shown["objective"]) & ~np.isnan(table.objective)
        if not changed.any():
            return
        self.mark(reduced=False)
        for name in LIVE_ARRAYS:
            self._shown[name][changed] = getattr(table, name)[changed]
        with batch(self._group):
            for block in row_blocks(len(changed)):
                if changed[block].any():
                    for name, array in self._arrays.items():
                        values = self._shown[name][block]
                        array[block] = np.array(STATUSES, dtype=object)[values] if name == "status" else values

    def finish(self, out_of_order: int, results: Iterable[Result]) -> None:
        """Nothing stays of an earlier reduction, which may have had other weights, units or variables."""
        self.mark(reduced=False, out_of_order=out_of_order, **self._attributes)
        remove_arrays(self._group, spared=KEPT_ARRAYS)
        self._write_labels()
        objective, stored = self._game.metrics["objective"], self._arrays["objective"]
        if (attributes := {"units": objective.units, "long_name": objective.label}) != stored.attrs.asdict():
            stored.update_attributes(attributes)
        widths = {"player": len(self._game.players), "decision": len(self._game.decisions)}
        with batch(self._group):
            for name, dimensions, values, *words in results:
                if callable(values):
                    shape = (len(self._coalitions), widths[dimensions[1]])
                    array = create_array(self._group, name, dimensions, shape, float, *words)
                    for block in row_blocks(shape[0]):
                        array[block] = values(np.arange(block.start, block.stop))
                else:
                    write_array(self._group, name, dimensions, values, *words)
        self.mark(reduced=True)

    def mark(self, **attributes: Any) -> None:
        if any(self._group.attrs.get(key) != value for key, value in attributes.items()):
            self._group.update_attributes(attributes)

    def _has_same_rows(self) -> bool:
        table = self._coalitions
        stored: Any = self._group.attrs["game"]
        if self._group.attrs["solves"] != self._attributes["solves"] or stored["parts"] != len(self._game.parts):
            return False
        if (stored["method"], tuple(stored["players"])) != (self._game.method, self._game.players):
            return False
        if self._has_parts and not np.array_equal(read_array(self._group, "part_weight"), self._game.weights):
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
        remove_arrays(group)
        with batch(group):
            self._write_labels()
            member = create_array(group, "member", ("coalition", "player"), (count, len(game.players)), bool, "1")
            for block in row_blocks(count) if game.players else ():
                member[block] = self._coalitions.members(np.arange(block.start, block.stop))
            objective = game.metrics["objective"]
            create_array(
                group, "solve", ("coalition",), (count,), int, "1", "row of the solve log that gives the value"
            )
            create_array(group, "objective", ("coalition",), (count,), float, objective.units, objective.label)
            create_array(group, "status", ("coalition",), (count,), str, "1", " | ".join(STATUSES), fill="pending")
            self._shown = {
                "solve": np.full(count, -1),
                "objective": np.full(count, np.nan),
                "status": np.zeros(count, np.int8),
                "part_done": np.zeros(len(game.parts), np.int64),
            }
            if self._has_parts:
                write_array(group, "part_weight", ("part",), game.weights, "1", "its weight in the objective")
                write_array(
                    group, "part_done", ("part",), self._shown["part_done"], "1", "coalitions that have a value"
                )
        self.mark(reduced=False, **self._attributes)

    def _write_labels(self) -> None:
        labels = {"player": self._game.players, "decision": tuple(decision.label for decision in self._game.decisions)}
        if self._has_parts:
            labels["part"] = tuple(part.name for part in self._game.parts)
        for name, wanted in labels.items():
            try:
                if tuple(read_array(self._group, name).tolist()) == wanted:
                    continue
            except DamagedStore:
                pass
            write_array(self._group, name, (name,), np.array(wanted, dtype=str))


def remove_arrays(group: zarr.Group, spared: Container[str] = ()) -> None:
    for folder in sorted(folder_of(group).iterdir()):
        if folder.name not in spared and folder.is_dir() and not _is_group(folder):
            del group[folder.name]


def _is_group(folder: Any) -> bool:
    """True unless the folder is certainly an array's, so that no solve log is ever removed by mistake."""
    metadata = folder / "zarr.json"
    return not (metadata.exists() and b'"node_type": "array"' in metadata.read_bytes())
