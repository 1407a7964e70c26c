"""The keys that say where a project stands. A list, or a rule such as "all", gives one project at each site."""

from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from ..errors import Faults, nearest
from ..network.elements import Network
from ..network.outages import find_corridor
from ..sections import BusName, Corridor, Name, Section


class Site(NamedTuple):
    suffix: str
    """What a list or a rule adds to the project's name."""
    words: str
    buses: tuple[int, ...]
    branches: tuple[int, ...] = ()


class Located(Section):
    def sites(self, network: Network, place: str, faults: Faults) -> list[Site]:
        raise NotImplementedError


class AtBus(Located):
    bus: BusName | Annotated[list[BusName], Field(min_length=1)] = Field(
        description='Where it stands. A list, "all" or "loads" gives one at each such bus'
    )

    def sites(self, network: Network, place: str, faults: Faults) -> list[Site]:
        rules = {"all": network.buses.name, "loads": network.buses.name[network.buses.load_mw > 0]}
        if isinstance(self.bus, str) and (self.bus in network.bus_index or self.bus not in rules):
            return [Site("", f"at bus {self.bus}", (find_bus(network, self.bus, f"{place}: bus", faults),))]
        buses = rules[self.bus].tolist() if isinstance(self.bus, str) else self.bus
        return [Site(bus, f"at bus {bus}", (find_bus(network, bus, f"{place}: bus", faults),)) for bus in buses]


class OnBranches(Located):
    corridor: Corridor | Literal["all"] | Annotated[list[Corridor], Field(min_length=1)] | None = Field(
        default=None,
        description='Its two buses in either order. A list of such pairs, or "all", gives one on each rated corridor',
    )
    branch: Name | int | Annotated[list[Name | int], Field(min_length=1)] | None = Field(
        default=None,
        description='In place of a corridor, one circuit by name or row; or a list of them, or "all". '
        'A new circuit has the name of its option, and "new" gives one on each',
    )

    @model_validator(mode="after")
    def _has_one_site_key(self) -> Self:
        if (self.corridor is None) == (self.branch is None):
            raise ValueError("give either corridor or branch")
        return self

    @property
    def corridors(self) -> list[list[str]]:
        """Those that it names."""
        entries: list[Any] = self.corridor if isinstance(self.corridor, list) else []
        return [each for each in (entries, *entries) if isinstance(each, list) and each and isinstance(each[0], str)]

    def sites(self, network: Network, place: str, faults: Faults) -> list[Site]:
        is_rated, wanted = np.isfinite(network.branches.rating_mva), self.corridor or self.branch
        if self.corridor == "all":
            found = [(network.corridor_name(at[0]), at) for at in network.corridors.values() if is_rated[at].any()]
        elif self.corridor:
            place = f"{place}: corridor"
            found = [("-".join(ends), find_corridor(network, tuple(ends), place, faults)) for ends in self.corridors]
        else:
            is_rule = self.branch == "all" and network.find_branch("all") is None
            listed = self.branch if isinstance(self.branch, list) else [self.branch or 0]
            branches = np.flatnonzero(is_rated).tolist() if is_rule else _find_branches(network, listed, place, faults)
            found = [(network.branch_label(at), [at]) for at in branches] or [("", [])] * (not is_rule)
        is_single = [wanted] == self.corridors or not (isinstance(wanted, list) or wanted == "all")
        return [
            Site("" if is_single else name, f"of {name}", tuple(network.ends_of(at[0]) if at else ()), tuple(at))
            for name, at in found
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


def _find_branches(network: Network, listed: list[str | int], place: str, faults: Faults) -> list[int]:
    found = {entry: network.find_branch(entry) for entry in listed}
    for entry in (entry for entry, at in found.items() if at is None):
        unknown = f"there is no branch '{entry}' in service{nearest(entry, network.branches.name)}"
        faults.add(f"{place}: branch", network.ambiguity(entry) or unknown)
    return [at for at in found.values() if at is not None]
