"""A game's options as projects in its network, and the players that they make."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from pydantic import Field

from ..errors import Faults, nearest
from ..network.elements import Network
from ..sections import Name
from ..time.economics import Cost
from .catalogue import Circuit, DcLine, PhaseShifter, ProjectType
from .project import Project, with_circuits
from .sites import BetweenBuses, Located, OnCorridor


class OptionEntry(Located, ProjectType):
    """An option as a study lists it."""

    name: Name = Field(description="Its name; with a rule, what the names begin with")


class CircuitOption(Circuit, BetweenBuses, OptionEntry):
    type: Literal["circuit"]


class DcLineOption(DcLine, BetweenBuses, OptionEntry):
    type: Literal["dc-line"]


class PhaseShifterOption(PhaseShifter, OnCorridor, OptionEntry):
    type: Literal["phase-shifter"]


@dataclass(frozen=True)
class Option(Project[Any]):
    description: str = ""


@dataclass(frozen=True)
class Player:
    name: str
    description: str
    options: tuple[int, ...]


def resolve_options(
    network: Network, entries: Sequence[tuple[OptionEntry, Cost, str]], faults: Faults
) -> tuple[Option, ...]:
    """Each entry comes with its cost, and with its place for messages.

    An option on a corridor acts on its existing circuits, or on its new ones where there are no others.
    """

    def placed(entry: OptionEntry, cost: Cost, place: str, grid: Network) -> list[Option]:
        if not entry.size:
            faults.add(place, "its range is empty")
        if entry.ACTS_ON == "topology" and entry.name in network.branches.name:
            faults.add(place, "a branch of the network has this name")
        if not (sites := entry.sites(grid, place, faults)):
            faults.add(place, "the rule finds no rated corridor, or no bus with load")
        return [
            Option(entry.name + site.suffix, entry, site.buses, site.branches, cost, f"{entry.NOUN} {site.words}")
            for site in sites
        ]

    circuits = [option for each in entries if each[0].ACTS_ON == "topology" for option in placed(*each, network)]
    grown, options = with_circuits(network, circuits), dict[str, Option]()
    for entry, cost, place in entries:
        corridor = getattr(entry, "corridor", "all")
        is_on_new = corridor != "all" and network.corridor_of(corridor) not in network.corridors
        for option in placed(entry, cost, place, grown if is_on_new else network):
            if option.name in options:
                faults.add(place.replace(f"'{entry.name}'", f"'{option.name}'"), "two options have this name")
            options[option.name] = option
    return tuple(options.values())


def note_idle_reinforcements(grid: Network, options: Sequence[Option]) -> list[str]:
    unrated = np.isinf(grid.branches.rating_mva)
    idle = [
        each.name
        for each in options
        if each.terms.ACTS_ON == "rating" and each.branches and unrated[list(each.branches)].all()
    ]
    note = f"These options reinforce corridors that have no rating, and so are worth nothing: {', '.join(idle)}."
    return [note] if idle else []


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
