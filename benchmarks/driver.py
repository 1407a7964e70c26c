"""One driver carrying over 100,000 solves of 5 ms: its CPU time beside theirs, and its memory.

The game has 400 parts and 8 players, and no proof spares a solve. The stand-in solves sleep, on 16 worker processes.
The driver's process also holds the Dask scheduler.
"""

import os
import resource
import tempfile
import time
from pathlib import Path

from timing import TESTS

# isort: split
from gridworth.workflow import open_results

from toy_games import ToyParts, ToySolver, fill, squared_size

PARTS, PLAYERS, SOLVE_S, WORKERS = 400, 8, 0.005, 16

if __name__ == "__main__":
    os.environ["PYTHONPATH"] = TESTS
    solver = ToyParts((ToySolver(squared_size, seconds=SOLVE_S),) * PARTS, (1 / PARTS,) * PARTS)
    with tempfile.TemporaryDirectory() as out:
        began_cpu_s, began_s = time.process_time(), time.perf_counter()
        fill(Path(out), PLAYERS, solver, workers=WORKERS)
        cpu_s, wall_s = time.process_time() - began_cpu_s, time.perf_counter() - began_s
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
        assert abs(open_results(out).shapley - PLAYERS).max() < 1e-9
    solves = PARTS * 2**PLAYERS
    share = cpu_s / (solves * SOLVE_S)
    print(f"{solves:,} solves of {SOLVE_S * 1000:g} ms in {wall_s:.0f} s; the driver's CPU time is {cpu_s:.1f} s")
    print(f"that is {share:.1%} of theirs (target 20%: {'met' if share <= 0.2 else 'MISSED'})")
    print(f"the driver's memory: {peak_mb:.0f} MB (target 1,000: {'met' if peak_mb < 1000 else 'MISSED'})")
