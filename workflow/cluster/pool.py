"""A scheduler in the driver, with workers from SLURM."""

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from ..errors import RunError
from ..execution.dask_pool import DaskPool
from ..execution.pool import Listener, Pool
from ..execution.scheduler import own_scheduler
from .allocation import AllocationWorkers
from .profile import Profile
from .run_files import RunFiles
from .scripts import worker_script
from .security import needs_tls, new_keys, scheduler_host
from .worker_jobs import WorkerJobs


@contextmanager
def slurm_pool(
    study: Any, profile: Profile, files: RunFiles, dashboard: str | None, listener: Listener
) -> Iterator[Pool]:
    def clear() -> None:
        try:
            files.clear_workers()
        except RunError as error:
            listener.say(f"Warning: {error}\nCancel the worker jobs with: scancel --name={files.job_name('worker')}")

    host = scheduler_host(profile)
    files.folder.mkdir(exist_ok=True)
    with ExitStack() as stack:
        stack.callback(clear)
        security = new_keys(files.keys) if needs_tls(profile, host) else None
        scheduler = stack.enter_context(own_scheduler(host, dashboard, security))
        stack.callback(clear)  # first, so that the scheduler has nobody to wait for

        def tasks_by_job() -> dict[str, int]:
            tasks: Counter[str] = Counter()
            for name, count in scheduler.tasks_by_worker().items():
                tasks[name.partition("-")[0]] += count
            return tasks

        workers: AllocationWorkers | WorkerJobs
        if profile.layout == "allocation":
            workers = stack.enter_context(closing(AllocationWorkers(profile, files, scheduler.address, tasks_by_job)))
            where = "this allocation"
        else:
            workers = WorkerJobs(
                profile, files, worker_script(profile, files, scheduler.address), tasks_by_job, listener.say
            )
            where = f"up to {profile.max_jobs} SLURM jobs"
        listener.announce(f"{where} (scheduler {scheduler.address})", scheduler.dashboard_link)
        yield DaskPool(scheduler.client, study, workers.supervise)
