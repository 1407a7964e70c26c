"""A linear program's matrices, taken from its Pyomo elements."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ...cases.arrays import Flags, Floats, Indices
from .assembly import Functions, assemble, evaluate
from .program import Program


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
