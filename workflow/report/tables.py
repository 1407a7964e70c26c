"""A table of results, and its forms as text, as CSV and on the page."""

import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import median_low
from textwrap import fill
from typing import NamedTuple

from ..formatting import decimals_for, number

Cell = str | int | float | bool
MAX_HTML_ROWS = 1000
FORMULA = re.compile(r"'*[=+\-@\t\r]")
NEGLIGIBLE_SHARE = 1e-6
UNLIMITED_WIDTH = 1_000_000
MAX_HEADER_LETTERS, MIN_COLUMN_LETTERS = 118, 12
"""On the terminal, a longer header is wrapped, into columns of about this width."""
PAGE_LETTERS, PANEL_LETTERS, PADDING_LETTERS = 97, 78, 1.5
"""In the widths of a digit, on a screen as on paper: the page, a panel with its smaller font, and the gap between
columns."""
TEXT_LETTERS = ((26, 26), (26, 18), (20, 16), (18, 12), (12, 12))
"""Longer text is wrapped, in the first column and in the others. The first pair holds with which the table fits."""


class PageColumn(NamedTuple):
    at: int
    name: str
    letters: float
    """Its least width."""
    is_numeric: bool


@dataclass(frozen=True)
class Table:
    name: str
    """Of its CSV file."""
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    is_shown: bool = True
    """False for a table that is only written as CSV."""
    legend: str = ""
    """What its columns mean."""
    terminal_rows: int | None = None
    """With 0, the terminal leaves it out."""
    ends_in_remarks: bool = False
    """Whether the page sets its last column apart."""
    is_input: bool = False
    """Whether the page shows it among the assumptions."""
    has_one_unit: bool = False
    """Whether the columns that name no unit have the same."""

    @property
    def numeric_columns(self) -> list[bool]:
        return [all(isinstance(row[at], int | float) for row in self.rows) for at in range(len(self.header))]

    def as_text(self) -> list[list[str]]:
        """The numbers of all columns with one unit get the same decimals."""
        units = ["" if self.has_one_unit and "(" not in name else name.rpartition("(")[2] for name in self.header]
        by_unit: dict[str, list[float]] = {unit: [] for unit in units}
        for row in self.rows:
            for unit, cell in zip(units, row, strict=True):
                by_unit[unit] += [cell] if isinstance(cell, float) else []
        decimals = {unit: _decimals(values) for unit, values in by_unit.items()}
        return [
            [
                number(cell, decimals[unit]) if isinstance(cell, float) else str(cell)
                for unit, cell in zip(units, row, strict=True)
            ]
            for row in self.rows
        ]

    def as_records(self) -> list[dict[str, Cell]]:
        return [dict(zip(self.header, row, strict=True)) for row in self.rows]

    def as_lines(self, max_rows: int, rest: str = "") -> list[str]:
        """Aligned, for the terminal. `rest` says where the rows that are left out can be found."""
        from rich.console import Console
        from rich.rule import Rule
        from rich.table import Column
        from rich.table import Table as Grid
        from rich.text import Text

        if not self.rows:
            return []
        shown = replace(self, rows=self.rows[:max_rows])
        header = list(self.header)
        if len("  ".join(header)) > MAX_HEADER_LETTERS:
            width = max(MAX_HEADER_LETTERS // len(header) - 2, MIN_COLUMN_LETTERS)
            header = [fill(name, width, break_long_words=False, break_on_hyphens=False) for name in header]
        columns = [
            Column(Text(name), justify="right" if is_numeric else "left")
            for name, is_numeric in zip(header, shown.numeric_columns, strict=True)
        ]
        grid = Grid(*columns, box=None, pad_edge=False)
        grid.add_row(*[Rule(characters="-")] * len(columns))
        for row in shown.as_text():
            grid.add_row(*map(Text, row))
        Console(file=(text := io.StringIO()), width=UNLIMITED_WIDTH, color_system=None, force_jupyter=False).print(grid)
        lines = [line.rstrip() for line in text.getvalue().splitlines()]
        if (hidden := len(self.rows) - max_rows) > 0:
            lines.append(f"... and {hidden} more" + (f"; {rest}" if rest else f", in tables/{self.name}.csv"))
        return lines

    def on_page(self, *, is_panel: bool = False) -> tuple[list[list[PageColumn]], list[list[str]]]:
        """Its columns in bands that fit the page, each of which begins with the first column; and its first rows."""
        rows = replace(self, rows=self.rows[:MAX_HTML_ROWS]).as_text()
        room = PANEL_LETTERS if is_panel else PAGE_LETTERS
        for first, others in TEXT_LETTERS:
            columns = [
                _page_column(at, name, [row[at] for row in rows], others if at else first, is_numeric=is_numeric)
                for at, (name, is_numeric) in enumerate(zip(self.header, self.numeric_columns, strict=True))
            ]
            if _width(columns) <= room:
                break
        bands = [columns[:2]]
        for column in columns[2:]:
            if _width([*bands[-1], column]) > room:
                bands.append(columns[:1])
            bands[-1].append(column)
        return bands, rows

    def as_csv(self) -> str:
        """No value is an empty cell. Each cell keeps its type, so that a name such as 007 stays as it is."""
        import pandas

        header, *rows = ([_inert(cell) for cell in row] for row in (self.header, *self.rows))
        return pandas.DataFrame(rows, columns=header, dtype=object).to_csv(index=False, lineterminator="\r\n")


def _decimals(values: Sequence[float]) -> int:
    """Those that suit the largest, or as many more as give the middle one two digits."""
    sizes = [abs(value) for value in values if math.isfinite(value)]
    least = NEGLIGIBLE_SHARE * max(sizes, default=0.0)
    middle = median_low([size for size in sizes if size > least] or [math.inf])
    return max(decimals_for(sizes), sum(middle < bound for bound in (10, 1, 0.1)))


def _page_column(at: int, name: str, cells: Sequence[str], text_letters: int, *, is_numeric: bool) -> PageColumn:
    """A number is never wrapped. Its point and its commas are half as wide as a digit."""
    word = min(max(map(len, name.split()), default=1), text_letters)
    if is_numeric:
        letters = max((len(cell) - (cell.count(",") + cell.count(".")) / 2 for cell in cells), default=0)
    else:
        letters = min(max(map(len, cells), default=0) + 1, text_letters)
    return PageColumn(at, name, max(word, letters), is_numeric)


def _width(columns: Sequence[PageColumn]) -> float:
    return sum(column.letters + PADDING_LETTERS for column in columns)


def _inert(cell: Cell) -> Cell:
    """Text that a spreadsheet would run as a formula gets an apostrophe. So does such text behind apostrophes of its
    own, so that it can be read back."""
    return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) else cell
