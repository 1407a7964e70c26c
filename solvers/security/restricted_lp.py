"""The LP that HiGHS sees: some columns, each as its move from a resting point, and some flow limits.

Each balance and each hard limit has a penalised slack variable, here called a miss. So the LP always has shadow
prices, which show the columns that it lacks.

A limit is a weighted sum of a few flows of the intact grid. In a small grid, its entry in each column of its step takes
a few PTDF factors. In a large one, the LP holds each step's flows and angles too, which are always basic, and a limit
has two or three entries.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...cases.arrays import Flags, Floats, Indices
from ..backends import highs
from ..backends.highs import LinearModel, usual_cost
from ..conditions import FlowLimits
from .factors import INTACT, TOLERANCE_PU, Factors
from .layout import AT_UPPER, BASIC, BINDS, IS_OVERLOADED, IS_SLACK, Layout, LpData, Start, stacked


class LimitRows(NamedTuple):
    step: Indices
    flows: Indices
    weights: Floats
    """These two have a row for each limit, which is filled up with weights of 0."""
    direct: Floats = np.zeros((0, 0))
    """With corrective action, further entries in the layout's `direct_columns`."""

    @classmethod
    def of(cls, factors: Factors, limits: Indices) -> "LimitRows":
        """For rows of step, branch, outage and side: that side times the flow."""
        flows, weights = factors.weights(limits[:, 1], limits[:, 2])
        return cls(limits[:, 0], flows, weights * limits[:, 3:4])

    def joined(self, other: "LimitRows") -> "LimitRows":
        if not len(self.step):
            return other
        return LimitRows._make(map(stacked, self, other))

    def at(self, flow: Floats) -> Floats:
        """Their values, from the intact flows by flow and step."""
        return (self.weights * flow[self.flows, self.step[:, None]]).sum(axis=1)

    def entries(self, factors: Factors, layout: Layout, row: Indices, column: Indices) -> Floats:
        direct: Floats | float = 0.0
        if layout.actions:
            position = layout.direct_position[column]
            direct = self.direct[row, position] * (position >= 0)
        if factors.equations:
            return np.zeros(len(row)) + direct
        (table, slots), (which, size) = factors.ptdf(self.flows), layout.padded_effects
        firsts, factors_by_cell = slots.T * table.shape[1], table.ravel()

        def by_effect(rows: Indices, effects: Indices) -> Floats:
            total = np.zeros(len(rows))
            for first, weight in zip(firsts, self.weights.T, strict=True):
                total += weight[rows] * factors_by_cell[first[rows] + effects]
            return total

        values = size[0][column] * by_effect(row, which[0][column])
        for further in range(1, len(which)):
            if len(at := np.flatnonzero(size[further][column])):
                values[at] += size[further, column[at]] * by_effect(row[at], which[further, column[at]])
        return values + direct if layout.actions else values

    def combined(self, factors: Factors, multipliers: Floats, steps: int) -> Floats:
        """By step and effect, the sum of the rows times their multipliers."""
        used = np.flatnonzero(multipliers)
        is_used = np.bincount(own := self.flows[used].ravel()) > 0
        flows, position = np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[own]
        cells = np.repeat(self.step[used], self.flows.shape[1]) * len(flows) + position
        by_flow = np.bincount(cells, (multipliers[used, None] * self.weights[used]).ravel(), steps * len(flows))
        table, slots = factors.ptdf(flows)
        return by_flow.reshape(steps, len(flows)) @ table[slots]


NO_ROWS = LimitRows(np.zeros(0, dtype=np.int64), np.zeros((0, 1), dtype=np.int64), np.zeros((0, 1)))


PENALTY_FACTOR = 100.0
"""The penalty of a miss begins at this many times the highest cost."""
NEGLIGIBLE_FACTOR = 1e-10
NEW_LIMITS = 12
"""For each step, after one solve. A large grid takes this share of its branches, if that is more."""
NEW_SHARE = 0.035
HIGHS_STATUSES = np.full(4, highs.AT_LOWER)
HIGHS_STATUSES[[AT_UPPER, BASIC]] = highs.AT_UPPER, highs.BASIC
MISS, OVERLOAD, STATE = -1, -2, -3
"""In place of the column, for the two kinds of slack variable, and for a flow or an angle."""


class PricedLimits(NamedTuple):
    """The flow limits of an LP at its optimum, each on one branch."""

    limits: Indices
    """Rows of step, branch, outage and side."""
    capacity: Floats
    shadow_price: Floats
    rows: LimitRows
    is_tight: Flags
    """Whether it is reached and its branch is not overloaded."""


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
        self._has_own_row = has_row = layout.needed_rows(offers, rest)
        islands, by_row, self._standing = layout.standing_rows(factors.island, has_row, len(rest))
        demand = (islands @ offers.demand.T).T.ravel()
        lower, upper = np.append(demand, offers.own_lower[has_row]), np.append(demand, offers.own_upper[has_row])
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
        branch_count = factors.branch_count
        self.max_new_limits = branch_count if is_large else max(NEW_LIMITS, int(NEW_SHARE * branch_count))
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
        if len(self.limits) and (self._layout.actions or not self._factors.equations):
            limit, position, factors = self._entries(self.rows, is_new)
            owner = np.append(np.repeat(np.arange(len(new)), counts), position - len(self._columns))
            order, counts = np.argsort(owner, kind="stable"), np.bincount(owner, minlength=len(new))
            rows, values = np.append(rows, limit + self.first_limit)[order], np.append(values, factors)[order]
        bounds = offers.lower[is_new] - rest, offers.upper[is_new] - rest
        self._add(new, offers.cost[is_new], *bounds, counts, rows, values)

    def add_limits(self, new: Indices, capacity: Floats) -> None:
        if len(new):
            self._add_limit_rows(LimitRows.of(self._factors, new), capacity, new)

    def add_start(self, start: Start, limits: FlowLimits) -> Indices:
        """Adds those of its limits that apply, and returns their states."""
        capacity = capacities(limits, start.limits)
        applies = np.isfinite(capacity) & (self._factors.remaining(start.limits[:, 1], start.limits[:, 2]) > 0)
        self.add_limits(start.limits[applies, :4], capacity[applies])
        return start.limits[applies, 4]

    def add_broken(self, flow: Floats, overload: Floats | None, limits: FlowLimits, *, is_final: bool) -> bool:
        """True if it found limits to add. Only a solution that lacks no column `is_final`, and needs a full search."""
        if len(broken := self.worst_new(self._factors.broken(flow, limits, overload))):
            self.add_limits(broken, capacities(limits, broken))
        return bool(len(broken))

    def worst_new(self, broken: Indices) -> Indices:
        """Of the broken limits that the LP lacks, the first few in each step."""
        if not len(broken):
            return broken
        sizes = np.maximum(broken.max(axis=0), self.limits.max(axis=0, initial=0)) + 2
        strides = np.append(np.cumprod(sizes[:0:-1])[::-1], 1)
        held, keys = np.sort((self._lone_limits() + 1) @ strides), (broken + 1) @ strides
        new = broken[np.searchsorted(held, keys) == np.searchsorted(held, keys, side="right")]
        if len(new) <= self.max_new_limits:
            return new
        order = np.argsort(new[:, 0], kind="stable")
        rank = np.empty(len(new), dtype=np.int64)
        rank[order] = np.arange(len(new)) - np.searchsorted(new[order, 0], new[order, 0])
        return new[rank < self.max_new_limits]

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
        is_slack[self.balance_count : self.first_cap] = (
            start.is_slack[self._has_own_row] if len(start.is_slack) else True
        )
        self.model.start_from((columns, np.where(is_slack, highs.BASIC, highs.AT_UPPER)))

    def solve(self) -> None:
        self._solution, is_own = self.model.solve(), self._columns >= 0
        self._moves, self.duals = self._solution.values, self._solution.row_duals[:-1]
        moves = self._moves[:-1]
        self.x = self._rest.copy()
        self.x.reshape(-1)[self._columns[is_own]] += moves[is_own]
        self.missed = np.bincount(self._missed_rows, moves[self._columns == MISS], len(self.duals)).astype(float)
        """By row."""

    def overload(self) -> Floats | None:
        """By branch and step, if overloads are allowed."""
        if self._offers.overload_cost is None:
            return None
        overload, is_soft = np.zeros((self._factors.branch_count, len(self.x))), self._overload_of >= 0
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
        if self._layout.actions and len(self.limits):
            is_there, by_step = self._layout.direct_columns >= 0, np.zeros((len(costs), self.rows.direct.shape[1]))
            np.add.at(by_step, self.rows.step, self.limit_duals[:, None] * self.rows.direct)
            costs[:, self._layout.direct_columns[is_there]] -= by_step[:, is_there]
        return costs

    def own_duals(self) -> Floats:
        duals = np.zeros(len(self._has_own_row))
        duals[self._has_own_row] = self.duals[self.balance_count : self.first_cap]
        return duals

    def priced_limits(self, is_tight: Flags, limits: FlowLimits) -> PricedLimits:
        return PricedLimits(self.limits, self.capacity, -self.limit_duals, self.rows, is_tight)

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
        is_own_slack = ~self._has_own_row
        is_own_slack[self._has_own_row] = is_slack[self.balance_count : self.first_cap]
        return is_basic[:-3].reshape(self.x.shape), is_own_slack, states

    def _lone_limits(self) -> Indices:
        """Those of `limits` that a broken one would only repeat."""
        return self.limits

    def _add_limit_rows(
        self,
        rows: LimitRows,
        capacity: Floats,
        members: Indices,
        row: Indices | None = None,
        share: Floats | float = 1.0,
    ) -> None:
        """`members` are limits on single branches. Each is a row of its own, or has a `share` in its `row`."""
        first, at_rest, overload = len(self.limits), rows.at(self._flow_at_rest), self._overload_columns(members)
        leads = slice(None) if row is None else np.searchsorted(row, np.arange(len(capacity)))
        if self._layout.actions:
            at_rest += (rows.direct * self._rest[rows.step[:, None], self._layout.direct_columns]).sum(axis=1)
        self.limits, self.rows = np.concatenate([self.limits, members[leads]]), self.rows.joined(rows)
        self.capacity, self._at_rest = np.append(self.capacity, capacity), np.append(self._at_rest, at_rest)
        entries = [self._flow_entries(rows)] if self._factors.equations else []
        if self._layout.actions or not entries:
            entries.append(self._entries(rows, self.is_active))
        if len(soft := np.flatnonzero(overload >= 0)):
            per_overload = -1 / self._factors.remaining(members[soft, 1], members[soft, 2])
            entries.append(
                (soft, overload[soft], per_overload)
                if row is None
                else (row[soft], overload[soft], per_overload * np.take(share, soft))
            )
        limit, position, values = entries[0]
        if len(entries) > 1:
            limit, position, values = map(np.concatenate, zip(*entries, strict=True))
            order = np.argsort(limit, kind="stable")
            position, values = position[order], values[order]
        self._overload_of = np.append(self._overload_of, overload[leads])
        self.model.add_rows_by_entry(np.bincount(limit, minlength=len(capacity)), position, values, capacity - at_rest)
        if len(hard := np.flatnonzero(overload[leads] < 0)):
            self._add_misses(self.first_limit + first + hard, np.full(len(hard), -1.0))

    @cached_property
    def _flow_at_rest(self) -> Floats:
        return self._factors.intact_flows(self._layout.net_effects(self._rest, self._offers.demand))

    def _entries(self, rows: LimitRows, is_wanted: Flags) -> tuple[Indices, Indices, Floats]:
        """Of these rows in these columns: the row, the LP's column, and the factor."""
        if self._factors.equations:
            is_wanted = is_wanted & (self._layout.direct_position >= 0)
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
