"""Runs a search's jobs on a pool. Stored solves are reused, short ones are batched, and long ones are spread."""

import heapq
import math
from collections import deque
from collections.abc import Callable, Container, Sequence
from dataclasses import replace
from typing import NamedTuple

from ...solvers.outcome import Outcome, SolveError, mask_of
from ...solvers.tasks import Steps, Task, one
from ..execution.steps import StepRunner
from ..games.game import Game, SolverRecipe
from ..games.search import Job, Search, SideBySide
from ..games.table import Solve
from ..store.folder import Journal
from ..store.solve_log import Extent, SolveLog, Starts
from .requests import Request, solve_requests

BATCH_S = 0.25
"""A Dask task costs a few milliseconds, which a batch of this length makes negligible."""
BATCH_S_PER_SLOT = 0.01
"""With hundreds of workers batches get longer, so that the driver has no more than 50 tasks a second to hand out."""
MIN_BATCH_S = 0.01
"""Less work than this is not worth sharing among idle workers."""
BY_PART_BATCH_FACTOR = 8
"""Where a game is played by part, further parts follow, so longer batches leave no worker idle until the end."""
MAX_BATCH_SOLVES = 256
MIN_SPREAD_S = 20.0
MAX_MEMBERS_NAMED = 12


class Spread(NamedTuple):
    """For the parts whose solves may be long, the same solve as many tasks. Each returns a dictionary of arrays."""

    parts: Container[int]
    steps: Callable[..., Steps[Outcome]]
    """Takes a coalition, a start, a part, and whether it `restarts`."""


class GameSolver(NamedTuple):
    label: str
    recipe: SolverRecipe | Sequence[SolverRecipe]
    """One for all parts, or one for each."""
    spread: Spread | None


class Dispatcher:
    def __init__(
        self, game: Game, solver: GameSolver, log: SolveLog, starts: Starts, journal: Callable[..., Journal]
    ) -> None:
        self._game, self._solver, self._log, self._starts, self._journal = game, solver, log, starts, journal
        self._harmful = mask_of(game.can_harm.nonzero()[0])
        self._waiting: list[tuple[int, Job]] = []
        self._unbatched: deque[Job] = deque()
        """The jobs of batches under which workers died."""
        self._spent_journals: list[Journal] = []
        self._solve_s = self._batch_s = BATCH_S
        self._is_by_part = False
        self._following = 0
        """How many coalitions follow the waiting jobs in their chains."""

    @property
    def solver_key(self) -> str:
        """Under which a worker's cache keeps the game's solver."""
        return self._log.path

    def run(self, search: Search, runner: StepRunner) -> None:
        self._is_by_part = isinstance(search, SideBySide)
        self._take_jobs(search)
        while self._waiting or self._unbatched or runner.is_busy:
            ended = runner.wait(lambda capacity: self._start(runner, capacity), self._backlog)
            if finished := [each for _, result in ended for each in result]:
                search.accept(finished)
                self._take_jobs(search)

    def record(self, job: Job, outcome: Outcome) -> tuple[Job, Solve]:
        game, part = self._game, self._game.parts[job.part]
        if outcome.failure and self._is_by_part:
            members = game.of_part(part, game.method).names(job.coalition)
            if (size := job.coalition.bit_count()) > MAX_MEMBERS_NAMED:
                members = f"{size:,} players"
            outcome = replace(outcome, failure=f"{part.name}, the coalition of {members}: {outcome.failure}")
        elif outcome.failure and len(game.parts) > 1:
            outcome = replace(outcome, failure=f"{part.name}: {outcome.failure}")
        start = outcome.start if job.keep_start or job.then else None
        extent = Extent() if start is None else self._starts.append(start)
        return job, self._log.append(job, outcome, extent)

    def start_near(self, part: int, coalition: int) -> bytes | None:
        """The coalition's own solution if it was kept, or else that of the empty one."""
        return self._start_of(self._source_of(Job(part, coalition, is_retry=True)))[0]

    def save(self) -> None:
        self._log.save()
        while self._spent_journals:
            self._spent_journals.pop().remove()

    def _take_jobs(self, search: Search) -> None:
        """One part's jobs go lowest coalition first, which keeps the rows in work in few chunks. With several parts,
        small coalitions go first, in runs of one part, so that a worker's model of that part stays warm."""
        has_parts = len(self._game.parts) > 1
        while jobs := search.ready_jobs():
            known = []
            for job in jobs:
                if solve := self._log.find(job):
                    known.append((job, solve))
                else:
                    heapq.heappush(self._waiting, (has_parts * job.coalition.bit_count(), job))
                    self._following += len(job.then)
            search.accept(known)

    def _pop(self) -> Job:
        job = heapq.heappop(self._waiting)[1]
        self._following -= len(job.then)
        return job

    def _batch_size(self) -> int:
        return max(1, min(int(self._batch_s / self._solve_s), MAX_BATCH_SOLVES))

    def _backlog(self) -> int:
        return len(self._unbatched) + min(
            (len(self._waiting) + self._following) // self._batch_size(), len(self._waiting)
        )

    def _start(self, runner: StepRunner, capacity: int) -> bool:
        stretch = BY_PART_BATCH_FACTOR if self._is_by_part else 1
        waiting, self._batch_s = self._waiting, max(stretch * BATCH_S, BATCH_S_PER_SLOT * capacity)
        if self._unbatched:
            runner.start("", self._batch([self._unbatched.popleft()], is_alone=True))
        elif not waiting:
            return False
        elif self._is_long(waiting[0][1]):
            job = self._pop()
            journal = self._journal(self._log.path, job.part, job.coalition, job.is_retry and job.source)
            runner.start(self._game.names(job.coalition), self._spread(job, journal), journal)
        else:
            share = max(
                math.ceil((len(waiting) + self._following) / capacity), int(stretch * MIN_BATCH_S / self._solve_s)
            )
            jobs, room = list[Job](), min(self._batch_size(), share)
            while waiting and room > 0 and not self._is_long(waiting[0][1]):
                jobs.append(self._pop())
                room -= 1 + len(jobs[-1].then)
            runner.start("", self._batch(jobs))
        return True

    def _may_spread(self, job: Job) -> bool:
        return self._solver.spread is not None and job.part in self._solver.spread.parts

    def _is_long(self, job: Job) -> bool:
        """A solve is taken for long if it starts cold, or on another topology, or from a solve that was long."""
        if not self._may_spread(job):
            return False
        source = self._log.solves[job.source] if job.source >= 0 else None
        return not source or source.seconds > MIN_SPREAD_S or bool((source.coalition ^ job.coalition) & self._harmful)

    def _batch(self, jobs: list[Job], *, is_alone: bool = False) -> Steps[list[tuple[Job, Solve]]]:
        """The solves that follow a job only go into the log, where the search finds them when it asks."""
        label = f"{'retry' if jobs[0].is_retry else 'solve'}_{self._solver.label}"
        starts: dict[int, tuple[bytes | None, tuple[int, ...]]] = {}
        for job in jobs:
            if (source := self._source_of(job)) not in starts:
                starts[source] = self._start_of(source)
        requests = [self._request(job, *starts[self._source_of(job)], is_alone=is_alone) for job in jobs]
        recipe = self._solver.recipe
        recipes = recipe if callable(recipe) else {job.part: recipe[job.part] for job in jobs}
        arguments = (self.solver_key, recipes, requests, self._batch_s)
        is_divisible = len(jobs) > 1 or bool(requests[0].then)
        try:
            chains = yield from one(Task(label, solve_requests, arguments, is_divisible=is_divisible))
        except SolveError as error:
            if is_divisible:
                self._unbatched += jobs
                return []
            chains = [[Outcome(jobs[0].coalition, failure=str(error).removeprefix(f"{label}: "))]]
        finished = []
        for job, (first, *following) in zip(jobs, chains, strict=True):
            finished.append(last := self.record(job, first))
            for outcome in following:
                last = self.record(Job(job.part, outcome.coalition, last[1].number), outcome)
            for outcome in (first, *following):
                self._solve_s = max(0.8 * self._solve_s + 0.2 * outcome.seconds, 1e-6)
        return finished

    def _request(self, job: Job, start: bytes | None, via: tuple[int, ...], *, is_alone: bool) -> Request:
        """Where any solve of a chain may have to be spread, each comes back before the next."""
        if is_alone or self._may_spread(job):
            job = job._replace(keep_start=job.keep_start or bool(job.then), then=())
        return Request(job.part, job.coalition, start, via, job.keep_start, job.restarts, job.then)

    def _spread(self, job: Job, journal: Journal) -> Steps[list[tuple[Job, Solve]]]:
        assert self._solver.spread
        start, via = self._start_of(self._source_of(job))
        for coalition in (*via, job.coalition):
            restarts = job.restarts and coalition == job.coalition
            outcome = yield from self._solver.spread.steps(coalition, start, job.part, restarts=restarts)
            start = outcome.start
        self._spent_journals.append(journal)
        return [self.record(job, outcome)]

    def _source_of(self, job: Job) -> int:
        own = job.restarts and (self._log.find(Job(job.part, job.coalition)) or self._log.find(Job(job.part, 0)))
        return own.number if own else job.source

    def _start_of(self, number: int) -> tuple[bytes | None, tuple[int, ...]]:
        """Follows the sources back to a start that was kept. Solves are repeatable, so those between can be redone."""
        start, via = None, []
        while number >= 0 and (source := self._log.solves[number]):
            if (start := self._starts.read(self._log.solves.start_of(number))) is not None:
                break
            via.append(source.coalition)
            number = source.source
        return start, tuple(reversed(via))
