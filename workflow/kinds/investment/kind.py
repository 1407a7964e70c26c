"""The investment game: players are options, and a coalition's value is what it saves."""

from functools import partial
from typing import TYPE_CHECKING, Any

from ....cases.errors import count_of
from ....cases.studies.investment.parts import Split, StudyPart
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
    from ...runs.dispatcher import Spread
    from .survey import Survey, refuse_unsecurable, survey

    split, empty = survey(study, run) if (stored := run.stored_split()) is None else Survey(Split(**stored), {})
    refuse_unsecurable(study, split)
    if skipped := [study.outages[at].name for at in split.skipped_outages]:
        count = count_of(len(skipped), "outage")
        run.note(
            f"{count} cannot be secured without options, and went unstudied in every coalition: {', '.join(skipped)}."
        )
    recipe = partial(InvestmentSolver, split=split, plain=run.plain)
    solver, min_buses = recipe(WorkerCache(study)), MIN_BUSES_TO_SPREAD[study.is_linear(after_outage=True)]
    large = {at for at, part in enumerate(solver.parts) if len(part.states) * len(study.grid.buses) >= min_buses}
    spread = Spread(large, solver.steps) if large and study.screens_outages and not run.plain else None
    run.play(_game(study, split, solver.parts), recipe, split=split._asdict(), spread=spread, empty=empty)


def findings(results: "Results") -> list[str]:
    return []


def figures(results: "Results") -> "list[Drawing]":
    return []


def _game(study: InvestmentStudy, split: Split, parts: list[StudyPart]) -> Game:
    settings = study.settings
    is_expectation = abs(sum(state.weight for state in study.states) - 1) < 1e-3
    objectives = {
        "curtailment": Quantity("load curtailment over all states", "MW"),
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
        facts={
            "option_descriptions": [option.description for option in study.options],
            "has_free_options": not all(option.cost.per_h for option in study.options),
            "sites": study.sites,
            "unsecurable": [
                [study.outages[at].name, why] for at, why in zip(split.skipped_outages, split.unmet_limits, strict=True)
            ],
            "option_limits": [option.terms.size for option in study.options],
        },
    )
