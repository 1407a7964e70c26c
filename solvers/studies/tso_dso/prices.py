"""The leader's price, by enumeration or from the microgrids' optimality conditions.

Enumeration: a microgrid's optimal cost is concave and piecewise linear in one price. Between two breakpoints its
optimal schedules stay the same, and the leader's cost is linear in the price. So the best price is 0, the cap, or some
microgrid's breakpoint.

KKT: one MILP holds each microgrid's conditions, which are generated from its matrices. For min (c + price R) x with
A x = b and l <= x <= u, they are c + price R - y A = alpha - beta, with alpha and beta complementary to the bounds.
Strong duality then makes the payment linear: price R x = b y + l alpha - u beta - c x.
"""

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from ....cases.arrays import Floats, Indices
from ....cases.studies.tso_dso.study import TsoDsoStudy
from ...backends.highs import Search
from ...modelling.program import LinearForm, sparse_rows
from ...outcome import Clock
from ...tasks import Steps, Task, WorkerCache, one
from .leader import Decision, Leader, Market
from .microgrid import Follower

KINK_TOLERANCE = 1e-9
"""Of a day's bill, as a share."""
DUAL_MARGIN = 10.0
"""The bound on the multipliers, over the largest that is seen at the prices' extremes. It is not a proof: one that is
too small would hide prices, though it could not pass a schedule that is not optimal."""
Face = tuple[Floats, Floats]


@dataclass(frozen=True)
class Answers:
    """A microgrid's, by price."""

    faces: list[Face]
    min_payments: Floats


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
    model, min_paid, faces, payments = follower.model(), follower.model(), [], []
    min_paid.set_costs(-follower.flexibility[1][0])
    for price in prices:
        faces.append(follower.optimal_face(follower.answer(model, np.array([price]))))
        min_paid.set_bounds(follower.alone[0].every, *faces[-1])
        payments.append(follower.payment(min_paid.solve().values[:-1], np.array([price])))
    return Answers(faces, np.array(payments))


def lead_at_price(
    cache: WorkerCache,
    market: Market,
    price: float,
    faces: list[Face],
    search: Search,
    is_built: list[bool],
    is_fixed: bool,
) -> dict[str, Any]:
    """A Decision with each follower within its face. What `is_built` is a start, or else fixed."""
    leader, prices = Leader(cache, market), np.array([price])

    def held(form: LinearForm) -> tuple[LinearForm, Floats]:
        form = leader.paying(form, prices)
        for columns, face in zip(leader.columns, faces, strict=True):
            form = form.with_bounds(columns, *face)
        return form.with_bounds(leader.built, is_built, is_built).relaxed() if is_fixed else form, prices

    return vars(leader.solve(held, search, [] if is_fixed else is_built))


def best_price(
    study: TsoDsoStudy, market: Market, kinks: dict[str, list[float]], gap: float, name: str | None
) -> Steps[Decision]:
    """`kinks` are the breakpoints by twin key. Under a `name`, the long tasks are kept for a resumed run."""
    clock = Clock(study.settings.solve.time_limit_s)
    keys = [study.microgrids[at].twin_key for at in market.followers]
    prices = sorted({0.0, study.settings.flexibility.price_cap, *(price for key in keys for price in kinks[key])})
    twins = dict(zip(keys, market.followers, strict=True))
    found: list[Answers] = yield [Task("answer_prices", answers, (market, at, prices)) for at in twins.values()]
    by_follower = [found[list(twins).index(key)] for key in keys]

    def task(label: str, at: int | None, plan: list[bool], *, is_fixed: bool = False) -> Task:
        faces = [
            (np.min(each.faces, axis=0)[0], np.max(each.faces, axis=0)[1]) if at is None else each.faces[at]
            for each in by_follower
        ]
        arguments = market, 0.0 if at is None else prices[at], faces, Search(gap / 2, clock.left_s), plan, is_fixed
        return Task(label, lead_at_price, arguments, None if is_fixed or name is None else f"{name}-{at}")

    # The leader can do no better than by choosing among all that the microgrids would do at any price, and paying the
    # least that each price allows.
    free = Decision(**(yield from one(task("lead_freely", None, []))))
    if math.isinf(free.cost):
        return free
    bounds = np.full(len(prices), free.lower_bound)
    for index, each in zip(market.followers, by_follower, strict=True):
        bounds += market.weight(study, index) * each.min_payments
    best = Decision(math.inf, math.inf)
    # First the most promising price, and then all that its cost leaves open: with the same plan, and with any.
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


def lead_by_kkt(cache: WorkerCache, market: Market, search: Search) -> dict[str, Any]:
    """A Decision."""
    leader, cap = Leader(cache, market), cache.study.settings.flexibility.price_cap

    def held(form: LinearForm) -> tuple[LinearForm, Indices]:
        form, prices = form.with_columns(len(leader.followers[0].flexibility[0]), 0.0, cap)
        for follower, columns, weight in zip(leader.followers, leader.columns, leader.weights, strict=True):
            form = form.with_bounds(columns, follower.alone[1].lower, follower.reach)
            form = _with_optimality(form, follower, columns, prices, weight)
        return form, prices

    return vars(leader.solve(held, search, []))


def _with_optimality(
    form: LinearForm, follower: Follower, columns: Indices, prices: Indices, weight: float
) -> LinearForm:
    own, (constants, rates), max_dual = follower.alone[1], follower.flexibility, _max_dual(follower)
    is_free = own.lower < own.upper
    fixed = np.where(is_free, 0.0, own.lower)
    matrix, right = own.matrix[:, np.flatnonzero(is_free)], own.row_upper - own.row_offsets - own.matrix @ fixed
    x = columns[is_free]
    bill, lower, upper, reach = (each[is_free] for each in (follower.bill, own.lower, own.upper, follower.reach))
    capped, identity = np.flatnonzero(np.isfinite(upper)), sparse.eye_array(len(x), format="csr")
    form, y = form.with_columns(len(right), -np.inf, np.inf)
    stationarity, cost_terms = [(prices, rates[:, is_free].T), (y, -matrix.T)], [(x, bill), (y, -right)]
    for sign, at, bound in ((1.0, np.arange(len(x)), lower), (-1.0, capped, upper[capped])):
        form, multiplier = form.with_columns(len(at), 0.0, max_dual)
        form, is_at_bound = form.with_columns(len(at), 0.0, 1.0, binary=True)
        stationarity.append((multiplier, -sign * identity[:, at]))
        cost_terms.append((multiplier, -sign * bound))
        span, each = (reach - lower)[at], sparse.eye_array(len(at))
        primal = sparse_rows(len(form.cost), (x[at], sign * each), (is_at_bound, sparse.diags_array(span)))
        dual = sparse_rows(len(form.cost), (multiplier, each), (is_at_bound, -max_dual * each))
        form = form.with_rows(primal, -np.inf, span + sign * bound).with_rows(dual, -np.inf, 0.0)
    cost = form.cost.copy()
    for at, coefficients in (*cost_terms, (prices, constants - rates @ fixed)):
        cost[at] += weight * coefficients
    return replace(form, cost=cost).with_rows(sparse_rows(len(cost), *stationarity), -bill, -bill)


def _max_dual(follower: Follower) -> float:
    cap = follower.study.settings.flexibility.price_cap
    constants, rates = follower.flexibility
    model = follower.model()
    seen = [
        np.abs(follower.answer(model, np.array(corner)).reduced_costs).max()
        for corner in product((0.0, cap), repeat=len(constants))
    ]
    return DUAL_MARGIN * float(max(*seen, np.max(np.abs(follower.bill) + cap * np.abs(rates).sum(axis=0))))
