"""The LP that HiGHS sees: some columns, each as its move from a resting point, and some flow limits.

Each balance and each hard limit has a penalised slack variable, here called a miss. So the LP always has shadow
prices, which show the columns that it lacks.

In a small grid, a limit has a PTDF factor for each column of its step. In a large one, the LP holds each step's flows
and angles too, which are always basic, and a limit has two or three entries.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...cases.arrays import Flags, Floats, Indices
from ..backends import highs
from ..backends.highs import LinearModel, usual_cost
from ..conditions import FlowLimits
from .factors import INTACT, TOLERANCE_PU, Factors
from .layout import Layout, LpData
from .limit_rows import NO_ROWS, LimitRows
from .start import AT_UPPER, BASIC, BINDS, IS_OVERLOADED, IS_SLACK, Start

PENALTY_FACTOR = 100.0
"""The penalty of a miss begins at this many times the highest cost."""
NEGLIGIBLE_FACTOR = 1e-10
HIGHS_STATUSES = np.full(4, highs.AT_LOWER)
HIGHS_STATUSES[[AT_UPPER, BASIC]] = highs.AT_UPPER, highs.BASIC
MISS, OVERLOAD, STATE = -1, -2, -3
"""In place of the column, for the two kinds of slack variable, and for a flow or an angle."""


class RestrictedLp:
    def __init__(self, layout: Layout, factors: Factors, offers: LpData, rest: Floats, *, lasts: bool = False) -> None:
        """Unless it `lasts`, it is good only until the next one is made."""
        self._layout, self._factors, self._offers, self._rest = layout, factors, offers, rest
        self.cost_unit = usual_cost(offers.cost[0]) / 256
        is_large = factors.equations is not None
        self.model = (
            LinearModel.empty(self.cost_unit) if lasts else LinearModel.scratch(self.cost_unit, is_large=is_large)
        )
        overload_cost = 0.0 if offers.overload_cost is None else offers.overload_cost.max()
        self._penalty = PENALTY_FACTOR * max(np.abs(offers.cost).max(initial=0.0), overload_cost, self.cost_unit)
        islands, by_row, self._standing = layout.standing_rows(factors.island, len(rest))
        demand = (islands @ offers.demand.T).T.ravel()
        lower, upper = np.append(demand, offers.own_lower), np.append(demand, offers.own_upper)
        self.balance_count, self.first_cap = len(demand), len(lower)
        if offers.caps:
            columns, weights, highest = zip(*offers.caps, strict=True)
            entries = np.concatenate(weights), np.concatenate(columns), np.cumsum([0, *map(len, columns)])
            by_row = sparse.vstack([by_row, sparse.csr_array(entries, shape=(len(columns), rest.size))], format="csr")
            self._standing = by_row.T.tocsr()
            lower, upper = np.append(lower, np.full(len(highest), -np.inf)), np.append(upper, highest)
        at_rest, self._first_equation = by_row @ rest.ravel(), len(lower)
        lower, upper = lower - at_rest, upper - at_rest
        if equations := factors.equations:
            each_step = sparse.eye_array(len(rest))
            by_effect = sparse.kron(each_step, equations.by_effect @ layout.effects, format="csc").T
            self._standing = sparse.hstack([self._standing, by_effect], format="csr")
            lower, upper = (np.pad(side, (0, by_effect.shape[1])) for side in (lower, upper))
        self.is_active, self._position = np.zeros(rest.shape, dtype=bool), np.zeros(rest.shape, dtype=np.int64)
        self._columns = self._missed_rows = self._overload_of = none = np.zeros(0, dtype=np.int64)
        self._overloads: dict[tuple[int, int], int] = {}
        """By step and branch, the LP's column."""
        self.capacity: Floats = np.zeros(0)
        self.limits: Indices = np.zeros((0, 4), dtype=np.int64)
        """Each flow limit's step, branch, outage and side. Side times the flow may be at most its capacity."""
        self.rows, self._at_rest, self.first_limit = NO_ROWS, np.zeros(0), len(lower)
        self._costs: Floats = np.zeros(0)
        self.model.add_rows_by_entry(np.zeros(len(lower), dtype=np.int64), none, np.zeros(0), upper, lower)
        if equations:
            states = sparse.kron(each_step, equations.by_state, format="csc")
            free, rows = np.full(states.shape[1], np.inf), states.indices + self._first_equation
            self._add(
                np.full(len(free), STATE), np.zeros(len(free)), -free, free, np.diff(states.indptr), rows, states.data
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
        if len(self.limits) and not self._factors.equations:
            limit, position, factors = self._entries(self.rows, is_new)
            owner = np.append(np.repeat(np.arange(len(new)), counts), position - len(self._columns))
            order, counts = np.argsort(owner, kind="stable"), np.bincount(owner, minlength=len(new))
            rows, values = np.append(rows, limit + self.first_limit)[order], np.append(values, factors)[order]
        bounds = offers.lower[is_new] - rest, offers.upper[is_new] - rest
        self._add(new, offers.cost[is_new], *bounds, counts, rows, values)

    def add_limits(self, new: Indices, capacity: Floats) -> None:
        if not len(new):
            return
        first, rows = len(self.limits), LimitRows.of(self._factors, new)
        self.limits, self.rows, at_rest = (
            np.concatenate([self.limits, new]),
            self.rows.joined(rows),
            rows.at(self._flow_at_rest),
        )
        self.capacity, self._at_rest = np.append(self.capacity, capacity), np.append(self._at_rest, at_rest)
        limit, position, values = (
            self._flow_entries(rows) if self._factors.equations else self._entries(rows, self.is_active)
        )
        overload = self._overload_columns(new)
        if len(soft := np.flatnonzero(overload >= 0)):
            order = np.argsort(limit := np.append(limit, soft), kind="stable")
            per_overload = -1 / self._factors.remaining(new[soft, 1], new[soft, 2])
            position, values = np.append(position, overload[soft])[order], np.append(values, per_overload)[order]
        self._overload_of = np.append(self._overload_of, overload)
        self.model.add_rows_by_entry(np.bincount(limit, minlength=len(new)), position, values, capacity - at_rest)
        if len(hard := np.flatnonzero(overload < 0)):
            self._add_misses(self.first_limit + first + hard, np.full(len(hard), -1.0))

    def set_capacity(self, capacity: Floats) -> None:
        """Of the limits that the LP has."""
        self.capacity = capacity
        self.model.set_row_upper(self.first_limit + np.arange(len(capacity)), capacity - self._at_rest)

    def start_from(self, start: Start, states: Indices) -> None:
        """`states` are those of the LP's limits. A column that is not basic rests at the bound that its status names,
        or else at any."""
        columns = HIGHS_STATUSES[np.append(start.status.ravel(), [BASIC, 0, 0])[self._columns]]
        columns[self._overload_of[(states == IS_OVERLOADED) & (self._overload_of >= 0)]] = highs.BASIC
        is_slack = np.append(np.zeros(self.first_limit, dtype=bool), states == IS_SLACK)
        is_slack[self.balance_count : self.first_cap] = start.is_slack if len(start.is_slack) else True
        self.model.start_from((columns, np.where(is_slack, highs.BASIC, highs.AT_UPPER)))

    def solve(self) -> None:
        self._solution, is_own = self.model.solve(), self._columns >= 0
        self._moves, self.duals = self._solution.values, self._solution.row_duals[:-1]
        moves = self._moves[:-1]
        self.x = self._rest.copy()
        self.x.reshape(-1)[self._columns[is_own]] += moves[is_own]
        self.missed = np.bincount(self._missed_rows, moves[self._columns == MISS], len(self.duals)).astype(float)
        """By row."""

    def overload(self, branch_count: int) -> Floats | None:
        """By branch and step, if overloads are allowed."""
        if self._offers.overload_cost is None:
            return None
        overload, is_soft = np.zeros((branch_count, len(self.x))), self._overload_of >= 0
        overload[self.limits[is_soft, 1], self.limits[is_soft, 0]] = self._moves[self._overload_of[is_soft]]
        return np.maximum(overload, 0.0)

    def drop_overload_prices(self) -> None:
        """From now on the shadow prices say how the cost alone would change, while the penalty still steers."""
        if self._overloads:
            self.duals = self.model.row_duals_at(np.where(self._columns >= 0, self._costs, 0.0))

    def reduced_costs(self) -> Floats:
        """By step and column, those outside the LP included."""
        costs = self._offers.cost - (self._standing @ self.duals[: self.first_limit]).reshape(self.x.shape)
        if self.limit_duals.any() and not self._factors.equations:
            by_effect = self.rows.combined(self._factors, self.limit_duals, len(self.x))
            costs -= (self._layout.effects_by_column @ by_effect.T).T
        return costs

    @property
    def misses_nothing(self) -> bool:
        return bool(self.missed.max(initial=0.0) <= 10 * TOLERANCE_PU)

    @property
    def limit_duals(self) -> Floats:
        return self.duals[self.first_limit :]

    def limit_slack(self) -> tuple[Floats, Flags]:
        """With whether each one's branch is overloaded."""
        slack = self.capacity - self._at_rest - self._solution.row_values[self.first_limit :]
        return slack, self._moves[self._overload_of] > TOLERANCE_PU

    def penalised_steps(self) -> Flags:
        """Those whose shadow prices come from the penalty of a miss."""
        if np.abs(self.duals).max() <= self._penalty / 2:
            return np.zeros(len(self.x), dtype=bool)
        step = np.repeat(np.arange(len(self.x)), self.balance_count // len(self.x))
        duals = np.abs(np.append(self.duals[: self.balance_count], self.limit_duals))
        return np.bincount(np.append(step, self.limits[:, 0]), duals > self._penalty / 2, len(self.x)) > 0

    def raise_penalty(self, factor: float) -> None:
        self._penalty *= factor
        self.model.set_costs(np.where(self._columns == MISS, self._penalty, self._costs))

    def basics(self) -> tuple[Flags, Flags, Indices]:
        """Whether each column is basic, by step; whether each of the own rows is slack; and each limit's state."""
        columns, rows = self.model.basics()
        is_basic, is_slack = np.zeros(self.x.size + 3, dtype=bool), np.bincount(rows, minlength=len(self.duals)) > 0
        is_basic[self._columns[columns]] = True
        is_overloaded = np.bincount(columns, minlength=len(self._columns) + 1)[self._overload_of] > 0
        states = np.where(is_slack[self.first_limit :], IS_SLACK, np.where(is_overloaded, IS_OVERLOADED, BINDS))
        return is_basic[:-3].reshape(self.x.shape), is_slack[self.balance_count : self.first_cap], states

    @cached_property
    def _flow_at_rest(self) -> Floats:
        return self._factors.intact_flows(self._layout.net_effects(self._rest, self._offers.demand))

    def _entries(self, rows: LimitRows, is_wanted: Flags) -> tuple[Indices, Indices, Floats]:
        """Of these rows in these columns: the row, the LP's column, and the factor."""
        step, column = np.nonzero(is_wanted)
        by_step = np.bincount(step, minlength=len(is_wanted))
        counts, firsts = by_step[rows.step], (np.cumsum(by_step) - by_step)[rows.step]
        row = np.repeat(np.arange(len(counts)), counts)
        wanted = np.repeat(firsts - np.cumsum(counts) + counts, counts) + np.arange(len(row))
        is_kept = np.abs(values := rows.entries(self._factors, self._layout, row, column[wanted])) > NEGLIGIBLE_FACTOR
        return row[is_kept], self._position[step, column][wanted[is_kept]], values[is_kept]

    def _flow_entries(self, rows: LimitRows) -> tuple[Indices, Indices, Floats]:
        """Likewise, in the columns of the flows. These are the LP's first."""
        per_step, row = (self.first_limit - self._first_equation) // len(self._rest), np.indices(rows.flows.shape)[0]
        cells = row.ravel(), (rows.step[:, None] * per_step + rows.flows).ravel()
        entries = sparse.csr_array((rows.weights.ravel(), cells)).tocoo()  # this adds up a flow that stands twice
        is_kept = np.abs(entries.data) > NEGLIGIBLE_FACTOR
        return entries.row[is_kept], entries.col[is_kept], entries.data[is_kept]

    def _overload_columns(self, limits: Indices) -> Indices:
        """For each limit, or -1 for one that is hard. Those that the LP lacks are added."""
        found, cost = np.full(len(limits), -1), self._offers.overload_cost
        if cost is not None:
            known, first, is_soft = self._overloads, len(self._columns) - len(self._overloads), limits[:, 2] != INTACT
            count = len(known)
            found[is_soft] = [
                known.setdefault((step, branch), first + len(known)) for step, branch in limits[is_soft, :2].tolist()
            ]
            if steps := [step for step, _ in list(known)[count:]]:
                zeros = np.zeros(len(steps), dtype=np.int64)
                self._add(OVERLOAD + zeros, cost[steps], 0.0 * zeros, np.inf + zeros, zeros, zeros[:0], np.zeros(0))
        return found

    def _add_misses(self, rows: Indices, signs: Floats) -> None:
        ones: Any = np.ones(len(rows), dtype=np.int64)
        self._missed_rows = np.append(self._missed_rows, rows)
        self._add(MISS * ones, self._penalty * ones, 0.0 * ones, np.inf * ones, ones, rows, signs)

    def _add(self, columns: Indices, cost: Floats, *bounds_and_entries: Any) -> None:
        self._columns, self._costs = np.append(self._columns, columns), np.append(self._costs, cost)
        self.model.add_columns(cost, *bounds_and_entries)


def capacities(limits: FlowLimits, rows: Indices) -> Floats:
    """For rows of step, branch, outage and side, the most that side times the flow may be."""
    step, branch, outage, side = rows.T[:4]
    cell = (outage != INTACT).astype(np.int64), branch, step % limits.upper.shape[2]
    return np.where(side > 0, limits.upper[cell], -limits.lower[cell])
