"""Runs a search's jobs on a pool: stored solves are reused, short ones batched, and crashes isolated."""

import heapq
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

from ...solvers.outcome import Outcome
from ..games.game import SolverRecipe
from ..games.search import Job, Search
from ..signals import StopRequest
from ..store.solve_log import Solve, SolveLog
from ..store.starts import Extent, StartFile
from .pool import Pool, WorkerCrash
from .tasks import Order, solve_orders

BATCH_S = 0.25
"""A Dask task costs a few milliseconds, which a batch of this length makes negligible."""
MOST_BATCH_SOLVES = 256
WAIT_S = 0.2


@dataclass(frozen=True)
class Batch:
    jobs: list[Job]
    is_suspect: bool = False


class Dispatcher:
    def __init__(
        self,
        pool: Callable[[], Pool],
        log: SolveLog,
        starts: StartFile,
        recipe: SolverRecipe,
        label: str,
        stop: StopRequest,
    ) -> None:
        """`pool` is called only once something must be solved, so a finished study starts no worker."""
        self._pool, self._log, self._starts, self._recipe, self._label = pool, log, starts, recipe, label
        self._stop = stop
        self._waiting: list[Job] = []
        self._suspects: deque[Job] = deque()
        self._in_flight = 0
        self._suspect_in_flight = False
        self._solve_s = BATCH_S

    def run(self, search: Search, tick: Callable[[], None]) -> None:
        """`tick` is called between arrivals, to save and to show progress."""
        self._take_jobs(search)
        while self._waiting or self._suspects or self._in_flight:
            self._stop.check(is_busy=self._in_flight > 0)
            pool = self._pool()
            if not self._stop.is_winding_down:
                self._submit(pool)
            tick()
            finished = []
            for batch, result in pool.collect(WAIT_S, len(self._waiting) // self._batch_size()):
                finished += self._receive(batch, result)
            if finished:
                search.accept(finished)
                self._take_jobs(search)

    def _take_jobs(self, search: Search) -> None:
        while jobs := search.ready_jobs():
            known = []
            for job in jobs:
                if solve := self._log.find(job.coalition, job.source if job.is_retry else None):
                    known.append((job, solve))
                else:
                    # Lowest coalition first: it keeps the rows in work close together, and so in few chunks.
                    heapq.heappush(self._waiting, job)
            search.accept(known)

    def _batch_size(self) -> int:
        return max(1, min(int(BATCH_S / self._solve_s), MOST_BATCH_SOLVES))

    def _submit(self, pool: Pool) -> None:
        # Dask blames every task that a dying worker held. So each solve of a blamed task runs again, one at a time
        # and ahead of all others, and only then counts as the cause.
        if self._suspects and not self._suspect_in_flight:
            self._suspect_in_flight = True
            self._send(pool, Batch([self._suspects.popleft()], is_suspect=True))
        size = min(self._batch_size(), -(-len(self._waiting) // pool.capacity))
        while self._waiting and self._in_flight < pool.capacity:
            self._send(pool, Batch([heapq.heappop(self._waiting) for _ in range(min(size, len(self._waiting)))]))

    def _send(self, pool: Pool, batch: Batch) -> None:
        label = f"{'retry' if batch.jobs[0].is_retry else 'solve'}_{self._label}"
        orders = [self._order(job) for job in batch.jobs]
        pool.submit(batch, label, solve_orders, self._log.path, self._recipe, orders, urgent=batch.is_suspect)
        self._in_flight += 1

    def _order(self, job: Job) -> Order:
        """Follow the sources back to a start that was kept. Solves are repeatable, so the rest can be replayed."""
        start, via, number = None, [], job.source
        while number >= 0 and (source := self._log.solves[number]):
            if (start := self._starts.read(source.start)) is not None:
                break
            via.append(source.outcome.coalition)
            number = source.source
        return Order(job.coalition, start, tuple(reversed(via)), job.keep_start)

    def _receive(self, batch: Batch, result: list[Outcome] | WorkerCrash) -> list[tuple[Job, Solve]]:
        self._in_flight -= 1
        self._suspect_in_flight &= not batch.is_suspect
        if isinstance(result, WorkerCrash):
            if not batch.is_suspect:
                self._suspects += batch.jobs
                return []
            result = [Outcome(batch.jobs[0].coalition, failure=str(result))]
        finished = []
        for job, outcome in zip(batch.jobs, result, strict=True):
            self._solve_s = max(0.8 * self._solve_s + 0.2 * outcome.seconds, 1e-6)
            extent = Extent() if outcome.start is None else self._starts.append(outcome.start)
            finished.append((job, self._log.append(replace(outcome, start=None), job.source, job.is_retry, extent)))
        return finished
