"""The market from which redispatch starts: equal offers, zones, pro-rata shares, and what stores do to the bill."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog, minimize

from gridworth.solvers.backends.engine import Engine
from gridworth.solvers.outcome import SolveError
from gridworth.solvers.studies.redispatch.dispatchers import step_problem
from gridworth.solvers.studies.redispatch.linked import store_power_mw
from gridworth.solvers.studies.redispatch.market import clear_market
from gridworth.solvers.studies.redispatch.solver import RedispatchSolver
from gridworth.solvers.studies.redispatch.survey import survey
from gridworth.workflow import load_study, run
from gridworth.workflow.coalition import inspect_coalition
from gridworth.workflow.kinds.redispatch import drawings, report
from gridworth.workflow.store.results import read_results

from paper_systems import write_tables
from support import faults_of, long

STEP_H = 4380
BORDER = {"market.borders": [{"from_zone": "south", "to_zone": "north", "capacity_mw": 0, "reverse_mw": 150}]}
DAY = {"profiles": {"table": "profiles.csv", "renewables": "sun", "load": "load", "step_h": 12}}
BATTERY = {"type": "storage", "power_mw": 50, "energy_mwh": 600, "charge_efficiency": 0.8}


def chain(folder, ratings_mva=(100, 120), **tables):
    """Coal at 10 on the coast and lignite at 30 in the hills, both in the north. The city has 200 MW, and gas at 60."""
    usual = {
        "buses": {"name": ["coast", "hills", "city"], "load_mw": [0, 0, 200], "area": ["north", "north", "south"]},
        "branches": {
            "from_bus": ["coast", "hills"],
            "to_bus": ["hills", "city"],
            "x_pu": 0.1,
            "rating_mva": ratings_mva,
        },
        "generators": {"bus": ["coast", "hills", "city"], "p_max_mw": 400, "cost_per_mwh": [10, 30, 60]},
    }
    write_tables(folder / "grid", **usual | tables)
    write_tables(folder, profiles={"sun": [1, 0], "load": 1})
    (folder / "study.toml").write_text('kind = "redispatch"\nmodel = "dc"\nnetwork.source = "grid"\n')
    return folder / "study.toml"


def market_of(study):
    return clear_market(step_problem(study, study.network, Engine(study.settings.solve))).verified


def tables_of(file, keys, **how):
    run(load_study(file, keys), file.parent / "out", workers=0, **how)
    return {table.name: table.rows for table in report.tables(read_results(file.parent / "out"))}


def numbers(rows):
    return np.array([[cell for cell in row if not isinstance(cell, str)] for row in rows])


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 1, 0]])
def test_equal_offers_are_accepted_pro_rata_in_any_order(tmp_path, order):
    """Beyond a least output of 20 MW, ranges of 300 and 100 MW share 180. So 135 MW leave the coast."""
    units = {"bus": ["coast", "city", "hills"], "p_min_mw": [0, 20, 0], "p_max_mw": [300, 120, 500]}
    units = {key: np.take(each, order) for key, each in (units | {"cost_per_mwh": [10, 10, 30]}).items()}
    found = survey(load_study(chain(tmp_path, (130, 140), generators=units)), "dc").congestion
    assert (found.branches, found.excess_mva) == ([0], pytest.approx([5], abs=1e-4))


def test_the_rule_keeps_a_limit_on_an_angle(tmp_path):
    """The coast can send 110 MW at 0.11 radians, though its share would be 150."""
    lines = {"from_bus": ["coast", "hills"], "to_bus": ["hills", "city"], "x_pu": 0.1, "rating_mva": 100}
    lines |= {"angle_max_deg": [np.degrees(0.11), 60]}
    units = {"bus": ["city", "coast"], "p_max_mw": [200, 600], "cost_per_mwh": 10}
    market = market_of(load_study(chain(tmp_path, branches=lines, generators=units)))
    assert market.schedule.power_mw[0] == pytest.approx([90, 110], abs=1e-4)


def test_equal_stores_share_their_schedule_by_size(tmp_path):
    """60 MW of sun are left over by day, for stores of 50 and 100 MW."""
    stores = {"bus": ["coast", "city"], "power_mw": [50, 100], "energy_mwh": 2000}
    study = load_study(chain(tmp_path, renewables={"bus": ["coast"], "capacity_mw": 260}, storage=stores), DAY)
    assert np.array([store_power_mw(study, step) for step in (0, 1)]) == pytest.approx(
        np.array([[-20, -40], [20, 40]]), abs=1e-3
    )


@pytest.mark.parametrize("plain", [False, True])
def test_a_zonal_market_leaves_less_to_redispatch(tmp_path, no_report, plain):
    """The market sends 150 MW of coal south, for 4,500. Alone, the first line costs 50 x 20 and the second 30 x 50.
    Together they cost 1,900. Their overloads are 50 and 30 MW."""
    tables = tables_of(file := chain(tmp_path), BORDER, plain=plain)
    assert dict(tables["totals"]) == pytest.approx(
        {
            "cost of the zonal market": 4500,
            "congestion cost that no player carries": 0,
            "redispatch cost shared among the players": 1900,
            "cost with every limit": 6400,
        },
        abs=1e-4,
    )
    assert numbers(tables["dc_pro_rata"]) == pytest.approx(np.array([[30, 1200, 712.5], [50, 700, 1187.5]]))
    assert dict(tables["zones"]) == pytest.approx({"north": 150, "south": -150})
    assert tables["borders"] == [["north", "south", 150, 0]]
    assert numbers(tables["start_by_bus"]).tolist() == [[150, 0], [0, 0], [50, 200]]
    assert numbers(tables["start_by_branch"]).tolist() == [[150, 1.5], [150, 1.25]]
    [intact] = inspect_coalition(file.parent / "out", "branch-1", "", None, None, {}).views
    assert (intact.prices.load, intact.before_mw) == (pytest.approx([10, 30, 60]), pytest.approx([150, 0, 50]))


@pytest.mark.parametrize("steps", ["apart", "together"])
def test_a_store_trades_within_its_zone(tmp_path, steps):
    """The border's 110 MW keep the sun from the city's store, and the northern one takes 50 MW of it in place of coal
    at night. With one price, both would fill."""
    stores = {"bus": ["coast", "city"], "power_mw": 50, "energy_mwh": 600, "charge_efficiency": 0.8}
    file = chain(tmp_path, (100, 220), renewables={"bus": ["coast"], "capacity_mw": 400}, storage=stores)
    study = load_study(file, DAY | {"market.rating_share": 0.5, "congestion.steps": steps})
    found = [survey(study, "dc", part).congestion for part in range(len(study.parts))]
    market = 90 * 60 + (110 - 40) * 10 / 2
    assert np.mean([each.unconstrained_cost for each in found]) == pytest.approx(market)
    assert np.mean([each.constrained_cost for each in found]) == pytest.approx(market + (10 * 30 + 10 * 20) / 2)


def test_the_check_refuses_trade_beyond_a_border(tmp_path):
    study = load_study(chain(tmp_path), BORDER | {"network.rating_scale": 5})
    problem = step_problem(study, study.network, Engine(study.settings.solve))
    dispatch, offers, _ = problem.solve(None).secure
    x = dispatch.x.copy()
    x[0, problem.model.offered] += [0.1, 0, -0.1]
    with pytest.raises(SolveError, match="a zone's balance"):
        problem.verified(offers, x, None)
    x[0, problem.model.traded] += 0.1
    with pytest.raises(SolveError, match="a border's capacity"):
        problem.verified(offers, x, None)


@pytest.mark.parametrize("seed", [0, 1, *map(long, range(2, 40))])
def test_meshed_zones_agree_with_a_second_model(tmp_path, seed):
    """It has a dense PTDF, and states the trade as a limit on what leaves each of the three zones."""
    chance, ends = np.random.default_rng(seed), np.array([[0, 1, 2, 3, 4, 5, 0], [1, 2, 3, 4, 5, 0, 3]])
    load_mw, x_pu, rating_mva = chance.uniform(50, 150, 6), chance.uniform(0.05, 0.2, 7), chance.uniform(20, 70, 7)
    max_mw, price = np.append(chance.uniform(20, 400, 6), [150] * 6), np.append(chance.choice([0, 20], 6), [70] * 6)
    buses = {"name": range(6), "load_mw": load_mw, "area": list("aabbcc")}
    lines = {"from_bus": ends[0], "to_bus": ends[1], "x_pu": x_pu, "rating_mva": rating_mva}
    units = {"bus": [*range(6)] * 2, "p_max_mw": max_mw, "cost_per_mwh": price}
    study = load_study(chain(tmp_path, buses=buses, branches=lines, generators=units), {"market.rating_share": 0.9})
    incidence, at_bus, in_zone = np.eye(6)[ends[0]] - np.eye(6)[ends[1]], np.tile(np.eye(6), 2), np.eye(3).repeat(2, 1)
    ptdf = incidence / x_pu[:, None] @ np.linalg.pinv(incidence.T / x_pu @ incidence)

    def rows_of(kept):
        factors = np.vstack([in_zone, ptdf[kept]])
        limits = np.append(0.9 * abs(in_zone @ incidence.T) @ rating_mva, rating_mva[kept])
        return np.vstack([factors, -factors]) @ at_bus, np.append(
            limits + factors @ load_mw, limits - factors @ load_mw
        )

    def cheapest(kept):
        return linprog(price, *rows_of(kept), np.ones((1, 12)), [load_mw.sum()], np.outer(max_mw, [0, 1]))

    (matrix, upper), optimum = rows_of([]), cheapest([])
    rules = [
        {"type": "ineq", "fun": lambda x: np.append(upper - matrix @ x, (optimum.fun - price @ x) / 70 + 1e-7)},
        {"type": "eq", "fun": lambda x: x.sum() - load_mw.sum()},
    ]
    bounds = np.outer(max_mw, [0, 1])
    fair = minimize(lambda x: x**2 @ (1 / max_mw), optimum.x, bounds=bounds, constraints=rules, tol=1e-12).x
    assert market_of(study).schedule.power_mw[0] == pytest.approx(fair, abs=0.01)
    found = survey(study, "dc").congestion
    assert found.branches == np.flatnonzero(abs(ptdf @ (at_bus @ fair - load_mw)) > rating_mva + 0.01).tolist()
    solver = RedispatchSolver(study, "dc", replace(found, branches=[*range(7)]))
    for coalition in (0, 127, *chance.integers(127, size=3).tolist()):
        kept = [at for at in range(7) if coalition >> at & 1]
        assert solver.solve(coalition, None).objective == pytest.approx(cheapest(kept).fun, rel=1e-7)


@pytest.mark.slow
def test_a_store_beyond_the_bottleneck_raises_the_bill(tmp_path, no_report):
    """Without a store, lignite replaces 100 MW of sun by day and of coal at night. Either store takes 50 MW of spare
    sun in the market, and gives 40 at night in place of coal. The city's has to fill with lignite, and redispatch
    leaves it empty. The coast's spares coal that the line would have carried anyway."""
    file = chain(tmp_path, (100, 500), renewables={"bus": ["coast"], "capacity_mw": 400})
    options = [BATTERY | {"name": bus, "bus": bus} for bus in ("coast", "city")]
    keys = DAY | {"options": options, "congestion.compared_stores": ["coast", "city"]}
    tables, bill, in_market = tables_of(file, keys), 100 * 30 + 100 * 20, -40 * 10
    changes = [0, 0, 50 * 30 - 40 * 20, -in_market]
    assert numbers(tables["stores"]) / STEP_H == pytest.approx(
        np.array([[bill, bill + each, each, in_market] for each in changes]), abs=1e-3
    )
    assert numbers(tables["dc_pro_rata"]) == pytest.approx(np.array([[100, bill * STEP_H, bill * STEP_H]]))
    results = read_results(tmp_path / "out")
    assert "Store city, in the market only, raises the redispatch bill by 3.066 million" in " ".join(
        report.findings(results)
    )
    assert [each.name for each in drawings.figures(results)] == ["starting_dispatch", "stores"]


@pytest.mark.slow
def test_a_store_of_the_network_is_taken_out_and_a_variant_without_a_dispatch_is_named(tmp_path, no_report):
    """At night the market has the larger store give 150 MW, and the line takes 100."""
    stores = {"name": ["old"], "bus": "city", "power_mw": 10, "energy_mwh": 120, "cost_per_mwh": 4}
    file = chain(tmp_path, (100, 500), renewables={"bus": ["coast"], "capacity_mw": 400}, storage=stores)
    large = {"name": "large", "type": "storage", "bus": "coast", "power_mw": 150, "energy_mwh": 1800}
    tables = tables_of(file, DAY | {"options": [large], "congestion.compared_stores": ["old", "large"]})
    assert numbers(tables["stores"])[0, 2:] / STEP_H == pytest.approx([10 * 30 - 10 * 20, -10 * (10 - 4)], abs=1e-3)
    assert np.isnan(numbers(tables["stores"])[:, 1:]).all(axis=1).tolist() == [False, False, True, False]
    said = " ".join(report.findings(read_results(tmp_path / "out")))
    assert "Store large, in the market only, could not be compared. There is no dispatch with it. step 2" in said


def test_bad_input_is_refused_by_name(tmp_path):
    file, border = chain(tmp_path), {"from_zone": "north", "to_zone": "south", "capacity_mw": 50}
    options = [BATTERY | {"name": "battery", "bus": "city"}]
    refused = {
        "borders[1]: there is no zone 'suoth'": {"market.borders": [border | {"to_zone": "suoth"}]},
        "no AC branch joins 'north' to 'north'": {"market.borders": [border | {"to_zone": "north"}]},
        "borders[2]: this border is listed twice": {"market.borders": [border, border]},
        'a zonal market needs model = "dc"': BORDER | {"model": "both"},
        "with [market] there is no dispatch for a power flow": BORDER | {"congestion.players": "power-flow"},
        "there is no store 'batery'": DAY | {"options": options, "congestion.compared_stores": ["batery"]},
        "this needs [profiles] or snapshots": {"options": options, "congestion.compared_stores": ["battery"]},
    }
    for message, keys in refused.items():
        assert message in faults_of(file, keys)
    assert load_study(file, {"options": options}).unused == ("options",)
    chain(tmp_path, generators={"bus": ["coast", "city"], "p_max_mw": [400, 100], "cost_per_mwh": 10})
    with pytest.raises(SolveError, match=r"within the capacities of \[market\]: zone 'south' lacks 50.0 MW"):
        survey(load_study(file, {"market.borders": [border]}), "dc")
    chain(tmp_path, buses={"name": ["coast", "hills", "city"], "load_mw": 10})
    assert "no AC branch joins two zones" in faults_of(file, {"market.rating_share": 0.5})
