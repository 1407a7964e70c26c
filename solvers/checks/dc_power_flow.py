"""The independent check of a plan: a DC power flow of its injections, which shares no equation with the models."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ...cases.arrays import Flags, Floats
from ...cases.network.elements import Network
from .grid import summed_by_bus
from .violation import Violation, largest, outside

MIN_SHED_MW = 1e-5
"""Less is the solver's rounding."""


@dataclass(frozen=True)
class DcPowerFlow:
    """By state, and then by branch or island."""

    network: Network
    flow_mw: Floats
    across_deg: Floats
    imbalance_mw: Floats
    is_closed: Flags

    def violation(self, rating_mw: ArrayLike) -> Violation:
        branches, base_mva = self.network.branches, self.network.base_mva
        excess_deg = outside(self.across_deg, branches.angle_min_deg, branches.angle_max_deg)[:, self.is_closed]
        return largest(
            {
                "an island's power balance": np.abs(self.imbalance_mw) / base_mva,
                "a branch rating": (np.abs(self.flow_mw) - rating_mw) / base_mva,
                "an angle limit": np.radians(excess_deg),
            }
        )


def dc_power_flow(
    network: Network, injection_mw: Floats, is_closed: Flags | None = None, steer_rad: ArrayLike = 0.0
) -> DcPowerFlow:
    """`injection_mw` is by state and bus. An island's imbalance is taken up at its first bus."""
    branches, bus_count = network.branches, len(network.buses)
    is_closed = np.ones(len(branches), dtype=bool) if is_closed is None else is_closed
    buses = sparse.eye_array(bus_count, format="csr")
    incidence = buses[network.from_index] - buses[network.to_index]
    mw_per_rad = is_closed * network.base_mva / (branches.x_pu * branches.tap)
    links = abs(incidence[np.flatnonzero(is_closed)])
    _, island = connected_components(links.T @ links)
    is_free = np.ones(bus_count, dtype=bool)
    is_free[np.unique(island, return_index=True)[1]] = False
    driven_mw = np.zeros((len(injection_mw), 1)) + mw_per_rad * np.subtract(steer_rad, np.radians(branches.shift_deg))
    angle = np.zeros(injection_mw.shape)
    if is_free.any():
        free = incidence[:, np.flatnonzero(is_free)]
        laplacian = (free.T @ sparse.diags_array(mw_per_rad) @ free).tocsc()
        angle[:, is_free] = splu(laplacian).solve((injection_mw - driven_mw @ incidence)[:, is_free].T).T
    across = angle @ incidence.T
    imbalance = injection_mw @ np.eye(island.max() + 1)[island]
    return DcPowerFlow(network, mw_per_rad * across + driven_mw, np.degrees(across), imbalance, is_closed)


def fixed_injection_mw(network: Network, load_mw: Floats, dc_line_mw: Floats) -> Floats:
    """What loads, shunts and DC lines give each bus, by state."""
    lines = network.dc_lines
    arriving = summed_by_bus(network, network.locate(lines.to_bus), dc_line_mw * (1 - lines.loss_share) - lines.loss_mw)
    leaving = summed_by_bus(network, network.locate(lines.from_bus), dc_line_mw)
    return (arriving - leaving).real - load_mw - network.buses.shunt_mw
