"""The worker jobs that a driver may have in the queue. One is struck off only when SLURM says that it has ended."""

import re
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field

from ..store.claim import Claim
from .commands import SlurmError
from .profile import Profile
from .queue import QueuedJob, cancel, id_of, jobs_named, sbatch
from .reasons import Outlook
from .run_files import RunFiles, text_of

SETTLE_S = 20.0
"""A controller may still accept a job for some time after its sbatch has given up."""
MAX_COMPLETING_S = 300.0
"""A job can stay COMPLETING for hours on a node that hangs, though it has ended."""
CLUSTER_DIRECTIVE = re.compile(r"(?:--clusters?[= ]|-M ?)([\w.,-]+)")


@dataclass
class WorkerJob:
    seen: QueuedJob
    is_unwanted: bool = False
    has_connected: bool = False
    submitted_at: float = field(default_factory=time.monotonic)
    since: float = field(default_factory=time.monotonic)
    """When its state or reason last changed, or it last had a worker."""
    obstructed_since: float | None = None
    """Since when more than its turn has kept it waiting, whichever reasons SLURM gave meanwhile."""

    def update(self, seen: QueuedJob, now: float) -> None:
        if (seen.state, seen.reason) != (self.seen.state, self.seen.reason):
            self.since = now
        if seen.outlook is not Outlook.IN_TURN:
            self.obstructed_since = self.obstructed_since or now
        elif (seen.state, seen.reason) != ("PENDING", "None"):  # which only says that SLURM has yet to look again
            self.obstructed_since = None
        self.seen = seen


class JobLedger:
    def __init__(self, profile: Profile, files: RunFiles, claim: Claim, closing: threading.Event) -> None:
        self._files, self._claim, self._closing = files, claim, closing
        named = (CLUSTER_DIRECTIVE.fullmatch(directive) for directive in profile.extra_directives)
        earlier = text_of(files.jobs_flag).split()
        self._clusters = {f";{name}" for found in named if found for name in found[1].split(",")}
        self._clusters |= {key for key in earlier if not id_of(key)}
        self.jobs = {id_of(key): WorkerJob(QueuedJob(key, "UNKNOWN"), True) for key in earlier if id_of(key)}
        self._doubted_at: list[float] = []
        """When each sbatch failed whose job may exist all the same."""
        self.has_leftovers = files.jobs_flag.exists()
        """An earlier driver's jobs, which could not be cancelled, are yet to be found."""

    def __len__(self) -> int:
        return len(self.jobs) + len(self._doubted_at)

    @property
    def wanted(self) -> dict[str, WorkerJob]:
        return {job_id: job for job_id, job in self.jobs.items() if not job.is_unwanted}

    def submit(self, script: str, give_up: threading.Event) -> str:
        self._write()
        try:
            key = sbatch(script, stop=give_up)
        except SlurmError as error:
            self._doubted_at += [time.monotonic()] * (not error.will_last())
            raise
        self.jobs[id_of(key)] = WorkerJob(QueuedJob(key, "PENDING"))
        self._write()
        return id_of(key)

    def refresh(self) -> tuple[list[WorkerJob], list[str]]:
        """Returns the jobs that have ended, and the ids of those that turned up."""
        asked_at, name = time.monotonic(), self._files.job_name("worker")
        is_thorough = bool(self._doubted_at or self.has_leftovers)
        listed = jobs_named(name, self._keys(), is_thorough=is_thorough, stop=self._closing)
        self._claim.check()  # a successor's jobs have the same name, and must not be taken for ours
        now, ended, found = time.monotonic(), [], []
        for job_id, seen in listed.items():
            if job_id not in self.jobs:
                if seen.has_ended or seen.state == "COMPLETING":
                    continue
                self.jobs[job_id], self._doubted_at = WorkerJob(seen, self.has_leftovers), self._doubted_at[1:]
                found += [job_id] * (not self.has_leftovers)
            job = self.jobs[job_id]
            job.update(seen, now)
            if seen.has_ended or (seen.state == "COMPLETING" and now - job.since > MAX_COMPLETING_S):
                ended.append(self.jobs.pop(job_id))
        self._doubted_at = [moment for moment in self._doubted_at if asked_at - moment < SETTLE_S]
        self.has_leftovers = False
        if ended or found:
            self._write()
        return ended, found

    def cancel_unwanted(self) -> None:
        """A failure does no harm, since they stay in the ledger, and the next call tries again."""
        jobs = [job.seen for job in self.jobs.values() if job.is_unwanted and job.seen.state != "UNKNOWN"]
        with suppress(SlurmError):
            cancel([job.key for job in jobs if job.state != "COMPLETING"], stop=self._closing)

    def _keys(self) -> list[str]:
        return [*self._clusters, *(job.seen.key for job in self.jobs.values())]

    def _write(self) -> None:
        self._claim.write(self._files.jobs_flag, "\n".join(self._keys()).encode())
