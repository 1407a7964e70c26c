"""One run of a study: where it is solved, whether it fits there, and all from the lock on its folder to its report."""

import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...cases.errors import InputError, count_of
from ...cases.studies.study import Study
from ..cluster.pool import no_jobs_left, slurm_pool
from ..cluster.profile import Profile, mebibytes_of
from ..errors import RunError, Stopped
from ..execution.local import local_pool
from ..execution.machine import machine_bytes, usable_cores
from ..execution.pool import InProcessPool, Listener, Pool
from ..execution.scheduler import quiet_dask
from ..execution.signals import deferred_stop
from ..store.folder import open_store_for, refuse_other_model, write_origin
from ..store.lock import drive
from ..store.ownership import REPORT_DUE_FILE, Claim, refuse_foreign_folder
from ..store.results import Results, read_results
from ..store.solve_log import StartFile
from .progress import Announcer, Progress
from .run import Run
from .sweep import Sweep, in_words, point_folder, run_sweep

if TYPE_CHECKING:
    from distributed import Client


CONNECT_TIMEOUT_S = 10
USUAL_GRACE_S = 30.0


@dataclass(frozen=True)
class Placement:
    workers: int | None = None
    client: "Client | None" = None
    profile: Profile | None = None
    scheduler: str | None = None
    dashboard: str | None = None

    def __post_init__(self) -> None:
        if self.workers is not None and self.client is not None:
            raise InputError("give either a number of workers or a Dask client, not both")
        if sum(choice is not None for choice in (self.workers, self.profile, self.scheduler)) > 1:
            raise InputError("give only one of --workers, --cluster and --scheduler")
        if self.workers is not None and self.workers < 0:
            raise InputError(f"the number of workers must be 0 or more, not {self.workers}")
        if self.dashboard is not None:
            address = re.fullmatch(r"[\w.-]+:(\d{1,5})", self.dashboard, re.ASCII)
            if not address or int(address[1]) > 65_535:
                raise InputError(f"--dashboard {self.dashboard}: expected HOST:PORT, such as 127.0.0.1:8790")

    @property
    def worker_count(self) -> int:
        """The most that a run may get, as far as that is known."""
        if profile := self.profile:
            return profile.cores * (profile.max_jobs if profile.layout == "jobs" else profile.nodes)
        return usable_cores() if self.workers is None else self.workers or 1

    def open(self, study: Any, claim: Claim, listener: Listener) -> AbstractContextManager[Pool]:
        if self.profile is not None:
            if self.profile.layout == "allocation" and "SLURM_JOB_ID" not in os.environ:
                raise InputError('a profile with layout = "allocation" runs inside a job; use `gridworth submit`')
            return slurm_pool(study, self.profile, claim, self.dashboard, listener)
        if self.scheduler is not None:
            return _joined_pool(self.scheduler, study, listener)
        if self.client is not None:
            return _borrowed_pool(self.client, study, listener)
        if self.workers == 0:
            return nullcontext(InProcessPool(study))
        return local_pool(study, self.workers or usable_cores(), self.dashboard, listener)


@contextmanager
def _joined_pool(address: str, study: Any, listener: Listener) -> Iterator[Pool]:
    from distributed import Client

    from ..execution.access import Tls

    with quiet_dask():
        try:
            security = Tls() if address.startswith("tls://") else None
            client = Client(address, security=security, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
        except ValueError as error:
            raise InputError(f"--scheduler {address}: expected an address such as tcp://HOST:8786 ({error})") from None
        except (OSError, TypeError, RuntimeError) as error:
            raise RunError(f"no Dask scheduler let us in at {address}: {error}") from None
        with client, _borrowed_pool(client, study, listener) as pool:
            yield pool


@contextmanager
def _borrowed_pool(client: "Client", study: Any, listener: Listener) -> Iterator[Pool]:
    from ..execution.dask_pool import DaskPool

    pool, since = DaskPool(client, study, listener), time.monotonic()

    def supervise(_demand: int) -> int:
        is_late = not pool.thread_count and time.monotonic() - since > CONNECT_TIMEOUT_S / 2
        listener.wait_for("the Dask cluster has no worker" if is_late else None)
        return pool.thread_count

    listener.announce(f"the Dask cluster at {client.scheduler_info()['address']}", client.dashboard_link)
    try:
        with pool.supervised(supervise):
            yield pool
    finally:
        pool.withdraw()


def refuse_if_too_large(study: Study, placement: Placement, *, plain: bool) -> None:
    """Raises InputError if the study cannot fit in memory."""
    worker_bytes, driver_bytes = study.memory_bytes(plain=plain)
    smaller = "run without --plain" if plain else "use fewer scenarios, outages or options"

    def check(who: str, needed: float, given: float, where: str, remedy: str) -> None:
        if needed > given:
            cause = f"{who} will need at least {needed / 1e9:,.1f} GB of memory, and {where} {given / 1e9:,.1f} GB"
            raise InputError(f"{study.name}: {cause}. {remedy}, or {smaller}")

    if profile := placement.profile:
        each_bytes = mebibytes_of(profile.memory) * 2**20 / profile.cores
        check("each worker", worker_bytes, each_bytes, "the profile gives it", "Raise memory, or lower cores")
        if profile.layout == "jobs":
            given = mebibytes_of(profile.driver.memory) * 2**20
            check("the driver", driver_bytes, given, "the profile gives it", "Raise driver.memory")
        return
    is_local = placement.client is None and placement.scheduler is None
    count = placement.worker_count if is_local else 0
    remedy = (
        "Use fewer --workers" if count > 1 and worker_bytes + driver_bytes < machine_bytes() else "Use a larger machine"
    )
    who = f"the driver and {count_of(count, 'worker')}" if count else "the driver"
    check(who, driver_bytes + count * worker_bytes, machine_bytes(), "this machine has", remedy)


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
        with drive(folder, lambda: progress.activity, progress.say) as driver, progress.ticking():
            announcer, claim = Announcer(progress, driver, once_idle, is_remote=is_remote), driver.claim
            with no_jobs_left(claim, placement.profile, announcer):
                with _running(study, sweep, claim, placement, progress, announcer, plain=plain) as run:
                    if sweep:
                        run.conclude(is_complete=run_sweep(sweep, run, solve, report))
                    else:
                        solve(study, run)
                        run.conclude()
                progress.activity = "Writing the report"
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
