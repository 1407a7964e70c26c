"""A Zarr store on disk that can be written only while a claim on its folder holds."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from zarr.abc.buffer import Buffer
from zarr.storage import LocalStore

from .claim import Claim

MAX_BATCH_BYTES = 16_000_000


class ClaimedStore(LocalStore):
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
