"""A table of results, and its forms as text and as CSV."""

import csv
import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from ..formatting import decimals_for, number

Cell = str | int | float | bool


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

    def as_csv(self) -> str:
        text = io.StringIO()
        csv.writer(text).writerows([_csv_cell(cell) for cell in row] for row in (self.header, *self.rows))
        return text.getvalue()


def _csv_cell(cell: Cell) -> Cell:
    """No value is an empty cell, and text that a spreadsheet would run as a formula gets an apostrophe. So does such
    text behind apostrophes of its own, so that it can be read back."""
    if isinstance(cell, float) and math.isnan(cell):
        return ""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"'*[=+\-@\t\r]", cell) else cell
