"""Every solve of a game, in the order of arrival, and the warm starts that they leave. Rows are only ever added.

The search is deterministic, so a resumed run simply searches again and finds its answers here. All other arrays of
the store can be rebuilt from this log. Losing a warm start costs time, never a result.
"""

import os
import struct
import sys
import zlib
from base64 import b64decode, b64encode
from collections.abc import Callable, Sequence
from math import gcd
from pathlib import Path
from typing import IO, Any, NamedTuple, Protocol

import numpy as np
import zarr
from cachetools import LRUCache

from ...cases.arrays import Floats, Indices
from ...solvers.outcome import Outcome
from ..errors import DamagedStore
from ..games.game import Game
from ..games.search import Job
from ..games.table import Solve, pack_masks, unpack_masks
from .arrays import batch, chunk_file, create_array, folder_of, open_node, read_array, row_blocks
from .ownership import Claim, head_of, names_for

STARTS_FILE, SIGNATURE = "starts.bin", b"gridworth starts"
START_FORMAT = 1
"""It seeds the checksums, so that a start in another form counts as lost."""
MAX_CACHED_START_BYTES = 100_000_000
LOG_CHUNK_ROWS = 4096
SHARES_CHUNK_ROWS = 1024
"""It divides the other. A row may hold a number for each outage."""
MAX_ACCOUNTS_PER_CHUNK = 65_536
START_FIELDS = ("start_offset", "start_bytes", "start_checksum")
FIELDS = ("has_failed", "part", "source", "is_retry", "seconds", "iterations", "violation_pu", *START_FIELDS)
"""The first columns of `numbers`. The game's metrics follow, and then its decisions."""
WHOLE_ARRAYS = ("sets", "shares", "accounts")


def starts_path(folder: Path) -> Path:
    """The first name that no other file has."""
    heads = ((path, head_of(path)) for path in names_for(folder / STARTS_FILE))
    return next(path for path, head in heads if head is not None and SIGNATURE.startswith(head[: len(SIGNATURE)]))


class Extent(NamedTuple):
    offset: int = 0
    size_bytes: int = 0
    checksum: int = 0


class Starts(Protocol):
    def append(self, start: bytes) -> Extent: ...

    def read(self, extent: Extent) -> bytes | None:
        """None if the start is lost."""


class StartCache:
    """The latest starts, in memory. The parts of a summed game end one after another, and need theirs no longer."""

    def __init__(self) -> None:
        self._starts: LRUCache[Extent, bytes] = LRUCache(MAX_CACHED_START_BYTES, sys.getsizeof)
        self._count = 0

    def append(self, start: bytes) -> Extent:
        self._count += 1
        extent = Extent(self._count, len(start), zlib.crc32(start))
        self._starts[extent] = start
        return extent

    def read(self, extent: Extent) -> bytes | None:
        return self._starts.get(extent)


class StartFile:
    """One file that only grows."""

    def __init__(self, claim: Claim) -> None:
        self._claim, self._file = claim, starts_path(claim.folder).open("a+b")
        self._file.write(SIGNATURE[self._file.tell() :])
        self._file.flush()

    def append(self, start: bytes) -> Extent:
        self._claim.check()
        offset = self._file.seek(0, os.SEEK_END)
        self._file.write(start)
        self._file.flush()
        return Extent(offset, len(start), zlib.crc32(start, START_FORMAT))

    def read(self, extent: Extent) -> bytes | None:
        return read_start(self._file, extent)

    def close(self) -> None:
        self._file.close()


def read_start(file: IO[bytes], extent: Extent) -> bytes | None:
    file.seek(extent.offset)
    data = file.read(extent.size_bytes)
    return data if data and zlib.crc32(data, START_FORMAT) == extent.checksum else None


class PackedSolves(Sequence[Solve | None]):
    """By number, with None where a solve was lost. There may be millions, so each is some eighty bytes in memory."""

    def __init__(self, player_count: int) -> None:
        self._mask_bytes = -(-player_count // 8)
        self._row = struct.Struct(f"<??idddqq3q{f'{self._mask_bytes}s' * 3}")
        self._rows = bytearray()

    def __len__(self) -> int:
        return len(self._rows) // self._row.size

    def __getitem__(self, number: Any) -> Any:
        number = range(len(self))[number]
        row = self._row.unpack_from(self._rows, number * self._row.size)
        is_there, has_failed, part, objective, metric, seconds, source, iterations, _, start_bytes, _, *masks = row
        if not is_there:
            return None
        coalition, required, allowed = (int.from_bytes(mask) for mask in masks)
        found = has_failed, objective, metric, required, allowed
        return Solve(number, part, coalition, *found, source, seconds, start_bytes, iterations)

    def start_of(self, number: int) -> Extent:
        return Extent(*self._row.unpack_from(self._rows, number * self._row.size)[8:11])

    def append(self, solve: Solve, start: Extent) -> None:
        numbers = solve.part, solve.objective, solve.metric, solve.seconds, solve.source, solve.iterations
        masks = (mask.to_bytes(self._mask_bytes) for mask in (solve.coalition, solve.required, solve.allowed))
        self._rows += self._row.pack(True, solve.has_failed, *numbers, *start, *masks)

    def append_lost(self) -> None:
        self._rows += bytes(self._row.size)

    def drop_last_lost(self) -> None:
        while self._rows and self[-1] is None:
            del self._rows[-self._row.size :]


def stored_split(root: zarr.Group, path: str) -> dict[str, Any] | None:
    """How the kind split the game whose solves are here into parts, or None if there are no solves."""
    return open_node(root, path).attrs["split"] if _has_rows(root, path) else None


def _has_rows(root: zarr.Group, path: str) -> bool:
    numbers = f"{path}/numbers"
    return (folder_of(root) / numbers / "zarr.json").exists() and open_node(root, numbers).shape[0] > 0


class SolveLog:
    def __init__(
        self,
        root: zarr.Group,
        claim: Claim,
        path: str,
        game: Game,
        split: dict[str, Any],
        warn: Callable[[str], None],
        *,
        has_shares: bool = False,
    ) -> None:
        self.path, self._claim, self._game = path, claim, game
        self._fields = [*FIELDS, *game.metrics]
        self.solves = PackedSolves(game.mask_bits)
        self._firsts: list[dict[int, int]] = [{} for _ in game.parts]
        self._retries: dict[tuple[int, int, int], int] = {}
        """These two give the numbers of solves."""
        self._unsaved: list[tuple[str | None, str, Floats, tuple[int, int, int], list[float]]] = []
        group = open_node(root, path) if _has_rows(root, path) else self._create(root, split, has_shares)
        names = ["failure", *["shares"] * has_shares, *["accounts"] * bool(game.account_count), "sets", "numbers"]
        self._arrays = {name: open_node(group, name) for name in names}
        for rows in row_blocks(self._arrays["numbers"].shape[0], LOG_CHUNK_ROWS):
            self._load(group, rows, warn)
        # Chunks that hold only the fill value are written too, so that a missing one always means damage.
        for name in {*WHOLE_ARRAYS} & self._arrays.keys():
            self._arrays[name] = self._arrays[name].with_config({"write_empty_chunks": True})
        self.solves.drop_last_lost()
        self._is_used = bytearray(len(self.solves))
        """By solve, whether this run has asked for it."""
        self.has_retries = False
        """Whether it has asked for any retry."""

    def holds(self, numbers: Indices) -> bool:
        return all(number < len(self.solves) and self.solves[number] for number in np.unique(numbers[numbers >= 0]))

    def find(self, job: Job) -> Solve | None:
        """A stored solve that succeeded: the cell's first, or its retry from the job's source."""
        if job.is_retry:
            number = self._retries.get((job.part, job.coalition, job.source))
        else:
            number = self._firsts[job.part].get(job.coalition)
        if number is None:
            return None
        self._is_used[number], self.has_retries = True, self.has_retries or job.is_retry
        return self.solves[number]

    def used_solves(self) -> list[Solve | None]:
        """Those that a fresh run would have made by now, without the ones of earlier runs with other settings."""
        return [self.solves[number] for number in np.flatnonzero(self._is_used).tolist()]

    def append(self, job: Job, outcome: Outcome, start: Extent) -> Solve:
        own = (outcome.failure is not None, job.part, job.source, job.is_retry, outcome.seconds, outcome.iterations)
        row: dict[str, float] = dict(zip(FIELDS, (*own, outcome.violation_pu, *start), strict=True))
        row |= {"objective": outcome.objective, **outcome.metrics}
        sets = (outcome.coalition, outcome.required, outcome.allowed)
        decisions = outcome.decisions or [np.nan] * len(self._game.decisions)
        shares = "" if outcome.shares is None else b64encode(outcome.shares.astype("<f8").tobytes()).decode()
        accounts = np.full(self._game.account_count, np.nan) if outcome.accounts is None else outcome.accounts
        self._unsaved.append(
            (outcome.failure, shares, accounts, sets, [*(row.get(name, np.nan) for name in self._fields), *decisions])
        )
        self._is_used.append(True)
        self.has_retries |= job.is_retry and outcome.failure is None
        return self._add(row, *sets)

    @property
    def has_unsaved(self) -> bool:
        return bool(self._unsaved)

    def save(self) -> None:
        """`numbers` is written last: a row counts once it stands there."""
        if not self._unsaved:
            return
        (failures, shares, accounts, sets, numbers), players = zip(*self._unsaved, strict=True), self._game.mask_bits
        blocks = {
            "failure": np.array([failure or "" for failure in failures], dtype=object),
            "shares": np.array(shares, dtype=object),
            "accounts": np.array(accounts),
            "sets": unpack_masks([mask for masks in sets for mask in masks], players).reshape(len(sets), 3, players),
            "numbers": np.array(numbers),
        }
        with batch(self._arrays["numbers"]):
            for name, stored in self._arrays.items():
                block = blocks[name]
                stored.resize((len(self.solves), *stored.shape[1:]))
                if block.size:
                    stored[-len(block) :] = block
        self._unsaved = []

    def _add(self, row: dict[str, float], coalition: int, required: int, allowed: int) -> Solve:
        part, source, start = (
            int(row["part"]),
            int(row["source"]),
            Extent(*(int(row[at]) for at in START_FIELDS)),
        )
        found = (bool(row["has_failed"]), row["objective"], row.get(self._game.metric, np.nan), required, allowed)
        effort = row["seconds"], start.size_bytes, int(row["iterations"])
        solve = Solve(len(self.solves), part, coalition, *found, source, *effort)
        self.solves.append(solve, start)
        if not solve.has_failed and row["is_retry"]:
            self._retries[part, coalition, source] = solve.number
        elif not solve.has_failed:
            self._firsts[part][coalition] = solve.number
        return solve

    def _create(self, root: zarr.Group, split: dict[str, Any], has_shares: bool) -> zarr.Group:
        game, fields = self._game, self._fields
        attributes: dict[str, Any] = {"fields": fields, "split": split, "has_shares": has_shares}
        group = root.create_group(self.path, attributes=attributes, overwrite=True)
        layouts: dict[str, tuple[tuple[str, ...], tuple[int, ...], type]] = {
            "failure": (("solve",), (0,), str),
            "sets": (("solve", "set", "player"), (0, 3, game.mask_bits), bool),
            "numbers": (("solve", "field"), (0, len(fields) + len(game.decisions)), float),
        }
        with batch(group):
            for name, layout in layouts.items():
                create_array(group, name, *layout, chunk_rows=LOG_CHUNK_ROWS)
            if has_shares:
                create_array(group, "shares", ("solve",), (0,), str, chunk_rows=SHARES_CHUNK_ROWS)
            if width := game.account_count:
                rows = gcd(1 << (MAX_ACCOUNTS_PER_CHUNK // width).bit_length(), LOG_CHUNK_ROWS)
                create_array(group, "accounts", ("solve", "account"), (0, width), float, chunk_rows=rows)
        return group

    def _chunks(self, name: str, rows: slice) -> list[Path]:
        stored = self._arrays[name]
        return [chunk_file(stored, row) for row in range(rows.start, rows.stop, stored.chunks[0])]

    def _load(self, group: zarr.Group, rows: slice, warn: Callable[[str], None]) -> None:
        try:
            read = {name: read_array(group, name, rows) for name in self._arrays}
            numbers, sets = read["numbers"], read["sets"]
            for name in WHOLE_ARRAYS if not np.isnan(numbers[:, 0]).all() else ():
                for chunk in self._chunks(name, rows) if name in read and read[name].size else ():
                    if not chunk.exists():
                        raise DamagedStore(f"{chunk} is missing")
        except DamagedStore as damage:
            warn(f"{damage}; the solves that it held are done again.")
            for chunk in (each for name in self._arrays for each in self._chunks(name, rows)):
                self._claim.remove(chunk)
            numbers, sets = np.full((rows.stop - rows.start, 1), np.nan), np.zeros((0, 3, 0), dtype=bool)
        masks = pack_masks(sets.reshape(3 * len(sets), sets.shape[2]))
        for at, row in enumerate(numbers[:, : len(self._fields)].tolist()):
            if np.isnan(row[0]):
                self.solves.append_lost()
            else:
                self._add(dict(zip(self._fields, row, strict=True)), *masks[3 * at : 3 * at + 3])


def read_solve_columns(root: zarr.Group, path: str, *, with_decisions: bool = True) -> dict[str, Floats]:
    """The log's numbers by field, and under "decisions" those by solve and decision."""
    group = open_node(root, path)
    fields, (count, width) = group.attrs["fields"], open_node(group, "numbers").shape
    numbers = np.empty((count, width if with_decisions else len(fields)))
    for rows in row_blocks(count, 4 * LOG_CHUNK_ROWS):  # all at once, Zarr would hold them twice
        numbers[rows] = read_array(group, "numbers", rows)[:, : numbers.shape[1]]
    return dict(zip(fields, numbers.T, strict=False)) | {"decisions": numbers[:, len(fields) :]}


def read_accounts(root: zarr.Group, path: str) -> Floats:
    """By solve, as in an Outcome."""
    group = open_node(root, path)
    accounts = np.empty((open_node(group, "numbers").shape[0], open_node(group, "accounts").shape[1]))
    for rows in row_blocks(len(accounts), LOG_CHUNK_ROWS):
        accounts[rows] = read_array(group, "accounts", rows)
    return accounts


def read_shares(root: zarr.Group, path: str) -> list[Floats] | None:
    """By solve, as in an Outcome. None if the log does not keep them."""
    if not (group := open_node(root, path)).attrs.get("has_shares"):
        return None
    texts = read_array(group, "shares", slice(open_node(group, "numbers").shape[0])).tolist()
    return [np.frombuffer(b64decode(text), dtype="<f8").reshape(-1, 2) for text in texts]
