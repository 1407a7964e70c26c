"""The results of the tasks of one long solve, so that a kill in its middle loses only those that were running.

Where a folder's study came from, so that `show --coalition` can load it again.

What each driver of a folder has used, and the faults that it has met, in `usage.json`.
"""

import hashlib
import io
import json
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...cases.arrays import Array
from ...cases.readers.foreign import is_saved_from_memory
from ...cases.studies.study import Origin
from ...solvers.tasks import Task
from .claim import Claim
from .ownership import Ledger

KEY_BYTES, HEADER_BYTES = 16, 12


class Journal:
    """A file that only grows. Each entry has its length, a checksum, a digest of the task, and the result's arrays."""

    def __init__(self, claim: Claim, folder: Path, *subject: Any) -> None:
        self._claim, self._path = claim, folder / f"{_digest(subject).hex()}.journal"
        self._entries: dict[bytes, bytes] = {}
        data, end = self._path.read_bytes() if self._path.exists() else b"", 0
        while entry := data[end + HEADER_BYTES : end + HEADER_BYTES + int.from_bytes(data[end : end + 8])]:
            if data[end : end + HEADER_BYTES] != _header(entry):
                break
            self._entries[entry[:KEY_BYTES]], end = entry[KEY_BYTES:], end + HEADER_BYTES + len(entry)
        if end < len(data):
            claim.write(self._path, data[:end])

    def recall(self, task: Task) -> dict[str, Array] | None:
        entry = self._entries.pop(_digest((task.label, task.arguments)), None) if self._entries else None
        return None if entry is None else dict(np.load(io.BytesIO(entry)))

    def keep(self, task: Task, result: dict[str, Any]) -> None:
        np.savez(arrays := io.BytesIO(), **result)
        entry = _digest((task.label, task.arguments)) + arrays.getvalue()
        self._claim.check()
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("ab") as file:
            file.write(_header(entry) + entry)

    def remove(self) -> None:
        self._claim.remove(self._path)


def remove_journals(claim: Claim, folder: Path) -> None:
    """Those in the subfolders of `folder`, and then the folders that this leaves empty."""
    for subfolder in sorted(folder.glob("[0-9a-f]" * 16)):
        for path in sorted(subfolder.glob(f"{'[0-9a-f]' * 2 * KEY_BYTES}.journal")):
            claim.remove(path)
        with suppress(OSError):
            subfolder.rmdir()
            folder.rmdir()


def _header(entry: bytes) -> bytes:
    return len(entry).to_bytes(8) + zlib.crc32(entry).to_bytes(4)


def _digest(value: Any) -> bytes:
    """Of plain values, functions and arrays, in tuples, lists and dictionaries."""
    if isinstance(value, dict | list | tuple):
        content = b"".join(map(_digest, value.items() if isinstance(value, dict) else value))
    else:
        content = value.tobytes() if isinstance(value, np.ndarray) else getattr(value, "__name__", str(value)).encode()
    return hashlib.blake2b(content, digest_size=KEY_BYTES).digest()


ORIGIN_FILE = "study.json"


def write_origin(claim: Claim, origin: Origin) -> None:
    """A network that was only in memory is kept in the folder."""

    def kept(node: Any) -> Any:
        if is_saved_from_memory(node):
            name = Path(node).name
            return str(Ledger(claim.folder, claim).write({name: Path(node).read_bytes()})[name].absolute())
        return {key: kept(each) for key, each in node.items()} if isinstance(node, dict) else node

    stored = {"document": kept(origin.document), "path": str(origin.path.absolute()), "is_file": origin.is_file}
    claim.write(claim.folder / ORIGIN_FILE, json.dumps(stored, default=str).encode())


def read_origin(folder: Path) -> Origin | None:
    try:
        stored = json.loads((folder / ORIGIN_FILE).read_text())
        return Origin(stored["document"], Path(stored["path"]), stored["is_file"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


USAGE_FILE = "usage.json"
SUMS = ("core_hours", "worker_hours", "busy_hours", "wall_hours")
PEAKS = ("workers", "worker_memory_mb", "driver_memory_mb")


def _entries(folder: Path) -> dict[str, dict[str, Any]]:
    try:
        return {token: dict(entry) for token, entry in json.loads((folder / USAGE_FILE).read_text()).items()}
    except (OSError, ValueError, TypeError, AttributeError):
        return {}


def write_usage(claim: Claim, entry: dict[str, Any]) -> None:
    entries = _entries(claim.folder) | {claim.token: entry}
    claim.write(claim.folder / USAGE_FILE, json.dumps(entries, indent=1).encode())


def read_usage(folder: Path) -> dict[str, Any] | None:
    """Over all of the folder's drivers, with the warnings of the latest. None if none of them had workers."""
    if not (entries := list(_entries(folder).values())):
        return None
    usage = {name: sum(entry.get(name, 0) for entry in entries) for name in SUMS}
    usage |= {name: max(entry.get(name, 0) for entry in entries) for name in PEAKS}
    busy_share = min(usage["busy_hours"] / usage["worker_hours"], 1.0) if usage["worker_hours"] else None
    return usage | {"busy_share": busy_share, "warnings": entries[-1].get("warnings", [])}
