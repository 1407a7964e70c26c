"""SLURM's queue: putting jobs in, seeing them and taking them out. A job is named by its id, or `id;cluster`.

Each fault of a command, and each reason for which a job waits, either passes or lasts. Only a reason that is known to
clear lets a run wait without a limit.
"""

import os
import re
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, TypeVar

from ..errors import RunError

COMMAND_TIMEOUT_S = 120.0
MAX_PAUSE_S = 120.0
OPTION_PREFIXES = ("SBATCH_", "SQUEUE_", "SCANCEL_", "SCONTROL_", "SRUN_", "SLURM_")
"""The commands read options from these, whether the user's shell exports them or the job that we run in."""
ACCESS_PREFIXES = ("SLURM_CONF", "SLURM_JWT", "SLURM_SACK", "SLURM_SKIP_PING")
"""These say how to reach the controller."""
LASTING = re.compile(
    r"invalid (?!job id|authentication)|unrecognized option|requires an argument|can ?not be satisfied"
    r"|more processors requested|node configuration is not available|permission denied|not permitted"
    r"|presently disabled|only batch jobs|violates accounting|exceeds",
    re.IGNORECASE,
)
PASSING = re.compile(
    r"timed? ?out|unable to contact|temporarily|try again|connect(ion)? (failure|refused|reset)|zero bytes|standby"
    r"|missing socket|transport endpoint|authentication|munge|i/o error|submit\w*limit|submitjob|drain"
    r"|backup controller",
    re.IGNORECASE,
)
MAX_UNKNOWN_FAILURES = 5
Result = TypeVar("Result")
ENDED_STATES = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED"),
    *("REVOKED", "TIMEOUT", "FORGOTTEN"),
}
"""The last is ours, for a job that ended so long ago that SLURM knows its id no more."""


class SlurmError(RunError):
    """A command failed. It carries SLURM's own message."""

    @property
    def will_pass(self) -> bool:
        return bool(PASSING.search(str(self)))

    def will_last(self, failures_in_a_row: int = 1) -> bool:
        """A message that we do not know gets a few tries."""
        return not self.will_pass and bool(LASTING.search(str(self)) or failures_in_a_row >= MAX_UNKNOWN_FAILURES)


class NoSlurm(SlurmError):
    """The command is not installed."""

    def will_last(self, failures_in_a_row: int = 1) -> bool:
        return True


def clean_environment() -> dict[str, str]:
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(OPTION_PREFIXES) or name.startswith(ACCESS_PREFIXES)
    }


def call(
    *command: str, script: str = "", timeout_s: float = COMMAND_TIMEOUT_S, stop: threading.Event | None = None
) -> str:
    """Once `stop` is set, the command is no longer waited for."""
    try:
        process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            errors="replace",
            env=clean_environment(),
            start_new_session=True,  # Ctrl-C must not cut short the scancel that follows it
        )
    except FileNotFoundError:
        raise NoSlurm(f"{command[0]} was not found; is this a node of a SLURM cluster?") from None
    except OSError as error:
        raise SlurmError(f"{command[0]} could not start: {error.strerror}") from None
    deadline, unsent = time.monotonic() + timeout_s, script or None
    with process:
        try:
            while time.monotonic() < deadline and not (stop and stop.is_set()):
                try:
                    output, errors = process.communicate(unsent, timeout=0.2)
                except subprocess.TimeoutExpired:
                    unsent = None
                    continue
                if process.returncode:
                    raise SlurmError(f"{command[0]} failed: {errors.strip() or output.strip()}")
                return output
            raise SlurmError(f"{command[0]} timed out: it gave no answer in {timeout_s:g} s")
        finally:
            if process.returncode is None:
                with suppress(OSError):
                    os.killpg(process.pid, signal.SIGKILL)


def pauses_s(first_s: float = 1.0) -> Iterator[float]:
    while True:
        yield first_s
        first_s = min(2 * first_s, MAX_PAUSE_S)


def patiently(
    attempt: Callable[[], Result], patience_s: float, warn: Callable[[str], None], max_pause_s: float = MAX_PAUSE_S
) -> Result:
    """Tries again, with growing pauses, until the fault proves to last."""
    deadline, pauses, failures = time.monotonic() + patience_s, pauses_s(), 0
    while True:
        try:
            return attempt()
        except SlurmError as error:
            failures += 1
            if error.will_last(failures) or time.monotonic() > deadline:
                raise
            warn(f"{error}. Trying again in {(pause_s := min(next(pauses), patience_s, max_pause_s)):g} s.")
            time.sleep(pause_s)


class Outlook(Enum):
    IN_TURN = auto()
    """It runs, or starts when its turn comes."""
    BLOCKED = auto()
    """By a limit or an outage that may clear or may not, or for a reason that we do not know. A limit on the user's
    cores, for example, clears when other jobs end, and never if this job alone exceeds it."""
    HELD = auto()
    """Until a person releases it."""
    HELD_AFTER_FAULT = auto()
    """Likewise, but a new job may well start."""
    NEVER = auto()
    """What it asks for is not allowed or does not exist."""


REASONS = {
    Outlook.NEVER: (
        r"BadConstraints|DependencyNeverSatisfied|DeadLine|Partition(TimeLimit|Config)|MaxMemPerLimit",
        r"Invalid(Account|QOS)|(Account|QOS)NotAllowed|(Assoc|QOS)Max\w*Per(Job|Node)\w*|QOSMin\w+",
        r"Job's (account|QOS) not (permitted to use|known, so it can't use) this partition.*",
        r"Reservation(Deleted|Invalid| .* was deleted)",
    ),
    Outlook.HELD_AFTER_FAULT: (r".*requeued (in )?held.*|JobHoldMaxRequeue|JobLaunchFailure",),
    Outlook.HELD: (r"JobHeld\w*",),
    Outlook.IN_TURN: (
        r"None|Priority|Resources|BeginTime|Dependency|Licenses|Reservation|Prolog|Cleaning|SchedDefer|FedJobLock",
        r"BurstBuffer(Resources|StageIn)|Power(NotAvail|Reserved)",
        r"ReqNodeNotAvail, (Reserved for maintenance|May be reserved for other job)",
    ),
}
STATES = {
    "RESV_DEL_HOLD": Outlook.NEVER,
    **dict.fromkeys(("REQUEUE_HOLD", "SPECIAL_EXIT"), Outlook.HELD_AFTER_FAULT),
    **dict.fromkeys(("SUSPENDED", "STOPPED", "CONFIGURING"), Outlook.BLOCKED),
}
"""Those that say more than their reasons."""


def outlook_of(state: str, reason: str) -> Outlook:
    """squeue prints a code, such as `Priority`, or a sentence. scontrol prints the same with underscores for blanks."""
    if state != "PENDING":
        return STATES.get(state, Outlook.IN_TURN)
    for outlook, patterns in REASONS.items():
        if re.fullmatch("|".join(patterns), reason.replace("_", " ")):
            return outlook
    return Outlook.BLOCKED


@dataclass(frozen=True)
class QueuedJob:
    key: str
    state: str
    reason: str = "None"
    nodes: str = ""

    @property
    def id(self) -> str:
        return id_of(self.key)

    @property
    def has_ended(self) -> bool:
        return self.state in ENDED_STATES

    @property
    def outlook(self) -> Outlook:
        return outlook_of(self.state, self.reason)

    @property
    def is_held(self) -> bool:
        return self.outlook in (Outlook.HELD, Outlook.HELD_AFTER_FAULT)

    @property
    def cannot_start(self) -> bool:
        return self.outlook is Outlook.NEVER

    @property
    def why_waiting(self) -> str:
        return self.state if self.reason == "None" else self.reason


def id_of(key: str) -> str:
    return key.partition(";")[0]


def sbatch(script: str, **limits: Any) -> str:
    said = call("sbatch", "--parsable", script=script, **limits)
    if keys := re.findall(r"^(?:Submitted batch job )?(\d+(?:;\S+)?)\s*$", said, re.MULTILINE):
        return keys[-1]
    raise SlurmError(f"sbatch named no job: {said.strip()}")


def jobs_named(
    name: str, known: Collection[str] = (), *, is_thorough: bool = False, **limits: Any
) -> dict[str, QueuedJob]:
    """By id, this user's jobs of that name, ended ones included. SLURM is asked about each `known` job that squeue does
    not list. One is left out only if SLURM cannot say what became of it. A key `;cluster` only names a cluster.

    With `is_thorough`, an empty list is not believed either.
    """
    found, errors = dict[str, QueuedJob](), []
    for cluster in _clusters(known):
        words = ["--all", "--states=all", "--noheader", f"--user={os.getuid()}", f"--name={name}"]
        try:
            lines = call("squeue", *_on(cluster), *words, "--format=%A|%T|%N|%r", **limits).splitlines()
            listed = [_listed(cluster, *line.strip().split("|", 3)) for line in lines if line.count("|") >= 3]
            found |= {job.id: job for job in listed or (_described(cluster, name, **limits) if is_thorough else ())}
        except SlurmError as error:
            errors.append(error)
    if errors and not (found and all(id_of(key) in found for key in known if id_of(key))):
        raise errors[0]
    for key in [key for key in known if id_of(key) and id_of(key) not in found]:
        with suppress(SlurmError):
            found[id_of(key)] = _asked(key, name, **limits)
    return found


def description_of(key: str, **limits: Any) -> dict[str, str]:
    return _fields(call("scontrol", *_on(key.partition(";")[2]), "--oneliner", "show", "job", id_of(key), **limits))


def cancel(keys: Collection[str], **limits: Any) -> None:
    for cluster in {key.partition(";")[2] for key in keys}:
        own = [id_of(key) for key in keys if key.partition(";")[2] == cluster]
        call("scancel", *_on(cluster), "--quiet", *own, **limits)


def cancel_named(name: str, known: Collection[str], **limits: Any) -> None:
    """On this cluster, and on those of the `known` jobs."""
    errors = []
    for cluster in _clusters(known):
        try:
            call("scancel", *_on(cluster), "--quiet", f"--user={os.getuid()}", f"--name={name}", **limits)
        except SlurmError as error:
            errors.append(error)
    if errors:
        raise errors[0]


def _clusters(keys: Collection[str]) -> list[str]:
    return sorted({"", *(key.partition(";")[2] for key in keys)})


def _on(cluster: str) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


def _listed(cluster: str, job_id: str, state: str, nodes: str, reason: str) -> QueuedJob:
    return QueuedJob(f"{job_id};{cluster}" if cluster else job_id, state, reason, nodes.replace("(null)", ""))


def _fields(line: str) -> dict[str, str]:
    return dict(reversed(re.findall(r"(?:^|\s)(\w+)=(\S*)", line)))


def _from_fields(cluster: str, fields: dict[str, str]) -> QueuedJob:
    return _listed(cluster, *(fields.get(name, "") for name in ("JobId", "JobState", "NodeList", "Reason")))


def _described(cluster: str, name: str, **limits: Any) -> list[QueuedJob]:
    lines = call("scontrol", *_on(cluster), "--all", "--oneliner", "show", "job", **limits).splitlines()
    own = [_fields(line) for line in lines if f" JobName={name} " in line and f"({os.getuid()}) GroupId" in line]
    return [_from_fields(cluster, fields) for fields in own]


def _asked(key: str, name: str, **limits: Any) -> QueuedJob:
    try:
        fields = description_of(key, **limits)
    except SlurmError as error:
        if "invalid job id" in str(error).lower():
            return QueuedJob(key, "FORGOTTEN")
        raise
    if "JobState" not in fields:
        raise SlurmError(f"scontrol did not describe job {key}")
    # Ids begin anew when a controller loses its state, and a copied folder brings the ids of another's jobs.
    return _from_fields(key.partition(";")[2], fields) if fields.get("JobName") == name else QueuedJob(key, "FORGOTTEN")
