"""Named JSON values in a group of the store. Each is one chunk with a checksum, and is replaced in one step."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import zarr

from ...solvers.tasks import Task
from ..errors import DamagedStore
from .arrays import batch, create_array, folder_of, open_node, read_array


class Records:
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
