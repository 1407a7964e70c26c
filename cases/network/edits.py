"""From a network as read to the one that a study solves: edits, removals, merges and checks, in one sequence.

Each function that takes something out records it, so that the study must ignore it by name.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..arrays import Array
from ..errors import Faults, count_of, nearest, some_of
from .checks import check_dc_model, check_names, check_physics, check_supply, oddities
from .costs import CostCurve
from .elements import Branches, Buses, CapabilityCurve, DcLines, Generators, Network
from .service import in_service, with_buses, without_dead_islands
from .settings import NetworkSettings
from .unmodelled import Purpose

Priced = TypeVar("Priced", Generators, DcLines)


def without_ignored(network: Network, ignored: Collection[str]) -> Network:
    """Takes out what gridworth models, if the study asks to solve without it."""
    removals = {"least-outputs": without_least_outputs, "ramps": without_ramps, "energy-limits": without_energy_limits}
    for name, remove in removals.items():
        if name in ignored:
            network = remove(network)
    return network


def without_least_outputs(network: Network) -> Network:
    units, snapshots = network.generators, network.snapshots
    series = snapshots.series.get("min_mw", {}) if snapshots else {}
    must_run = (units.p_min_mw > 0) | np.isin(units.name, [name for name, own in series.items() if own.max() > 0])
    if not must_run.any():
        return network
    if snapshots:
        lowered = {name: np.minimum(own, 0.0) for name, own in series.items() if own.min() < 0}
        network = replace(network, snapshots=replace(snapshots, series={**snapshots.series, "min_mw": lowered}))
    network = replace(network, generators=replace(units, p_min_mw=np.minimum(units.p_min_mw, 0.0)))
    return network.leaving_out("least-outputs", f"the least outputs of generators ({some_of(units.name[must_run])})")


def without_ramps(network: Network) -> Network:
    tables: dict[str, Any] = {"generators": network.generators, "dc_lines": network.dc_lines}
    limited = []
    for key, table in tables.items():
        # Over a network's snapshots the range varies, and its reader has dropped the ramps that cannot bind.
        range_mw = np.inf if network.snapshots else table.p_max_mw - np.minimum(table.p_min_mw, 0.0)
        limited += table.name[np.minimum(table.ramp_up_mw, table.ramp_down_mw) < range_mw].tolist()
        tables[key] = replace(table, ramp_up_mw=np.full(len(table), np.inf), ramp_down_mw=np.full(len(table), np.inf))
    network = replace(network, **tables)
    return network.leaving_out("ramps", f"ramp limits ({some_of(limited)})") if limited else network


def without_energy_limits(network: Network) -> Network:
    if not network.energy_limits:
        return network
    what = f"limits on energy or CO2 over all snapshots ({some_of(limit.name for limit in network.energy_limits)})"
    return replace(network, energy_limits=()).leaving_out("energy-limits", what)


UNREACHED_FACTOR = 20
"""Times all load and renewable capacity."""


def prepare_network(
    network: Network, settings: NetworkSettings, study_file: str, purpose: Purpose | None = None
) -> Network:
    faults, purpose = Faults(), purpose or Purpose()
    network = _with_substations(network, settings, study_file, faults)
    check_names(network, faults)
    if faults.found:
        # Carry on without the elements at fault, so that one pass also shows the faults of the others.
        network = with_buses(network, np.ones(len(network.buses), dtype=bool))
    if network.snapshots and len(network.snapshots.labels) > 1:
        for key in ("merge_generators", "merge_parallel_circuits"):
            if getattr(settings, key):
                faults.add(f"{study_file}: network.{key}", "the elements have time series of their own; remove this")
    network = _edit_ratings(network, settings, study_file, faults)
    network = _scale_load(network, settings.load_scale)
    network = _without_unused_costs(network, purpose)
    network = in_service(network, keeps_cut_off_buses=purpose.grows, reached=purpose.reached_buses)
    network = without_ignored(network, settings.ignore)
    if settings.merge_generators:
        network = _merge_generators(network, f"{study_file}: network.merge_generators", faults)
    check_physics(network, faults, is_ac=purpose.is_ac)
    if not purpose.grows:
        check_supply(network, faults, purpose.reached_buses)
    faults.raise_any()
    if settings.merge_parallel_circuits:
        network = _merge_circuits(network, faults)
    if not purpose.grows:
        network = without_dead_islands(network, purpose.reached_buses)
    if not len(network.buses):
        faults.add(network.source, "no generator is in service")
    faults.raise_any()
    return network.noting(*oddities(network))


def _with_substations(network: Network, settings: NetworkSettings, study_file: str, faults: Faults) -> Network:
    tables, taken = [network.buses], {*network.bus_index, *network.bus_aliases, *network.dropped_buses}
    for at, new in enumerate(settings.substations, start=1):
        place = f"{study_file}: network.substations[{at}]"
        if (new.latitude_deg is None) != (new.longitude_deg is None):
            faults.add(place, "give both latitude_deg and longitude_deg, or neither")
        if new.name in taken:
            faults.add(place, f"there is already a bus named '{new.name}'")
            continue
        taken.add(new.name)
        keys = {"area": new.name, **new.model_dump(exclude_none=True), "name": [new.name]}
        tables.append(Buses.of(place=place, type="pq", **keys))
    return replace(network, buses=Buses.joined(*tables)) if settings.substations else network


def _without_unused_costs(network: Network, purpose: Purpose) -> Network:
    """A faulty curve that the study does not use is dropped."""

    def kept(curves: Array, is_used: bool) -> Array:
        return curves if is_used else np.array([CostCurve() if each.fault() else each for each in curves], dtype=object)

    units, lines, uses_costs = network.generators, network.dc_lines, purpose.uses_costs
    units = replace(
        units, cost=kept(units.cost, uses_costs), reactive_cost=kept(units.reactive_cost, uses_costs and purpose.is_ac)
    )
    return replace(network, generators=units, dc_lines=replace(lines, cost=kept(lines.cost, uses_costs)))


def with_finite_outputs(network: Network, faults: Faults) -> Network:
    """For plans and appraisals, whose LPs need finite limits. An infinite one becomes one that no study can reach."""
    check_dc_model(network, faults)
    units, sizes_mw = (
        network.generators,
        np.abs(np.concatenate([network.buses.load_mw, network.renewables.capacity_mw])),
    )
    far_mw = UNREACHED_FACTOR * max(sizes_mw.sum(), network.base_mva)
    min_mw, max_mw = (
        np.where(np.isinf(each), np.sign(each) * far_mw, each) for each in (units.p_min_mw, units.p_max_mw)
    )
    return replace(network, generators=replace(units, p_min_mw=min_mw, p_max_mw=max_mw))


def with_convex_costs(network: Network) -> Network:
    """An LP cannot follow a marginal cost that falls. If the study ignores that, it takes the mean slope."""
    units, falling_units = _made_convex(network.generators)
    lines, falling_lines = _made_convex(network.dc_lines)
    if not (falling := [*falling_units, *falling_lines]):
        return network
    description = (
        f"marginal costs that fall as the output rises, in place of which the mean counts ({some_of(falling)})"
    )
    return replace(network, generators=units, dc_lines=lines).leaving_out("non-convex-costs", description)


def _made_convex(table: Priced) -> tuple[Priced, list[str]]:
    cost, names = table.cost.copy(), []
    for at, curve in enumerate(table.cost):
        if curve.degree > 1:
            low, high = np.clip([min(table.p_min_mw[at], 0.0), table.p_max_mw[at]], -1e6, 1e6)
            if np.polynomial.Polynomial(curve.polynomial).deriv(2)(np.linspace(low, high, 33)).min() < 0 < high - low:
                slope = curve.mean_slope(low := max(low, table.p_min_mw[at]), high)
                cost[at] = CostCurve((curve.at(low) - slope * low, slope))
                names += [str(table.name[at])] if high > low else []
    return replace(table, cost=cost), names


def _edit_ratings(network: Network, settings: NetworkSettings, study_file: str, faults: Faults) -> Network:
    """`rating_mva`, then `rating_scale`, then `ratings`. A rating that is set outright also holds after outages."""
    branches = network.branches
    rating, emergency = branches.rating_mva.copy(), branches.emergency_rating_mva.copy()
    if settings.rating_mva is not None:
        rating[~branches.is_switch], emergency[~branches.is_switch] = settings.rating_mva or np.inf, np.nan
    rating *= settings.rating_scale
    emergency *= settings.rating_scale
    for key, rating_mva in settings.ratings.items():
        if (branch := network.find_branch(key)) is None:
            hint = f"; rows run from 1 to {len(branches)}" if key.isdecimal() else nearest(key, branches.name)
            faults.add(
                f"{study_file}: network.ratings.{key}", network.ambiguity(key) or f"there is no such branch{hint}"
            )
        else:
            rating[branch], emergency[branch] = rating_mva or np.inf, np.nan
    return replace(network, branches=replace(branches, rating_mva=rating, emergency_rating_mva=emergency))


def _scale_load(network: Network, factor: float) -> Network:
    buses, snapshots = network.buses, network.snapshots
    if snapshots and (reactive := snapshots.series.get("load_mvar")):
        scaled = {name: factor * own for name, own in reactive.items()}
        network = replace(network, snapshots=replace(snapshots, series={**snapshots.series, "load_mvar": scaled}))
    return replace(network, buses=replace(buses, load_mw=factor * buses.load_mw, load_mvar=factor * buses.load_mvar))


def _merge_generators(network: Network, place: str, faults: Faults) -> Network:
    """One generator per bus, with summed limits and the first one's costs."""
    generators = network.generators
    _, firsts, group = np.unique(generators.bus, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    if network.energy_limits or np.any(generators.profile != generators.profile[firsts][group]):
        faults.add(place, "the generators have profiles or energy limits of their own; remove this")
    if snapshots := network.snapshots:  # there is only one, whose least outputs are the generators' own
        network = replace(network, snapshots=replace(snapshots, series={**snapshots.series, "min_mw": {}}, sizes={}))
    if np.any(generators.carrier != generators.carrier[firsts][group]):  # no carrier's total would be right
        generators = replace(generators, carrier=np.full(len(generators), ""))
    summed: dict[str, Any] = {
        name: np.bincount(group, getattr(generators, name))[order]
        for name in ("p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar", "p_mw", "q_mvar")
    }
    for name in ("ramp_up_mw", "ramp_down_mw"):
        ramp_mw, range_mw = getattr(generators, name), generators.p_max_mw - generators.p_min_mw
        has_ramp = np.bincount(group, np.isfinite(ramp_mw)) > 0
        summed[name] = np.where(has_ramp, np.bincount(group, np.minimum(ramp_mw, range_mw)), np.inf)[order]
    summed["mvar_per_mw"] = np.where(np.bincount(group) > 1, np.nan, generators.mvar_per_mw[firsts])[order]
    summed["capability"] = np.where(np.bincount(group) > 1, np.array(CapabilityCurve()), generators.capability[firsts])[
        order
    ]
    merged = replace(network, generators=replace(generators.take(firsts[order]), **summed))
    if repriced := int(np.sum(generators.cost != generators.cost[firsts][group])):
        return merged.noting(f"Merging gives {count_of(repriced, 'generator')} the cost of the first one at its bus.")
    return merged


def _merge_circuits(network: Network, faults: Faults) -> Network:
    """One branch per corridor, with summed admittance, charging and rating."""
    branches = network.branches
    rows = [_merged_corridor(branches.take(np.array(members)), faults) for members in network.corridors.values()]
    if not rows:
        return network
    return replace(network, branches=Branches.of(**{name: [row[name] for row in rows] for name in rows[0]}))


def _merged_corridor(circuits: Branches, faults: Faults) -> dict[str, Any]:
    same_way = circuits.from_bus == circuits.from_bus[0]
    ratio = circuits.tap * np.exp(1j * np.radians(circuits.shift_deg))
    if np.any(ratio != ratio[0]) or (ratio[0] != 1 and not same_way.all()):
        faults.add(circuits.place[0], f"{', '.join(circuits.name)} cannot be merged: their taps or shifts differ")
    impedance = 1 / np.sum(1 / (circuits.r_pu + 1j * circuits.x_pu))
    lacks_emergency = np.isnan(circuits.emergency_rating_mva)
    emergency = np.where(lacks_emergency, circuits.rating_mva, circuits.emergency_rating_mva)
    return {name: values[0] for name, values in circuits.columns()} | {
        "r_pu": impedance.real,
        "x_pu": impedance.imag,
        "b_pu": circuits.b_pu.sum(),
        "g_pu": circuits.g_pu.sum(),
        "rating_mva": circuits.rating_mva.sum(),
        "emergency_rating_mva": np.nan if lacks_emergency.all() else emergency.sum(),
        "angle_min_deg": np.where(same_way, circuits.angle_min_deg, -circuits.angle_max_deg).max(),
        "angle_max_deg": np.where(same_way, circuits.angle_max_deg, -circuits.angle_min_deg).min(),
        "circuits": circuits.circuits.sum(),
        "b_skew_pu": np.where(same_way, 1, -1) @ circuits.b_skew_pu,
        "g_skew_pu": np.where(same_way, 1, -1) @ circuits.g_skew_pu,
    }
