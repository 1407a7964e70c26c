"""Zarr as the store uses it: fenced writes, named dimensions, checksums, and NaN for what was never written."""

import asyncio
import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.abc.buffer import Buffer
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import LocalStore

from ...cases.arrays import Array
from ...solvers.tasks import Task
from ..errors import DamagedStore
from .ownership import Claim

MAX_BATCH_BYTES = 16_000_000
CHUNK_ROWS = 16_384


class ClaimedStore(LocalStore):
    """It can be written only while a claim on its folder holds."""

    def __init__(self, root: Path, claim: Claim) -> None:
        super().__init__(root)
        self._claim, self._is_batching = claim, False
        self._batch: list[tuple[Path, bytes]] = []

    @contextmanager
    def batch(self) -> Iterator[None]:
        """The block's writes are synced together, and then appear in their order. Removals take effect at once."""
        self._is_batching = True
        try:
            yield
        finally:
            self._is_batching = False
            self._flush()

    async def set(self, key: str, value: Buffer) -> None:
        if not self._is_batching:
            await asyncio.to_thread(self._claim.write, self.root / key, value.to_bytes())
            return
        self._batch.append((self.root / key, value.to_bytes()))
        if sum(len(data) for _, data in self._batch) > MAX_BATCH_BYTES:
            self._flush()

    async def get(self, key: str, *arguments: Any, **options: Any) -> Buffer | None:
        self._flush_for(key)
        return await super().get(key, *arguments, **options)

    async def exists(self, key: str) -> bool:
        self._flush_for(key)
        return await super().exists(key)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if not (any(path == self.root / key for path, _ in self._batch) or await self.exists(key)):
            await self.set(key, value)

    async def delete(self, key: str) -> None:
        self._flush_for(key)
        self._claim.remove(self.root / key)

    async def delete_dir(self, prefix: str) -> None:
        if prefix:
            await self.delete(prefix)
        else:
            await self.clear()

    async def clear(self) -> None:
        """Removes the arrays and groups. It spares the root's own metadata, which Zarr replaces next, so that a reader
        always finds a store."""
        self._claim.check()
        for metadata in sorted(self.root.glob("*/zarr.json")):
            self._claim.remove(metadata.parent)

    def _flush_for(self, key: str) -> None:
        wanted = f"{self.root / key}/"
        if any(f"{path}/".startswith(wanted) for path, _ in self._batch):
            self._flush()

    def _flush(self) -> None:
        batch, self._batch = self._batch, []
        if batch:
            self._claim.write_all(batch)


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
    chunks: tuple[int, ...] = (),
    fill: Any = None,
    attributes: Mapping[str, str] | None = None,
) -> Any:
    words = {key: text for key, text in (("units", units), ("long_name", meaning)) if text is not None}
    return group.create_array(
        name,
        shape=shape,
        chunks=chunks or (chunk_rows or min(max(shape[0], 1), CHUNK_ROWS), *(max(size, 1) for size in shape[1:])),
        dtype=dtype,
        fill_value=FILL_VALUES[dtype] if fill is None else fill,
        dimension_names=dimensions,
        compressors=[ZstdCodec(level=1), Crc32cCodec()],
        attributes={**words, **(attributes or {})},
        overwrite=True,
    )


def write_array(
    group: zarr.Group,
    name: str,
    dimensions: tuple[str, ...],
    values: Array,
    units: str | None = None,
    meaning: str | None = None,
    *,
    attributes: Mapping[str, str] | None = None,
) -> None:
    dtype = {"f": float, "i": int, "b": bool, "U": str}[values.dtype.kind]
    array = create_array(group, name, dimensions, values.shape, dtype, units, meaning, attributes=attributes)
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


class Records:
    """Named JSON values in a group of the store. Each is one chunk with a checksum, and is replaced in one step."""

    def __init__(self, root: zarr.Group, path: str, warn: Callable[[str], None] | None = None) -> None:
        """With `warn`, a damaged record counts as absent. Without, it raises DamagedStore."""
        self._root, self._path, self._warn = root, path, warn

    def names(self) -> list[str]:
        return sorted(file.parent.name for file in (folder_of(self._root) / self._path).glob("*/zarr.json"))

    def get(self, name: str) -> Any:
        """None if there is no such record."""
        if not self._exists(name):
            return None
        try:
            return json.loads(read_array(self._root, f"{self._path}/{name}")[0] or "null")
        except DamagedStore as damage:
            if self._warn is None:
                raise
            self._warn(f"{damage}; what it held is solved again.")
            self._create(name)
            return None

    def put(self, name: str, value: Any) -> None:
        with batch(self._root):
            try:
                array = open_node(self._root, f"{self._path}/{name}")
            except DamagedStore:
                array = self._create(name)
            array[...] = np.array([json.dumps(value)], dtype=object)

    def recall(self, task: Task) -> Any:
        return self.get(task.keep_as) if task.keep_as else None

    def keep(self, task: Task, result: Any) -> None:
        if task.keep_as:
            self.put(task.keep_as, result)

    def _exists(self, name: str) -> bool:
        return (folder_of(self._root) / self._path / name / "zarr.json").exists()

    def _create(self, name: str) -> Any:
        return create_array(self._root.require_group(self._path), name, ("record",), (1,), str)
