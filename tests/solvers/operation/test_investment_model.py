"""Every setting of the investment model, against a second formulation."""

from dataclasses import replace

import numpy as np
import pytest

from gridworth.cases.examples import copy_example
from gridworth.solvers.backends.engine import Engine
from gridworth.solvers.operation.scopf import Scopf
from gridworth.solvers.operation.states import state_data
from gridworth.solvers.outcome import members_of
from gridworth.workflow import load_study

from reference_model import reference_optimum
from support import edit, flexibility, investment_solver, long, reinforcement

OPTIONS = [reinforcement("L", 4, 1, 60, cost=0.5), flexibility("F", 1, 50, cost=0.5, activation_cost=35)]
AWKWARD_BRANCHES = """from_bus,to_bus,r_pu,x_pu,b_pu,g_pu,rating_mva,emergency_rating_mva,tap,shift_deg
1,2,0.002,0.01,0.256,0.01,800,,,
1,3,0.004,0.02,0.512,,700,760,0.98,-2
1,4,0.004,0.02,0.1,,300,330,,
4,1,0.003,0.015,0.2,,400,,,
2,5,0.004,0.02,0.512,,700,,,
3,4,0.004,0.02,0.512,,0,,,
4,5,0.004,0.02,0.512,,800,,,
"""
VARIANTS = {
    "as published": {},
    "curtailment": {"objective": "curtailment"},
    "the equations' defaults": {"security.normal_state": "per-scenario", "security.price_corrective_generation": True},
    "unequal probabilities": {"scenarios.probabilities": [0.2, 0.8], "security.normal_state": "per-scenario"},
    "preventive": {"security.redispatch_limit_mw": 0, "objective": "curtailment"},
    "generator outages": {"security.generator_outages": "all"},
    "no voltage margin": {"security.voltage_margin_pu": 0},
    "spilled wind": {"scenarios.renewable_factors": [4.0, 0.1], "prices.renewable_curtailment": 7},
    "reactive flexibility": {"options": [OPTIONS[0], OPTIONS[1] | {"reactive": True}]},
    "existing flexibility": {
        "existing_flexibility": [{"bus": 1, "capacity_mw": 40, "activation_cost": 9, "reactive": True}]
    },
    "two options on a corridor": {"options": [OPTIONS[0], reinforcement("dear", 1, 4, 900, cost=8)]},
    "emergency ratings": {"security.emergency_ratings": True},
    "merged circuits": {"network.merge_parallel_circuits": True},
    "dc": {"model": "dc"},
    "dc curtailment": {"model": "dc", "objective": "curtailment", "security.generator_outages": ["G3"]},
}


@pytest.fixture(scope="module")
def awkward_study(tmp_path_factory):
    """The five buses, with a phase shifter, unequal circuits drawn both ways, an unrated line and shunts."""
    study = copy_example("five-bus-cost", tmp_path_factory.mktemp("awkward"))
    folder = study.parent / "five-bus-cost-network"
    (folder / "branches.csv").write_text(AWKWARD_BRANCHES)
    edit(folder / "buses.csv", "load_mvar\n", "load_mvar,shunt_mw,shunt_mvar,injection_mvar\n")
    edit(folder / "buses.csv", "500,200", "500,200,5,30,20")
    return study


def solved_in_full(study, coalition):
    members = members_of(coalition | -1 << len(study.options), len(study.projects))
    problem = Scopf(study, state_data(study, tuple(range(len(study.states))), members))
    solution, _ = Engine(study.settings.solve).solve(
        problem.program,
        problem.bounds(members),
        None,
        lambda found: problem.operating_point(found.point.values).check(members),
    )
    return solution.objective, problem.operating_point(solution.point.values), members


def confirmed_optimum(study, coalition):
    objective, plan, members = solved_in_full(study, coalition)
    assert objective == pytest.approx(reference_optimum(study, members, plan), rel=1e-6)
    return objective


@pytest.mark.parametrize("variant", [name if at % 3 == 0 else long(name) for at, name in enumerate(VARIANTS)])
@pytest.mark.slow
def test_the_optimum_equals_that_of_a_second_formulation(awkward_study, variant):
    study = load_study(awkward_study, {"options": OPTIONS} | VARIANTS[variant])
    assert confirmed_optimum(study, 3) < confirmed_optimum(study, 0) - 1


def test_without_a_power_factor_each_load_sheds_at_its_own(five_bus):
    (five_bus.parent / "five-bus-network/system.csv").unlink()
    assert confirmed_optimum(load_study(five_bus), 0) > 579.85


def test_a_solve_does_not_depend_on_those_before_it():
    study = load_study("five-bus-cost")
    fresh, used = investment_solver(study), investment_solver(study)
    start = used.solve(0, None).start
    used.solve(77, start)
    one, other = fresh.solve(68, start), used.solve(68, start)
    assert replace(one, seconds=0) == replace(other, seconds=0)
    assert one.start == other.start


@pytest.mark.parametrize("example", ["five-bus", "five-bus-cost"])
def test_every_proved_coalition_has_the_proving_objective(example):
    solver = investment_solver(load_study(example))
    for coalition in (0, 4, 66, 255):
        proof = solver.solve(coalition, None)
        assert proof.required != proof.allowed
        for other in (proof.required, proof.allowed):
            assert solver.solve(other, proof.start).objective == pytest.approx(proof.objective, rel=1e-7, abs=1e-3)


def test_the_independent_check_catches_each_spoilt_solution():
    _, plan, members = solved_in_full(load_study("five-bus"), 68)
    assert plan.check(members).size_pu < 1e-6
    spoilt = {
        "active power balance": replace(plan, shed_mw=plan.shed_mw * 0.99),
        "power balance": replace(plan, operation=replace(plan.operation, v_pu=plan.operation.v_pu * np.nan)),
        "a branch rating": replace(plan, size=plan.size * (np.arange(8) != 2)),
        "a flexibility limit": replace(plan, size=plan.size * (np.arange(8) != 6)),
        "the redispatch limit": replace(plan, study=load_study("five-bus", {"security.redispatch_limit_mw": 20})),
    }
    for name, bad_plan in spoilt.items():
        found = bad_plan.check(members)
        assert not found.is_tolerable
        assert name in found.of or found.size_pu == np.inf
    assert plan.check(members_of(4, 8)).of == "an option's size"


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"solve.ipopt.max_iter": 3}, "maximum iterations exceeded"),
        ({"solve.time_limit_s": 1e-4}, "time limit"),
        ({"solve.ipopt": {"tol": 1e-30, "acceptable_iter": 1}}, "acceptable level"),
        ({"solve.ipopt": dict.fromkeys(("tol", "constr_viol_tol", "dual_inf_tol", "compl_inf_tol"), 1e9)}, "check"),
    ],
)
def test_only_a_verified_optimum_becomes_a_number(settings, reason):
    outcome = investment_solver(load_study("five-bus", settings)).solve(0, None)
    assert reason in outcome.failure
    assert np.isnan(outcome.objective)
    assert not outcome.metrics
