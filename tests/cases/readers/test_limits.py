"""Input past a stated limit is refused quickly, under a cap on memory and time."""

import resource
import zipfile

import openpyxl
import pytest

from support import CASE, gridworth

ODS = """<?xml version="1.0"?><office:document-content xmlns:office="urn:oasis:names:tc:opendocument:xmlns:office:1.0"
xmlns:table="urn:oasis:names:tc:opendocument:xmlns:table:1.0"
xmlns:text="urn:oasis:names:tc:opendocument:xmlns:text:1.0">
<office:body><office:spreadsheet>{}</office:spreadsheet></office:body></office:document-content>"""
EMPTY_ROWS = """<table:table-row table:number-rows-repeated="1048000">
<table:table-cell table:number-columns-repeated="1024"/></table:table-row>"""


def capped(*words, expect=2):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (1_000_000_000,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (20, 20))

    done = gridworth("check", *words, expect=expect, preexec_fn=cap)
    return done.stdout + done.stderr


def write_ods(path, sheets, ending):
    def row(line):
        cells = (
            f'<table:table-cell office:value-type="string"><text:p>{cell}</text:p></table:table-cell>'
            for cell in line.split(",")
        )
        return f"<table:table-row>{''.join(cells)}</table:table-row>"

    tables = (
        f'<table:table table:name="{name}">{"".join(map(row, text.split()))}{ending}</table:table>'
        for name, text in sheets.items()
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", ODS.format("".join(tables)))


def test_a_million_empty_rows_are_ignored_and_a_million_filled_ones_refused(tmp_path):
    sheets = {
        "buses": "name,load_mw a,5 b,0",
        "branches": "from_bus,to_bus,x_pu a,b,0.1",
        "generators": "bus,p_max_mw b,9",
    }
    write_ods(tmp_path / "grid.ods", sheets, EMPTY_ROWS)
    assert "is valid" in capped(tmp_path / "grid.ods", expect=0)
    write_ods(
        tmp_path / "grid.ods", sheets, EMPTY_ROWS.replace('"1024"', '"1024" office:value-type="float" office:value="1"')
    )
    assert "the limit is 20,000,000 cells" in capped(tmp_path / "grid.ods")


def test_a_stray_cell_far_from_the_table(tmp_path):
    book = openpyxl.Workbook()
    book.active.title, book.active["A1"], book.active["XFD1048576"] = "buses", "name", 1
    book.save(tmp_path / "grid.xlsx")
    assert "1,048,576 rows and 16,384 columns" in capped(tmp_path / "grid.xlsx")


def test_huge_files(five_bus, tmp_path):
    with (tmp_path / "case.m").open("wb") as file:
        file.truncate(600_000_000)
    assert "the file has 600 MB, and the limit is 500 MB" in capped(tmp_path / "case.m")
    (tmp_path / "five-bus-network/buses.csv").write_bytes(b"1,2,3,4\n" * 6_000_000)
    assert "the limit is 20,000,000 cells" in capped(five_bus)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("lists.toml", "a = " + "[" * 100_000),
        ("keys.toml", "a." * 1_000_000 + "a = 1"),
        ("tables.toml", "kind = 'investment'\na = " + "{b = " * 100 + "1" + "}" * 100),
        ("case.m", CASE + "mpc.baseMVA = " + "(" * 100_000),
    ],
    ids=lambda value: value[:11],
)
def test_deep_nesting(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert "the limit is 40" in capped(tmp_path / name)


@pytest.mark.slow
def test_too_many_players_states_and_nodes(five_bus, tmp_path):
    def rule(count):
        return (
            "options=["
            + ",".join(f'{{name="F{at}-",type="flexibility",bus="all",max_mw=1}}' for at in range(count))
            + "]"
        )

    assert "at most 22 players, not 40" in capped(five_bus, "--set", rule(8), "--set", "game.method=exact")
    assert "at most 10,000 players, not 10,005" in capped(five_bus, "--set", rule(2001), "--set", "game.method=screen")
    (tmp_path / "scenarios.csv").write_text("load_factor\n" + "1\n" * 150_000)
    assert "the limit is 1,000,000" in capped(five_bus, "--set", "scenarios.table=scenarios.csv")
    nodes = "nodes=[" + ",".join(f"{{name={at},parent={at + 1}}}" for at in range(1001)) + "]"
    assert "at most 1,000 nodes" in capped("tree-small", "--set", nodes)
