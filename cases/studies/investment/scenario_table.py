"""The scenarios of an investment study, from the study file or from a table."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ...arrays import Floats
from ...errors import LARGEST_LIKELY_FACTOR, PROBABILITY_TOLERANCE, Faults, some_of
from ...horizon.futures import Future, Horizon
from ...horizon.supply import System
from ...horizon.year import Year
from ...network.elements import Network
from ...readers import existing_path
from ...readers.sheets import read_table_file
from ...readers.tables import Column, read_columns
from .settings import ScenarioSettings


@dataclass(frozen=True, eq=False)
class Scenarios:
    probability: Floats
    load_factor: Floats
    renewable_factor: Floats
    """By scenario and renewable site."""
    profile_factor: dict[str, Floats] = field(default_factory=dict)
    """By the name of a profile that has a column, and then by scenario."""

    def __len__(self) -> int:
        return len(self.probability)

    def load_factor_by_bus(self, network: Network, scenario: int) -> Floats:
        factor = np.full(len(network.buses), self.load_factor[scenario])
        for name, by_scenario in self.profile_factor.items():
            factor[network.buses.profile == name] *= by_scenario[scenario]
        return factor

    def horizon(self, network: Network) -> Horizon:
        """Each scenario is a single hour."""
        own = System.of(network)
        capacity_mw = own.capacity_mw * np.pad(
            self.renewable_factor, ((0, 0), (len(network.generators), 0)), constant_values=1
        )
        systems = (
            System(own.unscaled_load_mw, *each, own.price_per_mwh)
            for each in zip(self.load_factor, capacity_mw, strict=True)
        )
        year = Year.of_one_hour(network, own)
        return Horizon(
            tuple(
                Future(f"scenario {at + 1}", probability, replace(year, system=system))
                for at, (probability, system) in enumerate(zip(self.probability.tolist(), systems, strict=True))
            )
        )


def resolve_scenarios(network: Network, settings: ScenarioSettings, study_file: Path, faults: Faults) -> Scenarios:
    place = f"{study_file}: scenarios"
    if settings.table is not None:
        if settings.renewable_factors or settings.probabilities:
            faults.add(place, "give either a table, or renewable_factors and probabilities")
        with faults.collecting():
            return _from_table(network, settings, existing_path(settings.table, study_file.parent, f"{place}.table: "))
    elif settings.sheet or settings.renewable_column:
        faults.add(place, "sheet and renewable_column describe a table, and there is none")
    factors = np.array(settings.renewable_factors or [1.0])
    if settings.renewable_factors and not len(network.renewables):
        faults.add(f"{place}.renewable_factors", "the network has no renewable site to apply them to")
    if factors.max() > LARGEST_LIKELY_FACTOR:
        faults.add(f"{place}.renewable_factors", _no_factor(factors.max()))
    probability = _probabilities(settings.probabilities, len(factors), f"{place}.probabilities", faults)
    return Scenarios(probability, np.ones(len(factors)), np.repeat(factors[:, None], len(network.renewables), axis=1))


def _from_table(network: Network, settings: ScenarioSettings, path: Path) -> Scenarios:
    sheet, sites = read_table_file(path, settings.sheet, "scenarios"), network.renewables.name.tolist()
    common = settings.renewable_column or "renewable_factor"
    named = {*network.buses.profile.tolist(), *network.renewables.profile.tolist()} - {"", "name", *sites}
    profiles = [] if settings.renewable_column else sorted(named - {"probability", "load_factor", common})
    numbers = dict.fromkeys(("probability", "load_factor", *sites, *profiles), Column(default=np.nan, is_share=True))
    if settings.renewable_column:
        numbers[common] = Column(is_share=True)
    numbers.setdefault(common, numbers["load_factor"])
    columns = read_columns(sheet, {"name": Column(str, "")} | numbers, others_allowed=bool(settings.renewable_column))
    faults, count = Faults(), len(columns["place"])
    if not count:
        faults.add(sheet.place, "the table has no scenario")
    for name in numbers:
        is_given = not np.isnan(columns[name]).all()
        for place, value in zip(columns["place"], columns[name], strict=True):
            if value < 0 or np.isinf(value) or (np.isnan(value) and is_given and name not in sites):
                faults.add(f"{place}, column {name}", "expected a number of 0 or more")
        if (largest := np.nan_to_num(columns[name]).max(initial=0.0)) > LARGEST_LIKELY_FACTOR and name != "probability":
            faults.add(f"{sheet.place}, column {name}", _no_factor(largest))
    faults.raise_any()
    by_site = np.array([columns[site] for site in sites]).reshape(len(sites), count).T
    by_profile = {name: np.array(columns[name]) for name in profiles if not np.isnan(columns[name]).all()}
    for name, factor in by_profile.items():
        by_site = np.where(np.isnan(by_site) & (network.renewables.profile == name), factor[:, None], by_site)
    renewable_factor = np.where(np.isnan(by_site), np.array(columns[common])[:, None], by_site)
    for site in np.flatnonzero(np.isnan(renewable_factor).any(axis=0) & (network.renewables.capacity_mw > 0)):
        faults.add(sheet.place, f"the site '{sites[site]}' lacks a factor: give it a column, or add {common} for all")
    given = None if np.isnan(columns["probability"]).all() else columns["probability"]
    probability = _probabilities(given, count, f"{sheet.place}, column probability", faults)
    faults.raise_any()
    load_factor = np.nan_to_num(columns["load_factor"], nan=1.0)
    return Scenarios(probability, load_factor, np.nan_to_num(renewable_factor), by_profile)


def _no_factor(value: float) -> str:
    return f"{value:g} looks like MW or per cent, and a factor is due, such as 0.8 for 80%"


def _probabilities(given: list[float] | None, count: int, place: str, faults: Faults) -> Floats:
    if given is not None and len(given) != count:
        faults.add(place, f"there are {len(given)} probabilities for {count} scenarios")
    elif given is not None and abs(sum(given) - 1) > PROBABILITY_TOLERANCE:
        faults.add(place, f"the probabilities add up to {sum(given):g}, not 1")
    elif given is not None:
        return np.array(given)
    return np.full(count, 1 / count)


def unused_notes(network: Network, scenarios: Scenarios) -> list[str]:
    notes = []
    named = {*network.buses.profile.tolist(), *network.renewables.profile.tolist()}
    if unused := sorted(named - {"", *scenarios.profile_factor, *network.renewables.name.tolist()}):
        notes.append(
            f"These profiles of buses and renewable sites are not used: {some_of(unused)}. "
            "To use one, give scenarios.table a column of that name."
        )
    if unused := sorted(set(network.generators.profile.tolist()) - {""}):
        notes.append(f"An investment study does not use the profiles of generators: {some_of(unused)}.")
    return notes
