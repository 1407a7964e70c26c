"""Whole commands of every kind in CPU time, beside another install, in turns. Needs ../shared.

beside.py PYTHON [NAME ...]    PYTHON is that of the other install. Each side runs its own bundled examples
"""

import statistics
import sys
from pathlib import Path

from timing import SHARED, timed_run

STUDIES = {
    **{name: (name,) for name in ("five-bus", "appraisal-small", "redispatch-118")},
    **{name: (name,) for name in ("tree-small", "stages-small", "tso-dso-small")},
    "rts-days": (SHARED / "studies/appraisal/rts-days.toml",),
    "redispatch-year": (SHARED / "studies/appraisal/redispatch-year.toml",),
    "case500-dc": (SHARED / "studies/large/case500-dc.toml", "--set=security.islanding=skip"),
}
TURNS, MAX_RATIO = 3, 1.1

if __name__ == "__main__":
    other = Path(sys.argv[1]).with_name("gridworth")
    for name in sys.argv[2:] or STUDIES:
        words = (*STUDIES[name], "--workers", "0")
        turns = [(timed_run(*words, program=other).cpu_s, timed_run(*words).cpu_s) for _ in range(TURNS)]
        theirs_s, ours_s = map(statistics.median, zip(*turns, strict=True))
        verdict = "met" if ours_s <= MAX_RATIO * theirs_s else "MISSED"
        print(f"{name}: {ours_s:.1f} s against {theirs_s:.1f} s, {ours_s / theirs_s:.2f} times ({verdict})", flush=True)
