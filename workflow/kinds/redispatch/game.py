"""The description of a redispatch game, of one hour or of a year."""

from collections.abc import Sequence
from typing import Any

from ....cases.studies.redispatch import RedispatchStudy
from ....solvers.conditions import FlowModel
from ...games.game import Game, Quantity


def group_of(study: RedispatchStudy, model: FlowModel) -> str:
    return "" if model == study.models[0] else model


def game_of(study: RedispatchStudy, model: FlowModel, congestion: dict[str, Any], remarks: Sequence[str]) -> Game:
    """`remarks` say how each player is congested."""
    branches = congestion["branches"]
    players = tuple(study.player_name(branch) for branch in branches)
    cost = Quantity("generation cost", study.settings.currency + (" a year" if study.year else "/h"))
    metrics = {"objective": cost}
    if study.overload_price and not study.year:
        metrics["overload"] = Quantity("overload that remains after outages", "MW")
        metrics["dispatch_objective"] = Quantity("generation cost with the penalty on overloads", cost.units)
    return Game(
        title=f"{model.upper()} redispatch game",
        players=players,
        descriptions=tuple(_description(study, *each) for each in zip(branches, remarks, strict=True)),
        metrics=metrics,
        minimised=list(metrics)[-1],
        metric="objective",
        decisions=tuple(Quantity(player, "MVA") for player in players if not study.year),
        players_relax=False,
        is_convex=model == "dc",
        facts={
            "model": model.upper(),
            "unconstrained_cost": congestion["unconstrained_cost"],
            "constrained_cost": congestion["constrained_cost"],
            "overload_mw": congestion["overload_mw"],
            "shortfall_mw": sum(mw for _, mw in congestion["shortfall_mw"]),
            "sites": {study.player_name(branch): [study.network.ends_of(branch)] for branch in branches},
            "operator_shares": {study.player_name(branch): study.operator_shares(branch) for branch in branches},
        },
    )


def _description(study: RedispatchStudy, branch: int, remark: str) -> str:
    name, text = study.network.branches.name[branch], f"{study.network.corridor_name(branch)}, {remark}"
    return text if name == study.player_name(branch) else f"{name}: {text}"
