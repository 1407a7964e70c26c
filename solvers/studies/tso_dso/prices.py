"""The leader's price by enumeration.

A microgrid's optimal cost is concave and piecewise linear in one price. Between two breakpoints its optimal schedules
stay the same, and the leader's cost is linear in the price. So the best price is 0, the cap, or some microgrid's
breakpoint.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....cases.arrays import Floats
from ....cases.studies.tso_dso.study import TsoDsoStudy
from ...backends.highs import Search
from ...outcome import Clock
from ...tasks import Steps, Task, WorkerCache, one
from .leader import Decision, Leader, Market, solved

KINK_TOLERANCE = 1e-9
"""Of a day's bill, as a share."""
Face = tuple[Floats, Floats]


@dataclass(frozen=True)
class Answers:
    """A microgrid's, by price."""

    faces: list[Face]
    least_payments: Floats


def breakpoints(cache: WorkerCache, market: Market, index: int) -> list[float]:
    """Where two tangents cross, the cost either reaches them, or gives a new tangent."""
    follower = market.follower(cache.study, index)
    model, cap = follower.model(), cache.study.settings.flexibility.price_cap

    def tangent(price: float) -> tuple[float, float]:
        values = follower.answer(model, np.array([price])).values[:-1]
        return float(follower.bill @ values), float(follower.flexibility[1][0] @ values)

    found, open_pairs = [], [(tangent(0.0), tangent(cap))]
    while open_pairs:
        left, right = open_pairs.pop()
        tolerance = KINK_TOLERANCE * max(abs(left[0]), 1.0)
        if (left[1] - right[1]) * cap > tolerance:
            price = min(max((right[0] - left[0]) / (left[1] - right[1]), 0.0), cap)
            middle = tangent(price)
            if middle[0] + price * middle[1] >= left[0] + price * left[1] - tolerance:
                found.append(price)
            else:
                open_pairs += [(left, middle), (middle, right)]
    return sorted(found)


def answers(cache: WorkerCache, market: Market, index: int, prices: list[float]) -> Answers:
    follower = market.follower(cache.study, index)
    model, least_paid, faces, payments = follower.model(), follower.model(), [], []
    least_paid.set_costs(-follower.flexibility[1][0])
    for price in prices:
        faces.append(follower.optimal_face(follower.answer(model, np.array([price]))))
        least_paid.set_bounds(follower.alone[0].every, *faces[-1])
        payments.append(follower.payment(least_paid.solve().values[:-1], np.array([price])))
    return Answers(faces, np.array(payments))


def lead_at_price(
    cache: WorkerCache,
    market: Market,
    price: float,
    faces: list[Face],
    search: Search,
    lines: list[bool],
    is_fixed: bool,
) -> dict[str, Any]:
    """With each follower within its face. The lines are a start, or else fixed."""
    leader = Leader(cache.study, market)
    form = leader.paying(leader.form, np.array([price]))
    for columns, face in zip(leader.columns, faces, strict=True):
        form = form.with_bounds(columns, *face)
    if is_fixed:
        form = form.with_bounds(leader.built, lines, lines).relaxed()
    return solved(leader, form, search, np.array([price]), [] if is_fixed else lines)


def expand_alone(cache: WorkerCache, market: Market, search: Search) -> dict[str, Any]:
    """The TSO's problem where nobody follows it."""
    return lead_at_price(cache, market, 0.0, [], search, [], is_fixed=False)


def best_price(
    study: TsoDsoStudy, market: Market, kinks: dict[str, list[float]], gap: float, name: str | None
) -> Steps[Decision]:
    """`kinks` are the breakpoints by twin key. Under a `name`, the long tasks are kept for a resumed run."""
    clock = Clock(study.settings.solve.time_limit_s)
    keys = [study.day.microgrids[at].twin_key for at in market.followers]
    prices = sorted({0.0, study.settings.flexibility.price_cap, *(price for key in keys for price in kinks[key])})
    twins = dict(zip(keys, market.followers, strict=True))
    found: list[Answers] = yield [Task("answer_prices", answers, (market, at, prices)) for at in twins.values()]
    by_follower = [found[list(twins).index(key)] for key in keys]

    def task(label: str, at: int | None, lines: list[bool], *, is_fixed: bool = False) -> Task:
        faces = [
            (np.min(each.faces, axis=0)[0], np.max(each.faces, axis=0)[1]) if at is None else each.faces[at]
            for each in by_follower
        ]
        arguments = market, 0.0 if at is None else prices[at], faces, Search(gap / 2, clock.left_s), lines, is_fixed
        return Task(label, lead_at_price, arguments, None if is_fixed or name is None else f"{name}-{at}")

    # The leader can do no better than by choosing among all that the microgrids would do at any price, and paying the
    # least that each price allows.
    free = Decision(**(yield from one(task("lead_freely", None, []))))
    if math.isinf(free.cost):
        return free
    bounds = np.full(len(prices), free.lower_bound)
    for index, each in zip(market.followers, by_follower, strict=True):
        bounds += market.weight(study, index) * each.least_payments
    best = Decision(math.inf, math.inf)
    # First the most promising price, and then all that its cost leaves open: with the same lines, and with any.
    for is_fixed, count in ((True, 1), (True, len(prices)), (False, 1), (False, len(prices))):
        ceiling = best.cost - gap * abs(best.cost) if math.isfinite(best.cost) else math.inf
        wanted = [at for at in np.argsort(bounds, kind="stable").tolist() if bounds[at] < ceiling - 1e-9][:count]
        if clock.is_out and not is_fixed:
            break
        results = yield [task("lead_at_price", at, best.is_built or free.is_built, is_fixed=is_fixed) for at in wanted]
        for at, decision in zip(wanted, (Decision(**result) for result in results), strict=True):
            best = min(best, decision, key=lambda each: each.cost)
            if not is_fixed or not free.is_built:
                bounds[at] = max(bounds[at], decision.lower_bound)
    return replace(best, lower_bound=min(float(bounds.min()), best.cost))
