"""Distribution factors: how injections (PTDF), outages (LODF) and phase shifters (PSDF) change DC flows. All per unit.

A state is the intact grid (0) or an outage (from 1). The natural flow is what the intact grid carries with every
phase shifter at 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...cases.arrays import Floats, Indices
from ...cases.network.elements import Network
from ...cases.network.topology import topology


@dataclass(frozen=True)
class Factors:
    by_angle: Any
    """Sparse, by branch and bus. With `fixed_flow`, it gives the natural flows."""
    fixed_flow: Floats
    ptdf: Floats
    """By branch and bus."""
    psdf: Floats
    """By branch, and by the branch whose phase shifter moves by a radian."""
    lost: Indices
    """By state. The intact grid has branch 0 here, and takes none of its flow."""
    lodf: Floats
    """By state and branch, the share that it gets of the lost branch's flow; -1 if that branch itself is gone."""
    rating: Floats
    """By state and branch."""
    added_rating: Any
    """Sparse, by branch and project."""
    steering_range: Any
    """Likewise, in radians."""
    island: Indices

    def after(self, state: int | Indices, branch: Indices, by_branch: Floats) -> Floats:
        """Rows of one of the intact grid's matrices, as they are in these states."""
        return by_branch[branch] + self.lodf[state, branch][:, None] * by_branch[self.lost[state]]


def factors_of(network: Network, lost_branches: Sequence[int], rating: Floats, added: Any, steering: Any) -> Factors:
    branches, shape = network.branches, topology(network)
    susceptance = 1 / (branches.x_pu * branches.tap)
    buses = sparse.eye_array(len(network.buses), format="csr")
    incidence = buses[network.from_index] - buses[network.to_index]
    by_angle = (sparse.diags_array(susceptance) @ incidence).tocsr()
    free = np.setdiff1d(np.arange(len(network.buses)), shape.references)
    ptdf = np.zeros(by_angle.shape)
    if len(free):
        laplacian = (incidence.T @ by_angle)[free][:, free].tocsc()
        ptdf[:, free] = splu(laplacian).solve(by_angle[:, free].T.toarray()).T
    by_transfer = ptdf @ incidence.T
    lost = np.array(lost_branches, dtype=np.int64)
    share, own = 1 / branches.circuits[lost], (np.arange(len(lost)), lost)
    lodf = (by_transfer[:, lost] * share / (1 - share * by_transfer[lost, lost])).T
    lodf[own] = (1 - share) * (1 + lodf[own]) - 1
    return Factors(
        by_angle=by_angle,
        fixed_flow=-susceptance * np.radians(branches.shift_deg),
        ptdf=ptdf,
        psdf=(np.eye(len(branches)) - by_transfer) * susceptance,
        lost=np.append(0, lost),
        lodf=np.vstack([np.zeros(len(branches)), lodf]),
        rating=rating,
        added_rating=added,
        steering_range=steering,
        island=shape.island,
    )
