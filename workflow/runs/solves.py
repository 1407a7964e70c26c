"""Runs a search's jobs on a pool: stored solves are reused, and short ones batched."""

import heapq
from collections import deque
from collections.abc import Callable
from dataclasses import replace

from ...solvers.outcome import Outcome
from ..execution.pool import Pool, WorkerCrash
from ..execution.signals import StopRequest
from ..execution.tasks import Order, solve_orders
from ..execution.traffic import Parcel, Traffic
from ..games.game import SolverRecipe
from ..games.search import Job, Search
from ..store.solve_log import Solve, SolveLog
from ..store.starts import Extent, StartFile

BATCH_S = 0.25
"""A Dask task costs a few milliseconds, which a batch of this length makes negligible."""
MAX_BATCH_SOLVES = 256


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
        self._unbatched: deque[Job] = deque()
        """The jobs of batches under which workers died."""
        self._solve_s = BATCH_S

    def run(self, search: Search, tick: Callable[[], None]) -> None:
        """`tick` is called between arrivals, to save and to show progress."""
        self._take_jobs(search)
        traffic = Traffic(self._pool, self._stop, tick)
        while self._waiting or self._unbatched or traffic.is_busy:
            finished = []
            for batch, result in traffic.exchange(self._parcels, self._backlog):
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
        return max(1, min(int(BATCH_S / self._solve_s), MAX_BATCH_SOLVES))

    def _backlog(self) -> int:
        return len(self._unbatched) + len(self._waiting) // self._batch_size()

    def _parcels(self, room: int, capacity: int) -> list[Parcel]:
        batches = [[self._unbatched.popleft()] for _ in range(min(room, len(self._unbatched)))]
        size = min(self._batch_size(), -(-len(self._waiting) // capacity))
        while self._waiting and len(batches) < room:
            batches.append([heapq.heappop(self._waiting) for _ in range(min(size, len(self._waiting)))])
        return [self._parcel(batch) for batch in batches]

    def _parcel(self, batch: list[Job]) -> Parcel:
        label = f"{'retry' if batch[0].is_retry else 'solve'}_{self._label}"
        arguments = (self._log.path, self._recipe, [self._order(job) for job in batch])
        return Parcel(batch, label, solve_orders, arguments, is_divisible=len(batch) > 1)

    def _order(self, job: Job) -> Order:
        """Follow the sources back to a start that was kept. Solves are repeatable, so the rest can be replayed."""
        start, via, number = None, [], job.source
        while number >= 0 and (source := self._log.solves[number]):
            if (start := self._starts.read(source.start)) is not None:
                break
            via.append(source.outcome.coalition)
            number = source.source
        return Order(job.coalition, start, tuple(reversed(via)), job.keep_start)

    def _receive(self, batch: list[Job], result: list[Outcome] | WorkerCrash) -> list[tuple[Job, Solve]]:
        if isinstance(result, WorkerCrash):
            if len(batch) > 1:
                self._unbatched += batch
                return []
            result = [Outcome(batch[0].coalition, failure=str(result))]
        finished = []
        for job, outcome in zip(batch, result, strict=True):
            self._solve_s = max(0.8 * self._solve_s + 0.2 * outcome.seconds, 1e-6)
            extent = Extent() if outcome.start is None else self._starts.append(outcome.start)
            finished.append((job, self._log.append(replace(outcome, start=None), job.source, job.is_retry, extent)))
        return finished
