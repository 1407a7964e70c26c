"""A tso-dso study's day from the study file and gridworth's own tables."""

from pathlib import Path

import numpy as np

from ...arrays import Floats
from ...errors import Faults, InputError, nearest
from ...horizon.profiles import Profiles
from ...network.elements import Network
from ...projects.candidates import Candidates, candidates_of_case, read_candidates
from ...readers import existing_path
from ...readers.sheets import read_table_file
from ...readers.tables import Column, read_columns
from ..plan_time import read_plan_time
from .distribution import Battery, Day, Feeder, Microgrid, check_samples, radial_order
from .settings import BatterySettings, FeederSettings, MicrogridSettings, TsoDsoSettings

MODES = ("charge", "discharge")


def read_day(settings: TsoDsoSettings, network: Network, path: Path) -> Day:
    faults, usual = Faults(), settings.profiles
    if settings.prices.spot is None:
        faults.add(f"{path}: prices.spot", "this key is required: the profiles' column with the spot price")
    for key, entries in (("feeders", settings.feeders), ("microgrids", settings.microgrids)):
        if not entries:
            faults.add(f"{path}: {key}", f"the study has none; add a [[{key}]] table, or [opentepes]")
        names = [entry.name for entry in entries]
        for name in {name for name in names if names.count(name) > 1}:
            faults.add(f"{path}: {key}", f"two are named '{name}'")
    own = [
        *(each.load_profile for each in settings.feeders),
        *(name for each in settings.microgrids for name in (each.load_profile, each.pv_profile)),
    ]
    time, candidates, feeders, microgrids = None, Candidates.of(), {}, []
    with faults.collecting():
        more = list(filter(None, (usual.load, usual.renewables, *own)))
        time = read_plan_time(settings.profiles, network, path, more, settings.prices.spot or "")
        time.profiles.require_equal_steps("a day of flexibility needs equal steps")
        time.check_calendar(faults, is_linked=True)
    profiles = time.profiles if time else None
    with faults.collecting():
        if settings.candidates.table is None:
            candidates = candidates_of_case(settings.network.source, network, path)
        else:
            candidates = read_candidates(settings.candidates.table, settings.candidates.sheet, network, path)
    for at, feeder in enumerate(settings.feeders):
        factor = profiles.of([feeder.load_profile or usual.load or ""]) if profiles else np.ones((1, 1))
        with faults.collecting():
            feeders[feeder.name] = _feeder(feeder, network, factor, path, f"{path}: feeders[{at + 1}]")
    for at, microgrid in enumerate(settings.microgrids if profiles else ()):
        assert profiles is not None
        place, names = f"{path}: microgrids[{at + 1}]", [feeder.name for feeder in settings.feeders]
        if microgrid.feeder not in names:
            faults.add(f"{place}.feeder", f"there is no feeder '{microgrid.feeder}'{nearest(microgrid.feeder, names)}")
        elif microgrid.feeder in feeders:
            with faults.collecting():
                microgrids.append(_microgrid(microgrid, settings, feeders, profiles, path, place))
    faults.raise_any()
    assert time is not None
    return Day(
        time.load_mw(),
        time.units().max_mw,
        candidates,
        (*feeders.values(),),
        (*microgrids,),
        time.profiles,
    )


def _feeder(settings: FeederSettings, network: Network, factor: Floats, path: Path, place: str) -> Feeder:
    if settings.bus not in network.bus_index:
        raise InputError(f"{place}.bus: {network.no_such_bus(settings.bus)}")
    sheet = read_table_file(existing_path(settings.table, path.parent, f"{place}.table: "), settings.sheet, "feeder")
    numbers = {"r_pu": Column(), "x_pu": Column(), "load_kw": Column(default=0.0), "load_kvar": Column(default=0.0)}
    lines = read_columns(sheet, {"from_bus": Column(str), "to_bus": Column(str)} | numbers, finite=True)
    if not lines["place"]:
        raise InputError(f"{sheet.place}: the feeder has no line")
    buses, parent, line = radial_order(settings.name, settings.root or lines["from_bus"][0], lines)
    position = {bus: at for at, bus in enumerate(buses)}
    at_end = [position[bus] for bus in lines["to_bus"]]
    load_kw, load_kvar = (factor * np.bincount(at_end, lines[name], len(buses)) for name in ("load_kw", "load_kvar"))
    r_pu, x_pu = (np.append(lines[name], 0.0)[line] for name in ("r_pu", "x_pu"))
    grid_bus, band = network.bus_index[settings.bus], (settings.v_min_pu, settings.v_max_pu)
    return Feeder(settings.name, grid_bus, settings.copies, tuple(buses), parent, r_pu, x_pu, *band, load_kw, load_kvar)


def _microgrid(
    own: MicrogridSettings,
    settings: TsoDsoSettings,
    feeders: dict[str, Feeder],
    profiles: Profiles,
    path: Path,
    place: str,
) -> Microgrid:
    buses, usual = feeders[own.feeder].buses, settings.profiles
    if own.bus not in buses:
        raise InputError(f"{place}.bus: feeder '{own.feeder}' has no bus '{own.bus}'{nearest(own.bus, buses)}")
    load, sun, spot = profiles.of(
        [own.load_profile or usual.load or "", own.pv_profile or usual.renewables or "", settings.prices.spot or ""]
    ).T
    return Microgrid(
        name=own.name,
        feeder=list(feeders).index(own.feeder),
        bus=buses.index(own.bus),
        net_load_kw=own.load_kw * load - own.pv_kw * sun,
        load_kvar=own.load_kvar * load,
        spot_per_mwh=spot,
        capacity_limit_kw=np.nan if own.capacity_limit_kw is None else own.capacity_limit_kw,
        battery=_battery(own.battery, path, f"{place}.battery.samples: ") if own.battery else None,
    )


def _battery(settings: BatterySettings, path: Path, prefix: str) -> Battery:
    levels = settings.capacity_kwh, settings.start_level, settings.least_level, settings.most_level
    if settings.samples is None:
        # While one of the two mixes runs at level 0, the other one, being idle, makes up the true level.
        power_kw, idle = settings.power_kw or 0.0, [[0.0, 0.0, 0.0], [1.0, 0.0, 0.0]]
        cells_kw = power_kw * settings.charge_efficiency, power_kw / settings.discharge_efficiency
        charging, discharging = (np.array([*idle, [0.0, power_kw, each]]) for each in cells_kw)
        return Battery(*levels, charging, discharging)
    sheet, faults = read_table_file(existing_path(settings.samples, path.parent, prefix), None, "samples"), Faults()
    columns = read_columns(sheet, {"mode": Column(str), "level": Column(), "grid_kw": Column(), "cells_kw": Column()})
    modes = np.array([mode.lower() for mode in columns["mode"]], dtype=str)
    for row in np.flatnonzero(~np.isin(modes, MODES)):
        faults.add(f"{columns['place'][row]}, column mode", f"unknown mode '{modes[row]}'{nearest(modes[row], MODES)}")
    samples = np.array([columns["level"], columns["grid_kw"], columns["cells_kw"]]).T
    battery = Battery(*levels, samples[modes == "charge"], samples[modes == "discharge"])
    check_samples(battery, sheet.place, faults)
    faults.raise_any()
    return battery
