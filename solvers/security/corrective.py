"""Corrective action: flow limits after an outage that allow for what shifters, DC lines and stores can then do.

Signed weights w on some branches give, for one step and outage, the joint limit

    w . flow  <=  |w| . (rating + overload)  +  the most that the actions can take off w . flow

Here `flow` is that after the outage, with the corrective shifters and DC lines at 0. Every dispatch that can be
corrected keeps the limit, whatever is built, and by Farkas's lemma all such limits together are also enough. So an
outage needs no columns of its own. Most limits weigh one branch. A small LP finds the others, and else the actions that
the check is given.
"""

from typing import NamedTuple

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from ..backends.highs import LinearModel
from ..conditions import FlowLimits
from .factors import INTACT, TOLERANCE_PU, Excesses, OutageFactors
from .layout import JointLimits, Layout, LpData, Start
from .limit_rows import HeldLimits, LimitRows, PricedLimits, capacities
from .restricted_lp import RestrictedLp

BROKEN_PU = 3 * TOLERANCE_PU
NEW_JOINT_LIMITS = 4
"""For each step, after one solve."""
SAMPLED_STEPS = 8
"""The small LP is dear, but the weights that it finds in one step mostly bind in others too. So it examines this many
steps at a time, and what they show is tried on all."""
MIN_SAMPLED_RISE = 1e-5
"""Where a lower bound will do, sampling ends once a sample has raised the cost by less than this share."""


class Corrections(NamedTuple):
    """What is done after the outages. In a state that is not listed, shifters and DC lines go to 0 and stores carry
    on."""

    resting_flow: Floats
    """In the intact grid with the corrective shifters and DC lines at 0, by flow and step."""
    step: Indices
    outage: Indices
    value: Floats
    """By state and action: a shifter's angle, what a DC line delivers, or what a store draws more."""
    is_complete: bool
    """Whether every step was examined. If not, the dispatch's cost is only a lower bound."""


class Exposure(NamedTuple):
    """A dispatch, as far as it matters after an outage. The last axis is the step."""

    resting_flow: Floats
    up: Floats
    down: Floats
    """These two are by action, how far it can move."""
    overload: Floats


class CorrectiveLp(RestrictedLp):
    """Each of its limits is a joint one. `limits` has the branch with the largest weight."""

    def __init__(
        self, layout: Layout, factors: OutageFactors, offers: LpData, rest: Floats, *, is_sampled: bool
    ) -> None:
        """If it `is_sampled`, a sample of steps that can be corrected ends the search for limits."""
        super().__init__(layout, factors, offers, rest)
        assert layout.actions
        self._grid, self._actions, self._is_sampled = factors, layout.actions, is_sampled
        (column, more, _), effects = self._actions, layout.action_effects
        self._response = factors.flows(effects) - factors.flows(0 * effects[:, :1])
        """By flow and action, in the intact grid."""
        self._is_free, island = more < 0, factors.island[effects[: layout.bus_count].argmin(axis=0)]
        self._island = np.where(self._is_free, -1, island)
        can_move = (offers.lower < offers.upper)[:, np.where(self._is_free, column, more)].any(axis=0)
        is_alone = ~self._is_free & ((self._island[:, None] == self._island[can_move]).sum(axis=1) < 2)
        self._is_built, self._acting = can_move, np.flatnonzero(can_move & ~is_alone)
        """A lone store cannot act, as nothing would make up for it."""
        self.joint = self._patterns = self._single(self.limits)
        self.rows = self.rows._replace(direct=np.zeros((0, len(layout.direct_columns))))
        self._held: set[bytes] = set()
        self._examined: dict[int, tuple[Floats, Indices, Floats]] = {}
        """By step that can be corrected: the point at which that was found, and the outages with their actions."""
        self._is_complete, self._sampled_cost = True, -np.inf

    def add_start(self, start: Start, limits: FlowLimits) -> Indices:
        joint = start.joint or self._single(start.limits)
        joint = joint._replace(pivot=joint.pivot[:, np.arange(self._grid.island.max() + 1) % joint.pivot.shape[1]])
        row, members, _ = joint.members()
        is_void = np.isinf(capacities(limits, members)) | (self._grid.remaining(members[:, 1], members[:, 2]) == 0)
        applies = np.bincount(row, is_void, len(joint.step)) == 0
        self._patterns = joint.take(applies).patterns()
        return start.limits[applies, 4][self._add_joint(joint.take(applies), limits)]

    def add_broken(self, flow: Floats, overload: Floats | None, limits: FlowLimits, *, is_final: bool) -> bool:
        point = self._point(flow, overload, limits)
        if not len(self._acting):
            broken = self._single(self.worst_new(self._grid.broken(flow, limits, overload)))
            pivot, _ = self._pivots(self._by_action(broken), point.up.T[broken.step], point.down.T[broken.step])
            return bool(self._add_joint(broken._replace(pivot=pivot), limits).any())
        found = self._grid.excesses(point.resting_flow, limits, overload)
        cells = np.unique((found.outage * len(flow) + found.branch) * 2 + (found.side > 0))
        singles = np.column_stack([0 * cells, cells // 2 % len(flow), cells // 2 // len(flow), cells % 2 * 2 - 1])
        broken = self._single(self.worst_new(self._grid.broken(flow, limits.intact_only(), None)))
        for patterns in (self._single(singles), self._patterns):
            broken = broken.joined(self._worst_broken(patterns, point, limits))
        if self._add_joint(broken, limits).any():
            return True
        return is_final and self._add_from_examination(found, point, limits)

    def overload(self) -> Floats | None:
        if (overload := super().overload()) is not None and self._overloads:
            step, branch = np.array(list(self._overloads)).T
            overload[branch, step] = np.maximum(self._moves[list(self._overloads.values())], 0.0)
        return overload

    def members(self) -> tuple[Indices, Indices, Floats]:
        return self.joint.members()

    def priced_limits(self, held: HeldLimits, limits: FlowLimits) -> PricedLimits:
        """A joint limit's shadow price goes to its branches by their weights."""
        row, members, share = self.joint.members()
        price, rows = -self.limit_duals[row] * share, LimitRows.of(self._grid, members)
        return PricedLimits(members, capacities(limits, members), price, rows, np.zeros(len(row), dtype=bool))

    def range_price(self) -> Floats:
        """By step and column, what widening the range of a free action by 1 to each side saves after outages."""
        price, free = np.zeros(self.x.shape), np.flatnonzero(self._is_free)
        by_row = np.maximum(-self.limit_duals, 0.0)[:, None] * np.abs(self.rows.direct[:, free])
        np.add.at(price, (self.joint.step[:, None], self._actions.column[free]), by_row)
        return price

    def corrections(self, flow: Floats) -> Corrections | None:
        """None if nothing can act."""
        if not len(self._acting):
            return None
        none = np.zeros(0, dtype=np.int64)
        pieces: list[tuple[Indices, Indices, Floats]] = [(none, none, np.zeros((0, len(self._acting))))]
        pieces += [(np.full(len(outage), step), outage, own) for step, (_, outage, own) in self._examined.items()]
        step, outage, own = map(np.concatenate, zip(*pieces, strict=True))
        value = np.zeros((len(step), len(self._is_free)))
        value[:, self._acting] = own
        return Corrections(self._resting_flow(flow), step, outage, value, self._is_complete)

    def _lone_limits(self) -> Indices:
        """A limit after an outage may be needed again with another pivot."""
        return self.limits[self.limits[:, 2] == INTACT]

    def _resting_flow(self, flow: Floats) -> Floats:
        return flow - self._response @ (self.x[:, self._actions.column] * self._is_free).T

    def _point(self, flow: Floats, overload: Floats | None, limits: FlowLimits) -> Exposure:
        (column, more, less), offers = self._actions, self._offers
        up = np.where(self._is_free, offers.upper[:, column], np.maximum(self.x[:, more], 0.0))
        down = np.where(self._is_free, -offers.lower[:, column], np.maximum(self.x[:, less], 0.0))
        overload = np.zeros((limits.upper.shape[1], len(self.x))) if overload is None else overload
        return Exposure(self._resting_flow(flow), up.T, down.T, overload)

    def _single(self, limits: Indices) -> JointLimits:
        """From rows of step, branch, outage and side."""
        pivot = np.zeros((len(limits), self._grid.island.max() + 1))
        return JointLimits(limits[:, 0], limits[:, 2], limits[:, 1:2], limits[:, 3:4] * 1.0, pivot)

    def _rows(self, joint: JointLimits) -> LimitRows:
        """Without the actions. The branches of a limit have the flows that its outage loses in common."""
        row, members, share = joint.members()
        own, first = LimitRows.of(self._grid, members), np.searchsorted(row, np.arange(len(joint.step)))
        of_lost = np.zeros((len(first), own.flows.shape[1] - 1))
        np.add.at(of_lost, row, own.weights[:, 1:] * share[:, None])
        return LimitRows(
            joint.step, np.hstack([joint.branch, own.flows[first, 1:]]), np.hstack([joint.weight, of_lost])
        )

    def _by_action(self, joint: JointLimits, rows: LimitRows | None = None) -> Floats:
        """By limit and action, what 1 of it adds to the weighted flows."""
        rows = rows or self._rows(joint)
        return np.einsum("lf,lfa->la", rows.weights, self._response[rows.flows]) * (joint.outage != INTACT)[:, None]

    def _pivots(self, by_action: Floats, up: Floats, down: Floats) -> tuple[Floats, Floats]:
        """By limit: for each island, the pivot that makes it tightest, and the most that the stores then take off it.

        That pivot is a weighted median. Where no store has headroom any will do, and the median of those on offer keeps
        down what the shadow prices promise of new ones.
        """
        pivot, relief = np.zeros((len(up), self._grid.island.max() + 1)), np.zeros(len(up))
        limit, margin = np.arange(len(up))[:, None], np.where(self._is_built, 1e-9, 1e-13)
        for island in np.unique(self._island[~self._is_free]).tolist():
            own = np.flatnonzero(self._island == island)
            factor, more, less = by_action[:, own], up[:, own], down[:, own]
            order = np.argsort(factor, axis=1)
            passed = (more + less + 2 * margin[own])[limit, order].cumsum(axis=1)
            middle = (passed >= (less + margin[own]).sum(axis=1, keepdims=True)).argmax(axis=1, keepdims=True)
            median = factor[limit, order[limit, middle]]
            relief += np.maximum((median - factor) * more, (factor - median) * less).sum(axis=1)
            pivot[:, island] = median[:, 0]
        return pivot, relief

    def _worst_broken(self, patterns: JointLimits, point: Exposure, limits: FlowLimits) -> JointLimits:
        """Tries their weights in every step. Returns the worst few of each step, which lead with different branches."""
        if not len(patterns.step):
            return patterns
        rows, (row, members, share) = self._rows(patterns), patterns.members()
        _, branch, outage, side = members.T
        room = np.where(side[:, None] > 0, limits.upper[1, branch], -limits.lower[1, branch])
        room = room + point.overload[branch] / self._grid.remaining(branch, outage)[:, None]
        excess = np.einsum("lf,lft->lt", rows.weights, point.resting_flow[rows.flows])
        excess -= np.add.reduceat(room * share[:, None], np.searchsorted(row, np.arange(len(excess))))
        by_action, free = self._by_action(patterns, rows), self._is_free
        excess -= (
            np.maximum(by_action[:, free], 0) @ point.down[free] - np.minimum(by_action[:, free], 0) @ point.up[free]
        )
        at, step = np.nonzero(excess > BROKEN_PU)
        pivot, relief = self._pivots(by_action[at], point.up.T[step], point.down.T[step])
        left = excess[at, step] - relief
        worst = np.flatnonzero(left > BROKEN_PU)
        worst = worst[largest_by(step[worst] * len(point.overload) + patterns.branch[at[worst], 0], left[worst], 1)]
        worst = worst[largest_by(step[worst], left[worst], max(NEW_JOINT_LIMITS, self.max_new_limits // 3))]
        return patterns.take(at[worst])._replace(step=step[worst], pivot=pivot[worst])

    def _add_joint(self, joint: JointLimits, limits: FlowLimits) -> Flags:
        """Returns which of them the LP lacked."""
        is_new = np.zeros(len(joint.step), dtype=bool)
        for at, key in enumerate(joint.keys()):
            is_new[at] = key not in self._held
            self._held.add(key)
        if not is_new.any():
            return is_new
        joint, (column, _, _), offers, free = joint.take(is_new), self._actions, self._offers, self._is_free
        rows, (row, members, share) = self._rows(joint), joint.members()
        by_action = self._by_action(joint, rows)
        net = (by_action - joint.pivot[:, self._island] * (joint.outage != INTACT)[:, None]) * ~free
        rows = rows._replace(direct=np.hstack([-by_action * free, np.minimum(net, 0.0), np.minimum(-net, 0.0)]))
        bounds = (each[joint.step[:, None], column[free]] for each in (offers.lower, offers.upper))
        capacity = np.bincount(row, capacities(limits, members) * share).astype(float)
        capacity += np.maximum(*(-by_action[:, free] * each for each in bounds)).sum(axis=1)
        self.joint = self.joint.joined(joint)
        self._add_limit_rows(rows, capacity, members, row, share)
        return is_new

    def _add_from_examination(self, found: Excesses, point: Exposure, limits: FlowLimits) -> bool:
        """Looks for actions in the overloaded steps, the worst first. Where there are none, it adds limits."""
        by_step, overload = np.vstack(point).T, np.bincount(found.step, found.size)
        steps = np.argsort(-overload, kind="stable")[: np.count_nonzero(overload)].tolist()
        known = {step: self._examined[step] for step in steps if step in self._examined}
        self._examined = {step: own for step, own in known.items() if np.abs(own[0] - by_step[step]).max() < 1e-9}
        doubted = [step for step in steps if step not in self._examined]
        # A sample from all over the list, and more from its head.
        places = np.unique((np.linspace(0, 1, SAMPLED_STEPS, endpoint=False) ** 2 * len(doubted)).astype(int))
        sample = doubted if len(doubted) <= SAMPLED_STEPS else [doubted[at] for at in places]
        others = [step for step in doubted if step not in sample]
        self._is_complete = not (self._is_sampled and others)
        rise, self._sampled_cost = self._solution.objective - self._sampled_cost, self._solution.objective
        if not self._is_complete and rise < MIN_SAMPLED_RISE * np.sum(self._offers.cost * self.x):
            return False
        batches = [others[first : first + SAMPLED_STEPS] for first in range(0, len(others), SAMPLED_STEPS)]
        for group in ([sample], batches if self._is_complete else []):
            patterns = self._single(self.limits[:0])
            for batch in filter(None, group):
                is_own = np.isin(found.step, batch)
                step, outage = np.unique([found.step[is_own], found.outage[is_own]], axis=1)
                value, broken = self._best_actions(step, outage, point, limits)
                for each in set(batch) - set(broken.step.tolist()):
                    self._examined[each] = by_step[each], outage[step == each], value[step == each]
                patterns = patterns.joined(broken)
            self._patterns = self._patterns.joined(patterns).patterns()
            if self._add_joint(self._worst_broken(patterns.patterns(min_branches=1), point, limits), limits).any():
                return True
        return False

    def _best_actions(
        self, step: Indices, outage: Indices, point: Exposure, limits: FlowLimits
    ) -> tuple[Floats, JointLimits]:
        """By state, the actions that leave the least overload. Where some is left, the shadow prices are the weights of
        a limit that is broken by as much. A branch gets its row in this LP once it is overloaded."""
        acting, count, state = self._acting, len(step), np.arange(len(step))
        response, branches = self._response[:, acting], np.arange(len(point.overload))
        remaining = self._grid.remaining(np.tile(branches, count), np.repeat(outage, len(branches))).reshape(count, -1)
        cells, allowed = step % limits.upper.shape[2], point.overload.T[step] / np.maximum(remaining, 1e-9)
        room = np.array([limits.upper[1].T[cells], -limits.lower[1].T[cells]]) + allowed
        room[:, remaining == 0] = np.inf
        after = self._grid.after_outages(outage)
        flow = before = after(point.resting_flow[:, step])
        model, width = self._action_lp(point.up[acting][:, step].T, point.down[acting][:, step].T), 2 * len(acting) + 1
        held, duals = np.zeros((3, 0), dtype=np.int64), before[:0, 0]
        x: Floats = np.zeros((count, width))
        while True:
            excess = np.array([flow, -flow]) - room - x[:, -1:]
            excess[tuple(held)] = 0.0
            if not len((new := np.array(np.nonzero(excess > TOLERANCE_PU)))[0]):
                break
            side, at, branch = new = new[:, largest_by(new[1], excess[tuple(new)], 3)]
            flows, weights = self._grid.weights(branch, outage[at])
            entries = np.einsum("lf,lfa->la", weights * (1 - 2 * side)[:, None], response[flows])
            entries = np.hstack([entries, -entries, -np.ones((len(at), 1))])
            columns = at[:, None] * width + np.arange(width)
            upper = room[side, at, branch] - (1 - 2 * side) * before[at, branch]
            model.add_rows_by_entry(np.full(len(at), width), columns.ravel(), entries.ravel(), upper)
            held, solution = np.hstack([held, new]), model.solve()
            x, duals = solution.values[:-1].reshape(count, width), -solution.row_duals[-1 - held.shape[1] : -1]
            flow = before + after(response @ np.subtract(*np.hsplit(x[:, :-1], 2)).T)
        weight = np.zeros((count, len(branches)))
        np.add.at(weight, (held[1], held[2]), np.where(duals > 1e-9, duals, 0.0) * (1 - 2 * held[0]))
        broken = state[x[:, -1] > 2 * BROKEN_PU]
        broken = broken[largest_by(step[broken], x[broken, -1], NEW_JOINT_LIMITS)]
        order = np.argsort(-np.abs(weight[broken]), axis=1, kind="stable")
        order = order[:, : np.count_nonzero(weight[broken], axis=1).max(initial=1)]
        pivot = np.zeros((len(broken), self._grid.island.max() + 1))
        joint = JointLimits(step[broken], outage[broken], order, weight[broken[:, None], order], pivot)
        return np.subtract(*np.hsplit(x[:, :-1], 2)), joint

    def _action_lp(self, up: Floats, down: Floats) -> LinearModel:
        """By state, its columns are each action's move up, each one's move down, and the overload that is left. So
        nothing moves without need. Its rows balance the stores of each island."""
        model, upper = LinearModel.empty(1.0), np.hstack([up, down, np.full((len(up), 1), np.inf)]).ravel()
        none = np.zeros(len(upper), dtype=np.int64)
        model.add_columns(np.isinf(upper) * 1.0, 0.0 * none, upper, none, none[:0], upper[:0])
        island = self._island[self._acting]
        first, zeros = np.arange(len(up))[:, None] * (2 * len(island) + 1), np.zeros(len(up))
        for each in np.unique(island[island >= 0]).tolist():
            own = np.flatnonzero(island == each)
            columns, signs = first + np.append(own, own + len(island)), np.repeat([1.0, -1.0], len(own))
            model.add_rows_by_entry(
                np.full(len(up), len(signs)), columns.ravel(), np.tile(signs, len(up)), zeros, zeros
            )
        return model


def largest_by(group: Indices, size: Floats, count: int) -> Indices:
    """The positions of the `count` largest sizes in each group."""
    order = np.lexsort((-size, group))
    return order[np.arange(len(order)) - np.searchsorted(group[order], group[order]) < count]
