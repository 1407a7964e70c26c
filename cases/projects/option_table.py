"""Options from a spreadsheet. A row is an option, and the columns are the keys of [[options]]."""

import re
import typing
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

from ..errors import Faults, nearest
from ..network.elements import Network
from ..readers import existing_path
from ..readers.sheets import plain_name, read_table_file
from ..readers.study_file import validate
from ..readers.tables import Column, read_columns
from .options import OptionEntry

Entry = TypeVar("Entry", bound=OptionEntry)
TEXT_KEYS = ("name", "type", "bus", "from_bus", "to_bus", "corridor")
BETWEEN_BUSES = re.compile(r"\s*[-\N{EN DASH},;/]\s*|\s+")


def read_option_table(
    table: str, types: Sequence[type[Entry]], network: Network, study_file: Path
) -> list[tuple[Entry, str]]:
    """Each option, with its place for messages. A cell that a row's type does not use must be empty, or 0."""
    path = existing_path(table, study_file.parent, f"{study_file}: option_table: ")
    by_type = {typing.get_args(each.model_fields["type"].annotation)[0]: each for each in types}
    annotations = {key: field.annotation for each in types for key, field in each.model_fields.items()}
    wanted = {
        key: Column(str if key in TEXT_KEYS else bool if annotation is bool else float, None)
        for key, annotation in annotations.items()
    } | {"name": Column(str), "type": Column(str)}
    columns = read_columns(read_table_file(path, None, "options"), wanted, finite=True)
    faults, options = Faults(), []
    if not columns["name"]:
        faults.add(path, "the table has no option")
    for cells in zip(*columns.values(), strict=True):
        row = {key: cell for key, cell in zip(columns, cells, strict=True) if cell is not None}
        place = f"{row.pop('place')}: option '{row['name']}'"
        spelt = next((name for name in by_type if plain_name(name) == plain_name(row["type"])), None)
        if spelt is None:
            faults.add(place, f"unknown type '{row['type']}'{nearest(row['type'].lower(), by_type)}")
            continue
        fields, count = by_type[spelt].model_fields, len(faults.found)
        if "corridor" in fields:
            _join_corridor(row, network)
        for key in [key for key in list(row) if key not in fields and row.pop(key)]:
            faults.add(place, f"the type {spelt} has no {key}; leave that cell empty")
        whole = {key: int(cell) for key, cell in row.items() if annotations[key] is int and cell == int(cell)}
        option = validate(by_type[spelt], row | whole | {"type": spelt}, place, faults)
        if option and len(faults.found) == count:
            options.append((option, place))
    faults.raise_any()
    return options


def _join_corridor(row: dict[str, Any], network: Network) -> None:
    """A corridor stands in from_bus and to_bus, or in one cell, as 303-309. A bus's name may hold a dash itself."""
    if "corridor" not in row and {"from_bus", "to_bus"} <= set(row):
        row["corridor"] = [row.pop("from_bus"), row.pop("to_bus")]
    elif text := row.get("corridor", "").strip("[]() "):
        splits = [[text[: mark.start()], text[mark.end() :]] for mark in BETWEEN_BUSES.finditer(text)]
        known = [ends for ends in splits if all(bus in network.bus_index for bus in ends)]
        row["corridor"] = known[0] if len(known) == 1 else splits[0] if len(splits) == 1 else text
