"""The LP that HiGHS sees: some columns, each as its move from a resting point, and some flow limits.

Each balance and each limit can be missed at a penalty. So the LP always has shadow prices, which show the columns
that it lacks.
"""

from typing import Any

import numpy as np

from ....cases.arrays import Flags, Floats, Indices
from ...backends import linear_model
from ...backends.linear_model import LinearModel, usual_cost
from ...conditions import FlowLimits
from ...network.outage_factors import INTACT, TOLERANCE_PU, OutageFactors
from .layout import Layout, Offers
from .start import AT_UPPER, BASIC, Start

PENALTY_FACTOR = 100.0
"""The penalty begins at this many times the highest cost."""
NEGLIGIBLE_FACTOR = 1e-10
HIGHS_STATUSES = np.full(4, linear_model.AT_LOWER)
HIGHS_STATUSES[[AT_UPPER, BASIC]] = linear_model.AT_UPPER, linear_model.BASIC
MISS = -1
"""In place of the column, for a miss."""


class RestrictedLp:
    def __init__(self, layout: Layout, factors: OutageFactors, offers: Offers, rest: Floats) -> None:
        self._layout, self._factors, self._offers, self._rest = layout, factors, offers, rest
        self.cost_unit = usual_cost(offers.cost[0]) / 256
        self.model = LinearModel.empty(self.cost_unit)
        self._penalty = PENALTY_FACTOR * max(np.abs(offers.cost).max(initial=0.0), self.cost_unit)
        standing = layout.standing_rows(factors.island)
        self._standing, self.balance_count = standing.by_column, standing.islands.shape[0] * len(rest)
        lower, upper = layout.standing_bounds(standing, offers)
        self.is_active, self._position = np.zeros(rest.shape, dtype=bool), np.zeros(rest.shape, dtype=np.int64)
        self._columns = self._missed_rows = none = np.zeros(0, dtype=np.int64)
        self.capacity: Floats = np.zeros(0)
        self.limits: Indices = np.zeros((0, 4), dtype=np.int64)
        """Each flow limit's step, branch, outage and side. Side times the flow may be at most its capacity."""
        self._rows, self._at_rest, self.first_limit = np.zeros((0, rest.shape[1])), np.zeros(0), len(lower)
        at_rest = standing.by_row @ rest.ravel()
        self.model.add_rows_by_entry(
            np.zeros(len(lower), dtype=np.int64), none, np.zeros(0), upper - at_rest, lower - at_rest
        )
        self._add_misses(np.tile(np.arange(self.balance_count), 2), np.repeat([1.0, -1.0], self.balance_count))

    def add_columns(self, is_new: Flags) -> None:
        if not len(new := np.flatnonzero(is_new)):
            return
        offers, standing, rest = self._offers, self._standing, self._rest.ravel()[new]
        self.is_active |= is_new
        self._position[is_new] = np.arange(len(new)) + len(self._columns)
        counts = standing.indptr[new + 1] - standing.indptr[new]
        entry = np.repeat(standing.indptr[new] - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
        rows, values = standing.indices[entry], standing.data[entry]
        if len(self.limits):
            limit, position, factors = self._entries(0, is_new)
            owner = np.append(np.repeat(np.arange(len(new)), counts), position - len(self._columns))
            order, counts = np.argsort(owner, kind="stable"), np.bincount(owner, minlength=len(new))
            rows, values = np.append(rows, limit + self.first_limit)[order], np.append(values, factors)[order]
        self._columns = np.append(self._columns, new)
        self.model.add_columns(
            offers.cost[is_new], offers.lower[is_new] - rest, offers.upper[is_new] - rest, counts, rows, values
        )

    def add_limits(self, new: Indices, capacity: Floats) -> None:
        if not len(new):
            return
        layout, first, (step, side) = self._layout, len(self.limits), new[:, [0, 3]].T
        factors = side[:, None] * [self._factors.row(branch, outage) for branch, outage in new[:, 1:3].tolist()]
        by_bus, by_steer, constant = np.split(factors, [len(self._factors.island), factors.shape[1] - 1], axis=1)
        rows = np.ascontiguousarray((layout.injection_by_column @ by_bus.T).T)
        np.add.at(rows.T, layout.steering, by_steer.T)
        at_rest = np.einsum("ij,ij->i", rows, self._rest[step]) - np.einsum(
            "ij,ij->i", by_bus, self._offers.demand[step]
        )
        self.limits, self._rows = np.concatenate([self.limits, new]), np.concatenate([self._rows, rows])
        self.capacity, self._at_rest = (
            np.append(self.capacity, capacity),
            np.append(self._at_rest, at_rest + constant[:, 0]),
        )
        limit, position, values = self._entries(first, self.is_active)
        self.model.add_rows_by_entry(
            np.bincount(limit, minlength=len(new)), position, values, capacity - self._at_rest[first:]
        )
        self._add_misses(self.first_limit + first + np.arange(len(new)), np.full(len(new), -1.0))

    def set_capacity(self, capacity: Floats) -> None:
        """Of the limits that the LP has."""
        self.capacity = capacity
        self.model.set_row_upper(self.first_limit + np.arange(len(capacity)), capacity - self._at_rest)

    def start_from(self, start: Start, binds: Flags) -> None:
        """A column that is not basic rests at the bound that its status names, or else at any."""
        status = np.append(start.status.ravel(), 0)[self._columns]
        columns = HIGHS_STATUSES[status]
        is_slack = np.concatenate([np.zeros(self.balance_count, dtype=bool), start.is_slack, ~binds])
        self.model.start_from((columns, np.where(is_slack, linear_model.BASIC, linear_model.AT_UPPER)))

    def solve(self) -> None:
        solution, is_miss = self.model.solve(), self._columns == MISS
        moves, self.duals = solution.values[:-1], solution.row_duals[:-1]
        self.x = self._rest.copy()
        self.x.reshape(-1)[self._columns[~is_miss]] += moves[~is_miss]
        self.missed = np.bincount(self._missed_rows, moves[is_miss], len(self.duals)).astype(float)
        """By row."""

    def reduced_costs(self) -> Floats:
        """By step and column, those outside the LP included."""
        costs = self._offers.cost - (self._standing @ self.duals[: self.first_limit]).reshape(self.x.shape)
        if len(binding := np.flatnonzero(self.limit_duals)):
            binding = binding[np.argsort(self.limits[binding, 0], kind="stable")]
            step = self.limits[binding, 0]
            firsts = np.flatnonzero(np.concatenate([[True], step[1:] != step[:-1]]))
            costs[step[firsts]] -= np.add.reduceat(self.limit_duals[binding, None] * self._rows[binding], firsts)
        return costs

    @property
    def objective(self) -> float:
        return float((self._offers.cost * self.x).sum()) + self._layout.form.constant

    @property
    def misses_nothing(self) -> bool:
        return bool(self.missed.max(initial=0.0) <= 10 * TOLERANCE_PU)

    @property
    def limit_duals(self) -> Floats:
        return self.duals[self.first_limit :]

    def limit_slack(self) -> Floats:
        return (
            self.capacity - self._at_rest - np.einsum("ij,ij->i", self._rows, (self.x - self._rest)[self.limits[:, 0]])
        )

    def signatures(self) -> Floats:
        """One number for each limit's row: its factors under weights that follow no pattern."""
        return np.einsum("ij,j->i", self._rows, np.sin(np.arange(1, self._rows.shape[1] + 1) ** 2.0))

    def penalised_steps(self) -> Flags:
        """Those whose shadow prices come from the penalty."""
        if np.abs(self.duals).max() <= self._penalty / 2:
            return np.zeros(len(self.x), dtype=bool)
        step = np.repeat(np.arange(len(self.x)), self.balance_count // len(self.x))
        duals = np.abs(np.append(self.duals[: self.balance_count], self.limit_duals))
        return np.bincount(np.append(step, self.limits[:, 0]), duals > self._penalty / 2, len(self.x)) > 0

    def raise_penalty(self, factor: float) -> None:
        self._penalty *= factor
        self.model.set_costs(np.where(self._columns == MISS, self._penalty, self._offers.cost.ravel()[self._columns]))

    def basics(self) -> tuple[Flags, Flags]:
        """By step and column, and by row."""
        columns, rows = self.model.basics()
        is_basic = np.zeros(self.x.size + 1, dtype=bool)
        is_basic[self._columns[columns]] = True
        return is_basic[:-1].reshape(self.x.shape), np.bincount(rows, minlength=len(self.duals)) > 0

    def _entries(self, first: int, is_wanted: Flags) -> tuple[Indices, Indices, Floats]:
        """Of the limits from `first` on, in these columns: the limit from there, the LP's column, the factor."""
        step, rows = self.limits[first:, 0], self._rows[first:]
        limit, column = np.divmod(np.flatnonzero(is_wanted[step]), rows.shape[1])
        is_kept = np.abs(values := rows[limit, column]) > NEGLIGIBLE_FACTOR
        return limit[is_kept], self._position[step[limit], column][is_kept], values[is_kept]

    def _add_misses(self, rows: Indices, signs: Floats) -> None:
        ones: Any = np.ones(len(rows), dtype=np.int64)
        self._columns, self._missed_rows = np.append(self._columns, MISS * ones), np.append(self._missed_rows, rows)
        self.model.add_columns(self._penalty * ones, 0.0 * ones, np.inf * ones, ones, rows, signs)


def capacities(limits: FlowLimits, rows: Indices) -> Floats:
    """For rows of step, branch, outage and side, the most that side times the flow may be."""
    step, branch, outage, side = rows.T[:4]
    cell = (outage != INTACT).astype(np.int64), branch, step % limits.upper.shape[2]
    capacity = np.where(side > 0, limits.upper[cell], -limits.lower[cell])
    if not limits.extra:
        return capacity
    return capacity + [limits.extra.get((state, own), 0.0) for own, state in rows[:, 1:3].tolist()]
