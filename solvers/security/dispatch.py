"""The cheapest dispatch under the flow limits of the intact grid and of each outage, by row and column generation.

Few limits bind, and few units are near the margin. So the LP begins with those of its start. After each solve it
gains the limits that are broken, and the columns whose reduced costs show that they would lower the cost.
A large grid runs the same loop on one of the LPs of `large_grids`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from ...cases.network.elements import Network
from ...cases.network.outages import Outage
from ..conditions import FlowLimits
from ..outcome import Infeasible
from .corrective import Corrections, CorrectiveLp
from .factors import INTACT, TOLERANCE_PU, Factors, OutageFactors
from .large_grids import FoldedLp, SparseLp, may_fold
from .layout import AT_LOWER, AT_REST, AT_UPPER, BASIC, Layout, LpData, Start, merit_order
from .limit_rows import LimitRows, PricedLimits, capacities
from .restricted_lp import RestrictedLp

NEAR_COLUMNS = 16
"""How many columns of each step a start holds beside the basic ones."""
FEW_COLUMNS = 600
"""So many cost less to hold than to choose among."""
NEW_COLUMNS = 32
LARGE_GRID_FACTOR = 8
"""A large grid holds and gains this many times more columns."""
KEPT_SLACK_SHARE = 0.003
"""A start keeps the limits whose flows come this close to them."""
PRICE_TOLERANCE = 2e-7
PENALTY_RISES, PENALTY_RISE = 2, 100.0
MAX_NAMED = 10
MAX_DENSE_LIMITS = 600
"""By step. A large grid that needs more rows than this is far from its optimum, and is quicker in its sparse form."""


class Insecure(Infeasible):
    """No dispatch keeps all hard limits. `limits` are those that the nearest one breaks, by `excess_pu`."""

    def __init__(self, limits: Indices, excess_pu: Floats) -> None:
        super().__init__(
            "no dispatch keeps every flow limit" if len(limits) else "supply and demand cannot be balanced"
        )
        self.limits, self.excess_pu = limits, excess_pu

    def in_words(self, network: Network, outages: Sequence[Outage]) -> str:
        if not len(self.limits):
            return str(self)
        worst = np.argsort(-self.excess_pu, kind="stable")
        lines = [
            f"{Outage.of_branch(network, branch).name} is overloaded by {excess * network.base_mva:,.1f} MW"
            + (" in the intact grid" if outage == INTACT else f" after the outage of {outages[outage].name}")
            for (_, branch, outage, _), excess in zip(self.limits[worst].tolist(), self.excess_pu[worst], strict=True)
        ]
        if len(lines) > MAX_NAMED:
            lines[MAX_NAMED:] = [f"and {len(lines) - MAX_NAMED} more"]
        return "\n  ".join([f"{self}. With the least total overload:", *lines])


@dataclass(frozen=True)
class Dispatch:
    x: Floats
    reduced_costs: Floats
    """These two are by step and column."""
    balance_price: Floats
    """By step and island."""
    own_duals: Floats
    flow: Floats
    """In the intact grid, by flow and step."""
    overload: Floats | None
    """By branch and step, the largest after any outage, if overloads are allowed."""
    limits: Indices
    """The step, branch, outage and side of each flow limit in the LP."""
    capacity: Floats
    shadow_price: Floats
    rows: LimitRows
    is_tight: Flags
    """By limit, whether it is reached and its branch is not overloaded."""
    start: Start
    iterations: int
    corrections: Corrections | None = None
    range_price: Floats | None = None
    """As `CorrectiveLp` gives them."""

    @property
    def priced_limits(self) -> PricedLimits:
        return PricedLimits(self.limits, self.capacity, self.shadow_price, self.rows, self.is_tight)


class Generation:
    """The loop that solves an LP, and adds the columns that it lacks and the limits that it breaks."""

    def __init__(
        self,
        lp: RestrictedLp,
        layout: Layout,
        factors: Factors,
        offers: LpData,
        check_clock: Callable[[], None],
        distance: Floats | None = None,
    ) -> None:
        """`distance` says how far each column's cost lies from the marginal one, if that is known."""
        self.lp, self._layout, self._offers, self.check_clock, self._distance = (
            lp,
            layout,
            offers,
            check_clock,
            distance,
        )
        self._breadth, self.iterations = LARGE_GRID_FACTOR if factors.equations else 1, 0
        self._checked: tuple[FlowLimits, Floats] | None = None
        self.noise: Floats | float = 0.0
        """The reduced costs that have been taken for 0."""

    def generate(
        self, limits: FlowLimits, allowed: Floats | None = None, on_new_limits: Callable[[], None] | None = None
    ) -> None:
        """Until the LP lacks nothing, though it may miss a row. The `allowed` overloads take the place of its own."""
        lp, layout, tolerance = self.lp, self._layout, PRICE_TOLERANCE * self.lp.cost_unit
        new_columns = self._breadth * NEW_COLUMNS if layout.has_merit_order else 3 * NEW_COLUMNS
        while True:
            self.check_clock()
            lp.solve()
            self.iterations += lp.model.iterations
            price = self.reduced_costs = lp.reduced_costs()
            would_move, size, is_penalised = lp.could_lower_cost(price, tolerance), np.abs(price), lp.penalised_steps()
            if (distance := self._distance) is None:
                has_order = layout.has_merit_order and is_penalised.any()
                distance = merit_order(layout, self._offers)[1] if has_order else np.zeros(price.shape)
            if lacks_columns := would_move.any():
                # On the way from the earlier prices to these, the columns whose reduced costs change sign first.
                turn = 1 / (1 + size / distance.clip(tolerance, 1e100))
                rank = np.where(layout.is_supply & layout.has_merit_order, turn, -size)
                lp.add_columns(_smallest(np.where(would_move, rank, np.inf), new_columns))
            self._distance = np.where(is_penalised[:, None], distance, size)
            if not (self._checked and self._checked[0] is limits and np.abs(self._checked[1] - lp.x).max() < 1e-10):
                self._checked, self._flow = None, lp.flow
                self._overload = lp.overload() if allowed is None else allowed
                if lp.add_broken(self._flow, self._overload, limits, is_final=not lacks_columns):
                    if on_new_limits:
                        on_new_limits()
                    continue
            if not lacks_columns:
                self._checked = limits, lp.x
                return

    def optimise(self, limits: FlowLimits) -> None:
        """Raises Insecure if no penalty makes the LP keep its hard rows."""
        lp = self.lp
        for _ in range(PENALTY_RISES + 1):
            self.generate(limits)
            if lp.misses_nothing:
                return
            self._checked = None
            lp.raise_penalty(PENALTY_RISE)
        missed = lp.missed[lp.first_limit :]
        raise Insecure(lp.limits[missed > TOLERANCE_PU], missed[missed > TOLERANCE_PU])

    def dispatch(self, limits: FlowLimits) -> Dispatch:
        lp, offers, reduced_costs = self.lp, self._offers, self.reduced_costs
        x, (is_basic, is_slack, held) = lp.x, lp.basics()
        at_lower, at_upper = (np.abs(x - side) <= TOLERANCE_PU for side in (offers.lower, offers.upper))
        status = np.where(is_basic, BASIC, np.where(at_lower, AT_LOWER, np.where(at_upper, AT_UPPER, AT_REST)))
        status[(offers.lower == offers.upper) & ~is_basic] = AT_REST
        is_candidate = (offers.lower < offers.upper) & ~is_basic & ~self._layout.is_tied
        is_near = _smallest(np.where(is_candidate, np.abs(reduced_costs), np.inf), self._breadth * NEAR_COLUMNS)
        is_kept = held.slack <= KEPT_SLACK_SHARE * np.abs(held.capacity) + TOLERANCE_PU
        kept = np.column_stack([held.limits, held.state])[is_kept]
        joint = lp.joint.take(is_kept) if isinstance(lp, CorrectiveLp) else None
        return Dispatch(
            x,
            reduced_costs,
            lp.duals[: lp.balance_count].reshape(len(x), -1),
            lp.own_duals(),
            self._flow,
            self._overload,
            *lp.priced_limits(held, limits),
            Start(status, is_basic | (is_near & (status != AT_REST)), kept, is_slack, joint),
            self.iterations,
            lp.corrections(self._flow) if isinstance(lp, CorrectiveLp) else None,
            lp.range_price(),
        )


def secure_dispatch(
    layout: Layout,
    factors: Factors,
    offers: LpData,
    limits: FlowLimits,
    start: Start | None,
    check_clock: Callable[[], None],
    *,
    holds_all_columns: bool = False,
    prices_overloads: bool = True,
) -> Dispatch:
    """Unless it `prices_overloads`, their penalty is left out of the shadow prices."""
    found = optimised(layout, factors, offers, limits, start, check_clock, holds_all_columns=holds_all_columns)
    if not prices_overloads:
        found.lp.drop_overload_prices()
        found.reduced_costs = found.lp.reduced_costs()
    return found.dispatch(limits)


def optimised(
    layout: Layout,
    factors: Factors,
    offers: LpData,
    limits: FlowLimits,
    start: Start | None,
    check_clock: Callable[[], None],
    *,
    holds_all_columns: bool = False,
    is_sampled: bool = False,
) -> Generation:
    """Its LP lasts until the next is made. If it `is_sampled`, corrective actions are sought in a few steps only."""
    can_move, distance, has_basis = offers.lower < offers.upper, None, start is not None and bool(start.status.any())
    if start is None and factors.equations:
        start = first_start(layout, factors, offers, limits, check_clock)
    elif start is None:
        start, distance = _in_merit_order(layout, offers)
    is_held = start.is_active | (holds_all_columns or offers.cost.size <= FEW_COLUMNS)
    if not factors.equations:
        is_held |= layout.is_tied
        for cap in offers.caps:
            is_held.reshape(-1)[cap.columns] = True
    rest = start.resting_point(offers)
    if layout.actions:
        assert isinstance(factors, OutageFactors)
        lp: RestrictedLp = CorrectiveLp(layout, factors, offers, rest, is_sampled=is_sampled)
    elif factors.equations and holds_all_columns:
        lp = SparseLp(layout, factors, offers, rest)
    elif factors.equations and may_fold(layout, offers):
        lp = FoldedLp(layout, factors, offers, rest, start, limits)
    else:
        lp = RestrictedLp(layout, factors, offers, rest)
    lp.add_columns(is_held & can_move)
    states = lp.add_start(start, limits)
    if has_basis or factors.equations:
        lp.start_from(start, states)
    (found := Generation(lp, layout, factors, offers, check_clock, distance)).optimise(limits)
    return found


def first_start(
    layout: Layout, factors: Factors, offers: LpData, limits: FlowLimits, check_clock: Callable[[], None]
) -> Start:
    """For a large grid: the merit order, if that breaks few limits in the first step. Otherwise each step is solved
    alone, without the rows that link it to others, and begins with the limits and the basis of the step before."""
    start = _in_merit_order(layout, offers)[0]
    flow = factors.flows(layout.net_effects(start.resting_point(offers)[:1], offers.demand[:1]))
    if len(factors.broken(flow, FlowLimits(limits.lower[..., :1], limits.upper[..., :1]), None)) <= MAX_DENSE_LIMITS:
        return start
    alone, starts = Layout(layout.effects, layout.bus_count), list[Start]()
    for step in range(len(offers.cost)):
        at, overload_cost = slice(step, step + 1), offers.overload_cost
        own = LpData(offers.cost[at], offers.lower[at], offers.upper[at], offers.demand[at])
        own = own._replace(overload_cost=None if overload_cost is None else overload_cost[at])
        own_limits = limits if limits.upper.shape[2] == 1 else FlowLimits(limits.lower[..., at], limits.upper[..., at])
        previous = starts[-1] if starts else _in_merit_order(alone, own)[0]
        starts.append(
            secure_dispatch(alone, factors, own, own_limits, previous, check_clock, holds_all_columns=True).start
        )
    return Start.joined(starts)


def _in_merit_order(layout: Layout, offers: LpData) -> tuple[Start, Floats]:
    """With how far each column's cost lies from the marginal one."""
    status, distance = merit_order(layout, offers)
    is_near = _smallest(np.where(offers.lower < offers.upper, distance, np.inf), NEAR_COLUMNS)
    return Start.at_rest(status.shape)._replace(status=status, is_active=is_near), distance


class PooledLp:
    """For very many dispatches that differ only in their limits: one LP that stays loaded, with a fixed pool of
    rows."""

    def __init__(
        self, layout: Layout, factors: Factors, offers: LpData, samples: Sequence[Dispatch], usual: FlowLimits
    ) -> None:
        """The pool holds the limits that the samples needed. Every solve begins at the optimum of the `usual` ones."""
        pool = np.unique(np.concatenate([each.limits for each in samples]), axis=0)
        self._lp = lp = RestrictedLp(layout, factors, offers, np.clip(0.0, offers.lower, offers.upper), lasts=True)
        lp.add_columns(offers.lower < offers.upper)
        lp.add_limits(pool, capacities(usual, pool))
        lp.solve()
        self._return_to_basis = lp.model.bookmark()

    def solve(self, limits: FlowLimits) -> tuple[Floats, Floats | None, int] | None:
        """The columns, the overloads and the iterations. It is the optimum if it keeps the other limits too."""
        lp = self._lp
        lp.set_capacity(capacities(limits, lp.limits))
        self._return_to_basis()
        lp.solve()
        return (lp.x, lp.overload(), lp.model.iterations) if lp.misses_nothing else None


def _smallest(sizes: Floats, count: int) -> Flags:
    """In each step, this many of the finite ones."""
    is_chosen = np.isfinite(sizes)
    if len(crowded := np.flatnonzero(is_chosen.sum(axis=1) > count)):
        is_chosen[crowded] = False
        is_chosen[crowded[:, None], np.argpartition(sizes[crowded], count, axis=1)[:, :count]] = True
    return is_chosen
