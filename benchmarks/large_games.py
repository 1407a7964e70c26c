"""N-1 investment studies on large grids, in CPU time: one cold coalition, and whole games beside it. Needs ../shared.

large_games.py cold [NAME ...]   one coalition
large_games.py games [NAME ...]  whole commands on two workers
large_games.py beside PYTHON [cold] [game]
                                 1,354 buses in AC, beside the install of release fd91a02 that has this PYTHON
"""

import json
import subprocess
import sys
from pathlib import Path

from timing import SHARED, against, timed_run

LARGE = SHARED / "studies/large"
LIMIT = "security.redispatch_limit_mw"
COST = {"objective": "cost", "security.contingency_weight": 0.001}
SAME_OUTAGES = {"security.islanding": "skip", "security.dc_line_outages": False}
"""Those for which the targets were set."""


def stock(case):
    security = {"contingencies": "n-1", "redispatch_limit_mw": 100, "unsecurable": "skip"}
    options = [{"name": "F", "type": "flexibility", "bus": 1, "max_mw": 1}]
    return {"model": "dc", "network": {"source": f"pglib:{case}"}, "security": security, "options": options, "game": {}}


STUDIES = {  # the study, its overrides, and the target for the game in cold coalitions
    "118 DC": ("overnight-118", {"model": "dc"}, None),
    "118 DC cost": ("overnight-118", {"model": "dc"} | COST, None),
    "118 AC": ("overnight-118", {}, None),
    "118 AC cost": ("overnight-118", COST, None),
    "300 DC": ("overnight-118", stock("case300_ieee"), None),
    "500 DC": (LARGE / "case500-dc.toml", {}, None),
    "500 AC": (LARGE / "case500-ac.toml", {}, 4),
    "793 DC": ("overnight-118", stock("case793_goc"), None),
    "1354 DC": (LARGE / "case1354-dc.toml", {}, 12),
    "1354 AC": (LARGE / "case1354-ac.toml", {}, 10),
    "1354 AC limited": (LARGE / "case1354-ac.toml", {LIMIT: 200}, None),
    "2383 DC": (LARGE / "case2383-dc.toml", {}, None),
}
ONE_COALITION = """
import json, resource, sys, time
from gridworth.workflow import load_study
study = load_study(sys.argv[1], json.loads(sys.argv[2]))
try:
    from gridworth.solvers.studies.investment import InvestmentSolver
except ImportError:  # release fd91a02
    from gridworth.solvers.studies.investment.solver import InvestmentSolver
from gridworth.solvers.tasks import WorkerCache, run_here
solver = InvestmentSolver(cache := WorkerCache(study))
def solve():
    run_here((screening := solver.screening(0, None, solver.parts[0])).survey(), cache)
    return solver.outcome(0, screening.findings, solver.parts[0], 0, 0)
began = time.process_time()
outcome = solve()
assert outcome.failure is None, outcome.failure
peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
print(json.dumps([time.process_time() - began, peak_mb, outcome.objective]))
"""


def cold(name):
    study, overrides, *_ = STUDIES[name]
    return timed_coalition(name, study, overrides | SAME_OUTAGES)


def timed_coalition(name, study, overrides, python=sys.executable):
    said = subprocess.check_output([python, "-P", "-c", ONE_COALITION, str(study), json.dumps(overrides)])
    cpu_s, peak_mb, objective = json.loads(said)
    print(f"{name}: {cpu_s:.1f} s, {peak_mb:.0f} MB, objective {objective:.3f}", flush=True)
    return cpu_s


def coalitions(*names):
    for name in names or [name for name in STUDIES if name != "1354 AC limited"]:
        cold(name)


def games(*names):
    for name in names or ("500 DC", "500 AC", "1354 DC", "1354 AC", "2383 DC"):
        (study, overrides, target), cold_s = STUDIES[name], cold(name)
        words = (f"--set={key}={json.dumps(value)}" for key, value in (overrides | SAME_OUTAGES).items())
        run = timed_run(study, "--workers", "2", *words)
        ratio, summary = (cpu_s := run.cpu_s) / cold_s, run.summary
        verdict = f" (target {target}: {'met' if ratio <= target else 'MISSED'})" if target else ""
        print(f"  {summary['coalitions']} coalitions in {summary['parts']} parts, {summary['part_solves']} solves")
        print(f"  {run.wall_s:.0f} s, {cpu_s:.0f} s of CPU, largest process {run.largest_process_mb:.0f} MB")
        print(f"  as much as {ratio:.1f} cold coalitions{verdict}", flush=True)


def beside(python, *what):
    study = STUDIES["1354 AC"][0]
    if "cold" in what or not what:
        theirs_s, ours_s = timed_coalition("theirs", study, {}, python), timed_coalition("ours", study, {})
        print(f"one cold coalition: {against(theirs_s / ours_s, 3)}", flush=True)
    if "game" in what or not what:
        theirs = timed_run(study, "--workers", "2", program=Path(python).with_name("gridworth"))
        ours = timed_run(study, "--workers", "2")
        for name, run in (("theirs", theirs), ("ours", ours)):
            print(f"{name}: {run.cpu_s:.0f} s of CPU, {run.summary['part_solves']} solves")
            print(*(f"  {key}: {run.summary[key]}" for key in ("empty", "grand", "shapley")), sep="\n")
        print(f"the game: {against(theirs.cpu_s / ours.cpu_s, 2)}")


if __name__ == "__main__":
    {"cold": coalitions, "games": games, "beside": beside}[sys.argv[1]](*sys.argv[2:])
