"""Opening the operators' formats with pypowsybl: UCTE-DEF, CGMES, and its own XIIDM."""

import io
import zipfile
import zlib
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..limits import MAX_FILE_BYTES
from .powsybl_sources import SourceFacts, cgmes_facts, prepared_ucte, xiidm_facts
from .text import read_bytes, read_text
from .workbook_size import check_unpacked_size

TEXT_SUFFIXES = (".uct", ".ucte")
CGMES_SUFFIXES = (".xml", ".zip")
MAX_ARCHIVE_DEPTH = 3


def is_powsybl(path: Path) -> bool:
    if not path.is_dir():
        return path.suffix.lower() in (*TEXT_SUFFIXES, *CGMES_SUFFIXES, ".xiidm")
    names = [file.name.lower() for file in path.iterdir()]
    return "buses.csv" not in names and any(name.endswith(CGMES_SUFFIXES) for name in names)


def load(pypowsybl: Any, path: Path) -> tuple[Any, SourceFacts]:
    """The network, and what it lacks of the file. No file is handed over by its path, so each has passed our limits."""
    suffix = "" if path.is_dir() else path.suffix.lower()
    if suffix in TEXT_SUFFIXES:
        text, facts = prepared_ucte(read_text(path))
        return pypowsybl.network.load_from_string("grid.uct", text), facts
    if suffix == ".xiidm":
        text = read_text(path)
        return pypowsybl.network.load_from_string("grid.xiidm", text), xiidm_facts(text)
    if suffix == ".xml":
        raise InputError(f"{path}: a CGMES model has several files; give their folder, or a .zip file of them")
    packed, members = io.BytesIO(), dict[str, bytes]()
    for file in sorted(path.iterdir()) if path.is_dir() else [path]:
        if file.suffix.lower() in CGMES_SUFFIXES and not file.name.startswith("."):
            _collect(file.name, read_bytes(file), members, path, 0)
    if not members:
        raise InputError(f"{path}: it holds no XML file of a CGMES model")
    with zipfile.ZipFile(packed, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    network = pypowsybl.network.load_from_binary_buffer(packed)
    return network, cgmes_facts(members.values(), network)


def _collect(name: str, data: bytes, members: dict[str, bytes], path: Path, depth: int) -> None:
    """Operators often pack each profile by itself, and then all of them together."""
    size = sum(map(len, members.values()))
    if not name.lower().endswith(".zip"):
        if size + len(data) > MAX_FILE_BYTES:
            raise InputError(f"{path}: its files have over {MAX_FILE_BYTES / 1e6:,.0f} MB together, which is the limit")
        if b"<!ENTITY" in data[:100_000]:
            raise InputError(f"{path}: {name} declares XML entities, which CGMES does not use")
        members[f"grid_{len(members)}_{name.rpartition('/')[2].rpartition('.')[0]}.xml"] = data
        return
    if depth >= MAX_ARCHIVE_DEPTH:
        raise InputError(f"{path}: its archives are nested too deeply, and the limit is {MAX_ARCHIVE_DEPTH} levels")
    try:
        check_unpacked_size(archive := zipfile.ZipFile(io.BytesIO(data)), path, size)
        for inner in archive.namelist():
            if inner.lower().endswith(CGMES_SUFFIXES) and not inner.rpartition("/")[2].startswith("."):
                _collect(inner, archive.read(inner), members, path, depth + 1)
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError, NotImplementedError) as error:
        raise InputError(f"{path}: {name} cannot be unpacked: {error}") from None
