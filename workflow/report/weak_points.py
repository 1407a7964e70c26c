"""Where a grid is weak without options, as a record that a kind stores, and as the tables that show it."""

import json
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...cases.arrays import Flags
from ...cases.network.elements import Network
from ..formatting import amount, printable
from ..store.results import Results
from .figures.layout import Layer
from .tables import Table

WEAK_POINTS = "weak_points"
INTACT_LABEL = "intact grid"
"""Its name among the outages."""
MAX_PROPOSED = 4
"""Of each type."""


class Operated(NamedTuple):
    """The grid without options, for a map. A site is one bus, or a branch's two."""

    state: str
    load_mw: list[float]
    generation_mw: list[float]
    """By bus, in that state."""
    outages: list[tuple[str, list[list[int]]]]
    """Those that bind, from the worst: a short name, and the sites of what fails."""
    limits: list[tuple[str, list[int]]]


@dataclass
class WeakPoints:
    """Each list has its most important row first."""

    shed_units: str
    outages: list[tuple[str, float, float, float, str]] = field(default_factory=list)
    """Its name, its cost, the load shed, the rent of its limits, and the dearest of them."""
    shedding: list[tuple[str, float, str]] = field(default_factory=list)
    limits: list[tuple[str, str, float, str]] = field(default_factory=list)
    """The limit, the state in which it binds, its shadow price, and what that is per."""
    proposals: list[tuple[dict[str, Any], str]] = field(default_factory=list)
    """An option's keys, and the reason for it."""
    reasons: list[str] = field(default_factory=list)
    """A sentence on each leading option."""
    loading: dict[str, list[tuple[str, list[int], float]]] = field(default_factory=dict)
    """By the title of a map, each branch's name, ends and loading."""
    coverage: str = ""
    sums_shedding: bool = False
    """Whether a bus's shedding is the sum over all states, and not that in its worst."""
    operated: Operated | None = None


def rating_of(network: Network, branch: int) -> str:
    return f"the rating of {network.branch_title(branch)}"


def round_size(size: float) -> float:
    """Up to two significant digits."""
    unit = 10.0 ** (np.floor(np.log10(max(size, 1e-3))) - 1)
    return float(f"{np.ceil(size / unit - 1e-6) * unit:.2g}")


def corridor_share(network: Network, branch: int, is_built: Flags) -> float:
    """Of a reinforcement of its corridor, what a branch gets. An outage of another circuit does not change that."""
    circuits = [at for at in network.corridors[frozenset(network.buses.name[network.ends_of(branch)])] if is_built[at]]
    ratings = np.nan_to_num(network.branches.rating_mva, posinf=0.0)
    return float(ratings[branch] / (ratings[circuits].sum() or ratings[branch] or 1.0))


def proposed_mva(network: Network, branch: int) -> float:
    """Half of its rating again."""
    return round_size(network.branches.rating_mva[branch] / 2) or 100.0


def proposed_reinforcements(
    network: Network, price: dict[int, float], units: str, cost: dict[int, float] | None = None
) -> list[tuple[dict[str, Any], str]]:
    """`price` is by branch, over all states, for each MVA of its corridor.
    Those with the highest `cost` come first, or else those with the highest price."""
    first: dict[frozenset[int], int] = {}
    total, rank = Counter[int](), Counter[int]()
    for branch in sorted(price):
        corridor = first.setdefault(frozenset(network.ends_of(branch)), branch)
        total.update({corridor: price[branch]})
        rank.update({corridor: (cost or price)[branch]})
    return [
        (
            {
                "name": f"line {network.corridor_name(at)}",
                "type": "reinforcement",
                "corridor": network.buses.name[network.ends_of(at)].tolist(),
                "max_mva": proposed_mva(network, at),
            },
            f"One more MVA would save {amount(total[at], units)}.",
        )
        for at, _ in rank.most_common(MAX_PROPOSED)
    ]


def stored(results: Results) -> WeakPoints | None:
    record = results.is_complete and results.record(WEAK_POINTS)
    return WeakPoints(**record) if record else None


def findings(results: Results) -> list[str]:
    main, weak = results.games[""], stored(results)
    if weak is None or main.game.players:
        return weak.reasons if weak else []
    quantity = main.game.metrics["objective"]
    sentences = [f"The study has no options. The {quantity.label} is {amount(main.empty, quantity.units)}."]
    for name, cost, _, rent, limit in [row for row in weak.outages if row[1] > 0 or row[3] > 0][:1]:
        costs = f"costs {amount(cost, quantity.units)}" if cost > 0 else f"has a rent of {amount(rent, quantity.units)}"
        sentences.append(f"The weakest point is {name}, which {costs}{f'; {limit} binds' if limit else ''}.")
    for name, _, _, rent, limit in sorted(weak.outages, key=lambda row: -np.nan_to_num(row[3]))[:1]:
        if rent > 0 and name != weak.outages[0][0]:
            state = "no outage" if name == INTACT_LABEL else f"{name} out"
            sentences.append(f"The limits are dearest with {state}, where {limit} binds.")
    if not weak.proposals:
        sentences.append("No limit binds and no load is shed, so no option is proposed.")
    return sentences


def tables(results: Results) -> list[Table]:
    if (weak := stored(results)) is None:
        return []
    main = results.games[""]
    units, rows = main.game.metrics["objective"].units, 5 if main.game.players else 15
    columns = ["outage", f"cost ({units})", f"shed ({weak.shed_units})", f"rent ({units})", "dearest limit"]
    known = [at for at in range(len(columns)) if not at or any(row[at] == row[at] for row in weak.outages)]
    outages = [[row[at] for at in known] for row in weak.outages]
    rent = "Rent is each binding rating times its shadow price. Equal circuits may share theirs in any way."
    grid = results.grid or {"buses": []}
    titles = {bus: f"{bus} ({own})" for bus, own in zip(grid["buses"], grid.get("long_names", ()), strict=False) if own}
    meaning = "A shadow price is what one more unit of that limit would save."
    found = [
        Table(
            "outages",
            "The outages, without options",
            [columns[at] for at in known],
            outages,
            legend=f"{rent} {weak.coverage}".strip(),
            terminal_rows=rows,
        ),
        Table(
            "shedding",
            "The buses that shed load, without options",
            ("bus", f"shed ({weak.shed_units})", "most of it in")
            if weak.sums_shedding
            else ("bus", f"most shed ({weak.shed_units})", "in"),
            [(titles.get(bus, bus), shed, state) for bus, shed, state in weak.shedding],
            terminal_rows=rows,
        ),
        Table(
            "limits",
            "The limits that bind, without options",
            ("limit", "in", f"shadow price ({units})", "per"),
            weak.limits,
            legend=meaning,
            terminal_rows=rows,
        ),
    ]
    return [table for table in found if table.rows or table.name == "outages"]


def snippet(results: Results, cost_keys: str) -> str:
    """The proposed options, to paste into the study's file."""
    weak = stored(results)
    entries = [
        f"[[options]]   # {printable(reason)}\n"
        + "".join(f"{key} = {_as_toml(value)}\n" for key, value in keys.items())
        for keys, reason in (weak.proposals if weak and not results.games[""].game.players else ())
    ]
    advice = f" Each option is free until you give it {cost_keys}." if cost_keys else ""
    return "\n".join([f"# The sizes are first guesses.{advice}\n", *entries]) if entries else ""


def _as_toml(value: Any) -> str:
    """JSON's text, numbers and lists are TOML's, which only wants one more character escaped."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def loading_layers(results: Results) -> list[Layer]:
    weak = stored(results)
    return [Layer(title, "%", marks, is_loading=True) for title, marks in (weak.loading.items() if weak else ())]
