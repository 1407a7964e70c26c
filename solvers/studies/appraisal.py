"""One coalition in one part of an appraisal: its verified cost, the other coalitions that this settles, and where its
grid is congested."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import msgpack
import numpy as np

from ...cases.arrays import Floats, Indices
from ...cases.horizon.futures import Future
from ...cases.horizon.year import Block
from ...cases.studies.appraisal import AppraisalStudy
from ..checks.violation import TOLERANCE_PU
from ..conditions import FlowLimits
from ..outcome import Outcome, resolution
from ..projects.portfolio import proved_coalitions
from ..security.block import BlockProblem, Solved
from ..security.dispatch import Dispatch
from ..security.lost_load import Emergency, LostLoad
from ..security.operator import COLD, BlockStart, Measures, Operated, Operator
from ..security.views import step_views
from ..tasks import WorkerCache
from ..views import StateView


class AppraisalSolver:
    def __init__(self, cache: WorkerCache, blocks_per_part: int = 1, *, plain: bool = False) -> None:
        self.study: AppraisalStudy = cache.study
        self.parts, self.operator = self.study.parts(blocks_per_part), Operator(self.study, plain=plain)
        self.engine = self.operator.engine

    def solve(self, coalition: int, start: bytes | None, part: int = 0) -> Outcome:
        return self.engine.outcome(coalition, lambda: self._find(coalition, start, part))

    def blocks(self, part: int, start: bytes | None = None) -> list[tuple[Future, Block, BlockStart]]:
        """Each block of the part, with its own share of the start."""
        scenario, blocks = self.parts[part]
        packed = [] if start is None else msgpack.unpackb(start)
        starts = [BlockStart.from_bytes(each) for each in packed] or [COLD] * len(blocks)
        return [(self.study.horizon.futures[scenario], block, own) for block, own in zip(blocks, starts, strict=True)]

    def _find(self, coalition: int, start: bytes | None, part: int) -> Outcome:
        study, totals, violation_pu, starts = self.study, Counter[str](), 0.0, list[bytes]()
        (used, gains), is_needed = np.zeros((2, len(study.projects))), np.zeros(len(study.projects), dtype=bool)
        for future, block, own_start in self.blocks(part, start):
            operated = self.operator.operate(future, block, study.built(coalition), own_start)
            problem, solved, lost, own_used, measures = operated
            totals.update(metrics_of(future, measures))
            used, violation_pu = np.maximum(used, own_used), max(violation_pu, measures.violation_pu)
            gains += problem.gains(solved)
            spills = self.operator.system.devices[problem.model.portfolio.can_spill]
            is_needed[spills], gains[spills] = True, np.inf  # even unused, they change the metric of spilled energy
            if lost:
                is_needed |= lost.is_needed
                gains[lost.could_gain.any(axis=0)] = np.inf
            starts.append(operated.start.to_bytes())
        metrics = dict(totals)
        cost = metrics.pop("objective")
        required, allowed = proved_coalitions(study, coalition, is_needed | (used > 0), gains, resolution(cost) / 100)
        return Outcome(
            coalition,
            objective=cost,
            metrics=metrics,
            decisions=tuple(
                share * option.terms.size for share, option in zip(used.tolist(), study.options, strict=False)
            ),
            violation_pu=violation_pu,
            required=required,
            allowed=allowed,
            start=msgpack.packb(starts),
        )


def metrics_of(future: Future, measures: Measures) -> dict[str, float]:
    """Under the names by which the store keeps them."""
    unserved_mwh, co2_cost = measures.shed_mwh + measures.lost_mwh, future.co2_per_t * measures.co2_t
    return {
        "objective": measures.cost,
        "co2": measures.co2_t,
        "spilled": measures.spilled_mwh,
        "unserved": unserved_mwh,
        "shed": measures.shed_mwh,
        "overload": measures.overload_mwh / future.year.hours_h,
        "shortfall": measures.shortfall_mwh,
        "fuel_cost": measures.cost - co2_cost - future.lost_load_price * unserved_mwh,
        "co2_cost": co2_cost,
        "lost_load_cost": future.lost_load_price * unserved_mwh,
        "dispatch_objective": measures.cost - future.lost_load_price * measures.lost_mwh + measures.penalty,
    }


MIN_SHED_MWH = 0.01
NUDGE = 1e-5
"""To tell equally cheap dispatches apart, a unit of each metric is priced at this share of the usual price."""
SHARES_OF_THE_WAY = (0.21, 0.79)
"""The points of Gauss's rule, at which the shadow prices are sampled."""


class Survey:
    """Sums over blocks. An outage of -1 is the intact grid."""

    def __init__(self, operator: Operator, ranged: Sequence[str]) -> None:
        self._operator, self._base_mva = operator, operator.study.grid.base_mva
        self.at_limit_h, self.rent, self.overload_mwh = np.zeros((3, len(operator.study.grid.branches)))
        self._ranged, self.ranges = ranged, np.zeros((2, len(ranged)))
        """Of these metrics, the least and the most that equally cheap dispatches were found to give."""
        self.limits = defaultdict[tuple[int, int], Floats](lambda: np.zeros(3))
        """By branch and outage: what one more MW would save, its rent, and, without projects, what it costs."""
        self.outages = defaultdict[int, Floats](lambda: np.zeros(2))
        """What it costs, and the energy that is lost."""
        self.shed_mwh = defaultdict[tuple[int, int], float](float)
        """By bus and outage."""

    def add(self, future: Future, operated: Operated, *, is_brief: bool) -> None:
        block, solved, lost, *_ = operated
        dispatch, weight_h = block.priced_in_money(solved), block.hours.weight_h[:, 0]
        price = np.maximum(dispatch.shadow_price, 0.0)
        for at in np.flatnonzero(price):
            amounts = [price[at] / self._base_mva, price[at] * dispatch.capacity[at], 0.0]
            self.limits[tuple(dispatch.limits[at, 1:3].tolist())] += amounts
        if lost:
            self._add_lost_load(future, block, solved, lost)
        if is_brief:
            return
        if not block.is_built[: len(self._operator.study.options)].any():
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
        own = [solved, *(_nudged(self._operator, block, solved, sign) for sign in (1, -1))]
        measures = [metrics_of(future, self._operator.measures(future, block, each)) for each in own]
        found = [[each[name] for name in self._ranged] for each in measures]
        self.ranges += np.min(found, axis=0), np.max(found, axis=0)

    def _add_lost_load(self, future: Future, block: BlockProblem, solved: Solved, lost: LostLoad) -> None:
        """The limits that bind after an outage share its cost by their shadow prices."""
        emergency, lost_mwh = Emergency(block, solved), self._operator.lost_mwh(block, lost)
        for outage in np.unique(lost.outage).tolist():
            own = np.flatnonzero(lost.outage == outage)
            found, mwh = emergency.solve(outage, steps := lost.step[own]), lost_mwh[own]
            self.outages[outage] += future.lost_load_price * mwh.sum(), mwh.sum()
            more_mw = np.maximum(found.witness.shed_mw - solved.verified.schedule.shed_mw[steps], 0.0)
            by_bus = (mwh / np.maximum(more_mw.sum(axis=1), 1e-9)) @ more_mw
            for bus in np.flatnonzero(by_bus > MIN_SHED_MWH).tolist():
                self.shed_mwh[bus, outage] += by_bus[bus]
            step, branch = found.limits.T
            per_mw = (
                future.lost_load_price * self._operator.study.outage_weights[outage] * block.hours.weight_h[step, 0]
            )
            share = found.shadow_price / np.bincount(step, found.shadow_price)[step]
            cost = future.lost_load_price * np.bincount(steps, mwh, len(block.hours.weight_h))[step] * share
            for at, own_branch in enumerate(branch.tolist()):
                self.limits[own_branch, outage] += per_mw[at] * found.shadow_price[at], 0.0, cost[at]


def examine(
    solver: AppraisalSolver,
    coalition: int,
    starts: Sequence[tuple[int, bytes | None]],
    ranged: Sequence[str],
    *,
    is_brief: bool = False,
) -> dict[str, Any]:
    """A `Survey` of the parts that `starts` names, as JSON data. A brief one has only the limits' prices."""
    survey, is_built = Survey(solver.operator, ranged), solver.study.built(coalition)
    for part, start in starts:
        for future, block, own_start in solver.blocks(part, start):
            survey.add(future, solver.operator.operate(future, block, is_built, own_start), is_brief=is_brief)
    congested = np.flatnonzero(survey.at_limit_h)
    return {
        "branches": congested.tolist(),
        "hours": survey.at_limit_h[congested].tolist(),
        "rent": survey.rent[congested].tolist(),
        "overload": survey.overload_mwh[congested].tolist(),
        "ranges": survey.ranges.tolist(),
        "limits": [[*key, *amounts.tolist()] for key, amounts in survey.limits.items()],
        "outages": [[outage, *amounts.tolist()] for outage, amounts in survey.outages.items()],
        "shed": [[*key, float(mwh)] for key, mwh in survey.shed_mwh.items()],
    }


def inspect_step(solver: AppraisalSolver, coalition: int, part: int, row: int | None, named: str) -> list[StateView]:
    """Without a `row` of the profiles, the step of this part in which congestion costs most. Generators have moved from
    the dispatch without projects."""
    study, (scenario, blocks) = solver.study, solver.parts[part]
    at = next((at for at, block in enumerate(blocks) if block.rows.start <= (row or 0) < block.rows.stop), 0)
    operator, future, cold = solver.operator, study.horizon.futures[scenario], BlockStart()
    block, bare = (operator.problem(future, blocks[at], study.built(each)) for each in (coalition, 0))
    solved = operator.dispatch(block, cold)
    dispatch: Dispatch = solved.secure.dispatch
    rent = np.bincount(dispatch.limits[:, 0], dispatch.shadow_price * dispatch.capacity, len(dispatch.x))
    step = int(rent.argmax()) if row is None else row - blocks[at].rows.start
    when = f"step {blocks[at].rows.start + step + 1}"
    if len(study.horizon.futures) > 1:
        when += f" of {study.horizon.futures[scenario].name}"
    before_mw = operator.dispatch(bare, cold).verified.schedule.power_mw[step]
    return step_views(block, solved, step, when, before_mw, named, study.outage_weights)


def _costs_of_limits(operator: Operator, block: BlockProblem, solved: Solved) -> tuple[Indices, Floats]:
    """Rows of branch and outage, each with its part of what the dispatch costs beyond one without any flow limit.

    A limit counts with its shadow price times the flow that it has turned away. Where overloads remain, the shadow
    prices hold the penalty. So those are taken that hard limits have on the way from the one dispatch to the other, as
    in the method of Aumann and Shapley.
    """
    dispatch, shape = solved.secure.dispatch, (*block.limits.upper.shape[:2], len(block.hours.weight_h))
    if not (dispatch.shadow_price > 0).any():
        return np.zeros((0, 2), dtype=np.int64), np.zeros(0)
    unlimited, priced = np.full(shape, np.inf), [dispatch]
    free = operator.dispatch(replace(block, limits=FlowLimits(-unlimited, unlimited)), BlockStart())
    moved = free.secure.dispatch.flow - dispatch.flow
    if dispatch.overload is not None and dispatch.overload.any():
        step, branch, outage, side = dispatch.limits.T
        cells, priced, start = ((side > 0) * 1, (outage >= 0) * 1, branch, step), [], solved.secure.start
        reached = np.maximum(dispatch.rows.at(dispatch.flow), dispatch.capacity) + TOLERANCE_PU
        if dispatch.corrections:  # the actions may raise a flow too
            remaining = block.topology.factors.remaining(branch, outage)
            reached = np.maximum(
                reached, dispatch.capacity + dispatch.overload[branch, step] * (outage >= 0) / remaining + TOLERANCE_PU
            )
        for share_left in SHARES_OF_THE_WAY:
            capacity = np.full((2, *shape), -np.inf)
            np.maximum.at(capacity, cells, reached + share_left * np.maximum(dispatch.rows.at(moved), 0.0))
            lower, upper = np.where(np.isinf(capacity), np.inf, capacity)
            hard = replace(block, hours=replace(block.hours, overload_price=None), limits=FlowLimits(-lower, upper))
            stage = operator.dispatch(hard, BlockStart(start)).secure
            priced, start = [*priced, stage.dispatch], stage.start
    weights = np.concatenate([np.maximum(each.shadow_price, 0) * np.maximum(each.rows.at(moved), 0) for each in priced])
    cost = max(solved.verified.cost - free.verified.cost, 0.0) * weights / (weights.sum() or 1.0)
    return np.concatenate([each.limits[:, 1:3] for each in priced])[cost > 0], cost[cost > 0]


def _nudged(operator: Operator, block: BlockProblem, solved: Solved, sign: int) -> Solved:
    study, hours, model, owner = operator.study, block.hours, block.model, block.model.segments.owner
    prices, nudge = np.abs(hours.price[hours.price != 0]), np.zeros(solved.secure.dispatch.x.shape)
    size = sign * NUDGE * (np.median(prices) if len(prices) else 1.0) * hours.weight_h * study.grid.base_mva
    per_mwh = np.pad(study.supply.co2_t_per_mwh - study.supply.is_renewable, (0, len(study.grid.dc_lines)))
    nudge[:, model.offered] = size * per_mwh[owner]
    nudge[:, model.shed] = size * math.e * (hours.load_mw[:, model.loaded] > 0)  # no sum of the other two cancels this
    start = BlockStart(solved.secure.start, solved.intact.start if solved.intact else None)
    return operator.dispatch(replace(block, nudge=nudge), start)
