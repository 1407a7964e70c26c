"""After the game: how the grid is operated with no project and with all, as a record for the report."""

import re
from collections.abc import Sequence
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from ....cases.arrays import Floats
from ....cases.studies.appraisal import AppraisalStudy, YearPart
from ....solvers.tasks import Task, WorkerCache
from ...games.game import SolverRecipe

if TYPE_CHECKING:
    from ...runs.dispatcher import Dispatcher
    from ...runs.run import Run

OPERATION = "operation"
SIDES = ("without", "with")
STEPS_PER_TASK = 768
UNDECIDED_METRICS = ("co2", "spilled", "unserved")
"""Those whose ranges over equally cheap dispatches are recorded."""
MAX_PERIODS = 12
MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


def examine_operation(
    study: AppraisalStudy, run: "Run", parts: list[YearPart], recipe: SolverRecipe, dispatcher: "Dispatcher"
) -> dict[str, Any]:
    """The figures are expected ones over the scenarios. Each has a first axis, for the two `SIDES`."""
    from ...report.weak_points import WEAK_POINTS
    from .explanation import explain

    grid, tasks, weights = study.grid, [], []
    parts_per_task = max(STEPS_PER_TASK // sum(block.steps for block in parts[0].blocks), 1)
    for side, coalition in enumerate((0, (1 << len(study.roster)) - 1)):
        for (scenario, _), own in groupby(range(len(parts)), lambda at: (parts[at].scenario, at // parts_per_task)):
            some = list(own)
            tasks.append(Task(f"limits_{SIDES[side]}-{some[0]}", _examine, _batch(dispatcher, recipe, coalition, some)))
            weights.append((side, study.horizon.futures[scenario].probability))
    (hours, rent, overload), ranges = np.zeros((3, 2, len(grid.branches))), np.zeros((2, 2, len(UNDECIDED_METRICS)))
    bare = []
    for (side, weight), found in zip(weights, run.remember(tasks, "Finding where the grid is congested"), strict=True):
        bare += [(weight, found)] * (not side)
        hours[side, found["branches"]] += weight * np.array(found["hours"])
        rent[side, found["branches"]] += weight * np.array(found["rent"])
        overload[side, found["branches"]] += (
            weight * np.array(found["overload"]) / study.horizon.futures[0].year.hours_h
        )
        ranges[side] += weight * np.array(found["ranges"])
    periods = [name for _, own in groupby(parts, lambda part: part.scenario) for name in _periods(list(own))]
    run.keep(
        WEAK_POINTS,
        explain(study, run, bare, periods, partial(_batch, dispatcher, recipe), partial(_examine, is_brief=True)),
    )
    congested = np.flatnonzero(hours.any(axis=0))
    return {
        "branches": [
            [str(grid.branches.name[at]), grid.branch_label(at), grid.ends_of(at)] for at in congested.tolist()
        ],
        "hours": hours[:, congested].tolist(),
        "rent": rent[:, congested].tolist(),
        "overload": overload[:, congested].tolist(),
        "ranges": ranges.tolist(),
        "periods": periods,
    }


def _batch(dispatcher: "Dispatcher", recipe: SolverRecipe, coalition: int, parts: Sequence[int]) -> tuple[Any, ...]:
    return dispatcher.solver_key, recipe, coalition, [(part, dispatcher.start_near(part, coalition)) for part in parts]


def _periods(parts: list[YearPart]) -> list[str]:
    """For each part of a scenario, its time of the year: its block, its month, or one of twelve runs of blocks."""
    names = [part.blocks[0].name.partition(", from its step")[0] for part in parts]
    months = [re.match(r"\d{4}-(\d\d)-|\d\d?\.(\d\d?)\.\d{4}", name) for name in names]
    if len(set(names)) <= MAX_PERIODS:
        return [name.removesuffix(" 00:00:00").removesuffix(" 00:00") for name in names]
    if all(months) and len(set(by_month := [MONTHS[int(each[1] or each[2]) - 1] for each in months if each])) > 2:
        return by_month
    return [f"{at * MAX_PERIODS // len(parts) + 1}/{MAX_PERIODS}" for at in range(len(parts))]


def _examine(
    cache: WorkerCache,
    key: str,
    recipe: SolverRecipe,
    coalition: int,
    starts: Sequence[tuple[int, Floats | None]],
    *,
    is_brief: bool = False,
) -> dict[str, Any]:
    from ....solvers.studies.appraisal.congestion import examine

    solver: Any = cache.kept(key, lambda: recipe(cache))
    return examine(solver, coalition, starts, UNDECIDED_METRICS, is_brief=is_brief)
