"""A Dask cluster on this machine's loopback interface, which takes only those who hold the run's keys.

Its workers are kept alive by a process that runs this module. That process writes the keys to the file descriptor in
its argument, and reads the scheduler's address and the number of workers from standard input. It ends with its workers
when that input closes, so also when the driver is killed. Dask's own nannies start a new interpreter for each worker
only after the scheduler is up, and import the user's script again in each. This one loads everything once, while the
driver is still starting the scheduler, and then forks.
"""

import asyncio
import gc
import json
import logging
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from multiprocessing.connection import wait
from typing import TYPE_CHECKING, Any

from ...cases.errors import count_of
from ..errors import RunError
from .machine import ONE_THREAD
from .scheduler import LOOPBACK, SAMPLING_SETTINGS, Keys, new_keys, own_scheduler

if TYPE_CHECKING:
    from .pool import Listener, Pool
PRELOADED = (
    *(".access", ".dask_pool", "..kinds", "..runs.run"),
    *("...solvers.backends.engine", "...solvers.projects.portfolio", "pyomo.core"),
)
"""What each worker would otherwise load for itself."""
MAX_FAILED_STARTS = 5
FAILED_TO_START = 3
"""An exit code."""


class _LocalWorkers:
    """The process that keeps the workers. It also makes the run's keys, which spares the driver that library."""

    def __init__(self) -> None:
        reading, writing = os.pipe()
        self._keys_pipe = os.fdopen(reading)
        with os.fdopen(writing, "w"):
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(writing)],
                stdin=subprocess.PIPE,
                pass_fds=[writing],
                env=os.environ | ONE_THREAD,
                start_new_session=True,  # Ctrl-C is for the driver, which saves first
            )

    def read_keys(self) -> Keys:
        if not (text := self._keys_pipe.read()):
            self._process.wait()
            self.check()
        return Keys(*json.loads(text))

    def connect(self, scheduler_address: str, count: int) -> None:
        assert self._process.stdin is not None
        self.check()
        os.write(self._process.stdin.fileno(), f"{scheduler_address} {count}\n".encode())

    def check(self) -> None:
        if self._process.poll() is not None:
            raise RunError(f"the local workers ended with exit code {self._process.returncode}")

    def stop(self) -> None:
        assert self._process.stdin is not None
        self._process.stdin.close()
        self._process.wait()
        self._keys_pipe.close()

    def kill(self) -> None:
        self._process.kill()
        self.stop()


_started_early: list[_LocalWorkers] = []


@contextmanager
def workers_loading() -> Iterator[None]:
    """Lets the workers of a later `local_pool` load their libraries while this process loads its own."""
    _started_early.append(_LocalWorkers())
    try:
        yield
    finally:
        if _started_early:
            _started_early.pop().kill()


@contextmanager
def local_pool(study: Any, worker_count: int, dashboard: str | None, listener: "Listener") -> "Iterator[Pool]":
    def supervise(_demand: int) -> int:
        workers.check()
        return worker_count

    with ExitStack() as stack:
        workers = _started_early.pop() if _started_early else _LocalWorkers()
        stack.callback(workers.stop)
        scheduler = stack.enter_context(own_scheduler(LOOPBACK, dashboard, workers.read_keys()))
        stack.callback(workers.stop)  # first, so that the scheduler has nobody to wait for
        from .dask_pool import DaskPool

        pool = DaskPool(scheduler.client, study, listener, scheduler.watch, min_threads=worker_count)
        stack.enter_context(pool.supervised(supervise))
        workers.connect(scheduler.address, worker_count)
        listener.announce(count_of(worker_count, "local worker"), scheduler.dashboard_link)
        yield pool


def serve(address: str, keys: Keys, scratch: str) -> None:
    import dask

    from .access import Tls, WorkerWithoutHttp

    async def work() -> None:
        guarded: dict[str, Any] = {"host": "127.0.0.1", "security": Tls.demanding(keys)}
        try:
            worker = await WorkerWithoutHttp(
                address, nthreads=1, memory_limit=0, local_directory=scratch, death_timeout=30, **guarded
            )
        except Exception as error:
            print(f"a local worker could not start: {error}", file=sys.stderr)
            os._exit(FAILED_TO_START)
        await worker.finished()

    def end_with_parent(parent: int) -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=end_with_parent, args=(os.getppid(),), daemon=True).start()
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    dask.config.set(SAMPLING_SETTINGS)
    gc.set_threshold(100_000, 20, 20)
    asyncio.run(work())


def keep_alive(count: int, address: str, keys: Keys, scratch: str) -> int:
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    workers: list[Any] = []
    failed_starts = 0
    try:
        while failed_starts < MAX_FAILED_STARTS:
            while len(workers) < count:
                workers.append(context.Process(target=serve, args=(address, keys, scratch)))
                workers[-1].start()
            ended = wait([sys.stdin.fileno(), *(worker.sentinel for worker in workers)])
            if sys.stdin.fileno() in ended:
                return 0
            for worker in [worker for worker in workers if worker.sentinel in ended]:
                worker.join()
                failed_starts += worker.exitcode == FAILED_TO_START
                workers.remove(worker)
        return 1
    finally:
        for worker in workers:
            worker.kill()
        for worker in workers:
            worker.join()


def main() -> None:
    gc.disable()
    keys = new_keys()
    with suppress(BrokenPipeError), os.fdopen(int(sys.argv[1]), "w") as pipe:  # the driver may have ended already
        json.dump(keys, pipe)
    for module in PRELOADED:
        import_module(module, __package__)
    gc.freeze()
    gc.enable()
    exit_code = 0
    if order := sys.stdin.readline().split():
        address, count = order
        scratch = tempfile.mkdtemp(prefix="gridworth-")
        try:
            exit_code = keep_alive(int(count), address, keys, scratch)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    os._exit(exit_code)


if __name__ == "__main__":
    main()
