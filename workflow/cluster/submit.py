"""Submitting the driver as a SLURM job, and showing the scripts first."""

import shlex
import time
from collections.abc import Callable, Collection
from pathlib import Path

from ...cases.errors import InputError
from ...cases.studies.study import Study
from ...cases.whole_files import write_whole
from .allocation import srun_command
from .commands import SlurmError, call, patiently
from .driver_job import driver_job
from .profile import Profile
from .queue import QueuedJob, id_of, sbatch
from .run_files import RunFiles
from .scripts import driver_script, worker_script
from .site import site_warnings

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
