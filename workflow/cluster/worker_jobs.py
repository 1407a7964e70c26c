"""Workers as SLURM jobs, which grow and shrink with the work and are replaced when lost.

A thread of its own talks to SLURM, so solving never waits for that. dask-jobqueue writes the jobs' script. Its own
scaling is not used: it only logs a rejected sbatch, does not notice workers that never connect, and does not replace a
lost job that has several processes.
"""

import re
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from ...cases.errors import count_of
from ..errors import RunError
from ..execution.pool import Listener
from ..store.ownership import Claim
from .profile import Profile, RunFiles, log_tail, loopback_warning, text_of
from .queue import Outlook, QueuedJob, SlurmError, cancel, id_of, jobs_named, pauses_s, sbatch

SETTLE_S = 20.0
"""A controller may still accept a job for some time after its sbatch has given up."""
MAX_COMPLETING_S = 300.0
"""A job can stay COMPLETING for hours on a node that hangs, though it has ended."""
CLUSTER_DIRECTIVE = re.compile(r"(?:--clusters?[= ]|-M ?)([\w.,-]+)")
MAX_FAILED_ROUNDS = 3
TICK_S = 0.1
LAST_SBATCH_S = USUAL_START_S = 10.0
FINAL_AFTER_POLLS, ACCOUNT_AFTER_POLLS = 3, 30
"""How long a reason that cannot pass must stand. A new job shows InvalidAccount for a while on some versions of
SLURM."""
BLAMELESS_STATES = ("NODE_FAIL", "BOOT_FAIL", "PREEMPTED")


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
    """The worker jobs that a driver may have in the queue. One is struck off only when SLURM says that it has ended."""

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
            if not error.will_last():
                self._doubted_at.append(time.monotonic())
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
                if not self.has_leftovers:
                    found.append(job_id)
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


class WorkerJobs:
    def __init__(
        self,
        profile: Profile,
        claim: Claim,
        script: str,
        tasks_by_job: Callable[[], dict[str, int]],
        listener: Listener,
    ) -> None:
        """`tasks_by_job` gives, for each job with a connected worker, how many tasks it holds."""
        self._profile, self._claim, self._files, self._script = profile, claim, RunFiles(claim.folder), script
        self._tasks_by_job, self._listener = tasks_by_job, listener
        self._closing, self._giving_up = threading.Event(), threading.Event()
        self._ledger = JobLedger(profile, self._files, claim, self._closing)
        self._demand = self._running_count = self._failed_rounds = self._failed_submissions = 0
        self._next_poll = self._next_submission = self._failed_at = 0.0
        self._needed_at = self._well_at = self._had_worker_at = time.monotonic()
        self._pauses_s, self._has_ever_connected = pauses_s(), False
        self._poll_fault: SlurmError | None = None
        self._submission_fault: SlurmError | None = None
        self._error: BaseException | None = None
        self._thread = threading.Thread(target=self._keep, daemon=True)

    def supervise(self, demand: int) -> int:
        self._demand = demand
        if self._error:
            raise self._error
        if self._thread.ident is None:
            self._thread.start()
        return self._running_count * self._profile.cores

    def close(self) -> None:
        """An sbatch that is under way gets time to end, so that its job can be cancelled."""
        self._closing.set()
        if self._thread.ident is not None:
            self._thread.join(LAST_SBATCH_S)
            self._giving_up.set()
            self._thread.join()
        if self._claim.is_held:
            if sum(job.has_connected for job in self._ledger.jobs.values()) == len(self._ledger):
                with suppress(OSError):
                    self._files.jobs_ending_flag.touch()
        else:
            with suppress(SlurmError):
                cancel([job.seen.key for job in self._ledger.jobs.values()], timeout_s=LAST_SBATCH_S)

    def _keep(self) -> None:
        try:
            while not self._closing.is_set():
                self._step()
                self._closing.wait(TICK_S)
        except Exception as error:
            self._error = error

    def _step(self) -> None:
        ledger, profile = self._ledger, self._profile
        if time.monotonic() >= self._next_poll and (len(ledger) or ledger.has_leftovers):
            self._poll()
            self._next_poll = time.monotonic() + profile.poll_s
        now, connected = time.monotonic(), self._connected()
        count = min(max(-(-self._demand // profile.cores), 1), profile.max_jobs)
        if count >= len(ledger.wanted):
            self._needed_at = now
        if now - self._needed_at > profile.idle_s or len(ledger.wanted) > profile.max_jobs:
            self._shrink(count, connected)
        has_room = len(ledger.wanted) < count and len(ledger) < profile.max_jobs and not ledger.has_leftovers
        if has_room and now >= self._next_submission and not self._closing.is_set():
            self._submit()
        if not self._closing.is_set():
            self._listener.wait_for(None if connected else self._reason_to_wait())

    def _connected(self) -> dict[str, int]:
        connected, jobs = self._tasks_by_job(), self._ledger.jobs
        for job_id in connected.keys() & jobs.keys():
            if not jobs[job_id].has_connected:
                self._failed_rounds = 0
            jobs[job_id].has_connected = self._has_ever_connected = True
            jobs[job_id].since = time.monotonic()
        self._running_count = sum(job.seen.state == "RUNNING" or at in connected for at, job in jobs.items())
        if connected:
            self._well_at = self._had_worker_at = time.monotonic()
        return connected

    def _submit(self) -> None:
        try:
            self._listener.say(f"Submitted worker job {self._ledger.submit(self._script, self._giving_up)}.")
        except SlurmError as error:
            self._failed_submissions, self._submission_fault = self._failed_submissions + 1, error
            if error.will_last(self._failed_submissions) and not self._ledger.wanted:
                raise
            self._pause(str(error))
            self._next_poll = self._next_submission  # the job may exist, so look before the next try
        else:
            self._failed_submissions, self._submission_fault = 0, None
            if not self._failed_rounds:
                self._pauses_s = pauses_s()

    def _shrink(self, count: int, connected: dict[str, int]) -> None:
        """Waiting jobs go first, then idle ones. A job that holds a task stays, unless there are too many."""
        wanted = sorted(self._ledger.wanted, key=lambda job_id: connected.get(job_id, -1))
        for job_id in wanted[: len(wanted) - count]:
            if not connected.get(job_id) or len(self._ledger.wanted) > self._profile.max_jobs:
                self._drop(self._ledger.jobs[job_id])
                self._listener.say(f"Cancelled worker job {job_id}, which the work left does not need.")

    def _poll(self) -> None:
        try:
            ended, found = self._ledger.refresh()
        except SlurmError as error:
            if not (self._poll_fault or self._closing.is_set()):
                self._listener.warn(f"{error}. The workers that are there go on, and SLURM is asked again.")
            self._poll_fault = error
            return
        if self._poll_fault:
            self._listener.say("SLURM answers again.")
            self._next_submission, self._pauses_s = 0.0, pauses_s()
        self._poll_fault, connected = None, self._connected()
        for job_id in found:
            self._listener.say(f"Found worker job {job_id}, although its sbatch had failed.")
            self._submission_fault = None
        for job in ended:
            self._note_end(job, connected)
        for job in self._ledger.wanted.values():
            self._review(job, connected)
        self._ledger.cancel_unwanted()
        if not self._running_count:
            self._end_a_hopeless_wait()

    def _note_end(self, job: WorkerJob, connected: dict[str, int]) -> None:
        seen = job.seen
        if job.is_unwanted:
            return
        if seen.state in BLAMELESS_STATES or (seen.state == "OUT_OF_MEMORY" and job.has_connected):
            self._listener.warn(f"worker job {seen.id} on {seen.nodes or 'its node'} has ended as {seen.state}.")
        elif job.has_connected:
            self._listener.say(f"Worker job {seen.id} has ended.")
        else:
            self._note_failure(job, f"ended as {seen.state} before it connected", connected)

    def _review(self, job: WorkerJob, connected: dict[str, int]) -> None:
        seen, age_s, profile = job.seen, time.monotonic() - job.since, self._profile
        polls = ACCOUNT_AFTER_POLLS if seen.reason == "InvalidAccount" else FINAL_AFTER_POLLS
        if seen.cannot_start and age_s > polls * profile.poll_s:
            message = f"SLURM will never start worker job {seen.id}: {seen.why_waiting}. Mend what the profile asks for"
            if not connected:
                raise RunError(message)
            self._drop(job)
            self._pause(message)
        elif seen.outlook is Outlook.HELD_AFTER_FAULT:
            self._drop(job)
            self._note_failure(job, f"was held by SLURM ({seen.why_waiting}), and is cancelled", connected)
        elif seen.state == "RUNNING" and age_s > profile.connect_timeout_s:
            self._drop(job)
            if job.has_connected:
                self._listener.warn(f"worker job {seen.id} on {seen.nodes} has lost its workers, and is replaced.")
            else:
                cause = f"ran {profile.connect_timeout_s:g} s without reaching the scheduler (check the interfaces)"
                self._note_failure(job, cause, connected)
        elif seen.state in ("PENDING", "SUSPENDED", "CONFIGURING") and not self._failed_rounds:
            self._well_at = time.monotonic()  # a queue may be long

    def _end_a_hopeless_wait(self) -> None:
        """A job that a person holds is not replaced, since that would undo the hold."""
        jobs, profile, now = self._ledger.wanted.values(), self._profile, time.monotonic()
        are_all_held = all(job.seen.is_held for job in jobs)
        for job in jobs:
            seen, waited_s = job.seen, now - max(job.obstructed_since or now, self._had_worker_at)
            if are_all_held and min(waited_s, now - job.since) > profile.patience_s:
                cause = f"worker job {seen.id} is held ({seen.why_waiting}), and nobody released it"
                remedy = "Run again once jobs are no longer held, or raise patience_s"
                raise RunError(f"{cause} in {profile.patience_s:g} s. {remedy}")
            if not seen.is_held and seen.outlook is not Outlook.IN_TURN and waited_s > profile.max_blocked_s:
                cause = f"worker job {seen.id} was blocked for {profile.max_blocked_s:g} s ({seen.why_waiting})"
                remedy = "Mend what the profile asks for, or raise max_blocked_s if that will clear"
                raise RunError(f"{cause}, and the run has no worker. {remedy}")

    def _note_failure(self, job: WorkerJob, cause: str, connected: dict[str, int]) -> None:
        """Jobs that were submitted together may fail together, and so count once. Once any has worked, the profile is
        known to be sound."""
        message, log = f"worker job {job.seen.id} {cause}", self._files.worker_log(job.seen.id)
        if job.submitted_at > self._failed_at:
            self._failed_rounds, self._failed_at = self._failed_rounds + 1, time.monotonic()
        is_patient = self._has_ever_connected and time.monotonic() - self._well_at < self._profile.patience_s
        if self._failed_rounds < MAX_FAILED_ROUNDS:
            self._listener.warn(f"{message}; see {log}.")
        elif connected or is_patient:
            self._pause(f"{message}; see {log}")
        else:
            hint = loopback_warning(self._profile)
            raise RunError(f"{message}. {log_tail(log)}" + (f"\nNote that {hint}" if hint else ""))

    def _reason_to_wait(self) -> str | None:
        jobs = [job.seen for job in self._ledger.wanted.values()]
        if fault := self._poll_fault or (None if jobs else self._submission_fault):
            if time.monotonic() - self._well_at > self._profile.patience_s:
                remedy = "Run again once SLURM works, or raise patience_s"
                raise SlurmError(f"no worker could be had for {self._profile.patience_s:g} s: {fault}. {remedy}")
            return f"no worker is there, and {fault}"
        is_queued = bool(jobs) and all(job.state != "RUNNING" for job in jobs)
        if is_queued and (reasons := ", ".join(sorted({job.reason for job in jobs} - {"None"}))):
            return f"{count_of(len(jobs), 'worker job')} in the queue ({reasons})"
        changed_at = max((job.since for job in self._ledger.jobs.values()), default=self._well_at)
        if time.monotonic() - changed_at < USUAL_START_S:
            return None
        return "the worker jobs are in the queue" if is_queued else "no worker has connected yet"

    def _pause(self, warning: str) -> None:
        pause_s = next(self._pauses_s)
        self._next_submission = time.monotonic() + pause_s
        if not self._closing.is_set():
            self._listener.warn(f"{warning}. The next job is submitted in {pause_s:g} s.")

    def _drop(self, job: WorkerJob) -> None:
        job.is_unwanted = True
        self._ledger.cancel_unwanted()
