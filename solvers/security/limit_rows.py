"""Flow limits as rows that are never written out. Each is a weighted sum of a few flows of the intact grid, so its
entry in a column takes a few PTDF factors. A row costs only as much as the LP has columns in its step."""

from typing import NamedTuple

import numpy as np

from ...cases.arrays import Floats, Indices
from .factors import Factors
from .layout import Layout


class LimitRows(NamedTuple):
    step: Indices
    flows: Indices
    weights: Floats
    """These two have a row for each limit, which is filled up with weights of 0."""

    @classmethod
    def of(cls, factors: Factors, limits: Indices) -> "LimitRows":
        """For rows of step, branch, outage and side: that side times the flow."""
        flows, weights = factors.weights(limits[:, 1], limits[:, 2])
        return cls(limits[:, 0], flows, weights * limits[:, 3:4])

    def joined(self, other: "LimitRows") -> "LimitRows":
        if not len(self.step):
            return other
        count, width = len(self.step), max(self.flows.shape[1], other.flows.shape[1])
        step = np.concatenate([self.step, other.step])
        flows, weights = np.empty((len(step), width), dtype=np.int64), np.zeros((len(step), width))
        for rows, own in ((slice(count), self), (slice(count, None), other)):
            flows[rows] = own.flows[:, :1]
            flows[rows, : own.flows.shape[1]], weights[rows, : own.flows.shape[1]] = own.flows, own.weights
        return LimitRows(step, flows, weights)

    def at(self, flow: Floats) -> Floats:
        """Their values, from the intact flows by flow and step."""
        return (self.weights * flow[self.flows, self.step[:, None]]).sum(axis=1)

    def entries(self, factors: Factors, layout: Layout, row: Indices, column: Indices) -> Floats:
        (table, slots), (which, size) = factors.ptdf(self.flows), layout.padded_effects
        first, weights = (slots * table.shape[1])[row], self.weights[row]
        values = size[0, column] * np.einsum("ij,ij->i", weights, table.ravel()[first + which[0, column, None]])
        for further in range(1, len(which)):
            if len(at := np.flatnonzero(size[further, column])):
                own = table.ravel()[first[at] + which[further, column[at], None]]
                values[at] += size[further, column[at]] * np.einsum("ij,ij->i", weights[at], own)
        return values

    def combined(self, factors: Factors, multipliers: Floats, steps: int) -> Floats:
        """By step and effect, the sum of the rows times their multipliers."""
        used = np.flatnonzero(multipliers)
        flows, position = np.unique(self.flows[used].ravel(), return_inverse=True)
        cells = np.repeat(self.step[used], self.flows.shape[1]) * len(flows) + position
        by_flow = np.bincount(cells, (multipliers[used, None] * self.weights[used]).ravel(), steps * len(flows))
        table, slots = factors.ptdf(flows)
        return by_flow.reshape(steps, len(flows)) @ table[slots]


NO_ROWS = LimitRows(np.zeros(0, dtype=np.int64), np.zeros((0, 1), dtype=np.int64), np.zeros((0, 1)))
