"""A study's time axis: blocks of steps, and periods with their systems and probabilities."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from pydantic import Field

from ..errors import Faults
from ..network.elements import Network
from ..sections import Name, Positive, Section
from .periods import Periods
from .profiles import Profiles
from .supply import System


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
    systems: tuple[System, ...]
    """The loads and the units. There is one for each period, unless equal periods share theirs."""
    periods: Periods = field(default_factory=Periods.scenarios)

    def snapshot(self, network: Network, system: int = 0) -> Network:
        """The network with the loads and the renewable output of one system."""
        own, buses = self.systems[system], network.buses
        return replace(
            network,
            buses=replace(buses, load_mw=own.load_mw, load_mvar=own.load_scale * buses.load_mvar),
            renewables=replace(network.renewables, capacity_mw=own.capacity_mw[len(network.generators) :]),
        )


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
