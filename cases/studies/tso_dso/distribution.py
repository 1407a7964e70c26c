"""Feeders and microgrids, with their batteries and demand response, in kW and kWh: from the study's own tables, or
from those of openTEPES."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats, Indices, digest
from ...errors import Faults, InputError, nearest
from ...horizon.profiles import Profiles
from ...network.elements import Network
from ...readers import existing_path
from ...readers.opentepes import LINE_KEYS, OpenTepes
from ...readers.sheets import read_table_file
from ...readers.tables import Column, read_columns
from .settings import (
    BatterySettings,
    DemandResponseSettings,
    FeederSettings,
    MicrogridSettings,
    OpenTepesSettings,
    TsoDsoSettings,
)

KW_PER_MW = 1000.0
MODES = ("charge", "discharge")
OPENTEPES_SAMPLES = (
    ("VariableChargingSOC", "VariableChargingFromGrid", "VariableInputToCells"),
    ("VariableDischargingSOC", "VariableDischargingToGrid", "VariableOutputFromCells"),
)


class Samples(NamedTuple):
    """Measured points, each a row of level, kW at the grid, and kW at the cells. Any mix of the charging ones, together
    with any mix of the discharging ones, is possible."""

    charging: Floats
    discharging: Floats


class Converter(NamedTuple):
    power_kw: float
    charge_efficiency: float
    discharge_efficiency: float


@dataclass(frozen=True, eq=False)
class Battery:
    capacity_kwh: float
    start_level: float
    min_level: float
    max_level: float
    conversion: Samples | Converter

    @property
    def max_kw(self) -> tuple[float, float]:
        """The most that it takes from the grid, and that it gives."""
        if isinstance(own := self.conversion, Converter):
            return own.power_kw, own.power_kw
        return own.charging[:, 1].max(), own.discharging[:, 1].max()


class DemandResponse(NamedTuple):
    max_kw: Floats
    """By step, the most load that can be added or dropped."""
    window: Indices
    """By step, the number of the window within which the energy is made up."""
    activation_cost: float


@dataclass(frozen=True, eq=False)
class Microgrid:
    name: str
    feeder: int
    bus: int
    """Its position on the feeder."""
    net_load_kw: Floats
    """Load less solar output, by step."""
    load_kvar: Floats
    spot_per_mwh: Floats
    capacity_limit_kw: float
    battery: Battery | None
    demand_response: DemandResponse | None

    @property
    def is_flexible(self) -> bool:
        return bool(self.battery or self.demand_response)

    @property
    def max_moved_kw(self) -> float:
        return float(self.demand_response.max_kw.max()) if self.demand_response else 0.0

    @cached_property
    def twin_key(self) -> str:
        """Equal for microgrids that pose the same problem."""
        own = self.net_load_kw, self.spot_per_mwh, self.capacity_limit_kw, self.battery, self.demand_response
        return content_digest(own)


@dataclass(frozen=True, eq=False)
class Feeder:
    """By bus, with the substation first and each bus after its parent. A bus's line leads to its parent."""

    name: str
    grid_bus: int
    copies: int
    buses: tuple[str, ...]
    parent: Indices
    r_pu: Floats
    x_pu: Floats
    v_min_pu: float
    v_max_pu: float
    load_kw: Floats
    """By step and bus, without the microgrids."""
    load_kvar: Floats


class Distribution(NamedTuple):
    feeders: tuple[Feeder, ...]
    microgrids: tuple[Microgrid, ...]

    def by_feeder_mw(self, microgrids_kw: Floats) -> Floats:
        """From powers by microgrid and step, those of all copies by step and feeder."""
        is_on = np.equal.outer([each.feeder for each in self.microgrids], np.arange(len(self.feeders)))
        return microgrids_kw.T @ is_on * [each.copies for each in self.feeders] / KW_PER_MW

    @property
    def idle_import_mw(self) -> Floats:
        """By step and feeder, what all its copies draw without batteries and demand response."""
        own_mw = np.transpose([each.copies * each.load_kw.sum(axis=1) for each in self.feeders]) / KW_PER_MW
        return own_mw + self.by_feeder_mw(np.array([each.net_load_kw for each in self.microgrids]))

    def by_bus(self, by_feeder: Floats, bus_count: int) -> Floats:
        """From amounts by step and feeder, their sums by step and transmission bus."""
        return by_feeder @ np.equal.outer([each.grid_bus for each in self.feeders], np.arange(bus_count))


def content_digest(data: Any) -> str:
    def plain(node: Any) -> Any:
        if isinstance(node, Battery | Feeder | Microgrid):
            return [plain(getattr(node, name)) for name in node.__dataclass_fields__]
        if isinstance(node, np.ndarray):
            return node.tolist()
        return [*map(plain, node)] if isinstance(node, list | tuple) else node

    return digest(plain(data))


def _radial_order(name: str, root: str, lines: dict[str, list[Any]]) -> tuple[list[str], Indices, Indices]:
    """The buses, each one's parent, and the row of its line (-1 for the root). `lines` has place, from_bus, to_bus."""
    faults, at_bus = Faults(), dict[str, list[tuple[int, str]]]()
    for row, (start, end) in enumerate(zip(lines["from_bus"], lines["to_bus"], strict=True)):
        at_bus.setdefault(start, []).append((row, end))
        at_bus.setdefault(end, []).append((row, start))
    if root not in at_bus:
        raise InputError(f"feeder '{name}': no line starts at its root '{root}'{nearest(root, at_bus)}")
    buses, parent, line, position, seen = [root], [-1], [-1], {root: 0}, set()
    for bus in buses:
        for row, other in at_bus[bus]:
            if row not in seen and other in position:
                faults.add(lines["place"][row], f"feeder '{name}' is meshed: the line {bus}-{other} closes a loop")
            elif row not in seen:
                position[other] = len(buses)
                buses.append(other)
                parent.append(position[bus])
                line.append(row)
            seen.add(row)
    if apart := [bus for bus in at_bus if bus not in position]:
        cause = f"no line leads from its root '{root}' to {', '.join(apart[:10])}"
        faults.add(lines["place"][at_bus[apart[0]][0][0]], f"feeder '{name}' is disconnected: {cause}")
    faults.raise_any()
    return buses, np.array(parent), np.array(line)


def _check_samples(both: Samples, place: str, faults: Faults) -> None:
    for mode, samples, sign in zip(MODES, both, (1, -1), strict=True):
        idle_levels = samples[(samples[:, 1:] == 0).all(axis=1), 0]
        if not np.isfinite(samples).all() or (samples < 0).any() or (samples[:, 0] > 1).any():
            faults.add(place, f"the samples of {mode} need levels from 0 to 1, and powers of 0 or more")
        elif idle_levels.min(initial=1.0) > 0.01 or idle_levels.max(initial=0.0) < 0.99:
            faults.add(place, f"the samples of {mode} need a point without power at level 0, and one at level 1")
        elif (sign * (samples[:, 2] - samples[:, 1]) > 0).any():
            faults.add(place, f"a sample of {mode} delivers more power than it takes")


def profile_columns(settings: TsoDsoSettings) -> list[str]:
    """The factors that the feeders and the microgrids follow."""
    own = [each.load_profile for each in settings.feeders]
    own += [name for each in settings.microgrids for name in (each.load_profile, each.pv_profile)]
    return list(filter(None, (settings.profiles.load, settings.profiles.renewables, *own)))


def read_distribution(
    settings: TsoDsoSettings, network: Network, profiles: Profiles, rows: slice, path: Path, faults: Faults
) -> Distribution:
    """`rows` are the day's among the profiles. While `faults` are open, it lacks what is at fault."""
    feeders, microgrids, names = dict[str, Feeder](), [], [feeder.name for feeder in settings.feeders]
    for at, feeder in enumerate(settings.feeders):
        factor = profiles.of([feeder.load_profile or settings.profiles.load or ""])[rows]
        with faults.collecting():
            feeders[feeder.name] = _feeder(feeder, network, factor, path, f"{path}: feeders[{at + 1}]")
    for at, own in enumerate(settings.microgrids):
        place, usual = f"{path}: microgrids[{at + 1}]", settings.profiles
        columns = own.load_profile or usual.load, own.pv_profile or usual.renewables, settings.prices.spot
        if own.feeder not in names:
            faults.add(f"{place}.feeder", f"there is no feeder '{own.feeder}'{nearest(own.feeder, names)}")
        elif own.feeder in feeders:
            with faults.collecting():
                microgrids.append(
                    _microgrid(own, feeders, profiles.of(each or "" for each in columns)[rows], path, place)
                )
    return Distribution((*feeders.values(),), (*microgrids,))


def _feeder(settings: FeederSettings, network: Network, factor: Floats, path: Path, place: str) -> Feeder:
    if settings.bus not in network.bus_index:
        raise InputError(f"{place}.bus: {network.no_such_bus(settings.bus)}")
    sheet = read_table_file(existing_path(settings.table, path.parent, f"{place}.table: "), settings.sheet, "feeder")
    numbers = {"r_pu": Column(), "x_pu": Column(), "load_kw": Column(default=0.0), "load_kvar": Column(default=0.0)}
    lines = read_columns(sheet, {"from_bus": Column(str), "to_bus": Column(str)} | numbers, finite=True)
    if not lines["place"]:
        raise InputError(f"{sheet.place}: the feeder has no line")
    buses, parent, line = _radial_order(settings.name, settings.root or lines["from_bus"][0], lines)
    position = {bus: at for at, bus in enumerate(buses)}
    at_end = [position[bus] for bus in lines["to_bus"]]
    load_kw, load_kvar = (factor * np.bincount(at_end, lines[name], len(buses)) for name in ("load_kw", "load_kvar"))
    r_pu, x_pu = (np.append(lines[name], 0.0)[line] for name in ("r_pu", "x_pu"))
    grid_bus, band = network.bus_index[settings.bus], (settings.v_min_pu, settings.v_max_pu)
    return Feeder(settings.name, grid_bus, settings.copies, tuple(buses), parent, r_pu, x_pu, *band, load_kw, load_kvar)


def _microgrid(own: MicrogridSettings, feeders: dict[str, Feeder], series: Floats, path: Path, place: str) -> Microgrid:
    buses, (load, sun, spot) = feeders[own.feeder].buses, series.T
    if own.bus not in buses:
        raise InputError(f"{place}.bus: feeder '{own.feeder}' has no bus '{own.bus}'{nearest(own.bus, buses)}")
    return Microgrid(
        name=own.name,
        feeder=list(feeders).index(own.feeder),
        bus=buses.index(own.bus),
        net_load_kw=own.load_kw * load - own.pv_kw * sun,
        load_kvar=own.load_kvar * load,
        spot_per_mwh=spot,
        capacity_limit_kw=np.nan if own.capacity_limit_kw is None else own.capacity_limit_kw,
        battery=_battery(own.battery, path, f"{place}.battery.samples: ") if own.battery else None,
        demand_response=_demand_response(own.demand_response, own.load_kw * load),
    )


def _demand_response(settings: DemandResponseSettings | None, load_kw: Floats) -> DemandResponse | None:
    if settings is None or not (max_kw := settings.share * np.maximum(load_kw, 0.0)).any():
        return None
    window = np.arange(len(load_kw)) // (settings.window_steps or len(load_kw))
    return DemandResponse(max_kw, window, settings.activation_cost)


def _battery(settings: BatterySettings, path: Path, prefix: str) -> Battery:
    levels = settings.capacity_kwh, settings.start_level, settings.min_level, settings.max_level
    if settings.samples is None:
        assert settings.power_kw
        return Battery(*levels, Converter(settings.power_kw, settings.charge_efficiency, settings.discharge_efficiency))
    sheet, faults = read_table_file(existing_path(settings.samples, path.parent, prefix), None, "samples"), Faults()
    columns = read_columns(sheet, {"mode": Column(str), "level": Column(), "grid_kw": Column(), "cells_kw": Column()})
    modes = np.array([mode.lower() for mode in columns["mode"]], dtype=str)
    for row in np.flatnonzero(~np.isin(modes, MODES)):
        faults.add(f"{columns['place'][row]}, column mode", f"unknown mode '{modes[row]}'{nearest(modes[row], MODES)}")
    points = np.array([columns["level"], columns["grid_kw"], columns["cells_kw"]]).T
    _check_samples(samples := Samples(*(points[modes == mode] for mode in MODES)), sheet.place, faults)
    faults.raise_any()
    return Battery(*levels, samples)


def opentepes_distribution(
    case: OpenTepes, own: OpenTepesSettings, network: Network, load_factor: Floats, path: Path
) -> Distribution:
    """The feeders' loads follow `load_factor`."""
    sites = case.table("Microgrid", ("name",), {"Node": Column(str)})
    feeders = _opentepes_feeders(case, own, network, load_factor, set(sites["Node"]), path)
    return Distribution(feeders, _opentepes_microgrids(case, own, network, feeders))


def _opentepes_feeders(
    case: OpenTepes, own: OpenTepesSettings, network: Network, factor: Floats, microgrid_buses: set[str], path: Path
) -> tuple[Feeder, ...]:
    """The bus N_101_13 is bus 13 of the feeder at N_101. A microgrid replaces the load of its bus."""
    sheet = read_table_file(
        existing_path(own.feeder_loads, path.parent, f"{path}: opentepes.feeder_loads: "), None, "loads"
    )
    loads = read_columns(sheet, {"bus": Column(str), "p_kw": Column(), "q_kvar": Column(default=0.0)}, finite=True)
    peak_kva = {bus: (p, q) for bus, p, q in zip(loads["bus"], loads["p_kw"], loads["q_kvar"], strict=True)}
    every = case.table("Network_Dist", LINE_KEYS, {"Resistance": Column(), "Reactance": Column()})
    roots, faults, feeders = [bus.rpartition("_")[0] for bus in every["to_bus"]], Faults(), []
    for root in dict.fromkeys(roots):
        lines = {
            name: [value for value, at in zip(values, roots, strict=True) if at == root]
            for name, values in every.items()
        }
        if root not in network.bus_index:
            faults.add(
                lines["place"][0], f"'{lines['to_bus'][0]}' is not named after a transmission bus, as N_101_2 is"
            )
            continue
        with faults.collecting():
            buses, parent, line = _radial_order(root, root, lines)
            numbers = ["" if bus in microgrid_buses else bus.removeprefix(f"{root}_") for bus in buses]
            load_kw, load_kvar = (
                np.array([peak_kva.get(number, (0.0, 0.0)) for number in numbers]).T[:, None] * factor[:, None]
            )
            r_pu, x_pu = (np.append(lines[name], 0.0)[line] for name in ("Resistance", "Reactance"))
            site, band = (root, network.bus_index[root], own.copies), (own.v_min_pu, own.v_max_pu)
            feeders.append(Feeder(*site, tuple(buses), parent, r_pu, x_pu, *band, load_kw, load_kvar))
    faults.raise_any()
    return tuple(feeders)


def _opentepes_microgrids(
    case: OpenTepes, settings: OpenTepesSettings, network: Network, feeders: tuple[Feeder, ...]
) -> tuple[Microgrid, ...]:
    """Their tables are per unit. BatteryScale also scales the samples' powers."""
    numbers = dict.fromkeys(("Emax", "InitialSOC", "MinSOC", "MaxSOC"), Column())
    scales = dict.fromkeys(("BatteryScale", "PVScale"), Column(default=1.0))
    table = case.table("Microgrid", ("name",), {"Node": Column(str)} | numbers | scales)
    names, kw_per_pu, faults, microgrids = table["name"], KW_PER_MW * network.base_mva, Faults(), []
    load_kw, load_kvar, pv_kw = (
        kw_per_pu * case.series(f"{name}_Microgrid", names, settings.steps, Column())
        for name in ("ActivePowerDemand", "ReactivePowerDemand", "PV")
    )
    spot = case.series("SpotPrice", [feeder.name for feeder in feeders], settings.steps, Column())
    samples = [np.stack([case.series(name, names) for name in tables], axis=-1) for tables in OPENTEPES_SAMPLES]
    sites = {bus: (at, position) for at, feeder in enumerate(feeders) for position, bus in enumerate(feeder.buses)}
    for at, (place, node, scale) in enumerate(zip(table["place"], table["Node"], table["BatteryScale"], strict=True)):
        if node not in sites:
            faults.add(place, f"no feeder has the bus '{node}'{nearest(node, sites)}")
            continue
        own = Samples(*(each[:, at] * [1.0, scale * kw_per_pu, scale * kw_per_pu] for each in samples))
        _check_samples(own, place, faults)
        start, lowest, highest = (table[name][at] for name in ("InitialSOC", "MinSOC", "MaxSOC"))
        capacity_kwh = table["Emax"][at] * scale * kw_per_pu
        battery = Battery(capacity_kwh, start, lowest, highest, own) if capacity_kwh > 0 else None
        net_load_kw, (feeder, bus) = load_kw[:, at] - table["PVScale"][at] * pv_kw[:, at], sites[node]
        series = net_load_kw, load_kvar[:, at], spot[:, feeder]
        response = _demand_response(settings.demand_response, load_kw[:, at])
        microgrids.append(Microgrid(names[at], feeder, bus, *series, np.nan, battery, response))
    faults.raise_any()
    return tuple(microgrids)
