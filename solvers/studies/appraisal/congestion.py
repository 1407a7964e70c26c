"""What some parts' dispatches show beyond their cost: where the grid is congested, and what the optimum leaves open."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ....cases.arrays import Floats
from ....cases.studies.appraisal.study import METRICS
from ...checks.violation import TOLERANCE_PU
from ...operation.preventive.dispatch import Dispatch
from .solver import AppraisalSolver, BlockProblem

MIN_SHED_MWH = 0.01
NUDGE = 1e-5
"""To tell equally cheap dispatches apart, a unit of each metric is priced at this share of the usual price."""


def examine(solver: AppraisalSolver, coalition: int, starts: Sequence[tuple[int, Floats | None]]) -> dict[str, Any]:
    """As JSON data, summed over the parts that `starts` names. For each congested branch it gives the hours at its
    limit and its rent, and for each metric the least and the most that equally cheap dispatches were found to give.
    "limits" has the branch, outage, shadow price and rent of each that binds, and "shed" the energy lost by bus."""
    (hours_h, rent), ranges = np.zeros((2, len(solver.study.grid.branches))), np.zeros((2, len(METRICS)))
    limits, shed_mwh = defaultdict[tuple[int, int], Floats](lambda: np.zeros(2)), np.zeros(len(solver.study.grid.buses))
    for part, start in starts:
        for problem, own_start in solver.problems(coalition, start, part):
            dispatch, verified = problem.solve(own_start)
            is_at_limit = (verified.flows.excess_pu > -TOLERANCE_PU) & problem.topology.is_closed[:, None]
            hours_h += is_at_limit @ problem.hours.weight_h[:, 0]
            rent += np.bincount(dispatch.limits[:, 1], dispatch.shadow_price * dispatch.capacity, len(rent))
            for at in np.flatnonzero(dispatch.shadow_price > 0):
                per_pu = np.array([1 / solver.study.grid.base_mva, dispatch.capacity[at]])
                limits[tuple(dispatch.limits[at, 1:3].tolist())] += dispatch.shadow_price[at] * per_pu
            shed_mwh += problem.hours.weight_h[:, 0] @ np.maximum(problem.model.schedule(dispatch.x).shed_mw, 0.0)
            found = [verified.metrics, *(_nudged(problem, dispatch, sign) for sign in (1, -1))]
            ranges += np.min(found, axis=0), np.max(found, axis=0)
    congested = np.flatnonzero(hours_h)
    return {
        "branches": congested.tolist(),
        "hours": hours_h[congested].tolist(),
        "rent": rent[congested].tolist(),
        "ranges": ranges.tolist(),
        "limits": [[*key, *amounts.tolist()] for key, amounts in limits.items()],
        "shed": [[bus, shed_mwh[bus].item()] for bus in np.flatnonzero(shed_mwh > MIN_SHED_MWH).tolist()],
    }


def _nudged(problem: BlockProblem, dispatch: Dispatch, sign: int) -> Floats:
    study, hours, model = problem.study, problem.hours, problem.model
    offers, prices = model.offers(hours, problem.is_built), np.abs(hours.price[hours.price != 0])
    nudge = sign * NUDGE * (np.median(prices) if len(prices) else 1.0) * hours.weight_h * study.grid.base_mva
    offers.cost[:, model.output] += nudge * (study.supply.co2_t_per_mwh - study.is_renewable)
    offers.cost[:, model.shed] += nudge * math.e  # no sum of the other two cancels this
    return problem.solve(dispatch.start, offers)[1].metrics
