"""The driver's view of its workers, and the functions that it runs on them."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

from cachetools import LRUCache

from ...solvers.outcome import Outcome, SolveError
from ...solvers.tasks import Task, WorkerCache
from ..errors import RunError
from ..games.game import SolverRecipe

MAX_PART_SOLVERS = 192
"""A worker keeps this many, of a game that has a solver for each part."""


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


class Request(NamedTuple):
    part: int
    coalition: int
    start: bytes | None
    via: tuple[int, ...]
    """Coalitions to solve first, each from the one before, to rebuild a start that was not kept."""
    keep_start: bool
    restarts: bool


def attempt(cache: WorkerCache, task: Task) -> Any:
    """The task's result, or its SolveError."""
    try:
        return task.function(cache, *task.arguments)
    except SolveError as error:
        return error
    except MemoryError:
        return SolveError(f"{task.label}: there is too little memory")


def solve_requests(
    cache: WorkerCache, name: str, recipes: SolverRecipe | Mapping[int, SolverRecipe], requests: list[Request]
) -> list[Outcome]:
    """`recipes` is one for all parts, or one for each."""

    def solver_of(part: int) -> Any:
        if callable(recipes):
            return cache.kept(name, lambda: recipes(cache))
        solvers: LRUCache[int, Any] = cache.kept(name, lambda: LRUCache(MAX_PART_SOLVERS))
        if part not in solvers:
            solvers[part] = recipes[part](cache)
        return solvers[part]

    outcomes = []
    for part, coalition, start, via, keep_start, restarts in requests:
        try:
            solver = solver_of(part)
            for earlier in via:
                start = solver.solve(earlier, start, part).start
            outcome = (solver.restart if restarts else solver.solve)(coalition, start, part)
        except RunError:
            raise  # only a solver in the driver, which hands out tasks itself, can be stopped like this
        except Exception as error:  # one solve's trouble, such as a lack of memory, must not end the others
            outcome = Outcome(coalition, failure=f"{type(error).__name__}: {error}")
        outcomes.append(outcome if keep_start else replace(outcome, start=None))
    return outcomes
