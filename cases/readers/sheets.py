"""CSV files and workbook sheets as grids of cells."""

import csv
import io
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ..errors import InputError, nearest, some_of
from ..limits import MAX_TABLE_CELLS
from .text import read_bytes, read_text
from .workbook_cells import unknown_cells
from .workbook_size import check_workbook_size

WORKBOOK_SUFFIXES = (".ods", ".xlsx", ".xlsm", ".xls")
DELIMITERS = ",;\t|"


@dataclass(frozen=True)
class Sheet:
    place: str
    rows: Sequence[tuple[int, Sequence[object]]]
    """The rows that are not empty, each with its number as an editor shows it."""
    comma_separated: bool = False
    first_column: int = 0
    """How many empty columns of a workbook's sheet stand before the cells."""


Book = dict[str, Callable[[], Sheet]]
"""Sheets by their `plain_name`. Each is read only when called, so that scratch sheets cost and break nothing."""


def plain_name(text: object) -> str:
    """A header or a sheet's name without its case, spaces and punctuation: 'V_max (pu)' gives 'vmaxpu'."""
    return re.sub(r"[\W_]+", "", str(text).casefold())


def open_book(path: Path) -> Book:
    """The CSV files of a folder, or the sheets of a workbook."""
    if not path.is_dir():
        return _open_workbook(path)
    files = sorted(file for file in path.iterdir() if file.suffix.lower() == ".csv" and file.name[0] not in ".~")
    return {plain_name(file.stem): partial(read_csv, file) for file in files}


def read_table_file(path: Path, name: str | None, usual_name: str) -> Sheet:
    """A CSV file, or a workbook's named sheet. With no name, that is the usual one or the only one."""
    if path.suffix.lower() not in WORKBOOK_SUFFIXES:
        return read_csv(path)
    book = _open_workbook(path)
    if name is None and len(book) == 1:
        return next(iter(book.values()))()
    if name is None and plain_name(usual_name) not in book:
        cause = (
            f"there is no sheet '{usual_name}' among {some_of(list(book))}; give that name to the one with the table"
        )
        raise InputError(f"{path}: {cause}")
    if plain_name(name := name or usual_name) not in book:
        raise InputError(f"{path}: there is no sheet '{name}'{nearest(name, book)}")
    return book[plain_name(name)]()


def read_csv(path: Path) -> Sheet:
    text = read_text(path)
    if declared := re.match(r'"?sep=(.)"?\n', text):
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        delimiter = max(DELIMITERS, key=partial(_regularity, text[:20_000]))
    if (cell_count := text.count(delimiter) + text.count("\n")) > MAX_TABLE_CELLS:
        cause = f"the table has {cell_count:,} cells, and the limit is {MAX_TABLE_CELLS:,} cells"
        raise InputError(f"{path}: {cause}; keep only the rows and columns that the study needs")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, cells) for cells in reader if _has_content(cells)]
    except csv.Error as error:
        raise InputError(f"{path}, row {reader.line_num}: {error}") from None
    return Sheet(str(path), rows, comma_separated=delimiter == ",")


def _regularity(sample: str, delimiter: str) -> tuple[int, int]:
    """How many lines the delimiter splits into the most common width, and that width."""
    widths = [len(cells) for cells in csv.reader(sample.splitlines()[:50], delimiter=delimiter) if len(cells) > 1]
    return max(((widths.count(width), width) for width in set(widths)), default=(0, 0))


def _has_content(cells: Sequence[object]) -> bool:
    return any(str(cell).strip() for cell in cells) and not str(cells[0]).lstrip().startswith(("# ", "```"))


def _open_workbook(path: Path) -> Book:
    from python_calamine import CalamineError, CalamineWorkbook

    check_workbook_size(data := read_bytes(path), path)
    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
    except CalamineError as error:
        raise InputError(f"{path}: cannot be opened as a workbook: {error}") from None

    def read_sheet(name: str) -> Sheet:
        place = f"{path}, sheet {name}"
        try:
            sheet, unknown = workbook.get_sheet_by_name(name), unknown_cells(data, name)
        except (CalamineError, ValueError) as error:
            raise InputError(f"{place}: cannot be read: {error}") from None
        (rows_above, margin), rows = sheet.start or (0, 0), dict[int, list[object]]()
        rows |= enumerate(map(list, sheet.to_python()), rows_above + 1)
        first_column = min([margin, *(column for _, column in unknown)])
        for cells in rows.values() if first_column < margin else ():
            cells[:0] = [""] * (margin - first_column)
        for (row, column), value in unknown.items():
            cells = rows.setdefault(row, [])
            cells += [""] * (column - first_column + 1 - len(cells))
            cells[column - first_column] = value
        return Sheet(
            place,
            [(row, cells) for row, cells in sorted(rows.items()) if _has_content(cells)],
            first_column=first_column,
        )

    return {plain_name(name): partial(read_sheet, name) for name in workbook.sheet_names}
