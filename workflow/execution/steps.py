"""Runs algorithms that yield tasks on a pool, several at a time."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from ...solvers.outcome import SolveError
from ...solvers.planning.tasks import Steps, Task
from ..signals import StopRequest
from ..store.records import Records
from .dispatcher import WAIT_S
from .pool import Pool, WorkerCrash
from .tasks import attempt


@dataclass(eq=False)
class Running:
    name: str
    steps: Steps[Any]
    tasks: list[Task] | None = None
    results: dict[int, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Ticket:
    asker: Running
    position: int
    task: Task
    is_suspect: bool = False


class StepRunner:
    def __init__(self, pool: Callable[[], Pool], kept: Records, stop: StopRequest, tick: Callable[[], None]) -> None:
        """`kept` takes the results of the tasks that ask for it. `tick` is called regularly."""
        self._pool, self._kept, self._stop, self._tick = pool, kept, stop, tick
        self._waiting: deque[Ticket] = deque()
        self._suspects: deque[Ticket] = deque()
        self._sharers: dict[str | None, list[Ticket]] = {}
        """Who else waits for each named task that is under way."""
        self._in_flight = 0
        self._is_isolating = False

    def run(self, algorithms: Mapping[str, Steps[Any]]) -> Iterator[tuple[str, Any]]:
        """Each algorithm's name and its result, or its SolveError, as they end."""
        for name, steps in algorithms.items():
            yield from self._advance(Running(name, steps))
        while self._waiting or self._suspects or self._in_flight:
            self._stop.check(is_busy=self._in_flight > 0)
            pool = self._pool()
            if not self._stop.is_winding_down:
                self._submit(pool)
            self._tick()
            for ticket, result in pool.collect(WAIT_S, len(self._waiting)):
                self._in_flight -= 1
                if isinstance(result, WorkerCrash) and not ticket.is_suspect:
                    self._suspects.append(Ticket(ticket.asker, ticket.position, ticket.task, is_suspect=True))
                    continue
                if isinstance(result, WorkerCrash):
                    result = SolveError(f"{ticket.task.label}: {result}")
                elif ticket.task.keep_as and not isinstance(result, SolveError):
                    self._kept.put(ticket.task.keep_as, result)
                for each in (ticket, *self._sharers.pop(ticket.task.keep_as, ())):
                    each.asker.results[each.position] = result
                    yield from self._advance(each.asker)

    def _submit(self, pool: Pool) -> None:
        """Dask blames every task that a dying worker held, so a blamed task runs again with no other in flight."""
        self._is_isolating &= self._in_flight > 0
        if self._suspects and not self._in_flight:
            self._is_isolating = True
            self._send(pool, self._suspects.popleft())
        while self._waiting and self._in_flight < pool.capacity and not (self._suspects or self._is_isolating):
            self._send(pool, self._waiting.popleft())

    def _send(self, pool: Pool, ticket: Ticket) -> None:
        pool.submit(ticket, ticket.task.label, attempt, ticket.task)
        self._in_flight += 1

    def _advance(self, running: Running) -> Iterator[tuple[str, Any]]:
        while len(running.results) == len(running.tasks or ()):
            results = [running.results[at] for at in range(len(running.results))]
            try:
                if errors := [result for result in results if isinstance(result, SolveError)]:
                    running.tasks = running.steps.throw(errors[0])
                else:
                    running.tasks = next(running.steps) if running.tasks is None else running.steps.send(results)
            except StopIteration as end:
                yield running.name, end.value
                return
            except SolveError as error:
                yield running.name, error
                return
            running.results = {}
            for position, task in enumerate(running.tasks):
                if task.keep_as and (known := self._kept.get(task.keep_as)) is not None:
                    running.results[position] = known
                elif task.keep_as in self._sharers:
                    self._sharers[task.keep_as].append(Ticket(running, position, task))
                else:
                    self._waiting.append(Ticket(running, position, task))
                    if task.keep_as:
                        self._sharers[task.keep_as] = []
