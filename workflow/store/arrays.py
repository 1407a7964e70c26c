"""Zarr arrays as the store uses them: named dimensions, checksums, and NaN for what was never written."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from ...cases.arrays import Array
from ..errors import DamagedStore
from .claimed_store import ClaimedStore

CHUNK_ROWS = 16_384
FILL_VALUES: dict[type, Any] = {float: np.nan, int: -1, bool: False, str: ""}


def row_blocks(count: int, rows: int = CHUNK_ROWS) -> Iterator[slice]:
    return (slice(first, min(first + rows, count)) for first in range(0, count, rows))


def create_array(
    group: zarr.Group,
    name: str,
    dimensions: tuple[str, ...],
    shape: tuple[int, ...],
    dtype: type,
    units: str | None = None,
    meaning: str | None = None,
    *,
    chunk_rows: int | None = None,
    fill: Any = None,
) -> Any:
    return group.create_array(
        name,
        shape=shape,
        chunks=(chunk_rows or min(max(shape[0], 1), CHUNK_ROWS), *(max(size, 1) for size in shape[1:])),
        dtype=dtype,
        fill_value=FILL_VALUES[dtype] if fill is None else fill,
        dimension_names=dimensions,
        compressors=[ZstdCodec(level=1), Crc32cCodec()],
        attributes={key: text for key, text in (("units", units), ("long_name", meaning)) if text is not None},
        overwrite=True,
    )


def write_array(
    group: zarr.Group,
    name: str,
    dimensions: tuple[str, ...],
    values: Array,
    units: str | None = None,
    meaning: str | None = None,
) -> None:
    dtype = {"f": float, "i": int, "b": bool, "U": str}[values.dtype.kind]
    array = create_array(group, name, dimensions, values.shape, dtype, units, meaning)
    if values.size:
        array[...] = values


def batch(node: Any) -> AbstractContextManager[None]:
    """Makes many small writes to the node's store about as quick as one. See `ClaimedStore.batch`."""
    return node.store.batch() if isinstance(node.store, ClaimedStore) else nullcontext()


def folder_of(node: Any) -> Path:
    return Path(node.store.root) / node.path


def chunk_file(array: Any, row: int) -> Path:
    return folder_of(array).joinpath("c", str(row // array.chunks[0]), *["0"] * (array.ndim - 1))


def open_node(group: zarr.Group, name: str) -> Any:
    try:
        return group[name]
    except (KeyError, ValueError, TypeError) as error:
        raise DamagedStore(f"{folder_of(group) / name / 'zarr.json'} is missing or damaged") from error


def read_array(group: zarr.Group, name: str, rows: slice = slice(None)) -> Array:
    """Raises DamagedStore, naming the first chunk that cannot be read."""
    array = open_node(group, name)
    try:
        return array[rows]
    except (ValueError, RuntimeError):
        first, last, _ = rows.indices(array.shape[0])
        for chunk in range(first // array.chunks[0], -(-last // array.chunks[0])):
            try:
                array.blocks[chunk]
            except (ValueError, RuntimeError) as error:
                raise DamagedStore(f"{chunk_file(array, chunk * array.chunks[0])} is damaged") from error
        raise
