"""The investment game: players are options, and a coalition's value is what it saves."""

from functools import partial
from typing import TYPE_CHECKING, Any

from ....cases.errors import InputError, count_of, some_of
from ....cases.studies.investment.parts import Split, StudyPart, state_name
from ....cases.studies.investment.study import InvestmentStudy, load_investment
from ....solvers.tasks import WorkerCache
from ...games.game import Game, Part, Quantity
from . import tables as report

if TYPE_CHECKING:
    from ...report.figures.canvas import Drawing
    from ...runs.run import Run
    from ...store.results import Results

MIN_BUSES_TO_SPREAD = (20_000, 200_000)
"""A part's states times the buses, for a nonlinear model and for a linear one."""

load, tables = load_investment, report.tables


def describe(study: InvestmentStudy) -> dict[str, Any]:
    return {
        "model": study.settings.model,
        "objective": study.settings.objective,
        "metric": study.settings.metric,
        "players": list(study.players),
        "scenarios": len(study.scenarios),
        "outages": len(study.outages),
        "states": len(study.states),
        "outage_screening": "yes" if study.screens_outages else "no",
        "method": study.settings.game.method,
        "most_solves": study.settings.game.max_coalitions(len(study.players)),
        "min_worker_memory_mb": round(study.memory_bytes(plain=False)[0] / 1e6),
    }


def solve(study: InvestmentStudy, run: "Run") -> None:
    from ....solvers.studies.investment.solver import InvestmentSolver
    from ...report import weak_points
    from ...runs.brackets import bracket
    from ...runs.dispatcher import Spread
    from .causes import groupings
    from .explanation import explain
    from .survey import Survey, refuse_unsecurable, survey

    # Each metric has a log of its own, since it decides which of several optima a solve ends in.
    least, log_path, first = study.settings.metric.replace("objective", ""), "solves", run.stored_split()
    if first is not None and first["least"] != least:
        log_path = f"solves_{study.settings.metric}"
    stored = run.stored_split(log_path)
    split, empty = survey(study, run, least) if stored is None else Survey(Split(**stored), {})
    refuse_unsecurable(study, split)
    if skipped := [study.outages[at].name for at in split.skipped_outages]:
        count = count_of(len(skipped), "outage")
        run.note(
            f"{count} cannot be secured without options, and went unstudied in every coalition: {', '.join(skipped)}."
        )
    recipe = partial(InvestmentSolver, split=split, plain=run.plain)
    solver, min_buses = recipe(WorkerCache(study)), MIN_BUSES_TO_SPREAD[study.is_linear(after_outage=True)]
    for note in _concession_notes(solver.study):
        run.note(note)
    large = {at for at, part in enumerate(solver.parts) if len(part.states) * len(study.grid.buses) >= min_buses}
    spread = Spread(large, solver.steps) if large and study.screens_outages and not run.plain else None
    game, causes = _game(solver.study, split, solver.parts), groupings(study)
    run.play(game, recipe, log_path=log_path, split=split._asdict(), spread=spread, empty=empty, groupings=causes)
    bracket(run, main := run.results_of(), study.players, recipe, _lower_bound)
    run.keep(weak_points.WEAK_POINTS, explain(study, run, main, solver, recipe))


def _concession_notes(study: InvestmentStudy) -> list[str]:
    notes, concessions = [], study.concessions.values()
    if lowered := sorted((each for each in concessions if each.generators), key=lambda each: -sum(each.give_way_mw)):
        notes.append(
            f"Least outputs give way in {count_of(len(lowered), 'state')}, in every coalition, and by at most "
            f"{sum(lowered[0].give_way_mw):,.5g} MW, in {state_name(study, lowered[0].state)}."
        )
    if dark := [state_name(study, each.state) for each in concessions if each.goes_dark]:
        notes.append(f"An island cannot be kept within its limits, and goes dark, in {some_of(dark)}.")
    return notes


def _lower_bound(*arguments: Any) -> float:
    from ....solvers.studies.investment.relaxation import lower_bound

    return lower_bound(*arguments)


def inspect(study: InvestmentStudy, results: "Results", names: list[str], state: str, step: int | None) -> Any:
    from .examination import inspect_coalition

    if step:
        raise InputError(
            '--step: an investment study has scenarios; choose one with --state, such as --state "scenario 2"'
        )
    return inspect_coalition(study, results, names, state)


def values_are(study: dict[str, Any]) -> str:
    if study["objective"] == "cost" and any(option.get("cost") for option in study["options"]):
        return "Each is what an option saves after its own cost. Options without a cost key count as free."
    return "Each is what an option saves before its own cost, which is not counted."


def findings(results: "Results") -> list[str]:
    from ...report import weak_points

    return weak_points.findings(results)


def snippet(results: "Results") -> str:
    from ...report import weak_points

    is_priced = results.attributes["study"]["objective"] == "cost"
    return weak_points.snippet(results, "a cost or an activation_cost" * is_priced)


def figures(results: "Results") -> "list[Drawing]":
    from ...report.figures.network import loading_maps
    from ...report.weak_points import loading_layers

    layers = [layer for layer in loading_layers(results) if layer.marks]
    return [loading_maps(results.grid, layers)] if layers and results.grid else []


def _game(study: InvestmentStudy, split: Split, parts: list[StudyPart]) -> Game:
    settings, units = study.settings, study.network.generators
    is_expectation = abs(sum(state.weight for state in study.states) - 1) < 1e-3
    objectives = {
        "curtailment": Quantity(
            "expected " * settings.scenarios.weigh_curtailment + "load curtailment over all states", "MW"
        ),
        "cost": Quantity("expected cost" if is_expectation else "weighted cost", f"{settings.currency}/h"),
    }
    return Game(
        title=f"{settings.model.upper()} investment game",
        players=study.players,
        descriptions=tuple(player.description for player in study.roster),
        metrics={
            "objective": objectives[settings.objective],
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
            "sites": study.sites,
            "unsecurable": [
                [study.outages[at].name, why] for at, why in zip(split.skipped_outages, split.unmet_limits, strict=True)
            ],
            "give_way": [
                [state_name(study, each.state), str(units.name[unit]), float(units.p_min_mw[unit]), mw]
                for each in study.concessions.values()
                for unit, mw in zip(each.generators, each.give_way_mw, strict=True)
            ],
            "option_limits": [option.terms.size for option in study.options],
        },
    )
