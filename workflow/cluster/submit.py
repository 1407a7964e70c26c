"""Submitting the driver as a SLURM job, and showing the scripts first.

The driver's own SLURM job: what has become of it, and its requeueing.
"""

import os
import shlex
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ...cases.errors import InputError
from ...cases.studies.study import Study
from ...cases.whole_files import write_whole
from ..errors import RunError
from .pool import srun_command
from .profile import Profile, RunFiles, text_of
from .queue import QueuedJob, SlurmError, call, id_of, jobs_named, patiently, sbatch
from .scripts import driver_script, worker_script
from .site import site_warnings

MAX_REQUEUES = 100
REQUEUE_TIMEOUT_S = 30.0
SHOW_TIMEOUT_S = 5.0
REQUEUE_PATIENCE_S = 65_535.0
"""The earliest warning that SLURM can give, so only the wall time ends the tries."""


class DriverInQueue(NamedTuple):
    in_words: str = ""
    will_run: bool = False
    is_running: bool = False


def driver_job(files: RunFiles, **options: Any) -> QueuedJob | None:
    """The one that is in the queue, or else the latest that SLURM remembers."""
    jobs = jobs_named(files.job_name("driver"), text_of(files.driver_job).split(), **options).values()
    return max(jobs, key=lambda job: (not job.has_ended, int(job.id)), default=None)


def queued_driver(files: RunFiles, dead: dict[str, Any] | None) -> DriverInQueue:
    """`dead` is the record that a driver left when it was killed."""
    fault = text_of(files.requeue_fault)
    try:
        job = driver_job(files, timeout_s=SHOW_TIMEOUT_S) if files.driver_script.exists() else None
    except SlurmError as error:
        return DriverInQueue(
            fault or f"SLURM cannot say whether its job is still in the queue ({error})" * error.will_pass
        )
    if job is None or job.state == "FORGOTTEN":
        return DriverInQueue(fault)
    if job.has_ended or job.state == "COMPLETING":  # a cancelled job keeps the reason for which it waited
        return DriverInQueue(fault or f"SLURM job {job.id} has ended as {job.state}; its log is {files.driver_log}")
    told = f"SLURM job {job.id} is {job.state.lower()} (reason: {job.reason})"
    if job.is_held:
        return DriverInQueue(f"{told}; it is held until `scontrol release {job.id}`", will_run=True)
    if job.cannot_start:
        return DriverInQueue(f"{told}, and will never start, so cancel it and mend the profile")
    if job.state != "RUNNING":
        return DriverInQueue(told, will_run=True)
    if fault or (dead and dead.get("job") == job.id):
        return DriverInQueue(fault or f"SLURM still lists job {job.id}, and will requeue it if its node has failed")
    return DriverInQueue(f"SLURM job {job.id} is running, and its driver is starting", will_run=True, is_running=True)


def requeue_driver(files: RunFiles, say: Callable[[str], None]) -> None:
    job_id = os.environ["SLURM_JOB_ID"]

    def record(cause: object) -> str:
        with suppress(OSError):
            files.folder.mkdir(exist_ok=True)
            files.requeue_fault.write_text(f"job {job_id} could not requeue itself: {cause}")
        return f"job {job_id} could not requeue itself: {cause}"

    def attempt() -> None:
        record("scontrol gave no answer")  # the wall time may come first
        try:
            call("scontrol", "requeue", job_id, timeout_s=REQUEUE_TIMEOUT_S)
        except SlurmError as error:
            record(error)
            raise

    if int(os.environ.get("SLURM_RESTART_COUNT", "0")) >= MAX_REQUEUES:
        raise RunError(record(f"it has been requeued {MAX_REQUEUES} times; submit it again with a longer wall time"))
    try:
        patiently(attempt, REQUEUE_PATIENCE_S, lambda text: say(f"Warning: {text}"), max_pause_s=10.0)
    except SlurmError as error:
        raise RunError(f"{record(error)}. All is saved; submit it again") from None
    files.requeue_fault.unlink(missing_ok=True)


SETTLE_S = 5.0


def dry_run_text(profile: Profile, folder: Path, run_arguments: list[str] | None) -> str:
    """The scripts, as they would be submitted. Without `run_arguments`, the driver is no job."""
    files = RunFiles(folder)
    address = f"{'tls' if profile.tls else 'tcp'}://SCHEDULER:PORT"
    parts = (
        [] if run_arguments is None else ["# ---- The driver's job ----", driver_script(profile, files, run_arguments)]
    )
    if profile.layout == "allocation":
        parts += ["# ---- The driver starts its workers with ----", f"# {shlex.join(srun_command(profile, address))}"]
    else:
        parts += [f"# ---- Each of up to {profile.max_jobs} worker jobs ----", worker_script(profile, files, address)]
    return "\n".join(parts)


def rehearse(script: str) -> None:
    """Raises if SLURM would reject the job for good."""
    try:
        call("sbatch", "--test-only", script=script, timeout_s=30)
    except SlurmError as error:
        if error.will_last():
            raise


def submit_driver(
    study: Study,
    profile: Profile,
    folder: Path,
    run_arguments: list[str],
    say: Callable[[str], None],
    *,
    plain: bool,
    swept: Collection[str] = (),
) -> str:
    """Returns what to tell the user. Whatever would make the job fail at once is found here, before it waits."""
    from ..store.folder import open_store_for
    from ..store.lock import drive
    from ..store.ownership import Ledger

    def warn(text: str) -> None:
        say(f"Warning: {text}")

    files = RunFiles(folder)
    script = driver_script(profile, files, run_arguments)
    for warning in site_warnings(profile):
        warn(warning)
    queued = patiently(lambda: driver_job(files), profile.patience_s, warn)
    if queued and not queued.has_ended and queued.state != "COMPLETING":
        raise InputError(f"{folder}: job {queued.id} is already {queued.state.lower()} for this folder")
    if profile.layout == "jobs":
        rehearse(worker_script(profile, files, "tcp://127.0.0.1:1"))
    with drive(folder, say=say) as driver:
        open_store_for(study, driver.claim, plain=plain, swept=swept)
        Ledger(folder, driver.claim).write({f"slurm/{files.driver_script.name}": script.encode()})
        driver.claim.remove(files.requeue_fault)
    key = submit_once(script, lambda: driver_job(files, is_thorough=True), queued, profile.patience_s, warn)
    write_whole([(files.driver_job, key.encode())])
    cluster = "".join(f" --clusters={name}" for name in key.split(";")[1:])
    return (
        f"Submitted job {id_of(key)}.\n"
        f"Log:   {files.driver_log}\n"
        f"Watch: gridworth show {shlex.quote(str(folder))}   (it gives the dashboard's address once the job runs)\n"
        f"Stop:  scancel{cluster} {id_of(key)}"
    )


def submit_once(
    script: str,
    find: Callable[[], QueuedJob | None],
    earlier: QueuedJob | None,
    patience_s: float,
    warn: Callable[[str], None],
) -> str:
    """The job may exist although sbatch failed, so each further try looks for it first."""
    has_tried = False

    def attempt() -> str:
        nonlocal has_tried
        if has_tried:
            time.sleep(SETTLE_S)
            if (job := find()) and job.id != (earlier and earlier.id):
                return job.key
        has_tried = True
        return sbatch(script)

    return patiently(attempt, patience_s, warn)
