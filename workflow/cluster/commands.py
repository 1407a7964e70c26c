"""SLURM's commands. A failure carries SLURM's own message."""

import os
import subprocess
from dataclasses import dataclass

from ..errors import RunError

COMMAND_TIMEOUT_S = 120
INHERITED_PREFIXES = ("SLURM_MEM_PER_", "SLURM_CPUS_PER_TASK", "SLURM_TRES_PER_TASK", "SLURM_CPU_BIND", "SLURM_NTASKS")
"""What a job would inherit from the job that submits it, and that clashes with its own directives."""


@dataclass(frozen=True)
class QueuedJob:
    id: str
    state: str
    reason: str


def call(*command: str, script: str = "") -> str:
    environment = {name: value for name, value in os.environ.items() if not name.startswith(INHERITED_PREFIXES)}
    try:
        done = subprocess.run(
            command,
            input=script,
            capture_output=True,
            text=True,
            env=environment,
            timeout=COMMAND_TIMEOUT_S,
            start_new_session=True,  # Ctrl-C must not cut short the scancel that follows it
        )
    except FileNotFoundError:
        raise RunError(f"{command[0]} was not found; is this a node of a SLURM cluster?") from None
    except subprocess.TimeoutExpired:
        raise RunError(f"{command[0]} gave no answer in {COMMAND_TIMEOUT_S} s") from None
    if done.returncode:
        raise RunError(f"{command[0]} failed:\n{done.stderr.strip() or done.stdout.strip()}")
    return done.stdout


def sbatch(script: str) -> str:
    """Returns the job's id."""
    return call("sbatch", "--parsable", script=script).strip().splitlines()[-1].partition(";")[0]


def queued_jobs(name: str) -> list[QueuedJob]:
    """This user's jobs of that name that are waiting or running."""
    lines = call("squeue", "--noheader", f"--user={os.getuid()}", f"--name={name}", "--format=%A|%T|%r").splitlines()
    jobs = [QueuedJob(*line.strip().split("|", 2)) for line in lines if line.count("|") >= 2]
    return [job for job in jobs if job.state != "COMPLETING"]


def cancel(job_ids: list[str]) -> None:
    if job_ids:
        call("scancel", "--quiet", *job_ids)
