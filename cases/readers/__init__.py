"""Readers of network files. Each gives the network as the file has it; `prepare_network` checks and prepares it."""

import os
from dataclasses import replace
from pathlib import Path

from ..errors import InputError, nearest
from ..network.elements import Network
from ..network.unmodelled import Purpose
from .from_pandapower import read_pandapower
from .from_powsybl import read_powsybl
from .from_pypsa import is_pypsa, read_pypsa
from .isctep import is_isctep, read_isctep
from .matpower import MATPOWER_SUFFIXES, collection_file, read_matpower
from .native import read_native
from .opentepes import is_opentepes, read_opentepes
from .powsybl_files import is_powsybl
from .psse import read_raw
from .sheets import WORKBOOK_SUFFIXES, open_book


def read_network(
    source: str, folder: Path, hour: int = 1, named_at: str = "", purpose: Purpose | None = None
) -> Network:
    """Read `source`: a path relative to `folder`, or a collection's case. `named_at` is where the user gave it."""
    prefix, purpose = f"{named_at}: " if named_at else "", purpose or Purpose()
    collected = collection_file(source, prefix)
    path = collected or existing_path(source, folder, prefix)
    suffix = "" if path.is_dir() else path.suffix.lower()
    if is_pypsa(path):
        return replace(read_pypsa(path, hour, purpose), format="PyPSA")
    if suffix in MATPOWER_SUFFIXES:
        network = replace(read_matpower(path, source if collected else str(path), purpose), format="MATPOWER")
    elif suffix == ".json":
        network = replace(read_pandapower(path, purpose), format="pandapower")
    elif suffix == ".raw":
        network = read_raw(path, purpose)
    elif is_opentepes(path):
        network = replace(read_opentepes(path, purpose), format="openTEPES")
    elif is_powsybl(path):
        network = read_powsybl(path, purpose)
    elif path.is_dir() or suffix in WORKBOOK_SUFFIXES:
        book = open_book(path)
        if suffix and is_isctep(book):
            return replace(read_isctep(book, str(path), hour), format="i-SCTEP")
        network = read_native(book, str(path), over_time=purpose.over_time)
    else:
        expected = ".m, .mat, .ods, .xlsx, .json, .nc, .raw, .uct, .zip, or a folder of tables or of CGMES files"
        raise InputError(f"{prefix}{path} is no network: expected {expected}")
    if hour != 1:
        raise InputError(f"{prefix}{source} has one set of loads; network.hour is for i-SCTEP and PyPSA")
    return network


def existing_path(source: str, folder: Path, prefix: str) -> Path:
    # os.path's functions, unlike Path's, do not raise on a name that no file could have.
    path = folder / os.path.expanduser(source) if "\0" not in source else folder / repr(source)
    if not os.path.exists(path):
        siblings = sorted(entry.name for entry in path.parent.iterdir()) if os.path.isdir(path.parent) else []
        raise InputError(f"{prefix}{path} does not exist{nearest(path.name, siblings)}")
    return path
