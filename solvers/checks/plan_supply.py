"""What a plan's units and DC lines cost, and whether they keep their limits."""

import numpy as np

from ...cases.arrays import Floats
from ...cases.horizon.offers import Offers
from ...cases.network.elements import Network
from .dc_power_flow import MIN_SHED_MW
from .violation import outside


def supply_excesses_mw(
    network: Network, units: Offers, lines: Offers, output_mw: Floats, flow_mw: Floats
) -> dict[str, Floats]:
    """Least outputs are not among them, as they may give way."""
    moves = (network.generators, output_mw[:, : len(network.generators)]), (network.dc_lines, flow_mw)
    return {
        "a unit's limit": outside(output_mw, np.minimum(units.min_mw, 0.0), units.max_mw),
        "a DC line's limit": outside(flow_mw, lines.min_mw, lines.max_mw),
        "a ramp limit": np.hstack(
            [outside(np.diff(mw, axis=0), -table.ramp_down_mw, table.ramp_up_mw) for table, mw in moves]
        ),
    }


def supply_cost_per_h(units: Offers, lines: Offers, output_mw: Floats, flow_mw: Floats) -> Floats:
    return units.standing_cost_per_h + units.cost_per_h(output_mw).sum(axis=1) + lines.cost_per_h(flow_mw).sum(axis=1)


def gave_way_mw(min_mw: Floats, output_mw: Floats) -> Floats:
    """By step, how far the units together stay below their least outputs."""
    short_mw = min_mw - output_mw
    return np.where(short_mw > MIN_SHED_MW, short_mw, 0.0).sum(axis=1)
