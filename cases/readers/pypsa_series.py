"""What a PyPSA network has over time: its snapshots with their weightings, time series, storage and emissions."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Floats, Texts
from ..errors import Faults
from ..network.costs import CostCurve
from ..network.elements import Network, StorageUnits
from ..network.snapshots import Snapshots, Varying
from .foreign import listing, numbers


def left_out_always(n: Any) -> dict[str, int]:
    sized = (n.generators, n.lines, n.transformers, n.links)
    limits = n.generators.filter(regex="^(ramp_limit_(up|down)|e_sum_.*)$").to_numpy(dtype=float)
    return {
        "the expansion of extendable elements": _extendable(*sized),
        "unit commitment": int(n.generators.committable.sum()),
        "ramp and energy limits": int(np.isfinite(limits).any(axis=1).sum()),
    }


def with_time_series(n: Any, at_hour: Network) -> Network:
    """Each element's own value becomes the largest of its series, and the series a factor on that."""
    if n.has_periods:
        raise ValueError("it has several investment periods; export one of them")
    weight_h, step_h = (n.snapshot_weightings[name].to_numpy(dtype=float) for name in ("objective", "stores"))
    faults, series = Faults(), dict[Varying, dict[str, Floats]]()
    if not (np.isfinite([weight_h, step_h]).all() and min(weight_h) >= 0 and max(weight_h) > 0 and min(step_h) > 0):
        faults.add(f"{at_hour.source}, snapshot_weightings", "each must be a number above 0")

    def dense(component: str, attribute: str, *, may_be_absent: bool = False) -> Floats:
        """By snapshot and element."""
        frame = n.get_switchable_as_dense(component, attribute)[n.components[component].static.index]
        values = frame.to_numpy(dtype=float)
        for at in np.flatnonzero(np.isnan(values).any(axis=0) & (not may_be_absent))[:10]:
            gap = frame.index[np.isnan(values[:, at]).argmax()]
            faults.add(f"{at_hour.source}, {component} {frame.columns[at]}", f"{attribute} has no value at {gap}")
        return values

    def keep(quantity: Varying, names: Texts, values: Floats, usual: Any) -> None:
        series[quantity] = {str(names[at]): values[:, at] for at in np.flatnonzero((values != usual).any(axis=0))}

    def scaled(quantity: Varying, names: Texts, values: Floats) -> Floats:
        own = values[np.abs(values).argmax(axis=0), np.arange(len(names))]
        keep(quantity, names, np.divide(values, own, out=np.ones(values.shape), where=(own != 0) & np.isfinite(own)), 1)
        return own

    buses, branches, units, links = at_hour.buses, at_hour.branches, at_hour.generators, at_hour.dc_lines
    load_mw, drawn = np.zeros((len(weight_h), len(buses))), -n.loads.sign.to_numpy() * numbers(n.loads, "active", 1)
    np.add.at(load_mw.T, n.buses.index.get_indexer(n.loads.bus), (dense("Load", "p_set") * drawn).T)
    rating_mva = np.hstack(
        [
            each.s_nom.to_numpy() * dense(name, "s_max_pu")
            for name, each in (("Line", n.lines), ("Transformer", n.transformers))
        ]
    )
    largest_rating_mva = scaled("rating", branches.name, rating_mva)

    def limits_mw(component: str, frame: Any) -> Floats:
        """A setpoint fixes the output. A unit with commitment may be off."""
        least, most = (frame.p_nom.to_numpy() * dense(component, name) for name in ("p_min_pu", "p_max_pu"))
        least, fixed = (
            np.where(frame.committable, np.minimum(least, 0), least),
            dense(component, "p_set", may_be_absent=True),
        )
        return np.where(np.isnan(fixed), [least, most], fixed)

    sign = n.generators.sign.to_numpy()
    least_mw, most_mw = np.sort(sign * limits_mw("Generator", n.generators), axis=0)
    price, quadratic = (
        dense("Generator", "marginal_cost") / sign,
        dense("Generator", "marginal_cost_quadratic") / sign**2,
    )
    keep("min_mw", units.name, least_mw, 0)
    keep("added_price", units.name, price - price[0], 0)
    link_min_mw, link_max_mw = limits_mw("Link", n.links)
    keep("link_min_mw", links.name, link_min_mw, links.p_min_mw)
    keep("link_max_mw", links.name, link_max_mw, links.p_max_mw)
    keep("link_price", links.name, dense("Link", "marginal_cost"), 0)
    emissions = n.generators.carrier.map(n.carriers.co2_emissions).fillna(0).to_numpy(dtype=float)
    units = replace(
        units,
        p_min_mw=least_mw.min(axis=0),
        p_max_mw=scaled("available", units.name, most_mw),
        cost=np.array([CostCurve((0.0, *each)) for each in zip(price[0].tolist(), quadratic[0].tolist(), strict=True)]),
        co2_t_per_mwh=np.divide(
            emissions, dense("Generator", "efficiency")[0], out=0 * emissions, where=emissions != 0
        ),
    )
    storage = _storage(n, at_hour.source, dense, float(step_h.min()))
    inflow_mw = np.pad(dense("StorageUnit", "inflow"), ((0, 0), (0, len(n.stores))))
    faults.raise_any()
    return replace(
        at_hour,
        buses=replace(buses, load_mw=scaled("load", buses.name, load_mw)),
        branches=replace(branches, rating_mva=np.where(largest_rating_mva > 0, largest_rating_mva, np.inf)),
        generators=units,
        storage=replace(storage, inflow_mw=scaled("inflow", storage.name, inflow_mw)),
        snapshots=Snapshots(tuple(map(str, n.snapshots)), weight_h, step_h, series),
        notes=listing("PyPSA", left_out_always(n) | _left_out_over_time(n)),
    )


def _storage(n: Any, source: str, dense: Any, shortest_step_h: float) -> StorageUnits:
    """A Store has no limit on its power, so it gets one that lets it fill in any step."""
    units, stores = n.storage_units, n.stores
    size_mw, none = units.p_nom.to_numpy(), np.zeros(len(stores))
    floor_mwh, ceiling_mwh = (stores.e_nom.to_numpy() * dense("Store", name)[0] for name in ("e_min_pu", "e_max_pu"))
    store_mw = (np.maximum(ceiling_mwh, stores.e_initial.to_numpy()) - floor_mwh) / shortest_step_h

    def joined(attribute: str, of_stores: Floats, factor: Any = 1.0) -> Floats:
        return np.append(factor * dense("StorageUnit", attribute)[0], of_stores)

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
        standing_loss_per_h=joined("standing_loss", dense("Store", "standing_loss")[0]),
        cost_per_mwh=joined("marginal_cost", none),
        initial_mwh=np.append(
            np.where(units.cyclic_state_of_charge, np.nan, units.state_of_charge_initial),
            np.where(stores.e_cyclic, np.nan, np.maximum(stores.e_initial - floor_mwh, 0)),
        ),
    )


def _extendable(*frames: Any) -> int:
    return sum(int(frame.filter(like="_extendable").to_numpy().sum()) for frame in frames)


def _left_out_over_time(n: Any) -> dict[str, int]:
    def count(wanted: dict[str, Any], test: Any) -> int:
        tables = ((n.get_switchable_as_dense(kind, name) for name in names) for kind, names in wanted.items())
        return sum(
            int(np.any([test(each.to_numpy(dtype=float)) for each in own], axis=0).any(axis=0).sum()) for own in tables
        )

    steady = {
        "Generator": ("efficiency", "marginal_cost_quadratic"),
        "Link": ("efficiency",),
        "StorageUnit": (
            "p_min_pu",
            "p_max_pu",
            "efficiency_store",
            "efficiency_dispatch",
            "standing_loss",
            "marginal_cost",
        ),
        "Store": ("e_min_pu", "e_max_pu", "standing_loss"),
    }
    free = {
        "StorageUnit": ("marginal_cost_quadratic", "marginal_cost_storage", "spill_cost"),
        "Store": ("marginal_cost", "marginal_cost_quadratic", "marginal_cost_storage"),
        "Link": ("marginal_cost_quadratic",),
    }
    unset = {"StorageUnit": ("p_set", "state_of_charge_set"), "Store": ("p_set", "e_set")}
    return {
        "the expansion of extendable storage": _extendable(n.storage_units, n.stores),
        "changes over time in efficiencies, quadratic costs and the data of storage, whose first values hold": count(
            steady, lambda values: values != values[:1]
        ),
        "the costs of holding, spilling and Stores, and quadratic ones of storage and links": count(free, np.abs),
        "the setpoints of storage": count(unset, np.isfinite),
        "global constraints": len(n.global_constraints),
    }
