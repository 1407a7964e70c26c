"""A tso-dso study's day from the openTEPES tables of Alvarez et al."""

from pathlib import Path

import numpy as np

from ...arrays import Floats
from ...errors import Faults, InputError, nearest
from ...horizon.profiles import Profiles
from ...horizon.supply import Supply
from ...network.elements import Network
from ...projects.candidates import Candidates, checked
from ...readers import existing_path
from ...readers.opentepes import BLANK, LINE_KEYS, OpenTepes, is_opentepes
from ...readers.sheets import read_table_file
from ...readers.tables import Column, read_columns
from .distribution import Battery, Day, Feeder, Microgrid, check_samples, radial_order
from .settings import OpenTepesSettings, TsoDsoSettings

MILLION = 1e6
"""openTEPES gives fixed costs in millions."""
CHARGING = ("VariableChargingSOC", "VariableChargingFromGrid", "VariableInputToCells")
DISCHARGING = ("VariableDischargingSOC", "VariableDischargingToGrid", "VariableOutputFromCells")


def read_opentepes_day(settings: TsoDsoSettings, network: Network, supply: Supply, path: Path) -> Day:
    own, folder = settings.opentepes, Path(network.source)
    assert own is not None
    if not is_opentepes(folder):
        raise InputError(f"{path}: opentepes: network.source must then be a folder of oT_Data_*.csv tables")
    if settings.feeders or settings.microgrids or settings.profiles.table or settings.candidates.table:
        raise InputError(
            f"{path}: opentepes: it gives the feeders, microgrids, profiles and candidates; remove the study's own"
        )
    case = OpenTepes(folder)
    lines = case.lines()
    if settings.security_factor is None and np.ptp(lines["SecurityFactor"]):
        raise InputError(f"{path}: security_factor: this key is required, as the lines of {folder} have different ones")
    new = {name: values[lines["FixedCost"] > 0] for name, values in lines.items()}
    candidates = Candidates.of(
        x_pu=new["Reactance"],
        rating_mw=new["TTC"],
        cost=MILLION * new["FixedCost"] * new["FixedChargeRate"],
        **{key: new[key] for key in ("name", "place", "from_bus", "to_bus")},
    )
    load_mw = settings.network.load_scale * case.series(case.demand_table(), network.buses.name.tolist(), own.steps)
    varying_mw = case.series("VariableMaxGeneration", supply.name.tolist(), own.steps, BLANK)
    sites = case.table("Microgrid", ("name",), {"Node": Column(str)})
    feeders = _feeders(case, own, network, load_mw.sum(axis=1) / load_mw.sum(axis=1).max(), set(sites["Node"]), path)
    microgrids = _microgrids(case, own.steps, network, feeders)
    # The demand is each bus's total, of which the feeders are a part.
    for at, feeder in enumerate(feeders):
        import_kw = feeder.load_kw.sum(axis=1) + sum(each.net_load_kw for each in microgrids if each.feeder == at)
        load_mw[:, feeder.grid_bus] -= feeder.copies * import_kw / 1000
    return Day(
        load_mw,
        np.where(np.isnan(varying_mw), supply.capacity_mw, varying_mw),
        checked(candidates, network),
        feeders,
        microgrids,
        Profiles(str(folder), own.steps, step_h=settings.profiles.step_h),
        days=case.table("Stage", ("stage",), {"Weight": Column()})["Weight"][0],
        security_factor=float(lines["SecurityFactor"][0]),
        shed_price_per_mwh=case.parameters["ENSCost"],
    )


def _feeders(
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
            buses, parent, line = radial_order(root, root, lines)
            numbers = ["" if bus in microgrid_buses else bus.removeprefix(f"{root}_") for bus in buses]
            load_kw, load_kvar = (
                np.array([peak_kva.get(number, (0.0, 0.0)) for number in numbers]).T[:, None] * factor[:, None]
            )
            r_pu, x_pu = (np.append(lines[name], 0.0)[line] for name in ("Resistance", "Reactance"))
            band = own.v_min_pu, own.v_max_pu
            feeders.append(
                Feeder(
                    root,
                    network.bus_index[root],
                    own.copies,
                    tuple(buses),
                    parent,
                    r_pu,
                    x_pu,
                    *band,
                    load_kw,
                    load_kvar,
                )
            )
    faults.raise_any()
    return tuple(feeders)


def _microgrids(case: OpenTepes, steps: int, network: Network, feeders: tuple[Feeder, ...]) -> tuple[Microgrid, ...]:
    """Their tables are per unit. BatteryScale also scales the samples' powers."""
    numbers = dict.fromkeys(("Emax", "InitialSOC", "MinSOC", "MaxSOC"), Column())
    scales = dict.fromkeys(("BatteryScale", "PVScale"), Column(default=1.0))
    table = case.table("Microgrid", ("name",), {"Node": Column(str)} | numbers | scales)
    names, kw_per_pu, faults, microgrids = table["name"], 1000 * network.base_mva, Faults(), []
    load_kw, load_kvar, pv_kw = (
        kw_per_pu * case.series(f"{name}_Microgrid", names, steps, Column())
        for name in ("ActivePowerDemand", "ReactivePowerDemand", "PV")
    )
    spot = case.series("SpotPrice", [feeder.name for feeder in feeders], steps, Column())
    samples = [np.stack([case.series(name, names) for name in tables], axis=-1) for tables in (CHARGING, DISCHARGING)]
    sites = {bus: (at, position) for at, feeder in enumerate(feeders) for position, bus in enumerate(feeder.buses)}
    for at, (place, node, scale) in enumerate(zip(table["place"], table["Node"], table["BatteryScale"], strict=True)):
        if node not in sites:
            faults.add(place, f"no feeder has the bus '{node}'{nearest(node, sites)}")
            continue
        charging, discharging = (each[:, at] * [1.0, scale * kw_per_pu, scale * kw_per_pu] for each in samples)
        start, least, most = (table[name][at] for name in ("InitialSOC", "MinSOC", "MaxSOC"))
        battery = Battery(table["Emax"][at] * scale * kw_per_pu, start, least, most, charging, discharging)
        check_samples(battery, place, faults)
        net_load_kw, (feeder, bus) = load_kw[:, at] - table["PVScale"][at] * pv_kw[:, at], sites[node]
        microgrids.append(
            Microgrid(
                names[at],
                feeder,
                bus,
                net_load_kw,
                load_kvar[:, at],
                spot[:, feeder],
                np.nan,
                battery if battery.capacity_kwh > 0 else None,
            )
        )
    faults.raise_any()
    return tuple(microgrids)
