"""Which elements of a network take part: those in service and with a supply, on buses that switches may have joined."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Flags, Texts
from ..errors import count_of, some_of
from .checks import BUS_COLUMNS, ELEMENT_NOUNS, supplied_buses
from .elements import Branches, Network
from .topology import islands_with
from .unmodelled import Purpose

SUMMED_AT_A_BUS = ("load_mw", "load_mvar", "shunt_mw", "shunt_mvar", "injection_mvar")
RISING_TYPES = ("pq", "pv", "reference")


def with_buses(network: Network, live_buses: Flags) -> Network:
    """Only these buses, and the elements that hang on them alone."""
    live_names = network.buses.name[live_buses]
    tables: dict[str, Any] = {"buses": network.buses.take(live_buses)}
    for key, table in network.tables.items():
        if ends := [np.isin(values, live_names) for name, values in table.columns() if name in BUS_COLUMNS]:
            tables[key] = table.take(np.logical_and.reduce(ends))
    dropped = network.dropped_buses.union(network.buses.name[~live_buses].tolist())
    return replace(network, dropped_buses=dropped, **tables)


def in_service(network: Network, *, keeps_cut_off_buses: bool, reached: Collection[str] = ()) -> Network:
    """Load that has no supply only because something is out of service is left out too. Notes say what is gone."""
    tables: dict[str, Any] = {key: table.take(table.in_service) for key, table in network.tables.items()}
    del tables["buses"]
    if all(table.in_service.all() for table in network.tables.values()):
        return network
    live = with_buses(replace(network, **tables), network.buses.in_service)
    dropped = [
        f"{count_of(len(lost), ELEMENT_NOUNS[key], key if key in ('buses', 'branches') else '')} ({some_of(lost)})"
        for key, table in network.tables.items()
        if len(lost := table.name[~np.isin(table.name, live.tables[key].name)])
    ]
    if not keeps_cut_off_buses:
        live = with_buses(live, supplied_buses(live, reached) | ~supplied_buses(network)[network.buses.in_service])
    # The case's outage list may still name what is gone.
    corridors = set(network.corridors) - set(live.corridors)
    branches = set(network.branches.name) - set(live.branches.name)
    generators = set(network.generators.name) - set(live.generators.name)
    dc_lines = set(network.dc_lines.name) - set(live.dc_lines.name)
    outages = tuple(
        outage
        for outage in network.outages
        if not (frozenset(outage.corridor or ()) in corridors or outage.branch in branches)
        and outage.generator not in generators
    )
    live = replace(
        live, outages=outages, dropped_names=network.dropped_names.union(map(str, branches | generators | dc_lines))
    ).noting(f"Out of service, and left out: {', '.join(dropped)}.")
    buses = network.buses.take(~np.isin(network.buses.name, live.buses.name))
    return live.noting(*lost_load_note([f"bus {name}" for name in buses.name], buses.load_mw.tolist()))


def lost_load_note(names: Sequence[str], load_mw: Sequence[float]) -> list[str]:
    lost = [f"{name} ({mw:,.6g} MW)" for mw, name in sorted(zip(load_mw, names, strict=True), reverse=True) if mw]
    note = f"{sum(load_mw):,.6g} MW of load is cut off from every supply, and is left out: {some_of(lost)}."
    return [note] if lost else []


def unsupplied_buses(network: Network, purpose: Purpose) -> Flags:
    """Those that the elements in service leave without supply, and that no project of the study can reach."""
    if purpose.grows:
        return np.zeros(len(network.buses), dtype=bool)
    live: dict[str, Any] = {key: own.take(own.in_service) for key, own in network.tables.items() if key != "buses"}
    return ~supplied_buses(replace(network, **live), purpose.reached_buses)


def without_dead_islands(network: Network, reached: Collection[str] = ()) -> Network:
    supplied = supplied_buses(network, reached)
    if supplied.all():
        return network
    dead = network.buses.name[~supplied]
    return with_buses(network, supplied).noting(
        f"Cut off, with neither load nor supply, and left out: bus {some_of(dead)}."
    )


def with_joined_buses(network: Network, starts: Texts, ends: Texts) -> Network:
    """Each pair of buses becomes one, under the name that comes first. A branch within it is left as a shunt."""
    buses, branches = network.buses, network.branches
    couplers = Branches.of(name=starts, row=0, from_bus=starts, to_bus=ends, x_pu=0.0)
    is_closed = buses.in_service[network.locate(starts)] & buses.in_service[network.locate(ends)]
    group = islands_with(replace(network, branches=couplers), is_closed)
    first = np.unique(group, return_index=True)[1]
    name_of = dict(zip(buses.name.tolist(), buses.name[first][group].tolist(), strict=True))
    merged: dict[str, Any] = {name: np.bincount(group, getattr(buses, name)) for name in SUMMED_AT_A_BUS}
    is_within = branches.in_service & (group[network.from_index] == group[network.to_index])
    for name, admittance in (("shunt_mw", branches.g_pu), ("shunt_mvar", branches.b_pu)):
        np.add.at(merged[name], group[network.from_index], admittance * is_within * network.base_mva)
    rank = np.zeros(len(first), dtype=np.int64)
    np.maximum.at(rank, group, [RISING_TYPES.index(each) for each in buses.type.tolist()])
    merged |= {
        "type": np.array(RISING_TYPES)[rank],
        "v_min_pu": buses.v_min_pu[first],
        "v_max_pu": buses.v_max_pu[first],
    }
    np.maximum.at(merged["v_min_pu"], group, buses.v_min_pu)
    np.minimum.at(merged["v_max_pu"], group, buses.v_max_pu)
    tables: dict[str, Any] = {"buses": replace(buses.take(first), **merged)}
    for key, table in (network.tables | {"branches": branches.take(~is_within)}).items():
        ends_of = {name: values.tolist() for name, values in table.columns() if name in BUS_COLUMNS}
        moved: dict[str, Any] = {
            name: np.array([name_of.get(bus, bus) for bus in own], dtype=str) for name, own in ends_of.items()
        }
        tables.setdefault(key, replace(table, **moved))
    aliases = {alias: name_of.get(name, name) for alias, name in network.bus_aliases.items()}
    joined = replace(network, bus_aliases=aliases | {old: new for old, new in name_of.items() if old != new}, **tables)
    if is_within.any():
        joined = replace(joined, dropped_names=frozenset(branches.name[is_within].tolist()))
        return joined.noting(
            "These branches have both ends at one bus, or join two, and are no outages: "
            f"{some_of(branches.name[is_within])}."
        )
    return joined
