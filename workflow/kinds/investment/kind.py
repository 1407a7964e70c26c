"""The investment game: players are options, and a coalition's value is what it saves in the worst hours."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ....cases.arrays import Floats
from ....cases.errors import InputError, count_of, some_of
from ....cases.studies.investment.scenarios import Hour
from ....cases.studies.investment.study import InvestmentStudy, Split, StudyPart, load_investment
from ....solvers.tasks import WorkerCache
from ...errors import Unsolvable
from ...games.game import Game, Part, Quantity
from ...report.tables import Table
from . import plan

if TYPE_CHECKING:
    from ...report.figures.canvas import Drawing
    from ...runs.run import Run
    from ...store.results import GameResults, Results

MIN_BUSES_TO_SPREAD = (20_000, 200_000)
"""A part's states times the buses, for a nonlinear model and for a linear one."""


def load(document: dict[str, Any], path: Path) -> InvestmentStudy:
    def pick(study: InvestmentStudy, count: int) -> list[Hour]:
        from ....solvers.operation.states import stressful_hours

        return stressful_hours(study, count)

    return load_investment(document, path, pick)


def describe(study: InvestmentStudy) -> dict[str, Any]:
    choice = study.settings.game.chosen([len(study.players)], study.effort.coalition_s)
    return {
        "model": study.settings.model,
        "objective": study.settings.objective,
        "metric": study.settings.metric,
        "players": list(study.players),
        "scenarios": len(study.scenarios),
        **({"hours": [each.name for each in study.scenarios]} if study.has_a_year else {}),
        "outages": len(study.outages),
        "states": len(study.states),
        "outage_screening": "yes" if study.screens_outages else "no",
        "method": choice.method,
        "most_solves": choice.solves,
        "min_worker_memory_mb": round(study.memory_bytes(plain=False)[0] / 1e6),
    }


def solve(study: InvestmentStudy, run: "Run") -> None:
    from ....solvers.studies.investment import InvestmentSolver, lower_bound
    from ...report import weak_points
    from ...runs.brackets import bracket
    from ...runs.dispatcher import Spread
    from .explanation import explain, groupings
    from .survey import Survey, refuse_unsecurable, survey

    # Each metric has a log of its own, since it decides which of several optima a solve ends in.
    tie_break, log_path, first = study.settings.metric.replace("objective", ""), "solves", run.stored_split()
    if first is not None and first["tie_break"] != tie_break:
        log_path = f"solves_{study.settings.metric}"
    stored = run.stored_split(log_path)
    split, empty = survey(study, run, tie_break) if stored is None else Survey(Split(**stored), {})
    refuse_unsecurable(study, split)
    if skipped := [study.outages[at].name for at in split.skipped_outages]:
        count = count_of(len(skipped), "outage")
        run.note(
            f"{count} cannot be secured without options, and went unstudied in every coalition: {some_of(skipped)}."
        )
    recipe = partial(InvestmentSolver, split=split, plain=run.plain)
    solver, min_buses = recipe(WorkerCache(study)), MIN_BUSES_TO_SPREAD[study.is_linear(after_outage=True)]
    for note in _concession_notes(solver.study):
        run.note(note)
    large = {at for at, part in enumerate(solver.parts) if len(part.states) * len(study.grid.buses) >= min_buses}
    spread = Spread(large, solver.steps) if large and study.screens_outages and not run.plain else None
    game, causes = _game(solver.study, split, solver.parts), groupings(study)
    has_rules, settings = study.player_relations.bind, study.settings.game
    planned = None
    if has_rules and settings.method == "plan" and settings.keep:
        planned = plan.PlanSearch(study, run, split, None).best()
    options: dict[str, Any] = {"log_path": log_path, "split": split._asdict(), "spread": spread, "empty": empty}
    run.play(game, recipe, groupings=causes, planned=planned and planned.players, **options)
    if "" not in run.played_groups:  # the screening has failed
        return
    bracket(run, main := run.results_of(), study.players, recipe, lower_bound)
    run.keep(weak_points.WEAK_POINTS, explain(study, run, main, solver, recipe))
    if has_rules:
        _keep_plan(study, run, split, planned)


def _keep_plan(study: InvestmentStudy, run: "Run", split: Split, planned: plan.Plan | None) -> None:
    from ...store.arrays import write_array

    if not planned and (known := run.results_of("screen" if study.settings.game.keep else "")).is_complete:
        try:
            planned = plan.PlanSearch(study, run, split, known).best()
        except Unsolvable as error:
            run.note(f"No plan is given, since a solve failed in the search for one that keeps to the rules: {error}.")
    run.keep(plan.PLAN, planned and planned._asdict())
    if planned:
        meaning = "what the best plan that keeps to excludes and requires uses"
        units = " or ".join(dict.fromkeys(option.terms.SIZE[1] for option in study.options))
        write_array(run.root, "planned", ("decision",), np.array(planned.used), units, meaning)


def _concession_notes(study: InvestmentStudy) -> list[str]:
    notes, concessions = [], study.concessions.values()
    if lowered := sorted((each for each in concessions if each.generators), key=lambda each: -sum(each.give_way_mw)):
        notes.append(
            f"Least outputs give way in {count_of(len(lowered), 'state')}, in every coalition, and by at most "
            f"{sum(lowered[0].give_way_mw):,.5g} MW, in {study.state_name(lowered[0].state)}."
        )
    if dark := [study.state_name(each.state) for each in concessions if each.goes_dark]:
        notes.append(f"An island cannot be kept within its limits, and goes dark, in {some_of(dark)}.")
    return notes


def inspect(study: InvestmentStudy, results: "Results", names: list[str], state: str, step: int | None) -> Any:
    from .explanation import inspect_coalition

    if step:
        example = f'--state "{study.scenarios[-1].name}"'
        raise InputError(f"--step: an investment study has scenarios; choose one with --state, such as {example}")
    return inspect_coalition(study, results, names, state)


def values_are(study: dict[str, Any]) -> str:
    if study["objective"] == "cost" and any(option.get("cost") for option in study["options"]):
        return "Each is what an option saves after its own cost. Options without a cost key count as free."
    return "Each is what an option saves before its own cost, which is not counted."


def findings(results: "Results") -> list[str]:
    from ...report import weak_points

    return [*plan.findings(results), *weak_points.findings(results)]


def snippet(results: "Results") -> str:
    from ...report import weak_points

    is_priced = results.attributes["study"]["objective"] == "cost"
    return weak_points.snippet(results, "a cost or an activation_cost" if is_priced else "")


def figures(results: "Results") -> "list[Drawing]":
    from ...report.figures.network import loading_maps
    from ...report.weak_points import Operated, loading_layers, stored
    from .figures import operation_map

    if not (results.grid and (weak := stored(results))):
        return []
    has_prices = results.attributes["study"]["objective"] == "cost"
    drawn = [operation_map(results.grid, Operated(*weak.operated), has_prices=has_prices)] if weak.operated else []
    if layers := [layer for layer in loading_layers(results) if layer.marks]:
        drawn.append(loading_maps(results.grid, layers))
    return drawn


def _game(study: InvestmentStudy, split: Split, parts: list[StudyPart]) -> Game:
    settings, units = study.settings, study.network.generators
    is_expectation = abs(sum(state.weight for state in study.states) - 1) < 1e-3
    objective = Quantity("expected cost" if is_expectation else "weighted cost", f"{settings.currency}/h")
    if settings.objective == "curtailment":
        expected = "expected " if settings.scenario_keys.weigh_curtailment else ""
        objective = Quantity(f"{expected}load curtailment over all states", "MW")
    futures = study.horizon.futures
    hours = [
        {"name": each.name, "scenario": futures[each.future].name, "step": each.step + 1}
        | {"probability": each.probability, "reason": each.reason}
        for each in (study.scenarios if study.has_a_year else ())
    ]

    def min_mw(state: int) -> Floats:
        return study.hour(study.states[state].scenario).min_mw

    return Game(
        title=f"{settings.model.upper()} investment game",
        players=study.players,
        descriptions=tuple(player.description for player in study.roster),
        metrics={
            "objective": objective,
            "worst-bus": Quantity("largest curtailment at one bus", "MW", is_maximum=True),
            "worst-state": Quantity("largest curtailment in one state", "MW", is_maximum=True),
        },
        metric=settings.metric,
        decisions=tuple(Quantity(option.name, option.terms.SIZE[1]) for option in study.options),
        players_relax=True,
        parts=tuple(Part(part.name, part.weight) for part in parts),
        harmful=study.harmful_players,
        is_convex=settings.model == "dc",
        floor=0.0 if settings.objective == "curtailment" else None,
        facts={
            "option_descriptions": [option.description for option in study.options],
            "has_free_options": not all(option.cost.per_h for option in study.options),
            "hours": hours,
            "sites": study.sites,
            "unsecurable": [
                [study.outages[at].name, why] for at, why in zip(split.skipped_outages, split.unmet_limits, strict=True)
            ],
            "give_way": [
                [study.state_name(each.state), str(units.name[unit]), float(min_mw(each.state)[unit]), mw]
                for each in study.concessions.values()
                for unit, mw in zip(each.generators, each.give_way_mw, strict=True)
            ],
            "option_limits": [option.terms.size for option in study.options],
            "rules": study.player_relations.in_words(study.players),
        },
    )


def as_json(results: "Results") -> dict[str, Any]:
    if "" not in results.games:
        return {}
    hours = results.games[""].game.facts.get("hours")
    return ({"hours": hours} if hours else {}) | plan.as_json(results)


def tables(results: "Results") -> list[Table]:
    from ...report import weak_points

    main = results.games[""]
    own = [*_by_cause(main, "outage"), *_by_cause(main, "scenario"), *plan.tables(results)]
    own += weak_points.tables(results)
    if give_way := main.game.facts.get("give_way"):
        header = ("in", "generator", "least output (MW)", "gives way by (MW)")
        legend = "The least that secures the state without options. An outage also has what its intact state has."
        own.append(Table("give_way", "Least outputs that give way", header, give_way, legend=legend, terminal_rows=5))
    if skipped := main.game.facts.get("unsecurable"):
        title = "Outages that no shedding secures, which every coalition leaves out"
        own.append(Table("unsecurable", title, ("outage", "limit"), skipped))
    if hours := main.game.facts.get("hours"):
        rows = [(each["name"], each["step"], each["probability"], each["reason"]) for each in hours]
        header = ("hour", "step", "probability", "picked for")
        own.append(Table("hours", "The hours of the year in which the game is played", header, rows, terminal_rows=12))
    return own


def _by_cause(main: "GameResults", cause: str) -> list[Table]:
    from ...report.summary import noise_of, ranked_players

    if not (main.is_complete and main.has(f"shapley_by_{cause}")) or len(labels := main.array(cause).tolist()) < 2:
        return []
    values, noise = main.array(f"shapley_by_{cause}"), noise_of(main)
    rows = [
        (main.game.players[player], labels[at], float(values[player, at]))
        for player in ranked_players(main)
        for at in np.argsort(-np.abs(values[player]), kind="stable")[: np.sum(np.abs(values[player]) > noise)]
    ]
    header, legend = ("option", cause, f"share ({main.game.shared.units})"), "An option's shares add up to its value."
    return [
        Table(f"shapley_by_{cause}", f"Each option's value, by {cause}", header, rows, legend=legend, terminal_rows=8)
    ]
