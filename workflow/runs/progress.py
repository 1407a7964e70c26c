"""Telling the user how far a run is and what happens to its workers: on the terminal, and in the files for `show`."""

import logging
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from datetime import timedelta
from typing import Any

from ..execution.machine import peak_memory_mb
from ..execution.pool import Usage
from ..execution.scheduler import tunnel_command
from ..store.folder import write_usage
from ..store.lock import DriverRecord

FIRST_LINE_INTERVAL_S, LONGEST_LINE_INTERVAL_S = 2.0, 60.0
FIRST_SILENCE_S, TICK_S = 10.0, 0.5
"""Without news, a line is repeated after the first of these, and later less often."""
MIN_ESTIMATE_S = 10.0
"""A shorter estimate is not worth showing."""
OVERRUN_SHARE = 0.25
"""Work that outlasts its estimate is expected to go on for this share of the time that it has taken."""
ESTIMATED = "(an estimate from the study's size)"
MIN_PACE_S = 5.0
"""Before that, a resumed run is only finding its earlier solves."""
FIRST_SHARE = 0.02
"""A game of many parts begins with solves that no proof can spare. Their pace says nothing of the rest."""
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
    """Counts are by status, of the coalitions or, in a game of several parts, of the cells.

    The time to go follows the pace of a game or of an activity with counts. Until there is one, and for the stages
    that are still to come, it is what was expected.
    """

    def __init__(self) -> None:
        self.activity = self._title = ""
        self.is_waiting = False
        """For workers. That time is no part of the estimate."""
        self._counts: dict[str, int] = {}
        self._forecast: Forecast | None = None
        self._opened = self._began = self._updated = self._settled = time.monotonic()
        self._lock = threading.RLock()
        self.expect(0.0, 0.0, 0.0)

    @abstractmethod
    def say(self, message: str) -> None: ...

    @abstractmethod
    def _show(self) -> None:
        """Called at each change, and regularly."""

    def expect(self, before_s: float, game_s: float, after_s: float) -> None:
        """The estimated wall times of the study that begins now."""
        self._stages_s, self._since = (before_s, game_s, after_s), time.monotonic()

    @contextmanager
    def ticking(self) -> Iterator[None]:
        """Within the block the display goes on even while this process is inside one long solve."""

        def tick() -> None:
            while not ended.wait(TICK_S):
                with self._lock, suppress(OSError):
                    if self.is_waiting:
                        self._since += TICK_S
                    else:
                        self._show()

        ended = threading.Event()
        (ticker := threading.Thread(target=tick, daemon=True)).start()
        try:
            yield
        finally:
            ended.set()
            ticker.join()
            self.end()

    def show_activity(self, activity: str, done: int = 0, total: int = 0) -> None:
        """For work within one solve, such as closing a gap, or outside a game. The counts give it a pace."""
        with self._lock:
            self.activity = activity
            if total and not self._counts:
                self._keep_pace(total - done)
            self._show()

    def begin(self, title: str, counts: dict[str, int]) -> None:
        with self._lock:
            self.end()
            self._title, self._counts = title, counts
            self._keep_pace(counts["pending"])

    def update(self, counts: dict[str, int]) -> None:
        with self._lock:
            if counts != self._counts:
                self._settled = time.monotonic()
            self._counts, self.activity = counts, ""
            self._keep_pace(counts["pending"])
            self._show()

    def end(self) -> None:
        with self._lock:
            if self._counts and self._stages_s[0]:  # any further game is part of what comes after
                self.expect(0.0, 0.0, self._stages_s[2])
            self._counts, self.activity, self._forecast = {}, "", None

    def _keep_pace(self, pending: int) -> None:
        self._updated = time.monotonic()
        if self._forecast is None:
            self._began, self._forecast = self._updated, Forecast(pending)
        self._forecast.update(self._updated - self._began, pending)

    def _text(self) -> str:
        counts, parts = self._counts, [self.activity] if self.activity else []
        if counts:
            total, statuses = sum(counts.values()), (f"{counts[s]:,} {s}" for s in ("solved", "inferred", "failed"))
            parts.insert(0, f"{total - counts['pending']:,}/{total:,}: {', '.join(statuses)}")
        return "; ".join(parts or ["At work"]) + self._time_to_go()

    def _time_to_go(self) -> str:
        now, (before_s, game_s, after_s) = time.monotonic(), self._stages_s
        if self._counts and not self._counts["pending"] and now - self._settled < MIN_PACE_S:
            return ""  # the game is over, unless it goes on to retry some solves
        counts = self._counts
        awaits_proofs = (
            counts and game_s and not counts["inferred"] and counts["solved"] < FIRST_SHARE * counts["pending"]
        )
        if self._forecast and self._forecast.left_s and self._updated - self._began >= MIN_PACE_S and not awaits_proofs:
            left_s = _left_s(self._forecast.left_s, now - self._updated)
            later_s = after_s if self._counts else game_s + after_s
            if not before_s:
                later_s -= now - self._since + left_s
            later = f", and then about {_clock(later_s)} {ESTIMATED}" if later_s >= MIN_ESTIMATE_S else ""
            return f", about {_clock(left_s)} left{later}"
        left_s = _left_s(before_s + game_s + after_s, now - self._since)
        is_worth_it = max(left_s, now - self._since) >= MIN_ESTIMATE_S
        return f", about {_clock(left_s)} left {ESTIMATED}" if is_worth_it else ""


def _left_s(expected_s: float, elapsed_s: float) -> float:
    return max(expected_s - elapsed_s, OVERRUN_SHARE * elapsed_s)


def _clock(seconds: float) -> timedelta:
    return timedelta(seconds=round(min(seconds, timedelta.max.days * 86_400)))


class LineProgress(Progress):
    """Plain lines for a log file, often at first and then once a minute."""

    def __init__(self) -> None:
        super().__init__()
        self._shown: tuple[dict[str, int], str] = {}, ""
        self._last_line = self._opened

    def say(self, message: str) -> None:
        sys.stderr.write(f"{message}\n")
        sys.stderr.flush()

    def end(self) -> None:
        with self._lock:
            if self._counts and self._counts != self._shown[0]:
                self.activity = ""
                self._print()
            self._shown = {}, self._shown[1]
            super().end()

    def _show(self) -> None:
        now, (counts, activity) = time.monotonic(), self._shown
        is_news = self._counts != counts or self.activity not in (activity, "")
        interval_s = max(FIRST_LINE_INTERVAL_S if is_news else FIRST_SILENCE_S, (now - self._opened) / 10)
        is_first = (self._counts and not counts) or (self.activity and not activity)
        if is_first or now - self._last_line >= min(interval_s, LONGEST_LINE_INTERVAL_S):
            self._print()

    def _print(self) -> None:
        self._shown, self._last_line = (self._counts, self.activity or self._shown[1]), time.monotonic()
        title = f"{self._title} " if self._counts else ""
        self.say(f"[{time.strftime('%H:%M:%S')}] {title}{self._text()}")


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

    def end(self) -> None:
        with self._lock:
            if self._bar:
                self._bar.live.transient = not self._counts
                self._bar.stop()
                self._bar = None
            super().end()

    def _show(self) -> None:
        from rich import progress
        from rich.table import Column

        if self._bar is None:
            text = progress.TextColumn("{task.description}", markup=False, table_column=Column(overflow="fold"))
            columns = progress.SpinnerColumn(), progress.BarColumn(bar_width=12), text
            self._bar = progress.Progress(*columns, console=self._console, refresh_per_second=5)
            self._bar.add_task("", total=None)
            self._bar.start()
        total = sum(self._counts.values())
        done = total - self._counts.get("pending", 0)
        self._bar.update(self._bar.task_ids[0], description=self._text(), total=total or None, completed=done)


class Announcer:
    def __init__(
        self, progress: Progress, driver: DriverRecord, once_idle: Callable[[], object], *, is_remote: bool
    ) -> None:
        self.say, self._driver, self._once_idle, self._is_remote = progress.say, driver, once_idle, is_remote
        self._progress, self._usage, self._writing = progress, Usage(), threading.Lock()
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
        self._reason, self._progress.is_waiting = reason, bool(reason)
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
