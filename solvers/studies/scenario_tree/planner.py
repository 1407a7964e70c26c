"""One plan from start to end: the search by either method, the independent check, and the outcome."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ....cases.arrays import Flags
from ....cases.studies.scenario_tree.study import TreeStudy
from ...checks.violation import tolerated
from ...outcome import Clock, PlanOutcome, SolveError
from ...projects.ownership import orders
from ...tasks import Steps, Task, one
from .archive import Archive
from .benders import Benders, Bounds
from .monolithic import solve_whole
from .variant import Variant, in_service
from .verification import Operated

COST_AGREEMENT = 1e-6
"""The share by which the checked operation's cost may differ from the one that the search found."""
YEARLY_COSTS = ("operating_cost", "lost_load_cost", "overload_penalty")


def find_plan(
    study: TreeStudy,
    variant: Variant,
    archive: Archive,
    bounds: Bounds,
    starts: Sequence[Flags],
    save: Callable[[], None],
    *,
    plain: bool,
) -> Steps[PlanOutcome]:
    """Carries on from `bounds`, and keeps them current."""
    clock = Clock(None)
    if plain or study.settings.solve.method == "monolithic":
        known = [*starts, *([] if bounds.is_owned is None else [bounds.is_owned])]
        bounds.is_owned, bounds.upper, lower = yield from one(Task("whole_tree", solve_whole, (variant, known)))
        bounds.lower = max(bounds.lower, lower)
        bounds.history.append((bounds.lower, bounds.upper))
    else:
        yield from Benders(study, variant, archive, bounds, save).search(starts)
    assert bounds.is_owned is not None
    size, nodes = in_service(study, bounds.is_owned), np.flatnonzero(variant.probability > 0).tolist()
    operated = yield from archive.verified([(int(study.tree.system[node]), size[node]) for node in nodes])
    by_node = dict(zip(nodes, operated, strict=True))
    violation_pu = tolerated(max(block.violation for blocks in operated for block in blocks))
    details: dict[str, Any] = _details(study, bounds.is_owned, by_node) | {"bounds": bounds.history}
    total = variant.investment_cost(study, bounds.is_owned)
    for name in YEARLY_COSTS:
        details[f"expected_{name}"] = float(variant.weights(study)[nodes] @ np.array(details[f"{name}_a_year"])[nodes])
        total += details[f"expected_{name}"]
    slack = COST_AGREEMENT * max(abs(total), 1.0)
    if not bounds.lower - slack <= total <= bounds.upper + slack:
        raise SolveError(
            f"the checked cost {total:.9g} is outside the bounds {bounds.lower:.9g} and {bounds.upper:.9g}"
        )
    # The check's own rounding must not turn a proved plan into an unproved one.
    total = bounds.upper if abs(total - bounds.upper) <= slack else total
    return PlanOutcome(
        None, total, min(bounds.lower, total), violation_pu, clock.elapsed_s, _built(study, bounds.is_owned), details
    )


def _details(study: TreeStudy, is_owned: Flags, by_node: dict[int, list[Operated]]) -> dict[str, Any]:
    """NaN at the nodes and scenarios that the plan does not cover."""
    tree, steps = study.tree, sum(block.steps for block in study.time.blocks)

    def yearly(name: str) -> list[float]:
        return [
            sum(getattr(each, name) for each in by_node[node]) if node in by_node else math.nan
            for node in range(len(tree))
        ]

    ordered = orders(tree.parent, is_owned)
    ordered_a_year = (ordered * study.cost_per_year).sum(axis=1)
    paths = [tree.path(leaf) for leaf in tree.leaves]
    return {
        "ordered": ordered.astype(float).tolist(),
        **{f"{name}_a_year": yearly(name) for name in YEARLY_COSTS},
        **{f"{name}_a_year": yearly(f"{name}_mwh") for name in ("shed", "lost", "overload", "gave_way", "spilled")},
        "investment_cost": [
            float(ordered_a_year[path].cumsum() @ tree.years_value[path]) if path[-1] in by_node else math.nan
            for path in paths
        ],
        **{
            name: [float(np.array(yearly(name))[path] @ tree.years_value[path]) for path in paths]
            for name in YEARLY_COSTS
        },
        "stored": [
            np.concatenate([each.stored_mwh for each in by_node[node]]).tolist()
            if node in by_node
            else [math.nan] * steps
            for node in range(len(tree))
        ],
    }


def _built(study: TreeStudy, is_owned: Flags) -> list[dict[str, Any]]:
    tree = study.tree
    return [
        {
            "node": tree.names[node],
            "epoch": int(tree.epoch[node]) + 1,
            "asset": study.assets[asset].name,
            "type": study.assets[asset].option.type,
            "what": study.assets[asset].terms.in_words(),
            "cost_per_year": float(study.cost_per_year[node, asset]),
        }
        for node, asset in np.argwhere(orders(tree.parent, is_owned))
    ]
