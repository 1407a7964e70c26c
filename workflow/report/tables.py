"""A table of results, and its forms as text, CSV and HTML."""

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from textwrap import fill
from typing import Any

from ..formatting import decimals_for, number

Cell = str | int | float | bool
MAX_HTML_ROWS = 1000
FORMULA = re.compile(r"'*[=+\-@\t\r]")
UNLIMITED_WIDTH = 1_000_000
MAX_HEADER_LETTERS, MIN_COLUMN_LETTERS = 118, 12
"""On the terminal, a longer header is wrapped, into columns of about this width."""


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
    ends_in_remarks: bool = False
    """Whether the page sets its last column apart."""

    @property
    def numeric_columns(self) -> list[bool]:
        return [all(isinstance(row[at], int | float) for row in self.rows) for at in range(len(self.header))]

    def as_text(self) -> list[list[str]]:
        """The numbers of all columns with one unit get the decimals that suit their largest."""
        units = [name.rpartition("(")[2] for name in self.header]
        by_unit: dict[str, list[float]] = {unit: [] for unit in units}
        for row in self.rows:
            for unit, cell in zip(units, row, strict=True):
                by_unit[unit] += [cell] if isinstance(cell, float) else []
        decimals = {unit: decimals_for(values) for unit, values in by_unit.items()}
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

    def as_html(self) -> str:
        """Its first rows. Every cell is escaped."""
        return _frame(self.header, self.as_text()[:MAX_HTML_ROWS]).to_html(index=False, border=0, justify="unset")

    def as_csv(self) -> str:
        """No value is an empty cell."""
        header, *rows = ([_inert(cell) for cell in row] for row in (self.header, *self.rows))
        return _frame(header, rows).to_csv(index=False, lineterminator="\r\n")


def _frame(header: Sequence[Cell], rows: Sequence[Sequence[Cell]]) -> Any:
    """Each cell keeps its type, so that a name such as 007 stays text."""
    import pandas

    return pandas.DataFrame(list(rows), columns=list(header), dtype=object)


def _inert(cell: Cell) -> Cell:
    """Text that a spreadsheet would run as a formula gets an apostrophe. So does such text behind apostrophes of its
    own, so that it can be read back."""
    return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) else cell
