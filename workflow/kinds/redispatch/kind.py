"""The redispatch game: players are congested branches, and a coalition's value is what its limits cost.

In a year each step, or each block of linked steps, is a game among its own congested branches. The year is
their weighted sum.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ....cases.errors import InputError
from ....cases.studies.redispatch import Congestion, RedispatchStudy, load_redispatch
from ....solvers.conditions import FlowModel
from ....solvers.outcome import CoalitionSolver, SolveError, mask_of
from ....solvers.tasks import Task, WorkerCache
from ...errors import Unsolvable
from ...games.game import Game, Part, Quantity
from . import report
from .report import Facts

if TYPE_CHECKING:
    from ...runs.run import Run
    from ...store.results import Results

STEPS = "steps"
"""The group of the store that holds each step's congestion."""
STEPS_PER_SURVEY, MIN_SURVEYS = {"ac": 12, "dc": 96}, 8

STEPS_ARE = {
    "apart": "Each step is redispatched alone. Stores are not redispatched: they keep the market's schedule, which is "
    "that of the cheapest DC dispatch without ratings.",
    "together": "The steps of a block are redispatched together, with any stores, ramps and limits on energy. A "
    "branch's limit is kept or lifted in all of them.",
}

load = load_redispatch
findings, tables, figures = report.findings, report.tables, report.figures


def describe(study: RedispatchStudy) -> dict[str, Any]:
    listed = study.listed_players
    return {
        "model": study.settings.model,
        "players_from": study.settings.congestion.players if listed is None else "the study's list",
        "players": None if listed is None else [study.player_name(branch) for branch in listed],
        "players_assumed": study.expected_players if listed is None else None,
        "method": study.settings.game.method if listed is None else study.expected_choice.method,
        "most_solves": None if listed is None else study.expected_choice.solves,
        "outside_limit": study.settings.congestion.outside_limit,
        "operators": len(set(study.bus_operators)),
        "outages": len(study.outages) if "security" in study.settings.model_fields_set else None,
        "steps": study.year.profiles.steps if study.year else None,
        "steps_played": study.settings.congestion.steps if study.year else None,
        "stores": len(study.existing) or None,
    }


def solve(study: RedispatchStudy, run: "Run") -> None:
    if study.year:
        for model, steps in [(model, _survey(study, model, run)) for model in study.models]:
            recipes = [partial(_solver, model, each, step, run.plain) for step, each in enumerate(steps)]
            run.play(_game_of_year(study, model, steps), recipes, group=_group_of(study, model))
    else:
        _play_hour(study, run)


def inspect(study: RedispatchStudy, results: "Results", names: list[str], state: str, step: int | None) -> Any:
    """In a year, a player that is not congested in the step has no effect there."""
    from ....solvers.studies.redispatch.solver import find_congestion
    from ....solvers.studies.redispatch.solver import inspect as inspect_step

    main, steps = results.games[""], study.year.profiles.steps if study.year else 1
    model = main.game.facts["model"].lower()
    if (step or 1) > steps:
        raise InputError(f"--step {step}: the study's last step is {steps:,}")
    starts: tuple[bytes | None, bytes | None] = None, None
    if study.year:
        step = step or study.parts[int(main.array("step_shapley").sum(axis=1).argmax())].first_step
        congestion = find_congestion(study, model, study.part_of(step - 1))
    else:
        stored = results.record(f"find_{model}_congestion")
        congestion = Congestion(**stored[0]) if stored else find_congestion(study, model)
        starts = (main.start_of(0, 0), main.start_of(0, main.row_of(names) or 0))
    coalition = mask_of(at for at, branch in enumerate(congestion.branches) if study.player_name(branch) in names)
    return inspect_step(study, model, congestion, (step or 1) - 1, coalition, starts, state)


def values_are(study: dict[str, Any]) -> str:
    share = "Each is a branch's share of the cost of redispatch. What it would cost to reinforce it is not counted."
    return f"{share} {STEPS_ARE.get(study['congestion'].get('steps'), '')}".strip()


def _play_hour(study: RedispatchStudy, run: "Run") -> None:
    from ...runs.brackets import bracket

    tasks = [Task(f"find_{model}_congestion", _find_congestion, (model, range(1))) for model in study.models]
    found = {model: Congestion(**own) for model, [own] in zip(study.models, run.remember(tasks), strict=True)}
    for model, congestion in found.items():
        if fault := study.settings.game.fault_with(len(congestion.branches)):
            rows = study.network.branches.row[congestion.branches].tolist()
            raise InputError(f"{study.name}: game: {fault}. The {model.upper()} model overloads the rows {rows}")
    for model, congestion in found.items():
        remarks = {
            branch: f"{loading_mva:,.0f} of {study.network.branches.rating_mva[branch]:,.0f} MVA"
            for branch, loading_mva in zip(congestion.branches, congestion.loading_mva, strict=True)
        }
        game, recipe = (
            _game(study, model, [congestion], [1.0], remarks),
            partial(_solver, model, congestion, 0, run.plain),
        )
        run.play(game, recipe, group=_group_of(study, model))
        if model == study.models[0]:
            bracket(run, run.results_of(), game.players, recipe, _lower_bound)


def _group_of(study: RedispatchStudy, model: FlowModel) -> str:
    return "" if model == study.models[0] else model


def _game(
    study: RedispatchStudy,
    model: FlowModel,
    steps: Sequence[Congestion],
    weights: Sequence[float],
    remarks: Mapping[int, str],
) -> Game:
    """`remarks` holds the players' branches, and says how each is congested."""
    network, names = study.network, {branch: study.player_name(branch) for branch in remarks}
    cost = Quantity("generation cost", study.settings.currency + (" a year" if study.year else "/h"))
    metrics = {"objective": cost}
    if study.overload_price and not study.year:
        metrics["overload"] = Quantity("overload that remains after outages", "MW")
        metrics["dispatch_objective"] = Quantity("generation cost with the penalty on overloads", cost.units)

    def description(branch: int) -> str:
        own_name, text = network.branches.name[branch], f"{network.corridor_name(branch)}, {remarks[branch]}"
        return text if own_name == names[branch] else f"{own_name}: {text}"

    short_mw = [
        sum(mw for _, mw in own.shortfall_mw) / part.steps for own, part in zip(steps, study.parts, strict=True)
    ]
    facts = Facts(
        model=model.upper(),
        unconstrained_cost=float(np.dot(weights, [step.unconstrained_cost for step in steps])),
        constrained_cost=float(np.dot(weights, [step.constrained_cost for step in steps])),
        operator_shares={name: study.operator_shares(branch) for branch, name in names.items()},
        sites={name: [network.ends_of(branch)] for branch, name in names.items()},
        overload_mw=float(np.average([step.overload_mw for step in steps], weights=weights)),
        shortfall_mw=float(np.average(short_mw, weights=weights)),
    )
    return Game(
        title=f"{model.upper()} redispatch game",
        players=tuple(names.values()),
        descriptions=tuple(map(description, names)),
        metrics=metrics,
        minimised=list(metrics)[-1],
        metric="objective",
        decisions=() if study.year else tuple(Quantity(name, "MVA") for name in names.values()),
        players_relax=False,
        # A year does not record the penalty, without which the cost may move either way.
        is_monotone=not (study.overload_price and study.year),
        is_convex=model == "dc",
        facts=asdict(facts),
    )


def _game_of_year(study: RedispatchStudy, model: FlowModel, steps: Sequence[Congestion]) -> Game:
    assert study.year
    blocks = study.year.blocks
    weights_h, congested_h = [float(study.year.weight_h(block).sum()) for block in blocks], Counter[int]()
    for step, weight_h in zip(steps, weights_h, strict=True):
        congested_h.update(dict.fromkeys(step.branches, weight_h))
    position = {branch: at for at, branch in enumerate(sorted(congested_h))}
    remarks = {
        branch: f"congested for {congested_h[branch]:,.0f} h" if study.listed_players is None else "listed"
        for branch in position
    }
    if fault := study.settings.game.fault_with(max(len(step.branches) for step in steps), len(steps)):
        raise InputError(f"{study.name}: game: in the most congested step, {fault}")
    parts = [
        Part(block.name, weight_h, tuple(position[branch] for branch in step.branches))
        for block, weight_h, step in zip(blocks, weights_h, steps, strict=True)
    ]
    return _game(study, model, steps, weights_h, remarks).summed_from(parts)


def _survey(study: RedispatchStudy, model: FlowModel, run: "Run") -> list[Congestion]:
    """Each step's congestion. If a step has no dispatch, the folder is left free for the mended study."""
    count = len(study.parts)
    size = 1 if study.plays_blocks else min(STEPS_PER_SURVEY[model], -(-count // MIN_SURVEYS))
    tasks = [
        Task(
            f"find_{model}_congestion-{first}+{size}", _find_congestion, (model, range(first, min(first + size, count)))
        )
        for first in range(0, count, size)
    ]
    is_new = STEPS not in run.root
    try:
        batches = run.remember(tasks, "Finding each step's congestion", STEPS)
    except Unsolvable:
        if is_new and STEPS in run.root:
            del run.root[STEPS]
        raise
    return [Congestion(**step) for batch in batches for step in batch]


def _find_congestion(cache: WorkerCache, model: FlowModel, steps: range) -> list[dict[str, Any]]:
    """Each step's `Congestion` as JSON data."""
    from ....solvers.backends.engine import Engine
    from ....solvers.studies.redispatch.solver import find_congestion

    study, found = cache.study, []
    engine = cache.kept("survey engine", lambda: Engine(study.settings.solve))
    for step in steps:
        try:
            found.append(asdict(find_congestion(study, model, step, engine)))
        except SolveError as error:
            raise SolveError(f"{study.parts[step].name}: {error}" if study.year else str(error)) from None
    return found


def _solver(model: FlowModel, congestion: Congestion, step: int, plain: bool, cache: WorkerCache) -> CoalitionSolver:
    """All steps share one engine, which compiles each structure once."""
    from ....solvers.backends.engine import Engine
    from ....solvers.studies.redispatch.solver import RedispatchSolver

    engine = cache.kept("step engine", lambda: Engine(cache.study.settings.solve, plain=plain))
    return RedispatchSolver(cache.study, model, congestion, step, engine, plain=plain)


def _lower_bound(solver: Any, coalition: int, *_: Any) -> float:
    return solver.lower_bound(coalition)
