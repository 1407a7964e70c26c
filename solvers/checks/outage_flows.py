"""The independent check of a preventive dispatch: a DC power flow in angles, in the intact grid and after each outage.

The state after an outage is the intact one plus a power flow that carries the lost flows round the gap. That second
power flow is worked out once for each topology, and held to Kirchhoff's current law in the grid that remains.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...cases.arrays import Array, Flags, Floats, Indices
from ...cases.network.elements import Network
from ...cases.network.outages import Outage
from ..conditions import FlowLimits
from ..outcome import SolveError
from .dc_power_flow import DcGrid
from .violation import TOLERANCE_PU, Violation, largest

ENTRIES_AT_ONCE = 200_000


class Detours(NamedTuple):
    """Of the outages that lose equally many branches."""

    outage: Indices
    lost: Indices
    """By outage, its branches."""
    share: Array
    """By branch, outage and lost branch, the share that it gets of that one's flow. NaN for a branch that is lost."""


class CheckedFlows(NamedTuple):
    violation: Violation
    flow_pu: Floats
    """In the intact grid, by branch and step."""
    excess_pu: Floats
    """Likewise, in the state where it is largest."""


class OutageFlows:
    def __init__(self, network: Network, is_closed: Flags, outages: Sequence[Outage]) -> None:
        self._grid, by_size = DcGrid(network, is_closed), defaultdict[int, dict[int, dict[int, float]]](dict)
        for at, outage in enumerate(outages):
            if lost := {branch: share for branch, share in outage.lost_shares(network).items() if is_closed[branch]}:
                by_size[len(lost)][at] = lost
        self._detours = [self._detours_of(each) for each in by_size.values()]

    def check(self, injection_mw: Floats, steer_rad: ArrayLike, limits: FlowLimits) -> CheckedFlows:
        """`injection_mw` is by step and bus."""
        state, base_mva = self._grid.power_flow(injection_mw, steer_rad), self._grid.network.base_mva
        excess = self.excess_pu(flow := np.ascontiguousarray(state.flow_mw.T) / base_mva, limits)
        found = {"an island's power balance": np.abs(state.imbalance_mw) / base_mva, "a branch's limit": excess}
        return CheckedFlows(largest(found), flow, excess)

    def excess_pu(
        self, flow: Floats, limits: FlowLimits, branches: Indices | None = None, margin: float = TOLERANCE_PU
    ) -> Floats:
        """By branch and step, the most by which a flow passes its limit. It is exact where it is above -`margin`."""
        own = np.arange(len(flow)) if branches is None else branches
        lower, upper, intact = limits.lower[:, own], limits.upper[:, own], flow[own]
        excess = np.maximum(intact - upper[0], lower[0] - intact)
        room = np.minimum(upper[1] - intact, intact - lower[1]).min(axis=1, initial=np.inf) - margin
        for outage, lost, share in self._detours:
            lost_flow = flow[lost]
            largest_lost = np.abs(lost_flow).max(axis=2).astype(np.float32)
            for first in range(0, len(own), step := max(ENTRIES_AT_ONCE // lost.size, 1)):
                some = slice(first, first + step)
                shares = share[some] if branches is None else share[own[some]]
                reach = np.abs(shares) * largest_lost
                reach = reach[..., 0] if lost.shape[1] == 1 else reach.sum(axis=2)
                row, column = np.divmod(np.flatnonzero(reach > room[some, None].astype(np.float32)), len(outage))
                if not len(row):
                    continue
                after = intact[row + first] + (shares[row, column][..., None] * lost_flow[column]).sum(axis=1)
                row += first
                over = np.maximum(after - upper[1, row], lower[1, row] - after)
                for (state, branch), extra in limits.extra.items():
                    over[(outage[column] == state) & (own[row] == branch)] -= extra
                starts = np.flatnonzero(np.append(True, row[1:] != row[:-1]))
                excess[row[starts]] = np.maximum(excess[row[starts]], np.maximum.reduceat(over, starts))
        return excess

    def _detours_of(self, outages: dict[int, dict[int, float]]) -> Detours:
        grid, lost = self._grid, np.array([list(each) for each in outages.values()])
        lost_share, (count, size) = np.array([list(each.values()) for each in outages.values()]), lost.shape
        shares = np.empty((len(grid.is_closed), count, size), dtype=np.float32)
        for first in range(0, count, step := max(ENTRIES_AT_ONCE // (size * len(shares)), 1)):
            branches, part = lost[first : first + step], lost_share[first : first + step]
            own, sent = np.arange(len(branches))[:, None], grid.leaving[:, branches.ravel()].toarray()
            carried = (grid.mw_per_rad[:, None] * grid.across_rad(sent)).reshape(-1, *branches.shape)
            # Transfers of this size make the lost circuits carry just what is sent across them, as if they were open.
            transfers = np.linalg.inv(np.eye(size) - part[..., None] * carried[branches, own]) * part[:, None]
            detours = np.einsum("bkj,kji->bki", carried, transfers)
            remaining = detours.copy()
            remaining[branches, own] *= 1 - part[..., None]
            unmet = grid.leaving @ remaining.reshape(len(shares), -1) - sent * part.ravel()
            if not np.abs(unmet).max() < TOLERANCE_PU / 100:
                raise SolveError("the independent check finds no power flow after an outage")
            detours[branches, own] += np.where(part == 1, np.nan, 0.0)[..., None]
            shares[:, first : first + step] = detours
        return Detours(np.array(list(outages)), lost, shares)
