"""The fast path through all coalitions of each part, from the empty one upwards.

A coalition is ready once all those with one player fewer are settled. It is then either proved by a solve below
it, or solved from the best solution below it. Both choices rest only on its own sub-coalitions, so the results do
not depend on the number of workers or on the order in which solves end. No coalition waits for any other, so as
many solves run at once as the lattice is wide.
"""

from itertools import accumulate
from math import comb

import numpy as np

from ...cases.arrays import Indices
from .coalitions import Lattice
from .search import Job
from .table import INFERRED, PENDING, GameTable, Solve

MAX_START_BYTES = 1e9
QUICK_SHARE = 0.01
"""A player is quick to add if it took at most this share of the empty coalition's iterations when it was added alone.
A solve starts from the coalition without such a player where it can, since most of that solution will then stand."""


class LatticeWalk:
    """A part has a power of two of cells, so the low bits of a cell's number are its row in the lattice."""

    def __init__(self, table: GameTable, lattice: Lattice, empty: list[Solve], grand: list[Solve]) -> None:
        """The empty and the grand coalition are solved first, so the grand one also proves downwards."""
        self._table, self._lattice, self._can_harm = table, lattice, table.game.can_harm
        count, player_count = len(table.status), len(lattice.players)
        self._unsettled_parents = np.bitwise_count(np.arange(count) % len(lattice)).astype(np.int8)
        self._proof = np.full(count, -1, dtype=np.int64)
        self._proof_cell = np.zeros(count, dtype=np.int32)
        self._proof_objective = np.full(count, np.inf)
        self._source = np.full(count, -1, dtype=np.int64)
        self._source_value = np.full(count, -np.inf)
        self._jobs: list[Job] = []
        self._quick_iterations = {solve.part: QUICK_SHARE * solve.iterations for solve in empty}
        self._is_quick = np.zeros((len(table.game.parts), player_count), dtype=bool)
        # Starts are kept for the smallest coalitions, up to the size at which they would fill the budget.
        start_bytes = sum(max(one.start_bytes, other.start_bytes, 1) for one, other in zip(empty, grand, strict=True))
        coalitions_up_to = accumulate(comb(player_count, size) for size in range(1, player_count + 1))
        self._largest_kept = sum(total * start_bytes <= MAX_START_BYTES for total in coalitions_up_to)
        for solve in grand:
            self._note_proof(table.cell(solve.part, solve.coalition), solve, solve.required)
        self.accept([(Job(solve.part, 0), solve) for solve in empty])

    def ready_jobs(self) -> list[Job]:
        jobs, self._jobs = self._jobs, []
        return jobs

    def accept(self, finished: list[tuple[Job, Solve]]) -> None:
        cells, sign = [self._table.record(solve) for _, solve in finished], self._table.game.sign
        for cell, (job, solve) in zip(cells, finished, strict=True):
            self._note_proof(cell, solve, job.coalition)
            if job.coalition.bit_count() == 1 and solve.iterations < self._quick_iterations[job.part]:
                self._is_quick[job.part, self._lattice.members(np.array([cell]))[0]] = not solve.has_failed
            if job.keep_start and not solve.has_failed:
                self._source[cell], self._source_value[cell] = solve.number, sign * solve.objective
        settled = np.array(cells, dtype=np.int64)
        while len(settled):
            settled = self._advance(settled)

    def _note_proof(self, cell: int, solve: Solve, required: int) -> None:
        if solve.has_failed or required == solve.allowed:
            return
        cells = self._table.cells_between(solve.part, required, solve.allowed)
        known = self._proof_objective[cells]
        cells = cells[(solve.objective < known) | ((solve.objective == known) & (cell < self._proof_cell[cells]))]
        self._proof[cells], self._proof_cell[cells], self._proof_objective[cells] = solve.number, cell, solve.objective

    def _advance(self, settled: Indices) -> Indices:
        """Make jobs of the cells that these have made ready, and return those that need no solve."""
        table, lattice = self._table, self._lattice
        children = (settled[:, None] | lattice.bits)[~lattice.members(settled)]
        np.subtract.at(self._unsettled_parents, children, np.int8(1))
        ready = np.unique(children[self._unsettled_parents[children] == 0])
        ready = ready[table.status[ready] == PENDING]
        if not len(ready):
            return ready
        # Clearing a bit that is not set gives the cell itself, which has no source yet.
        parents = ready[:, None] & ~lattice.bits
        merit = self._source_value[parents]
        is_quick = self._is_quick[ready // len(lattice)] & (merit > -np.inf)
        merit = np.where(is_quick.any(axis=1, keepdims=True) & ~is_quick, -np.inf, merit)
        merit[:, self._can_harm] = np.minimum(merit[:, self._can_harm], -1e300)  # another topology is the last choice
        best = parents[np.arange(len(ready)), merit.argmax(axis=1)]
        self._source[ready], self._source_value[ready] = self._source[best], self._source_value[best]
        is_proved = self._proof[ready] >= 0
        proved, unproved = ready[is_proved], ready[~is_proved]
        table.status[proved] = INFERRED
        table.objective[proved], table.solve[proved] = self._proof_objective[proved], self._proof[proved]
        for cell, source in zip(unproved.tolist(), self._source[unproved].tolist(), strict=True):
            part, coalition = table.part_and_coalition(cell)
            self._jobs.append(Job(part, coalition, source, keep_start=coalition.bit_count() <= self._largest_kept))
        return proved
