"""An algorithm of many solves, written without knowing where they run.

It is a generator that yields a list of independent tasks, and is sent their results. The workflow hands those tasks
to Dask, and `run_here` does them one by one.
"""

import threading
from collections import defaultdict
from collections.abc import Callable, Generator, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias, TypeVar

from cachetools import LRUCache

from .outcome import SolveError

Result = TypeVar("Result")
MAX_KEPT = 64


class WorkerCache:
    """A worker's copy of the study, and the solvers and models built from it. Each thread has its own."""

    def __init__(self, study: Any) -> None:
        self.study = study
        self._by_thread: defaultdict[int, LRUCache[Hashable, Any]] = defaultdict(partial(LRUCache, MAX_KEPT))

    def kept(self, key: Hashable, build: Callable[[], Result]) -> Result:
        """Built on first use. What has gone unused for longest makes room."""
        built = self._by_thread[threading.get_ident()]
        if key not in built:
            built[key] = build()
        return built[key]


@dataclass(frozen=True)
class Task:
    label: str
    """Its name on the dashboard."""
    function: Callable[..., Any]
    """Takes a WorkerCache and the arguments. Its result must depend on nothing else."""
    arguments: tuple[Any, ...] = ()
    keep_as: str | None = None
    """A name under which the result, which must then be JSON data, is stored for a resumed run."""
    is_divisible: bool = False
    """Whether its sender answers a crash of the worker by sending its pieces one by one."""
    amount: int = 1
    unit: str = ""
    """For the progress display: it works on `amount` of these, such as "outage states"."""


Steps: TypeAlias = Generator[list[Task], list[Any], Result]
"""If a task raises a SolveError, that is raised where it was yielded."""


def one(task: Task) -> Steps[Any]:
    [result] = yield [task]
    return result


def together(algorithms: Sequence[Steps[Result]]) -> Steps[list[Result]]:
    """Run several algorithms side by side, in step."""
    results: dict[int, Result] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(algorithms)))
    while True:
        asked = {}
        for at, answer in answers.items():
            try:
                asked[at] = algorithms[at].send(answer)
            except StopIteration as end:
                results[at] = end.value
        if not asked:
            return [results[at] for at in range(len(algorithms))]
        done = iter((yield [task for tasks in asked.values() for task in tasks]))
        answers = {at: [next(done) for _ in tasks] for at, tasks in asked.items()}


def with_each_task(steps: Steps[Result], change: Callable[[Task], Task]) -> Steps[Result]:
    """The same algorithm, whose tasks are changed before they run."""
    try:
        tasks = next(steps)
        while True:
            try:
                answer = yield [change(task) for task in tasks]
            except SolveError as error:
                tasks = steps.throw(error)
            else:
                tasks = steps.send(answer)
    except StopIteration as end:
        return end.value


def run_here(steps: Steps[Result], cache: WorkerCache) -> Result:
    try:
        tasks = next(steps)
        while True:
            try:
                answer = [task.function(cache, *task.arguments) for task in tasks]
            except SolveError as error:
                tasks = steps.throw(error)
            else:
                tasks = steps.send(answer)
    except StopIteration as end:
        return end.value
