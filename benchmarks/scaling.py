"""How runs scale: two workers beside one, the driver's cost as games grow, and the use of many workers."""

import asyncio
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import SHARED, TESTS, against, timed_run

os.environ["PYTHONPATH"] = TESTS
from toy_games import ToySolver, fill


def real_solves():
    """The UK curtailment game with two scenarios, whose solves take about a second. Needs ../shared."""
    words = [SHARED / "studies/investment/uk-curtailment.toml", "--set", "scenarios.renewable_factors=[0.06, 0.16]"]
    one, two = (timed_run(*words, "--workers", workers) for workers in ("1", "2"))
    each_s = one.summary["solver_seconds"] / one.summary["solves"]
    print(
        f"{one.summary['solves']} solves of {each_s:.2f} s: {one.wall_s:.1f} s on one worker, {two.wall_s:.1f} s on two"
    )
    slowdown = two.summary["solver_seconds"] / one.summary["solver_seconds"]
    print(f"  the same solves take {slowdown:.2f} times as long side by side; ", end="")
    print(f"the two workers are busy {two.summary['solver_seconds'] / 2 / two.wall_s:.0%} of the command")
    print("  two workers:", against(one.wall_s / two.wall_s, 1.7))


def driver_cost(player_count):
    """Every coalition is solved by a stand-in that takes no time, on one real worker."""
    with tempfile.TemporaryDirectory() as out:
        fill(Path(out) / "warm-up", 2, ToySolver(int.bit_count), workers=1)
        began_s = time.process_time()
        fill(Path(out) / "game", player_count, ToySolver(int.bit_count), workers=1)
        each_us = (time.process_time() - began_s) / 2**player_count * 1e6
        files = sum(path.is_file() for path in (Path(out) / "game").rglob("*"))
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"2^{player_count} coalitions: {each_us:.0f} us of driver CPU each, {peak_mb:.0f} MB, {files} files")


async def simulated_workers(address, count):
    from distributed import Worker

    options = {"nthreads": 1, "memory_limit": 0, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    workers = [await Worker(address, silence_logs=50, **options) for _ in range(count)]
    await workers[0].finished()


def worker_use(worker_count, player_count, solve_s):
    """Real Dask workers, all in one other process, whose stand-in solve sleeps."""
    from gridworth.workflow.execution.scheduler import own_scheduler

    with tempfile.TemporaryDirectory() as out, own_scheduler("127.0.0.1", None) as scheduler:
        command = [sys.executable, __file__, "workers", scheduler.address, str(worker_count)]
        workers = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        try:
            scheduler.client.wait_for_workers(worker_count, timeout=180)
            began_s, began_cpu_s = time.perf_counter(), time.process_time()
            fill(Path(out), player_count, ToySolver(int.bit_count, seconds=solve_s), client=scheduler.client)
            wall_s, cpu_s = time.perf_counter() - began_s, time.process_time() - began_cpu_s
        finally:
            workers.kill()
    count = 2**player_count
    print(f"{worker_count} workers, {count} solves of {solve_s} s: {count * solve_s / worker_count / wall_s:.0%} used")
    print(f"  (target 80%); the driver and its scheduler take {cpu_s / count * 1e3:.1f} ms of CPU a task")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["workers", address, count]:
            asyncio.run(simulated_workers(address, int(count)))
        case ["driver", players]:
            driver_cost(int(players))
        case ["real"]:
            real_solves()
        case _:
            real_solves()
            for players in ("14", "18"):
                subprocess.run([sys.executable, __file__, "driver", players], check=True)
            worker_use(64, 12, 1.0)
