"""The driver as a SLURM job: submitting it, and its requeueing before the wall time."""

import os
import shlex
from pathlib import Path

from ...cases.errors import InputError
from ...cases.studies.study import Study
from ..errors import RunError
from .allocation import srun_command
from .commands import call, queued_jobs, sbatch
from .profile import Profile
from .run_files import RunFiles
from .scripts import driver_script, worker_script

MAX_REQUEUES = 100


def dry_run_text(profile: Profile, folder: Path, run_arguments: list[str] | None) -> str:
    """The scripts, as they would be submitted. Without `run_arguments`, the driver is no job."""
    files = RunFiles(folder)
    on_loopback = (profile.scheduler_interface or profile.interface) == "lo"
    address = f"{'tls' if (not on_loopback if profile.tls is None else profile.tls) else 'tcp'}://SCHEDULER:PORT"
    parts = (
        [] if run_arguments is None else ["# ---- The driver's job ----", driver_script(profile, files, run_arguments)]
    )
    if profile.layout == "allocation":
        parts += ["# ---- The driver starts its workers with ----", f"# {shlex.join(srun_command(profile, address))}"]
    else:
        parts += [f"# ---- Each of up to {profile.max_jobs} worker jobs ----", worker_script(profile, files, address)]
    return "\n".join(parts)


def submit_driver(study: Study, profile: Profile, folder: Path, run_arguments: list[str], *, plain: bool) -> str:
    """Returns what to tell the user. Whatever would make the job fail at once is found here, before it waits."""
    from ..store.folder import open_store_for
    from ..store.lock import drive

    files = RunFiles(folder)
    script = driver_script(profile, files, run_arguments)
    if queued := queued_jobs(files.job_name("driver")):
        raise InputError(f"{folder}: job {queued[0].id} is already {queued[0].state.lower()} for this folder")
    if profile.layout == "jobs":
        call("sbatch", "--test-only", script=worker_script(profile, files, "tcp://127.0.0.1:1"))
    with drive(folder):
        open_store_for(study, folder, plain=plain)
    files.folder.mkdir(exist_ok=True)
    files.driver_script.write_text(script)
    job_id = sbatch(script)
    return (
        f"Submitted job {job_id}.\n"
        f"Log:   {files.driver_log}\n"
        f"Watch: gridworth show {shlex.quote(str(folder))}   (it gives the dashboard's address once the job runs)\n"
        f"Stop:  scancel {job_id}"
    )


def requeue_driver() -> None:
    job_id = os.environ["SLURM_JOB_ID"]
    if int(os.environ.get("SLURM_RESTART_COUNT", "0")) >= MAX_REQUEUES:
        raise RunError(f"job {job_id} has been requeued {MAX_REQUEUES} times; submit it again with a longer wall time")
    call("scontrol", "requeue", job_id)
