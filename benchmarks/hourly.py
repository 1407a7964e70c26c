"""What an appraisal's kept steps cost: CPU beside a run without them, disk, and room in the report.

    python benchmarks/hourly.py STUDY [KEY=VALUE ...]

Without a study, it packs random prices and flows of California's size, which is the worst case for the page.
"""

import json
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import timing  # noqa: F401 (it limits the threads, and finds the tests' helpers)

# isort: split
from gridworth.workflow import load_study, run
from gridworth.workflow.kinds.appraisal import hourly
from gridworth.workflow.report.figures.steps import step_data
from gridworth.workflow.store.results import read_results

CALIFORNIA = {"step_count": 24, "bus_count": 8_870, "branch_count": 10_823, "coalition_count": 3}


def megabytes(folder):
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file()) / 1e6


def in_page(results):
    data = step_data(results)
    return f"{len(json.dumps(data)) / 1e6:.1f} MB in the page, with one step in {data['stride']}"


def measure(study, folder):
    spent_s, keep = [], hourly.keep_hourly

    def timed(*given):
        began = time.process_time()
        keep(*given)
        spent_s.append(time.process_time() - began)

    hourly.keep_hourly, began = timed, time.process_time()
    run(study, folder, workers=0)
    whole_s, results = time.process_time() - began, read_results(folder)
    print(f"{spent_s[0]:.1f} s of {whole_s:.1f} s of CPU: {whole_s / (whole_s - spent_s[0]):.2f} times a run without")
    print(f"{megabytes(folder / 'results.zarr/hourly'):.1f} MB in the store, {in_page(results)}")
    print(f"The whole page has {results.report.stat().st_size / 1e6:.1f} MB.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as out:
        if sys.argv[1:]:
            measure(load_study(sys.argv[1], dict(each.split("=") for each in sys.argv[2:])), Path(out))
        else:
            from random_steps import random_store

            random_store(folder := Path(out), **CALIFORNIA)
            results = SimpleNamespace(folder=folder, is_complete=True)
            print(f"{megabytes(folder):.1f} MB in the store, {in_page(results)}")
