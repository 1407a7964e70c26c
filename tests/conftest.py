import fcntl
import os
import pickle
import sys
import time
from pathlib import Path

import pytest

from support import ROOT, gridworth, slow_study

os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

SHARED = ROOT.parent / "shared"


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return failed_if_skipped((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return failed_if_skipped((yield))


def failed_if_skipped(report):
    """In CI with ../shared nothing is missing, so a skip could only hide a broken test."""
    if report.skipped and not hasattr(report, "wasxfail") and os.environ.get("CI") == "true" and SHARED.is_dir():
        report.outcome = "failed"
        report.longrepr = f"{report.longrepr[2]} (no test may skip in CI while ../shared is present)"
    return report


@pytest.fixture(scope="session")
def shared():
    """The folder of outside data and reference values, which stands beside the checkout."""
    if not SHARED.is_dir():
        pytest.skip("../shared is absent")
    return SHARED


@pytest.fixture(scope="session")
def five_bus_run(example_run):
    """(folder, finished command) of the bundled example on two workers. Tests must not change the folder."""
    return example_run("five-bus")


@pytest.fixture(scope="session")
def example_run(tmp_path_factory):
    """Gives (folder, finished command) for a bundled example, which runs once for all test processes."""
    common = tmp_path_factory.getbasetemp()
    common = common.parent if "PYTEST_XDIST_WORKER" in os.environ else common

    def run(name):
        folder, printed = common / f"example-{name}", common / f"example-{name}.pickle"
        with (common / f"example-{name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not printed.exists():
                printed.write_bytes(pickle.dumps(gridworth("run", name, "--out", folder, "--workers", 2)))
        return folder, pickle.loads(printed.read_bytes())

    return run


@pytest.fixture
def five_bus(tmp_path):
    """A copy of the bundled example to edit."""
    from gridworth.cases.examples import copy_example

    return copy_example("five-bus", tmp_path)


@pytest.fixture
def no_report(monkeypatch):
    """For tests of many small runs, in which drawing the figures would take most of the time."""
    monkeypatch.setattr("gridworth.workflow.report.files.write_report", lambda *_: None)


@pytest.fixture
def toys_on_workers(monkeypatch, request):
    monkeypatch.setenv("PYTHONPATH", f"{ROOT / 'tests'}{os.pathsep}{request.path.parent}", prepend=os.pathsep)


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """(words, folder, seconds) of a study of several seconds, run without interruption."""
    words, folder, began = slow_study(5), tmp_path_factory.mktemp("unbroken"), time.monotonic()
    gridworth("run", *words, "--out", folder, "--workers", 2)
    return words, folder, time.monotonic() - began
