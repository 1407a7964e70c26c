"""The least lost load of one outage in some steps, by row generation and the dense simplex.

The steps share the rows. Each begins with its basis in another coalition, or else with that of the step with the next
higher load. An answer counts only if its shadow prices prove it optimal.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...cases.arrays import Floats, Indices
from ..conditions import FlowLimits
from .emergency import NOISE_PU, EmergencyOffers
from .factors import INTACT, AfterOutage
from .layout import LpData
from .simplex import Basis, Vertex, dual_simplex

MAX_MOVE_COST = 1e-9
"""Each move costs a little, which ends ties. All moves together cost less than half the noise."""
NEW_LIMITS = 16
"""For each step, after one solve."""
MAX_ROWS = 600


class Moved(NamedTuple):
    """The optimum of one outage's LP. Its steps count from 0."""

    x: Floats
    reduced_costs: Floats
    flow: Floats
    binding: Indices
    price: Floats
    iterations: int


class OutageLp:
    """Its rows are each island's balance, from above and from below, and then the limits that were found broken."""

    def __init__(self, offers: EmergencyOffers, outage: int, steps: Indices, own: LpData) -> None:
        block, self._own, self._steps = offers.block, own, steps
        self._layout, self._check_clock = offers.resources.layout, block.engine.check_clock
        self._grid: AfterOutage = block.topology.after(outage)
        self._limits, self._rest = block.limits.after_outage(steps), np.clip(offers.rest[steps], own.lower, own.upper)
        effects, island = self._layout.net_effects(self._rest, own.demand), self._grid.island
        is_same = block.topology.is_secured[outage] and not block.model.system.outages[outage].dc_lines
        self._flow = self._grid.rerouted(offers.flow_at_rest[:, steps]) if is_same else self._grid.flows(effects)
        members = np.zeros((len(effects), count := island.max() + 1))
        members[np.arange(len(island)), island] = 1.0
        balance, surplus = (self._layout.effects_by_column @ members).T, members.T @ effects
        self._matrix, self._upper = np.vstack([balance, -balance]), np.vstack([-surplus, surplus])
        self._keys = [(-1 - each, side) for side in (1, -1) for each in range(count)]
        """By row, its branch and side."""

    def solve(self, bases: Indices) -> Moved | None:
        """None unless the shadow prices prove each step optimal."""
        (cost, lower, upper, demand), rest = self._own[:4], self._rest
        room, pivots = np.hstack([upper - rest, rest - lower]), 0
        move_cost = min(MAX_MOVE_COST, NOISE_PU / 2 / max(room.sum(axis=1).max(), 1.0))
        costs = np.hstack([cost, -cost]) + move_cost * (1 - 0.5 * np.tanh(room.max(axis=0) / 4))  # large units first
        starts, vertices, x, flow = self._starts(bases), dict[int, Vertex](), rest.copy(), self._flow.copy()
        order = np.argsort(-demand.sum(axis=1), kind="stable").tolist()
        for steps in (order,) if len(starts) == len(order) else (order[:1], order[1:]):
            while steps:
                self._check_clock()
                for step in steps:
                    start = starts.get(step) or starts.get(order[order.index(step) - 1], Basis([], []))
                    vertex = dual_simplex(self._matrix, self._upper[:, step], costs[step], room[step], start)
                    if vertex is None or len(self._keys) > MAX_ROWS:
                        return None
                    vertices[step], starts[step], x[step] = vertex, vertex.basis, rest[step] + vertex.move
                    pivots += vertex.pivots
                flow[:, steps] = own = self._grid.flows(self._layout.net_effects(x[steps], demand[steps]))
                limits = self._limits if self._limits.upper.shape[2] == 1 else self._of_steps(steps)
                broken, count = self._grid.broken(own, limits, None), len(self._keys)
                for at in (left := np.unique(broken[:, 0]).tolist()):
                    self._add(broken[broken[:, 0] == at][:NEW_LIMITS])
                if (steps := [steps[at] for at in left]) and len(self._keys) == count:
                    return None
        return self._proved(x, flow, [vertices[step] for step in range(len(x))], pivots)

    def _proved(self, x: Floats, flow: Floats, vertices: Sequence[Vertex], pivots: int) -> Moved | None:
        """Any prices that are not negative give a lower bound."""
        (cost, lower, upper), price, binding = self._own[:3], np.zeros((len(x), len(self._keys))), []
        for step, (_, (rows, columns), own, _) in enumerate(vertices):
            price[step, rows] = own
            binding += [
                (step, self._keys[row][0], INTACT, self._keys[row][1], at)
                for row, at in zip(rows, columns, strict=True)
            ]
        reduced = cost + price @ self._matrix
        least = np.where(reduced > 0, lower, upper) - self._rest
        bound = (cost * self._rest + reduced * least).sum(axis=1) - (price * self._upper.T).sum(axis=1)
        if not ((cost * x).sum(axis=1) <= np.maximum(bound, 0.0) + NOISE_PU).all():
            return None
        prices = np.concatenate([each.price for each in vertices])
        return Moved(x, reduced, flow, np.array(binding, dtype=np.int64).reshape(-1, 5), prices, pivots)

    def _starts(self, bases: Indices) -> dict[int, Basis]:
        """Adds their rows."""
        bases = bases[np.isin(bases[:, 0], self._steps) & (bases[:, 4] >= 0)]
        self._add(bases[bases[:, 1] >= 0])
        row_of, starts = {key: row for row, key in enumerate(self._keys)}, dict[int, Basis]()
        for step, (_, branch, _, side, column) in zip(
            np.searchsorted(self._steps, bases[:, 0]).tolist(), bases.tolist(), strict=True
        ):
            if (branch, side) in row_of:
                rows, columns = starts.setdefault(step, Basis([], []))
                rows.append(row_of[branch, side])
                columns.append(column)
        return starts

    def _add(self, limits: Indices) -> None:
        """Those that the LP lacks, from rows of step, branch, outage and side."""
        held, capacity = set(self._keys), {1: self._limits.upper[0], -1: -self._limits.lower[0]}
        keys = [key for key in dict.fromkeys(map(tuple, limits[:, [1, 3]].tolist())) if key not in held]
        if not (keys := [(at, side) for at, side in keys if np.isfinite(capacity[side][at]).all()]):
            return
        branch, side = np.array(keys).T
        flows, weights = self._grid.weights(branch, branch)
        table, slots = self._grid.ptdf(flows)
        by_effect = np.einsum("rt,rte->er", weights * side[:, None], table[slots])
        room = np.array([capacity[side][at] - side * self._flow[at] for at, side in keys])
        self._matrix = np.vstack([self._matrix, (self._layout.effects_by_column @ by_effect).T])
        self._upper, self._keys = np.vstack([self._upper, room]), self._keys + keys

    def _of_steps(self, steps: list[int]) -> FlowLimits:
        return FlowLimits(self._limits.lower[..., steps], self._limits.upper[..., steps])
