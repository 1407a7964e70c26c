"""Results of earlier releases open whole, and are never resumed. The archives of examples never change."""

import json
import shutil
import tarfile
from dataclasses import replace

import numpy as np
import pytest

from gridworth.cases.network.elements import EnergyLimit, Snapshots
from gridworth.cases.readers.study_file import parse_assignments
from gridworth.cases.studies.expansion.settings import PlanSettings
from gridworth.workflow import InputError, load_study, open_results, run
from gridworth.workflow.coalition import inspect_coalition
from gridworth.workflow.kinds import kind_of
from gridworth.workflow.report.assumptions import assumptions
from gridworth.workflow.report.files import write_report
from gridworth.workflow.report.terminal import results_json
from gridworth.workflow.store.results import read_results

from support import ROOT, gridworth, shown

STORED = ROOT / "tests/stored"
ARCHIVES = ("format-1-runs", "format-2-runs", "model-1-runs")
"""The last is in format 2, from the last release with the first model."""
WORDING = ("answer", "state_in_words", "report")
NOT_RESUMED = "its results are of an earlier release of gridworth, whose model differs"


def runs_in(archive):
    with tarfile.open(STORED / f"{archive}.tar.xz") as tar:
        return [f"{archive}/{name.removesuffix('/run.json')}" for name in tar.getnames() if name.endswith("/run.json")]


RUNS = [name for archive in ARCHIVES for name in runs_in(archive)]


@pytest.fixture(scope="module")
def stored_runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    for archive in ARCHIVES:
        shutil.unpack_archive(STORED / f"{archive}.tar.xz", folder / archive)
    return folder


def record_of(folder):
    return json.loads((folder / "run.json").read_text())


def contents(folder):
    return {
        path: (path.stat().st_mtime_ns, path.is_file() and path.read_bytes()) for path in (folder, *folder.rglob("*"))
    }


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


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_opens_whole_and_is_not_resumed(stored_runs, name):
    record = record_of(stored_runs / name)
    for state in {"finished", "killed"} & set(record):
        folder, before = stored_runs / name / state, record[state] | {"running": False}
        assert_still_holds(now := shown_here(folder), {key: each for key, each in before.items() if key not in WORDING})
        assert ("cannot be resumed" in now["state_in_words"]) == (state == "killed")
        assert open_results(folder).load().attrs["complete"] == (state == "finished")
        files = contents(folder)
        overrides = [each for each in record["overrides"] if not each.startswith(PlanSettings.RETIRED)]
        with pytest.raises(InputError, match=f"{NOT_RESUMED}.*use another --out"):
            run(load_study(record["study"], parse_assignments(overrides)), folder, workers=0)
        assert contents(folder) == files


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_reports(stored_runs, tmp_path, name):
    """The finished ones of the latest archive, and the killed ones of the others."""
    state = "finished" if name.startswith(ARCHIVES[-1]) else "killed"
    results = read_results(shutil.copytree(stored_runs / name / state, tmp_path / "copy"))
    page = write_report(results, kind_of(results)).read_text()
    assert ("not finished" in page) == (state == "killed")
    assert "as an earlier release modelled it" in page


@pytest.mark.parametrize("name", ["appraisal", "scenario-tree-plans", "redispatch-year"])
def test_a_stored_run_is_described_by_the_rules_that_it_was_solved_under(stored_runs, name):
    results = read_results(stored_runs / ARCHIVES[-1] / name / "finished")
    assumed = dict(assumptions(results, kind_of(results)))
    assert assumed["Security"].startswith("Preventive")
    assert "DC lines are not among the branches. Those that would split the grid are left out." in assumed["Outages"]


def test_no_coalition_of_a_stored_run_is_solved_under_the_present_model(stored_runs):
    with pytest.raises(InputError, match=NOT_RESUMED):
        inspect_coalition(stored_runs / ARCHIVES[-1] / "appraisal/finished", "all", "", None, "appraisal-small", {})


@pytest.mark.slow
def test_the_commands_open_a_stored_study_and_refuse_to_resume_it(tmp_path):
    shutil.unpack_archive(STORED / "format-1.zip", folder := tmp_path / "old")
    assert open_results(folder).load().shapley.sel(player="L1-4") == pytest.approx(83.96, abs=0.01)
    (tmp_path / "cluster.toml").write_text('cores = 1\nmemory = "4G"\nwalltime = "01:00:00"\n')
    files = contents(folder)
    for words in (["run"], ["submit", "--cluster", tmp_path / "cluster.toml"]):
        assert NOT_RESUMED in " ".join(gridworth(*words, "five-bus", "--out", folder, expect=2).stderr.split())
    assert contents(folder) == files
    gridworth("report", folder)
    assert shown(folder)["report"] == str(folder / "report.html")


@pytest.mark.parametrize(
    ("name", "cost"), {"garver": 110, "tso-dso-small": 44_282_670, "tree-small": 1_961_218_985}.items()
)
def test_a_stored_plan_opens(tmp_path, name, cost):
    shutil.unpack_archive(STORED / "format-1-plans.tar.xz", tmp_path)
    assert open_results(tmp_path / name).load().total_cost[0] == pytest.approx(cost, abs=1)


def test_the_fingerprint_holds_the_defaults_and_all_of_the_networks_data():
    study = load_study("appraisal-small")
    found, hours = study.fingerprint(), np.ones(2)
    assert (found["security.islanding"], found["security.contingency_weight"]) == ("shed", 0.001)
    assert load_study("appraisal-small", {"security.islanding": "shed"}).fingerprint() == found
    changes = [
        {},
        {"energy_limits": (EnergyLimit("cap", (), upper=5.0),)},
        {"lost_load_price": 3000.0},
        *({"snapshots": Snapshots(("a", "b"), hours, hours, {}, each)} for each in (None, hours, 2 * hours)),
    ]
    prints = {json.dumps(replace(study, network=replace(study.network, **each)).fingerprint()) for each in changes}
    assert len(prints) == len(changes)
