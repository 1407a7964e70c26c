"""A Dask cluster on this machine's loopback interface."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from ...cases.errors import count_of
from ..errors import RunError
from .pool import Listener, Pool
from .scheduler import LOOPBACK, own_scheduler
from .threads import ONE_THREAD


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def local_pool(study: Any, worker_count: int, dashboard: str | None, listener: Listener) -> Iterator[Pool]:
    with ExitStack() as stack:
        workers = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.local_workers", str(worker_count)],
            stdin=subprocess.PIPE,
            env=os.environ | ONE_THREAD,
            start_new_session=True,  # Ctrl-C is for the driver, which saves first
        )
        assert workers.stdin is not None
        pipe = workers.stdin

        def stop_workers() -> None:
            pipe.close()
            workers.wait()

        def supervise(_demand: int) -> None:
            if workers.poll() is not None:
                raise RunError(f"the local workers ended with exit code {workers.returncode}")

        stack.callback(stop_workers)
        scheduler = stack.enter_context(own_scheduler(LOOPBACK, dashboard))
        stack.callback(stop_workers)  # first, so that the scheduler has nobody to wait for
        from .dask_pool import DaskPool

        pool = DaskPool(scheduler.client, study, supervise, min_threads=worker_count)
        supervise(0)
        os.write(pipe.fileno(), f"{scheduler.address}\n".encode())
        listener.announce(count_of(worker_count, "local worker"), scheduler.dashboard_link)
        yield pool
