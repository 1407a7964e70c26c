"""The independent check of many DC states that share their injections, and each lose one branch. Their flows follow
from their angles and the network's own data, and must meet the current law and every limit."""

import numpy as np
from scipy import sparse

from ...cases.arrays import Floats, Indices
from ...cases.network.elements import Network
from .dc_power_flow import leaving_and_incidence

ROUNDING_PU = 1e-9


class SharedInjections:
    def __init__(
        self, network: Network, share: Floats, steer_rad: Floats, capacity_mva: Floats, angle_rad: Floats
    ) -> None:
        """Those of a state that has been checked in full. `share` is what it has in service of each branch."""
        branches, (self._leaving, incidence) = network.branches, leaving_and_incidence(network)
        susceptance, offset_rad = share / (branches.x_pu * branches.tap), steer_rad - np.radians(branches.shift_deg)
        self._by_angle = (sparse.diags_array(susceptance) @ incidence).tocsr()
        self._driven = (susceptance * offset_rad)[:, None]
        self._injection = self._leaving @ (self._by_angle @ angle_rad[:, None] + self._driven)
        across_rad = np.radians([branches.angle_min_deg, branches.angle_max_deg]) + offset_rad
        lowest, highest = np.sort(np.where(share > 0, susceptance, 1.0) * across_rad, axis=0)
        capacity = capacity_mva / network.base_mva
        self._lower = np.where(share > 0, np.maximum(-capacity, lowest), -np.inf)[:, None]
        self._upper = np.where(share > 0, np.minimum(capacity, highest), np.inf)[:, None]

    def check(self, lost: Indices, angle_rad: Floats) -> tuple[Floats, Floats]:
        """From angles by bus and state: each state's largest violation, and the flows by branch and state, per unit."""
        flow, gap = self._by_angle @ angle_rad, (lost, np.arange(len(lost)))
        flow += self._driven
        flow[gap] = 0.0
        excess = np.maximum(flow - self._upper, self._lower - flow)
        excess[gap] = 0.0
        unmet = np.abs(self._leaving @ flow - self._injection)
        return np.maximum(_by_state(excess), _by_state(unmet)), flow


def _by_state(excess: Floats) -> Floats:
    """The largest of each column, in which NaN counts as infinite. Few entries pass the rounding."""
    cells, largest = np.flatnonzero(~(excess <= ROUNDING_PU)), np.full(excess.shape[1], ROUNDING_PU)
    np.maximum.at(largest, cells % len(largest), np.nan_to_num(excess.ravel()[cells], nan=np.inf))
    return largest
