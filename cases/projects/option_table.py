"""Options from a spreadsheet, in which a row is an option and the columns are the keys of [[options]]; or from the
candidate circuits of a MATPOWER case."""

import re
import typing
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import Faults, InputError, nearest
from ..network.edits import UNREACHED_FACTOR
from ..network.elements import Network
from ..readers import existing_path
from ..readers.matpower import MATPOWER_SUFFIXES, bus_labels, collection_file, read_fields
from ..readers.sheets import plain_name, read_table_file
from ..readers.study_file import validate
from ..readers.tables import Column, read_columns
from ..readers.text import read_text
from .catalogue import AnyProjectType, Circuit, ProjectType

TEXT_KEYS = ("name", "type", "bus", "from_bus", "to_bus", "corridor", "branch", "profile", "excludes", "requires")
NE_BRANCH_COLUMNS = (
    *("f_bus", "t_bus", "br_r", "br_x", "br_b", "rate_a", "rate_b", "rate_c"),
    *("tap", "shift", "br_status", "angmin", "angmax", "construction_cost"),
)
NE_BRANCH_HEADER = re.compile(r"%column_names%(.*)\n\s*\w+\.ne_branch\b")
BETWEEN_BUSES = re.compile(r"\s*[-\N{EN DASH},;/]\s*|\s+")


def read_option_table(table: str, network: Network, study_file: Path) -> list[tuple[ProjectType, str]]:
    """Each option, with its place for messages. A cell that a row's type does not use must be empty, or 0."""
    place, types = f"{study_file}: option_table: ", typing.get_args(AnyProjectType)
    path = collection_file(table, place) or existing_path(table, study_file.parent, place)
    if path.suffix.lower() in MATPOWER_SUFFIXES:
        return _candidates_of_case(path, network)
    by_type = {each.model_fields["type"].default: each for each in types}
    annotations = {key: field.annotation for each in types for key, field in each.model_fields.items()}
    integers = {key for key, annotation in annotations.items() if annotation in (int, int | None)}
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
            _read_site(row, network)
            if not row.get("x_pu"):  # zeros that fill a sheet make no reconductoring
                row = {key: cell for key, cell in row.items() if cell or key not in ("x_pu", "r_pu")}
        for key in [key for key in list(row) if key not in fields and row.pop(key)]:
            faults.add(place, f"the type {spelt} has no {key}; leave that cell empty")
        whole = {key: int(cell) for key, cell in row.items() if key in integers and cell == int(cell)}
        option = validate(by_type[spelt], row | whole | {"type": spelt}, place, faults)
        if option and len(faults.found) == count:
            options.append((option, place))
    faults.raise_any()
    return options


def _read_site(row: dict[str, Any], network: Network) -> None:
    """A branch is a name or a row. A corridor stands in from_bus and to_bus, or in one cell, as 303-309.
    A bus's name may hold a dash itself."""
    if row.get("branch", "").isdecimal() and row["branch"] not in (*network.branches.name, *network.branch_aliases):
        row["branch"] = int(row["branch"])
    if "corridor" not in row and {"from_bus", "to_bus"} <= set(row):
        row["corridor"] = [row.pop("from_bus"), row.pop("to_bus")]
    elif text := row.get("corridor", "").strip("[]() "):
        splits = [[text[: mark.start()], text[mark.end() :]] for mark in BETWEEN_BUSES.finditer(text)]
        known = [ends for ends in splits if all(bus in network.bus_index for bus in ends)]
        row["corridor"] = known[0] if len(known) == 1 else splits[0] if len(splits) == 1 else text


def _candidates_of_case(path: Path, network: Network) -> list[tuple[ProjectType, str]]:
    """PowerModels' table ne_branch, which has a branch's 13 columns and then the capital cost. A row is one circuit."""
    matrix = read_fields(path, str(path), ("ne_branch",)).matrices.get("ne_branch", np.zeros((0, 14)))
    if not matrix.size:
        raise InputError(f"{path}: the case has no candidate circuits, which stand in mpc.ne_branch")
    header = NE_BRANCH_HEADER.search(read_text(path, has_names=False)) if path.suffix.lower() == ".m" else None
    names = header[1].split() if header else NE_BRANCH_COLUMNS
    required = ("f_bus", "t_bus", "br_x", "rate_a", "construction_cost")
    if missing := [name for name in required if name not in names[: matrix.shape[1]]]:
        raise InputError(f"{path}: mpc.ne_branch lacks the column {', '.join(missing)}")
    faults, options, seen = Faults(), list[tuple[ProjectType, str]](), Counter[str]()
    for number, cells in enumerate(matrix.tolist(), start=1):
        row, place = dict(zip(names, cells, strict=False)), f"{path}, ne_branch row {number}"
        if row.get("br_status", 1) <= 0:
            continue
        if row.get("shift"):
            faults.add(place, "a candidate cannot have a phase shift")
        ends = bus_labels(np.array([row["f_bus"], row["t_bus"]]))
        seen[name := "new {}-{}".format(*ends)] += 1
        angle_deg = min(-row.get("angmin", 0), row.get("angmax", 0))
        keys = {
            "name": name if seen[name] == 1 else f"{name}/{seen[name]}",
            **dict(zip(("from_bus", "to_bus"), map(str, ends), strict=True)),
            "x_pu": row["br_x"] * (row.get("tap") or 1.0),
            "rating_mva": row["rate_a"] or UNREACHED_FACTOR * float(np.abs(network.buses.load_mw).sum()),
            "capital_cost": row["construction_cost"],
            "angle_max_deg": angle_deg if 0 < angle_deg < 360 else None,
        }
        if circuit := validate(Circuit, keys, place, faults):
            options.append((circuit, place))
    faults.raise_any()
    return options
