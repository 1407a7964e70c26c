"""Runs algorithms that yield tasks on a pool, several at a time."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from ...solvers.outcome import SolveError
from ...solvers.tasks import Steps, Task
from ..store.records import Records
from .pool import Pool, WorkerCrash
from .signals import StopRequest
from .tasks import attempt
from .traffic import Parcel, Traffic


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


class StepRunner:
    def __init__(self, pool: Callable[[], Pool], kept: Records, stop: StopRequest, tick: Callable[[], None]) -> None:
        """`kept` takes the results of the tasks that ask for it. `tick` is called regularly."""
        self._traffic, self._kept = Traffic(pool, stop, tick), kept
        self._waiting: deque[Ticket] = deque()
        self._sharers: dict[str | None, list[Ticket]] = {}
        """Who else waits for each named task that is under way."""

    def run(self, algorithms: Mapping[str, Steps[Any]]) -> Iterator[tuple[str, Any]]:
        """Each algorithm's name and its result, or its SolveError, as they end."""
        for name, steps in algorithms.items():
            yield from self._advance(Running(name, steps))
        while self._waiting or self._traffic.is_busy:
            for ticket, result in self._traffic.exchange(self._parcels, lambda: len(self._waiting)):
                if isinstance(result, WorkerCrash):
                    result = SolveError(f"{ticket.task.label}: {result}")
                elif ticket.task.keep_as and not isinstance(result, SolveError):
                    self._kept.put(ticket.task.keep_as, result)
                for each in (ticket, *self._sharers.pop(ticket.task.keep_as, ())):
                    each.asker.results[each.position] = result
                    yield from self._advance(each.asker)

    def _parcels(self, room: int, _capacity: int) -> list[Parcel]:
        tickets = [self._waiting.popleft() for _ in range(min(room, len(self._waiting)))]
        return [Parcel(ticket, ticket.task.label, attempt, (ticket.task,)) for ticket in tickets]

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
