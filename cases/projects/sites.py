"""The keys that say where a project stands. A rule, such as "all", gives one project at each of several sites."""

from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from ..errors import Faults
from ..network.elements import Network
from ..network.outages import find_corridor
from ..sections import BusName, Corridor, Section


class Site(NamedTuple):
    suffix: str
    """What a rule adds to the project's name."""
    words: str
    buses: tuple[int, ...]
    branches: tuple[int, ...] = ()


class Located(Section):
    def sites(self, network: Network, place: str, faults: Faults) -> list[Site]:
        raise NotImplementedError


class AtBus(Located):
    bus: BusName = Field(description='Where it stands, or "all" or "loads" for one at each such bus')

    def sites(self, network: Network, place: str, faults: Faults) -> list[Site]:
        rules = {"all": network.buses.name, "loads": network.buses.name[network.buses.load_mw > 0]}
        if self.bus in network.bus_index or self.bus not in rules:
            return [Site("", f"at bus {self.bus}", (find_bus(network, self.bus, f"{place}: bus", faults),))]
        return [Site(bus, f"at bus {bus}", (network.bus_index[bus],)) for bus in rules[self.bus].tolist()]


class OnCorridor(Located):
    corridor: Corridor | Literal["all"] = Field(description='Its two buses in either order, or "all" for one on each')

    def sites(self, network: Network, place: str, faults: Faults) -> list[Site]:
        if self.corridor != "all":
            circuits = find_corridor(network, tuple(self.corridor), f"{place}: corridor", faults)
            ends = network.ends_of(circuits[0]) if circuits else []
            return [Site("", f"of {'-'.join(self.corridor)}", tuple(ends), tuple(circuits))]
        return [
            Site(name := network.corridor_name(each[0]), f"of {name}", tuple(network.ends_of(each[0])), tuple(each))
            for each in network.corridors.values()
            if np.isfinite(network.branches.rating_mva[each]).any()
        ]


class BetweenBuses(Located):
    from_bus: BusName = Field(description="One end")
    to_bus: BusName = Field(description="The other end")

    def sites(self, network: Network, place: str, faults: Faults) -> list[Site]:
        if len(network.corridor_of((self.from_bus, self.to_bus))) == 1:
            faults.add(place, "both ends are at one bus")
        ends = (find_bus(network, getattr(self, key), f"{place}: {key}", faults) for key in ("from_bus", "to_bus"))
        return [Site("", f"{self.from_bus}-{self.to_bus}", tuple(ends))]


def find_bus(network: Network, name: str, place: str, faults: Faults) -> int:
    """The bus's position, or 0 after adding a fault."""
    if name not in network.bus_index:
        faults.add(place, network.no_such_bus(name))
    return network.bus_index.get(name, 0)
