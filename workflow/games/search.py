"""A search hands out jobs as they become possible, and the dispatcher runs them."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

from .table import GameTable, Solve


class Job(NamedTuple):
    part: int
    coalition: int
    source: int = -1
    """The number of the solve to start from, or -1 for a cold start."""
    keep_start: bool = True
    is_retry: bool = False
    """Whether the coalition has a value already, which another start might improve."""

    @property
    def restarts(self) -> bool:
        """A retry without a source is from the solver's own other starts."""
        return self.is_retry and self.source < 0


class Search(Protocol):
    def ready_jobs(self) -> list[Job]:
        """The jobs that have become possible since the last call."""

    def accept(self, finished: list[tuple[Job, Solve]]) -> None: ...


RunSearch = Callable[[Search], None]


class FixedJobs:
    """Jobs that do not depend on each other. If there is a table, each is recorded there as soon as it ends."""

    def __init__(self, jobs: Iterable[Job], table: GameTable | None) -> None:
        self._waiting, self._table = list(dict.fromkeys(jobs)), table
        self.solves: dict[Job, Solve] = {}

    def ready_jobs(self) -> list[Job]:
        jobs, self._waiting = self._waiting, []
        return jobs

    def accept(self, finished: list[tuple[Job, Solve]]) -> None:
        self.solves.update(finished)
        if self._table:
            for _, solve in finished:
                self._table.record(solve)


def solve_all(run: RunSearch, jobs: list[Job], table: GameTable | None = None) -> list[Solve]:
    run(search := FixedJobs(jobs, table))
    return [search.solves[job] for job in jobs]


def solve_ends(run: RunSearch, table: GameTable, *, is_grand_cold: bool) -> tuple[list[Solve], list[Solve]]:
    """By part, the solves that answer the empty coalition, and those that answer the grand one."""
    parts, everyone = range(len(table.game.parts)), table.coalitions.coalition(table.row_count - 1)
    if is_grand_cold:
        solves = solve_all(run, [Job(part, coalition) for coalition in (0, everyone) for part in parts], table)
        return solves[: len(parts)], solves[len(parts) :]
    empty, jobs = solve_all(run, [Job(part, 0) for part in parts], table), []
    for solve in empty if everyone else ():
        if solve.has_failed or everyone & ~solve.allowed:
            jobs.append(Job(solve.part, everyone, -1 if solve.has_failed else solve.number))
        else:
            table.infer(solve, table.cell(solve.part, everyone))
    grand = {solve.part: solve for solve in solve_all(run, jobs, table)}
    return empty, [grand.get(part, empty[part]) for part in parts]
