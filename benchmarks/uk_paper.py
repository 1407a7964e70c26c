"""The source paper's UK studies with all ten wind scenarios, and a sampled game of all 81 options.

    python benchmarks/uk_paper.py FOLDER [STUDY...]

Needs ../shared. The results stay in FOLDER, so a second call resumes.
"""

import subprocess
import sys
import time
from pathlib import Path

from timing import COMMAND, SHARED

TEN_SCENARIOS = 'scenarios={table="../../data/isctep/scenario_gen.ods",sheet="wind_scenarios",renewable_column="t1"}'
ALL_OPTIONS = (
    'options=[{name="L",type="reinforcement",corridor="all",max_mva=1000,cost=0.5},'
    '{name="F",type="flexibility",bus="all",max_mw=1000,activation_cost=35}]'
)
AUTHORS_CURTAILMENT = ("metric=worst-bus", "security.normal_state=first-scenario")
STUDIES = {
    "plan": ("uk-cost", TEN_SCENARIOS, ALL_OPTIONS, "game.method=plan"),
    "screen": ("uk-curtailment", TEN_SCENARIOS, ALL_OPTIONS, *AUTHORS_CURTAILMENT, "game.method=screen"),
    "curtailment": ("uk-curtailment", TEN_SCENARIOS, *AUTHORS_CURTAILMENT),
    "cost": ("uk-cost", TEN_SCENARIOS),
    "sampled": ("uk-curtailment", ALL_OPTIONS, "game.method=sampled", "game.budget=800"),
}

if __name__ == "__main__":
    for name in sys.argv[2:] or STUDIES:
        study, *settings = STUDIES[name]
        command = [COMMAND, "run", SHARED / f"studies/investment/{study}.toml", "--out", Path(sys.argv[1]) / name]
        began = time.perf_counter()
        subprocess.run([*command, *(f"--set={setting}" for setting in settings)], check=False)
        print(f"{name}: {time.perf_counter() - began:.0f} s\n", flush=True)
