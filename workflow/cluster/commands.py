"""Running SLURM's commands, and telling a fault that passes from one that lasts."""

import os
import re
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TypeVar

from ..errors import RunError

COMMAND_TIMEOUT_S = 120.0
MAX_PAUSE_S = 120.0
OPTION_PREFIXES = ("SBATCH_", "SQUEUE_", "SCANCEL_", "SCONTROL_", "SRUN_", "SLURM_")
"""The commands read options from these, whether the user's shell exports them or the job that we run in."""
ACCESS_PREFIXES = ("SLURM_CONF", "SLURM_JWT", "SLURM_SACK", "SLURM_SKIP_PING")
"""These say how to reach the controller."""
LASTING = re.compile(
    r"invalid (?!job id|authentication)|unrecognized option|requires an argument|can ?not be satisfied"
    r"|more processors requested|node configuration is not available|permission denied|not permitted"
    r"|presently disabled|only batch jobs|violates accounting|exceeds",
    re.IGNORECASE,
)
PASSING = re.compile(
    r"timed? ?out|unable to contact|temporarily|try again|connect(ion)? (failure|refused|reset)|zero bytes|standby"
    r"|missing socket|transport endpoint|authentication|munge|i/o error|submit\w*limit|submitjob|drain"
    r"|backup controller",
    re.IGNORECASE,
)
MAX_UNKNOWN_FAILURES = 5
Result = TypeVar("Result")


class SlurmError(RunError):
    """A command failed. It carries SLURM's own message."""

    @property
    def will_pass(self) -> bool:
        return bool(PASSING.search(str(self)))

    def will_last(self, failures_in_a_row: int = 1) -> bool:
        """A message that we do not know gets a few tries."""
        is_known = LASTING.search(str(self)) or "was not found" in str(self)
        return not self.will_pass and bool(is_known or failures_in_a_row >= MAX_UNKNOWN_FAILURES)


def clean_environment() -> dict[str, str]:
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(OPTION_PREFIXES) or name.startswith(ACCESS_PREFIXES)
    }


def call(
    *command: str, script: str = "", timeout_s: float = COMMAND_TIMEOUT_S, stop: threading.Event | None = None
) -> str:
    """Once `stop` is set, the command is no longer waited for."""
    try:
        process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            errors="replace",
            env=clean_environment(),
            start_new_session=True,  # Ctrl-C must not cut short the scancel that follows it
        )
    except FileNotFoundError:
        raise SlurmError(f"{command[0]} was not found; is this a node of a SLURM cluster?") from None
    except OSError as error:
        raise SlurmError(f"{command[0]} could not start: {error.strerror}") from None
    deadline, unsent = time.monotonic() + timeout_s, script or None
    with process:
        try:
            while time.monotonic() < deadline and not (stop and stop.is_set()):
                try:
                    output, errors = process.communicate(unsent, timeout=0.2)
                except subprocess.TimeoutExpired:
                    unsent = None
                    continue
                if process.returncode:
                    raise SlurmError(f"{command[0]} failed: {errors.strip() or output.strip()}")
                return output
            raise SlurmError(f"{command[0]} timed out: it gave no answer in {timeout_s:g} s")
        finally:
            if process.returncode is None:
                with suppress(OSError):
                    os.killpg(process.pid, signal.SIGKILL)


def pauses_s(first_s: float = 1.0) -> Iterator[float]:
    while True:
        yield first_s
        first_s = min(2 * first_s, MAX_PAUSE_S)


def patiently(
    attempt: Callable[[], Result], patience_s: float, warn: Callable[[str], None], max_pause_s: float = MAX_PAUSE_S
) -> Result:
    """Tries again, with growing pauses, until the fault proves to last."""
    deadline, pauses, failures = time.monotonic() + patience_s, pauses_s(), 0
    while True:
        try:
            return attempt()
        except SlurmError as error:
            failures += 1
            if error.will_last(failures) or time.monotonic() > deadline:
                raise
            warn(f"{error}. Trying again in {(pause_s := min(next(pauses), patience_s, max_pause_s)):g} s.")
            time.sleep(pause_s)
