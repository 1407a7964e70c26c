"""A signal stops a task that runs in the driver's own process, and nothing is made of its broken solves."""

import signal
import threading
import time

import numpy as np
import pytest
from scipy import sparse

from gridworth.solvers.backends.highs import Search, solve_mixed
from gridworth.solvers.modelling.assembly import LinearForm
from gridworth.workflow import RunError, load_study, open_results, run
from gridworth.workflow.execution import signals
from gridworth.workflow.kinds.redispatch import year

from paper_systems import write_tables
from support import CASE, case_study

PATIENCE_S = 20


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(signals, "FINISHING_S", 0.1)


def test_a_year_stops_within_a_long_task_and_keeps_those_before_it(tmp_path, monkeypatch, no_report):
    write_tables(tmp_path, profiles={"load": [1.0, 1.1]})
    study = load_study(case_study(tmp_path, CASE), {"profiles": {"table": "profiles.csv", "load": "load"}})
    play, played, deadline = year._play, [], time.monotonic() + PATIENCE_S

    def play_the_second_for_long(*arguments):
        played.append(arguments[2][0][0])
        if played == [0, 1]:
            signal.raise_signal(signal.SIGTERM)
            while time.monotonic() < deadline:
                play(*arguments)
        return play(*arguments)

    monkeypatch.setattr(year, "COALITIONS_PER_TASK", {"dc": 1})
    monkeypatch.setattr(year, "_play", play_the_second_for_long)
    with pytest.raises(RunError, match="stopped by SIGTERM"):
        run(study, tmp_path / "out", workers=0)
    assert time.monotonic() < deadline
    assert open_results(tmp_path / "out").attrs["problem"] is None
    assert run(study, tmp_path / "out", workers=0).attrs["complete"]
    assert played == [0, 1, 1]


def test_a_hard_milp_is_abandoned():
    """A market split problem, which branch and bound cannot finish."""
    matrix = np.random.default_rng(0).integers(1, 100, (6, 60)).astype(float)
    half, zeros = matrix.sum(axis=1) // 2, np.zeros(60)
    form = LinearForm(zeros + 1, 0.0, sparse.csr_array(matrix), 0 * half, half, half, zeros, zeros + 1, zeros == 0)
    began = time.monotonic()
    with signals.deferred_stop(0) as stop, pytest.raises(RunError, match="stopped by SIGINT"), stop.abandoning_solves():
        threading.Timer(0.1, signal.raise_signal, [signal.SIGINT]).start()
        solve_mixed(form, Search(0.0, PATIENCE_S))
    assert time.monotonic() - began < PATIENCE_S / 2
