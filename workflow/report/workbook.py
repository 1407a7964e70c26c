"""The report's tables as one workbook, in which text stays text and whose bytes do not depend on the time."""

import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from itertools import count
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile, ZipInfo

from .tables import Cell, Table

MAX_CELLS = 100_000
"""Of one table. A larger one would take seconds to write, and is left to its CSV file."""
MAX_COLUMNS, MAX_NAME_LETTERS = 16_384, 31
"""Excel's limits for a sheet."""
NOT_IN_A_NAME = re.compile(r"[\\/*?:\[\]'\x00-\x1f\ufffe\uffff]")
ESCAPED = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
"""The format writes these as _x001F_, and so must also escape the start of any text that looks like that."""
CONTENTS, RESERVED = "contents", "history"
MIN_WIDTH, MAX_WIDTH, MEASURED_ROWS = 16, 60, 200
NO_TIME = datetime(1980, 1, 1)
"""The earliest that a zip file can hold."""


def workbook_of(heading: str, tables: Sequence[Table]) -> bytes:
    """A sheet for each table, whose first row is its header. The first sheet says what the others hold."""
    from openpyxl import Workbook
    from openpyxl.writer.excel import ExcelWriter

    book = Workbook(write_only=True)
    book.properties.creator, book.properties.created, book.properties.modified = "gridworth", NO_TIME, NO_TIME
    fitting = [table for table in tables if _fits(table)]
    sheets = dict(zip(sheet_names(table.name for table in fitting), fitting, strict=True))
    contents = [(name, table.title, table.legend) for name, table in sheets.items()]
    contents += [
        ("", table.title, f"It is too large for this workbook, and is in tables/{table.name}.csv.")
        for table in tables
        if not _fits(table)
    ]
    _fill(book.create_sheet(CONTENTS), Table(CONTENTS, "", ("sheet", heading, "notes"), contents))
    for name, table in sheets.items():
        _fill(book.create_sheet(name), table)
    ExcelWriter(book, ZipFile(dated := io.BytesIO(), "w")).save()  # the book's own `save` would note the time
    with ZipFile(dated) as source, ZipFile(undated := io.BytesIO(), "w") as target:
        for name in source.namelist():
            target.writestr(ZipInfo(name), source.read(name), ZIP_DEFLATED)
    return undated.getvalue()


def sheet_names(names: Iterable[str]) -> Iterator[str]:
    """Valid ones, which differ in more than their case."""
    taken = {CONTENTS, RESERVED}
    for name in names:
        stem = NOT_IN_A_NAME.sub("_", name) or "table"
        suffixes = (f" {number}" if number > 1 else "" for number in count(1))
        choices = (stem[: MAX_NAME_LETTERS - len(suffix)] + suffix for suffix in suffixes)
        chosen = next(each for each in choices if each.casefold() not in taken)
        taken.add(chosen.casefold())
        yield chosen


def _fits(table: Table) -> bool:
    return len(table.header) <= MAX_COLUMNS and len(table.header) * len(table.rows) <= MAX_CELLS


def _fill(sheet: Any, table: Table) -> None:
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Alignment, Font
    from openpyxl.utils import get_column_letter

    wrapped, bold = Alignment(wrap_text=True, vertical="top"), Font(name="Calibri", size=11, bold=True)

    def text(words: str, *, is_header: bool = False) -> Any:
        cell = WriteOnlyCell(sheet, ESCAPED.sub(lambda found: f"_x{ord(found[0]):04X}_", words))
        cell.data_type, cell.quotePrefix = "s", True  # the second keeps it text when it is edited
        if is_header or len(words) > MAX_WIDTH:
            cell.alignment = wrapped
        if is_header:
            cell.font = bold
        return cell

    def stored(cell: Cell) -> Any:
        if isinstance(cell, str):
            return text(cell) if cell else None
        return text(str(cell)) if math.isinf(cell) else None if math.isnan(cell) else cell

    for at in range(len(table.header)):
        letters = [len(cell) + 2 for row in table.rows[:MEASURED_ROWS] if isinstance(cell := row[at], str)]
        sheet.column_dimensions[get_column_letter(at + 1)].width = min(max([MIN_WIDTH, *letters]), MAX_WIDTH)
    sheet.freeze_panes = "B2"
    sheet.append([text(name, is_header=True) for name in table.header])
    for row in table.rows:
        sheet.append(list(map(stored, row)))
