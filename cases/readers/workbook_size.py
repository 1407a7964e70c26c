"""Refusing a workbook that is small as a file, and huge once read. Its reader would fill the whole rectangle."""

import io
import re
import zipfile
import zlib
from pathlib import Path

from ..errors import InputError
from ..limits import MAX_FILE_BYTES, MAX_TABLE_CELLS
from .workbook_cells import column_number

FILLED_XLSX_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^<>]*(?<!/)>')
ODS_ELEMENT = re.compile(rb"<table:(table|table-row|table-cell|covered-table-cell)((?:\s[^<>]*)?)/?>")
REPEATS = re.compile(rb'number-(?:rows|columns)-repeated="(\d{1,30})"')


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
        extents = [(_ods_extent if name == "content.xml" else _xlsx_extent)(archive.read(name)) for name in sheets]
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError, ValueError) as error:
        raise InputError(f"{path}: cannot be opened as a workbook: {error}") from None
    for rows, columns in extents:
        if rows * columns > MAX_TABLE_CELLS:
            raise InputError(
                f"{path}: a sheet's filled cells span {rows:,} rows and {columns:,} columns, and the limit is "
                f"{MAX_TABLE_CELLS:,} cells; delete stray cells far from the table, or split it"
            )


def _xlsx_extent(xml: bytes) -> tuple[int, int]:
    last_row, last_column = 0, (0, b"")
    for cell in FILLED_XLSX_CELL.finditer(xml):
        last_row, last_column = max(last_row, int(cell[2])), max(last_column, (len(cell[1]), cell[1]))
    return last_row, column_number(last_column[1])


def _ods_extent(xml: bytes) -> tuple[int, int]:
    """Of its largest sheet."""
    largest, row, column, last_row, last_column = (0, 0), 0, 0, 0, 0
    for element in ODS_ELEMENT.finditer(xml):
        repeats = int(found[1]) if (found := REPEATS.search(element[2])) else 1
        if element[1] == b"table":
            row = last_row = last_column = 0
        elif element[1] == b"table-row":
            row, column = row + repeats, 0
        else:
            column += repeats
            if b"value-type" in element[2]:
                last_row, last_column = row, max(last_column, column)
                largest = max(largest, (last_row, last_column), key=lambda extent: extent[0] * extent[1])
    return largest
