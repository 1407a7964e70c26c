"""A year's appraisal on 256 simulated workers: how busy one driver keeps them. Needs ../shared.

rts-year is first solved for real. Its game is then played again through the real search, dispatcher, scheduler and
store, on real Dask workers that sleep instead of solving and give the recorded outcomes.

many_workers.py [FOLDER]   FOLDER keeps the real run for the next time
"""

import asyncio
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from timing import COMMAND, SHARED, TESTS

os.environ["PYTHONPATH"] = os.pathsep.join([TESTS, str(Path(__file__).parent)])
WORKERS, PROCESSES = 256, 4
SOLVES_S = (2.0, 0.5)


def recorded(folder):
    """The game, and by part and coalition each outcome with the length of its start."""
    from gridworth.solvers.outcome import Outcome
    from gridworth.workflow.games.game import Part
    from gridworth.workflow.games.table import pack_masks
    from gridworth.workflow.store.results import read_results
    from gridworth.workflow.store.solve_log import read_solve_columns

    main, outcomes = read_results(folder).games[""], {}
    solves, sets = read_solve_columns(main.group, "solves"), main.group["solves/sets"][:]
    for at, own in enumerate(sets):
        coalition, required, allowed = pack_masks(own)
        metrics = {name: solves[name][at] for name in main.game.metrics}
        outcome = Outcome(coalition, None, metrics["objective"], metrics, tuple(solves["decisions"][at]), 0.0)
        length = int(solves["start_bytes"][at])
        outcomes[int(solves["part"][at]), coalition] = replace(outcome, required=required, allowed=allowed), length
    return replace(main.game, parts=tuple(map(Part, main.array("part").tolist()))), outcomes


async def simulated_workers(address, outcomes_file):
    import dask

    from gridworth.workflow.execution.access import Tls, WorkerWithoutHttp
    from gridworth.workflow.execution.scheduler import Keys

    from toy_games import outcomes_in

    outcomes_in(outcomes_file)  # once, and not by each of the threads
    # A real worker does this housekeeping on its own core. Here that of all 256 would fill the machine.
    dask.config.set(
        {
            "distributed.worker.profile.enabled": False,
            "distributed.admin.tick.interval": "2s",
            "distributed.admin.system-monitor.interval": "10s",
        }
    )
    options = {
        "nthreads": 1,
        "memory_limit": 0,
        "host": "127.0.0.1",
        "security": Tls.demanding(Keys(*json.load(sys.stdin))),
    }
    workers = [await WorkerWithoutHttp(address, silence_logs=50, **options) for _ in range(WORKERS // PROCESSES)]
    await workers[0].finished()


def replay(game, outcomes_file, solve_s, out):
    from gridworth.workflow import load_study, open_results
    from gridworth.workflow.execution.dask_pool import DaskPool
    from gridworth.workflow.execution.scheduler import new_keys, own_scheduler
    from gridworth.workflow.execution.signals import StopRequest
    from gridworth.workflow.runs.progress import LoggedProgress
    from gridworth.workflow.runs.run import Run
    from gridworth.workflow.store.folder import open_store_for
    from gridworth.workflow.store.ownership import Claim
    from gridworth.workflow.store.solve_log import StartFile

    from toy_games import Mute, Replay

    out.mkdir()
    root = open_store_for(study := load_study("appraisal-small"), claim := Claim(out), plain=False)
    with own_scheduler("127.0.0.1", None, keys := new_keys()) as scheduler, closing(StartFile(claim)) as starts:
        pool = DaskPool(scheduler.client, None, Mute(), scheduler.watch)
        command = [sys.executable, __file__, "workers", scheduler.address, outcomes_file]
        processes = [
            subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL) for _ in range(PROCESSES)
        ]
        try:
            for process in processes:
                with process.stdin as pipe:
                    pipe.write(json.dumps(keys).encode())
            scheduler.client.wait_for_workers(WORKERS, timeout=300)
            began_s, began_cpu_s = time.perf_counter(), time.process_time()
            run = Run(study, False, claim, root, starts, lambda: pool, LoggedProgress(), StopRequest())
            run.play(game, Replay(str(outcomes_file), solve_s))
            wall_s, cpu_s = time.perf_counter() - began_s, time.process_time() - began_cpu_s
        finally:
            for process in processes:
                process.kill()
    count = root["solves/numbers"].shape[0]
    busy = count * solve_s / WORKERS / wall_s
    print(f"{WORKERS} workers, {count:,} solves of {solve_s} s in {wall_s:.0f} s: {busy:.1%} busy (target 90%)")
    print(
        f"  the driver and its scheduler take {cpu_s / wall_s:.0%} of a core, or {cpu_s / count * 1e3:.1f} ms a solve"
    )
    return open_results(out).shapley.values


if __name__ == "__main__":
    if sys.argv[1:2] == ["workers"]:
        asyncio.run(simulated_workers(sys.argv[2], sys.argv[3]))
        sys.exit()
    from gridworth.workflow import open_results

    with tempfile.TemporaryDirectory() as scratch:
        real = Path(sys.argv[1] if sys.argv[1:] else f"{scratch}/real")
        words = [COMMAND, "run", SHARED / "studies/appraisal/rts-year.toml", "--out", real]
        subprocess.run(words, check=True, capture_output=True)
        year, by_cell = recorded(real)
        (file := Path(scratch) / "outcomes").write_bytes(pickle.dumps(by_cell))
        for seconds in SOLVES_S:
            shapley = replay(year, file, seconds, Path(scratch) / str(seconds))
            assert abs(shapley - open_results(real).shapley.values).max() < 1e-3
