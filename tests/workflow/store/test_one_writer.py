"""A folder has one writer, and `show` knows whether that is alive."""

import fcntl
import json
import os
import shutil
import threading
import time

import numpy as np
import pytest

from gridworth.solvers.tasks import Task
from gridworth.workflow import InputError, load_study
from gridworth.workflow.errors import FolderLost
from gridworth.workflow.store import lock
from gridworth.workflow.store.arrays import Records
from gridworth.workflow.store.folder import Journal, open_store, open_store_for
from gridworth.workflow.store.ownership import Claim
from gridworth.workflow.store.results import read_results
from gridworth.workflow.store.solve_log import SolveLog, StartFile

from support import assert_same_values, done_count, gridworth, shown, started, wait_until


def contents(folder):
    return {file: (file.stat().st_mtime_ns, file.read_bytes()) for file in folder.rglob("*") if file.is_file()}


def move_to_another_host(folder):
    record = folder / "driver.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"host": "another-node"}))
    os.utime(record, (time.time() - 30,) * 2)


@pytest.mark.parametrize("keeps_lock", [False, True])
@pytest.mark.parametrize("clock_error_s", [-100, 0, 100])
def test_a_driver_on_another_host_blocks_only_while_it_lives(tmp_path, monkeypatch, keeps_lock, clock_error_s):
    monkeypatch.setattr(lock, "SILENCE_S", 0.6)
    monkeypatch.setattr(lock, "WATCH_S", 0.5)
    record = tmp_path / "driver.json"
    record.write_text(json.dumps({"host": "another-node", "pid": 7}))
    os.utime(record, (time.time() + clock_error_s,) * 2)
    with (tmp_path / ".lock").open("w") as held:
        fcntl.flock(held, fcntl.LOCK_EX if keeps_lock else fcntl.LOCK_UN)
        threading.Timer(0.2, record.touch).start()
        with pytest.raises(InputError, match="process 7 on another-node"), lock.drive(tmp_path):
            pass
        with lock.drive(tmp_path):
            assert json.loads(record.read_text())["pid"] == os.getpid()


def test_no_way_of_writing_outlasts_the_claim(tmp_path):
    root = open_store_for(load_study("five-bus"), claim := Claim(tmp_path), plain=False)
    starts, journal = StartFile(claim), Journal(claim, tmp_path, "solve")
    Claim(tmp_path)
    before = contents(tmp_path)
    for write in (
        lambda: root.update_attributes({"complete": True}),
        lambda: root.create_group("prepared", overwrite=True),
        lambda: Records(root, "prepared").put("grid", 1),
        lambda: root.__delitem__("prepared"),
        lambda: claim.remove(tmp_path / "results.zarr/zarr.json"),
        lambda: starts.append(np.ones(3)),
        lambda: journal.keep(Task("task", print, ()), {"x": np.ones(3)}),
    ):
        with pytest.raises(FolderLost):
            write()
    starts.close()
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_a_driver_that_lost_its_folder_leaves_a_damaged_chunk_to_its_successor(five_bus_run, tmp_path):
    out = shutil.copytree(five_bus_run[0], tmp_path / "out")
    root, game = open_store(out, claim := Claim(out)), read_results(out).games[""].game
    os.truncate(out / "results.zarr/solves/numbers/c/0/0", 10)
    before = contents(out)
    with pytest.raises(FolderLost):
        SolveLog(root, claim, "solves", game, {}, warn=lambda _: Claim(out))
    assert contents(out) == before


@pytest.mark.long
def test_a_paused_driver_that_lost_its_folder_writes_nothing_more(unbroken, tmp_path):
    out = tmp_path / "out"
    words = ("run", *unbroken[0], "--out", out)
    with started(*words, "--workers", 1, log=tmp_path / "log") as first:
        wait_until(lambda: done_count(out))
        first.suspend()
        assert "paused as process" in shown(out)["state_in_words"]
        (out / ".lock").unlink()  # as where a lock holds only within its node
        move_to_another_host(out)
        state = shown(out)
        assert (state["state"], state["running"], "to resume" in state["state_in_words"]) == ("stopped", False, True)
        gridworth(*words, "--workers", 0)
        before = contents(out)
        first.resume()
        assert first.wait(30) == 1
    assert "another run has taken this folder over" in (tmp_path / "log").read_text()
    assert contents(out) == before
    assert_same_values(out, unbroken[1])


@pytest.mark.slow
def test_show_says_how_to_get_a_report_that_a_kill_prevented(five_bus_run, tmp_path):
    out = shutil.copytree(five_bus_run[0], tmp_path / "out")
    (out / ".report-due").touch()
    assert f"complete, but its report has not been written; `gridworth report {out}`" in gridworth("show", out).stdout
    gridworth("report", out)
    assert shown(out)["report"] == str(out / "report.html")
