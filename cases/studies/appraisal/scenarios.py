"""An appraisal's scenarios: weather years or futures, each a year of operation with prices of its own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...errors import PROBABILITY_TOLERANCE, Faults
from ...network.elements import Network
from ...time.profiles import HOURS_A_YEAR
from ...time.supply import Supply, System
from ...time.year import Year, read_year
from .blocks import UNLINKED_STEPS, TimeLinks, in_blocks
from .settings import AppraisalSettings, Scenario

LEAP_YEAR_H = HOURS_A_YEAR + 24


@dataclass(frozen=True, eq=False)
class Future:
    name: str
    probability: float
    year: Year
    co2_per_t: float
    lost_load_price: float
    overload_price: float


def resolve_futures(
    network: Network, supply: Supply, settings: AppraisalSettings, links: TimeLinks, path: Path, faults: Faults
) -> tuple[tuple[Future, ...], list[str]]:
    """`settings.prices` has its price of lost load by now."""
    scenarios, own, prices = settings.scenarios or [Scenario(name="the year")], System.of(network), settings.prices
    if settings.blocks and settings.profiles.block_steps:
        faults.add(f"{path}: profiles.block_steps", "the study lists its [[blocks]]; remove either")
    years, futures, notes = dict[object, Year | None](), list[Future](), list[str]()
    for at, (scenario, probability) in enumerate(zip(scenarios, _probabilities(scenarios, path, faults), strict=True)):
        place, given = f"{path}: scenarios[{at + 1}]", scenario.model_dump(exclude_none=True)
        if any(scenario.name == earlier.name for earlier in scenarios[:at]):
            faults.add(place, f"there is already a scenario named '{scenario.name}'")
        profiles = settings.profiles.model_copy(update={key: given[key] for key in ("table", "sheet") if key in given})
        if (source := (profiles.table, profiles.sheet)) not in years:
            years[source], key = None, f"scenarios[{at + 1}].table" if scenario.table else "profiles.table"
            with faults.collecting():
                blocks = settings.blocks or profiles.block_steps or UNLINKED_STEPS
                read, found = read_year(network, own, profiles, blocks, path, key)
                years[source] = in_blocks(read, links, is_chosen=bool(settings.blocks or profiles.block_steps))
                notes += found
        system = own.changed(scenario, network, supply, place, faults)
        if year := years[source]:
            lost_load_price = scenario.load_curtailment or prices.load_curtailment
            assert lost_load_price
            own_prices = given.get("co2_per_t", prices.co2_per_t), lost_load_price, prices.of_overload(lost_load_price)
            futures.append(Future(scenario.name, probability, replace(year, system=system), *own_prices))
    _check_lengths([year for year in years.values() if year], faults)
    return tuple(futures), list(dict.fromkeys(notes))


def _probabilities(scenarios: list[Scenario], path: Path, faults: Faults) -> Iterator[float]:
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
