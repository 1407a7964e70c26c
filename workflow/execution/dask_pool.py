"""Tasks on a Dask cluster, whoever started it."""

import asyncio
import queue
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from distributed import Client, Future, KilledWorker, WorkerPlugin, get_worker
from distributed.core import Status

from ...solvers.tasks import WorkerCache
from ..errors import RunError
from .pool import Pool, WorkerCrash
from .walltime import leave_in_time

TASKS_PER_THREAD = 2
"""One running and one waiting, so that no worker idles while its result travels."""
SURVEY_INTERVAL_S = 0.5

Supervisor = Callable[[int], None]
"""Called regularly with the number of tasks that could run now. It may resize the cluster, or raise RunError."""


class StudyPlugin(WorkerPlugin):
    """Carries the study to each worker once, and to workers that join later."""

    def __init__(self, study: Any) -> None:
        self.cache = WorkerCache(study)
        self.longest_task_s = 0.0

    def setup(self, worker: Any) -> None:
        self._leaving = asyncio.create_task(leave_in_time(worker, lambda: self.longest_task_s))

    def teardown(self, worker: Any) -> None:
        if worker.status == Status.running:
            self._leaving.cancel()


class DaskPool(Pool):
    def __init__(self, client: Client, study: Any, supervise: Supervisor, min_threads: int = 1) -> None:
        self._client, self._supervise, self._min_threads = client, supervise, min_threads
        self._loop = client.loop.asyncio_loop  # type: ignore[union-attr]
        self._name = f"gridworth-{uuid.uuid4().hex}"
        self._in_flight: dict[str, tuple[Any, Future[Any]]] = {}
        self._arrivals: queue.SimpleQueue[tuple[str, Any, bool]] = queue.SimpleQueue()
        self.thread_count, self._surveyed_at = 0, -SURVEY_INTERVAL_S
        try:
            client.register_plugin(StudyPlugin(study), name=self._name)
        except (ImportError, AttributeError, RuntimeError) as error:
            raise RunError(f"the Dask cluster cannot load the study; has it the same gridworth? ({error})") from None

    @property
    def capacity(self) -> int:
        return TASKS_PER_THREAD * max(self.thread_count, self._min_threads)

    def submit(self, ticket: Any, label: str, function: Callable[..., Any], *arguments: Any) -> None:
        # The dashboard groups tasks by what stands before the hexadecimal part of their keys.
        key = f"{label}-{uuid.uuid4().hex}"
        future = self._client.submit(_Call(self._name, function, arguments), key=key)
        self._in_flight[key] = ticket, future
        asyncio.run_coroutine_threadsafe(self._fetch(key, future), self._loop)

    def collect(self, timeout_s: float, backlog: int = 0) -> list[tuple[Any, Any]]:
        if time.monotonic() - self._surveyed_at >= SURVEY_INTERVAL_S:
            self._survey(backlog)
        arrivals = []
        with suppress(queue.Empty):
            arrivals.append(self._arrivals.get(timeout=timeout_s))
            while True:
                arrivals.append(self._arrivals.get_nowait())
        results: list[tuple[Any, Any]] = []
        for key, result, is_trouble in arrivals:
            if is_trouble:
                if results:  # let the driver store these first
                    self._arrivals.put((key, result, is_trouble))
                    continue
                raise RunError(f"Dask could not run a task: {type(result).__name__}: {result}") from result
            ticket, future = self._in_flight.pop(key)
            future.release()  # a future that is still held would be computed again when its worker leaves
            results.append((ticket, result))
        return results

    def withdraw(self) -> None:
        """Leave a cluster that goes on without this study."""
        with suppress(OSError, RuntimeError, ValueError):
            if self._client.status == "running":
                self._client.cancel([future for _, future in self._in_flight.values()])
                self._client.unregister_worker_plugin(self._name)

    def _survey(self, backlog: int) -> None:
        try:
            if self._client.status != "running":
                raise OSError(f"the client is {self._client.status}")
            self.thread_count = sum(self._client.nthreads().values())
        except OSError as error:
            raise RunError(f"the connection to the Dask scheduler was lost: {error}") from None
        self._supervise(backlog + len(self._in_flight))
        self._surveyed_at = time.monotonic()

    async def _fetch(self, key: str, future: "Future[Any]") -> None:
        """On the client's own loop, so that the driver never blocks on a result whose worker has just died."""
        try:
            self._arrivals.put((key, await future, False))
        except KilledWorker:
            self._arrivals.put((key, WorkerCrash(), False))
        except (Exception, asyncio.CancelledError) as error:
            self._arrivals.put((key, error, True))


class _Call:
    """A function with its arguments, in a form that Dask does not search for keys and futures."""

    def __init__(self, plugin_name: str, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.plugin_name, self.function, self.arguments = plugin_name, function, arguments

    def __call__(self) -> Any:
        plugin: Any = get_worker().plugins[self.plugin_name]
        began = time.monotonic()
        result = self.function(plugin.cache, *self.arguments)
        plugin.longest_task_s = max(plugin.longest_task_s, time.monotonic() - began)
        return result
