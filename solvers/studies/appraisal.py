"""One coalition in one part of an appraisal: its verified cost, and the other coalitions that this settles."""

from collections import Counter
from dataclasses import replace
from functools import reduce

import msgpack
import numpy as np

from ...cases.horizon.futures import Future
from ...cases.horizon.year import Block
from ...cases.studies.appraisal import AppraisalStudy, max_steps
from ..outcome import Outcome, resolution
from ..projects.portfolio import proved_coalitions
from ..security.dispatch import Dispatch
from ..security.operator import COLD, BlockStart, Measures, Operator
from ..security.ties import USUAL
from ..security.views import step_views
from ..tasks import WorkerCache
from ..views import Accounts, StateView
from .accounts import Accountant


class AppraisalSolver:
    def __init__(self, cache: WorkerCache, blocks_per_part: int = 1, *, plain: bool = False) -> None:
        self.study: AppraisalStudy = cache.study
        rule = USUAL if self.study.settings.zones.gains else None
        self.parts, self.operator = self.study.parts(blocks_per_part), Operator(self.study, plain=plain, rule=rule)
        self.engine, self.accountant = self.operator.engine, Accountant(self.operator) if rule else None
        self._max_steps = max_steps(self.parts)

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
        accounts = []
        for future, block, own_start in self.blocks(part, start):
            operated = self.operator.operate(future, block, study.built(coalition), own_start)
            problem, solved, lost, own_used, measures = operated
            totals.update(metrics_of(future, measures))
            used, violation_pu = np.maximum(used, own_used), max(violation_pu, measures.violation_pu)
            gains += (own_gains := problem.gains(solved))
            if self.accountant:
                accounts.append(self.accountant.of(future, operated))
                bears = problem.bears_on_prices(solved, own_used, own_gains)
                is_needed[bears], gains[bears] = True, np.inf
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
            accounts=reduce(Accounts.joined, accounts).packed(self._max_steps) if accounts else None,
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


def inspect_step(solver: AppraisalSolver, coalition: int, part: int, row: int | None, named: str) -> list[StateView]:
    """Without a `row` of the profiles, the step of this part in which congestion costs most. Generators have moved from
    the dispatch without projects."""
    study, (scenario, blocks) = solver.study, solver.parts[part]
    at = next((at for at, block in enumerate(blocks) if block.rows.start <= (row or 0) < block.rows.stop), 0)
    operator, future, cold = solver.operator, study.horizon.futures[scenario], BlockStart()
    block, bare = (
        replace(operator.problem(future, blocks[at], study.built(each)), rule=USUAL) for each in (coalition, 0)
    )
    solved = operator.dispatch(block, cold)
    dispatch: Dispatch = solved.secure.dispatch
    rent = np.bincount(dispatch.limits[:, 0], dispatch.shadow_price * dispatch.capacity, len(dispatch.x))
    step = int(rent.argmax()) if row is None else row - blocks[at].rows.start
    when = f"step {blocks[at].rows.start + step + 1}"
    if len(study.horizon.futures) > 1:
        when += f" of {study.horizon.futures[scenario].name}"
    before_mw = operator.dispatch(bare, cold).verified.schedule.power_mw[step]
    return step_views(block, solved, step, when, before_mw, named, study.outage_weights)
