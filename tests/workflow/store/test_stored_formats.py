"""Results in every released format still open and resume. The archives hold bundled examples, and never change."""

import shutil

import pytest

from gridworth.workflow import load_study, open_results, run
from gridworth.workflow.store.folder import FORMAT_VERSION

from support import ROOT, gridworth, shown


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_stored_study_opens_and_resumes_without_solving(tmp_path, version):
    shutil.unpack_archive(ROOT / f"tests/stored/format-{version}.zip", tmp_path)
    assert open_results(tmp_path).load().shapley.sel(player="L1-4") == pytest.approx(83.96, abs=0.01)
    before = shown(tmp_path)
    assert "Solving on" not in gridworth("run", "five-bus", "--out", tmp_path).stderr
    assert shown(tmp_path) == before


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
