"""The redispatch game: players are congested branches, and a coalition's value is what its limits cost."""

import math
from functools import partial
from typing import TYPE_CHECKING, Any

from ...cases.errors import InputError
from ...cases.redispatch import RedispatchStudy, load_redispatch
from ...cases.settings import MOST_EXACT_PLAYERS
from ...solvers.conditions import FlowModel
from ...solvers.outcome import CoalitionSolver
from ..games.game import Game, Quantity
from ..report.tables import Table

if TYPE_CHECKING:
    from ..session import Session
    from ..store.results import Results

load = load_redispatch


def describe(study: RedispatchStudy) -> dict[str, Any]:
    listed = study.listed_players
    return {
        "model": study.settings.model,
        "players_from": study.settings.congestion.players if listed is None else "the study's list",
        "players": None if listed is None else [study.player_name(branch) for branch in listed],
        "outside_limit": study.settings.congestion.outside_limit,
        "operators": len(set(study.bus_operators)),
    }


def solve(study: RedispatchStudy, session: "Session") -> None:
    found = session.remember({f"find_{model}_congestion": partial(_congestion, model=model) for model in study.models})
    for model, congestion in zip(study.models, found, strict=True):
        if (count := len(congestion["branches"])) > MOST_EXACT_PLAYERS:
            raise InputError(
                f"{study.name}: congestion.players: {count} branches are overloaded in the {model.upper()} model, and "
                f"an exact game has at most {MOST_EXACT_PLAYERS} players. List some of their rows: "
                f"{study.network.branches.row[congestion['branches']].tolist()}"
            )
    for model, congestion in zip(study.models, found, strict=True):
        pairs = zip(congestion["branches"], congestion["lifted_mva"], strict=True)
        lifted_mva = {branch: math.inf if limit is None else limit for branch, limit in pairs}
        recipe = partial(_solver, model=model, lifted_mva=lifted_mva, plain=session.plain)
        session.play(_game(study, model, congestion), recipe, group="" if model == study.models[0] else model)


def tables(results: "Results") -> list[Table]:
    from ..report.congestion import congestion_tables

    return congestion_tables(list(results.games.values()))


def _game(study: RedispatchStudy, model: FlowModel, congestion: dict[str, Any]) -> Game:
    network, branches = study.network, congestion["branches"]
    players = tuple(study.player_name(branch) for branch in branches)
    return Game(
        title=f"{model.upper()} redispatch game",
        players=players,
        descriptions=tuple(
            f"{network.corridor_name(branch)}, {loading:,.0f} of {network.branches.rating_mva[branch]:,.0f} MVA"
            for branch, loading in zip(branches, congestion["loading_mva"], strict=True)
        ),
        metrics={"objective": Quantity("generation cost", f"{study.settings.currency}/h")},
        metric="objective",
        decisions=tuple(Quantity(player, "MVA") for player in players),
        players_relax=False,
        facts={
            "model": model.upper(),
            "unconstrained_cost": congestion["unconstrained_cost"],
            "operator_shares": [study.operator_shares(branch) for branch in branches],
        },
    )


def _congestion(study: RedispatchStudy, *, model: FlowModel) -> dict[str, Any]:
    from ...solvers.redispatch.congestion import find_congestion

    return find_congestion(study, model)


def _solver(study: RedispatchStudy, *, model: FlowModel, lifted_mva: dict[int, float], plain: bool) -> CoalitionSolver:
    from ...solvers.redispatch.solver import RedispatchSolver

    return RedispatchSolver(study, model, lifted_mva, plain=plain)
