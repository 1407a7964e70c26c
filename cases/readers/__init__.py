"""Readers of network files. Each gives the network as the file has it; `network_edits` checks and prepares it."""

import os
from pathlib import Path

from ..errors import InputError, nearest
from ..network.elements import Network
from .collections import collection_file
from .from_pandapower import read_pandapower
from .from_pypsa import is_pypsa, read_pypsa
from .isctep import is_isctep, read_isctep
from .matpower import read_matpower
from .native import read_native
from .opentepes import is_opentepes, read_opentepes
from .sheets import WORKBOOK_SUFFIXES, open_book


def read_network(source: str, folder: Path, hour: int = 1, named_at: str = "", *, over_time: bool = False) -> Network:
    """Read `source`: a path relative to `folder`, or a collection's case. `named_at` is where the user gave it.

    A study that runs `over_time` also gets the storage, and the time series of a network that has its own.
    """
    prefix = f"{named_at}: " if named_at else ""
    collected = collection_file(source, prefix)
    path = collected or existing_path(source, folder, prefix)
    suffix = "" if path.is_dir() else path.suffix.lower()
    if is_pypsa(path):
        return read_pypsa(path, hour, over_time=over_time)
    if suffix in (".m", ".mat"):
        network = read_matpower(path, source if collected else str(path))
    elif suffix == ".json":
        network = read_pandapower(path)
    elif is_opentepes(path):
        network = read_opentepes(path)
    elif path.is_dir() or suffix in WORKBOOK_SUFFIXES:
        book = open_book(path)
        if suffix and is_isctep(book):
            return read_isctep(book, str(path), hour)
        network = read_native(book, str(path), over_time=over_time)
    else:
        raise InputError(
            f"{prefix}{path} is no network: expected .m, .mat, .ods, .xlsx, .json, .nc, or a folder of tables"
        )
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
