"""What links a PyPSA network's snapshots, or stands behind its links, costs what PyPSA finds, or is refused."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from gridworth.cases.errors import Faults
from gridworth.cases.horizon.profiles import ProfileSettings
from gridworth.cases.horizon.supply import System
from gridworth.cases.horizon.year import read_year
from gridworth.cases.network.edits import prepare_network
from gridworth.cases.network.outages import resolve_outages
from gridworth.cases.network.settings import NetworkSettings, Security
from gridworth.cases.network.unmodelled import Purpose
from gridworth.cases.readers import read_network

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
YEAR = {"is_ac": False, "over_time": True}
HOUR = {"is_ac": False}
SHEDDING = {"is_ac": False, "uses_costs": False}


def zones(steps=4):
    """Two zones and a link, and no line. A snapshot counts differently for costs, stores and limits."""
    import pypsa

    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=steps, freq="h"))
    n.snapshot_weightings[["objective", "stores", "generators"]] = [8760 / steps, 2.0, 3.0]
    n.add("Carrier", ["coal", "gas", "co2"], co2_emissions=[0.35, 0.2, -1.0])
    n.add("Bus", ["north", "south"])
    n.add("Link", "border", bus0="north", bus1="south", p_nom=120)
    n.add("Generator", "coal", bus="north", p_nom=200, marginal_cost=20, carrier="coal", efficiency=0.4)
    n.add("Generator", "oil", bus="south", p_nom=200, marginal_cost=150)
    n.add("Load", "town", bus="south", p_set=pd.Series([40, 160, 70, 190][:steps], n.snapshots))
    return n


def read(folder, n, purpose=YEAR, ignore=(), hour=1):
    n.export_to_netcdf(folder / "grid.nc")
    purpose = Purpose(**purpose, ignored=frozenset(ignore))
    network = read_network("grid.nc", folder, hour, purpose=purpose)
    return prepare_network(network, NetworkSettings(source="", ignore=list(ignore)), "", purpose)


def least_cost(network, folder):
    """A transport model of what the reader gives, written out with dense rows."""
    year, _ = read_year(network, System.of(network), ProfileSettings(), 1, folder)
    snapshots, units, links, stores = network.snapshots, network.generators, network.dc_lines, network.storage
    steps = len(snapshots.labels)
    grids, rows, hours = [year.snapshot(step) for step in range(steps)], slice(0, steps), snapshots.step_h[:, None]
    sizes = [len(units), len(links), *[len(stores)] * 3, len(network.buses)]
    identity = np.eye(steps * sum(sizes)).reshape(steps, sum(sizes), -1)
    made, sent, given, taken, level, shed = np.split(identity, np.cumsum(sizes)[:-1], axis=1)
    cost, limits = np.zeros(identity.shape[2]), []

    def hold(terms, lower, upper):
        bounds = (np.broadcast_to(each, terms.shape[:-1]).ravel() for each in (lower, upper))
        limits.extend(zip(terms.reshape(-1, len(cost)), *bounds, strict=True))

    for step, grid in enumerate(grids):
        for power, table in ((made, grid.generators), (sent, grid.dc_lines)):
            hold(power[step], table.p_min_mw, table.p_max_mw)
            cost += snapshots.weight_h[step] * np.array([curve.at(1) for curve in table.cost]) @ power[step]
        at = {
            name: np.eye(len(grid.buses))[grid.locate(buses)].T
            for name, buses in {
                "units": units.bus,
                "from": links.from_bus,
                "to": links.to_bus,
                "stores": stores.bus,
            }.items()
        }
        arriving = (at["to"] * (1 - links.loss_share) - at["from"]) @ sent[step] + shed[step]
        arriving += at["units"] @ made[step] + at["stores"] @ (given - taken)[step]
        hold(arriving, grid.buses.load_mw, grid.buses.load_mw)
        hold(shed[step], 0, grid.buses.load_mw)
    for power, table in ((made, units), (sent, links)):
        hold(np.diff(power, axis=0), -table.ramp_down_mw, table.ramp_up_mw)
    hold(given, 0, stores.power_mw)
    hold(taken, 0, stores.charge_mw)
    hold(
        level,
        year.own("min_level_mwh", stores.name, rows, 0),
        year.own("max_level_mwh", stores.name, rows, stores.energy_mwh),
    )
    kept, initial = (1 - stores.standing_loss_per_h) ** hours, np.zeros((steps, len(stores)))
    kept[0], initial[0] = kept[0] * np.isnan(stores.initial_mwh), np.nan_to_num(stores.initial_mwh)
    gain = taken * stores.charge_efficiency[:, None] - given / stores.discharge_efficiency[:, None]
    hold(level - kept[..., None] * np.roll(level, 1, axis=0) - hours[..., None] * gain, initial, initial)
    paid = stores.cost_per_mwh @ given + stores.charge_cost_per_mwh @ taken
    cost += snapshots.weight_h @ (paid + (network.lost_load_price or 1e6) * shed.sum(axis=1))
    for limit in network.energy_limits:
        weights = np.array([dict(limit.per_mwh).get(name, 0.0) for name in units.name])
        hold(snapshots.energy_h @ (weights @ made), limit.lower, limit.upper)
    finite = [
        (sign * row, sign * end)
        for row, *ends in limits
        for sign, end in zip((-1, 1), ends, strict=True)
        if np.isfinite(end)
    ]
    return linprog(cost, *zip(*finite, strict=True), bounds=(None, None)).fun


def change(n, table, name, **values):
    for attribute, value in values.items():
        if isinstance(value, list):
            n.components[table].dynamic[attribute][name] = pd.Series(value, n.snapshots, dtype=float)
        else:
            n.components[table].static.loc[name, attribute] = value


def ramps(n):
    change(n, "generators", "coal", ramp_limit_up=0.2, p_init=0.0)
    change(n, "links", "border", ramp_limit_down=0.05)
    n.add("Generator", "cold", bus="south", p_nom=20, marginal_cost=5, ramp_limit_up=0.5, up_time_before=0)


def cap(n, tonnes=600, **more):
    n.add("GlobalConstraint", "cap", sense="<=", constant=tonnes, **more)


def energy_limits(n):
    n.add("Generator", "hydro", bus="south", p_nom=5e4, sign=1e-3, carrier="hydro", e_sum_max=2e5)
    n.add("Generator", "peat", bus="south", p_nom=50, marginal_cost=200, carrier="peat")
    n.add("GlobalConstraint", "quota", type="operational_limit", carrier_attribute="peat", sense=">=", constant=90)
    change(n, "generators", "oil", e_sum_min=300)
    cap(n)


def stores(n):
    floor = pd.Series([0.2, 0.5, 0.2, 0.7], n.snapshots)
    n.add("Store", "cars", bus="south", e_nom=60, e_min_pu=floor, e_max_pu=floor + 0.3, e_initial=70, marginal_cost=9)
    n.add("Store", "tank", bus="south", e_nom=40, e_min_pu=0.5, standing_loss=0.05, e_cyclic=True)
    n.add("Store", "shift", bus="south", e_nom=5e3, e_min_pu=-1, sign=1e-3)
    levels = pd.Series([np.nan, 15, np.nan, 5], n.snapshots)
    n.add(
        "StorageUnit",
        "lake",
        bus="south",
        p_nom=10,
        max_hours=2,
        state_of_charge_set=levels,
        state_of_charge_initial=25,
    )


def one_period(n):
    n.add("StorageUnit", "pumps", bus="south", p_nom=30, max_hours=4, cyclic_state_of_charge_per_period=True)
    n.add("Store", "tank", bus="south", e_nom=40, e_initial=30, e_cyclic=True, e_initial_per_period=True)
    n.loads_t.p_set["town"] = [190.0, 70, 160, 40]
    n.set_investment_periods([2030])
    n.investment_period_weightings["years"] = 5.0
    cap(n, 4000)


def engine(n, **more):
    n.add("Bus", "gas", carrier="gas")
    n.add(
        "Link", "engine", **{"bus0": "gas", "bus1": "south", "p_nom": 100, "efficiency": 0.5, "marginal_cost": 1} | more
    )


def stock(n):
    engine(n, ramp_limit_up=0.3)
    n.add("Store", "cavern", bus="gas", e_nom=1000, e_min_pu=0.2, e_initial=700, marginal_cost=10)
    n.add("Load", "cookers", bus="gas", p_set=10)


def stock_under_a_cap(n):
    engine(n)
    n.add("Store", "cavern", bus="gas", carrier="gas", e_nom=1e4, e_initial=1e4, marginal_cost=30)
    cap(n)


def atmosphere(n):
    n.add("Bus", "air", carrier="co2")
    engine(n, bus2="air", efficiency2=0.2)
    n.add("Generator", "well", bus="gas", p_nom_extendable=True, marginal_cost=30)
    n.add("Store", "air", bus="air", carrier="co2", e_nom_extendable=True, e_min_pu=-1)
    cap(n)


def two_supplies_and_a_store(n):
    engine(n)
    n.add("Generator", ["biogas", "import"], bus="gas", p_nom=[20, 99], marginal_cost=[5, 60], carrier=["", "gas"])
    n.add("Store", "tank", bus="gas", e_nom=50, e_cyclic=True)
    cap(n, 900)


def lost_load(n):
    change(n, "generators", "oil", p_nom=20)
    n.optimize.add_load_shedding(sign=1e-3, marginal_cost=3, p_nom=1e9)


@pytest.mark.parametrize(
    "build",
    [
        ramps,
        energy_limits,
        stores,
        one_period,
        stock,
        stock_under_a_cap,
        atmosphere,
        two_supplies_and_a_store,
        lost_load,
    ],
)
def test_what_is_read_costs_what_pypsa_finds(tmp_path, build):
    build(n := zones())
    network = read(tmp_path, n)
    assert n.optimize(log_to_console=False, multi_investment_periods=n.has_periods)[1] == "optimal"
    cooked = 10 * 10 * 8760 if build is stock else 0  # no part of the electric grid's cost
    assert network.unmodelled == ()
    assert least_cost(network, tmp_path) == pytest.approx(n.objective - cooked, rel=1e-7)


def test_a_burner_emits_what_it_draws_or_releases(tmp_path):
    atmosphere(n := zones())
    assert read(tmp_path, n).generators.co2_t_per_mwh == pytest.approx([0.35 / 0.4, 0, 0.2 / 0.5])


def test_a_link_to_another_carrier_is_no_outage_of_a_dc_line(tmp_path):
    two_supplies_and_a_store(n := zones())
    outages, _ = resolve_outages(read(tmp_path, n), Security(contingencies="n-1"), "", Faults())
    assert [outage.name for outage in outages] == ["border"]


def test_lost_load_is_no_generator(tmp_path):
    n = zones()
    n.add("Generator", "ens", bus="south", p_nom=1e3, marginal_cost=4000, carrier="Load_Shedding")
    n.add("Generator", "north VoLL", bus="north", p_nom=1e3, marginal_cost=4000)
    n.add("Generator", "smelter", bus="north", p_nom=9, sign=-1, marginal_cost=-50, carrier="load")
    network = read(tmp_path, n, HOUR)
    assert (network.generators.name.tolist(), network.lost_load_price) == (["coal", "oil", "smelter"], 4000)


def test_what_is_modelled_can_be_ignored(tmp_path):
    ramps(n := zones())
    cap(n)
    change(n, "generators", "oil", p_min_pu=[0.1, 0, 0, 0.2])
    network = read(tmp_path, n, ignore=["ramps", "energy-limits", "least-outputs"])
    assert {each.name for each in network.unmodelled} == {"ramps", "energy-limits", "least-outputs"}
    assert least_cost(network, tmp_path) == pytest.approx(2190 * (5 * 80 + 20 * 310 + 150 * 70))


def test_each_step_has_its_own_reactive_load(tmp_path):
    change(n := zones(), "loads", "town", q_set=[5, 0, 20, 1])
    network = read(tmp_path, n, {"over_time": True})
    year, _ = read_year(network, System.of(network), ProfileSettings(), 1, tmp_path)
    assert [year.snapshot(step).buses.load_mvar[1] for step in range(4)] == [5, 0, 20, 1]


def beyond_the_model(n):
    change(n, "generators", "coal", committable=True, p_min_pu=0.3, ramp_limit_up=[0.1, 0.2, 0.1, 0.1])
    change(n, "generators", "coal", efficiency=[0.4, 0.3, 0.4, 0.4], marginal_cost_quadratic=[0, 0, 1, 0])
    change(n, "links", "border", delay=1)
    n.add("Generator", "wind", bus="north", p_nom_extendable=True, capital_cost=1)
    n.add("Generator", ["a", "b"], bus="south", p_nom=99, marginal_cost=[900, 5000], carrier="load")
    n.add("StorageUnit", "lake", bus="south", p_nom=9, spill_cost=1, p_set=1, state_of_charge_initial=5, carrier="gas")
    change(n, "storage_units", "lake", p_max_pu=[1, 1, 0.5, 1])
    n.add("Store", "debt", bus="south", e_nom=9, e_min_pu=-1, standing_loss=0.1)
    n.add("Process", "mill", bus0="north", bus1="south", p_nom=5)
    cap(n)


def heat(n):
    n.add("Bus", "heat", carrier="heat")
    n.add("Load", "radiators", bus="heat", p_set=30)
    n.add("Generator", "boiler", bus="heat", p_nom=50, marginal_cost=90)
    n.add("Link", "pump", bus0="south", bus1="heat", efficiency=3, p_nom=10)


def harmless(n):
    change(n, "generators", "oil", committable=True, e_sum_max=1e6)
    change(n, "generators", "coal", start_up_cost=9, min_up_time=3, ramp_limit_up=0.1)
    n.add("Generator", "old", bus="north", p_nom=9, committable=True, p_min_pu=0.5, active=False)
    n.add("GlobalConstraint", "volume", type="transmission_volume_expansion_limit", sense="<=", constant=1)
    n.add("StorageUnit", "scheduled", bus="south", p_nom=9, p_set=2, active=False)


def battery(n):
    n.add("StorageUnit", "battery", bus="south", p_nom=9, cyclic_state_of_charge=True)


BEYOND = "committable extendable link-delays lost-load-prices processes global-constraints storage-costs"
OVER_A_YEAR = "varying-ramps varying-efficiencies varying-costs varying-storage storage-set-points"


@pytest.mark.parametrize(
    ("build", "steps", "purpose", "names"),
    [
        (beyond_the_model, 4, YEAR, f"{BEYOND} {OVER_A_YEAR} stored-emissions negative-levels"),
        (beyond_the_model, 4, HOUR, f"{BEYOND} storage"),
        (harmless, 4, YEAR, ""),
        (harmless, 4, HOUR, ""),
        (heat, 4, YEAR, "other-carriers"),
        (heat, 4, SHEDDING, ""),
        (two_supplies_and_a_store, 4, HOUR, "other-carriers global-constraints"),
        (cap, 4, HOUR, "energy-limits"),
        (cap, 4, SHEDDING, ""),
        (lambda n: cap(n, 100), 4, SHEDDING, "energy-limits"),
        (cap, 1, HOUR, ""),
        (battery, 4, HOUR, "storage"),
        (battery, 1, HOUR, ""),
        (lambda n: n.set_investment_periods([2030, 2040]), 4, YEAR, "other-periods"),
    ],
)
def test_only_what_can_change_the_result_is_refused(tmp_path, build, steps, purpose, names):
    build(n := zones(steps))
    assert {each.name for each in read(tmp_path, n, purpose).unmodelled} == set(names.split())


def test_in_one_hour_only_the_first_ramps_from_the_initial_power(tmp_path):
    ramps(n := zones())
    assert [read(tmp_path, n, HOUR, hour=hour).generators.p_max_mw[0] for hour in (1, 2)] == [40, 200]
