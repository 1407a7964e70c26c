"""One run of a study, from the lock on its folder to its report."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cache
from pathlib import Path

from ...cases.errors import InputError
from ...cases.studies.study import Study
from ..cluster.pool import no_jobs_left
from ..errors import RunError, Stopped
from ..execution.pool import Pool
from ..execution.signals import deferred_stop
from ..store.claim import Claim
from ..store.folder import open_store_for, refuse_other_model
from ..store.lock import drive
from ..store.ownership import REPORT_DUE_FILE, refuse_foreign_folder
from ..store.results import Results, read_results
from ..store.side_files import write_origin
from ..store.solve_log import StartFile
from .placement import Placement, refuse_if_too_large
from .progress import Announcer, Progress
from .run import Run
from .sweep import Sweep, in_words, point_folder, run_sweep

USUAL_GRACE_S = 30.0
Solver = Callable[[Study, Run], None]


def drive_study(
    study: Study,
    folder: Path,
    placement: Placement,
    progress: Progress,
    solve: Solver,
    report: Callable[[Results, Claim], object],
    *,
    plain: bool,
    once_idle: Callable[[], object],
    sweep: Sweep | None = None,
) -> Results:
    """Call `solve` and then `report`, while this process holds the lock on the folder.

    `once_idle` is called when Dask workers take over the solving.
    """
    refuse_unfit(study, sweep, folder, placement, plain=plain)
    is_remote = bool(placement.profile or placement.scheduler or {"SLURM_JOB_ID", "SSH_CONNECTION"} & set(os.environ))
    try:
        with drive(folder, lambda: progress.activity, progress.say) as driver:
            announcer, claim = Announcer(progress, driver, once_idle, is_remote=is_remote), driver.claim
            with no_jobs_left(claim, placement.profile, announcer):
                with _running(study, sweep, claim, placement, progress, announcer, plain=plain) as run:
                    if sweep:
                        run.conclude(is_complete=run_sweep(sweep, run, solve, report))
                    else:
                        solve(study, run)
                        run.conclude()
                results = read_results(folder, with_driver=False)
                report(results, claim)
            return results
    except OSError as error:
        raise RunError(f"{error.filename or folder}: {error.strerror or error}") from error


def refuse_unfit(study: Study, sweep: Sweep | None, folder: Path, placement: Placement, *, plain: bool) -> None:
    """Raises InputError if the run may not write into the folder or cannot fit in memory. It writes nothing."""
    refuse_other_model(folder)
    refuse_foreign_folder(folder)
    if not sweep:
        refuse_if_too_large(study, placement, plain=plain)
    for at, point in sweep.points if sweep else ():
        refuse_foreign_folder(folder / point_folder(at))
        try:
            refuse_if_too_large(point, placement, plain=plain)
        except InputError as error:
            raise InputError(f"with {in_words(at)}: {error}") from None


@contextmanager
def _running(
    study: Study,
    sweep: Sweep | None,
    claim: Claim,
    placement: Placement,
    progress: Progress,
    announcer: Announcer,
    *,
    plain: bool,
) -> Iterator[Run]:
    grace_s = placement.profile.driver.signal_before_s / 2 if placement.profile else USUAL_GRACE_S
    with ExitStack() as stack:
        stop = stack.enter_context(deferred_stop(grace_s))
        root = open_store_for(study, claim, plain=plain, swept=sweep.values if sweep else ())
        if study.origin and not sweep:
            write_origin(claim, study.origin)
        claim.write(claim.folder / REPORT_DUE_FILE, b"")
        stack.callback(progress.end)

        @cache
        def pool() -> Pool:
            return stack.enter_context(placement.open(sweep.studies if sweep else study, claim, announcer))

        starts = stack.enter_context(closing(StartFile(claim)))
        try:
            yield Run(
                study,
                plain,
                claim,
                root,
                starts,
                pool,
                progress,
                stop,
                placement.worker_count,
                lambda: pool.cache_info().currsize > 0,
            )
        except (RunError, InputError) as error:
            if not isinstance(error, Stopped):
                with suppress(OSError):
                    root.update_attributes({"problem": str(error)})
            raise
