"""AC outage states: witnesses from one factorisation, and Ipopt with only the flow limits that matter."""

from dataclasses import replace

import numpy as np
import pytest

from gridworth.solvers.backends.ipopt import Interrupted, IpoptProgram
from gridworth.solvers.operation import chord, solves
from gridworth.solvers.operation.findings import Reach, Starts
from gridworth.solvers.operation.screening import Solvers
from gridworth.workflow import load_study

from support import flexibility, investment_solver, long, reinforcement

OPTIONS = [
    reinforcement("L", 1, 5, 20),
    {"name": "shifter", "type": "phase-shifter", "corridor": [2, 4], "max_angle_deg": 5},
    {"name": "link", "type": "dc-line", "from_bus": 1, "to_bus": 3, "rating_mw": 10, "loss_share": 0.02},
    {"name": "new", "type": "circuit", "from_bus": 6, "to_bus": 14, "r_pu": 0.1, "x_pu": 0.3, "rating_mva": 40},
    flexibility("F", 9, 5),
]


def seeded_study(seed, room, **security):
    """The 14-bus case with tight ratings, some of them on the current, and tight angle limits. `room` scales both."""
    chance = np.random.default_rng(seed)
    outages = {"contingencies": "n-1", "generator_outages": ["generator-2", "generator-4"], "voltage_margin_pu": 0.04}
    settings = {
        "network": {"source": "pglib:case14_ieee", "load_scale": chance.uniform(0.9, 1.1)},
        "security": outages | security,
        "options": OPTIONS,
        "game": {},
    }
    study = load_study("overnight-118", settings)
    branches = study.network.branches
    limit_deg = room * chance.uniform(9, 14, len(branches))
    tighter = replace(
        branches,
        rating_mva=room * branches.rating_mva * chance.uniform(0.4, 0.8, len(branches)),
        limits_current=chance.random(len(branches)) < 0.5,
        angle_min_deg=-limit_deg,
        angle_max_deg=limit_deg,
    )
    return replace(study, network=replace(study.network, branches=tighter))


@pytest.mark.parametrize("seed", [0, 1, *map(long, range(2, 16))])
def test_witnesses_pass_the_check_and_are_found_where_ipopt_sheds_nothing(monkeypatch, seed):
    study = seeded_study(seed, 1.25, **({"redispatch_limit_mw": 80} if seed % 2 else {}))
    solvers, members = Solvers(study, plain=False), study.built([31, 6, 0, 25][seed % 4])
    intact = solvers.solve_master(members, (0,), Starts(), None, np.zeros(1), False, "")
    states, output_mw = tuple(range(1, len(study.states))), intact.master.intact_mw
    reach = Reach(intact.master.size, output_mw, output_mw, np.zeros(len(states), dtype=int))
    factorised, splu = [], chord.splu
    monkeypatch.setattr(chord, "splu", lambda *given, **options: factorised.append(1) or splu(*given, **options))

    found = solvers.witnesses.correct(members, states, reach, intact.starts)
    assert len(factorised) == 1
    np.testing.assert_array_equal(found.is_known, found.excess == 0)
    assert found.violation_pu.max() < 2e-7
    assert not found.shed_mw.any()

    optima = solvers.solve_outages(members, states, reach, Starts(), False).records
    sheds_nothing = optima.is_known & (optima.shed_mw < 1e-4)
    assert 0 < sheds_nothing.sum() < len(states)
    assert not (found.is_known & ~sheds_nothing).any()
    assert found.is_known.sum() >= 0.75 * sheds_nothing.sum()  # the search may miss a state that is barely feasible


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, *map(long, range(2, 8))])
def test_limits_that_are_added_when_broken_give_the_plain_optimum(monkeypatch, seed):
    """With a redispatch limit they are added to master problems too. Few are held at first, so that many are added."""
    study = seeded_study(seed, 1.0, **({"redispatch_limit_mw": 40} if seed % 2 else {}))
    monkeypatch.setattr(solves, "MIN_RATINGS_TO_THIN", 0)
    monkeypatch.setattr(solves, "WATCHED_SHARE", 0.95)
    guarded, stops, solve = [], [], IpoptProgram.solve

    def recorded(self, program, bounds, start, strategy, guard):
        guarded.append(bool(guard))
        try:
            return solve(self, program, bounds, start, strategy, guard)
        except Interrupted as stop:
            stops.append(stop)
            raise

    monkeypatch.setattr(IpoptProgram, "solve", recorded)
    expected = [investment_solver(study, plain=True).solve(coalition, None).objective for coalition in (0, 23)]
    assert not any(guarded)
    solver = investment_solver(study)
    empty = solver.solve(0, None)
    outcomes = empty, solver.solve(23, empty.start), solver.restart(0, empty.start)
    np.testing.assert_allclose([each.objective for each in outcomes], [*expected, expected[0]], rtol=1e-6, atol=1e-3)
    assert expected[0] > expected[1] + 1
    assert max(each.violation_pu for each in outcomes) < 1e-5
    assert any(stop.progress for stop in stops)
