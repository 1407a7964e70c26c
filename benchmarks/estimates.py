"""The time and memory that `check` estimates, beside a run on one worker. The constants are in
cases/studies/effort.py.

Its arguments are study files, or names from the list below, which needs ../shared. Without any it runs the whole list,
which takes hours.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from many_projects import DATA, study_text

from timing import COMMAND, SHARED, timed_run

STUDIES = {
    "german-redispatch": ("portfolios/germany.toml", "--set=kind=redispatch"),
    "california": ("scale/california.toml",),
    "case9241-dc": ("scale/case9241-dc.toml",),
    "case1354-ac": ("large/case1354-ac.toml",),
    "rts-forty": ("portfolios/rts-forty.toml",),
}
TWO_HUNDRED = "rts-200"
MAX_FACTOR = 3


def beside(what, estimated, measured, units):
    verdict = "met" if 1 / MAX_FACTOR <= estimated / measured <= MAX_FACTOR else "MISSED"
    print(f"  {what}: {estimated:,} {units} for {measured:,.0f}, or {estimated / measured:.2f} times ({verdict})")


def compare(name, study, *words):
    estimate = json.loads(subprocess.check_output([COMMAND, "check", str(study), *words, "--json"]))["estimate"]
    run = timed_run(study, *words, "--workers=1")
    print(f"{name}, with {run.summary.get('part_solves', 0):,} solves:")
    beside("CPU time", estimate["cpu_s"], run.cpu_s, "s")
    beside("Largest process", max(estimate["worker_mb"], estimate["driver_mb"]), run.largest_process_mb, "MB")
    beside("Driver", estimate["driver_mb"], run.driver_mb, "MB")
    sys.stdout.flush()
    return run.summary


def main(folder, names):
    for name in names:
        if name == TWO_HUNDRED:
            (study := folder / "rts-200.toml").write_text(study_text(DATA.resolve(), seed=0))
            compare(name, study)
        elif name in STUDIES:
            summary = compare(name, study := SHARED / "studies" / STUDIES[name][0], *STUDIES[name][1:])
            if name == "case9241-dc":
                options = re.split(r"(?m)^(?=\[\[options\]\])", summary["proposed_options"])[1:7]
                (game := folder / "six-proposals.toml").write_text("\n".join([study.read_text(), *options]))
                compare(f"{name} with six proposals", game)
        else:
            compare(name, name)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), sys.argv[1:] or [*STUDIES, TWO_HUNDRED])
