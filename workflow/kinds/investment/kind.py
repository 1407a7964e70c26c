"""The investment game: players are options, and a coalition's value is what it saves."""

from functools import partial
from typing import TYPE_CHECKING, Any

from ....cases.studies.investment.study import InvestmentStudy, load_investment
from ....solvers.outcome import CoalitionSolver
from ...games.game import Game, Part, Quantity
from . import tables as report

if TYPE_CHECKING:
    from ...report.figures.canvas import Drawing
    from ...runs.run import Run
    from ...store.results import Results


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
    }


def solve(study: InvestmentStudy, run: "Run") -> None:
    count = run.part_count(1 if run.plain else study.max_part_count, len(study.players))
    run.play(_game(study, count), partial(_solver, part_count=count, plain=run.plain))


def findings(results: "Results") -> list[str]:
    return []


def figures(results: "Results") -> "list[Drawing]":
    return []


def _game(study: InvestmentStudy, part_count: int) -> Game:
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
        parts=tuple(Part(part.name, part.weight) for part in study.parts(part_count)),
        facts={
            "option_descriptions": [option.description for option in study.options],
            "has_free_options": not all(option.cost.per_h for option in study.options),
            "sites": {
                player.name: [list(study.options[option].buses) for option in player.options] for player in study.roster
            },
            "option_limits": [option.terms.size for option in study.options],
        },
    )


def _solver(study: InvestmentStudy, *, part_count: int, plain: bool) -> CoalitionSolver:
    from ....solvers.studies.investment import InvestmentSolver

    return InvestmentSolver(study, part_count, plain=plain)
