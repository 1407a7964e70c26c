"""A start that lies at the optimum of a large block, from an interior-point method that follows curved costs exactly.

Hundreds of units then lie between their limits, and the simplex method would need many rounds of chords to place them.
Here each step is one dense block of PTDF rows. It has all units, the limits of the start, and those that turn out to be
broken. A limit that is overloaded has no row, and is folded into the costs for as long as it stays so.

The result only saves time: the LP that begins there proves the optimum, or goes on to find it.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ...cases.arrays import Flags, Floats, Indices
from ..backends.highs import usual_cost
from ..backends.interior import DenseBlock, interior_optimum
from ..conditions import FlowLimits
from ..outcome import SolveError
from .factors import INTACT, Factors
from .layout import AT_LOWER, AT_UPPER, BASIC, BINDS, IS_OVERLOADED, IS_SLACK, Layout, LpData, Start
from .restricted_lp import LimitRows, applying, capacities, is_new_limit

MAX_PASSES = 30
NOISE_PU = 1e-6
NEAR_SHARE = 0.004
"""A step that is solved again also gains the limits whose flows come this close to them."""
MISS_FACTOR = 10.0
"""Breaking a hard limit or a balance costs this many times the highest cost."""


class Prediction:
    def __init__(
        self, layout: Layout, factors: Factors, offers: LpData, curvature: Floats, limits: FlowLimits, start: Start
    ) -> None:
        """`curvature` is by step and column: the second derivative of its cost. The columns that `start` does not hold
        rest until their reduced costs call for them."""
        self._layout, self._factors, self._offers, self._limits = layout, factors, offers, limits
        self._curvature, self._unit, self.x = curvature, usual_cost(offers.cost[0]), start.resting_point(offers)
        self._can_move = offers.upper - offers.lower > NOISE_PU
        self._is_held = (start.is_active | layout.is_tied) & self._can_move
        known = start.limits[applying(factors, limits, start.limits)]
        self._known, self._is_folded = known[:, :4], (known[:, 4] == IS_OVERLOADED) & self._is_soft(known)
        _, cell, counts = np.unique(self._cells(self._known), return_inverse=True, return_counts=True)
        self._is_folded &= counts[cell] == 1
        self._own, self._own_bounds = offers.own_rows(layout)
        self._has_own_row = self._own_bounds[0] == self._own_bounds[1]
        self._has_own_row[: len(start.is_slack)] |= ~start.is_slack
        self._has_own_row[len(offers.own_lower) :] = True
        self._own_duals, self._price = np.zeros(len(self._has_own_row)), np.zeros(len(known))
        self._balance_price = np.zeros((len(self.x), factors.island.max() + 1))

    def optimum(self, check_clock: Callable[[], None], max_rows: float) -> Start:
        """Moves `x` there. Raises SolveError if the method fails, or if a step would need more than `max_rows`."""
        is_open = np.ones(len(self.x), dtype=bool)
        for _ in range(MAX_PASSES):
            check_clock()
            if np.bincount(self._known[~self._is_folded, 0]).max(initial=0) > max_rows:
                raise SolveError("the start is too far from the optimum")
            self._solve(is_open)
            is_open = self._add_columns() | self._add_own_rows() | self._add_limits()
            if not is_open.any():
                break
        return self._start()

    def _solve(self, is_open: Flags) -> None:
        """Steps that no own row links are solved one by one, and only if they are open."""
        layout, factors, offers, known = self._layout, self._factors, self._offers, self._known
        self._rows, self._capacity = LimitRows.of(factors, known), capacities(self._limits, known)
        self._remaining = factors.remaining(known[:, 1], known[:, 2])
        self._price[self._is_folded] = (self._overload_cost(known) * self._remaining)[self._is_folded]
        self._cost = offers.cost + self._by_column(self._price * self._is_folded)
        fixed = self.x * ~self._is_held
        effects = layout.net_effects(fixed, offers.demand)
        self._room = self._capacity - self._rows.at(factors.flows(effects))
        self._lacking = -(layout.islands(factors.island) @ effects[: layout.bus_count]).T
        can_act = abs(self._own) @ self._is_held.ravel() > 0
        shared = np.flatnonzero(self._has_own_row & can_act)
        own, own_bounds = self._own[shared].tocsc(), (self._own_bounds - self._own @ fixed.ravel())[:, shared]
        for steps in np.arange(len(self.x))[None] if len(shared) else np.flatnonzero(is_open)[:, None]:
            blocks, columns, row_bounds = zip(*(self._block(step, own) for step in steps.tolist()), strict=True)
            cost, curvature, *bounds = np.hstack(columns)
            problem = cost / self._unit, curvature / self._unit, np.array(bounds), np.hstack([*row_bounds, own_bounds])
            x, duals = interior_optimum(blocks, *problem)
            *by_step, self._own_duals[shared] = np.split(
                duals * self._unit, np.cumsum([each.shape[1] for each in row_bounds])
            )
            values = np.split(x, np.cumsum([len(each.pattern) for each in blocks[:-1]], dtype=int))
            for step, own_x, own_duals in zip(steps.tolist(), values, by_step, strict=True):
                self.x[step, self._is_held[step]] = own_x[: self._is_held[step].sum()]
                self._balance_price[step], limit_duals = np.split(own_duals, [self._balance_price.shape[1]])
                self._price[(known[:, 0] == step) & ~self._is_folded] = -limit_duals

    def _block(self, step: int, own: sparse.csc_array) -> tuple[DenseBlock, Floats, Floats]:
        """With the costs, curvatures and bounds of its columns, and the bounds of its rows. After those of the step
        come the columns of the overloads, and of what misses a hard limit or a balance."""
        layout, offers, held = self._layout, self._offers, np.flatnonzero(self._is_held[step])
        at, own = np.flatnonzero((self._known[:, 0] == step) & ~self._is_folded), own[:, step * self.x.shape[1] + held]
        kind = np.where(np.diff(own.indptr), -1 - held, layout.same_effects[held])
        _, first, pattern = np.unique(kind, return_index=True, return_inverse=True)
        _, lead, cell = np.unique(self._cells(self._known[at]), return_index=True, return_inverse=True)
        shared, islands = np.unique(own.indices), self._lacking.shape[1]
        by_column = np.vstack(
            [
                (layout.islands(self._factors.island) @ layout.injection[:, held[first]]).toarray(),
                self._rows.take(at).entries(self._factors, layout, held[first]),
                own[:, first][shared].toarray(),
            ]
        )
        by_slack = np.zeros((len(by_column), len(lead) + 2 * islands))
        by_slack[islands + np.arange(len(at)), cell] = -1 / self._remaining[at]
        by_slack[:islands, len(lead) :] = np.hstack([np.eye(islands), -np.eye(islands)])
        slacks = np.zeros((4, by_slack.shape[1]))
        slacks[0], slacks[3] = self._miss_cost, np.inf
        slacks[0, : len(lead)] = self._overload_cost(self._known[at[lead]])
        columns = [each[step, held] for each in (self._cost, self._curvature, offers.lower, offers.upper)]
        row_bounds = [np.append(self._lacking[step], side) for side in (np.full(len(at), -np.inf), self._room[at])]
        pattern = np.append(pattern, len(first) + np.arange(by_slack.shape[1]))
        block = DenseBlock(np.hstack([by_column, by_slack]), pattern, shared)
        return block, np.hstack([columns, slacks]), np.array(row_bounds)

    def _add_columns(self) -> Flags:
        """Like the two that follow, it returns the steps that have changed."""
        offers, is_resting = self._offers, self._can_move & ~self._is_held
        by_bus = self._balance_price[:, self._factors.island]
        price = offers.cost + self._by_column(self._price) - (self._layout.injection.T @ by_bus.T).T
        price -= (self._own_duals @ self._own).reshape(price.shape)
        is_new = is_resting & (((price > 0) & (self.x > offers.lower)) | ((price < 0) & (self.x < offers.upper)))
        self._is_held |= is_new
        return is_new.any(axis=1)

    def _add_own_rows(self) -> Flags:
        value, (lower, upper) = self._own @ self.x.ravel(), self._own_bounds
        is_new = ((value < lower - NOISE_PU) | (value > upper + NOISE_PU)) & ~self._has_own_row
        self._has_own_row |= is_new
        return np.full(len(self.x), is_new.any())

    def _add_limits(self) -> Flags:
        factors, limits, known = self._factors, self._limits, self._known
        flow = factors.flows(self._layout.net_effects(self.x, self._offers.demand))
        excess, is_soft = self._remaining * (self._rows.at(flow) - self._capacity), self._is_soft(known)
        overload = np.zeros((factors.branch_count, len(self.x)))
        np.maximum.at(overload, (known[is_soft, 1], known[is_soft, 0]), excess[is_soft])
        margin = NEAR_SHARE * np.nan_to_num(limits.upper[1], posinf=0.0)
        found = factors.broken(flow, limits, overload - margin)
        found = found[is_new_limit(found, known) & applying(factors, limits, found)]
        found_excess = LimitRows.of(factors, found).at(flow) - capacities(limits, found)
        found_excess *= factors.remaining(found[:, 1], found[:, 2])
        self._known, self._excess = np.vstack([known, found]), np.append(excess, found_excess)
        self._overload = overload[self._known[:, 1], self._known[:, 0]] * self._is_soft(self._known)
        is_folded, is_found = np.pad(self._is_folded, (0, len(found))), np.arange(len(self._known)) >= len(known)
        is_wrong = (is_folded & (self._excess < -NOISE_PU)) | (is_found & (self._excess > self._overload + NOISE_PU))
        is_near = np.isin(self._cells(self._known), self._cells(found))
        is_near |= self._excess < NEAR_SHARE * np.abs(capacities(limits, self._known))
        self._is_folded, self._price = is_folded & ~is_near, np.pad(self._price, (0, len(found)))
        return np.bincount(self._known[is_wrong, 0], minlength=len(self.x)) > 0

    def _start(self) -> Start:
        """Every column between its bounds counts as basic."""
        offers, x = self._offers, self.x
        status = np.where(x < offers.lower + NOISE_PU, AT_LOWER, np.where(x > offers.upper - NOISE_PU, AT_UPPER, BASIC))
        self.x = np.choose(status - AT_LOWER, [offers.lower, offers.upper, x])
        is_tight = self._excess > self._overload - NOISE_PU
        is_priced = is_tight & (self._price > NOISE_PU * self._unit)
        state = np.where(is_priced, np.where(self._overload > NOISE_PU, IS_OVERLOADED, BINDS), IS_SLACK)
        is_kept = self._excess > self._overload - 1e-3
        is_slack = (np.abs(self._own_duals) < NOISE_PU * self._unit) & (self._own_bounds[0] < self._own_bounds[1])
        limits = np.column_stack([self._known, state])[is_kept]
        return Start(status, status == BASIC, limits, is_slack[: len(offers.own_lower)])

    @property
    def _miss_cost(self) -> float:
        overload_cost = self._offers.overload_cost
        return MISS_FACTOR * max(np.abs(self._offers.cost).max(), 0.0 if overload_cost is None else overload_cost.max())

    def _is_soft(self, limits: Indices) -> Flags:
        return (limits[:, 2] != INTACT) & (self._offers.overload_cost is not None)

    def _cells(self, limits: Indices) -> Indices:
        """Equal for those that share an overload."""
        return (limits[:, 1] * len(self.x) + limits[:, 0]) * 2 + self._is_soft(limits)

    def _overload_cost(self, limits: Indices) -> Floats:
        cost = self._offers.overload_cost
        return np.where(self._is_soft(limits), 0.0 if cost is None else cost[limits[:, 0]], self._miss_cost)

    def _by_column(self, price: Floats) -> Floats:
        """By step and column, what these prices of the limits add to its cost."""
        return self._layout.by_column(self._rows.combined(self._factors, price, len(self.x)))
