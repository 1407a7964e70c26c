"""A day on California's 8,870 buses, beside the prototype large_dispatch.py on the same 24 hours. Needs ../shared.

It times the prototype, one cold coalition, and the whole command for the exact game, each in one process.

The prototype solves every 20th of the outages that may lose load, and extrapolates. It has no projects and no curved
costs, and checks nothing.
"""

import csv
import re
import subprocess
import sys

from appraisal import at_most, cold_solve, told

from timing import SHARED, against, timed_run

STUDY = SHARED / "studies/scale/california.toml"


def prototype_seconds():
    with STUDY.with_name("california-day.csv").open() as table:
        factors = [row["load"] for row in csv.DictReader(table)]
    script, case = SHARED / "tools/baselines/large_dispatch.py", SHARED / "data/cats/CaliforniaTestSystem.m"
    told_by_it = subprocess.check_output([sys.executable, script, case, *factors], text=True)
    return float(re.search(r"(\d+) s in all", told_by_it)[1])


def main():
    print(f"The prototype, both stages: {(prototype_s := prototype_seconds()):.0f} s", flush=True)
    cold_s, cold_mb = cold_solve(STUDY, {})
    print(f"One cold coalition: {cold_s:.0f} s, {cold_mb:.0f} MB, {against(prototype_s / cold_s, 5)}", flush=True)
    run = told("The exact game, to its report", timed_run(STUDY, "--workers", "0"))
    print(f"Beside 64 times the prototype: {against(64 * prototype_s / run.cpu_s, 40)}")
    print(f"Memory against 2 GB: {at_most(run.largest_process_mb / 2000, 1)}")


if __name__ == "__main__":
    main()
