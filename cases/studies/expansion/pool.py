"""A rule that offers new circuits from the buses' coordinates."""

from typing import Any

import numpy as np

from ...arrays import Flags, Floats
from ...errors import Faults
from ...network.elements import Network
from ...projects.catalogue import Circuit, ProjectType
from .settings import CandidateSettings

EARTH_RADIUS_KM = 6371.0
SHORTEST_ROUTE_KM = 1.0
"""Buses of one station share their coordinates, and a line between them still has a reactance."""


def is_transformer(network: Network) -> Flags:
    return network.buses.base_kv[network.from_index] != network.buses.base_kv[network.to_index]


def distances_km(network: Network, bus: int) -> Floats:
    """Along great circles, to every bus."""
    latitude, longitude = np.radians([network.buses.latitude_deg, network.buses.longitude_deg])
    haversine = np.sin((latitude - latitude[bus]) / 2) ** 2
    haversine += np.cos(latitude) * np.cos(latitude[bus]) * np.sin((longitude - longitude[bus]) / 2) ** 2
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.sqrt(np.minimum(haversine, 1.0)))


def pair_count(network: Network) -> int:
    """Pairs of buses at one voltage, and sites of transformers: all that a pool could hold."""
    _, counts = np.unique(network.buses.base_kv, return_counts=True)
    sites = sum(is_transformer(network)[circuits[0]] for circuits in network.corridors.values())
    return int((counts * (counts - 1) // 2).sum() + sites)


def pool_from_coordinates(network: Network, settings: CandidateSettings, place: str) -> list[tuple[ProjectType, str]]:
    """Each option, with its place for messages."""
    buses, faults, pool = network.buses, Faults(), list[tuple[ProjectType, str]]()
    if not (settings.lines or settings.transformer):
        return pool

    def offer(start: int, end: int, suffix: str = "", count: int = settings.count, **keys: Any) -> str:
        ends = {"from_bus": str(buses.name[start]), "to_bus": str(buses.name[end])}
        name, keys = "new {from_bus}-{to_bus}".format(**ends) + suffix, keys | {"build_epochs": settings.build_epochs}
        pool.append((Circuit.model_construct(None, name=name, count=count, **ends, **keys), place))
        return name

    existing = np.zeros((len(buses), len(buses)), dtype=np.int16)
    np.add.at(
        existing, (np.append(network.from_index, network.to_index), np.append(network.to_index, network.from_index)), 1
    )
    for at, line in enumerate(settings.lines):
        at_voltage = np.flatnonzero(buses.base_kv == line.base_kv)
        if not len(at_voltage):
            levels = ", ".join(f"{level:g}" for level in np.unique(buses.base_kv))
            faults.add(
                f"{place}.lines[{at + 1}].base_kv", f"no bus has {line.base_kv:g} kV; the buses' base_kv are {levels}"
            )
        if any(other.base_kv == line.base_kv for other in settings.lines[:at]):
            faults.add(f"{place}.lines[{at + 1}].base_kv", f"{line.base_kv:g} kV is listed twice")
        for bus in at_voltage.tolist():
            if np.isnan([buses.latitude_deg[bus], buses.longitude_deg[bus]]).any():
                faults.add(
                    buses.place[bus], f"bus '{buses.name[bus]}' needs latitude_deg and longitude_deg for the pool"
                )
            route_km = np.maximum(settings.route_factor * distances_km(network, bus), SHORTEST_ROUTE_KM)
            is_offered = (route_km <= settings.max_km) | (existing[bus] > 0)
            for other in at_voltage[(at_voltage > bus) & is_offered[at_voltage]]:
                km, has_free_arm = float(route_km[other]), int(existing[bus, other] % 2)
                strung, towers = line.capital_cost_per_km * km + 2 * settings.bay_cost, settings.tower_cost_per_km * km
                x_pu = line.x_ohm_per_km * km * network.base_mva / line.base_kv**2
                keys: dict[str, Any] = {"x_pu": x_pu, "rating_mva": line.rating_mva, "length_km": km}
                first_cost, second_cost = (strung + towers * each for each in (1 - has_free_arm, has_free_arm))
                name = offer(bus, other, capital_cost=first_cost, second_capital_cost=second_cost, **keys)
                count = min(settings.count - has_free_arm, 4)
                if settings.four_circuit_tower_cost_per_km and count > 2:
                    # Both entries together must not give more circuits than the count.
                    surplus = name if count == settings.count else f"{name}/{settings.count - count + 1}"
                    keys |= {"circuits_per_tower": 4, "second_capital_cost": strung, "excludes": surplus}
                    first_cost = strung + settings.four_circuit_tower_cost_per_km * km
                    offer(bus, other, " x4", count, capital_cost=first_cost, **keys)
    faults.raise_any()
    if transformer := settings.transformer:
        keys = transformer.model_dump() | {"capital_cost": transformer.capital_cost + 2 * settings.bay_cost}
        for first in (circuits[0] for circuits in network.corridors.values() if is_transformer(network)[circuits[0]]):
            offer(network.from_index[first], network.to_index[first], **keys)
    return pool
