"""The columns of a profile table that say when its rows take place. They are known by their values, and read by pandas.

A header counts only where bare numbers need a unit, as under `hour`.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..readers.sheets import plain_name
from ..readers.tables import GROUPED, REMARK_HEADERS, ungrouped

CLOCK = re.compile(
    r"(?<![\d:+])(?P<hour>\d\d?)(?P<rest>(:\d\d){1,2}([.,]\d+)?( ?[AP]M\b)?| ?[AP]M\b)"
    r" ?(UTC|GMT)?(?P<offset>[+-]\d\d?(:?\d\d)?(?![\d:]))?",
    re.IGNORECASE,
)
INTERVAL_DASH = re.compile(r"\s+(?:[-\u2013\u2014]|to)\s+|(?<=:\d\d)[\u2013/]")
"""What parts an interval's start from its end."""
CLOCK_INTERVAL = re.compile(r"(?<![\d:])(\d\d?:\d\d)-\d\d?:\d\d$")
NUMERIC_DATE = re.compile(r"\D*(?P<date>(?P<first>\d\d?)(?P<mark>[./-]) ?\d\d?(?P=mark) ?\d+)\D*(?P<more>\d)?")
"""A date that does not begin with its year, and so may begin with its day or its month."""
HOUR_UNIT = re.compile(r"(?<![^\W\d_])(h|hrs?|hours?|hour(ending|ofday|ofyear)|stunden?|heures?|h?ora|uur)(?![^\W\d_])")
PART_OF_HOUR = re.compile(r"half|quarter|\d")
OTHER_UNIT = re.compile(r"(?<![^\W\d_])(day|week|month|year|min|sec|half|quarter|jan)")
SERIAL_DAYS = (10_000, 80_000)
"""The years 1927 to 2119, as spreadsheets count days."""
SERIAL_OF_1970 = 25_569
EPOCH_SECONDS = (1e8, 8e9)
PERIODS_A_DAY = (24, 48, 96, 144, 288, 1440)
OTHER_LENGTHS = (48, 96, 288, 365, 366, 17_520, 17_568, 35_040, 35_136, 105_120, 105_408)
"""The rows of a day or a year in half hours, quarter hours or five minutes, and of a year in days."""
CLOCK_ZONES = (
    *("Europe/London", "America/New_York", "America/Santiago", "Australia/Sydney", "Pacific/Auckland"),
    *("Asia/Jerusalem", "Africa/Cairo"),
)
"""One for each set of dates on which clocks change."""


class Times(NamedTuple):
    """One way to read the rows' times."""

    columns: tuple["Cells", ...]
    hours: Floats
    """Since 1970 if `has_dates`. NaN where a cell cannot be read."""
    has_dates: bool = True
    has_offsets: bool = False
    """Whether they say how far they are from UTC, so that no change of the clock is left in them."""
    is_count: bool = False
    """Whether they only number the rows, and are no hours."""

    @property
    def labels(self) -> list[str]:
        return [" ".join(cells) for cells in zip(*(column.texts for column in self.columns), strict=True)]


@dataclass(frozen=True, eq=False)
class Cells:
    """A column that the study does not use as a profile."""

    position: int
    header: str
    values: Sequence[object]

    @cached_property
    def texts(self) -> list[str]:
        return [_as_text(value) for value in self.values]

    @cached_property
    def numbers(self) -> Floats | None:
        """If most cells are numbers, which may stand behind one word, as in t1 and t2. The others are NaN."""
        prefix = re.split(r"[\d+.,-]", self.texts[0])[0]
        found = np.array([_as_number(text.removeprefix(prefix)) for text in self.texts])
        return found if np.isfinite(found).mean() > 0.5 else None

    @property
    def is_in_hours(self) -> bool:
        """By its header. A column of factors that rise and fall is a profile, whatever its name."""
        header, numbers = self.header.casefold(), self.numbers
        if numbers is not None and np.nanmax(numbers) <= 1 and np.mean(np.diff(numbers) < 0) > 0.25:
            return False
        return bool(HOUR_UNIT.search(header)) and not PART_OF_HOUR.search(header) and "/" not in header

    @cached_property
    def has_digits(self) -> bool:
        """In most of its cells."""
        return sum(any(map(str.isdigit, text)) for text in self.texts) > len(self.texts) / 2

    @cached_property
    def readings(self) -> list[Times]:
        """As dates, times of day or both. There are two where day and month may stand in either order."""
        if self.numbers is not None:
            return _read_numbers(self, self.numbers)
        return _read_texts(self, self.texts) if self.has_digits else []

    @property
    def counts_rows(self) -> bool:
        """Whether it rises by 1 from most rows to the next."""
        rises = np.zeros(0) if self.numbers is None else np.diff(self.numbers)
        return bool(np.sum(rises == 1) > 0.6 * np.sum(rises >= 0))

    @property
    def counts_other_units(self) -> bool:
        """Whether it numbers the rows as days, quarter hours or the like."""
        return self.counts_rows and bool(OTHER_UNIT.search(f"{self.header} {self.texts[0]}".casefold()))

    @property
    def may_be_time(self) -> bool:
        if self.readings:
            return True
        if self.numbers is None:
            return self.has_digits and len(set(self.texts)) > 1 and plain_name(self.header) not in REMARK_HEADERS
        return self.counts_other_units or _rises_like_time(self.numbers[np.isfinite(self.numbers)])


def read_times(columns: Sequence[Cells]) -> Iterator[list[Times]]:
    """Each way in which the columns may give the time, the most telling first, with its readings of day and month."""
    written = [column for column in columns if column.readings]
    clocks = [column.readings[0] for column in written if not column.readings[0].has_dates]
    dated = [column.readings for column in written if column.readings[0].has_dates] + _assembled_dates(columns)
    days = [each for each in dated if not np.nansum(each[0].hours % 24)]
    counted = [column for column in columns if column.numbers is not None and not column.readings]
    hours = [_in_hours(column, columns) for column in counted if column.is_in_hours]
    full = [each for each in dated if not any(each is other for other in days)]
    yield from sorted(full, key=lambda each: not each[0].has_offsets)
    for readings in days:
        if not _repeats(readings[0].hours):
            yield readings
            continue
        for clock in clocks:
            yield [_joined(day, clock) for day in readings]
        for column in counted:
            yield [found for day in readings if (found := _in_periods(day, column))]
        for clock in hours:
            yield [_joined(day, clock) for day in readings]
        others = (column for column in columns if column not in readings[0].columns and not column.counts_rows)
        if not any(column.may_be_time for column in others):
            yield [found for day in readings if (found := _in_periods(day, None))]
    for clock in clocks:
        yield [clock]
    for clock in hours:
        yield [clock._replace(is_count=len(clock.columns) == 1 and clock.columns[0].counts_rows)]


def row_count(column: Cells) -> Times | None:
    """The column as a numbering of the rows, unless its length or its cycle suggests steps other than an hour."""
    if (numbers := column.numbers) is None or not column.counts_rows or column.readings or column.counts_other_units:
        return None
    cycles = np.nanmax(numbers) - np.nanmin(numbers) + 1
    is_plain = cycles == 24 if (np.diff(numbers) < 0).any() else len(numbers) not in OTHER_LENGTHS
    return Times((column,), numbers, has_dates=False, is_count=True) if is_plain else None


def clock_change_h(day_h: float) -> float:
    """By how much clocks go forward, somewhere, in the night with which this day begins."""
    import pandas as pd

    noons = pd.to_datetime([day_h - 12, day_h + 12], unit="h")
    changes = ([noon.utcoffset() for noon in noons.tz_localize(zone)] for zone in CLOCK_ZONES)
    return next(((after - before) / timedelta(hours=1) for before, after in changes if after != before), 0.0)


def _as_text(value: object) -> str:
    if isinstance(value, timedelta):
        return f"{value // timedelta(hours=1):02}:{value // timedelta(minutes=1) % 60:02}"
    if isinstance(value, date) and not isinstance(value, datetime):
        return f"{value} 00:00:00"
    return " ".join(str(value).split()).removesuffix(".0").lstrip("'")


def _as_number(text: str) -> float:
    try:
        number = float(text.removesuffix("%").replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        number = ungrouped(found) if (found := GROUPED.fullmatch(text)) else np.nan
    return number if abs(number) < 1e30 else np.nan


def _parsed(texts: Sequence[str], **options: object) -> Floats:
    """Hours since 1970, or NaN. Each distinct text is read once."""
    import pandas as pd

    distinct, position = np.unique(texts, return_inverse=True)
    with warnings.catch_warnings(action="ignore"):
        found = pd.to_datetime(distinct.tolist(), errors="coerce", utc=True, **({"format": "mixed"} | options))
    found = found.where((found.year > 1800) & (found.year < 2250))
    return np.array((found - pd.Timestamp(0, tz="UTC")).total_seconds() / 3600, dtype=float)[position]


def _read_texts(column: Cells, texts: Sequence[str]) -> list[Times]:
    """The date and the time of day are read apart, as few of either are distinct. An interval counts by its start."""
    days, clocks, added_h, has_offsets = [], [], [], False
    has_clock_intervals = len({text[-6:] for text in texts[:3]}) > 2 and CLOCK_INTERVAL.search(texts[0])
    for text in texts:
        start, *end = INTERVAL_DASH.split(CLOCK_INTERVAL.sub(r"\1", text) if has_clock_intervals else text, maxsplit=1)
        if not (clock := CLOCK.search(start)) and end and (clock := CLOCK.match(end[0])):
            days.append(start)  # the dash stood between the date and the time
        else:
            days.append((start[: clock.start()] if clock else start).rstrip("T ,_:"))
        hour, rest, offset = (int(clock["hour"]), clock["rest"], clock["offset"] or "") if clock else (0, ":00", "")
        if clock and re.search(r"^ ?\d{4}$" if days[-1] else r"\d[ ./-]+\w+[ ./-]+\d", after := start[clock.end() :]):
            days[-1] = f"{days[-1]} {after}".strip(" ,")  # the date, or its year, follows the time
        clocks.append(f"1970-01-01 {hour % 24}{rest.replace(',', '.')} {offset}" if text else "")
        added_h.append(hour - hour % 24)
        has_offsets |= bool(offset)
    clock_h = _parsed(clocks) + added_h
    if sum(map(bool, days)) <= len(days) / 2:
        hours = np.where([bool(day) for day in days], np.nan, clock_h)
        found = [Times((column,), hours, has_dates=False, has_offsets=has_offsets)]
    else:
        found = [Times((column,), day_h + clock_h, has_offsets=has_offsets) for day_h in _read_days(days)]
    return [each for each in found if np.isfinite(each.hours).mean() > 0.5]


def _read_days(days: Sequence[str]) -> list[Floats]:
    """In each order of day and month that all the dates allow. Dates with points begin with the day if they can."""
    fields = [NUMERIC_DATE.match(day) for day in days]
    if not any(fields):
        return [_parsed(days)]
    first = np.array([int(found["first"]) if found else np.nan for found in fields])
    readings = []
    for unit, within in (("D", "M"), ("M", "Y")):
        hours = _parsed(
            [found["date"] if found and not found["more"] else "" for found in fields], dayfirst=unit == "D"
        )
        moments = np.nan_to_num(hours).astype("datetime64[h]")
        number = (moments.astype(f"datetime64[{unit}]") - moments.astype(f"datetime64[{within}]")).astype(int) + 1
        readings.append(np.where(number == first, hours, np.nan))  # pandas swaps the two where only that fits
    min_unread = min(np.isnan(each).sum() for each in readings)
    readings = [each for each in readings if np.isnan(each).sum() == min_unread]
    return readings[:1] if next(filter(None, fields))["mark"] == "." else readings


def _read_numbers(column: Cells, numbers: Floats) -> list[Times]:
    """Digits such as 203001312345, a spreadsheet's serial days, or seconds since 1970 and their thousandths."""
    known = numbers[np.isfinite(numbers)]
    low, high, rises = known.min(), known.max(), np.diff(known)
    if low < SERIAL_DAYS[0] or column.is_in_hours or not len(rises):
        return []
    if (digits := len(f"{low:.0f}")) in (8, 10, 12, 14) and 1900 < low / 10 ** (digits - 4) < 2200:
        texts = [f"{number:.0f}" for number in numbers]
        found = _read_texts(column, [f"{text[:8]} {text[8:10] or 0}:{text[10:12] or '00'}" for text in texts])
        if found and np.isfinite(found[0].hours).sum() == len(known) and (digits != 10 or np.abs(rises).min() <= 24):
            return found
    if low == high or np.mean(rises < 0) > 0.1:
        return []
    if high < SERIAL_DAYS[1]:
        return [Times((column,), (numbers - SERIAL_OF_1970) * 24)] if np.median(rises) <= 7 else []
    return [
        Times((column,), numbers / per_second / 3600, has_offsets=True)
        for per_second in (1, 1e3, 1e6, 1e9)
        if EPOCH_SECONDS[0] < low / per_second and high / per_second < EPOCH_SECONDS[1]
    ]


def _assembled_dates(columns: Sequence[Cells]) -> list[list[Times]]:
    parts = {plain_name(column.header): column for column in columns if column.numbers is not None}
    if not {"year", "month", "day"} <= parts.keys():
        return []
    used = (parts["year"], parts["month"], parts["day"])
    texts = ["-".join(cells) for cells in zip(*(column.texts for column in used), strict=True)]
    return [[Times(used, _parsed(texts, format="%Y-%m-%d"))]]


def _in_hours(column: Cells, columns: Sequence[Cells]) -> Times:
    assert column.numbers is not None
    for other in columns:
        if plain_name(other.header) in ("minute", "minutes") and other.numbers is not None:
            return Times((column, other), column.numbers + other.numbers / 60, has_dates=False)
    return Times((column,), column.numbers, has_dates=False)


def _repeats(hours: Floats) -> bool:
    return bool(np.mean(np.diff(hours) == 0) > 0.4)


def _joined(day: Times, clock: Times) -> Times:
    return Times((*day.columns, *clock.columns), day.hours + clock.hours, has_offsets=clock.has_offsets)


def _in_periods(day: Times, column: Cells | None) -> Times | None:
    """Each date is divided among its periods, which the column numbers. Without one, its rows are the periods."""
    firsts = np.flatnonzero(np.diff(day.hours, prepend=np.nan) != 0)
    owner = np.searchsorted(firsts, np.arange(len(day.hours)), side="right") - 1
    period = np.arange(len(owner)) - firsts[owner] if column is None else column.numbers
    if period is None or not np.isfinite(period + day.hours).all():
        return None
    if period.min() not in (0, 1) or np.mean(np.diff(period)[np.diff(owner) == 0] == 1) < 0.8:
        return None
    period = period - period.min()
    if np.count_nonzero(period[firsts[1:]]) > (len(firsts) - 1) / 2:
        return None  # the count runs on from date to date
    counts = np.maximum.reduceat(period, firsts) + 1
    whole = [count for count in counts if count in PERIODS_A_DAY]
    is_divided = len(counts) > 1 and counts.min() == counts.max() and 24 % counts[0] == 0
    if not whole and (not is_divided or (column and column.is_in_hours)):
        return None
    per_day, usual = np.zeros(len(counts)), whole[0] if whole else counts[0]
    if column is None and len(counts) > 2 and counts[0] < counts[1] == counts[2]:
        return None  # the first date may be coarser, or cut short
    for at, count in enumerate(counts):
        if count in PERIODS_A_DAY and (count > usual or count in counts[at + 1 : at + 2]):
            usual = count
        per_day[at] = usual
    if (counts > per_day * 25 / 24).any():
        return None
    clock_h = period * 24 / per_day[owner]
    for at in np.flatnonzero(np.abs(missing_h := 24 - counts * 24 / per_day) == 1).tolist():
        if clock_change_h(day.hours[firsts[at]]) == missing_h[at]:
            clock_h[(owner == at) & (clock_h >= 2)] += missing_h[at]
    return Times((*day.columns, *filter(None, [column])), day.hours + clock_h)


def _rises_like_time(numbers: Floats) -> bool:
    """Whether bare numbers rise evenly, as minutes or parts of a day do, or stay for as many rows as a day or an hour
    has finer steps."""
    rises = np.diff(numbers)
    if len(numbers) < 4 or not (rises > 0).any():
        return False
    if np.isin(rises, (0, 1)).mean() > 0.95 and len(treads := np.diff(np.flatnonzero(np.r_[1, rises, 1]))) > 1:
        tread = np.median(treads)
        if tread in PERIODS_A_DAY[1:] or (tread in (2, 4, 12) and len(treads) >= 24):
            return bool(numbers.max() > 1 and (rises == 1).any())
    step = np.median(rises[rises > 0])
    if (rises > 0).all():
        is_even = np.mean(np.abs(rises / step - 1) < 0.05) >= 0.4
        return bool(is_even and (len(numbers) >= 8 or (numbers.max() > 2 and numbers[0] in (0, step))))
    is_cycle = np.mean(np.abs(rises / step - 1) < 0.05) >= 0.45 and not (rises == 0).any()
    return bool(is_cycle and numbers.min() <= step and (numbers.max() > 2 or len(np.unique(numbers)) >= 24))
