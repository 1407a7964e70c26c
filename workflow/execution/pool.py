"""The driver's view of its workers, and the functions that it runs on them."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from ...solvers.outcome import SolveError
from ...solvers.tasks import Task, WorkerCache


class WorkerCrash(SolveError):
    """In place of the result of a task whose workers kept dying."""

    def __init__(self, reason: str = "its worker died each time (a crash, or too little memory)") -> None:
        super().__init__(reason)


@dataclass
class Usage:
    core_hours: float = 0.0
    """Held for the run, whether or not a worker was up on them."""
    worker_hours: float = 0.0
    busy_hours: float = 0.0
    wall_hours: float = 0.0
    workers: int = 0
    worker_memory_mb: float = 0.0


class Listener(Protocol):
    def say(self, message: str) -> None: ...

    def announce(self, workers: str, dashboard_link: str) -> None:
        """Called once the pool is up, with a few words on its workers."""

    def warn(self, message: str) -> None:
        """Of a fault that the run outlives. `show` repeats it."""

    def wait_for(self, reason: str | None) -> None:
        """Why no worker is at work, or None once one is."""

    def account(self, usage: Usage, *, is_last: bool = False) -> None:
        """Called regularly. Raises FolderLost if the run must stop for that."""


class Pool(ABC):
    """Runs `function(cache, *arguments)`, and hands each result back with the ticket it was submitted under."""

    @property
    @abstractmethod
    def capacity(self) -> int:
        """How many tasks should be in flight."""

    @abstractmethod
    def submit(self, ticket: Any, label: str, function: Callable[..., Any], *arguments: Any) -> None: ...

    @abstractmethod
    def collect(self, timeout_s: float, backlog: int = 0) -> list[tuple[Any, Any]]:
        """The results so far, waiting a while if there are none. `backlog` is how many more tasks could start now."""


class InProcessPool(Pool):
    def __init__(self, study: Any) -> None:
        self._cache = WorkerCache(study)
        self._tasks: deque[tuple[Any, Callable[..., Any], tuple[Any, ...]]] = deque()

    @property
    def capacity(self) -> int:
        return 1

    def submit(self, ticket: Any, label: str, function: Callable[..., Any], *arguments: Any) -> None:
        self._tasks.append((ticket, function, arguments))

    def collect(self, timeout_s: float, backlog: int = 0) -> list[tuple[Any, Any]]:
        if not self._tasks:
            return []
        ticket, function, arguments = self._tasks.popleft()
        return [(ticket, function(self._cache, *arguments))]


def attempt(cache: WorkerCache, task: Task) -> Any:
    """The task's result, or its SolveError."""
    try:
        return task.function(cache, *task.arguments)
    except SolveError as error:
        return error
    except MemoryError:
        return SolveError(f"{task.label}: there is too little memory")
