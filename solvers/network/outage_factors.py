"""One topology's PTDF and LODF, for a dispatch that stays the same after every outage. All is per unit.

An outage acts as a transfer across each branch that it loses, here called a term. So the flow of a branch after it
is f + H y, where H holds the branch's share of each transfer, and y the transfers that the intact flows f call for.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...cases.arrays import Flags, Floats, Indices
from ...cases.network.elements import Network
from ...cases.network.outages import Outage
from ...cases.network.topology import islands_with
from ..conditions import FlowLimits

INTACT = -1
TOLERANCE_PU = 1e-7
NEAR_SHARE = 0.05
"""A term is near a branch if it can change that one's flow by this share of its rating. The other terms are looked
at only for branches that have less room than this."""
WORST_SHARE = 0.3
"""For a branch that is overloaded in the intact grid, only terms this close to its largest are tried."""
TERMS_AT_ONCE = 128
MAX_ROW_BYTES = 30e6


class Broken(NamedTuple):
    """Broken limits, the worst first. Each step and branch stands here once, in its worst state."""

    step: Indices
    branch: Indices
    outage: Indices
    side: Indices
    """1 for the upper limit, and -1 for the lower one."""


class OutageFactors:
    def __init__(self, network: Network, is_closed: Flags, outages: Sequence[Outage], steered: Indices) -> None:
        """`steered` are the branches on which a phase shifter may act."""
        branches, buses = network.branches, sparse.eye_array(len(network.buses), format="csr")
        self.island, self._steered = islands_with(network, is_closed), steered
        self._susceptance = is_closed / (branches.x_pu * branches.tap)
        self._incidence = buses[network.from_index] - buses[network.to_index]
        self._by_angle = (sparse.diags_array(self._susceptance) @ self._incidence).tocsr()
        self._leaving, self._ends = self._incidence.T.tocsr(), np.array([network.from_index, network.to_index])
        self._shift_rad = np.radians(branches.shift_deg)
        self._is_free = np.ones(len(self.island))
        self._is_free[np.unique(self.island, return_index=True)[1]] = 0.0
        free = sparse.diags_array(self._is_free)
        grounded = free @ self._leaving @ self._by_angle @ free + sparse.diags_array(1 - self._is_free)
        self._factors = splu(
            grounded.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True}
        )
        lost = [{at: share for at, share in each.lost_shares(network).items() if is_closed[at]} for each in outages]
        self._term_count = np.array([len(each) for each in lost], dtype=np.int64)
        self._first_term = np.cumsum(self._term_count) - self._term_count
        self._outage = np.repeat(np.arange(len(lost)), self._term_count)
        self._lost = np.array([at for each in lost for at in each], dtype=np.int64)
        if len(self._lost):
            self._tabulate(np.array([share for each in lost for share in each.values()]), network)
        self.row = lru_cache(maxsize=int(MAX_ROW_BYTES / 8 / len(self.island)))(self._row)

    def has_outage(self, outages: Indices) -> Flags:
        """An outage of circuits that are not built does not take place."""
        return np.append(self._term_count > 0, True)[outages]

    def flows(self, injection: Floats, steer_rad: Floats) -> Floats:
        """By branch and step, from values by bus and step, and by steered branch and step."""
        driven = np.zeros(injection.shape[1]) - (self._susceptance * self._shift_rad)[:, None]
        driven[self._steered] += self._susceptance[self._steered, None] * steer_rad
        return self._by_angle @ self._angles(injection - self._leaving @ driven) + driven

    def broken(self, flow: Floats, limits: FlowLimits) -> Broken:
        over = np.maximum(flow - limits.upper[0], limits.lower[0] - flow)
        outage, side = np.full(flow.shape, INTACT), np.where(flow > limits.upper[0], 1, -1)
        if len(self._lost):
            transfer = self._transfers @ flow[self._lost]
            room = np.minimum(limits.upper[1] - flow, flow - limits.lower[1]).min(axis=1) + TOLERANCE_PU
            branch, state = self._suspects(np.abs(transfer).max(axis=1), room, over.max(axis=1) > 100 * TOLERANCE_PU)
            after = self._after(flow, transfer, branch, state)
            excess = np.maximum(after - limits.upper[1, branch], limits.lower[1, branch] - after)
            for (own_state, own_branch), extra in limits.extra.items():
                excess[(state == own_state) & (branch == own_branch)] -= extra
            pair, step = np.divmod(np.flatnonzero(excess > TOLERANCE_PU), flow.shape[1])
            cell, excess = branch[pair] * flow.shape[1] + step, excess[pair, step]
            np.maximum.at(over.reshape(-1), cell, excess)
            is_worst = excess == over.reshape(-1)[cell]
            pair, step = pair[is_worst], step[is_worst]
            outage[branch[pair], step] = state[pair]
            is_above = after[pair, step] > limits.upper[1, branch[pair], step % limits.upper.shape[2]]
            side[branch[pair], step] = np.where(is_above, 1, -1)
        cell = np.flatnonzero(over > TOLERANCE_PU)
        branch, step = np.divmod(cell[np.argsort(-over.reshape(-1)[cell], kind="stable")], flow.shape[1])
        return Broken(step, branch, outage[branch, step], side[branch, step])

    def weights(self, branch: int, outage: int) -> Floats:
        """The flow of a branch in one state, as a weighted sum of the intact flows."""
        weights = np.zeros(len(self._susceptance))
        weights[branch] = 1.0
        if outage != INTACT:
            terms = slice(first := self._first_term[outage], first + self._term_count[outage])
            ptdf, (start, end) = self._ptdf(weights), self._ends[:, self._lost[terms]]
            weights[self._lost[terms]] += (ptdf[start] - ptdf[end]) @ self._blocks[outage]
        return weights

    def _row(self, branch: int, outage: int) -> Floats:
        """The flow of a branch in one state: its factors by bus, then those by steered branch, and last a constant."""
        ptdf = self._ptdf(weights := self.weights(branch, outage))
        psdf = self._susceptance * (weights - ptdf[self._ends[0]] + ptdf[self._ends[1]])
        return np.concatenate([ptdf, psdf[self._steered], [-(psdf * self._shift_rad).sum()]])

    def _ptdf(self, weights: Floats) -> Floats:
        return self._angles((self._leaving @ (self._susceptance * weights))[:, None])[:, 0]

    def _angles(self, injection: Floats) -> Floats:
        return self._factors.solve(injection * self._is_free[:, None])

    def _tabulate(self, lost_share: Floats, network: Network) -> None:
        self._shares = np.empty((len(self._susceptance), len(self._lost)), dtype=np.float32)
        """H, which only finds broken limits. Their rows are worked out in full precision."""
        among_own: list[Floats] = []
        for first in range(0, len(self._lost), TERMS_AT_ONCE):
            terms = slice(first, first + TERMS_AT_ONCE)
            shares = self._shares[:, terms] = self._by_angle @ self._angles(
                self._leaving[:, self._lost[terms]].toarray()
            )
            for column, outage in enumerate(self._outage[terms].tolist()):
                among_own.append(shares[self._lost[self._first_term[outage] :][: self._term_count[outage]], column])
        self._blocks: dict[int, Floats] = {}
        for outage in np.flatnonzero(self._term_count).tolist():
            terms = slice(first := self._first_term[outage], first + self._term_count[outage])
            share = lost_share[terms]
            self._blocks[outage] = share[:, None] * np.linalg.inv(
                np.eye(len(share)) - np.array(among_own[terms]).T * share
            )
            self._shares[self._lost[terms][share == 1], terms] = np.nan
        self._transfers = sparse.block_diag(list(self._blocks.values()), format="csr")
        rating = network.branches.rating_mva / network.base_mva
        rating = np.maximum(np.minimum(rating, rating[np.isfinite(rating)].max(initial=1.0)), 1e-3)
        self._usual_transfer, self._far_reach = abs(self._transfers) @ rating[self._lost], NEAR_SHARE * rating
        near = [
            np.flatnonzero(np.abs(shares) * self._usual_transfer > reach)
            for shares, reach in zip(self._shares, self._far_reach, strict=True)
        ]
        self._near_branch, self._near_term = np.repeat(np.arange(len(near)), [*map(len, near)]), np.concatenate(near)
        self._near_share = np.abs(self._shares[self._near_branch, self._near_term])

    def _suspects(self, largest_transfer: Floats, room: Floats, is_overloaded: Flags) -> tuple[Indices, Indices]:
        """The pairs of a branch and an outage whose bound over all steps passes the branch's room."""
        size = largest_transfer * self._term_count[self._outage]  # a sum of m terms is at most m times the largest
        is_tight = room <= self._far_reach * (size / self._usual_transfer).max()
        near = np.flatnonzero(
            self._near_share * size[self._near_term] > np.where(is_tight, np.inf, room)[self._near_branch]
        )
        reach = np.abs(self._shares[tight := np.flatnonzero(is_tight)]) * size.astype(np.float32)
        least = np.where(is_overloaded[tight], WORST_SHARE * np.fmax.reduce(reach, axis=1), room[tight])
        row, term = np.divmod(np.flatnonzero(reach > least[:, None].astype(np.float32)), len(size))
        return np.append(self._near_branch[near], tight[row]), self._outage[np.append(self._near_term[near], term)]

    def _after(self, flow: Floats, transfer: Floats, branch: Indices, outage: Indices) -> Floats:
        term, count = self._first_term[outage], self._term_count[outage]
        after = flow[branch] + self._shares[branch, term][:, None] * transfer[term]
        for further in range(1, count.max(initial=0)):
            at = np.flatnonzero(count > further)
            after[at] += self._shares[branch[at], term[at] + further][:, None] * transfer[term[at] + further]
        return after
