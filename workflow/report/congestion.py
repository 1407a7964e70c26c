"""The tables of a redispatch study: totals, shares by operator, and AC beside DC."""

import math
from collections import defaultdict
from itertools import combinations

from ...solvers.outcome import resolution
from ..store.results import GameResults
from .tables import Cell, Table


def congestion_tables(games: list[GameResults]) -> list[Table]:
    units = games[0].game.shared.units
    columns = [f"{game.game.facts['model']} ({units})" for game in games]
    labels = (
        "cost without any branch limit",
        "congestion cost that no player carries",
        "redispatch cost shared among the players",
        "cost with all the players' limits",
    )
    totals: list[tuple[Cell, ...]] = list(zip(labels, *map(_totals, games), strict=True))
    title = "Costs" if any(game.game.players for game in games) else "No branch is congested, so nothing is shared out"
    tables = [Table("totals", title, ("cost", *columns), totals)]
    shares = [_shares(game) for game in games]
    if not any(shares) or any(math.isnan(share) for by_player in shares for share in by_player.values()):
        return tables
    if games[0].game.method == "sampled":
        columns = [f"{column}, estimated" for column in columns]
    by_operator = [_by_operator(game) for game in games]
    operators = sorted({name for each in by_operator for name in each}, key=lambda name: (-by_operator[0][name], name))
    rows: list[tuple[Cell, ...]] = [(name, *(each[name] for each in by_operator)) for name in operators]
    tables.append(Table("operators", "Shapley values by operator", ("operator", *columns), rows))
    if len(games) == 2:
        tables.append(_side_by_side(shares[0], shares[1], columns, resolution(games[0].grand)))
    return tables


def _totals(game: GameResults) -> tuple[float, ...]:
    unconstrained = game.game.facts["unconstrained_cost"]
    return unconstrained, game.empty - unconstrained, game.grand - game.empty, game.grand


def _shares(game: GameResults) -> dict[str, float]:
    return dict(zip(game.game.players, game.by_player("shapley").tolist(), strict=True))


def _by_operator(game: GameResults) -> dict[str, float]:
    totals: dict[str, float] = defaultdict(float)
    for player, value in _shares(game).items():
        for operator, share in game.game.facts["operator_shares"][player].items():
            totals[operator] += value * share
    return totals


def _side_by_side(ac: dict[str, float], dc: dict[str, float], columns: list[str], noise: float) -> Table:
    """A branch that is congested in one model only has no value in the other, and counts there as 0."""
    players = sorted(ac | dc, key=lambda name: (-round(ac.get(name, 0.0) / noise), -dc.get(name, 0.0)))
    overtakes: dict[str, list[str]] = defaultdict(list)
    for above, below in combinations(players, 2):
        if ac.get(above, 0.0) > ac.get(below, 0.0) + noise and dc.get(below, 0.0) > dc.get(above, 0.0) + noise:
            overtakes[below].append(above)
    rows: list[tuple[Cell, ...]] = [
        (
            name,
            "both" if name in ac and name in dc else "AC only" if name in ac else "DC only",
            ac.get(name, math.nan),
            dc.get(name, math.nan),
            " ".join(overtakes.get(name, ())),
        )
        for name in players
    ]
    title = "AC beside DC: " + ("the ranking flips" if overtakes else "no two branches change places")
    return Table("ac_beside_dc", title, ("player", "congested in", *columns, "in DC it overtakes"), rows)
