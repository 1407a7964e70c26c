"""A process that keeps some Dask workers alive on this machine: `python -m ...local_workers COUNT PIPE`.

It writes the run's keys to the file descriptor PIPE, and reads the scheduler's address from standard input. It ends
with its workers when that input closes, so also when the driver is killed. Dask's own nannies start a new interpreter
for each worker only after the scheduler is up, and import the user's script again in each. This one loads everything
once, while the driver is still starting the scheduler, and then forks.
"""

import asyncio
import gc
import json
import logging
import multiprocessing
import os
import shutil
import sys
import tempfile
import threading
import time
from contextlib import suppress
from multiprocessing.connection import wait
from typing import Any

from .keys import Keys, new_keys
from .machine import load_scipy_unseen_by_pyomo

MAX_FAILED_STARTS = 5
FAILED_TO_START = 3
"""An exit code."""


def serve(address: str, keys: Keys, scratch: str) -> None:
    from .tls import Tls, WorkerWithoutHttp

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
    with suppress(BrokenPipeError), os.fdopen(int(sys.argv[2]), "w") as pipe:  # the driver may have ended already
        json.dump(keys, pipe)
    load_scipy_unseen_by_pyomo()
    import distributed  # noqa: F401

    from ...solvers.backends import engine  # noqa: F401
    from . import dask_pool, tls  # noqa: F401

    gc.freeze()
    gc.enable()
    exit_code = 0
    if address := sys.stdin.readline().strip():
        scratch = tempfile.mkdtemp(prefix="gridworth-")
        try:
            exit_code = keep_alive(int(sys.argv[1]), address, keys, scratch)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    os._exit(exit_code)


if __name__ == "__main__":
    main()
