"""Stopping a run at a safe moment."""

import _thread
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from ..errors import NeedsRequeue, Stopped

FINISHING_S, REMINDER_S = 1.0, 0.1
"""After a signal to stop, a task in this process gets the first to end by itself. Then it is interrupted at the
second interval, again and again, since HiGHS and Ipopt turn an exception into a failed solve and carry on."""


class _Abandoned(BaseException):
    pass


class StopRequest:
    def __init__(self, grace_s: float = 0.0) -> None:
        """After SLURM's warning of the wall time, the solves in flight get `grace_s` to end."""
        self._grace_s = grace_s
        self._received: signal.Signals | None = None
        self._warned_at: float | None = None
        self._may_abandon = self._is_overdue = self._has_interrupted = False

    def handle(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGUSR1:
            self._warned_at = self._warned_at or time.monotonic()
        elif self._received == number == signal.SIGINT:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait
        elif self._received is None:
            self._received = signal.Signals(number)
        elif self._is_overdue and self._may_abandon and _is_in_a_solver(frame):
            self._has_interrupted = True
            raise _Abandoned

    @contextmanager
    def abandoning_solves(self) -> Iterator[None]:
        """Raises Stopped if a solve in the block had to be interrupted, so that nothing is made of its result."""
        before, self._may_abandon = self._may_abandon, True
        try:
            yield
        except BaseException:
            if not self._has_interrupted:
                raise
        finally:
            self._may_abandon = before
        if self._has_interrupted:
            self.check(is_busy=False)

    def remind_until(self, ended: threading.Event) -> None:
        """For a thread of its own."""
        waited_s = 0.0
        while not ended.wait(REMINDER_S):
            waited_s += REMINDER_S if self._received else 0.0
            if waited_s >= FINISHING_S and self._may_abandon:
                self._is_overdue = True
                _thread.interrupt_main(signal.SIGTERM)

    @property
    def is_winding_down(self) -> bool:
        return self._warned_at is not None

    def check(self, *, is_busy: bool) -> None:
        if self._received:
            raise Stopped(f"stopped by {self._received.name}")
        if self._warned_at is not None and (not is_busy or time.monotonic() > self._warned_at + self._grace_s):
            raise NeedsRequeue("The wall time is near")


def _is_in_a_solver(frame: FrameType | None) -> bool:
    """Whether the innermost of gridworth's frames is a solver's. No solver writes a file."""
    while frame and not frame.f_globals.get("__name__", "").startswith("gridworth."):
        frame = frame.f_back
    return frame is not None and frame.f_globals["__name__"].startswith("gridworth.solvers.")


@contextmanager
def deferred_stop(grace_s: float) -> Iterator[StopRequest]:
    """Within the block a signal is only noted, and `check` raises for it."""
    request, previous = StopRequest(grace_s), {}
    if threading.current_thread() is threading.main_thread():
        wanted = [signal.SIGINT, signal.SIGTERM]
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup ignores it
            wanted.append(signal.SIGHUP)
        if "SLURM_JOB_ID" in os.environ:
            wanted.append(signal.SIGUSR1)
        previous = {number: signal.signal(number, request.handle) for number in wanted}
    ended = threading.Event()
    (reminder := threading.Thread(target=request.remind_until, args=(ended,), daemon=True)).start()
    try:
        yield request
    finally:
        ended.set()
        reminder.join()
        for number, handler in previous.items():
            signal.signal(number, handler)
