"""SLURM's queue: putting jobs in, seeing them and taking them out. A job is named by its id, or `id;cluster`."""

import os
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from .commands import SlurmError, call
from .reasons import Outlook, outlook_of

ENDED_STATES = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED"),
    *("REVOKED", "TIMEOUT", "FORGOTTEN"),
}
"""The last is ours, for a job that ended so long ago that SLURM knows its id no more."""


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
    return [f"--clusters={cluster}"] * bool(cluster)


def _listed(cluster: str, job_id: str, state: str, nodes: str, reason: str) -> QueuedJob:
    return QueuedJob(job_id + f";{cluster}" * bool(cluster), state, reason, nodes.replace("(null)", ""))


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
