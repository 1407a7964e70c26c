"""The independent check of a DC dispatch: a power flow in angles, in the intact grid and after each outage. It shares
no equation with the models.

The state after an outage is the intact one plus a power flow that carries the lost flows round the gap. That second
power flow is worked out once for each topology, and held to Kirchhoff's current law in the grid that remains. A large
grid keeps of it only what bounds each branch's flow, and works out the rest for the branches that this does not clear.
A vector of flows has the branches first, and then what each DC line delivers.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from ...cases.arrays import Array, Flags, Floats, Indices
from ...cases.network.elements import Network
from ...cases.network.topology import islands_with
from ..conditions import FlowLimits
from ..outcome import SolveError
from .grid import summed_by_bus
from .violation import TOLERANCE_PU, Violation, largest, outside

MIN_SHED_MW = 1e-5
"""Less is the solver's rounding."""
MAX_DENSE_BUSES = 150


@dataclass(frozen=True)
class DcPowerFlow:
    """By state, and then by branch or island."""

    flow_mw: Floats
    imbalance_mw: Floats


@lru_cache(maxsize=8)
def leaving_and_incidence(network: Network) -> tuple[Any, Any]:
    """By bus and branch, 1 where it starts and -1 where it ends; and the same by branch and bus."""
    ends, count = np.append(network.from_index, network.to_index), len(network.branches)
    entries = np.repeat([1.0, -1.0], count), (ends, np.tile(np.arange(count), 2))
    leaving = sparse.csr_array(entries, shape=(len(network.buses), count))
    return leaving, leaving.T.tocsr()


class DcGrid:
    """One topology, ready for many power flows. An island's imbalance is taken up at its first bus."""

    def __init__(self, network: Network, share: Array | None = None) -> None:
        """`share` says how much of each branch is in service."""
        branches, (self.leaving, self.incidence) = network.branches, leaving_and_incidence(network)
        share = np.ones(len(branches)) if share is None else share
        self.network, self.is_closed = network, share > 0
        self.mw_per_rad = share * network.base_mva / (branches.x_pu * branches.tap)
        self.island = island = islands_with(network, self.is_closed)
        self._is_free = np.ones((len(island), 1))
        self._is_free[np.unique(island, return_index=True)[1]] = 0.0
        self._solve: Callable[[Floats], Floats]
        if len(island) <= MAX_DENSE_BUSES:
            self._islands = (island == np.arange(island.max() + 1)[:, None]) * 1.0
            free = self.incidence.toarray() * self._is_free.T
            self._solve = np.linalg.inv(free.T * self.mw_per_rad @ free + np.diagflat(1 - self._is_free)).dot
        else:
            self._islands = sparse.csr_array((np.ones(len(island)), (island, np.arange(len(island)))))
            free = self.incidence @ sparse.diags_array(self._is_free[:, 0])
            matrix = free.T @ sparse.diags_array(self.mw_per_rad) @ free + sparse.diags_array(1 - self._is_free[:, 0])
            self._solve = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}).solve

    def angle_rad(self, injection_mw: Floats) -> Floats:
        """Both are by bus and state."""
        return self._solve(injection_mw * self._is_free)

    def response(self, injection_mw: Floats) -> Floats:
        """From further injections by bus and state, what they add to each flow and then to each island's imbalance."""
        return np.concatenate([self.mw_per_rad[:, None] * self.across_rad(injection_mw), self._islands @ injection_mw])

    def across_rad(self, injection_mw: Floats) -> Floats:
        """From injections by bus and state, the angle across each branch, by branch and state."""
        return self.incidence @ self.angle_rad(injection_mw)

    def power_flow(self, injection_mw: Floats, steer_rad: ArrayLike = 0.0) -> DcPowerFlow:
        """`injection_mw` is by state and bus."""
        shift_rad = np.subtract(steer_rad, np.radians(self.network.branches.shift_deg))
        if shift_rad.any():
            driven_mw = np.zeros((len(injection_mw), 1)) + self.mw_per_rad * shift_rad
            response = self.response(injection_mw.T - self.leaving @ driven_mw.T).T
            response[:, : len(self.is_closed)] += driven_mw
        else:
            response = self.response(injection_mw.T).T
        return DcPowerFlow(response[:, : len(self.is_closed)], response[:, len(self.is_closed) :])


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
MAX_TABLE_ENTRIES = 4_000_000
MAX_ROW_BYTES = 60e6
FAR_SHARE = 0.05
"""A lost flow is far from a branch if, at its own rating, it adds less than this share of that one's rating."""
CUT_OFF = 1e-9
"""A singular value below this belongs to buses that an outage cuts off."""


class Detours(NamedTuple):
    """Of the outages that lose equally many branches."""

    outage: Indices
    lost: Indices
    """By outage, its positions among the flows."""
    lost_share: Floats
    sent: Floats
    """By outage, a matrix from the lost flows to what is sent across their gaps."""
    table: Array | None
    """By branch, outage and lost flow, the share that it gets of that one. NaN for a branch that is lost."""
    near: tuple[Array, ...]
    """Without that table, its entries that are not far: each one's branch, position in `lost`, and size."""


class Changes(NamedTuple):
    """For many outages, how the injections differ from those of the intact grid in each step."""

    pattern: Floats
    """By pattern, step and bus."""
    amount_mw: Floats
    """By pattern, step and outage."""
    first: Indices
    bus: Indices
    change_mw: Floats
    """Further changes, by step and entry. Each outage has the entries from its `first` one on, and one at least."""
    opened: Indices
    """By outage, a branch that must then carry nothing, or -1."""


class Driven(NamedTuple):
    """What drives the flows, by state and then by bus, branch or DC line."""

    injection_mw: Floats
    steer_rad: Floats
    delivered_mw: Floats


class Corrected(NamedTuple):
    """The states that have corrective actions of their own."""

    resting: Driven
    """By step, in all other states after an outage."""
    step: Indices
    outage: Indices
    acted: Driven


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
        self._outage_count, rating_pu = len(losses), network.branches.rating_mva / network.base_mva
        self._usual_pu = np.full(self._ends.shape[1], rating_pu[np.isfinite(rating_pu)].max(initial=1.0))
        self._usual_pu[: len(rating_pu)] = np.clip(rating_pu, 1e-3, self._usual_pu[: len(rating_pu)])
        self._rows: dict[tuple[int, int], Array] = {}
        self._detours = [self._detours_of(each) for each in by_size.values()]

    def forget_rows(self) -> None:
        self._rows.clear()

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
            resting, _ = self._flows_pu(*corrected.resting)
            own, imbalance = self._flows_pu(*corrected.acted)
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
        flow_mw, branches = grid.power_flow(injection_mw, steer_rad).flow_mw.T, list(lost)
        share = np.array(list(lost.values()))
        if lost:
            flow_mw = (
                flow_mw
                + self._carried_round(np.array([branches]), share[None])[0][: len(flow_mw), 0] @ flow_mw[branches]
            )
        excess_mw = np.maximum(flow_mw - limits.upper[0] * base_mva, limits.lower[0] * base_mva - flow_mw)
        excess_mw[np.array(branches, dtype=np.int64)[share == 1]] = 0.0
        flow_mw[branches] *= 1 - share[:, None]
        unmet_mw = np.abs(grid.leaving @ flow_mw - injection_mw.T)
        worst = largest({"a power balance after an outage": unmet_mw, "a branch's limit after an outage": excess_mw})
        return Violation(worst.size_pu / base_mva, worst.of)

    def excess_after_changes(
        self, injection_mw: Floats, steer_rad: ArrayLike, changes: Changes, limits: FlowLimits
    ) -> Floats:
        """By step and outage, the most by which a limit is passed or an island is out of balance. A branch that carries
        nothing might as well be open, so the power flows are those of the intact grid, and add up."""
        grid, steps, base_mva = self._grid, len(injection_mw), self._grid.network.base_mva
        state = grid.power_flow(injection_mw, steer_rad)
        before, balanced = np.hstack([state.flow_mw, state.imbalance_mw]).T, np.zeros(state.imbalance_mw.T.shape)
        lower, upper = (
            np.vstack([side[0] * np.full(steps, base_mva), balanced]) for side in (limits.lower, limits.upper)
        )
        room, by_pattern = (
            -outside(before, lower, upper).max(axis=1),
            np.array([grid.response(each.T) for each in changes.pattern]),
        )
        pattern_reach, largest_change = np.abs(by_pattern).max(axis=2), np.abs(changes.change_mw).max(axis=0)
        first, excess = np.append(changes.first, len(changes.bus)), np.empty(changes.amount_mw.shape[1:])
        chunk = changes.first // max(ENTRIES_AT_ONCE // (len(room) * (1 + steps // 32)), 1)
        for some in np.split(np.arange(len(chunk)), np.flatnonzero(np.diff(chunk)) + 1):
            entries, starts = slice(first[some[0]], first[some[-1] + 1]), first[some] - first[some[0]]
            buses, position = np.unique(changes.bus[entries], return_inverse=True)
            units, amount_mw = np.zeros((len(grid.island), len(buses)), order="F"), changes.amount_mw[..., some]
            units[buses, np.arange(len(buses))] = 1.0
            by_bus, opened = grid.response(units), changes.opened[some]
            largest_by_bus = np.zeros((len(some), len(buses)))
            largest_by_bus[np.repeat(some - some[0], np.diff(first)[some]), position] = largest_change[entries]
            reach = (largest_by_bus @ np.abs(by_bus).T).max(axis=0) + np.abs(amount_mw).max(axis=(1, 2)) @ pattern_reach
            is_suspect = ~(reach < room)
            is_suspect[opened] = True
            rows = np.flatnonzero(is_suspect)
            after = np.add.reduceat(by_bus[rows][:, position, None] * changes.change_mw[:, entries].T, starts, axis=1)
            after += before[rows, None] + sum(
                flow[rows, None] * mw.T for flow, mw in zip(by_pattern, amount_mw, strict=True)
            )
            over, own = outside(after, lower[rows, None], upper[rows, None]), np.flatnonzero(opened >= 0)
            cells = np.searchsorted(rows, opened[own]), own
            over[cells] = np.abs(after[cells])
            excess[:, some] = over.max(axis=0).T
        return excess / base_mva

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
        room = np.minimum(upper[1] - intact, intact - lower[1])
        room = (room if overload_pu is None else room + overload_pu[own]).min(axis=1, initial=np.inf) - margin
        for detours in self._detours:
            outage, lost, lost_share = detours[:3]
            lost_flow = flow[lost]
            largest_lost = np.abs(lost_flow).max(axis=2).astype(np.float32)
            suspects = self._suspects(detours, own, largest_lost, room)
            for first in range(0, len(suspects), step := max(ENTRIES_AT_ONCE // lost.size, 1)):
                some = suspects[first : first + step]
                shares = self._shares(detours, own[some])
                reach = np.abs(shares) * largest_lost
                reach = reach[..., 0] if lost.shape[1] == 1 else reach.sum(axis=2)
                row, column = np.divmod(np.flatnonzero(reach > room[some, None].astype(np.float32)), len(outage))
                if not len(row):
                    continue
                after = intact[some[row]] + (shares[row, column][..., None] * lost_flow[column]).sum(axis=1)
                row = some[row]
                over = np.maximum(after - upper[1, row], lower[1, row] - after)
                if overload_pu is not None:
                    remaining = 1 - (lost_share[column] * (lost[column] == own[row, None])).sum(axis=1)
                    over = over * remaining[:, None] - overload_pu[own[row]]
                if corrected:
                    over[is_corrected[outage[column]]] = -np.inf
                starts = np.flatnonzero(np.append(True, row[1:] != row[:-1]))
                excess[row[starts]] = np.maximum(excess[row[starts]], np.maximum.reduceat(over, starts))
        return excess

    def _suspects(self, detours: Detours, branches: Indices, largest_lost: Array, room: Floats) -> Indices:
        """The positions of those of these branches that some outage may take beyond their room."""
        if detours.table is not None:
            return np.arange(len(branches))
        (branch, position, size), count = detours.near, detours.lost.shape[1]
        far_reach = FAR_SHARE * self._usual_pu[branches] * (largest_lost / self._usual_pu[detours.lost]).max()
        by_branch = np.full(len(self._usual_pu), np.inf, dtype=np.float32)
        by_branch[branches] = room / count  # a sum is at most that many times its largest term
        is_reached = np.bincount(
            branch[size * largest_lost.ravel()[position] > by_branch[branch]], None, len(by_branch)
        )
        return np.flatnonzero((is_reached[branches] > 0) | (far_reach * count > room))

    def _shares(self, detours: Detours, branches: Indices) -> Array:
        """These rows of the table. By reciprocity, each takes one power flow."""
        if detours.table is not None:
            return detours.table[branches]
        grid, (count, size), (start, end) = self._grid, detours.lost.shape, self._ends[:, detours.lost]
        if 4 * count * size * len(self._rows) > MAX_ROW_BYTES:
            self._rows.clear()
        for branch in branches.tolist():
            if (size, branch) not in self._rows:
                angle = grid.angle_rad(self._sent(np.array([branch])))[:, 0] * grid.mw_per_rad[branch]
                row = ((angle[start] - angle[end])[..., None] * detours.sent).sum(axis=1)
                row[((detours.lost == branch) & (detours.lost_share == 1)).any(axis=1)] = np.nan
                self._rows[size, branch] = row.astype(np.float32)
        return np.array([self._rows[size, branch] for branch in branches.tolist()]).reshape(-1, count, size)

    def _flows_pu(self, injection_mw: Floats, steer_rad: ArrayLike, delivered_mw: Floats) -> tuple[Floats, Floats]:
        """In the intact grid, by flow and state. With them come the islands' imbalances."""
        state, base_mva = self._grid.power_flow(injection_mw, steer_rad), self._grid.network.base_mva
        flow = np.concatenate([state.flow_mw.T, delivered_mw.T]) / base_mva
        return np.ascontiguousarray(flow), np.abs(state.imbalance_mw) / base_mva

    def _add_corrected(
        self, excess: Floats, own: Indices, limits: FlowLimits, overload_pu: Floats | None, corrected: CorrectedFlows
    ) -> None:
        """Raises the `excess` of these branches to that in the states with actions of their own."""
        for detours in self._detours:
            outage, lost, lost_share = detours[:3]
            state = np.flatnonzero(np.isin(corrected.outage, outage))
            column, step = np.searchsorted(outage, corrected.outage[state]), corrected.step[state]
            flow, share = corrected.flow_pu, self._states_shares(detours, own, column)
            after = flow[own][:, state] + (share * flow[lost[column], state[:, None]]).sum(axis=2)
            lower, upper = (side[1, own][:, step % side.shape[2]] for side in (limits.lower, limits.upper))
            over = np.where(np.isnan(share[..., 0]), -np.inf, np.maximum(after - upper, lower - after))
            if overload_pu is not None:
                remaining = 1 - (lost_share[column] * (lost[column] == own[:, None, None])).sum(axis=2)
                over = over * np.maximum(remaining, 1e-9) - overload_pu[own][:, step]
            np.maximum.at(excess.T, step, over.T)

    def _states_shares(self, detours: Detours, branches: Indices, column: Indices) -> Array:
        """The table's entries for these branches and outages."""
        if detours.table is not None:
            return detours.table[branches[:, None], column]
        distinct, position = np.unique(column, return_inverse=True)
        lost, lost_share = detours.lost[distinct], detours.lost_share[distinct]
        return _marked(self._carried_round(lost, lost_share)[0], lost, lost_share)[branches[:, None], position]

    def _sent(self, lost: Indices) -> Floats:
        """By bus and lost flow, a unit that is sent across its gap."""
        sent, column = np.zeros((len(self._grid.island), lost.size), order="F"), np.arange(lost.size)
        np.add.at(sent, (self._ends[:, lost.ravel()], column), [[1.0], [-1.0]])
        return sent

    def _carried_round(self, lost: Indices, lost_share: Floats) -> tuple[Floats, Floats]:
        """By flow, outage and lost flow, the share that the first gets of the last. With it comes `Detours.sent`."""
        grid, own = self._grid, np.arange(len(lost))[:, None]
        carried = np.zeros((self._ends.shape[1], lost.size))
        np.multiply(grid.mw_per_rad[:, None], grid.across_rad(self._sent(lost)), out=carried[: len(grid.is_closed)])
        carried = carried.reshape(len(carried), *lost.shape)
        # Transfers of this size make the lost circuits carry just what is sent across them, as if they were open.
        matrix = np.eye(lost.shape[1]) - lost_share[..., None] * carried[lost, own]
        if lost.shape[1] == 1:
            sent = lost_share[:, None] / np.where(np.abs(matrix) > CUT_OFF, matrix, np.inf)
            return carried * sent[:, 0], sent
        left, values, right = np.linalg.svd(matrix)
        inverse = np.einsum("kji,kj,klj->kil", right, 1 / np.where(values > CUT_OFF, values, np.inf), left)
        return np.einsum("bkj,kji->bki", carried, sent := inverse * lost_share[:, None]), sent

    def _detours_of(self, outages: dict[int, Mapping[int, float]]) -> Detours:
        lost, branches = np.array([list(each) for each in outages.values()]), len(self._grid.is_closed)
        lost_share, (count, size) = np.array([list(each.values()) for each in outages.values()]), lost.shape
        table = np.empty((branches, count, size), np.float32) if branches * lost.size <= MAX_TABLE_ENTRIES else None
        sent, near = np.empty((count, size, size)), list[Any]()
        for first in range(0, count, step := max(ENTRIES_AT_ONCE // (size * branches + 1), 1)):
            flows, part = lost[some := slice(first, first + step)], lost_share[some]
            detours, sent[some] = self._carried_round(flows, part)
            self._hold_to_current_law(detours, flows, part)
            shares = _marked(detours, flows, part)[:branches]
            if table is not None:
                table[:, some] = shares
            else:
                sizes = np.abs(shares.reshape(branches, -1))
                is_near = sizes * self._usual_pu[flows.ravel()] > FAR_SHARE * self._usual_pu[:branches, None]
                branch, position = np.divmod(cells := np.flatnonzero(is_near), flows.size)
                near.append((branch, position + first * size, sizes.ravel()[cells].astype(np.float32)))
        listed = tuple(map(np.concatenate, zip(*near, strict=True)))
        return Detours(np.array(list(outages)), lost, lost_share, sent, table, listed)

    def _hold_to_current_law(self, detours: Floats, lost: Indices, lost_share: Floats) -> None:
        """The lost circuits take back what they carried, and their part of each detour."""
        grid, own = self._grid, np.arange(len(lost))[:, None]
        unmet = grid.leaving @ detours[: len(grid.is_closed)].reshape(-1, lost.size)
        taken = lost_share[..., None] * (detours[lost, own] + np.eye(lost.shape[1]))
        column = np.arange(lost.size).reshape(lost.shape)[:, None]
        np.add.at(unmet, (self._ends[:, lost, None], column), [-taken, taken])
        if not np.abs(unmet, out=unmet).max() < TOLERANCE_PU / 100:
            is_met = unmet.max(axis=0).reshape(lost.shape).max(axis=1) < TOLERANCE_PU / 100
            for at in np.flatnonzero(~is_met).tolist():
                self._require_cut(lost[at][lost_share[at] == 1])

    def _require_cut(self, opened: Indices) -> None:
        """Nothing can be sent to buses that are cut off. These are empty, so that no flow has to reach them."""
        is_closed = self._grid.is_closed & ~np.isin(np.arange(len(self._grid.is_closed)), opened)
        if islands_with(self._grid.network, is_closed).max() <= self._grid.island.max():
            raise SolveError("the independent check finds no power flow after an outage")


def _marked(shares: Floats, lost: Indices, lost_share: Floats) -> Floats:
    """With NaN for each branch that its outage opens."""
    shares[lost, np.arange(len(lost))[:, None]] += np.where(lost_share == 1, np.nan, 0.0)[..., None]
    return shares
