"""Every solve of a game, in the order of arrival. Rows are only ever added.

The search is deterministic, so a resumed run simply searches again and finds its answers here. All other arrays of
the store can be rebuilt from this log.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from ...cases.arrays import Array, Floats, Indices
from ...solvers.outcome import Outcome
from ..errors import DamagedStore
from ..games.game import Game
from .arrays import chunk_file, create_array, folder_of, open_node, read_array, row_blocks
from .starts import Extent

LOG_CHUNK_ROWS = 4096
FIELDS = (
    "has_failed",
    "source",
    "is_retry",
    "seconds",
    "iterations",
    "violation_pu",
    "start_offset",
    "start_bytes",
    "start_checksum",
    "objective",
)
"""The first columns of `numbers`. The game's other metrics follow, and then its decisions."""


@dataclass(frozen=True, slots=True)
class Solve:
    number: int
    outcome: Outcome
    source: int
    is_retry: bool
    start: Extent

    @property
    def start_bytes(self) -> int:
        return self.start.size_bytes


class SolveLog:
    def __init__(self, root: zarr.Group, path: str, game: Game, warn: Callable[[str], None]) -> None:
        self.path = path
        self._game = game
        self._metrics = [name for name in game.metrics if name != "objective"]
        self.solves: list[Solve | None] = []
        """None where a row was lost."""
        self._known: dict[tuple[int, int | None], Solve] = {}
        self._arrays: dict[str, Any] = {}
        self._open(root, warn)
        # Chunks that hold only the fill value are written too, so that a missing one always means damage.
        self._arrays["sets"] = self._arrays["sets"].with_config({"write_empty_chunks": True})
        while self.solves and self.solves[-1] is None:
            self.solves.pop()
        self._saved_count = len(self.solves)

    def holds(self, numbers: Indices) -> bool:
        return all(number < len(self.solves) and self.solves[number] for number in np.unique(numbers[numbers >= 0]))

    def find(self, coalition: int, retry_source: int | None) -> Solve | None:
        """A stored solve that succeeded: the coalition's first, or its retry from the numbered solve."""
        return self._known.get((coalition, retry_source))

    def append(self, outcome: Outcome, source: int, is_retry: bool, start: Extent) -> Solve:
        solve = Solve(len(self.solves), outcome, source, is_retry, start)
        self.solves.append(solve)
        if outcome.failure is None:
            self._known[outcome.coalition, source if is_retry else None] = solve
        return solve

    @property
    def has_unsaved(self) -> bool:
        return self._saved_count < len(self.solves)

    def save(self) -> None:
        if self.has_unsaved:
            self._write(slice(self._saved_count, len(self.solves)))
            self._saved_count = len(self.solves)

    def _write(self, rows: slice) -> None:
        """`numbers` goes last: a row counts once it stands there."""
        solves = [solve for solve in self.solves[rows] if solve]
        sets = [
            mask
            for solve in solves
            for mask in (solve.outcome.coalition, solve.outcome.required, solve.outcome.allowed)
        ]
        width = self._arrays["numbers"].shape[1]
        blocks = {
            "failure": np.array([solve.outcome.failure or "" for solve in solves], dtype=object),
            "sets": unpack_masks(sets, len(self._game.players)).reshape(len(solves), 3, len(self._game.players)),
            "numbers": np.array([self._numbers(solve, width) for solve in solves]),
        }
        for name, block in blocks.items():
            array = self._arrays[name]
            array.resize((rows.stop, *array.shape[1:]))
            if block.size:
                array[rows] = block

    def _numbers(self, solve: Solve, width: int) -> list[float]:
        outcome = solve.outcome
        row = [outcome.failure is not None, solve.source, solve.is_retry, outcome.seconds, outcome.iterations]
        row += [outcome.violation_pu, *solve.start, outcome.objective]
        if outcome.failure is None:
            row += [*(outcome.metrics[name] for name in self._metrics), *outcome.decisions]
        return row + [np.nan] * (width - len(row))

    def _open(self, root: zarr.Group, warn: Callable[[str], None]) -> None:
        if (folder_of(root) / self.path / "numbers" / "zarr.json").exists():
            group = open_node(root, self.path)
            self._arrays = {name: open_node(group, name) for name in ("failure", "sets", "numbers")}
            for rows in row_blocks(self._arrays["numbers"].shape[0], LOG_CHUNK_ROWS):
                self._load(group, rows, warn)
            return
        fields = [*FIELDS, *self._metrics]
        group = root.create_group(self.path, attributes={"fields": fields}, overwrite=True)
        layouts: dict[str, tuple[tuple[str, ...], tuple[int, ...], type]] = {
            "failure": (("solve",), (0,), str),
            "sets": (("solve", "set", "player"), (0, 3, len(self._game.players)), bool),
            "numbers": (("solve", "field"), (0, len(fields) + len(self._game.decisions)), float),
        }
        for name, layout in layouts.items():
            self._arrays[name] = create_array(group, name, *layout, chunk_rows=LOG_CHUNK_ROWS)

    def _load(self, group: zarr.Group, rows: slice, warn: Callable[[str], None]) -> None:
        try:
            numbers, sets, failures = (read_array(group, name, rows) for name in ("numbers", "sets", "failure"))
            chunk = chunk_file(self._arrays["sets"], rows.start)
            if sets.size and not chunk.exists() and not np.isnan(numbers[:, 0]).all():
                raise DamagedStore(f"{chunk} is missing")
        except DamagedStore as damage:
            warn(f"{damage}; the solves that it held are done again.")
            for array in self._arrays.values():
                chunk_file(array, rows.start).unlink(missing_ok=True)
            self.solves += [None] * (rows.stop - rows.start)
            return
        first_decision = len(FIELDS) + len(self._metrics)
        masks = pack_masks(sets.reshape(3 * len(sets), sets.shape[2]))
        for position, (row, failure) in enumerate(zip(numbers.tolist(), failures.tolist(), strict=True)):
            has_failed, source, is_retry, seconds, iterations, violation_pu, *extent, objective = row[: len(FIELDS)]
            if np.isnan(has_failed):
                self.solves.append(None)
                continue
            coalition, least, most = masks[3 * position : 3 * position + 3]
            outcome = Outcome(
                coalition,
                failure=(failure or "the reason was lost") if has_failed else None,
                objective=objective,
                metrics=dict(zip(self._metrics, row[len(FIELDS) :], strict=False)),
                decisions=tuple(row[first_decision:]),
                violation_pu=violation_pu,
                seconds=seconds,
                iterations=int(iterations),
                required=least,
                allowed=most,
            )
            self.append(outcome, int(source), bool(is_retry), Extent(*map(int, extent)))


def read_solve_columns(root: zarr.Group, path: str) -> dict[str, Floats]:
    """The log's numbers by field, and under "decisions" those by solve and decision."""
    group = open_node(root, path)
    fields, numbers = group.attrs["fields"], read_array(group, "numbers")
    return dict(zip(fields, numbers.T, strict=False)) | {"decisions": numbers[:, len(fields) :]}


def unpack_masks(masks: list[int], player_count: int) -> Array:
    width = -(-player_count // 8)
    packed = np.frombuffer(b"".join(mask.to_bytes(width, "little") for mask in masks), dtype=np.uint8)
    return np.unpackbits(packed.reshape(len(masks), width), axis=1, count=player_count, bitorder="little").astype(bool)


def pack_masks(members: Array) -> list[int]:
    return [int.from_bytes(row.tobytes(), "little") for row in np.packbits(members, axis=1, bitorder="little")]
