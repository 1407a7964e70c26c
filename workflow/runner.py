"""One run of a study, from the lock on its folder to its report."""

from contextlib import ExitStack, closing
from functools import cache
from pathlib import Path

from ..cases.errors import InputError
from ..cases.study import Study
from .errors import RunError, Unsolvable
from .execution.choice import Placement
from .execution.pool import Pool
from .kinds import kind_named
from .progress import Progress
from .report.files import write_report
from .session import Session
from .signals import deferred_stop
from .store.folder import open_store_for
from .store.lock import DriverRecord, drive
from .store.results import Results, read_results
from .store.starts import StartFile


def run_study(study: Study, folder: Path, placement: Placement, progress: Progress, *, plain: bool) -> Results:
    try:
        with drive(folder) as driver:
            _solve(study, folder, placement, progress, driver, plain=plain)
            results = read_results(folder, with_driver=False)
            write_report(results)
            return results
    except OSError as error:
        raise RunError(f"{error.filename or folder}: {error.strerror or error}") from error


def _solve(
    study: Study, folder: Path, placement: Placement, progress: Progress, driver: DriverRecord, *, plain: bool
) -> None:
    root = open_store_for(study, folder, plain=plain)
    with ExitStack() as stack:
        stop = stack.enter_context(deferred_stop())
        stack.callback(progress.end)

        def announce(workers: str, dashboard: str) -> None:
            driver.update(dashboard=dashboard)
            progress.say(f"Solving on {workers}. Dashboard: {dashboard}")

        @cache
        def pool() -> Pool:
            return stack.enter_context(placement.open(study, announce))

        starts = stack.enter_context(closing(StartFile(folder / "starts.bin")))
        try:
            kind_named(study.settings.kind).solve(
                study, Session(study, plain, root, starts, pool, progress, stop.check)
            )
        except (Unsolvable, InputError) as error:
            root.update_attributes({"problem": str(error)})
            raise
        games = read_results(folder, with_driver=False).games.values()
        root.update_attributes({"complete": all(game.is_complete for game in games)})
