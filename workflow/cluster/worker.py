"""The Dask workers of one SLURM task: `python -m gridworth.workflow.cluster.worker ADDRESS ...`.

It differs from `dask worker` in its TLS settings, and in naming the node in each worker's name. Each worker has a
nanny, which restarts it after a crash.
"""

import argparse
import asyncio
import os
import signal
import socket
import sys
from importlib.metadata import version
from typing import Any

from distributed import Nanny

from ..execution.tls import Tls


def worker_name(job_id: str, index: int) -> str:
    node = os.environ.get("SLURMD_NODENAME") or socket.gethostname()
    return f"{job_id}-{os.environ.get('SLURM_PROCID', 0)}-{index}@{node}"


async def serve(options: argparse.Namespace) -> None:
    common: dict[str, Any] = {name: getattr(options, name) for name in ("nthreads", "memory_limit", "death_timeout")}
    common |= {"interface": options.interface, "local_directory": options.local_directory, "security": Tls()}
    # Without this address, each worker would serve HTTP on all interfaces.
    common |= {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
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
        asyncio.run(serve(options))
    except (OSError, RuntimeError, ValueError) as error:
        sys.exit(f"error: no worker could start and reach the scheduler at {options.scheduler}: {error}")


if __name__ == "__main__":
    main()
