"""Stores what a release leaves in its result folders, for test_stored_formats.py.

    python tests/stored/make_archive.py PATH/TO/gridworth tests/stored/format-N-runs.tar.xz [RUN...]

For each run the archive holds `finished/`, `killed/` and `run.json`, which has the study, its overrides, and what
`show --json` printed for both folders.
"""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import NamedTuple


class Run(NamedTuple):
    study: str
    overrides: tuple[str, ...]
    watched: str
    """A pattern of arrays in results.zarr. Once one exists, the driver is watched until it is half-way."""
    half_way: str = "game"
    """What is to be partly done: "game", "dc" (the second game of a redispatch study) or "plans". With none, no
    run is killed."""


FREE_OPTIONS = (
    'options=[{name="L1-3",type="reinforcement",corridor=[1,3],max_mva=100},'
    '{name="L1-4",type="reinforcement",corridor=[1,4],max_mva=100},'
    '{name="F1",type="flexibility",bus=1,max_mw=100,activation_cost=35},'
    '{name="F2",type="flexibility",bus=2,max_mw=100,activation_cost=35}]'
)
SEPARABLE = ('security.normal_state="per-scenario"', "scenarios.renewable_factors=[0.05,0.1,0.16]", FREE_OPTIONS)
FEW_OUTAGES = "security.contingencies=[[1,3],[1,4]]"
SMALL_STAGES = ("stages=[{year=2030},{year=2040,renewable_scale=1.5}]", "snapshots.count=1")
ONE_DAY = 'blocks=[{name="day",first_step=1,steps=24,repeats=365}]'
YEAR = (
    'network.source="../appraisal-small/appraisal-small-network"',
    'profiles={table="../appraisal-small/appraisal-small-profiles.csv",load="load"}',
    'security.contingencies="n-1"',
    'model="dc"',
    "congestion={}",
)
LOG, GAME_LOG, PLAN = "solves/numbers", "game_solves-*/numbers", "records/plan-*"
RUNS = {
    "investment-scenarios": Run("five-bus-cost", (*SEPARABLE, FEW_OUTAGES), LOG),
    "investment-sampled": Run("five-bus", ('game.method="sampled"', "game.budget=80", FEW_OUTAGES), LOG),
    "investment-screened": Run("five-bus", ('game.method="screen"', "game.keep=3", FEW_OUTAGES), LOG),
    "appraisal": Run("appraisal-small", (ONE_DAY,), LOG),
    "redispatch-year": Run("redispatch-small", YEAR, LOG, ""),
    "redispatch-ac": Run("redispatch-small", (), LOG),
    "redispatch-dc": Run("redispatch-small", (), "dc/status", "dc"),
    "scenario-tree-plans": Run("tree-small", ('compare=["inflexible"]', "game={}"), PLAN, "plans"),
    "scenario-tree-game": Run("tree-small", ("compare=[]", 'game.players=["storage","phase-shifter"]'), GAME_LOG),
    "multi-stage-plans": Run("stages-small", (*SMALL_STAGES, "game={}"), PLAN, "plans"),
    "multi-stage-game": Run("stages-small", (*SMALL_STAGES, "compare=[]"), GAME_LOG),
    "tso-dso-plans": Run("tso-dso-small", ('products=["capacity"]', "game={}"), PLAN, "plans"),
    "tso-dso-game": Run("tso-dso-small", ('cases=["tso-led"]', 'products=["capacity"]'), GAME_LOG),
}
KEPT = ("results.zarr", "starts.bin", "driver.json")
STEP_S, PAUSE_S, ATTEMPTS = 0.003, 1.0, 12


def show(program, folder):
    return json.loads(subprocess.check_output([program, "show", folder, "--json"]))


def is_half_way(shown, what):
    if what == "plans":
        return {"proved", "pending"} <= {plan["status"] for plan in shown.get("plans", {}).values()}
    if what == "dc":
        return "dc" in shown and shown["dc"]["done"] < shown["dc"]["coalitions"]
    return shown.get("solves", 0) >= 2 and shown["done"] < shown["coalitions"]


def kill_half_way(command, folder, run, delay_s):
    """False if it was never seen half-way. The driver saves by the clock, so one pause, `delay_s` into its work, makes
    it save even within a short game. It is also stopped while `show` looks, so that it cannot finish meanwhile."""
    shutil.rmtree(folder, ignore_errors=True)
    driver = subprocess.Popen([*command, "--out", folder], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    store, seen = folder / "results.zarr", set()
    try:
        while driver.poll() is None and not any(store.glob(run.watched)):
            time.sleep(STEP_S)
        time.sleep(delay_s)
        driver.send_signal(signal.SIGSTOP)
        time.sleep(PAUSE_S)
        while driver.poll() is None:
            files = [file for pattern in ("status", "*/status", PLAN) for file in store.glob(f"{pattern}/c/0")]
            if (chunks := {(file, file.stat().st_mtime_ns) for file in files}) != seen:
                driver.send_signal(signal.SIGSTOP)
                if is_half_way(show(command[0], folder), run.half_way):
                    return True
                seen = chunks
            driver.send_signal(signal.SIGCONT)
            time.sleep(STEP_S)
        return False
    finally:
        driver.kill()
        driver.wait()


def record(program, run, home):
    command = [program, "run", run.study, "--workers", "0", *(f"--set={each}" for each in run.overrides)]
    subprocess.run([*command, "--out", home / "finished"], check=True, stdout=subprocess.DEVNULL)
    if run.half_way:
        delays_s = (0.03 * (1.5**attempt - 1) for attempt in range(ATTEMPTS))
        if not any(kill_half_way(command, home / "killed", run, delay_s) for delay_s in delays_s):
            sys.exit(f"{home}: the run was never seen half-way")
        (home / "killed/driver.json").write_text(json.dumps({"host": "elsewhere.invalid", "pid": 0, "started": 0.0}))
        os.utime(home / "killed/driver.json", (0, 0))  # silent for so long that nobody waits for its heartbeat
    shown = {folder.name: show(program, folder) for folder in sorted(home.iterdir())}
    for each in shown.values():
        each.pop("report", None)  # a path of this machine
    (home / "run.json").write_text(json.dumps({"study": run.study, "overrides": run.overrides} | shown))


def pack(home, archive):
    """Files of one name stand together, which compresses best. None may tell where it was made."""
    files = [*home.glob("*/run.json")]
    for kept in (path for name in KEPT for path in home.glob(f"*/*/{name}")):
        files += [path for path in (kept, *kept.rglob("*")) if path.is_file()]
    traces = [text.encode() for text in (str(home), sys.prefix, "site-packages", f'"{socket.gethostname()}"')]
    with tarfile.open(archive, "x:xz", preset=9) as tar:
        for file in sorted(files, key=lambda file: (file.name, file.relative_to(home).parts[2:], file)):
            if any(trace in file.read_bytes() for trace in traces):
                sys.exit(f"{file} names this machine")
            entry = tarfile.TarInfo(str(file.relative_to(home)))  # owned by nobody, and dated 1970
            entry.size = file.stat().st_size
            with file.open("rb") as content:
                tar.addfile(entry, content)


if __name__ == "__main__":
    program, archive, *names = sys.argv[1:]
    with tempfile.TemporaryDirectory() as folder:
        for name in names or RUNS:
            record(program, RUNS[name], Path(folder) / name)
        pack(Path(folder), archive)
