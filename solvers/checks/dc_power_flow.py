"""The independent check of a plan: a DC power flow of its injections, which shares no equation with the models."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ...cases.arrays import Array, Flags, Floats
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


class DcGrid:
    """One topology, ready for many power flows. An island's imbalance is taken up at its first bus."""

    def __init__(self, network: Network, share: Array | None = None) -> None:
        """`share` says how much of each branch is in service."""
        branches, buses = network.branches, sparse.eye_array(len(network.buses), format="csr")
        share = np.ones(len(branches)) if share is None else share
        self.network, self.is_closed = network, share > 0
        self.incidence = buses[network.from_index] - buses[network.to_index]
        self.leaving = self.incidence.T.tocsr()
        self.mw_per_rad = share * network.base_mva / (branches.x_pu * branches.tap)
        links = abs(self.incidence[np.flatnonzero(self.is_closed)])
        _, island = connected_components(links.T @ links)
        self.island = island
        self._islands = sparse.csr_array((np.ones(len(island)), (island, np.arange(len(island)))))
        self._free = np.setdiff1d(np.arange(len(island)), np.unique(island, return_index=True)[1])
        free = self.incidence[:, self._free]
        laplacian = (free.T @ sparse.diags_array(self.mw_per_rad) @ free).tocsc()
        self._factors = splu(laplacian, permc_spec="MMD_AT_PLUS_A") if len(self._free) else None

    def angle_rad(self, injection_mw: Floats) -> Floats:
        """Both are by bus and state."""
        angle = np.zeros(injection_mw.shape)
        if self._factors:
            angle[self._free] = self._factors.solve(injection_mw[self._free])
        return angle

    def across_rad(self, injection_mw: Floats) -> Floats:
        """From injections by bus and state, the angle across each branch, by branch and state."""
        return self.incidence @ self.angle_rad(injection_mw)

    def power_flow(self, injection_mw: Floats, steer_rad: ArrayLike = 0.0) -> DcPowerFlow:
        """`injection_mw` is by state and bus."""
        shift_rad = np.subtract(steer_rad, np.radians(self.network.branches.shift_deg))
        driven_mw = np.zeros((len(injection_mw), 1)) + self.mw_per_rad * shift_rad
        across = self.across_rad(injection_mw.T - self.leaving @ driven_mw.T).T
        flow_mw, imbalance_mw = self.mw_per_rad * across + driven_mw, (self._islands @ injection_mw.T).T
        return DcPowerFlow(self.network, flow_mw, np.degrees(across), imbalance_mw, self.is_closed)


def dc_power_flow(
    network: Network, injection_mw: Floats, share: Array | None = None, steer_rad: ArrayLike = 0.0
) -> DcPowerFlow:
    return DcGrid(network, share).power_flow(injection_mw, steer_rad)


def fixed_injection_mw(network: Network, load_mw: Floats, dc_line_mw: Floats) -> Floats:
    """What loads, shunts and DC lines give each bus, by state."""
    lines = network.dc_lines
    arriving = summed_by_bus(network, network.locate(lines.to_bus), dc_line_mw * (1 - lines.loss_share) - lines.loss_mw)
    leaving = summed_by_bus(network, network.locate(lines.from_bus), dc_line_mw)
    return (arriving - leaving).real - load_mw - network.buses.shunt_mw
