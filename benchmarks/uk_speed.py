"""The UK curtailment game: the fast path beside --plain, and its growth with the scenarios. Needs ../shared.

The fast path plays the whole game. --plain is timed on a seeded sample of coalitions, and its total extrapolated.
Both use two processes at once, so that they share the machine alike.
"""

import random
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor

from timing import SHARED, against, timed_run

# isort: split
from python_calamine import CalamineWorkbook

from gridworth.workflow import load_study

from support import investment_solver

STUDY = SHARED / "studies/investment/uk-curtailment.toml"
PLAIN_SAMPLES_AND_TARGETS = {1: (24, 5), 10: (2, 15)}


def plain_seconds(factors, coalition):
    solver = investment_solver(load_study(STUDY, {"scenarios.renewable_factors": factors}), plain=True)
    outcome = solver.solve(coalition, None)
    assert outcome.failure is None, outcome.failure
    return outcome.seconds


if __name__ == "__main__":
    sheet = CalamineWorkbook.from_path(SHARED / "data/isctep/scenario_gen.ods").get_sheet_by_name("wind_scenarios")
    for count in map(int, sys.argv[1:] or (1, 3, 10)):
        factors = [row[1] for row in sheet.to_python()[1 : 1 + count]]
        fast = timed_run(STUDY, "--workers", "2", "--set", f"scenarios.renewable_factors={factors}")
        solver_s, solves = fast.summary["solver_seconds"], fast.summary["solves"]
        print(f"{count} scenarios: {solves} solves, solver {solver_s:.0f} s, command {fast.wall_s:.0f} s, ", end="")
        print(f"largest process {fast.largest_process_mb:.0f} MB", flush=True)
        if count in PLAIN_SAMPLES_AND_TARGETS:
            size, target = PLAIN_SAMPLES_AND_TARGETS[count]
            with ProcessPoolExecutor(2) as pool:
                mean_s = statistics.mean(
                    pool.map(plain_seconds, [factors] * size, random.Random(0).sample(range(128), size))
                )
            print(
                f"  --plain 128 x {mean_s:.1f} s (from {size}): {against(128 * mean_s / solver_s, target)}", flush=True
            )
