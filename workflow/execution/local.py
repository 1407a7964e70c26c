"""A Dask cluster on this machine's loopback interface."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from ..errors import RunError
from .pool import Pool
from .scheduler import LOOPBACK, dashboard_address, quiet_dask
from .threads import ONE_THREAD


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def local_pool(study: Any, worker_count: int, announce: Callable[[str, str], None]) -> Iterator[Pool]:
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
        stack.enter_context(quiet_dask())
        from distributed import Client, LocalCluster

        from .dask_pool import DaskPool

        cluster = stack.enter_context(
            LocalCluster(n_workers=0, host=LOOPBACK, dashboard_address=dashboard_address(), silence_logs=False)
        )
        client = stack.enter_context(Client(cluster, set_as_default=False))
        stack.callback(stop_workers)  # first, so that the scheduler has nobody to wait for
        pool = DaskPool(client, study, supervise, least_threads=worker_count)
        supervise(0)
        os.write(pipe.fileno(), f"{cluster.scheduler_address}\n".encode())
        announce(f"{worker_count} local worker{'s' * (worker_count != 1)}", client.dashboard_link)
        yield pool
