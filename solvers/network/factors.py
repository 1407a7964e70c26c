"""Distribution factors: how injections (PTDF), outages (LODF) and phase shifters (PSDF) change DC flows. All per unit.

A state is the intact grid (0) or an outage (from 1). The natural flow is what the intact grid carries with every
phase shifter at 0. The DC lines follow the branches, as unrated ones whose flow is what they deliver.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...cases.arrays import Floats, Indices
from ...cases.network.elements import Network
from ...cases.network.outages import Outage
from ...cases.network.topology import topology

SINGULAR = 1e-9


@dataclass(frozen=True)
class Factors:
    by_column: Any
    """Sparse, by branch, and by the buses' angles and then the DC lines' flows. With `fixed_flow`, it gives the
    natural flows."""
    fixed_flow: Floats
    ptdf: Floats
    """By branch and bus."""
    psdf: Floats
    """By branch, and by the branch whose phase shifter moves by a radian."""
    lost: Indices
    """By state, its lost branches. Branch 0 fills the row up, and none of its flow moves."""
    lodf: Floats
    """By state, branch and lost branch, the share that it gets of that one's flow; -1 if it is itself gone."""
    share: Floats
    """By state and branch, how much of an upgrade is left."""
    rating: Floats
    """By state and branch."""
    added_rating: Any
    """Sparse, by branch and project."""
    steering_range: Any
    """Likewise, in radians."""
    island: Indices

    def intact(self) -> "Factors":
        return replace(self, lost=self.lost[:1], lodf=self.lodf[:1], share=self.share[:1], rating=self.rating[:1])

    def after(self, state: int | Indices, branch: Indices, by_branch: Floats) -> Floats:
        """Rows of one of the intact grid's matrices, as they are in these states."""
        return by_branch[branch] + (self.lodf[state, branch][:, None] @ by_branch[self.lost[state]])[:, 0]

    def flows(self, state: int | Indices, intact_flow: Floats) -> Floats:
        """Each row of flows as it is in this state, or in its own one."""
        if isinstance(state, int):
            return intact_flow + intact_flow[:, self.lost[state]] @ self.lodf[state].T
        moved = np.take_along_axis(intact_flow, self.lost[state], axis=1)
        return intact_flow + np.einsum("pbl,pl->pb", self.lodf[state], moved)


def factors_of(network: Network, outages: Sequence[Outage], rating: Floats, added: Any, steering: Any) -> Factors:
    """No outage may cut off a bus that takes or gives power. `rating`, `added` and `steering` lack the DC lines."""
    branches, lines, shape = network.branches, network.dc_lines, topology(network)
    susceptance = np.pad(1 / (branches.x_pu * branches.tap), (0, len(lines)))
    buses, count = sparse.eye_array(len(network.buses), format="csr"), len(susceptance)
    incidence = buses[np.append(network.from_index, network.locate(lines.from_bus))]
    incidence -= buses[np.append(network.to_index, network.locate(lines.to_bus))]
    by_angle = (sparse.eye_array(count).multiply(susceptance) @ incidence).tocsr()
    free = np.setdiff1d(np.arange(len(network.buses)), shape.references)
    ptdf = np.zeros(by_angle.shape)
    if len(free):
        laplacian = (incidence.T @ by_angle)[free][:, free].tocsc()
        ptdf[:, free] = splu(laplacian).solve(by_angle[:, free].T.toarray()).T
    by_transfer = ptdf @ incidence.T
    losses = [each.lost_shares(network) | {len(branches) + at: 1.0 for at in each.dc_lines} for each in outages]
    lost = np.zeros((1 + len(losses), max(map(len, losses), default=0)), dtype=np.int64)
    lodf, share = np.zeros((len(lost), count, lost.shape[1])), np.ones((len(lost), count))
    for state, loss in enumerate(losses, start=1):
        at, gone = list(loss), np.array(list(loss.values()))
        lost[state, : len(at)], lodf[state, :, : len(at)] = at, _lodf(by_transfer[:, at], at, gone)
        share[state, at] = 1 - gone
    delivered = sparse.csr_array(np.eye(count, len(lines), -len(branches)) * (1 - lines.loss_share))
    to_all = sparse.csr_array(sparse.eye_array(count).tocsr()[:, : len(branches)])
    return Factors(
        by_column=sparse.hstack([by_angle, delivered], format="csr"),
        fixed_flow=-np.append(
            susceptance[: len(branches)] * np.radians(branches.shift_deg), lines.loss_mw / network.base_mva
        ),
        ptdf=ptdf,
        psdf=(np.eye(count) - by_transfer) * susceptance,
        lost=lost,
        lodf=lodf,
        share=share,
        rating=np.pad(rating, ((0, 0), (0, len(lines))), constant_values=np.inf),
        added_rating=to_all @ added,
        steering_range=to_all @ steering,
        island=shape.island,
    )


def _lodf(by_transfer: Floats, lost: list[int], gone: Floats) -> Floats:
    """Transfers between the lost branches' ends cancel what their `gone` shares carry. The system for those is
    singular where empty buses are cut off, and nothing flows there."""
    left, sizes, right = np.linalg.svd(np.eye(len(lost)) - gone[:, None] * by_transfer[lost])
    inverse = right.T * np.where(sizes > SINGULAR, 1 / np.maximum(sizes, SINGULAR), 0.0) @ left.T
    lodf, own = by_transfer @ inverse * gone, np.eye(len(lost))
    lodf[lost] = (1 - gone)[:, None] * (own + lodf[lost]) - own
    return lodf
