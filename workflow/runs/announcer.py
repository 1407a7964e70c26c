"""Passes on what happens to a run's workers: to the log, and to the files that `show` reads."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict

from ..execution.machine import peak_memory_mb
from ..execution.pool import Usage
from ..execution.scheduler import tunnel_command
from ..store.lock import DriverRecord
from ..store.usage import write_usage
from .progress import Progress

REMINDER_INTERVAL_S = 300.0
USAGE_INTERVAL_S = 10.0
MAX_WARNINGS_KEPT = 10


class Announcer:
    def __init__(
        self, progress: Progress, driver: DriverRecord, once_idle: Callable[[], object], *, is_remote: bool
    ) -> None:
        self.say, self._driver, self._once_idle, self._is_remote = progress.say, driver, once_idle, is_remote
        self._usage, self._writing = Usage(), threading.Lock()
        self._warnings: list[str] = []
        self._reason: str | None = None
        self._next_reminder = self._next_usage = 0.0

    def announce(self, workers: str, dashboard_link: str) -> None:
        tunnel = tunnel_command(dashboard_link) if dashboard_link else None
        self._driver.update(dashboard=dashboard_link, tunnel=tunnel)
        self.say(f"Solving on {workers}." + (f" Dashboard: {dashboard_link}" if dashboard_link else ""))
        if tunnel and self._is_remote:
            self.say(f"To see it from your own computer: {tunnel}")
        self._once_idle()

    def warn(self, message: str) -> None:
        self.say(f"Warning: {message}")
        self._warnings.append(f"[{time.strftime('%a %H:%M')}] {message}")
        with suppress(OSError):
            self._write_usage()

    def wait_for(self, reason: str | None) -> None:
        if reason and (reason != self._reason or time.monotonic() > self._next_reminder):
            self.say(f"[{time.strftime('%H:%M:%S')}] Waiting: {reason}.")
            self._next_reminder = time.monotonic() + REMINDER_INTERVAL_S
        self._reason = reason
        self._driver.update(waiting=reason)

    def account(self, usage: Usage, *, is_last: bool = False) -> None:
        self._driver.claim.check()
        self._usage = usage
        if is_last or time.monotonic() > self._next_usage:
            self._next_usage = time.monotonic() + USAGE_INTERVAL_S
            self._write_usage()

    def _write_usage(self) -> None:
        more = {"driver_memory_mb": peak_memory_mb(), "warnings": self._warnings[-MAX_WARNINGS_KEPT:]}
        with self._writing:
            write_usage(self._driver.claim, asdict(self._usage) | more)
