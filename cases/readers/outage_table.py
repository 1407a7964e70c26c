"""A table of outages, in our own layout or as MATPOWER's table of changes.

Rows that share a name or a label are one outage, of one or more branches, generators and DC lines.
"""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from ..errors import Faults, InputError, nearest, some_of
from ..network.elements import Network
from ..network.outages import Outage, TabledOutages, dc_links, find_corridor, of_transformer
from . import existing_path
from .con_file import read_con_file
from .matpower import MATPOWER_SUFFIXES, read_fields
from .sheets import read_table_file
from .tables import Column, read_columns

GENERATOR_STATUS, BRANCH_STATUS = (2, 8), (3, 11)
"""A table's number, and that of its column."""
REPLACE, SCALE = 1, 2


def read_change_table(path: Path, network: Network) -> tuple[list[Outage], list[str]]:
    changes = read_fields(path, str(path), ("",)).matrices.get("", np.zeros((0, 0)))
    if changes.ndim != 2 or changes.shape[1] != 7 or not len(changes):
        raise InputError(
            f"{path}: expected MATPOWER's table of changes, with 7 columns, as a function's result or as chgtab"
        )
    faults, idle, units = Faults(), [], {name: at for at, name in enumerate(network.generators.name.tolist())}
    found: dict[float, tuple[set[int], set[int], float]] = {}
    for at, (label, probability, table, row, column, how, value) in enumerate(changes.tolist(), start=1):
        (branches, generators, _), place = found.setdefault(label, (set(), set(), probability)), f"{path}, row {at}"
        is_branch = (table, column) == BRANCH_STATUS
        name = f"{'branch' if is_branch else 'generator'}-{row:g}"
        position = network.find_branch(int(row)) if is_branch and row.is_integer() else units.get(name)
        if (table, column) not in (GENERATOR_STATUS, BRANCH_STATUS) or how not in (REPLACE, SCALE) or value != 0:
            faults.add(place, "only a change that sets the status of a branch or a generator to 0 is an outage")
        elif position is not None:
            (branches if is_branch else generators).add(position)
        elif name in network.dropped_names:
            idle.append(name)
        else:
            faults.add(place, f"the network has no {name.replace('-', ' in row ', 1)}")
    faults.raise_any()
    outages = [
        Outage(
            f"contingency {label:g}", tuple(sorted(branches)), tuple(sorted(generators)), weight if weight > 0 else None
        )
        for label, (branches, generators, weight) in found.items()
        if branches or generators
    ]
    return outages, [f"{path} takes out elements that are out of service already: {some_of(idle)}."] * bool(idle)


BRANCH_COLUMNS, GENERATOR_COLUMNS = ("branch", "branches"), ("generator", "generators")
DC_LINE_COLUMNS = ("dc_line", "dc_lines")
ELEMENT_COLUMNS = (*BRANCH_COLUMNS, *GENERATOR_COLUMNS, *DC_LINE_COLUMNS)
COLUMNS = dict.fromkeys((*ELEMENT_COLUMNS, "from_bus", "to_bus"), Column(str, "")) | {
    "name": Column(str),
    "weight": Column(default=math.nan, is_share=True),
}
Found = TypeVar("Found")


def read_outage_table(
    table: str | None, network: Network, study_file: Path, new_dc_lines: Sequence[str] = (), *, is_ac: bool = False
) -> TabledOutages:
    """The outages of a table, a PSS/E .con file or a MATPOWER table.

    `new_dc_lines` are the names of the projects that are DC lines.
    """
    if table is None:
        return TabledOutages()
    path = existing_path(table, study_file.parent, f"{study_file}: security.outage_table: ")
    if path.suffix.lower() == ".con":
        return read_con_file(path, network, is_ac=is_ac)
    if path.suffix.lower() in MATPOWER_SUFFIXES:
        return TabledOutages(*read_change_table(path, network))
    return TabledOutages(_from_table(path, network, dc_links(network, new_dc_lines)))


def _from_table(path: Path, network: Network, links: dict[str, tuple[int, ...]]) -> list[Outage]:
    columns, faults = read_columns(read_table_file(path, None, "outages"), COLUMNS, finite=True), Faults()
    if not columns["name"]:
        faults.add(path, "the table has no outage")
    labels = {network.branch_label(at): at for at in range(len(network.branches))}
    units = {name: at for at, name in enumerate(network.generators.name.tolist())}

    units |= {
        alias: units[name] for alias, name in network.generator_aliases.items() if name in units and alias not in units
    }

    def branch_named(name: str) -> int | tuple[int, ...] | str | None:
        """A DC line may stand among the branches, as it may in `security.contingencies`. Text is a fault's cause."""
        if cause := network.ambiguity(name):
            return cause
        return labels.get(name, links.get(name)) if (found := network.find_branch(name)) is None else found

    names = [*network.branches.name, *links]
    found: dict[str, tuple[dict[int, int], set[int], set[int], set[float]]] = {}
    for row in (dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)):
        circuits, generators, dc_lines, weights = found.setdefault(row["name"], ({}, set(), set(), set()))
        place = row["place"]
        if row["name"].casefold() in ("total", "sum"):
            faults.add(place, f"'{row['name']}' looks like a row of sums; remove it, or give the outage another name")
        for column in BRANCH_COLUMNS:
            if row[column] and row[column] in network.branches.transformer:
                circuits.update(dict.fromkeys(of_transformer(network, row[column]).branches, 1))
                continue
            for at in _listed(row[column], branch_named, "branch", names, f"{place}, column {column}", faults):
                if isinstance(at, str):
                    faults.add(f"{place}, column {column}", at)
                elif isinstance(at, tuple):
                    dc_lines.update(at)
                else:
                    circuits.setdefault(at, 1)
        for column in DC_LINE_COLUMNS:
            dc_lines.update(*_listed(row[column], links.get, "DC line", links, f"{place}, column {column}", faults))
        for column in GENERATOR_COLUMNS:
            generators.update(_listed(row[column], units.get, "generator", units, f"{place}, column {column}", faults))
        if row["from_bus"] and row["to_bus"]:
            for at in find_corridor(network, (row["from_bus"], row["to_bus"]), place, faults):
                circuits[at] = int(network.branches.circuits[at])
        elif row["from_bus"] or row["to_bus"]:
            faults.add(place, "a corridor needs both from_bus and to_bus")
        elif not any(row[column] for column in ELEMENT_COLUMNS):
            faults.add(place, "the row names no branch, corridor, generator or DC line")
        if not math.isnan(row["weight"]):
            weights.add(row["weight"])
            if row["weight"] < 0 or len(weights) > 1:
                faults.add(f"{place}, column weight", f"the outage '{row['name']}' needs one weight, of 0 or more")
    faults.raise_any()
    return [
        Outage(
            name,
            tuple(at for at in sorted(circuits) for _ in range(circuits[at])),
            tuple(sorted(generators)),
            min(weights, default=None),
            tuple(sorted(dc_lines)),
        )
        for name, (circuits, generators, dc_lines, weights) in found.items()
    ]


def _listed(
    cell: str, find: Callable[[str], Found | None], noun: str, names: Iterable[str], place: str, faults: Faults
) -> list[Found]:
    """A name may itself hold a separator, so text is split only where it names nothing as a whole."""
    pieces = [cell]
    for separator in (r"[;|+\n]", ",", r"\s"):
        split = ([each] if find(each) is not None else re.split(separator, each) for each in pieces)
        pieces = [piece.strip() for each in split for piece in each if piece.strip()]
    for piece in pieces:
        if find(piece) is None:
            faults.add(place, f"there is no {noun} '{piece}' in service{nearest(piece, names)}")
    if cell and not pieces:
        faults.add(place, f"'{cell}' names no {noun}")
    return [found for piece in pieces if (found := find(piece)) is not None]
