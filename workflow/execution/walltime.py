"""A worker in a SLURM job leaves before the wall time, once its solve is done and handed over.

Dask's own `--lifetime` abandons the running task, which then restarts for ever if it is long.
"""

import asyncio
import os
import time
from collections.abc import Callable
from typing import Any

from distributed.core import Status

HANDOVER_S = 10.0


async def leave_in_time(worker: Any, longest_task_s: Callable[[], float]) -> None:
    """The job's script sets the two variables. Without them, the worker stays."""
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
