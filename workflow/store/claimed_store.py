"""A Zarr store on disk that can be written only while a claim on its folder holds."""

import asyncio
from pathlib import Path

from zarr.abc.buffer import Buffer
from zarr.storage import LocalStore

from .claim import Claim


class ClaimedStore(LocalStore):
    def __init__(self, root: Path, claim: Claim) -> None:
        super().__init__(root)
        self._claim = claim

    async def set(self, key: str, value: Buffer) -> None:
        await asyncio.to_thread(self._claim.write, self.root / key, value.to_bytes())

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if not await self.exists(key):
            await self.set(key, value)

    async def delete(self, key: str) -> None:
        self._claim.remove(self.root / key)

    async def delete_dir(self, prefix: str) -> None:
        if prefix:
            await self.delete(prefix)
        else:
            await self.clear()

    async def clear(self) -> None:
        """Spares the root's own metadata, which Zarr replaces next, so that a reader always finds a store."""
        self._claim.check()
        for entry in sorted(set(self.root.glob("*")) - {self.root / "zarr.json"}):
            self._claim.remove(entry)
