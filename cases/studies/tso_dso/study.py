"""A study of transmission, feeders and microgrids, resolved against its network."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ...arrays import Flags
from ...economics import Cost, default_lost_load_price
from ...errors import Faults
from ...horizon.axis import Block
from ...horizon.offers import Offers
from ...horizon.profiles import HOURS_A_YEAR, ProfileSettings
from ...network.edits import without_energy_limits
from ...network.elements import Network
from ...projects.catalogue import Circuit
from ...projects.options import Project
from ..plan_network import for_a_plan, plan_supply
from ..plan_study import PlanStudy, by_label, resolve_roster, with_prices
from ..plan_time import PlanTime, time_of
from ..study import read_settings_and_network, table_digests
from .distribution import Day, content_digest
from .opentepes import read_opentepes_day
from .own_tables import read_day
from .settings import Case, Product, TsoDsoSettings

LED_CASES = ("tso-led", "dso-led")


@dataclass(frozen=True, eq=False)
class TsoDsoStudy(PlanStudy):
    """Its assets, as the roster counts them, are the microgrids' batteries."""

    settings: TsoDsoSettings
    day: Day

    FREE_KEYS: ClassVar[tuple[str, ...]] = (
        *PlanStudy.FREE_KEYS,
        "cases",
        "products",
        "candidates.table",
        "opentepes.feeder_loads",
    )

    def fingerprint(self) -> dict[str, Any]:
        parts = {
            f"the day's {name}": content_digest(part)
            for name, part in vars(self.day).items()
            if name not in ("candidates", "profiles")
        }
        return super().fingerprint() | parts | table_digests("the candidates", self.day.candidates)

    @cached_property
    def circuits(self) -> list[Project[Circuit]]:
        return self.day.candidates.projects(self.network, lambda yearly: Cost(per_year=yearly))

    @cached_property
    def units(self) -> Offers:
        units, max_mw = self.time.units(), self.day.available_mw
        return replace(units, min_mw=np.minimum(units.min_mw, max_mw), max_mw=max_mw)

    @cached_property
    def is_in_window(self) -> Flags:
        """By step."""
        begins_h = np.arange(len(self.day.load_mw)) * self.time.step_h + 1e-9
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
    faults = Faults()
    settings, network = read_settings_and_network(TsoDsoSettings, document, path, faults)
    network = _with_equal_weights(without_energy_limits(for_a_plan(network, faults)))
    supply = plan_supply(network, settings.profiles, faults)
    _check_prices(settings, path, faults)
    day = None
    with faults.collecting():
        day = (
            read_opentepes_day(settings, network, supply, path)
            if settings.opentepes
            else read_day(settings, network, path)
        )
    if day is None:
        faults.raise_any()
    assert day is not None
    day = _with_settings(day, settings, network, path, faults)
    names = [each.name for each in day.microgrids]
    feeders = [day.feeders[each.feeder].name for each in day.microgrids]
    roster = resolve_roster(
        settings.game,
        by_label(feeders, names),
        {"feeders": [*dict.fromkeys(feeders)], "microgrids": names},
        path,
        faults,
    )
    if settings.flexibility.baseline_prices == "two" and settings.solve.method == "prices":
        faults.add(
            f"{path}: flexibility.baseline_prices", 'enumeration is exact for one price only; use solve.method = "kkt"'
        )
    time, hours, notes = _time(settings, network, day), len(day.load_mw) * day.profiles.step_h, [*day.profiles.notes]
    if abs(hours - 24) > 1e-6 and settings.days is None:
        notes.append(f"The day has {hours:g} hours, and so counts {day.days:g} times a year.")
    if max(settings.flexibility.window_h) > hours:
        faults.add(
            f"{path}: flexibility.window_h",
            f"the day ends at hour {hours:g}; a window past midnight is written [22, 6]",
        )
    settings = with_prices(settings, load_curtailment=day.shed_price_per_mwh)
    study = TsoDsoStudy(path.stem, settings, network, (*network.notes, *notes), time, supply, roster, day)
    if not study.is_in_window.any():
        faults.add(
            f"{path}: flexibility.window_h",
            f"no step begins in it; the day has {hours:g} hours",
        )
    faults.raise_any()
    return study


def _with_equal_weights(network: Network) -> Network:
    if network.snapshots and np.ptp(network.snapshots.weight_h):
        return network.leaving_out("snapshot-weights", "snapshots of unequal weight, as the day's steps count alike")
    return network


def _time(settings: TsoDsoSettings, network: Network, day: Day) -> PlanTime:
    time = time_of(network, ProfileSettings() if settings.opentepes else settings.profiles, day.profiles)
    drawn_kw = sum(feeder.copies * np.abs(feeder.load_kw).sum(axis=1).max() for feeder in day.feeders)
    drawn_kw += sum(day.feeders[each.feeder].copies * np.abs(each.net_load_kw).max() for each in day.microgrids)
    block = Block(name="day", steps=len(day.load_mw), repeats=day.days)
    return replace(time, blocks=(block,), has_listed_blocks=True, further_load_mw=float(drawn_kw) / 1000)


def _check_prices(settings: TsoDsoSettings, path: Path, faults: Faults) -> None:
    prices = settings.prices
    if prices.export_bonus > prices.import_tariff:
        cause = f"{prices.export_bonus:g} is above the import tariff of {prices.import_tariff:g}"
        faults.add(
            f"{path}: prices.export_bonus", f"{cause}, so a microgrid would earn without limit by trading in a circle"
        )
    if "dso-led" in settings.cases and prices.peak_per_kw is None:
        faults.add(f"{path}: prices.peak_per_kw", 'this key is required for the case "dso-led"')


def _with_settings(day: Day, settings: TsoDsoSettings, network: Network, path: Path, faults: Faults) -> Day:
    """What the study file sets replaces what the tables give."""
    share, microgrids = settings.flexibility.capacity_limit_share, []
    is_needed = "capacity" in settings.products and set(LED_CASES) & set(settings.cases)
    for microgrid in day.microgrids:
        if np.isnan(microgrid.capacity_limit_kw) and share is not None:
            microgrid = replace(microgrid, capacity_limit_kw=share * max(microgrid.net_load_kw.max(), 0.0))
        elif np.isnan(microgrid.capacity_limit_kw) and is_needed and microgrid.battery:
            cause = "the capacity product needs this key, or capacity_limit_kw for each microgrid"
            faults.add(f"{path}: flexibility.capacity_limit_share", cause)
        microgrids.append(microgrid)
    for feeder in day.feeders:
        if not feeder.v_min_pu <= 1 <= feeder.v_max_pu:
            faults.add(f"{path}: feeder '{feeder.name}'", "v_min_pu and v_max_pu must enclose the substation's 1 p.u.")
    hours = len(day.load_mw) * day.profiles.step_h
    is_a_year = abs(day.days * hours / HOURS_A_YEAR - 1) <= 0.01
    return replace(
        day,
        microgrids=tuple(microgrids),
        days=settings.days or (day.days if is_a_year else HOURS_A_YEAR / hours),
        security_factor=settings.security_factor or day.security_factor,
        shed_price_per_mwh=settings.prices.load_curtailment
        or day.shed_price_per_mwh
        or default_lost_load_price(network),
    )
