"""Numbers, times and broken cells as spreadsheets save them."""

import zipfile

import openpyxl
import pytest

from gridworth.cases.examples import copy_example
from gridworth.cases.horizon.profiles import ProfileSettings, read_profiles
from gridworth.cases.network.elements import Branches, Buses, Generators, Network
from gridworth.cases.readers.sheets import read_table_file
from gridworth.cases.readers.tables import Column, read_columns
from gridworth.workflow import InputError, load_study

from support import faults_of


def column_of(file, **more):
    return read_columns(
        read_table_file(file, None, ""), {"name": Column(str, ""), "size": Column(default=0.0, **more)}
    )["size"]


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["7,250,000", "1,300", "12"], [7_250_000, 1300, 12]),
        (["7.250.000", "1.300", "0,5"], [7_250_000, 1300, 0.5]),
        (["1,234.5", "-2,000"], [1234.5, -2000]),
        (["1.234,5", "2,125"], [1234.5, 2.125]),
        (["1 300", "4\u00a0500\u00a0000,25", "9'000"], [1300, 4_500_000.25, 9000]),
        (["35%", "2,5 %", "1"], [0.35, 0.025, 1]),
        (["1,300"], "could be a decimal or thousands"),
        (["1.200", "900"], "'1.200' could be a decimal or thousands"),
        (["1.200", "0.95"], [1.2, 0.95]),
        (["12,34,567"], "expected a number"),
        (["1,000,000", "0,5", "1,300"], "could be a decimal or thousands"),
    ],
)
def test_numbers(tmp_path, cells, numbers):
    (file := tmp_path / "table.csv").write_text("name;size\n" + "".join(f"a;{cell}\n" for cell in cells))
    if isinstance(numbers, str):
        with pytest.raises(InputError, match=numbers):
            column_of(file, is_share=True)
    else:
        assert column_of(file, is_share=True) == pytest.approx(numbers)


def test_a_table_pasted_from_a_web_page(tmp_path):
    (file := tmp_path / "table.csv").write_text("```csv\nname\nSt\u00a0Denis\n```\n", "utf-8")
    assert read_columns(read_table_file(file, None, ""), {"name": Column(str)})["name"] == ["St Denis"]


def test_one_of_several_sheets_needs_the_usual_name(tmp_path):
    (book := openpyxl.Workbook()).create_sheet("Readme")
    book.save(file := tmp_path / "table.xlsx")
    with pytest.raises(InputError, match=r"no sheet 'options' among .*readme.*; give that name"):
        read_table_file(file, None, "options")


def test_an_empty_table_of_operators_is_refused(tmp_path):
    study = copy_example("redispatch-small", tmp_path)
    (study.parent / "operators.csv").write_text("bus,operator\n")
    assert "the table has no bus" in faults_of(study, {"operators.table": "operators.csv"})


def test_only_a_share_may_be_in_per_cent(tmp_path):
    (file := tmp_path / "table.csv").write_text("size\n35%\n")
    with pytest.raises(InputError, match="expected a number, but found '35%'"):
        column_of(file)


@pytest.mark.parametrize(
    ("cell", "value", "message"),
    [
        ("D5", "#DIV/0!", "sheet units, row 5, column size: the cell D5 holds the error value #DIV/0!"),
        ("C4", "#REF!", "the cell C4 holds the error value #REF!"),
        ("D6", "=D4*2", "row 6, column size: the cell D6 holds a formula with no stored result"),
        ("E4", "#N/A", None),
    ],
)
def test_a_cell_whose_value_is_unknown_is_refused_where_it_is_read(tmp_path, cell, value, message):
    sheet = (book := openpyxl.Workbook()).active
    sheet.title = "units"
    for row in ([], [], ["name", "size", "note"], ["a", 4], ["b", 5]):
        sheet.append([None, None, *row])
    sheet[cell] = value
    book.save(file := tmp_path / "table.xlsx")
    if message is None:
        assert column_of(file) == [4, 5]
    else:
        with pytest.raises(InputError, match=message):
            column_of(file)


@pytest.mark.parametrize(
    ("asks_for_calculation", "stored", "sizes"),
    [
        (True, "><f>9-4</f><v>0", None),
        (False, "><f>4-4</f><v>0", [0]),
        (True, "><f>9-4</f><v>5", [5]),
        (False, ' t="str"><f>""</f><v>', [0]),
    ],
)
def test_the_zero_that_a_program_stores_for_each_formula_is_no_result(tmp_path, asks_for_calculation, stored, sizes):
    sheet = (book := openpyxl.Workbook()).active
    for row in (["name", "size"], ["a", 777]):
        sheet.append(row)
    book.save(tmp_path / "plain.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "plain.xlsx") as plain,
        zipfile.ZipFile(file := tmp_path / "table.xlsx", "w") as new,
    ):
        for name in plain.namelist():
            xml = plain.read(name).decode().replace(' t="n"><v>777', stored)
            new.writestr(name, xml if asks_for_calculation else xml.replace('fullCalcOnLoad="1"', ""))
    if sizes:
        assert column_of(file) == sizes
    else:
        with pytest.raises(InputError, match="the cell B2 holds a formula with no stored result"):
            column_of(file)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        (
            'table:formula="of:=1/0" office:value-type="string" office:string-value=""><text:p>#DIV/0!</text:p>',
            "B2 holds the error",
        ),
        ('table:formula="of:=2*3">', "B2 holds a formula with no stored result"),
    ],
)
def test_likewise_in_an_open_document(tmp_path, cell, message):
    def text(word):
        return f'<table:table-cell office:value-type="string"><text:p>{word}</text:p></table:table-cell>'

    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in ("office", "table", "text")
    )
    rows = (text("name") + text("size"), f"{text('a')}<table:table-cell {cell}</table:table-cell>")
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(file := tmp_path / "table.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest/>")
        table = f'<table:table table:name="one">{body}</table:table>'
        table = f"<office:body><office:spreadsheet>{table}</office:spreadsheet></office:body>"
        book.writestr("content.xml", f"<office:document-content {spaces}>{table}</office:document-content>")
    with pytest.raises(InputError, match=message):
        column_of(file)


def profiles_of(folder, text, **keys):
    (folder / "profiles.csv").write_text(text)
    bare = Network("grid", 100.0, Buses.of(), Branches.of(), Generators.of())
    return read_profiles(ProfileSettings(table="profiles.csv", **keys), ["wind"], folder / "study.toml", network=bare)


def test_noise_below_zero_is_taken_as_zero_and_more_is_refused(tmp_path):
    profiles = profiles_of(tmp_path, "wind\n40%\n-0.004\n")
    assert (profiles.columns["wind"].tolist(), "just below 0 in 1 step" in profiles.notes[0]) == ([0.4, 0], True)
    with pytest.raises(InputError, match="row 3, column wind: expected a factor of 0 or more"):
        profiles_of(tmp_path, "wind\n0.4\n-0.3\n")


def test_a_row_of_sums_is_refused_and_a_plant_called_total_is_not(five_bus):
    (table := five_bus.parent / "five-bus-network/generators.csv").write_text(
        "name,bus,p_max_mw\nA,1,900\nB,2,800\nTotal,3,1700"
    )
    assert "row 4: this looks like a row of sums" in faults_of(five_bus)
    table.write_text(table.read_text().replace("1700", "600"))
    assert load_study(five_bus).network.generators.name[-1] == "Total"
