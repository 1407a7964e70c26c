"""The sbatch scripts of the driver and the workers, and the driver's own job from submission to requeueing.

All that the user named is quoted in the scripts, and so stays text.
"""

import os
import re
import shlex
import signal
import sys
import threading
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from ...cases.errors import InputError
from ...cases.studies.study import Study
from ...cases.whole_files import write_whole
from ..errors import RunError
from ..execution.machine import ONE_THREAD
from ..store.folder import open_store_for
from ..store.lock import drive
from ..store.ownership import Ledger
from .profile import Profile, RunFiles, bundled_file, mebibytes_of, seconds_of, site_warnings, text_of
from .queue import QueuedJob, SlurmError, call, id_of, jobs_named, patiently, sbatch

WORKER_SETTINGS = ONE_THREAD | {
    # A solver's memory is not Dask's to spill, so a worker that paused for it would never go on.
    "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False",
    "DASK_DISTRIBUTED__WORKER__MEMORY__SPILL": "False",
    "DASK_DISTRIBUTED__WORKER__MEMORY__TARGET": "False",
}
WORKER_MODULE = f"{__package__}.worker"
SETUP_MARK = "# Modules and environment:"
MAX_REQUEUES = 100
REQUEUE_TIMEOUT_S = 30.0
SHOW_TIMEOUT_S = 5.0
REQUEUE_PATIENCE_S = 65_535.0
"""The earliest warning that SLURM can give, so only the wall time ends the tries."""
SETTLE_S = 5.0


def python_of(profile: Profile) -> str:
    return profile.python or sys.executable


def worker_arguments() -> list[str]:
    return ["--driver-version", version("gridworth")]


def worker_environment(files: RunFiles, *, tls: bool) -> dict[str, str]:
    key, certificate = str(files.private_key), str(files.certificate)
    keys = {"TLS__CA_FILE": certificate, "TLS__WORKER__CERT": certificate, "TLS__WORKER__KEY": key}
    secured = {
        f"DASK_DISTRIBUTED__COMM__{name}": value for name, value in (keys | {"REQUIRE_ENCRYPTION": "True"}).items()
    }
    return WORKER_SETTINGS | (secured if tls else {})


def srun_command(profile: Profile, scheduler_address: str) -> list[str]:
    """A worker or a node that is lost for good leaves the others be."""
    interface = ["--interface", profile.interface] if profile.interface else []
    return [
        *("srun", "--export=ALL", "--kill-on-bad-exit=0", "--no-kill", "--wait=0", "--label"),
        *(python_of(profile), "-P", "-m", WORKER_MODULE, scheduler_address, "--name", "task"),
        *("--memory-limit", f"{mebibytes_of(profile.memory) // profile.cores}MiB"),
        *("--death-timeout", f"{profile.connect_timeout_s:.0f}", *worker_arguments(), *interface),
    ]


def worker_script(
    profile: Profile, files: RunFiles, scheduler_address: str, first_lines: Sequence[str] = (), **changed: Any
) -> str:
    """`first_lines` follow the setup, and `changed` replaces directives."""
    directives = {
        "job-name": files.job_name("worker"),
        "ntasks": 1,
        "cpus-per-task": profile.cores,
        "mem": f"{mebibytes_of(profile.memory)}M",
        "time": profile.walltime,
        "output": _log_pattern(files.folder) + "/worker-%j.log",
        "no-requeue": None,
    } | changed
    walltime_s = seconds_of(profile.walltime)
    environment = worker_environment(files, tls=scheduler_address.startswith("tls://"))
    job = _slurm_job_class()(
        scheduler=scheduler_address,
        name='"$SLURM_JOB_ID"',
        cores=profile.cores,
        processes=profile.cores,
        memory=f"{mebibytes_of(profile.memory)}MiB",
        interface=profile.interface,
        python=f"exec {shlex.quote(python_of(profile))} -P",
        worker_command=WORKER_MODULE,
        death_timeout=round(profile.connect_timeout_s),
        worker_extra_args=["--nworkers", str(profile.cores), *worker_arguments()],
        job_directives_skip=["#SBATCH"],  # ours follow, spelt as the driver's are, so one skip list serves both
        job_extra_directives=_directives(profile, directives),
        job_script_prologue=[
            f"export GRIDWORTH_JOB_ENDS_AT=$(($(date +%s) + {walltime_s}))",
            f"export GRIDWORTH_LEAVE_BEFORE_S={profile.leave_before_s or walltime_s / 10:g}",
            *(f"export {name}={shlex.quote(value)}" for name, value in environment.items()),
            *_setup_lines(profile),
            *first_lines,
        ],
    )
    return str(job.job_script())


def driver_script(profile: Profile, files: RunFiles, run_arguments: list[str]) -> str:
    """The template of the profile's layout, with its directives, its setup and its last line filled in."""
    driver = profile.driver
    directives: dict[str, Any] = {"job-name": files.job_name("driver")}
    if profile.layout == "allocation":
        directives |= {"nodes": profile.nodes, "ntasks-per-node": profile.cores, "cpus-per-task": 1}
        directives |= {"mem": f"{mebibytes_of(profile.memory)}M", "no-kill": None}
    else:
        directives |= {"ntasks": 1, "cpus-per-task": driver.cores, "mem": f"{mebibytes_of(driver.memory)}M"}
        directives["partition"] = driver.partition or profile.partition or False
    directives |= {
        "time": profile.driver_walltime,
        "output": _log_pattern(files.driver_log),
        "open-mode": "append",
        "requeue": None,
        "signal": f"B:USR1@{driver.signal_before_s}",
    }
    template = bundled_file("allocation.sbatch" if profile.layout == "allocation" else "driver.sbatch").read_text()
    body = template[template.rindex("#SBATCH") :].partition("\n")[2].partition(SETUP_MARK)[0]
    command = shlex.join([python_of(profile), "-P", "-m", "gridworth.workflow", "run", *run_arguments])
    header = [f"#SBATCH {directive}" for directive in _directives(profile, directives)]
    return "\n".join(["#!/usr/bin/env bash", *header, body.rstrip(), "", *_setup_lines(profile), f"exec {command}", ""])


def _directives(profile: Profile, own: dict[str, Any]) -> list[str]:
    """None is a flag without a value, and False leaves an option out."""
    options = {"account": profile.account or False, "partition": profile.partition or False} | own
    lines = [
        f"--{name}" if value is None else f"--{name}={shlex.quote(str(value))}"
        for name, value in options.items()
        if value is not False and f"--{name}" not in profile.skip_directives
    ]
    return lines + profile.extra_directives


def _setup_lines(profile: Profile) -> list[str]:
    return [f"module load {shlex.quote(module)}" for module in profile.modules] + profile.setup


def _log_pattern(path: Path) -> str:
    if re.search(r"[\\\n\r]", str(path)):
        raise InputError(f"{str(path)!r}: SLURM cannot log to a path with a backslash or a line break")
    return str(path).replace("%", "%%")


def _slurm_job_class() -> Any:
    """Importing dask_jobqueue replaces the handler of Ctrl-C, so put ours back."""
    handler = signal.getsignal(signal.SIGINT)
    from dask_jobqueue.slurm import SLURMJob

    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, handler)
    return SLURMJob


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
        unknown = f"SLURM cannot say whether its job is still in the queue ({error})" if error.will_pass else ""
        return DriverInQueue(fault or unknown)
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
