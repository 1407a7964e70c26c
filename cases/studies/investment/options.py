"""Investment options and flexibility sites, located in the network, and the players that they make."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...errors import Faults, nearest
from ...network.elements import Network
from ...network.outages import find_corridor
from .settings import FlexibilityTerms, InvestmentSettings, Reinforcement


@dataclass(frozen=True)
class Option:
    name: str
    description: str
    max_size: float
    """In `unit`."""
    unit: str
    cost: float
    branches: tuple[int, ...] = ()
    """The circuits that share a reinforcement. Flexibility has none, and a `Site` instead."""


@dataclass(frozen=True)
class Site:
    """Flexibility at a bus: either there already, or as large as an option makes it."""

    bus: int
    activation_cost: float
    reactive: bool
    existing_mw: float = 0.0
    option: int | None = None


@dataclass(frozen=True)
class Player:
    name: str
    description: str
    options: tuple[int, ...]


def resolve_options(
    network: Network, settings: InvestmentSettings, study_file: str, faults: Faults
) -> tuple[tuple[Option, ...], tuple[Site, ...]]:
    def site(terms: FlexibilityTerms, bus: str, place: str, existing_mw: float, option: int | None) -> Site:
        if bus not in network.bus_index:
            faults.add(f"{place}: bus", network.no_such_bus(bus))
        return Site(network.bus_index.get(bus, 0), terms.activation_cost, terms.reactive, existing_mw, option)

    options: list[Option] = []
    sites = [
        site(entry, entry.bus, f"{study_file}: existing_flexibility", entry.capacity_mw, None)
        for entry in settings.existing_flexibility
    ]
    for entry in settings.options:
        place, count_before = f"{study_file}: option '{entry.name}'", len(options)
        if isinstance(entry, Reinforcement):
            for name, ends in _corridors(network, entry):
                circuits = tuple(find_corridor(network, ends, f"{place}: corridor", faults))
                options.append(
                    Option(name, f"reinforcement of {'-'.join(ends)}", entry.max_mva, "MVA", entry.cost, circuits)
                )
        else:
            for name, bus in _buses(network, entry.name, entry.bus):
                sites.append(site(entry, bus, place, 0.0, len(options)))
                options.append(Option(name, f"flexibility at bus {bus}", entry.max_mw, "MW", entry.cost))
        if len(options) == count_before:
            faults.add(place, "the rule finds no rated corridor, or no bus with load")
    names: set[str] = set()
    for option in options:
        if option.name in names:
            faults.add(f"{study_file}: option '{option.name}'", "two options have this name")
        names.add(option.name)
    return tuple(options), tuple(sites)


def _corridors(network: Network, entry: Reinforcement) -> Iterator[tuple[str, tuple[str, ...]]]:
    if entry.corridor != "all":
        yield entry.name, tuple(entry.corridor)
        return
    branches = network.branches
    for circuits in network.corridors.values():
        if np.isfinite(branches.rating_mva[circuits]).any():
            ends = str(branches.from_bus[circuits[0]]), str(branches.to_bus[circuits[0]])
            yield entry.name + "-".join(ends), ends


def _buses(network: Network, name: str, bus: str) -> list[tuple[str, str]]:
    rules = {"all": network.buses.name, "loads": network.buses.name[network.buses.load_mw > 0]}
    if bus in network.bus_index or bus not in rules:
        return [(name, bus)]
    return [(name + each, each) for each in rules[bus].tolist()]


def resolve_players(
    options: tuple[Option, ...], groups: dict[str, list[str]], study_file: str, faults: Faults
) -> tuple[Player, ...]:
    """Each option plays alone unless a group holds it. A group stands where its first option does."""
    position = {option.name: index for index, option in enumerate(options)}
    group_of: dict[str, str] = {}
    players = []
    for group, names in groups.items():
        place = f"{study_file}: groups.{group}"
        if group in position and group not in names:
            faults.add(place, "an option outside the group has this name")
        for name in names:
            if name not in position:
                faults.add(place, f"there is no option '{name}'{nearest(name, position)}")
            elif name in group_of:
                faults.add(place, f"'{name}' is already in the group '{group_of[name]}'")
            group_of[name] = group
        description = ", ".join(names) if len(names) <= 4 else f"{', '.join(names[:3])} and {len(names) - 3} more"
        players.append(Player(group, description, tuple(sorted(position.get(name, 0) for name in names))))
    players += [
        Player(each.name, each.description, (at,)) for at, each in enumerate(options) if each.name not in group_of
    ]
    return tuple(sorted(players, key=lambda player: player.options))
