"""Which inputs drive the results in which the two papers on plans differ from ours. Needs ../shared.

    python benchmarks/plan_sweeps.py tree|stages [CASE ...]

Both studies are reduced, so that a plan takes seconds. The tree has every fifth day of its five weeks, and few sites.
The 120-bus system has its last stage alone, and a wide gap. Each result comes with the bounds that the gaps leave.
"""

import shutil
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

from timing import SHARED

# isort: split
from gridworth.solvers.studies.expansion.planner import Planner
from gridworth.solvers.studies.expansion.preparation import prepare
from gridworth.solvers.studies.expansion.variant import Variant
from gridworth.solvers.tasks import WorkerCache, run_here
from gridworth.workflow import load_study

from paper_systems import rts_tree, rwth_study

UPGRADED = [2, 6, 7, 23, 24, 27]
"""1-3, 3-9, 3-24, 14-16, 15-16 and 15-24, which the paper's plans upgrade."""
SMALL_TREE = {
    "blocks": [
        {"name": f"day {day}", "first_step": 1 + 24 * day, "steps": 24, "repeats": 51} for day in range(0, 35, 5)
    ],
    "options.1.branch": UPGRADED,
    "options.2.branch": UPGRADED,
    "options.3.branch": [6, 19, 24],
    "options.4.bus": [8, 24],
    "solve.gap": 2e-4,
}
SMOOTH = {"profiles.renewables": "smooth wind"}
NAMEPLATE = {"network.source": "nameplate"}
TREE_CASES = {
    "as it is": {},
    "no outages": {"security.contingencies": "none"},
    "one store": {"options.4.bus": [24]},
    "stores do not correct": {"options.4.corrective": False},
    "no store": {"options.4.cost_per_year": 1e9},
    "smooth wind": SMOOTH,
    "ratings +20%": {"network.rating_scale": 1.2},
    "ratings +50%": {"network.rating_scale": 1.5},
    "nameplate ratings": NAMEPLATE,
    "nameplate ratings, one store": NAMEPLATE | {"options.4.bus": [24]},
    "nameplate ratings, one store, smooth wind": NAMEPLATE | SMOOTH | {"options.4.bus": [24]},
}
LAST_STAGE = {
    "stages": [{"year": 2030, "renewable_scale": 0.97}],
    "snapshots": {"steps": [3461, 223, 454], "weights_h": [4908.8, 591.0, 189.7]},
    "solve.gap": 0.03,
}
"""With the snapshots of the whole study."""
WEIGHTS, TWO_BAYS = {"snapshots.weights_h": [555, 261, 34]}, {"options.1.capital_cost_per_circuit": 8e6}
STAGE_CASES = {
    "as it is": {},
    "the paper's weights": WEIGHTS,
    "those weights, and two bays for a shifter": WEIGHTS | TWO_BAYS,
    "curtailment at 100": {"schedule.curtailment_price": 100},
    "shifters at twice the price": TWO_BAYS | {"options.1.capital_cost_per_mw": 0.06e6},
}


def saving(dearer, cheaper, unit):
    value, least, most = (
        (one - other) / unit
        for one, other in (
            (dearer.total_cost, min(cheaper.total_cost, dearer.total_cost)),
            (dearer.lower_bound, cheaper.total_cost),
            (dearer.total_cost, cheaper.lower_bound),
        )
    )
    return f"{value:.1f} ({max(least, 0):.1f} to {most:.1f})"


def tree_cases(folder, names):
    file, table = rts_tree(SHARED, folder), pd.read_csv(folder / "tree-rts-profiles.csv")
    table["smooth wind"] = table.wind.mean() + 0.7 * (table.wind - table.wind.mean())
    table.to_csv(folder / "tree-rts-profiles.csv", index=False)
    branches = shutil.copytree(folder / "tree-rts-network", folder / "nameplate") / "branches.csv"
    ratings_mva = pd.read_csv(SHARED / "data/rts79/lines.csv").rts_rating_mw
    pd.read_csv(branches).assign(rating_mva=ratings_mva).to_csv(branches, index=False)
    for name in names or TREE_CASES:
        study = load_study(file, SMALL_TREE | TREE_CASES[name])
        planner, cache = Planner(study, study.scope, plain=False), WorkerCache(study)
        rigid, flexible = (
            run_here(planner.plan(Variant(study.tree.probability, ~study.is_flexible | is_free)), cache)
            for is_free in (False, True)
        )
        built = sorted({each["asset"] for each in flexible.built})
        yield f"{name}: option value {saving(rigid, flexible, 1e6)} million, with {', '.join(built)}"


def stage_cases(folder, names):
    """A plan that no changed input bears on is not solved again."""
    file, known = rwth_study(SHARED, folder), {}
    for name in names or STAGE_CASES:
        study, plans = load_study(file, LAST_STAGE | STAGE_CASES[name]), []
        scope, is_kept = run_here(prepare(study), cache := WorkerCache(study))
        for redispatches, has_shifters in ((False, False), (True, False), (False, True), (True, True)):
            bearing = [
                key for key in STAGE_CASES[name] if (has_shifters if key.startswith("options") else redispatches)
            ]
            if (key := (redispatches, has_shifters, *bearing)) not in known:
                variant = Variant(study.tree.probability, is_kept & (~study.is_flexible | has_shifters))
                planner = Planner(study, scope._replace(redispatches=redispatches), plain=False)
                known[key] = run_here(planner.plan(variant), cache)
            plans.append(known[key])
        base, *others = plans
        savings = ", ".join(saving(base, each, base.total_cost / 100) for each in others)
        yield f"{name}: of {base.total_cost / 1e6:.1f} million, redispatch, shifters and both save {savings}%"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        for line in {"tree": tree_cases, "stages": stage_cases}[sys.argv[1]](Path(temporary), sys.argv[2:]):
            print(f"{line} [{time.process_time():.0f} s]", flush=True)
