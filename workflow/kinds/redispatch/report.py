"""A redispatch study in words and tables: totals, shares by operator and pro rata, AC beside DC, the market's zones,
and what stores do to the bill."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, NamedTuple

from ....solvers.outcome import resolution
from ...formatting import amount
from ...report.tables import Cell, Table
from ...store.results import GameResults, Results

LEFT_OUT = "redispatch cost of the branches that were not kept"
NOTICEABLE_MW = 1e-3
STARTS, STORES = "starting_states", "store_effects"
"""The names of the kind's records."""
STORES_ARE = {"apart": "in the market only", "together": "redispatched too"}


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
    excess_mva: dict[str, float] = field(default_factory=dict)
    """By congested branch, its overload in the starting dispatch."""
    pro_rata_weight: dict[str, float] = field(default_factory=dict)
    """Likewise, its part of each step's cost if that is split in proportion to the overloads."""
    export_mw: dict[str, float] = field(default_factory=dict)
    """By zone, if the market is zonal."""
    borders: list[Any] = field(default_factory=list)
    """Each with its two zones, and its capacities in MW."""

    @classmethod
    def of(cls, game: GameResults) -> "Facts":
        return cls(**game.game.facts)


class StartingState(NamedTuple):
    """One step of the starting dispatch, for the map."""

    model: str
    when: str
    generation_mw: list[float]
    load_mw: list[float]
    """These two are by bus."""
    branches: list[str]
    flow_mw: list[float]
    loading_share: list[float]
    congested: list[int]
    """The positions of the players' branches, with the largest overload first."""


class Bill(NamedTuple):
    """Of a year, or of some of its steps. With a failure, it has no numbers."""

    market_cost: float = math.nan
    redispatch_cost: float = math.nan
    overload_mwh: float = math.nan
    """What remains after outages."""
    failure: str = ""

    @classmethod
    def summed(cls, bills: Sequence["Bill"]) -> "Bill":
        sums = (math.fsum(column) for column in zip(*(each[:3] for each in bills), strict=True))
        return next((each for each in bills if each.failure), cls._make((*sums, "")))


class StoreEffect(NamedTuple):
    name: str
    steps: str
    without: Bill
    with_it: Bill

    @property
    def failure(self) -> str:
        bills = {"without it": self.without, "with it": self.with_it}
        return next(
            (f"There is no dispatch {case}. {each.failure}" for case, each in bills.items() if each.failure), ""
        )

    @property
    def change(self) -> Bill:
        return Bill._make(
            (*(after - before for after, before in zip(self.with_it[:3], self.without[:3], strict=True)), "")
        )


class Allocation(NamedTuple):
    player: str
    excess_mva: float
    shapley: float
    pro_rata: float


def starting_states(results: Results) -> list[StartingState]:
    return [StartingState(*each) for each in results.record(STARTS) or ()]


def store_effects(results: Results) -> list[StoreEffect]:
    return [
        StoreEffect(name, steps, Bill(*one), Bill(*other)) for name, steps, one, other in results.record(STORES) or ()
    ]


def pro_rata(game: GameResults) -> list[Allocation]:
    """The same total, split both ways, with the largest value first. Empty unless both are known."""
    facts, shares = Facts.of(game), _shares(game)
    weight, total = sum(facts.pro_rata_weight.get(name, 0.0) for name in shares), sum(shares.values())
    if not weight or math.isnan(total):
        return []
    return [
        Allocation(name, facts.excess_mva[name], shares[name], total * facts.pro_rata_weight[name] / weight)
        for name in sorted(shares, key=lambda name: -shares[name])
    ]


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
    sentences += [_in_words(effect, game.shared.units) for effect in store_effects(results)]
    if len(rows := pro_rata(games[0])) > 1 and (total := sum(row.shapley for row in rows)) > resolution(games[0].grand):
        moved = sum(abs(row.shapley - row.pro_rata) for row in rows) / 2 / total
        sentences.append(f"Sharing in proportion to the overloads would put {moved:.0%} of the cost on other branches.")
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


def _in_words(effect: StoreEffect, units: str) -> str:
    subject, change = f"Store {effect.name}, {STORES_ARE[effect.steps]},", effect.change
    if effect.failure:
        return f"{subject} could not be compared. {effect.failure}"

    def moves(amount_of: float, what: str) -> str:
        if abs(amount_of) <= resolution(effect.without.market_cost + effect.without.redispatch_cost):
            return f"leaves {what} as it is"
        return f"{'raises' if amount_of > 0 else 'lowers'} {what} by {amount(abs(amount_of), units)}"

    bill, market = moves(change.redispatch_cost, "the redispatch bill"), moves(change.market_cost, "the market's cost")
    return f"{subject} {bill}, and {market}."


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
    found = [
        Table("totals", title, ("cost", *columns), totals),
        *_stores(results, units),
        *_market(games[0]),
        *_starts(results),
    ]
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
    return found + [_pro_rata(game) for game in games if pro_rata(game)]


def _pro_rata(game: GameResults) -> Table:
    model, units, is_a_year = Facts.of(game).model, game.game.shared.units, bool(game.game.summed)
    value = "estimated Shapley value" if game.game.method == "sampled" else "Shapley value"
    header = ("player", f"{'mean ' if is_a_year else ''}overload (MVA)", f"{value} ({units})", f"pro rata ({units})")
    what = dict(zip(game.game.players, game.game.descriptions, strict=True))
    rows = [(*row, what[row.player]) for row in pro_rata(game)]
    legend = "The overload is that of the starting dispatch, in the branch's worst state. Pro rata splits "
    legend += (
        f"{'the cost of each part of the year' if is_a_year else 'the same total'} in proportion to the overloads."
    )
    title = f"Shapley values beside pro-rata shares, in {model}"
    return Table(f"{model.lower()}_pro_rata", title, (*header, "what"), rows, legend=legend, terminal_rows=5)


def _stores(results: Results, units: str) -> list[Table]:
    effects, rows = store_effects(results), list[tuple[Cell, ...]]()
    has_overloads = any(bill.overload_mwh > NOTICEABLE_MW for each in effects for bill in (each.without, each.with_it))
    for each in effects:
        bills = each.without.redispatch_cost, each.with_it.redispatch_cost
        overload = [each.change.overload_mwh] if has_overloads else []
        changes = each.change.redispatch_cost, each.change.market_cost, *overload
        rows.append((each.name, STORES_ARE[each.steps], *bills, *changes))
    money = ("bill without it", "bill with it", "change of the bill", "change of the market's cost")
    header = ["store", "stores act", *(f"{name} ({units})" for name in money)]
    header += ["change of the overload left (MWh a year)"] if has_overloads else []
    legend = "The bill is the cost with every limit, less that of the market. All stores act alike in a row."
    return [Table("stores", "What each store does to the redispatch bill", header, rows, legend=legend)] if rows else []


def _market(game: GameResults) -> list[Table]:
    facts, mean = Facts.of(game), "mean " if game.game.summed else ""
    header = ("from zone", "to zone", "capacity (MW)", "the other way (MW)")
    zonal = [
        Table("borders", "The market's borders", header, facts.borders),
        Table(
            "zones", "The market's zones", ("zone", f"{mean}net export on AC branches (MW)"), [*facts.export_mw.items()]
        ),
    ]
    return zonal if facts.borders else []


def _starts(results: Results) -> list[Table]:
    if not (states := starting_states(results)) or not results.grid:
        return []
    by_bus = [
        (each.model, *row)
        for each in states
        for row in zip(results.grid["buses"], each.generation_mw, each.load_mw, strict=True)
    ]
    by_branch = [
        (each.model, *row)
        for each in states
        for row in zip(each.branches, each.flow_mw, each.loading_share, strict=True)
    ]
    title = "The starting dispatch of the map"
    return [
        Table("start_by_bus", title, ("model", "bus", "generation (MW)", "load (MW)"), by_bus, is_shown=False),
        Table("start_by_branch", title, ("model", "branch", "flow (MW)", "loading (share)"), by_branch, is_shown=False),
    ]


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
        "cost of the zonal market" if Facts.of(game).borders else "cost without any branch limit": unconstrained,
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
