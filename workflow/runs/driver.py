"""One run of a study, from the lock on its folder to its report."""

import os
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from ...cases.errors import InputError
from ...cases.studies.study import Study
from ..cluster.run_files import RunFiles
from ..errors import RunError, Stopped
from ..execution.pool import Pool
from ..execution.scheduler import tunnel_command
from ..execution.signals import deferred_stop
from ..store.folder import open_store_for
from ..store.lock import DriverRecord, drive
from ..store.results import Results, read_results
from ..store.starts import StartFile
from .memory import refuse_if_too_large
from .placement import Placement
from .progress import Progress
from .run import Run

USUAL_GRACE_S = 30.0
Solver = Callable[[Study, Run], None]


@dataclass(frozen=True)
class Announcer:
    progress: Progress
    driver: DriverRecord
    is_remote: bool
    once_idle: Callable[[], object]

    def say(self, message: str) -> None:
        self.progress.say(message)

    def announce(self, workers: str, dashboard_link: str) -> None:
        tunnel = tunnel_command(dashboard_link) if dashboard_link else None
        self.driver.update(dashboard=dashboard_link, tunnel=tunnel)
        self.say(f"Solving on {workers}." + (f" Dashboard: {dashboard_link}" if dashboard_link else ""))
        if tunnel and self.is_remote:
            self.say(f"To see it from your own computer: {tunnel}")
        self.once_idle()


def drive_study(
    study: Study,
    folder: Path,
    placement: Placement,
    progress: Progress,
    solve: Solver,
    report: Callable[[Results], object],
    *,
    plain: bool,
    once_idle: Callable[[], object],
) -> Results:
    """Call `solve` and then `report`, while this process holds the lock on the folder.

    `once_idle` is called when Dask workers take over the solving.
    """
    refuse_if_too_large(study, placement, plain=plain)
    is_remote = bool(placement.profile or placement.scheduler or {"SLURM_JOB_ID", "SSH_CONNECTION"} & set(os.environ))
    try:
        with drive(folder, lambda: progress.activity) as driver:
            _clear_leftovers(folder, progress)
            _solve(study, folder, placement, Announcer(progress, driver, is_remote, once_idle), solve, plain=plain)
            results = read_results(folder, with_driver=False)
            report(results)
            return results
    except OSError as error:
        raise RunError(f"{error.filename or folder}: {error.strerror or error}") from error


def _clear_leftovers(folder: Path, progress: Progress) -> None:
    try:
        if job_ids := RunFiles(folder).clear_workers():
            progress.say(f"Cancelled the worker jobs that an earlier driver left: {', '.join(job_ids)}.")
    except RunError as error:
        progress.say(f"Warning: an earlier driver may have left worker jobs, but {error}")


def _solve(
    study: Study, folder: Path, placement: Placement, announcer: Announcer, solve: Solver, *, plain: bool
) -> None:
    grace_s = placement.profile.driver.signal_before_s / 2 if placement.profile else USUAL_GRACE_S
    with ExitStack() as stack:
        stop = stack.enter_context(deferred_stop(grace_s))
        root = open_store_for(study, folder, plain=plain)
        stack.callback(announcer.progress.end)

        @cache
        def pool() -> Pool:
            return stack.enter_context(placement.open(study, folder, announcer))

        starts = stack.enter_context(closing(StartFile(folder / "starts.bin")))
        run = Run(study, plain, root, starts, pool, announcer.progress, stop)
        try:
            solve(study, run)
        except (RunError, InputError) as error:
            if not isinstance(error, Stopped):
                with suppress(OSError):
                    root.update_attributes({"problem": str(error)})
            raise
        run.conclude()
