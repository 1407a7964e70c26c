"""One topology's PTDF and LODF, from one sparse factorisation and only as far as they are needed. All is per unit.

An outage acts as a transfer across each branch or DC line that it loses, here called a term. So the flow of a branch
after it is f + H y, where H holds the branch's share of each transfer, and y the transfers that the intact flows f
call for. A vector of flows has the branches first, and then what each DC line delivers.

A dispatch acts on the grid through its effects: the injection at each bus, then the angle of each steered branch, and
last what each DC line delivers.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...cases.arrays import Flags, Floats, Indices
from ...cases.network.elements import Network
from ...cases.network.topology import islands_with
from ..conditions import FlowLimits

INTACT = -1
TOLERANCE_PU = 1e-7
NEAR_SHARE = 0.05
"""A term is near a branch if it can change that one's flow by this share of its rating. Only the near factors are
tabulated. A branch that has less room than this gets its whole row, so that no overload stays hidden."""
WORST_SHARE = 0.3
"""For a branch that is overloaded in the intact grid, only terms this close to its largest are tried."""
FACTORS_AT_ONCE = 200_000
"""So many stay in the processor's cache."""
MAX_ROW_BYTES = 150e6
"""Once the PTDF rows that are kept take more, they are worked out anew."""
MAX_DENSE_FACTORS = 50_000
"""With no more flows times effects than this, dense matrices are faster than a sparse factorisation."""
MIN_SPARSE_BUSES = 3000
"""From this size on, the dense rows of PTDF make an LP slower than the grid's own sparse equations do."""
SINGULAR_VALUE = 1e-9
"""A smaller one belongs to a part of the grid that the outage cuts off."""

Loss = Mapping[int, float]
"""By position among the flows, the share that an outage takes out of service."""


class Equations(NamedTuple):
    """Kirchhoff's laws for changes: `by_state` times the flows and then the angles, plus `by_effect` times the effects,
    is 0. Both are sparse, and the first is square."""

    by_state: Any
    by_effect: Any


class Factors(Protocol):
    """What a dispatch needs of a grid."""

    island: Indices
    branch_count: int
    equations: Equations | None
    """If an LP should hold these in place of PTDF rows."""

    def flows(self, effects: Floats) -> Floats:
        """By flow and step, from effects by step along the second axis."""

    def intact_flows(self, effects: Floats) -> Floats:
        """Likewise, before the outage if the grid is one that an outage leaves."""

    def broken(self, flow: Floats, limits: FlowLimits, overload: Floats | None) -> Indices:
        """Rows of step, branch, outage and side, the worst first. Each step and branch stands there once, in its worst
        state. The side is 1 for the upper limit and -1 for the lower. `overload` is allowed after an outage."""

    def weights(self, branch: Indices, outage: Indices) -> tuple[Indices, Floats]:
        """Each branch's flow in its state, as a weighted sum of a few intact flows: a row of those, and of weights."""

    def ptdf(self, flows: Indices) -> tuple[Floats, Indices]:
        """A table of factors by effect, and the row of it that each of these intact flows has."""

    def remaining(self, branch: Indices, outage: Indices) -> Floats:
        """The share of each branch that is in service in its state. It is 0 in a state that does not exist."""


class Excesses(NamedTuple):
    """Limits that are exceeded after an outage."""

    step: Indices
    branch: Indices
    outage: Indices
    side: Indices
    size: Floats


class RowTable:
    """Rows that are worked out when they are first needed. Each is found alone, so none depends on what came before."""

    def __init__(self, count: int, width: int, dtype: type) -> None:
        self._slot, self._filled = np.full(count, -1), 0
        self.rows: Floats = np.zeros((0, width), dtype=dtype)

    def fill(self, rows: Floats) -> None:
        self.rows, self._slot = rows, np.arange(len(rows))

    def forget(self) -> None:
        if self._filled:
            self._slot[:], self._filled, self.rows = -1, 0, self.rows[:0].copy()

    def slots(self, wanted: Indices, row_of: Callable[[int], Floats]) -> Indices:
        """Where these stand in `rows`. An earlier answer no longer holds. `row_of` is not kept, since a cycle of
        references to its owner would keep a discarded topology in memory."""
        if (slots := self._slot[wanted]).min(initial=0) >= 0:
            return slots
        row_bytes = max(self.rows.shape[1] * self.rows.itemsize, 1)
        if self._filled * row_bytes > MAX_ROW_BYTES:
            self.forget()
        new = np.unique(wanted[self._slot[wanted] < 0])
        if (needed := self._filled + len(new)) > len(self.rows):
            count = min(needed + int(MAX_ROW_BYTES / row_bytes), len(self._slot))  # untouched rows take no memory
            grown = np.empty((count, self.rows.shape[1]), dtype=self.rows.dtype)
            grown[: self._filled] = self.rows[: self._filled]
            self.rows = grown
        for slot, at in enumerate(new.tolist(), start=self._filled):
            self.rows[slot], self._slot[at] = row_of(at), slot
        self._filled = needed
        return self._slot[wanted]


@lru_cache(maxsize=8)
def _incidence(network: Network) -> tuple[Any, Any]:
    """By branch and bus, and its transpose."""
    buses = sparse.eye_array(len(network.buses), format="csr")
    incidence = buses[network.from_index] - buses[network.to_index]
    return incidence, incidence.T.tocsr()


class OutageFactors:
    def __init__(
        self,
        network: Network,
        is_closed: Flags,
        losses: Sequence[Loss],
        steered: Indices,
        link_ends: Indices,
        island: Indices | None = None,
    ) -> None:
        """`losses` are by outage. `steered` are the branches on which a phase shifter may act, and `link_ends` the
        two buses of each DC line. The `island` of each bus may be known."""
        branches, (incidence, self._leaving) = network.branches, _incidence(network)
        self.island = islands_with(network, is_closed) if island is None else island
        self._steered, self.branch_count = steered, len(branches)
        self._susceptance, self._shift_rad = is_closed / (branches.x_pu * branches.tap), np.radians(branches.shift_deg)
        self._ends = np.hstack([[network.from_index, network.to_index], link_ends]).astype(np.int64)
        self._is_free = np.ones(len(self.island))
        self._is_free[np.unique(self.island, return_index=True)[1]] = 0.0
        width = len(self.island) + len(steered) + link_ends.shape[1]
        self._factorise(incidence, is_small := width * self._ends.shape[1] <= MAX_DENSE_FACTORS)
        self._list_terms(losses)
        self.equations = self._equations(incidence) if len(self.island) >= MIN_SPARSE_BUSES else None
        self._ptdf = RowTable(self._ends.shape[1], width, float)
        self._shares = RowTable(len(branches), len(self._lost), np.float32)
        """The rows of H. They only find broken limits, whose weights are in full precision."""
        self._dense: Floats | None = None
        self._unloaded: Floats | float = 0.0
        if self._shift_rad.any():
            driven = -(self._susceptance * self._shift_rad)[:, None]
            self._unloaded = np.zeros((self._ends.shape[1], 1))
            self._unloaded[: len(driven)] = driven - self._by_angle @ self._angles(self._leaving @ driven)
        if is_small:
            self._dense = self._changes(np.eye(width))
            self._ptdf.fill(self._dense)
        if len(self._lost):
            self._tabulate(network)

    def forget_rows(self) -> None:
        """Frees most of the memory. The rows are worked out anew when they are needed."""
        self._ptdf.forget()
        self._shares.forget()

    def flows(self, effects: Floats) -> Floats:
        flow = self._changes(effects) if self._dense is None else self._dense @ effects
        return flow + self._unloaded if isinstance(self._unloaded, np.ndarray) else flow

    intact_flows = flows

    def broken(self, flow: Floats, limits: FlowLimits, overload: Floats | None) -> Indices:
        own = flow[: self.branch_count]
        over = np.maximum(own - limits.upper[0], limits.lower[0] - own)
        outage, side = np.full(own.shape, INTACT), np.where(own > limits.upper[0], 1, -1)
        if len(self._lost):
            found = self.excesses(flow, limits, overload, over.max(axis=1) > 100 * TOLERANCE_PU)
            cell = found.branch * own.shape[1] + found.step
            np.maximum.at(over.reshape(-1), cell, found.size)
            is_worst = found.size == over.reshape(-1)[cell]
            outage.reshape(-1)[cell[is_worst]] = found.outage[is_worst]
            side.reshape(-1)[cell[is_worst]] = found.side[is_worst]
        cell = np.flatnonzero(over > TOLERANCE_PU)
        branch, step = np.divmod(cell[np.argsort(-over.reshape(-1)[cell], kind="stable")], over.shape[1])
        return np.column_stack([step, branch, outage[branch, step], side[branch, step]])

    def overloading(self, flow: Floats, limits: FlowLimits) -> Flags:
        """By outage and step, whether it leaves any overload."""
        flags = np.zeros((len(self._term_count) - 1, flow.shape[1]), dtype=bool)
        found = self.excesses(flow, limits, None)
        is_noticeable = found.size > 20 * TOLERANCE_PU
        flags[found.outage[is_noticeable], found.step[is_noticeable]] = True
        return flags

    def remaining(self, branch: Indices, outage: Indices) -> Floats:
        is_lost = self._lost_by_outage[outage] == branch[:, None]
        return self._takes_place[outage] - (is_lost * self._share_by_outage[outage]).sum(axis=1)

    def weights(self, branch: Indices, outage: Indices) -> tuple[Indices, Floats]:
        count, lost, has_term = (
            self._term_count[outage],
            self._lost_by_outage[outage],
            self._share_by_outage[outage] > 0,
        )
        flows, weights = np.repeat(branch[:, None], 1 + lost.shape[1], axis=1), np.zeros((len(lost), 1 + lost.shape[1]))
        row, place = np.nonzero(has_term)
        term = self._first_term[outage[row]] + place
        shares, far = self._near_shares(branch[row], term)
        table, slot = self.ptdf(branch[row[far]])
        start, end = table[slot, self._ends[:, self._lost[term[far]]]]
        shares[far], weights[:, 0] = start - end, 1.0
        flows[row, place + 1], weights[row, place + 1] = lost[row, place], shares * self._lone_transfer[term]
        for at in np.flatnonzero(count > 1).tolist():
            weights[at, 1 : 1 + count[at]] = weights[at, 1 : 1 + count[at]] @ self._blocks[int(outage[at])]
        return flows, weights

    def ptdf(self, flows: Indices) -> tuple[Floats, Indices]:
        slots = self._ptdf.slots(flows, self._ptdf_row)
        return self._ptdf.rows, slots

    def weighted_ptdf(self, weights: Floats) -> Floats:
        """From weights by flow and step, the weighted sums of their factors by effect and step. It needs no rows."""
        by_branch, (start, end) = weights[: self.branch_count], self._ends[:, self._steered]
        by_bus = self._angles(self._by_angle.T @ by_branch)
        by_steer = self._susceptance[self._steered, None] * (by_branch[self._steered] - by_bus[start] + by_bus[end])
        return np.concatenate([by_bus, by_steer, weights[self.branch_count :]])

    def transfer_shares(self, lost: Indices) -> Floats:
        """The columns of H for these positions among the flows."""
        start, end = self._ends[:, lost]
        if self._dense is not None:
            return self._dense[:, start] - self._dense[:, end]
        sent, column = np.zeros((len(self.island), len(lost)), order="F"), np.arange(len(lost))
        sent[start, column] += 1.0
        sent[end, column] -= 1.0
        return self._with_links(self._by_angle @ self._angles(sent), 0.0)

    def after_outages(self, outage: Indices) -> Callable[[Floats], Floats]:
        """A function from intact flows by flow and state to those by state and branch after each state's outage."""
        (distinct, position), lost = np.unique(outage, return_inverse=True), self._lost_by_outage[outage]
        own = self._lost_by_outage[distinct]
        detours = self.transfer_shares(own.ravel())[: self.branch_count].T.reshape(*own.shape, -1)
        transfers = np.zeros((*own.shape, own.shape[1]))
        for at, each in enumerate(distinct.tolist()):
            transfers[at, : self._term_count[each], : self._term_count[each]] = self._block(each)
        shares, state = np.einsum("ktb,ktl->klb", detours, transfers)[position], np.arange(len(outage))[:, None]
        return lambda flow: flow[: self.branch_count].T + np.einsum("sl,slb->sb", flow[lost, state], shares)

    def _block(self, outage: int) -> Floats:
        """As `transfers_of` gives it."""
        first = self._first_term[outage]
        return self._blocks.get(outage, self._lone_transfer[first : first + self._term_count[outage]])

    def _factorise(self, incidence: Any, is_small: bool) -> None:
        self._solve: Callable[[Floats], Floats]
        if is_small:
            self._by_angle = self._susceptance[:, None] * incidence.toarray()
            grounded = self._leaving @ self._by_angle * np.outer(self._is_free, self._is_free)
            self._solve = np.linalg.inv(grounded + np.diag(1 - self._is_free)).dot
        else:
            self._by_angle, free = sparse.diags_array(self._susceptance) @ incidence, sparse.diags_array(self._is_free)
            grounded = free @ self._leaving @ self._by_angle @ free + sparse.diags_array(1 - self._is_free)
            options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.01, "options": {"SymmetricMode": True}}
            self._solve = splu(grounded.tocsc(), **options).solve

    def _list_terms(self, losses: Sequence[Loss]) -> None:
        self._term_count = np.array([*map(len, losses), 0], dtype=np.int64)
        self._first_term = np.cumsum(self._term_count) - self._term_count
        self._outage = np.repeat(np.arange(len(self._term_count)), self._term_count)
        self._lost = np.array([at for each in losses for at in each], dtype=np.int64)
        self._lost_share = np.array([share for each in losses for share in each.values()])
        has_term = self._term_count[:, None] > np.arange(self._term_count.max())
        self._lost_by_outage, self._share_by_outage = np.zeros(has_term.shape, dtype=np.int64), np.zeros(has_term.shape)
        """The same by outage, filled up with shares of 0. The last row is the intact grid."""
        self._lost_by_outage[has_term], self._share_by_outage[has_term] = self._lost, self._lost_share
        self._takes_place = np.append(self._term_count[:-1] > 0, True)
        self._lone_transfer, self._blocks = np.ones(len(self._lost)), dict[int, Floats]()
        """What `transfers_of` gives: by term for the outages that have one, and by outage for the others."""
        self._near_branch = self._near_term = self._near_key = self._lost[:0]
        self._near_share = np.zeros(0)

    def _changes(self, effects: Floats) -> Floats:
        """What these effects add to the flows."""
        injection, steer_rad, delivered = np.split(effects, [len(self.island), len(self.island) + len(self._steered)])
        driven = self._susceptance[self._steered, None] * steer_rad
        if len(driven):
            injection = injection.copy()
            np.add.at(injection, self._ends[:, self._steered], [-driven, driven])
        flow = self._by_angle @ self._angles(injection)
        flow[self._steered] += driven
        return self._with_links(flow, delivered)

    def _with_links(self, flow: Floats, delivered: Floats | float) -> Floats:
        count = self._ends.shape[1] - self.branch_count
        return np.concatenate([flow, np.broadcast_to(delivered, (count, flow.shape[1]))]) if count else flow

    def _equations(self, incidence: Any) -> Equations:
        """The rows are the current law at each bus but the references, the voltage law, and the DC lines' flows."""
        free, is_closed = np.flatnonzero(self._is_free), self._susceptance != 0
        links = sparse.eye_array(self._ends.shape[1] - self.branch_count)
        reactance = sparse.diags_array(1 / np.where(is_closed, self._susceptance, 1.0))
        across, steer = (
            sparse.diags_array(is_closed * 1.0) @ each
            for each in (incidence[:, free], sparse.eye_array(len(is_closed), format="csc")[:, self._steered])
        )
        by_state = sparse.block_array(
            [[self._leaving[free], None, None], [reactance, None, -across], [None, links, None]]
        )
        by_effect = sparse.block_diag([sparse.eye_array(len(self.island), format="csr")[free], steer, links])
        return Equations(by_state.tocsc(), -by_effect.tocsr())

    def _ptdf_row(self, flow: int) -> Floats:
        by_bus, (start, end) = self._by_bus(flow), self._ends[:, self._steered]
        by_steer = self._susceptance[self._steered] * ((self._steered == flow) - by_bus[start] + by_bus[end])
        return np.concatenate([by_bus, by_steer, np.arange(self.branch_count, self._ends.shape[1]) == flow])

    def _shares_row(self, branch: int) -> Floats:
        by_bus, (start, end) = self._by_bus(branch), self._ends[:, self._lost]
        return np.where((self._lost == branch) & (self._lost_share == 1), 0.0, by_bus[start] - by_bus[end])

    def _by_bus(self, flow: int) -> Floats:
        sent = np.zeros((len(self.island), 1))
        if flow < self.branch_count:
            np.add.at(sent[:, 0], self._ends[:, flow], self._susceptance[flow] * np.array([1.0, -1.0]))
        return self._angles(sent)[:, 0]

    def _angles(self, injection: Floats) -> Floats:
        return self._solve(injection * self._is_free[:, None])

    def _tabulate(self, network: Network) -> None:
        """Finds the transfers, and the near factors. A small grid has all its rows, so that none need be near."""
        rating, count = network.branches.rating_mva / network.base_mva, self.branch_count
        highest, self._far_reach = rating[np.isfinite(rating)].max(initial=1.0), NEAR_SHARE * np.maximum(rating, 1e-3)
        usual_flow = np.clip(np.append(rating, np.full(self._ends.shape[1] - count, np.inf)), 1e-3, highest)
        self._usual_transfer, near = np.empty(len(self._lost)), list[Any]()
        outages = np.flatnonzero(self._term_count)
        at_once = len(outages) if self._dense is not None else max(FACTORS_AT_ONCE // count, 1)
        for some in np.split(outages, range(at_once, len(outages), at_once)):
            terms = np.arange(self._first_term[some[0]], self._first_term[some[-1] + 1])
            lost, lost_share, column = self._lost[terms], self._lost_share[terms], terms - terms[0]
            shares = self.transfer_shares(lost)
            self._lone_transfer[terms] = _lone_transfers(shares[lost, column], lost_share)
            usual = np.abs(self._lone_transfer[terms]) * usual_flow[lost]
            for outage in some[self._term_count[some] > 1].tolist():
                own = column[self._outage[terms] == outage]
                self._blocks[outage] = transfers_of(shares[lost[own, None], own], lost_share[own])
                self._lone_transfer[terms[own]], usual[own] = 1.0, np.abs(self._blocks[outage]) @ usual_flow[lost[own]]
            self._usual_transfer[terms] = usual = np.maximum(usual, 1e-9)
            shares[lost, column] *= lost_share < 1
            if self._dense is not None:
                self._shares.fill(shares[:count].astype(np.float32))
                self._far_reach[:] = np.inf
            else:
                column, branch = np.nonzero((np.abs(shares[:count]) * usual > self._far_reach[:, None]).T)
                near.append((branch, terms[column], shares[branch, column]))
        if near:
            self._near_branch, self._near_term, self._near_share = map(np.concatenate, zip(*near, strict=True))
            self._near_key = self._near_term * count + self._near_branch
        self._near_size = np.abs(self._near_share).astype(np.float32)
        self._joint_terms = np.flatnonzero(self._term_count[self._outage] > 1)
        self._joint_transfers = sparse.block_diag(list(self._blocks.values()), format="csr") if self._blocks else None

    def _near_shares(self, branch: Indices, term: Indices) -> tuple[Floats, Indices]:
        """These entries of H, and the positions of those that the table of near ones lacks."""
        if not len(self._near_key):
            return np.empty(len(branch)), np.arange(len(branch))
        key = term * self.branch_count + branch
        at = np.searchsorted(self._near_key[:-1], key)
        return self._near_share[at], np.flatnonzero(self._near_key[at] != key)

    def _shares_at(self, branch: Indices, term: Indices) -> Floats:
        shares, far = self._near_shares(branch, term)
        slots = self._shares.slots(branch[far], self._shares_row)
        shares[far] = self._shares.rows[slots, term[far]]
        return shares[:, None]

    def excesses(
        self, flow: Floats, limits: FlowLimits, overload: Floats | None, is_overloaded: Flags | None = None
    ) -> Excesses:
        """All of them, but for a branch that `is_overloaded` in the intact grid only the largest."""
        if not len(none := self._lost):
            return Excesses(none, none, none, none, np.zeros(0))
        is_overloaded = np.zeros(self.branch_count, dtype=bool) if is_overloaded is None else is_overloaded
        own, transfer = flow[: self.branch_count], self._lone_transfer[:, None] * flow[self._lost]
        if self._joint_transfers is not None:
            transfer[self._joint_terms] = self._joint_transfers @ transfer[self._joint_terms]
        room = np.minimum(limits.upper[1] - own, own - limits.lower[1])
        room = (room if overload is None else room + overload).min(axis=1) + TOLERANCE_PU
        branch, outage = self._suspects(np.abs(transfer).max(axis=1), room, is_overloaded)
        if not len(branch):
            return Excesses(branch, branch, branch, branch, np.zeros(0))
        remaining = self.remaining(branch, outage)
        term, count = self._first_term[outage], self._term_count[outage]
        after = own[branch] + self._shares_at(branch, term) * transfer[term]
        for further in range(1, count.max(initial=0)):
            at = np.flatnonzero(count > further)
            after[at] += self._shares_at(branch[at], term[at] + further) * transfer[term[at] + further]
        excess = np.maximum(after - limits.upper[1, branch], limits.lower[1, branch] - after)
        if (remaining < 1).any():
            excess[remaining == 0] = 0.0
            excess *= remaining[:, None]
        if overload is not None and overload.any():
            excess -= overload[branch]
        pair, step = np.divmod(np.flatnonzero(excess > TOLERANCE_PU), flow.shape[1])
        is_above = after[pair, step] > limits.upper[1, branch[pair], step % limits.upper.shape[2]]
        return Excesses(step, branch[pair], outage[pair], np.where(is_above, 1, -1), excess[pair, step])

    def _suspects(self, largest_transfer: Floats, room: Floats, is_overloaded: Flags) -> tuple[Indices, Indices]:
        """The pairs of a branch and an outage whose bound over all steps passes the branch's room."""
        size = largest_transfer * self._term_count[self._outage]  # a sum of m terms is at most m times the largest
        far_reach = self._far_reach * max((size / self._usual_transfer).max(), 1e-9)
        is_tight = (room <= far_reach) & np.isfinite(room)
        size, near_room = size.astype(np.float32), np.where(is_tight, np.inf, room).astype(np.float32)
        near = np.flatnonzero(self._near_size * size[self._near_term] > near_room[self._near_branch])
        slots = self._shares.slots(tight := np.flatnonzero(is_tight), self._shares_row)
        reach = np.abs(self._shares.rows[slots]) * size
        min_reach = np.where(is_overloaded[tight], WORST_SHARE * reach.max(axis=1), room[tight])
        row, term = np.divmod(np.flatnonzero(reach > min_reach[:, None].astype(np.float32)), len(size))
        return np.append(self._near_branch[near], tight[row]), self._outage[np.append(self._near_term[near], term)]


class AfterOutage:
    """The grid that one outage leaves, as an update of the intact one's factors. Its only state counts as intact, and
    its flows hold only where each of its islands balances."""

    equations: Equations | None = None

    def __init__(self, intact: OutageFactors, lost_branches: Loss, island: Indices) -> None:
        self._intact, self.island, self.branch_count = intact, island, intact.branch_count
        self._lost, share = np.array(list(lost_branches), dtype=np.int64), np.array(list(lost_branches.values()))
        shares = intact.transfer_shares(self._lost)
        self._detours = shares @ transfers_of(shares[self._lost], share)
        self._opened = self._lost[share == 1]

    def flows(self, effects: Floats) -> Floats:
        return self.rerouted(self._intact.flows(effects))

    def rerouted(self, intact_flow: Floats) -> Floats:
        flow = intact_flow + self._detours @ intact_flow[self._lost]
        flow[self._opened] = 0.0
        return flow

    def broken(self, flow: Floats, limits: FlowLimits, overload: Floats | None) -> Indices:
        own = flow[: limits.upper.shape[1]]
        is_broken = (own > limits.upper[0] + TOLERANCE_PU) | (own < limits.lower[0] - TOLERANCE_PU)
        is_broken[self._opened[self._opened < len(own)]] = False
        branch, step = np.divmod(np.flatnonzero(is_broken), own.shape[1])
        lower, upper = (side[0, branch, step % side.shape[2]] for side in (limits.lower, limits.upper))
        above, below = own[branch, step] - upper, lower - own[branch, step]
        found = np.column_stack([step, branch, np.full(len(step), INTACT), np.where(above > 0, 1, -1)])
        return found[np.argsort(-np.maximum(above, below), kind="stable")]

    def weights(self, branch: Indices, outage: Indices) -> tuple[Indices, Floats]:
        flows = np.column_stack([branch, np.tile(self._lost, (len(branch), 1))])
        return flows, np.column_stack([np.ones(len(branch)), self._detours[branch]])

    def ptdf(self, flows: Indices) -> tuple[Floats, Indices]:
        return self._intact.ptdf(flows)

    def intact_flows(self, effects: Floats) -> Floats:
        return self._intact.flows(effects)

    def remaining(self, branch: Indices, outage: Indices) -> Floats:
        return np.ones(len(branch))


def transfers_of(own_shares: Floats, lost_share: Floats) -> Floats:
    """The matrix that gives an outage's transfers from the intact flows of what it loses. `own_shares` are those rows
    of H. Where the outage cuts buses off, any transfer across the cut will do, and this one is 0."""
    if len(lost_share) < 2:
        return _lone_transfers(own_shares, lost_share)
    left, values, right = np.linalg.svd(np.eye(len(lost_share)) - own_shares * lost_share)
    inverse = (right.T / np.where(values > SINGULAR_VALUE, values, np.inf)) @ left.T
    return lost_share[:, None] * inverse


def _lone_transfers(own_share: Floats, lost_share: Floats) -> Floats:
    """The same for outages of one term each."""
    round_about = 1 - own_share * lost_share
    return lost_share / np.where(np.abs(round_about) > SINGULAR_VALUE, round_about, np.inf)
