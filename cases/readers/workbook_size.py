"""Refusing a workbook that is small as a file, and huge once read. Its reader would fill the whole rectangle."""

import io
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from xml.parsers import expat

from ..errors import InputError
from ..limits import MAX_FILE_BYTES, MAX_TABLE_CELLS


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
