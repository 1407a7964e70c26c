"""The Python functions behind the commands."""

import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..cases.arrays import digest
from ..cases.errors import InputError, nearest
from ..cases.studies.study import Study
from .kinds import kind_named, kind_of
from .loading import PathLike, load_study, load_sweep

if TYPE_CHECKING:
    import xarray
    from distributed import Client

    from .runs.placement import Placement
    from .runs.progress import Progress
    from .runs.run import Run
    from .runs.sweep import Sweep
    from .store.claim import Claim
    from .store.results import Results

__all__ = ["default_folder", "load_study", "open_results", "run", "run_study"]


def default_folder(study: Study, *, is_sweep: bool = False) -> Path:
    return Path("results") / (study.name + "-sweep" * is_sweep)


def run(
    study: Study | PathLike | Mapping[str, Any],
    out: PathLike | None = None,
    *,
    client: "Client | None" = None,
    workers: int | None = None,
    plain: bool = False,
    sweep: Mapping[str, Iterable[Any]] | None = None,
) -> "xarray.Dataset":
    """Solve a study into the folder `out`, or resume it there, write its report, and return its results.

    The solves go to `client` if one is given, and otherwise to `workers` local processes (one per core by
    default; 0 solves in this process). If solves fail, this warns, and every value that needs them is NaN. It
    also warns of a plan that is not proved.

    Without `out`, the folder is one under `results/`, and the attribute `folder` names it. `sweep` maps dotted keys to
    the values to try, and gives the results a dimension for each.
    """
    from .runs.placement import Placement
    from .runs.progress import LoggedProgress

    study = study if isinstance(study, Study) else load_study(study)
    points = load_sweep(study, sweep)
    folder = _free_folder(study, points, plain=plain) if out is None else Path(out)
    results = run_study(
        study, folder, Placement(workers=workers, client=client), LoggedProgress(), plain=plain, sweep=points
    )
    if not results.is_complete:
        causes = ", and ".join(_what_is_lacking(results))
        warnings.warn(f"{causes}; `gridworth show {folder}` tells more", stacklevel=2)
    return open_results(folder).assign_attrs(folder=str(folder))


def _what_is_lacking(results: "Results") -> list[str]:
    from .store.results import read_results

    if results.sweep:
        points = (
            read_results(results.folder / each["folder"]) for each in results.sweep["points"] if not each["complete"]
        )
        return list(dict.fromkeys(cause for point in points for cause in _what_is_lacking(point)))
    statuses = {name: plans.status(name) for name in plans.layout.titles} if (plans := results.plans) else {}
    unproved = [name for name, status in statuses.items() if status == "not proved"]
    causes = []
    if not unproved or "failed" in statuses.values() or not all(game.is_complete for game in results.games.values()):
        causes.append("some solves failed")
    if unproved:
        causes.append(f"these plans are feasible, but not proved to be within solve.gap: {', '.join(unproved)}")
    return causes


def _free_folder(study: Study, sweep: "Sweep | None", *, plain: bool) -> Path:
    """The usual one, unless that holds other inputs or the user's files, or the study has no name of its own. The same
    inputs get the same."""
    from .store.folder import fingerprint, holds_solves, open_store
    from .store.ownership import refuse_foreign_folder

    folder, inputs = default_folder(study), fingerprint(study, plain=plain)
    has_name = not sweep and (study.origin is None or study.origin.is_file)
    with suppress(InputError):
        refuse_foreign_folder(folder)
        if has_name and not (holds_solves(folder) and open_store(folder).attrs["inputs"] != inputs):
            return folder
    return folder.with_name(f"{study.name}-{digest((sorted(inputs.items()), sweep and sorted(sweep.values)))[-8:]}")


def run_study(
    study: Study,
    folder: Path,
    placement: "Placement",
    progress: "Progress",
    *,
    plain: bool,
    sweep: "Sweep | None" = None,
) -> "Results":
    from .report.figures.canvas import library_loader
    from .report.files import write_report
    from .runs.driver import drive_study

    def solve(study: Study, run: "Run") -> None:
        kind_named(study.settings.kind).solve(study, run)

    def report(results: "Results", claim: "Claim") -> None:
        write_report(results, kind_of(results), claim, progress.say)

    return drive_study(
        study, folder, placement, progress, solve, report, plain=plain, once_idle=library_loader, sweep=sweep
    )


def open_results(out: PathLike, group: str | None = None) -> "xarray.Dataset":
    """The results in the folder `out`, read lazily. `group` names a further game of the study, if it has one."""
    import xarray

    from .store.dataset import ResultDataset
    from .store.folder import open_store, store_path
    from .store.results import rereading

    def read() -> "xarray.Dataset":
        root = open_store(Path(out))
        if group and group not in root:
            raise InputError(f"{out}: the results have no group '{group}'{nearest(group, root.group_keys())}")
        stored = xarray.open_zarr(store_path(Path(out)), group=group, consolidated=False, chunks=None)
        return ResultDataset(stored.data_vars, stored.coords, stored.attrs)

    return rereading(Path(out), read)
