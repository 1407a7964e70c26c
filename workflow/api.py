"""The Python functions behind the commands: loading a study, running it, and opening its results."""

import math
import os
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..cases.arrays import digest
from ..cases.errors import Faults, InputError, nearest
from ..cases.examples import example_files
from ..cases.network.unmodelled import refuse_unless_ignored
from ..cases.readers.foreign import with_networks_saved
from ..cases.readers.study_file import apply_overrides, copied, read_toml
from ..cases.studies import SETTINGS_OF_KINDS, settings_of
from ..cases.studies.settings import refuse_retired_keys, take_out_unused
from ..cases.studies.study import Origin, Study
from .kinds import KINDS, kind_named, kind_of

if TYPE_CHECKING:
    import xarray
    from distributed import Client

    from .runs.driver import Placement
    from .runs.progress import Progress
    from .runs.run import Run
    from .runs.sweep import Sweep
    from .store.ownership import Claim
    from .store.results import Results

PathLike = str | os.PathLike[str]
MAX_POINTS = 1000


def load_study(source: PathLike | Mapping[str, Any], overrides: Mapping[str, Any] | None = None) -> Study:
    """Read and validate a study file, a bundled example by name, or a dict of a study file's keys. Raises InputError
    with every fault found.

    `overrides` maps dotted keys to values, as `--set` does. `network.source` may be a pandapower or PyPSA network.
    """
    if isinstance(source, Mapping):
        return from_origin(Origin(_plain(source), Path("study"), is_file=False), overrides)
    path = find_study(source)
    return from_origin(Origin(read_toml(path), path, is_file=True), overrides)


def from_origin(origin: Origin, overrides: Mapping[str, Any] | None = None) -> Study:
    document, path = copied(origin.document), origin.path
    apply_overrides(document, _plain(overrides or {}))
    if isinstance(document.get("network"), str) and not origin.is_file:
        document["network"] = {"source": document["network"]}
    kind = document.get("kind")
    if not (isinstance(kind, str) and kind in KINDS):
        cause = "this key is required" if kind is None else f"unknown kind {kind!r}"
        raise InputError(f"{path}: kind: {cause}{nearest(kind, KINDS)}")
    refuse_retired_keys(document, settings_of(kind), path)
    used, faults = copied(document), Faults()
    unused = take_out_unused(used, settings_of(kind), lambda: [*map(settings_of, SETTINGS_OF_KINDS)], path, faults)
    with faults.collecting():
        study = kind_named(kind).load(used, path)
    faults.raise_any()
    given = {f"options.{key}" for option in study.options for key in option.terms.model_fields_set}
    unused += [key for key in study.settings.UNUSED if key in given]
    refuse_unless_ignored(study.network.unmodelled, study.settings.ignored, str(path))
    if options := getattr(study.settings.solve, "ipopt", None):
        from ..solvers.backends.ipopt import option_faults

        if refused := [f"{path}: solve.ipopt.{name}: {cause}" for name, cause in option_faults(options).items()]:
            raise InputError(*refused)
    return replace(study, unused=tuple(unused), origin=Origin(document, path.absolute(), origin.is_file))


def find_study(source: PathLike) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a study is a file, a bundled example's name or a dict, not a {type(source).__name__}")
    path, examples = Path(source), example_files()
    if os.path.isfile(path):
        return path
    if str(source) in examples:
        return examples[str(source)]
    files = [str(file) for file in sorted(path.parent.glob("*.toml"))]
    raise InputError(f"{source}: neither a study file nor a bundled example{nearest(source, [*files, *examples])}")


def load_sweep(study: Study, sweeps: Mapping[str, Iterable[Any]] | None) -> "Sweep | None":
    """Every point is validated before any is solved."""
    if not sweeps:
        return None
    from .runs.sweep import Sweep, in_words

    assert study.origin
    values, points = copied(sweeps), []
    for key, own in values.items():
        if not (isinstance(own, list) and own) or any(own.count(each) > 1 for each in own) or "/" in key:
            raise InputError(f"--sweep {key}: expected a key of the study, and a list of values that all differ")
    if (count := math.prod(map(len, values.values()))) > MAX_POINTS:
        raise InputError(f"--sweep: these values make {count:,} points, and the limit is {MAX_POINTS:,}")
    for at in (dict(zip(values, each, strict=True)) for each in product(*values.values())):
        try:
            points.append((at, from_origin(study.origin, at)))
        except InputError as error:
            raise InputError(*(f"with {in_words(at)}: {fault}" for fault in error.faults)) from None
    return Sweep(values, points)


def _plain(keys: Mapping[str, Any]) -> dict[str, Any]:
    return copied(with_networks_saved(dict(keys)))


def default_folder(study: Study, *, is_sweep: bool = False) -> Path:
    return Path("results") / (f"{study.name}-sweep" if is_sweep else study.name)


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
    from .runs.driver import Placement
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
        before_s, game_s, after_s = (each / run.worker_count for each in study.estimate(plain=plain)[:3])
        progress.expect(before_s, game_s, after_s)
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
        texts = {name: each.astype(object) for name, each in stored.coords.items() if each.dtype.kind == "T"}
        stored = stored.assign_coords(texts)  # idxmax and its like cannot take NumPy's StringDType
        return ResultDataset(stored.data_vars, stored.coords, stored.attrs)

    return rereading(Path(out), read)
