"""A study's time axis: profiles, blocks of steps with their weights, and periods with their probabilities."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from pydantic import Field

from ..arrays import Floats, Indices, Texts
from ..errors import Faults
from ..network.elements import Network
from ..sections import Name, Positive, Section
from .periods import Periods
from .profiles import HOURS_A_YEAR, Profiles
from .supply import System

Steps = Indices | slice


class Block(Section):
    name: Name = Field(description="Its name")
    first_step: int = Field(default=1, ge=1, description="Its first row of the profile table, from 1")
    steps: int = Field(ge=1, description="How many rows it has")
    repeats: Positive = Field(description="How many times a year it occurs")

    @property
    def rows(self) -> slice:
        return slice(self.first_step - 1, self.first_step - 1 + self.steps)


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """Without profiles, it is a single hour: one block of one step."""

    systems: tuple[System, ...]
    """The loads and the units. There is one for each period, unless equal periods share theirs."""
    periods: Periods = field(default_factory=Periods.scenarios)
    profiles: Profiles = field(default_factory=Profiles)
    load_profile: Texts | None = None
    """The name of each bus's profile."""
    unit_profile: Texts | None = None
    step_h: float = 1.0
    listed_blocks: tuple[Block, ...] = ()

    @property
    def blocks(self) -> tuple[Block, ...]:
        """If none is listed, all the steps are one block that stands for the year."""
        steps = self.profiles.steps
        return self.listed_blocks or (Block(name="year", steps=steps, repeats=HOURS_A_YEAR / self.step_h / steps),)

    def hours_a_year(self, block: int = 0) -> float:
        """How many hours of a year each step of the block stands for."""
        return self.blocks[block].repeats * self.step_h

    def load_mw(self, system: int = 0, steps: Steps = slice(None)) -> Floats:
        """By step and bus."""
        return self._factors(self.load_profile, steps) * self.systems[system].load_mw

    def available_mw(self, system: int = 0, steps: Steps = slice(None)) -> Floats:
        """By step and unit. The generators come first, and then the renewable sites."""
        return self._factors(self.unit_profile, steps) * self.systems[system].capacity_mw

    def snapshot(self, network: Network, system: int = 0, step: int = 0) -> Network:
        """The network with the loads and the renewable output of one step."""
        rows, buses = slice(step, step + 1), network.buses
        load_mvar = self._factors(self.load_profile, rows)[0] * self.systems[system].load_scale * buses.load_mvar
        capacity_mw = self.available_mw(system, rows)[0, len(network.generators) :]
        return replace(
            network,
            buses=replace(buses, load_mw=self.load_mw(system, rows)[0], load_mvar=load_mvar),
            renewables=replace(network.renewables, capacity_mw=capacity_mw),
        )

    def _factors(self, names: Texts | None, steps: Steps) -> Floats:
        distinct, position = np.unique([""] if names is None else names, return_inverse=True)
        return self.profiles.of(distinct)[steps][:, position]


def check_blocks(blocks: list[Block], profiles: Profiles, path: Path, faults: Faults) -> None:
    names = [block.name for block in blocks]
    for at, block in enumerate(blocks):
        place = f"{path}: blocks[{at + 1}]"
        if names.index(block.name) < at:
            faults.add(place, f"there is already a block named '{block.name}'")
        if block.rows.stop > profiles.steps:
            cause = (
                f"the block '{block.name}' ends at step {block.rows.stop}, but {profiles.source} has {profiles.steps}"
            )
            faults.add(place, f"the profile is too short: {cause}")
