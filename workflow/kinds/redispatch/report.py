"""A redispatch study in words, tables and figures: totals, shares by operator, and AC beside DC."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial
from itertools import combinations
from typing import Any

from ....solvers.outcome import resolution
from ...formatting import amount
from ...report.figures.canvas import Drawing, drawing
from ...report.figures.charts import bars, bars_height_in
from ...report.tables import Cell, Table
from ...store.results import GameResults, Results

LEFT_OUT = "redispatch cost of the branches that were not kept"
NOTICEABLE_MW = 1e-3
MAX_BARS = 30


@dataclass(frozen=True)
class Facts:
    """What a game stores beside its values. Over a year, the costs are sums and the powers are means."""

    model: str
    unconstrained_cost: float
    constrained_cost: float
    operator_shares: dict[str, dict[str, float]]
    """By congested branch, even if a screening has left it out of the game, and then by operator."""
    sites: dict[str, list[Any]] = field(default_factory=dict)
    overload_mw: float = 0.0
    shortfall_mw: float = 0.0

    @classmethod
    def of(cls, game: GameResults) -> "Facts":
        return cls(**game.game.facts)


def findings(results: Results) -> list[str]:
    found, games = {table.name: table for table in tables(results)}, main_games(results)
    game, facts = games[0].game, Facts.of(games[0])
    sentences = [] if game.players else [f"{found['totals'].title}."]
    if (operators := found.get("operators")) and len(operators.rows) > 1:
        name, share, *_ = operators.rows[0]
        sentences.append(f"Operator {name} carries most: {amount(float(share), game.shared.units)}.")
    if "ac_beside_dc" in found:
        ac, dc = (amount(each.grand - each.empty, game.shared.units) for each in games)
        sentences.append(f"The DC model shares out {dc} where AC shares {ac}, and {_verdict(_ranked(games))}.")
    mean = " on average" if game.summed else ""
    if facts.overload_mw > NOTICEABLE_MW:
        sentences.append(
            f"Redispatch does not make the grid secure: the branches' largest overloads after an outage still add up "
            f"to {amount(facts.overload_mw, 'MW')}{mean}. They are in no cost."
        )
    if facts.shortfall_mw > NOTICEABLE_MW:
        sentences.append(
            f"The grid cannot take all least outputs, so they give way by {amount(facts.shortfall_mw, 'MW')}{mean}."
        )
    return sentences


def figures(results: Results) -> list[Drawing]:
    games, titles = main_games(results), {"ac_beside_dc": "AC beside DC", "operators": "Shares by operator"}
    main, drawn = games[0].game, []
    caption = f"{'Estimated ' if main.method == 'sampled' else ''}Shapley values of the redispatch cost."
    for table in tables(results):
        if table.name in titles and len(rows := table.rows[:MAX_BARS]) > 1:
            columns = [at for at, is_numeric in enumerate(table.numeric_columns) if is_numeric]
            series = {
                Facts.of(game).model: [float(row[at]) for row in rows] for game, at in zip(games, columns, strict=True)
            }
            labels = [str(row[0]) for row in rows]
            draw = partial(bars, labels=labels, series=series, units=main.shared.units, stacked=False)
            drawn.append(drawing(table.name, titles[table.name], caption, bars_height_in(len(rows)), draw))
    return drawn


def main_games(results: Results) -> list[GameResults]:
    return [game for name, game in results.games.items() if name in ("", "dc")]


def tables(results: Results) -> list[Table]:
    games = main_games(results)
    units = games[0].game.shared.units
    columns = [f"{Facts.of(game).model} ({units})" for game in games]
    by_game = [_totals(game) for game in games]
    totals: list[tuple[Cell, ...]] = [
        (label, *(each[label] for each in by_game))
        for label in by_game[0]
        if label != LEFT_OUT or any(len(game.game.players) < len(_congested(game)) for game in games)
    ]
    title = "Costs" if any(game.game.players for game in games) else "No branch is congested, so nothing is shared out"
    found = [Table("totals", title, ("cost", *columns), totals)]
    shares = [_shares(game) for game in games]
    if not any(shares) or any(math.isnan(share) for by_player in shares for share in by_player.values()):
        return found
    if games[0].game.method == "sampled":
        columns = [f"{column}, estimated" for column in columns]
    by_operator = [_by_operator(game) for game in games]
    operators = sorted({name for each in by_operator for name in each}, key=lambda name: (-by_operator[0][name], name))
    rows: list[tuple[Cell, ...]] = [(name, *(each[name] for each in by_operator)) for name in operators]
    found.append(Table("operators", "Shapley values by operator", ("operator", *columns), rows))
    found += [_by_step(game) for game in games if game.game.summed]
    if len(games) == 2:
        found.append(_side_by_side(games, columns))
    return found


def _by_step(game: GameResults) -> Table:
    header = ("step", *(f"{name} ({game.game.shared.units})" for name in game.game.players))
    rows = [
        (name, *own) for name, own in zip(game.array("step").tolist(), game.array("step_shapley").tolist(), strict=True)
    ]
    name = f"{Facts.of(game).model.lower()}_shapley_by_step"
    return Table(name, "What each step adds to the Shapley values", header, rows, is_shown=False)


def _congested(game: GameResults) -> set[str]:
    """The game's players, and the branches that a screening left out of it."""
    return set(Facts.of(game).operator_shares)


def _totals(game: GameResults) -> dict[str, float]:
    unconstrained = Facts.of(game).unconstrained_cost
    constrained = game.grand if len(game.game.players) == len(_congested(game)) else Facts.of(game).constrained_cost
    return {
        "cost without any branch limit": unconstrained,
        "congestion cost that no player carries": game.empty - unconstrained,
        "redispatch cost shared among the players": game.grand - game.empty,
        LEFT_OUT: constrained - game.grand,
        "cost with every limit": constrained,
    }


def _shares(game: GameResults) -> dict[str, float]:
    return dict(zip(game.game.players, game.by_player("shapley").tolist(), strict=True))


def _by_operator(game: GameResults) -> dict[str, float]:
    totals: dict[str, float] = defaultdict(float)
    for player, value in _shares(game).items():
        for operator, share in Facts.of(game).operator_shares[player].items():
            totals[operator] += value * share
    return totals


def _ranked(games: list[GameResults]) -> dict[str, list[str]]:
    """The players of either model, the dearest in AC first, each with those that it overtakes in DC. A branch that
    plays in one model only counts as 0 in the other."""
    (ac, dc), noise = map(_shares, games), resolution(games[0].grand)
    players = sorted(ac | dc, key=lambda name: (-round(ac.get(name, 0.0) / noise), -dc.get(name, 0.0)))
    overtaken: dict[str, list[str]] = {name: [] for name in players}
    for above, below in combinations(players, 2):
        if ac.get(above, 0.0) > ac.get(below, 0.0) + noise and dc.get(below, 0.0) > dc.get(above, 0.0) + noise:
            overtaken[below].append(above)
    return overtaken


def _verdict(ranked: dict[str, list[str]]) -> str:
    return "the ranking flips" if any(ranked.values()) else "no two branches change places"


def _side_by_side(games: list[GameResults], columns: list[str]) -> Table:
    (ac, dc), (in_ac, in_dc), ranked = map(_shares, games), map(_congested, games), _ranked(games)
    rows: list[tuple[Cell, ...]] = [
        (
            name,
            "both" if name in in_ac & in_dc else "AC only" if name in in_ac else "DC only",
            ac.get(name, math.nan),
            dc.get(name, math.nan),
            " ".join(overtaken),
        )
        for name, overtaken in ranked.items()
    ]
    header = ("player", "congested in", *columns, "in DC it overtakes")
    return Table("ac_beside_dc", f"AC beside DC: {_verdict(ranked)}", header, rows)
