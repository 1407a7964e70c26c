"""The cells of a workbook whose value is unknown: errors, and formulas that were never computed. The library that reads
workbooks gives both as empty, and an empty cell would take a default."""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

UNCOMPUTED = "#uncomputed"
Cells = dict[tuple[int, int], str]
"""By row, from 1, and column, from 0."""
XLSX_CELL = re.compile(rb"<(?:\w+:)?c ([^<>]*)(?<!/)>(.*?)</(?:\w+:)?c>", re.DOTALL)
XLSX_HINT = re.compile(rb't="e"|<(?:\w+:)?f[ />]')
XLSX_VALUE = re.compile(rb"<(?:\w+:)?v(?: [^<>]*)?(?<!/)>([^<]+)<")
XLSX_ADDRESS = re.compile(rb'\br="([A-Z]+)(\d+)"')


def cell_name(column: int, row: int) -> str:
    """As a spreadsheet shows it: D3."""
    return (cell_name(column // 26 - 1, 0) if column >= 26 else "") + chr(ord("A") + column % 26) + str(row or "")


def column_number(letters: bytes) -> int:
    """From 1."""
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(letters[::-1]))


def unknown_cells(data: bytes, sheet: str) -> Cells:
    """Of an .xlsx or .ods file whose size has been checked."""
    if not zipfile.is_zipfile(io.BytesIO(data)):
        return {}
    archive = zipfile.ZipFile(io.BytesIO(data))
    try:
        if "content.xml" in archive.namelist():
            return dict(_of_ods(archive.read("content.xml"), sheet))
        return dict(_of_xlsx(archive.read(_xlsx_member(archive, sheet))))
    except (KeyError, StopIteration, ElementTree.ParseError) as error:
        raise ValueError(f"its parts are not those of a workbook: {error}") from None


def _plain(element: ElementTree.Element) -> dict[str, str]:
    """Its attributes without their namespaces. Of two with one name, the later one holds."""
    return {name.rpartition("}")[2]: value for name, value in element.attrib.items()}


def _xlsx_member(archive: zipfile.ZipFile, sheet: str) -> str:
    sheets, links = (
        [_plain(each) for each in ElementTree.fromstring(archive.read(name)).iter()]
        for name in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
    )
    key = next(each["id"] for each in sheets if "sheetId" in each and each.get("name") == sheet)
    return posixpath.normpath(
        posixpath.join("xl", next(each["Target"] for each in links if each.get("Id") == key))
    ).lstrip("/")


def _of_xlsx(xml: bytes) -> Iterator[tuple[tuple[int, int], str]]:
    for cell in XLSX_CELL.finditer(xml) if XLSX_HINT.search(xml) else ():
        if XLSX_HINT.search(cell[0]) and (address := XLSX_ADDRESS.search(cell[1])):
            at, value = (int(address[2]), column_number(address[1]) - 1), XLSX_VALUE.search(cell[2])
            if b't="e"' in cell[1]:
                yield at, value[1].decode(errors="replace") if value and value[1].startswith(b"#") else "#N/A"
            elif not (value or b't="str"' in cell[1] or b't="inlineStr"' in cell[1]):
                yield at, UNCOMPUTED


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
