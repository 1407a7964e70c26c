"""A redispatch study in words and tables: totals, shares by operator, and AC beside DC."""

import math
from collections import defaultdict
from itertools import combinations

from ....solvers.outcome import resolution
from ...formatting import amount
from ...report.tables import Cell, Table
from ...store.results import GameResults, Results

LEFT_OUT = "redispatch cost of the branches that were not kept"
NOTICEABLE_MW = 1e-3


def findings(results: Results) -> list[str]:
    found = {table.name: table for table in tables(results)}
    sentences = [] if main_games(results)[0].game.players else [f"{found['totals'].title}."]
    if (operators := found.get("operators")) and len(operators.rows) > 1:
        name, share, *_ = operators.rows[0]
        sentences.append(
            f"Operator {name} carries most: {amount(float(share), main_games(results)[0].game.shared.units)}."
        )
    if "ac_beside_dc" in found:
        ac, dc = (amount(game.grand - game.empty, game.game.shared.units) for game in main_games(results))
        sentences.append(
            f"The DC model shares out {dc} where AC shares {ac}, and {found['ac_beside_dc'].title.split(': ')[1]}."
        )
    game = main_games(results)[0].game
    mean = " on average" if game.summed else ""
    if (overload_mw := game.facts.get("overload_mw", 0.0)) > NOTICEABLE_MW:
        sentences.append(
            f"Redispatch does not make the grid secure: the branches' largest overloads after an outage still add up "
            f"to {amount(overload_mw, 'MW')}{mean}. They are in no cost."
        )
    if (shortfall_mw := game.facts.get("shortfall_mw", 0.0)) > NOTICEABLE_MW:
        sentences.append(
            f"The grid cannot take all least outputs, so they give way by {amount(shortfall_mw, 'MW')}{mean}."
        )
    return sentences


def main_games(results: Results) -> list[GameResults]:
    return [game for name, game in results.games.items() if name in ("", "dc")]


def tables(results: Results) -> list[Table]:
    games = main_games(results)
    units = games[0].game.shared.units
    columns = [f"{game.game.facts['model']} ({units})" for game in games]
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
    name = f"{game.game.facts['model'].lower()}_shapley_by_step"
    return Table(name, "What each step adds to the Shapley values", header, rows, is_shown=False)


def _congested(game: GameResults) -> set[str]:
    """The game's players, and the branches that a screening left out of it."""
    return set(game.game.facts["operator_shares"])


def _totals(game: GameResults) -> dict[str, float]:
    unconstrained = game.game.facts["unconstrained_cost"]
    constrained = game.grand if len(game.game.players) == len(_congested(game)) else game.game.facts["constrained_cost"]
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
        for operator, share in game.game.facts["operator_shares"][player].items():
            totals[operator] += value * share
    return totals


def _side_by_side(games: list[GameResults], columns: list[str]) -> Table:
    """A branch that plays in one model only has no value in the other, and counts there as 0."""
    (ac, dc), (in_ac, in_dc), noise = map(_shares, games), map(_congested, games), resolution(games[0].grand)
    players = sorted(ac | dc, key=lambda name: (-round(ac.get(name, 0.0) / noise), -dc.get(name, 0.0)))
    overtakes: dict[str, list[str]] = defaultdict(list)
    for above, below in combinations(players, 2):
        if ac.get(above, 0.0) > ac.get(below, 0.0) + noise and dc.get(below, 0.0) > dc.get(above, 0.0) + noise:
            overtakes[below].append(above)
    rows: list[tuple[Cell, ...]] = [
        (
            name,
            "both" if name in in_ac & in_dc else "AC only" if name in in_ac else "DC only",
            ac.get(name, math.nan),
            dc.get(name, math.nan),
            " ".join(overtakes.get(name, ())),
        )
        for name in players
    ]
    title = "AC beside DC: " + ("the ranking flips" if overtakes else "no two branches change places")
    return Table("ac_beside_dc", title, ("player", "congested in", *columns, "in DC it overtakes"), rows)
