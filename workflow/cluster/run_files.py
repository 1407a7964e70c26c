"""A run's traces on the cluster: the folder DIR/slurm, and its jobs' names in the queue."""

import hashlib
from dataclasses import dataclass
from pathlib import Path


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
    def private_key(self) -> Path:
        return self.keys / "key.pem"

    @property
    def certificate(self) -> Path:
        return self.keys / "certificate.pem"

    @property
    def driver_script(self) -> Path:
        return self.folder / "driver.sbatch"

    @property
    def driver_log(self) -> Path:
        return self.folder / "driver.log"

    @property
    def jobs_flag(self) -> Path:
        """Exists while worker jobs may be in the queue, and lists those that are known."""
        return self.folder / "workers-submitted"

    @property
    def jobs_ending_flag(self) -> Path:
        """Exists if all of those jobs have reached the scheduler, and so end with it."""
        return self.folder / "workers-ending"

    @property
    def driver_job(self) -> Path:
        """Names the job that `submit` made."""
        return self.folder / "driver-job"

    @property
    def requeue_fault(self) -> Path:
        return self.folder / "requeue-failed"

    def worker_log(self, job_id: str) -> Path:
        return self.folder / f"worker-{job_id}.log"

    def job_name(self, role: str) -> str:
        """It follows from the folder's path alone, so a later run finds the jobs, and a copy of the folder does not."""
        return f"gridworth-{role}-{hashlib.sha256(bytes(self.folder)).hexdigest()[:12]}"


def text_of(path: Path) -> str:
    """Empty if the file is not there."""
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def log_tail(path: Path, line_count: int = 15) -> str:
    try:
        lines = path.read_text(errors="replace").splitlines()[-line_count:]
    except OSError:
        return f"It left no log at {path}. Can the compute nodes write to that folder?"
    return "\n  ".join([f"The end of {path}:", *(lines or ["(empty)"])])
