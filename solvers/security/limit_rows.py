"""Flow limits as rows that are never written out. Each is a weighted sum of a few flows of the intact grid, so its
entry in a column takes a few PTDF factors. A row costs only as much as the LP has columns in its step."""

from typing import NamedTuple

import numpy as np

from ...cases.arrays import Floats, Indices
from .factors import Factors
from .layout import Layout
from .start import stacked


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

    def joined(self, other: "LimitRows") -> "LimitRows":
        if not len(self.step):
            return other
        return LimitRows._make(map(stacked, self, other))

    def at(self, flow: Floats) -> Floats:
        """Their values, from the intact flows by flow and step."""
        return (self.weights * flow[self.flows, self.step[:, None]]).sum(axis=1)

    def entries(self, factors: Factors, layout: Layout, row: Indices, column: Indices) -> Floats:
        direct: Floats | float = 0.0
        if layout.actions:
            position = layout.direct_position[column]
            direct = self.direct[row, position] * (position >= 0)
        if factors.equations:
            return np.zeros(len(row)) + direct
        (table, slots), (which, size) = factors.ptdf(self.flows), layout.padded_effects
        firsts, factors_by_cell = slots.T * table.shape[1], table.ravel()

        def by_effect(rows: Indices, effects: Indices) -> Floats:
            total = np.zeros(len(rows))
            for first, weight in zip(firsts, self.weights.T, strict=True):
                total += weight[rows] * factors_by_cell[first[rows] + effects]
            return total

        values = size[0][column] * by_effect(row, which[0][column])
        for further in range(1, len(which)):
            if len(at := np.flatnonzero(size[further][column])):
                values[at] += size[further, column[at]] * by_effect(row[at], which[further, column[at]])
        return values + direct if layout.actions else values

    def combined(self, factors: Factors, multipliers: Floats, steps: int) -> Floats:
        """By step and effect, the sum of the rows times their multipliers."""
        used = np.flatnonzero(multipliers)
        is_used = np.bincount(own := self.flows[used].ravel()) > 0
        flows, position = np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[own]
        cells = np.repeat(self.step[used], self.flows.shape[1]) * len(flows) + position
        by_flow = np.bincount(cells, (multipliers[used, None] * self.weights[used]).ravel(), steps * len(flows))
        table, slots = factors.ptdf(flows)
        return by_flow.reshape(steps, len(flows)) @ table[slots]


NO_ROWS = LimitRows(np.zeros(0, dtype=np.int64), np.zeros((0, 1), dtype=np.int64), np.zeros((0, 1)))
