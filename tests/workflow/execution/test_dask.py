"""The dashboard, a cluster that is already there, and what travels to the workers."""

import re
import shutil
import socket

import pytest
import zarr
from distributed import Client, LocalCluster
from distributed.diagnostics.plugin import SchedulerPlugin

from gridworth.solvers.tasks import Task, one
from gridworth.workflow.execution.signals import StopRequest
from gridworth.workflow.execution.steps import StepRunner
from gridworth.workflow.runs.driver import Placement
from gridworth.workflow.store.arrays import Records
from gridworth.workflow.store.ownership import Claim

from support import BROWSER_FLAGS, assert_same_values, done_count, gridworth, slow_study, started, wait_until
from toy_games import Mute, ToySolver, double_or_die, play, squared_size, wait_for_file


@pytest.fixture
def cluster(toys_on_workers):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=8, **loopback) as running:
        yield running


@pytest.mark.slow
def test_the_dashboard_shows_named_tasks_during_a_run(tmp_path):
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    log = tmp_path / "log"
    tasks_drawn = """() => window.Bokeh?.documents[0] && [...Bokeh.documents[0].all_models].some(
        model => model.data?.duration?.length && model.data.name?.includes("solve_AC_investment_game"))"""
    with started("run", *slow_study(30), "--out", tmp_path / "out", "--workers", 1, log=log), sync_playwright() as tool:
        link = wait_until(lambda: re.search(r"http://127\.0\.0\.1:\d+/status", log.read_text()))[0]
        page = tool.chromium.launch(executable_path=chromium, args=BROWSER_FLAGS).new_page()
        page.goto(link)
        assert page.wait_for_function(tasks_drawn, timeout=60_000).json_value() is True
        page.screenshot(path=tmp_path / "dashboard.png")
        assert done_count(tmp_path / "out") < 256


@pytest.mark.long
def test_run_joins_a_scheduler(cluster, five_bus_run, tmp_path):
    gridworth("run", "five-bus", "--scheduler", cluster.scheduler_address, "--out", tmp_path)
    assert_same_values(tmp_path, five_bus_run[0])
    wait_until(lambda: not cluster.scheduler.tasks, 5)


@pytest.mark.long
def test_a_scheduler_that_is_not_there_is_no_hang(tmp_path):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        assert address in gridworth("run", "five-bus", "--scheduler", address, "--out", tmp_path, expect=1).stderr


class Census(SchedulerPlugin):
    most_tasks = most_processing = 0

    def start(self, scheduler):
        self.scheduler = scheduler

    def transition(self, *_, **__):
        self.most_tasks = max(self.most_tasks, len(self.scheduler.tasks))
        self.most_processing = max(
            self.most_processing, sum(len(w.processing) for w in self.scheduler.workers.values())
        )


@pytest.mark.slow
def test_tasks_in_flight_fill_the_workers_and_are_bounded_and_batched(cluster, tmp_path):
    """--plain makes all solves ready at once, so the size of a batch does not hang on the machine's speed."""
    census = Census()
    census.start(cluster.scheduler)
    cluster.scheduler.add_plugin(census)
    with Client(cluster) as client:
        play(tmp_path, 12, ToySolver(squared_size, seconds=0.003), client=client, plain=True)
    assert 8 <= census.most_processing <= 16
    assert census.most_tasks <= 48
    assert cluster.scheduler.n_tasks < 2**12 / 8


@pytest.mark.slow
def test_a_task_that_kills_its_worker_fails_only_its_own_plan(toys_on_workers, tmp_path):
    algorithms = {
        name: one(Task(name, double_or_die, (number,), keep_as=name))
        for name, number in (("a", 1), ("b", -1), ("c", 3))
    }
    records = Records(zarr.create_group(tmp_path), "kept")
    with Placement(workers=1).open(None, Claim(tmp_path), Mute()) as pool:
        results = dict(StepRunner(lambda: pool, StopRequest(), lambda: None).run(algorithms, records))
    assert (results["a"], results["c"], records.names()) == (2, 6, ["a", "c"])
    assert "b: its worker died" in str(results["b"])


@pytest.mark.slow
def test_a_task_counts_as_busy_time_while_it_runs_and_only_once(toys_on_workers, tmp_path):
    class Accountant(Mute):
        def account(self, usage, **_):
            self.usage = usage

    with Placement(workers=1).open(None, Claim(tmp_path), books := Accountant()) as pool:
        for ticket in ("running", "queued"):
            pool.submit(ticket, "wait", wait_for_file, tmp_path / "go")
        try:
            wait_until(lambda: not pool.collect(0.1) and books.usage.busy_hours > 1 / 3600, what="a busy second")
            assert books.usage.busy_hours <= books.usage.worker_hours
        finally:
            (tmp_path / "go").touch()
        waited = []
        wait_until(lambda: waited.extend(pool.collect(0.1)) or len(waited) == 2)
    assert books.usage.busy_hours == pytest.approx(sum(hours for _, hours in waited), abs=0.5 / 3600)
