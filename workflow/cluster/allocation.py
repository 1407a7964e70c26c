"""Workers inside the driver's own allocation: one in each of its tasks, started with srun."""

import os
import subprocess
import time
from collections.abc import Callable

from ..errors import RunError
from .profile import Profile, mebibytes_of
from .run_files import RunFiles, log_tail
from .scripts import WORKER_ARGUMENTS, python_of, worker_environment


def srun_command(profile: Profile, scheduler_address: str) -> list[str]:
    """Each worker has a nanny, which restarts it after a crash. One that is lost for good leaves the others be."""
    interface = ["--interface", profile.interface] if profile.interface else []
    return [
        *("srun", "--kill-on-bad-exit=0", "--wait=0", "--label"),
        *(python_of(profile), "-m", "distributed.cli.dask_worker", scheduler_address, "--nthreads", "1"),
        *("--memory-limit", f"{mebibytes_of(profile.memory) // profile.cores}MiB"),
        *("--death-timeout", f"{profile.connect_timeout_s:.0f}", *WORKER_ARGUMENTS, *interface),
    ]


class AllocationWorkers:
    def __init__(
        self, profile: Profile, files: RunFiles, scheduler_address: str, has_workers: Callable[[], object]
    ) -> None:
        self._profile, self._has_workers = profile, has_workers
        self._command = srun_command(profile, scheduler_address)
        self._environment = os.environ | worker_environment(files, tls=scheduler_address.startswith("tls://"))
        self._log = files.worker_log(os.environ["SLURM_JOB_ID"])
        self._start()

    def supervise(self, _demand: int) -> None:
        if self._has_workers():
            self._seen_at, self._has_connected = time.monotonic(), True
        elif self._srun.poll() is not None or time.monotonic() - self._seen_at > self._profile.connect_timeout_s:
            if not self._has_connected:
                raise RunError(f"no worker of this allocation reached the scheduler. {log_tail(self._log)}")
            self.close()
            self._start()

    def close(self) -> None:
        self._srun.terminate()
        try:
            self._srun.wait(10)
        except subprocess.TimeoutExpired:
            self._srun.kill()

    def _start(self) -> None:
        self._seen_at, self._has_connected = time.monotonic(), False
        with self._log.open("a") as log:
            self._srun = subprocess.Popen(
                self._command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=self._environment,
                start_new_session=True,
            )
