"""The sampled estimators and the search for the best portfolio, over many seeds, on games that are solved exactly once.

Give a folder to keep those games in, and a second call takes them from there.
"""

import sys
import tempfile
import tomllib
from pathlib import Path

from timing import SHARED

# isort: split
import numpy as np

from gridworth.workflow import load_study, run
from gridworth.workflow.kinds.appraisal.worth import worth_of
from gridworth.workflow.store.results import read_results

from stored_games import STUDIES, part_values, random_costs, record, record_by_part, resampled, searched, stored_game

FORTY = SHARED / "studies/portfolios/rts-forty.toml"
PROJECTS = (
    *("uprate 303-309", "uprate 317-318", "uprate 116-117", "uprate 107-203", "uprate 121-122", "second 303-309"),
    *("second 107-108", "new 317-222", "shifter 303-309", "shifter 318-223", "link 303-213", "battery 303"),
)
SEEDS = 200


def twelve_projects(folder):
    """Twelve of the forty projects, on one day of each month."""
    options = [each for each in tomllib.loads(FORTY.read_text())["options"] if each["name"] in PROJECTS]
    blocks = [
        {"name": f"month {month + 1}", "first_step": 24 * (30 * month + 12) + 1, "steps": 24, "repeats": 30.5}
        for month in range(12)
    ]
    keys = {"options": options, "blocks": blocks, "game": {"method": "exact"}}
    profiles = {"table": str(SHARED / "data/rts-gmlc/profiles.csv")}
    return run(load_study(FORTY, keys | {"profiles": profiles}), folder, workers=0).load()


def print_search(name, values, estimate_of, costs_of):
    found, best, solved = np.array([searched(values, estimate_of(seed), costs_of(seed)) for seed in range(SEEDS)]).T
    is_best, loss = found >= best - 1e-9 * abs(values[-1]), np.max((best - found) / np.where(best > 0, best, 1.0))
    print(f"{name}: the best portfolio in {is_best.mean():.1%}, largest loss {loss:.2%}, {solved.mean():.0f} finalists")


def appraisal(folder):
    values = part_values(twelve_projects(folder))
    for copies, budget, seeds in ((1, 96, SEEDS), (1, 320, SEEDS), (2, 48, SEEDS), (30, 48, SEEDS // 2)):
        figures = record_by_part(np.tile(values, (copies, 1)), budget, seeds)
        print(
            f"{12 * copies} blocks, budget {budget}: coverage {figures[0]:.1%}, of the worst project {figures[1]:.1%}; "
            f"error {figures[2]:.3%} of the saving, stated {figures[3]:.3%}; settled ranks right {figures[4]:.1%}"
        )
    total, costs = values.sum(axis=0), worth_of(read_results(folder)).yearly_cost
    estimates = [resampled(values, 96, seed)[0] for seed in range(SEEDS)]
    print_search("Its own costs", total, estimates.__getitem__, lambda _: costs)
    print_search("Random costs", total, estimates.__getitem__, lambda seed: random_costs(total, seed))


def one_part(name, folder):
    results = stored_game(name, folder).load()
    game, values = f"{name}, {results.sizes['player']} players", results.value.values
    for budget in (8 * results.sizes["player"], 200, 600):
        coverage, ratio = record(results, budget, SEEDS)
        print(f"{game}, budget {budget}: coverage {coverage:.1%}, error ratio {ratio:.2f}")
    estimates = [resampled(values[None], 8 * results.sizes["player"], seed)[0] for seed in range(SEEDS)]
    print_search(f"{game}, random costs", values, estimates.__getitem__, lambda seed: random_costs(values, seed))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        kept = Path(sys.argv[1] if len(sys.argv) > 1 else temporary)
        appraisal(kept / "appraisal")
        for study in STUDIES:
            one_part(study, kept / study.replace(" ", "-"))
