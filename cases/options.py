"""Investment options and flexibility sites, located in the network."""

from dataclasses import dataclass

from .errors import Faults, nearest
from .investment_settings import ExistingFlexibility, Flexibility, InvestmentSettings, Reinforcement
from .network import Network
from .outages import find_corridor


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


def resolve_options(
    network: Network, settings: InvestmentSettings, study_file: str, faults: Faults
) -> tuple[tuple[Option, ...], tuple[Site, ...]]:
    def site(entry: Flexibility | ExistingFlexibility, place: str, existing_mw: float, option: int | None) -> Site:
        if entry.bus not in network.bus_index:
            faults.add(f"{place}: bus", f"bus '{entry.bus}' does not exist{nearest(entry.bus, network.bus_index)}")
        return Site(network.bus_index.get(entry.bus, 0), entry.activation_cost, entry.reactive, existing_mw, option)

    options: list[Option] = []
    sites = [
        site(entry, f"{study_file}: existing_flexibility", entry.capacity_mw, None)
        for entry in settings.existing_flexibility
    ]
    names: set[str] = set()
    for entry in settings.options:
        place = f"{study_file}: option '{entry.name}'"
        if entry.name in names:
            faults.add(place, "two options have this name")
        names.add(entry.name)
        if isinstance(entry, Reinforcement):
            circuits = find_corridor(network, tuple(entry.corridor), f"{place}: corridor", faults)
            description = f"reinforcement of {'-'.join(entry.corridor)}"
            options.append(Option(entry.name, description, entry.max_mva, "MVA", entry.cost, tuple(circuits)))
        else:
            sites.append(site(entry, place, 0.0, len(options)))
            options.append(Option(entry.name, f"flexibility at bus {entry.bus}", entry.max_mw, "MW", entry.cost))
    return tuple(options), tuple(sites)
