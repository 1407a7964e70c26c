"""A result folder as the terminal and the report see it, finished or not. It needs no xarray."""

import time
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
import zarr

from ...cases.arrays import Array, Floats, Indices
from ...solvers.outcome import mask_of
from ..errors import DamagedStore
from ..games.game import Game
from ..games.reduction import variable_name
from ..games.table import FAILED, INFERRED, SOLVED, pack_masks, status_counts
from .arrays import Records, folder_of, open_node, read_array
from .coalition_arrays import status_codes
from .folder import GRID, PREPARED, SWEEP, RunMode, open_store, read_usage
from .lock import last_driver, running_driver
from .ownership import REPORT_DUE_FILE, REPORT_FILE, Ledger, head_of
from .plans import PlanResults, read_plans
from .solve_log import START_FIELDS, Extent, read_shares, read_solve_columns, read_start, starts_path

INDICES_BY_METHOD = {
    "exact": ("shapley", "pint", "toot"),
    "sampled": ("shapley", "stderr", "pint", "toot"),
    "screen": ("pint", "toot"),
    "plan": (),
    "listed": (),
}
REREADS = 10
Found = TypeVar("Found")


class GameResults:
    def __init__(self, root: zarr.Group, group: zarr.Group) -> None:
        self._root, self.group = root, group
        self.attributes = cast(dict[str, Any], group.attrs.asdict())
        self.game = Game.from_json(self.attributes["game"])
        self.is_reduced: bool = self.attributes["reduced"]
        self.status = status_codes(group)
        self.counts = status_counts(self.status)
        self.part_count = len(self.game.parts)
        self.has_value = (self.status == SOLVED) | (self.status == INFERRED)
        if np.isnan(read_array(group, "objective")[self.has_value]).any():
            raise DamagedStore(f"{folder_of(group) / 'objective'} has lost a chunk")
        for name in INDICES_BY_METHOD[self.game.method] if self.is_complete else ():
            if np.isnan(self.by_player(name)).any():
                raise DamagedStore(f"{folder_of(group) / name} has lost a chunk")

    @property
    def is_complete(self) -> bool:
        return self.is_reduced and bool(self.has_value.all())

    @property
    def study(self) -> Any:
        return self._root.attrs["study"]

    def array(self, name: str, rows: slice = slice(None)) -> Array:
        return read_array(self.group, name, rows)

    def by_player(self, name: str) -> Floats:
        """NaN until the reduction has run."""
        return self.array(name) if self.is_reduced else np.full(len(self.game.players), np.nan)

    def metric_of(self, row: int) -> float:
        if self.is_reduced:
            return float(self.array(variable_name(self.game.metric), slice(row, row + 1))[0])
        if self.game.metric == "objective":
            return float(self.array("objective", slice(row, row + 1))[0]) if self.has_value[row] else np.nan
        if not self.has_value[row] or self.part_count > 1:
            return np.nan
        return float(self.solves[self.game.metric][self.array("solve", slice(row, row + 1))[0]])

    @property
    def empty(self) -> float:
        return self.metric_of(0)

    @property
    def grand(self) -> float:
        return self.metric_of(len(self.status) - 1)

    @property
    def grand_decisions(self) -> list[float] | None:
        if not (self.is_reduced and self.has_value[-1]):
            return None
        return self.array("decided", slice(len(self.status) - 1, None))[0].tolist()

    @property
    def cells_done(self) -> int:
        """How many pairs of a part and a coalition have a value."""
        return int((self.array("part_done") if self.part_count > 1 else self.has_value).sum())

    @property
    def solve_count(self) -> int:
        """Of those that succeeded."""
        stated = self.game.summed.solves if self.game.summed else 0
        return stated or int(np.sum(self.solves["has_failed"] == 0))

    @cached_property
    def solves(self) -> dict[str, Floats]:
        return read_solve_columns(self._root, self.attributes["solves"], with_decisions=False)

    @cached_property
    def shares(self) -> list[Floats] | None:
        return read_shares(self._root, self.attributes["solves"])

    def has(self, name: str) -> bool:
        return self.is_reduced and name in self.group

    def row_of(self, names: Collection[str]) -> int | None:
        """Of the coalition of these players, if the game has it."""
        wanted = np.isin(self.game.players, list(names))
        if wanted.sum() < len(set(names)):
            return None
        if self.game.lists_every_coalition:
            return mask_of(np.flatnonzero(wanted))
        return next(iter(np.flatnonzero((self.array("member") == wanted).all(axis=1)).tolist()), None)

    def names_at(self, row: int) -> list[str]:
        return np.compress(self.array("member", slice(row, row + 1))[0], self.game.players).tolist()

    @cached_property
    def solve_by_cell(self) -> Indices:
        """By part and coalition, once the game is reduced."""
        return self.array("part_solve") if self.part_count > 1 else self.array("solve")[None]

    def start_of(self, part: int, row: int) -> bytes | None:
        """The solution of a cell if it was kept, and else the nearest one from which that was reached."""
        number = int(self.solve_by_cell[part, row])
        with suppress(OSError), starts_path(folder_of(self._root).parent).open("rb") as file:
            while number >= 0:
                extent = Extent(*(int(self.solves[name][number]) for name in START_FIELDS))
                if (start := read_start(file, extent)) is not None:
                    return start
                number = int(self.solves["source"][number])
        return None

    def failures(self) -> list[tuple[str, str]]:
        """(members, reason) for each coalition that failed."""
        rows = np.flatnonzero(self.status == FAILED)
        if not len(rows):
            return []
        reasons = read_array(open_node(self._root, self.attributes["solves"]), "failure")[self.array("solve")[rows]]
        coalitions = pack_masks(self.array("member")[rows])
        return [
            (self.game.names(mask), str(reason) or "the reason was lost")
            for mask, reason in zip(coalitions, reasons, strict=True)
        ]


@dataclass(frozen=True)
class Results:
    folder: Path
    attributes: dict[str, Any]
    games: dict[str, GameResults]
    """By group, with the main game under "". Empty until the players are known."""
    plans: PlanResults | None
    driver: dict[str, Any] | None

    @property
    def mode(self) -> RunMode:
        return RunMode.of(self.attributes)

    @cached_property
    def grid(self) -> dict[str, Any] | None:
        """The buses' names and coordinates, and the branches' ends, for drawing."""
        return self.record(GRID)

    @cached_property
    def sweep(self) -> dict[str, Any] | None:
        """Its keys and its points, if the folder holds a sweep."""
        return Records(open_store(self.folder), SWEEP).get("points") if self.mode.is_sweep else None

    @property
    def main(self) -> GameResults | None:
        """The study's own game, or that of its plan."""
        return self.games.get("") or self.games.get("game")

    @property
    def has_own_results(self) -> bool:
        """Whether the kind has anything to report yet."""
        return bool("" in self.games or self.plans or self.sweep)

    @cached_property
    def usage(self) -> dict[str, Any] | None:
        return read_usage(self.folder)

    @property
    def report(self) -> Path | None:
        """Unless it is missing, or older than the latest run."""
        page = Ledger(self.folder).place_for(REPORT_FILE)
        return page if head_of(page) and not (self.folder / REPORT_DUE_FILE).exists() else None

    def record(self, name: str) -> Any:
        """What the kind has stored beside its games, or None."""
        return Records(open_store(self.folder), PREPARED).get(name)

    @property
    def is_complete(self) -> bool:
        contents: list[GameResults | PlanResults] = [*self.games.values(), *filter(None, [self.plans])]
        has_contents = bool(contents or self.sweep)
        return self.attributes["complete"] and has_contents and all(each.is_complete for each in contents)


def read_results(folder: Path, *, with_driver: bool = True) -> Results:
    root = open_store(folder)
    attributes: dict[str, Any] = root.attrs.asdict()
    groups = {"": root} | {name: open_node(root, name) for name in attributes.get("groups", ())}
    games = {name: GameResults(root, group) for name, group in groups.items() if "game" in group.attrs}
    return Results(folder, attributes, games, read_plans(root), running_driver(folder) if with_driver else None)


def rereading(folder: Path, read: Callable[[], Found]) -> Found:
    """Read a folder that a driver may be writing. A read that meets arrays from before and after a change can fail in
    any way, and is no sign of damage. So a failure counts only if no driver was at work, and nothing changed."""
    for _ in range(REREADS):
        before = _last_change(folder)
        try:
            return read()
        except Exception:
            if not running_driver(folder) and _last_change(folder) == before:
                raise
            time.sleep(0.2)
    return read()


def _last_change(folder: Path) -> tuple[object, ...]:
    """Differs after a driver has come or gone, since each makes and removes files in the folder itself."""
    with suppress(OSError):
        return last_driver(folder), folder.stat().st_mtime_ns
    return ()
