"""Helpers that several test modules share."""

import json
import re
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
import pytest

from gridworth.solvers.studies.investment import InvestmentSolver
from gridworth.solvers.tasks import WorkerCache
from gridworth.workflow import InputError, load_study, open_results
from gridworth.workflow.store.results import read_results, rereading

ROOT = Path(__file__).parents[1]
BROWSER_FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


def long(*values):
    """A case that only `make acceptance` runs."""
    return pytest.param(*values, marks=pytest.mark.long)


def gridworth(*words, expect=0, **options):
    done = subprocess.run(["gridworth", *map(str, words)], capture_output=True, text=True, timeout=3000, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == expect, done.stdout + done.stderr
    return done


def shown(folder):
    return json.loads(gridworth("show", folder, "--json").stdout)


def accept(shared, studies, *arguments):
    command = [sys.executable, shared / "tools/accept.py", *studies, "--", *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert f"{len(studies)} of {len(studies)} agree" in done.stdout, done.stdout + done.stderr


def investment_solver(study, **options):
    return InvestmentSolver(WorkerCache(study), **options)


def faults_of(study, overrides=None):
    with pytest.raises(InputError) as caught:
        load_study(study, overrides)
    return str(caught.value)


def write_files_of(page, folder):
    """The blocks of a page of the manual whose fences name a file."""
    for name, text in re.findall(r"```\w+ (\S+)\n(.*?)```", page.read_text(), re.DOTALL):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))


def wait_until(condition, seconds=60, what="the condition"):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.05)
    return found


def reinforcement(name, start, end, max_mva=100, **more):
    return {"name": name, "type": "reinforcement", "corridor": [start, end], "max_mva": max_mva, **more}


def flexibility(name, bus, max_mw=100, **more):
    return {"name": name, "type": "flexibility", "bus": bus, "max_mw": max_mw, **more}


CASE = """function mpc = triangle
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
1 3 0 0 0 0 1 1 0 230 1 1.1 0.9;
2 2 100 20 0 0 1 1 0 230 1 1.1 0.9;
3 1 150 30 0 0 2 1 0 230 1 1.1 0.9;
];
mpc.gen = [
1 250 0 200 -200 1.02 100 1 400 0;
2 0 0 200 -200 1.01 100 1 300 0;
];
mpc.branch = [
1 2 0.01 0.1 0.02 200 0 0 0 0 1 -360 360;
1 3 0.01 0.1 0.02 110 0 0 0 0 1 -360 360;
2 3 0.01 0.1 0.02 200 0 0 0 0 1 -360 360;
];
mpc.gencost = [
2 0 0 2 10 0 0 0 0 0;
2 0 0 2 30 0 0 0 0 0;
];
"""


def case_study(folder, case, model="dc"):
    """A redispatch study of a MATPOWER case, given as text or bytes."""
    (folder / "case.m").write_bytes(case if isinstance(case, bytes) else case.encode())
    (folder / "study.toml").write_text(f'kind = "redispatch"\nmodel = "{model}"\nnetwork.source = "case.m"\n')
    return folder / "study.toml"


def slow_study(scenarios):
    """Words for a real study of about 32 solves, each of which takes some 30 ms for each scenario."""
    factors = [round(0.05 + 0.1 * scenario / scenarios, 4) for scenario in range(scenarios)]
    return "five-bus-cost", "--set", f"scenarios.renewable_factors={factors}"


def done_count(folder):
    """What `show` would give as done, without the cost of starting it."""
    try:
        games = rereading(folder, lambda: read_results(folder)).games
    except InputError:
        return 0
    return sum(int(game.has_value.sum()) for game in games.values())


def assert_same_values(folder, unbroken):
    ours, theirs = open_results(folder), open_results(unbroken)
    assert ours.attrs["complete"] is True
    for name in ("objective", "status", "worst_bus", "shapley"):
        np.testing.assert_array_equal(ours[name], theirs[name])


@contextmanager
def started(*words, log):
    """A command in the background, which does not outlive the block."""
    with log.open("a") as output:
        process = psutil.Popen(["gridworth", *map(str, words)], stdout=output, stderr=output)
    try:
        yield process
    finally:
        if process.poll() is None:
            process.kill()
        process.wait()
    assert "Traceback" not in log.read_text(), log.read_text()
