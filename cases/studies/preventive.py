"""The outages of a study whose dispatch must withstand each of them unchanged."""

from collections.abc import Sequence
from pathlib import Path

from ..errors import Faults, count_of
from ..network.elements import Network
from ..network.outages import Outage, resolve_outages
from ..network.settings import TabledContingencies
from ..network.topology import topology
from ..readers.outage_table import read_outage_table

BYTES_PER_FACTOR = 8
"""The solver and the independent check each hold a matrix of branches by outages, in single precision."""


def preventive_outages(
    network: Network, grid: Network, security: TabledContingencies, study_file: Path, faults: Faults
) -> tuple[tuple[Outage, ...], list[str]]:
    """`grid` is the network with its new circuits. Also returns notes on the outages that are left out."""
    tabled, table_notes = list[Outage](), list[str]()
    with faults.collecting():
        tabled, table_notes = read_outage_table(security.outage_table, grid, study_file)
    outages, notes = resolve_outages(network, security, str(study_file), faults, tabled=tabled, grown=grid)
    notes += table_notes
    if lost_units := [outage.name for outage in outages if outage.generators]:
        cause = f"preventive dispatch cannot cover the loss of a generator, as in {', '.join(lost_units)}"
        faults.add(f"{study_file}: security", f"{cause}; security.exclude leaves these out")
    island = topology(network).island
    joins_islands = island[grid.from_index] != island[grid.to_index]
    if lone := [outage.name for outage in outages if joins_islands[list(outage.branches)].any()]:
        count = count_of(len(lone), "outage")
        notes.append(f"{count} of new circuits that join separate grids went unstudied: {', '.join(lone)}.")
    if any(outage.weight is not None for outage in outages):
        notes.append("The dispatch is the same after every outage, so the weights of the outage table are not used.")
    if not outages and security.contingencies == "from-case":
        notes.append('No outage is studied, as the case lists none; security.contingencies = "n-1" takes every branch.')
    return tuple(outage for outage in outages if not joins_islands[list(outage.branches)].any()), notes


def factor_bytes(grid: Network, outages: Sequence[Outage]) -> int:
    """For one topology."""
    return BYTES_PER_FACTOR * len(grid.branches) * sum(len(set(outage.branches)) for outage in outages)
