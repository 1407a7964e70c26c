"""From a file, a bundled example or a dict to a study, or to the studies of a sweep."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..cases.errors import Faults, InputError, nearest
from ..cases.examples import example_files
from ..cases.network.unmodelled import refuse_unless_ignored
from ..cases.readers.foreign import with_networks_saved
from ..cases.readers.study_file import apply_overrides, copied, read_toml
from ..cases.studies import SETTINGS_OF_KINDS, settings_of
from ..cases.studies.settings import take_out_unused
from ..cases.studies.study import Origin, Study
from .kinds import KINDS, kind_named

if TYPE_CHECKING:
    from .runs.sweep import Sweep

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
