"""The scenarios of an investment game. Each is one step of the horizon: a row of [scenarios], or an hour of a year."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Flags, Floats
from ...economics import HOURS_A_YEAR
from ...errors import LARGEST_LIKELY_FACTOR, PROBABILITY_TOLERANCE, Faults, count_of, some_of
from ...horizon.futures import Future, Horizon
from ...horizon.profiles import CONSTANT, Profiles, ProfileSettings
from ...horizon.supply import System
from ...horizon.year import Block, Year
from ...network.elements import Network
from ...projects.options import Project
from ...readers import existing_path
from ...readers.sheets import plain_name, read_table_file
from ...readers.tables import Column, read_columns
from .settings import InvestmentSettings, ScenarioSettings


class Hour(NamedTuple):
    """A scenario of the game."""

    name: str
    future: int
    step: int
    probability: float
    reason: str = ""
    """Why it was picked from a year."""


class HourData(NamedTuple):
    """What the horizon gives in one hour. Where several hours are stacked, they are the first axis."""

    load_mw: Floats
    load_mvar: Floats
    min_mw: Floats
    max_mw: Floats
    available_mw: Floats
    """By renewable site. The two before are by generator."""
    keeps_curve: Flags
    price_per_mwh: Floats
    site_price_per_mwh: Floats
    """A generator's price, with that of its CO2, comes on top of its own cost curve if it keeps that."""
    rating_factor: Floats
    dc_line_min_mw: Floats
    dc_line_max_mw: Floats
    dc_line_price_per_mwh: Floats
    profiles: Floats
    """Those that projects follow, in the order of their names."""
    step_h: Floats
    co2_per_t: Floats
    lost_load_price: Floats

    @classmethod
    def of(cls, future: Future, step: int, projects: Sequence[Project[Any]]) -> "HourData":
        year, rows = future.year, slice(step, step + 1)
        network, system = year.network, year.system
        buses, units, lines = network.buses, network.generators, network.dc_lines
        [factor], (max_mw, available_mw) = year.load_factor(rows), np.split(year.available_mw(rows)[0], [len(units)])
        # A load that the future replaces keeps its power factor.
        growth = np.divide(system.unscaled_load_mw, buses.load_mw, out=np.ones(len(buses)), where=buses.load_mw != 0)
        unit_price, site_price = np.split(system.price_per_mwh, [len(units)])
        [added_price] = year.own("added_price", units.name, rows, 0.0)
        return cls(
            factor * system.load_mw,
            system.load_scale * growth * year.own("load_mvar", buses.name, rows, factor * buses.load_mvar)[0],
            np.minimum(year.own("min_mw", units.name, rows, units.p_min_mw)[0], max_mw),
            max_mw,
            available_mw,
            np.isnan(unit_price),
            np.where(np.isnan(unit_price), added_price, unit_price) + future.co2_per_t * units.co2_t_per_mwh,
            np.nan_to_num(site_price),
            year.own("rating", network.branches.name, rows, 1.0)[0],
            year.own("link_min_mw", lines.name, rows, lines.p_min_mw)[0],
            year.own("link_max_mw", lines.name, rows, lines.p_max_mw)[0],
            year.own("link_price", lines.name, rows, 0.0)[0],
            np.array([each[0] for each in year.followed_profiles(projects, rows).values()]),
            year.step_h(rows),
            np.array([future.co2_per_t]),
            np.array([future.lost_load_price]),
        )


def hours_of_the_year(horizon: Horizon, listed: Sequence[int] | None, place: str, faults: Faults) -> list[Hour]:
    """Each step of each future that lies in a block, or only the `listed` ones. Its share of time is its weight,
    and all study years weigh alike."""
    hours = []
    for at, future in enumerate(horizon.futures):
        year, suffix = future.year, f" of {future.label}" if len(horizon.futures) > 1 else ""
        weight_h, is_in_a_block = np.zeros(year.profiles.steps), np.zeros(year.profiles.steps, dtype=bool)
        for block in year.blocks:
            weight_h[block.rows] += year.weight_h(block)
            is_in_a_block[block.rows] = True
        steps = np.flatnonzero(is_in_a_block).tolist()
        if listed:
            if lacking := sorted(set(listed) - {step + 1 for step in steps}):
                where = "its [[blocks]]" if max(lacking) <= len(weight_h) else f"its {count_of(len(weight_h), 'step')}"
                faults.add(place, f"{future.label} has no step {some_of(lacking)} among {where}")
            steps = sorted({step - 1 for step in listed}.intersection(steps))
        share = future.probability * weight_h / year.hours_h / max(len(horizon.study_years), 1)
        hours += [Hour(year.label(step) + suffix, at, step, float(share[step])) for step in steps]
    return hours


class Factors(NamedTuple):
    """The columns of [scenarios]."""

    probability: Floats
    load: Floats
    by_site: Floats
    by_profile: dict[str, Floats]
    """By the name of a profile of the network or of a project, if it has a column."""


def single_hours(
    network: Network, settings: InvestmentSettings, projects: Sequence[Project[Any]], path: Path, faults: Faults
) -> tuple[Horizon, list[Hour], list[str]]:
    """[scenarios] as a year with a step for each. Also returns notes."""
    followed = {each.terms.followed_profile: each.terms.name for each in projects if each.terms.followed_profile}
    factors = _read_factors(network, settings.scenario_keys, list(followed), path, faults)
    count, columns = len(factors.load), {plain_name(name): each for name, each in factors.by_profile.items()}
    for profile, option in followed.items():
        if plain_name(profile) not in (*columns, CONSTANT):
            remedy = f"give scenarios.table a column {profile}, or the study a year in [profiles]"
            faults.add(f"{path}: option '{option}': profile", f"there is no such profile: {remedy}")
    of_buses, bus_column = np.unique(network.buses.profile, return_inverse=True)
    of_sites, site_column = np.unique(factors.by_site, axis=1, return_inverse=True)
    load_names = np.array([f"scenario load {at}" for at in range(len(of_buses))])
    site_names = np.array([f"scenario site {at}" for at in range(of_sites.shape[1])], dtype=str)
    by_load = [factors.load * factors.by_profile.get(name, 1.0) for name in of_buses.tolist()]
    columns |= zip(map(plain_name, [*load_names, *site_names]), [*by_load, *of_sites.T], strict=True)
    following = replace(
        network,
        buses=replace(network.buses, profile=load_names[bus_column]),
        generators=replace(network.generators, profile=np.full(len(network.generators), "")),
        renewables=replace(network.renewables, profile=site_names[site_column.ravel()]),
    )
    step_h, prices = settings.profiles.step_h, settings.prices
    block = Block(name="the scenarios", steps=count, repeats=HOURS_A_YEAR / (count * step_h))
    profiles = Profiles(steps=count, columns=columns, step_h=step_h)
    year = Year(following, System.of(network), profiles, ProfileSettings(step_h=step_h), (block,))
    future = Future("the scenarios", 1.0, year, prices.co2_per_t, prices.load_curtailment or 0.0)
    hours = [Hour(f"scenario {at + 1}", 0, at, each) for at, each in enumerate(factors.probability.tolist())]
    return Horizon((future,)), hours, _unused_profiles(network, factors)


def _read_factors(
    network: Network, settings: ScenarioSettings, followed: list[str], study_file: Path, faults: Faults
) -> Factors:
    place = f"{study_file}: scenarios"
    if settings.table is not None:
        if settings.renewable_factors or settings.probabilities:
            faults.add(place, "give either a table, or renewable_factors and probabilities")
        with faults.collecting():
            table = existing_path(settings.table, study_file.parent, f"{place}.table: ")
            return _from_table(network, settings, followed, table)
    elif settings.sheet or settings.renewable_column:
        faults.add(place, "sheet and renewable_column describe a table, and there is none")
    factors = np.array(settings.renewable_factors or [1.0])
    by_profile = {"renewable_factor": factors} if settings.renewable_factors and "renewable_factor" in followed else {}
    if settings.renewable_factors and not (len(network.renewables) or by_profile):
        faults.add(f"{place}.renewable_factors", "the network has no renewable site to apply them to")
    if factors.max() > LARGEST_LIKELY_FACTOR:
        faults.add(f"{place}.renewable_factors", _no_factor(factors.max()))
    probability = _probabilities(settings.probabilities, len(factors), f"{place}.probabilities", faults)
    by_site = np.repeat(factors[:, None], len(network.renewables), axis=1)
    return Factors(probability, np.ones(len(factors)), by_site, by_profile)


def _from_table(network: Network, settings: ScenarioSettings, followed: list[str], path: Path) -> Factors:
    sheet, sites = read_table_file(path, settings.sheet, "scenarios"), network.renewables.name.tolist()
    common = settings.renewable_column or "renewable_factor"
    named = {*network.buses.profile.tolist(), *network.renewables.profile.tolist()} - {"", "name", *sites}
    profiles = [] if settings.renewable_column else sorted(named - {"probability", "load_factor", common})
    spelt = {plain_name(name): name for name in (*followed, "load_factor", common, *sites, *profiles)}
    followed = [spelt[plain_name(name)] for name in followed if plain_name(name) not in ("name", "probability")]
    factor = Column(default=np.nan, is_share=True)
    numbers = dict.fromkeys(("probability", "load_factor", *sites, *profiles, *followed), factor)
    numbers[common] = Column(is_share=True) if settings.renewable_column else factor
    columns = read_columns(sheet, {"name": Column(str, "")} | numbers, others_allowed=bool(settings.renewable_column))
    faults, count = Faults(), len(columns["place"])
    if not count:
        faults.add(sheet.place, "the table has no scenario")
    for name in numbers:
        may_have_gaps = np.isnan(columns[name]).all() or (name in sites and name not in followed)
        for place, value in zip(columns["place"], columns[name], strict=True):
            if value < 0 or np.isinf(value) or (np.isnan(value) and not may_have_gaps):
                faults.add(f"{place}, column {name}", "expected a number of 0 or more")
        if (largest := np.nan_to_num(columns[name]).max(initial=0.0)) > LARGEST_LIKELY_FACTOR and name != "probability":
            faults.add(f"{sheet.place}, column {name}", _no_factor(largest))
    faults.raise_any()
    by_site = np.array([columns[site] for site in sites]).reshape(len(sites), count).T
    given = {name: np.array(columns[name]) for name in numbers if not np.isnan(columns[name]).all()}
    for name in given.keys() & profiles:
        by_site = np.where(np.isnan(by_site) & (network.renewables.profile == name), given[name][:, None], by_site)
    by_site = np.where(np.isnan(by_site), np.array(columns[common])[:, None], by_site)
    for site in np.flatnonzero(np.isnan(by_site).any(axis=0) & (network.renewables.capacity_mw > 0)):
        faults.add(sheet.place, f"the site '{sites[site]}' lacks a factor: give it a column, or add {common} for all")
    listed = columns["probability"] if "probability" in given else None
    probability = _probabilities(listed, count, f"{sheet.place}, column probability", faults)
    faults.raise_any()
    by_profile = {name: given[name] for name in (*profiles, *followed) if name in given}
    return Factors(probability, given.get("load_factor", np.ones(count)), np.nan_to_num(by_site), by_profile)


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


def _unused_profiles(network: Network, factors: Factors) -> list[str]:
    notes = []
    named = {*network.buses.profile.tolist(), *network.renewables.profile.tolist()}
    if unused := sorted(named - {"", *factors.by_profile, *network.renewables.name.tolist()}):
        notes.append(
            f"These profiles of buses and renewable sites are not used: {some_of(unused)}. "
            "To use one, give scenarios.table a column of that name."
        )
    if unused := sorted(set(network.generators.profile.tolist()) - {""}):
        notes.append(
            f"Without a year in [profiles], the study does not use the profiles of generators: {some_of(unused)}."
        )
    return notes
