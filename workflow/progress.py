"""Telling the user how far a run is."""

import logging
import sys
import time
from abc import ABC, abstractmethod
from datetime import timedelta
from typing import Any

FIRST_LINE_INTERVAL_S, LONGEST_LINE_INTERVAL_S = 2.0, 60.0
LEAST_FOR_FORECAST = 3
"""The first two solves are cold, and wait for the workers to start."""


class Progress(ABC):
    """Counts are of coalitions, by status."""

    def __init__(self) -> None:
        self._title = ""
        self._counts: dict[str, int] = {}
        self._began = self._pending_at_start = 0.0

    @abstractmethod
    def say(self, message: str) -> None: ...

    def begin(self, title: str, counts: dict[str, int]) -> None:
        self._title, self._counts = title, counts
        self._began, self._pending_at_start = time.monotonic(), counts["pending"]

    def update(self, counts: dict[str, int]) -> None:
        self._counts = counts

    def end(self) -> None:
        self._counts = {}

    def _tally(self) -> str:
        counts, pending = self._counts, self._counts["pending"]
        total = sum(counts.values())
        text = f"{total - pending:,}/{total:,}: " + ", ".join(
            f"{counts[s]:,} {s}" for s in ("solved", "inferred", "failed")
        )
        if pending and (settled := self._pending_at_start - pending) >= LEAST_FOR_FORECAST:
            left_s = (time.monotonic() - self._began) * pending / settled
            text += f", about {timedelta(seconds=round(left_s))} left"
        return text


class LineProgress(Progress):
    """Plain lines for a log file, often at first and then once a minute."""

    def __init__(self) -> None:
        super().__init__()
        self._next_line = 0.0
        self._shown: dict[str, int] = {}

    def say(self, message: str) -> None:
        print(message, file=sys.stderr, flush=True)

    def update(self, counts: dict[str, int]) -> None:
        super().update(counts)
        if (now := time.monotonic()) >= self._next_line:
            self._show()
            self._next_line = now + min(max(FIRST_LINE_INTERVAL_S, (now - self._began) / 10), LONGEST_LINE_INTERVAL_S)

    def end(self) -> None:
        if self._counts:
            self._show()
        self._shown = {}
        super().end()

    def _show(self) -> None:
        if self._counts != self._shown:
            self._shown = self._counts
            self.say(f"[{time.strftime('%H:%M:%S')}] {self._title} {self._tally()}")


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

    def begin(self, title: str, counts: dict[str, int]) -> None:
        from rich import progress

        self.end()
        super().begin(title, counts)
        columns = progress.SpinnerColumn(), progress.BarColumn(bar_width=12), progress.TextColumn("{task.description}")
        self._bar = progress.Progress(*columns, console=self._console, refresh_per_second=5)
        self._bar.add_task("")
        self.update(counts)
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
