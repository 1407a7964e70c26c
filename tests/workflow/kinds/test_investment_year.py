"""The investment game in the hours of a year, and the types of project that see the horizon. All values are by hand.

A farm with 300 MW of solar exports over a line of 100 MW to a town of 500 MW, whose gas costs 60 a MWh.
"""

import numpy as np
import pandas as pd
import pytest

from gridworth.workflow import load_study, run
from gridworth.workflow.check import check_file
from gridworth.workflow.kinds import kind_named
from gridworth.workflow.report.terminal import results_json
from gridworth.workflow.store.results import read_results

from paper_systems import write_tables
from support import faults_of

pytestmark = pytest.mark.usefixtures("no_report")
BOTH_MODELS = pytest.mark.parametrize("model", ["dc", "ac"])
STUDY = 'kind = "investment"\nmodel = "dc"\nobjective = "cost"\nnetwork.source = "grid"\n'
YEAR = {"profiles": {"table": "profiles.csv", "renewables": "sun", "step_h": 6}}
GAS = {"name": ["gas"], "bus": "town", "p_max_mw": 1000, "cost_per_mwh": 60, "co2_t_per_mwh": 0.5}
LINE = {"from_bus": ["farm"], "to_bus": "town", "x_pu": 0.001, "rating_mva": 100}


@pytest.fixture
def study(tmp_path):
    buses, solar = (
        {"name": ["farm", "town"], "load_mw": [0, 500]},
        {"name": ["solar"], "bus": "farm", "capacity_mw": 300},
    )
    write_tables(tmp_path / "grid", buses=buses, branches=LINE, generators=GAS, renewables=solar)
    write_tables(tmp_path, profiles={"sun": [0, 0.2, 1, 0], "wind": [0.5, 0.5, 0.5, 0], "dry": [1, 1, 1, 0.42]})
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def objectives(study, keys):
    return run(load_study(study, keys), study.parent / f"out-{len(list(study.parent.iterdir()))}", workers=0).objective


def assert_near(found, expected):
    np.testing.assert_allclose(found, expected, rtol=2e-5, atol=0.02)


def option(type_, bus, **keys):
    return {"options": [{"name": "it", "type": type_, "bus": bus, **keys}]}


@pytest.mark.slow
def test_line_or_battery(shared, tmp_path):
    """The line carries 0, 100, 100 and 0 MW. The battery fills the two dark steps, and all four leave 280 MW of gas."""
    file = shared / "studies/one-study/line-or-battery/line-or-battery.toml"
    results = run(load_study(file, {"kind": "investment", "model": "dc", "objective": "cost"}), tmp_path, workers=0)
    assert_near(results.objective[[0, -1]], [60 * 450, 60 * 280])
    assert_near(results.pint, 60 * np.array([50 + 100, 100 + 100, 50 + 50, 4 * 20]) / 4)


def test_the_hours_that_stress_the_grid_are_picked_and_named(study):
    """A second farm overloads its own line. Step 2 has the peak net load, and step 4 only repeats step 5."""
    buses = {"name": ["farm", "town", "hill"], "load_mw": [0, 500, 0]}
    sites = {"name": ["solar", "mill"], "bus": ["farm", "hill"], "capacity_mw": [300, 150], "profile": ["sun", "wind"]}
    write_tables(study.parent / "grid", buses=buses, renewables=sites, branches=LINE | {"from_bus": ["farm", "hill"]})
    columns = {"load": [0.8, 1, 0.9, 1, 1, 1], "sun": [0, 0, 0, 0.9, 1, 0], "wind": [0, 0, 0, 0, 0, 1]}
    write_tables(study.parent, profiles=columns)
    keys = {"profiles": {"table": "profiles.csv", "load": "load"}}
    for count, steps in {1: [2], 2: [2, 5], 3: [2, 5, 6], 4: [2, 3, 5, 6], 12: range(1, 7)}.items():
        assert check_file(str(study), keys | {"hours.count": count})["hours"] == [f"step {each}" for each in steps]
    run(load_study(study, keys | {"hours.count": 3}), study.parent / "out", workers=0)
    results, kind = read_results(study.parent / "out"), kind_named("investment")
    shown = results_json(results, kind)
    reasons = ["peak net load", "the flow on branch-1 (farm-town)", "the flow on branch-2 (hill-town)"]
    assert [(each["step"], each["reason"]) for each in shown["hours"]] == list(zip([2, 5, 6], reasons, strict=True))
    assert shown["empty"] == pytest.approx(60 * (500 + 400 + 400) / 3)
    assert "the 3 steps of the year's 6 that stress the grid most" in " ".join(shown["notes"])
    assert [row[3] for table in kind.tables(results) if table.name == "hours" for row in table.rows] == reasons


def test_an_hour_is_picked_for_an_overload_that_only_an_outage_causes(study):
    write_tables(study.parent / "grid", branches=LINE | {"from_bus": ["farm"] * 2, "rating_mva": 200})
    for contingencies, steps in (("none", [0, 3]), ("n-1", [0, 2])):
        loaded = load_study(study, YEAR | {"hours.count": 2, "security.contingencies": contingencies})
        assert [each.step for each in loaded.scenarios] == steps


def test_listed_steps_and_blocks_weigh_by_their_time(study):
    assert_near(objectives(study, YEAR | {"hours.steps": [3, 2]}), 60 * (440 + 400) / 2)
    blocks = [
        {"name": "dark", "steps": 1, "repeats": 1095},
        {"name": "noon", "first_step": 3, "steps": 1, "repeats": 365},
    ]
    assert_near(objectives(study, YEAR | {"blocks": blocks}), 60 * (0.75 * 500 + 0.25 * 400))
    assert "has no step 2 among its [[blocks]]" in faults_of(study, YEAR | {"blocks": blocks, "hours.steps": [2]})


@BOTH_MODELS
def test_each_future_has_its_own_loads_units_and_prices(study, model):
    futures = [
        {"name": "green", "probability": 0.25, "co2_per_t": 100, "load_scale": 0.8, "cost_per_mwh": {"solar": 5}},
        {"name": "short", "probability": 0.75, "capacity_mw": {"gas": 390}, "cost_per_mwh": {"gas": 70}},
    ]
    futures[1] |= {"load_curtailment": 1000, "load_mw": {"town": 520}}
    keys = YEAR | {"model": model, "scenarios": futures, "hours.steps": [2], "prices.co2_per_t": 20}
    assert [each.name for each in load_study(study, keys).scenarios] == ["step 2 of green", "step 2 of short"]
    assert_near(objectives(study, keys), 0.25 * (340 * 110 + 60 * 5) + 0.75 * (390 * 80 + 70 * 1000))


def test_co2_has_its_price_without_a_year(study):
    assert_near(objectives(study, {"prices.co2_per_t": 20}), 400 * 70)


@BOTH_MODELS
@pytest.mark.parametrize(
    ("project", "shed_mw"),
    [
        (option("generator", "town", capacity_mw=40, profile="dry", cost_per_mwh=1e6), 80 - 0.42 * 40),
        (option("storage", "town", power_mw=50, energy_mwh=180), 80 - 180 / 6),
        (option("storage", "town", power_mw=20, energy_mwh=180), 80 - 20),
        (option("shiftable-demand", "town", share=0.1, activation_cost=1e6), 80 - 50),
    ],
)
def test_a_generators_profile_leaves_a_shortfall_that_each_type_lessens(study, model, project, shed_mw):
    write_tables(study.parent / "grid", generators=GAS | {"profile": "dry"})
    keys = YEAR | {"model": model, "objective": "curtailment", "hours.steps": [1, 4]}
    assert_near(objectives(study, keys | project), [80, shed_mw])


def test_the_networks_own_store_gives_for_one_step(study):
    write_tables(
        study.parent / "grid", storage={"bus": ["town"], "power_mw": 50, "energy_mwh": 180, "cost_per_mwh": 10}
    )
    assert_near(objectives(study, YEAR | {"hours.steps": [1]}), 60 * 470 + 10 * 30)
    assert "storage: the network's stores" in faults_of(study)


def test_shiftable_demand_and_shedding_take_no_more_than_the_load(study):
    """Were the farm to shed all its load and drop half as well, it would cover the town's shunt without any supply."""
    buses = {"name": ["farm", "town"], "load_mw": [100, 0], "shunt_mw": [0, 30]}
    write_tables(study.parent / "grid", buses=buses)
    keys = {"scenarios.renewable_factors": [0], "prices.load_curtailment": 5}
    assert_near(objectives(study, keys | option("shiftable-demand", "farm", share=0.5)), [500 + 1800, 250 + 1800])


@BOTH_MODELS
@pytest.mark.parametrize(
    ("security", "cost"),
    [
        ({}, 60 * 400 + 0.01 * (60 * 400 + 80 * 100)),
        ({"price_corrective_generation": False}, 60 * 400),
        ({"redispatch_limit_mw": 70}, 60 * 370 + 80 * 30 + 0.01 * (60 * 400 + 80 * 100)),
    ],
)
def test_a_new_generator_is_dispatched_as_any_unit(study, model, security, cost):
    """It must make up for the line. Under a limit of 70 MW it runs at 30 MW beforehand, which beats shedding."""
    write_tables(study.parent / "grid", generators=GAS | {"p_max_mw": 400})
    keys = {"model": model, "security": {"contingencies": "n-1", "contingency_weight": 0.01, **security}}
    assert_near(objectives(study, keys | option("generator", "town", capacity_mw=150, cost_per_mwh=80))[1], cost)


def test_without_a_year_a_projects_profile_is_a_column_of_the_scenarios(study):
    write_tables(study.parent, table={"renewable_factor": [0, 1], "Wind": [1, 0.25]})
    farm = option("generator", "town", capacity_mw=40, profile="wind")
    assert_near(objectives(study, farm | {"scenarios.table": "table.csv"}), [60 * 450, 60 * (450 - 25)])
    assert "option 'it': profile: there is no such profile" in faults_of(study, farm)


@BOTH_MODELS
def test_an_option_table_reaches_a_bus_that_is_cut_off(study, model):
    write_tables(study.parent / "grid", buses={"name": ["ruin", "farm", "town", "sea"], "load_mw": [0, 0, 500, 0]})
    rows = [
        {"name": "mill", "type": "generator", "bus": "sea", "capacity_mw": 40},
        {"name": "cable", "type": "circuit", "from_bus": "sea", "to_bus": "town", "x_pu": 0.001, "rating_mva": 30},
    ]
    pd.DataFrame(rows).to_csv(study.parent / "options.csv", index=False)
    assert_near(objectives(study, {"model": model, "option_table": "options.csv"}), 60 * np.array([400, 400, 400, 370]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_pypsa_networks_snapshots_are_the_year_of_a_study_that_asks_for_one(tmp_path):
    import pypsa

    network = pypsa.Network()
    network.set_snapshots(range(2))
    network.snapshot_weightings.loc[:, :] = [[6570], [2190]]
    network.add("Bus", ["farm", "town"], v_nom=380)
    network.add("Line", "line", bus0="farm", bus1="town", x=1, s_nom=100, s_max_pu=[1, 0.5])
    network.add("Link", "link", bus0="farm", bus1="town", p_nom=40, p_max_pu=[0.5, 1], marginal_cost=[1, 2])
    network.add("Load", "load", bus="town", p_set=[500, 300])
    network.add("Generator", "solar", bus="farm", p_nom=300, p_max_pu=[1, 0.5])
    network.add("Generator", "gas", bus="town", p_nom=600, marginal_cost=[60, 70])
    network.add("Generator", "heat", bus="town", p_nom=100, p_min_pu=[0, 0.1], marginal_cost=90)
    (tmp_path / "study.toml").write_text(STUDY)
    first, second = 60 * 380 + 20, 70 * 200 + 90 * 10 + 2 * 40
    assert_near(
        objectives(tmp_path / "study.toml", {"network.source": network, "hours": {}}), 0.75 * first + 0.25 * second
    )
    assert_near(objectives(tmp_path / "study.toml", {"network": {"source": network, "hour": 2}}), second)


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        (YEAR | {"hours.steps": [5]}, "hours.steps: the year has no step 5 among its 4 steps"),
        (YEAR | {"hours": {"count": 2, "steps": [1]}}, "hours: give either count or steps"),
        (YEAR | {"hours.count": 0}, "hours.count: expected greater than or equal to 1"),
        (YEAR | {"scenarios.renewable_factors": [1]}, "profiles.table: this belongs to a year"),
        (YEAR | {"security.normal_state": "first-scenario"}, "each hour of a year has its own intact state"),
        (YEAR | option("generator", "town", capacity_mw=1, profile="wnd"), "wnd"),
        ({"scenarios": [{"name": "a", "load_scal": 1}]}, "scenarios[1].load_scal: unknown key; did you mean"),
        ({"scenarios.probabilitis": [1]}, "scenarios.probabilitis: unknown key; did you mean"),
        (
            option("storage", "town", power_mw=1, energy_mwh=1, cost_per_mwh=-1)
            | {"security.price_corrective_generation": False},
            "these stores have a negative price",
        ),
    ],
)
def test_faults(study, keys, fault):
    assert fault in faults_of(study, keys)
