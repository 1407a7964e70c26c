"""Kills, damage and a full disk end, after resuming, with the values of an unbroken run."""

import os
import random
import shutil
import signal
import subprocess
import time

import psutil
import pytest

from gridworth.workflow import open_results

from support import assert_same_values, done_count, edit, gridworth, long, shown, slow_study, started, wait_until


@pytest.fixture
def copied(unbroken, tmp_path):
    return shutil.copytree(unbroken[1], tmp_path / "out")


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, *map(long, range(1, 20))])
def test_sigkill_of_the_driver_loses_nothing(unbroken, tmp_path, seed):
    words, reference, seconds = unbroken
    out, done = tmp_path / "out", 0
    with started("run", *words, "--out", out, "--workers", 2, log=tmp_path / "log") as driver:
        moment = time.monotonic() + random.Random(seed).uniform(0.05, 0.95) * seconds
        while time.monotonic() < moment - 0.3:
            done = max(done, done_count(out))
            time.sleep(0.2)
        time.sleep(max(moment - time.monotonic(), 0))
        workers = driver.children(recursive=True)
        driver.kill()
    assert done_count(out) >= done
    wait_until(lambda: not any(is_alive(worker) for worker in workers), 15, "the workers to end")
    gridworth("run", *words, "--out", out, "--workers", seed % 3)
    assert_same_values(out, reference)


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.slow
def test_a_killed_worker_is_replaced_and_a_second_driver_is_refused(unbroken, tmp_path):
    words, out = ("run", *unbroken[0], "--out", tmp_path / "out"), tmp_path / "out"
    with started(*words, "--workers", 1, log=tmp_path / "log") as driver:
        wait_until(lambda: done_count(out))
        driver.suspend()  # or a fast machine would finish before the second driver has loaded
        family = [driver, *driver.children(recursive=True)]
        listeners = [link for member in family for link in member.net_connections() if link.status == "LISTEN"]
        assert {link.laddr.ip for link in listeners} == {"127.0.0.1"}
        family[-1].kill()
        assert f"another run (process {driver.pid} on " in gridworth(*words, expect=2).stderr
        driver.resume()
        assert driver.wait(120) == 0
    assert_same_values(out, unbroken[1])


@pytest.mark.slow
@pytest.mark.parametrize("stop", [long(signal.SIGINT), signal.SIGTERM])
def test_a_signal_saves_and_exits_1(tmp_path, stop):
    out = tmp_path / "out"
    with started("run", *slow_study(20), "--out", out, "--workers", 1, log=tmp_path / "log") as driver:
        wait_until(lambda: done_count(out))
        running = gridworth("show", out).stdout
        assert all(text in running for text in ("running as process", "Dashboard: http://127.0.0.1:", "ssh -N -L"))
        driver.send_signal(stop)
        assert driver.wait(20) == 1
    assert f"stopped by {stop.name}" in (tmp_path / "log").read_text()
    summary = shown(out)
    assert (summary["complete"], summary["running"], summary["shapley"]) == (False, False, [None] * 8)
    assert 0 < summary["done"] < 256
    gridworth("report", out)
    assert "not finished" in (out / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("chunk", [*map(long, ["objective/c/0", "shapley/c/0", "status/c/0"]), "solves/numbers/c/0/0"])
@pytest.mark.parametrize("harm", ["truncate", long("delete")])
def test_a_damaged_chunk_is_named_and_mended(unbroken, copied, chunk, harm):
    file = copied / "results.zarr" / chunk
    if harm == "truncate":
        os.truncate(file, file.stat().st_size // 2)
        assert f"{file} is damaged" in gridworth("show", copied, expect=1).stderr
    else:
        file.unlink()
    gridworth("run", *unbroken[0], "--out", copied, "--workers", 0)
    assert_same_values(copied, unbroken[1])


@pytest.mark.long
def test_lost_shares_are_solved_again(unbroken, copied):
    (copied / "results.zarr/solves/shares/c/0").unlink()
    assert "shares/c/0 is missing" in gridworth("run", *unbroken[0], "--out", copied, "--workers", 0).stderr
    assert open_results(copied).shapley_by_outage.equals(open_results(unbroken[1]).shapley_by_outage)


@pytest.mark.slow
def test_damaged_metadata_is_named(unbroken, copied):
    (copied / "results.zarr/zarr.json").write_text('{"attributes": ')
    assert "zarr.json is damaged" in gridworth("run", *unbroken[0], "--out", copied, expect=1).stderr
    assert (copied / "results.zarr/solves/numbers/c/0/0").exists()


@pytest.mark.long
def test_a_full_disk_is_named_and_the_run_resumes_once_there_is_room(unbroken, tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=600k", "tmpfs", disk], capture_output=True).returncode:
        pytest.skip("a small file system cannot be mounted without root")
    try:
        words = "run", *unbroken[0], "--out", disk / "out", "--workers", 0
        assert "No space left on device" in gridworth(*words, expect=1).stderr
        assert 0 < shown(disk / "out")["done"] < 256
        subprocess.run(["mount", "-o", "remount,size=50m", disk], check=True)
        (disk / "out/starts.bin").unlink()  # as a user short of space may
        gridworth(*words)
        assert_same_values(disk / "out", unbroken[1])
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.slow
def test_changed_inputs_are_refused_by_name(five_bus_run, five_bus, tmp_path):
    out = shutil.copytree(five_bus_run[0], tmp_path / "out")
    gridworth("run", five_bus, "--out", out, "--workers", 1, "--set", "solve.time_limit_s=60")
    edit(five_bus, "redispatch_limit_mw = 200", "redispatch_limit_mw = 150")
    edit(tmp_path / "five-bus-network/buses.csv", "1100", "1101")
    refusal = gridworth("run", five_bus, "--out", out, "--plain", expect=2).stderr
    assert "security.redispatch_limit_mw was 200.0, and is now 150.0" in refusal
    assert "the network's buses (load_mw) changed" in refusal
    assert "--plain was false, and is now true" in refusal
    assert shown(out)["complete"] is True
