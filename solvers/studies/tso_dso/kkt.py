"""The leader's price from one MILP, in which each microgrid's optimality conditions are generated from its matrices.

For min (c + price R) x with A x = b and l <= x <= u, they are c + price R - y A = alpha - beta, with alpha and beta
complementary to the bounds. Strong duality then makes the payment linear: price R x = b y + l alpha - u beta - c x.
"""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from ....cases.arrays import Indices
from ...backends.highs import Search
from ...modelling.assembly import LinearForm, sparse_rows
from ...tasks import WorkerCache
from .leader import Leader, Market, solved
from .microgrid import Follower

DUAL_MARGIN = 10.0
"""The bound on the multipliers, over the largest that is seen at the prices' extremes. It is not a proof: one that is
too small would hide prices, though it could not pass a schedule that is not optimal."""


def lead_by_kkt(cache: WorkerCache, market: Market, search: Search) -> dict[str, Any]:
    leader, cap = Leader(cache.study, market), cache.study.settings.flexibility.price_cap
    form, prices = leader.form.with_columns(
        max((len(each.flexibility[0]) for each in leader.followers), default=1), 0.0, cap
    )
    for follower, columns, weight in zip(leader.followers, leader.columns, leader.weights, strict=True):
        form = _with_optimality(
            form.with_bounds(columns, follower.alone[1].lower, follower.reach), follower, columns, prices, weight
        )
    return solved(leader, form, search, prices, [])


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
