"""Finding the limits that a dispatch breaks: by distribution factors first, and by an LP where those leave doubt."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....cases.arrays import Flags, Floats, Indices
from ...backends.highs import LinearModel
from ...modelling.assembly import LinearForm, sparse_rows
from ...network.factors import Factors
from .limits import Limits

TOLERANCE_PU = 1e-6
MAX_NEW_LIMITS_A_STEP = 4
MAX_STEPS_AN_LP = 8
"""The points are independent, and many small LPs are faster than a large one."""


class Point(NamedTuple):
    """A dispatch, by step."""

    natural: Floats
    """The natural flows."""
    more: Floats
    less: Floats
    """The stores' headroom, both ways."""
    overload: Floats
    """By branch, what the dispatch pays to be allowed after an outage."""

    def take(self, steps: Indices) -> "Point":
        return Point(*(each[steps] for each in self))


@dataclass(frozen=True)
class Corrections:
    """For some points (step, state), the best corrective action, and what it leaves beyond the allowed overloads."""

    step: Indices
    state: Indices
    steer_rad: Floats
    """By point and phase shifter."""
    drawn_more: Floats
    """By point and store."""
    overload: Floats
    limits: Limits
    """One for each point. Where an overload is left, the dispatch breaks it by just as much."""


class Screen:
    """For one set of assets in service."""

    def __init__(self, factors: Factors, size: Floats, store_buses: Indices) -> None:
        self._factors, self._size, self._buses = factors, size, store_buses
        self.rating = factors.rating + factors.share * (factors.added_rating @ size)
        range_rad = factors.steering_range @ size
        self.shifters = np.flatnonzero(range_rad)
        self._range_rad = range_rad[self.shifters]
        self._psdf = factors.psdf[:, self.shifters]
        self._by_drawing = -factors.ptdf[:, store_buses]
        every = np.arange(len(range_rad))
        reach = [np.abs(factors.after(state, every, self._psdf)) for state in range(len(factors.lost))]
        self._steered_rating = self.rating + np.array(reach) @ self._range_rad

    @property
    def can_correct(self) -> bool:
        """A single store cannot act, as nothing else would make up for it."""
        return len(self.shifters) > 0 or len(self._buses) > 1

    def single_branch_limits(self, point: Point) -> Limits:
        """Where a branch stays overloaded even if every device serves it alone: the worst few of each step."""
        factors, (natural, more, less, _) = self._factors, point
        step, state, branch, sign, excess = self._overloads(point, self._steered_rating)
        by_store = sign[:, None] * factors.after(state, branch, -self._by_drawing)
        worst, pivot = self._worst_after_stores(step, state, branch, excess, by_store, more, less)
        rows = np.arange(len(worst))
        weights = sparse.csr_array((sign[worst], (rows, branch[worst])), shape=(len(worst), natural.shape[1]))
        return self._limits(step[worst], state[worst], weights, pivot)

    def recurring_limits(self, patterns: Limits, point: Point) -> Limits:
        """Where the weights of these limits, which hold in any step, are broken."""
        factors, weights = self._factors, patterns.natural_weights(self._factors)
        (room, by_asset), (natural, more, less, overload) = patterns.room(factors, weights), point
        excess = (natural - factors.fixed_flow) @ weights.T - room - by_asset @ self._size
        excess -= overload @ abs(patterns.weights).T * (patterns.state > 0)
        step, row = np.nonzero(excess > TOLERANCE_PU)
        state, by_store = patterns.state[row], -(weights @ self._by_drawing)[row]
        worst, pivot = self._worst_after_stores(step, state, state, excess[step, row], by_store, more, less)
        return self._limits(step[worst], state[worst], patterns.weights[row[worst]], pivot)

    def overloaded_steps(self, point: Point) -> Indices:
        """Those that need corrective action, with the step that has the largest sum of overloads first."""
        step, _, _, _, excess = self._overloads(point, self.rating)
        overload = np.bincount(step, excess)
        return np.argsort(-overload, kind="stable")[: np.count_nonzero(overload)]

    def insecure_points(self, point: Point) -> Flags:
        """By step and state, where an overload may be left of those that the dispatch allows."""
        is_insecure = np.zeros((len(point.natural), len(self.rating)), dtype=bool)
        if len(steps := np.flatnonzero(point.overload.any(axis=1))):
            strict = point.take(steps)._replace(overload=0 * point.overload[steps])
            step, state, *_ = self._overloads(strict, self.rating)
            is_insecure[steps[step], state] = True
        return is_insecure

    def joint_limits(self, steps: Indices, point: Point) -> Limits:
        """Where, in these steps, relieving one branch overloads another."""
        limits = Limits.none(self._factors)
        for first in range(0, len(steps), MAX_STEPS_AN_LP):
            some = steps[first : first + MAX_STEPS_AN_LP]
            found = self.corrections(point.take(some))
            worst = np.flatnonzero(found.overload > TOLERANCE_PU)
            new = found.limits.take(worst[_largest_by(found.step[worst], found.overload[worst], MAX_NEW_LIMITS_A_STEP)])
            limits = limits.joined(self._limits(some[new.step], new.state, new.weights, new.pivot))
        return limits

    def corrections(self, dispatch: Point) -> Corrections:
        """One LP for all points that the factors show overloaded. A branch gets its row once it is overloaded."""
        factors, state_count = self._factors, len(self._factors.lost)
        (natural, more, less, overload), (step, state, *_) = dispatch, self._overloads(dispatch, self.rating)
        step, state = np.divmod(np.unique(step * state_count + state), state_count)
        count, shifter_count, island_count = len(step), len(self.shifters), factors.island.max() + 1
        before, rating = factors.flows(state, natural[step]), self.rating[state] + overload[step] * (state > 0)[:, None]
        by_action = np.hstack([self._psdf, self._by_drawing])
        values = np.zeros((count, by_action.shape[1] + 1))
        columns = np.arange(values.size).reshape(values.shape)
        model = LinearModel(
            self._correction_form(columns, *(each[step] * (state > 0)[:, None] for each in (more, less)))
        )
        held = np.zeros((3, 0), dtype=np.int64)
        duals = np.zeros(count * island_count)
        while True:
            flow = before + factors.flows(state, values[:, :-1] @ by_action.T)
            excess = np.abs(flow) - rating - values[:, -1:]
            excess[held[0], held[1]] *= np.sign(flow[held[0], held[1]]) != held[2]
            point, branch = np.nonzero(excess > TOLERANCE_PU / 2)
            if not len(point):
                break
            worst = _largest_by(point, excess[point, branch], 2)
            point, branch = point[worst], branch[worst]
            sign = np.sign(flow[point, branch])
            entries = np.column_stack(
                [sign[:, None] * factors.after(state[point], branch, by_action), -np.ones(len(point))]
            )
            room = rating[point, branch] - sign * before[point, branch]
            model.add_rows(sparse_rows(values.size, (columns[point], entries)), room)
            held = np.hstack([held, [point, branch, sign.astype(np.int64)]])
            solution = model.solve()
            values, duals = solution.values[columns], solution.row_duals[:-1]
        pivot, weights = np.split(duals, [count * island_count])
        weights = sparse.csr_array((-weights * (weights < -1e-9) * held[2], held[:2]), shape=before.shape)
        weights.eliminate_zeros()
        limits = Limits(step, state, weights, -pivot.reshape(count, island_count), np.zeros_like(step))
        return Corrections(step, state, values[:, :shifter_count], values[:, shifter_count:-1], values[:, -1], limits)

    def _correction_form(self, columns: Indices, more: Floats, less: Floats) -> LinearForm:
        """Columns by point: the settings, the stores' changes, and the overload that is minimised."""
        count, island_count = len(columns), self._factors.island.max() + 1
        settings, zero = np.tile(self._range_rad, (count, 1)), np.zeros((count, 1))
        lower, upper = np.hstack([-settings, -less, zero]), np.hstack([settings, more, zero + np.inf])
        cost, in_island = np.zeros(columns.shape), np.zeros((island_count, columns.shape[1]))
        cost[:, -1] = 1.0
        in_island[self._factors.island[self._buses], len(self.shifters) + np.arange(len(self._buses))] = 1.0
        balances, zeros = sparse.kron(sparse.eye_array(count), in_island, format="csr"), np.zeros(count * island_count)
        balances.eliminate_zeros()
        is_binary = np.zeros(columns.size, dtype=bool)
        return LinearForm(cost.ravel(), 0.0, balances, zeros, zeros, zeros, lower.ravel(), upper.ravel(), is_binary)

    def _overloads(self, point: Point, rating: Floats) -> tuple[Indices, Indices, Indices, Floats, Floats]:
        """Step, state, branch, the flow's sign and its excess, wherever a flow without corrective action exceeds
        `rating` and the allowed overload."""
        found, allowed = [], point.overload if point.overload.any() else 0.0
        for state, own in enumerate(rating):
            flow = self._factors.flows(state, point.natural)
            excess = np.abs(flow) - (own + allowed if state else own)
            at = np.nonzero(excess > TOLERANCE_PU)
            found.append((at[0], np.full(len(at[0]), state), at[1], np.sign(flow[at]), excess[at]))
        step, states, branch, sign, excess = (np.concatenate(column) for column in zip(*found, strict=True))
        return step, states, branch, sign, excess

    def _worst_after_stores(
        self,
        step: Indices,
        state: Indices,
        group: Indices,
        excess: Floats,
        by_store: Floats,
        more: Floats,
        less: Floats,
    ) -> tuple[Indices, Floats]:
        """Which excesses remain when the stores do their most: a few for each step, of different groups. Also the
        pivots that show it, by island. Each is a weighted median of the distribution factors `by_store`."""
        island = self._factors.island
        pivot = np.zeros((len(step), island.max() + 1))
        for at in np.unique(island[self._buses]):
            is_near = island[self._buses] == at
            factor, up, down = by_store[:, is_near], more[step][:, is_near], less[step][:, is_near]
            order = np.argsort(factor, axis=1)
            passed = np.take_along_axis(up + down, order, axis=1).cumsum(axis=1)
            middle = (passed >= up.sum(axis=1, keepdims=True) - 1e-12).argmax(axis=1, keepdims=True)
            median = np.take_along_axis(factor, np.take_along_axis(order, middle, axis=1), axis=1)
            excess = excess - np.maximum((factor - median) * up, (median - factor) * down).sum(axis=1) * (state > 0)
            pivot[:, at] = median[:, 0]
        worst = np.flatnonzero(excess > TOLERANCE_PU)
        worst = worst[_largest_by(step[worst] * (group.max(initial=0) + 1) + group[worst], excess[worst], 1)]
        worst = worst[_largest_by(step[worst], excess[worst], MAX_NEW_LIMITS_A_STEP)]
        return worst, pivot[worst]

    def _limits(self, step: Indices, state: Indices, weights: sparse.csr_array, pivot: Floats) -> Limits:
        """Without a store any pivot will do, and the median bus's keeps down what the cuts promise of new stores."""
        limits = Limits(step, state, weights, pivot, np.zeros_like(step))
        if not len(self._buses) and len(step):
            by_bus, island = limits.natural_weights(self._factors) @ self._factors.ptdf, self._factors.island
            pivot[:] = np.column_stack([np.median(by_bus[:, island == at], axis=1) for at in range(pivot.shape[1])])
        return limits


def _largest_by(group: Indices, size: Floats, count: int) -> Indices:
    """The positions of the `count` largest sizes in each group."""
    order = np.lexsort((-size, group))
    return order[np.arange(len(order)) - np.searchsorted(group[order], group[order]) < count]
