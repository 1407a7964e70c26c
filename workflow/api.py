"""The Python functions behind the commands."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..cases.errors import InputError, nearest
from ..cases.examples import example_files
from ..cases.readers.toml_file import apply_overrides, read_toml
from ..cases.studies.study import Study
from .kinds import KINDS, kind_named

if TYPE_CHECKING:
    import xarray
    from distributed import Client

    from .runs.placement import Placement
    from .runs.progress import Progress
    from .store.claim import Claim
    from .store.results import Results

PathLike = str | os.PathLike[str]


def load_study(source: PathLike, overrides: Mapping[str, Any] | None = None) -> Study:
    """Read and validate a study file, or a bundled example by name. Raises InputError with every fault found.

    `overrides` maps dotted keys to values, as `--set` does.
    """
    path = find_study(source)
    document = read_toml(path)
    apply_overrides(document, overrides or {})
    kind = document.get("kind")
    if not (isinstance(kind, str) and kind in KINDS):
        cause = "this key is required" if kind is None else f"unknown kind {kind!r}"
        raise InputError(f"{path}: kind: {cause}{nearest(kind, KINDS)}")
    study = kind_named(kind).load(document, path)
    if options := getattr(study.settings.solve, "ipopt", None):
        from ..solvers.backends.ipopt import option_faults

        if faults := [f"{path}: solve.ipopt.{name}: {cause}" for name, cause in option_faults(options).items()]:
            raise InputError(*faults)
    return study


def find_study(source: PathLike) -> Path:
    path, examples = Path(source), example_files()
    if os.path.isfile(path):
        return path
    if str(source) in examples:
        return examples[str(source)]
    files = [str(file) for file in sorted(path.parent.glob("*.toml"))]
    raise InputError(f"{source}: neither a study file nor a bundled example{nearest(source, [*files, *examples])}")


def default_folder(study: Study) -> Path:
    return Path("results") / study.name


def run(
    study: Study | PathLike,
    out: PathLike | None = None,
    *,
    client: "Client | None" = None,
    workers: int | None = None,
    plain: bool = False,
) -> "xarray.Dataset":
    """Solve a study into the folder `out`, or resume it there, write its report, and return its results.

    The solves go to `client` if one is given, and otherwise to `workers` local processes (one per core by
    default; 0 solves in this process). If solves fail, this warns, and every value that needs them is NaN.
    """
    from .runs.placement import Placement
    from .runs.progress import LoggedProgress

    study = study if isinstance(study, Study) else load_study(study)
    folder = default_folder(study) if out is None else Path(out)
    results = run_study(study, folder, Placement(workers=workers, client=client), LoggedProgress(), plain=plain)
    if not results.is_complete:
        warnings.warn(f"some solves failed; `gridworth show {folder}` gives the reasons", stacklevel=2)
    return open_results(folder)


def run_study(study: Study, folder: Path, placement: "Placement", progress: "Progress", *, plain: bool) -> "Results":
    from .report.figures.canvas import library_loader
    from .report.files import write_report
    from .runs.driver import drive_study

    kind = kind_named(study.settings.kind)

    def report(results: "Results", claim: "Claim") -> None:
        write_report(results, kind, claim)

    return drive_study(study, folder, placement, progress, kind.solve, report, plain=plain, once_idle=library_loader)


def open_results(out: PathLike, group: str | None = None) -> "xarray.Dataset":
    """The results in the folder `out`, read lazily. `group` names a further game of the study, if it has one."""
    import xarray

    from .store.folder import open_store, store_path

    root = open_store(Path(out))
    if group and group not in root:
        raise InputError(f"{out}: the results have no group '{group}'{nearest(group, root.group_keys())}")
    return xarray.open_zarr(store_path(Path(out)), group=group, consolidated=False, chunks=None)
