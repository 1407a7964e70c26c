"""N-1 investment studies on large grids, in CPU time: one cold coalition, and whole games beside it. Needs ../shared.

    large_games.py cold [RELEASE]    one coalition; RELEASE is the Python of an install of version 0.1.0
    large_games.py games [NAME ...]  whole commands on two workers

The targets for one coalition were set on a machine where version 0.1.0 takes 6.3 s for "118 AC". With RELEASE, they
are scaled by what it takes here.
"""

import json
import subprocess
import sys

from timing import SHARED, against, timed_run

LARGE = SHARED / "studies/large"
LIMIT = "security.redispatch_limit_mw"
COST = {"objective": "cost", "security.contingency_weight": 0.001}
SAME_OUTAGES = {"security.islanding": "skip", "security.dc_line_outages": False}
"""Those for which the targets were set. Version 0.1.0 has no others, and lacks these keys."""
REFERENCE_S = 6.3


def stock(case):
    security = {"contingencies": "n-1", "redispatch_limit_mw": 100, "unsecurable": "skip"}
    options = [{"name": "F", "type": "flexibility", "bus": 1, "max_mw": 1}]
    return {"model": "dc", "network": {"source": f"pglib:{case}"}, "security": security, "options": options, "game": {}}


STUDIES = {  # the study, its overrides, the target for one coalition in seconds, and that for the game in coalitions
    "118 DC": ("overnight-118", {"model": "dc"}, None, None),
    "118 DC cost": ("overnight-118", {"model": "dc"} | COST, None, None),
    "118 AC": ("overnight-118", {}, None, None),
    "118 AC cost": ("overnight-118", COST, None, None),
    "300 DC": ("overnight-118", stock("case300_ieee"), 23, None),
    "500 DC": (LARGE / "case500-dc.toml", {}, 0.7, None),
    "500 AC": (LARGE / "case500-ac.toml", {}, 44, 4),
    "793 DC": ("overnight-118", stock("case793_goc"), 5.6, None),
    "1354 DC": (LARGE / "case1354-dc.toml", {}, 24, 12),
    "1354 AC": (LARGE / "case1354-ac.toml", {}, 225, 10),
    "1354 AC limited": (LARGE / "case1354-ac.toml", {LIMIT: 200}, None, None),
    "2383 DC": (LARGE / "case2383-dc.toml", {}, 48, None),
}
ONE_COALITION = """
import json, resource, sys, time
from gridworth.workflow import load_study
study = load_study(sys.argv[1], json.loads(sys.argv[2]))
from gridworth.solvers.studies.investment import InvestmentSolver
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


def cold(name, python=sys.executable):
    study, overrides, *_ = STUDIES[name]
    overrides = overrides | (SAME_OUTAGES if python == sys.executable else {})
    said = subprocess.check_output([python, "-P", "-c", ONE_COALITION, str(study), json.dumps(overrides)])
    cpu_s, peak_mb, objective = json.loads(said)
    print(f"{name}: {cpu_s:.1f} s, {peak_mb:.0f} MB, objective {objective:.3f}", flush=True)
    return cpu_s


def coalitions(release=None, *names):
    scale, before = 1.0, {}
    if release:
        print("Version 0.1.0")
        before = {name: cold(name, release) for name in STUDIES if name.startswith("118")}
        scale = before["118 AC"] / REFERENCE_S
        print("This version")
    for name in names or [name for name in STUDIES if name != "1354 AC limited"]:
        cpu_s, target_s = cold(name), STUDIES[name][2]
        if target_s:
            print(f"  beside {target_s * scale:.1f} s: {against(target_s * scale / cpu_s, 1)}", flush=True)
        if name in before:
            print(f"  beside 0.1.0: {against(before[name] / cpu_s, 5 if name == '118 AC cost' else 1)}", flush=True)


def games(*names):
    for name in names or ("500 DC", "500 AC", "1354 DC", "1354 AC", "2383 DC"):
        (study, overrides, _, target), cold_s = STUDIES[name], cold(name)
        words = (f"--set={key}={json.dumps(value)}" for key, value in (overrides | SAME_OUTAGES).items())
        run = timed_run(study, "--workers", "2", *words)
        ratio, summary = (cpu_s := run.cpu_s) / cold_s, run.summary
        verdict = f" (target {target}: {'met' if ratio <= target else 'MISSED'})" if target else ""
        print(f"  {summary['coalitions']} coalitions in {summary['parts']} parts, {summary['part_solves']} solves")
        print(f"  {run.wall_s:.0f} s, {cpu_s:.0f} s of CPU, largest process {run.largest_process_mb:.0f} MB")
        print(f"  as much as {ratio:.1f} cold coalitions{verdict}", flush=True)


if __name__ == "__main__":
    {"cold": coalitions, "games": games}[sys.argv[1]](*sys.argv[2:])
