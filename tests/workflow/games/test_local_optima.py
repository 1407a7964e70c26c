"""The guard on the empty and the grand coalition, what a folder keeps, and the warning of a long game."""

import numpy as np
import pytest
from pypower.api import case9

from gridworth.solvers.backends.engine import Engine, other_starts
from gridworth.solvers.checks.violation import largest
from gridworth.solvers.operation.opf import OptimalPowerFlow
from gridworth.workflow import load_study, run

from small_grids import matpower_case
from support import reinforcement
from toy_games import ToySolver, play, squared_size

TRUE_VALUES = [3.0] * 3


@pytest.mark.parametrize("traps", [{0: (-1,)}, {0: (2,)}])
def test_a_poor_optimum_of_the_empty_coalition_is_escaped(tmp_path, traps):
    solver = ToySolver(squared_size, traps=traps)
    unguarded = play(tmp_path / "a", 3, solver, is_convex=False, settings={"solve.multistart": False})
    assert unguarded.shapley.values == pytest.approx([3 + 5 / 3] * 3)
    guarded = play(tmp_path / "b", 3, solver, is_convex=False)
    assert (guarded.shapley.values, guarded.improvement[0]) == (pytest.approx(TRUE_VALUES), 5)


def test_the_guard_finds_the_global_optimum_of_a_grid_with_poor_ones(tmp_path, no_report):
    """case9mod, of Bukhsh, Grothey, McKinnon and Trodden, "Local Solutions of the Optimal Power Flow Problem", 2013."""
    global_optimum, case = 3087.84, case9()
    bus, gen, branch, gencost = (case[name].astype(float) for name in ("bus", "gen", "branch", "gencost"))
    bus[:, 2:4] *= 0.6
    gen[:, 4] = -5
    source = tmp_path / matpower_case(tmp_path, bus=bus, gen=gen, branch=branch, gencost=gencost)

    def costs(name, **solve):
        study = {"kind": "investment", "objective": "cost", "network": {"source": source}, "solve": solve}
        study |= {"security": {"contingencies": []}, "options": [reinforcement("of no use", 1, 4)]}
        return run(study, tmp_path / name, workers=0).objective.values

    assert costs("unguarded", multistart=False)[0] > 1.05 * global_optimum
    assert costs("exact bounds", ipopt={"bound_relax_factor": 0.0}) == pytest.approx([global_optimum] * 2, abs=0.01)
    widened_bounds_save = 3 * 1e-6 * 10_000  # load buses, MW below zero shedding at each, and its price
    assert costs("default") == pytest.approx([global_optimum - widened_bounds_save] * 2, abs=0.01)


def test_a_better_optimum_spreads_to_the_coalitions_that_started_from_the_poor_one(tmp_path):
    class Basins(ToySolver):
        """A solve stays in the basin of its start, and only another start reaches the better one."""

        def solve(self, coalition, start, part):
            is_good = start is not None and int(start) < 0
            found = super().solve(coalition, None, part)
            return type(found)(
                coalition,
                None,
                found.objective - 0.5 * is_good,
                required=coalition,
                allowed=coalition,
                start=b"-9" if is_good else found.start,
            )

    results = play(tmp_path, 3, Basins(squared_size), is_convex=False)
    assert results.improvement.values == pytest.approx([0.5] * 8)


def test_a_run_without_polishing_ends_as_if_none_had_polished(tmp_path):
    solver = ToySolver(lambda coalition: 10.0 * coalition.bit_count(), traps={1: (3,)})
    first = play(tmp_path, 3, solver).objective[1]
    polished = play(tmp_path, 3, solver, settings={"solve.polish": True}).objective[1]
    assert (first, polished, play(tmp_path, 3, solver).objective[1]) == (-5, -10, -5)


@pytest.mark.parametrize(("case", "optimum"), [("case30_ieee", 8208.5), ("case500_goc", 454950)])
def test_every_other_start_reaches_pglibs_optimum(case, optimum):
    study = load_study({"kind": "redispatch", "model": "ac", "network": {"source": f"pglib:{case}"}})
    engine, opf = Engine(study.settings.solve), OptimalPowerFlow(study.network, "ac", np.zeros(0, dtype=int))
    for start in other_starts(len(study.network.buses)):
        with engine.only_from(start):
            solution, _ = engine.solve(
                opf.program, opf.bounds(study.network.branches.rating_mva), None, lambda _: largest({})
            )
        assert solution.objective == pytest.approx(optimum, rel=1e-4)
