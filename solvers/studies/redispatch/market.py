"""The market's dispatch: the cheapest one without ratings, and among equally cheap ones the one that a rule picks.

Equal offers are accepted pro rata. In general, the rule minimises the sum of output^2 / range over all optima, where
an output counts from the point of its range that is nearest to 0. That sum is strictly convex, so the choice does not
depend on the solver, nor on the order of the units. The optima are found from any one of them by complementary
slackness: whatever has a reduced cost or a shadow price stays as it is.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ....cases.arrays import Flags, Floats, Indices
from ...backends.highs import usual_cost
from ...backends.interior import FAR, DenseBlock, interior_optimum
from ...outcome import Infeasible, SolveError, resolution
from ...security.block import BlockProblem, Stage, Verified
from ...security.dispatch import Insecure
from ...security.factors import TOLERANCE_PU
from ...security.layout import Layout
from ...security.limit_rows import LimitRows, capacities, is_new_limit
from .zonal import ZonalModel

IDLE_PRICE_SHARE = 1e-5
"""In the market, each MWh through a store costs this share of the usual price, so that none runs for no gain."""
TIE_SHARE = 1e-8
"""Of the usual cost. A smaller reduced cost or shadow price counts as 0."""


class Cleared(NamedTuple):
    verified: Verified
    had_choice: bool
    """False if the solver's optimum is known to be the only one."""


def clear_market(problem: BlockProblem) -> Cleared:
    """Of its limits, only those on angles in the intact grid hold. Raises SolveError if it has no dispatch."""
    model, no_ratings = problem.model, np.full((2, len(problem.model.system.grid.branches), 1), np.inf)
    problem = replace(problem, limits=problem.topology.within_angles(no_ratings).intact_only(), nudge=_nudge(problem))
    try:
        solved = problem.solve(None)
    except Infeasible as error:
        if isinstance(model, ZonalModel) and not (isinstance(error, Insecure) and len(error.limits)):
            raise SolveError(model.why_unbalanced(model.offers(problem.hours, problem.size, None))) from None
        raise
    stage, is_free = solved.secure, _may_move(problem, solved.secure)
    moves = is_free & model.layout.padded_effects[1].any(axis=0)
    if (moves.sum(axis=1) <= 1).all() and not (moves & ~model.layout.is_supply).any():
        return Cleared(solved.verified, had_choice=False)
    x, terms = _pro_rata(problem, stage, is_free), stage.offers.cost * stage.dispatch.x
    if abs(np.sum(stage.offers.cost * x) - terms.sum()) > 10 * resolution(np.abs(terms).sum()):
        raise SolveError("sharing among the market's equal offers has changed its cost")
    return Cleared(problem.verified(stage.offers, x, None)[0], had_choice=True)


def _nudge(problem: BlockProblem) -> Floats | None:
    hours, model = problem.hours, problem.model
    if not len(model.system.existing_stores):
        return None
    nudge = np.zeros(model.table.columns.shape)
    for name in ("taken", "given"):
        nudge[:, model.table.position(model.portfolio.columns[name][0])] = hours.weight_h * model.system.grid.base_mva
    return nudge * IDLE_PRICE_SHARE * hours.usual_price


def _may_move(problem: BlockProblem, stage: Stage) -> Flags:
    """By step and column. A strictly convex cost has only one best output."""
    (dispatch, offers, _), model = stage, problem.model
    is_free = np.abs(dispatch.reduced_costs) <= TIE_SHARE * usual_cost(offers.cost)
    chords = model.segments.chord_columns
    keeps_curve = np.broadcast_to(problem.hours.keeps_curve, problem.hours.price.shape[1])[chords[:, 0]]
    is_free[:, model.offered[chords[keeps_curve]]] = False
    return is_free & (offers.upper - offers.lower > TOLERANCE_PU)


def _pro_rata(problem: BlockProblem, stage: Stage, is_free: Flags) -> Floats:
    """The program is in the moves from the solver's optimum. It gains the limits on angles that they break."""
    (dispatch, offers, _), layout, factors = stage, problem.model.layout, problem.topology.factors
    tie, start = TIE_SHARE * usual_cost(offers.cost), np.clip(dispatch.x, offers.lower, offers.upper)
    bounds = np.array([offers.lower, offers.upper])[:, is_free] - start[is_free]
    has_effect = np.broadcast_to(layout.padded_effects[1].any(axis=0), start.shape)[is_free]
    curvature = has_effect / np.minimum(bounds[1] - bounds[0], FAR)
    slope = curvature * (start - np.clip(0.0, offers.lower, offers.upper))[is_free]
    own_room = np.array([offers.own_lower, offers.own_upper]) - layout.own @ start.ravel()
    own_room[:, (np.abs(dispatch.own_duals) > tie) | (offers.own_lower == offers.own_upper)] = 0.0
    limits = dispatch.limits[dispatch.shadow_price > tie]
    binding_count = len(limits)
    while True:
        rows, by_column = _limit_rows(problem, limits)
        room = np.array([np.full(len(limits), -np.inf), capacities(problem.limits, limits) - rows.at(dispatch.flow)])
        room[:, :binding_count] = 0.0
        matrix = sparse.vstack([layout.own, by_column], format="csc")[:, np.flatnonzero(is_free)]
        blocks, row_bounds = _by_step(problem, is_free, matrix, np.hstack([own_room, room]))
        x = start.copy()
        x[is_free] += np.clip(interior_optimum(blocks, slope, curvature, bounds, row_bounds)[0], *bounds)
        broken = factors.broken(factors.flows(layout.net_effects(x, offers.demand)), problem.limits, None)
        if not len(broken := broken[is_new_limit(broken, limits)]):
            return x
        limits = np.vstack([limits, broken])


def _limit_rows(problem: BlockProblem, limits: Indices) -> tuple[LimitRows, Any]:
    """With their sparse matrix, by the columns of all steps."""
    layout, factors = problem.model.layout, problem.topology.factors
    rows, columns = LimitRows.of(factors, limits), np.arange(layout.effects.shape[1])
    entries = rows.entries(factors, layout, columns).ravel() if len(limits) else np.zeros(0)
    cells = np.repeat(np.arange(len(limits)), len(columns)), (rows.step[:, None] * len(columns) + columns).ravel()
    return rows, sparse.csr_array((entries, cells), shape=(len(limits), layout.own.shape[1]))


def _by_step(problem: BlockProblem, is_free: Flags, matrix: Any, room: Floats) -> tuple[list[DenseBlock], Floats]:
    """A block for each step in which something moves, with the islands' balances as its own rows; and the bounds of
    all rows. `matrix` has the other rows by free column, and `room` has their bounds."""
    balance = (Layout.islands(problem.topology.factors.island) @ problem.model.layout.injection).toarray()
    is_used, ends, blocks = abs(matrix).sum(axis=1) > 0, np.cumsum(is_free.sum(axis=1)), []
    matrix = matrix.tocsr()[is_used].tocsc()
    for step in np.flatnonzero(is_free.any(axis=1)):
        own = matrix[:, ends[step] - is_free[step].sum() : ends[step]]
        shared, position = np.unique(own.indices, return_inverse=True)
        dense = sparse.csc_array((own.data, position, own.indptr), shape=(len(shared), own.shape[1])).toarray()
        blocks.append(DenseBlock(np.vstack([balance[:, is_free[step]], dense]), np.arange(own.shape[1]), shared))
    return blocks, np.hstack([np.zeros((2, len(blocks) * len(balance))), room[:, is_used]])
