"""The guard on the empty and the grand coalition, what a folder keeps, and the warning of a long game."""

import numpy as np
import pytest

from gridworth.solvers.backends.engine import Engine
from gridworth.solvers.backends.other_starts import other_starts
from gridworth.solvers.checks.violation import largest
from gridworth.solvers.operation.opf import OptimalPowerFlow
from gridworth.workflow import load_study
from gridworth.workflow.runs import stored_game

from toy_games import ToySolver, play, squared_size

TRUE_VALUES = [3.0] * 3


@pytest.mark.parametrize("traps", [{0: (-1,)}, {0: (2,)}])
def test_a_poor_optimum_of_the_empty_coalition_is_escaped(tmp_path, traps):
    solver = ToySolver(squared_size, traps=traps)
    unguarded = play(tmp_path / "a", 3, solver, is_convex=False, settings={"solve.multistart": False})
    assert unguarded.shapley.values == pytest.approx([3 + 5 / 3] * 3)
    guarded = play(tmp_path / "b", 3, solver, is_convex=False)
    assert (guarded.shapley.values, guarded.improvement[0]) == (pytest.approx(TRUE_VALUES), 5)


def test_a_better_optimum_spreads_to_the_coalitions_that_started_from_the_poor_one(tmp_path):
    class Basins(ToySolver):
        """A solve stays in the basin of its start, and only another start reaches the better one."""

        def solve(self, coalition, start, part):
            is_good = start is not None and start[0] < 0
            found = super().solve(coalition, None, part)
            return type(found)(
                coalition,
                None,
                found.objective - 0.5 * is_good,
                required=coalition,
                allowed=coalition,
                start=found.start - 9 * is_good,
            )

    results = play(tmp_path, 3, Basins(squared_size), is_convex=False)
    assert results.improvement.values == pytest.approx([0.5] * 8)


def test_a_run_without_polishing_keeps_what_polishing_found(tmp_path):
    solver = ToySolver(lambda coalition: 10.0 * coalition.bit_count(), traps={1: (3,)})
    first = play(tmp_path, 3, solver).objective[1]
    polished = play(tmp_path, 3, solver, settings={"solve.polish": True}).objective[1]
    assert (first, polished, play(tmp_path, 3, solver).objective[1]) == (-5, -10, -10)


def test_a_long_game_names_a_quicker_method_at_its_start(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(stored_game, "LONG_RUN_S", 0.1)
    with caplog.at_level("INFO", "gridworth"):
        play(tmp_path, 7, ToySolver(squared_size, seconds=0.001))
    assert caplog.text.index("--set game.method=sampled --set game.budget=56") < caplog.text.index("128/128")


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
