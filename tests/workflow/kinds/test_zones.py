"""Who gains from each project: by hand, and as properties of seeded studies."""

import numpy as np
import pytest
from german_grid import STUDY, write_german_zones
from tied_cases import tied_appraisal

from gridworth.solvers.studies.appraisal import AppraisalSolver
from gridworth.solvers.tasks import WorkerCache
from gridworth.solvers.views import Accounts
from gridworth.workflow import load_study, open_results, run
from gridworth.workflow.kinds.appraisal import zone_tables
from gridworth.workflow.kinds.appraisal.worth import worth_of
from gridworth.workflow.store.results import read_results

from paper_systems import write_tables
from support import faults_of, long, shown
from year_reference import random_appraisal

YEAR_H = 8760
SPLITS = ("by_zone", "adjusted_production_cost", "losses", "losses_worth", "by_time")
UPRATE = {"name": "uprate", "type": "reinforcement", "corridor": ["a", "b"], "max_mva": 50}


def two_towns(folder, *, ratings=(80,), generators=None, load_mw=(40, 200), **keys):
    """The west has 150 MW at 10 and more at 30. The east has 100 MW at 50 and more at 70."""
    own = {"bus": list("aabb"), "p_max_mw": [150, 500, 100, 500], "cost_per_mwh": [10, 30, 50, 70]}
    write_tables(
        folder / "network",
        buses={"name": ["a", "b"], "area": ["west", "east"], "load_mw": load_mw},
        branches={"from_bus": ["a"] * len(ratings), "to_bus": "b", "r_pu": 0.02, "x_pu": 0.1, "rating_mva": ratings},
        generators=generators or own,
    )
    (folder / "study.toml").write_text('kind = "appraisal"\nnetwork.source = "network"\n')
    return load_study(folder / "study.toml", {"options": [UPRATE], "prices.load_curtailment": 1000} | keys)


def open_hourly(folder):
    return open_results(folder / "out", "hourly")


def hourly(results, name):
    return results[name].values[0] / YEAR_H


def test_an_uprating_by_hand(tmp_path, no_report):
    """The flow rises from 80 to 130 MW, and the prices go from 10 and 70 to 30 and 50."""
    results = run(two_towns(tmp_path), tmp_path / "out", workers=0)
    rent = (130 * 20 - 80 * 60) / 2
    by_zone = [[-40 * 20, 150 * 20, 0, rent], [200 * 20, -100 * 20, 0, rent]]
    assert hourly(results, "shapley_by_zone") == pytest.approx(np.array(by_zone), abs=1e-6)
    west, east = (1200 - 80 * 10) - (2100 - 130 * 30), (6400 + 80 * 70) - (3500 + 130 * 50)
    assert hourly(results, "shapley_adjusted_production_cost") == pytest.approx([west, east])
    assert results.cost_share_by_zone.values[0] == pytest.approx([1100 / 2000, 900 / 2000])
    before_mw, after_mw = 0.02 * 0.8**2 * 100, 0.02 * 1.3**2 * 100
    assert hourly(results, "shapley_losses") == pytest.approx(before_mw - after_mw)
    assert hourly(results, "shapley_losses_worth") == pytest.approx((before_mw - after_mw) * 40)
    assert not results.undecided_by_zone.values.round(3).any()
    told = shown(tmp_path / "out")
    assert (told["zones"], told["parties"][0]) == (["west", "east"], "consumers")
    assert told["shapley_by_zone"] == results.shapley_by_zone.values.tolist()
    [by_zone, *_] = zone_tables.tables(worth_of(read_results(tmp_path / "out")))
    assert by_zone.rows[1][:2] == ("uprate", "east") and by_zone.rows[1][-1] == pytest.approx(45)


def test_no_penalty_sets_a_price_and_lost_load_is_its_own_zones(tmp_path, no_report):
    """Either of two lines carries 60 MW alone. The east runs its 100 MW at 50 and still imports 100, so 40 are lost
    after an outage. The uprating adds 25 to each line. The prices stay at 10 and 50, where the penalty is 200."""
    generators = {"bus": list("ab"), "p_max_mw": [500, 100], "cost_per_mwh": [10, 50]}
    security = {"contingencies": "n-1", "contingency_weight": 0.01}
    study = two_towns(tmp_path, ratings=(60, 60), generators=generators, security=security)
    results = run(study, tmp_path / "out", workers=0)
    assert hourly(results, "shapley_by_zone") == pytest.approx(
        np.array([[0] * 4, [2 * 0.01 * 25 * 1000, 0, 0, 0]]), abs=1e-6
    )
    assert results.cost_share_by_zone.values[0].tolist() == [0, 1]
    assert open_hourly(tmp_path).price.values[:, 0, 0].tolist() == [[10, 50]] * 2


def test_least_outputs_that_give_way_set_no_price(tmp_path, no_report):
    """The west must run 150 MW at 10, of which the grid takes 120. With the uprating it takes 170."""
    generators = {"bus": list("ab"), "p_min_mw": [150, 0], "p_max_mw": [500, 500], "cost_per_mwh": [10, 50]}
    run(two_towns(tmp_path, generators=generators), tmp_path / "out", workers=0)
    assert open_hourly(tmp_path).price.values[:2, 0, 0].tolist() == [[10, 50]] * 2


def test_a_price_that_the_optimum_leaves_open_gives_the_least_rent_and_is_said_to_be_open(tmp_path, no_report):
    """The east needs exactly the line and its first unit, so any price from 50 to 70 would do there."""
    results = run(two_towns(tmp_path, load_mw=(40, 180)), tmp_path / "out", workers=0)
    assert open_hourly(tmp_path).price.values[0, 0, 0].tolist() == [10, 50]
    widths = np.array([[0, 0, 0, 40 * 20], [180 * 20, 100 * 20, 0, 40 * 20]])
    assert results.undecided_by_zone.values / YEAR_H == pytest.approx(widths, abs=1e-6)
    assert "to or from the consumers in east" in zone_tables.findings(worth_of(read_results(tmp_path / "out")))[-1]


def test_a_store_gains_its_margin_in_the_hours_in_which_it_gives(tmp_path, no_report):
    """In the east it takes 10 MW at 50 and gives 8 at 70. No price moves."""
    write_tables(tmp_path, profiles={"load": [0.6, 1.0]})
    store = {"name": "store", "type": "storage", "bus": "b", "power_mw": 10, "energy_mwh": 10, "charge_efficiency": 0.8}
    keys = {"options": [store | {"discharge_efficiency": 1}], "profiles": {"table": "profiles.csv", "load": "load"}}
    results = run(two_towns(tmp_path, **keys), tmp_path / "out", workers=0)
    assert hourly(results, "shapley_by_zone") == pytest.approx(np.array([[0] * 4, [0, 0, 30, 0]]), abs=1e-6)
    assert hourly(results, "shapley_by_time") == pytest.approx(np.array([[-500 / 2, 560 / 2]]))


def test_a_pocket_in_two_zones_shares_its_lost_load_pro_rata(tmp_path):
    """Behind one line, the towns of 30 and 90 MW have 40 MW of their own. So its outage loses 80."""
    write_tables(
        tmp_path / "network",
        buses={"name": list("abc"), "area": ["west", "west", "east"], "load_mw": [0, 30, 90]},
        branches={"from_bus": list("abb"), "to_bus": list("bcc"), "x_pu": 0.1, "rating_mva": 200},
        generators={"bus": list("ab"), "p_max_mw": [500, 40], "cost_per_mwh": [10, 50]},
    )
    (tmp_path / "study.toml").write_text('kind = "appraisal"\nnetwork.source = "network"\n')
    study = load_study(tmp_path / "study.toml", {"security": {"contingencies": "n-1", "contingency_weight": 0.01}})
    for plain in (False, True):
        accounts = Accounts.unpacked(AppraisalSolver(WorkerCache(study), plain=plain).solve(0, None).accounts, 2)
        assert accounts.by_party[:, 0] / YEAR_H == pytest.approx([30 * 10 + 20 * 100, 90 * 10 + 60 * 100])


def test_a_dc_line_earns_its_rent_after_its_losses_and_shedding_counts_as_production(tmp_path, no_report):
    """The east sheds 20 MW at 1,000. The link takes in 10 MW at 10, and delivers 9."""
    generators = {"bus": list("ab"), "p_max_mw": [500, 100], "cost_per_mwh": [10, 50]}
    link = {"name": "link", "type": "dc-line", "from_bus": "a", "to_bus": "b", "rating_mw": 10, "loss_share": 0.1}
    results = run(two_towns(tmp_path, generators=generators, options=[link]), tmp_path / "out", workers=0)
    assert hourly(results, "shapley_by_zone") == pytest.approx(np.array([[0, 0, 0, 8900 / 2]] * 2), abs=1e-6)
    assert (hourly(results, "shapley_losses"), hourly(results, "shapley_losses_worth")) == pytest.approx((-1, -505))
    assert hourly(results, "shapley_adjusted_production_cost") == pytest.approx([-0.5 * 10, -0.5 * 1000])


@pytest.mark.slow
def test_a_pypsa_battery_behind_its_converters_is_storage_in_its_neighbours_zone(tmp_path):
    """It takes 10 MW at 20 and gives 9 at 60."""
    import pypsa

    network = pypsa.Network(snapshots=range(2))
    network.snapshot_weightings["objective"] = YEAR_H / 2
    network.add("Bus", "town", country="DK")
    network.add("Bus", "cells", carrier="battery")
    network.add("Load", "load", bus="town", p_set=[50, 150])
    network.add("Generator", ["base", "peak"], bus="town", p_nom=100, marginal_cost=[20, 60])
    network.add("Store", "store", bus="cells", e_nom=50, e_cyclic=True)
    network.add("Link", ["in", "out"], bus0=["town", "cells"], bus1=["cells", "town"], p_nom=10, efficiency=[0.9, 1])
    network.export_to_netcdf(tmp_path / "network.nc")
    (tmp_path / "study.toml").write_text('kind = "appraisal"\nnetwork.source = "network.nc"\n')
    study = load_study(tmp_path / "study.toml")
    accounts = Accounts.unpacked(AppraisalSolver(WorkerCache(study)).solve(0, None).accounts, 1)
    assert study.zones.names == ("DK",)
    assert accounts.by_party[0] / YEAR_H * 2 == pytest.approx([50 * 20 + 150 * 60, -100 * 40, 200 - 540, 0], abs=1e-6)
    assert accounts.losses == pytest.approx([0, 0])


def test_gains_over_the_years_add_up_to_the_present_value_of_the_savings(tmp_path, no_report):
    options = [UPRATE | {"commissioning_year": 2030}, UPRATE | {"name": "later", "commissioning_year": 2036}]
    keys = {"options": options, "study_years": [{"year": 2030}, {"year": 2040, "load_scale": 1.3}]}
    results = run(two_towns(tmp_path, **keys), tmp_path / "out", workers=0)
    assert results.present_value_by_zone.sum(["zone", "party"]).values == pytest.approx(results.npv.values)
    gains = results.present_value_by_zone.sum("party").clip(0)
    assert results.cost_share_by_zone.values == pytest.approx((gains / gains.sum("zone")).values)


def assert_adds_up(results):
    noise = 1e-7 * float(results.objective.max())
    for name, dimensions in (("shapley_by_zone", ["zone", "party"]), ("shapley_by_time", ["future", "time"])):
        assert results[name].sum(dimensions).values == pytest.approx(results.shapley.values, abs=noise)
    assert set(results.cost_share_by_zone.sum("zone").values.round(9)) <= {0, 1}


def assert_same_splits(ours, theirs):
    noise = 1e-6 * float(ours.objective.max())
    for name in SPLITS:
        assert ours[f"shapley_{name}"].values == pytest.approx(
            theirs[f"shapley_{name}"].values, abs=noise / (1 + 100 * (name == "losses"))
        ), name


def zoned(folder, seed, **keys):
    write_tables(folder, zones={"bus": range(1, 10), "zone": list("NNESSWWNE")})
    return random_appraisal(folder, seed, **{"zones.table": "zones.csv"} | keys)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 15, *map(long, range(16, 76))])
def test_the_splits_add_up_and_are_those_of_the_plain_path(tmp_path, no_report, seed):
    """Odd seeds are full of ties. Their outages count for nothing, as no rule says who loses load where several sets of
    limits explain the loss equally well."""
    study = (
        tied_appraisal(tmp_path, seed, **{"security.contingency_weight": 0})
        if seed % 2
        else zoned(tmp_path, seed, corrective=seed % 4 == 2)
    )
    fast, plain = (run(study, tmp_path / str(plain), workers=0, plain=plain) for plain in (False, True))
    assert_adds_up(fast)
    assert_same_splits(fast, plain)
    if seed in (1, 15):  # a random study may gain nothing, but those that always run must
        assert abs(fast.shapley_by_zone).max() > 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, *map(long, (1, 3, 4, 5))])
def test_a_sampled_games_splits_add_up_and_depend_neither_on_workers_nor_on_the_plain_path(tmp_path, no_report, seed):
    options = [
        {"name": f"line {at}", "type": "reinforcement", "corridor": [at, at % 8 + 1], "max_mva": 15}
        for at in range(1, 7)
    ]
    years = [{"year": 2030}, {"year": 2040, "load_scale": 1.1}]
    options[0]["commissioning_year"] = 2035
    study = zoned(tmp_path, seed, options=options, game={"method": "sampled", "budget": 48}, study_years=years)
    alone, spread = (run(study, tmp_path / str(workers), workers=workers) for workers in (0, 2))
    assert_adds_up(alone)
    assert alone.present_value_by_zone.sum(["zone", "party"]).values == pytest.approx(alone.npv.values, abs=1e3)
    assert (alone.stderr_by_zone.max() > 1) == (alone.stderr.max() > 1) == (seed in (2, 3))  # the others have no error
    for name in (*(f"shapley_{each}" for each in SPLITS), "present_value_by_zone", "npv"):
        assert alone[name].values.tolist() == spread[name].values.tolist()
    assert_same_splits(alone, run(study, tmp_path / "plain", workers=0, plain=True))


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("bus,zone\na,West\n", "zones.csv: each bus needs a zone, and 1 bus has none: b"),
        ("bus,zone\na,West\nb,East\nc,East\n", "zones.csv, row 4: bus 'c' does not exist"),
        ("bus,zone\na,West\nb,East\na,East\n", "zones.csv, row 4: bus 'a' already belongs to West"),
        ("bus,zone\na,West\nb,west\n", "zones.csv, row 3: the zone 'west' is spelt 'West' above"),
        ("bus,zone\na,West\nb,\n", "zones.csv, row 3"),
    ],
)
def test_a_faulty_zone_table_is_refused(tmp_path, rows, cause):
    two_towns(tmp_path)
    (tmp_path / "zones.csv").write_text(rows)
    assert cause in faults_of(tmp_path / "study.toml", {"zones.table": "zones.csv"})


@pytest.mark.parametrize("rows", ["Zones of the study\n\nZone;BUS\nNA;b\n\n007;a\n", "bus\tzone\na\t007\nb\tNA\n"])
def test_a_zone_table_as_users_save_it(tmp_path, rows):
    (tmp_path / "zones.csv").write_text(rows)
    assert two_towns(tmp_path, **{"zones.table": "zones.csv"}).zones.names == ("007", "NA")


@pytest.mark.slow
def test_a_tie_within_the_solvers_tolerance_still_gets_prices(shared):
    """On this day, the shifter could trade two units that differ by a ten-millionth of the cost without end."""
    solver = AppraisalSolver(WorkerCache(load_study(shared / "studies/appraisal/rts-year.toml")))
    outcome = solver.solve(0b100011, None, 299)
    assert Accounts.unpacked(outcome.accounts, 3).by_party.sum() == pytest.approx(outcome.objective)


def pypsa_gains(network, zone):
    """By zone and party, from PyPSA's own prices and dispatch, for the day."""
    price = network.buses_t.marginal_price

    def by_zone(amounts, buses):
        return amounts.sum().groupby(zone[buses[amounts.columns]].values).sum().reindex(zone.unique(), fill_value=0)

    def earned(table, power):
        return power * price[table.bus[power.columns]].values

    units, stores, loads = network.generators, network.storage_units, network.loads
    rent = 0
    for table, flows in ((network.c[name].static, network.c[name].dynamic) for name in ("Line", "Transformer", "Link")):
        own = -flows.p0 * price[table.bus0].values - flows.p1 * price[table.bus1].values
        rent = rent + (by_zone(own, table.bus0) + by_zone(own, table.bus1)) / 2
    parties = [
        -by_zone(earned(loads, network.loads_t.p), loads.bus),
        by_zone(earned(units, network.generators_t.p) - network.generators_t.p * units.marginal_cost, units.bus),
        by_zone(
            earned(stores, network.storage_units_t.p) - network.storage_units_t.p_dispatch * stores.marginal_cost,
            stores.bus,
        ),
        rent,
    ]
    return np.transpose(parties)


@pytest.mark.long
def test_the_german_grids_prices_and_gains_are_pypsas(shared, tmp_path, no_report):
    import pandas as pd
    import pypsa

    table = write_german_zones(shared, tmp_path)
    link = {"name": "link", "type": "dc-line", "from_bus": "22", "to_bus": "307", "rating_mw": 2000}
    keys = {"security.contingencies": "none", "zones.table": str(table), "options": [link]}
    results = run(load_study(shared / STUDY, keys), tmp_path / "out", workers=0)
    zone, gains = pd.read_csv(table, dtype=str, index_col="bus").zone, []
    for coalition, capacity_mw in (("none", 0), ("all", 2000)):
        network = pypsa.Network(shared / "data/scigrid-de/scigrid-de.nc")
        network.lines.loc[["316", "527", "602"], "s_nom"] = 1200
        network.add("Link", "link", bus0="22", bus1="307", p_nom=capacity_mw, p_min_pu=-1)
        assert network.optimize(log_to_console=False)[1] == "optimal"
        ours = open_hourly(tmp_path).price.sel(coalition=coalition).squeeze("future").to_pandas()
        assert ours.values == pytest.approx(network.buses_t.marginal_price[ours.columns].values, abs=1e-3)
        gains.append(pypsa_gains(network, zone) * 365)
    assert results.zone.values.tolist() == zone.unique().tolist()
    assert results.shapley_by_zone.values[0] == pytest.approx(gains[1] - gains[0], abs=100)
    assert results.undecided_by_zone.max() < 100
