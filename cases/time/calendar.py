"""When a profile table's rows take place, as far as the table says, so that a missing row can be noticed."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime

import numpy as np

from ..arrays import Flags, Floats, Indices
from ..errors import Faults, count_of
from ..readers.sheets import Sheet, plain_name

TIME_HEADERS = (
    *("time", "timestamp", "datetime", "snapshot", "timestep", "utctimestamp", "timeutc", "utc", "zeit", "start"),
    *("date", "step", "hour", "hours", ""),
)
HOUR_HEADERS = ("hour", "hours")
DAY_FORMATS = (
    "%d.%m.%Y",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%Y/%m/%d",
    "%d-%m-%Y",
    "%Y-%m-%d",
    "%d.%m.%y",
    "%m/%d/%y",
    "%d/%m/%y",
)
CLOCK_FORMATS = ("%H:%M", "%H:%M:%S", "%I:%M %p", "%I:%M:%S %p")
TIME_FORMATS = (*CLOCK_FORMATS, *(f"{day} {clock}" for day in DAY_FORMATS for clock in CLOCK_FORMATS))
NOISE_H = 2 / 3600
MIN_REGULAR_SHARE = 0.6


@dataclass(frozen=True, eq=False)
class Calendar:
    rows: Indices = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    """Each step's row in the file."""
    labels: Sequence[str] = ()
    """Its time or its number as the table gives it, if it does."""
    elapsed: Floats | None = None
    """From each step to the next, in hours if `has_dates`. NaN where a count begins again, as a day's hours do."""
    has_dates: bool = False
    has_one_column: bool = False

    @property
    def step_h(self) -> float | None:
        """If the table's times are regular enough to give it."""
        if self.elapsed is None or not self.has_dates or np.mean(self._is_gap()) > 1 - MIN_REGULAR_SHARE:
            return None
        return round(3600 * self._usual()) / 3600 if self._usual() > 0 else None

    @property
    def jumps(self) -> Indices:
        """The steps that do not follow on from the one before."""
        return np.zeros(0, dtype=np.int64) if self.elapsed is None else np.flatnonzero(self._is_gap()) + 1

    def notes(self, source: str, step_h: float, *, of_jumps: bool = True) -> list[str]:
        if self.elapsed is None:
            found = f"{source} has empty rows, which are no time steps. The first is row"
            return [f"{found} {self.rows[at] + 1}." for at in self._empty_rows()[:1]]
        if cause := self._mismatch(step_h):
            return [f"In {source}, {cause}."]
        gaps = np.flatnonzero(self._is_gap() & of_jumps)
        return [
            f"The times of {source} have {count_of(len(gaps), 'jump')}. The first is after {self.labels[at]}."
            for at in gaps[:1]
        ]

    def check(self, source: str, step_h: float, is_joined: Flags, faults: Faults) -> None:
        """A gap is a fault where a step `is_joined` to the next in one block."""
        if self.elapsed is None:
            for at in self._empty_rows()[:10] if self.has_one_column else ():
                faults.add(f"{source}, row {self.rows[at] + 1}", "the profile has a gap: this row is empty")
        elif (mismatch := self._mismatch(step_h)) and is_joined.any():
            faults.add(source, mismatch)
        else:
            for at in np.flatnonzero(self._is_gap() & is_joined[:-1])[:10]:
                cause = f"the profile has a gap or a repeat: {self.labels[at + 1]} follows {self.labels[at]}"
                if self.has_dates and abs(self.elapsed[at] - self._usual()) == 1:
                    cause += ". If the clocks changed, give the times in UTC"
                faults.add(f"{source}, row {self.rows[at + 1]}", cause)

    def _usual(self) -> float:
        assert self.elapsed is not None
        return float(np.nanmedian(self.elapsed))

    def _is_gap(self) -> Flags:
        assert self.elapsed is not None
        return abs(self.elapsed - self._usual()) > NOISE_H

    def _mismatch(self, step_h: float) -> str:
        if self._usual() < 0:
            return "its times run backwards"
        is_other = self.step_h and abs(self.step_h - step_h) > NOISE_H
        return f"its rows are {self.step_h:g} h apart, but profiles.step_h is {step_h:g}" if is_other else ""

    def _empty_rows(self) -> Indices:
        """The steps that they follow. Some programs end every line twice, which leaves no gap."""
        gaps = np.flatnonzero(np.diff(self.rows) > 1)
        return gaps[:0] if len(gaps) == len(self.rows) - 1 > 1 else gaps


def calendar_of(sheet: Sheet, step_count: int) -> Calendar:
    """The steps are the sheet's last rows."""
    (_, header), *body = sheet.rows[-step_count - 1 :]
    rows, names = np.array([row for row, _ in body]), [plain_name(cell) for cell in header]
    for name in (name for name in TIME_HEADERS if name in names and step_count > 1):
        labels = [str(cells[at]).strip() if (at := names.index(name)) < len(cells) else "" for _, cells in body]
        if (elapsed := _hours_between(labels)) is not None and np.median(elapsed):
            return Calendar(rows, labels, elapsed, has_dates=True)
        with suppress(ValueError):
            counted = np.diff(np.array(labels, dtype=float))
            if (usual := np.median(counted)) == 1 or (usual > 0 and name in HOUR_HEADERS):
                return Calendar(rows, labels, np.where(counted < 0, np.nan, counted), has_dates=bool(usual != 1))
    return Calendar(rows, has_one_column=len(header) == 1)


def _hours_between(labels: list[str]) -> Floats | None:
    """Of the ways to read the times, the one that leaves the fewest jumps, and then the shortest steps."""
    readings = []
    for form in (None, *TIME_FORMATS):
        with suppress(ValueError, OverflowError):
            times = [datetime.strptime(label, form) if form else datetime.fromisoformat(label) for label in labels]
            hours = np.diff([time.replace(tzinfo=time.tzinfo or UTC).timestamp() for time in times]) / 3600
            readings.append(hours % 24 if form in CLOCK_FORMATS else hours)
    return min(
        readings, key=lambda each: (np.count_nonzero(each != np.median(each)), abs(np.median(each))), default=None
    )
