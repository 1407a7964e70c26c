"""Worker jobs that wait: which reasons a run sits out, and how the others end it."""

import re
import subprocess
import time
from contextlib import closing, contextmanager
from functools import partial

import pytest

from gridworth.workflow.cluster import worker_jobs
from gridworth.workflow.cluster import worker_jobs as job_ledger
from gridworth.workflow.cluster.profile import RunFiles, load_profile
from gridworth.workflow.cluster.queue import Outlook, QueuedJob, cancel_named, sbatch
from gridworth.workflow.cluster.submit import queued_driver
from gridworth.workflow.errors import RunError
from gridworth.workflow.store.ownership import Claim

from real_slurm import queue
from support import long, wait_until
from toy_games import Mute

REASONS = {
    Outlook.NEVER: [
        *("PartitionTimeLimit", "QOSMaxWallDurationPerJobLimit", "AssocMaxCpuPerJobLimit", "QOSNotAllowed"),
        *("DependencyNeverSatisfied", "QOSMinCpuNotSatisfied", "QOSMaxMemoryPerNode", "ReservationDeleted"),
        "Job's QOS not permitted to use this partition (gpu allows short,long not normal)",
        "Job's QOS not permitted to use this partition (gpu denies normal including normal)",
        "Job's QOS not known, so it can't use this partition (gpu allows long)",
        "Job's account not permitted to use this partition (big_mem allows physics not grid)",
        "Job's account not known, so it can't use this partition (gpu allows physics)",
        "Reservation night_1 was deleted",
    ],
    Outlook.HELD_AFTER_FAULT: [
        *("launch failed requeued held", "launch failure limit exceeded requeued held", "JobHoldMaxRequeue"),
        *("job requeued in held state", "user env retrieval failed requeued held"),
    ],
    Outlook.HELD: ["JobHeldUser", "JobHeldAdmin"],
    Outlook.BLOCKED: [
        *("PartitionNodeLimit", "PartitionDown", "PartitionInactive", "QOSMaxJobsPerUserLimit", "AssocGrpCpuLimit"),
        *("AssocGrpCPUMinutesLimit", "QOSMaxNodePerUserLimit", "ReqNodeNotAvail, UnavailableNodes:n1", "A new reason"),
        "Nodes required for job are DOWN, DRAINED or reserved for jobs in higher priority partitions",
    ],
    Outlook.IN_TURN: ["None", "Priority", "Resources", "Reservation", "ReqNodeNotAvail, Reserved for maintenance"],
}


@pytest.mark.parametrize("outlook", REASONS)
def test_reasons_are_known_as_squeue_and_as_scontrol_print_them(outlook):
    for reason in REASONS[outlook]:
        for printed in (reason, reason.replace(" ", "_")):
            assert QueuedJob("7", "PENDING", printed).outlook is outlook, printed
        assert QueuedJob("7", "RUNNING", reason).outlook is Outlook.IN_TURN


@pytest.fixture
def watch(tmp_path, monkeypatch):
    """Gives the watcher of jobs that only sleep. `connected` names those that are to count as having a worker."""
    monkeypatch.setattr(worker_jobs, "TICK_S", 0.005)

    def begin(*directives, connected=(), **keys):
        site = load_profile("loopback").model_copy(update={"poll_s": 0.01, "max_jobs": 1} | keys)
        (files := RunFiles(tmp_path)).folder.mkdir(exist_ok=True)
        options = [f"--job-name={files.job_name('worker')}", "--output=/dev/null", *directives]
        script = f"#!/bin/sh\n#SBATCH {' '.join(options)}\nexec sleep 100\n"
        return closing(
            worker_jobs.WorkerJobs(site, Claim(tmp_path), script, lambda: dict.fromkeys(connected, 1), Mute())
        )

    return begin


def end_of(jobs, seconds=30, demand=1):
    """The message that ends the run, or nothing if it still waits."""
    deadline = time.monotonic() + seconds
    try:
        while time.monotonic() < deadline:
            jobs.supervise(demand)
            time.sleep(0.01)
    except RunError as error:
        return str(error)
    return ""


@pytest.fixture
def imitate(monkeypatch):
    """A queue that gives each job, by its id, the state and reason that a function chooses. Returns the cancelled."""

    def begin(describe):
        ids, cancelled = [], set()

        def submit(*_, **__):
            ids.append(str(len(ids) + 1))
            return ids[-1]

        def listed(*_, **__):
            return {at: QueuedJob(at, *(["CANCELLED"] if at in cancelled else describe(at))) for at in ids}

        monkeypatch.setattr(job_ledger, "sbatch", submit)
        monkeypatch.setattr(job_ledger, "jobs_named", listed)
        monkeypatch.setattr(job_ledger, "cancel", lambda keys, **_: cancelled.update(keys))
        return cancelled

    return begin


@pytest.mark.parametrize(
    ("state", "reason", "keys", "message"),
    [
        ("PENDING", REASONS[Outlook.NEVER][8], {}, "will never start"),
        ("PENDING", "launch failure limit exceeded requeued held", {}, "job 3 was held by SLURM"),
        ("SPECIAL_EXIT", "None", {}, "job 3 was held by SLURM (SPECIAL_EXIT)"),
        ("PENDING", "JobHeldAdmin", {"patience_s": 0.05}, "nobody released it"),
        ("PENDING", "AssocGrpCPUMinutesLimit", {"max_blocked_s": 0.05}, "raise max_blocked_s"),
        ("SUSPENDED", "None", {"max_blocked_s": 0.05}, "(SUSPENDED)"),
    ],
)
def test_no_reason_that_may_never_clear_keeps_a_run_waiting(watch, imitate, state, reason, keys, message):
    imitate(lambda _: (state, reason))
    with watch(**keys) as jobs:
        ended = end_of(jobs)
    assert message in ended
    assert reason in ended or reason == "None"


def test_reasons_that_take_turns_do_not_restart_the_clock(watch, imitate):
    reasons = iter(["PartitionDown", "None", "QOSGrpCpuLimit"] * 10_000)
    imitate(lambda _: ("PENDING", next(reasons)))
    with watch(max_blocked_s=0.1) as jobs:
        assert "was blocked" in end_of(jobs)


@pytest.mark.parametrize(
    ("first", "second", "connected"),
    [
        (("PENDING", "Resources"), ("PENDING", "Priority"), ""),
        (("PENDING", "JobHeldUser"), ("PENDING", "Priority"), ""),
        (("RUNNING", "None"), ("PENDING", "QOSMaxJobsPerUserLimit"), "1"),
    ],
)
def test_a_run_with_a_worker_or_a_place_in_the_queue_goes_on(watch, imitate, first, second, connected):
    cancelled = imitate({"1": first, "2": second}.get)
    with watch(connected=connected, max_jobs=2, patience_s=0.1, max_blocked_s=0.1) as jobs:
        assert (end_of(jobs, 0.4, demand=2), cancelled) == ("", set())


def scontrol(*words):
    subprocess.run(["scontrol", *words], check=True, capture_output=True)


@pytest.fixture
def real_queue(empty_queue_afterwards, tmp_path):
    yield
    for role in ("worker", "driver"):
        cancel_named(RunFiles(tmp_path).job_name(role), [])


@contextmanager
def closed_partition():
    scontrol("create", "PartitionName=strict", "Nodes=ALL", "State=DOWN")
    try:
        yield
    finally:
        subprocess.run(["scancel", "--partition=strict"], check=True)
        scontrol("delete", "PartitionName=strict")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "max_blocked_s", "message"),
    [
        (
            "State=UP AllowAccounts=other",
            60,
            r"never start worker job \d+: Job's account not .* this partition \(strict",
        ),
        long("State=INACTIVE", 8, r"was blocked for 8 s \(PartitionInactive\)"),
    ],
)
def test_a_real_partition_that_closes_to_the_job_ends_the_run(real_queue, watch, change, max_blocked_s, message):
    with closed_partition(), watch("--partition=strict", poll_s=0.1, max_blocked_s=max_blocked_s) as jobs:
        jobs.supervise(1)
        wait_until(queue)
        scontrol("update", "PartitionName=strict", *change.split())
        assert re.search(message, end_of(jobs))


@pytest.mark.slow
def test_a_real_hold_that_nobody_releases_ends_the_run(real_queue, watch):
    with watch("--hold", poll_s=0.1, patience_s=0.3) as jobs:
        assert "is held (JobHeldUser), and nobody released it" in end_of(jobs)


@pytest.mark.long
def test_a_real_job_that_is_requeued_and_held_is_replaced_or_shown_as_held(real_queue, watch, tmp_path):
    files = RunFiles(tmp_path)
    with watch(poll_s=0.1) as jobs:
        jobs.supervise(1)
        sbatch(f"#!/bin/sh\n#SBATCH --job-name={files.job_name('driver')} --output=/dev/null\nexec sleep 100\n")
        (worker,), (driver,) = (wait_until(partial(queue, role, "RUNNING")) for role in ("worker", "driver"))
        scontrol("requeuehold", f"{worker},{driver}")
        wait_until(lambda: worker not in queue() and queue("worker"), what="another worker job")
    files.driver_script.touch()
    wait_until(lambda: queue("driver", "PENDING"))
    shown = queued_driver(files, None).in_words
    assert f"job requeued in held state); it is held until `scontrol release {driver}`" in shown


@pytest.mark.long
def test_a_real_job_whose_launch_fails_is_replaced_until_three_have(real_queue, slurm_home, watch):
    settings = (file := slurm_home / "slurm.conf").read_text()
    try:
        file.write_text(f"{settings}Prolog=/bin/false\n")
        scontrol("reconfigure")
        with watch(poll_s=0.1) as jobs:
            assert "was held by SLURM (launch failed requeued held)" in end_of(jobs, 90)
    finally:
        file.write_text(settings)
        scontrol("reconfigure")
        scontrol("update", "NodeName=n[1-3]", "State=UNDRAIN")  # a prolog that fails drains its node
