"""A table of results, and its forms as text and as CSV."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

Cell = str | int | float | bool
SIGNIFICANT_DIGITS = 5


@dataclass(frozen=True)
class Table:
    name: str
    """Of its CSV file."""
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]

    def is_numeric(self, column: int) -> bool:
        return all(isinstance(row[column], int | float) for row in self.rows)

    def as_text(self) -> list[list[str]]:
        """All the table's numbers get the decimals that suit its largest."""
        decimals = decimals_for(cell for row in self.rows for cell in row if isinstance(cell, float))
        return [[number(cell, decimals) if isinstance(cell, float) else str(cell) for cell in row] for row in self.rows]

    def as_csv(self) -> str:
        text = io.StringIO()
        csv.writer(text).writerows([_csv_cell(cell) for cell in row] for row in (self.header, *self.rows))
        return text.getvalue()


def decimals_for(values: Iterable[float]) -> int:
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0.0)
    return min(max(SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(largest)), 1), 3) if largest else 1


def number(value: float, decimals: int | None = None) -> str:
    """A dash where there is no value."""
    if math.isnan(value):
        return "-"
    return f"{value:z,.{decimals_for([value]) if decimals is None else decimals}f}"


def _csv_cell(cell: Cell) -> Cell:
    """No value is an empty cell, and text that a spreadsheet would run as a formula gets an apostrophe."""
    if isinstance(cell, float) and math.isnan(cell):
        return ""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell
