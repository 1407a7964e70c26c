"""A table of results, and its forms as text and as CSV."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

Cell = str | int | float | bool
SIGNIFICANT_DIGITS = 5
MILLION = 1e6


@dataclass(frozen=True)
class Table:
    name: str
    """Of its CSV file."""
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    is_shown: bool = True
    """False for a table that is only written as CSV."""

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

    def as_csv(self) -> str:
        text = io.StringIO()
        csv.writer(text).writerows([_csv_cell(cell) for cell in row] for row in (self.header, *self.rows))
        return text.getvalue()


def decimals_for(values: Iterable[float]) -> int:
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0.0)
    if largest >= 10**SIGNIFICANT_DIGITS:
        return 0
    return min(max(SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(largest)), 1), 3) if largest else 1


def number(value: float, decimals: int | None = None) -> str:
    """A dash where there is no value."""
    if math.isnan(value):
        return "-"
    return f"{value:z,.{decimals_for([value]) if decimals is None else decimals}f}"


def amount(value: float, units: str, like: float | None = None) -> str:
    """For a sentence: "5,705.7 million GBP". `like` is a larger amount whose precision it should share."""
    size = abs(value if like is None or not math.isfinite(like) else like)
    scale, word = (MILLION, " million") if size >= MILLION else (1.0, "")
    return f"{number(value / scale, decimals_for([size / scale]))}{word} {units}"


def _csv_cell(cell: Cell) -> Cell:
    """No value is an empty cell, and text that a spreadsheet would run as a formula gets an apostrophe."""
    if isinstance(cell, float) and math.isnan(cell):
        return ""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell
