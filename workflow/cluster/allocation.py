"""Workers inside the driver's own allocation: one in each of its tasks, started with srun."""

import os
import subprocess
import time
from collections.abc import Callable, Collection

from ...cases.errors import count_of
from ..errors import NeedsRequeue, RunError
from ..execution.pool import Listener
from .commands import PASSING, pauses_s
from .profile import Profile, mebibytes_of
from .run_files import RunFiles, log_tail, text_of
from .scripts import WORKER_MODULE, python_of, worker_arguments, worker_environment

LOST_AFTER_S = 10.0
"""A nanny restarts a crashed worker within this time."""


def srun_command(profile: Profile, scheduler_address: str) -> list[str]:
    """A worker or a node that is lost for good leaves the others be."""
    interface = ["--interface", profile.interface] if profile.interface else []
    return [
        *("srun", "--export=ALL", "--kill-on-bad-exit=0", "--no-kill", "--wait=0", "--label"),
        *(python_of(profile), "-P", "-m", WORKER_MODULE, scheduler_address, "--name", "task"),
        *("--memory-limit", f"{mebibytes_of(profile.memory) // profile.cores}MiB"),
        *("--death-timeout", f"{profile.connect_timeout_s:.0f}", *worker_arguments(), *interface),
    ]


class AllocationWorkers:
    def __init__(
        self,
        profile: Profile,
        files: RunFiles,
        scheduler_address: str,
        worker_names: Callable[[], Collection[str]],
        listener: Listener,
    ) -> None:
        self._profile, self._worker_names, self._listener = profile, worker_names, listener
        self._command = srun_command(profile, scheduler_address)
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("SRUN_")}
        self._environment = inherited | worker_environment(files, tls=scheduler_address.startswith("tls://"))
        self._log = files.worker_log(os.environ["SLURM_JOB_ID"])
        self._core_count = int(os.environ.get("SLURM_NTASKS") or profile.nodes * profile.cores)
        self._heard_at: dict[str, float] = {}
        self._has_ever_connected, self._pauses_s = False, pauses_s()
        self._had_workers_at, self._restart_at = time.monotonic(), 0.0
        self._start()

    def supervise(self, _demand: int) -> int:
        now, names = time.monotonic(), self._worker_names()
        self._heard_at |= dict.fromkeys(names, now)
        if names:
            self._had_workers_at = self._seen_at = now
            self._has_connected = self._has_ever_connected = True
            self._listener.wait_for(None)
            self._tell_losses(now, names)
        elif self._restart_at:
            if now > self._restart_at:
                self._start()
        elif self._srun.poll() is not None or now - self._seen_at > self._profile.connect_timeout_s:
            self.close()
            self._plan_restart(now)
        elif now - self._seen_at > LOST_AFTER_S:
            self._listener.wait_for("the workers of this allocation are starting")
        return self._core_count

    def close(self) -> None:
        self._srun.terminate()
        try:
            self._srun.wait(10)
        except subprocess.TimeoutExpired:
            self._srun.kill()

    def _tell_losses(self, now: float, names: Collection[str]) -> None:
        lost = [name for name, heard_at in self._heard_at.items() if now - heard_at > LOST_AFTER_S]
        for node in sorted({_node_of(name) for name in lost}):
            is_gone = node not in map(_node_of, names)
            own = [name for name in self._heard_at if _node_of(name) == node and (is_gone or name in lost)]
            what = f"node {node} is lost, with" if is_gone else f"node {node} has lost"
            left = count_of(len(names), "worker")
            self._listener.warn(f"{what} {count_of(len(own), 'worker')}. The run goes on with {left}.")
            for name in own:
                del self._heard_at[name]

    def _plan_restart(self, now: float) -> None:
        refusals = [line for line in text_of(self._log)[self._log_start :].splitlines() if line.startswith("srun:")]
        passing = next((line for line in refusals if PASSING.search(line)), None)
        if self._has_connected:
            self._listener.warn("all workers of this allocation are lost, and are started again.")
        elif passing and now - self._had_workers_at < self._profile.patience_s:
            self._listener.wait_for(f"SLURM cannot start the workers just now ({passing})")
        elif self._has_ever_connected:
            raise NeedsRequeue(f"This allocation can start no more workers; see {self._log}")
        else:
            raise RunError(f"no worker of this allocation reached the scheduler. {log_tail(self._log)}")
        self._restart_at = now + (0.0 if self._has_connected else next(self._pauses_s))

    def _start(self) -> None:
        self._seen_at, self._has_connected, self._restart_at = time.monotonic(), False, 0.0
        self._log_start = len(text_of(self._log))
        self._heard_at.clear()
        with self._log.open("a") as log:
            self._srun = subprocess.Popen(
                self._command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=self._environment,
                start_new_session=True,
            )


def _node_of(worker_name: str) -> str:
    return worker_name.rpartition("@")[2]
