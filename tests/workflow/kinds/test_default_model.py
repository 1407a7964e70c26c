"""What an appraisal and a redispatch game solve when a study sets only the required keys. The values are by hand."""

import json

import numpy as np
import pandas as pd
import pytest

from gridworth.workflow import InputError, load_study, run
from gridworth.workflow.coalition import inspect_coalition
from gridworth.workflow.kinds import kind_named
from gridworth.workflow.report.terminal import results_json
from gridworth.workflow.store.results import read_results

from paper_systems import write_tables
from support import accept, faults_of, long, reinforcement

pytestmark = pytest.mark.usefixtures("no_report")
YEAR_H, LOST_LOAD = 8760, 10_000
PER_LOST_MW = 0.001 * YEAR_H * LOST_LOAD
N_1 = {"security.contingencies": "n-1"}


@pytest.fixture
def towns(tmp_path):
    """Writes a study in which a plant at 10 a MWh feeds towns, each over its own circuits of 100 MW."""

    def write(load_mw, circuits, kind="appraisal", **tables):
        names = [f"town {at + 1}" for at in range(len(load_mw))]
        ends = np.repeat(names, circuits)
        usual = {
            "buses": {"name": ["plant", *names], "load_mw": [0, *load_mw]},
            "branches": {"from_bus": ["plant"] * len(ends), "to_bus": ends, "x_pu": 0.1, "rating_mva": 100},
            "generators": {"name": ["base"], "bus": ["plant"], "p_max_mw": [1000], "cost_per_mwh": [10]},
        }
        write_tables(tmp_path / "grid", **usual | tables)
        model = 'model = "dc"\n' if kind == "redispatch" else ""
        (tmp_path / "study.toml").write_text(f'kind = "{kind}"\n{model}network.source = "grid"\n')
        return tmp_path / "study.toml"

    return write


def with_local_unit(mw, price=60, **more):
    return {
        "name": ["base", "local"],
        "bus": ["plant", "town 1"],
        "p_max_mw": [1000, mw],
        "cost_per_mwh": [10, price],
    } | more


def option(kind, **keys):
    return {"options": [{"name": kind, "type": kind, **keys}]}


def solved(file, keys=None, folder="out"):
    """What `show --json` gives."""
    study = load_study(file, keys)
    run(study, file.parent / folder, workers=0)
    return results_json(read_results(file.parent / folder), kind_named(study.settings.kind))


def with_loads(file, factors):
    write_tables(file.parent, loads={"load": factors})
    return {"profiles": {"table": "loads.csv", "load": "load"}}


def test_load_is_lost_only_after_an_outage_and_the_penalty_is_in_no_value(towns):
    file, keys = towns([170], [2]), N_1 | {"options": [reinforcement("uprate", "plant", "town 1", 60)]}
    found = solved(file, keys)
    assert found["empty"] == pytest.approx(170 * 10 * YEAR_H + 2 * 70 * PER_LOST_MW)
    assert found["shapley"] + found["shapley_lost_load_cost"] == pytest.approx([2 * 30 * PER_LOST_MW] * 2)
    assert (found["empty_overload"], *found["shapley_overload"]) == pytest.approx((2 * 70, 2 * 30))
    assert found["empty_fuel_cost"] == pytest.approx(170 * 10 * YEAR_H)
    assert solved(file, keys | {"prices.overload": 1e6}, "dear")["empty"] == pytest.approx(found["empty"])
    preventive = solved(file, keys | {"security.shedding": "preventive"}, "preventive")
    assert preventive["empty"] == pytest.approx((100 * 10 + 70 * LOST_LOAD) * YEAR_H)


def test_the_dispatch_moves_as_far_as_that_helps(towns):
    file = towns([170], [2], generators=with_local_unit(50))
    found = solved(file, N_1)
    assert found["empty"] == pytest.approx((120 * 10 + 50 * 60) * YEAR_H + 2 * 20 * PER_LOST_MW)
    unmoved = solved(file, N_1 | {"prices.overload": 20}, "cheap")
    assert unmoved["empty"] == pytest.approx(170 * 10 * YEAR_H + 2 * 20 * PER_LOST_MW)


def test_only_what_exceeds_the_intact_grids_shedding_is_lost(towns):
    found = solved(towns([230], [2]), N_1)
    assert found["empty_unserved"] == pytest.approx((30 + 2 * 0.001 * 100) * YEAR_H)


@pytest.mark.parametrize(
    ("keys", "saved_mw"),
    [
        (option("circuit", from_bus="plant", to_bus="town 1", x_pu=0.1, rating_mva=100), 40),
        (option("dc-line", from_bus="plant", to_bus="town 1", rating_mw=25), 25),
        (option("storage", bus="town 1", power_mw=30, energy_mwh=12), 12),
        (option("flexibility", bus="town 1", max_mw=70, activation_cost=500), 40),
    ],
)
def test_a_town_on_one_line_gains_from_whatever_can_supply_it(towns, keys, saved_mw):
    file = towns([40], [1])
    assert solved(file, N_1 | keys)["shapley"] == pytest.approx([saved_mw * PER_LOST_MW])
    assert solved(file, N_1 | keys | {"security.islanding": "skip"}, "skip")["shapley"] == pytest.approx([0], abs=1e-3)


def test_a_generators_outage_and_an_outage_tables_own_weight(towns, tmp_path):
    file = towns([130], [1], generators=with_local_unit(50))
    intact = (100 * 10 + 30 * 60) * YEAR_H
    assert solved(file, {"security.generator_outages": ["local"]})["empty"] == pytest.approx(intact + 30 * PER_LOST_MW)
    write_tables(
        tmp_path, outages={"name": ["storm"] * 2, "branch": [1, ""], "generator": ["", "local"], "weight": 0.003}
    )
    found = solved(file, {"security.outage_table": "outages.csv"}, "storm")
    assert found["empty"] == pytest.approx(intact + 3 * 130 * PER_LOST_MW)


def test_a_dc_line_fails_too(towns):
    cable = {"name": ["cable"], "from_bus": ["plant"], "to_bus": ["town 1"], "p_min_mw": [0], "p_max_mw": [150]}
    file, listed = (
        towns([220], [1], dc_lines=cable, generators=with_local_unit(80)),
        {"security.contingencies": ["cable"]},
    )
    assert solved(file, listed)["empty"] == pytest.approx((140 * 10 + 80 * 60) * YEAR_H + 40 * PER_LOST_MW)
    assert [each.name for each in load_study(file, N_1).outages][-1] == "cable"
    assert len(load_study(file, N_1 | {"security.dc_line_outages": False}).outages) == 1


def test_an_island_drops_its_shunt_and_trips_a_negative_load(towns):
    buses = {"name": ["plant", "town 1", "town 2"], "load_mw": [0, 40, -15], "shunt_mw": [0, 2, 0]}
    assert solved(towns([40, -15], [1, 1], buses=buses), N_1)["empty"] == pytest.approx(
        27 * 10 * YEAR_H + 40 * PER_LOST_MW
    )


def test_cutting_off_an_empty_bus_splits_nothing(towns, tmp_path):
    branches = {"from_bus": ["plant", "plant", "town 2"], "to_bus": ["town 1", "town 2", "town 1"]}
    file = towns(
        [150, 0],
        [1, 1],
        branches=branches | {"x_pu": [0.1, 0.05, 0.05], "rating_mva": 100},
        generators=with_local_unit(50),
    )
    write_tables(tmp_path, outages={"name": ["tap", "tap"], "branch": [2, 3]})
    found = solved(file, {"security": {"outage_table": "outages.csv", "islanding": "skip"}})
    assert found["empty"] == pytest.approx((100 * 10 + 50 * 60) * YEAR_H)


def test_a_quadratic_cost_gives_even_a_small_project_its_value(towns):
    units = with_local_unit(400, 20, cost_per_mw2h=[0.02, 0.1])
    found = solved(towns([300], [1], generators=units), {"options": [reinforcement("uprate", "plant", "town 1", 0.5)]})

    def cost(import_mw):
        return (10 * import_mw + 0.02 * import_mw**2 + 20 * (300 - import_mw) + 0.1 * (300 - import_mw) ** 2) * YEAR_H

    assert (found["empty"], found["grand"]) == pytest.approx((cost(100), cost(100.5)), rel=1e-7)


@pytest.mark.parametrize("kind", ["appraisal", "redispatch"])
def test_a_piecewise_cost_is_followed_exactly(tmp_path, kind):
    (tmp_path / "case.m").write_text(
        "function mpc = pair\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
        "mpc.bus = [1 3 0 0 0 0 1 1 0 230 1 1.1 0.9; 2 1 180 0 0 0 1 1 0 230 1 1.1 0.9];\n"
        "mpc.gen = [1 0 0 99 -99 1 100 1 300 0; 2 0 0 99 -99 1 100 1 300 0];\n"
        "mpc.branch = [1 2 0 0.1 0 100 0 0 0 0 1 -360 360; 1 2 0 0.1 0 100 0 0 0 0 1 -360 360];\n"
        "mpc.gencost = [1 0 0 3 0 0 150 1500 300 15000; 1 0 0 3 0 0 50 1500 300 14000];\n"
    )
    model = 'model = "dc"\n' if kind == "redispatch" else ""
    (tmp_path / "study.toml").write_text(f'kind = "{kind}"\n{model}network.source = "case.m"\n')
    found, per_h = solved(tmp_path / "study.toml", N_1), 1000 + 1500 + 30 * 50
    assert found["grand"] == pytest.approx(per_h * YEAR_H if kind == "appraisal" else per_h)


def test_a_cost_whose_slope_falls_is_refused(towns):
    file = towns([50], [1], generators=with_local_unit(100, 60, cost_per_mw2h=[-0.001, 0]))
    assert 'network.ignore = ["non-convex-costs"]' in faults_of(file)
    assert solved(file, {"network.ignore": ["non-convex-costs"]})["empty"] == pytest.approx(50 * 9 * YEAR_H)


@pytest.mark.parametrize("kind", ["appraisal", "redispatch"])
def test_least_outputs_hold_and_give_way_by_the_least_amount(towns, kind):
    file = towns([100], [2], kind, generators=with_local_unit(80, p_min_mw=[0, 60]))
    found = solved(file, keys := with_loads(file, [1.0, 0.5]))
    assert found["grand"] == pytest.approx((40 * 10 + 60 * 60 + 50 * 60) * YEAR_H / 2)
    assert ("give way by 43,800" if kind == "appraisal" else "give way by 5") in " ".join(found["answer"])
    free = solved(file, keys | {"network.ignore": ["least-outputs"]}, "ignored")
    assert free["grand"] == pytest.approx(150 * 10 * YEAR_H / 2)


def test_a_ramp_limit_links_the_steps(towns):
    file = towns([100], [2], generators=with_local_unit(100, ramp_up_mw=[30, 1000]))
    found = solved(file, keys := with_loads(file, [0.2, 1.0]))
    assert found["empty"] == pytest.approx((70 * 10 + 50 * 60) * YEAR_H / 2)
    assert 'network.ignore = ["ramps"]' in faults_of(file, keys | {"kind": "redispatch", "model": "ac"})


def test_an_angle_limit_holds(towns):
    line = {"from_bus": ["plant"], "to_bus": ["town 1"], "x_pu": 0.1, "angle_min_deg": -3, "angle_max_deg": 3}
    import_mw = np.radians(3) / 0.1 * 100
    found = solved(towns([80], [1], branches=line, generators=with_local_unit(100)))
    assert found["empty"] == pytest.approx((import_mw * 10 + (80 - import_mw) * 60) * YEAR_H)


def test_a_store_carries_energy_across_days_unless_the_study_cuts_them(towns):
    file = towns([120], [1], generators=with_local_unit(100))
    keys = with_loads(file, [0.5] * 72 + [1.0] * 72) | option("storage", bus="town 1", power_mw=10, energy_mwh=500)
    assert solved(file, keys)["shapley"] == pytest.approx([500 * 50 * YEAR_H / 144])
    assert solved(file, keys | {"profiles.block_steps": 24}, "days")["shapley"] == pytest.approx([0], abs=1e-3)


def test_a_year_is_cut_only_as_far_as_its_stores_allow(towns):
    file = towns([50] * 200, [1] * 200)
    keys = with_loads(file, np.ones(YEAR_H))

    def block_count(energy_mwh, players):
        store = {"type": "storage", "bus": "town 1", "power_mw": 10, "energy_mwh": energy_mwh}
        options = [store | {"name": f"store {at}"} for at in range(players)]
        return len(load_study(file, keys | {"options": options}).horizon.futures[0].year.blocks)

    assert [block_count(*each) for each in [(40, 0), (40, 1), (40, 8), (80, 8), (1000, 8)]] == [365, 1, 12, 6, 1]


def test_a_jump_in_time_ends_a_block(towns, tmp_path):
    times = [*pd.date_range("2030-01-07", periods=24, freq="h"), *pd.date_range("2030-07-08", periods=24, freq="h")]
    file = towns([120], [1], generators=with_local_unit(100))
    write_tables(tmp_path, loads={"time": times, "load": [0.5] * 24 + [1.0] * 24})
    keys = {"profiles": {"table": "loads.csv", "load": "load"}} | option(
        "storage", bus="town 1", power_mw=10, energy_mwh=99
    )
    assert solved(file, keys)["shapley"] == pytest.approx([0], abs=1e-3)


def test_own_blocks_do_not_drop_an_initial_level_in_silence(towns):
    lake = {"bus": ["town 1"], "power_mw": [10], "energy_mwh": [100], "initial_mwh": [15]}
    keys = with_loads(file := towns([50], [1], storage=lake), [1.0, 1.0])
    assert solved(file, keys)["empty"] == pytest.approx(85 * 10 * YEAR_H / 2)
    assert 'network.ignore = ["initial-levels"]' in faults_of(file, keys | {"profiles.block_steps": 1})


def test_lost_load_is_dearer_than_every_unit_in_any_currency(towns):
    found = solved(towns([150], [1], generators=with_local_unit(100, 24_000)))
    assert (found["empty"], found["empty_unserved"]) == pytest.approx(((100 * 10 + 50 * 24_000) * YEAR_H, 0))


def test_flexibility_lowers_its_buses_load_to_nothing_at_most(towns):
    file = towns([20, 50], [1, 1])
    two = [{"name": name, "type": "flexibility", "bus": "town 1", "max_mw": 15, "activation_cost": 4} for name in "ab"]
    assert solved(file, {"options": two})["shapley"] == pytest.approx([10 * 6 * YEAR_H] * 2)
    assert "activation_cost" in faults_of(file, option("flexibility", bus="town 1", max_mw=5))


@pytest.mark.parametrize("shedding", ["after-outage", "preventive"])
def test_weak_points_are_ranked_by_what_they_cost(towns, shedding):
    found = solved(towns([101, 190], [2, 2]), N_1 | {"security.shedding": shedding})
    rows = [list(row.values()) for row in found["tables"]["outages"]]
    assert "town 2" in rows[0][0] and "town 1" in rows[-1][0]
    free = 291 * 10 * YEAR_H
    assert sum(row[1] for row in rows) == pytest.approx(found["empty"] - free)
    assert found["proposed_options"].index("town 2") < found["proposed_options"].index("town 1")


def test_no_shadow_price_holds_the_penalty(towns, tmp_path):
    found = solved(towns([170], [2]), N_1)
    assert [list(row.values())[2] for row in found["tables"]["limits"]] == pytest.approx([PER_LOST_MW] * 2)
    intact, *outages = inspect_coalition(tmp_path / "out", "none", "", None, None, {}).views
    assert intact.prices.load / intact.weight == pytest.approx([10, 10])
    assert [view.shed_mw.sum() for view in outages] == pytest.approx([70, 70])
    assert np.nanmax([view.loading_percent for view in outages]) == pytest.approx(100)


def test_the_best_choice_and_the_fair_shares_are_told_apart(towns):
    options = [
        reinforcement(name, "plant", "town 1", 50) | {"upkeep_per_year": cost}
        for name, cost in (("a", 1e6), ("b", 2e6))
    ]
    found = solved(towns([150], [1], generators=with_local_unit(100)), {"options": options})
    answer = " ".join(found["answer"])
    assert "best choice is to build a," in answer and "covers the cost of a and b" in answer
    assert "Beside the best choice, b would add less than the cost" in answer


def test_redispatch_shares_out_the_cost_of_generation_only(towns):
    found = solved(towns([170], [2], "redispatch", generators=with_local_unit(50)), N_1)
    assert found["shapley"] == pytest.approx([50 * 50 / 2] * 2)
    assert "still add up to 40" in " ".join(found["answer"])


@pytest.mark.slow
def test_the_shared_examples_of_wrong_defaults(shared, tmp_path):
    """As accept.py does, but in one process."""
    for file in sorted(shared.glob("defaults/*/*.toml")):
        expected = json.loads(file.with_suffix(".expected.json").read_text())
        if words := expected.get("refused"):
            with pytest.raises(InputError) as error:
                load_study(file)
            assert all(word in str(error.value) for word in words), file.name
            continue
        run(study := load_study(file), tmp_path / file.stem, workers=0)
        found = results_json(read_results(tmp_path / file.stem), kind_named(study.settings.kind))
        tolerance = (
            expected["tolerance"] if isinstance(expected["tolerance"], dict) else {"default": expected["tolerance"]}
        )
        for key in expected.keys() - {"source", "tolerance", "players"}:
            assert found[key] == pytest.approx(expected[key], abs=tolerance.get(key, tolerance["default"])), file.name


@pytest.mark.parametrize(
    "pattern", [*map(long, ("defaults/*/*.toml", "studies/portfolios/germany.toml", "*/*/rts-battery.toml"))]
)
def test_the_installed_command_gives_the_shared_values(shared, pattern):
    accept(shared, sorted(shared.glob(pattern)))
