"""Study years, carriers, and futures with a PyPSA network of their own. The values are by hand, or PyPSA's."""

import pandas as pd
import pytest

from gridworth.solvers.security.operator import Operator
from gridworth.workflow import load_study, run

from paper_systems import write_tables
from support import faults_of

pytestmark = [pytest.mark.usefixtures("no_report"), pytest.mark.filterwarnings("ignore")]
UPRATE = {"name": "uprate", "type": "reinforcement", "corridor": ["plant", "town"], "max_mva": 100}
YEARS = [{"year": 2030, "load_mw": {"town": 150}}, {"year": 2040, "load_mw": {"town": 250}}]


def study_of(source, **keys):
    return {"kind": "appraisal", "network": {"source": str(source)}, "options": [UPRATE]} | keys


def yearly_costs(document):
    """By future, of the grid without projects."""
    study = load_study(document)
    operator = Operator(study, plain=False)
    return {
        future.label: sum(operator.operate(future, block, study.built(0)).measures.cost for block in future.year.blocks)
        for future in study.horizon.futures
    }


@pytest.fixture
def grid(tmp_path):
    write_tables(
        tmp_path / "grid",
        buses={"name": ["plant", "town"], "load_mw": [0, 300]},
        branches={"from_bus": ["plant"], "to_bus": "town", "x_pu": 0.1, "rating_mva": 100},
        generators={
            "name": ["old", "new", "gas", "peaker"],
            "bus": ["plant", "plant", "town", "town"],
            "p_max_mw": [100, 300, 500, 500],
            "cost_per_mwh": [10, 10, 60, 90],
            "carrier": ["coal", "coal", "gas", "gas"],
        },
    )
    return tmp_path / "grid"


def test_a_study_year_inherits_and_a_scenario_applies_on_top(grid):
    years = [{"year": 2030, "load_scale": 0.5, "co2_per_t": 80}, {"year": 2040, "load_mw": {"town": 400}}]
    scenarios = [{"name": "low", "probability": 0.25}, {"name": "high", "probability": 0.75, "load_scale": 2}]
    horizon = load_study(study_of(grid, study_years=years, scenarios=scenarios)).horizon
    assert horizon.study_years == (2030, 2040)
    # An appraisal's game is the mean of its two study years.
    assert [
        (each.label, 2 * each.probability, each.year.system.load_mw[1], each.co2_per_t) for each in horizon.futures
    ] == [
        ("low in 2030", 0.25, 150, 80),
        ("high in 2030", 0.75, 300, 80),
        ("low in 2040", 0.25, 200, 80),
        ("high in 2040", 0.75, 400, 80),
    ]


@pytest.mark.parametrize("key", ["study_years", "stages", "nodes"])
def test_capacities_and_prices_by_carrier(grid, key):
    changes = [
        {"capacity_scale": {"coal": 2, "old": 3}, "cost_per_mwh": {"peaker": 70, "carrier:gas": 50}},
        {"capacity_scale": {"coal": 0.5}},
        {"capacity_mw": {"coal": 0}},
        {"capacity_mw": {"coal": 800}},
        {"capacity_mw": {"coal": 800, "new": 50}},
    ]
    when = [
        {"name": at, "parent": at - 1 if at else None} if key == "nodes" else {"year": 2030 + at} for at in range(5)
    ]
    periods = [first | second for first, second in zip(when, changes, strict=True)]
    futures = load_study(study_of(grid, kind="scenario-tree", epoch_years=1, **{key: periods})).horizon.futures
    coal_mw = [each.year.system.capacity_mw[:2].tolist() for each in futures]
    assert coal_mw == [[300, 600], [50, 150], [0, 0], [200, 600], [750, 50]]
    assert futures[-1].year.system.price_per_mwh[2:].tolist() == [50, 70]


def test_a_plan_takes_the_study_years_as_its_stages(grid, tmp_path):
    keys = {"kind": "multi-stage", "economics": {"discount_rate": 0, "years": 5}, "compare": []}
    years = [YEARS[0], YEARS[1] | {"cost_per_mwh": {"coal": 20}}]
    found = run(study_of(grid, study_years=years, **keys), tmp_path / "out", workers=0)
    assert found.stage.values.tolist() == [2030, 2040]
    assert found.operating_cost_a_year.values[0] == pytest.approx([8760 * 150 * 10, 8760 * (200 * 20 + 50 * 60)])


def test_the_other_kinds_play_the_study_years_or_say_that_they_do_not(grid):
    document = study_of(grid, study_years=YEARS, model="dc", objective="cost")
    game = load_study(document, {"kind": "investment"})
    assert [(game.hour(at).load_mw[1], game.probability[at]) for at in range(2)] == [(150, 0.5), (250, 0.5)]
    assert "study_years" in load_study(document, {"kind": "redispatch"}).unused
    day = {"kind": "tso-dso", "flexibility": {"window_h": [0, 1], "price_cap": 100}}
    assert "study_years: flexibility is priced on one day" in faults_of(document, day)
    plan = load_study(document, {"kind": "multi-stage", "stages": [{"year": 2035}]})
    assert plan.horizon.futures[0].year.system.load_mw[1] == 300
    assert any("study_years is unused" in note for note in plan.notes)


@pytest.mark.parametrize(
    ("second", "words"),
    [
        ({"year": 2020}, ".year: the study years are out of order: 2020 follows 2030"),
        ({"year": 2030}, ".year: 2030 is there twice"),
        ({"capacity_mw": {"cole": 1}}, ".capacity_mw.cole: there is no such generator, renewable site or carrier"),
        ({"cost_per_mwh": {"gas": 1}}, '.cost_per_mwh.gas: a unit and a carrier have this name; write "unit:gas"'),
        ({"capacity_mw": {"coal": 10, "new": 20}}, ".capacity_mw.coal: its units are given 20 MW by their own names"),
        ({"network": "absent.nc"}, ".network: absent.nc does not exist"),
        ({"table": "absent.csv"}, ".table: absent.csv does not exist"),
    ],
)
def test_a_faulty_study_year_is_named(grid, second, words):
    assert f"study_years[2]{words}" in faults_of(study_of(grid, study_years=[YEARS[0], {"year": 2040} | second]))


def town(wind_pu=(0.5, 0.25), line_mva=100):
    import pypsa

    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=len(wind_pu), freq="h"))
    n.snapshot_weightings[:] = 8760 / len(wind_pu)
    n.add("Carrier", ["wind", "solar", "coal", "gas"], co2_emissions=[0, 0, 1.0, 0.5])
    n.add("Bus", ["plant", "town"])
    n.add("Line", "line", bus0="plant", bus1="town", x=1.0, s_nom=line_mva)
    n.add("Generator", "farm", bus="plant", carrier="wind", p_nom=100, p_max_pu=pd.Series(wind_pu, n.snapshots))
    n.add("Generator", "turbine", bus="town", carrier="gas", p_nom=400, marginal_cost=60)
    n.add("Load", "town", bus="town", p_set=200)
    return n


def saved(n, path):
    n.export_to_netcdf(path)
    return str(path)


@pytest.mark.slow
def test_the_keys_of_a_scenario_act_on_a_pypsa_networks_series(tmp_path):
    n = town()
    n.add("Generator", "roofs", bus="town", carrier="solar", p_max_pu=pd.Series([0.0, 0.8], n.snapshots))
    n.add("Generator", "stack", bus="town", carrier="coal", p_nom=20, p_min_pu=0.5, marginal_cost=100)
    n.generators_t.marginal_cost["turbine"] = [60.0, 80.0]
    n.loads_t.p_set["town"] = [200.0, 100.0]
    # Each future's keys, and its costs per hour in the two snapshots. The coal runs at its least.
    futures = {
        "as it is": ({}, 140 * 60 + 65 * 80 + 2000),
        "wind": ({"capacity_mw": {"wind": 160}}, 110 * 60 + 50 * 80 + 2000),
        "solar": ({"capacity_mw": {"solar": 50}}, 140 * 60 + 25 * 80 + 2000),
        "coal": ({"capacity_scale": {"coal": 2}}, 130 * 60 + 55 * 80 + 4000),
        "price": ({"cost_per_mwh": {"gas": 30}}, 205 * 30 + 2000),
        "load": ({"load_mw": {"town": 100}, "load_scale": 3}, 240 * 60 + 115 * 80 + 2000),
        "co2": ({"co2_per_t": 10}, 140 * 65 + 65 * 85 + 2200),
    }
    follower = {"name": "more", "type": "generator", "bus": "town", "capacity_mw": 10, "profile": "farm"}
    scenarios = [{"name": name} | keys for name, (keys, _) in futures.items()]
    document = study_of(saved(n, tmp_path / "grid.nc"), scenarios=scenarios, options=[follower])
    assert yearly_costs(document) == pytest.approx({name: 4380 * cost for name, (_, cost) in futures.items()})
    study = load_study(document)
    assert study.horizon.futures[1].year.followed_profiles(study.options, slice(0, 2))["farm"].tolist() == [0.5, 0.25]


@pytest.mark.slow
def test_a_future_has_a_pypsa_network_of_its_own(tmp_path):
    later = town((1.0, 0.2, 0.0), line_mva=80)
    later.generators.loc["turbine", "marginal_cost"] = 70
    later.add("Generator", "stack", bus="town", carrier="coal", p_nom=20, p_min_pu=0.5, marginal_cost=100)
    later.add("Link", "cable", bus0="plant", bus1="town", p_nom=5)
    first, own = saved(town(), tmp_path / "grid.nc"), saved(later, tmp_path / "later.nc")
    years = [
        {"year": 2030, "load_scale": 2},
        {"year": 2040, "network": own},
        {"year": 2050, "capacity_scale": {"wind": 0}},
    ]
    assert yearly_costs(study_of(first, study_years=years)) == pytest.approx(
        {
            "2030": 4380 * 60 * (350 + 375),
            "2040": 2920 * (70 * (105 + 170 + 190) + 3000),
            "2050": 8760 * (70 * 190 + 1000),
        }
    )
    document = study_of(first, scenarios=[{"name": "calm"}, {"name": "gusty", "network": own}])
    game = load_study(document, {"kind": "investment", "model": "dc", "objective": "cost"})
    assert game.hour(2).max_mw.tolist() == [100, 400, 20]
    assert (game.hour(0).dc_line_max_mw, game.hour(2).dc_line_max_mw) == (0, 5)
    later.generators_t.p_max_pu.iloc[1, 0] = 0.3
    saved(later, own)
    assert load_study(document, game.origin.document).fingerprint() != game.fingerprint()
    later.lines["x"] = 2.0
    later.add("StorageUnit", "battery", bus="town", p_nom=5)
    saved(later, own)
    faults = faults_of(document)
    assert f"scenarios[2].network: {own} differs from {first}" in faults
    assert "x_pu of the branches line" in faults and "only one has the stores battery" in faults


@pytest.mark.long
def test_each_investment_period_costs_what_pypsa_finds(tmp_path):
    n = town((0.9, 0.1))
    n.add("Generator", "stack", bus="town", carrier="coal", p_nom=80, marginal_cost=20, build_year=2000, lifetime=45)
    n.add("Generator", "engine", bus="town", carrier="gas", p_nom=30, marginal_cost=50, build_year=2035)
    n.add("Link", "cable", bus0="plant", bus1="town", p_nom=15, build_year=2040)
    n.add("StorageUnit", "pumps", bus="town", p_nom=20, max_hours=4000, cyclic_state_of_charge_per_period=True)
    n.set_investment_periods([2030, 2040, 2050])
    n.generators.loc["farm", "p_nom"] = 150
    n.loads_t.p_set["town"] = [200.0, 150, 120, 260, 140, 240]
    n.snapshot_weightings.loc[2040, :] = [[3000.0] * 3, [5760.0] * 3]
    n.investment_period_weightings["years"] = 10.0
    for year, tonnes in ((2030, 7e6), (2040, 8e6)):
        n.add("GlobalConstraint", f"cap {year}", sense="<=", constant=tonnes, investment_period=year)
    document = study_of(saved(n, tmp_path / "grid.nc"))
    assert n.optimize(log_to_console=False, multi_investment_periods=True)[1] == "optimal"
    assert (n.global_constraints.mu != 0).all()
    costs = (n.generators_t.p @ n.generators.marginal_cost * n.snapshot_weightings.objective).groupby(level=0).sum()
    assert yearly_costs(document) == pytest.approx(costs.rename(str).to_dict(), rel=1e-7)
    assert "2035 is none of the investment periods" in faults_of(document, {"study_years": [{"year": 2035}]})
    n.storage_units["cyclic_state_of_charge_per_period"] = False
    saved(n, tmp_path / "grid.nc")
    assert "linked-periods: stores and limits" in faults_of(document, {"study_years": [{"year": 2030}]})
    n.lines["build_year"] = 2040
    saved(n, tmp_path / "grid.nc")
    assert "only one has the branches line" in faults_of(document)
