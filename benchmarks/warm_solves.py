"""The CPU time of one warm solve of a day of RTS-GMLC, and HiGHS's share of it. Needs ../shared.

warm_solves.py year     rts-year under the papers' rules. Each coalition starts from one with a project less
warm_solves.py forty    rts-forty. Each coalition is random, and starts from the empty one

HiGHS's share is the time in its `run`: the most that would be left if all else were free.
"""

import sys
import time

import numpy as np
from appraisal import PAPERS_RULES

from gridworth.solvers.backends import highs
from gridworth.solvers.studies.appraisal import AppraisalSolver
from gridworth.solvers.tasks import WorkerCache
from gridworth.workflow import load_study

from timing import SHARED

DAYS, SOLVES_A_DAY = (20, 110, 200, 290), 50
STUDIES = {"year": ("appraisal/rts-year.toml", PAPERS_RULES), "forty": ("portfolios/rts-forty.toml", {})}


def main(name):
    path, keys = STUDIES[name]
    solver, chance = AppraisalSolver(WorkerCache(load_study(SHARED / "studies" / path, keys))), np.random.default_rng(1)
    players, run, in_highs_s = np.arange(len(solver.study.options)), highs.run, []

    def timed_run(model):
        began = time.process_time()
        status = run(model)
        in_highs_s.append(time.process_time() - began)
        return status

    starts = {day: {0: solver.solve(0, None, day).start} for day in DAYS}
    highs.run, began = timed_run, time.process_time()
    for day, known in starts.items():
        for _ in range(SOLVES_A_DAY):
            parent, joining = 0, players[chance.random(len(players)) < 0.5]
            if name == "year":
                parent = int(chance.choice([each for each in known if each.bit_count() < len(players)]))
                joining = chance.choice([at for at in players if not parent >> at & 1], 1)
            outcome = solver.solve(coalition := parent | sum(1 << at for at in joining.tolist()), known[parent], day)
            assert outcome.failure is None, outcome.failure
            known[coalition] = outcome.start
    seconds, count = time.process_time() - began, len(DAYS) * SOLVES_A_DAY
    print(f"{1e3 * seconds / count:.1f} ms a solve, with {len(in_highs_s) / count:.1f} runs of HiGHS")
    print(
        f"HiGHS has {sum(in_highs_s) / seconds:.0%}, so the solve takes {seconds / sum(in_highs_s):.1f} times its share"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
