"""Branch and bound for a MILP with thousands of dense inequalities of which few bind, such as a Benders master.

HiGHS carries every row through every node. Here its LP holds only the rows that have lately been tight, and gains the
others as they are broken. The search takes the open node with the least bound, and dives from there. It branches by
pseudo-costs, which strong branching initialises, and fixes integers by their reduced costs.
"""

import heapq
import math
from itertools import count
from typing import NamedTuple

import numpy as np

from ...cases.arrays import Array, Floats, Indices
from ..checks.violation import outside
from ..modelling.program import LinearForm
from ..outcome import Clock, Infeasible
from .highs import LinearModel, LinearSolution, MixedSolution, Search, usual_cost

WHOLE = 1e-7
"""An integer that lies this near a whole number is not branched on."""
BROKEN = 1e-7
NEW_ROWS = 40
"""After one solve."""
IDLE_SOLVES = 30
"""A row leaves the LP once it has had no price in so many solves."""
STRONG_CANDIDATES = 8
MIN_MOVE = 0.01
"""A shorter one would give a pseudo-cost out of all proportion."""


class LazyLp:
    """The relaxation of a MILP. Its objective is that with all rows, unless that passes a cutoff."""

    def __init__(self, form: LinearForm) -> None:
        self._matrix, self.model = form.matrix, LinearModel(form)
        self._lower, self._upper = form.row_lower - form.row_offsets, form.row_upper - form.row_offsets
        self._held, self._idle = np.arange(len(self._lower)), np.full(len(self._lower), IDLE_SOLVES)
        self._solves = 0

    def solve(self, cutoff: float) -> LinearSolution | None:
        """None if it is infeasible."""
        while True:
            try:
                solution = self.model.solve()
            except Infeasible:
                return None
            self._idle = np.where(solution.row_duals[:-1] != 0, 0, self._idle + 1)
            if self._solves % IDLE_SOLVES == 0:
                self._drop_idle_rows()
            self._solves += 1
            if solution.objective >= cutoff or not self._add_broken_rows(solution.values[:-1]):
                return solution

    def _add_broken_rows(self, values: Floats) -> bool:
        excess = outside(self._matrix @ values, self._lower, self._upper)
        excess[self._held] = 0.0
        if not len(broken := np.flatnonzero(excess > BROKEN)):
            return False
        new = broken[np.argsort(-excess[broken], kind="stable")[:NEW_ROWS]]
        own = self._matrix[new]
        self.model.add_rows_by_entry(np.diff(own.indptr), own.indices, own.data, self._upper[new], self._lower[new])
        self._held, self._idle = np.append(self._held, new), np.append(self._idle, 0 * new)
        return True

    def _drop_idle_rows(self) -> None:
        slack = np.sort(self.model.basics()[1])
        self.model.delete_rows(idle := slack[self._idle[slack] >= IDLE_SOLVES])
        self._held, self._idle = np.delete(self._held, idle), np.delete(self._idle, idle)


class Node(NamedTuple):
    bound: float
    number: int
    ranges: Array
    """The lower and the upper bound of each integer."""
    branch: tuple[int, int, float] | None = None
    """The integer that was branched on last, 0 for down or 1 for up, and how far that moved it."""


class BranchAndBound:
    """A column that `is_binary` may also count up to a higher bound. Those that do are branched on first."""

    def __init__(self, form: LinearForm, search: Search) -> None:
        self._lp, self._search, self._clock = LazyLp(form), search, Clock(search.time_limit_s)
        self._integers = np.flatnonzero(form.is_binary & (form.lower < form.upper))
        self._root = np.array([form.lower, form.upper])[:, self._integers].astype(np.int16)
        self._noise = WHOLE * usual_cost(form.cost)
        self._numbers, self._open = count(), list[Node]()
        self._rises, self._trials = np.zeros((2, 2, len(self._integers)))
        """By direction and integer: the sum of what each unit of a move has cost, and how often that was seen."""
        self._found, self._objective, self._discarded_bound = list[Floats](), math.inf, math.inf

    def run(self, start: tuple[Indices, Array] | None = None) -> MixedSolution:
        """`start` gives some of the columns. Raises Infeasible if there is no solution."""
        if start is not None:
            _, own, given = np.intersect1d(self._integers, start[0], return_indices=True)
            ranges = self._root.copy()
            ranges[:, own] = start[1].ravel()[given].clip(*self._root[:, own])
            self._dive(Node(-math.inf, next(self._numbers), ranges))
        self._open, nodes = [Node(-math.inf, next(self._numbers), self._root)], 0
        while self._open and self._open[0].bound < self._cutoff:
            if nodes >= self._search.max_nodes or (nodes and self._clock.is_out):
                return MixedSolution(self._found, self._objective, self._lower_bound, is_cut_short=True)
            nodes += self._dive(heapq.heappop(self._open))
        if self._lower_bound == math.inf:
            raise Infeasible("no choice of the integers is feasible")
        return MixedSolution(self._found, self._objective, self._lower_bound)

    @property
    def _cutoff(self) -> float:
        """No node with this bound is worth a search."""
        search = self._search
        gap = max(search.absolute_gap, search.gap * abs(self._objective), self._noise) if self._found else 0.0
        return min(self._objective - gap, search.enough_bound)

    @property
    def _lower_bound(self) -> float:
        return min(self._objective, self._discarded_bound, self._open[0].bound if self._open else math.inf)

    def _dive(self, node: Node | None) -> int:
        """Returns how many nodes it passed."""
        depth = 0
        while node:
            node, depth = self._expand(node), depth + 1
        return depth

    def _relax(self, node: Node) -> LinearSolution | None:
        """Its branch counts towards the pseudo-costs."""
        self._lp.model.set_bounds(self._integers, *node.ranges)
        solution = self._lp.solve(cutoff := self._cutoff)
        if node.branch and math.isfinite(bound := min(solution.objective if solution else math.inf, cutoff)):
            at, direction, move = node.branch
            self._rises[direction, at] += max(bound - node.bound, 0.0) / max(move, MIN_MOVE)
            self._trials[direction, at] += 1
        return solution

    def _expand(self, node: Node) -> Node | None:
        """Returns the child to dive into, and leaves the other open."""
        if not (solution := self._relax(node)):
            return None
        if (bound := solution.objective) >= self._cutoff:
            self._discarded_bound = min(self._discarded_bound, bound)
            return None
        values, is_free = solution.values[self._integers], np.less(*node.ranges)
        if not len(split := np.flatnonzero(is_free & (np.abs(values - values.round()) > WHOLE))):
            self._found.append(solution.values)
            self._objective = bound
            return None
        if_moved = bound + np.abs(solution.reduced_costs[self._integers])
        is_settled = is_free & (if_moved >= self._cutoff)
        is_settled[split] = False
        self._discarded_bound = if_moved[is_settled].min(initial=self._discarded_bound)
        node = Node(bound, node.number, np.where(is_settled, values.round(), node.ranges).astype(np.int16))
        counts = split[self._root[1, split] > 1]
        at, cheaper = self._choose(node, counts if len(counts) else split, values)
        heapq.heappush(self._open, self._child(node, at, 1 - cheaper, values[at]))
        return self._child(node, at, cheaper, values[at])

    def _child(self, node: Node, at: int, direction: int, value: float) -> Node:
        ranges = node.ranges.copy()
        ranges[1 - direction, at] = whole = math.floor(value) + direction
        return Node(node.bound, next(self._numbers), ranges, (at, direction, abs(whole - value)))

    def _choose(self, node: Node, split: Indices, values: Floats) -> tuple[int, int]:
        """The integer whose two branches promise to raise the bound most, and its cheaper direction."""
        untried = split[self._trials[:, split].min(axis=0) == 0]
        for at in untried[np.argsort(np.abs(values[untried] % 1 - 0.5), kind="stable")[:STRONG_CANDIDATES]].tolist():
            for direction in (0, 1):
                self._relax(self._child(node, at, direction, values[at]))
        rises = self._rises[:, split] / np.maximum(self._trials[:, split], 1) * [values[split] % 1, -values[split] % 1]
        best = int(np.maximum(rises, max(1e-3 * rises.max(), self._noise)).prod(axis=0).argmax())
        return int(split[best]), int(rises[1, best] <= rises[0, best])
