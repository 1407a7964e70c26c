"""What the studies that run on the DC kernel share: their outages, their price of overloads, and convex costs."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np
from pydantic import Field

from ..errors import Faults, count_of, some_of
from ..network.costs import CostCurve
from ..network.elements import DcLines, Generators, Network
from ..network.lost_load_price import OVERLOAD_SHARE
from ..network.outages import Outage, TabledOutages, resolve_outages
from ..network.settings import TabledContingencies
from ..network.topology import topology
from ..readers.outage_table import read_outage_table
from ..sections import Positive, Section

BYTES_PER_FACTOR = 5
"""The independent check holds a matrix of branches by outages in single precision, and the solver some of its rows."""
Priced = TypeVar("Priced", Generators, DcLines)


class OverloadPrice(Section):
    overload: Positive | None = Field(
        default=None,
        description="The penalty on a branch's largest overload after an outage, per MW and hour. "
        "Default: a fifth of the price of lost load",
    )

    def of_overload(self, lost_load_price: float) -> float:
        return self.overload or OVERLOAD_SHARE * lost_load_price


def studied_outages(
    network: Network,
    grid: Network,
    security: TabledContingencies,
    study_file: Path,
    faults: Faults,
    new_dc_lines: Sequence[str] = (),
) -> tuple[Network, tuple[Outage, ...], list[str]]:
    """`grid` is the network with its new circuits. Returns the network with what the outages leave unmodelled, the
    outages, and notes on those that are left out."""
    tabled = TabledOutages()
    with faults.collecting():
        tabled = read_outage_table(security.outage_table, grid, study_file)
    outages, notes = resolve_outages(
        network, security, str(study_file), faults, tabled=tabled.outages, grown=grid, new_dc_lines=new_dc_lines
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


def with_convex_costs(network: Network) -> Network:
    """An LP cannot follow a marginal cost that falls. If the study ignores that, it takes the mean slope."""
    units, falling_units = _made_convex(network.generators)
    lines, falling_lines = _made_convex(network.dc_lines)
    if not (falling := [*falling_units, *falling_lines]):
        return network
    description = (
        f"marginal costs that fall as the output rises, in place of which the mean counts ({some_of(falling)})"
    )
    return replace(network, generators=units, dc_lines=lines).leaving_out("non-convex-costs", description)


def factor_bytes(grid: Network, outages: Sequence[Outage]) -> int:
    """For one topology."""
    return BYTES_PER_FACTOR * len(grid.branches) * sum(len({*each.branches}) + len(each.dc_lines) for each in outages)


def _made_convex(table: Priced) -> tuple[Priced, list[str]]:
    cost, names = table.cost.copy(), []
    for at, curve in enumerate(table.cost):
        if curve.degree > 1:
            low, high = np.clip([min(table.p_min_mw[at], 0.0), table.p_max_mw[at]], -1e6, 1e6)
            if np.polynomial.Polynomial(curve.polynomial).deriv(2)(np.linspace(low, high, 33)).min() < 0 < high - low:
                slope = curve.mean_slope(low := max(low, table.p_min_mw[at]), high)
                cost[at] = CostCurve((curve.at(low) - slope * low, slope))
                names += [str(table.name[at])] if high > low else []
    return replace(table, cost=cost), names
