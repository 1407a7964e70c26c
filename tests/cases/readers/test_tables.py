"""Our own table format and the i-SCTEP workbook, as people save them."""

import csv
import re

import numpy as np
import openpyxl
import pytest
from python_calamine import CalamineWorkbook

from gridworth.cases.readers import read_network
from gridworth.cases.readers.text import read_text
from gridworth.workflow import load_study

from support import edit, faults_of

SAVED_AS = {
    "BOM": lambda text: text.encode("utf-8-sig"),
    "UTF-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "cp1252 with a title": lambda text: f"Réseau à 400 kV\n\n{text}".encode("cp1252"),
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "a declared separator": lambda text: ("sep=|\n" + text.replace(",", "|")).encode(),
    "CRLF and empty rows": lambda text: text.replace("\n", "\r\n,,\r\n\r\n").encode(),
    "loud headers": lambda text: re.sub(".*", lambda row: row[0].upper().replace("_", " "), text, count=1).encode(),
    "spaces and a spare column": lambda text: text.replace(",", " , ").replace("\n", ",\n").encode(),
}


def as_workbook(sheets, path):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return str(path)


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_saved_table_reads_like_the_clean_one(five_bus, form):
    for table in (five_bus.parent / "five-bus-network").iterdir():
        table.write_bytes(SAVED_AS[form](table.read_text()))
    assert load_study(five_bus).fingerprint() == load_study("five-bus").fingerprint()


def test_the_same_tables_as_a_workbook(five_bus, tmp_path):
    sheets = {
        table.stem.title(): [
            [float(cell) if cell[-1].isdigit() and cell[0] != "G" else cell for cell in row]
            for row in csv.reader(table.read_text().splitlines())
        ]
        for table in (tmp_path / "five-bus-network").iterdir()
    }
    study = load_study(five_bus, {"network.source": as_workbook(sheets, tmp_path / "grid.xlsx")})
    assert study.fingerprint() == load_study("five-bus").fingerprint()


@pytest.mark.parametrize(
    ("table", "old", "new", "message"),
    [
        ("buses", "1100", "11OO", "buses.csv, row 2, column load_mw: expected a number, but found '11OO'"),
        ("buses", "1100", '"1,100"', "could be a decimal or thousands"),
        ("buses", "1100", "1,100", "row 2: 8 cells under a header of 7"),
        ("buses", "1100", "inf", "load_mw is not a finite number"),
        ("buses", "load_mw", "lod_mw", "unknown column 'lod_mw'; did you mean 'load_mw'?"),
        ("buses", "2,pq", "1,pq", "row 3: there is already a bus named '1'"),
        ("buses", "5,reference", "9,pq,400,0.9,1.1,5,0\n5,reference", "bus '9': its load has no path to a generator"),
        ("buses", "reference", "slack", "unknown bus type 'slack'"),
        ("branches", "x_pu", "note", "the column x_pu is missing"),
        ("branches", "2,5,0.004,0.02", "2,5,0.004,", "row 5, column x_pu: the cell is empty"),
        ("generators", "G4,4,150", "G4,4,1600", "generator 'G4': the limits are the wrong way round"),
        ("system", "0.8", "8", "power factor 8 is outside"),
    ],
)
def test_a_bad_table_names_the_row_and_the_cause(five_bus, table, old, new, message):
    edit(five_bus.parent / f"five-bus-network/{table}.csv", old, new)
    assert message in faults_of(five_bus)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("rows_above", [0, 3000])
@pytest.mark.parametrize("name", ["Köln", "ÖÄÜß", "Århus à Tromsø", "Škoda € Œ", "°²§µ½", "£", "coding: cp850"])
def test_names_are_the_same_in_every_encoding(tmp_path, encoding, rows_above, name):
    (file := tmp_path / "table.csv").write_text(text := "name,bus\n" + "G1,2\n" * rows_above + f"{name},1\n", encoding)
    assert read_text(file) == text


@pytest.mark.parametrize("name", ["\u0411\u043b\u043e\u043a", "Łódź", "北京"])
def test_unicode_is_never_taken_for_a_code_page(tmp_path, name):
    (file := tmp_path / "table.csv").write_text(text := f"name,bus\n{name},1\nG2,2\n", "utf-8")
    assert read_text(file) == text


@pytest.mark.parametrize("data", [b"name\nA\x81\n", b"PK\x03\x04\x00\x00", "name\nA\n".encode("utf-16")[:-1]])
def test_what_is_no_text_is_refused(five_bus, data):
    (five_bus.parent / "five-bus-network/generators.csv").write_bytes(data)
    assert "generators.csv: this is not a text file in UTF-8" in faults_of(five_bus)


def test_a_file_that_is_no_workbook(five_bus, tmp_path):
    (tmp_path / "grid.ods").write_text("hello")
    assert "cannot be opened as a workbook" in faults_of(five_bus, {"network.source": "grid.ods"})


def test_the_authors_workbook_equals_the_bundled_tables(shared):
    theirs, ours = read_network("C5_RES.ods", shared / "data/isctep"), load_study("five-bus-cost").network
    for name, table in ours.tables.items():
        for column, values in table.columns():
            if values.dtype == float and column not in ("p_mw", "q_mvar"):
                np.testing.assert_allclose(getattr(theirs.tables[name], column), values, rtol=1e-4, err_msg=column)
    assert theirs.generators.cost.tolist() == ours.generators.cost.tolist()
    assert len(theirs.outages) == 6


def test_the_workbook_as_xlsx_with_its_multipliers_and_repeated_loads(shared, tmp_path):
    book = CalamineWorkbook.from_path(shared / "data/isctep/C5_RES.ods")
    sheets = {name: book.get_sheet_by_name(name).to_python() for name in book.sheet_names}
    sheets["Dimension"][1][2:5] = [2, 1.5, 0.5]
    sheets["P_Profiles_Load"].append([2, 1, 3])
    path = as_workbook(sheets, tmp_path / "C5.xlsx")
    network = read_network(path, tmp_path)
    assert network.buses.load_mw.tolist() == [1650, 900, 0, 0, 0]
    assert network.buses.load_mvar.tolist() == [400, 200, 0, 0, 0]
    assert (network.renewables.capacity_mw[0], network.branches.rating_mva[0]) == (1000, 400)
    assert read_network(path, tmp_path, hour=2).buses.load_mw[1] == 1200


def test_the_uk_workbook_is_valid_only_with_merged_generators(shared):
    path = shared / "studies/investment/uk-curtailment.toml"
    assert "sheet Gens, row 2: generator 'generator-1': the limits" in faults_of(
        path, {"network.merge_generators": False}
    )
    study = load_study(path)
    assert (len(study.network.branches), len(study.outages)) == (51, 50)


def test_transformers_shunts_and_unused_storage(shared):
    network = read_network("C60.ods", shared / "data/isctep")
    assert len(network.branches) == 57 + 31
    assert network.buses.injection_mvar[0] == pytest.approx(-340.12, abs=0.01)
    assert [each.name for each in network.unmodelled] == ["storage"]
