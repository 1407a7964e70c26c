"""A site's SLURM as its profile describes it, a run's files and job names there, and its address and keys."""

import hashlib
import ipaddress
import os
import re
import socket
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import psutil
from pydantic import AfterValidator, Field, model_validator

from ...cases.errors import Faults, InputError, nearest
from ...cases.readers.study_file import read_toml, validate
from ...cases.sections import Positive, Section
from ..execution.scheduler import Keys, new_keys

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
    """A run's traces on the cluster: the folder DIR/slurm, and its jobs' names in the queue."""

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


def scheduler_host(profile: Profile) -> str:
    interface = profile.scheduler_interface or profile.interface
    if interface is None:
        try:
            return socket.gethostbyname(socket.gethostname())
        except OSError:
            cause = f"the name {socket.gethostname()} has no address; set scheduler_interface"
            raise InputError(f"the cluster profile: {cause}") from None
    addresses = {
        name: address.address
        for name, entries in psutil.net_if_addrs().items()
        for address in entries
        if address.family == socket.AF_INET
    }
    if interface not in addresses:
        cause = f"{socket.gethostname()} has no interface '{interface}'{nearest(interface, addresses)}"
        raise InputError(f"the cluster profile: {cause} (scheduler_interface may differ from the workers' interface)")
    return addresses[interface]


def shared_keys(profile: Profile, files: RunFiles) -> Keys | None:
    """Fresh keys, which the worker jobs find in files that only this user can read. None if the profile wants none."""
    if not profile.tls:
        return None
    keys = new_keys()
    files.keys.mkdir(mode=0o700)
    for path, text in ((files.private_key, keys.private_key), (files.certificate, keys.certificate)):
        path.touch(mode=0o600, exist_ok=False)
        if path.stat().st_mode & 0o077:
            raise InputError(
                f"{files.keys}: this file system lets other users read the run's keys; choose another --out"
            )
        path.write_text(text)
    return keys


def loopback_warning(profile: Profile) -> str:
    if profile.scheduler_interface or profile.interface:
        return ""
    if not ipaddress.ip_address(host := scheduler_host(profile)).is_loopback:
        return ""
    return (
        f"the name {socket.gethostname()} resolves to the loopback address {host}, so workers on other nodes cannot "
        'reach a scheduler here. Set scheduler_interface or interface in the profile, such as interface = "ib0".'
    )


def keyless_warning(profile: Profile) -> str:
    if profile.tls:
        return ""
    return "the profile sets tls = false, so anyone who can reach the scheduler or a worker can run code as you."


def site_warnings(profile: Profile) -> list[str]:
    """What this host and the user's shell would do to a run without saying so."""
    warnings = [loopback_warning(profile), keyless_warning(profile)]
    if ignored := sorted(name for name in os.environ if name.startswith("SBATCH_") or name == "SLURM_CLUSTERS"):
        warnings.append(
            f"the profile decides what a job asks for, so these variables are ignored: {', '.join(ignored)}."
        )
    return list(filter(None, warnings))
