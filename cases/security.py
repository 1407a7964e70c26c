"""The outages that a study secures against, and what their factors take of a worker's memory."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .errors import Faults, count_of
from .network.elements import Network
from .network.outages import Outage, TabledOutages, resolve_outages
from .network.settings import Security
from .network.topology import topology
from .projects.options import Project, conductor_of
from .readers.outage_table import read_outage_table

BYTES_PER_FACTOR = 5
"""The independent check holds a matrix of branches by outages in single precision, and the solver some of its rows."""


def studied_outages(
    network: Network,
    grid: Network,
    security: Security,
    study_file: Path,
    faults: Faults,
    options: Sequence[Project[Any]] = (),
    *,
    is_ac: bool = False,
) -> tuple[Network, tuple[Outage, ...], list[str]]:
    """`grid` is the network with its new circuits. Returns the network with what the outages leave unmodelled, the
    outages, and notes on those that are left out."""
    tabled, new_dc_lines = TabledOutages(), [each.name for each in options if each.terms.IS_LINK]
    with faults.collecting():
        tabled = read_outage_table(security.outage_table, grid, study_file, new_dc_lines, is_ac=is_ac)
    outages, notes = resolve_outages(
        network,
        security,
        str(study_file),
        faults,
        tabled=tabled.outages,
        grown=grid,
        new_dc_lines=new_dc_lines,
        conductor=conductor_of(grid, options),
    )
    if not outages and security.contingencies == "from-case":
        notes.append('No outage is studied, as the case lists none; security.contingencies = "n-1" takes every branch.')
    island = topology(network).island
    is_skipped = (island[grid.from_index] != island[grid.to_index]) & (security.islanding == "skip")
    if lone := [outage.name for outage in outages if is_skipped[list(outage.branches)].any()]:
        count = count_of(len(lone), "outage")
        notes.append(f"{count} of new circuits that join separate grids went unstudied: {', '.join(lone)}.")
    kept = tuple(outage for outage in outages if outage.name not in lone)
    return tabled.recorded_in(network), kept, [*notes, *tabled.notes]


def factor_bytes(grid: Network, outages: Sequence[Outage]) -> int:
    """For one topology."""
    return BYTES_PER_FACTOR * len(grid.branches) * sum(len({*each.branches}) + len(each.dc_lines) for each in outages)
