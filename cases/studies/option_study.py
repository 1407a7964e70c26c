"""What a study has whose players are options."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Flags
from ..network.elements import Network
from ..network.outages import Outage
from ..projects.options import Option, Player
from ..projects.project import Project
from .study import Study


@dataclass(frozen=True, eq=False)
class OptionStudy(Study):
    options: tuple[Option, ...]
    projects: tuple[Project[Any], ...]
    """The options, and then the projects that every coalition has."""
    roster: tuple[Player, ...]
    grid: Network
    """The network with every new circuit."""
    outages: tuple[Outage, ...]

    @property
    def players(self) -> tuple[str, ...]:
        return tuple(player.name for player in self.roster)

    @cached_property
    def player_of_option(self) -> list[int]:
        player_of = {option: at for at, player in enumerate(self.roster) for option in player.options}
        return [player_of[option] for option in range(len(self.options))]

    @cached_property
    def can_harm(self) -> Flags:
        """By project."""
        return np.array([project.terms.CAN_HARM for project in self.projects], dtype=bool)

    @property
    def harmful_players(self) -> tuple[str, ...]:
        return tuple(player.name for player in self.roster if self.can_harm[list(player.options)].any())

    @property
    def sites(self) -> dict[str, list[list[int]]]:
        """By player, the buses of each of its options."""
        return {player.name: [list(self.options[at].buses) for at in player.options] for player in self.roster}

    def built(self, coalition: int) -> Flags:
        """By project."""
        own = [coalition >> player & 1 for player in self.player_of_option]
        return np.array(own + [1] * (len(self.projects) - len(own)), dtype=bool)
