"""A run's traces on the cluster: the folder DIR/slurm, and its jobs' names in the queue."""

import hashlib
import shutil
from dataclasses import dataclass
from pathlib import Path

from ..errors import RunError
from .commands import cancel, queued_jobs


@dataclass(frozen=True)
class RunFiles:
    out: Path

    @property
    def folder(self) -> Path:
        return self.out.resolve() / "slurm"

    @property
    def keys(self) -> Path:
        return self.folder / "keys"

    @property
    def driver_script(self) -> Path:
        return self.folder / "driver.sbatch"

    @property
    def driver_log(self) -> Path:
        return self.folder / "driver.log"

    @property
    def jobs_flag(self) -> Path:
        """Exists while worker jobs may be in the queue."""
        return self.folder / "workers-submitted"

    def worker_log(self, job_id: str) -> Path:
        return self.folder / f"worker-{job_id}.log"

    def job_name(self, role: str) -> str:
        """It follows from the folder's path alone, so a later run finds the jobs, and a copy of the folder does not."""
        return f"gridworth-{role}-{hashlib.sha256(bytes(self.folder)).hexdigest()[:12]}"

    def clear_workers(self) -> list[str]:
        """Remove the keys and cancel the worker jobs, whichever driver made them. Returns the jobs' ids."""
        shutil.rmtree(self.keys, ignore_errors=True)
        if not (self.jobs_flag.exists() and shutil.which("squeue")):
            return []
        job_ids = [job.id for job in queued_jobs(self.job_name("worker"))]
        cancel(job_ids)
        self.jobs_flag.unlink()
        return job_ids


def log_tail(path: Path, line_count: int = 15) -> str:
    try:
        lines = path.read_text(errors="replace").splitlines()[-line_count:]
    except OSError:
        return f"It left no log at {path}. Can the compute nodes write to that folder?"
    return "\n  ".join([f"The end of {path}:", *(lines or ["(empty)"])])


def queued_driver(folder: Path) -> str | None:
    """A few words on the folder's driver job, if SLURM is here and has one."""
    files = RunFiles(folder)
    try:
        jobs = queued_jobs(files.job_name("driver")) if files.driver_script.exists() else []
    except RunError:
        return None
    return f"SLURM job {jobs[0].id} is {jobs[0].state.lower()} (reason: {jobs[0].reason})" if jobs else None
