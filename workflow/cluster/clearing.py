"""Leaving no worker job behind, whichever driver made it."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from ..errors import FolderLost, Stopped
from ..execution.pool import Listener
from ..store.claim import Claim
from ..store.ownership import head_of
from .commands import SlurmError, patiently
from .queue import cancel_named, jobs_named
from .run_files import RunFiles, text_of

if TYPE_CHECKING:
    from .profile import Profile

QUICK_S = 15.0


def clear_workers(files: RunFiles, claim: Claim) -> None:
    """The jobs and keys of a folder that is lost belong to its new driver."""
    with suppress(FolderLost):
        _remove_keys(files, claim)
        if files.jobs_flag.exists() and shutil.which("scancel"):
            cancel_named(files.job_name("worker"), text_of(files.jobs_flag).split(), timeout_s=QUICK_S)
            claim.remove(files.jobs_flag)
        claim.remove(files.jobs_ending_flag)


@contextmanager
def no_jobs_left(claim: Claim, profile: "Profile | None", listener: Listener) -> Iterator[None]:
    """Clears what an earlier driver left. If SLURM is away at the end and a job is still queued, this waits for it,
    unless a signal ended the run."""
    files, patience_s = RunFiles(claim.folder), profile.patience_s if profile else 0.0
    for outdated in (files.requeue_fault, files.jobs_ending_flag):
        claim.remove(outdated)
    _clear_leftovers(files, claim, listener)
    try:
        yield
    except (Stopped, FolderLost, SlurmError, KeyboardInterrupt):
        patience_s = 0.0
        raise
    finally:
        may_outlast = not files.jobs_ending_flag.exists()
        with suppress(SlurmError):
            if patience_s and may_outlast:
                cause = "The worker jobs are not yet cancelled:"
                patiently(lambda: clear_workers(files, claim), patience_s, lambda text: listener.say(f"{cause} {text}"))
        if may_outlast and files.jobs_flag.exists() and claim.is_held and shutil.which("scancel"):
            remedy = f"Cancel them with: scancel --name={files.job_name('worker')}"
            listener.say(f"Warning: SLURM could not be reached, so worker jobs may be left. {remedy}")


def _remove_keys(files: RunFiles, claim: Claim) -> None:
    """Only a run's own, which are in a folder that nobody else can read."""
    with suppress(OSError):
        is_private = not files.keys.lstat().st_mode & 0o077
        for path in (files.keys / "key.pem", files.keys / "certificate.pem"):
            if (head := head_of(path)) == b"" or (is_private and head and head.startswith(b"-----BEGIN")):
                claim.remove(path)
        files.keys.rmdir()


def _clear_leftovers(files: RunFiles, claim: Claim, listener: Listener) -> None:
    left = []
    if files.jobs_flag.exists():
        with suppress(SlurmError):
            jobs = jobs_named(files.job_name("worker"), text_of(files.jobs_flag).split(), timeout_s=QUICK_S / 5)
            left = [job.id for job in jobs.values() if not job.has_ended]
    with suppress(SlurmError):
        clear_workers(files, claim)
        if left:
            listener.say(f"Cancelled the worker jobs that an earlier driver left: {', '.join(left)}.")
