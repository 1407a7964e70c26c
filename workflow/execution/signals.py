"""Stopping a run at a safe moment."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import NeedsRequeue, Stopped


class StopRequest:
    def __init__(self, grace_s: float = 0.0) -> None:
        """After SLURM's warning of the wall time, the solves in flight get `grace_s` to end."""
        self._grace_s = grace_s
        self._received: signal.Signals | None = None
        self._warned_at: float | None = None

    def handle(self, number: int, _frame: object) -> None:
        if number == signal.SIGUSR1:
            self._warned_at = self._warned_at or time.monotonic()
        elif self._received == number == signal.SIGINT:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait
        else:
            self._received = signal.Signals(number)

    @property
    def is_winding_down(self) -> bool:
        return self._warned_at is not None

    def check(self, *, is_busy: bool) -> None:
        if self._received:
            raise Stopped(f"stopped by {self._received.name}")
        if self._warned_at is not None and (not is_busy or time.monotonic() > self._warned_at + self._grace_s):
            raise NeedsRequeue("The wall time is near")


@contextmanager
def deferred_stop(grace_s: float) -> Iterator[StopRequest]:
    """Within the block a signal is only noted, and `check` raises for it."""
    request, previous = StopRequest(grace_s), {}
    if threading.current_thread() is threading.main_thread():
        wanted = [signal.SIGINT, signal.SIGTERM]
        wanted += [signal.SIGHUP] * (signal.getsignal(signal.SIGHUP) != signal.SIG_IGN)  # nohup ignores it
        wanted += [signal.SIGUSR1] * ("SLURM_JOB_ID" in os.environ)
        previous = {number: signal.signal(number, request.handle) for number in wanted}
    try:
        yield request
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
