"""The Dask workers of one SLURM task: `python -m gridworth.workflow.cluster.worker ADDRESS ...`.

It differs from `dask worker` in its TLS settings, in serving no HTTP, and in naming the node in each worker's name.
Each worker has a nanny, which restarts it after a crash.
"""

import argparse
import asyncio
import os
import signal
import socket
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

import dask
from distributed import Nanny

from ..execution.access import Tls, WorkerWithoutHttp
from ..execution.scheduler import SAMPLING_SETTINGS

NANNY_SETTINGS = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}
"""With Dask's threshold, glibc maps each temporary array anew, which can double the time of a short solve."""


def worker_name(job_id: str, index: int) -> str:
    node = os.environ.get("SLURMD_NODENAME") or socket.gethostname()
    return f"{job_id}-{os.environ.get('SLURM_PROCID', 0)}-{index}@{node}"


async def serve(options: argparse.Namespace, scratch: str) -> None:
    common: dict[str, Any] = {name: getattr(options, name) for name in ("nthreads", "memory_limit", "death_timeout")}
    common |= {"interface": options.interface, "local_directory": scratch, "security": Tls()}
    common["worker_class"] = WorkerWithoutHttp
    dask.config.set(SAMPLING_SETTINGS | NANNY_SETTINGS)
    nannies = [Nanny(options.scheduler, name=worker_name(options.name, at), **common) for at in range(options.nworkers)]

    async def work() -> None:
        await asyncio.gather(*nannies)
        await asyncio.gather(*(nanny.finished() for nanny in nannies))

    working = asyncio.create_task(work())
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, working.cancel)
    try:
        await working
    except asyncio.CancelledError:
        await asyncio.gather(*(nanny.close(timeout=5, reason="signal") for nanny in nannies))


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("scheduler")
    for name in ("--name", "--memory-limit", "--death-timeout", "--interface", "--local-directory", "--driver-version"):
        parser.add_argument(name)
    for name in ("--nthreads", "--nworkers"):
        parser.add_argument(name, type=int, default=1)
    options = parser.parse_args()
    if (own := version("gridworth")) != options.driver_version:
        sys.exit(f"error: {sys.executable} has gridworth {own}, and the driver has {options.driver_version}")
    try:
        if options.local_directory:
            Path(options.local_directory).mkdir(parents=True, exist_ok=True)
        # A worker imports from its scratch folder, and Dask's usual one may belong to another user of the node.
        with tempfile.TemporaryDirectory(
            prefix="gridworth-", dir=options.local_directory, ignore_cleanup_errors=True
        ) as scratch:
            asyncio.run(serve(options, scratch))
    except (OSError, RuntimeError, ValueError) as error:
        sys.exit(f"error: no worker could start and reach the scheduler at {options.scheduler}: {error}")


if __name__ == "__main__":
    main()
