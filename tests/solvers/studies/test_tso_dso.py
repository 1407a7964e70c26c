"""Transmission, feeders and microgrids: reference values, the two methods against each other, and refusals."""

import numpy as np
import pytest

from gridworth.cases.examples import copy_example
from gridworth.solvers.backends.highs import Search, solve_mixed
from gridworth.solvers.modelling.program import sparse_rows
from gridworth.solvers.outcome import SolveError
from gridworth.solvers.studies.tso_dso.leader import Leader, Market, feeder_flow
from gridworth.solvers.studies.tso_dso.microgrid import Follower, check_follower
from gridworth.solvers.studies.tso_dso.planner import Deal, find_plan, settle, study_habits
from gridworth.solvers.studies.tso_dso.prices import breakpoints
from gridworth.solvers.tasks import WorkerCache, run_here
from gridworth.workflow import load_study, open_results, run
from gridworth.workflow.kinds.tso_dso import report
from gridworth.workflow.store.results import read_results

from paper_systems import rts24a_study, write_tables
from random_cases import random_feeders
from support import edit, faults_of, gridworth, long, shown

SEEDS = [0, 1, *map(long, range(2, 20))]
SMALL_EXAMPLES_COSTS = [44_282_670, 44_334_914, 44_933_319, 44_933_319, 45_078_577, 44_848_160]
YEAR = 8760


def solve(study, case, product=None):
    cache = WorkerCache(study)
    everyone = np.ones(len(study.microgrids), bool)
    return run_here(find_plan(study, run_here(study_habits(study), cache), case, product, everyone), cache)


def without_batteries(study):
    return np.array([microgrid.net_load_kw for microgrid in study.microgrids])


@pytest.fixture(scope="module")
def rts24a(shared, tmp_path_factory):
    return rts24a_study(shared, tmp_path_factory.mktemp("rts24a"))


@pytest.mark.parametrize(
    ("index", "bills", "imports_kwh"),
    [
        (0, [156.1550, 151.7857, 156.6335], [102.09, 96.00]),
        (1, [182.5200, 175.9660, 182.1303], [130.99, 121.85]),
        (2, [972.2754, 938.2900, 977.3660], [821.49, 774.05]),
    ],
)
def test_the_microgrids_bills(rts24a, index, bills, imports_kwh):
    study = load_study(rts24a)
    microgrid, follower = study.microgrids[index], Follower(study, index, "capacity")
    answers = [follower.answer(follower.model(), np.array([price])) for price in (0.0, 50.0)]
    assert [
        microgrid.spot_per_mwh @ microgrid.net_load_kw / 1000,
        *(each.objective for each in answers),
    ] == pytest.approx(bills, abs=1e-4)
    assert [follower.net_import_kw(each.values)[16:20].sum() for each in answers] == pytest.approx(
        imports_kwh, abs=0.01
    )
    if index != 1:
        assert len(breakpoints(WorkerCache(study), Market(without_batteries(study), product="capacity"), index)) == 12


@pytest.mark.parametrize(("factor", "cost", "shed_mwh"), [(0.67, 442.3364, 43.70), (0.55, 930.1593, 161.99)])
def test_the_cost_with_nothing_built(rts24a, factor, cost, shed_mwh):
    study = load_study(rts24a, {"security.rating_share": factor})
    outcome = settle(WorkerCache(study), Deal(Market(without_batteries(study))), [False] * 35, 0.0, False)
    assert outcome.total_cost / 1e6 == pytest.approx(cost, abs=1e-4)
    assert outcome.details["shed_a_year"] / 364 == pytest.approx(shed_mwh, abs=0.01)
    assert feeder_flow(study, 0, without_batteries(study))[1].min() == pytest.approx(0.915, abs=1e-3)


@pytest.mark.long
def test_case_a(rts24a):
    outcome = solve(load_study(rts24a, {"solve.gap": 1e-6}), "no-batteries")
    assert (outcome.total_cost / 1e6, outcome.details["investment_cost"] / 1e6) == pytest.approx(
        (204.1811, 1.0821), abs=1e-4
    )


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("product", ["capacity", "baseline"])
@pytest.mark.slow
def test_the_two_methods_agree_and_no_price_on_a_grid_beats_them(tmp_path, seed, product):
    study, by_kkt = random_feeders(tmp_path, seed), random_feeders(tmp_path, seed, **{"solve.method": "kkt"})
    best = solve(study, "tso-led", product).total_cost
    assert solve(by_kkt, "tso-led", product).total_cost == pytest.approx(best, rel=1e-6)
    one, other = (solve(each, "dso-led", product).details for each in (study, by_kkt))
    assert np.add(one["peak_cost"], one["payment"]) == pytest.approx(
        np.add(other["peak_cost"], other["payment"]), rel=1e-6
    )
    habits = run_here(study_habits(study), WorkerCache(study))
    leader = Leader(
        WorkerCache(study),
        Market(np.array([habits.baseline_kw[each.twin_key] for each in study.microgrids]), (0, 1), product),
    )
    on_grid = []
    for price in np.linspace(0, 150, 11)[:, None]:  # here the followers are held by a bound on their cost
        form = leader.paying(leader.form, price)
        for follower, columns in zip(leader.followers, leader.columns, strict=True):
            row = sparse_rows(len(form.cost), (columns, (follower.bill + price @ follower.flexibility[1])[None]))
            form = form.with_rows(row, -np.inf, follower.answer(follower.model(), price).objective + 1e-7)
        on_grid.append(solve_mixed(form, Search(1e-7)).objective)
    assert best <= min(on_grid) * (1 + 1e-6)
    if seed < 2:  # with some others, no price changes anything
        assert min(on_grid) * (1 + 1e-6) < max(on_grid)


def test_two_baseline_prices_do_no_worse_than_one(tmp_path):
    one = solve(random_feeders(tmp_path, 1), "tso-led", "baseline")
    two = solve(
        random_feeders(tmp_path, 1, **{"solve.method": "kkt", "flexibility.baseline_prices": "two"}),
        "tso-led",
        "baseline",
    )
    assert two.total_cost <= one.total_cost * (1 + 1e-6)


def test_a_schedule_that_a_microgrid_would_leave_is_caught():
    follower = Follower(load_study("tso-dso-small"), 0, "capacity")
    unpaid = follower.answer(follower.model(), np.zeros(1)).values[:-1]
    assert check_follower(follower, unpaid, np.zeros(1)).is_tolerable
    with pytest.raises(SolveError, match="microgrid 'estate' could save"):
        check_follower(follower, unpaid, np.array([200.0]))


@pytest.mark.slow
def test_in_the_small_example_flexibility_defers_a_line(example_run):
    folder, done = example_run("tso-dso-small")
    results, summary = open_results(folder), shown(folder)
    lines = results.built.sum("option").to_series()
    assert (lines["no-batteries"], lines["tso-led capacity"], summary["built"]) == (1, 0, [])
    assert "They defer plant-city." in done.stdout
    assert summary["plans"]["no-batteries"]["built"] == ["plant-city"]
    assert results.total_cost.values == pytest.approx(SMALL_EXAMPLES_COSTS, abs=1)
    assert results.total_cost.values == pytest.approx((results.resource_cost + results.tso_payment).values)
    for plan in ("tso-led baseline", "dso-led capacity"):
        assert sum(
            row["flexibility (EUR/year)"] for row in summary["tables"]["gains"] if row["plan"] == plan
        ) == pytest.approx(0, abs=1e-3)
    sold_mwh = 365 * 4 * results.flexibility.sum("hour") * [20, 10] / 1000
    assert results.payment.values[:4] == pytest.approx((sold_mwh.values * results.price.values)[:4], abs=1)
    saving = results.resource_cost.sel(plan="no-batteries") - results.resource_cost.sel(plan="tso-led capacity")
    assert sum(summary["shapley"]) == pytest.approx(float(saving))
    by_kkt = solve(load_study("tso-dso-small", {"solve.method": "kkt"}), "tso-led", "capacity")
    assert by_kkt.total_cost == pytest.approx(summary["total_cost"], rel=1e-5)


def town(folder, lines_mva, **keys):
    """Two steps of 12 hours, in which a town takes 50 and 100 MW, and its ten feeders 1 MW each. A plant at 50 a MWh
    lies behind parallel lines. Each feeder has a battery of 1 MW that gains nothing by itself."""
    write_tables(
        folder / "grid",
        buses={"name": ["plant", "town"], "load_mw": [0, 100]},
        branches={"from_bus": "plant", "to_bus": "town", "x_pu": 0.1, "rating_mva": lines_mva},
        generators={"bus": ["plant"], "p_max_mw": 500, "cost_per_mwh": 50, "cost_per_mw2h": keys.pop("curve", 0)},
    )
    feeder = {"from_bus": ["s"], "to_bus": "a", "r_pu": 0.1, "x_pu": 0.1}
    write_tables(folder, day={"load": [0.5, 1], "spot": 50}, feeder=feeder)
    battery = {"capacity_kwh": 30_000, "power_kw": 1000}
    study = {
        "kind": "tso-dso",
        "network": {"source": str(folder / "grid")},
        "profiles": {"table": str(folder / "day.csv"), "step_h": 12, "load": "load"},
        "prices": {"spot": "spot"},
        "cases": ["no-batteries", "tso-led"],
        "flexibility": {"window_h": [12, 24], "price_cap": 100, "capacity_limit_share": 1},
        "feeders": [{"name": "f", "bus": "town", "copies": 10, "table": str(folder / "feeder.csv")}],
        "microgrids": [
            {"name": "m", "feeder": "f", "bus": "a", "load_kw": 1000, "load_profile": "constant", "battery": battery}
        ],
    }
    return load_study(study, keys)


@pytest.mark.parametrize(
    ("option", "more_per_mwh"),
    [
        ({"type": "circuit", "from_bus": "plant", "to_bus": "town", "x_pu": 0.1, "rating_mva": 100}, 0),
        ({"type": "reinforcement", "corridor": ["plant", "town"], "max_mva": 10}, 0),
        ({"type": "dc-line", "from_bus": "plant", "to_bus": "town", "rating_mw": 10}, 0),
        ({"type": "generator", "bus": "town", "capacity_mw": 10, "cost_per_mwh": 80}, 30),
        ({"type": "flexibility", "bus": "town", "max_mw": 10, "activation_cost": 70}, 20),
        ({"type": "storage", "bus": "town", "power_mw": 10, "energy_mwh": 120}, 0),
        ({"type": "shiftable-demand", "bus": "town", "share": 0.2, "window_steps": 2, "activation_cost": 5}, 5),
    ],
    ids=lambda each: each["type"] if isinstance(each, dict) else "",
)
def test_the_tso_builds_any_type_unless_the_batteries_carry_the_peak(tmp_path, option, more_per_mwh):
    """The peak lies 10 MW above the line's rating. A year's cost is the capital over its annuity, plus the upkeep."""
    costs = {"name": "cure", "capital_cost": 1.5e6, "upkeep_per_year": 1e5}
    study = town(tmp_path, [100], options=[option | costs], economics={"discount_rate": 0.5, "years": 2})
    fuel, without, led = 85 * 50 * YEAR, solve(study, "no-batteries"), solve(study, "tso-led", "baseline")
    assert [item["asset"] for item in without.built] == ["cure"]
    assert without.total_cost == pytest.approx(fuel + 1.5e6 * 0.9 + 1e5 + 10 * more_per_mwh * YEAR / 2)
    assert (led.built, led.details["resource_cost"]) == ([], pytest.approx(fuel))


@pytest.mark.parametrize("method", ["prices", "kkt"])
def test_outages_count_by_the_default_rules(tmp_path, method):
    """Either line of 95 MW may fail. The peak then overloads the other by 15 MW, or by 5 with the batteries' help. As
    much load is lost."""
    study = town(tmp_path, [95, 95], **{"security.contingencies": "n-1", "solve.method": method})
    for outcome, short_mw in ((solve(study, "no-batteries"), 15), (solve(study, "tso-led", "baseline"), 5)):
        lost, penalty = 2 * short_mw * YEAR / 2 * np.array([0.001 * 10_000, 2000])
        assert outcome.details["expected_lost_load_cost"] == pytest.approx(lost)
        assert outcome.details["expected_overload_penalty"] == pytest.approx(penalty)
        assert (outcome.total_cost, outcome.lower_bound) == pytest.approx([85 * 50 * YEAR + lost + penalty] * 2)


RESPONSE = {"share": 0.5, "activation_cost": 20}
LINE = {"name": "line", "type": "circuit", "from_bus": "plant", "to_bus": "town", "x_pu": 0.1, "rating_mva": 100}


@pytest.mark.parametrize("method", ["prices", "kkt"])
@pytest.mark.parametrize(("has_battery", "line_mva", "moved_mw"), [(False, 116, 4), (True, 107, 3)])
def test_the_tso_pays_what_moving_load_costs(tmp_path, method, has_battery, line_mva, moved_mw):
    """The peak is 120 MW. Batteries take 10 MW off it for nothing, but get the price of 20 that the rest needs."""
    microgrid = {"name": "m", "feeder": "f", "bus": "a", "load_kw": 2000, "load_profile": "constant"}
    microgrid |= {"battery": {"capacity_kwh": 30_000, "power_kw": 1000}} if has_battery else {}
    keys = {"microgrids": [microgrid | {"demand_response": RESPONSE}], "solve.method": method}
    led = solve(town(tmp_path, [line_mva], options=[LINE | {"cost_per_year": 2e6}], **keys), "tso-led", "capacity")
    fuel = 95 * 50 * YEAR
    assert (led.built, led.details["price"]) == ([], pytest.approx([20]))
    assert led.details["moved_load"][0] == pytest.approx([100 * moved_mw, -100 * moved_mw])
    assert led.total_cost == pytest.approx(fuel + 20 * (120 - line_mva) * YEAR / 2)
    assert led.details["resource_cost"] == pytest.approx(fuel + 20 * moved_mw * YEAR / 2)


@pytest.mark.parametrize(("window_steps", "moved_kw"), [(2, [125, -125, -187.5, 187.5, 175, -175]), (1, [0] * 6)])
def test_a_microgrid_alone_moves_load_to_the_cheaper_step_of_each_window(window_steps, moved_kw):
    """Its loads are 250, 300, 400, 375, 500 and 350 kW, at spot prices of 50, 55, 110, 60, 65 and 105."""
    response = {"share": 0.5, "window_steps": window_steps, "activation_cost": 1}
    microgrid = {"name": "m", "feeder": "homes", "bus": "c", "load_kw": 500, "demand_response": response}
    follower = Follower(load_study("tso-dso-small", {"microgrids": [microgrid]}), 0)
    values = follower.answer(follower.model(), np.zeros(1)).values[:-1]
    assert follower.moved_kw(values) == pytest.approx(moved_kw)
    assert check_follower(follower, values, np.zeros(1)).is_tolerable
    columns = follower.alone[0]
    values[[columns.dropped[0], columns.imported[0]]] += [10, -10]
    assert "the energy that demand response makes up" in str(check_follower(follower, values, np.zeros(1)))


@pytest.mark.slow
def test_the_report_compares_the_cases(tmp_path, no_report):
    """Of a peak of 110 MW, 13 move to the first step, 3 of them as load, in place of a line of 80 km."""
    keys = {"microgrids.m.demand_response": RESPONSE, "products": ["baseline"]}
    run(
        town(tmp_path, [97], options=[LINE | {"cost_per_year": 2e6, "length_km": 80}], **keys),
        tmp_path / "o",
        workers=0,
    )
    results, led, moving = read_results(tmp_path / "o"), "tso-led baseline", 20 * 3 * YEAR / 2
    tables = {table.name: table.rows for table in report.tables(results)}
    assert tables["capacity_by_length"] == [(led, 0, 0, 0), ("no-batteries", 1, 0, 8000)]
    assert [row[3] for row in tables["net_load_change_by_hour"]] == pytest.approx([13, -13])
    assert np.array([row[1:] for row in tables["microgrid_by_case"]]) == pytest.approx(
        np.array([[2300, -3600, 12_000, 3600], [1000, 12_000, 0, 0]])
    )
    gains = {row[1]: row[2:] for row in tables["gains"]}
    assert (gains["TSO"][0], gains["microgrid"][0]) == pytest.approx((2e6, -moving))
    assert gains["microgrid"][-1] == pytest.approx(gains["microgrid"][2] - moving, abs=1e-3)
    assert f"the microgrids save {(2e6 - moving) / 1e6:.3f} million" in " ".join(report.findings(results))


def test_a_curved_cost_is_exact_where_the_tso_leads(tmp_path):
    """The batteries level the plant's output as far as they can: to 70 and 100 MW."""
    outcome = solve(town(tmp_path, [200], curve=0.1), "tso-led", "baseline")
    expected = (85 * 50 + 0.1 * (70**2 + 100**2) / 2) * YEAR
    assert (outcome.total_cost, outcome.lower_bound) == pytest.approx([expected] * 2, rel=1e-6)


def test_a_listed_block_is_the_day(tmp_path):
    study = town(tmp_path, [200], blocks=[{"name": "winter", "steps": 2, "repeats": 90}])
    assert solve(study, "no-batteries").total_cost == pytest.approx(85 * 50 * 24 * 90)


@pytest.mark.parametrize("old", [{"candidates.table": "lines.csv"}, {"security_factor": 0.7}, {"days": 300}])
def test_a_study_in_the_old_keys_is_refused(old):
    assert "The table in CHANGELOG.md gives each old key's new one" in faults_of("tso-dso-small", old)


def test_a_window_may_pass_midnight():
    assert load_study("tso-dso-small", {"flexibility.window_h": [20, 8]}).is_in_window.tolist() == [1, 1, 0, 0, 0, 1]


def test_a_voltage_out_of_bounds_fails_its_case_by_name():
    with pytest.raises(SolveError, match=r"bus 'c' of feeder 'homes' is at 0\.9\d+ p\.u\. in step 5"):
        solve(load_study("tso-dso-small", {"feeders.homes.v_min_pu": 0.99}), "no-batteries")


def test_bad_input_is_refused_by_name(tmp_path):
    study, feeder = copy_example("tso-dso-small", tmp_path), tmp_path / "tso-dso-small-feeder.csv"
    assert "prices.export_bonus: 31 is above the import tariff of 30" in faults_of(study, {"prices.export_bonus": 31})
    assert "flexibility.price_cap: this key is required" in faults_of(study, {"flexibility": {"window_h": [16, 20]}})
    assert "enumeration is exact for one price only" in faults_of(study, {"flexibility.baseline_prices": "two"})
    assert "feeder 'homes' has no bus 'z'" in faults_of(study, {"microgrids.estate.bus": "z"})
    assert "scenarios: flexibility is priced in one future" in faults_of(study, {"scenarios": [{"name": "wet"}]})
    assert "sunn" in faults_of(study, {"microgrids.estate.pv_profile": "sunn"})
    edit(tmp_path / "tso-dso-small-battery.csv", "300,280", "300,320")
    assert "a sample of charge delivers more power than it takes" in faults_of(study)
    edit(feeder, "a,d,", "c,a,1,1,0,0\na,d,")
    assert "feeder 'homes' is meshed: the line b-c closes a loop" in faults_of(study)
    edit(feeder, "c,a,", "x,y,")
    assert (
        f"{feeder}, row 5: feeder 'farms' is disconnected: no line leads from its root 'substation' to x, y"
        in faults_of(study)
    )
    assert "disconnected" in gridworth("check", study, expect=2).stderr
