"""Outage screening gives the optimum of the full model."""

import numpy as np
import pytest

from gridworth.solvers.operation.findings import Findings
from gridworth.workflow import load_study, run

from support import accept, flexibility, gridworth, investment_solver, long, reinforcement, shown

CORRIDORS = [(6, 10), (2, 6), (8, 9), (8, 10), (14, 16), (16, 17), (15, 21)]
RTS = {
    "network": {"source": "pglib:case24_ieee_rts", "rating_scale": 0.75},
    "game": {},
    "security": {"contingencies": "n-1", "redispatch_limit_mw": 30, "voltage_margin_pu": 0.05},
    "options": [
        *(reinforcement(f"L{start}-{end}", start, end, 30, cost=2) for start, end in CORRIDORS),
        *(flexibility(f"F{bus}", bus, 10, cost=1, activation_cost=40) for bus in (3, 6, 8, 14)),
    ],
    "groups": {"lines": [f"L{start}-{end}" for start, end in CORRIDORS], "sites": ["F3", "F6", "F8", "F14"]},
}
COST = {"objective": "cost", "security.contingency_weight": 0.01, "prices.load_curtailment": 3000}
SCREENED_COST = COST | {"security.price_corrective_generation": False}


@pytest.mark.parametrize(
    "settings",
    [
        pytest.param({}, id="curtailment"),
        pytest.param(SCREENED_COST, id="cost"),
        pytest.param(COST, id="generation priced in every state"),
        pytest.param({"model": "dc", "network.load_scale": 1.15, "security.redispatch_limit_mw": 10}, id="dc"),
        pytest.param(
            {"model": "dc", "security.generator_outages": ["generator-1", "generator-9"], "network.load_scale": 1.15}
            | SCREENED_COST,
            id="dc cost, generators",
        ),
        pytest.param(
            {"model": "dc", "scenarios.table": "TABLE", "scenarios.weigh_curtailment": False},
            id="scenarios solved apart",
        ),
        pytest.param({"model": "dc", "scenarios.table": "TABLE"} | SCREENED_COST, id="scenarios tied by a price"),
    ],
)
@pytest.mark.slow
def test_screening_equals_all_outages_written_out(tmp_path, settings):
    (tmp_path / "table.csv").write_text("probability,load_factor\n0.3,1.15\n0.7,0.9\n")
    overrides = RTS | {
        key: str(tmp_path / "table.csv") if value == "TABLE" else value for key, value in settings.items()
    }
    study = load_study("overnight-118", overrides)
    fast, plain, start, objectives = investment_solver(study), investment_solver(study, plain=True), None, []
    for coalition in (0, 2, 3):
        screened, full = fast.solve(coalition, start), plain.solve(coalition, None)
        assert (screened.failure, full.failure) == (None, None)
        assert screened.objective == pytest.approx(full.objective, rel=1e-6, abs=1e-3)
        assert 1 < len(Findings.from_bytes(screened.start).joined) < len(study.states)
        start = screened.start
        objectives.append(full.objective)
    assert objectives[0] > objectives[1] > objectives[2]


@pytest.mark.slow
def test_the_uk_system_without_options(shared):
    for name, objective in (("uk-curtailment", 5368.304), ("uk-cost", 2852119.836)):
        outcome = investment_solver(load_study(shared / f"studies/investment/{name}.toml")).solve(0, None)
        assert outcome.objective == pytest.approx(objective, abs=0.1)


@pytest.mark.long
def test_the_uk_reference_studies_agree(shared):
    accept(shared, sorted((shared / "studies/investment").glob("uk-*.toml")))


@pytest.mark.long
def test_the_papers_plan_for_81_options_and_ten_scenarios(shared, tmp_path):
    options = [
        {"name": "L", "type": "reinforcement", "corridor": "all", "max_mva": 1000, "cost": 0.5},
        flexibility("F", "all", 1000, activation_cost=35),
    ]
    scenarios = {"table": "../../data/isctep/scenario_gen.ods", "sheet": "wind_scenarios", "renewable_column": "t1"}
    settings = {"options": options, "scenarios": scenarios, "game.method": "plan"}
    results = run(load_study(shared / "studies/investment/uk-cost.toml", settings), tmp_path)
    np.testing.assert_allclose(results.objective, [2_856_525, 2_771_069], rtol=5e-4)
    assert (results.decided[-1, :51] > 0).sum() == 12


@pytest.mark.long
def test_a_game_on_a_workbook_with_transformers_and_shunts(shared, tmp_path):
    (tmp_path / "c60.toml").write_text(f"""
        kind = "investment"
        objective = "curtailment"
        network = {{ source = "{shared}/data/isctep/C60.ods", load_scale = 2.0, ignore = ["storage"] }}
        security = {{ redispatch_limit_mw = 200, voltage_margin_pu = 0.05 }}
        options = [
            {{ name = "F", type = "flexibility", bus = "loads", max_mw = 20 }},
            {{ name = "line", type = "reinforcement", corridor = [2, 24], max_mva = 100 }},
        ]
        groups.flexibility = ["F1", "F2", "F3"]
        game.method = "plan"
    """)
    names = [option.name for option in load_study(tmp_path / "c60.toml").options[:-1]]
    settings = "--set", f"groups.flexibility={names}", "--set", "game.method=exact"
    gridworth("run", tmp_path / "c60.toml", "--out", tmp_path / "out", *settings)
    summary = shown(tmp_path / "out")
    assert summary["players"] == ["flexibility", "line"]
    assert sum(summary["shapley"]) == pytest.approx(summary["empty"] - summary["grand"])
    assert summary["empty"] > summary["grand"] + 1


LIGHT_OUTAGES = {"objective": "cost", "security.contingency_weight": 0.0005}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "stay_outside"),
    [
        (RTS | LIGHT_OUTAGES | {"network.rating_scale": 0.9, "security.redispatch_limit_mw": 10}, True),
        long(RTS | LIGHT_OUTAGES, True),
        long(
            RTS
            | COST
            | {"security.contingency_weight": 0.2, "security.normal_weight": 1, "prices.load_curtailment": 550},
            False,
        ),
        long(
            LIGHT_OUTAGES | {"model": "dc", "security.contingency_weight": 1e-4, "prices.load_curtailment": 1e5}, True
        ),
    ],
)
def test_states_that_are_held_back_a_little_leave_only_their_slope(settings, stay_outside):
    study = load_study("overnight-118", settings)
    fast, plain, start = investment_solver(study), investment_solver(study, plain=True), None
    for coalition in (0, 1):
        screened = fast.solve(coalition, start)
        assert screened.objective == pytest.approx(plain.solve(coalition, None).objective, rel=1e-6)
        start = screened.start
    assert Findings.from_bytes(start).slope.any() == stay_outside
