"""The one study over a single day, with feeders and microgrids on its buses."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ...arrays import Flags, digest
from ...errors import Faults, InputError
from ...horizon.futures import Future
from ...horizon.profiles import CONSTANT, ProfileSettings
from ...horizon.year import Block, own_snapshots, read_year
from ...network.elements import Network, Snapshots, Varying
from ...players import Asset, Player, chosen_players
from ...projects.catalogue import Circuit, ProjectType
from ...readers.opentepes import BLANK, BLANK_IS_0, LINE_KEYS, OpenTepes, is_opentepes
from ...readers.study_file import validate
from ...readers.tables import Column
from ..study import Study, check_game, dc_study, read_options, read_settings_and_network
from .distribution import (
    Distribution,
    Feeder,
    Microgrid,
    content_digest,
    opentepes_distribution,
    profile_columns,
    read_distribution,
)
from .settings import Case, Product, TsoDsoSettings

LED_CASES = ("tso-led", "dso-led")
ALL_STEPS = 10**9
"""A length of block that cuts no table."""
MILLION = 1e6
"""openTEPES gives fixed costs in millions."""


@dataclass(frozen=True, eq=False)
class TsoDsoStudy(Study):
    """Its horizon is one future with one block. The roster counts each microgrid's flexibility as an asset."""

    settings: TsoDsoSettings
    distribution: Distribution = Distribution((), ())

    FREE_KEYS: ClassVar[tuple[str, ...]] = (*Study.FREE_KEYS, "cases", "products", "groups", "opentepes.feeder_loads")

    def fingerprint(self) -> dict[str, Any]:
        own = {f"the {name}": content_digest(part) for name, part in self.distribution._asdict().items()}
        return (
            super().fingerprint() | own | {"the options' costs": digest(self.cost_per_year)} | self.relations.digests()
        )

    @property
    def feeders(self) -> tuple[Feeder, ...]:
        return self.distribution.feeders

    @property
    def microgrids(self) -> tuple[Microgrid, ...]:
        return self.distribution.microgrids

    @property
    def future(self) -> Future:
        return self.horizon.futures[0]

    @property
    def day(self) -> Block:
        return self.future.year.blocks[0]

    @cached_property
    def step_h(self) -> float:
        return float(self.future.year.step_h(self.day.rows)[0])

    @cached_property
    def cost_per_year(self) -> list[float]:
        """By option, with its capital spread over the years of the study."""
        annuity = self.settings.economics.annuity(self.settings.economics.years)
        return [each.cost.recurring_per_year + each.cost.capital / annuity for each in self.options]

    @cached_property
    def is_in_window(self) -> Flags:
        """By step."""
        begins_h = np.arange(self.day.steps) * self.step_h + 1e-9
        first_h, last_h = self.settings.flexibility.window_h
        has_begun, has_not_ended = begins_h >= first_h, begins_h < last_h
        return has_begun & has_not_ended if first_h <= last_h else has_begun | has_not_ended

    @property
    def plans(self) -> dict[str, tuple[Case, Product | None]]:
        """By name, with the main one first."""
        order: list[Case] = ["tso-led", "dso-led", "microgrids-alone", "no-batteries"]
        products: list[Product | None] = [*self.settings.products]
        return {
            f"{case} {product or ''}".strip(): (case, product)
            for case in order
            if case in self.settings.cases
            for product in (products if case in LED_CASES else [None])
        }


def load_tso_dso(document: dict[str, Any], path: Path) -> TsoDsoStudy:
    faults, distribution, circuits = Faults(), None, list[tuple[ProjectType, str]]()
    settings, network = read_settings_and_network(TsoDsoSettings, document, path, faults)
    _check_keys(settings, path, faults)
    if settings.opentepes:
        faults.raise_any()
        case = _opentepes_case(settings, network, path)
        network, distribution = _with_opentepes_day(case, settings, network, path)
        settings, circuits = _with_rating_share(settings, case, path), _opentepes_circuits(case, faults)
    network = _with_equal_snapshots(network, settings)
    base = dc_study(_for_the_grid(settings, network, path), network, path, faults, more_options=circuits)
    if not base.horizon.futures:
        faults.raise_any()
    study = base.as_kind(TsoDsoStudy, settings=settings.model_copy(update={"prices": base.settings.prices}))
    try:
        study = _over_one_day(study, path)
    except InputError as error:
        raise InputError(*faults.found, *error.faults) from None
    distribution = distribution or read_distribution(
        settings, network, study.future.year.profiles, study.day.rows, path, faults
    )
    _check_day(study := replace(study, distribution=distribution), path, faults)
    microgrids, roster = _with_capacity_limits(study, path, faults), _roster(settings, distribution, path, faults)
    faults.raise_any()
    return replace(study, distribution=distribution._replace(microgrids=microgrids), roster=roster)


def _check_keys(settings: TsoDsoSettings, path: Path, faults: Faults) -> None:
    prices = settings.prices
    if prices.export_bonus > prices.import_tariff:
        cause = f"{prices.export_bonus:g} is above the import tariff of {prices.import_tariff:g}"
        faults.add(
            f"{path}: prices.export_bonus", f"{cause}, so a microgrid would earn without limit by trading in a circle"
        )
    if "dso-led" in settings.cases and prices.peak_per_kw is None:
        faults.add(f"{path}: prices.peak_per_kw", 'this key is required for the case "dso-led"')
    if settings.flexibility.baseline_prices == "two" and settings.solve.method == "prices":
        faults.add(
            f"{path}: flexibility.baseline_prices", 'enumeration is exact for one price only; use solve.method = "kkt"'
        )
    if len(settings.blocks) > 1:
        faults.add(f"{path}: blocks", f"flexibility is priced on one day, so keep one of these {len(settings.blocks)}")
    if settings.scenarios:
        faults.add(f"{path}: scenarios", "flexibility is priced in one future, so remove these")
    if settings.study_years:
        faults.add(f"{path}: study_years", "flexibility is priced on one day of one year, so remove these")
    if settings.opentepes:
        return
    if prices.spot is None:
        faults.add(f"{path}: prices.spot", "this key is required: the profiles' column with the spot price")
    for key, entries in (("feeders", settings.feeders), ("microgrids", settings.microgrids)):
        if not (names := [entry.name for entry in entries]):
            faults.add(f"{path}: {key}", f"the study has none; add a [[{key}]] table, or [opentepes]")
        for name in {name for name in names if names.count(name) > 1}:
            faults.add(f"{path}: {key}", f"two are named '{name}'")


def _check_day(study: TsoDsoStudy, path: Path, faults: Faults) -> None:
    place, hours = f"{path}: flexibility.window_h", study.day.steps * study.step_h
    if max(study.settings.flexibility.window_h) > hours:
        faults.add(place, f"the day ends at hour {hours:g}; a window past midnight is written [22, 6]")
    if not study.is_in_window.any():
        faults.add(place, f"no step begins in it; the day has {hours:g} hours")
    for feeder in study.feeders:
        if not feeder.v_min_pu <= 1 <= feeder.v_max_pu:
            faults.add(f"{path}: feeder '{feeder.name}'", "v_min_pu and v_max_pu must enclose the substation's 1 p.u.")


def _with_equal_snapshots(network: Network, settings: TsoDsoSettings) -> Network:
    if not (own := own_snapshots(network, settings.profiles)) or not (np.ptp(own.weight_h) or np.ptp(own.step_h)):
        return network
    weight_h, step_h = (np.full(len(each), each.mean()) for each in (own.weight_h, own.step_h))
    network = replace(network, snapshots=replace(own, weight_h=weight_h, step_h=step_h))
    return network.leaving_out("snapshot-weights", "snapshots of unequal weight, as the day's steps count alike")


def _for_the_grid(settings: TsoDsoSettings, network: Network, path: Path) -> TsoDsoSettings:
    """The groups are of batteries. And a profile table of which the grid uses no column would be refused as unused."""
    profiles = settings.profiles
    if snapshots := own_snapshots(network, profiles):
        followed = {each.terms.followed_profile for each in read_options(settings, network, path, Faults())}
        if not followed - {"", *snapshots.series.get("available", ())}:
            profiles = ProfileSettings(step_h=profiles.step_h)
    elif profiles.table and not profiles.load:
        profiles = profiles.model_copy(update={"load": CONSTANT})
    return settings.model_copy(update={"groups": {}, "profiles": profiles})


def _over_one_day(study: TsoDsoStudy, path: Path) -> TsoDsoStudy:
    """With the columns of the feeders and the spot price, and in one block, as the batteries link all steps."""
    settings, system = study.settings, study.future.year.system
    factors = [*profile_columns(settings), *(each.terms.followed_profile for each in study.options)]
    prices = [settings.prices.spot] if settings.prices.spot and not settings.opentepes else []
    blocks = settings.blocks or ALL_STEPS
    year, notes = read_year(study.network, system, settings.profiles, blocks, path, factors=factors, prices=prices)
    year.profiles.require_equal_steps("a day of flexibility needs equal steps")
    hours = float(year.step_h(year.blocks[0].rows).sum())
    day = year.blocks[0].model_copy(update={"name": "the day", "repeats": year.hours_h / hours})
    if abs(hours - 24) > 1e-6 and not settings.blocks:
        notes.append(f"The day has {hours:g} hours, and so counts {day.repeats:g} times a year.")
    future = replace(study.future, year=replace(year, blocks=(day,), has_own_weights=False))
    horizon = replace(study.horizon, futures=(future,), links_steps=True)
    return replace(study, horizon=horizon, notes=tuple(dict.fromkeys([*study.notes, *notes])))


def _with_capacity_limits(study: TsoDsoStudy, path: Path, faults: Faults) -> tuple[Microgrid, ...]:
    settings, microgrids = study.settings, []
    share = settings.flexibility.capacity_limit_share
    is_needed = "capacity" in settings.products and set(LED_CASES) & set(settings.cases)
    for microgrid in study.microgrids:
        if np.isnan(microgrid.capacity_limit_kw) and share is not None:
            microgrid = replace(microgrid, capacity_limit_kw=share * max(microgrid.net_load_kw.max(), 0.0))
        elif np.isnan(microgrid.capacity_limit_kw) and is_needed and microgrid.is_flexible:
            cause = "the capacity product needs this key, or capacity_limit_kw for each microgrid"
            faults.add(f"{path}: flexibility.capacity_limit_share", cause)
        microgrids.append(microgrid)
    return tuple(microgrids)


def _roster(settings: TsoDsoSettings, distribution: Distribution, path: Path, faults: Faults) -> tuple[Player, ...]:
    if faults.found:
        return ()  # a feeder that could not be read would be missed once more
    feeders = [distribution.feeders[each.feeder].name for each in distribution.microgrids]
    assets = [
        Asset(each.name, "flexible microgrid" if each.demand_response else "battery", (own,))
        for each, own in zip(distribution.microgrids, feeders, strict=True)
    ]
    rules = {"feeders": [*dict.fromkeys(feeders)], "microgrids": [each.name for each in assets]}
    roster = chosen_players(settings.game, assets, rules, settings.groups, path, faults)
    check_game(settings, len(roster), path, faults)
    return roster


def _opentepes_case(settings: TsoDsoSettings, network: Network, path: Path) -> OpenTepes:
    if not is_opentepes(folder := Path(network.source)):
        raise InputError(f"{path}: opentepes: network.source must then be a folder of oT_Data_*.csv tables")
    if settings.feeders or settings.microgrids or settings.profiles.table or settings.blocks:
        raise InputError(f"{path}: opentepes: it gives the day, the feeders and the microgrids; remove the study's own")
    return OpenTepes(folder)


def _with_opentepes_day(
    case: OpenTepes, settings: TsoDsoSettings, network: Network, path: Path
) -> tuple[Network, Distribution]:
    """The day becomes the network's snapshots. The tables' demand is each bus's total, with its feeders."""
    own, buses, units = settings.opentepes, network.buses, network.generators
    assert own is not None
    load_mw = settings.network.load_scale * case.series(case.demand_table(), buses.name.tolist(), own.steps)
    distribution = opentepes_distribution(case, own, network, load_mw.sum(axis=1) / load_mw.sum(axis=1).max(), path)
    load_mw -= distribution.by_bus(distribution.idle_import_mw, len(buses))
    available_mw = case.series("VariableMaxGeneration", units.name.tolist(), own.steps, BLANK)
    available_mw = np.where(np.isnan(available_mw), units.p_max_mw, available_mw)
    peak_mw, capacity_mw = np.abs(load_mw).max(axis=0), available_mw.max(axis=0)
    series: dict[Varying, dict[str, Any]] = {
        "load": dict(zip(buses.name.tolist(), (load_mw / np.where(peak_mw, peak_mw, 1.0)).T, strict=True)),
        "available": dict(
            zip(units.name.tolist(), (available_mw / np.where(capacity_mw, capacity_mw, 1.0)).T, strict=True)
        ),
        "min_mw": dict(zip(units.name.tolist(), units.p_min_mw[:, None], strict=True)),
    }
    step_h, days = np.full(own.steps, settings.profiles.step_h), case.table("Stage", ("stage",), {"Weight": Column()})
    snapshots = Snapshots(
        tuple(f"step {at + 1}" for at in range(own.steps)), days["Weight"][0] * step_h, step_h, series
    )
    return replace(
        network,
        buses=replace(buses, load_mw=peak_mw),
        generators=replace(units, p_max_mw=capacity_mw),
        snapshots=snapshots,
        lost_load_price=case.parameters["ENSCost"],
    ), distribution


def _with_rating_share(settings: TsoDsoSettings, case: OpenTepes, path: Path) -> TsoDsoSettings:
    if "rating_share" in settings.security.model_fields_set:
        return settings
    if np.ptp(shares := case.lines()["SecurityFactor"]):
        raise InputError(f"{path}: security.rating_share: this key is required, as the lines' SecurityFactor differs")
    return settings.model_copy(
        update={"security": settings.security.model_copy(update={"rating_share": float(shares[0])})}
    )


def _opentepes_circuits(case: OpenTepes, faults: Faults) -> list[tuple[ProjectType, str]]:
    lines, circuits = case.lines(), list[tuple[ProjectType, str]]()
    length_km = case.table("Network", LINE_KEYS, {"Length": BLANK_IS_0})["Length"]
    for row in np.flatnonzero(lines["FixedCost"] > 0):
        line = {name: values[row].item() for name, values in lines.items()}
        keys = {key: line[key] for key in ("name", "from_bus", "to_bus")} | {
            "x_pu": line["Reactance"],
            "rating_mva": line["TTC"],
            "length_km": length_km[row] or None,
            "cost_per_year": MILLION * line["FixedCost"] * line["FixedChargeRate"],
        }
        if circuit := validate(Circuit, keys, line["place"], faults):
            circuits.append((circuit, line["place"]))
    return circuits
