"""Sweeps, and studies that live in memory."""

import json
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from gridworth.workflow import InputError, load_study, open_results, run
from gridworth.workflow.coalition import inspect_coalition
from gridworth.workflow.report.sweep import findings

from support import ROOT, flexibility, gridworth, long, shown, started, wait_until

QUICK = {"model": "dc", "metric": "objective", "game.method": "screen"}
SWEEP = ("--sweep", "network.load_scale=1.1,1.2", "--sweep", "options.F1.max_mw=10,50")


@pytest.mark.long
def test_a_killed_sweep_resumes_on_one_pool_and_equals_single_runs(tmp_path):
    out, log = tmp_path / "out", tmp_path / "log"
    words = ("run", "five-bus", "--set=model=dc", "--set=metric=objective", "--out", out, "--workers", 1)
    with started(*words, *SWEEP, log=log) as driver:
        wait_until(lambda: "Point 2 of 4" in log.read_text())
        driver.kill()
    assert (shown(out)["state"], shown(out)["points"][0]["complete"]) == ("stopped", True)
    said = gridworth(*words, *SWEEP)
    assert (said.stderr.count("Solving on"), "4 of the 4 points are complete" in said.stdout) == (1, True)
    swept = open_results(out).shapley
    assert swept.dims == ("network.load_scale", "options.F1.max_mw", "player")
    at = {"network.load_scale": 1.2, "options.F1.max_mw": 10}
    single = run(load_study("five-bus", at | {"model": "dc", "metric": "objective"}), tmp_path / "single", workers=0)
    np.testing.assert_array_equal(swept.sel(at), single.shapley)
    assert (out / "figures/sweep.svg").exists()
    assert "--sweep was" in gridworth(*words, expect=2).stderr


@pytest.mark.slow
def test_a_sweep_can_grow_and_a_point_that_fails_spares_the_others(tmp_path):
    keys = {"kind": "redispatch", "model": "dc", "network": {"source": "pglib:case5_pjm"}}
    keys["congestion"] = {"players": "unconstrained-opf"}
    first = run(keys, tmp_path, workers=0, sweep={"network.rating_scale": np.array([1.0])}).load()
    with pytest.warns(UserWarning, match="failed"):
        grown = run(keys, tmp_path, workers=0, sweep={"network.rating_scale": [0.01, 1.0]})
    assert (grown.shapley[0].isnull().all(), grown.shapley[1].equals(first.shapley[0])) == (True, True)
    assert "network.rating_scale = 0.01, 1.0. At each point" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(("later", "words"), [([90, 20, 20.01, 0.01], "No others"), ([90, 20, 21, 0], "Some of the")])
def test_only_a_clear_change_of_places_is_told(later, words):
    points = [
        {"players": list("abcd"), "shapley": values, "pint": values, "toot": values}
        for values in ([50, 12, 10, 0], later)
    ]
    assert f"goes to a at every point. {words}" in findings(SimpleNamespace(sweep={"points": points}))[1]


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ({"network.load_scal": [1]}, "did you mean 'load_scale'"),
        ({"network.load_scale": [1, -1]}, "with network.load_scale = -1"),
        ({"network.load_scale": [1, 1.0]}, "that all differ"),
        ({"network.load_scale": 1}, "a list of values"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_solve(tmp_path, sweep, message):
    with pytest.raises(InputError, match=message):
        run("five-bus", tmp_path / "out", sweep=sweep)
    assert not (tmp_path / "out").exists()


def test_runs_without_a_folder_do_not_get_in_each_others_way(tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(tmp_path)
    sizes = (np.int64(10), np.float32(20), 10)
    found = [run(load_study("five-bus", QUICK | {"options.F1.max_mw": size}), workers=0) for size in sizes]
    assert found[0].folder == found[2].folder == "results/five-bus" != found[1].folder


@pytest.mark.slow
@pytest.mark.parametrize("tool", ["pandapower", long("pypsa")])
def test_a_network_in_memory_is_left_as_it_is_and_kept_with_the_results(tmp_path, no_report, tool):
    if tool == "pandapower":
        import pandapower

        network = pandapower.create_empty_network()
        pandapower.create_buses(network, 2, 110, name=["a", "b"])
        pandapower.create_ext_grid(network, 0)
        pandapower.create_load(network, 1, 80)
        pandapower.create_line_from_parameters(network, 0, 1, 1, 0.1, 0.4, 0, 50 / 110 / 3**0.5)
    else:
        import pypsa

        network = pypsa.Network()
        network.add("Bus", ["a", "b"])
        network.add("Generator", "g", bus="a", p_nom=500)
        network.add("Load", "l", bus="b", p_set=80)
        network.add("Line", "ab", bus0="a", bus1="b", x=0.1, s_nom=50)
    before, keys = repr(network), {"kind": "investment", "model": "dc", "objective": "curtailment"}
    results = run(
        keys | {"network": {"source": network}, "options": [flexibility("F", np.str_("b"), np.float64(12))]},
        tmp_path,
        workers=0,
    )
    assert (results.objective.values, repr(network)) == (pytest.approx([30, 18]), before)
    assert str(tmp_path) in (tmp_path / "study.json").read_text()
    assert inspect_coalition(tmp_path, "F", "", None, None, {}).objective == pytest.approx(18)


@pytest.mark.long
def test_the_notebook_runs(tmp_path):
    cells = json.loads((ROOT / "docs/tour.ipynb").read_text())["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    assert "network.load_scale" in subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)


def test_a_plan_that_is_only_not_proved_is_not_called_a_failure(tmp_path, no_report):
    keys = {"compare": [], "game": {}, "network.load_scale": 1.6, "solve.time_limit_s": 0.001}
    with pytest.warns(
        UserWarning, match=r"^these plans are feasible, but not proved to be within solve.gap: stochastic;"
    ):
        assert run(load_study("tree-small", keys), tmp_path, workers=0).status.item() == "not proved"
