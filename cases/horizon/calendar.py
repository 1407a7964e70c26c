"""When a profile table's rows take place and how long each lasts, as far as the table says."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Flags, Floats, Indices
from ..errors import Faults, InputError, count_of
from ..readers.sheets import Sheet, plain_name
from .time_columns import Cells, Times, clock_change_h, read_times, row_count

NOISE_H = 2 / 3600
MIN_REGULAR_SHARE = 0.6
MIN_RUN = 3
"""So many equal steps in a row are a length of their own, and fewer are gaps. Two are enough up to an hour."""
MAX_FOOT_ROWS = 10
LAST_CLOCK_CHANGE_H = 4
"""Clocks change before this hour of the night."""


@dataclass(frozen=True, eq=False)
class Calendar:
    rows: Indices = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    """Each step's row in the file."""
    header_row: int = 0
    labels: Sequence[str] = ()
    """Its time or its number as the table gives it, if it does."""
    lengths_h: Floats | None = None
    """How long each step lasts, if the table's times say so."""
    jumps: Indices = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    """The steps that do not follow on from the one before. A change of the clock or a dropped 29 February is none."""
    runs_backwards: bool = False
    has_one_column: bool = False
    columns: tuple[int, ...] = ()
    """The positions of the columns that give the labels."""
    seconds: Floats | None = None
    """Each step's time since 1970, if the table has dates. Times that give their zone are in UTC."""

    @property
    def has_times(self) -> bool:
        return self.lengths_h is not None

    @property
    def lengths_in_words(self) -> str:
        assert self.lengths_h is not None
        return " or ".join(f"{length_h:g}" for length_h in dict.fromkeys(self.lengths_h.tolist())) + " h"

    def notes(self, source: str, lengths_h: Floats, *, of_jumps: bool = True) -> list[str]:
        if not self.labels:
            found = f"{source} has empty rows, which are no time steps. The first is row"
            return [f"{found} {row}." for row in self._empty_rows()[:1]]
        if cause := self._mismatch(lengths_h):
            return [f"In {source}, {cause}."]
        return [
            f"The times of {source} have {count_of(len(self.jumps), 'jump')}. The first is after {self.labels[at - 1]}."
            for at in (self.jumps[:1] if of_jumps else ())
        ]

    def check(self, source: str, lengths_h: Floats, is_joined: Flags, faults: Faults) -> None:
        """A gap is a fault where a step `is_joined` to the next in one block."""
        if not self.labels:
            for row in self._empty_rows()[:10] if self.has_one_column else ():
                faults.add(f"{source}, row {row}", "the profile has a gap: this row is empty")
        elif (mismatch := self._mismatch(lengths_h)) and is_joined.any():
            faults.add(source, mismatch)
        else:
            for at in self.jumps[is_joined[self.jumps - 1]][:10]:
                cause = f"the profile has a gap or a repeat: {self.labels[at]} follows {self.labels[at - 1]}"
                faults.add(f"{source}, row {self.rows[at]}", cause)

    def _mismatch(self, lengths_h: Floats) -> str:
        if self.runs_backwards:
            return "its times run backwards"
        if self.lengths_h is None or np.allclose(self.lengths_h, lengths_h, rtol=0, atol=NOISE_H):
            return ""
        return f"its rows are {self.lengths_in_words} apart, but profiles.step_h is {lengths_h[0]:g}"

    def _empty_rows(self) -> Indices:
        """The first of each run. Some programs end every line twice, which leaves no gap."""
        rows = np.append(self.header_row, self.rows) if self.has_one_column else self.rows
        gaps = rows[:-1][np.diff(rows) > 1] + 1
        return gaps[:0] if len(gaps) == len(rows) - 1 > 1 else gaps


def read_calendar(sheet: Sheet, header_at: int, profiles: Collection[str], step_h: float | None) -> Calendar:
    """From the columns other than the `profiles`. Last rows that have a word such as Max for a time are no steps.
    Without `step_h`, a column that may be a time must give the length of each step."""
    (header_row, header), *body = sheet.rows[header_at:]
    others = [at for at, name in enumerate(header) if plain_name(name) not in profiles]

    def calendar(count: int) -> Calendar:
        columns = [
            Cells(at, str(header[at]).strip(), [cells[at] if at < len(cells) else "" for _, cells in body[:count]])
            for at in (others if count > 1 else ())
        ]
        bare = Calendar(
            np.array([row for row, _ in body[:count]], dtype=np.int64), header_row, has_one_column=len(header) == 1
        )
        return _with_times(bare, columns, sheet.place, step_h)

    for at in others[:1]:
        last = [str(cells[at]) if at < len(cells) else "" for _, cells in body[-MAX_FOOT_ROWS - 1 :]]
        with_digits = [place for place, text in enumerate(last) if any(map(str.isdigit, text))]
        foot = last[with_digits[-1] + 1 :] if with_digits else []
        if foot and all(map(plain_name, foot)) and at in (found := calendar(len(body) - len(foot))).columns:
            return found
    return calendar(len(body))


def _with_times(bare: Calendar, columns: list[Cells], source: str, step_h: float | None) -> Calendar:
    def refusal(column: Cells, row: int, cause: str) -> InputError:
        return InputError(f"{source}, row {bare.rows[row]}, column {column.header or column.position + 1}: {cause}")

    remedy = "Write the times as 2030-01-31 23:45, or give the length of a step in profiles.step_h"

    def unread_cell(times: Times) -> InputError | None:
        if not len(unread := np.flatnonzero(np.isnan(times.hours))):
            return None
        text = times.labels[unread[0]].strip()
        cause = f"'{text[:80]}' cannot be read as a time" if text else "the time is missing"
        if unread[0] == len(bare.rows) - len(unread):  # a foot would count as steps, whatever their length
            raise refusal(times.columns[0], unread[0], f"{cause}. Mend it, or remove the row if it is no time step")
        return refusal(times.columns[0], unread[0], f"{cause}. {remedy}")

    irregular, fault = None, None
    for readings in filter(None, read_times(columns)):
        if unread := unread_cell(readings[0]):
            fault = fault or unread
            continue
        found = [_calendar(bare, times, step_h) for times in readings]
        if (chosen := _settled(found, readings)) is None:
            row = int(np.argmax(np.diff(readings[0].hours) != np.diff(readings[1].hours))) + 1
            cause = f"'{found[0].labels[row]}' may begin with the day or with the month, and the steps depend on which"
            remedy = "Write the dates as 2030-01-31, or remove the column and set profiles.step_h"
            raise refusal(readings[0].columns[0], row, f"{cause}. {remedy}")
        if chosen.has_times or readings[0].is_count:
            return chosen
        irregular = irregular or chosen
        cause = f"the times are too irregular to give the length of a step. {remedy}"
        if chosen.runs_backwards:
            cause = "the times run backwards. Sort the rows, or give the length of a step in profiles.step_h"
        fault = fault or refusal(readings[0].columns[0], 1, cause)
    counts = {column: times for column in columns if (times := row_count(column))}
    if step_h is None:
        if fault:
            raise fault
        for column in (column for column in columns if column not in counts and column.may_be_time):
            cause = f"'{column.texts[1][:80]}' may be a time, but the column does not say how long a step is"
            raise refusal(column, 1, f"{cause}. {remedy}")
    numbered = [_calendar(bare, times, None) for times in counts.values() if not unread_cell(times)]
    unread_labels = [
        replace(bare, labels=column.texts, columns=(column.position,)) for column in columns if column.may_be_time
    ]
    return irregular or next(iter(numbered + unread_labels), bare)


def _settled(found: list[Calendar], readings: list[Times]) -> Calendar | None:
    """The order of day and month is settled if it changes nothing, or if one order makes the hours run on through each
    midnight. Twelve such days could just as well be one of each month."""
    first, last = found[0], found[-1]
    if np.array_equal(first.jumps, last.jumps) and np.array_equal(np.array(first.lengths_h), np.array(last.lengths_h)):
        return first
    unbroken = [each for each in found if each.lengths_h is not None and not len(each.jumps)]
    is_short = len(unbroken) == 1 and np.max(np.array(unbroken[0].lengths_h)) < 24
    return unbroken[0] if is_short and len(np.unique(readings[0].hours // 24)) != 12 else None


def _calendar(bare: Calendar, times: Times, step_h: float | None) -> Calendar:
    """A step lasts until the next, where that is as long as the steps around it. Otherwise a jump follows it."""
    grain_s = 60 if abs(np.median(np.diff(times.hours))) > 1.5 / 60 else 1  # serial days are rounded
    hours = np.round(times.hours * 3600 / grain_s) * grain_s / 3600
    elapsed_h = np.round(np.diff(hours) * 3600) / 3600
    runs_backwards = bool(np.mean(elapsed_h < 0) > 0.5)
    if not times.has_dates and not runs_backwards:
        wrapped_h = elapsed_h % 24 if np.ptp(hours) <= 24 else np.zeros(len(elapsed_h))
        is_restart = (elapsed_h < 0) & (hours[1:] <= hours.min() + NOISE_H)
        elapsed_h = np.where(elapsed_h < 0, np.round(wrapped_h * 3600) / 3600, elapsed_h)
    else:
        is_restart = np.zeros(len(elapsed_h), dtype=bool)
    lengths_h = _usual_lengths_h(elapsed_h)
    is_jump = (np.abs(elapsed_h - lengths_h) > NOISE_H) & ~is_restart
    for at in np.flatnonzero(is_jump) if times.has_dates and is_jump.mean() < 0.6 else ():
        is_jump[at] = not _is_ordinary(hours[at], lengths_h[at], elapsed_h[at] - lengths_h[at], times.has_offsets)
    is_regular = lengths_h.min() > 0 and np.mean(~is_jump) >= MIN_REGULAR_SHARE and not runs_backwards
    if not is_regular and step_h:
        is_jump = (np.abs(elapsed_h - step_h) > NOISE_H) & ~is_restart
    marks_ends = hours[-1] % 24 == 0 and hours[0] % 24 != 0
    return replace(
        bare,
        labels=times.labels,
        lengths_h=np.pad(lengths_h, (1, 0) if marks_ends else (0, 1), "edge")
        if is_regular and not times.is_count
        else None,
        jumps=np.flatnonzero(is_jump) + 1,
        runs_backwards=runs_backwards,
        columns=tuple(column.position for column in times.columns),
        seconds=np.round(hours * 3600) if times.has_dates else None,
    )


def _usual_lengths_h(elapsed_h: Floats) -> Floats:
    """For each step, the length in the latest run of equal steps. Without any run, it is the commonest length."""
    firsts = np.flatnonzero(np.diff(elapsed_h, prepend=np.nan) != 0)
    counts, lengths_h = np.diff(firsts, append=len(elapsed_h)), elapsed_h[firsts]
    is_run = (lengths_h > 0) & (counts >= np.where(lengths_h <= 1, 2, MIN_RUN))
    if not is_run.any():
        distinct, counts = np.unique(elapsed_h, return_counts=True)
        return np.full(len(elapsed_h), distinct[counts.argmax()])
    latest = np.searchsorted(firsts[is_run], np.arange(len(elapsed_h)), side="right") - 1
    return lengths_h[is_run][np.maximum(latest, 0)]


def _is_ordinary(start_h: float, length_h: float, skipped_h: float, has_offsets: bool) -> bool:
    """Whether what is skipped after a step is 29 February, or the hour by which the clocks change."""
    end_h = start_h + length_h
    if abs(skipped_h - 24) < NOISE_H:
        return (
            str(np.datetime64(int(end_h + 12 if length_h < 24 else end_h), "h").astype("datetime64[D]"))[5:] == "02-29"
        )
    if abs(abs(skipped_h) - 1) > NOISE_H or (has_offsets and length_h <= 1):
        return False
    night_h = (end_h + 1) // 24 * 24 if length_h < 24 else (start_h + 12) // 24 * 24
    change_h = clock_change_h(night_h) if start_h - night_h <= LAST_CLOCK_CHANGE_H else 0.0
    return abs((-change_h if has_offsets else change_h) - skipped_h) < NOISE_H
