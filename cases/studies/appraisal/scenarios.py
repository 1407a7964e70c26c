"""An appraisal's scenarios: weather years or futures, each a year of operation with prices of its own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...errors import Faults
from ...limits import PROBABILITY_TOLERANCE
from ...network.elements import Network
from ...time.profiles import HOURS_A_YEAR
from ...time.supply import Supply, System
from ...time.year import Year, pieces, read_year
from .settings import USUAL_BLOCK_STEPS, AppraisalSettings, Prices, Scenario

LEAP_YEAR_H = HOURS_A_YEAR + 24


@dataclass(frozen=True, eq=False)
class Future:
    name: str
    probability: float
    year: Year
    prices: Prices


def resolve_futures(
    network: Network, supply: Supply, settings: AppraisalSettings, path: Path, faults: Faults, *, links_steps: bool
) -> tuple[tuple[Future, ...], list[str]]:
    """Unless something `links_steps`, as a store does, long blocks are cut into pieces that are quick to solve."""
    scenarios, own = settings.scenarios or [Scenario(name="the year")], System.of(network, supply.price_per_mwh)
    if settings.blocks and "block_steps" in settings.profiles.model_fields_set:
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
                years[source], found = read_year(
                    network, own, profiles, settings.blocks or profiles.block_steps, path, key
                )
                notes += found
        system = own.changed(scenario, network, supply, place, faults)
        prices = settings.prices.model_copy(update={key: given[key] for key in Prices.model_fields if key in given})
        if year := years[source]:
            blocks = [
                each
                for block in year.blocks
                for each in pieces(block, block.steps if links_steps else USUAL_BLOCK_STEPS)
            ]
            futures.append(
                Future(scenario.name, probability, replace(year, system=system, blocks=tuple(blocks)), prices)
            )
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
