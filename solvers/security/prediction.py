"""A start that lies at the optimum of a large block, from an interior-point method that follows curved costs exactly.

Hundreds of units then lie between their limits, and the simplex method would need many rounds of chords to place them.
Here each step is one dense block of PTDF rows. It has all units, the limits of the start, and those that turn out to be
broken. A limit that is overloaded has no row, and is folded into the costs for as long as it stays so.

The result only saves time: the LP that begins there proves the optimum, or goes on to find it.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import qr

from ...cases.arrays import Flags, Floats, Indices
from ..backends.highs import usual_cost
from ..backends.interior import DenseBlock, interior_optimum
from ..conditions import FlowLimits
from ..outcome import SolveError
from .factors import INTACT, Factors
from .layout import AT_LOWER, AT_REST, AT_UPPER, BASIC, BINDS, IS_OVERLOADED, IS_SLACK, Layout, LpData, Start, stacked
from .limit_rows import LimitRows, applying, capacities, is_new_limit

MAX_PASSES = 40
NOISE_PU = 1e-6
PRICE_TOLERANCE = 1e-5
"""As a share of the usual cost."""
MIN_PIVOT = 1e-5
MAX_FROZEN_SHARE = 0.1
"""If more of the columns link steps, these are always solved together."""
TIE_BREAK = 2e-5
"""A linear column pays about this share of the usual cost for leaving the bound at which it starts. Among equally cheap
dispatches the method would otherwise wander, break other limits, and end far from a vertex."""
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
        outwards = ((self.x == offers.lower) * 1.0 - (self.x == offers.upper)) * (start.status != BASIC)
        uneven = 1 + np.sin(np.arange(self.x.size).reshape(self.x.shape) ** 2.0) ** 2
        self._offers = offers._replace(cost=offers.cost + TIE_BREAK * self._unit * uneven * outwards * (curvature == 0))
        self._can_move = offers.upper - offers.lower > NOISE_PU
        self._is_held = (start.is_active | layout.is_tied) & self._can_move
        known = start.limits[applying(factors, limits, start.limits)]
        is_beneath = np.isin(self._cells(known), self._cells(known[known[:, 4] == IS_OVERLOADED]))
        known = known[~(is_beneath & (known[:, 4] == IS_SLACK))]
        self._known, self._is_folded = known[:, :4], (known[:, 4] == IS_OVERLOADED) & self._is_soft(known)
        _, cell, counts = np.unique(self._cells(self._known), return_inverse=True, return_counts=True)
        self._is_folded &= counts[cell] == 1
        self._own, self._own_bounds = offers.own_rows(layout)
        self._has_own_row = self._own_bounds[0] == self._own_bounds[1]
        self._has_own_row[: len(start.is_slack)] |= ~start.is_slack
        self._has_own_row[len(offers.own_lower) :] = True
        self._own_duals, self._price = np.zeros(len(self._has_own_row)), np.zeros(len(known))
        self._islands = layout.islands(factors.island)
        self._balance_price = np.zeros((len(self.x), self._islands.shape[0]))

    def optimum(self, check_clock: Callable[[], None], max_rows: float) -> Start:
        """Moves `x` there. Raises SolveError if the method fails, or if a step would need more than `max_rows`.

        Solving all steps together is dear. So a step that lacked a limit is first mended alone, while the columns that
        link it to the others stay as they are.
        """
        is_open, is_joint, is_free = np.ones(len(self.x), dtype=bool), True, self._is_held
        for _ in range(MAX_PASSES):
            check_clock()
            if np.bincount(self._known[~self._is_folded, 0]).max(initial=0) > max_rows:
                raise SolveError("the start is too far from the optimum")
            self._solve(is_open | is_joint, is_free)
            price, has_new_row = self._reduced_costs(), self._add_own_rows()
            room = np.where(price > 0, self.x - self._offers.lower, self._offers.upper - self.x)
            would_move = (np.abs(price) > PRICE_TOLERANCE * self._unit) & (room > NOISE_PU) & ~is_free
            self._is_held = self._is_held | would_move
            is_linked = self._is_held & (self._has_own_row @ abs(self._own) > 0).reshape(self.x.shape)
            has_few_links = is_linked.sum() <= MAX_FROZEN_SHARE * self._is_held.sum()
            is_open = self._add_limits(in_all_steps=is_joint and has_few_links and is_linked.any())
            is_open |= (would_move & ~is_linked).any(axis=1)
            may_freeze = has_few_links and is_open.any()
            is_joint = has_new_row or (not may_freeze and bool(is_open.any() or (would_move & is_linked).any()))
            if not (is_joint or is_open.any()):
                break
            is_free = self._is_held & (is_joint | ~is_linked)
        return self._start()

    def _solve(self, is_open: Flags, is_free: Flags) -> None:
        """For these steps and columns. Each step is solved alone, unless a free column stands in an own row."""
        layout, factors, offers, known = self._layout, self._factors, self._offers, self._known
        self._rows, self._capacity = LimitRows.of(factors, known), capacities(self._limits, known)
        self._remaining = factors.remaining(known[:, 1], known[:, 2])
        self._price[self._is_folded] = (self._overload_cost(known) * self._remaining)[self._is_folded]
        self._cost = offers.cost + self._by_column(self._price * self._is_folded)
        effects = layout.net_effects(fixed := self.x * ~is_free, offers.demand)
        self._room = self._capacity - self._rows.at(factors.flows(effects))
        self._lacking = -(self._islands @ effects[: layout.bus_count]).T
        shared = np.flatnonzero(self._has_own_row & (abs(self._own) @ is_free.ravel() > 0))
        own, own_bounds = self._own[shared].tocsc(), (self._own_bounds - self._own @ fixed.ravel())[:, shared]
        for steps in np.arange(len(self.x))[None] if len(shared) else np.flatnonzero(is_open)[:, None]:
            parts = (self._block(step, np.flatnonzero(is_free[step]), own) for step in steps.tolist())
            blocks, columns, row_bounds = zip(*parts, strict=True)
            cost, curvature, *bounds = np.hstack(columns)
            problem = cost / self._unit, curvature / self._unit, np.array(bounds), np.hstack([*row_bounds, own_bounds])
            x, duals = interior_optimum(blocks, *problem)
            for step, block, rows in zip(steps.tolist(), blocks, row_bounds, strict=True):
                (own_x, x), (own_duals, duals) = np.split(x, [len(block.pattern)]), np.split(duals, [rows.shape[1]])
                self.x[step, is_free[step]] = own_x[: is_free[step].sum()]
                self._balance_price[step], limit_duals = np.split(own_duals * self._unit, [self._islands.shape[0]])
                self._price[(known[:, 0] == step) & ~self._is_folded] = -limit_duals
            self._own_duals[shared] = duals * self._unit

    def _block(self, step: int, held: Indices, own: sparse.csc_array) -> tuple[DenseBlock, Floats, Floats]:
        """With the costs, curvatures and bounds of its columns, and the bounds of its rows. After those of the step
        come the columns of the overloads, and of what misses a hard limit or a balance."""
        layout, offers = self._layout, self._offers
        at, own = np.flatnonzero((self._known[:, 0] == step) & ~self._is_folded), own[:, step * self.x.shape[1] + held]
        kind = np.where(np.diff(own.indptr), -1 - held, layout.same_effects[held])
        _, first, pattern = np.unique(kind, return_index=True, return_inverse=True)
        _, lead, cell = np.unique(self._cells(self._known[at]), return_index=True, return_inverse=True)
        shared, islands = np.unique(own.indices), self._lacking.shape[1]
        by_column = np.vstack(
            [
                (self._islands @ layout.injection[:, held[first]]).toarray(),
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

    def _reduced_costs(self) -> Floats:
        offers = self._offers
        by_bus = self._balance_price[:, self._factors.island]
        price = offers.cost + self._by_column(self._price) - (self._layout.injection.T @ by_bus.T).T
        return price + self._curvature * self.x - (self._own_duals @ self._own).reshape(price.shape)

    def _add_own_rows(self) -> bool:
        """True if any was broken."""
        value, (lower, upper) = self._own @ self.x.ravel(), self._own_bounds
        is_new = ((value < lower - NOISE_PU) | (value > upper + NOISE_PU)) & ~self._has_own_row
        self._has_own_row |= is_new
        return bool(is_new.any())

    def _add_limits(self, *, in_all_steps: bool) -> Flags:
        """Returns the steps that broke one, or in which a folded one is no longer overloaded. A store would next try
        the same in another step, so these limits may get their rows `in_all_steps`."""
        factors, limits, known = self._factors, self._limits, self._known
        flow = factors.flows(self._layout.net_effects(self.x, self._offers.demand))
        excess, is_soft = self._excess_of(known, flow), self._is_soft(known)
        overload = np.zeros((factors.branch_count, len(self.x)))
        np.maximum.at(overload, (known[is_soft, 1], known[is_soft, 0]), excess[is_soft])
        broken = factors.broken(flow, limits, overload + NOISE_PU)
        broken, relieved = broken[is_new_limit(broken, known)], known[self._is_folded & (excess < -NOISE_PU)]
        broken = broken[self._excess_of(broken, flow) > self._overload_at(broken, overload) + NOISE_PU]
        is_changed = np.bincount(np.append(broken[:, 0], relieved[:, 0]), minlength=len(self.x)) > 0
        if in_all_steps:
            self._is_folded &= ~np.isin(known[:, 1], relieved[:, 1])
            patterns = np.unique(broken[:, 1:], axis=0)
            steps = np.arange(len(self.x)).repeat(len(patterns))
            broken = np.column_stack([steps, np.tile(patterns, (len(self.x), 1))])
            broken = broken[is_new_limit(broken, known) & applying(factors, limits, broken)]
        self._is_folded &= ~np.isin(self._cells(known), self._cells(np.vstack([broken, relieved])))
        self._known, self._excess = np.vstack([known, broken]), np.append(excess, self._excess_of(broken, flow))
        self._overload = self._overload_at(self._known, overload)
        self._is_folded, self._price = (np.pad(each, (0, len(broken))) for each in (self._is_folded, self._price))
        return is_changed

    def _overload_at(self, rows: Indices, overload: Floats) -> Floats:
        return overload[rows[:, 1], rows[:, 0]] * self._is_soft(rows)

    def _excess_of(self, rows: Indices, flow: Floats) -> Floats:
        beyond = LimitRows.of(self._factors, rows).at(flow) - capacities(self._limits, rows)
        return beyond * self._factors.remaining(rows[:, 1], rows[:, 2])

    def _start(self) -> Start:
        """It holds the columns that lie between their bounds."""
        offers, x = self._offers, self.x
        status = np.where(x < offers.lower + NOISE_PU, AT_LOWER, np.where(x > offers.upper - NOISE_PU, AT_UPPER, BASIC))
        self.x = np.choose(status - AT_LOWER, [offers.lower, offers.upper, x])
        is_tight = self._excess > self._overload - NOISE_PU
        is_priced = is_tight & (self._price > NOISE_PU * self._unit)
        state = np.where(is_priced, np.where(self._overload > NOISE_PU, IS_OVERLOADED, BINDS), IS_SLACK)
        is_kept = self._excess > self._overload - 1e-3
        is_slack = (np.abs(self._own_duals) < NOISE_PU * self._unit) & (self._own_bounds[0] < self._own_bounds[1])
        limits = np.column_stack([self._known, state])[is_kept]
        is_between, has_effect = status == BASIC, self._layout.padded_effects[1].any(axis=0)
        for step in range(len(x)):
            columns = np.flatnonzero(is_between[step] & has_effect)
            status[step, columns] = AT_REST
            rows = np.flatnonzero(is_priced & ~self._is_folded & (self._known[:, 0] == step))
            status[step, self._independent(step, columns, rows)] = BASIC
        return Start(status, is_between, limits, is_slack[: len(offers.own_lower)])

    def _independent(self, step: int, columns: Indices, rows: Indices) -> Indices:
        """Those of the columns that make a well-conditioned basis for these limits and the balances. The overloads come
        first, and then the columns with linear costs."""
        cells = self._cells(known := self._known[rows])
        by_overload = cells[:, None] == np.unique(cells[self._overload[rows] > NOISE_PU])
        by_limit = np.hstack(
            [LimitRows.of(self._factors, known).entries(self._factors, self._layout, columns), by_overload]
        )
        by_island = (self._islands @ self._layout.injection[:, columns]).toarray()
        weight = np.append(np.where(self._curvature[step, columns] > 0, 1.0, 1e2), np.full(by_overload.shape[1], 1e4))
        triangle, order = qr(stacked(by_island, by_limit) * weight, mode="r", pivoting=True, check_finite=False)
        chosen = order[: len(pivots := np.abs(triangle.diagonal()))]
        return columns[chosen[(pivots > MIN_PIVOT * weight[chosen]) & (chosen < len(columns))]]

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
