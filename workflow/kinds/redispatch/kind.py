"""The redispatch game: players are congested branches, and a coalition's value is what its limits cost."""

from functools import partial
from typing import TYPE_CHECKING, Any

from ....cases.errors import InputError
from ....cases.studies.redispatch import RedispatchStudy, load_redispatch
from ....solvers.conditions import FlowModel
from ....solvers.outcome import CoalitionSolver
from ....solvers.tasks import Task, WorkerCache
from . import figures as drawings
from . import tables as report
from .game import game_of, group_of

if TYPE_CHECKING:
    from ...runs.run import Run

load = load_redispatch
findings, tables, figures = report.findings, report.tables, drawings.figures


def describe(study: RedispatchStudy) -> dict[str, Any]:
    listed = study.listed_players
    return {
        "model": study.settings.model,
        "players_from": study.settings.congestion.players if listed is None else "the study's list",
        "players": None if listed is None else [study.player_name(branch) for branch in listed],
        "method": study.settings.game.method,
        "most_solves": None if listed is None or study.year else study.settings.game.max_coalitions(len(listed)),
        "outside_limit": study.settings.congestion.outside_limit,
        "operators": len(set(study.bus_operators)),
        "outages": len(study.outages) if study.settings.security else None,
        "steps": study.year.profiles.steps if study.year else None,
    }


def solve(study: RedispatchStudy, run: "Run") -> None:
    if study.year:
        from .year import play_year

        play_year(study, run)
        return
    found = run.remember([Task(f"find_{model}_congestion", _congestion, (model,)) for model in study.models])
    for model, congestion in zip(study.models, found, strict=True):
        if fault := study.settings.game.fault_with(len(congestion["branches"])):
            rows = study.network.branches.row[congestion["branches"]].tolist()
            raise InputError(f"{study.name}: game: {fault}. The {model.upper()} model overloads the rows {rows}")
    for model, congestion in zip(study.models, found, strict=True):
        recipe = partial(_solver, model=model, congestion=congestion, plain=run.plain)
        ratings = study.network.branches.rating_mva[congestion["branches"]]
        loadings = [
            f"{own:,.0f} of {most:,.0f} MVA" for own, most in zip(congestion["loading_mva"], ratings, strict=True)
        ]
        run.play(game_of(study, model, congestion, loadings), recipe, group=group_of(study, model))


def _congestion(cache: WorkerCache, model: FlowModel) -> dict[str, Any]:
    from ....solvers.studies.redispatch.congestion import find_congestion

    return find_congestion(cache.study, model)


def _solver(cache: WorkerCache, *, model: FlowModel, congestion: dict[str, Any], plain: bool) -> CoalitionSolver:
    from ....solvers.studies.redispatch.solver import RedispatchSolver

    return RedispatchSolver(cache.study, model, congestion, plain=plain)
