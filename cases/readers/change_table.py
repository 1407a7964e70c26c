"""MATPOWER's table of changes, as a list of outages. Rows that share a label are one outage."""

from pathlib import Path

import numpy as np

from ..errors import Faults, InputError, some_of
from ..network.elements import Network
from ..network.outages import Outage
from .matpower import read_fields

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
