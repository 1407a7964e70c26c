"""The sbatch scripts of the driver and the workers. All that the user named is quoted, and so stays text."""

import re
import shlex
import signal
import sys
import threading
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ...cases.errors import InputError
from ..execution.machine import ONE_THREAD
from .profile import Profile, RunFiles, bundled_file, mebibytes_of, seconds_of

WORKER_SETTINGS = ONE_THREAD | {
    # A solver's memory is not Dask's to spill, so a worker that paused for it would never go on.
    "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False",
    "DASK_DISTRIBUTED__WORKER__MEMORY__SPILL": "False",
    "DASK_DISTRIBUTED__WORKER__MEMORY__TARGET": "False",
}
WORKER_MODULE = f"{__package__}.worker"
SETUP_MARK = "# Modules and environment:"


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
