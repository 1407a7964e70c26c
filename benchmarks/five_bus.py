"""The five-bus game: the fast path beside --plain, and the whole command beside a stock Dask start-up.

five_bus.py [PYTHON]    PYTHON is that of an install of release fd91a02, whose local runs have no keys. With it, only
                        the two whole commands are timed, in turns
"""

import statistics
import sys
import tempfile

from timing import COMMAND, against, median_run, timed_process, timed_run

STOCK_DASK = """
import sys
from distributed import Client, LocalCluster
from gridworth.workflow import run
addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
with LocalCluster(n_workers=2, threads_per_worker=1, **addresses) as cluster, Client(cluster) as client:
    run("five-bus", sys.argv[1], client=client)
"""
TURNS, MAX_RATIO = 9, 1.1


def whole_command_s(*python):
    with tempfile.TemporaryDirectory() as out:
        return timed_process([*python, "-P", "-m", "gridworth.workflow", "run", "five-bus", "--out", out])[0]


def beside_release(release_python):
    """The first turn only fills the caches, that of bytecode too. PYTHONPATH could make the release load this code."""
    caching = "env", "-u", "PYTHONDONTWRITEBYTECODE"
    sides = (*caching, "-u", "PYTHONPATH", release_python), (*caching, sys.executable)
    turns = [[whole_command_s(*python) for python in sides] for _ in range(1 + TURNS)][1:]
    release_s, now_s = map(statistics.median, zip(*turns, strict=True))
    ratios = [now / release for release, now in turns]
    ratio = statistics.median(ratios)
    print(f"with no flags: {now_s:.2f} s, the release {release_s:.2f} s")
    verdict = f"target at most {MAX_RATIO}: {'met' if ratio <= MAX_RATIO else 'MISSED'}"
    print(
        f"{ratio:.2f} times the release's time ({verdict}); {TURNS} turns gave {min(ratios):.2f} to {max(ratios):.2f}"
    )


def beside_plain():
    fast, plain = median_run("five-bus", "--workers", "1"), timed_run("five-bus", "--workers", "1", "--plain")
    for name, run in (("fast", fast), ("plain", plain)):
        summary = run.summary
        print(
            f"{name}: {summary['solves']} solves, solver {summary['solver_seconds']:.2f} s, command {run.wall_s:.1f} s"
        )
    print("solver time:", against(plain.summary["solver_seconds"] / fast.summary["solver_seconds"], 10))
    for workers in ("0", "2"):
        print(f"command with {workers} workers: {median_run('five-bus', '--workers', workers).wall_s:.1f} s")
    with tempfile.TemporaryDirectory() as out:
        print(
            f"the same on a stock LocalCluster of 2: {timed_process([sys.executable, '-c', STOCK_DASK, out])[0]:.1f} s"
        )
    print(f"--help: {timed_process([COMMAND, '--help'])[0]:.2f} s")


if __name__ == "__main__":
    if sys.argv[1:]:
        beside_release(sys.argv[1])
    else:
        beside_plain()
