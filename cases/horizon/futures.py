"""A study's horizon: its periods, and in each its futures, which are years of operation with prices of their own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from pydantic import Field

from ..arrays import Floats, digest
from ..economics import HOURS_A_YEAR, Prices
from ..errors import PROBABILITY_TOLERANCE, Faults
from ..network.elements import Network
from ..projects.options import Project
from ..sections import Name, NonNegative, Positive, Share
from .blocks import UNLINKED_STEPS, in_blocks, time_links
from .periods import Periods
from .profiles import ProfileSettings
from .supply import Supply, System, SystemChanges
from .year import Block, Year, read_year

LEAP_YEAR_H = HOURS_A_YEAR + 24


class Scenario(SystemChanges):
    """A weather year or a future."""

    name: Name = Field(description="Its name")
    probability: Share | None = Field(default=None, description="Default: all are equally likely")
    table: str | None = Field(default=None, description="Its own profile table. Default: profiles.table")
    sheet: str | None = Field(default=None, description="Its own sheet. Default: profiles.sheet")
    load_scale: NonNegative | None = Field(default=None, description="Factor on all load")
    co2_per_t: NonNegative | None = Field(default=None, description="Its own price of CO2")
    load_curtailment: Positive | None = Field(default=None, description="Its own price of load shed")


class HorizonKeys(Protocol):
    @property
    def profiles(self) -> ProfileSettings: ...
    @property
    def blocks(self) -> Sequence[Block]: ...
    @property
    def scenarios(self) -> Sequence[Scenario]: ...
    @property
    def prices(self) -> Prices: ...


@dataclass(frozen=True, eq=False)
class Future:
    name: str
    probability: float
    """Among the futures of its system."""
    year: Year
    co2_per_t: float = 0.0
    lost_load_price: float = 0.0
    overload_price: float = 0.0
    system: int = 0
    """Of a plan: the loads and units of a node or a stage. Nodes with equal ones share them."""


@dataclass(frozen=True, eq=False)
class Horizon:
    futures: tuple[Future, ...]
    links_steps: bool = False
    """Whether anything ties the steps of a block to each other."""
    periods: Periods = field(default_factory=Periods.scenarios)

    @property
    def probability(self) -> Floats:
        return np.array([future.probability for future in self.futures])

    def digests(self) -> dict[str, str]:
        found: dict[str, str] = {}
        for future in self.futures:
            found |= {f"{name} of {future.name}": each for name, each in future.year.digests().items()}
            found[f"the blocks of {future.name}"] = digest(
                [(each.first_step, each.steps) for each in future.year.blocks]
            )
        return found


def resolve_horizon(
    network: Network,
    supply: Supply,
    keys: HorizonKeys,
    options: Sequence[Project[Any]],
    player_count: int,
    path: Path,
    faults: Faults,
    systems: Sequence[System] = (),
) -> tuple[Horizon, list[str]]:
    """Each scenario in each of a plan's `systems`, or in the network's own. A scenario's load_scale applies on top of
    the system's. `keys.prices` has its price of lost load by now. Also returns notes."""
    scenarios, prices, links = (
        keys.scenarios or [Scenario(name="the year")],
        keys.prices,
        time_links(network, options, player_count),
    )
    if keys.blocks and keys.profiles.block_steps:
        faults.add(f"{path}: profiles.block_steps", "the study lists its [[blocks]]; remove either")
    years, futures, notes = dict[object, Year | None](), list[Future](), list[str]()
    followed, own = [option.terms.followed_profile for option in options], System.of(network)
    for at, (scenario, probability) in enumerate(zip(scenarios, _probabilities(scenarios, path, faults), strict=True)):
        place, given = f"{path}: scenarios[{at + 1}]", scenario.model_dump(exclude_none=True)
        if any(scenario.name == earlier.name for earlier in scenarios[:at]):
            faults.add(place, f"there is already a scenario named '{scenario.name}'")
        profiles = keys.profiles.model_copy(update={key: given[key] for key in ("table", "sheet") if key in given})
        if (source := (profiles.table, profiles.sheet)) not in years:
            years[source], key = None, f"scenarios[{at + 1}].table" if scenario.table else "profiles.table"
            with faults.collecting():
                blocks = keys.blocks or profiles.block_steps or UNLINKED_STEPS
                read, found = read_year(network, own, profiles, blocks, path, key, factors=followed)
                years[source] = in_blocks(read, links, is_chosen=bool(keys.blocks or profiles.block_steps))
                notes += found
        lost_load_price = scenario.load_curtailment or prices.load_curtailment
        assert lost_load_price
        own_prices = given.get("co2_per_t", prices.co2_per_t), lost_load_price, prices.of_overload(lost_load_price)
        for number, base in enumerate(systems or [own]):
            system = base.changed(scenario, network, supply, place, faults)
            system = replace(system, load_scale=base.load_scale * given.get("load_scale", 1.0))
            if year := years[source]:
                futures.append(Future(scenario.name, probability, replace(year, system=system), *own_prices, number))
    _check_lengths([year for year in years.values() if year], faults)
    return Horizon(tuple(sorted(futures, key=lambda each: each.system)), links.links_steps), list(dict.fromkeys(notes))


def _probabilities(scenarios: Sequence[Scenario], path: Path, faults: Faults) -> Iterator[float]:
    given = [scenario.probability for scenario in scenarios if scenario.probability is not None]
    if given and len(given) < len(scenarios):
        faults.add(f"{path}: scenarios", "give every scenario a probability, or none")
    elif given and abs(sum(given) - 1) > PROBABILITY_TOLERANCE:
        faults.add(f"{path}: scenarios", f"the probabilities add up to {sum(given):g}, not 1")
    return (1 / len(scenarios) if each.probability is None else each.probability for each in scenarios)


def _check_lengths(years: list[Year], faults: Faults) -> None:
    """Weather years may differ by a leap day."""
    for year in years[1:]:
        first, own = years[0].profiles, year.profiles
        lengths_h = np.sort([first.steps * first.step_h, own.steps * own.step_h])
        if not np.isclose(*lengths_h) and not np.allclose(lengths_h, [HOURS_A_YEAR, LEAP_YEAR_H]):
            cause = f"it has {own.steps:,} steps, and {first.source} has {first.steps:,}"
            faults.add(own.source, f"the profiles are of unequal length: {cause}")
