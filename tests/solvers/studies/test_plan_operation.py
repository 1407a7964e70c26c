"""How plans operate the grid and what they then build, on cases that are worked out by hand."""

from dataclasses import replace
from pathlib import Path
from tempfile import mkdtemp

import numpy as np
import pandas as pd
import pytest

from gridworth.cases.network.costs import CostCurve, cost_at
from gridworth.cases.network.outages import Outage
from gridworth.solvers.security.operator import power_system
from gridworth.solvers.studies.expansion.operation import linearised, scheduled_flow
from gridworth.solvers.studies.expansion.planner import Planner
from gridworth.solvers.studies.expansion.preparation import prepare
from gridworth.solvers.studies.expansion.variant import Variant
from gridworth.solvers.tasks import WorkerCache, run_here
from gridworth.workflow import load_study, run
from gridworth.workflow.report.plans import plans_json
from gridworth.workflow.store.results import read_results

from paper_systems import write_tables
from support import CASE, faults_of

pytestmark = pytest.mark.usefixtures("no_report")
YEAR = 8760
LOST = 0.001 * YEAR * 10_000
"""A year's cost of a MW that one outage loses."""
PENALTY = YEAR * 2000
KINDS = ["scenario-tree", "tso-dso", "schedule"]
"""The last is a multi-stage plan that departs from the merit order."""


def town(folder, load_mw, ratings, **tables):
    """A plant at 50 a MWh, and a town behind parallel lines."""
    lines = pd.DataFrame({"rating_mva": ratings}).assign(from_bus="plant", to_bus="town", x_pu=0.1)
    usual = {
        "buses": {"name": ["plant", "town"], "load_mw": [0, load_mw]},
        "branches": lines,
        "generators": {"bus": ["plant"], "p_max_mw": 500, "cost_per_mwh": 50},
    }
    write_tables(folder / "grid", **usual | tables)
    return folder / "grid"


def tree(source, security=(), **keys):
    """One year under N-1."""
    usual = {"kind": "scenario-tree", "economics": {"discount_rate": 0, "years": 1}, "compare": []}
    usual["security"] = {"contingencies": "n-1"} | dict(security)
    return usual | {"network": {"source": str(source)}, "solve": {"gap": 1e-8}} | keys


def upgrade(max_mva, cost_per_year, branch="all"):
    return {"name": "U", "type": "reinforcement", "max_mva": max_mva, "cost_per_year": cost_per_year, "branch": branch}


def planned(study):
    """By the study's own method, once the monolith with all states written out agrees."""
    study = load_study(study) if isinstance(study, dict) else study
    scope, is_kept = run_here(prepare(study), WorkerCache(study))
    variant = Variant(study.tree.probability, is_kept)
    one, other = (
        run_here(Planner(study, scope, plain=plain).plan(variant), WorkerCache(study)) for plain in (False, True)
    )
    assert one.is_within(1e-7)
    assert other.is_within(1e-7)
    assert one.total_cost == pytest.approx(other.total_cost, rel=1e-7)
    return one


def built(outcome):
    return [(item["node"], item["asset"]) for item in outcome.built]


def costs(outcome):
    return [outcome.details[f"expected_{name}"] for name in ("operating_cost", "lost_load_cost", "overload_penalty")]


def test_a_pocket_is_served_until_an_outage_and_its_overloads_are_a_line_of_their_own(tmp_path):
    run(load_study(tree(town(tmp_path, 190, [100, 100]))), tmp_path / "out", workers=0)
    shown = plans_json(read_results(tmp_path / "out").plans)
    assert shown["expected_lost_load_cost"] == pytest.approx(2 * 90 * LOST)
    assert shown["expected_overload_penalty"] == pytest.approx(2 * 90 * PENALTY)
    assert shown["total_cost"] == pytest.approx(190 * 50 * YEAR + 2 * 90 * (LOST + PENALTY))


@pytest.mark.parametrize("kind", ["multi-stage", "scenario-tree"])
@pytest.mark.parametrize(("line_cost", "choice"), [(3e6, "line"), (5e6, "battery")])
def test_a_plan_chooses_between_a_line_and_a_battery_under_n_1(tmp_path, kind, line_cost, choice):
    """A town of 50 MW hangs on one line, whose outage loses 4.38 million a year. A second line ends that. The battery
    carries 40 MW of it, and so leaves 0.876 million beside its rent of 3 million."""
    ends = {"from_bus": "plant", "to_bus": "town"}
    options = [
        {"name": "line", "type": "circuit", **ends, "x_pu": 0.1, "rating_mva": 100, "cost_per_year": line_cost},
        {"name": "battery", "type": "storage", "bus": "town", "power_mw": 40, "energy_mwh": 80, "cost_per_year": 3e6},
    ]
    document = tree(town(tmp_path, 50, [100]), kind=kind, options=options)
    outcome = planned(document)
    assert built(outcome) == [("now", choice)]
    assert outcome.total_cost == pytest.approx(50 * 50 * YEAR + min(line_cost, 3e6 + 10 * LOST))
    assert built(planned(document | {"security": {"contingencies": "none"}})) == []


@pytest.mark.parametrize(("build_epochs", "year", "paid"), [(0, "2032", 1.1**-2), (1, "2030", 1.0)])
def test_capital_is_paid_at_the_order_and_upkeep_in_each_year_from_then(tmp_path, build_epochs, year, paid):
    """From 2032 the town needs 50 MW more than its line carries, for the three years of the economics."""
    option = upgrade(50, 0, 1) | {"capital_cost": 1e7, "upkeep_per_year": 1e5, "build_epochs": build_epochs}
    keys = {
        "kind": "multi-stage",
        "stages": [{"year": 2030}, {"year": 2032, "load_scale": 1.5}],
        "economics": {"discount_rate": 0.1, "years": 3, "upkeep_share": 0.02},
    }
    outcome = planned(tree(town(tmp_path, 100, [100]), {"contingencies": "none"}, options=[option], **keys))
    by_year = 1.1 ** -np.arange(1, 6)
    fuel, upkeep = by_year @ [100, 100, 150, 150, 150] * 50 * YEAR, 3e5 * by_year[0 if build_epochs else 2 :].sum()
    assert built(outcome) == [(year, "U")]
    assert outcome.total_cost == pytest.approx(fuel + upkeep + 1e7 * paid)


def test_scenarios_count_by_their_probabilities(tmp_path):
    scenarios = [{"name": "mild", "probability": 0.9}, {"name": "cold", "probability": 0.1, "load_scale": 1.2}]
    outcome = planned(tree(town(tmp_path, 100, [110]), {"contingencies": "none"}, scenarios=scenarios))
    assert outcome.total_cost == pytest.approx((0.9 * 100 * 50 + 0.1 * (110 * 50 + 10 * 10_000)) * YEAR)
    assert outcome.details["shed_a_year"] == pytest.approx([0.1 * 10 * YEAR])


@pytest.mark.parametrize(("one_per_site", "served_mw"), [(False, 150), (True, 130)])
def test_a_site_takes_two_projects_of_a_type_unless_the_study_forbids_it(tmp_path, one_per_site, served_mw):
    keys = {"options": [upgrade(20, 1, 1), upgrade(30, 1, 1) | {"name": "V"}], "one_per_site": one_per_site}
    outcome = planned(tree(town(tmp_path, 150, [100]), {"contingencies": "none"}, **keys))
    assert outcome.details["shed_a_year"] == pytest.approx([(150 - served_mw) * YEAR])


def test_the_share_of_a_rating_holds_for_a_reinforcement_too(tmp_path):
    security = {"contingencies": "none", "rating_share": 0.7}
    outcome = planned(tree(town(tmp_path, 150, [100]), security, options=[upgrade(100, 1)]))
    assert outcome.details["shed_a_year"] == pytest.approx([10 * YEAR])


def test_preventive_shedding_sheds_the_pocket_all_year(tmp_path):
    outcome = planned(tree(town(tmp_path, 190, [100, 100]), security={"shedding": "preventive"}))
    assert costs(outcome) == pytest.approx([(100 * 50 + 90 * 10_000) * YEAR, 0, 0])


@pytest.mark.parametrize("shedding", ["after-outage", "preventive"])
def test_a_town_goes_dark_with_its_only_line_unless_it_has_a_store(tmp_path, shedding):
    grid, security = town(tmp_path, 50, [100]), {"shedding": shedding}
    assert costs(planned(tree(grid, security=security))) == pytest.approx([50 * 50 * YEAR, 50 * LOST, 0])
    assert planned(tree(grid, security=security | {"islanding": "skip"})).total_cost == pytest.approx(50 * 50 * YEAR)
    store = {"name": "S", "type": "storage", "bus": "town", "power_mw": 40, "energy_mwh": 30, "cost_per_year": 1e6}
    outcome = planned(tree(grid, security=security, options=[store]))
    assert [item["asset"] for item in outcome.built] == ["S"]
    assert outcome.total_cost == pytest.approx(50 * 50 * YEAR + 20 * LOST + 1e6)


def test_load_that_is_shed_anyway_is_not_lost_again(tmp_path):
    outcome = planned(tree(town(tmp_path, 130, [100])))
    assert costs(outcome) == pytest.approx([(100 * 50 + 30 * 10_000) * YEAR, 100 * LOST, 0])


@pytest.mark.parametrize(("cost", "mw"), [(1e6, [250, 0, 110]), (1e10, [200, 50, 100])])
def test_load_is_never_shed_to_avoid_the_penalty_whatever_is_built(tmp_path, cost, mw):
    """An overload costs more than lost load here. The upgrade lets the weak line serve the whole town."""
    keys = {"prices": {"overload": 11_000}, "security": {"contingencies": [1], "contingency_weight": 0}}
    outcome = planned(tree(town(tmp_path, 250, [200, 100]), options=[upgrade(40, cost, [2])], **keys))
    assert outcome.total_cost == pytest.approx(np.dot(mw, [50, 10_000, 11_000]) * YEAR + cost * (mw[1] == 0))


def test_the_penalty_buys_redispatch_beforehand(tmp_path):
    units = {"bus": ["plant", "town"], "p_max_mw": [500, 60], "cost_per_mwh": [50, 300]}
    outcome = planned(tree(town(tmp_path, 190, [100, 100], generators=units)))
    assert costs(outcome) == pytest.approx([(130 * 50 + 60 * 300) * YEAR, 2 * 30 * LOST, 2 * 30 * PENALTY])


def test_a_dc_line_fails_beside_the_lines_and_between_islands(tmp_path):
    units = {"bus": ["plant", "town"], "p_max_mw": [500, 100], "cost_per_mwh": [50, 100]}
    link = {"from_bus": ["plant"], "to_bus": "town", "p_min_mw": 0, "p_max_mw": 250}
    grid = town(tmp_path, 250, [100, 100], generators=units, dc_lines=link)
    assert planned(tree(grid)).total_cost == pytest.approx((200 * 50 + 50 * 100) * YEAR)
    assert planned(tree(grid, security={"dc_line_outages": False})).total_cost == pytest.approx(250 * 50 * YEAR)
    grid = town(tmp_path, 250, [], generators=units, dc_lines=link)
    assert costs(planned(tree(grid))) == pytest.approx([250 * 50 * YEAR, 150 * LOST, 0])


def test_a_generator_on_the_cases_list_counts_by_its_lost_load(tmp_path):
    units = {"name": ["coal", "gas"], "bus": ["plant", "town"], "p_max_mw": [500, 30], "cost_per_mwh": [50, 100]}
    grid = town(tmp_path, 80, [100], generators=units, outages={"generator": ["coal"]})
    outcome = planned(tree(grid, security={"contingencies": "from-case"}))
    assert costs(outcome) == pytest.approx([80 * 50 * YEAR, 50 * LOST, 0])


def test_a_failing_circuit_takes_its_part_of_an_upgrade_with_it(tmp_path):
    study = load_study(tree(town(tmp_path, 190, [200]), options=[upgrade(100, 1)]))
    network = replace(study.network, branches=replace(study.network.branches, circuits=np.array([2])))
    outcome = planned(replace(study, network=network))
    assert costs(outcome)[1:] == pytest.approx([40 * LOST, 40 * PENALTY])


def test_several_branches_fail_as_one(tmp_path):
    study = load_study(tree(town(tmp_path, 190, [100, 100, 100])))
    outcome = planned(replace(study, outages=(Outage("both", (0, 2)),)))
    assert costs(outcome)[1:] == pytest.approx([90 * LOST, 90 * PENALTY])


def test_an_outage_that_cuts_off_an_empty_bus_changes_nothing(tmp_path):
    lines = {"from_bus": "plant", "to_bus": ["town", "town", "field"], "x_pu": 0.1, "rating_mva": 100}
    buses = {"name": ["plant", "town", "field"], "load_mw": [0, 90, 0]}
    grid = town(tmp_path, 90, [], buses=buses, branches=lines)
    assert planned(tree(grid)).total_cost == pytest.approx(90 * 50 * YEAR)
    settled = planned(tree(grid, nodes=[{"name": "now", "load_mw": {"field": 10}}]))
    assert costs(settled) == pytest.approx([100 * 50 * YEAR, 10 * LOST, 0])


@pytest.mark.parametrize(("cost", "is_built"), [(4e6, 1), (3e9, 0)])
def test_falling_short_of_a_least_output_is_a_penalty_on_a_line_of_its_own(tmp_path, cost, is_built):
    """The upgrade lets a unit at 50 give its last 30 MW, which replace one at 60."""
    units = {"bus": ["plant", "town"], "p_min_mw": [130, 0], "p_max_mw": [130, 200], "cost_per_mwh": [50, 60]}
    keys = {"security": {"contingencies": "none"}, "options": [upgrade(50, cost)]}
    outcome = planned(tree(town(tmp_path, 200, [100], generators=units), **keys))
    short_mwh, details = 30 * YEAR * (1 - is_built), outcome.details
    assert details["gave_way_a_year"] == pytest.approx([short_mwh])
    assert details["expected_give_way_penalty"] == pytest.approx(10_000 * short_mwh)
    assert outcome.total_cost == pytest.approx((11_000 - 300 * is_built) * YEAR + cost * is_built + 10_000 * short_mwh)


def study_of(kind, source, folder, steps=1, **keys):
    """Without outages or projects. The tso-dso study's feeder takes nothing."""
    if kind == "schedule":
        keys |= {"kind": "multi-stage", "schedule": {}}
    if kind != "tso-dso":
        return tree(source, security={"contingencies": "none"}) | keys
    study = {"kind": kind, "network": {"source": str(source)}}
    feeder = {"from_bus": ["s"], "to_bus": "a", "r_pu": 1, "x_pu": 1}
    write_tables(folder, spot={"spot": [50] * steps}, feeder=feeder)
    own = {
        "profiles": {"table": str(folder / "spot.csv"), "step_h": 24 / steps},
        "prices": {"spot": "spot"},
        "cases": ["no-batteries"],
        "flexibility": {"window_h": [0, 24], "price_cap": 100},
        "feeders": [{"name": "f", "bus": keys.pop("bus", "town"), "table": str(folder / "feeder.csv")}],
        "microgrids": [{"name": "m", "feeder": "f", "bus": "a"}],
    }
    return study | own | keys


def operated(document):
    """A year's cost of operation, and the MWh by which least outputs give way. A schedule's own cost is added."""
    study = load_study(document)
    if document["kind"] == "tso-dso":
        results = run(study, mkdtemp(dir=Path(document["profiles"]["table"]).parent), workers=0)
        return results.operating_cost.item(), results.gave_way_a_year.item()
    details = planned(study).details
    cost, system = details["expected_operating_cost"], power_system(study)
    for future, block in study.blocks_of(0) if study.schedule else ():
        output_mw, units = scheduled_flow(study, system, future, block)[0].output_mw, study.network.generators
        added_price = future.year.own("added_price", units.name, block.rows, 0.0)
        cost += future.year.weight_h(block) @ (cost_at(units.cost, output_mw) + added_price * output_mw).sum(axis=1)
    return cost, np.sum(details["gave_way_a_year"])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("rating_mw", "cost"), [(400, 1500), (40, 3480)])
def test_a_quadratic_cost(tmp_path, kind, rating_mw, cost):
    units = {"bus": ["plant", "town"], "p_max_mw": 1000, "cost_per_mwh": [10, 50], "cost_per_mw2h": [0.05, 0]}
    grid = town(tmp_path, 100, [rating_mw], generators=units)
    assert operated(study_of(kind, grid, tmp_path))[0] == pytest.approx(cost * YEAR, rel=1e-4)


@pytest.mark.parametrize("polynomial", [(5, 0, 0.01), (0, 30, 0.001), (0, -5, 0.1), (0, 10, 0, 1e-4)])
def test_chords_stay_near_their_curve(polynomial):
    curve = CostCurve(polynomial)
    chords, outputs = linearised(curve, 0.0, 9000.0, 400.0), np.linspace(0, 400, 97)
    assert max(chords.at(mw) - curve.at(mw) for mw in outputs) < 3e-5 * 400 * curve.mean_slope(399, 400)
    assert chords.at(7000) == pytest.approx(curve.at(7000), rel=1e-2)


@pytest.mark.parametrize("kind", KINDS)
def test_a_piecewise_cost_and_a_dc_lines_price(tmp_path, kind):
    """Bus 1 gives 100 MW at 10 and more at 22. Its line to bus 3 and its link to bus 2 are full."""
    case = (
        CASE.replace("2 0 0 2 10 0 0 0 0 0", "1 0 0 3 0 0 100 1000 400 7600")
        .replace("1 2 0.01", "%")
        .replace("2 3 0.01", "%")
    )
    case += "mpc.dcline = [1 2 1 0 0 0 0 1 1 0 70 0 0 0 0 0 0; 2 3 1 0 0 0 0 1 1 0 90 0 0 0 0 0 0];\n"
    (tmp_path / "case.m").write_text(case + "mpc.dclinecost = [2 0 0 2 1 0; 2 0 0 2 3 0];\n")
    document = study_of(kind, tmp_path / "case.m", tmp_path, **({"bus": "3"} if kind == "tso-dso" else {}))
    assert operated(document)[0] == pytest.approx((1000 + 80 * 22 + 70 * 30 + 70 * 1 + 40 * 3) * YEAR)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("load_mw", "rating_mw", "run_mw"), [(100, 200, 80), (60, 200, 60), (100, 50, 50)])
def test_least_outputs_hold_and_give_way_by_the_least_amount(tmp_path, kind, load_mw, rating_mw, run_mw):
    units = {"bus": ["plant", "town"], "p_min_mw": [80, 0], "p_max_mw": 200, "cost_per_mwh": [70, 10]}
    document = study_of(kind, town(tmp_path, load_mw, [rating_mw], generators=units), tmp_path)
    expected = run_mw * 70 + (load_mw - run_mw) * 10, 80 - run_mw
    assert operated(document) == pytest.approx(np.multiply(expected, YEAR), abs=1)
    document["network"]["ignore"] = ["least-outputs"]
    assert operated(document) == pytest.approx((load_mw * 10 * YEAR, 0), abs=1)


@pytest.mark.parametrize("kind", KINDS)
def test_a_network_of_links_alone(tmp_path, kind):
    units = {"bus": ["plant", "town"], "p_max_mw": 200, "cost_per_mwh": [10, 70]}
    link = {"from_bus": ["plant"], "to_bus": "town", "p_min_mw": 0, "p_max_mw": 60}
    document = study_of(kind, town(tmp_path, 100, [], generators=units, dc_lines=link), tmp_path)
    assert operated(document)[0] == pytest.approx((60 * 10 + 40 * 70) * YEAR)


@pytest.mark.parametrize("kind", ["scenario-tree", "tso-dso"])
def test_lost_load_is_dearer_than_every_unit(tmp_path, kind):
    grid = town(tmp_path, 100, [80], generators={"bus": ["plant"], "p_max_mw": 500, "cost_per_mwh": 30_000})
    document = study_of(kind, grid, tmp_path)
    assert load_study(document).settings.prices.load_curtailment == 100_000
    assert operated(document)[0] == pytest.approx((80 * 30_000 + 20 * 100_000) * YEAR)


def four_snapshots(weights):
    import pypsa

    n = pypsa.Network()
    n.set_snapshots(range(4))
    n.snapshot_weightings.loc[:, :] = np.array(weights, float)[:, None]
    n.add("Bus", ["plant", "town"], v_nom=380)
    n.add("Line", "line", bus0="plant", bus1="town", x=10, s_nom=90)
    n.add("Load", "load", bus="town", p_set=[60, 150, 200, 100])
    n.add("Generator", "hydro", bus="plant", p_nom=100, p_max_pu=[1, 0.5, 1, 1], marginal_cost=5)
    n.add("Generator", "gas", bus="town", p_nom=300, p_min_pu=[0.1, 0, 0, 0], marginal_cost=[60, 70, 80, 90])
    n.add("Link", "link", bus0="plant", bus1="town", p_nom=10, p_max_pu=[1, 1, 0.5, 0], marginal_cost=[1, 2, 3, 4])
    return n


HOURLY = np.array([30 * 5 + 30 * 60, 50 * 5 + 100 * 70, 95 * 5 + 5 * 3 + 105 * 80, 90 * 5 + 10 * 90])


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_time_comes_from_a_pypsa_networks_snapshots(tmp_path, kind):
    weights = [6] * 4 if kind == "tso-dso" else [2, 4, 8, 10]
    four_snapshots(weights).export_to_csv_folder(tmp_path / "grid")
    assert operated(study_of(kind, tmp_path / "grid", tmp_path, 4))[0] == pytest.approx(365 * HOURLY @ weights)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Variable .* has absent slots")
def test_a_tree_holds_ramps_and_a_cap_on_co2(tmp_path):
    n = four_snapshots([2190] * 4)
    n.generators.loc["gas", ["ramp_limit_up", "ramp_limit_down"]] = 0.2
    n.add("Carrier", "oil", co2_emissions=1)
    n.add("Generator", "oil", bus="town", carrier="oil", p_nom=50, marginal_cost=40)
    n.add("GlobalConstraint", "cap", carrier_attribute="co2_emissions", sense="<=", constant=70 * 2190)
    n.export_to_csv_folder(tmp_path / "grid")
    n.optimize(log_to_console=False, include_objective_constant=False)
    assert operated(study_of("scenario-tree", tmp_path / "grid", tmp_path))[0] == pytest.approx(n.objective)
    assert 'ignore = ["energy-limits", "ramps"]' in faults_of(study_of("schedule", tmp_path / "grid", tmp_path))


@pytest.mark.parametrize("kind", KINDS)
def test_what_a_plan_does_not_model_is_refused_until_it_is_ignored(tmp_path, kind):
    units = {"bus": ["plant"], "p_max_mw": 200, "cost_per_mwh": 52, "cost_per_mw2h": -0.01}
    document = study_of(kind, town(tmp_path, 100, [200], generators=units), tmp_path)
    assert 'network.ignore = ["non-convex-costs"]' in faults_of(document)
    document["network"]["ignore"] = ["non-convex-costs"]
    assert operated(document)[0] == pytest.approx(100 * 50 * YEAR)


@pytest.mark.parametrize("kind", ["scenario-tree", "tso-dso"])
def test_only_a_unit_that_must_run_pays_its_cost_at_no_output(tmp_path, kind):
    units = {
        "bus": ["plant", "town"],
        "p_min_mw": [10, 0],
        "p_max_mw": 200,
        "cost_per_mwh": [10, 70],
        "cost_per_h": 300,
    }
    assert operated(study_of(kind, town(tmp_path, 100, [200], generators=units), tmp_path))[0] == pytest.approx(
        1300 * YEAR
    )


def test_the_networks_own_store_keeps_a_town_alight(tmp_path):
    grid = town(tmp_path, 50, [100], storage={"bus": ["town"], "power_mw": 40, "energy_mwh": 30})
    assert costs(planned(tree(grid))) == pytest.approx([50 * 50 * YEAR, 20 * LOST, 0])
    assert 'network.ignore = ["storage"]' in faults_of(study_of("schedule", grid, tmp_path))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Variable .* has absent slots")
@pytest.mark.parametrize("kind", ["scenario-tree", "tso-dso"])
def test_the_networks_own_stores_run_as_in_pypsa(tmp_path, kind):
    n = four_snapshots([6] * 4)
    n.add("StorageUnit", "dam", bus="town", p_nom=30, max_hours=8, inflow=[9, 0, 2, 0], state_of_charge_initial=100)
    n.add("Store", "tank", bus="plant", e_nom=90, e_min_pu=[0, 0.5, 0.2, 0], e_cyclic=True, standing_loss=0.01)
    n.export_to_csv_folder(tmp_path / "grid")
    n.optimize(log_to_console=False, include_objective_constant=False)
    assert operated(study_of(kind, tmp_path / "grid", tmp_path, 4))[0] == pytest.approx(365 * n.objective)


def test_an_angle_limit_caps_what_a_reinforcement_gives(tmp_path):
    line = {"from_bus": ["plant"], "to_bus": "town", "x_pu": 0.1, "rating_mva": 100, "angle_max_deg": 10}
    outcome = planned(tree(town(tmp_path, 180, [], branches=line), {"contingencies": "none"}, options=[upgrade(80, 1)]))
    assert outcome.details["shed_a_year"] == pytest.approx([(180 - 1000 * np.radians(10)) * YEAR])
