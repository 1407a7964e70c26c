"""The CPU time of an appraisal with all its splits by zone, party and hour, beside that without them. Needs ../shared.

zones.py year       rts-year, whose zones are its three areas
zones.py germany    the German day, cut into three zones

The side without the splits keeps no hourly results either.
"""

import sys
import tempfile
from pathlib import Path

from appraisal import at_most

from timing import SHARED, WITHOUT_SPLITS, timed_run

from german_grid import STUDY, write_german_zones  # isort: skip


def main(name):
    with tempfile.TemporaryDirectory() as folder:
        study, flags = SHARED / "studies/appraisal/rts-year.toml", ["--workers", "0"]
        if name == "germany":
            study, flags = SHARED / STUDY, [*flags, "--set", f"zones.table={write_german_zones(SHARED, Path(folder))}"]
        split, whole = (
            timed_run(study, *flags),
            timed_run(study, *flags, *WITHOUT_SPLITS),
        )
    for label, run in (("With the splits", split), ("Without", whole)):
        print(f"{label}: {run.summary['part_solves']:,} solves, {run.cpu_s:.0f} s, {run.largest_process_mb:.0f} MB")
    print(at_most(split.cpu_s / whole.cpu_s, 1.5))


if __name__ == "__main__":
    main(*sys.argv[1:])
