"""The redispatch game: players are congested branches, and a coalition's value is what its limits cost.

In a year each step, or each block of linked steps, is a game among its own congested branches. The year is
their weighted sum.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ....cases.errors import InputError
from ....cases.studies.redispatch import Congestion, RedispatchStudy, load_redispatch
from ....cases.studies.redispatch_market import MarketSettings
from ....solvers.conditions import FlowModel
from ....solvers.outcome import CoalitionSolver, SolveError, mask_of
from ....solvers.tasks import Task, WorkerCache
from ...errors import Unsolvable
from ...games.game import Game, Part, Quantity
from . import drawings, report
from .report import Facts, StartingState
from .stores import compare_stores

if TYPE_CHECKING:
    from ....solvers.studies.redispatch.survey import Survey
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
MARKET_IS = {
    False: "Where the DC market has several optima, it accepts equal offers pro rata.",
    True: "The market is zonal, and accepts equal offers pro rata. Redispatch may undo its trade, but keeps within the "
    "borders' capacities.",
}
"""By whether it is zonal."""

load = load_redispatch
findings, tables, figures = report.findings, report.tables, drawings.figures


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
        "compared_stores": study.settings.congestion.compared_stores or None,
        "market_zones": len(study.zones.names) if study.trade else None,
    }


def solve(study: RedispatchStudy, run: "Run") -> None:
    if not study.year:
        _play_hour(study, run)
        return
    surveys = {model: _survey(study, model, run) for model in study.models}
    bills = [each.constrained_cost - each.unconstrained_cost for each in surveys[study.models[0]]]
    dearest = int(np.argmax(np.multiply(bills, _weights_h(study)).round(2)))
    tasks = [Task(f"find_{model}_start-{dearest}", _find_start, (model, dearest)) for model in study.models]
    run.keep(report.STARTS, [start for _, start in run.remember(tasks)])
    run.keep(report.STORES, compare_stores(study, run))
    for model, steps in surveys.items():
        recipes = [partial(_solver, model, each, step, run.plain) for step, each in enumerate(steps)]
        run.play(_game_of_year(study, model, steps), recipes, group=_group_of(study, model))


def inspect(study: RedispatchStudy, results: "Results", names: list[str], state: str, step: int | None) -> Any:
    """In a year, a player that is not congested in the step has no effect there."""
    from ....solvers.studies.redispatch.solver import inspect as inspect_step
    from ....solvers.studies.redispatch.survey import survey

    main, steps = results.games[""], study.year.profiles.steps if study.year else 1
    model = main.game.facts["model"].lower()
    if (step or 1) > steps:
        raise InputError(f"--step {step}: the study's last step is {steps:,}")
    starts: tuple[bytes | None, bytes | None] = None, None
    if study.year:
        step = step or study.parts[int(main.array("step_shapley").sum(axis=1).argmax())].first_step
        congestion = survey(study, model, study.part_of(step - 1)).congestion
    else:
        stored = results.record(f"find_{model}_congestion")
        congestion = Congestion(**stored[0]) if stored else survey(study, model).congestion
        starts = (main.start_of(0, 0), main.start_of(0, main.row_of(names) or 0))
    coalition = mask_of(at for at, branch in enumerate(congestion.branches) if study.player_name(branch) in names)
    return inspect_step(study, model, congestion, (step or 1) - 1, coalition, starts, state)


def values_are(study: dict[str, Any]) -> str:
    share = "Each is a branch's share of the cost of redispatch. What it would cost to reinforce it is not counted."
    sentences = [share, STEPS_ARE.get(study["congestion"].get("steps"), "")]
    if "market" in study and study["model"] != "ac" and study["congestion"]["players"] != "power-flow":
        sentences.append(MARKET_IS[MarketSettings(**study["market"]).is_zonal])
    return " ".join(filter(None, sentences))


def _play_hour(study: RedispatchStudy, run: "Run") -> None:
    from ...runs.brackets import bracket

    surveys = run.remember([Task(f"find_{model}_congestion", _find_start, (model, 0)) for model in study.models])
    found = {model: Congestion(**own) for model, (own, _) in zip(study.models, surveys, strict=True)}
    run.keep(report.STARTS, [start for _, start in surveys])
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
        text = f"{network.corridor_name(branch)}, {remarks[branch]}"
        return f"{network.branch_key(branch)}: {text}" if network.has_own_name(branch) else text

    short_mw = [
        sum(mw for _, mw in own.shortfall_mw) / part.steps for own, part in zip(steps, study.parts, strict=True)
    ]
    excess_mva, pro_rata_weight = np.zeros((2, len(network.branches)))
    for step, weight in zip(steps, weights, strict=True):
        # A single hour's cost does not matter, as the report scales these weights to the total that is shared.
        cost_share = max(step.constrained_cost - step.unconstrained_cost, 0.0) * weight if study.year else 1.0
        excess_mva[step.branches] += np.multiply(step.excess_mva, weight)
        pro_rata_weight[step.branches] += np.multiply(step.excess_mva, cost_share / (sum(step.excess_mva) or 1.0))
    facts = Facts(
        model=model.upper(),
        unconstrained_cost=float(np.dot(weights, [step.unconstrained_cost for step in steps])),
        constrained_cost=float(np.dot(weights, [step.constrained_cost for step in steps])),
        operator_shares={name: study.operator_shares(branch) for branch, name in names.items()},
        sites={name: [network.ends_of(branch)] for branch, name in names.items()},
        overload_mw=float(np.average([step.overload_mw for step in steps], weights=weights)),
        shortfall_mw=float(np.average(short_mw, weights=weights)),
        excess_mva=dict(zip(names.values(), (excess_mva[list(names)] / sum(weights)).tolist(), strict=True)),
        pro_rata_weight=dict(zip(names.values(), pro_rata_weight[list(names)].tolist(), strict=True)),
    )
    if trade := study.trade:
        export_mw = np.average([step.export_mw for step in steps], axis=0, weights=weights).tolist()
        borders = zip(*np.array(trade.zones.names)[trade.ends].tolist(), *trade.capacity_mw.tolist(), strict=True)
        facts = replace(
            facts, export_mw=dict(zip(trade.zones.names, export_mw, strict=True)), borders=[*map(list, borders)]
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


def _weights_h(study: RedispatchStudy) -> list[float]:
    assert study.year
    return [float(study.year.weight_h(block).sum()) for block in study.parts]


def _game_of_year(study: RedispatchStudy, model: FlowModel, steps: Sequence[Congestion]) -> Game:
    weights_h, congested_h = _weights_h(study), Counter[int]()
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
        for block, weight_h, step in zip(study.parts, weights_h, steps, strict=True)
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
    return [asdict(_surveyed(cache, model, step).congestion) for step in steps]


def _find_start(cache: WorkerCache, model: FlowModel, part: int) -> list[Any]:
    """A part's `Congestion`, and the `StartingState` of its most overloaded step, as JSON data."""
    study: RedispatchStudy = cache.study
    network, (congestion, flows), first = study.network, _surveyed(cache, model, part), study.parts[part].rows.start
    own = int(np.maximum(flows.loading_mva.T - network.branches.rating_mva, 0.0).sum(axis=1).argmax())
    snapshot, leaving_mw = study.snapshot(first + own), flows.leaving_mw[..., own]
    ends, load_mw = np.append(network.from_index, network.to_index), np.maximum(snapshot.buses.load_mw, 0.0)
    supply_mw = load_mw + np.bincount(ends, leaving_mw.ravel(), len(load_mw))
    state = StartingState(
        model.upper(),
        study.year.label(first + own) if study.year else "",
        generation_mw=np.maximum(supply_mw, 0.0).round(3).tolist(),
        load_mw=(load_mw - np.minimum(supply_mw, 0.0)).round(3).tolist(),
        branches=[network.branch_key(branch) for branch in range(len(network.branches))],
        flow_mw=leaving_mw[0].round(3).tolist(),
        loading_share=(flows.loading_mva[:, own] / np.maximum(snapshot.branches.rating_mva, 1e-9)).round(6).tolist(),
        congested=[congestion.branches[at] for at in np.argsort(np.negative(congestion.excess_mva), kind="stable")],
    )
    return [asdict(congestion), list(state)]


def _surveyed(cache: WorkerCache, model: FlowModel, part: int) -> "Survey":
    from ....solvers.backends.engine import Engine
    from ....solvers.studies.redispatch.survey import survey

    study = cache.study
    try:
        return survey(study, model, part, cache.kept("survey engine", lambda: Engine(study.settings.solve)))
    except SolveError as error:
        raise SolveError(f"{study.parts[part].name}: {error}" if study.year else str(error)) from None


def _solver(model: FlowModel, congestion: Congestion, step: int, plain: bool, cache: WorkerCache) -> CoalitionSolver:
    """All steps share one engine, which compiles each structure once."""
    from ....solvers.backends.engine import Engine
    from ....solvers.studies.redispatch.solver import RedispatchSolver

    engine = cache.kept("step engine", lambda: Engine(cache.study.settings.solve, plain=plain))
    return RedispatchSolver(cache.study, model, congestion, step, engine, plain=plain)


def _lower_bound(solver: Any, coalition: int, *_: Any) -> float:
    return solver.lower_bound(coalition)
