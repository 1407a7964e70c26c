"""Benders' subproblem: the kernel's block with given sizes, and the cuts from its shadow prices.

A cut is a row [height, *savings], which says: cost >= height - savings . size. It holds for the same choice of the
projects that can harm, and the master lowers it for any other.

The block's cost is not convex in the sizes, for two reasons. The kernel caps shedding and the shortfall of least
outputs at what the intact grid needs, which depends on the sizes. And lost load counts only beyond what is shed. So the
cuts come from a convex lower bound, which is nearly always reached: the LP without those caps, in which each state
that loses load credits its weight to the shedding of its step. Where the caps raise the cost, a narrow cut comes
from the LP with them. A further project can raise either cap, so it holds only while the intact grid's optimum stays.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ....cases.arrays import Flags, Floats, Indices
from ....cases.horizon.futures import Future
from ....cases.studies.expansion.study import ExpansionStudy
from ...backends.highs import LinearModel
from ...conditions import FlowLimits
from ...modelling.program import LinearForm
from ...outcome import resolution
from ...security.block import BlockProblem, Solved, StageStart
from ...security.block_model import BlockModel
from ...security.emergency import NOISE_PU
from ...security.lost_load import OutageStates, insecure_states
from ...security.operator import Operator
from ...tasks import WorkerCache
from .operation import operator_of

FAR_PU = 1e4
"""In place of an infinite bound."""


class BlockCuts(NamedTuple):
    """All are weighted by the probability of the block's future."""

    cost: float
    """With the penalties. It is only a lower bound unless it `is_exact`."""
    is_exact: bool
    resorts: bool
    """Whether load is shed or a least output falls short. Further projects may then raise the cost."""
    cuts: Floats
    """The plain one, and one that is capped step by step and holds at whole sizes."""
    narrow_cut: Floats
    is_held: Flags
    """The narrow cut holds as long as these options stay as they are. If there is none, it is the plain one."""
    start: StageStart


class Losses(NamedTuple):
    """The expected cost of a block's lost load, by step. It is `gross` less `credit` times what is shed, per unit."""

    gross: Floats
    credit: Floats
    savings: Floats
    """By step and project, what a whole further one takes off."""

    def net(self, problem: BlockProblem, solved: Solved) -> Floats:
        return self.gross - self.credit * OutageStates(problem, solved.secure.dispatch.x).threshold_pu


def evaluate_block(
    cache: WorkerCache, system: int, at: int, size: Floats, start: StageStart | None, exact: bool
) -> BlockCuts:
    """Unless it must be `exact`, corrective actions are sought in a few steps only."""
    study: ExpansionStudy = cache.study
    operator, (future, block) = operator_of(cache), study.blocks_of(system)[at]
    with_existing = np.pad(size, (0, len(study.existing)), constant_values=1.0)
    problem = replace(operator.problem(future, block, with_existing), is_sampled=not exact)
    solved = operator.dispatch_within(problem, start, None)
    start, used = solved.secure.start, problem.resorts(solved.secure)
    losses = _losses(operator, future, problem, solved)
    cost, cuts = _cost(problem, solved, losses), _cuts(operator, problem, solved, losses, None)
    narrow_cut, is_held = cuts[0], np.zeros(len(with_existing), dtype=bool)
    keeps_caps = not (problem.is_capped and used.any())
    if not keeps_caps and np.isin(size, (0, 1)).all():
        unsecured = replace(problem, limits=problem.limits.intact_only())
        intact, keeps_caps = operator.dispatch_within(unsecured, start, None), True
        if (used > (allowed := problem.resorts(intact.secure)) + NOISE_PU).any():
            solved = operator.dispatch_within(problem, start, allowed)
            losses = _losses(operator, future, problem, solved)
            cost, narrow_cut = _cost(problem, solved, losses), _cuts(operator, problem, solved, losses, allowed)[0]
            would_save = _plain_cut(unsecured, intact, _no_losses(problem), 0.0)[1:] > resolution(cost) / 100
            is_used = problem.used_by(intact.secure, None, is_intact=True) > 0
            is_held = np.where(problem.is_built, is_used, would_save)
    corrections = solved.secure.dispatch.corrections
    is_exact = keeps_caps and (corrections is None or corrections.is_complete)
    rows = future.probability * _of_options(np.vstack([cuts, narrow_cut]), len(size))
    return BlockCuts(
        future.probability * cost, is_exact, bool(used.any()), rows[:2], rows[2], is_held[: len(size)], start
    )


def evaluate_copper_plate(cache: WorkerCache, system: int, at: int, size: Floats) -> BlockCuts:
    """With every circuit and without any flow limit or outage, so that its cut holds for every plan."""
    study: ExpansionStudy = cache.study
    operator, (future, block) = operator_of(cache), study.blocks_of(system)[at]
    with_all = np.pad(np.maximum(size, study.acts_on("topology")), (0, len(study.existing)), constant_values=1.0)
    problem = operator.problem(future, block, with_all)
    unlimited = np.full((*problem.limits.upper.shape[:2], 1), np.inf)
    problem = replace(problem, limits=FlowLimits(-unlimited, unlimited))
    solved, nothing = operator.dispatch_within(problem, None, None), _no_losses(problem)
    cost = _cost(problem, solved, nothing)
    cut = future.probability * _of_options(_plain_cut(problem, solved, nothing, cost)[None], len(size))[0]
    return BlockCuts(future.probability * cost, False, False, np.array([cut, cut]), cut, size < 0, solved.secure.start)


def _of_options(cuts: Floats, count: int) -> Floats:
    """The projects that follow the options always exist."""
    return np.column_stack([cuts[:, 0] - cuts[:, 1 + count :].sum(axis=1), cuts[:, 1 : 1 + count]])


def _cost(problem: BlockProblem, solved: Solved, losses: Losses) -> float:
    return solved.verified.cost + solved.penalty + float(losses.net(problem, solved).sum())


def _no_losses(problem: BlockProblem) -> Losses:
    steps = len(problem.hours.load_mw)
    return Losses(np.zeros(steps), np.zeros(steps), np.zeros((steps, len(problem.size))))


def _losses(operator: Operator, future: Future, problem: BlockProblem, solved: Solved) -> Losses:
    losses, study, emergency = _no_losses(problem), operator.study, OutageStates(problem, solved.secure.dispatch.x)
    if not (counts := operator.counted_outages(problem)).any():
        return losses
    per_pu = future.lost_load_price * study.grid.base_mva * problem.hours.weight_h[:, 0]
    for outage, steps, found in emergency.solve_all(insecure_states(problem, solved) & counts[:, None]):
        price = (
            study.outage_weights[outage] * per_pu[steps] * (found.lost_pu > emergency.threshold_pu[steps] + NOISE_PU)
        )
        losses.gross[steps] += price * found.lost_pu
        losses.credit[steps] += price
        losses.savings[steps] += price[:, None] * found.savings_pu
    return losses


def _cuts(operator: Operator, problem: BlockProblem, solved: Solved, losses: Losses, allowed: Floats | None) -> Floats:
    """Both, by project. If the credit makes other shedding pay, they come from the LP with that credit."""
    model, (dispatch, offers, chords) = problem.model, solved.secure
    credit = np.zeros(offers.cost.shape)
    credit[:, model.shed] = losses.credit[:, None] * (problem.hours.load_mw[:, model.loaded] > 0)
    if ((credit > np.maximum(dispatch.reduced_costs, 0.0)) & (dispatch.x < offers.upper)).any():
        solved = operator.dispatch_within(replace(problem, nudge=-credit), solved.secure.start, allowed)
    plain = _plain_cut(problem, solved, losses, cost := _cost(problem, solved, losses))
    if allowed is not None or chords is not None:  # chords overrate a curved cost far from the solution
        return np.array([plain, plain])
    return np.array([plain, _capped_cut(problem, solved, offers.cost, losses, cost)])


def _plain_cut(problem: BlockProblem, solved: Solved, losses: Losses, cost: float) -> Floats:
    model, dispatch = problem.model, solved.secure.dispatch
    own_duals = price_takers(model).duals(problem.size, dispatch.reduced_costs, dispatch.own_duals)
    savings = _savings_by_step(problem, solved, losses, own_duals).sum(axis=0)
    savings[model.system.devices] += model.row_savings(own_duals)
    return np.append(cost + savings @ problem.size, savings)


def _savings_by_step(problem: BlockProblem, solved: Solved, losses: Losses, own_duals: Floats) -> Floats:
    """By step and project, at the solution's shadow prices but for those of the own rows."""
    model, dispatch = problem.model, solved.secure.dispatch
    savings = losses.savings + problem.topology.savings(
        problem.hours, dispatch.limits, dispatch.capacity, dispatch.shadow_price
    )
    reduced_costs = dispatch.reduced_costs + _by_column(model, dispatch.own_duals - own_duals)
    savings[:, model.system.devices] += model.savings(reduced_costs, dispatch.range_price)
    return savings


def _capped_cut(problem: BlockProblem, solved: Solved, prices: Floats, losses: Losses, cost: float) -> Floats:
    """The plain cut promises that 200 MW more save 200 times the shadow price, even where 10 MW end the congestion.

    With the own rows priced, the steps are independent, and each has a second lower bound: its cost on a copper plate.
    At whole sizes, no project can take more off a step than lies between the two. `prices` are the columns' costs.
    """
    model, size, (dispatch, offers, _) = problem.model, problem.size, solved.secure
    prices, net = prices - _by_column(model, dispatch.own_duals), np.asarray(model.layout.injection.sum(axis=0))
    lower, upper = np.clip([offers.lower, offers.upper], -FAR_PU, FAR_PU)
    demand = offers.demand.sum(axis=1)
    price = _clearing_price(prices, net, lower, upper, demand)
    reduced_costs = prices - price[:, None] * net
    lead = (prices * dispatch.x - np.minimum(reduced_costs * lower, reduced_costs * upper)).sum(axis=1) - price * demand
    lead += losses.net(problem, solved)
    if dispatch.overload is not None and offers.overload_cost is not None:
        lead += dispatch.overload.sum(axis=0) * offers.overload_cost
    own_duals = price_takers(model).duals(size, reduced_costs, dispatch.own_duals)
    on_copper = np.zeros(losses.savings.shape)
    on_copper[:, model.system.devices] = model.savings(
        reduced_costs + _by_column(model, dispatch.own_duals - own_duals)
    )
    more = _savings_by_step(problem, solved, losses, own_duals) - on_copper
    more = np.where(size > 0, more, np.maximum(more, 0.0))
    cap = np.maximum(lead + more @ size - np.minimum(more, 0.0).sum(axis=1), 0.0)
    savings = on_copper.sum(axis=0)
    savings[model.system.devices] += model.row_savings(own_duals)
    return np.append(cost + (savings + more.sum(axis=0)) @ size, savings + np.minimum(more, cap[:, None]).sum(axis=0))


def _clearing_price(cost: Floats, net: Floats, lower: Floats, upper: Floats, demand: Floats) -> Floats:
    """By step, in the merit order of columns that each give `net` to one bus. Any price gives a valid bound."""
    if not len(own := np.flatnonzero(np.abs(net) > 1e-9)):
        return np.zeros(len(cost))
    price, sides, steps = cost[:, own] / net[own], net[own] * [lower[:, own], upper[:, own]], np.arange(len(cost))
    order = np.argsort(price, axis=1)
    given = np.take_along_axis(np.ptp(sides, axis=0), order, axis=1).cumsum(axis=1)
    marginal = (given < (demand - sides.min(axis=0).sum(axis=1))[:, None]).sum(axis=1)
    return price[steps, order[steps, np.minimum(marginal, len(own) - 1)]]


def _by_column(model: BlockModel, own_duals: Floats) -> Floats:
    """By step and column, what these shadow prices of the own rows take off its cost."""
    return (own_duals @ model.table.own).reshape(model.table.columns.shape)


class PriceTakers:
    """The devices whose steps are linked, such as stores, each trading alone at given prices.

    The rows of a device that is not built bind nothing, so any shadow prices of them are optimal. Those of its own best
    schedule give the tightest cut: it then promises just what that schedule earns.
    """

    def __init__(self, model: BlockModel) -> None:
        own, full = model.table.own, model.with_all_devices()
        device = np.tile(model.device_of, len(full.cost))
        entries, self._model = own.tocoo(), model
        first, last = np.full(own.shape[0], len(device)), np.full(own.shape[0], -1)
        np.minimum.at(first, entries.row, device[entries.col])
        np.maximum.at(last, entries.row, device[entries.col])
        self._devices: list[tuple[int, Indices, Indices, Any, LinearModel]] = []
        equal: dict[bytes, LinearModel] = {}
        for at in np.setdiff1d(first[first == last], [-1, *model.system.existing_stores]).tolist():
            rows, columns = np.flatnonzero((first == at) & (last == at)), np.flatnonzero(device == at)
            matrix = own[rows][:, columns].tocsr()
            bounds = (
                full.own_lower[rows],
                full.own_upper[rows],
                full.lower.ravel()[columns],
                full.upper.ravel()[columns],
            )
            key = np.concatenate([matrix.indptr, matrix.indices, matrix.data, *bounds]).tobytes()
            if key not in equal:
                form = LinearForm(0.0 * columns, 0.0, matrix, 0.0 * rows, *bounds, columns < 0)
                equal[key] = LinearModel(form, cost_unit=1.0, is_small=True)
            self._devices.append((int(model.system.devices[at]), rows, columns, matrix.T.tocsr(), equal[key]))

    def duals(self, size: Floats, reduced_costs: Floats, own_duals: Floats) -> Floats:
        """`own_duals` with those of the devices that are not built replaced. Equal devices share one LP."""
        found, solved = own_duals.copy(), dict[tuple[int, bytes], Floats]()
        for project, rows, columns, by_column, lp in self._devices:
            if size[project] > 0:
                continue
            if not any(key[0] == id(lp) for key in solved):
                lp.restart()
            cost = reduced_costs.ravel()[columns] + by_column @ own_duals[rows]
            if (key := (id(lp), cost.astype(np.float32).tobytes())) not in solved:
                lp.set_costs(cost / (unit := np.abs(cost).max() / 1e3 or 1.0))
                solved[key] = lp.solve().row_duals[:-1] * unit
            found[rows] = solved[key]
        return found


price_takers = lru_cache(maxsize=8)(PriceTakers)
