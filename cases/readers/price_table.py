"""Prices by generator, from a table beside a network whose format has none."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import Faults, nearest, some_of
from ..network.costs import CostCurve
from ..network.elements import Network
from ..network.unmodelled import Purpose
from . import existing_path
from .sheets import read_table_file
from .tables import Column, read_columns

COLUMNS = {
    **dict.fromkeys(("generator", "name", "profile", "carrier"), Column(str, "")),
    "cost_per_mwh": Column(),
    **dict.fromkeys(("cost_per_h", "cost_per_mw2h"), Column(default=0.0)),
    "co2_t_per_mwh": Column(default=np.nan),
}


def with_prices(network: Network, table: str | None, study_file: Path, purpose: Purpose) -> Network:
    """Where the network has no prices of its own, every generator that can give power needs a row."""
    units = network.generators
    has_prices = any(curve.points or curve.degree for curve in units.cost)
    if table is None:
        note = "No generator has a price. network.price_table can give them, by name."
        return network.noting(note) if purpose.uses_costs and not has_prices and len(units) else network
    path = existing_path(table, study_file.parent, f"{study_file}: network.price_table: ")
    columns, faults = read_columns(read_table_file(path, None, "prices"), COLUMNS, finite=True), Faults()
    position = {name: at for at, name in enumerate(units.name.tolist())}
    position |= {alias: position[name] for alias, name in network.generator_aliases.items() if alias not in position}
    cost, co2, profile, is_priced = (
        units.cost.copy(),
        units.co2_t_per_mwh.copy(),
        units.profile.tolist(),
        np.zeros(len(units), dtype=bool),
    )
    carrier = units.carrier.tolist()
    for row in (dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)):
        if not (name := row["generator"] or row["name"]):
            faults.add(row["place"], "the row names no generator; that needs a column generator")
        elif (at := position.get(name)) is None:
            faults.add(
                row["place"],
                f"there is no generator '{name}'{nearest(name, units.name) if len(faults.found) < 10 else ''}",
            )
        elif is_priced[at]:
            faults.add(row["place"], f"the generator '{name}' has a price already")
        else:
            cost[at], is_priced[at] = CostCurve((row["cost_per_h"], row["cost_per_mwh"], row["cost_per_mw2h"])), True
            co2[at], profile[at] = np.nan_to_num(row["co2_t_per_mwh"], nan=co2[at]), row["profile"] or profile[at]
            carrier[at] = row["carrier"] or carrier[at]
    if not columns["place"]:
        faults.add(path, "the table has no price")
    lacks = ~is_priced & units.in_service & (units.p_max_mw > units.p_min_mw)
    if lacks.any() and purpose.uses_costs and not has_prices:
        faults.add(path, f"these generators have no price: {some_of(units.name[lacks])}")
    faults.raise_any()
    labels: dict[str, Any] = {"profile": np.array(profile, dtype=str), "carrier": np.array(carrier, dtype=str)}
    return replace(network, generators=replace(units, cost=cost, co2_t_per_mwh=co2, **labels))
