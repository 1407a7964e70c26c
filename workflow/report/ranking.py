"""The order of a game's players, and where appraising them one at a time differs from it."""

from itertools import combinations

import numpy as np

from ...cases.arrays import Floats, Indices
from ...solvers.outcome import resolution
from ..formatting import amount
from ..games.shapley import by_merit
from ..store.results import INDICES_BY_METHOD, GameResults
from .tables import Cell, Table

MAX_LEADERS = 3
ONE_AT_A_TIME = {"PINT": "putting each in alone", "TOOT": "taking each out of all"}


def merits(results: GameResults) -> Floats:
    """The Shapley values, or failing those the means of PINT and TOOT."""
    shapley = results.by_player("shapley")
    return (results.by_player("pint") + results.by_player("toot")) / 2 if np.isnan(shapley).all() else shapley


def ranked_players(results: GameResults) -> list[int]:
    return by_merit(merits(results))


def ranking_table(name: str, results: GameResults) -> Table:
    game, units = results.game, results.game.shared.units
    shapley = "estimated Shapley" if game.method == "sampled" else "Shapley"
    labels = {"shapley": shapley, "stderr": "std. error", "pint": "PINT", "toot": "TOOT"}
    columns = {labels[variable]: variable for variable in INDICES_BY_METHOD[game.method]}
    columns |= {"at least": "shapley_lower", "at most": "shapley_upper"} if results.has("shapley_upper") else {}
    values = np.column_stack([results.by_player(variable) for variable in columns.values()]).tolist()
    rows: list[tuple[Cell, ...]] = [
        (rank, game.players[player], game.descriptions[player], *values[player])
        for rank, player in enumerate(ranked_players(results), start=1)
    ]
    header = ("rank", "player", "what", *(f"{label} ({units})" for label in columns))
    legend = "PINT: put in alone. TOOT: taken out of all." + " Ranked by their mean." * (game.method == "screen")
    if results.is_complete and game.method != "screen":
        remarks = _disagreements(results)
        legend += " The last column says where these would rank a player otherwise."
        header = (*header, "one at a time")
        rows = [(*row, remarks[at]) for row, at in zip(rows, ranked_players(results), strict=True)]
    return Table(f"{name}_{'ranking' if game.method == 'screen' else 'shapley'}".lstrip("_"), legend, header, rows)


def synergy_table(name: str, results: GameResults) -> Table:
    """Every pair, the strongest first. An index within the solver's noise is no relation."""
    game, index = results.game, results.array("synergy")
    pairs = list(combinations(range(len(game.players)), 2))
    noise = noise_of(results)
    rows: list[tuple[Cell, ...]] = []
    for one, other in (pairs[at] for at in by_merit(np.abs([index[pair] for pair in pairs]))):
        value = float(index[one, other])
        relation = "none" if abs(value) <= noise else "complements" if value > 0 else "substitutes"
        rows.append((game.players[one], game.players[other], value, relation))
    header = ("player", "with", f"synergy ({game.shared.units})", "relation")
    return Table(
        f"{name}_synergy".lstrip("_"), "Synergy: what two players give together, beyond each apart", header, rows
    )


def leaders_in_words(results: GameResults) -> list[str]:
    game, shapley = results.game, results.by_player("shapley")
    if not (results.is_complete and game.players) or game.method == "plan":
        return []
    ranked = ranked_players(results)
    if game.method == "screen":
        return [f"Appraised one at a time, the best are {', '.join(game.players[at] for at in ranked[:MAX_LEADERS])}."]
    if not (leaders := [at for at in ranked[:MAX_LEADERS] if shapley[at] > noise_of(results)]):
        return [f"No {game.player_noun} makes a difference."]
    shares = [
        f"{game.players[at]} ({amount(shapley[at], game.shared.units)}, {shapley[at] / shapley.sum():.0%})"
        for at in leaders
    ]
    sentences = [
        f"The largest {'estimated ' * (game.method == 'sampled')}fair shares of the difference: {', '.join(shares)}."
    ]
    if rivals := [
        f"{ONE_AT_A_TIME[name]} would rank {game.players[ranks.argmin()]} first"
        for name, ranks in _other_ranks(results).items()
        if ranks[ranked[0]] > 1
    ]:
        sentences.append(f"Appraising one at a time misleads: {', and '.join(rivals)}.")
    return sentences


def brackets_in_words(results: GameResults) -> list[str]:
    if not results.has("shapley_upper"):
        return []
    lower, upper, (first, *others) = (
        results.array("shapley_lower"),
        results.array("shapley_upper"),
        ranked_players(results),
    )
    width, name = amount(float(np.max(upper - lower)), results.game.shared.units), results.game.players[first]
    told = f"With global optima, each Shapley value would lie within its bracket. These are up to {width} wide."
    if lower[first] > upper[others].max(initial=0.0):
        return [f"{told} They prove that {name} is first."]
    return [f"{told} They are too wide to help with the ranking: they do not even prove that {name} is first."]


def noise_of(results: GameResults) -> float:
    """Differences between players below this mean nothing."""
    return 4 * resolution(max(abs(results.empty), abs(results.grand)))


def _ranks(values: Floats, noise: float) -> Indices:
    """Ties share the better rank."""
    return 1 + len(values) - np.searchsorted(np.sort(values), values + noise, side="right")


def _other_ranks(results: GameResults) -> dict[str, Indices]:
    return {name: _ranks(results.by_player(name.lower()), noise_of(results)) for name in ("PINT", "TOOT")}


def _disagreements(results: GameResults) -> list[str]:
    """For each player, what appraising one at a time would get wrong."""
    shapley, noise = results.by_player("shapley"), noise_of(results)
    margin = noise + (2 * results.by_player("stderr") if results.game.method == "sampled" else 0.0)
    best, worst = (
        1 + np.sum((shapley + side * margin)[None] > (shapley - side * margin)[:, None], axis=1) for side in (-1, 1)
    )
    remarks: list[list[str]] = [[] for _ in shapley]
    for name, ranks in _other_ranks(results).items():
        for at, value in enumerate(results.by_player(name.lower())):
            if abs(value) <= noise and (shapley - margin)[at] > 0:
                remarks[at].append(f"{name} misses it")
            elif abs(value) > noise and not best[at] <= ranks[at] < max(worst[at], best[at] + 1):
                remarks[at].append(f"{name} rank {ranks[at]}")
    return [", ".join(each) for each in remarks]
