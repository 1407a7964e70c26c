"""The cheapest dispatch that keeps every flow limit in the intact grid and after each outage.

Few limits bind, and few units are near the margin. So the LP begins with those of its start. After each solve it
gains the limits that are broken, and the columns whose reduced costs show that they would lower the cost.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ....cases.arrays import Flags, Floats, Indices
from ....cases.network.elements import Network
from ....cases.network.outages import Outage
from ...conditions import FlowLimits
from ...network.outage_factors import INTACT, TOLERANCE_PU, OutageFactors
from ...outcome import Infeasible
from .layout import Layout, Offers
from .restricted_lp import RestrictedLp, capacities
from .start import AT_LOWER, AT_REST, AT_UPPER, BASIC, Start, merit_order

NEAR_COLUMNS = 16
"""How many columns of each step a start holds beside the basic ones."""
FEW_COLUMNS = 600
"""So many cost less to hold than to choose among."""
NEW_COLUMNS = 32
NEW_LIMITS = 12
"""For each step, after one solve."""
KEPT_SLACK_SHARE = 0.003
"""A start keeps the limits whose flows come this close to them."""
PRICE_TOLERANCE = 2e-7
PENALTY_RISES, PENALTY_RISE = 2, 100.0
MAX_NAMED = 10


class Insecure(Infeasible):
    """No dispatch keeps all limits. `limits` are those that the nearest one breaks, by `excess_pu`."""

    def __init__(self, limits: Indices, excess_pu: Floats) -> None:
        super().__init__(
            "no dispatch keeps every flow limit" if len(limits) else "supply and demand cannot be balanced"
        )
        self.limits, self.excess_pu = limits, excess_pu

    def in_words(self, network: Network, outages: Sequence[Outage]) -> str:
        worst = np.argsort(-self.excess_pu, kind="stable")
        lines = [
            f"{Outage.of_branch(network, branch).name} is overloaded by {excess * network.base_mva:,.1f} MW"
            + (" in the intact grid" if outage == INTACT else f" after the outage of {outages[outage].name}")
            for (_, branch, outage, _), excess in zip(self.limits[worst].tolist(), self.excess_pu[worst], strict=True)
        ]
        more = [f"and {len(lines) - MAX_NAMED} more"] * (len(lines) > MAX_NAMED)
        return "\n  ".join([f"{self}{'. With the least total overload:' * bool(lines)}", *lines[:MAX_NAMED], *more])


@dataclass(frozen=True)
class Dispatch:
    objective: float
    x: Floats
    reduced_costs: Floats
    """These two are by step and column."""
    own_duals: Floats
    limits: Indices
    """The step, branch, outage and side of each flow limit in the LP."""
    capacity: Floats
    shadow_price: Floats
    signature: Floats
    """Equal for limits that bind and are the same row, as for two lines in series. NaN where one does not bind."""
    start: Start
    iterations: int

    def shadow_price_avoiding(self, is_avoided: Flags) -> Floats:
        """Equally valid shadow prices, moved away from these branches wherever another one has the same row."""
        price, (step, branch) = self.shadow_price.copy(), self.limits[:, :2].T
        if len(avoided := np.flatnonzero(is_avoided[branch] & (price > 0))):
            is_twin = np.abs(self.signature[avoided, None] - self.signature) < 1e-11
            is_twin &= (step[avoided, None] == step) & ~is_avoided[branch]
            moved = avoided[has_twin := is_twin.any(axis=1)]
            np.add.at(price, is_twin[has_twin].argmax(axis=1), price[moved])
            price[moved] = 0.0
        return price


def secure_dispatch(
    layout: Layout,
    factors: OutageFactors,
    offers: Offers,
    limits: FlowLimits,
    start: Start | None,
    check_clock: Callable[[], None],
    *,
    holds_all_columns: bool = False,
) -> Dispatch:
    can_move, distance = offers.lower < offers.upper, None
    holds_all_columns |= offers.cost.size <= FEW_COLUMNS
    if start is None:
        status, distance = merit_order(layout, offers)
        is_near = _smallest(np.where(can_move, distance, np.inf), NEAR_COLUMNS)
        start = Start(status, is_near, np.zeros((0, 5), dtype=np.int64), np.zeros(0, dtype=bool))
    lp = RestrictedLp(layout, factors, offers, start.resting_point(offers))
    lp.add_columns((start.is_active | layout.is_tied | holds_all_columns) & can_move)
    capacity = capacities(limits, start.limits)
    applies = np.isfinite(capacity) & factors.has_outage(start.limits[:, 2])
    lp.add_limits(start.limits[applies, :4], capacity[applies])
    if distance is None:
        lp.start_from(start, start.limits[applies, 4] > 0)
    iterations, rises, tolerance = 0, 0, PRICE_TOLERANCE * lp.cost_unit
    while True:
        check_clock()
        lp.solve()
        iterations += lp.model.iterations
        x, price = lp.x, lp.reduced_costs()
        would_move = ~lp.is_active & (
            ((price < -tolerance) & (x < offers.upper)) | ((price > tolerance) & (x > offers.lower))
        )
        is_penalised = lp.penalised_steps()
        if distance is None:
            distance = merit_order(layout, offers)[1] if is_penalised.any() else np.zeros(x.shape)
        if lacks_columns := would_move.any():
            # On the way from the earlier prices to these, the columns whose reduced costs change sign first.
            turn = 1 / (1 + np.abs(price) / np.clip(distance, tolerance, 1e100))
            lp.add_columns(_smallest(np.where(would_move, np.where(layout.is_supply, turn, 0.0), np.inf), NEW_COLUMNS))
        distance[~is_penalised] = np.abs(price[~is_penalised])
        broken = _new_limits(
            lp, factors, factors.flows(layout.injection @ x.T - offers.demand.T, x.T[layout.steering]), limits
        )
        if len(broken):
            lp.add_limits(broken, capacities(limits, broken))
        if lacks_columns or len(broken):
            continue
        if lp.misses_nothing:
            return _dispatch(lp, layout, offers, price, iterations)
        if (rises := rises + 1) > PENALTY_RISES:
            missed = lp.missed[lp.first_limit :]
            raise Insecure(lp.limits[missed > TOLERANCE_PU], missed[missed > TOLERANCE_PU])
        lp.raise_penalty(PENALTY_RISE)


def _new_limits(lp: RestrictedLp, factors: OutageFactors, flow: Floats, limits: FlowLimits) -> Indices:
    broken, new = np.column_stack(factors.broken(flow, limits)).tolist(), []
    held, counts = set(map(tuple, lp.limits.tolist() if broken else ())), [0] * flow.shape[1]
    for limit in broken:
        if counts[limit[0]] < NEW_LIMITS and tuple(limit) not in held:
            counts[limit[0]] += 1
            new.append(limit)
    return np.array(new, dtype=np.int64).reshape(-1, 4)


def _smallest(sizes: Floats, count: int) -> Flags:
    """In each step, this many of the finite ones."""
    is_chosen = np.isfinite(sizes)
    if len(crowded := np.flatnonzero(is_chosen.sum(axis=1) > count)):
        is_chosen[crowded] = False
        is_chosen[crowded[:, None], np.argpartition(sizes[crowded], count, axis=1)[:, :count]] = True
    return is_chosen


def _dispatch(lp: RestrictedLp, layout: Layout, offers: Offers, reduced_costs: Floats, iterations: int) -> Dispatch:
    x, (is_basic, is_slack) = lp.x, lp.basics()
    at_lower, at_upper = (np.abs(x - side) <= TOLERANCE_PU for side in (offers.lower, offers.upper))
    status = np.where(is_basic, BASIC, np.where(at_lower, AT_LOWER, np.where(at_upper, AT_UPPER, AT_REST)))
    status[(offers.lower == offers.upper) & ~is_basic] = AT_REST
    is_candidate = (offers.lower < offers.upper) & ~is_basic & ~layout.is_tied
    is_near = _smallest(np.where(is_candidate, np.abs(reduced_costs), np.inf), NEAR_COLUMNS)
    slack = lp.limit_slack()
    signature = np.where(slack <= TOLERANCE_PU, lp.signatures(), np.nan)
    is_kept = slack <= KEPT_SLACK_SHARE * np.abs(lp.capacity) + TOLERANCE_PU
    kept = np.column_stack([lp.limits, ~is_slack[lp.first_limit :]])[is_kept]
    own = slice(lp.balance_count, lp.first_limit)
    start = Start(status, is_basic | (is_near & (status != AT_REST)), kept, is_slack[own])
    return Dispatch(
        lp.objective,
        x,
        reduced_costs,
        lp.duals[own],
        lp.limits,
        lp.capacity,
        -lp.limit_duals,
        signature,
        start,
        iterations,
    )
