"""Runs on a real SLURM of three nodes."""

import re
import signal
import subprocess

import pytest

from real_slurm import finished_log, queue, submit, worker_processes
from support import (
    ROOT,
    assert_same_values,
    done_count,
    gridworth,
    long,
    shown,
    slow_study,
    started,
    wait_until,
)

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("empty_queue_afterwards")]


def test_submit_to_finish_with_the_signal_and_a_requeue_on_the_way(unbroken, tmp_path):
    out = tmp_path / "100% $(touch x) 'odd'"
    job = submit(*unbroken[0], "--cluster", "loopback", out=out)
    assert (
        f"job {job} is already"
        in gridworth("submit", "five-bus", "--cluster", "loopback", "--out", out, expect=2).stderr
    )
    wait_until(lambda: done_count(out))
    subprocess.run(["scancel", "--batch", "--signal=USR1", job], check=True)
    wait_until(lambda: queue("driver", "PENDING"), what="the requeue")
    assert f"SLURM job {job} is pending" in gridworth("show", out).stdout
    assert not queue("worker", "RUNNING")
    log = finished_log(out)
    assert log.index("requeues itself") < log.rindex("ssh -N -L") < log.index("Shapley")
    assert_same_values(out, unbroken[1])


@pytest.mark.long
def test_slurms_own_warning_makes_the_driver_requeue(profile, tmp_path):
    gate, out = tmp_path / "gate", tmp_path / "out"
    hold_workers = f"[[ $SLURM_JOB_NAME == *driver* ]] || until [ -e {gate} ]; do sleep 1; done"
    site = profile(
        'driver = { walltime = "00:03:00", signal_before_s = 120 }', setup=[hold_workers], connect_timeout_s=600
    )
    submit("five-bus", "--cluster", site, out=out)
    log = out / "slurm/driver.log"
    wait_until(lambda: log.exists() and "requeues itself" in log.read_text(), 170, "SLURM's warning")
    gate.touch()
    assert "Shapley" in finished_log(out, 600)
    assert shown(out)["complete"] is True


def test_a_worker_job_cancelled_in_mid_solve_is_replaced(unbroken, profile, tmp_path):
    out = tmp_path / "out"
    with started(
        "run", *unbroken[0], "--cluster", profile(cores=2, max_jobs=1), "--out", out, log=tmp_path / "log"
    ) as driver:
        wait_until(lambda: done_count(out))
        subprocess.run(["scancel", *queue("worker")], check=True)
        assert driver.wait(120) == 0
    assert (tmp_path / "log").read_text().count("Submitted worker job") == 2
    assert_same_values(out, unbroken[1])


def test_workers_finish_their_solve_and_leave_before_the_wall_time(slurm_home, profile, tmp_path):
    site = profile(walltime="00:01:00", leave_before_s=55, max_jobs=1)
    out, log = tmp_path / "out", tmp_path / "log"
    with started("run", *slow_study(30), "--cluster", site, "--out", out, log=log) as driver:
        job = wait_until(lambda: re.search(r"Worker job (\d+) has ended", log.read_text()))[1]
        done = done_count(out)
        wait_until(lambda: done_count(out) > done, what="the next job's first result")
        driver.terminate()
        driver.wait(20)
    assert re.search(rf"JobId={job} .*JobState=COMPLETED", (slurm_home / "jobs.log").read_text())


@pytest.mark.parametrize("command", ["run", "submit"])
def test_a_rejected_partition_ends_with_slurms_message(profile, tmp_path, command):
    done = gridworth(
        command, "five-bus", "--cluster", profile(partition="nowhere"), "--out", tmp_path / "out", expect=1
    )
    assert "invalid partition specified: nowhere" in done.stderr


@pytest.mark.long
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"python": "/no/such/python"}, "/no/such/python: No such file"),
        ({"setup": ["echo loading for ever", "sleep 600"], "connect_timeout_s": 1}, "loading for ever"),
    ],
)
def test_workers_that_never_connect_end_with_their_log(profile, tmp_path, keys, message):
    out = tmp_path / "out"
    assert message in gridworth("run", "five-bus", "--cluster", profile(**keys), "--out", out, expect=1).stderr
    assert message in shown(out)["problem"]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_any_exit_cancels_the_worker_jobs(profile, tmp_path, stop):
    words, site = ("run", "five-bus", "--out", tmp_path / "out"), profile(extra_directives=["--hold"])
    with started(*words, "--cluster", site, log=tmp_path / "log") as driver:
        wait_until(lambda: len(queue("worker", "PENDING")) == 2)
        driver.send_signal(stop)
        assert driver.wait(20) == (-9 if stop == signal.SIGKILL else 1)
    if stop == signal.SIGKILL:
        assert len(queue()) == 2
        assert "Cancelled the worker jobs that an earlier driver left" in gridworth(*words, "--workers", 0).stderr
    assert not queue()
    assert not (tmp_path / "out/slurm/keys").exists()


def test_tls_refuses_a_client_without_the_key_and_spare_jobs_go(unbroken, profile, tmp_path):
    from distributed import Client, Security

    out, log, site = tmp_path / "with space", tmp_path / "log", profile(max_jobs=3, idle_s=0.01)
    with started("run", *unbroken[0], "--cluster", site, "--out", out, log=log) as driver:
        address = wait_until(lambda: re.search(r"tls://127\.0\.0\.1:\d+", log.read_text()))[0]
        assert {(key.stat().st_mode & 0o77) for key in (out / "slurm/keys").iterdir()} == {0}
        with pytest.raises(OSError):
            Client(address.replace("tls", "tcp"), timeout=1)
        with pytest.raises((OSError, RuntimeError)):
            Client(address, security=Security.temporary(), timeout=1)
        assert driver.wait(120) == 0
    assert log.read_text().count("Submitted worker job") >= 3
    assert not (out / "slurm/keys").exists()
    assert_same_values(out, unbroken[1])


def test_one_allocation_holds_the_driver_and_its_workers(profile, tmp_path):
    submit("redispatch-small", "--cluster", profile(layout="allocation", cores=2), out=tmp_path / "out")
    assert "Solving on this allocation" in finished_log(tmp_path / "out")
    assert shown(tmp_path / "out")["complete"] is True


@pytest.mark.parametrize(("script", "layout"), [long("driver.sbatch", "jobs"), long("allocation.sbatch", "allocation")])
def test_the_templates_can_be_submitted_by_hand(five_bus_run, profile, tmp_path, script, layout):
    options = ["--wait", "--ntasks-per-node=1", ROOT / "slurm" / script]
    subprocess.run(
        ["sbatch", *options, "five-bus", "--cluster", profile(layout=layout)], cwd=tmp_path, check=True, timeout=120
    )
    assert_same_values(tmp_path / "results/five-bus", five_bus_run[0])


@pytest.mark.long
@pytest.mark.parametrize("example", ["garver", long("tree-small"), long("tso-dso-small")])
def test_plans_run_on_the_cluster_too(example_run, profile, tmp_path, example):
    gridworth("run", example, "--cluster", profile(), "--out", tmp_path / "out")
    ours, local = shown(tmp_path / "out"), shown(example_run(example)[0])
    assert [ours[key] for key in ("total_cost", "lower_bound", "plan")] == [
        local[key] for key in ("total_cost", "lower_bound", "plan")
    ]


@pytest.mark.long
def test_an_appraisal_runs_on_the_cluster(example_run, profile, tmp_path):
    gridworth("run", "appraisal-small", "--cluster", profile(), "--out", tmp_path / "out")
    ours, local = shown(tmp_path / "out"), shown(example_run("appraisal-small")[0])
    assert (ours["shapley"], ours["tables"]) == (local["shapley"], local["tables"])


def test_a_study_is_probed_and_submitted_with_a_copy_of_the_example_profile(profile, tmp_path):
    said = {}
    for words in (
        ["examples", "slurm", "--to", "site"],
        ["probe", "five-bus", "--cluster", "site/example.toml"],
        ["submit", "five-bus", "--cluster", "site/example.toml", "--out", "results/night"],
        ["show", "results/night"],
    ):
        said[words[0]] = gridworth(*words, cwd=tmp_path).stdout
        profile().replace(tmp_path / "site/example.toml")
    subjects = ["queue", "folder", "scheduler", "versions", "memory", "memory"]
    assert [line.split()[:2] for line in said["probe"].splitlines()] == [["ok", subject] for subject in subjects]
    assert not list(tmp_path.glob("**/.probe-*"))
    assert "L1-4 is worth" in finished_log(tmp_path / "results/night")


@pytest.mark.long
def test_the_weak_points_of_9241_buses_are_those_of_a_local_run(shared, slurm_home, profile, tmp_path):
    study, out = shared / "studies/scale/case9241-dc.toml", tmp_path / "cluster"
    submit(study, "--cluster", profile(memory="2G", walltime="01:00:00"), out=out)
    [worker, *_] = wait_until(lambda: worker_processes(slurm_home), 600, "a worker")
    assert "MALLOC_TRIM_THRESHOLD_" not in worker.environ()
    assert re.search(r"about \d:\d\d:\d\d left", finished_log(out, 3000))
    gridworth("run", study, "--workers", 0, "--out", tmp_path / "local")
    there, here = shown(out), shown(tmp_path / "local")
    assert (there["complete"], there["usage"]["workers"]) == (True, 2)
    assert here["empty"] > 0
    for key in ("empty", "tables", "proposed_options"):
        assert there[key] == here[key]
