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
from ..sections import Name, NonNegative, Share
from .blocks import UNLINKED_STEPS, in_blocks, time_links
from .periods import Periods, StudyYear, periods_of_stages, systems_of
from .profiles import ProfileSettings
from .supply import Supply, System, YearChanges
from .year import Block, Year, read_year

LEAP_YEAR_H = HOURS_A_YEAR + 24
ONLY_SCENARIO = "the year"


class Scenario(YearChanges):
    """A weather year or a future."""

    name: Name = Field(description="Its name")
    probability: Share | None = Field(default=None, description="Default: all are equally likely")
    load_scale: NonNegative | None = Field(default=None, description="Factor on all load")


class HorizonKeys(Protocol):
    @property
    def profiles(self) -> ProfileSettings: ...
    @property
    def blocks(self) -> Sequence[Block]: ...
    @property
    def scenarios(self) -> Sequence[Scenario]: ...
    @property
    def study_years(self) -> Sequence[StudyYear]: ...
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
    """The position of its study year, node or stage. In a plan, those with equal futures share them."""
    study_year: int | None = None

    @property
    def label(self) -> str:
        """Its name, with its study year if it has one."""
        if self.study_year is None:
            return self.name
        return str(self.study_year) if self.name == ONLY_SCENARIO else f"{self.name} in {self.study_year}"


@dataclass(frozen=True, eq=False)
class Horizon:
    futures: tuple[Future, ...]
    links_steps: bool = False
    """Whether anything ties the steps of a block to each other."""
    periods: Periods = field(default_factory=Periods.scenarios)

    @property
    def probability(self) -> Floats:
        return np.array([future.probability for future in self.futures])

    @property
    def study_years(self) -> tuple[int, ...]:
        """In rising order. It is empty if the study has none."""
        return tuple(dict.fromkeys(each.study_year for each in self.futures if each.study_year is not None))

    def digests(self) -> dict[str, str]:
        """They name no calendar year, as a date decides no solve."""
        found: dict[str, str] = {}
        for future in self.futures:
            whose = f"{future.name} in period {future.system + 1}" if future.system else future.name
            found |= {f"{name} of {whose}": each for name, each in future.year.digests().items()}
            found[f"the blocks of {whose}"] = digest(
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
        keys.scenarios or [Scenario(name=ONLY_SCENARIO)],
        keys.prices,
        time_links(network, options, player_count),
    )
    if keys.blocks and keys.profiles.block_steps:
        faults.add(f"{path}: profiles.block_steps", "the study lists its [[blocks]]; remove either")
    years, futures, notes = dict[object, Year | None](), list[Future](), list[str]()
    followed, own = [option.terms.followed_profile for option in options], System.of(network)
    if systems and keys.study_years:
        faults.add(f"{path}: study_years", "a plan takes [[stages]]")
    dated = () if systems else keys.study_years
    systems = systems or systems_of(periods_of_stages(dated, path, faults, "study_years"), network, supply, faults)
    for at, (scenario, probability) in enumerate(zip(scenarios, _probabilities(scenarios, path, faults), strict=True)):
        place = f"{path}: scenarios[{at + 1}]"
        if any(scenario.name == earlier.name for earlier in scenarios[:at]):
            faults.add(place, f"there is already a scenario named '{scenario.name}'")
        for number, base in enumerate(systems):
            given = {
                key: value
                for each in (*dated[: number + 1], scenario)
                for key, value in each.model_dump(exclude_none=True).items()
            }
            profiles = keys.profiles.model_copy(update={key: given[key] for key in ("table", "sheet") if key in given})
            if (source := (profiles.table, profiles.sheet)) not in years:
                years[source], key = None, f"scenarios[{at + 1}].table" if scenario.table else "profiles.table"
                with faults.collecting():
                    blocks = keys.blocks or profiles.block_steps or UNLINKED_STEPS
                    read, found = read_year(network, own, profiles, blocks, path, key, factors=followed)
                    years[source] = in_blocks(read, links, is_chosen=bool(keys.blocks or profiles.block_steps))
                    notes += found
            lost_load_price = given.get("load_curtailment", prices.load_curtailment)
            own_prices = given.get("co2_per_t", prices.co2_per_t), lost_load_price, prices.of_overload(lost_load_price)
            system = base.changed(scenario, network, supply, place, faults)
            system = replace(
                system, load_scale=base.load_scale * (1.0 if scenario.load_scale is None else scenario.load_scale)
            )
            if year := years[source]:
                year = replace(year, system=system)
                futures.append(Future(scenario.name, probability, year, *own_prices, number, given.get("year")))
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
