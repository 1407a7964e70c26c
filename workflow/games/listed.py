"""Games of which only some coalitions are solved: a plan, a screening, or a sample."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...cases.arrays import Flags, Indices
from ..runs.games import Match
from ..store.coalition_arrays import INFERRED, PENDING
from ..store.solve_log import Solve, unpack_masks
from .coalitions import Coalitions
from .search import Job, RowJobs
from .walk import MAX_START_BYTES


class CoalitionList(Coalitions):
    """Rows in the order of their bit masks, so the empty coalition comes first and the grand one last."""

    def __init__(self, coalitions: Sequence[int], player_count: int) -> None:
        self._coalitions = sorted(set(coalitions))
        super().__init__(len(self._coalitions))
        self.player_count = player_count
        self.row_of = {coalition: row for row, coalition in enumerate(self._coalitions)}
        self._members = unpack_masks(self._coalitions, player_count)

    def coalition(self, row: int) -> int:
        return self._coalitions[row]

    def members(self, rows: Indices) -> Flags:
        return self._members[rows]

    def rows_between(self, least: int, most: int) -> Indices:
        needed, allowed = unpack_masks([least, most], self.player_count)
        return np.flatnonzero(self._members[:, needed].all(axis=1) & ~self._members[:, ~allowed].any(axis=1))

    def nested_pairs(self) -> Iterator[tuple[Indices, Indices]]:
        """Sampled coalitions seldom lie inside each other, so each is compared with those of the screening."""
        everyone = self._coalitions[-1]
        for coalition in (0, *(1 << player for player in range(self.player_count))):
            if coalition in self.row_of:
                above, below = self.rows_between(coalition, everyone), self.rows_between(0, everyone ^ coalition)
                yield np.full(len(above), self.row_of[coalition]), above
                yield below, np.full(len(below), self.row_of[everyone ^ coalition])

    def neighbours(self, row: int) -> Indices:
        """Those one player away, if any, and the two ends."""
        near = (self._coalitions[row] ^ 1 << player for player in range(self.player_count))
        return np.array([0, len(self) - 1, *(self.row_of[each] for each in near if each in self.row_of)])


class Waves:
    """Settles a list's coalitions in waves. Each wave draws only on those before it, whatever the workers do."""

    def __init__(self, match: Match, table: CoalitionList, *, plain: bool) -> None:
        self._match, self._table, self._plain = match, table, plain

        last = len(table) - 1
        ends = RowJobs(table, {0: Job(0), last: Job(table.coalition(last))})
        match.run(ends)
        self._empty, self._grand = ends.solves[Job(0)], ends.solves[Job(table.coalition(last))]
        self._proofs: list[Solve] = [self._empty, self._grand]

    def settle(self, coalitions: Sequence[int], *, prove_later_waves: bool = False) -> None:
        table = self._table
        is_wanted = np.zeros(len(table), dtype=bool)
        is_wanted[[table.row_of[coalition] for coalition in coalitions]] = True
        is_wanted &= table.status == PENDING
        proofs = [solve for solve in self._proofs if not (self._plain or solve.outcome.failure)]
        for solve in sorted(proofs, key=lambda each: (each.outcome.objective, each.outcome.coalition)):
            rows = table.rows_between(solve.outcome.required, solve.outcome.allowed)
            rows = rows[is_wanted[rows]]
            table.status[rows] = INFERRED
            table.objective[rows] = solve.outcome.objective
            table.solve[rows] = solve.number
            is_wanted[rows] = False
        keep_start = prove_later_waves and len(coalitions) * self._empty.start_bytes <= MAX_START_BYTES
        jobs = {row: self._job(table.coalition(row), keep_start) for row in np.flatnonzero(is_wanted).tolist()}
        search = RowJobs(table, jobs)
        self._match.run(search)
        if prove_later_waves:
            self._proofs += search.solves.values()

    def _job(self, coalition: int, keep_start: bool) -> Job:
        nearer = self._empty if 2 * coalition.bit_count() <= self._table.player_count else self._grand
        return Job(coalition, -1 if self._plain or nearer.outcome.failure else nearer.number, keep_start)
