"""What a PyPSA network has over time: its snapshots with their weightings, time series, storage and emissions."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Floats, Texts
from ..network.elements import Network, StorageUnits
from ..network.snapshots import Snapshots, Varying
from .foreign import numbers
from .pypsa_values import Values


def with_time_series(values: Values, first: Network) -> Network:
    """From the network at the first snapshot. Each element's own value becomes the largest of its series, and the
    series a factor on that."""
    n, weightings, series = (
        values.n,
        values.n.snapshot_weightings.loc[values.snapshots],
        dict[Varying, dict[str, Floats]](),
    )
    weight_h, step_h = (weightings[name].to_numpy(dtype=float) for name in ("objective", "stores"))
    if not (np.isfinite([weight_h, step_h]).all() and min(weight_h) >= 0 and max(weight_h) > 0 and min(step_h) > 0):
        values.faults.add(f"{first.source}, snapshot_weightings", "each must be a number above 0")
        values.faults.raise_any()

    def keep(quantity: Varying, names: Texts, table: Floats, usual: Any) -> None:
        series[quantity] = {str(names[at]): table[:, at] for at in np.flatnonzero((table != usual).any(axis=0))}

    def scaled(quantity: Varying, names: Texts, table: Floats) -> Floats:
        own = table[np.abs(table).argmax(axis=0), np.arange(len(names))]
        keep(
            quantity,
            names,
            np.divide(table, own, out=(table != 0) + 0.0 + (own == 0), where=(own != 0) & np.isfinite(own)),
            1,
        )
        return own

    buses, branches, units, links = first.buses, first.branches, first.generators, first.dc_lines
    load_mw, drawn = np.zeros((len(weight_h), len(buses))), -n.loads.sign.to_numpy() * numbers(n.loads, "active", 1)
    np.add.at(load_mw.T, n.buses.index.get_indexer(n.loads.bus), (values.of("loads", "p_set") * drawn).T)
    rating_mva = np.hstack([values.sized(table, "s_nom", "s_max_pu") for table in ("lines", "transformers")])
    sign = n.generators.sign.to_numpy()
    least_mw, most_mw = np.sort(sign * values.limits_mw("generators"), axis=0)
    price, link_price = values.of("generators", "marginal_cost") / sign, values.of("links", "marginal_cost")
    link_min_mw, link_max_mw = values.limits_mw("links")
    keep("min_mw", units.name, least_mw, 0)
    keep("added_price", units.name, price - price[0], 0)
    keep("link_min_mw", links.name, link_min_mw, links.p_min_mw)
    keep("link_max_mw", links.name, link_max_mw, links.p_max_mw)
    keep("link_price", links.name, link_price - link_price[0], 0)
    emissions = n.generators.carrier.map(n.carriers.co2_emissions).fillna(0).to_numpy(dtype=float)
    co2 = np.divide(emissions, values.of("generators", "efficiency")[0], out=0 * emissions, where=emissions != 0)
    storage = _storage(values, float(step_h.min()))
    inflow_mw = np.pad(values.of("storage_units", "inflow"), ((0, 0), (0, len(n.stores))))
    return replace(
        first,
        buses=replace(buses, load_mw=scaled("load", buses.name, load_mw)),
        branches=replace(branches, rating_mva=scaled("rating", branches.name, rating_mva)),
        generators=replace(
            units, p_min_mw=least_mw.min(axis=0), p_max_mw=scaled("available", units.name, most_mw), co2_t_per_mwh=co2
        ),
        storage=replace(storage, inflow_mw=scaled("inflow", storage.name, inflow_mw)),
        snapshots=Snapshots(tuple(map(str, values.snapshots.get_level_values(-1))), weight_h, step_h, series),
    )


def _storage(values: Values, shortest_step_h: float) -> StorageUnits:
    """A Store has no limit on its power, so it gets one that lets it fill in any step."""
    units, stores, source = values.n.storage_units, values.n.stores, values.source
    size_mw, none = units.p_nom.to_numpy(), np.zeros(len(stores))
    floor_mwh, ceiling_mwh = (values.sized("stores", "e_nom", name)[0] for name in ("e_min_pu", "e_max_pu"))
    store_mw = (np.maximum(ceiling_mwh, stores.e_initial.to_numpy()) - floor_mwh) / shortest_step_h

    def joined(attribute: str, of_stores: Floats, factor: Any = 1.0) -> Floats:
        return np.append(factor * values.of("storage_units", attribute)[0], of_stores)

    return StorageUnits.of(
        name=[
            *map(str, units.index),
            *(f"store {name}" if name in units.index else str(name) for name in stores.index),
        ],
        place=[
            f"{source}, {noun} {name}"
            for noun, each in (("storage unit", units), ("store", stores))
            for name in each.index
        ],
        in_service=np.append(numbers(units, "active", 1), numbers(stores, "active", 1)) > 0,
        bus=[*units.bus, *stores.bus],
        power_mw=joined("p_max_pu", store_mw, size_mw),
        charge_mw=joined("p_min_pu", store_mw, -size_mw),
        energy_mwh=np.append(size_mw * units.max_hours.to_numpy(), ceiling_mwh - floor_mwh),
        charge_efficiency=joined("efficiency_store", none + 1),
        discharge_efficiency=joined("efficiency_dispatch", none + 1),
        standing_loss_per_h=joined("standing_loss", values.of("stores", "standing_loss")[0]),
        cost_per_mwh=joined("marginal_cost", none),
        initial_mwh=np.append(
            np.where(units.cyclic_state_of_charge, np.nan, units.state_of_charge_initial),
            np.where(stores.e_cyclic, np.nan, np.maximum(stores.e_initial - floor_mwh, 0)),
        ),
    )
