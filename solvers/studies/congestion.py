"""Where an appraisal's grid is congested: what its limits and outages cost, and where it sheds load."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...cases.arrays import Floats, Indices
from ...cases.horizon.futures import Future
from ...cases.network.zones import PARTIES
from ..checks.violation import TOLERANCE_PU
from ..conditions import FlowLimits
from ..security.block import BlockProblem, Solved
from ..security.limit_rows import LimitRows, PricedLimits
from ..security.lost_load import LostLoad, OutageStates, is_priced
from ..security.operator import BlockStart, Operated, Operator
from ..security.ties import OPPOSITE, USUAL
from ..views import BranchUse, Congestion, LimitCost, OutageCost, Shedding
from .accounts import Accountant
from .appraisal import AppraisalSolver, metrics_of

MIN_SHED_MWH = 0.01
NUDGE = 1e-5
"""To tell equally cheap dispatches apart, a unit of each metric is priced at this share of the usual price."""
SHARES_OF_THE_WAY = (0.21, 0.79)
"""The points of Gauss's rule, at which the shadow prices are sampled."""


class Survey:
    """Adds up a `Congestion`, block by block."""

    def __init__(self, operator: Operator, accountant: Accountant | None, ranged: Sequence[str]) -> None:
        self._accountant, self.undecided = accountant, np.zeros((len(operator.study.zones.names), len(PARTIES)))
        self._operator, self._base_mva = operator, operator.study.grid.base_mva
        self.at_limit_h, self.rent, self.overload_mwh = np.zeros((3, len(operator.study.grid.branches)))
        self._ranged, self.ranges = ranged, np.zeros((2, len(ranged)))
        self.limits = defaultdict[tuple[int, int], Floats](lambda: np.zeros(3))
        self.outages = defaultdict[int, Floats](lambda: np.zeros(2))
        self.shed_mwh = defaultdict[tuple[int, int], float](float)

    def found(self) -> Congestion:
        use = np.column_stack([self.at_limit_h, self.rent, self.overload_mwh])
        return Congestion(
            [BranchUse(at, *use[at].tolist()) for at in np.flatnonzero(self.at_limit_h).tolist()],
            [LimitCost(branch, outage, *amounts.tolist()) for (branch, outage), amounts in self.limits.items()],
            [OutageCost(outage, *amounts.tolist()) for outage, amounts in self.outages.items()],
            [Shedding(bus, outage, float(mwh)) for (bus, outage), mwh in self.shed_mwh.items()],
            self.ranges.tolist(),
            self.undecided.tolist(),
        )

    def add(self, future: Future, operated: Operated, *, is_brief: bool) -> None:
        block, solved, lost, *_ = operated
        dispatch, weight_h = block.priced_in_money(solved), block.hours.weight_h[:, 0]
        price = np.maximum(dispatch.shadow_price, 0.0)
        for at in np.flatnonzero(price):
            amounts = [price[at] / self._base_mva, price[at] * dispatch.capacity[at], 0.0]
            self.limits[tuple(dispatch.limits[at, 1:3].tolist())] += amounts
        if lost:
            self._add_lost_load(future, block, lost)
        if is_brief:
            return
        if not block.is_built[: len(self._operator.study.options)].any():
            if lost:
                self._add_shedding(block, solved, lost)
            limits, cost = _costs_of_limits(self._operator, block, solved)
            for (branch, outage), own in zip(limits.tolist(), cost, strict=True):
                self.limits[branch, outage][2] += own
                self.outages[outage][0] += own
        is_at_limit = (solved.verified.flows.excess_pu > -TOLERANCE_PU) & block.topology.is_closed[:, None]
        self.at_limit_h += is_at_limit @ weight_h
        self.rent += np.bincount(dispatch.limits[:, 1], price * dispatch.capacity, len(self.rent))
        if dispatch.overload is not None:
            self.overload_mwh += dispatch.overload @ weight_h * self._base_mva
        shed_mwh = weight_h @ np.maximum(solved.verified.schedule.shed_mw, 0.0)
        for bus in np.flatnonzero(shed_mwh > MIN_SHED_MWH).tolist():
            self.shed_mwh[bus, -1] += shed_mwh[bus]
        supply = self._operator.study.supply
        may_differ = supply.co2_t_per_mwh.any() or supply.is_renewable.any() or shed_mwh.max() > MIN_SHED_MWH
        own = [solved, *(_nudged(self._operator, block, solved, sign) for sign in (1, -1) if may_differ)]
        measures = [metrics_of(future, self._operator.measures(future, block, each)) for each in own]
        found = [[each[name] for name in self._ranged] for each in measures]
        self.ranges += np.min(found, axis=0), np.max(found, axis=0)
        if accountant := self._accountant:
            other = replace(block, rule=OPPOSITE)
            both = (block, solved), (other, self._operator.dispatch(other, BlockStart.of(solved)))
            usual, opposite = (
                accountant.of(
                    future, Operated(*each, None, operated.used_share, self._operator.measures(future, *each))
                )
                for each in both
            )
            self.undecided += np.abs(usual.by_party - opposite.by_party)

    def _add_lost_load(self, future: Future, block: BlockProblem, lost: LostLoad) -> None:
        """The limits that bind after an outage share its cost by their shadow prices."""
        weights, weight_h = self._operator.study.outage_weights, block.hours.weight_h[:, 0]
        lost_mwh, total_price = np.zeros((2, len(weights), len(weight_h)))
        lost_mwh[lost.outage, lost.step] = self._operator.lost_mwh(block, lost)
        for outage, mwh in zip(
            np.unique(lost.outage).tolist(), lost_mwh.sum(axis=1)[np.unique(lost.outage)], strict=True
        ):
            self.outages[outage] += future.lost_load_price * mwh, mwh
        is_limit = is_priced(lost.binding, lost.price)
        (step, branch, outages), price = lost.binding[is_limit, :3].T, lost.price[is_limit]
        np.add.at(total_price, (outages, step), price)
        by_price = weights[outages] * weight_h[step], 0 * price, lost_mwh[outages, step] / total_price[outages, step]
        limits = zip(branch.tolist(), outages.tolist(), strict=True)
        for limit, amounts in zip(limits, np.transpose(by_price * price * future.lost_load_price), strict=True):
            self.limits[limit] += amounts

    def _add_shedding(self, block: BlockProblem, solved: Solved, lost: LostLoad) -> None:
        """Where the outages lose their load. No start keeps that, so their states are solved once more."""
        lost_mwh = np.zeros((len(self._operator.study.outages), len(block.hours.weight_h)))
        lost_mwh[lost.outage, lost.step] = self._operator.lost_mwh(block, lost)
        for outage, steps, found in OutageStates(block, solved.secure.dispatch.x).solve_all(lost_mwh > 0, lost.binding):
            buses = found.witness.buses
            more_mw = np.maximum(found.witness.shed_mw - solved.verified.schedule.shed_mw[steps[:, None], buses], 0.0)
            by_bus = (lost_mwh[outage, steps] / np.maximum(more_mw.sum(axis=1), 1e-9)) @ more_mw
            for at in np.flatnonzero(by_bus > MIN_SHED_MWH).tolist():
                self.shed_mwh[int(buses[at]), outage] += by_bus[at]


def examine(
    solver: AppraisalSolver,
    coalition: int,
    starts: Sequence[tuple[int, bytes | None]],
    ranged: Sequence[str],
    *,
    is_brief: bool = False,
) -> Congestion:
    """Of the parts that `starts` names. A brief one has only the limits' prices. Where outages shed load is found only
    without projects."""
    survey, is_built = Survey(solver.operator, solver.accountant, ranged), solver.study.built(coalition)
    for part, start in starts:
        for future, block, own_start in solver.blocks(part, start):
            survey.add(future, solver.operator.operate(future, block, is_built, own_start), is_brief=is_brief)
    return survey.found()


def _costs_of_limits(operator: Operator, block: BlockProblem, solved: Solved) -> tuple[Indices, Floats]:
    """Rows of branch and outage, each with its part of what the dispatch costs beyond one without any flow limit.

    A limit counts with its shadow price times the flow that it has turned away. Where overloads remain, the shadow
    prices hold the penalty. So those are taken that hard limits have on the way from the one dispatch to the other, as
    in the method of Aumann and Shapley. On a large grid that way is too slow, and those of the pricing run are taken.
    """
    dispatch, shape = solved.secure.dispatch, (*block.limits.upper.shape[:2], len(block.hours.weight_h))
    if not (dispatch.shadow_price > 0).any():
        return np.zeros((0, 2), dtype=np.int64), np.zeros(0)
    unlimited, priced = np.full(shape, np.inf), list[PricedLimits]()
    free = operator.dispatch(replace(block, limits=FlowLimits(-unlimited, unlimited), rule=None), BlockStart())
    moved = free.secure.dispatch.flow - dispatch.flow
    if dispatch.overload is None or not dispatch.overload.any():
        priced.append(solved.priced.limits if solved.priced else dispatch.priced_limits)
    elif block.topology.factors.equations:
        own = solved.priced or operator.dispatch(replace(block, rule=USUAL), BlockStart.of(solved)).priced
        priced += [own.limits] if own else []
    else:
        priced += _with_hard_limits(operator, block, solved, moved)
    limits, price = (
        np.concatenate(each) for each in zip(*((own.limits, own.shadow_price) for own in priced), strict=True)
    )
    weights = np.maximum(price, 0) * np.maximum(LimitRows.of(block.topology.factors, limits).at(moved), 0)
    cost = max(solved.verified.cost - free.verified.cost, 0.0) * weights / (weights.sum() or 1.0)
    return limits[cost > 0, 1:3], cost[cost > 0]


def _with_hard_limits(operator: Operator, block: BlockProblem, solved: Solved, moved: Floats) -> Iterator[PricedLimits]:
    """At points on the way from the flows that have `moved` to those of a dispatch that leaves overloads."""
    dispatch, start = solved.secure.dispatch, solved.secure.start
    assert dispatch.overload is not None
    step, branch, outage, side = dispatch.limits.T
    cells = (side > 0) * 1, (outage >= 0) * 1, branch, step
    reached = np.maximum(dispatch.rows.at(dispatch.flow), dispatch.capacity)
    if dispatch.corrections:  # the actions may raise a flow too
        remaining = block.topology.factors.remaining(branch, outage)
        reached = np.maximum(reached, dispatch.capacity + dispatch.overload[branch, step] * (outage >= 0) / remaining)
    for share_left in SHARES_OF_THE_WAY:
        capacity = np.full((2, 2, *dispatch.overload.shape), -np.inf)
        np.maximum.at(capacity, cells, reached + TOLERANCE_PU + share_left * np.maximum(dispatch.rows.at(moved), 0.0))
        lower, upper = np.where(np.isinf(capacity), np.inf, capacity)
        hours, limits = replace(block.hours, overload_price=None), FlowLimits(-lower, upper)
        stage = operator.dispatch(replace(block, hours=hours, limits=limits, rule=None), BlockStart(start)).secure
        start = stage.start
        yield stage.dispatch.priced_limits


def _nudged(operator: Operator, block: BlockProblem, solved: Solved, sign: int) -> Solved:
    study, hours, model, owner = operator.study, block.hours, block.model, block.model.segments.owner
    nudge = np.zeros(solved.secure.dispatch.x.shape)
    size = sign * NUDGE * hours.usual_price * hours.weight_h * study.grid.base_mva
    per_mwh = np.pad(study.supply.co2_t_per_mwh - study.supply.is_renewable, (0, len(study.grid.dc_lines)))
    nudge[:, model.offered] = size * per_mwh[owner]
    nudge[:, model.shed] = size * math.e * (hours.load_mw[:, model.loaded] > 0)  # no sum of the other two cancels this
    return operator.dispatch(replace(block, nudge=nudge, rule=None), BlockStart.of(solved))
