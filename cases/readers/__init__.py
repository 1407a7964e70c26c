"""Readers of network files. Each gives the network as the file has it; `network_edits` checks and prepares it."""

from pathlib import Path

from ..errors import InputError, nearest
from ..network import Network
from .isctep import is_isctep, read_isctep
from .native import read_native
from .sheets import WORKBOOK_SUFFIXES, open_book


def read_network(source: str, folder: Path, hour: int = 1, named_at: str = "") -> Network:
    """Read `source`, a path relative to `folder`. `named_at` is where the user gave it."""
    prefix = f"{named_at}: " if named_at else ""
    path = folder / Path(source).expanduser()
    if not path.exists():
        siblings = sorted(entry.name for entry in path.parent.iterdir()) if path.parent.is_dir() else []
        raise InputError(f"{prefix}{path} does not exist{nearest(path.name, siblings)}")
    if not (path.is_dir() or path.suffix.lower() in WORKBOOK_SUFFIXES):
        raise InputError(f"{prefix}{path} is no network: expected a folder of CSV tables, or an .ods or .xlsx workbook")
    book = open_book(path)
    if is_isctep(book) and not path.is_dir():
        return read_isctep(book, str(path), hour)
    if hour != 1:
        raise InputError(f"{prefix}{path} has one set of loads; network.hour is for i-SCTEP workbooks")
    return read_native(book, str(path))
