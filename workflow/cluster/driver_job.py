"""The driver's own SLURM job: what has become of it, and its requeueing."""

import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from ..errors import RunError
from .commands import SlurmError, call, patiently
from .queue import QueuedJob, jobs_named
from .run_files import RunFiles, text_of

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
