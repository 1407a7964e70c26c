"""Runs algorithms that yield tasks on a pool, several at a time, and finds the task that kills its workers."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from ...solvers.outcome import SolveError
from ...solvers.tasks import Steps, Task
from .pool import Pool, WorkerCrash, attempt
from .signals import StopRequest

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


class Memory(Protocol):
    """Keeps results for a resumed run."""

    def recall(self, task: Task) -> Any:
        """None if the task's result is not here."""

    def keep(self, task: Task, result: Any) -> None: ...


@dataclass(eq=False)
class Running:
    name: Any
    steps: Steps[Any]
    memory: Memory | None
    tasks: list[Task] | None = None
    results: dict[int, Any] = field(default_factory=dict)
    round: int = 0

    def progress(self) -> str:
        """Such as "round 2, 120 of 582 outage states". Empty if the tasks do not say what they work on."""
        tasks = self.tasks or []
        if not (tasks and tasks[0].unit):
            return ""
        done, total = sum(tasks[at].amount for at in self.results), sum(task.amount for task in tasks)
        return f"round {self.round}, {done:,} of {total:,} {tasks[0].unit}"


class StepRunner:
    def __init__(self, pool: Callable[[], Pool], stop: StopRequest, tick: Callable[[], None]) -> None:
        """`tick` is called regularly."""
        self._in_flight = InFlight(pool, stop, tick)
        self._waiting: deque[Submission] = deque()
        self._sharers: dict[str | None, list[Submission]] = {}
        """Who else waits for each named task that is under way."""
        self._ended: list[tuple[Any, Any]] = []
        self.running: list[Running] = []

    def run(self, algorithms: Mapping[str, Steps[Any]], memory: Memory, coming: int = 0) -> Iterator[tuple[str, Any]]:
        """Each algorithm's name and its result, or its SolveError, as they end. `coming` is how many tasks will follow
        them, for which a cluster can already queue."""
        for name, steps in algorithms.items():
            self.start(name, steps, memory)
        while self.is_busy:
            yield from self.wait(backlog=lambda: coming)

    @property
    def is_busy(self) -> bool:
        return bool(self.running or self._ended)

    def start(self, name: Any, steps: Steps[Any], memory: Memory | None = None) -> None:
        self.running.append(Running(name, steps, memory))
        self._advance(self.running[-1])

    def wait(
        self, start_more: Callable[[int], bool] = lambda _: False, backlog: Callable[[], int] = int
    ) -> list[tuple[Any, Any]]:
        """The algorithms that end within a moment. When a worker has nothing to do, `start_more(capacity)` may start
        another. `backlog` says how many more it could start."""

        def take(capacity: int) -> Submission | None:
            while not self._waiting and start_more(capacity):
                pass
            return self._waiting.popleft() if self._waiting else None

        if not self._ended:
            for submission, result in self._in_flight.exchange(take, lambda: len(self._waiting) + backlog()):
                self._receive(submission, result)
        ended, self._ended = self._ended, []
        return ended

    def _receive(self, submission: Submission, result: Any) -> None:
        task, memory = submission.task, submission.sender.memory
        if isinstance(result, WorkerCrash):
            result = WorkerCrash(f"{task.label}: {result}")
        elif memory and not isinstance(result, SolveError):
            memory.keep(task, result)
        for each in (submission, *self._sharers.pop(task.keep_as, ())):
            each.sender.results[each.position] = result
            self._advance(each.sender)

    def _advance(self, running: Running) -> None:
        while len(running.results) == len(running.tasks or ()):
            results = [running.results[at] for at in range(len(running.results))]
            try:
                if errors := [result for result in results if isinstance(result, SolveError)]:
                    running.tasks = running.steps.throw(errors[0])
                else:
                    running.tasks = next(running.steps) if running.tasks is None else running.steps.send(results)
            except (StopIteration, SolveError) as end:
                self.running.remove(running)
                self._ended.append((running.name, end.value if isinstance(end, StopIteration) else end))
                return
            running.results, running.round = {}, running.round + 1
            for position, task in enumerate(running.tasks):
                if running.memory and (known := running.memory.recall(task)) is not None:
                    running.results[position] = known
                elif task.keep_as in self._sharers:
                    self._sharers[task.keep_as].append(Submission(task, running, position))
                else:
                    self._waiting.append(Submission(task, running, position))
                    if task.keep_as:
                        self._sharers[task.keep_as] = []
