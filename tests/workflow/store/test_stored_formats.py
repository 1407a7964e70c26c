"""Results in every released format still open and resume. The archives hold bundled examples, and never change."""

import json
import runpy
import shutil

import numpy as np
import pytest
import zarr

from gridworth.cases.readers.toml_file import parse_assignments
from gridworth.workflow import load_study, open_results, run
from gridworth.workflow.kinds import kind_of
from gridworth.workflow.report.as_json import results_json
from gridworth.workflow.report.files import write_report
from gridworth.workflow.store.folder import FORMAT_VERSION
from gridworth.workflow.store.results import read_results

from support import ROOT, gridworth, shown

RUNS = runpy.run_path(ROOT / "tests/stored/make_archive.py")["RUNS"]


@pytest.fixture(scope="module", params=range(1, FORMAT_VERSION + 1), ids="format {}".format)
def stored_runs(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    shutil.unpack_archive(ROOT / f"tests/stored/format-{request.param}-runs.tar.xz", folder)
    return folder


def shown_here(folder):
    results = read_results(folder)
    return json.loads(json.dumps(results_json(results, kind_of(results))))


def assert_still_holds(now, before, place=""):
    """Every key of `before` is still there, with the same value."""
    if isinstance(before, dict | list):
        assert isinstance(before, dict) or len(now) == len(before), place
        for key in before if isinstance(before, dict) else range(len(before)):
            assert_still_holds(now[key], before[key], f"{place}.{key}")
    else:
        assert now == (pytest.approx(before, rel=1e-9, abs=1e-9) if isinstance(before, float) else before), place


def logged_solves(folder):
    logs = (file.parent for file in (folder / "results.zarr").glob("*solves*/numbers"))
    return {log.name: (zarr.open_array(log / "numbers")[:], zarr.open_array(log / "sets")[:]) for log in logs}


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_finished_run_of_each_kind_opens_and_resumes_without_solving(stored_runs, name, caplog):
    record, folder = json.loads((stored_runs / name / "run.json").read_text()), stored_runs / name / "finished"
    assert_still_holds(shown_here(folder), record["finished"])
    assert open_results(folder).load().attrs["complete"]
    with caplog.at_level("INFO", "gridworth"):
        run(load_study(record["study"], parse_assignments(record["overrides"])), folder, workers=1)
    assert "Solving on" not in caplog.text
    assert_still_holds(shown_here(folder), record["finished"])


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_killed_run_of_each_kind_reports_and_carries_on_from_what_it_holds(stored_runs, name):
    record, folder = json.loads((stored_runs / name / "run.json").read_text()), stored_runs / name / "killed"
    assert_still_holds(shown_here(folder), record["killed"] | {"running": False})
    results = read_results(folder)
    assert "not finished" in write_report(results, kind_of(results)).read_text()
    before = logged_solves(folder)
    run(load_study(record["study"], parse_assignments(record["overrides"])), folder, workers=0)
    for log, (numbers, _) in before.items():
        after, sets = logged_solves(folder)[log]
        np.testing.assert_array_equal(after[: len(numbers)].ravel(), numbers.ravel())
        fields = zarr.open_group(folder / "results.zarr" / log).attrs["fields"]
        part = after[:, fields.index("part")] if "part" in fields else np.zeros(len(after))
        cells = np.column_stack([part, sets[: len(after), 0]])[after[:, fields.index("is_retry")] == 0]
        assert len(np.unique(cells, axis=0)) == len(cells)
    now, finished = shown_here(folder), record["finished"]
    assert now["complete"]
    for key in {"empty", "grand", "total_cost"} & set(finished):
        assert now[key] == pytest.approx(finished[key], rel=1e-3 if "total_cost" in now else 1e-6, abs=1e-3)
    if "total_cost" not in now:
        assert now["shapley"] == pytest.approx(finished["shapley"], abs=0.01)
    for plan, proved in record["killed"].get("plans", {}).items():
        assert proved["status"] != "proved" or now["plans"][plan] == proved


def test_a_stored_study_opens_and_resumes_without_solving(tmp_path):
    shutil.unpack_archive(ROOT / "tests/stored/format-1.zip", tmp_path)
    assert open_results(tmp_path).load().shapley.sel(player="L1-4") == pytest.approx(83.96, abs=0.01)
    before = shown(tmp_path)
    assert "Solving on" not in gridworth("run", "five-bus", "--out", tmp_path).stderr
    assert shown(tmp_path) == before | {"report": str(tmp_path / "report.html"), "state_in_words": "complete"}


STORED_PLANS = {
    "garver": ({}, 110),
    "tso-dso-small": ({"cases": ["tso-led"], "products": ["capacity"]}, 44_282_670),
    "tree-small": ({"compare": ["inflexible"], "solve.gap": 0.02}, 1_961_218_985),
}


@pytest.fixture
def stored_plans(tmp_path):
    shutil.unpack_archive(ROOT / "tests/stored/format-1-plans.tar.xz", tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", STORED_PLANS)
def test_a_stored_plan_opens_and_resumes_without_solving(stored_plans, name, caplog):
    (settings, cost), before = STORED_PLANS[name], open_results(stored_plans / name).load()
    assert before.total_cost[0] == pytest.approx(cost, abs=1)
    with caplog.at_level("INFO", "gridworth"):
        assert run(load_study(name, settings), stored_plans / name, workers=1).load().equals(before)
    assert "Solving on" not in caplog.text


def test_a_stored_tree_carries_on_from_its_cuts(stored_plans):
    folder = stored_plans / "tree-small"
    before = open_results(folder).sel(plan="stochastic").load()
    after = run(load_study("tree-small", {"compare": [], "game": {}}), folder, workers=0).sel(plan="stochastic")
    assert before.lower_bound < after.lower_bound <= after.total_cost <= before.total_cost
    assert after.status == "proved"
