"""Tasks on a Dask cluster, whoever started it."""

import asyncio
import os
import queue
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any, NamedTuple

from distributed import Client, Future, KilledWorker, SchedulerPlugin, WorkerPlugin, get_worker
from distributed.core import Status
from distributed.protocol import pickle

from ...solvers.tasks import WorkerCache
from ..errors import FolderLost, RunError
from .machine import peak_memory_mb
from .pool import Listener, Pool, Usage, WorkerCrash

HANDOVER_S = 10.0


async def leave_in_time(worker: Any, longest_task_s: Callable[[], float]) -> None:
    """A worker in a SLURM job leaves before the wall time, once its solve is done and handed over.

    The job's script sets the two variables. Dask's own `--lifetime` abandons the running task, which then restarts
    for ever if it is long.
    """
    if "GRIDWORTH_JOB_ENDS_AT" not in os.environ:
        return
    ends_at, margin_s = float(os.environ["GRIDWORTH_JOB_ENDS_AT"]), float(os.environ["GRIDWORTH_LEAVE_BEFORE_S"])
    while worker.status != Status.running or time.time() + max(margin_s, 1.5 * longest_task_s()) < ends_at:
        await asyncio.sleep(0.2)
    worker.status = Status.closing_gracefully  # it now starts no task, and is given none
    while worker.state.executing_count:
        await asyncio.sleep(0.2)
    deadline = time.monotonic() + HANDOVER_S
    while len(worker.data) and time.monotonic() < deadline:  # the driver releases each result that it has fetched
        await asyncio.sleep(0.2)
    await worker.close(nanny=True, reason="wall-time")


TASKS_PER_THREAD = 2
"""One running and one waiting, so that no worker idles while its result travels."""
SURVEY_INTERVAL_S = 0.5
MAX_FETCH_S = 120.0
RESULT_TOPIC = "gridworth-result"
FIREWALL = "Does a firewall keep the scheduler from connecting to its workers? --cluster needs no such connection"

Supervisor = Callable[[int], int]
"""Called regularly with the number of tasks that could run now, it returns the number of cores that the run holds. It
may resize the cluster, or raise RunError."""


class Answer(NamedTuple):
    result: Any
    seconds: float = 0.0
    memory_mb: float = 0.0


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


class Watch(SchedulerPlugin):
    """What the driver learns from a scheduler in its own process. The hooks run on the scheduler's thread."""

    def __init__(self) -> None:
        self._workers: dict[str, Any] = {}
        self.on_answer: Callable[[str, bytes], None] = lambda key, answer: None

    def tasks_by_worker(self) -> dict[str, int]:
        return {str(worker.name): len(worker.processing) for worker in self._workers.copy().values()}

    def add_worker(self, scheduler: Any, worker: str) -> None:
        self._workers[worker] = scheduler.workers[worker]

    def remove_worker(self, scheduler: Any, worker: str, **_: Any) -> None:
        self._workers.pop(worker, None)

    def log_event(self, topic: str, msg: Any) -> None:
        if topic == RESULT_TOPIC:
            self.on_answer(msg["key"], msg.pop("answer"))  # the scheduler keeps its latest events


class DaskPool(Pool):
    """With our own scheduler, results come over the connections that the workers have opened, since a firewall may
    allow no others. Another scheduler fetches them from its workers."""

    def __init__(
        self, client: Client, study: Any, listener: Listener, own: Watch | None = None, min_threads: int = 1
    ) -> None:
        self._client, self._listener, self._own, self._min_threads = client, listener, own, min_threads
        self._name = f"gridworth-{uuid.uuid4().hex}"
        self._in_flight: dict[str, tuple[Any, Future[Any]]] = {}
        self._done_since: dict[str, float] = {}
        self._presumed_hours: dict[str, float] = {}
        """How long each task in flight seems to have run. That counts as busy until its answer gives the true time."""
        self._arrivals: queue.SimpleQueue[tuple[str, Answer | bytes | BaseException]] = queue.SimpleQueue()
        self._supervise: Supervisor = lambda _: self.thread_count
        self._usage, self._counted_at = Usage(), time.monotonic()
        self.thread_count, self._core_count, self._surveyed_at = 0, 0, -SURVEY_INTERVAL_S
        if own:
            own.on_answer = lambda key, answer: self._arrivals.put((key, answer))
        try:
            client.register_plugin(StudyPlugin(study), name=self._name)
        except (ImportError, AttributeError, RuntimeError) as error:
            raise RunError(f"the Dask cluster cannot load the study; has it the same gridworth? ({error})") from None
        except OSError as error:
            raise RunError(f"the study cannot be sent to the workers: {error}. {FIREWALL}") from None

    @contextmanager
    def supervised(self, supervise: Supervisor) -> Iterator[None]:
        self._supervise = supervise
        try:
            yield
        finally:
            self._count_time()
            with suppress(OSError, FolderLost):  # either is then the error that ends the run
                self._listener.account(self._usage, is_last=True)

    @property
    def capacity(self) -> int:
        return TASKS_PER_THREAD * max(self.thread_count, self._min_threads)

    def submit(self, ticket: Any, label: str, function: Callable[..., Any], *arguments: Any) -> None:
        # The dashboard groups tasks by what stands before the hexadecimal part of their keys.
        key = f"{label}-{uuid.uuid4().hex}"
        future = self._client.submit(_Call(self._name, function, arguments, key if self._own else None), key=key)
        self._in_flight[key] = ticket, future
        if self._own:
            future.add_done_callback(lambda done: None if done.status == "finished" else self._fetch_soon(key, done))
        else:
            self._fetch_soon(key, future)

    def collect(self, timeout_s: float, backlog: int = 0) -> list[tuple[Any, Any]]:
        if time.monotonic() - self._surveyed_at >= SURVEY_INTERVAL_S:
            self._survey(backlog)
        arrivals = []
        with suppress(queue.Empty):
            arrivals.append(self._arrivals.get(timeout=timeout_s))
            while True:
                arrivals.append(self._arrivals.get_nowait())
        results: list[tuple[Any, Any]] = []
        for key, arrival in arrivals:
            if key not in self._in_flight:
                continue  # Dask ran it again, because its worker left just after it had answered
            if isinstance(arrival, BaseException):
                if results:  # let the driver store these first
                    self._arrivals.put((key, arrival))
                    continue
                raise RunError(f"Dask could not run a task: {type(arrival).__name__}: {arrival}") from arrival
            answer = arrival if isinstance(arrival, Answer) else pickle.loads(arrival)
            ticket, future = self._in_flight.pop(key)
            future.release()  # a future that is still held would be computed again when its worker leaves
            results.append((ticket, answer.result))
            self._usage.busy_hours += answer.seconds / 3600 - self._presumed_hours.pop(key, 0.0)
            self._usage.worker_memory_mb = max(self._usage.worker_memory_mb, answer.memory_mb)
        return results

    def withdraw(self) -> None:
        """Leave a cluster that goes on without this study."""
        with suppress(OSError, RuntimeError, ValueError):
            if self._client.status == "running":
                self._client.cancel([future for _, future in self._in_flight.values()])
                self._client.unregister_worker_plugin(self._name)

    def _survey(self, backlog: int) -> None:
        self._count_time()
        self._listener.account(self._usage)
        try:
            if self._client.status != "running":
                raise OSError(f"the client is {self._client.status}")
            self.thread_count = len(self._own.tasks_by_worker()) if self._own else sum(self._client.nthreads().values())
        except OSError as error:
            raise RunError(f"the connection to the Dask scheduler was lost: {error}") from None
        self._core_count = self._supervise(backlog + len(self._in_flight))
        now = self._surveyed_at = time.monotonic()
        if not self._own and self._arrivals.empty():
            done = (key for key, (_, future) in self._in_flight.items() if future.status == "finished")
            self._done_since = {key: self._done_since.get(key, now) for key in done}
            if now - min(self._done_since.values(), default=now) > MAX_FETCH_S:
                raise RunError(f"a task ended {MAX_FETCH_S:g} s ago, and its result has not come. {FIREWALL}")

    def _count_time(self) -> None:
        usage, hours = self._usage, (time.monotonic() - self._counted_at) / 3600
        self._counted_at += 3600 * hours
        threads = len(self._own.tasks_by_worker()) if self._own else self.thread_count
        usage.wall_hours += hours
        usage.core_hours += hours * max(self._core_count, threads)
        usage.worker_hours += hours * (threads + self.thread_count) / 2
        usage.workers = max(usage.workers, threads)
        for key in islice(self._in_flight, min(threads, self.thread_count)):
            self._presumed_hours[key] = self._presumed_hours.get(key, 0.0) + hours
            usage.busy_hours += hours

    def _fetch_soon(self, key: str, future: "Future[Any]") -> None:
        """On the client's own loop, so that the driver never blocks on a result whose worker has just died."""

        async def fetch() -> None:
            try:
                answer = await future
            except KilledWorker:
                answer = Answer(WorkerCrash())
            except (Exception, asyncio.CancelledError) as error:
                answer = error
            self._arrivals.put((key, answer))

        if key in self._in_flight:
            self._client.loop.add_callback(fetch)  # type: ignore[union-attr]


class _Call:
    """A function with its arguments, in a form that Dask does not search for keys and futures."""

    def __init__(
        self, plugin_name: str, function: Callable[..., Any], arguments: tuple[Any, ...], send_as: str | None
    ) -> None:
        self.plugin_name, self.function, self.arguments, self.send_as = plugin_name, function, arguments, send_as

    def __call__(self) -> Answer | None:
        worker: Any = get_worker()
        plugin, began = worker.plugins[self.plugin_name], time.monotonic()
        result = self.function(plugin.cache, *self.arguments)
        answer = Answer(result, time.monotonic() - began, peak_memory_mb())
        plugin.longest_task_s = max(plugin.longest_task_s, answer.seconds)
        if self.send_as is None:
            return answer
        worker.log_event(RESULT_TOPIC, {"key": self.send_as, "answer": pickle.dumps(answer)})
        return None
