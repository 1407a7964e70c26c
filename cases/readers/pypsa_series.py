"""What a PyPSA network has over time: its snapshots with their weightings, time series, storage and emissions."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Floats, Texts
from ..network.elements import Network, StorageUnits, Table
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
    rating_mva = np.hstack([values.sized(table, "s_nom", "s_max_pu") for table in ("lines", "transformers")])
    sign = n.generators.sign.to_numpy()
    min_mw, max_mw = np.sort(sign * values.operating_limits_mw("generators"), axis=0)
    price, link_price = values.of("generators", "marginal_cost") / sign, values.of("links", "marginal_cost")
    link_min_mw, link_max_mw = values.operating_limits_mw("links")
    if values.purpose.is_ac:
        series["load_mvar"] = dict(zip(buses.name.tolist(), values.load("q_set").T, strict=True))
    keep("min_mw", units.name, min_mw, 0)
    keep("added_price", units.name, price - price[0], 0)
    keep("link_min_mw", links.name, link_min_mw, links.p_min_mw)
    keep("link_max_mw", links.name, link_max_mw, links.p_max_mw)
    keep("link_price", links.name, link_price - link_price[0], 0)
    co2 = values.co2_t_per_mwh()
    is_varying = ~np.isclose(co2, co2[0]).all(axis=0) & units.in_service
    values.leave_out("varying-efficiencies", "changes over time in what generators emit", units.name[is_varying])
    up_mw, down_mw = values.ramps_mw("generators") * np.abs(sign)
    unit_ramps = _ramps(values, units, np.where(sign > 0, [up_mw, down_mw], [down_mw, up_mw]), min_mw, max_mw)
    link_ramps = _ramps(values, links, values.ramps_mw("links"), link_min_mw, link_max_mw)
    storage, (min_level_mwh, max_level_mwh) = _storage(values, step_h)
    keep("min_level_mwh", storage.name, min_level_mwh, 0)
    keep("max_level_mwh", storage.name, max_level_mwh, storage.energy_mwh)
    inflow_mw = values.of("storage_units", "inflow") * n.storage_units.sign.to_numpy()
    inflow_mw = np.pad(inflow_mw, ((0, 0), (0, len(n.stores))))
    labels = tuple(map(str, values.snapshots.get_level_values(-1)))
    energy_h = weightings.generators.to_numpy(dtype=float) if first.energy_limits else None
    return replace(
        first,
        buses=replace(buses, load_mw=scaled("load", buses.name, values.load("p_set"))),
        branches=replace(branches, rating_mva=scaled("rating", branches.name, rating_mva)),
        generators=replace(
            units,
            p_min_mw=min_mw.min(axis=0),
            p_max_mw=scaled("available", units.name, max_mw),
            co2_t_per_mwh=co2[0].copy(),
            **unit_ramps,
        ),
        dc_lines=replace(links, **link_ramps),
        storage=replace(storage, inflow_mw=scaled("inflow", storage.name, inflow_mw)),
        snapshots=Snapshots(labels, weight_h, step_h, series, energy_h),
    )


def _ramps(values: Values, table: Table, ramps_mw: Floats, min_mw: Floats, max_mw: Floats) -> dict[str, Any]:
    """As columns. A limit that the element's range keeps anyway is none, so that it links no steps."""
    reach_mw = np.array([max_mw[1:] - min_mw[:-1], max_mw[:-1] - min_mw[1:]])
    can_bind = (ramps_mw[:, 1:] < reach_mw).any(axis=1)
    loosest_mw = ramps_mw[:, 1:].max(axis=1, initial=0.0)
    is_varying = (can_bind & (ramps_mw[:, 1:] != loosest_mw[:, None]).any(axis=1)).any(axis=0) & table.in_service
    name = "ramps" if "ramps" in values.purpose.ignored else "varying-ramps"
    values.leave_out(name, "changes over time in ramp limits", table.name[is_varying])
    return dict(zip(("ramp_up_mw", "ramp_down_mw"), np.where(can_bind, loosest_mw, np.inf), strict=True))


def _storage(values: Values, step_h: Floats) -> tuple[StorageUnits, Floats]:
    """Also gives the least and the most level, by snapshot and store. Levels count from the lowest that a store can
    have. A Store has no limit on its power, so it gets one that lets it fill in any step."""
    units, stores, source = values.n.storage_units, values.n.stores, values.source
    size_mw, one = units.p_nom.to_numpy(), np.ones(len(stores))

    def of_units(attribute: str) -> Floats:
        return values.of("storage_units", attribute)[0]

    def of_both(attribute: str) -> Floats:
        return np.append(of_units(attribute), values.of("stores", attribute)[0])

    names = np.array(
        [*map(str, units.index), *(f"store {name}" if name in units.index else str(name) for name in stores.index)]
    )
    places = [f"{source}, storage unit {name}" for name in units.index]
    places += [f"{source}, store {name}" for name in stores.index]
    in_service = np.append(numbers(units, "active", 1), numbers(stores, "active", 1)) > 0
    sign, loss_per_h = np.append(units.sign, stores.sign).astype(float), of_both("standing_loss")
    for at in np.flatnonzero((sign <= 0) & in_service):
        values.faults.add(places[at], "its sign must be above 0")
    is_cyclic = np.append(values.is_cyclic("storage_units"), values.is_cyclic("stores"))
    initial_mwh = np.where(is_cyclic, np.nan, np.append(units.state_of_charge_initial, stores.e_initial))
    full_mwh = np.tile(size_mw * units.max_hours.to_numpy(), (len(step_h), 1))
    levels_mwh = np.array(
        [
            np.hstack([np.zeros(full_mwh.shape), values.sized("stores", "e_nom", "e_min_pu")]),
            np.hstack([full_mwh, values.sized("stores", "e_nom", "e_max_pu")]),
        ]
    )
    bottom_mwh, top_mwh = (
        np.fmin(levels_mwh[0].min(axis=0), initial_mwh),
        np.fmax(levels_mwh[1].max(axis=0), initial_mwh),
    )
    set_mwh = np.hstack([values.given("storage_units", "state_of_charge_set"), values.given("stores", "e_set")])
    levels_mwh = np.array([np.fmax(levels_mwh[0], set_mwh), np.fmin(levels_mwh[1], set_mwh)])
    for at in np.flatnonzero((is_crossed := levels_mwh[0] > levels_mwh[1] + 1e-9).any(axis=0) & in_service):
        when = values.snapshots[is_crossed[:, at].argmax()]
        values.faults.add(places[at], f"no level lies within its limits and its set point at {when}")
    # A standing loss is a share of the whole level, so such a store's levels count from 0.
    bottom_mwh = np.where(loss_per_h > 0, np.minimum(bottom_mwh, 0), bottom_mwh)
    is_in_debt = (bottom_mwh < 0) & (loss_per_h > 0) & in_service
    values.leave_out("negative-levels", "the standing loss of stores whose level may lie below 0", names[is_in_debt])
    emits = np.append(units.carrier, stores.carrier) if len(names) else names
    emits = np.isin(emits, values.n.carriers.index[values.n.carriers.co2_emissions != 0]) & in_service
    values.leave_out(
        "stored-emissions", "the emissions of what stores begin with", names[emits & (initial_mwh > bottom_mwh)]
    )
    store_mw = (top_mwh - bottom_mwh)[len(units) :] / step_h.min()
    price = of_both("marginal_cost") / sign
    table = StorageUnits.of(
        name=names,
        place=places,
        in_service=in_service,
        bus=[*units.bus, *stores.bus],
        power_mw=sign * np.append(size_mw * of_units("p_max_pu"), store_mw),
        charge_mw=sign * np.append(-size_mw * of_units("p_min_pu"), store_mw),
        energy_mwh=sign * (top_mwh - bottom_mwh),
        charge_efficiency=np.append(of_units("efficiency_store"), one),
        discharge_efficiency=np.append(of_units("efficiency_dispatch"), one),
        standing_loss_per_h=loss_per_h,
        cost_per_mwh=price,
        charge_cost_per_mwh=np.append(np.zeros(len(units)), 0 - price[len(units) :]),
        initial_mwh=sign * (initial_mwh - bottom_mwh),
    )
    return table, sign * (levels_mwh - bottom_mwh)
