"""The two papers' plans at full size, in CPU time. Needs ../shared.

plan_speed.py tree [PYTHON TESTS]    The six plans of the tree to 0.1%. PYTHON is that of another install, and TESTS
                                     the tests/ folder of its source, which writes the study in its own keys
plan_speed.py outages [LIMIT_S]      The 120-bus plan to 1%, by the 70% rule and under real N-1
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import COMMAND, SHARED, TESTS, against, children_cpu_s, timed_process

# isort: split
from paper_systems import rwth_study

WRITE_TREE = "import sys, pathlib, paper_systems; print(paper_systems.rts_tree(*map(pathlib.Path, sys.argv[1:])))"


def cpu_s_of(program, study, out, *settings):
    """Prints each plan. None unless all are proved."""
    before_s = children_cpu_s()
    words = [program, "run", study, "--workers=0", f"--out={out}", *(f"--set={each}" for each in settings)]
    timed_process(words, may_be_unfinished=True)
    cpu_s, summary = children_cpu_s() - before_s, json.loads(subprocess.check_output([program, "show", out, "--json"]))
    for name, plan in summary["plans"].items():
        found = f", {plan['total_cost'] / 1e6:,.1f} million" if plan["total_cost"] else ""
        print(f"  {name}: {plan['status']}{found}, gap {plan['gap']}")
    print(*(f"  {sentence}" for sentence in summary["answer"]), sep="\n")
    print(f"  {cpu_s:.0f} s", flush=True)
    return cpu_s if summary["complete"] else None


def tree_cpu_s(folder, python, tests):
    study = subprocess.check_output([python, "-c", WRITE_TREE, SHARED, folder], cwd=tests, text=True).strip()
    return cpu_s_of(Path(python).with_name("gridworth"), study, folder / "out", "solve.time_limit_s=100000")


def tree(folder, *other):
    ours_s = tree_cpu_s(folder / "ours", sys.executable, TESTS)
    if other and (theirs_s := tree_cpu_s(folder / "theirs", *other)) and ours_s:
        print(against(theirs_s / ours_s, 3))


def outages(folder, limit_s=3600):
    """The second run finds the rule's plan again, as its start."""
    study, limit = rwth_study(SHARED, folder), f"solve.time_limit_s={limit_s}"
    cpu_s_of(COMMAND, study, folder / "rule", limit, "compare=[]")
    cpu_s_of(COMMAND, study, folder / "n-1", limit, 'compare=["rating-share"]', 'security={contingencies="n-1"}')


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        {"tree": tree, "outages": outages}[sys.argv[1]](Path(temporary), *sys.argv[2:])
