"""Proofs, local optima, failures and crashes, on games whose answers are known."""

import numpy as np
import pytest
import zarr

from gridworth.workflow.games import search
from gridworth.workflow.store.results import read_results

from toy_games import ToySolver, play, squared_size


def solves_logged(folder):
    return zarr.open_array(folder / "results.zarr/solves/numbers").shape[0]


def test_proved_coalitions_are_inferred_and_name_their_proof(tmp_path):
    results = play(tmp_path, 6, ToySolver(lambda s: squared_size(s & 7), null_players=56))
    assert solves_logged(tmp_path) == (results.status == "solved").sum() == 8
    assert results.value.values.tolist() == [squared_size(s & 7) for s in range(64)]
    assert all(results.solve[s] == results.solve[s & 7] for s in range(64))


def test_the_lattice_check_mends_an_offender_and_reports_it(tmp_path):
    results = play(tmp_path, 3, ToySolver(int.bit_count, traps={7: (3, 5, 6)}))
    assert results.value.values.tolist() == [s.bit_count() for s in range(8)]
    assert results.improvement.values.tolist() == [0] * 7 + [5]
    assert results.attrs["out_of_order"] == 0


def test_an_offender_that_cannot_be_mended_is_counted(tmp_path):
    results = play(tmp_path, 3, ToySolver(int.bit_count, traps={3: ()}))
    assert results.value[3] == -3
    assert results.attrs["out_of_order"] == 1


def test_a_plain_run_solves_everything_cold_and_mends_nothing(tmp_path):
    results = play(tmp_path, 3, ToySolver(lambda s: (s & 3).bit_count(), null_players=4, traps={3: (1, 2)}), plain=True)
    assert solves_logged(tmp_path) == 8
    assert results.attrs["out_of_order"] == 1


def test_polish_finds_what_the_lattice_check_misses_and_reuses_the_store(tmp_path):
    solver = ToySolver(lambda s: 10 * s.bit_count(), traps={1: (3,)})
    assert play(tmp_path, 3, solver).value[1] == 5
    polished = play(tmp_path, 3, solver, settings={"solve.polish": True})
    assert polished.value[1] == 10
    count = solves_logged(tmp_path)
    assert play(tmp_path, 3, solver, settings={"solve.polish": True}).value[1] == 10
    assert solves_logged(tmp_path) == count


def test_a_start_that_was_not_kept_is_rebuilt(tmp_path, monkeypatch):
    monkeypatch.setattr(search, "MAX_START_BYTES", 0)
    results = play(tmp_path, 3, ToySolver(int.bit_count, traps={7: (3, 5, 6)}))
    assert results.value[7] == 3


def test_a_failure_spoils_only_what_needs_it_and_is_retried(tmp_path):
    results = play(tmp_path, 3, ToySolver(squared_size, failing=(1,)))
    assert results.status.values.tolist() == ["solved", "failed"] + ["solved"] * 6
    assert np.isnan(results.shapley).all()
    np.testing.assert_array_equal(results.pint, [np.nan, 1, 1])
    assert results.toot.values.tolist() == [5, 5, 5]
    assert read_results(tmp_path).games[""].failures() == [("P0", "MemoryError: out of memory")]
    assert play(tmp_path, 3, ToySolver(squared_size)).shapley.values.tolist() == [3, 3, 3]
    assert solves_logged(tmp_path) == 9


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_a_solve_that_crashes_its_worker_fails_alone(tmp_path, toys_on_workers, workers):
    results = play(tmp_path, 6, ToySolver(squared_size, crashing=(7, 11, 44)), workers=workers)
    assert np.flatnonzero(results.status != "solved").tolist() == [7, 11, 44]
    assert all("worker died" in reason for _, reason in read_results(tmp_path).games[""].failures())


@pytest.mark.slow
def test_a_solve_among_many_crashing_ones_is_not_blamed(tmp_path, toys_on_workers):
    crashing = [coalition for coalition in range(1, 15) if coalition % 3]
    solver = ToySolver(squared_size, crashing=tuple(crashing))
    results = play(tmp_path, 4, solver, workers=1, plain=True)
    assert np.flatnonzero(results.status != "solved").tolist() == crashing
