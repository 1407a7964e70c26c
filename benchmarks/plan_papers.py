"""The three planning papers' studies at full size. Needs ../shared.

    python benchmarks/plan_papers.py FOLDER [tree | stages | feeders] [ARGUMENTS OF gridworth run]

The results stay in FOLDER, so a second call resumes.
"""

import subprocess
import sys
from pathlib import Path

from timing import COMMAND, SHARED, timed_process

# isort: split
from paper_systems import rts24a_study, rts_tree, rwth_study

STUDIES = {"tree": rts_tree, "stages": rwth_study, "feeders": rts24a_study}

if __name__ == "__main__":
    for name in sys.argv[2:3] or STUDIES:
        folder = Path(sys.argv[1]) / name
        study = next(folder.glob("*.toml"), None) or STUDIES[name](SHARED, folder)
        wall_s, peak_mb = timed_process(
            [COMMAND, "run", study, "--out", folder / "out", *sys.argv[3:]], may_be_unfinished=True
        )
        subprocess.run([COMMAND, "show", folder / "out"], check=True)
        print(f"{name}: {wall_s:.0f} s, largest process {peak_mb:.0f} MB\n", flush=True)
