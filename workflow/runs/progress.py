"""Telling the user how far a run is and what happens to its workers: on the terminal, and in the files for `show`."""

import logging
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from datetime import timedelta
from typing import Any

from ..execution.machine import peak_memory_mb
from ..execution.pool import Usage
from ..execution.scheduler import tunnel_command
from ..store.folder import write_usage
from ..store.lock import DriverRecord

FIRST_LINE_INTERVAL_S, LONGEST_LINE_INTERVAL_S = 2.0, 60.0
MIN_FOR_FORECAST = 3
"""The first two solves are cold, and wait for the workers to start."""
REMINDER_INTERVAL_S = 300.0
USAGE_INTERVAL_S = 10.0
MAX_WARNINGS_KEPT = 10


class Forecast:
    """Goes by the recent pace. A run often opens with a burst of inferred coalitions, which cost nothing."""

    def __init__(self, pending: int) -> None:
        self._older = self._newer = (0.0, pending)
        """Seconds gone and coalitions pending, at two moments. They move on whenever the seconds have doubled."""
        self.left_s: float | None = None

    def update(self, elapsed_s: float, pending: int) -> None:
        newer_s, newer_pending = self._newer
        if elapsed_s >= 2 * newer_s and newer_pending - pending >= MIN_FOR_FORECAST:
            self._older, self._newer = self._newer, (elapsed_s, pending)
        older_s, older_pending = self._older
        settled = older_pending - pending
        self.left_s = (elapsed_s - older_s) * pending / settled if settled >= MIN_FOR_FORECAST else None


class Progress(ABC):
    """Counts are by status, of the coalitions or, in a game of several parts, of the cells."""

    def __init__(self) -> None:
        self._title = ""
        self._counts: dict[str, int] = {}
        self._began, self._forecast = 0.0, Forecast(0)
        self.activity = ""

    @abstractmethod
    def say(self, message: str) -> None: ...

    def show_activity(self, activity: str) -> None:
        """For work within one solve, such as closing a gap. Call it regularly."""
        self.activity = activity

    def begin(self, title: str, counts: dict[str, int]) -> None:
        self._title, self._counts = title, counts
        self._began, self._forecast = time.monotonic(), Forecast(counts["pending"])

    def update(self, counts: dict[str, int]) -> None:
        self._counts, self.activity = counts, ""
        self._forecast.update(time.monotonic() - self._began, counts["pending"])

    def end(self) -> None:
        self._counts, self.activity = {}, ""

    def _tally(self) -> str:
        counts, pending = self._counts, self._counts["pending"]
        total = sum(counts.values())
        text = f"{total - pending:,}/{total:,}: " + ", ".join(
            f"{counts[s]:,} {s}" for s in ("solved", "inferred", "failed")
        )
        if pending and (left_s := self._forecast.left_s) is not None:
            text += f", about {timedelta(seconds=round(left_s))} left"
        return text


class LineProgress(Progress):
    """Plain lines for a log file, often at first and then once a minute."""

    def __init__(self) -> None:
        super().__init__()
        self._next_line = 0.0
        self._shown: dict[str, int] = {}
        self._first_line = self._last_activity_line = time.monotonic()
        self._shown_activity = ""

    def say(self, message: str) -> None:
        print(message, file=sys.stderr, flush=True)

    def show_activity(self, activity: str) -> None:
        super().show_activity(activity)
        now = time.monotonic()
        interval_s = (
            _interval_s(now - self._first_line) if activity != self._shown_activity else LONGEST_LINE_INTERVAL_S
        )
        if now - self._last_activity_line >= interval_s or not self._shown_activity:
            self._shown_activity, self._last_activity_line = activity, now
            self.say(f"[{time.strftime('%H:%M:%S')}] {activity}")

    def update(self, counts: dict[str, int]) -> None:
        super().update(counts)
        if (now := time.monotonic()) >= self._next_line:
            self._show()
            self._next_line = now + _interval_s(now - self._began)

    def end(self) -> None:
        if self._counts:
            self._show()
        self._shown = {}
        super().end()

    def _show(self) -> None:
        if self._counts != self._shown:
            self._shown = self._counts
            self.say(f"[{time.strftime('%H:%M:%S')}] {self._title} {self._tally()}")


def _interval_s(elapsed_s: float) -> float:
    return min(max(FIRST_LINE_INTERVAL_S, elapsed_s / 10), LONGEST_LINE_INTERVAL_S)


class LoggedProgress(LineProgress):
    """The same lines for the `gridworth` logger, at level INFO."""

    def say(self, message: str) -> None:
        logging.getLogger("gridworth").info(message)


class BarProgress(Progress):
    def __init__(self) -> None:
        from rich.console import Console

        super().__init__()
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False)
        self._bar: Any = None

    def say(self, message: str) -> None:
        self._console.print(message, soft_wrap=True)

    def show_activity(self, activity: str) -> None:
        super().show_activity(activity)
        if self._bar is None:
            self._start()
        self._bar.update(
            self._bar.task_ids[0], description=f"{self._tally()}; {activity}" if self._counts else activity
        )

    def begin(self, title: str, counts: dict[str, int]) -> None:
        self.end()
        super().begin(title, counts)
        self._start()
        self.update(counts)

    def _start(self) -> None:
        from rich import progress

        text = progress.TextColumn("{task.description}", markup=False)
        columns = progress.SpinnerColumn(), progress.BarColumn(bar_width=12), text
        self._bar = progress.Progress(*columns, console=self._console, refresh_per_second=5, transient=not self._counts)
        self._bar.add_task("", total=None)
        self._bar.start()

    def update(self, counts: dict[str, int]) -> None:
        super().update(counts)
        total = sum(counts.values())
        self._bar.update(
            self._bar.task_ids[0], description=self._tally(), total=total, completed=total - counts["pending"]
        )

    def end(self) -> None:
        if self._bar:
            self._bar.stop()
            self._bar = None
        super().end()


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
