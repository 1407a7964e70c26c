"""An optimisation problem composed from elements by arrays of indices, and its assembly for a solver.

Each element's functions are mapped over its copies, and constant matrices add the results into place. Nothing is
differentiated here, and no Python runs per element. A linear program is given as matrices instead.
"""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ...cases.arrays import Flags, Floats, Indices
from .element import Element, SparseFunction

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


Entries = tuple[Any, Indices, Indices]
"""A symbolic vector, and for each of its entries the row and the column that it is added to."""


@dataclass(frozen=True)
class Functions:
    """With the signatures that CasADi's Ipopt interface expects. x holds the columns, and p the program's data."""

    problem: Any
    gradient: Any
    jacobian: Any
    hessian: Any


def assemble(program: Program) -> Functions:
    column_count, row_count = program.column_count, program.row_count
    x, p = casadi.MX.sym("x", column_count), casadi.MX.sym("p", len(program.data))
    multipliers, cost_weight = casadi.MX.sym("lam_g", row_count), casadi.MX.sym("lam_f")
    padded_x, padded_multipliers = casadi.vertcat(x, 0), casadi.vertcat(multipliers, 0)
    parts: dict[str, list[Entries]] = {name: [] for name in ("outputs", "jacobian", "cost", "gradient", "hessian")}
    offsets = np.cumsum([0, *(placement.data.size for placement in program.placements)]).tolist()
    for placement, data in zip(program.placements, casadi.vertsplit(p, offsets), strict=True):
        kernel, columns, rows = placement.element.kernel, placement.columns, placement.rows
        inputs = [_gathered(padded_x, columns), casadi.reshape(data, len(kernel.data), len(columns))]
        first = np.zeros((len(columns), 1), dtype=np.int64)
        parts["outputs"].append(_mapped(kernel.outputs, inputs, rows, first))
        parts["jacobian"].append(_mapped(kernel.jacobian, inputs, rows, columns))
        parts["cost"].append(_mapped(kernel.cost, inputs, first, first))
        parts["gradient"].append(_mapped(kernel.gradient, inputs, first, columns))
        weights = [_gathered(padded_multipliers, rows), cost_weight]
        entries, one, other = _mapped(kernel.hessian, inputs + weights, columns, columns)
        parts["hessian"].append((entries, np.minimum(one, other), np.maximum(one, other)))

    cost = casadi.densify(_summed(parts["cost"], 1, 1))
    outputs = casadi.densify(_summed(parts["outputs"], row_count, 1))
    gradient = casadi.densify(_summed(parts["gradient"], 1, column_count).T)
    jacobian = _summed(parts["jacobian"], row_count, column_count)
    hessian = _summed(parts["hessian"], column_count, column_count)
    return Functions(
        problem=casadi.Function("problem", [x, p], [cost, outputs], ["x", "p"], ["f", "g"]),
        gradient=casadi.Function("gradient", [x, p], [cost, gradient]),
        jacobian=casadi.Function("jacobian", [x, p], [outputs, jacobian]),
        hessian=casadi.Function("hessian", [x, p, cost_weight, multipliers], [hessian]),
    )


def evaluate(function: Any, *inputs: Floats) -> list[Floats]:
    """The non-zero entries of each of a function's outputs."""
    buffer, call = function.buffer()
    outputs = [np.zeros(function.nnz_out(position)) for position in range(function.n_out())]
    for position, values in enumerate(inputs):
        buffer.set_arg(position, values.data)
    for position, values in enumerate(outputs):
        buffer.set_res(position, values.data)
    call()
    return outputs


def _gathered(padded: Any, indices: Indices) -> Any:
    """A matrix with a column for each copy of an element."""
    if not indices.size:
        return casadi.MX(0, len(indices))
    return casadi.reshape(padded[(indices.ravel() % padded.numel()).tolist()], indices.shape[1], len(indices))


def _mapped(local: SparseFunction, inputs: list[Any], rows: Indices, columns: Indices) -> Entries:
    entries = casadi.vec(local.function.map(len(rows))(*inputs)) if len(local.rows) else casadi.MX(0, 1)
    return entries, rows[:, local.rows].ravel(), columns[:, local.columns].ravel()


def _summed(parts: Iterable[Entries], row_count: int, column_count: int) -> Any:
    """The sparse matrix in which each entry is the sum of all that is addressed to it."""
    vectors, row_lists, column_lists = zip(*parts, strict=True)
    rows, columns = np.concatenate(row_lists), np.concatenate(column_lists)
    wanted = (rows != ABSENT) & (columns != ABSENT)
    if not wanted.any():
        return casadi.MX(row_count, column_count)
    positions, slots = np.unique(columns[wanted] * row_count + rows[wanted], return_inverse=True)
    column_starts = np.searchsorted(positions, np.arange(column_count + 1) * row_count)
    pattern = casadi.Sparsity(row_count, column_count, column_starts.tolist(), (positions % row_count).tolist())
    adder = casadi.Sparsity(len(positions), len(rows), [0, *np.cumsum(wanted).tolist()], slots.tolist())
    return casadi.MX(pattern, casadi.mtimes(casadi.MX.ones(adder), casadi.vertcat(*vectors)))


@dataclass(frozen=True)
class LinearForm:
    """Minimise cost x + constant, with row_lower <= matrix x + row_offsets <= row_upper and lower <= x <= upper."""

    cost: Floats
    constant: float
    matrix: Any
    row_offsets: Floats
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    is_binary: Flags

    def with_rows(self, matrix: Any, lower: ArrayLike, upper: ArrayLike) -> "LinearForm":
        count = matrix.shape[0]
        return replace(
            self,
            matrix=sparse.vstack([self.matrix, matrix], format="csr"),
            row_offsets=np.append(self.row_offsets, np.zeros(count)),
            row_lower=np.append(self.row_lower, np.broadcast_to(lower, count)),
            row_upper=np.append(self.row_upper, np.broadcast_to(upper, count)),
        )

    def with_columns(
        self, count: int, lower: float, upper: float, *, binary: bool = False
    ) -> tuple["LinearForm", Indices]:
        """And the new columns, which have neither costs nor entries yet."""
        added = {"cost": 0.0, "lower": lower, "upper": upper, "is_binary": binary}
        grown: dict[str, Any] = {
            name: np.append(getattr(self, name), np.full(count, value)) for name, value in added.items()
        }
        matrix = sparse.hstack([self.matrix, sparse.csr_array((self.matrix.shape[0], count))], format="csr")
        return replace(self, matrix=matrix, **grown), len(self.cost) + np.arange(count)

    def with_bounds(self, columns: Indices, lower: ArrayLike, upper: ArrayLike) -> "LinearForm":
        changed = replace(self, lower=self.lower.copy(), upper=self.upper.copy())
        changed.lower[columns], changed.upper[columns] = lower, upper
        return changed

    def restricted(self, columns: Indices) -> "LinearForm":
        """These columns, with the rows that have no others."""
        matrix = self.matrix[:, columns].tocsr()
        rows = np.flatnonzero(np.diff(matrix.indptr) == np.diff(self.matrix.indptr))
        offsets, row_lower, row_upper = (each[rows] for each in (self.row_offsets, self.row_lower, self.row_upper))
        cost, lower, upper = (each[columns] for each in (self.cost, self.lower, self.upper))
        return LinearForm(cost, 0.0, matrix[rows], offsets, row_lower, row_upper, lower, upper, self.is_binary[columns])

    def relaxed(self) -> "LinearForm":
        return replace(self, is_binary=np.zeros_like(self.is_binary))


def linear_form(program: Program, functions: Functions | None = None) -> LinearForm:
    functions = functions or assemble(program)
    origin, bounds = np.zeros(program.column_count), program.bounds()
    constant, cost = evaluate(functions.gradient, origin, program.data)
    offsets, entries = evaluate(functions.jacobian, origin, program.data)
    column_starts, rows = functions.jacobian.sparsity_out(1).get_ccs()
    matrix = sparse.csc_array((entries, rows, column_starts), shape=(program.row_count, program.column_count)).tocsr()
    matrix.eliminate_zeros()
    is_binary = np.zeros(program.column_count, dtype=bool)
    for block in program.binary_blocks:
        is_binary[block] = True
    limits = (bounds.row_lower, bounds.row_upper, bounds.lower, bounds.upper)
    row_lower, row_upper, lower, upper = (vector[:-1] for vector in limits)
    return LinearForm(cost, float(constant[0]), matrix, offsets, row_lower, row_upper, lower, upper, is_binary)


def sparse_rows(column_count: int, *blocks: tuple[Indices, Any]) -> Any:
    """Rows from blocks of (columns, coefficients). Coefficients have a row for each row. The columns are the same for
    all rows, or else given row by row; ABSENT ones are left out."""
    parts = []
    for columns, coefficients in blocks:
        entries = sparse.coo_array(coefficients)
        at = columns[entries.col] if columns.ndim == 1 else columns[entries.row, entries.col]
        parts.append((entries.data[at >= 0], entries.row[at >= 0], at[at >= 0]))
    values, rows, columns = (np.concatenate(part) for part in zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=(blocks[0][1].shape[0], column_count))
