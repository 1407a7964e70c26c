"""A Dask cluster on this machine's loopback interface."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from ...cases.errors import count_of
from ..errors import RunError
from .scheduler import LOOPBACK, own_scheduler
from .threads import ONE_THREAD

if TYPE_CHECKING:
    from .pool import Listener, Pool

_started_early: "dict[int, subprocess.Popen[bytes]]" = {}


def _start_workers(count: int) -> "subprocess.Popen[bytes]":
    return subprocess.Popen(
        [sys.executable, "-P", "-m", f"{__package__}.local_workers", str(count)],
        stdin=subprocess.PIPE,
        env=os.environ | ONE_THREAD,
        start_new_session=True,  # Ctrl-C is for the driver, which saves first
    )


@contextmanager
def workers_loading(count: int) -> Iterator[None]:
    """Lets the workers of a later `local_pool` load their libraries while this process loads its own."""
    _started_early[count] = _start_workers(count)
    try:
        yield
    finally:
        if unused := _started_early.pop(count, None):
            with unused:
                unused.kill()


@contextmanager
def local_pool(study: Any, worker_count: int, dashboard: str | None, listener: "Listener") -> "Iterator[Pool]":
    with ExitStack() as stack:
        workers = _started_early.pop(worker_count, None) or _start_workers(worker_count)
        assert workers.stdin is not None
        pipe = workers.stdin

        def stop_workers() -> None:
            pipe.close()
            workers.wait()

        def supervise(_demand: int) -> int:
            if workers.poll() is not None:
                raise RunError(f"the local workers ended with exit code {workers.returncode}")
            return worker_count

        stack.callback(stop_workers)
        scheduler = stack.enter_context(own_scheduler(LOOPBACK, dashboard))
        stack.callback(stop_workers)  # first, so that the scheduler has nobody to wait for
        from .dask_pool import DaskPool

        pool = DaskPool(scheduler.client, study, listener, scheduler, min_threads=worker_count)
        stack.enter_context(pool.supervised(supervise))
        supervise(0)
        os.write(pipe.fileno(), f"{scheduler.address}\n".encode())
        listener.announce(count_of(worker_count, "local worker"), scheduler.dashboard_link)
        yield pool
