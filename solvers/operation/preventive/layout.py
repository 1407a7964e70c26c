"""A program of buses without branches, seen as a table of columns by step."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ....cases.arrays import Floats, Indices
from ...modelling.linear_form import LinearForm
from ...modelling.program import ABSENT, Program
from ...network.grid import Grid


class Offers(NamedTuple):
    """All that may differ between two solves of one layout, but for the flow limits."""

    cost: Floats
    lower: Floats
    upper: Floats
    """These three are by step and column."""
    demand: Floats
    """By step and bus."""
    own_offsets: Floats


class StandingRows(NamedTuple):
    """The rows that every LP has: each island's balance in each step, and then the elements' own. All are sparse."""

    islands: Any
    """By island and bus."""
    by_row: Any
    by_column: Any


class Layout:
    """Every step has the same columns, which act on the buses and the phase shifters in the same way."""

    def __init__(self, program: Program, form: LinearForm, grid: Grid, steer: Indices | None = None) -> None:
        """`steer` has the phase shifters' columns, by step and branch."""
        self.form, self._balance, steps = form, grid.p_balance, len(grid.p_balance)
        blocks = [each for each in program.column_blocks if each.ndim == 2 and each is not grid.angle]
        self.columns = np.hstack([each.reshape(steps, -1) for each in blocks])
        """The program's columns, by step. The others are fixed, as the projects' sizes are."""
        self.injection = -form.matrix[self._balance[0]][:, self.columns[0]].tocsr()
        """By bus and column."""
        self.injection_by_column = self.injection.T.tocsr()
        self.is_supply = np.asarray(self.injection.sum(axis=0)) == 1
        self.steered = np.zeros(0, dtype=np.int64) if steer is None else np.flatnonzero(steer[0] != ABSENT)
        self.steering = self.position(steer[0, self.steered]) if steer is not None else self.steered
        self._own_rows = np.setdiff1d(np.arange(form.matrix.shape[0]), self._balance)
        self._own = form.matrix[self._own_rows]
        self._own_by_column = self._own.T.tocsr()
        self.is_tied = np.diff(self._own_by_column.indptr)[self.columns] > 0
        """Whether a column stands in a row of its own element, such as a store's level."""
        self._standing: dict[bytes, StandingRows] = {}

    def position(self, columns: Indices) -> Indices:
        """Where the first step's columns stand in each step."""
        return np.searchsorted(self.columns[0], columns)

    def offers(self, lower: Floats, upper: Floats) -> Offers:
        """From bounds in the order of the program's columns."""
        fixed = lower[: len(self.form.cost)].copy()
        fixed[self.columns] = 0.0
        offsets = self.form.row_offsets[self._own_rows] + self._own @ np.where(np.isfinite(fixed), fixed, 0.0)
        tables = (each[self.columns] for each in (self.form.cost, lower, upper))
        return Offers(next(tables), next(tables), next(tables), self.form.row_offsets[self._balance], offsets)

    def standing_rows(self, island: Indices) -> StandingRows:
        if (key := island.tobytes()) not in self._standing:
            islands = sparse.csr_array((np.ones(len(island)), (island, np.arange(len(island)))))
            balances = sparse.kron(sparse.eye_array(len(self.columns)), islands @ self.injection)
            matrix = sparse.vstack([balances, self._own[:, self.columns.ravel()]], format="csr")
            matrix.eliminate_zeros()
            self._standing[key] = StandingRows(islands, matrix, matrix.T.tocsr())
        return self._standing[key]

    def standing_bounds(self, rows: StandingRows, offers: Offers) -> list[Floats]:
        demand, sides = (rows.islands @ offers.demand.T).T.ravel(), (self.form.row_lower, self.form.row_upper)
        return [np.concatenate([demand, side[self._own_rows] - offers.own_offsets]) for side in sides]

    def in_program(self, by_step: Floats) -> Floats:
        values = np.zeros(len(self.form.cost) + 1)
        values[self.columns] = by_step
        return values

    def reduced_costs(self, by_step: Floats, own_duals: Floats) -> Floats:
        """In the order of the program's columns, the fixed ones included."""
        values = np.append(self.form.cost - self._own_by_column @ own_duals, 0.0)
        values[self.columns] = by_step
        return values
