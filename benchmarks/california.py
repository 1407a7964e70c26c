"""A day on California's 8,870 buses, beside the prototype large_dispatch.py on the same 24 hours. Needs ../shared.

california.py RESULTS    times the whole command, which plays into a new folder, one cold coalition, and the prototype

The prototype solves every 20th of the outages that may lose load, and extrapolates. It has no projects and no curved
costs, and checks nothing.
"""

import csv
import re
import subprocess
import sys
from pathlib import Path

from appraisal import at_most, cold_solve

from timing import COMMAND, SHARED, against, children_cpu_s, timed_process

STUDY = SHARED / "studies/scale/california.toml"


def prototype_seconds():
    with STUDY.with_name("california-day.csv").open() as table:
        factors = [row["load"] for row in csv.DictReader(table)]
    script, case = SHARED / "tools/baselines/large_dispatch.py", SHARED / "data/cats/CaliforniaTestSystem.m"
    told_by_it = subprocess.check_output([sys.executable, script, case, *factors], text=True)
    return float(re.search(r"(\d+) s in all", told_by_it)[1])


def main(results):
    Path(results).mkdir()
    _, game_mb = timed_process([COMMAND, "run", STUDY, "--out", results, "--workers", "0"])
    print(f"The exact game, to its report: {(game_s := children_cpu_s()):.0f} s, {game_mb:.0f} MB", flush=True)
    cold_s, cold_mb = cold_solve(STUDY, {})
    print(f"One cold coalition: {cold_s:.0f} s, {cold_mb:.0f} MB", flush=True)
    print(f"The prototype, both stages: {(prototype_s := prototype_seconds()):.0f} s")
    print(f"One coalition: {against(prototype_s / cold_s, 5)}. The game: {against(64 * prototype_s / game_s, 40)}")
    print(f"Memory against 2 GB: {at_most(game_mb / 2000, 1)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
