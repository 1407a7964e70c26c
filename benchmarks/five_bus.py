"""The five-bus game: the fast path beside --plain, and the whole command beside a stock Dask start-up.

five_bus.py [RELEASE]    RELEASE is the command of an install of version 0.1.0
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


def whole_command_s(command):
    with tempfile.TemporaryDirectory() as out:
        return timed_process([command, "run", "five-bus", "--out", out])[0]


if __name__ == "__main__":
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
    for release in sys.argv[1:]:
        turns = [(whole_command_s(release), whole_command_s(COMMAND)) for _ in range(7)]
        before_s, now_s = map(statistics.median, zip(*turns, strict=True))
        print(f"with no flags: {now_s:.2f} s, version 0.1.0 {before_s:.2f} s: {against(before_s / now_s, 2)}")
