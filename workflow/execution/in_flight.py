"""The tasks in flight on a pool, and the search for the one that kills its workers."""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from ...solvers.tasks import Task
from .pool import Pool, WorkerCrash
from .signals import StopRequest
from .tasks import attempt

WAIT_S = 0.2


class Submission(NamedTuple):
    task: Task
    sender: Any
    position: int
    is_alone: bool = False


class InFlight:
    """Dask blames every task that a dying worker held, even one that waited or had just ended.

    So a blamed task runs again with no other in flight, and only then counts as the cause.
    """

    def __init__(self, pool: Callable[[], Pool], stop: StopRequest, tick: Callable[[], None]) -> None:
        """`pool` is called only once something must run. `tick` is called regularly, to save and to show progress."""
        self._pool, self._stop, self._tick = pool, stop, tick
        self._suspects: deque[Submission] = deque()
        self._count = 0
        self._is_isolating = False

    def __len__(self) -> int:
        return self._count + len(self._suspects)

    def exchange(
        self, take: Callable[[int], Submission | None], backlog: Callable[[], int]
    ) -> list[tuple[Submission, Any]]:
        """Submit what `take(capacity)` gives while there is room, and return the results that have arrived."""
        self._stop.check(is_busy=self._count > 0)
        pool = self._pool()
        while not self._stop.is_winding_down and (submission := self._next(take, pool.capacity)):
            pool.submit(submission, submission.task.label, attempt, submission.task)
            self._count += 1
        self._tick()
        with self._stop.abandoning_solves():
            results = pool.collect(WAIT_S, 0 if self._is_isolating else backlog()) if self._count else []
        arrivals = []
        for submission, result in results:
            self._count -= 1
            if isinstance(result, WorkerCrash) and not (submission.is_alone or submission.task.is_divisible):
                self._suspects.append(submission._replace(is_alone=True))
            else:
                arrivals.append((submission, result))
        return arrivals

    def _next(self, take: Callable[[int], Submission | None], capacity: int) -> Submission | None:
        if self._count and (self._suspects or self._is_isolating):
            return None
        self._is_isolating = bool(self._suspects)
        if self._is_isolating:
            return self._suspects.popleft()
        return take(capacity) if self._count < capacity else None
