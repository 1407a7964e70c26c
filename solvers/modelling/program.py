"""An optimisation problem, composed from elements by arrays of indices."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...cases.arrays import Floats, Indices
from .element import Element

ABSENT = -1
"""As a column, the constant 0. As a row, nowhere. Vectors of values end in an extra 0, so that it can index them."""


@dataclass(frozen=True)
class Placement:
    """Many copies of one element. Each array has a row for each copy."""

    element: Element
    columns: Indices
    data: Floats
    rows: Indices


@dataclass(frozen=True)
class Bounds:
    """All that a coalition changes. Each vector has the extra last entry, so writing to ABSENT is harmless."""

    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats

    def fix(self, columns: Indices, values: ArrayLike) -> None:
        self.lower[columns] = self.upper[columns] = values

    def lift(self, rows: Indices) -> None:
        self.row_lower[rows], self.row_upper[rows] = -np.inf, np.inf


@dataclass(frozen=True)
class Point:
    """What a solver restarts from. For HiGHS, the statuses of the basis stand in place of the duals."""

    values: Floats
    column_duals: Floats
    row_duals: Floats


@dataclass(frozen=True)
class Solution:
    objective: float
    point: Point
    reduced_costs: Floats
    """How the objective grows as each column's bounds rise."""
    row_prices: Floats
    """Likewise for the rows."""


class Program:
    """Add variables and place elements; the cached properties then freeze the result."""

    def __init__(self) -> None:
        self.placements: list[Placement] = []
        self.column_blocks: list[Indices] = []
        self.row_blocks: list[Indices] = []
        self.binary_blocks: list[Indices] = []
        self.column_count = 0
        self.row_count = 0
        self._replaced: list[tuple[str, Indices, ArrayLike]] = []
        self._numbers: dict[str, list[Floats]] = {
            name: [] for name in ("lower", "upper", "row_lower", "row_upper", "given", "flat")
        }

    def variables(
        self,
        shape: tuple[int, ...],
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        given: ArrayLike = 0.0,
        flat: ArrayLike = 0.0,
    ) -> Indices:
        """New columns. `given` is their cold start as the case has it, and `flat` one that ignores the case."""
        columns = self.column_count + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        self.column_count += columns.size
        self.column_blocks.append(columns)
        for name, values in (("lower", lower), ("upper", upper), ("given", given), ("flat", flat)):
            self._numbers[name].append(_spread(values, shape, float).ravel())
        return columns

    def set_bounds(self, columns: Indices, lower: ArrayLike, upper: ArrayLike) -> None:
        """In place of those that the columns were made with."""
        for name, values in (("lower", lower), ("upper", upper)):
            self._replaced.append((name, columns, values))

    def binaries(self, shape: tuple[int, ...], lower: ArrayLike = 0.0, upper: ArrayLike = 1.0) -> Indices:
        self.binary_blocks.append(self.variables(shape, lower, upper))
        return self.binary_blocks[-1]

    def place(
        self, element: Element, *, where: ArrayLike = True, only: Mapping[str, ArrayLike] | None = None, **named: Any
    ) -> dict[str, Indices]:
        """Place copies of an element, and return the rows of each of its constraints.

        `named` holds columns for the ports, numbers for the data and rows for the contributions, all broadcast to
        one shape. `where` selects among the copies, and `only` does so for single constraints.
        """
        shape = np.broadcast_shapes(np.shape(where), *(np.shape(values) for values in named.values()))
        present = _spread(where, shape, bool)
        kernel = element.kernel
        if set(named) != {*kernel.ports, *kernel.data, *kernel.contributions}:
            raise TypeError(f"{element.name} takes {kernel.ports + kernel.data + kernel.contributions}")
        own_rows = {}
        for name, limits in kernel.constraints.items():
            wanted = present & _spread((only or {}).get(name, True), shape, bool)
            own_rows[name] = np.where(wanted, self.row_count + np.cumsum(wanted).reshape(shape) - 1, ABSENT)
            self.row_count += int(wanted.sum())
            self.row_blocks.append(own_rows[name])
            for side, limit in zip(("row_lower", "row_upper"), limits, strict=True):
                self._numbers[side].append(
                    _spread(named[limit] if isinstance(limit, str) else limit, shape, float)[wanted]
                )

        def by_copy(arrays: list[Any], dtype: type) -> Any:
            table: Any = np.empty((*shape, len(arrays)), dtype=dtype)
            for position, values in enumerate(arrays):
                table[..., position] = values
            return table[present]

        if present.any():
            columns = by_copy([named[name] for name in kernel.ports], np.int64)
            data = by_copy([named[name] for name in kernel.data], float)
            rows = by_copy([*own_rows.values(), *(named[name] for name in kernel.contributions)], np.int64)
            self.placements.append(Placement(element, columns, data, rows))
        return own_rows

    def bounds(self) -> Bounds:
        """A fresh copy, to edit."""
        return Bounds(*(self._vectors[name].copy() for name in ("lower", "upper", "row_lower", "row_upper")))

    def cold_start(self, *, flat: bool = False) -> Floats:
        return self._vectors["flat" if flat else "given"].copy()

    @property
    def is_linear(self) -> bool:
        return not any(len(placement.element.kernel.hessian.rows) for placement in self.placements)

    @cached_property
    def data(self) -> Floats:
        return np.concatenate([placement.data.ravel() for placement in self.placements])

    @cached_property
    def structure(self) -> bytes:
        """Equal for programs that differ only in numbers, and so can share their compiled functions."""
        digest = hashlib.blake2b(f"{self.column_count} {self.row_count}".encode())
        for placement in self.placements:
            digest.update(f"{placement.element.name} {len(placement.rows)}".encode())
            digest.update(placement.columns.tobytes() + placement.rows.tobytes())
        return digest.digest()

    @cached_property
    def _vectors(self) -> dict[str, Floats]:
        vectors = {name: np.concatenate([*blocks, [0.0]]) for name, blocks in self._numbers.items()}
        for name, columns, values in self._replaced:
            vectors[name][columns] = values
        return vectors


def _spread(values: Any, shape: tuple[int, ...], dtype: type) -> Any:
    spread: Any = np.empty(shape, dtype=dtype)
    spread[...] = values
    return spread


def values_at(values: Floats, columns: Indices) -> Floats:
    """By state. `values` is a program's solution, or has a row for each of many solutions of a one-state program."""
    return values[columns] if values.ndim == 1 else values[:, columns[0]]


def midpoint(lower: Floats, upper: Floats) -> Floats:
    """Halfway between finite bounds, and otherwise as near to 0 as they allow."""
    is_finite = np.isfinite(lower) & np.isfinite(upper)
    return np.clip((np.where(is_finite, lower, 0) + np.where(is_finite, upper, 0)) / 2, lower, upper)
