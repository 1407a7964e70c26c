"""Whole games on seeded small grids: the fast path, with its parts and proofs, against --plain and a second model."""

import numpy as np
import pytest

from gridworth.workflow import load_study, run

from dc_reference import dc_optimum, random_study, random_year
from support import flexibility, investment_solver, long, reinforcement

CIRCUIT = {"name": "new", "type": "circuit", "from_bus": 1, "to_bus": 4, "r_pu": 0.06, "x_pu": 0.24, "rating_mva": 60}


@pytest.mark.parametrize("seed", [0, 1, 2, 3, *map(long, range(4, 120))])
def test_a_dc_game_equals_the_plain_solves_and_a_second_formulation(tmp_path, no_report, seed):
    study = random_study(tmp_path, seed)
    results, plain = run(study, tmp_path / "out", workers=0), investment_solver(study, plain=True)
    assert study.screens_outages
    np.testing.assert_allclose(results.objective, [dc_optimum(study, each) for each in range(16)], rtol=1e-6, atol=2e-3)
    for coalition in (0, 6, 15):
        assert plain.solve(coalition, None).objective == pytest.approx(
            float(results.objective[coalition]), rel=1e-6, abs=2e-3
        )
    assert results.violation.max() <= 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, *map(long, (0, 1, 2, *range(4, 48)))])
def test_a_dc_game_in_a_year_equals_a_second_formulation(tmp_path, no_report, seed):
    study = random_year(tmp_path, seed)
    results = run(study, tmp_path / "out", workers=0)
    assert study.screens_outages
    np.testing.assert_allclose(results.objective, [dc_optimum(study, each) for each in range(32)], rtol=1e-6, atol=2e-3)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(8))
def test_an_ac_game_with_a_unit_a_store_and_shiftable_demand_equals_the_plain_solves(tmp_path, no_report, seed):
    (tmp_path / "year.csv").write_text("load,sun\n1.15,0.4\n1.05,0\n")
    security = {"contingencies": "n-1", "voltage_margin_pu": 0.03, "contingency_weight": 0.01}
    settings = {
        "objective": ["curtailment", "cost"][seed % 2],
        "network": {"source": "pglib:case14_ieee"},
        "profiles": {"table": str(tmp_path / "year.csv"), "load": "load"},
        "security": security | {"redispatch_limit_mw": 10 + 10 * seed, "price_corrective_generation": seed % 4 > 1},
        "options": [
            {"name": "sun", "type": "generator", "bus": 3, "capacity_mw": 90, "profile": "sun", "cost_per_mwh": 2},
            {"name": "store", "type": "storage", "bus": 14, "power_mw": 10, "energy_mwh": 5},
            {"name": "shift", "type": "shiftable-demand", "bus": 4, "share": 0.3, "activation_cost": 20},
        ],
        "game": {"method": "plan"},
    }
    study = load_study("overnight-118", settings)
    results, plain = run(study, tmp_path / "out", workers=0), investment_solver(study, plain=True)
    expected = [plain.solve(coalition, None).objective for coalition in (0, 7)]
    np.testing.assert_allclose(results.objective, expected, rtol=2e-5, atol=0.01)
    assert expected[0] > expected[1] + 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(2), *map(long, range(2, 16))])
def test_an_ac_game_equals_the_plain_solves(tmp_path, no_report, seed):
    chance = np.random.default_rng(seed)
    device = [
        {"name": "shifter", "type": "phase-shifter", "corridor": [1, 5], "max_angle_deg": 5},
        {"name": "capacitor", "type": "compensator", "bus": 14, "q_max_mvar": 15},
        {"name": "link", "type": "dc-line", "from_bus": 1, "to_bus": 3, "rating_mw": 20, "loss_share": 0.02},
        flexibility("F", 3, 15, cost=2, activation_cost=30),
    ][seed % 4]
    security = {"contingencies": "n-1", "voltage_margin_pu": 0.03, "contingency_weight": 0.01}
    settings = {
        "objective": ["curtailment", "cost", "cost"][seed % 3],
        "network": {"source": "pglib:case14_ieee", "load_scale": chance.uniform(1.05, 1.2)},
        "security": security | ({"redispatch_limit_mw": chance.uniform(40, 90)} if seed % 2 else {"islanding": "shed"}),
        "options": [reinforcement("L", 1, 5, 40, cost=seed // 4 % 2), CIRCUIT, device],
        "game": {},
    }
    study = load_study("overnight-118", settings)
    results, plain = run(study, tmp_path, workers=0), investment_solver(study, plain=True)
    for coalition in (0, 5, 7):
        assert plain.solve(coalition, None).objective == pytest.approx(
            float(results.objective[coalition]), rel=2e-5, abs=0.01
        )
    assert results.value[5] > 1


def test_a_circuit_that_harms_gets_a_negative_value(tmp_path, no_report):
    """It draws far more than its rating, so load must be shed wherever it is built."""
    weak = {"name": "weak", "type": "circuit", "from_bus": 1, "to_bus": 4, "x_pu": 0.02, "rating_mva": 5}
    study = random_study(tmp_path, 0, options=[weak, flexibility("F", 4, 20)])
    results = run(study, tmp_path / "out", workers=0)
    np.testing.assert_allclose(results.objective, [dc_optimum(study, each) for each in range(4)], atol=2e-3)
    assert results.shapley.sel(player="weak") < -1
    assert results.attrs["out_of_order"] == 0
