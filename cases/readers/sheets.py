"""CSV files and workbook sheets as grids of cells.

The library that reads workbooks fills a sheet's whole rectangle, so its size is checked first. It also gives errors and
formulas that were never computed as empty cells, which would take a default, so those are looked for apart.
"""

import csv
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import time
from functools import partial
from pathlib import Path
from xml.etree import ElementTree
from xml.parsers import expat

from ..errors import MAX_FILE_BYTES, MAX_TABLE_CELLS, InputError, nearest, some_of
from .text import read_bytes, read_text


def check_unpacked_size(archive: zipfile.ZipFile, path: Path, other_bytes: int = 0) -> int:
    if (size := other_bytes + sum(member.file_size for member in archive.infolist())) > MAX_FILE_BYTES:
        raise InputError(
            f"{path}: unpacked it has {size / 1e6:,.0f} MB, and the limit is {MAX_FILE_BYTES / 1e6:,.0f} MB"
        )
    return size


def check_workbook_size(data: bytes, path: Path) -> None:
    if not zipfile.is_zipfile(io.BytesIO(data)):
        return
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        check_unpacked_size(archive, path)
        sheets = [name for name in archive.namelist() if name == "content.xml" or name.startswith("xl/worksheets/")]
        sheets = [name for name in sheets if name.endswith(".xml")]
        extents = [(_ods_extent if name == "content.xml" else _xlsx_extent)(archive.read(name)) for name in sheets]
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError, ValueError, expat.ExpatError) as error:
        raise InputError(f"{path}: cannot be opened as a workbook: {error}") from None
    for rows, columns in extents:
        if rows * columns > MAX_TABLE_CELLS:
            raise InputError(
                f"{path}: a sheet's filled cells span {rows:,} rows and {columns:,} columns, and the limit is "
                f"{MAX_TABLE_CELLS:,} cells; delete stray cells far from the table, or split it"
            )


def _scan(xml: bytes, on_element: Callable[[str, dict[str, str]], None]) -> None:
    """Meet each element's start, without building a tree."""
    parser = expat.ParserCreate()
    parser.StartElementHandler = on_element
    parser.Parse(xml, True)


def _xlsx_extent(xml: bytes) -> tuple[int, int]:
    address, rows, columns = "", set[str](), set[str]()

    def on_element(name: str, attributes: dict[str, str]) -> None:
        nonlocal address
        if (name := name.rpartition(":")[2]) == "c":
            address = attributes.get("r", "")
        elif name in ("v", "f", "is") and address:
            columns.add(letters := address.rstrip("0123456789"))
            rows.add(address[len(letters) :])

    _scan(xml, on_element)
    numbers = (sum((ord(each) - ord("A") + 1) * 26**at for at, each in enumerate(name[:-9:-1])) for name in columns)
    return max(map(int, rows), default=0), max(numbers, default=0)


def _ods_extent(xml: bytes) -> tuple[int, int]:
    """Of its largest sheet."""
    largest, row, column, last_column = (0, 0), 0, 0, 0

    def on_element(name: str, attributes: dict[str, str]) -> None:
        nonlocal largest, row, column, last_column
        if name == "table:table":
            row = last_column = 0
        elif name == "table:table-row":
            row, column = row + int(attributes.get("table:number-rows-repeated", 1)), 0
        elif name in ("table:table-cell", "table:covered-table-cell"):
            column += int(attributes.get("table:number-columns-repeated", 1))
            if "office:value-type" in attributes:
                last_column = max(last_column, column)
                largest = max(largest, (row, last_column), key=lambda extent: extent[0] * extent[1])

    _scan(xml, on_element)
    return largest


UNCOMPUTED = "#uncomputed"
Cells = dict[tuple[int, int], str]
"""By row, from 1, and column, from 0."""
XLSX_HINTS = (b"<f", b":f>", b":f ", b'"e"', b"'e'")
"""A sheet with none of these has no formula and no error, and is spared a second, slower reading."""


def cell_name(column: int, row: int) -> str:
    """As a spreadsheet shows it: D3."""
    return (cell_name(column // 26 - 1, 0) if column >= 26 else "") + chr(ord("A") + column % 26) + str(row or "")


def unknown_cells(data: bytes, sheet: str) -> Cells:
    """Of an .xlsx or .ods file whose size has been checked."""
    if not zipfile.is_zipfile(io.BytesIO(data)):
        return {}
    archive = zipfile.ZipFile(io.BytesIO(data))
    try:
        if "content.xml" in archive.namelist():
            return dict(_of_ods(archive.read("content.xml"), sheet))
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that openpyxl drops
            return dict(_of_xlsx(data, archive, sheet))
    except (LookupError, TypeError, OSError, ElementTree.ParseError) as error:
        raise ValueError(f"its parts are not those of a workbook: {error}") from None


def _plain(element: ElementTree.Element) -> dict[str, str]:
    """Its attributes without their namespaces. Of two with one name, the later one holds."""
    return {name.rpartition("}")[2]: value for name, value in element.attrib.items()}


def _of_xlsx(data: bytes, archive: zipfile.ZipFile, sheet: str) -> Iterator[tuple[tuple[int, int], str]]:
    parts = (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/"))
    if not any(hint in part for part in parts for hint in XLSX_HINTS):
        return
    from openpyxl import load_workbook

    # A program that computes nothing stores 0 for each formula, and asks for a calculation on loading. openpyxl
    # reports that request for every workbook that does not deny it.
    settings = map(_plain, ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind("{*}calcPr"))
    awaits_calculation = any(each.get("fullCalcOnLoad") in ("1", "true") for each in settings)
    written, stored = (load_workbook(io.BytesIO(data), read_only=True, data_only=each)[sheet] for each in (False, True))
    for view in (written, stored):
        view.reset_dimensions()
    for cells, results in zip(written.rows, stored.rows, strict=True):
        for cell, result in zip(cells, results, strict=True):
            if result.data_type == "e":
                yield (cell.row, cell.column - 1), result.value if str(result.value).startswith("#") else "#N/A"
            elif cell.data_type == "f":
                is_missing = result.value is None and result.data_type not in ("str", "s", "inlineStr")
                if is_missing or (awaits_calculation and _is_placeholder(result.value)):
                    yield (cell.row, cell.column - 1), UNCOMPUTED


def _is_placeholder(value: object) -> bool:
    """Nothing or 0, which a cell in the format of a date shows as midnight."""
    return not value or value == time(0)


def _of_ods(xml: bytes, sheet: str) -> Iterator[tuple[tuple[int, int], str]]:
    if b":formula=" not in xml:
        return
    for table in ElementTree.fromstring(xml).iterfind(".//{*}table"):
        row = 1
        for cells in table.iterfind(".//{*}table-row") if _plain(table).get("name") == sheet else ():
            column = 0
            for cell in cells:
                own, text = _plain(cell), "".join(cell.itertext()).strip()
                if "formula" in own and (own.get("value-type") == "error" or text.startswith(("#", "Err:"))):
                    yield (row, column), text or "#N/A"
                elif "formula" in own and "value-type" not in own and not len(cell):
                    yield (row, column), UNCOMPUTED
                column += int(own.get("number-columns-repeated", 1))
            row += int(_plain(cells).get("number-rows-repeated", 1))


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
