"""Warm starts: named arrays as the bytes that the workflow stores, and a solution kept state by state."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field

import msgpack
import numpy as np

from ...cases.arrays import Array, Floats, Indices
from .program import Point, Program


def pack_arrays(arrays: Mapping[str, Array], *, compress: bool = False) -> bytes:
    """Equal arrays give equal bytes. Compression pays for status codes and for arrays that are mostly zeros.

    A round trip through `np.savez` takes fifty times as long, and longer than a small solve.
    """
    described = {name: (array.dtype.str, array.shape, array.tobytes()) for name, array in arrays.items()}
    return zlib.compress(msgpack.packb(described), 1 if compress else 0)


def unpack_arrays(data: bytes) -> dict[str, Array]:
    """The arrays that `pack_arrays` was given, in their order. They are writable."""
    described = msgpack.unpackb(zlib.decompress(data))
    return {name: np.frombuffer(raw, dtype).reshape(shape).copy() for name, (dtype, shape, raw) in described.items()}


@dataclass(frozen=True)
class WarmStart:
    """Each vector holds the values, the column duals and the row duals of one state, or of what all share."""

    shared: Floats
    by_state: dict[int, Floats]
    dual_scale: dict[int, float] = field(default_factory=dict)
    """For the states that borrow the solution of one with another weight."""

    @classmethod
    def of(cls, program: Program, states: tuple[int, ...], point: Point) -> "WarmStart":
        def joined(columns: Indices, rows: Indices) -> Floats:
            return np.concatenate([point.values[columns], point.column_duals[columns], point.row_duals[rows]], axis=-1)

        return cls(joined(*layout(program, 1)), dict(zip(states, joined(*layout(program, 2)), strict=True)))

    def point(self, program: Program, states: tuple[int, ...]) -> Point:
        """A start for `program`, every one of whose states must be here."""
        point = Point(*(np.zeros(count + 1) for count in (*[program.column_count] * 2, program.row_count)))
        for vectors, dimensions in ((self.shared, 1), (np.array([self.by_state[state] for state in states]), 2)):
            columns, rows = layout(program, dimensions)
            width = columns.shape[-1]
            if dimensions == 2 and self.dual_scale:
                vectors[:, width:] *= np.array([self.dual_scale.get(state, 1.0) for state in states])[:, None]
            point.values[columns], point.column_duals[columns], point.row_duals[rows] = np.split(
                vectors, [width, 2 * width], axis=-1
            )
        return point

    def to_bytes(self) -> bytes:
        states, vectors = np.array(list(self.by_state)), np.array(list(self.by_state.values()))
        return pack_arrays({"shared": self.shared, "states": states, "by_state": vectors})

    @classmethod
    def from_bytes(cls, data: bytes) -> "WarmStart":
        arrays = unpack_arrays(data)
        return cls(arrays["shared"], dict(zip(arrays["states"].tolist(), arrays["by_state"], strict=True)))


def layout(program: Program, dimensions: int) -> tuple[Indices, Indices]:
    """The program's columns and rows. Blocks with two dimensions are by state, and those with one are shared."""

    def joined(blocks: list[Indices]) -> Indices:
        chosen = [block for block in blocks if block.ndim == dimensions]
        return np.concatenate(chosen, axis=-1) if chosen else np.zeros(0, dtype=np.int64)

    return joined(program.column_blocks), joined(program.row_blocks)
