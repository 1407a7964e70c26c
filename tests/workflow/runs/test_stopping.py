"""A signal stops a task that runs in the driver's own process, and nothing is made of its broken solves."""

import signal
import threading
import time

import numpy as np
import pytest
from scipy import sparse

from gridworth.solvers.backends.highs import Search, solve_mixed
from gridworth.solvers.modelling.program import LinearForm
from gridworth.workflow import RunError, load_study, open_results, run
from gridworth.workflow.execution import signals
from gridworth.workflow.games import parts
from gridworth.workflow.kinds.redispatch import kind
from gridworth.workflow.runs import dispatcher

from paper_systems import write_tables
from support import CASE, case_study

PATIENCE_S = 20


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(signals, "FINISHING_S", 0.1)


@pytest.mark.slow
def test_a_year_stops_within_a_long_task_and_keeps_those_before_it(tmp_path, monkeypatch, no_report):
    write_tables(tmp_path, profiles={"load": [1.0, 1.1]})
    study = load_study(case_study(tmp_path, CASE), {"profiles": {"table": "profiles.csv", "load": "load"}})
    build, built, deadline = kind._solver, [], time.monotonic() + PATIENCE_S

    def build_the_second_for_long(model, congestion, step, *arguments):
        built.append(step)
        if built == [0, 1]:
            signal.raise_signal(signal.SIGTERM)
            while time.monotonic() < deadline:
                build(model, congestion, step, *arguments).solve(0, None)
        return build(model, congestion, step, *arguments)

    monkeypatch.setattr(dispatcher, "MAX_BATCH_SOLVES", 1)
    monkeypatch.setattr(parts, "OPEN_PARTS_PER_WORKER", 1)
    monkeypatch.setattr(kind, "_solver", build_the_second_for_long)
    with pytest.raises(RunError, match="stopped by SIGTERM"):
        run(study, tmp_path / "out", workers=0)
    assert time.monotonic() < deadline
    assert open_results(tmp_path / "out").attrs["problem"] is None
    assert run(study, tmp_path / "out", workers=0).attrs["complete"]
    assert built == [0, 1, 1]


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
