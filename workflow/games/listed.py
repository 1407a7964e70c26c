"""The search of a game of which only some coalitions are solved: a plan, a screening, or a sample."""

from collections.abc import Sequence

import numpy as np

from .search import Job, RunSearch, solve_all
from .table import PENDING, GameTable, Solve
from .walk import MAX_START_BYTES


class ListSearch:
    """Settles coalitions in rounds. Each uses only the proofs of earlier rounds, whatever the workers' pace."""

    def __init__(
        self, run: RunSearch, table: GameTable, empty: list[Solve], grand: list[Solve], *, plain: bool
    ) -> None:
        self._run, self.table, self._plain = run, table, plain
        self._empty, self._grand, self._proofs = empty, grand, [*empty, *grand]

    def settle(self, coalitions: Sequence[int], *, prove_later_rounds: bool = False) -> None:
        table = self.table
        is_wanted = np.zeros(len(table.status), dtype=bool)
        table.by_part(is_wanted)[:, [table.coalitions.row(coalition) for coalition in coalitions]] = True
        is_wanted &= table.status == PENDING
        proofs = [solve for solve in self._proofs if not (self._plain or solve.has_failed)]
        for solve in sorted(proofs, key=lambda each: (each.objective, each.coalition)):
            cells = table.cells_between(solve.part, solve.required, solve.allowed)
            table.infer(solve, cells[is_wanted[cells]])
            is_wanted[cells] = False
        start_bytes = sum(solve.start_bytes for solve in self._empty)
        keep_start = prove_later_rounds and len(coalitions) * start_bytes <= MAX_START_BYTES
        jobs = [self._job(*table.part_and_coalition(cell), keep_start) for cell in np.flatnonzero(is_wanted).tolist()]
        solves = solve_all(self._run, jobs, table)
        if prove_later_rounds:
            self._proofs += solves

    def _job(self, part: int, coalition: int, keep_start: bool) -> Job:
        nearer = (self._empty if 2 * coalition.bit_count() <= len(self.table.game.players) else self._grand)[part]
        return Job(part, coalition, -1 if self._plain or nearer.has_failed else nearer.number, keep_start)
