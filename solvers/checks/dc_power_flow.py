"""The independent check of a DC dispatch: a power flow in angles, in the intact grid and after each outage. It shares
no equation with the models.

The state after an outage is the intact one plus a power flow that carries the lost flows round the gap. That second
power flow is worked out once for each topology, and held to Kirchhoff's current law in the grid that remains.
A vector of flows has the branches first, and then what each DC line delivers.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ...cases.arrays import Array, Flags, Floats, Indices
from ...cases.network.elements import Network
from ...cases.network.topology import islands_with
from ..conditions import FlowLimits
from ..outcome import SolveError
from .grid import summed_by_bus
from .violation import TOLERANCE_PU, Violation, largest

MIN_SHED_MW = 1e-5
"""Less is the solver's rounding."""


@dataclass(frozen=True)
class DcPowerFlow:
    """By state, and then by branch or island."""

    flow_mw: Floats
    imbalance_mw: Floats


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
        return DcPowerFlow(flow_mw, imbalance_mw)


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


ENTRIES_AT_ONCE = 200_000
CUT_OFF = 1e-9
"""A singular value below this belongs to buses that an outage cuts off."""


class Detours(NamedTuple):
    """Of the outages that lose equally many branches."""

    outage: Indices
    lost: Indices
    """By outage, its positions among the flows."""
    lost_share: Floats
    share: Array
    """By branch, outage and lost branch, the share that it gets of that one's flow. NaN for a branch that is lost."""


class Corrected(NamedTuple):
    """The states that have corrective actions of their own."""

    resting_steer_rad: Floats
    """By step and branch, in all other states after an outage."""
    step: Indices
    outage: Indices
    injection_mw: Floats
    steer_rad: Floats


class CorrectedFlows(NamedTuple):
    """The flows that the same would drive through the intact grid, by flow and then by step or state."""

    resting_pu: Floats
    step: Indices
    outage: Indices
    flow_pu: Floats


class CheckedFlows(NamedTuple):
    violation: Violation
    flow_pu: Floats
    """In the intact grid, by flow and step."""
    excess_pu: Floats
    """By branch and step, beyond its limit and its allowed overload, in the state where that is largest."""
    corrected: CorrectedFlows | None = None


class OutageFlows:
    def __init__(
        self, network: Network, is_closed: Flags, losses: Sequence[Mapping[int, float]], link_ends: Indices
    ) -> None:
        """`losses` give for each outage the share that it takes of each flow, and `link_ends` each DC line's buses."""
        self._grid, by_size = DcGrid(network, is_closed), defaultdict[int, dict[int, Mapping[int, float]]](dict)
        self._ends = np.hstack([[network.from_index, network.to_index], link_ends]).astype(np.int64)
        for at, lost in enumerate(losses):
            if lost:
                by_size[len(lost)][at] = lost
        self._outage_count = len(losses)
        self._detours = [self._detours_of(each) for each in by_size.values()]

    def check(
        self,
        injection_mw: Floats,
        steer_rad: ArrayLike,
        delivered_mw: Floats,
        limits: FlowLimits,
        overload_pu: Floats | None = None,
        corrected: Corrected | None = None,
    ) -> CheckedFlows:
        """`injection_mw` is by step and bus, and `delivered_mw` by step and DC line."""
        flow, imbalance = self._flows_pu(injection_mw, steer_rad, delivered_mw)
        found, after = {"an island's power balance": imbalance}, None
        if corrected:
            resting, _ = self._flows_pu(injection_mw, corrected.resting_steer_rad, delivered_mw)
            own, imbalance = self._flows_pu(corrected.injection_mw, corrected.steer_rad, delivered_mw[corrected.step])
            found["a power balance after corrective action"] = imbalance
            after = CorrectedFlows(resting, corrected.step, corrected.outage, own)
        excess = self.excess_pu(flow, limits, overload_pu=overload_pu, corrected=after)
        return CheckedFlows(largest(found | {"a branch's limit": excess}), flow, excess, after)

    def check_after(
        self, lost: Mapping[int, float], injection_mw: Floats, steer_rad: ArrayLike, limits: FlowLimits
    ) -> Violation:
        """Of injections of their own, in the grid without these branches. The current law holds at every bus only if
        each island balances."""
        grid, base_mva = self._grid, self._grid.network.base_mva
        flow_mw, remaining = grid.power_flow(injection_mw, steer_rad).flow_mw.T, np.ones(len(grid.is_closed))
        if lost:
            branches, share = np.array([list(lost)]), np.array([list(lost.values())])
            flow_mw = flow_mw + self._carried_round(branches, share)[: len(flow_mw), 0] @ flow_mw[branches[0]]
            remaining[branches] -= share
        unmet_mw, flow = grid.leaving @ (remaining[:, None] * flow_mw) - injection_mw.T, flow_mw / base_mva
        excess = np.maximum(flow - limits.upper[0], limits.lower[0] - flow)[remaining > 0]
        return largest(
            {"a power balance after an outage": np.abs(unmet_mw) / base_mva, "a branch's limit after an outage": excess}
        )

    def excess_pu(
        self,
        flow: Floats,
        limits: FlowLimits,
        branches: Indices | None = None,
        margin: float = TOLERANCE_PU,
        overload_pu: Floats | None = None,
        corrected: CorrectedFlows | None = None,
    ) -> Floats:
        """By branch and step, the most by which a flow passes its limit. It is exact where it is above -`margin`.
        `overload_pu` is what each may pass it by after an outage."""
        own = np.arange(limits.upper.shape[1]) if branches is None else branches
        lower, upper, intact = limits.lower[:, own], limits.upper[:, own], flow[own]
        excess = np.maximum(intact - upper[0], lower[0] - intact)
        if corrected:
            self._add_corrected(excess, own, limits, overload_pu, corrected)
            flow, intact = corrected.resting_pu, corrected.resting_pu[own]
            is_corrected = np.zeros((self._outage_count, flow.shape[1]), dtype=bool)
            is_corrected[corrected.outage, corrected.step] = True
        room = np.minimum(upper[1] - intact, intact - lower[1]).min(axis=1, initial=np.inf) - margin
        for outage, lost, lost_share, share in self._detours:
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
                if overload_pu is not None:
                    remaining = 1 - (lost_share[column] * (lost[column] == own[row, None])).sum(axis=1)
                    over = over * remaining[:, None] - overload_pu[own[row]]
                if corrected:
                    over[is_corrected[outage[column]]] = -np.inf
                starts = np.flatnonzero(np.append(True, row[1:] != row[:-1]))
                excess[row[starts]] = np.maximum(excess[row[starts]], np.maximum.reduceat(over, starts))
        return excess

    def _flows_pu(self, injection_mw: Floats, steer_rad: ArrayLike, delivered_mw: Floats) -> tuple[Floats, Floats]:
        """In the intact grid, by flow and state. With them come the islands' imbalances."""
        state, base_mva = self._grid.power_flow(injection_mw, steer_rad), self._grid.network.base_mva
        flow = np.concatenate([state.flow_mw.T, delivered_mw.T]) / base_mva
        return np.ascontiguousarray(flow), np.abs(state.imbalance_mw) / base_mva

    def _add_corrected(
        self, excess: Floats, own: Indices, limits: FlowLimits, overload_pu: Floats | None, corrected: CorrectedFlows
    ) -> None:
        """Raises the `excess` of these branches to that in the states with actions of their own."""
        for outage, lost, lost_share, share in self._detours:
            state = np.flatnonzero(np.isin(corrected.outage, outage))
            column, step, flow = (
                np.searchsorted(outage, corrected.outage[state]),
                corrected.step[state],
                corrected.flow_pu,
            )
            after = flow[own][:, state] + (share[own][:, column] * flow[lost[column], state[:, None]]).sum(axis=2)
            lower, upper = (side[1, own][:, step % side.shape[2]] for side in (limits.lower, limits.upper))
            over = np.where(np.isnan(share[own][:, column, 0]), -np.inf, np.maximum(after - upper, lower - after))
            if overload_pu is not None:
                remaining = 1 - (lost_share[column] * (lost[column] == own[:, None, None])).sum(axis=2)
                over = over * np.maximum(remaining, 1e-9) - overload_pu[own][:, step]
            np.maximum.at(excess.T, step, over.T)

    def _sent(self, lost: Indices) -> Floats:
        """By bus and lost flow, a unit that is sent across its gap."""
        sent, column = np.zeros((len(self._grid.island), lost.size)), np.arange(lost.size)
        np.add.at(sent, (self._ends[:, lost.ravel()], column), [[1.0], [-1.0]])
        return sent

    def _carried_round(self, lost: Indices, lost_share: Floats) -> Floats:
        """By flow, outage and lost flow, the share that the first gets of the last."""
        grid, own = self._grid, np.arange(len(lost))[:, None]
        carried = np.zeros((self._ends.shape[1], *lost.shape))
        by_branch = grid.mw_per_rad[:, None] * grid.across_rad(self._sent(lost))
        carried[: len(by_branch)] = by_branch.reshape(-1, *lost.shape)
        # Transfers of this size make the lost circuits carry just what is sent across them, as if they were open.
        left, values, right = np.linalg.svd(np.eye(lost.shape[1]) - lost_share[..., None] * carried[lost, own])
        inverse = np.einsum("kji,kj,klj->kil", right, 1 / np.where(values > CUT_OFF, values, np.inf), left)
        return np.einsum("bkj,kji->bki", carried, inverse * lost_share[:, None])

    def _detours_of(self, outages: dict[int, Mapping[int, float]]) -> Detours:
        grid, lost = self._grid, np.array([list(each) for each in outages.values()])
        lost_share, (count, size) = np.array([list(each.values()) for each in outages.values()]), lost.shape
        shares = np.empty((len(grid.is_closed), count, size), dtype=np.float32)
        for first in range(0, count, step := max(ENTRIES_AT_ONCE // (size * len(shares) + 1), 1)):
            flows, part = lost[first : first + step], lost_share[first : first + step]
            own, detours = np.arange(len(flows))[:, None], self._carried_round(flows, part)
            remaining = detours.copy()
            remaining[flows, own] *= 1 - part[..., None]
            unmet = grid.leaving @ remaining[: len(shares)].reshape(len(shares), flows.size)
            unmet = np.abs(unmet - self._sent(flows) * part.ravel()).max(axis=0).reshape(flows.shape).max(axis=1)
            for at in np.flatnonzero(~(unmet < TOLERANCE_PU / 100)).tolist():
                self._require_cut(flows[at][part[at] == 1])
            detours[flows, own] += np.where(part == 1, np.nan, 0.0)[..., None]
            shares[:, first : first + step] = detours[: len(shares)]
        return Detours(np.array(list(outages)), lost, lost_share, shares)

    def _require_cut(self, opened: Indices) -> None:
        """Nothing can be sent to buses that are cut off. These are empty, so that no flow has to reach them."""
        is_closed = self._grid.is_closed & ~np.isin(np.arange(len(self._grid.is_closed)), opened)
        if islands_with(self._grid.network, is_closed).max() <= self._grid.island.max():
            raise SolveError("the independent check finds no power flow after an outage")
