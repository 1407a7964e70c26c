"""Escaping local optima: the lattice check, and polishing.

Both work in rounds whose jobs are fixed beforehand and whose results are applied in order, so that they too do not
depend on the number of workers.
"""

from collections.abc import Callable

import numpy as np

from ..store.coalition_arrays import SOLVED
from .coalitions import Coalitions
from .search import FixedJobs, Job, Search


class Repairs:
    def __init__(
        self, coalitions: Coalitions, players_relax: bool, run: Callable[[Search], None], *, infer: bool
    ) -> None:
        self._coalitions, self._players_relax, self._run, self._infer = coalitions, players_relax, run, infer
        self._tried: set[tuple[int, int]] = set()

    def restore_order(self) -> None:
        """Solve each offender again from its witness, whose solution is feasible for it and better."""
        while attempts := self._first_offenders():
            self._retry(attempts)

    def polish(self) -> None:
        """Try each solved coalition from each of its neighbours, until none improves."""
        coalitions = self._coalitions
        while True:
            attempts = [
                (row, source)
                for row in np.flatnonzero(coalitions.status == SOLVED).tolist()
                for source in dict.fromkeys(coalitions.solve[self._with_value(coalitions.neighbours(row))].tolist())
                if source != coalitions.solve[row] and (row, source) not in self._tried
            ]
            if not self._retry(attempts):
                return
            self.restore_order()

    def _with_value(self, rows: np.ndarray) -> np.ndarray:
        return rows[~np.isnan(self._coalitions.objective[rows])]

    def _first_offenders(self) -> list[tuple[int, int]]:
        """The most constrained offenders, each with its best witness. Mending them often mends the others."""
        coalitions = self._coalitions
        best: dict[int, tuple[float, int]] = {}
        for rows, witnesses in coalitions.offenders(self._players_relax):
            for row, witness in zip(rows.tolist(), witnesses.tolist(), strict=True):
                if (row, int(coalitions.solve[witness])) not in self._tried:
                    candidate = (float(coalitions.objective[witness]), witness)
                    best[row] = min(best.get(row, candidate), candidate)
        if not best:
            return []
        sizes = {row: coalitions.coalition(row).bit_count() for row in sorted(best)}
        first_size = (min if self._players_relax else max)(sizes.values())
        return [(row, int(coalitions.solve[best[row][1]])) for row, size in sizes.items() if size == first_size]

    def _retry(self, attempts: list[tuple[int, int]]) -> bool:
        """Solve each row from the numbered solve. True if any coalition improved."""
        self._tried.update(attempts)
        jobs = [Job(self._coalitions.coalition(row), source, is_retry=True) for row, source in attempts]
        search = FixedJobs(jobs)
        self._run(search)
        improved = [
            self._coalitions.improve(row, search.solves[job], infer=self._infer)
            for (row, _), job in zip(attempts, jobs, strict=True)
        ]
        return any(improved)
