"""Opening a result folder, refusing one that belongs to other inputs, and the working files beside its store."""

import hashlib
import io
import json
import zlib
from collections.abc import Collection, Mapping
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr

from ...cases.arrays import Array, digest
from ...cases.errors import InputError
from ...cases.network.unmodelled import described
from ...cases.readers.foreign import is_saved_from_memory
from ...cases.studies.study import MODEL_REVISION, Origin, Study
from ...solvers.tasks import Task
from ..errors import DamagedStore
from .arrays import ClaimedStore, Records
from .ownership import STORE_FOLDER, Claim, Ledger, mark_as_own

FORMAT_VERSION = 3
"""Format 2 adds parts, and a store of format 1 reads as one of a single part. Format 3 gives each part of a sampled
game its own sample. An earlier store says nothing of that, and reads as one whose parts share a sample."""
RECORDED_PACKAGES = ("gridworth", "pyomo", "casadi", "highspy")
MAX_CHANGES_SHOWN = 12
PREPARED = "prepared"
"""The group of records that cost little to make again."""
REVISION_KEY, SWEEP_KEY, PLAIN_KEY = "the model's revision", "--sweep", "--plain"
"""The stored inputs that are no keys of the study."""
GRID, SWEEP = "grid", "sweep"
KEY_BYTES, HEADER_BYTES = 16, 12
ORIGIN_FILE = "study.json"
USAGE_FILE = "usage.json"
SUMS = ("core_hours", "worker_hours", "busy_hours", "wall_hours")
PEAKS = ("workers", "worker_memory_mb", "driver_memory_mb")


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
    inputs = {SWEEP_KEY: sorted(swept), REVISION_KEY: MODEL_REVISION} if swept else fingerprint(study, plain=plain)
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
    grid["long_names"] = network.long_names_of("buses")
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
    return json.loads(json.dumps(study.fingerprint() | {PLAIN_KEY: plain, REVISION_KEY: MODEL_REVISION}))


class RunMode(NamedTuple):
    """How a store was solved."""

    revision: int
    """Of the model."""
    is_sweep: bool
    is_plain: bool

    @classmethod
    def of(cls, attributes: Mapping[str, Any]) -> "RunMode":
        inputs = attributes["inputs"]
        return cls(inputs.get(REVISION_KEY, 1), SWEEP_KEY in inputs, inputs.get(PLAIN_KEY, False))


def refuse_other_model(folder: Path) -> None:
    """Reads only, so that a folder which is refused stays as it is. Other faults are for the run to find."""
    try:
        revision = RunMode.of(open_store(folder).attrs).revision if holds_solves(folder) else MODEL_REVISION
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
    if stored.get(SWEEP_KEY) != inputs.get(SWEEP_KEY):
        changes = [change(SWEEP_KEY)]
    if len(changes) > MAX_CHANGES_SHOWN:
        changes[MAX_CHANGES_SHOWN:] = [f"and {len(changes) - MAX_CHANGES_SHOWN} more"]
    if changes:
        listed = "".join(f"\n  {line}" for line in changes)
        raise InputError(f"{folder}: its results are for other inputs. Use another --out, or remove it.{listed}")


class Journal:
    """The results of the tasks of one long solve, so that a kill loses only those that were running.

    The file only grows. Each entry has its length, a checksum, a digest of the task, and the result's arrays.
    """

    def __init__(self, claim: Claim, folder: Path, *subject: Any) -> None:
        self._claim, self._path = claim, folder / f"{_digest(subject).hex()}.journal"
        self._entries: dict[bytes, bytes] = {}
        data, end = self._path.read_bytes() if self._path.exists() else b"", 0
        while entry := data[end + HEADER_BYTES : end + HEADER_BYTES + int.from_bytes(data[end : end + 8])]:
            if data[end : end + HEADER_BYTES] != _header(entry):
                break
            self._entries[entry[:KEY_BYTES]], end = entry[KEY_BYTES:], end + HEADER_BYTES + len(entry)
        if end < len(data):
            claim.write(self._path, data[:end])

    def recall(self, task: Task) -> dict[str, Array] | None:
        entry = self._entries.pop(_digest((task.label, task.arguments)), None) if self._entries else None
        return None if entry is None else dict(np.load(io.BytesIO(entry)))

    def keep(self, task: Task, result: dict[str, Any]) -> None:
        np.savez(arrays := io.BytesIO(), **result)
        entry = _digest((task.label, task.arguments)) + arrays.getvalue()
        self._claim.check()
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("ab") as file:
            file.write(_header(entry) + entry)

    def remove(self) -> None:
        self._claim.remove(self._path)


def remove_journals(claim: Claim, folder: Path) -> None:
    """Those in the subfolders of `folder`, and then the folders that this leaves empty."""
    for subfolder in sorted(folder.glob("[0-9a-f]" * 16)):
        for path in sorted(subfolder.glob(f"{'[0-9a-f]' * 2 * KEY_BYTES}.journal")):
            claim.remove(path)
        with suppress(OSError):
            subfolder.rmdir()
            folder.rmdir()


def _header(entry: bytes) -> bytes:
    return len(entry).to_bytes(8) + zlib.crc32(entry).to_bytes(4)


def _digest(value: Any) -> bytes:
    """Of plain values, functions and arrays, in tuples, lists and dictionaries."""
    if isinstance(value, dict | list | tuple):
        content = b"".join(map(_digest, value.items() if isinstance(value, dict) else value))
    else:
        content = value.tobytes() if isinstance(value, np.ndarray) else getattr(value, "__name__", str(value)).encode()
    return hashlib.blake2b(content, digest_size=KEY_BYTES).digest()


def write_origin(claim: Claim, origin: Origin) -> None:
    """Where the study came from, for `show --coalition`. A network that was only in memory is kept in the folder."""

    def kept(node: Any) -> Any:
        if is_saved_from_memory(node):
            name = Path(node).name
            return str(Ledger(claim.folder, claim).write({name: Path(node).read_bytes()})[name].absolute())
        return {key: kept(each) for key, each in node.items()} if isinstance(node, dict) else node

    stored = {"document": kept(origin.document), "path": str(origin.path.absolute()), "is_file": origin.is_file}
    claim.write(claim.folder / ORIGIN_FILE, json.dumps(stored, default=str).encode())


def read_origin(folder: Path) -> Origin | None:
    try:
        stored = json.loads((folder / ORIGIN_FILE).read_text())
        return Origin(stored["document"], Path(stored["path"]), stored["is_file"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _entries(folder: Path) -> dict[str, dict[str, Any]]:
    try:
        return {token: dict(entry) for token, entry in json.loads((folder / USAGE_FILE).read_text()).items()}
    except (OSError, ValueError, TypeError, AttributeError):
        return {}


def write_usage(claim: Claim, entry: dict[str, Any]) -> None:
    entries = _entries(claim.folder) | {claim.token: entry}
    claim.write(claim.folder / USAGE_FILE, json.dumps(entries, indent=1).encode())


def read_usage(folder: Path) -> dict[str, Any] | None:
    """Over all of the folder's drivers, with the warnings of the latest. None if none of them had workers."""
    if not (entries := list(_entries(folder).values())):
        return None
    usage = {name: sum(entry.get(name, 0) for entry in entries) for name in SUMS}
    usage |= {name: max(entry.get(name, 0) for entry in entries) for name in PEAKS}
    busy_share = min(usage["busy_hours"] / usage["worker_hours"], 1.0) if usage["worker_hours"] else None
    return usage | {"busy_share": busy_share, "warnings": entries[-1].get("warnings", [])}
