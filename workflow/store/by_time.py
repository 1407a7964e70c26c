"""Arrays by future and time, and their coordinates. They are their own record of what is done, so a resumed run fills
in only what is missing."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import zarr

from ...cases.arrays import Array, Flags
from ...cases.horizon.time_axis import TimeAxis
from ..errors import DamagedStore
from .arrays import batch, create_array, open_node, row_blocks, write_array

HOURLY = "hourly"
"""The group."""
SECONDS = "seconds since 1970-01-01"
MAX_CHUNK_STEPS, MAX_CHUNK_CELLS = 768, 2_000_000


class Coordinate(NamedTuple):
    dimensions: tuple[str, ...]
    values: Array
    units: str | None = None
    meaning: str | None = None


def time_coordinates(axis: TimeAxis) -> dict[str, Coordinate]:
    """`time` holds real times if all futures have the same, and else the steps' numbers."""
    futures, both = axis.horizon.futures, ("future", "time")
    steps = Coordinate(("time",), axis.steps, "1", "row of the profiles, from 1")
    found = {
        "future": Coordinate(("future",), np.array([each.label for each in futures])),
        "time": Coordinate(("time",), axis.seconds[0].astype(np.int64), SECONDS) if axis.has_common_times else steps,
        "step": steps,
        "block": Coordinate(both, axis.block_names),
        "weight_h": Coordinate(both, axis.weight_h, "h", "hours of a year for which the step stands"),
    }
    if not (axis.has_common_times or np.isnan(axis.seconds).all()):
        found["timestamp"] = Coordinate(both, axis.seconds, SECONDS, "real time of the step")
    return found


def write_coordinates(group: zarr.Group, coordinates: Mapping[str, Coordinate]) -> None:
    """Those that are not a dimension's own are named in the first one's attributes, where xarray looks for them."""
    further = " ".join(name for name, each in coordinates.items() if each.dimensions != (name,))
    with batch(group):
        for at, (name, each) in enumerate(coordinates.items()):
            write_array(group, name, *each, attributes={} if at else {"coordinates": further})


class Variable(NamedTuple):
    element: str
    """The dimension that follows coalition, future and time."""
    units: str
    meaning: str


def chunk_steps(step_count: int, element_count: int) -> int:
    """Whole days of hours, which are the usual blocks."""
    return min(step_count, MAX_CHUNK_STEPS, 24 * max(MAX_CHUNK_CELLS // (24 * element_count), 1))


class HourlyArrays:
    """They are their own record of what is done: a step is kept if every array has values for it. So a run that was
    killed, or whose chunks are damaged, only has to fill in the rest."""

    def __init__(
        self,
        root: zarr.Group,
        members: Mapping[str, Sequence[str]],
        coordinates: Mapping[str, Coordinate],
        variables: Mapping[str, Variable],
    ) -> None:
        """`members` are by coalition. The values of one that stands where it stood before are kept."""
        try:
            self._group: zarr.Group = open_node(root, HOURLY)
        except DamagedStore:
            self._group = root.create_group(HOURLY, overwrite=True)
        stored: Any = self._group.attrs.get("members", {})
        pairs = enumerate(zip(stored.values(), members.values(), strict=False))
        changed = [row for row, (before, now) in pairs if before != list(now)]
        self._shape = len(members), len(coordinates["future"].values), len(coordinates["time"].values)
        widths = {name: len(coordinates[each.element].values) for name, each in variables.items()}
        self.chunk_steps = chunk_steps(self._shape[2], max(widths.values()))
        self._is_new, self._arrays = not stored, dict[str, Any]()
        with batch(root):
            for name, variable in variables.items():
                self._arrays[name] = array = self._opened(name, variable, widths[name])
                for row in changed:
                    array[row] = np.nan
            for name in set(self._group.array_keys()) - {*variables, *coordinates, "coalition"} if stored else ():
                del self._group[name]
            write_coordinates(
                self._group, {"coalition": Coordinate(("coalition",), np.array([*members])), **coordinates}
            )
            self._group.update_attributes({"members": {name: list(own) for name, own in members.items()}})

    def kept_steps(self) -> Flags:
        """By coalition, future and time. It empties the chunks that are damaged."""
        is_kept = np.full(self._shape, not self._is_new)
        for array, chunk in product(self._arrays.values(), () if self._is_new else self._chunks()):
            try:
                is_kept[chunk] &= ~np.isnan(array[chunk]).all(axis=1)
            except (ValueError, RuntimeError):
                array[chunk], is_kept[chunk] = np.nan, False
        return is_kept

    def write(self, rows: Sequence[int], future: int, span: slice, values: Mapping[str, Array]) -> None:
        """The same values for each of these coalitions."""
        with batch(self._group):
            for row, (name, array) in product(rows, self._arrays.items()):
                array[row, future, span] = values[name]

    def _chunks(self) -> Iterator[tuple[int, int, slice]]:
        coalitions, futures, steps = self._shape
        return product(range(coalitions), range(futures), row_blocks(steps, self.chunk_steps))

    def _opened(self, name: str, variable: Variable, width: int) -> Any:
        shape, dimensions = (*self._shape, width), ("coalition", "future", "time", variable.element)
        try:
            array = None if self._is_new else open_node(self._group, name)
        except DamagedStore:
            array = None
        if array is None:
            words, chunks = (variable.units, variable.meaning), (1, 1, self.chunk_steps, width)
            return create_array(self._group, name, dimensions, shape, np.float32, *words, chunks=chunks, fill=np.nan)
        if array.shape != shape:
            array.resize(shape)
        if array.attrs["units"] != variable.units:
            array.update_attributes({"units": variable.units})
        return array
