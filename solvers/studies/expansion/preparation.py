"""The steps before the plans: snapshots, the growth of congestion on the grid as it stands, and the reduction of the
new circuits."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from ....cases.arrays import Flags, Floats, Indices
from ....cases.horizon.year import Block
from ....cases.studies.expansion.pool import is_transformer
from ....cases.studies.expansion.study import ExpansionStudy, Scope
from ...backends.highs import LinearModel
from ...outcome import SolveError
from ...projects.ownership import in_series
from ...tasks import Steps, Task, WorkerCache, one
from . import Snapshots
from .monolith import whole_tree
from .operation import operator_of, scheduled_flow
from .variant import Variant

RESTARTS = 10
MIN_OVERLOAD_MW = 1e-3
USED_SHARE = 1e-6
SLACK_OVER_DEAREST = 100
"""Slack costs this many times the dearest other way to move a MW."""


class Prepared(NamedTuple):
    scope: Scope
    is_kept: Flags
    """By option."""


def in_scope(cache: WorkerCache, scope: Scope, function: Callable[..., Any], *arguments: Any) -> Any:
    """A task's function, for the study within this scope."""
    if scope != cache.study.scope:
        study = cache.study
        cache = cache.kept(scope, lambda: WorkerCache(study.within(scope)))
    return function(cache, *arguments)


def prepare(study: ExpansionStudy) -> Steps[Prepared | None]:
    """None if the study stops before the plans."""
    settings, snapshots, is_kept = study.settings, study.given_snapshots, np.ones(len(study.options), dtype=bool)
    if settings.stop_after == "pool":
        return None
    intact = Scope(rating_share=study.stand_in_share if study.schedule and study.outages else None)
    if study.has_detailed_schedule:
        task = Task("choose_snapshots", in_scope, (intact, choose_snapshots), keep_as="snapshots")
        found = Snapshots(**(yield from one(task)))
        snapshots = tuple(zip(found.steps, found.weights_h, strict=True)) if settings.snapshots else ()
    if settings.stop_after == "snapshots":
        return None
    scope = Scope(snapshots, redispatches=not settings.schedule or settings.schedule.redispatch)
    if settings.schedule and len(study.tree) > 1:
        slack_price = SLACK_OVER_DEAREST * study.horizon.futures[0].lost_load_price
        elastic = intact._replace(snapshots=snapshots, slack_price=slack_price)
        task = Task("price_congestion", in_scope, (elastic, unexpanded_costs), keep_as="unexpanded-costs")
        scope = scope._replace(growth=growth_of(study, np.array((yield from one(task)))))
    if settings.candidates.reduction_rounds:
        rigid = with_slack(study, scope._replace(redispatches=False, rating_share=intact.rating_share))
        reduction = yield from one(Task("reduce_candidates", in_scope, (rigid, reduce_circuits), keep_as="reduction"))
        is_kept[study.acts_on("topology")] = np.array(reduction["round"], dtype=int)[_entries(study)] > 0
        dependent, prerequisite = study.relations.required.T
        is_kept[dependent[~is_kept[prerequisite]]] = False
    if settings.candidates.reduce_shifters:
        is_kept &= ~study.acts_on("angle") | _is_beside_a_new_line(study, is_kept)
    return None if settings.stop_after else Prepared(scope, is_kept)


def with_slack(study: ExpansionStudy, scope: Scope) -> Scope:
    """A schedule can then shed and spill, at a price that makes any option the cheaper way."""
    study = study.within(scope)
    sizes = [option.terms.size for option in study.options]
    per_mw = (Variant(study.tree.probability, np.zeros(0, dtype=bool)).order_prices(study) / sizes).max(initial=1.0)
    min_h = min(future.year.weight_h(block).mean() for future, block in study.blocks_of(0))
    min_value = (study.tree.probability * study.operation_value).min()
    return scope._replace(slack_price=float(SLACK_OVER_DEAREST * per_mw / (min_h * min_value)))


def choose_snapshots(cache: WorkerCache) -> dict[str, Any]:
    """`Snapshots` as JSON data. Without [snapshots], they are all the steps of the study's blocks."""
    study: ExpansionStudy = cache.study
    year, wanted, yearly_mwh = study.horizon.futures[0].year, study.settings.snapshots, []
    hours_h = np.concatenate([year.weight_h(block) for block in year.blocks])
    if wanted is None:
        steps = [step for block in year.blocks for step in range(block.rows.start, block.rows.stop)]
        weights_h = hours_h.tolist()
    elif study.given_snapshots:
        steps, weights_h = map(list, zip(*study.given_snapshots, strict=True))
    else:
        whole = Block(name="year", steps=year.profiles.steps, repeats=1.0)
        yearly = [_scheduled(cache, system, [whole])[0] for system in study.tree.system]
        yearly_mwh = [float(hours_h @ each.sum(axis=1)) for each in yearly]
        if not yearly[study.clustered_node].any():
            raise SolveError(
                f"no branch is overloaded in {study.tree.names[study.clustered_node]}, so there is nothing to cluster; "
                "set snapshots.stage to another stage, or list snapshots.steps"
            )
        steps, weights_h = representatives(yearly[study.clustered_node], hours_h, wanted.count, wanted.seed)
    blocks = (
        [Block(name="step", first_step=step + 1, steps=1, repeats=1.0) for step in steps] if wanted else year.blocks
    )
    overload_mw, schedule_mw = map(
        np.array, zip(*(_scheduled(cache, at, blocks) for at in study.tree.system), strict=True)
    )
    return asdict(Snapshots(steps, weights_h, overload_mw.sum(axis=2).tolist(), yearly_mwh, schedule_mw.tolist()))


def _scheduled(cache: WorkerCache, system: int, blocks: Sequence[Block]) -> tuple[Floats, Floats]:
    """By step: each branch's overload, and then each island's imbalance, which new circuits must also carry; and the
    schedule with its export."""
    study: ExpansionStudy = cache.study
    limit_mw, overloads, schedules = study.settings.security.rating_share * study.network.branches.rating_mva, [], []
    for block in blocks:
        schedule, flow = scheduled_flow(study, operator_of(cache).system, study.horizon.futures[system], block)
        overloads.append(
            np.hstack([np.abs(flow.flow_mw) - limit_mw * schedule.rating_factor, np.abs(flow.imbalance_mw)])
        )
        schedules.append(np.column_stack([schedule.output_mw, schedule.export_mw]))
    overload_mw = np.vstack(overloads)
    return np.where(overload_mw > MIN_OVERLOAD_MW, overload_mw, 0.0), np.vstack(schedules)


def representatives(overload_mw: Floats, hours: Floats, count: int, seed: int) -> tuple[list[int], list[float]]:
    """The step nearest to each cluster's centre, with the weight that gives it the cluster's overloaded energy."""
    from scipy.cluster.vq import kmeans2

    overloaded = np.flatnonzero(overload_mw.any(axis=1))
    points, random = overload_mw[overloaded][:, overload_mw.any(axis=0)], np.random.default_rng(seed)
    count = min(count, len(np.unique(points, axis=0)))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="One of the clusters is empty")
        tries = [kmeans2(points, count, iter=50, minit="++", seed=random) for _ in range(RESTARTS)]
    centres, cluster = min(tries, key=lambda found: np.sum((points - found[0][found[1]]) ** 2))
    weights_h = {}
    for members in (np.flatnonzero(cluster == at) for at in np.unique(cluster)):
        nearest = members[np.sum((points[members] - centres[cluster[members]]) ** 2, axis=1).argmin()]
        weights_h[int(overloaded[nearest])] = float(
            hours[overloaded[members]] @ points[members].sum(axis=1) / points[nearest].sum()
        )
    steps = sorted(weights_h, key=lambda step: -weights_h[step])
    return steps, [weights_h[step] for step in steps]


def unexpanded_costs(cache: WorkerCache) -> list[float]:
    """By node, a year's least cost of redispatch. Where redispatch cannot help, slack does, and is not counted."""
    study: ExpansionStudy = cache.study
    operator, costs = operator_of(cache), np.zeros(study.tree.system.max() + 1)
    for future in study.horizon.futures:
        for block in future.year.blocks:
            problem, solved, *_ = operator.operate(future, block, np.zeros(len(study.projects), dtype=bool))
            hours, verified = problem.hours, solved.verified
            cost = verified.cost - np.sum(hours.weight_h * hours.shed_price * verified.schedule.shed_mw)
            noise = 1e-7 * np.sum(hours.weight_h * np.abs(hours.price * verified.schedule.power_mw))
            costs[future.system] += future.probability * cost * (abs(cost) > noise)
    return costs[study.tree.system].tolist()


def growth_of(study: ExpansionStudy, unexpanded_costs: Floats) -> tuple[float, ...]:
    """By node, the share by which its children's expected cost lies above its own. It is 0 without either."""
    tree, later = study.tree, np.zeros(len(study.tree))
    np.add.at(later, tree.parent[1:], (tree.probability * np.maximum(unexpanded_costs, 0.0))[1:])
    grows = (unexpanded_costs > 0) & ~np.isin(np.arange(len(tree)), tree.leaves)
    ratio = np.divide(later, tree.probability * unexpanded_costs, out=np.ones(len(tree)), where=grows)
    return tuple((ratio - 1).tolist())


def reduce_circuits(cache: WorkerCache) -> dict[str, Any]:
    """For each entry of new circuits, the round of LP relaxation that first used it, or 0 if none did.

    The relaxation has the intact grid alone, no other option, and no angle equation for a new circuit. Later rounds
    must do without what earlier ones took, and so find the next best routes.
    """
    study: ExpansionStudy = cache.study
    is_circuit, entry = study.acts_on("topology"), _entries(study)
    relaxed = whole_tree(cache, Variant(study.tree.probability, is_circuit), big_m_scale=None)
    model, circuits = LinearModel(relaxed.form), relaxed.investment.owned[:, is_circuit]
    rivals = (np.cumsum(is_circuit) - 1)[_alternatives_in_one_corridor(study)]
    chosen_in = np.zeros(entry.max(initial=-1) + 1, dtype=int)
    for number in range(1, study.settings.candidates.reduction_rounds + 1):
        is_used = np.isin(entry, entry[(model.solve().values[circuits] > USED_SHARE).any(axis=0)])
        is_used[rivals[is_used[rivals].any(axis=1)]] = True
        chosen_in[entry[is_used]] = number
        model.set_bounds(circuits[:, chosen_in[entry] > 0], 0.0, 0.0)
    chosen_in[entry[_serves_other_options(study)[is_circuit] & (chosen_in[entry] == 0)]] = 1
    return {"round": chosen_in.tolist()}


def _alternatives_in_one_corridor(study: ExpansionStudy) -> Indices:
    """Pairs of new circuits, such as those on other towers. The relaxation cannot tell which suits whole circuits."""
    pairs = study.relations.exclusive[study.acts_on("topology")[study.relations.exclusive].all(axis=1)]
    return pairs[np.array([{*study.options[one].buses} == {*study.options[other].buses} for one, other in pairs], bool)]


def _serves_other_options(study: ExpansionStudy) -> Flags:
    """By option, whether it reaches a new substation, or is tied by a prerequisite. No relaxation shows their worth.
    What only stands on a circuit is no reason to keep that."""
    is_new = np.isin(study.network.buses.name, [each.name for each in study.settings.network.substations])
    names_any = np.array([bool(each.terms.requires) for each in study.options], dtype=bool)
    is_tied = np.isin(
        np.arange(len(study.options)), study.relations.required[names_any[study.relations.required[:, 0]]]
    )
    return is_tied | np.array([is_new[list(each.buses)].any() for each in study.options], dtype=bool)


def _entries(study: ExpansionStudy) -> Indices:
    """By new circuit, the number of the entry that offers it."""
    is_first = study.acts_on("topology")
    is_first[in_series(study.options)[1]] = False
    return np.cumsum(is_first)[study.acts_on("topology")] - 1


def _is_beside_a_new_line(study: ExpansionStudy, is_kept: Flags) -> Flags:
    """By option."""
    is_line = ~is_transformer(study.grid)[len(study.network.branches) :]
    lines = np.flatnonzero(study.acts_on("topology"))[is_line]
    corridors = {frozenset(study.options[at].buses) for at in lines[is_kept[lines]]}
    return np.array([frozenset(option.buses) in corridors for option in study.options], dtype=bool)
