"""A Dask cluster on this machine's loopback interface, which takes only those who hold the run's keys."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from ...cases.errors import count_of
from ..errors import RunError
from .keys import Keys
from .machine import ONE_THREAD
from .scheduler import LOOPBACK, own_scheduler

if TYPE_CHECKING:
    from .pool import Listener, Pool


class _LocalWorkers:
    """The process of `local_workers`. It makes the run's keys, so that the driver need not load the library for it."""

    def __init__(self, count: int) -> None:
        reading, writing = os.pipe()
        self._keys_pipe = os.fdopen(reading)
        with os.fdopen(writing, "w"):
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", f"{__package__}.local_workers", str(count), str(writing)],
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

    def connect(self, scheduler_address: str) -> None:
        assert self._process.stdin is not None
        self.check()
        os.write(self._process.stdin.fileno(), f"{scheduler_address}\n".encode())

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


_started_early: dict[int, _LocalWorkers] = {}


@contextmanager
def workers_loading(count: int) -> Iterator[None]:
    """Lets the workers of a later `local_pool` load their libraries while this process loads its own."""
    _started_early[count] = _LocalWorkers(count)
    try:
        yield
    finally:
        if unused := _started_early.pop(count, None):
            unused.kill()


@contextmanager
def local_pool(study: Any, worker_count: int, dashboard: str | None, listener: "Listener") -> "Iterator[Pool]":
    def supervise(_demand: int) -> int:
        workers.check()
        return worker_count

    with ExitStack() as stack:
        workers = _started_early.pop(worker_count, None) or _LocalWorkers(worker_count)
        stack.callback(workers.stop)
        scheduler = stack.enter_context(own_scheduler(LOOPBACK, dashboard, workers.read_keys()))
        stack.callback(workers.stop)  # first, so that the scheduler has nobody to wait for
        from .dask_pool import DaskPool

        pool = DaskPool(scheduler.client, study, listener, scheduler, min_threads=worker_count)
        stack.enter_context(pool.supervised(supervise))
        workers.connect(scheduler.address)
        listener.announce(count_of(worker_count, "local worker"), scheduler.dashboard_link)
        yield pool
