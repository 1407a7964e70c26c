"""Searches hand out solves as they become possible. The dispatcher runs them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from ..store.solve_log import Solve
from .coalitions import Coalitions


class Job(NamedTuple):
    coalition: int
    source: int = -1
    """The number of the solve to start from, or -1 for a cold start."""
    keep_start: bool = True
    is_retry: bool = False
    """Whether the coalition has a value already, which another start might improve."""


class Search(Protocol):
    def ready_jobs(self) -> list[Job]:
        """The jobs that have become possible since the last call."""

    def accept(self, finished: list[tuple[Job, Solve]]) -> None: ...


class FixedJobs:
    """Jobs that do not depend on each other."""

    def __init__(self, jobs: Sequence[Job]) -> None:
        self._waiting = list(dict.fromkeys(jobs))
        self.solves: dict[Job, Solve] = {}

    def ready_jobs(self) -> list[Job]:
        jobs, self._waiting = self._waiting, []
        return jobs

    def accept(self, finished: list[tuple[Job, Solve]]) -> None:
        self.solves.update(finished)


class RowJobs(FixedJobs):
    """One job for each of some rows, recorded as soon as it ends."""

    def __init__(self, coalitions: Coalitions, jobs_by_row: Mapping[int, Job]) -> None:
        super().__init__(list(jobs_by_row.values()))
        self._coalitions = coalitions
        self._rows = {job: row for row, job in jobs_by_row.items()}

    def accept(self, finished: list[tuple[Job, Solve]]) -> None:
        super().accept(finished)
        for job, solve in finished:
            self._coalitions.record(self._rows[job], solve)
