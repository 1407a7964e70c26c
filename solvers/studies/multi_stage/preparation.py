"""The steps before the MILP: snapshots, the cost of congestion with nothing built, and the reduction of the pool."""

from dataclasses import replace
from typing import Any

import numpy as np

from ....cases.studies.multi_stage.study import MultiStageStudy
from ...backends.highs import LinearModel
from ...tasks import Steps, Task, WorkerCache, one
from ..least_outputs import least_shortfall
from .problem import Scope, StagedProblem
from .snapshots import choose_snapshots

USED_SHARE = 1e-6
SLACK_OVER_DEAREST = 100
"""Slack costs this many times the dearest other way to move a MW."""


def prepare(study: MultiStageStudy) -> Steps[Scope | None]:
    """The scope of the widest plan, unless the study stops earlier."""
    if (stop_after := study.settings.stop_after) == "pool":
        return None
    snapshots = yield from one(Task("choose_snapshots", choose_snapshots, keep_as="snapshots"))
    if stop_after == "snapshots":
        return None
    scope = Scope(snapshots["steps"], snapshots["weights_h"], [0.0] * len(study.years), study.assets_of("both"))
    costs, reduction = yield [
        Task("price_congestion", unexpanded_costs, (scope,), keep_as="unexpanded-costs"),
        Task("reduce_candidates", reduce_pool, (scope,), keep_as="reduction"),
    ]
    is_kept = np.array(reduction["round"], dtype=int) > 0
    candidates, network = study.candidates.take(is_kept), study.network
    corridors = set(map(frozenset, zip(candidates.from_bus, candidates.to_bus, strict=True)))
    follows = study.settings.phase_shifters and study.settings.phase_shifters.corridors == "candidates"
    ends = [
        frozenset((network.branches.from_bus[first], network.branches.to_bus[first]))
        for first, *_ in study.shifter_sites
    ]
    is_allowed = np.array([*is_kept, *(not follows or each in corridors for each in ends), True], dtype=bool)
    if stop_after:
        return None
    scope = replace(scope, unexpanded_costs=costs, is_allowed=is_allowed)
    if not any(study.time.units(stage, np.array(scope.steps)).must_run_mw.any() for stage in range(len(study.years))):
        return scope
    give_way_mw = yield from one(Task("hold_least_outputs", least_giving_way, (scope,)))
    return replace(scope, give_way_mw=give_way_mw)


def unexpanded_costs(cache: WorkerCache, scope: Scope) -> list[float]:
    """A year's least redispatch cost at each stage. Where redispatch cannot help, slack does, and is not counted."""
    study: MultiStageStudy = cache.study
    only_redispatch = replace(scope, is_allowed=np.arange(len(scope.is_allowed)) == len(scope.is_allowed) - 1)
    dearest = np.abs(StagedProblem(study, only_redispatch).form.cost).max(initial=1.0) / study.network.base_mva
    problem = StagedProblem(study, only_redispatch, slack_price=SLACK_OVER_DEAREST * dearest)
    costs = problem.congestion_costs(LinearModel(problem.form).solve().values).sum(axis=1)
    max_price = max(np.abs(each.piece_price).max(initial=0.0) for each in problem.units)
    return np.where(np.abs(costs) > 1e-7 * max_price * sum(scope.weights_h), costs, 0.0).tolist()


def least_giving_way(cache: WorkerCache, scope: Scope) -> list[list[float]] | None:
    """By stage and snapshot, how far least outputs must give way under the plan that holds the most of them. None if
    some plan holds them all, or if there is no plan at all."""
    study: MultiStageStudy = cache.study
    shape = len(study.years), len(scope.steps)
    problem = StagedProblem(study, replace(scope, give_way_mw=np.full(shape, np.inf).tolist()))
    weights = np.tile(scope.weights_h, len(study.years))[:, None]
    given_way = least_shortfall(problem.form, problem.owned, problem.gave_way, weights)
    return None if given_way is None else (given_way.reshape(shape) * study.network.base_mva).tolist()


def reduce_pool(cache: WorkerCache, scope: Scope) -> dict[str, Any]:
    """For each candidate, the round of LP relaxation that first used it, or 0 if none did. With no rounds, all are 1.

    Later rounds must do without what earlier ones took, and so find the next best routes.
    """
    study: MultiStageStudy = cache.study
    candidates, rounds = study.candidates, study.settings.candidates.reduction_rounds
    chosen_in = np.full(len(candidates), int(not rounds))
    if rounds and len(candidates):
        dearest = max(np.nanmax([candidates.cost, candidates.second_cost] / candidates.rating_mw), 1e-9)
        circuits_only = replace(scope, is_allowed=study.assets_of("circuits"))
        problem = StagedProblem(study, circuits_only, slack_price=SLACK_OVER_DEAREST * dearest, big_m_scale=None)
        model = LinearModel(problem.form)
        for number in range(1, rounds + 1):
            is_used = (model.solve().values[problem.owned] > USED_SHARE).any(axis=0)
            chosen_in[problem.row[is_used]] = number
            model.set_bounds(problem.owned[:, chosen_in[problem.row] > 0], 0.0, 0.0)
    return {"round": chosen_in.tolist()}
