"""Opening a result folder, and refusing one that belongs to other inputs."""

import json
from collections.abc import Collection, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import zarr

from ...cases.arrays import digest
from ...cases.errors import InputError
from ...cases.network.unmodelled import described
from ...cases.studies.study import MODEL_REVISION, Study
from ..errors import DamagedStore
from .arrays import ClaimedStore, Records
from .claim import Claim
from .ownership import STORE_FOLDER, mark_as_own

FORMAT_VERSION = 2
"""Format 2 adds parts. A store of format 1 reads as one of a single part."""
RECORDED_PACKAGES = ("gridworth", "pyomo", "casadi", "highspy")
MAX_CHANGES_SHOWN = 12
PREPARED = "prepared"
"""The group of records that cost little to make again."""
REVISION_KEY = "the model's revision"
GRID, SWEEP = "grid", "sweep"


def store_path(folder: Path) -> Path:
    return folder / STORE_FOLDER


def open_store(folder: Path, claim: Claim | None = None) -> zarr.Group:
    """With a claim, it can be written."""
    metadata = store_path(folder) / "zarr.json"
    if not metadata.is_file():
        raise InputError(f"{folder}: there are no results here (no results.zarr); give the folder that `run` printed")
    store = ClaimedStore(store_path(folder), claim) if claim else store_path(folder)
    try:
        root = zarr.open_group(store, mode="r+" if claim else "r", use_consolidated=False)
    except (ValueError, TypeError) as error:
        raise DamagedStore(f"{metadata} is damaged") from error
    stored_version = root.attrs.get("format_version")
    if not isinstance(stored_version, int):
        raise InputError(f"{store_path(folder)}: this Zarr store was not written by gridworth")
    if stored_version > FORMAT_VERSION:
        raise InputError(f"{store_path(folder)}: written in format {stored_version} by a newer gridworth; upgrade")
    return root


def open_store_for(study: Study, claim: Claim, *, plain: bool, swept: Collection[str] = ()) -> zarr.Group:
    """A new store in the claimed folder, or the one to resume. With `swept` keys, it only gathers the results of
    others."""
    mark_as_own(folder := claim.folder)
    inputs = {"--sweep": sorted(swept), REVISION_KEY: MODEL_REVISION} if swept else fingerprint(study, plain=plain)
    attributes: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "name": study.name,
        "study": study.used_keys(),
        "unused": list(study.unused),
        "notes": list(study.notes),
        "ignored": described(study.network.unmodelled),
        "problem": None,
        "inputs": inputs,
        "input_hash": digest(sorted(inputs.items())),
        "versions": {package: version(package) for package in RECORDED_PACKAGES},
    }
    if not holds_solves(folder):
        store = ClaimedStore(store_path(folder), claim)
        root = zarr.create_group(store, attributes=attributes | {"complete": False}, overwrite=True)
        return _with_grid(root, study)
    root = open_store(folder, claim)
    refuse_changed_inputs(root, inputs, folder)
    for leftover in store_path(folder).rglob(f".{'[0-9a-f]' * 32}.partial"):
        claim.remove(leftover)
    if root.attrs["study"] != attributes["study"]:
        attributes["complete"] = False
    return _with_grid(root.update_attributes(attributes), study)


def _with_grid(root: zarr.Group, study: Study) -> zarr.Group:
    network, outages = study.network, len(study.outages)
    buses, ends = network.buses, [network.from_index.tolist(), network.to_index.tolist()]
    coordinates = [buses.latitude_deg.tolist(), buses.longitude_deg.tolist()]
    grid = {"buses": buses.name.tolist(), "coordinates_deg": coordinates, "ends": ends, "outages": outages}
    Records(root, PREPARED).put(GRID, grid)
    return root


def holds_solves(folder: Path) -> bool:
    """False if a new study loses nothing here, as after one that proved infeasible before its first coalition."""
    if not (store_path(folder) / "zarr.json").exists():
        if any(store_path(folder).glob("*/zarr.json")):
            raise DamagedStore(f"{store_path(folder) / 'zarr.json'} is missing")
        return False
    open_store(folder)
    return any(file.parent.name != PREPARED for file in store_path(folder).glob("*/zarr.json"))


def fingerprint(study: Study, *, plain: bool) -> dict[str, Any]:
    return json.loads(json.dumps(study.fingerprint() | {"--plain": plain, REVISION_KEY: MODEL_REVISION}))


def model_revision(attributes: Mapping[str, Any]) -> int:
    """That under which a store with these attributes was solved."""
    return attributes["inputs"].get(REVISION_KEY, 1)


def refuse_other_model(folder: Path) -> None:
    """Reads only, so that a folder which is refused stays as it is. Other faults are for the run to find."""
    try:
        revision = model_revision(open_store(folder).attrs) if holds_solves(folder) else MODEL_REVISION
    except (InputError, DamagedStore, OSError, KeyError):
        return
    if revision != MODEL_REVISION:
        raise InputError(
            f"{folder}: {other_model(revision)}, so this one adds nothing to them. "
            "`gridworth show` and `gridworth report` still open them. To solve the study anew, use another --out"
        )


def other_model(revision: int) -> str:
    release = "an earlier" if revision < MODEL_REVISION else "a later"
    return f"its results are of {release} release of gridworth, whose model differs"


def refuse_changed_inputs(root: zarr.Group, inputs: dict[str, Any], folder: Path) -> None:
    stored: Any = root.attrs["inputs"]

    def change(key: str) -> str:
        before, now = (json.dumps(side[key]) if key in side else "not set" for side in (stored, inputs))
        return f"{key} changed" if "sha256:" in before + now else f"{key} was {before}, and is now {now}"

    changes = [change(key) for key in stored | inputs if stored.get(key) != inputs.get(key)]
    if stored.get("--sweep") != inputs.get("--sweep"):
        changes = [change("--sweep")]
    if len(changes) > MAX_CHANGES_SHOWN:
        changes[MAX_CHANGES_SHOWN:] = [f"and {len(changes) - MAX_CHANGES_SHOWN} more"]
    if changes:
        listed = "".join(f"\n  {line}" for line in changes)
        raise InputError(f"{folder}: its results are for other inputs. Use another --out, or remove it.{listed}")
