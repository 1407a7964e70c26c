"""The workbook, as openpyxl and calamine read it."""

import io
import math
import time

import numpy as np
import openpyxl
from openpyxl.utils.escape import unescape
from python_calamine import CalamineWorkbook

from gridworth.workflow.report.tables import Table
from gridworth.workflow.report.workbook import MAX_CELLS, sheet_names, workbook_of

NAMES = ["=A1+1", "1-2", "007", "#N/A", "TRUE", "'quoted", " a\tb\n", "bell\x07\r", "_x0041_", "<&>", "1e5"]


def opened(*tables):
    return openpyxl.load_workbook(io.BytesIO(workbook_of("=study", tables)))


def test_text_stays_text_and_numbers_are_numbers():
    table = Table("values", "Values", ("=name", "2030"), [(name, at / 4) for at, name in enumerate(NAMES)])
    rows = list(opened(table)["values"].iter_rows())
    assert [unescape(name.value) for name, _ in rows] == ["=name", *NAMES]
    assert {(name.data_type, name.quotePrefix) for name, _ in rows} == {("s", True)}
    assert [value.value for _, value in rows] == ["2030", *(at / 4 for at in range(len(NAMES)))]
    other_reader = CalamineWorkbook.from_filelike(io.BytesIO(workbook_of("", [table])))
    assert [
        row[0] for row in other_reader.get_sheet_by_name("values", load_merged_cells=False).to_python()[1:]
    ] == NAMES


def test_a_missing_value_is_an_empty_cell():
    row = (math.nan, -math.inf, True, 2030, np.float64(0.1), "")
    assert list(opened(Table("odd", "", list("abcdef"), [row]))["odd"].values)[1] == (None, "-inf", *row[2:5], None)


def test_the_sheets_have_valid_and_distinct_names():
    names = ["a/b", "A:B", "x" * 40, "x" * 41, "History", "contents", "'q'", ""]
    expected = ["a_b", "A_B 2", "x" * 31, "x" * 29 + " 2", "History 2", "contents 2", "_q_", "table"]
    assert list(sheet_names(names)) == expected
    book = opened(*(Table(name, f"Title {at}", ("a",), [(at,)]) for at, name in enumerate(names)))
    assert book.sheetnames == ["contents", *expected]
    for sheet, title, _ in list(book["contents"].values)[1:]:
        assert f"Title {book[sheet]['A2'].value}" == title


def test_a_table_that_is_too_large_is_left_to_its_file():
    book = opened(Table("coalitions", "Coalitions", ("a",), [(1,)] * (MAX_CELLS + 1)))
    assert book.sheetnames == ["contents"]
    assert "tables/coalitions.csv" in book["contents"]["C2"].value


def test_the_bytes_do_not_depend_on_the_time(monkeypatch):
    tables, later = [Table("a", "A", ("x",), [(1.5,)])], time.localtime(time.time() + 86_400)
    first = workbook_of("study", tables)
    monkeypatch.setattr(time, "localtime", lambda *_: later)
    assert workbook_of("study", tables) == first
    properties = openpyxl.load_workbook(io.BytesIO(first)).properties
    assert (properties.created.year, properties.modified.year) == (1980, 1980)
