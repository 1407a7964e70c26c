"""A table that gives buses a label, such as their zone or their operator."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import Faults, some_of
from ..network.elements import Network
from ..network.settings import NetworkSettings
from ..network.zones import host_buses
from .sheets import read_table_file
from .tables import Column, read_columns

MAX_SUGGESTIONS = 10


def read_bus_labels(network: Network, path: Path, label: str) -> dict[str, str]:
    """By the name of each bus that it lists. Its columns are "bus" and the `label`."""
    columns = read_columns(read_table_file(path, None, f"{label}s"), {"bus": Column(str), label: Column(str)})
    faults, by_bus = Faults(), dict[str, str]()
    if not columns["place"]:
        faults.add(path, "the table has no bus")
    for place, bus, value in zip(columns["place"], columns["bus"], columns[label], strict=True):
        if bus not in network.bus_index and network.bus_aliases.get(bus, bus) not in network.dropped_buses:
            is_early = len(faults.found) < MAX_SUGGESTIONS
            faults.add(place, network.no_such_bus(bus) if is_early else f"bus '{bus}' does not exist")
        [own] = network.corridor_of([bus])
        if by_bus.setdefault(own, value) != value:
            faults.add(place, f"bus '{bus}' already belongs to {by_bus[own]}")
    spellings: dict[str, str] = {}
    for place, value in zip(columns["place"], columns[label], strict=True):
        if (first := spellings.setdefault(value.casefold(), value)) != value and len(faults.found) < MAX_SUGGESTIONS:
            faults.add(place, f"the {label} '{value}' is spelt '{first}' above; spell one {label} in one way")
    faults.raise_any()
    return by_bus


def with_zones(network: Network, path: Path, settings: NetworkSettings) -> Network:
    """The table's zones become the buses' areas. A new substation that it does not list keeps its own."""
    by_bus, buses, faults = read_bus_labels(network, path, "zone"), network.buses, Faults()
    names, new = buses.name.tolist(), {each.name for each in settings.substations}
    is_own = host_buses(network) == np.arange(len(names))
    if missing := [name for name in buses.name[is_own].tolist() if name not in by_bus and name not in new]:
        count = "1 bus has" if len(missing) == 1 else f"{len(missing):,} buses have"
        faults.add(path, f"each bus needs a zone, and {count} none: {some_of(missing)}")
    faults.raise_any()
    area = np.array([by_bus.get(name, own) for name, own in zip(names, buses.area.tolist(), strict=True)], dtype=str)
    return replace(network, buses=replace(buses, area=area[host_buses(network)]))
