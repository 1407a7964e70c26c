"""The two forms that the LP takes on a large grid, where rows of PTDF are dense and thousands of limits are broken.

Far from the optimum, the LP holds each step's flows and angles, which are always basic. A limit then has two or three
entries, but each step takes two rows for each bus.

Near the optimum, most limits that have a shadow price are overloaded, at the full penalty, and few bind. A branch's
overload in a step is max(0, g, g', ...), where each g is its excess after one outage. That equals

    g + max(0, -g, g' - g, ...)

So the excess g that was largest in the start is folded into the costs of the columns, and needs no row. The other
terms are soft limits of the usual form, which are added only when they are broken. The one of -g is called the floor.
"""

import numpy as np
from scipy import sparse

from ...cases.arrays import Flags, Floats, Indices
from ..conditions import FlowLimits
from .factors import INTACT, TOLERANCE_PU, Factors
from .layout import BINDS, IS_OVERLOADED, IS_SLACK, Layout, LpData, Start
from .limit_rows import HeldLimits, LimitRows, capacities
from .restricted_lp import NEGLIGIBLE_FACTOR, PENALTY_FACTOR, STATE, RestrictedLp


class SparseLp(RestrictedLp):
    HAS_PTDF_ROWS = False

    def __init__(self, layout: Layout, factors: Factors, offers: LpData, rest: Floats) -> None:
        super().__init__(layout, factors, offers, rest)
        assert factors.equations
        each_step, self.max_new_limits = sparse.eye_array(len(rest)), factors.branch_count
        by_effect = sparse.kron(each_step, factors.equations.by_effect @ layout.effects, format="csc").T
        states = sparse.kron(each_step, factors.equations.by_state, format="csc")
        self._standing = sparse.hstack([self._standing, by_effect], format="csr")
        self._first_flow = len(self._columns) + np.arange(len(rest)) * factors.equations.by_state.shape[1]
        zeros, none, rows = np.zeros(states.shape[1]), self._columns[:0], states.indices + self.first_limit
        self.model.add_rows_by_entry(zeros.astype(np.int64), none, zeros[:0], zeros, zeros)
        bounds = zeros - np.inf, zeros + np.inf
        self._add(np.full(len(zeros), STATE), zeros, *bounds, np.diff(states.indptr), rows, states.data)
        self.first_limit += len(zeros)

    def _entries(self, rows: LimitRows, is_wanted: Flags) -> tuple[Indices, Indices, Floats]:
        """They stand in the columns of the flows."""
        cells = np.indices(rows.flows.shape)[0].ravel(), (self._first_flow[rows.step, None] + rows.flows).ravel()
        entries = sparse.csr_array((rows.weights.ravel(), cells)).tocoo()  # this adds up a flow that stands twice
        is_kept = np.abs(entries.data) > NEGLIGIBLE_FACTOR
        return entries.row[is_kept], entries.col[is_kept], entries.data[is_kept]


def may_fold(layout: Layout, offers: LpData) -> bool:
    """Without its floors the LP would have no optimum if power could go round in a circle without limit."""
    if offers.overload_cost is None:
        return False
    is_unbounded = np.isinf(offers.lower).any(axis=0) | (np.isinf(offers.upper).any(axis=0) & ~layout.is_supply)
    return not layout.padded_effects[1][:, is_unbounded].any()


class FoldedLp(RestrictedLp):
    """Among its `limits`, a folded one stands for its floor."""

    def __init__(
        self, layout: Layout, factors: Factors, offers: LpData, rest: Floats, start: Start, limits: FlowLimits
    ) -> None:
        super().__init__(layout, factors, offers, rest)
        assert offers.overload_cost is not None
        known = start.limits
        remaining, capacity = factors.remaining(known[:, 1], known[:, 2]), capacities(limits, known)
        at = np.flatnonzero((known[:, 4] == IS_OVERLOADED) & (remaining > 0) & np.isfinite(capacity))
        at = at[np.unique(known[at, 1] * len(rest) + known[at, 0], return_index=True)[1]]
        self._is_folded, self._folded = np.bincount(at, minlength=len(known)) > 0, known[at, :4]
        self._folded_rows, self._folded_capacity = LimitRows.of(factors, self._folded), capacity[at]
        self._remaining, self._full_price = remaining[at], offers.overload_cost[known[at, 0]] * remaining[at]
        self._folded_at = np.full((factors.branch_count, len(rest)), -1)
        self._folded_at[known[at, 1], known[at, 0]] = np.arange(len(at))
        self._has_floor, self._own_cost = np.zeros(len(at), dtype=bool), offers.cost
        if len(at):
            by_effect = self._folded_rows.combined(factors, self._full_price, len(rest))
            self._offers = offers._replace(cost=offers.cost + layout.by_column(by_effect))
            self.penalty = max(self.penalty, PENALTY_FACTOR * np.abs(self._offers.cost).max())

    def add_start(self, start: Start, limits: FlowLimits) -> Indices:
        states = super().add_start(start._replace(limits=start.limits[~self._is_folded]), limits)
        return np.where((states == IS_OVERLOADED) & (self._base_of(self.limits) >= 0), BINDS, states)

    def add_limits(self, new: Indices, capacity: Floats) -> None:
        if not len(new):
            return
        rows, base = LimitRows.of(self._factors, new), self._base_of(new)
        flows, weights = np.tile(rows.flows, 2), np.hstack([rows.weights, 0 * rows.weights])
        own, width = np.flatnonzero(base >= 0), rows.flows.shape[1]
        ratio, base = self._ratio(new[own], base[own]), base[own]
        is_floor, capacity = (new[own] == self._folded[base]).all(axis=1), capacity.copy()
        weights[own[is_floor]] = capacity[own[is_floor]] = 0.0
        flows[own, width:] = self._folded_rows.flows[base]
        weights[own, width:] = -ratio[:, None] * self._folded_rows.weights[base]
        capacity[own] -= ratio * self._folded_capacity[base]
        self._has_floor[base[is_floor]] = True
        self._add_limit_rows(LimitRows(rows.step, flows, weights), capacity, new)

    def add_broken(self, flow: Floats, overload: Floats | None, limits: FlowLimits, *, is_final: bool) -> bool:
        floors = np.flatnonzero((self._folded_overload() < -TOLERANCE_PU) & ~self._has_floor)
        has_added = super().add_broken(flow, overload, limits, is_final=is_final)
        self.add_limits(self._folded[floors], self._folded_capacity[floors])
        return has_added or bool(len(floors))

    def overload(self) -> Floats | None:
        overload = super().overload()
        assert overload is not None
        overload[self._folded[:, 1], self._folded[:, 0]] = np.maximum(self._folded_overload(), 0.0)
        return overload

    def drop_overload_prices(self) -> None:
        self._offers, self._full_price = self._offers._replace(cost=self._own_cost), 0 * self._full_price
        self.duals = self._duals_without_penalties()

    def basics(self) -> tuple[Flags, Flags, HeldLimits]:
        """The limits are those of an LP that folds nothing."""
        is_basic, is_own_slack, held = super().basics()
        own = np.flatnonzero((base := self._base_of(held.limits)) >= 0)
        base, count, state = base[own], len(self._folded), held.state.copy()
        is_floor = (held.limits[own] == self._folded[base]).all(axis=1)
        price = self._full_price - np.bincount(
            base, held.shadow_price[own] * self._ratio(held.limits[own], base), count
        )
        is_passed = np.bincount(base, state[own] == IS_OVERLOADED, count) > 0
        if_reached = np.where(np.bincount(base, is_floor & (state[own] != IS_SLACK), count), BINDS, IS_OVERLOADED)
        state[own] = np.where(state[own] == IS_SLACK, IS_SLACK, if_reached[base])
        capacity = held.capacity.copy()
        capacity[own] += self._ratio(held.limits[own], base) * self._folded_capacity[base]
        overload, is_overloaded = self._folded_overload(), held.is_overloaded.copy()
        is_overloaded[own] = overload[base] > TOLERANCE_PU
        others = np.delete(np.arange(len(state)), own[is_floor])
        limits = np.concatenate([held.limits[others], self._folded])
        slack = (overload - self._folded_excess()) / self._remaining
        held = HeldLimits(
            limits,
            np.append(capacity[others], self._folded_capacity),
            np.append(held.shadow_price[others], price),
            LimitRows.of(self._factors, limits),
            np.append(held.slack[others], slack),
            np.append(is_overloaded[others], overload > TOLERANCE_PU),
            np.append(state[others], np.where(is_passed, IS_SLACK, if_reached)),
        )
        return is_basic, is_own_slack, held

    def _lone_limits(self) -> Indices:
        return np.concatenate([self.limits, self._folded])

    def _base_of(self, limits: Indices) -> Indices:
        """For each limit, the folded one of its branch and step, or -1."""
        return np.where(limits[:, 2] == INTACT, -1, self._folded_at[limits[:, 1], limits[:, 0]])

    def _ratio(self, limits: Indices, base: Indices) -> Floats:
        """An excess counts with the share of its branch that is in service."""
        return self._remaining[base] / self._factors.remaining(limits[:, 1], limits[:, 2])

    def _folded_excess(self) -> Floats:
        return self._remaining * (self._folded_rows.at(self.flow) - self._folded_capacity)

    def _folded_overload(self) -> Floats:
        """It is negative where a floor is broken."""
        beyond, own = np.zeros(len(self._folded)), np.flatnonzero((base := self._base_of(self.limits)) >= 0)
        beyond[base[own]] = self._moves[self._overload_of[own]]
        return self._folded_excess() + beyond
