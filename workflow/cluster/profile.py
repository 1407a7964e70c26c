"""Cluster profiles: what a site's SLURM needs to be told.

A run's traces on the cluster: the folder DIR/slurm, and its jobs' names in the queue.
"""

import hashlib
import os
import re
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from ...cases.errors import Faults, InputError, nearest
from ...cases.readers.study_file import read_toml, validate
from ...cases.sections import Positive, Section

WALLTIME = re.compile(r"(?:(\d{1,4})-)?(\d{1,5}):([0-5]\d):([0-5]\d)", re.ASCII)
MEMORY = re.compile(r"(\d{1,9}(?:\.\d+)?) ?([MGT])(?:i?B)?", re.IGNORECASE | re.ASCII)


def bundled_file(name: str) -> Path:
    return Path(str(resources.files("gridworth.slurm") / name))


def files_to_copy() -> list[Path]:
    return [bundled_file(name) for name in ("example.toml", "driver.sbatch", "allocation.sbatch", "local-slurm.sh")]


def seconds_of(walltime: str) -> int:
    match = WALLTIME.fullmatch(walltime)
    days, hours, minutes, seconds = map(int, match.groups("0")) if match else (0, 0, 0, 0)
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


def mebibytes_of(memory: str) -> int:
    """G, GB and GiB all mean what SLURM means by G."""
    match = MEMORY.fullmatch(memory)
    return round(float(match[1]) * 1024 ** "MGT".index(match[2].upper())) if match else 0


def _text_that(passes: Any, expected: str) -> AfterValidator:
    def check(text: str) -> str:
        if not passes(text):
            raise ValueError(f"expected {expected}, but found {text!r}")
        return text

    return AfterValidator(check)


Walltime = Annotated[str, _text_that(seconds_of, "HH:MM:SS or D-HH:MM:SS")]
Memory = Annotated[str, _text_that(mebibytes_of, 'a size with its unit, such as "8G"')]
Word = Annotated[str, _text_that(re.compile(r"[\w.,:+@/-]+").fullmatch, "a name without spaces or quotes")]
Directive = Annotated[str, _text_that(re.compile(r"-.+").fullmatch, 'one option of sbatch, such as "--qos=long"')]
Count = Annotated[int, Field(ge=1)]


class DriverJob(Section):
    walltime: Walltime = "12:00:00"
    memory: Memory = "2G"
    cores: Count = 1
    partition: Word | None = None
    signal_before_s: Annotated[int, Field(ge=1, le=65_535)] = 300


class Profile(Section):
    """slurm/example.toml explains each key."""

    account: Word | None = None
    partition: Word | None = None
    layout: Literal["jobs", "allocation"] = "jobs"
    nodes: Count = 1
    cores: Count
    memory: Memory
    walltime: Walltime
    max_jobs: Count = 4
    leave_before_s: Positive | None = None
    idle_s: Positive = 60.0
    connect_timeout_s: Positive = 180.0
    patience_s: Positive = 3600.0
    max_blocked_s: Positive = 36_000.0
    poll_s: Positive = 10.0
    interface: Word | None = None
    scheduler_interface: Word | None = None
    tls: bool = True
    modules: list[str] = []
    setup: list[str] = []
    python: str | None = None
    extra_directives: list[Directive] = []
    skip_directives: list[Directive] = []
    driver: DriverJob = DriverJob()

    @property
    def driver_walltime(self) -> str:
        return self.walltime if self.layout == "allocation" else self.driver.walltime

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if (self.leave_before_s or 0) >= seconds_of(self.walltime):
            raise ValueError("leave_before_s must be shorter than walltime")
        if self.driver.signal_before_s >= seconds_of(self.driver_walltime):
            raise ValueError(f"driver.signal_before_s must be shorter than the wall time of {self.driver_walltime}")
        if self.nodes > 1 and self.layout != "allocation":
            raise ValueError('nodes needs layout = "allocation"; max_jobs sets the number of worker jobs')
        return self


def find_profile(name: str) -> Path:
    bundled = {file.stem: file for file in sorted(bundled_file("example.toml").parent.glob("*.toml"))}
    for candidate in (name, f"slurm/{name}.toml"):
        if os.path.isfile(candidate):
            return Path(candidate)
    if name not in bundled:
        raise InputError(f"--cluster {name}: neither a profile file nor a bundled profile{nearest(name, bundled)}")
    return bundled[name]


def load_profile(name: str) -> Profile:
    path, faults = find_profile(name), Faults()
    profile = validate(Profile, read_toml(path), path, faults)
    faults.raise_any()
    assert profile is not None
    return profile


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
