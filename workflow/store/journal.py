"""The results of the tasks of one long solve, so that a kill in its middle loses only those that were running."""

import hashlib
import io
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...cases.arrays import Array
from ...solvers.tasks import Task
from .claim import Claim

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
