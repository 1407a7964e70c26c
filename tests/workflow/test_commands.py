"""The command line and the Python functions, as a user meets them."""

import csv
import json
import os
import pty
import shutil
import subprocess
import sys
import warnings

import numpy as np
import pytest
import xarray

from gridworth.workflow import InputError, load_study, open_results, run

from support import edit, gridworth, shown


@pytest.mark.slow
def test_run_prints_the_dashboard_progress_ranking_and_plan(five_bus_run):
    _, done = five_bus_run
    assert "Dashboard: http://127.0.0.1:" in done.stderr
    assert "256/256" in done.stderr
    assert "inferred, 0 failed" in done.stderr
    assert "\x1b" not in done.stderr + done.stdout
    assert "metric: worst-bus" in done.stdout
    assert "Shapley (MW)" in done.stdout
    assert done.stdout.index("L1-4") < done.stdout.index("F1") < done.stdout.index("Plan with all 8")


@pytest.mark.long
def test_a_terminal_gets_a_progress_bar(tmp_path):
    ours, theirs = pty.openpty()
    command = ["gridworth", "run", "five-bus", "--workers", "0", "--out", tmp_path]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=theirs, env=environment)
    os.close(theirs)
    screen = b""
    with os.fdopen(ours, "rb", buffering=0) as terminal:
        while b"256/256" not in screen:
            screen += terminal.read(4096)
        assert process.wait() == 0
    assert b"\x1b[" in screen


@pytest.mark.slow
def test_the_store_opens_in_xarray_without_warnings(five_bus_run):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results = xarray.open_zarr(five_bus_run[0] / "results.zarr", consolidated=False).load()
    assert results.member.dims == results.marginal.dims == ("coalition", "player")
    assert all("units" in variable.attrs for variable in results.data_vars.values())
    assert results.shapley.sel(player="L1-4").attrs["units"] == "MW"
    assert results.value[0] == 0
    assert results.violation.max() < 1e-5
    assert results.attrs["format_version"] == 3
    assert results.attrs["study"]["metric"] == "worst-bus"
    assert {"gridworth", "casadi", "pyomo"} <= set(results.attrs["versions"])
    assert results.attrs["input_hash"].startswith("sha256:")


@pytest.mark.slow
def test_report_writes_the_tables_and_the_plot_again(five_bus_run, tmp_path):
    shutil.copytree(five_bus_run[0] / "results.zarr", tmp_path / "results.zarr")
    gridworth("report", tmp_path)
    with (tmp_path / "tables/shapley.csv").open() as file:
        first = next(csv.DictReader(file))
    assert (first["player"], round(float(first["Shapley (MW)"]))) == ("L1-4", 84)
    assert len((tmp_path / "tables/coalitions.csv").read_text().splitlines()) == 257
    plot = (tmp_path / "figures/marginal_contributions.svg").read_text()
    assert all(mark in plot for mark in ("Shapley", "PINT", "TOOT"))
    assert "data:image/svg+xml" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_another_currency_needs_no_new_solve_and_no_worker(five_bus_run, tmp_path):
    shutil.copytree(five_bus_run[0], tmp_path / "out")
    done = gridworth("run", "five-bus", "--out", tmp_path / "out", "--set", "currency=GBP")
    assert "Solving on" not in done.stderr
    assert shown(tmp_path / "out")["shapley"] == open_results(five_bus_run[0]).shapley.values.tolist()


@pytest.mark.slow
def test_failed_solves_exit_1_with_the_reason_and_no_values(tmp_path):
    words = "run", "five-bus", "--out", tmp_path, "--workers", 0, "--set", "game.method=screen"
    done = gridworth(*words, "--set", "solve.ipopt.max_iter=0", expect=1)
    assert "18 coalitions, such as (no player): Ipopt: maximum iterations exceeded" in done.stdout
    summary = shown(tmp_path)
    assert (summary["complete"], summary["done"], summary["empty"], summary["shapley"]) == (False, 0, None, [None] * 8)
    gridworth(*words)
    assert shown(tmp_path)["complete"] is True


@pytest.mark.slow
def test_bad_input_exits_2_with_all_faults_and_makes_no_folder(five_bus, tmp_path):
    edit(five_bus, "redispatch_limit_mw", "redispach_limit_mw")
    edit(five_bus, "bus = 2", "bus = 22")
    edit(five_bus, '"L1-3"', '"L1-2"')
    done = gridworth("run", five_bus, "--out", tmp_path / "out", expect=2)
    assert "3 faults" in done.stderr
    assert "security.redispach_limit_mw: unknown key; did you mean 'redispatch_limit_mw'?" in done.stderr
    assert "option 'F2': bus: bus '22' does not exist; did you mean '2'?" in done.stderr
    assert "two options have this name" in done.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["run", "five-bs"], "did you mean 'five-bus'"),
        (["show", "."], "no results here"),
        (["examples", "nothing"], "there is no example"),
        (["check", "missing.ods"], "does not exist"),
        (["run", "five-bus", "--set", "polish"], "expected KEY=VALUE"),
        (["run", "five-bus", "--out", "/dev/null/out"], "cannot be used for results"),
    ],
)
def test_mistaken_commands_exit_2(tmp_path, words, message):
    assert message in gridworth(*words, expect=2, cwd=tmp_path).stderr


@pytest.mark.slow
def test_examples_are_listed_copied_and_never_overwritten(tmp_path):
    assert "five-bus-cost" in gridworth("examples").stdout
    gridworth("examples", "five-bus", "--to", tmp_path)
    summary = json.loads(gridworth("check", tmp_path / "five-bus.toml", "--json").stdout)
    assert [summary[key] for key in ("buses", "branches", "load_mw", "load_mvar", "outages")] == [5, 6, 1600, 600, 6]
    assert "is valid" in gridworth("check", tmp_path / "five-bus-network").stdout
    assert "exists already" in gridworth("examples", "five-bus", "--to", tmp_path, expect=2).stderr


@pytest.mark.slow
def test_names_stay_text_in_the_page_and_the_tables(five_bus, tmp_path):
    edit(five_bus, '"F1"', '"=cmd()"')
    edit(five_bus, '"F2"', "'<script>$\\bad$\"'")
    run(five_bus, tmp_path / "out", workers=0)
    assert "<script>" not in (tmp_path / "out/report.html").read_text()
    for table in (tmp_path / "out/tables").iterdir():
        assert not any(cell.startswith("=") for row in csv.reader(table.read_text().splitlines()) for cell in row)


@pytest.mark.slow
def test_run_takes_a_client_and_leaves_it_clean(five_bus_run, tmp_path):
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=2, **loopback) as cluster, Client(cluster) as client:
        results = run(load_study("five-bus"), tmp_path, client=client)
        assert not any(name.startswith("gridworth") for name in cluster.scheduler.worker_plugins)
        with pytest.raises(InputError, match="not both"):
            run("five-bus", tmp_path, client=client, workers=1)
    np.testing.assert_array_equal(results.shapley, open_results(five_bus_run[0]).shapley)


@pytest.mark.slow
def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "from gridworth.workflow import run\nprint(round(float(run('five-bus', workers=1).shapley.sum())))"
    )
    assert subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True).stdout == "216\n"


@pytest.mark.slow
def test_help_loads_nothing_heavy():
    script = "import sys, gridworth.workflow.cli; print({'numpy', 'distributed', 'pydantic'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"


@pytest.mark.slow
def test_show_does_not_load_dask():
    script = "import sys, gridworth.workflow.report.terminal; print({'distributed', 'pandas'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"


@pytest.mark.slow
def test_a_driver_with_workers_does_not_load_pyomo(tmp_path):
    """With SciPy, it would take a tenth of a small run's time."""
    command = [sys.executable, "-X", "importtime", "-m", "gridworth.workflow", "run", "five-bus", "--workers", "1"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert " scipy.sparse." in done.stderr
    assert " pyomo." not in done.stderr
