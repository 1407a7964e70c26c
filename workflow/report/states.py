"""The states of one coalition as tables, for the terminal and as JSON."""

from typing import Any

import numpy as np

from ...cases.arrays import Floats
from ...cases.errors import count_of
from ...solvers.operation.views import StateView
from ..formatting import amount
from ..store.results import GameResults
from .as_json import without_nan
from .tables import Table
from .terminal import aligned

MAX_ROWS = 10
NOTICEABLE_MW = 1e-3
SINGULAR = {"branches": "branch", "buses": "bus", "generators": "generator", "other_supply": "bus"}
OTHER_SUPPLY = "from renewables, DC lines, storage and flexibility (MW)"


def state_tables(view: StateView, main: GameResults) -> list[Table]:
    """The rows that matter most come first. Prices are per hour of this state, whatever its weight."""
    network, (at_from, _), moved_mw = view.network, view.flows_mva, view.generation_mva.real - view.before_mw
    per = "MW/MW" if main.game.metrics["objective"].units == "MW" else f"{main.study['currency']}/MWh"
    weight, loading = view.weight or np.nan, view.loading_percent
    price, rating_price = view.prices.load / weight, view.prices.rating * view.is_binding / weight

    def table(
        name: str, names: Any, importance: tuple[Floats, ...], columns: dict[str, Any], is_listed: Any = None
    ) -> Table:
        shown = {
            label: each for label, each in columns.items() if view.model == "ac" or not label.endswith(("r)", "u.)"))
        }
        rows = list(zip(names.tolist(), *(np.asarray(each).tolist() for each in shown.values()), strict=True))
        order = np.lexsort([-np.nan_to_num(np.round(each, 3)) for each in importance[::-1]])
        return Table(
            name,
            name.capitalize(),
            (SINGULAR[name], *shown),
            [rows[at] for at in order if is_listed is None or is_listed[at]],
        )

    branches = {
        "buses": [network.corridor_name(at) for at in range(len(loading))],
        "flow (MW)": at_from.real,
        "flow (MVAr)": at_from.imag,
        "limit (MVA)": np.where(np.isnan(loading), np.nan, view.capacity_mva),
        "loading (%)": loading,
        f"shadow price ({per})": rating_price,
    }
    buses = {
        "voltage (p.u.)": view.v_pu,
        "angle (deg)": np.degrees(view.angle_rad),
        "load (MW)": view.load_mw,
        "shed (MW)": view.shed_mw,
    }
    units = {
        "output (MW)": view.generation_mva.real,
        "output (MVAr)": view.generation_mva.imag,
        "redispatch (MW)": moved_mw,
    }
    other_mw = view.load_mw - view.shed_mw - view.demand_mva.real
    return [
        table("branches", network.branches.name, (loading,), branches, view.branch_share > 0),
        table("buses", network.buses.name, (view.shed_mw, price), buses | {f"nodal price ({per})": price}),
        table("generators", network.generators.name, (np.abs(moved_mw),), {"bus": network.generators.bus} | units),
        table(
            "other_supply", network.buses.name, (np.abs(other_mw),), {OTHER_SUPPLY: other_mw}, np.abs(other_mw) > 0.01
        ),
    ]


def states_json(main: GameResults, names: list[str], objective: float, views: list[StateView]) -> dict[str, Any]:
    states = [
        {"name": view.name, "shed_mw": float(view.shed_mw.sum())}
        | {table.name: table.as_records() for table in state_tables(view, main)}
        for view in views
    ]
    units = main.game.metrics["objective"].units
    return without_nan({"coalition": names, "objective": objective, "units": units, "states": states})


def states_text(main: GameResults, names: list[str], objective: float, views: list[StateView]) -> str:
    quantity, who = main.game.metrics["objective"], f"{main.game.title}. With {', '.join(names) or 'no player'}"
    lines = [
        f"{who}:" if np.isnan(objective) else f"{who}, the {quantity.label} is {amount(objective, quantity.units)}."
    ]
    for view in views:
        shed_mw, binding = float(view.shed_mw.sum()), count_of(int(view.is_binding.sum()), "rating")
        shed = f"{amount(shed_mw, 'MW')} shed" if shed_mw > NOTICEABLE_MW else "no load shed"
        lines += ["", f"== {view.name[0].upper()}{view.name[1:]}: {shed}, {binding} binding"]
        for table in state_tables(view, main):
            lines += ["", *aligned(table, MAX_ROWS, "--json has them all")] * bool(table.rows)
    return "\n".join(lines)
