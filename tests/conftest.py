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


@pytest.fixture(scope="session")
def shared():
    """The folder of outside data and reference values, which stands beside the checkout."""
    folder = ROOT.parent / "shared"
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("../shared is absent")
    return folder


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
def toys_on_workers(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"))


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """(words, folder, seconds) of a study of several seconds, run without interruption."""
    words, folder, began = slow_study(5), tmp_path_factory.mktemp("unbroken"), time.monotonic()
    gridworth("run", *words, "--out", folder, "--workers", 2)
    return words, folder, time.monotonic() - began
