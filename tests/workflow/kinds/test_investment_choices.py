"""Prices of lost load by bus, bounds on reactive flexibility, the players that a plan passes on, and the plan that
keeps to excludes and requires. The values are by hand.

A plant at 10 a MWh feeds a hub over a line of 100 MW. Behind the hub, a mill and a town take 80 MW each.
"""

from itertools import compress

import numpy as np
import pytest

from gridworth.cases.studies.investment.study import InvestmentStudy
from gridworth.solvers.operation.scopf import Scopf
from gridworth.solvers.operation.states import state_data
from gridworth.solvers.outcome import SolveError
from gridworth.workflow import load_study, run
from gridworth.workflow.errors import Unsolvable
from gridworth.workflow.kinds import kind_named
from gridworth.workflow.kinds.investment import plan
from gridworth.workflow.report import weak_points
from gridworth.workflow.report.summary import ranking_table
from gridworth.workflow.report.terminal import results_json
from gridworth.workflow.store.results import read_results

from paper_systems import write_tables
from support import faults_of, flexibility, investment_solver, long, reinforcement

pytestmark = pytest.mark.usefixtures("no_report")
BY_BUS = {"prices.load_curtailment_by_bus": {"mill": 300}}
BARE = 100 * 10 + 60 * 1000


@pytest.fixture
def study(tmp_path):
    write_tables(
        tmp_path / "grid",
        buses={"name": ["plant", "hub", "mill", "town"], "load_mw": [0, 0, 80, 80]},
        branches={
            "from_bus": ["plant", "hub", "hub"],
            "to_bus": ["hub", "mill", "town"],
            "x_pu": 0.01,
            "rating_mva": [100, 500, 500],
        },
        generators={"bus": ["plant"], "p_max_mw": 1000, "cost_per_mwh": 10},
    )
    keys = 'kind = "investment"\nmodel = "dc"\nobjective = "cost"\nnetwork.source = "grid"\n'
    (tmp_path / "study.toml").write_text(f"{keys}prices.load_curtailment = 1000\n")
    return tmp_path / "study.toml"


def solved(file, keys, **options):
    run(load_study(file, keys), file.parent / "out", workers=0, **options)
    return results_json(read_results(file.parent / "out"), kind_named("investment"))


def line(name, max_mva, **more):
    return reinforcement(name, "plant", "hub", max_mva, **more)


def test_the_cheapest_load_is_shed_first(study):
    """The mill's 60 MW go. Flexibility at 500 a MWh is then of no use, and the line saves 300 less 10 for each MW."""
    found = solved(study, BY_BUS | {"options": [line("line", 20), flexibility("flex", "town", activation_cost=500)]})
    assert (found["empty"], *found["shapley"]) == pytest.approx((1000 + 60 * 300, 20 * 290, 0))
    assert [row["bus"] for row in found["tables"]["shedding"]] == ["mill"]
    assert found["tables"]["outages"][0]["cost (currency/h)"] == pytest.approx(60 * 300)


@pytest.mark.parametrize(("model", "plain"), [("dc", False), ("dc", True), ("ac", False)])
def test_each_outage_sheds_at_its_buses_prices(study, monkeypatch, model, plain):
    """Without its own line the mill loses 80 MW, the town likewise, and without the main one both do."""
    monkeypatch.setattr(InvestmentStudy, "screens_outages", True)
    security = {"contingencies": "n-1", "contingency_weight": 0.1, "normal_weight": 0, "redispatch_limit_mw": 500}
    keys = {"model": model, "security": security | {"price_corrective_generation": False}}
    outcome = investment_solver(load_study(study, BY_BUS | keys), plain=plain).solve(0, None)
    assert outcome.objective == pytest.approx(0.1 * 2 * 80 * (300 + 1000), rel=1e-6)


def test_the_check_refuses_a_solve_that_prices_its_buses_alike(study, monkeypatch):
    place = Scopf._place_shedding
    monkeypatch.setattr(Scopf, "_place_shedding", lambda self, price: place(self, price.mean()))
    assert "its cost is not what it says" in investment_solver(load_study(study, BY_BUS)).solve(0, None).failure


def test_a_price_by_bus_is_never_silently_ignored(study):
    assert "prices.load_curtailment_by_bus" in load_study(study, BY_BUS | {"kind": "appraisal"}).unused
    assert 'needs objective = "cost"' in " ".join(load_study(study, BY_BUS | {"objective": "curtailment"}).notes)
    fault = faults_of(study, {"prices.load_curtailment_by_bus": {"mil": 3}})
    assert "prices.load_curtailment_by_bus: bus 'mil' does not exist; did you mean 'mill'?" in fault


@pytest.mark.parametrize(("load_mvar", "used"), [(100, "up_mvar"), (-100, "down_mvar")])
def test_reactive_flexibility_keeps_to_its_bounds(study, load_mvar, used):
    """The plant's 50 MVAr and the flexibility's bound let so many MW of the town be served, at 1 MVAr each."""
    write_tables(
        study.parent / "grid",
        buses={"name": ["plant", "town"], "load_mw": [0, 100], "load_mvar": [0, load_mvar]},
        branches={"from_bus": ["plant"], "to_bus": "town", "x_pu": 1e-5},
        generators={"bus": ["plant"], "p_max_mw": 1000, "q_min_mvar": -50, "q_max_mvar": 50},
    )
    bounds = {"up_mw": 0, "down_mw": 0, "up_mvar": 12, "down_mvar": 7}
    keys = {"model": "ac", "objective": "curtailment", "options": [flexibility("flex", "town", 30, **bounds)]}
    solver = investment_solver(loaded := load_study(study, keys))
    outcome = solver.solve(1, None)
    assert (outcome.objective, *outcome.decisions) == pytest.approx((50 - bounds[used], 30), abs=0.01)
    equations = Scopf(loaded, state_data(loaded, (0,), np.ones(1, dtype=bool))).portfolio
    beyond = {"given": np.array([[0.02]]), "taken": np.zeros((1, 1)), "q": np.array([[-0.1]])}
    assert [each.item() for each in equations.check(np.ones(1), beyond).excess_pu.values()] == pytest.approx(
        [0.02, 0.03]
    )


def test_bounds_of_flexibility_that_make_no_sense_are_refused(study):
    options = [flexibility("a", "town", 30, up_mw=31), flexibility("b", "town", 30, up_mw=0, down_mw=0)]
    existing = [{"bus": "town", "capacity_mw": 5, "down_mw": 6}]
    faults = faults_of(study, {"options": options, "existing_flexibility": existing})
    for cause in ("may exceed max_mw", "all its bounds are 0", "may exceed capacity_mw"):
        assert cause in faults


def test_existing_flexibility_has_bounds_too(study):
    existing = [{"bus": "town", "capacity_mw": 50, "up_mw": 5}]
    outcome = investment_solver(load_study(study, {"existing_flexibility": existing})).solve(0, None)
    assert outcome.objective == pytest.approx(BARE - 5 * 1000)


def test_the_ranking_has_the_least_and_greatest_marginal_contributions(study):
    """The two lines add 40 and 50 MW, of which 60 are needed."""
    found = solved(study, {"objective": "curtailment", "options": [line("a", 40), line("b", 50)]})
    assert (*found["least_marginal"], *found["greatest_marginal"]) == pytest.approx((10, 20, 40, 50))
    first = ranking_table("", read_results(study.parent / "out").main).as_records()[0]
    assert (first["least marginal (MW)"], first["greatest marginal (MW)"]) == pytest.approx((20, 50))


OFFERED = [line("a", 40, cost=1), line("dear", 50, cost=9), line("b", 30, cost=2), flexibility("f", "town", cost=50)]


@pytest.mark.long
def test_the_plan_passes_on_the_options_that_it_uses(study):
    """It buys 40 MW of a and 20 of b. Alone they would save 40 * 989 and 30 * 988."""
    keys = {"options": OFFERED, "game": {"method": "plan", "keep": 1}}
    with pytest.raises(Unsolvable, match=r"uses 2 players \(a, b\), and game.keep is 1. Set it to 2"):
        solved(study, keys)
    found = solved(study, keys | {"game.keep": 3})
    both, alone = 40 * 989 + 20 * 988, np.array([40 * 989, 30 * 988])
    assert (found["players"], found["method"], found["screen"]["method"]) == (["a", "b"], "exact", "plan")
    assert found["shapley"] == pytest.approx((alone + both - alone[::-1]) / 2)
    assert "The players are the 2 of 4 that the optimal plan uses." in found["answer"]


@pytest.mark.long
def test_a_plan_that_uses_nothing_is_the_result(study):
    found = solved(study, {"options": [line("a", 40, cost=2000)], "game": {"method": "plan", "keep": 1}})
    assert (found["complete"], found["method"], found["tables"]["plan"]) == (True, "plan", [])


def test_an_appraisal_has_no_plan_to_choose_its_players(study):
    keys = {"kind": "appraisal", "options": OFFERED[:2], "game": {"method": "plan", "keep": 1}}
    assert 'game.keep: in an appraisal, the "plan" has every project' in faults_of(study, keys)


def with_rules(**rules):
    return [each | rules.get(each["name"], {}) for each in OFFERED]


RULES = {
    "alternatives": (with_rules(a={"excludes": "b"}), {"a": 40, "dear": 20}, 40 + 20 * 9),
    # All 50 MW of the dear line would cost 450. It is cheaper to do without a.
    "a prerequisite that does not pay": (with_rules(a={"requires": "dear"}), {"b": 30, "dear": 30}, 30 * 2 + 30 * 9),
    # Once all 30 MW of b are bought, 30 of a are enough.
    "a prerequisite in full": (with_rules(a={"requires": "b"}), {"a": 30, "b": 30}, 30 + 30 * 2),
}


@pytest.mark.parametrize("game", [long({"method": "exact"}), long({"method": "plan"}), {"method": "plan", "keep": 2}])
@pytest.mark.parametrize("rule", [*map(long, list(RULES)[:2]), "a prerequisite in full"])
def test_the_plan_keeps_to_the_rules(study, rule, game):
    options, used, cost = RULES[rule]
    found = solved(study, {"options": options, "game": game})
    assert {row["option"]: row["used"] for row in found["tables"]["plan"]} == pytest.approx(used)
    assert (found["plan_objective"], found["plan_is_proved"]) == (pytest.approx(1600 + cost), True)
    assert not game.get("keep") or sorted(found["players"]) == sorted(used)
    assert any("as if it could be built" in each for each in found["answer"]) and not found["unused"]


@pytest.mark.long
def test_the_rules_change_no_share_and_need_no_solve(study, monkeypatch):
    free = solved(study, {"options": OFFERED})
    monkeypatch.setattr(plan, "_solve", None)
    ruled = solved(study, {"options": RULES["alternatives"][0]})
    assert (ruled["shapley"], ruled["part_solves"]) == (free["shapley"], free["part_solves"])
    assert sum(ruled["shapley"]) == pytest.approx(BARE - 1600 - 40 - 20 * 2)
    assert "plan" not in solved(study, {"options": OFFERED})


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.long
def test_the_plan_is_the_best_coalition_that_can_be_built(study, seed):
    """A weak new circuit harms, and the flexibility of one entry excludes itself."""
    sizes = np.random.default_rng(seed).uniform(5, 25, 3).round(2).tolist()
    circuit = {"name": "weak", "type": "circuit", "from_bus": "plant", "to_bus": "hub", "x_pu": 0.02}
    options = [
        circuit | {"rating_mva": (30, 60, 40)[seed]},
        line("a", sizes[0], requires="weak"),
        line("b", sizes[1], excludes="a"),
        flexibility("f", "loads", sizes[2], excludes="f", activation_cost=400),
    ]
    loaded = load_study(study, {"options": options})
    results = run(loaded, study.parent / "out", workers=0)
    found = results_json(read_results(study.parent / "out"), kind_named("investment"))
    is_allowed = loaded.player_relations.allows(results.member.values)
    assert found["plan_objective"] == pytest.approx(results.objective.values[is_allowed].min())
    assert loaded.player_relations.allows(np.isin(loaded.players, found["plan"]))
    assert set(compress(loaded.players, results.planned.values)) <= set(found["plan"])


@pytest.mark.long
def test_a_search_that_is_cut_short_or_fails_says_so(study, monkeypatch):
    keys = {"options": RULES["alternatives"][0], "game.method": "plan"}

    def fail(*_):
        raise SolveError("no luck")

    with monkeypatch.context() as patch:
        patch.setattr(plan, "_solve", fail)
        found = solved(study, keys)
    assert "plan" not in found["tables"] and "No plan is given" in " ".join(found["notes"])
    monkeypatch.setattr(plan, "MAX_SOLVES", 0)
    found = solved(study, keys)
    assert (found["plan"], found["plan_is_proved"]) == (["a", "dear"], False)


def test_a_group_that_can_never_be_built_is_refused(study):
    keys = {"options": RULES["alternatives"][0], "groups": {"both": ["a", "b"]}}
    assert "groups: player 'both': it can never be built" in faults_of(study, keys)


@pytest.mark.long
def test_the_map_has_load_generation_and_the_binding_outages(study):
    solved(study, {"security.contingencies": [["hub", "town"]], "objective": "curtailment"})
    results = read_results(study.parent / "out")
    operated = weak_points.Operated(*weak_points.stored(results).operated)
    assert operated[1:4] == ([0, 0, 80, 80], [100, 0, 0, 0], [["hub-town", [[1, 3]]]])
    assert [buses for _, buses in operated.limits] == [[0, 1]]
    drawn = kind_named("investment").figures(results)[0]
    assert "hub-town out" in drawn.svg and "Load, up to 80 MW at a bus" in drawn.svg
