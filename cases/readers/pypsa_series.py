"""What a PyPSA network has over time: snapshots and their weightings, series, storage, emissions and energy limits."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Texts
from ..network.elements import EnergyLimit, Network, Snapshots, StorageUnits, Table, UnitSize, Varying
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
    # A generator without a size has limits only per unit, which count once a future gives it one.
    size_mw = np.abs(sign) * n.generators.p_nom.to_numpy(dtype=float)
    limits_pu: Floats = np.sort(
        [np.sign(sign) * values.of("generators", f"p_{end}_pu") for end in ("min", "max")], axis=0
    )
    may_be_off = n.generators.committable.to_numpy(dtype=bool) | ("least-outputs" in values.purpose.ignored)
    is_unsized = (size_mw == 0) & ~max_mw.any(axis=0)
    limits_pu[0] = np.where(may_be_off, np.minimum(limits_pu[0], 0), limits_pu[0])
    limits_pu[:, :, ~is_unsized] = 0.0
    keep("min_pu", units.name, limits_pu[0], 0)
    peak = scaled("available", units.name, max_mw + limits_pu[1])
    sizes = {
        name: UnitSize(float(size_mw[at]), float(peak[at] / (size_mw[at] or 1.0)))
        for at, name in enumerate(units.name.tolist())
        if (is_unsized[at] or 0 < size_mw[at] < np.inf) and name not in values.own_co2_t_per_mwh
    }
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
            p_max_mw=np.where(is_unsized, 0.0, peak),
            co2_t_per_mwh=co2[0].copy(),
            **unit_ramps,
        ),
        dc_lines=replace(links, **link_ramps),
        storage=replace(storage, inflow_mw=scaled("inflow", storage.name, inflow_mw)),
        snapshots=Snapshots(labels, weight_h, step_h, series, energy_h, sizes),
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


Key = tuple[str, str]
"""An element's table and name."""
LIMITS_ON_SIZES = (
    "tech_capacity_expansion_limit",
    "transmission_volume_expansion_limit",
    "transmission_expansion_cost_limit",
)


class Account(NamedTuple):
    """Bounds on a weighted sum of what generators give, and of what stores end with less than they began."""

    name: str
    weights: dict[Key, Floats]
    """By snapshot, or one for all."""
    lower: float
    upper: float


class StandIn(NamedTuple):
    """An element's energy, in terms of generators that the study has."""

    per_mwh: list[tuple[str, Floats]]
    fixed_mwh: float = 0.0


class Accounts:
    """Read while the network is whole. Whoever replaces an element by generators enters them in `stand_ins`."""

    def __init__(self, values: Values) -> None:
        self._now, self._values, self._n = values, values.throughout, values.n
        self.stand_ins: dict[Key, StandIn] = {}
        self.listed = [*self._global_constraints(), *self._unit_limits()]

    def limits(self) -> tuple[EnergyLimit, ...]:
        """Those that can bind. A study of one hour cannot hold any."""
        if not self.listed:
            return ()
        values, units = self._values, self._n.generators
        energy_h = self._n.snapshot_weightings.generators.loc[values.snapshots].to_numpy(dtype=float)
        if not (np.isfinite(energy_h).all() and energy_h.min() >= 0):
            self._now.faults.add(f"{values.source}, snapshot_weightings", "each must be a number above 0")
        range_mw = np.sort(units.sign.to_numpy() * values.limits_mw("generators"), axis=0)
        range_mw[0] = np.minimum(range_mw[0], 0)  # least outputs can give way
        range_mwh = np.where(energy_h[:, None] == 0, 0.0, range_mw) * energy_h[:, None]
        stand_ins = {
            ("generators", name): StandIn([(name, np.array([1 / sign]))]) for name, sign in units.sign.items()
        } | self.stand_ins
        found = [self._limit(account, stand_ins, range_mwh) for account in self.listed]
        limits = tuple(limit for limit in found if limit)
        if self._now.purpose.over_time:
            return limits
        what = "limits on the energy or the emissions of all snapshots, which a study of one hour cannot hold"
        self._now.leave_out("energy-limits", what, (limit.name for limit in limits))
        return ()

    def _limit(self, account: Account, stand_ins: dict[Key, StandIn], range_mwh: Floats) -> EnergyLimit | None:
        per_mwh, fixed = dict[str, Floats](), 0.0
        others = [key for key in account.weights if key not in stand_ins]
        for key, weight in account.weights.items():
            if stand_in := stand_ins.get(key):
                fixed += float(weight.mean()) * stand_in.fixed_mwh
                for name, share in stand_in.per_mwh:
                    per_mwh[name] = per_mwh.get(name, 0.0) + weight * share
        if others:
            if per_mwh or any(name in self._values.static(table).index for table, name in others):
                what = f"the limit {account.name}, which also counts storage, lost load or other carriers"
                name = "energy-limits" if "energy-limits" in self._now.purpose.ignored else "global-constraints"
                self._now.leave_out(name, what, (name for _, name in others))
            return None
        per_mwh = {name: each for name, each in per_mwh.items() if each.any()}
        weights = np.array([each[0] for each in per_mwh.values()])
        is_varying = any(not np.allclose(each, each[0]) for each in per_mwh.values())
        counted = np.sort(range_mwh[:, :, self._n.generators.index.get_indexer(list(per_mwh))] * weights, axis=0)
        lowest, highest = counted.sum(axis=2)
        if self._now.purpose.over_time:  # a scenario may raise any capacity
            lowest, highest = np.where(lowest < 0, -np.inf, 0.0), np.where(highest > 0, np.inf, 0.0)
        elif not self._now.purpose.uses_costs:
            # Against lost load, the hour has first claim on the energy, so the others do what leaves it most.
            hour = self._values.snapshots.get_loc(self._now.snapshots[0])
            is_hour = np.arange(len(lowest)) == hour
            lowest, highest = np.where(is_hour, [lowest, highest], [highest, lowest])
        lower, upper = account.lower - fixed, account.upper - fixed
        if is_varying and self._now.purpose.over_time:
            self._now.leave_out(
                "varying-efficiencies", "changes over time in what counts towards a limit", [account.name]
            )
        lower, upper = lower if lower > lowest.sum() else -np.inf, upper if upper < highest.sum() else np.inf
        if not per_mwh or np.isinf([lower, upper]).all():
            return None
        pairs = tuple(zip(map(str, per_mwh), weights.tolist(), strict=True))
        return EnergyLimit(account.name, pairs, float(lower), float(upper))

    def _global_constraints(self) -> list[Account]:
        """PyPSA counts each period by its years. A limit on all periods together is shared out alike."""
        n, values, accounts = self._n, self._values, []
        for name, row in n.global_constraints.iterrows():
            place, years = f"{values.source}, global constraint {name}", 1.0
            if n.has_periods:
                period, by_period = values.snapshots[0][0], n.investment_period_weightings.years
                if not np.isnan(row.investment_period) and row.investment_period != period:
                    continue
                years = by_period.sum() if np.isnan(row.investment_period) else by_period[period]
            if row.type not in ("primary_energy", "operational_limit"):
                if row.type not in LIMITS_ON_SIZES:
                    self._now.leave_out(
                        "global-constraints", "a constraint of a type that PyPSA does not define", [name]
                    )
            elif row.sense not in ("<=", "==", "=", ">=") or np.isnan(row.constant):
                self._now.faults.add(place, "it needs a constant, and one of <=, == and >= as its sense")
            elif row.type == "primary_energy" and row.carrier_attribute not in n.carriers:
                self._now.faults.add(place, f"the carriers have no attribute '{row.carrier_attribute}'")
            else:
                bound = row.constant / years
                bounds = -np.inf if row.sense == "<=" else bound, np.inf if row.sense == ">=" else bound
                accounts.append(Account(str(name), self._weights(row.type, row.carrier_attribute), *bounds))
        return accounts

    def _weights(self, constraint_type: str, attribute: str) -> dict[Key, Floats]:
        values, weights = self._values, dict[Key, Floats]()
        for table in ("generators", "storage_units", "stores"):
            static = values.static(table)
            if constraint_type == "operational_limit":
                own = np.array([static.carrier == attribute], dtype=float)
            elif table == "generators":
                own = values.per_output(attribute)
            else:
                own = static.carrier.map(self._n.carriers[attribute]).to_numpy(dtype=float, na_value=0.0)[None]
            counts = own.any(axis=0) & static.active.to_numpy(dtype=bool)
            if table != "generators":
                counts &= ~values.is_cyclic(table)
            weights |= {(table, static.index[at]): own[:, at] for at in np.flatnonzero(counts)}
        return weights

    def _unit_limits(self) -> list[Account]:
        units, periods = self._n.generators, max(len(self._n.periods), 1)
        limited = units[((units.e_sum_min > -np.inf) | (units.e_sum_max < np.inf)) & units.active]
        bounds = zip(limited.e_sum_min.fillna(-np.inf), limited.e_sum_max.fillna(np.inf), strict=True)
        return [
            Account(f"the energy of {name}", {("generators", name): np.ones(1)}, lower / periods, upper / periods)
            for name, (lower, upper) in zip(limited.index, bounds, strict=True)
        ]
