"""Generators and renewable sites as one list of units, and what a scenario, a study year, a node or a stage
changes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from ..arrays import Array, Flags, Floats, Indices, Texts
from ..errors import Faults, nearest, some_of
from ..network.elements import Generators, Network
from ..sections import Name, NonNegative, Positive, Section, Share
from .profiles import ProfileSettings

ONLY_SCENARIO = "the year"
MW_TOLERANCE = 1e-6


class SystemChanges(Section):
    """What differs from the network, or from the study year, the node or the stage before."""

    load_scale: NonNegative | None = Field(
        default=None, description="Factor on all load. It replaces the one before, which is its default"
    )
    load_mw: dict[str, float] = Field(default={}, description="Loads by bus, before load_scale")
    capacity_mw: dict[str, NonNegative] = Field(
        default={},
        description="Capacities by generator, renewable site or carrier. A carrier's is shared in proportion",
    )
    capacity_scale: dict[str, NonNegative] = Field(
        default={}, description="Factors on capacities, by generator, renewable site or carrier"
    )
    cost_per_mwh: dict[str, float] = Field(default={}, description="Prices by generator, renewable site or carrier")


class YearChanges(SystemChanges):
    """What a scenario or a study year can change besides."""

    network: Name | None = Field(default=None, description="Its own PyPSA network, on the same grid")
    table: str | None = Field(default=None, description="Its own profile table")
    sheet: str | None = Field(default=None, description="Its own sheet of the profile table")
    co2_per_t: NonNegative | None = Field(default=None, description="Its own price of CO2")
    load_curtailment: Positive | None = Field(default=None, description="Its own price of load shed")


class Scenario(YearChanges):
    """A weather year or a future."""

    name: Name = Field(description="Its name")
    probability: Share | None = Field(default=None, description="Default: all are equally likely")
    load_scale: NonNegative | None = Field(default=None, description="Factor on all load")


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
    capacity_scale: Floats | float = 1.0
    """What a later period may still replace. It is 1 once the system is `settled`, as each year's is."""

    @classmethod
    def of(cls, network: Network, price_per_mwh: ArrayLike = np.nan) -> "System":
        """As the network has it. A study that keeps the generators' cost curves needs no prices."""
        capacity_mw = np.append(network.generators.p_max_mw, network.renewables.capacity_mw)
        return cls(network.buses.load_mw, 1.0, capacity_mw, np.broadcast_to(price_per_mwh, len(capacity_mw)))

    @property
    def load_mw(self) -> Floats:
        return self.load_scale * self.unscaled_load_mw

    @classmethod
    def nominal(cls, network: Network) -> "System":
        """With the capacities that a study's keys speak of. That of a PyPSA generator is its p_nom."""
        system, sizes = cls.of(network), network.snapshots.sizes if network.snapshots else {}
        own = zip(_of_units(network, "name").tolist(), system.capacity_mw.tolist(), strict=True)
        return replace(system, capacity_mw=np.array([sizes[name].mw if name in sizes else mw for name, mw in own]))

    def settled(self, factor: Floats | float = 1.0) -> "System":
        factor = factor * self.capacity_scale
        return replace(self, capacity_mw=factor * np.where(factor == 0, 0.0, self.capacity_mw), capacity_scale=1.0)

    def changed(self, changes: SystemChanges, network: Network, place: str, faults: Faults) -> "System":
        """A capacity in MW ends the unit's factor of before."""
        load_mw = {min(network.corridor_of([bus])): mw for bus, mw in changes.load_mw.items()}
        capacity_mw, price = self.capacity_mw.copy(), self.price_per_mwh.copy()
        scale, is_set = np.full(len(price), self.capacity_scale), np.zeros(len(price), dtype=bool)
        for key, units, mw in _named_units(changes.capacity_mw, network, f"{place}.capacity_mw", faults):
            units, mw = units & _of_units(network, "in_service"), mw - capacity_mw[units & is_set].sum()
            if not units.any():
                faults.add(key, f"it is not in service in {network.source}")
            elif mw < -MW_TOLERANCE or (mw > MW_TOLERANCE and is_set[units].all()):
                faults.add(key, f"its units are given {capacity_mw[units & is_set].sum():g} MW by their own names")
            elif (units := units & ~is_set).any():
                capacity_mw[units] = self._shared_out(max(mw, 0.0), units, network, key, faults)
                scale[units], is_set[units] = 1.0, True
        for values, name in ((scale, "capacity_scale"), (price, "cost_per_mwh")):
            for _, units, value in [*_named_units(getattr(changes, name), network, f"{place}.{name}", faults)][::-1]:
                values[units] = value
        return System(
            with_named(self.unscaled_load_mw, network.buses.name, load_mw, "bus", f"{place}.load_mw", faults),
            self.load_scale if changes.load_scale is None else changes.load_scale,
            capacity_mw,
            price,
            scale,
        )

    def _shared_out(self, mw: float, units: Flags, network: Network, place: str, faults: Faults) -> Floats | float:
        """In proportion to the units' capacities so far, or else to those in the network."""
        if units.sum() == 1 or not mw:
            return mw
        for system in (self.settled(), System.nominal(network)):
            if 0 < (total_mw := system.capacity_mw[units].sum()) < np.inf:
                return np.array(mw * system.capacity_mw[units] / total_mw)
        names = some_of(_of_units(network, "name")[units])
        faults.add(place, f"its units have no finite capacity above 0 to share it out by, so name each: {names}")
        return 0.0


def _of_units(network: Network, column: str) -> Array:
    return np.append(getattr(network.generators, column), getattr(network.renewables, column))


def _named_units(
    values: Mapping[str, float], network: Network, place: str, faults: Faults
) -> Iterator[tuple[str, Flags, float]]:
    """Each entry's place, units and value. Single units come first, and then carriers."""
    names, carriers, of_carriers = _of_units(network, "name"), _of_units(network, "carrier"), []
    for key, value in values.items():
        units = names == (key if key in names else key.removeprefix("unit:"))
        members = (carriers == key.removeprefix("carrier:")) & (carriers != "")
        if units.any() and members.any() and (units != members).any():
            cause = f'a unit and a carrier have this name; write "unit:{key}" or "carrier:{key}"'
            faults.add(f"{place}.{key}", cause)
        elif units.any():
            yield f"{place}.{key}", units, value
        elif members.any():
            of_carriers.append((f"{place}.{key}", members, value))
        else:
            known = np.unique(carriers[carriers != ""])
            noun = "generator, renewable site or carrier of these" if len(known) else "generator or renewable site"
            lacking = "" if len(known) else " (no unit has a carrier)"
            faults.add(f"{place}.{key}", f"there is no such {noun}{nearest(key, [*known, *names])}{lacking}")
    yield from of_carriers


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
