"""When a profile table's rows take place, as far as the table says, so that a missing row can be noticed."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime

import numpy as np

from ..arrays import Floats, Indices
from ..errors import Faults, count_of
from ..readers.sheets import Sheet, plain_name

TIME_HEADERS = ("time", "timestamp", "datetime", "snapshot", "utctimestamp", "timeutc", "date", "step", "hour", "")
TIME_FORMATS = ("%d.%m.%Y %H:%M", "%d.%m.%Y %H:%M:%S", "%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%Y/%m/%d %H:%M")
SECOND_H = 1 / 3600


@dataclass(frozen=True, eq=False)
class Calendar:
    rows: Indices = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    """Each step's row in the file."""
    labels: Sequence[str] = ()
    """Its time or its number as the table gives it, if it does."""
    elapsed: Floats | None = None
    """From each step to the next, in hours if `has_dates`."""
    has_dates: bool = False
    has_one_column: bool = False

    def check(self, source: str, step_h: float, is_joined: Sequence[bool], faults: Faults) -> list[str]:
        """A gap is a fault where a step `is_joined` to the next in one block. Other gaps make a note."""
        if self.elapsed is None:
            gaps = np.flatnonzero(np.diff(self.rows) > 1)
            if len(gaps) == len(self.rows) - 1 > 1:
                return []  # some programs end every line twice
            for at in gaps[:10] if self.has_one_column else ():
                faults.add(f"{source}, row {self.rows[at] + 1}", "the profile has a gap: this row is empty")
            found = f"{source} has empty rows, which are no time steps. The first is row"
            return [f"{found} {self.rows[gaps[0]] + 1}."] if len(gaps) else []
        usual = float(np.median(self.elapsed))
        if self.has_dates and abs(usual - step_h) > 2 * SECOND_H and any(is_joined):
            faults.add(source, f"its rows are {usual:g} h apart, but profiles.step_h is {step_h:g}")
            return []
        # A count may begin again, as the hours of a day do.
        gaps = np.flatnonzero((abs(self.elapsed - usual) > 2 * SECOND_H) & (self.has_dates | (self.elapsed >= 0)))
        for at in [at for at in gaps.tolist() if is_joined[at]][:10]:
            cause = f"the profile has a gap or a repeat: {self.labels[at + 1]} follows {self.labels[at]}"
            if self.has_dates and abs(self.elapsed[at] - usual) == 1:
                cause += ". If the clocks changed, give the times in UTC"
            faults.add(f"{source}, row {self.rows[at + 1]}", cause)
        found = f"The times of {source} have {count_of(len(gaps), 'jump')} between blocks. The first is after"
        return [f"{found} {self.labels[gaps[0]]}."] if len(gaps) else []


def calendar_of(sheet: Sheet, step_count: int) -> Calendar:
    """The steps are the sheet's last rows."""
    (_, header), *body = sheet.rows[-step_count - 1 :]
    rows, names = np.array([row for row, _ in body]), [plain_name(cell) for cell in header]
    for at in (names.index(name) for name in TIME_HEADERS if name in names and step_count > 2):
        labels = [str(cells[at]).strip() if at < len(cells) else "" for _, cells in body]
        if (elapsed := _hours_between(labels)) is not None and np.median(elapsed) > 0:
            return Calendar(rows, labels, elapsed, has_dates=True)
        with suppress(ValueError):
            if np.median(elapsed := np.diff(np.array(labels, dtype=float))) == 1:
                return Calendar(rows, labels, elapsed)
    return Calendar(rows, has_one_column=len(header) == 1)


def _hours_between(labels: list[str]) -> Floats | None:
    """Of the ways to read the times, the one that leaves the fewest jumps."""
    readings = []
    for form in (None, *TIME_FORMATS):
        with suppress(ValueError, OverflowError):
            times = [datetime.strptime(label, form) if form else datetime.fromisoformat(label) for label in labels]
            readings.append(np.diff([time.replace(tzinfo=time.tzinfo or UTC).timestamp() for time in times]) / 3600)
    return min(readings, key=lambda elapsed: np.count_nonzero(elapsed != np.median(elapsed)), default=None)
