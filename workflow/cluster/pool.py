"""A scheduler in the driver, with workers from SLURM jobs or from its own allocation. No job is left behind."""

import os
import shutil
import subprocess
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any

from ...cases.errors import count_of
from ..errors import FolderLost, NeedsRequeue, RunError, Stopped
from ..execution.pool import Listener, Pool
from ..execution.scheduler import own_scheduler
from ..store.ownership import Claim, head_of
from .profile import Profile, RunFiles, log_tail, scheduler_host, shared_keys, site_warnings, text_of
from .queue import PASSING, SlurmError, cancel_named, jobs_named, patiently, pauses_s
from .submit import srun_command, worker_environment, worker_script
from .worker_jobs import WorkerJobs

QUICK_S = 15.0
LOST_AFTER_S = 10.0
"""A nanny restarts a crashed worker within this time."""


def clear_workers(files: RunFiles, claim: Claim) -> None:
    """The jobs and keys of a folder that is lost belong to its new driver."""
    with suppress(FolderLost):
        _remove_keys(files, claim)
        if files.jobs_flag.exists() and shutil.which("scancel"):
            cancel_named(files.job_name("worker"), text_of(files.jobs_flag).split(), timeout_s=QUICK_S)
            claim.remove(files.jobs_flag)
        claim.remove(files.jobs_ending_flag)


@contextmanager
def no_jobs_left(claim: Claim, profile: "Profile | None", listener: Listener) -> Iterator[None]:
    """Clears what an earlier driver left. If SLURM is away at the end and a job is still queued, this waits for it,
    unless a signal ended the run."""
    files, patience_s = RunFiles(claim.folder), profile.patience_s if profile else 0.0
    for outdated in (files.requeue_fault, files.jobs_ending_flag):
        claim.remove(outdated)
    _clear_leftovers(files, claim, listener)
    try:
        yield
    except (Stopped, FolderLost, SlurmError, KeyboardInterrupt):
        patience_s = 0.0
        raise
    finally:
        may_outlast = not files.jobs_ending_flag.exists()
        with suppress(SlurmError):
            if patience_s and may_outlast:
                cause = "The worker jobs are not yet cancelled:"
                patiently(lambda: clear_workers(files, claim), patience_s, lambda text: listener.say(f"{cause} {text}"))
        if may_outlast and files.jobs_flag.exists() and claim.is_held and shutil.which("scancel"):
            remedy = f"Cancel them with: scancel --name={files.job_name('worker')}"
            listener.say(f"Warning: SLURM could not be reached, so worker jobs may be left. {remedy}")


def _remove_keys(files: RunFiles, claim: Claim) -> None:
    """Only a run's own, which are in a folder that nobody else can read."""
    with suppress(OSError):
        is_private = not files.keys.lstat().st_mode & 0o077
        for path in (files.keys / "key.pem", files.keys / "certificate.pem"):
            if (head := head_of(path)) == b"" or (is_private and head and head.startswith(b"-----BEGIN")):
                claim.remove(path)
        files.keys.rmdir()


def _clear_leftovers(files: RunFiles, claim: Claim, listener: Listener) -> None:
    left = []
    if files.jobs_flag.exists():
        with suppress(SlurmError):
            jobs = jobs_named(files.job_name("worker"), text_of(files.jobs_flag).split(), timeout_s=QUICK_S / 5)
            left = [job.id for job in jobs.values() if not job.has_ended]
    with suppress(SlurmError):
        clear_workers(files, claim)
        if left:
            listener.say(f"Cancelled the worker jobs that an earlier driver left: {', '.join(left)}.")


class AllocationWorkers:
    def __init__(
        self,
        profile: Profile,
        files: RunFiles,
        scheduler_address: str,
        worker_names: Callable[[], Collection[str]],
        listener: Listener,
    ) -> None:
        self._profile, self._worker_names, self._listener = profile, worker_names, listener
        self._command = srun_command(profile, scheduler_address)
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("SRUN_")}
        self._environment = inherited | worker_environment(files, tls=scheduler_address.startswith("tls://"))
        self._log = files.worker_log(os.environ["SLURM_JOB_ID"])
        self._core_count = int(os.environ.get("SLURM_NTASKS") or profile.nodes * profile.cores)
        self._heard_at: dict[str, float] = {}
        self._has_ever_connected, self._pauses_s = False, pauses_s()
        self._had_workers_at, self._restart_at = time.monotonic(), 0.0
        self._start()

    def supervise(self, _demand: int) -> int:
        now, names = time.monotonic(), self._worker_names()
        self._heard_at |= dict.fromkeys(names, now)
        if names:
            self._had_workers_at = self._seen_at = now
            self._has_connected = self._has_ever_connected = True
            self._listener.wait_for(None)
            self._tell_losses(now, names)
        elif self._restart_at:
            if now > self._restart_at:
                self._start()
        elif self._srun.poll() is not None or now - self._seen_at > self._profile.connect_timeout_s:
            self.close()
            self._plan_restart(now)
        elif now - self._seen_at > LOST_AFTER_S:
            self._listener.wait_for("the workers of this allocation are starting")
        return self._core_count

    def close(self) -> None:
        self._srun.terminate()
        try:
            self._srun.wait(10)
        except subprocess.TimeoutExpired:
            self._srun.kill()

    def _tell_losses(self, now: float, names: Collection[str]) -> None:
        lost = [name for name, heard_at in self._heard_at.items() if now - heard_at > LOST_AFTER_S]
        for node in sorted({_node_of(name) for name in lost}):
            is_gone = node not in map(_node_of, names)
            own = [name for name in self._heard_at if _node_of(name) == node and (is_gone or name in lost)]
            what = f"node {node} is lost, with" if is_gone else f"node {node} has lost"
            left = count_of(len(names), "worker")
            self._listener.warn(f"{what} {count_of(len(own), 'worker')}. The run goes on with {left}.")
            for name in own:
                del self._heard_at[name]

    def _plan_restart(self, now: float) -> None:
        refusals = [line for line in text_of(self._log)[self._log_start :].splitlines() if line.startswith("srun:")]
        passing = next((line for line in refusals if PASSING.search(line)), None)
        if self._has_connected:
            self._listener.warn("all workers of this allocation are lost, and are started again.")
        elif passing and now - self._had_workers_at < self._profile.patience_s:
            self._listener.wait_for(f"SLURM cannot start the workers just now ({passing})")
        elif self._has_ever_connected:
            raise NeedsRequeue(f"This allocation can start no more workers; see {self._log}")
        else:
            raise RunError(f"no worker of this allocation reached the scheduler. {log_tail(self._log)}")
        self._restart_at = now + (0.0 if self._has_connected else next(self._pauses_s))

    def _start(self) -> None:
        self._seen_at, self._has_connected, self._restart_at = time.monotonic(), False, 0.0
        self._log_start = len(text_of(self._log))
        self._heard_at.clear()
        with self._log.open("a") as log:
            self._srun = subprocess.Popen(
                self._command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=self._environment,
                start_new_session=True,
            )


def _node_of(worker_name: str) -> str:
    return worker_name.rpartition("@")[2]


@contextmanager
def slurm_pool(study: Any, profile: Profile, claim: Claim, dashboard: str | None, listener: Listener) -> Iterator[Pool]:
    from ..execution.dask_pool import DaskPool

    def clear() -> None:
        with suppress(SlurmError):  # the run's end tries again
            clear_workers(files, claim)

    def tasks_by_job() -> dict[str, int]:
        tasks: Counter[str] = Counter()
        for name, count in scheduler.tasks_by_worker().items():
            tasks[name.partition("-")[0]] += count
        return tasks

    host, files = scheduler_host(profile), RunFiles(claim.folder)
    for warning in site_warnings(profile):
        listener.warn(warning)
    files.folder.mkdir(exist_ok=True)
    with ExitStack() as stack:
        scheduler = stack.enter_context(own_scheduler(host, dashboard, shared_keys(profile, files)))
        stack.callback(clear)  # before the scheduler closes, so that it has nobody to wait for
        pool = DaskPool(scheduler.client, study, listener, scheduler.watch)
        workers: AllocationWorkers | WorkerJobs
        if profile.layout == "allocation":
            workers = AllocationWorkers(profile, files, scheduler.address, scheduler.tasks_by_worker, listener)
            where, own_cores = "this allocation", 0
        else:
            script = worker_script(profile, files, scheduler.address)
            workers = WorkerJobs(profile, claim, script, tasks_by_job, listener)
            where, own_cores = (
                f"up to {profile.max_jobs} SLURM jobs",
                profile.driver.cores * ("SLURM_JOB_ID" in os.environ),
            )
        stack.enter_context(closing(workers))
        stack.enter_context(pool.supervised(lambda demand: own_cores + workers.supervise(demand)))
        listener.announce(f"{where} (scheduler {scheduler.address})", scheduler.dashboard_link)
        yield pool
