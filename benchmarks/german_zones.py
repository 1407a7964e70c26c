"""The German day under N-1, from one price zone and from three, and what a battery does to each bill. Needs ../shared.

    python benchmarks/german_zones.py FOLDER [one | three] [ARGUMENTS OF gridworth run]

The zones meet at 50 and 52 degrees north. The market may use 40% of the ratings across each border, which is a round
figure. The results stay in FOLDER, so a second call resumes.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from timing import COMMAND, SHARED, children_cpu_s, timed_process

# isort: split
from gridworth.workflow import load_study

STUDY = SHARED / "studies/portfolios/germany.toml"
MARKETS = {"one": [], "three": ["--set=market.rating_share=0.4"]}

if __name__ == "__main__":
    (folder := Path(sys.argv[1]).absolute()).mkdir(parents=True, exist_ok=True)
    buses = load_study(STUDY).network.buses
    zone = np.take(["south", "middle", "north"], np.digitize(buses.latitude_deg, [50, 52]))
    pd.DataFrame({"bus": buses.name, "zone": zone}).to_csv(folder / "zones.csv", index=False)
    keys = ["kind=redispatch", f"zones.table={folder / 'zones.csv'}", 'congestion.compared_stores=["battery 214"]']
    for name in sys.argv[2:3] or MARKETS:
        words, before_s = [*(f"--set={key}" for key in keys), *MARKETS[name], *sys.argv[3:]], children_cpu_s()
        _, peak_mb = timed_process([COMMAND, "run", STUDY, "--out", folder / name, "--workers=0", *words])
        cpu_s = children_cpu_s() - before_s
        subprocess.run([COMMAND, "show", folder / name], check=True)
        print(f"{name}: {cpu_s:.0f} s of CPU, {peak_mb:.0f} MB\n", flush=True)
