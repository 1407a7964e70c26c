"""A program of buses without branches, seen as a table of columns by step."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...cases.arrays import Flags, Floats, Indices
from ..modelling.program import LinearForm

MIN_IDLE_ROWS = 200


class Cap(NamedTuple):
    """An upper bound on a weighted sum of columns, which are counted through all steps."""

    columns: Indices
    weights: Floats
    upper: float


class LpData(NamedTuple):
    """All that may differ between two solves of one layout, but for the flow limits."""

    cost: Floats
    lower: Floats
    upper: Floats
    """These three are by step and column."""
    demand: Floats
    """By step and bus."""
    own_lower: Floats = np.zeros(0)
    own_upper: Floats = np.zeros(0)
    """The bounds of the elements' own rows."""
    overload_cost: Floats | None = None
    """By step, of each branch's largest overload after any outage. Without it, those limits are hard."""
    caps: tuple[Cap, ...] = ()

    def copy(self) -> "LpData":
        return LpData._make((*(each.copy() for each in self[:6]), *self[6:]))


class Actions(NamedTuple):
    """What can be changed after an outage. Each array has a column of the step for each action."""

    column: Indices
    """The action has the effects of this one."""
    more: Indices
    less: Indices
    """These bound the change of a store's draw. They are -1 for a phase shifter, which takes any angle in its range."""


class StandingRows(NamedTuple):
    """The rows that every LP has: each island's balance in each step, and then the elements' own. All are sparse."""

    islands: Any
    """By island and bus."""
    by_row: Any
    by_column: Any


@dataclass(frozen=True)
class Layout:
    """Every step has the same columns, which have the same effects on the grid."""

    effects: Any
    """A sparse matrix by effect and column. The first effects are the injections at the buses."""
    bus_count: int
    own: Any = None
    """The elements' own rows, such as a store's level, by the columns of all steps."""
    has_merit_order: bool = True
    """Whether the costs of its supply say which columns are likely to move next."""
    actions: Actions | None = None
    _standing: dict[tuple[bytes, bytes, int], StandingRows] = field(default_factory=dict)

    @cached_property
    def injection(self) -> Any:
        return self.effects[: self.bus_count]

    @cached_property
    def effects_by_column(self) -> Any:
        return self.effects.T.tocsr()

    @cached_property
    def padded_effects(self) -> tuple[Indices, Floats]:
        """Each column's effects and their sizes, along the second axis. The first axis is as long as any needs."""
        by_column, counts = self.effects_by_column, np.diff(self.effects_by_column.indptr)
        which, size = np.zeros((2, counts.max(initial=1), len(counts)))
        cells = (
            np.arange(by_column.nnz) - np.repeat(by_column.indptr[:-1], counts),
            np.repeat(np.arange(len(counts)), counts),
        )
        which[cells], size[cells] = by_column.indices, by_column.data
        return which.astype(np.int64), size

    @cached_property
    def is_supply(self) -> Flags:
        return np.asarray(self.injection.sum(axis=0)) == 1

    @cached_property
    def is_tied(self) -> Flags:
        """By step and column, whether it stands in one of the own rows."""
        if self.own is None:
            return np.zeros((1, self.effects.shape[1]), dtype=bool)
        return np.bincount(self.own.indices, minlength=self.own.shape[1]).reshape(-1, self.effects.shape[1]) > 0

    @cached_property
    def direct_columns(self) -> Indices:
        """The actions' three columns, one kind after the other."""
        return np.concatenate(self.actions) if self.actions else np.zeros(0, dtype=np.int64)

    @cached_property
    def direct_position(self) -> Indices:
        """By column, its place among those, or -1."""
        position = np.full(self.effects.shape[1] + 1, -1)
        position[self.direct_columns] = np.arange(len(self.direct_columns))
        return position[:-1]

    def needed_rows(self, offers: LpData, rest: Floats) -> Flags:
        """By own row. Those of projects that are not built hold whatever the LP does, and go if they are many."""
        if len(offers.own_lower) < MIN_IDLE_ROWS:
            return np.ones(len(offers.own_lower), dtype=bool)
        at_rest, can_move = self.own @ rest.ravel(), abs(self.own) @ (offers.lower < offers.upper).ravel() > 0
        is_needed = can_move | (at_rest < offers.own_lower) | (at_rest > offers.own_upper)
        return is_needed | (np.count_nonzero(~is_needed) < MIN_IDLE_ROWS)

    def net_effects(self, x: Floats, demand: Floats) -> Floats:
        """By effect and step."""
        effects = self.effects @ x.T
        effects[: self.bus_count] -= demand.T
        return effects

    def standing_rows(self, island: Indices, is_needed: Flags, steps: int) -> StandingRows:
        if (key := (island.tobytes(), is_needed.tobytes(), steps)) not in self._standing:
            if len(self._standing) > 64:
                self._standing.clear()
            islands = sparse.csr_array((np.ones(len(island)), (island, np.arange(len(island)))))
            matrix = sparse.kron(sparse.eye_array(steps), islands @ self.injection, format="csr")
            matrix = matrix if self.own is None else sparse.vstack([matrix, self.own[is_needed]], format="csr")
            matrix.eliminate_zeros()
            self._standing[key] = StandingRows(islands, matrix, matrix.T.tocsr())
        return self._standing[key]


class ProgramTable:
    """The columns of a linear program by step. Those that are left over are fixed, as the projects' sizes are."""

    def __init__(self, form: LinearForm, columns: Indices, balance: Indices) -> None:
        """`balance` has the rows of the buses, by step."""
        self._form, self.columns, self._balance = form, columns, balance
        self.injection = -form.matrix[balance[0]][:, columns[0]].tocsr()
        self._own_rows = np.setdiff1d(np.arange(form.matrix.shape[0]), balance)
        self._own = form.matrix[self._own_rows]
        self._own_by_column = self._own.T.tocsr()
        self.own = self._own[:, columns.ravel()].tocsr()

    def position(self, columns: Indices) -> Indices:
        """Where the first step's columns stand in each step."""
        return np.searchsorted(self.columns[0], columns)

    def own_position(self, rows: Indices) -> Indices:
        return np.searchsorted(self._own_rows, rows)

    def offers(self, lower: Floats, upper: Floats) -> LpData:
        """From bounds in the order of the program's columns."""
        form, fixed = self._form, lower[: len(self._form.cost)].copy()
        fixed[self.columns] = 0.0
        offsets = form.row_offsets[self._own_rows] + self._own @ np.where(np.isfinite(fixed), fixed, 0.0)
        return LpData(
            form.cost[self.columns],
            lower[self.columns],
            upper[self.columns],
            form.row_offsets[self._balance],
            form.row_lower[self._own_rows] - offsets,
            form.row_upper[self._own_rows] - offsets,
        )

    def in_program(self, by_step: Floats) -> Floats:
        values = np.zeros(len(self._form.cost) + 1)
        values[self.columns] = by_step
        return values

    def reduced_costs_of_fixed(self, own_duals: Floats) -> Floats:
        """In the order of the program's columns. They hold for those that stand in no balance."""
        return self._form.cost - self._own_by_column @ own_duals
