"""The LP of buses without branches as a table of columns by step, and the start that one solve of it hands to the
next: where each column rests, and the limits that matter."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from cachetools import LRUCache
from scipy import sparse

from ...cases.arrays import Array, Flags, Floats, Indices
from ..modelling.program import LinearForm

MIN_IDLE_ROWS = 200
"""Fewer own rows of projects that are not built cost less to hold than to leave out."""
MAX_STANDING = 64
MAX_DENSE_ENTRIES = 30_000
"""The product with a matrix that has no more places than this is quicker dense than sparse."""


def quick(matrix: Any) -> Any:
    """A sparse matrix in the form that multiplies fastest."""
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] <= MAX_DENSE_ENTRIES else matrix.tocsr()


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

    def cap_rows(self) -> tuple[Any, Floats]:
        """A sparse matrix by cap and the columns of all steps, and the caps' upper bounds."""
        columns, weights, highest = zip(*self.caps, strict=True)
        entries = np.concatenate(weights), np.concatenate(columns), np.cumsum([0, *map(len, columns)])
        return sparse.csr_array(entries, shape=(len(columns), self.cost.size)), np.array(highest)

    def own_rows(self, layout: "Layout") -> tuple[Any, Floats]:
        """Likewise for the elements' own rows and then the caps, with their lower and their upper bounds."""
        matrix, bounds = layout.own, np.array([self.own_lower, self.own_upper])
        if self.caps:
            caps, highest = self.cap_rows()
            return sparse.vstack([matrix, caps], format="csr"), np.hstack([bounds, [highest - np.inf, highest]])
        return matrix, bounds


class Actions(NamedTuple):
    """What can be changed after an outage. Each array has a column of the step for each action."""

    column: Indices
    """The setpoint that it changes."""
    more: Indices
    less: Indices
    """These bound the change of a store's draw. They are -1 for a phase shifter or a DC line, which takes any value in
    its range."""


class StandingRows(NamedTuple):
    """The rows that every LP has: each island's balance in each step, and then the elements' own."""

    islands: Any
    """By island and bus."""
    by_row: Any
    by_column: Any
    """These two are sparse."""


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
    action_effects: Any = None
    """By effect and action."""
    _standing: LRUCache[tuple[bytes, bytes, int], StandingRows] = field(default_factory=lambda: LRUCache(MAX_STANDING))

    @cached_property
    def injection(self) -> Any:
        return self.effects[: self.bus_count]

    @cached_property
    def effects_by_column(self) -> Any:
        return self.effects.T.tocsr()

    @cached_property
    def _quick_effects(self) -> tuple[Any, Any]:
        return quick(self.effects), quick(self.effects.T)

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
    def same_effects(self) -> Indices:
        """By column, a number that is equal for those with equal effects."""
        return np.unique(np.vstack(self.padded_effects), axis=1, return_inverse=True)[1].ravel()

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
        effects = self._quick_effects[0] @ x.T
        effects[: self.bus_count] -= demand.T
        return effects

    def by_column(self, by_effect: Floats) -> Floats:
        """From prices by step and effect, those by step and column."""
        return (self._quick_effects[1] @ by_effect.T).T

    @staticmethod
    def islands(island: Indices) -> Any:
        """A sparse matrix by island and bus."""
        return sparse.csr_array((np.ones(len(island)), (island, np.arange(len(island)))))

    def standing_rows(self, island: Indices, is_needed: Flags, steps: int) -> StandingRows:
        if (key := (island.tobytes(), is_needed.tobytes(), steps)) not in self._standing:
            islands = self.islands(island)
            matrix = sparse.kron(sparse.eye_array(steps), islands @ self.injection, format="csr")
            matrix = matrix if self.own is None else sparse.vstack([matrix, self.own[is_needed]], format="csr")
            matrix.eliminate_zeros()
            self._standing[key] = StandingRows(quick(islands), matrix, matrix.T.tocsr())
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


AT_REST, AT_LOWER, AT_UPPER, BASIC = range(4)
IS_SLACK, BINDS, IS_OVERLOADED = range(3)


class JointLimits(NamedTuple):
    """Limits on weighted sums of flows, which allow for corrective action."""

    step: Indices
    outage: Indices
    branch: Indices
    weight: Floats
    """These two have a row for each limit, with the largest weight first, and are filled up with weights of 0. A
    weight is negative on a lower limit."""
    pivot: Floats
    """By limit and island. Stores whose distribution factor lies below it draw more, and the others less. Their
    changes cancel, so any value gives a valid limit."""

    def take(self, rows: Array) -> "JointLimits":
        taken = JointLimits._make(each[rows] for each in self)
        width = np.count_nonzero(taken.weight, axis=1).max(initial=1)
        return taken._replace(branch=taken.branch[:, :width], weight=taken.weight[:, :width])

    def joined(self, other: "JointLimits") -> "JointLimits":
        return JointLimits._make(map(stacked, self, other)) if len(other.step) else self

    def members(self) -> tuple[Indices, Indices, Floats]:
        """For each weight: its limit; a row of step, branch, outage and side; and its size."""
        row, place = np.nonzero(self.weight)
        weight = self.weight[row, place]
        members = np.column_stack(
            [self.step[row], self.branch[row, place], self.outage[row], np.where(weight > 0, 1, -1)]
        )
        return row, members, np.abs(weight)

    def keys(self) -> list[bytes]:
        """Equal for equal limits."""
        table = np.column_stack(
            [self.step, self.outage, self.pivot, np.where(self.weight, 4 * self.branch + 2 + self.weight, 0)]
        )
        return [row.tobytes().rstrip(b"\0") for row in table.round(9) + 0.0]

    def patterns(self, min_branches: int = 2) -> "JointLimits":
        """One for each outage and set of weights."""
        several = self.take(np.count_nonzero(self.weight, axis=1) >= min_branches)
        keys = several._replace(step=0 * several.step, pivot=0 * several.pivot).keys()
        return several.take(np.array(list({key: at for at, key in enumerate(keys)}.values()), dtype=np.int64))


def stacked(first: Array, second: Array) -> Array:
    """The rows of both. The shorter ones are filled up with zeros."""
    if first.shape[1:] == second.shape[1:]:
        return np.concatenate([first, second])
    rows = np.zeros((len(first) + len(second), max(first.shape[1], second.shape[1])), dtype=first.dtype)
    rows[: len(first), : first.shape[1]], rows[len(first) :, : second.shape[1]] = first, second
    return rows


class Start(NamedTuple):
    status: Array
    is_active: Flags
    """By step and column, whether the LP holds it. The others stay where their status puts them."""
    limits: Indices
    """For each flow limit in the LP: its step, branch, outage and side, and whether it binds or is overloaded."""
    is_slack: Flags
    """For each of the elements' own rows. Empty in a start that has no basis."""
    joint: JointLimits | None = None
    """The same limits in full, in a study with corrective action."""

    @classmethod
    def at_rest(cls, shape: tuple[int, ...]) -> "Start":
        status, is_active = np.zeros(shape, dtype=np.uint8), np.zeros(shape, dtype=bool)
        return cls(status, is_active, np.zeros((0, 5), dtype=np.int64), np.zeros(0, dtype=bool))

    @classmethod
    def joined(cls, starts: Sequence["Start"]) -> "Start":
        """For all their steps, one after the other. It lacks what they knew of the own rows and of joint limits."""
        counts, limits = [len(each.status) for each in starts], np.vstack([each.limits for each in starts])
        limits[:, 0] += np.repeat(np.cumsum(counts) - counts, [len(each.limits) for each in starts])
        status, is_active = np.vstack([each.status for each in starts]), np.vstack([each.is_active for each in starts])
        return cls(status, is_active, limits, np.zeros(0, dtype=bool))

    def to_arrays(self) -> dict[str, Array]:
        codes = self.status.astype(np.uint8) | self.is_active.astype(np.uint8) << 2
        arrays = {"codes": codes.T, "limits": self.limits.T.astype(np.int32), "is_slack": self.is_slack}
        return arrays | (self.joint._asdict() if self.joint else {})

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Start":
        codes, limits = arrays["codes"].T.copy(), arrays["limits"].T.astype(np.int64)
        joint = JointLimits._make(arrays[name] for name in JointLimits._fields) if "pivot" in arrays else None
        return cls(codes & 3, codes > 3, limits, arrays["is_slack"], joint)

    def resting_point(self, offers: LpData) -> Floats:
        wanted = np.where(self.status == AT_UPPER, offers.upper, np.where(self.status == AT_LOWER, offers.lower, 0.0))
        wanted[np.isinf(wanted)] = 0.0
        return np.minimum(np.maximum(wanted, offers.lower), offers.upper)


def merit_order(layout: Layout, offers: LpData) -> tuple[Array, Floats]:
    """The statuses without any flow limit, and how far each column's cost then lies from the marginal one."""
    is_offered = layout.is_supply & np.isfinite(offers.lower)
    lower = np.where(is_offered, offers.lower, 0.0)
    order, steps = np.argsort(offers.cost, axis=1, kind="stable"), np.arange(len(lower))[:, None]
    offered = np.cumsum(np.where(is_offered, offers.upper - lower, 0.0)[steps, order], axis=1)
    marginal = (offered < (offers.demand.sum(axis=1) - lower.sum(axis=1))[:, None]).sum(axis=1)[:, None]
    rank = np.empty_like(order)
    rank[steps, order] = np.arange(order.shape[1])
    price = offers.cost[steps, order[steps, np.minimum(marginal, order.shape[1] - 1)]]
    status = np.where(is_offered, np.where(rank < marginal, AT_UPPER, AT_LOWER), AT_REST)
    return status, np.where(is_offered, np.abs(offers.cost - price) * (rank != marginal), np.inf)
