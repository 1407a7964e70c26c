"""A real SLURM that is busy, away or misleading, or that loses a node."""

import json
import re
import signal
import socket
import subprocess
import sys
import threading

import pytest

from gridworth.workflow.cluster.pool import clear_workers
from gridworth.workflow.cluster.profile import RunFiles, load_profile
from gridworth.workflow.cluster.worker_jobs import JobLedger
from gridworth.workflow.errors import FolderLost
from gridworth.workflow.store.ownership import Claim

from real_slurm import TIMED_OUT, cluster, driver_log, finished_log, most_jobs, queue, submit
from support import assert_same_values, done_count, gridworth, long, shown, slow_study, started, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("empty_queue_afterwards")]


@pytest.fixture
def run_five_bus(five_bus_run, tmp_path):
    """Runs it with a profile, checks its values, and gives its log and the most worker jobs that it had."""

    def run(site):
        with most_jobs() as counts:
            log = gridworth("run", "five-bus", "--cluster", site, "--out", tmp_path / "out").stderr
        assert_same_values(tmp_path / "out", five_bus_run[0])
        return log, max(counts)

    return run


@pytest.mark.long
def test_the_shells_exports_and_a_hidden_partition_change_nothing(slurm_home, run_five_bus, profile, wrap, monkeypatch):
    exports = {"SQUEUE_STATES": "F", "SQUEUE_PARTITION": "local", "SCANCEL_STATE": "SUSPENDED", "SBATCH_TIMELIMIT": "1"}
    for name, value in (exports | {"SBATCH_PARTITION": "nowhere", "SBATCH_JOB_NAME": "mine"}).items():
        monkeypatch.setenv(name, value)
    wrap("squeue", '[[ " $* " == *" --all "* ]] || exit 0')  # as for any user but root
    log, most = run_five_bus(profile(partition="hidden", interface=None))
    assert (most, log.count("Submitted worker job")) == (2, 2)
    assert "ignored: SBATCH_JOB_NAME, SBATCH_PARTITION, SBATCH_TIMELIMIT" in log
    assert log.index("resolves to the loopback address") < log.index("Submitted")
    job = re.search(r"job (\d+)", log)[1]
    described = subprocess.check_output(["scontrol", "show", "job", job], text=True)
    assert all(text in described for text in ("Partition=hidden", "TimeLimit=00:20:00"))


@pytest.mark.long
def test_a_job_whose_sbatch_timed_out_is_found_even_if_squeue_shows_nothing(run_five_bus, profile, wrap, tmp_path):
    wrap("squeue", "exit 0")
    wrap("sbatch", f'if first 1; then real "$@" >/dev/null; {TIMED_OUT}; fi')
    log, most = run_five_bus(profile())
    assert (most, log.count("Submitted worker job"), log.count("Found worker job")) == (2, 1, 1)
    usage = shown(tmp_path / "out")["usage"]
    assert 0 < usage["busy_hours"] < usage["worker_hours"] < usage["core_hours"] <= 2 * usage["wall_hours"]
    assert re.search(r"core-hours.* busy \d+% of the time", (tmp_path / "out/report.html").read_text())


@pytest.mark.long
def test_jobs_on_another_cluster_are_asked_for_and_cancelled_there(run_five_bus, profile, wrap):
    wrap("sbatch", 'echo "$(real "$@");other"; exit')
    for command, answer in (("squeue", "exit 0"), ("scancel", "exit 0"), ("scontrol", "exit 1")):
        wrap(command, f"[[ $1 == --clusters=other ]] || {answer}\nshift")
    log, most = run_five_bus(profile())
    assert (most, log.count("Submitted worker job")) == (2, 2)


@pytest.mark.long
def test_sbatch_is_tried_again_with_growing_pauses(run_five_bus, profile, wrap):
    wrap("sbatch", f"if first 3; then {TIMED_OUT}; fi")
    log, _ = run_five_bus(profile())
    assert re.findall(r"submitted in (\d+) s", log) == ["1", "2", "4"]


def test_a_fault_that_never_passes_ends_the_run_with_its_cause(profile, wrap, tmp_path):
    wrap("sbatch", TIMED_OUT)
    said = gridworth("run", "five-bus", "--cluster", profile(patience_s=1), "--out", tmp_path / "out", expect=1).stderr
    assert re.search(r"error: no worker could be had for 1 s: .*Socket timed out.*raise patience_s", said)


@pytest.mark.long
def test_submit_makes_one_job_although_sbatch_times_out(profile, wrap, tmp_path):
    wrap("sbatch", f'if [[ $1 == --parsable ]] && first 1; then real "$@" >/dev/null; {TIMED_OUT}; fi')
    job = submit("five-bus", "--cluster", profile(extra_directives=["--hold"]), out=tmp_path / "out")
    assert queue() == [job]
    assert "is pending (reason: JobHeldUser)" in shown(tmp_path / "out")["state_in_words"]
    subprocess.run(["scancel", job], check=True)
    assert shown(tmp_path / "out")["state"] == "stopped"


def test_neither_a_squeue_that_hangs_nor_a_firewall_around_the_workers_holds_up_the_run(run_five_bus, profile, wrap):
    script = wrap("squeue", "exec sleep 600")
    (firewall := script.with_name("firewall.py")).write_text(
        "async def refuse(*_, **__):\n    raise OSError\n\n\n"
        "def dask_setup(worker):\n    worker.handlers = dict.fromkeys(worker.handlers, refuse)\n"
    )
    log, _ = run_five_bus(profile(max_jobs=1, setup=[f"export DASK_DISTRIBUTED__WORKER__PRELOAD={firewall}"]))
    assert "timed out" not in log


@pytest.mark.parametrize("has_queued_job", [long(False), long(True)])
def test_solving_goes_on_while_the_controller_is_away_and_no_job_is_left(
    slurm_home, unbroken, profile, wrap, tmp_path, has_queued_job
):
    out, log = tmp_path / "out", tmp_path / "log"
    site = profile(max_jobs=1 + has_queued_job)
    wrap("sbatch", 'first 1 || set -- --hold "$@"')
    with started("run", *unbroken[0], "--cluster", site, "--out", out, log=log) as driver:
        wait_until(lambda: done_count(out))
        cluster(slurm_home, "controller-down")
        if has_queued_job:
            wait_until(lambda: "not yet cancelled" in log.read_text(), 120)
            assert shown(out)["report"] == str(out / "report.html")
            cluster(slurm_home, "controller-up")
        assert driver.wait(120) == 0
    assert_same_values(out, unbroken[1])


@pytest.mark.long
def test_a_run_that_begins_while_the_controller_is_away_waits_and_says_so(slurm_home, profile, tmp_path):
    out = tmp_path / "out"
    cluster(slurm_home, "controller-down")
    with started("run", "five-bus", "--cluster", profile(), "--out", out, log=tmp_path / "log") as driver:
        wait_until(lambda: "Waiting" in (tmp_path / "log").read_text(), 120)
        assert "Unable to contact slurm controller" in shown(out)["state_in_words"]
        cluster(slurm_home, "controller-up")
        assert driver.wait(180) == 0


def test_a_reason_that_passes_is_shown_and_a_final_one_ends_the_run(profile, tmp_path):
    def limit(setting):
        subprocess.run(["scontrol", "update", "PartitionName=hidden", *setting.split()], check=True)

    out, log = tmp_path / "out", tmp_path / "log"
    limit("State=DOWN")
    try:
        with started("run", "five-bus", "--cluster", profile(partition="hidden"), "--out", out, log=log) as driver:
            wait_until(lambda: "PartitionDown" in log.read_text())
            state = shown(out)
            assert (state["state"], "in the queue (PartitionDown)" in state["state_in_words"]) == ("waiting", True)
            limit("State=UP MaxTime=1")
            assert driver.wait(60) == 1
    finally:
        limit("State=UP MaxTime=INFINITE")
    assert re.search(r"will never start worker job \d+: PartitionTimeLimit", log.read_text())


@pytest.mark.long
def test_an_allocation_works_where_the_site_exports_nothing(profile, wrap, tmp_path):
    wrap("sbatch", 'set -- --export=NONE "$@"')
    submit("five-bus", "--cluster", profile(layout="allocation", nodes=2), out=tmp_path / "out")
    assert "Shapley" in finished_log(tmp_path / "out")


@pytest.mark.parametrize("failures", [long(2), long(999)])
def test_the_requeue_is_tried_until_the_wall_time(unbroken, profile, wrap, tmp_path, failures):
    wrap("scontrol", f"if [[ $1 == requeue ]] && first {failures}; then {TIMED_OUT}; fi")
    job = submit(*unbroken[0], "--cluster", profile(), out=(out := tmp_path / "out"))
    wait_until(lambda: done_count(out))
    subprocess.run(["scancel", "--batch", "--signal=USR1", job], check=True)
    wait_until(lambda: driver_log(out).count("Trying again") >= 2)
    if failures == 2:
        finished_log(out)
        assert_same_values(out, unbroken[1])
    else:
        subprocess.run(["scancel", job], check=True)
        finished_log(out)
        assert re.search(r"stopped: .*could not requeue itself.*to resume", shown(out)["state_in_words"])


@pytest.mark.long
def test_a_driver_whose_node_dies_is_requeued_and_takes_over(slurm_home, unbroken, profile, tmp_path):
    submit(*unbroken[0], "--cluster", profile(), out=(out := tmp_path / "out"))
    done = wait_until(lambda: done_count(out))
    cluster(slurm_home, "node-down", *queue("driver", field="%N"))
    assert (shown(out)["running"], done_count(out) >= done) == (False, True)
    # As on NFS, where a dead node's lock outlasts it.
    with subprocess.Popen(["flock", out / ".lock", "cat"], stdin=subprocess.PIPE):
        assert "takes over" in finished_log(out, 300)
    assert_same_values(out, unbroken[1])


@pytest.mark.long
def test_a_lost_node_of_an_allocation_is_told(slurm_home, profile, tmp_path):
    submit(*slow_study(60), "--cluster", profile(layout="allocation", nodes=2), out=(out := tmp_path / "out"))
    wait_until(lambda: done_count(out) > 1, 120)
    cluster(slurm_home, "node-down", "n2")
    wait_until(lambda: "node n2 is lost" in driver_log(out))
    assert "node n2 is lost, with 1 worker" in gridworth("show", out).stdout
    assert "requeue" not in finished_log(out, 400)
    assert shown(out)["complete"] is True


@pytest.mark.long
def test_a_driver_that_lost_its_folder_spares_the_new_drivers_jobs(unbroken, profile, tmp_path):
    out, site = tmp_path / "out", profile(extra_directives=["--hold"])
    words = ("run", *unbroken[0], "--cluster", site, "--out", out)
    with started(*words, log=tmp_path / "first") as first:
        old = wait_until(lambda: len(queue()) == 2 and queue())
        first.suspend()
        (out / ".lock").unlink()
        record = json.loads((out / "driver.json").read_text())
        (out / "driver.json").write_text(json.dumps(record | {"host": f"not-{socket.gethostname()}"}))
        with started(*words, log=tmp_path / "second") as second:
            new = wait_until(lambda: len(set(queue()) - set(old)) == 2 and queue())
            first.send_signal(signal.SIGCONT)
            assert (first.wait(30), queue()) == (1, new)
            subprocess.run(["scontrol", "release", ",".join(new)], check=True)
            assert second.wait(120) == 0
    assert_same_values(out, unbroken[1])


def test_a_ledger_whose_folder_is_lost_takes_in_no_job_of_its_successors(profile, tmp_path):
    site, files = load_profile(str(profile())), RunFiles(tmp_path)
    files.folder.mkdir()
    older, newer = (JobLedger(site, files, Claim(tmp_path), threading.Event()) for _ in range(2))
    job = newer.submit(f"#!/bin/sh\n#SBATCH --hold --job-name={files.job_name('worker')}\n", threading.Event())
    with pytest.raises(FolderLost):
        older.refresh()
    subprocess.run(["scancel", job], check=True)
    assert not older.jobs


def test_a_driver_that_loses_its_folder_during_scancel_keeps_its_successors_record_of_jobs(wrap, tmp_path):
    (files := RunFiles(tmp_path / "out")).folder.mkdir(parents=True)
    files.jobs_flag.touch()
    claim = Claim(files.out)
    wrap("scancel", f"rmdir {files.out}/.writer-*")
    clear_workers(files, claim)
    assert (claim.is_held, files.jobs_flag.exists()) == (False, True)


@pytest.mark.parametrize("subject", ["versions", *map(long, ["queue", "folder", "scheduler", "memory", "python"])])
def test_a_probe_names_what_would_go_wrong(profile, wrap, tmp_path, subject):
    (out := tmp_path / "out").mkdir()
    (other := tmp_path / "gridworth-0.1.0.dist-info").mkdir()
    (other / "METADATA").write_text("Name: gridworth\nVersion: 0.1.0\n")
    alone = {
        "folder": f"unshare --mount sh -c 'mount -t tmpfs none {out}; exec",
        "scheduler": "unshare --net sh -c 'exec",
    }
    python = wrap("python", f"""exec {alone.get(subject)} {sys.executable} "$@"' sh "$@\"""")
    keys = {
        "versions": {"setup": [f"export PYTHONPATH={tmp_path}"]},
        "queue": {"partition": "nowhere"},
        "memory": {"memory": "100M", "connect_timeout_s": 10},
        "python": {"python": "/no/such/python"},
    }.get(subject, {"python": str(python)})
    said = gridworth("probe", "--cluster", profile(**keys), "--out", out, expect=1).stdout
    assert ["FAULT", subject.replace("python", "versions")] in [line.split()[:2] for line in said.splitlines()], said
