"""The LP that HiGHS sees: some columns, each as its move from a resting point, and some flow limits.

Each balance and each hard limit has a penalised slack variable, here called a miss. So the LP always has shadow
prices, which show the columns that it lacks. On a large grid, so has each own row that the resting point breaks.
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
from .layout import BASIC, BINDS, IS_OVERLOADED, IS_SLACK, Layout, LpData, Start
from .limit_rows import NO_ROWS, HeldLimits, LimitRows, PricedLimits, applying, capacities, is_new_limit

PENALTY_FACTOR = 100.0
"""The penalty of a miss begins at this many times the highest cost."""
NEGLIGIBLE_FACTOR = 1e-10
NEW_LIMITS = 12
"""For each step, after one solve. A large grid takes this share of its branches, if that is more."""
NEW_SHARE = 0.035
ROWS_AT_ONCE = 128
"""So many rows of neighbouring steps are worked out as one dense table."""
MISS, OVERLOAD, STATE = -1, -2, -3
"""In place of the column, for the two kinds of slack variable, and for a flow or an angle."""


class RestrictedLp:
    HAS_PTDF_ROWS = True

    def __init__(self, layout: Layout, factors: Factors, offers: LpData, rest: Floats, *, lasts: bool = False) -> None:
        """Unless it `lasts`, it is good only until the next one is made."""
        self._layout, self._factors, self._offers, self._rest = layout, factors, offers, rest
        self._lower, self._upper = offers.lower, offers.upper
        self.cost_unit = usual_cost(offers.cost[0]) / 256
        is_large = factors.equations is not None
        tuning = (highs.LARGE_DENSE if self.HAS_PTDF_ROWS else highs.LARGE_SPARSE) if is_large else highs.SMALL
        self.model = LinearModel.empty(self.cost_unit) if lasts else LinearModel.scratch(self.cost_unit, tuning)
        overload_cost = 0.0 if offers.overload_cost is None else offers.overload_cost.max()
        self.penalty = PENALTY_FACTOR * max(np.abs(offers.cost).max(initial=0.0), overload_cost, self.cost_unit)
        self._has_own_row = has_row = layout.needed_rows(offers, rest)
        islands, by_row, self._standing = layout.standing_rows(factors.island, has_row, len(rest))
        demand = (islands @ offers.demand.T).T.ravel()
        lower, upper = np.append(demand, offers.own_lower[has_row]), np.append(demand, offers.own_upper[has_row])
        self.balance_count, self.first_cap = len(demand), len(lower)
        if offers.caps:
            caps, highest = offers.cap_rows()
            by_row = sparse.vstack([by_row, caps], format="csr")
            self._standing = by_row.T.tocsr()
            lower, upper = np.append(lower, np.full(len(highest), -np.inf)), np.append(upper, highest)
        at_rest = by_row @ rest.ravel()
        lower, upper = self._row_bounds = lower - at_rest, upper - at_rest
        self._islands, self._by_row, self._demand = islands, by_row, offers.demand
        self.is_active, self._position = np.zeros(rest.shape, dtype=bool), np.zeros(rest.shape, dtype=np.int32)
        self._columns = self._missed_rows = self._overload_of = none = np.zeros(0, dtype=np.int64)
        self._overloads: dict[tuple[int, int], int] = {}
        """By step and branch, the LP's column."""
        self._fixed_overload: Floats | None = None
        self._fixed: dict[int, float] = {}
        """By the column of an overload that may rise only as a miss does, its value."""
        self.capacity: Floats = np.zeros(0)
        self.limits: Indices = np.zeros((0, 4), dtype=np.int64)
        """Each flow limit's step, branch, outage and side. Side times the flow may be at most its capacity."""
        self.rows, self.first_limit = NO_ROWS, len(lower)
        self._at_rest: Floats = np.zeros(0)
        self._costs: Floats = np.zeros(0)
        self._sign: Floats = np.where(rest == offers.upper, -1.0, 1.0)
        """A column that rests at its upper bound counts downwards. HiGHS's first phase puts each column without a
        reduced cost at its lower bound, and would otherwise spoil the start."""
        self.max_new_limits = max(NEW_LIMITS, int(NEW_SHARE * factors.branch_count))
        self.model.add_rows_by_entry(np.zeros(len(lower), dtype=np.int64), none, np.zeros(0), upper, lower)
        low = high = np.arange(self.balance_count)
        if is_large:
            low, high = (np.union1d(low, is_broken.nonzero()[0]) for is_broken in (lower > 0, upper < 0))
        self._add_misses(low, high)

    def add_columns(self, is_new: Flags) -> None:
        if not len(new := is_new.ravel().nonzero()[0]):
            return
        offers, standing, rest = self._offers, self._standing, self._rest.ravel()[new]
        self.is_active |= is_new
        self._position.put(new, np.arange(len(self._columns), len(self._columns) + len(new)))
        counts = (ends := standing.indptr[new + 1]) - standing.indptr[new]
        entry = (ends - counts.cumsum()).repeat(counts)
        entry += np.arange(len(entry))
        sign = self._sign.ravel()[new]
        rows, values = standing.indices[entry], standing.data[entry] * sign.repeat(counts)
        if self.HAS_PTDF_ROWS and len(self.limits):
            limit, position, factors = self._entries(self.rows, is_new)
            owner = np.append(np.repeat(np.arange(len(new)), counts), position - len(self._columns))
            order, counts = np.argsort(owner, kind="stable"), np.bincount(owner, minlength=len(new))
            rows, values = np.append(rows, limit + self.first_limit)[order], np.append(values, factors)[order]
        low, high = (self._lower.ravel()[new] - rest) * sign, (self._upper.ravel()[new] - rest) * sign
        cost = offers.cost.ravel()[new] * sign
        self._add(new, cost, np.minimum(low, high), np.maximum(low, high), counts, rows, values)

    def add_limits(self, new: Indices, capacity: Floats) -> None:
        if len(new):
            self._add_limit_rows(LimitRows.of(self._factors, new), capacity, new)

    def add_start(self, start: Start, limits: FlowLimits) -> Indices:
        """Adds those of its limits that apply, and returns their states."""
        known = start.limits[applying(self._factors, limits, start.limits)]
        self.add_limits(known[:, :4], capacities(limits, known))
        return known[:, 4]

    def add_broken(self, flow: Floats, overload: Floats | None, limits: FlowLimits, *, is_final: bool) -> bool:
        """True if it found limits to add. Only a solution that lacks no column `is_final`, and needs a full search."""
        if len(broken := self.worst_new(self._factors.broken(flow, limits, overload))):
            self.add_limits(broken, capacities(limits, broken))
        return bool(len(broken))

    def worst_new(self, broken: Indices) -> Indices:
        """Of the broken limits that the LP lacks, the first few in each step."""
        if not len(broken):
            return broken
        new = broken[is_new_limit(broken, self._lone_limits())]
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

    def members(self) -> tuple[Indices, Indices, Floats]:
        """For each branch in a limit: the limit; a row of step, branch, outage and side; and its weight."""
        return np.arange(len(self.limits)), self.limits, np.ones(len(self.limits))

    def values_at(self, x: Floats, flow: Floats, rows: LimitRows | None = None) -> Floats:
        """Of the limits' rows, without their overloads."""
        rows = rows or self.rows
        if not self._layout.actions:
            return rows.at(flow)
        return rows.at(flow) + (rows.direct * x[rows.step[:, None], self._layout.direct_columns]).sum(axis=1)

    def could_lower_cost(self, reduced_costs: Floats, tolerance: float) -> Flags:
        """By step and column, among those that the LP lacks."""
        rises, falls = reduced_costs < -tolerance, reduced_costs > tolerance
        return ((rises & (self._rest < self._upper)) | (falls & (self._rest > self._lower))) & ~self.is_active

    def revise(self, cost: Floats, lower: Floats, upper: Floats) -> None:
        """Other costs and bounds, by step and column. They hold for the columns that are added later too."""
        self._offers, self._lower, self._upper = self._offers._replace(cost=cost), lower, upper
        at = self._columns[own := np.flatnonzero(self._columns >= 0)]
        sign, rest = self._sign.ravel()[at], self._rest.ravel()[at]
        low, high = (lower.ravel()[at] - rest) * sign, (upper.ravel()[at] - rest) * sign
        self.model.set_bounds(own, np.minimum(low, high), np.maximum(low, high))
        self._costs[own] = cost.ravel()[at] * sign
        self.raise_penalty(1.0)

    def keep_to_optima(self, zero_price: float) -> None:
        """Holds each row and each overload that has a price where it is. Costs count again after `revise`."""
        rows = np.flatnonzero(np.abs(self.duals) > zero_price)
        self.model.set_row_bounds(rows, *[self._solution.row_values[rows]] * 2)
        self._fixed_overload = np.zeros((self._factors.branch_count, len(self.x)))
        if self._overloads:
            own = np.flatnonzero(self._columns == OVERLOAD)
            self._costs[own], held = 0.0, own[self._solution.reduced_costs[own] > zero_price]
            self.model.set_bounds(held, 0.0, 0.0)
            if self._layout.actions:  # they can move an overload to another branch, so the first ones are preferred
                self._costs[own] = self.cost_unit * np.sqrt([1 + branch for _, branch in self._overloads])

    def fix_overloads(self, overload: Floats) -> None:
        """At these values by branch and step, from which they may rise only as a miss does after `revise`."""
        self._fixed_overload = overload
        if self._overloads:
            (step, branch), own = np.array(list(self._overloads)).T, np.array(list(self._overloads.values()))
            self._fixed = dict(zip(own.tolist(), overload[branch, step].tolist(), strict=True))
            self.model.set_bounds(own, overload[branch, step], np.inf)

    def keep_reached_rows(self, x: Floats, demand: Floats, cap_room: float) -> None:
        """Lifts each bound of an own row or a cap that `x` does not reach, and balances another `demand`."""
        value, (lower, upper) = self._by_row @ (x - self._rest).ravel(), self._row_bounds
        lower = np.where(value <= lower + 10 * TOLERANCE_PU, value, -np.inf)
        upper = np.where(value >= upper - 10 * TOLERANCE_PU, value, np.inf)
        more = (self._islands @ (demand - self._demand).T).T.ravel()
        lower[: len(more)] = upper[: len(more)] = self._row_bounds[0][: len(more)] + more
        upper[self.first_cap :] += cap_room
        self.model.set_row_bounds(np.arange(len(value)), lower, upper)
        self._offers = self._offers._replace(demand=demand)
        vars(self).pop("_flow_at_rest", None)
        if len(self.limits):
            self._at_rest = self.values_at(self._rest, self._flow_at_rest)

    def start_from(self, start: Start, states: Indices) -> None:
        """`states` are those of the LP's limits."""
        is_basic = np.append(start.status.ravel() == BASIC, [True, False, False])[self._columns]
        columns = np.where(is_basic, highs.BASIC, highs.AT_LOWER)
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
        own = self._columns[is_own]
        self.x.reshape(-1)[own] += moves[is_own] * self._sign.ravel()[own]
        vars(self).pop("flow", None)
        self.missed = np.bincount(self._missed_rows, moves[self._columns == MISS], len(self.duals)).astype(float)
        """By row."""

    @cached_property
    def flow(self) -> Floats:
        """Of the latest solution, by flow and step."""
        return self._factors.flows(self._layout.net_effects(self.x, self._offers.demand))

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
            self.duals = self._duals_without_penalties()

    def reduced_costs(self) -> Floats:
        """By step and column, those outside the LP included."""
        costs = self._offers.cost - (self._standing @ self.duals[: self.first_limit]).reshape(self.x.shape)
        if self.HAS_PTDF_ROWS and self.limit_duals.any():
            by_effect = self.rows.combined(self._factors, self.limit_duals, len(self.x))
            costs -= self._layout.by_column(by_effect)
        if self._layout.actions and len(self.limits):
            is_there, by_step = self._layout.direct_columns >= 0, np.zeros((len(costs), self.rows.direct.shape[1]))
            priced = np.flatnonzero(self.limit_duals)
            np.add.at(by_step, self.rows.step[priced], self.limit_duals[priced, None] * self.rows.direct[priced])
            costs[:, self._layout.direct_columns[is_there]] -= by_step[:, is_there]
        return costs

    def own_duals(self) -> Floats:
        duals = np.zeros(len(self._has_own_row))
        duals[self._has_own_row] = self.duals[self.balance_count : self.first_cap]
        return duals

    def range_price(self) -> Floats | None:
        """With corrective action, what a wider range of each setpoint would save after outages."""
        return None

    def priced_limits(self, held: HeldLimits, limits: FlowLimits) -> PricedLimits:
        return PricedLimits(*held[:4], (held.slack <= TOLERANCE_PU) & ~held.is_overloaded)

    @property
    def misses_nothing(self) -> bool:
        risen = (self._moves[list(self._fixed)] - list(self._fixed.values())).max() if self._fixed else 0.0
        return bool(self.missed.max(initial=risen) <= 10 * TOLERANCE_PU)

    @property
    def limit_duals(self) -> Floats:
        return self.duals[self.first_limit :]

    def penalised_steps(self) -> Flags:
        """Those whose shadow prices come from the penalty of a miss."""
        if np.abs(self.duals).max() <= self.penalty / 2:
            return np.zeros(len(self.x), dtype=bool)
        step = np.repeat(np.arange(len(self.x)), self.balance_count // len(self.x))
        duals = np.abs(np.append(self.duals[: self.balance_count], self.limit_duals))
        return np.bincount(np.append(step, self.limits[:, 0]), duals > self.penalty / 2, len(self.x)) > 0

    def raise_penalty(self, factor: float) -> None:
        self.penalty *= factor
        costs = np.where(self._columns == MISS, self.penalty, self._costs)
        costs[list(self._fixed)] = self.penalty
        self.model.set_costs(costs)

    def basics(self) -> tuple[Flags, Flags, HeldLimits]:
        """Whether each column is basic, by step; whether each of the own rows is slack; and the limits."""
        columns, rows = self.model.basics()
        is_basic, is_slack = np.zeros(self.x.size + 3, dtype=bool), np.zeros(len(self.duals), dtype=bool)
        is_basic[self._columns[columns]] = is_slack[rows] = True
        is_overloaded = np.bincount(columns, minlength=len(self._columns) + 1)[self._overload_of] > 0
        states = np.where(is_slack[self.first_limit :], IS_SLACK, np.where(is_overloaded, IS_OVERLOADED, BINDS))
        is_own_slack = ~self._has_own_row
        is_own_slack[self._has_own_row] = is_slack[self.balance_count : self.first_cap]
        slack = self.capacity - self._at_rest - self._solution.row_values[self.first_limit :]
        is_over = self._moves[self._overload_of] > TOLERANCE_PU
        held = HeldLimits(self.limits, self.capacity, -self.limit_duals, self.rows, slack, is_over, states)
        return is_basic[:-3].reshape(self.x.shape), is_own_slack, held

    def _duals_without_penalties(self) -> Floats:
        return self.model.row_duals_at(np.append(self._offers.cost * self._sign, np.zeros(3))[self._columns])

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
        first, overload = len(self.limits), self._overload_columns(members)
        at_rest = self.values_at(self._rest, self._flow_at_rest, rows)
        leads = slice(None) if row is None else np.searchsorted(row, np.arange(len(capacity)))
        self.limits, self.rows = np.concatenate([self.limits, members[leads]]), self.rows.joined(rows)
        self.capacity, self._at_rest = np.append(self.capacity, capacity), np.append(self._at_rest, at_rest)
        entries = [self._entries(rows, self.is_active)]
        if len(soft := np.flatnonzero(overload >= 0)):
            per_overload = -1 / self._factors.remaining(members[soft, 1], members[soft, 2])
            entries.append(
                (soft, overload[soft], per_overload)
                if row is None
                else (row[soft], overload[soft], per_overload * np.take(share, soft))
            )
        limit, position, values = map(np.concatenate, zip(*entries, strict=True))
        order = limit.argsort(kind="stable")
        position, values = position[order], values[order]
        self._overload_of = np.append(self._overload_of, overload[leads])
        self.model.add_rows_by_entry(np.bincount(limit, minlength=len(capacity)), position, values, capacity - at_rest)
        if len(hard := np.flatnonzero(overload[leads] < 0)):
            self._add_misses(hard[:0], self.first_limit + first + hard)

    @cached_property
    def _flow_at_rest(self) -> Floats:
        return self._factors.intact_flows(self._layout.net_effects(self._rest, self._offers.demand))

    def _entries(self, rows: LimitRows, is_wanted: Flags) -> tuple[Indices, Indices, Floats]:
        """Of these rows in these columns: the row, the LP's column, and the factor."""
        order, pieces = rows.step.argsort(kind="stable"), []
        for first in range(0, len(order), ROWS_AT_ONCE):
            some = rows.take(at := order[first : first + ROWS_AT_ONCE])
            steps = slice(some.step[0], some.step[-1] + 1)
            columns, step = np.flatnonzero(is_wanted[steps].any(axis=0)), some.step - steps.start
            values = some.entries(self._factors, self._layout, columns)
            values *= self._sign[steps, columns][step]
            is_kept = is_wanted[steps, columns][step] & (np.abs(values) > NEGLIGIBLE_FACTOR)
            position = self._position[steps, columns][step][is_kept]
            pieces.append((at.repeat(is_kept.sum(axis=1)), position, values[is_kept]))
        row, position, values = pieces[0] if len(pieces) == 1 else map(np.concatenate, zip(*pieces, strict=True))
        return row, position, values

    def _overload_columns(self, limits: Indices) -> Indices:
        """For each limit, or -1 for one that is hard. Those that the LP lacks are added."""
        found, cost = np.full(len(limits), -1), self._offers.overload_cost
        if cost is not None:
            known, first, is_soft = self._overloads, len(self._columns) - len(self._overloads), limits[:, 2] != INTACT
            count = len(known)
            found[is_soft] = [
                known.setdefault((step, branch), first + len(known)) for step, branch in limits[is_soft, :2].tolist()
            ]
            if cells := list(known)[count:]:
                (step, branch), zeros = np.array(cells).T, np.zeros(len(cells), dtype=np.int64)
                price, lowest = cost[step], 0.0 * zeros
                if self._fixed_overload is not None:
                    price, lowest = self.penalty + lowest, self._fixed_overload[branch, step]
                    self._fixed |= dict(enumerate(lowest.tolist(), start=len(self._columns)))
                self._add(OVERLOAD + zeros, price, lowest, np.inf + zeros, zeros, zeros[:0], np.zeros(0))
        return found

    def _add_misses(self, low: Indices, high: Indices) -> None:
        """For rows that may fall below their lower bounds, and for those that may pass their upper ones."""
        rows = np.concatenate([low, high])
        ones, signs = np.ones(len(rows), dtype=np.int64), np.where(np.arange(len(rows)) < len(low), 1.0, -1.0)
        self._missed_rows = np.concatenate([self._missed_rows, rows])
        self._add(MISS * ones, self.penalty * ones, 0.0 * ones, np.inf * ones, ones, rows, signs)

    def _add(self, columns: Indices, cost: Floats, *bounds_and_entries: Any) -> None:
        self._columns, self._costs = np.concatenate([self._columns, columns]), np.concatenate([self._costs, cost])
        self.model.add_columns(cost, *bounds_and_entries)
