"""Generators and renewable sites as one list of units, and what a scenario, a node or a stage changes."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from ..arrays import Flags, Floats, Indices, Texts
from ..errors import Faults, nearest
from ..network.elements import Generators, Network
from ..sections import NonNegative, Positive, Section
from .profiles import ProfileSettings


class SystemChanges(Section):
    """What differs from the network, or from the study year, the node or the stage before."""

    load_scale: NonNegative | None = Field(
        default=None, description="Factor on all load. It replaces the one before, which is its default"
    )
    load_mw: dict[str, float] = Field(default={}, description="Loads by bus, before load_scale")
    capacity_mw: dict[str, NonNegative] = Field(default={}, description="Capacities by generator or renewable site")
    cost_per_mwh: dict[str, float] = Field(default={}, description="Prices by generator or renewable site")


class YearChanges(SystemChanges):
    """What a scenario or a study year can change besides."""

    table: str | None = Field(default=None, description="Its own profile table")
    sheet: str | None = Field(default=None, description="Its own sheet of the profile table")
    co2_per_t: NonNegative | None = Field(default=None, description="Its own price of CO2")
    load_curtailment: Positive | None = Field(default=None, description="Its own price of load shed")


@dataclass(frozen=True, eq=False)
class Supply:
    name: Texts
    bus: Indices
    min_mw: Floats
    capacity_mw: Floats
    price_per_mwh: Floats
    """The mean slope of its cost."""
    profile: Texts
    is_renewable: Flags
    """In a network with its own series, these are the generators that emit nothing and whose output varies."""
    co2_t_per_mwh: Floats

    def __len__(self) -> int:
        return len(self.name)


@dataclass(frozen=True, eq=False)
class System:
    """The loads and the units in one scenario, node or stage."""

    unscaled_load_mw: Floats
    load_scale: float
    capacity_mw: Floats
    price_per_mwh: Floats
    """NaN where the unit keeps its own cost curve."""

    @classmethod
    def of(cls, network: Network, price_per_mwh: ArrayLike = np.nan) -> "System":
        """As the network has it. A study that keeps the generators' cost curves needs no prices."""
        capacity_mw = np.append(network.generators.p_max_mw, network.renewables.capacity_mw)
        return cls(network.buses.load_mw, 1.0, capacity_mw, np.broadcast_to(price_per_mwh, len(capacity_mw)))

    @property
    def load_mw(self) -> Floats:
        return self.load_scale * self.unscaled_load_mw

    def changed(self, changes: SystemChanges, network: Network, supply: Supply, place: str, faults: Faults) -> "System":
        unit = "generator or renewable site"
        load_mw = {min(network.corridor_of([bus])): mw for bus, mw in changes.load_mw.items()}
        return System(
            with_named(self.unscaled_load_mw, network.buses.name, load_mw, "bus", f"{place}.load_mw", faults),
            self.load_scale if changes.load_scale is None else changes.load_scale,
            with_named(self.capacity_mw, supply.name, changes.capacity_mw, unit, f"{place}.capacity_mw", faults),
            with_named(self.price_per_mwh, supply.name, changes.cost_per_mwh, unit, f"{place}.cost_per_mwh", faults),
        )


def supply_of(network: Network, profiles: ProfileSettings, faults: Faults) -> Supply:
    generators, sites = network.generators, network.renewables
    for row in np.flatnonzero(np.isin(sites.name, generators.name)):
        faults.add(
            sites.place[row], f"a generator is named '{sites.name[row]}' too, and this study must tell them apart"
        )
    prices = _mean_prices(generators)
    none, co2_t_per_mwh = np.zeros(len(sites)), np.pad(generators.co2_t_per_mwh, (0, len(sites)))
    names, varying = np.append(generators.name, sites.name), network.snapshots and network.snapshots.series["available"]
    return Supply(
        name=names,
        bus=np.append(network.generator_index, network.locate(sites.bus)),
        min_mw=np.append(generators.p_min_mw, none),
        capacity_mw=np.append(generators.p_max_mw, sites.capacity_mw),
        price_per_mwh=np.append(prices, none),
        profile=np.append(generators.profile, or_else(sites.profile, profiles.renewables)),
        is_renewable=(np.arange(len(names)) >= len(generators))
        | np.isin(names, list(varying or ())) & (co2_t_per_mwh == 0),
        co2_t_per_mwh=co2_t_per_mwh,
    )


def _mean_prices(table: Generators) -> Floats:
    """Each cost's mean slope between the limits. Where a limit is infinite, it is the slope at 0."""
    limits = np.array([table.p_min_mw, table.p_max_mw])
    limits = np.where(np.isfinite(limits).all(axis=0), limits, 0.0).T.tolist()
    return np.array([curve.mean_slope(*own) for curve, own in zip(table.cost, limits, strict=True)], dtype=float)


def or_else(profiles: Texts, default: str | None) -> Texts:
    return np.where(profiles == "", default or "", profiles)


def with_named(
    values: Floats, names: Texts, changes: Mapping[str, float], noun: str, place: str, faults: Faults
) -> Floats:
    """A copy of `values` in which the named entries are replaced."""
    changed = values.copy()
    for name, value in changes.items():
        if not (names == name).any():
            faults.add(f"{place}.{name}", f"there is no such {noun}{nearest(name, names)}")
        changed[names == name] = value
    return changed
