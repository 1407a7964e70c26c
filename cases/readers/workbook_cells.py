"""The cells of a workbook whose value is unknown: errors, and formulas that were never computed. The library that reads
workbooks gives both as empty, and an empty cell would take a default."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from datetime import time
from xml.etree import ElementTree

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
