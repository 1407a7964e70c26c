"""Mehrotra's interior-point method, for a separable convex quadratic program whose matrix is a few dense blocks:

    minimise   cost . x + curvature . x^2 / 2
    such that  lower <= x <= upper,  row_lower <= A x <= row_upper

Each column belongs to one block. A block has rows of its own, and may have entries in rows that all blocks share. So
the normal equations take one dense Cholesky factorisation for each block, and a sparse one of their Schur complement.
The tolerances are absolute, for costs and columns of about 1.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.sparse.linalg import splu

from ...cases.arrays import Floats, Indices
from ..outcome import SolveError

FAR = 1e3
"""It stands for an infinite bound."""
MAX_ITERATIONS = 100
COMPLEMENTARITY, RESIDUAL = 1e-11, 1e-7
PRIMAL_DAMPING, DUAL_DAMPING = 1e-6, 1e-13
"""They keep the normal equations regular where the optimum or its shadow prices are not unique."""
SIDES = np.array([[1.0], [-1.0]])


class DenseBlock(NamedTuple):
    matrix: Floats
    """Its own rows and then the shared ones, by its distinct columns."""
    pattern: Indices
    """By column, which of those it is."""
    shared: Indices
    """The shared rows in which it has entries."""


class BlockMatrix:
    """The columns and the own rows follow the order of the blocks. The shared rows come last."""

    def __init__(self, blocks: Sequence[DenseBlock], row_count: int) -> None:
        self._blocks, self._row_count = blocks, row_count
        columns = np.cumsum([0, *(len(each.pattern) for each in blocks)]).tolist()
        rows = np.cumsum([0, *(len(each.matrix) - len(each.shared) for each in blocks)]).tolist()
        self._columns, self._own = (list(map(slice, ends, ends[1:])) for ends in (columns, rows))
        self._first_shared = rows[-1]
        self._rows = [np.r_[own, rows[-1] + each.shared] for own, each in zip(self._own, blocks, strict=True)]

    def times(self, x: Floats) -> Floats:
        product = np.zeros(self._row_count)
        for (matrix, pattern, _), columns, rows in zip(self._blocks, self._columns, self._rows, strict=True):
            product[rows] += matrix @ np.bincount(pattern, x[columns], matrix.shape[1])
        return product

    def transposed_times(self, y: Floats) -> Floats:
        pairs = zip(self._blocks, self._rows, strict=True)
        return np.concatenate([(y[rows] @ each.matrix)[each.pattern] for each, rows in pairs])

    def normal_solver(self, weight: Floats, diagonal: Floats) -> Callable[[Floats], Floats]:
        """It solves (A diag(weight) A' + diag(diagonal)) y = b."""
        first, count = self._first_shared, self._row_count - self._first_shared
        factors, entries = [], [(diagonal[first:], np.arange(count), np.arange(count))]
        for (matrix, pattern, shared), columns, own in zip(self._blocks, self._columns, self._own, strict=True):
            scaled, size = (
                matrix * np.sqrt(np.bincount(pattern, weight[columns], matrix.shape[1])),
                own.stop - own.start,
            )
            normal = scaled @ scaled.T
            on_diagonal = np.einsum("ii->i", normal)
            on_diagonal += DUAL_DAMPING * (1 + on_diagonal)
            on_diagonal[:size] += diagonal[own]
            factor = cho_factor(normal[:size, :size], check_finite=False)
            coupling = normal[:size, size:]
            if len(shared):
                coupling = cho_solve(factor, coupling, check_finite=False)
                complement = normal[size:, size:] - normal[size:, :size] @ coupling
                entries.append((complement.ravel(), shared.repeat(len(shared)), np.tile(shared, len(shared))))
            factors.append((factor, coupling, first + shared, own))
        values, *cells = map(np.concatenate, zip(*entries, strict=True))
        schur = splu(sparse.csc_array((values, tuple(cells)))) if count else None

        def solve(right: Floats) -> Floats:
            y = right.copy()
            if schur:
                for _, coupling, shared, own in factors:
                    y[shared] -= right[own] @ coupling
                y[first:] = schur.solve(y[first:])
            for factor, coupling, shared, own in factors:
                y[own] = cho_solve(factor, right[own], check_finite=False) - coupling @ y[shared]
            return y

        return solve


def interior_optimum(
    blocks: Sequence[DenseBlock], cost: Floats, curvature: Floats, bounds: Floats, row_bounds: Floats
) -> tuple[Floats, Floats]:
    """The columns, and the rows' shadow prices. Both kinds of bounds have the lower ones first. Raises SolveError if
    it finds no optimum."""
    matrix, count = BlockMatrix(blocks, row_bounds.shape[1]), len(cost)
    ranged = np.flatnonzero(row_bounds[0] < row_bounds[1])
    wanted = np.where(row_bounds[0] < row_bounds[1], 0.0, row_bounds[0])
    cost, curvature = (np.pad(each, (0, len(ranged))) for each in (cost, curvature))
    bounds = np.hstack([bounds, row_bounds[:, ranged]])
    bounds = np.where(np.isinf(bounds), np.nan_to_num(bounds[::-1], posinf=0, neginf=0) - SIDES * FAR, bounds)

    def times(x: Floats) -> Floats:
        """Each row that is no equation has its value as a further column."""
        product = matrix.times(x[:count])
        product[ranged] -= x[count:]
        return product

    margin = np.minimum((bounds[1] - bounds[0]) / 2, 1.0)
    x, y = np.clip(0.0, bounds[0] + margin, bounds[1] - margin), np.zeros(len(wanted))
    room, reduced = SIDES * (x - bounds), cost + curvature * x
    price = np.maximum(SIDES * reduced, 0.0) + (np.mean(np.abs(reduced) * margin) + 1) / room
    for _ in range(MAX_ITERATIONS):
        unmet, gap = wanted - times(x), room * price
        if gap.mean() < COMPLEMENTARITY and np.abs(unmet).max() < RESIDUAL:
            return x[:count], y
        weight, diagonal = 1 / (curvature + (price / room).sum(axis=0) + PRIMAL_DAMPING), np.zeros(len(wanted))
        diagonal[ranged] = weight[count:]
        try:
            solve = matrix.normal_solver(weight[:count], diagonal)
        except (LinAlgError, RuntimeError):
            break
        target: Floats = np.zeros(room.shape)
        for is_predictor in (True, False):
            pull = (SIDES * target / room).sum(axis=0) - reduced
            dy = solve(unmet - times(weight * pull))
            pushed = np.append(matrix.transposed_times(dy), -dy[ranged])
            dx = weight * (pull + pushed)
            d_room = SIDES * dx
            d_price = (target - price * d_room) / room - price
            primal, dual = (1 / max(-(d / each).min() / 0.995, 1.0) for d, each in ((d_room, room), (d_price, price)))
            if is_predictor:
                reached = np.mean((room + primal * d_room) * (price + dual * d_price))
                target = reached**3 / gap.mean() ** 2 - d_room * d_price
        x, room, y, price = x + primal * dx, room + primal * d_room, y + dual * dy, price + dual * d_price
        reduced = reduced + primal * curvature * dx - dual * pushed
    raise SolveError("the interior-point method does not converge")
