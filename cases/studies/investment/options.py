"""An investment study's options as projects in its network, and the players that they make."""

from dataclasses import dataclass
from typing import Any

from ...errors import Faults, nearest
from ...network.elements import Network
from ...projects.catalogue import Flexibility
from ...projects.project import Project, with_circuits
from ...projects.sites import find_bus
from ...time.economics import Cost
from .settings import AnyOption, InvestmentSettings


@dataclass(frozen=True)
class Option(Project[Any]):
    description: str = ""


@dataclass(frozen=True)
class Player:
    name: str
    description: str
    options: tuple[int, ...]


def resolve_options(network: Network, settings: InvestmentSettings, file: str, faults: Faults) -> tuple[Option, ...]:
    """A phase shifter acts on all circuits of its corridor, new ones too. A reinforcement acts on the existing ones,
    or on new ones where there are no others."""

    def placed(entry: AnyOption, grid: Network) -> list[Option]:
        place, cost = f"{file}: option '{entry.name}'", Cost(per_h=entry.cost_per_h() * (settings.objective == "cost"))
        if entry.NEEDS_AC and settings.model != "ac":
            faults.add(place, f'a {entry.NOUN} needs model = "ac"')
        if not entry.size:
            faults.add(place, "its range is empty")
        if not (sites := entry.sites(grid, place, faults)):
            faults.add(place, "the rule finds no rated corridor, or no bus with load")
        return [
            Option(entry.name + site.suffix, entry, site.buses, site.branches, cost, f"{entry.NOUN} {site.words}")
            for site in sites
        ]

    circuits = [each for entry in settings.options if entry.ACTS_ON == "topology" for each in placed(entry, network)]
    for circuit in circuits:
        if circuit.name in network.branches.name:
            faults.add(f"{file}: option '{circuit.name}'", "a branch of the network has this name")
    grown, options = with_circuits(network, circuits), dict[str, Option]()
    for entry in settings.options:
        corridor = getattr(entry, "corridor", "all")
        is_on_new = corridor != "all" and (entry.ACTS_ON == "angle" or frozenset(corridor) not in network.corridors)
        for option in placed(entry, grown if is_on_new else network):
            if option.name in options:
                faults.add(f"{file}: option '{option.name}'", "two options have this name")
            options[option.name] = option
    return tuple(options.values())


def resolve_existing(network: Network, settings: InvestmentSettings, file: str, faults: Faults) -> list[Project[Any]]:
    """The projects that every coalition has."""
    return [
        Project(
            f"the flexibility at bus {entry.bus}",
            Flexibility.model_construct(max_mw=entry.capacity_mw, **entry.model_dump(exclude={"bus", "capacity_mw"})),
            (find_bus(network, entry.bus, f"{file}: existing_flexibility: bus", faults),),
        )
        for entry in settings.existing_flexibility
    ]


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
