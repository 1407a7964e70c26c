"""Voltages to start from when no solution is at hand."""

from functools import lru_cache

import numpy as np

from ...cases.arrays import Floats
from ...cases.network.elements import Network
from ...cases.network.topology import topology
from ..checks.grid import loading_mva

WILD_LOADING = 5.0
"""Voltages are no use as a start if they load a branch to this many times its rating."""


@lru_cache(maxsize=8)
def starting_voltages(network: Network) -> tuple[Floats, Floats]:
    """Magnitudes and angles: the case's own, unless they drive wild flows.

    Flat voltages do so across taps and phase shifters of low impedance, and Ipopt may never recover. They are then
    replaced by the voltages that drive the least current.
    """
    buses, branches, islands = network.buses, network.branches, topology(network)
    v_pu = np.clip(buses.v_pu, buses.v_min_pu, buses.v_max_pu)
    angle_rad = np.radians(buses.angle_deg - buses.angle_deg[islands.references[islands.island]])
    if not np.any(loading_mva(network, "ac", v_pu, angle_rad) > WILD_LOADING * branches.rating_mva):
        return v_pu, angle_rad
    is_reference = np.isin(np.arange(len(buses)), islands.references)
    band_middle = (np.maximum(buses.v_min_pu, 0.8) + np.minimum(buses.v_max_pu, 1.2)) / 2
    return (
        np.exp(_smoothest(network, np.log(branches.tap), np.log(band_middle), np.ones(len(buses)))),
        _smoothest(network, np.radians(branches.shift_deg), np.zeros(len(buses)), is_reference.astype(float)),
    )


def _smoothest(network: Network, steps: Floats, anchors: Floats, anchor_weights: Floats) -> Floats:
    """The bus values x that minimise  sum |y| (x_from - x_to - step)^2 + sum weight (x - anchor)^2."""
    from scipy.sparse import csc_array, diags_array, eye_array
    from scipy.sparse.linalg import spsolve

    identity = eye_array(len(anchors), format="csr")
    incidence = identity[network.from_index] - identity[network.to_index]
    weighted = incidence.T @ diags_array(1 / np.hypot(network.branches.r_pu, network.branches.x_pu))
    return spsolve(
        csc_array(weighted @ incidence + diags_array(anchor_weights)), weighted @ steps + anchor_weights * anchors
    )
