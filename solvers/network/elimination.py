"""The LP of one DC state with its angles eliminated, which turns each flow limit into a row of PTDF.

No dense matrix of factors is formed. A row is worked out from the sparse factorisation when it is needed, and the
loss of a branch is an update of rank one, which is the LODF.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ...cases.arrays import Floats, Indices
from ..modelling.assembly import LinearForm
from ..modelling.program import Bounds
from .grid import Grid


class BranchLoss(NamedTuple):
    start: int
    end: int
    response: Floats
    """How each bus's angle changes, for each radian that was across the branch."""
    own_limits: Indices


class AngleFreeForm:
    """`x` stands for all columns but the angles. The limits are the rows that hold an angle, each as "at most 0"."""

    def __init__(self, form: LinearForm, grid: Grid) -> None:
        self._network, self.angle, self._balance = grid.network, grid.angle[0], grid.p_balance[0]
        self.columns = np.setdiff1d(np.arange(len(form.cost)), self.angle)
        by_angle, by_x = form.matrix[:, self.angle], form.matrix[:, self.columns]
        laplacian, self._drawn, self._fixed_draw = (
            by_angle[self._balance],
            by_x[self._balance],
            form.row_offsets[self._balance],
        )
        self._drawn_by_bus = self._drawn.T.tocsr()
        # A reference keeps only its diagonal entry, and gets a right-hand side of 0.
        self._is_free = form.lower[self.angle] < form.upper[self.angle]
        free = sparse.diags_array(self._is_free + 0.0)
        grounded = (free @ laplacian @ free + sparse.diags_array(1.0 - self._is_free)).tocsc()
        self._factors = splu(
            grounded, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True}
        )

        is_other = ~np.isin(np.arange(form.matrix.shape[0]), self._balance)
        has_angle = np.diff(by_angle.indptr) > 0
        count, island = connected_components(abs(laplacian), directed=False)
        self._islands = sparse.csr_array((np.ones(len(island)), (island, np.arange(len(island)))), (count, len(island)))
        self._own_rows = np.flatnonzero(is_other & ~has_angle & (np.diff(by_x.indptr) > 0))
        self.matrix: Any = sparse.vstack([self._islands @ self._drawn, by_x[self._own_rows]], format="csr")
        """The rows that hold no angle: each island's balance, and those of the projects and the cost curves."""
        self.offsets = np.append(self._islands @ self._fixed_draw, form.row_offsets[self._own_rows])

        upper, lower = (
            np.flatnonzero(is_other & has_angle & np.isfinite(side)) for side in (form.row_upper, form.row_lower)
        )
        rows, sign = np.append(upper, lower), np.repeat([1.0, -1.0], [len(upper), len(lower)])
        self._by_angle, self._by_x = ((sparse.diags_array(sign) @ each[rows]).tocsr() for each in (by_angle, by_x))
        self._constant = sign * (form.row_offsets[rows] - np.append(form.row_upper[upper], form.row_lower[lower]))
        branch_of_row = np.full(form.matrix.shape[0] + 1, -1)
        branch_of_row[np.vstack([grid.limits[:, 0], grid.angle_limits])] = np.arange(len(grid.network.branches))
        self._branch = branch_of_row[rows]

    def row_bounds(self, bounds: Bounds) -> tuple[Floats, Floats]:
        lower, upper = (
            np.append(self._islands @ side[self._balance], side[self._own_rows])
            for side in (bounds.row_lower, bounds.row_upper)
        )
        return lower, upper

    def loss_of(self, branch: int) -> BranchLoss:
        """The branch must have no phase shift, and its loss must not split the grid."""
        (start, end), branches = self._network.ends_of(branch), self._network.branches
        transfer = np.zeros(len(self.angle))
        transfer[[start, end]] = 1.0, -1.0
        angles = self._factors.solve(transfer * self._is_free)
        reactance = branches.x_pu[branch] * branches.tap[branch]
        return BranchLoss(
            start, end, angles / (reactance - angles[start] + angles[end]), np.flatnonzero(self._branch == branch)
        )

    def angles(self, x: Floats) -> Floats:
        """Before any loss."""
        return self._factors.solve(-(self._drawn @ x + self._fixed_draw) * self._is_free)

    def flows(self, x: Floats, angles: Floats, loss: BranchLoss | None) -> tuple[Floats, Floats]:
        """The angles after the loss, and by how much each limit is then exceeded."""
        if loss:
            angles = angles + loss.response * (angles[loss.start] - angles[loss.end])
        excess = self._by_angle @ angles + self._by_x @ x + self._constant
        if loss:
            excess[loss.own_limits] = -np.inf
        return angles, excess

    def limit_rows(self, limits: Indices, loss: BranchLoss | None) -> Floats:
        """How the excess of these limits changes with x."""
        return _dense_rows(self._by_x, limits) - (self._drawn_by_bus @ self._by_injection(limits, loss)).T

    def prices(
        self, row_duals: Floats, limits: Indices, limit_duals: Floats, loss: BranchLoss | None
    ) -> tuple[Floats, Floats]:
        """From the duals of `matrix` and of these limits, the price of load at each bus and of each branch's limits."""
        by_bus = -(self._islands.T @ row_duals[: self._islands.shape[0]])
        by_bus += self._by_injection(limits, loss) @ limit_duals if len(limits) else 0.0
        return by_bus, np.bincount(self._branch[limits], -limit_duals, len(self._network.branches)).astype(float)

    def _by_injection(self, limits: Indices, loss: BranchLoss | None) -> Floats:
        by_angle = _dense_rows(self._by_angle, limits)
        if loss:
            by_angle[:, [loss.start, loss.end]] += (by_angle * loss.response).sum(axis=1)[:, None] * [1.0, -1.0]
        return self._factors.solve((by_angle * self._is_free).T)


def _dense_rows(matrix: Any, rows: Indices) -> Floats:
    """SciPy's own indexing takes ten times as long for a few rows."""
    dense, starts = np.zeros((len(rows), matrix.shape[1])), matrix.indptr
    for at, row in enumerate(rows.tolist()):
        dense[at, matrix.indices[starts[row] : starts[row + 1]]] = matrix.data[starts[row] : starts[row + 1]]
    return dense
