"""Stopping a run at a safe moment."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from .errors import Stopped

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class StopRequest:
    def __init__(self) -> None:
        self.received: signal.Signals | None = None

    def handle(self, number: int, _frame: object) -> None:
        if self.received == number == signal.SIGINT:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait
        self.received = self.received or signal.Signals(number)

    def check(self) -> None:
        if self.received:
            raise Stopped(f"stopped by {self.received.name}")


@contextmanager
def deferred_stop() -> Iterator[StopRequest]:
    """Within the block a signal is only noted, and `check` raises for it. One that is ignored (nohup) stays so."""
    request = StopRequest()
    previous = {}
    if threading.current_thread() is threading.main_thread():
        wanted = [
            number for number in STOP_SIGNALS if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN
        ]
        previous = {number: signal.signal(number, request.handle) for number in wanted}
    try:
        yield request
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
