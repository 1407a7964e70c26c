"""The fast path through all coalitions, from the empty one upwards.

A coalition is ready once all those with one player fewer are settled. It is then either proved by a solve below
it, or solved from the best solution below it. Both choices rest only on its own sub-coalitions, so the results do
not depend on the number of workers or on the order in which solves end. No coalition waits for any other, so as
many solves run at once as the lattice is wide.
"""

from itertools import accumulate
from math import comb

import numpy as np

from ...cases.arrays import Indices
from ..store.coalition_arrays import INFERRED, PENDING
from ..store.solve_log import Solve
from .coalitions import Lattice
from .search import Job

MAX_START_BYTES = 1e9


class LatticeWalk:
    def __init__(self, lattice: Lattice, sign: int, empty: Solve, grand: Solve) -> None:
        """The empty and the grand coalition are solved first, so the grand one also proves downwards."""
        self._lattice, self._sign = lattice, sign
        count, player_count = len(lattice), len(lattice.players)
        self._unsettled_parents = np.bitwise_count(np.arange(count)).astype(np.int8)
        self._proof = np.full(count, -1, dtype=np.int64)
        self._proof_row = np.zeros(count, dtype=np.int64)
        self._proof_objective = np.full(count, np.inf)
        self._source = np.full(count, -1, dtype=np.int64)
        self._source_value = np.full(count, -np.inf)
        self._jobs: list[Job] = []
        # Starts are kept for the smallest coalitions, up to the size at which they would fill the budget.
        start_bytes = max(empty.start_bytes, grand.start_bytes, 1)
        coalitions_up_to = accumulate(comb(player_count, size) for size in range(1, player_count + 1))
        self._largest_kept = sum(total * start_bytes <= MAX_START_BYTES for total in coalitions_up_to)
        self._note_proof(count - 1, grand, grand.outcome.required)
        self.accept([(Job(0), empty)])

    def ready_jobs(self) -> list[Job]:
        jobs, self._jobs = self._jobs, []
        return jobs

    def accept(self, finished: list[tuple[Job, Solve]]) -> None:
        rows = [self._lattice.row(job.coalition) for job, _ in finished]
        for row, (job, solve) in zip(rows, finished, strict=True):
            self._lattice.record(row, solve)
            self._note_proof(row, solve, job.coalition)
            if job.keep_start and not solve.outcome.failure:
                self._source[row], self._source_value[row] = solve.number, self._sign * solve.outcome.objective
        settled = np.array(rows, dtype=np.int64)
        while len(settled):
            settled = self._advance(settled)

    def _note_proof(self, row: int, solve: Solve, least: int) -> None:
        outcome = solve.outcome
        if outcome.failure or least == outcome.allowed:
            return
        rows = self._lattice.rows_between(least, outcome.allowed)
        known = self._proof_objective[rows]
        rows = rows[(outcome.objective < known) | ((outcome.objective == known) & (row < self._proof_row[rows]))]
        self._proof[rows], self._proof_row[rows], self._proof_objective[rows] = solve.number, row, outcome.objective

    def _advance(self, settled: Indices) -> Indices:
        """Make jobs of the rows that these have made ready, and return those that need no solve."""
        lattice = self._lattice
        children = (settled[:, None] | lattice.bits)[~lattice.members(settled)]
        np.subtract.at(self._unsettled_parents, children, np.int8(1))
        ready = np.unique(children[self._unsettled_parents[children] == 0])
        ready = ready[lattice.status[ready] == PENDING]
        if not len(ready):
            return ready
        # Clearing a bit that is not set gives the row itself, which has no source yet.
        parents = ready[:, None] & ~lattice.bits
        best = parents[np.arange(len(ready)), self._source_value[parents].argmax(axis=1)]
        self._source[ready], self._source_value[ready] = self._source[best], self._source_value[best]
        is_proved = self._proof[ready] >= 0
        proved, unproved = ready[is_proved], ready[~is_proved]
        lattice.status[proved] = INFERRED
        lattice.objective[proved], lattice.solve[proved] = self._proof_objective[proved], self._proof[proved]
        self._jobs += [
            Job(lattice.coalition(row), source, keep_start=row.bit_count() <= self._largest_kept)
            for row, source in zip(unproved.tolist(), self._source[unproved].tolist(), strict=True)
        ]
        return proved
