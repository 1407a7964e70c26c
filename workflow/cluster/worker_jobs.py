"""Workers as SLURM jobs, which grow and shrink with the work and are replaced when lost.

dask-jobqueue writes their script. Its own scaling is not used: it only logs a rejected sbatch, does not notice
workers that never connect, and does not replace a lost job that has several processes.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass

from ..errors import RunError
from .commands import QueuedJob, cancel, queued_jobs, sbatch
from .profile import Profile
from .run_files import RunFiles, log_tail

MAX_FAILED_JOBS = 3
BACKOFF_POLLS = 6
MAX_SILENCE_S = 900
"""How long squeue may keep failing, as it does while the controller restarts."""
HOPELESS_REASONS = (
    "PartitionTimeLimit",
    "PartitionNodeLimit",
    "PartitionConfig",
    "BadConstraints",
    "Invalid",
    "PerJob",
)


@dataclass
class WorkerJob:
    running_since: float | None = None
    has_connected: bool = False


class WorkerJobs:
    def __init__(
        self,
        profile: Profile,
        files: RunFiles,
        script: str,
        tasks_by_job: Callable[[], dict[str, int]],
        say: Callable[[str], None],
    ) -> None:
        """`tasks_by_job` gives, for each job with a connected worker, how many tasks it holds."""
        self._profile = profile
        self._files = files
        self._script = script
        self._tasks_by_job = tasks_by_job
        self._say = say
        self._jobs: dict[str, WorkerJob] = {}
        self._failures = 0
        self._next_poll = self._next_submission = 0.0
        self._answered_at = self._needed_at = time.monotonic()
        self._waiting_for = ""

    def supervise(self, demand: int) -> None:
        now, connected = time.monotonic(), self._tasks_by_job()
        for job_id in connected.keys() & self._jobs.keys():
            if not self._jobs[job_id].has_connected:
                self._jobs[job_id].has_connected, self._failures = True, 0
        wanted = min(max(-(-demand // self._profile.cores), 1), self._profile.max_jobs)
        if wanted >= len(self._jobs):
            self._needed_at = now
        if now >= self._next_poll and self._jobs:
            self._next_poll = now + self._profile.poll_s
            self._poll(connected)
        if now - self._needed_at > self._profile.idle_s:
            self._shrink(wanted, connected)
        if now >= self._next_submission:
            self._grow(wanted)

    def _grow(self, wanted: int) -> None:
        while len(self._jobs) < wanted:
            self._files.jobs_flag.touch()
            try:
                job_id = sbatch(self._script)
            except RunError as error:
                if not self._jobs:
                    raise
                self._back_off(f"{error}\nGoing on with {len(self._jobs)} worker jobs.")  # such as a limit on jobs
                return
            self._jobs[job_id] = WorkerJob()
            self._say(f"Submitted worker job {job_id}.")

    def _shrink(self, wanted: int, connected: dict[str, int]) -> None:
        """Waiting jobs go first, then idle ones. A job that holds a task stays."""
        spare = sorted((job_id for job_id in self._jobs if not connected.get(job_id)), key=connected.__contains__)
        for job_id in spare[: len(self._jobs) - wanted]:
            self._drop(job_id)
            self._say(f"Cancelled worker job {job_id}, which the work left does not need.")

    def _poll(self, connected: dict[str, int]) -> None:
        try:
            queue = {job.id: job for job in queued_jobs(self._files.job_name("worker"))}
        except RunError:
            if time.monotonic() - self._answered_at > MAX_SILENCE_S:
                raise
            return
        now = self._answered_at = time.monotonic()
        for job_id, job in list(self._jobs.items()):
            if job_id not in queue:
                del self._jobs[job_id]
                if job.has_connected:
                    self._say(f"Worker job {job_id} has ended.")
                else:
                    self._note_failure(job_id, "ended before it connected", connected)
            elif queue[job_id].state != "RUNNING":
                self._note_waiting(queue[job_id], connected)
            elif job_id in connected or job.running_since is None:
                job.running_since = now
            elif now - job.running_since > self._profile.connect_timeout_s:
                self._drop(job_id)
                cause = (
                    f"ran {self._profile.connect_timeout_s:g} s without reaching the scheduler (check the interfaces)"
                )
                self._note_failure(job_id, cause, connected)

    def _note_waiting(self, job: QueuedJob, connected: dict[str, int]) -> None:
        if any(reason in job.reason for reason in HOPELESS_REASONS):
            raise RunError(f"SLURM will never start worker job {job.id}: {job.reason}")
        if not connected and job.reason not in ("None", self._waiting_for) and job.id == next(iter(self._jobs)):
            self._waiting_for = job.reason
            self._say(f"The worker jobs are waiting in the queue: {job.reason}.")

    def _note_failure(self, job_id: str, cause: str, connected: dict[str, int]) -> None:
        self._failures += 1
        message = f"worker job {job_id} {cause}"
        if self._failures < MAX_FAILED_JOBS:
            self._say(f"Warning: {message}; see {self._files.worker_log(job_id)}.")
        elif connected:
            self._back_off(f"{message}; see {self._files.worker_log(job_id)}.")
        else:
            raise RunError(f"{message}. {log_tail(self._files.worker_log(job_id))}")

    def _back_off(self, warning: str) -> None:
        self._next_submission = time.monotonic() + BACKOFF_POLLS * self._profile.poll_s
        self._say(f"Warning: {warning}")

    def _drop(self, job_id: str) -> None:
        del self._jobs[job_id]
        try:
            cancel([job_id])
        except RunError as error:
            self._say(f"Warning: {error}")  # the run's end cancels all its jobs by name
