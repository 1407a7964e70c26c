"""How runs scale: two workers beside one, and the driver's cost as games grow."""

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


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["driver", players]:
            driver_cost(int(players))
        case ["real"]:
            real_solves()
        case _:
            real_solves()
            for players in ("14", "18"):
                subprocess.run([sys.executable, __file__, "driver", players], check=True)
