"""Flow limits as rows of an LP. Each is a weighted sum of a few flows of the intact grid, so its entry in each column
of its step takes a few PTDF factors. A list of limits has rows of step, branch, outage and side."""

from typing import NamedTuple

import numpy as np

from ...cases.arrays import Array, Flags, Floats, Indices
from ..conditions import FlowLimits
from .factors import INTACT, Factors, OutageFactors
from .layout import Layout, stacked

KEY_STRIDES = np.array([2**44, 2**23, 4, 1])
"""They give each limit a number of its own, for up to two million branches and as many outages."""


class LimitRows(NamedTuple):
    step: Indices
    flows: Indices
    weights: Floats
    """These two have a row for each limit, which is filled up with weights of 0."""
    direct: Floats = np.zeros((0, 0))
    """With corrective action, further entries in the layout's `direct_columns`."""

    @classmethod
    def of(cls, factors: Factors, limits: Indices) -> "LimitRows":
        """For rows of step, branch, outage and side: that side times the flow."""
        flows, weights = factors.weights(limits[:, 1], limits[:, 2])
        return cls(limits[:, 0], flows, weights * limits[:, 3:4])

    def take(self, rows: Array) -> "LimitRows":
        direct = self.direct[rows] if len(self.direct) else self.direct
        return LimitRows(self.step[rows], self.flows[rows], self.weights[rows], direct)

    def joined(self, other: "LimitRows") -> "LimitRows":
        if not len(self.step):
            return other
        return LimitRows._make(map(stacked, self, other))

    def at(self, flow: Floats) -> Floats:
        """Their values, from the intact flows by flow and step."""
        return (self.weights * flow[self.flows, self.step[:, None]]).sum(axis=1)

    def entries(self, factors: Factors, layout: Layout, columns: Indices) -> Floats:
        """By row, in these columns of its step."""
        (table, slots), (which, size) = factors.ptdf(self.flows), layout.padded_effects
        is_used = np.zeros(table.shape[1], dtype=bool)
        is_used[which := which[:, columns]] = True
        position, size = is_used.cumsum()[which] - 1, size[:, columns]
        by_effect = (self.weights[:, None] @ table[slots[..., None], is_used.nonzero()[0]])[:, 0]
        values = by_effect[:, position[0]] * size[0]
        for further in range(1, len(which)):
            if len(at := size[further].nonzero()[0]):
                values[:, at] += by_effect[:, position[further, at]] * size[further, at]
        if layout.actions:
            at = np.flatnonzero(layout.direct_position[columns] >= 0)
            values[:, at] += self.direct[:, layout.direct_position[columns[at]]]
        return values

    def combined(self, factors: Factors, multipliers: Floats, steps: int) -> Floats:
        """By step and effect, the sum of the rows times their multipliers."""
        used = multipliers.nonzero()[0]
        is_used = np.bincount((own := self.flows[used]).ravel()) > 0
        flows, position = is_used.nonzero()[0], is_used.cumsum()[own] - 1
        cells = (self.step[used, None] * len(flows) + position).ravel()
        by_flow = np.bincount(cells, (multipliers[used, None] * self.weights[used]).ravel(), steps * len(flows))
        if factors.equations and isinstance(factors, OutageFactors):
            angles = len(factors.island) - factors.island.max() - 1
            weights = np.zeros((factors.equations.by_state.shape[1] - angles, steps))
            weights[flows] = by_flow.reshape(steps, -1).T
            return factors.weighted_ptdf(weights).T
        table, slots = factors.ptdf(flows)
        return by_flow.reshape(steps, len(flows)) @ table[slots]


NO_ROWS = LimitRows(np.zeros(0, dtype=np.int64), np.zeros((0, 1), dtype=np.int64), np.zeros((0, 1)))


class PricedLimits(NamedTuple):
    """The flow limits of an LP at its optimum, each on one branch."""

    limits: Indices
    """Rows of step, branch, outage and side."""
    capacity: Floats
    shadow_price: Floats
    rows: LimitRows
    is_tight: Flags
    """Whether it is reached and its branch is not overloaded."""

    def shadow_price_avoiding(self, is_avoided: Flags, signature: Floats, max_price: Floats | None) -> Floats:
        """Equally valid shadow prices, moved away from these branches wherever another one has the same row, as two
        lines in series do. `signature` is by flow: its factors under weights that follow no pattern.
        `max_price` is by step: the most that a branch's limits after outages may be priced at together."""
        price, (step, branch, outage) = self.shadow_price.copy(), self.limits[:, :3].T
        if len(avoided := np.flatnonzero(is_avoided[branch] & (price > 0))):
            own = np.where(self.is_tight, (self.rows.weights * signature[self.rows.flows]).sum(axis=1), np.nan)
            is_twin = np.abs(own[avoided, None] - own) < 1e-11
            is_twin &= (step[avoided, None] == step) & ~is_avoided[branch]
            moved = avoided[has_twin := is_twin.any(axis=1)]
            np.add.at(price, is_twin[has_twin].argmax(axis=1), price[moved])
            price[moved] = 0.0
            if max_price is not None and len(moved):
                _, cell = np.unique(step * len(is_avoided) + branch, return_inverse=True)
                if (np.bincount(cell, price * (outage != INTACT))[cell] > max_price[step] * (1 + 1e-9)).any():
                    return self.shadow_price
        return price


class HeldLimits(NamedTuple):
    """The limits that an LP stands for, at its optimum."""

    limits: Indices
    capacity: Floats
    shadow_price: Floats
    rows: LimitRows
    slack: Floats
    is_overloaded: Flags
    state: Indices
    """In the basis: whether it is slack, binds, or sets its branch's overload."""


def applying(factors: Factors, limits: FlowLimits, rows: Indices) -> Flags:
    """For rows of step, branch, outage and side, whether there is such a limit."""
    return np.isfinite(capacities(limits, rows)) & (factors.remaining(rows[:, 1], rows[:, 2]) > 0)


def is_new_limit(rows: Indices, known: Indices) -> Flags:
    """For rows of step, branch, outage and side, whether they are not among the known ones."""
    held, keys = np.sort(known @ KEY_STRIDES), rows @ KEY_STRIDES
    return held.searchsorted(keys) == held.searchsorted(keys, side="right")


def capacities(limits: FlowLimits, rows: Indices) -> Floats:
    """For rows of step, branch, outage and side, the most that side times the flow may be."""
    steps = limits.upper.shape[2]
    cell = np.minimum(rows[:, 2] - INTACT, 1), rows[:, 1], rows[:, 0] if steps > 1 else 0
    return np.where(rows[:, 3] > 0, limits.upper[cell], -limits.lower[cell])
