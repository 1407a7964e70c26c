"""A study's horizon: its periods, and in each its futures, which are years of operation with prices of their own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ..arrays import Floats, Indices, digest
from ..economics import HOURS_A_YEAR, Prices
from ..errors import PROBABILITY_TOLERANCE, Faults
from ..network.elements import Network
from ..projects.options import Project
from .blocks import UNLINKED_STEPS, TimeLinks, in_blocks, time_links
from .periods import Period, Periods, StudyYear, periods_of_stages, systems_of
from .profiles import ProfileSettings
from .supply import ONLY_SCENARIO, Scenario, Supply, System, YearChanges
from .variants import laid_over
from .year import Block, Year, own_snapshots, read_year

LEAP_YEAR_H = HOURS_A_YEAR + 24


class HorizonKeys(Protocol):
    @property
    def profiles(self) -> ProfileSettings: ...
    @property
    def blocks(self) -> Sequence[Block]: ...
    @property
    def futures(self) -> Sequence[Scenario]: ...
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

    def sharing_systems(self) -> tuple["Horizon", Indices]:
        """Periods with equal futures keep only one set of them. Also returns each period's system."""
        by_period: dict[int, list[Future]] = {}
        for future in self.futures:
            by_period.setdefault(future.system, []).append(future)
        numbers, kept, systems = dict[object, int](), list[Future](), []
        for futures in by_period.values():
            if (key := tuple(map(_what_decides, futures))) not in numbers:
                numbers[key] = len(numbers)
                kept += [replace(future, system=numbers[key]) for future in futures]
            systems.append(numbers[key])
        return replace(self, futures=tuple(kept)), np.array(systems, dtype=np.int64)

    def digests(self) -> dict[str, str]:
        """They name no calendar year, as a date decides no solve."""
        found: dict[str, str] = {}
        for future in self.futures:
            whose = f"{future.name} in period {future.system + 1}" if future.system else future.name
            found |= {f"{name} of {whose}": each for name, each in future.year.digests().items()}
            found[f"the blocks of {whose}"] = digest([(each.first_step, each.steps) for each in future.year.blocks])
            if future.study_year is not None:  # what it inherits depends on which years name a network
                found[f"the loads, capacities and prices of {whose}"] = digest(_bytes_of(future.year.system).hex())
        return found


def _bytes_of(system: System) -> bytes:
    return np.concatenate([system.load_mw, system.capacity_mw, system.price_per_mwh]).tobytes()


def _what_decides(future: Future) -> object:
    """Futures have the same profiles only if they have the same network and table."""
    return future.year.profiles, _bytes_of(future.year.system), future.co2_per_t, future.lost_load_price


def resolve_horizon(
    network: Network,
    supply: Supply,
    keys: HorizonKeys,
    options: Sequence[Project[Any]],
    player_count: int,
    path: Path,
    faults: Faults,
    periods: Sequence[Period] = (),
) -> tuple[Horizon, list[str]]:
    """Each scenario in each of a plan's `periods`, or else in each study year. A scenario applies on top of its period.
    `keys.prices` has its price of lost load by now. Also returns notes."""
    periods, prices = periods or periods_of_stages(keys.study_years, path, faults, "study_years"), keys.prices
    scenarios, followed = keys.futures, [option.terms.followed_profile for option in options]
    laid = {own: laid_over(network, own) for own in dict.fromkeys(network.variants.values())}
    all_links = [time_links(each, options, player_count) for each in laid.values() or [network]]
    links = TimeLinks._make(map(max, zip(*all_links, strict=True)))
    if keys.blocks and keys.profiles.block_steps:
        faults.add(f"{path}: profiles.block_steps", "the study lists its [[blocks]]; remove either")
    years, futures, notes = dict[object, Year | None](), list[Future](), list[str]()

    def year_of(own: Network, given: dict[str, Any], key: str) -> Year | None:
        profiles = keys.profiles.model_copy(update={name: given[name] for name in ("table", "sheet") if name in given})
        if (source := (own, profiles.table, profiles.sheet)) not in years:
            years[source] = None
            with faults.collecting():
                blocks = keys.blocks or profiles.block_steps or UNLINKED_STEPS
                read, found = read_year(own, System.of(own), profiles, blocks, path, key, factors=followed)
                years[source] = in_blocks(read, links, is_chosen=bool(keys.blocks or profiles.block_steps))
                notes.extend(found)
        return years[source]

    for at, (scenario, probability) in enumerate(zip(scenarios, _probabilities(scenarios, path, faults), strict=True)):
        place = f"{path}: scenarios[{at + 1}]"
        if any(scenario.name == earlier.name for earlier in scenarios[:at]):
            faults.add(place, f"there is already a scenario named '{scenario.name}'")
        dates = [number if keys.study_years else 0 for number in range(len(periods))]
        networks = [laid[network.variants[date, scenario.name]] if laid else network for date in dates]
        for number, base in enumerate(systems_of(periods, networks, supply, faults)):
            layers = {f"study_years[{row}]": each for row, each in enumerate(keys.study_years[: number + 1], start=1)}
            given, table_key = _latest({**layers, f"scenarios[{at + 1}]": scenario})
            lost_load_price = given.get("load_curtailment", prices.load_curtailment)
            assert lost_load_price
            own_prices = given.get("co2_per_t", prices.co2_per_t), lost_load_price, prices.of_overload(lost_load_price)
            system = base.changed(scenario, networks[number], place, faults).settled()
            if scenario.load_scale is not None:
                system = replace(system, load_scale=base.load_scale * scenario.load_scale)
            if year := year_of(networks[number], given, table_key):
                year = year.with_system(system)
                futures.append(Future(scenario.name, probability, year, *own_prices, number, given.get("year")))
    futures.sort(key=lambda each: each.system)
    for _, own in groupby(futures, key=lambda each: each.system):
        _check_lengths([each.year for each in own if not own_snapshots(each.year.network, each.year.settings)], faults)
    return Horizon(tuple(futures), links.links_steps), list(dict.fromkeys(notes))


def _latest(layers: dict[str, YearChanges]) -> tuple[dict[str, Any], str]:
    """Each key as the last layer to give it has it, and the key that names the profile table."""
    given = {key: value for layer in layers.values() for key, value in layer if value is not None}
    return given, ["profiles", *(name for name, layer in layers.items() if layer.table)][-1] + ".table"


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
