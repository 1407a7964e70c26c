"""A scheduler in the driver, with workers from SLURM."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any

from ..execution.dask_pool import DaskPool
from ..execution.pool import Listener, Pool
from ..execution.scheduler import own_scheduler
from ..store.claim import Claim
from .allocation import AllocationWorkers
from .clearing import clear_workers
from .commands import SlurmError
from .profile import Profile
from .run_files import RunFiles
from .scripts import worker_script
from .security import scheduler_host, shared_keys
from .site import site_warnings
from .worker_jobs import WorkerJobs


@contextmanager
def slurm_pool(study: Any, profile: Profile, claim: Claim, dashboard: str | None, listener: Listener) -> Iterator[Pool]:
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
        pool = DaskPool(scheduler.client, study, listener, scheduler)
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
