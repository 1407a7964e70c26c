"""The redispatch game: players are congested branches, and a coalition's value is what its limits cost."""

import math
from functools import partial
from typing import TYPE_CHECKING, Any

from ....cases.errors import InputError
from ....cases.studies.redispatch import RedispatchStudy, load_redispatch
from ....solvers.conditions import FlowModel
from ....solvers.outcome import CoalitionSolver
from ....solvers.tasks import Task, WorkerCache
from ...games.game import Game, Quantity
from . import figures as drawings
from . import tables as report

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
        "most_solves": None if listed is None else study.settings.game.max_coalitions(len(listed)),
        "outside_limit": study.settings.congestion.outside_limit,
        "operators": len(set(study.bus_operators)),
    }


def solve(study: RedispatchStudy, run: "Run") -> None:
    found = run.remember([Task(f"find_{model}_congestion", _congestion, (model,)) for model in study.models])
    for model, congestion in zip(study.models, found, strict=True):
        if fault := study.settings.game.fault_with(len(congestion["branches"])):
            rows = study.network.branches.row[congestion["branches"]].tolist()
            raise InputError(f"{study.name}: game: {fault}. The {model.upper()} model overloads the rows {rows}")
    for model, congestion in zip(study.models, found, strict=True):
        pairs = zip(congestion["branches"], congestion["lifted_mva"], strict=True)
        lifted_mva = {branch: math.inf if limit is None else limit for branch, limit in pairs}
        recipe = partial(_solver, model=model, lifted_mva=lifted_mva, plain=run.plain)
        run.play(_game(study, model, congestion), recipe, group="" if model == study.models[0] else model)


def _game(study: RedispatchStudy, model: FlowModel, congestion: dict[str, Any]) -> Game:
    branches = congestion["branches"]
    players = tuple(study.player_name(branch) for branch in branches)
    return Game(
        title=f"{model.upper()} redispatch game",
        players=players,
        descriptions=tuple(map(partial(_description, study), branches, congestion["loading_mva"])),
        metrics={"objective": Quantity("generation cost", f"{study.settings.currency}/h")},
        metric="objective",
        decisions=tuple(Quantity(player, "MVA") for player in players),
        players_relax=False,
        facts={
            "model": model.upper(),
            "unconstrained_cost": congestion["unconstrained_cost"],
            "constrained_cost": congestion["constrained_cost"],
            "sites": {study.player_name(branch): [study.network.ends_of(branch)] for branch in branches},
            "operator_shares": {study.player_name(branch): study.operator_shares(branch) for branch in branches},
        },
    )


def _description(study: RedispatchStudy, branch: int, loading_mva: float) -> str:
    network, name = study.network, study.network.branches.name[branch]
    text = f"{network.corridor_name(branch)}, {loading_mva:,.0f} of {network.branches.rating_mva[branch]:,.0f} MVA"
    return text if name == study.player_name(branch) else f"{name}: {text}"


def _congestion(cache: WorkerCache, model: FlowModel) -> dict[str, Any]:
    from ....solvers.studies.redispatch.congestion import find_congestion

    return find_congestion(cache.study, model)


def _solver(cache: WorkerCache, *, model: FlowModel, lifted_mva: dict[int, float], plain: bool) -> CoalitionSolver:
    from ....solvers.studies.redispatch.solver import RedispatchSolver

    return RedispatchSolver(cache.study, model, lifted_mva, plain=plain)
