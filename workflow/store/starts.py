"""Solutions kept as warm starts, in one file that only grows. Losing it costs time, never a result."""

import os
import zlib
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from ...cases.arrays import Floats
from .claim import Claim
from .ownership import head_of, names_for

STARTS_FILE, SIGNATURE = "starts.bin", b"gridworth starts"


def starts_path(folder: Path) -> Path:
    """The first name that no other file has."""
    heads = ((path, head_of(path)) for path in names_for(folder / STARTS_FILE))
    return next(path for path, head in heads if head is not None and SIGNATURE.startswith(head[: len(SIGNATURE)]))


class Extent(NamedTuple):
    offset: int = 0
    size_bytes: int = 0
    checksum: int = 0


class StartFile:
    def __init__(self, claim: Claim) -> None:
        self._claim, self._file = claim, starts_path(claim.folder).open("a+b")
        self._file.write(SIGNATURE[self._file.tell() :])
        self._file.flush()

    def append(self, start: Floats) -> Extent:
        data = start.astype("<f8").tobytes()
        self._claim.check()
        offset = self._file.seek(0, os.SEEK_END)
        self._file.write(data)
        self._file.flush()
        return Extent(offset, len(data), zlib.crc32(data))

    def read(self, extent: Extent) -> Floats | None:
        return read_start(self._file, extent)

    def close(self) -> None:
        self._file.close()


def read_start(file: IO[bytes], extent: Extent) -> Floats | None:
    file.seek(extent.offset)
    data = file.read(extent.size_bytes)
    return np.frombuffer(data, dtype="<f8") if data and zlib.crc32(data) == extent.checksum else None
