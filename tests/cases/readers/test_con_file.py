"""Each command of a PSS/E .con file is an outage, or changes nothing, or is refused."""

import re

import pytest

from gridworth.cases.readers.con_file import read_con_file
from gridworth.workflow import InputError, load_study

from mutations import fuzz
from raw_files import MILL, PLANT, THREE_WINDINGS, TOWN, TWO_TERMINAL, VSC, line, load, machine, raw_file
from small_grids import matpower_case, notes_of, optimum, study_of
from support import long

TRIP = "OPEN LINE FROM BUS 1 TO BUS 2 CKT 1"


@pytest.fixture(scope="module")
def networks(tmp_path_factory):
    """In DC and in AC."""
    folder = tmp_path_factory.mktemp("grid")
    source = raw_file(
        folder,
        bus=[PLANT, TOWN, MILL, "4,'TAP',230,1", "5,'OLD',230,4", "6,'TOWN',110,1"],
        generator=[machine(1), machine(5)],
        shunt=["2,'1',1,0,20", "3,'1',1,2,0"],
        branch=[line(1, 2, " 1"), line(1, 2, "2", status=0), line(1, 4), line(4, 2), line(2, 3, "@1", 0), line(2, 6)],
        transformer=[THREE_WINDINGS.format(status=1), THREE_WINDINGS.format(status=1).replace("1,2,3", "1,2,5")],
        dc=[TWO_TERMINAL.format(mode=1, setting=100)],
        vsc=[VSC.format(size=200, set_mw=50)],
        multi_line=["1,2,'&1',1,4"],
        facts=["'SVC',2,0,1,0,0,1,50"],
    )
    return {is_ac: study_of(folder, source, model="ac" if is_ac else "dc").network for is_ac in (False, True)}


@pytest.fixture
def read(tmp_path, networks):
    def tabled(text, is_ac=False):
        (tmp_path / "list.con").write_text(text)
        return read_con_file(tmp_path / "list.con", networks[is_ac], is_ac=is_ac)

    return tabled


@pytest.mark.parametrize(
    ("command", "lost"),
    [
        ("trip branch from bus 2 to bus 1", ["L-1-2- 1"]),
        ("OPEN LINE FROM 'PLANT       230.00' TO 'TOWN 230.0' CIRCUIT '1 '/* why */", ["L-1-2- 1"]),
        (f"{TRIP}\n{TRIP} ! twice", ["L-1-2- 1"]),
        ("OPEN LINE FROM BUS 2 TO BUS 1 CKT &1", ["L-1-4-1", "L-4-2-1"]),
        ("OPEN BRANCH FROM BUS 2 TO BUS 3 CKT @1", ["L-2-3-@1"]),
        ("OPEN THREEWINDING AT BUS 3 TO BUS 1 TO BUS 2 CKT 1", ["T-1-2-3-1 winding 3"]),
        ("OPEN BRANCH FROM BUS 3 TO BUS 1 TO BUS 2", ["T-1-2-3-1 winding 1", "T-1-2-3-1 winding 2"]),
        ("OPEN BRANCH FROM BUS 1 TO BUS 2 TO BUS 5", ["T-1-2-5-1 winding 1"]),
        ("DISCONNECT BUS TAP", ["L-1-4-1", "L-4-2-1"]),
        ("REMOVE UNIT 1 FROM BUS 1", ["B1-G1"]),
        ("BLOCK TWOTERMDC LINK", ["TwoTerminalDc-LINK"]),
        ("BLOCK FACTS 'SVC'", ["FactsDevice-SVC"]),
        (
            'BLOCK VSCDC "SEA "',
            [
                "VscConverter-1-SEA",
                "VscConverter-2-SEA",
                "VscDcTransmissionLine-SEA",
                "VscDcTransmissionLine-SEA reversed",
            ],
        ),
    ],
)
def test_what_a_command_takes_out(read, networks, command, lost):
    tabled, network = (
        read(f"COM it's ours\nBUSNUMBERS\nCONTINGENCY 'O'HARE'\n{command}\nEND\nEND", True),
        networks[True],
    )
    (outage,), tables = tabled.outages, (network.branches, network.generators, network.dc_lines)
    assert [table.name[at] for table, rows in zip(tables, outage.elements, strict=True) for at in rows] == lost
    assert (outage.name, tabled.notes, tabled.unmodelled) == ("O'HARE", [], ())


@pytest.mark.parametrize(
    ("command", "in_dc", "in_ac"),
    [
        ("OPEN LINE FROM BUS 1 TO BUS 2 CKT 2", "noted", "noted"),
        ("REMOVE MACHINE 1 FROM BUS 5", "noted", "noted"),
        ("CLOSE LINE FROM BUS 1 TO BUS 4", "noted", "noted"),
        ("ADD MACHINE 1 TO BUS 1", "noted", "noted"),
        ("BLOCK MULTITERMDC 'MT'", "noted", "noted"),
        ("REMOVE SWSHUNT FROM BUS 2", "noted", "refused"),
        ("REMOVE SHUNT 1 FROM BUS 2", "noted", "refused"),
        ("INCREASE BUS 2 SHUNT BY 10 MVAR", "noted", "refused"),
        ("MOVE 50 PERCENT REACTIVE LOAD FROM BUS 2 TO BUS 3", "noted", "refused"),
        ("REMOVE SHUNT 1 FROM BUS 3", "refused", "refused"),
        ("REMOVE LOAD 1 FROM BUS 2", "refused", "refused"),
        ("CLOSE LINE FROM BUS 1 TO BUS 2 CKT 2", "refused", "refused"),
        ("CLOSE LINE FROM BUS 1 TO BUS 2 CKT 1", "refused", "refused"),
        ("SET BUS 1 GENERATION TO 10 MW", "refused", "refused"),
        ("SET TWOTERMDC 'LINK' TO 50 PERCENT", "refused", "refused"),
        ("MOVE 10 MW LOAD FROM BUS 2 TO BUS 3", "refused", "refused"),
        (f"{TRIP} DISPATCH\nBUS 1 100\nEND", "refused", "refused"),
    ],
)
def test_no_other_command_passes_without_a_word(read, command, in_dc, in_ac):
    for is_ac, expected in ((False, in_dc), (True, in_ac)):
        tabled = read(f"CONTINGENCY a\n{TRIP}\n{command}\nEND\nEND", is_ac)
        said = [("noted", note) for note in tabled.notes] + [("refused", what) for _, what in tabled.unmodelled]
        assert [(how, text[-2:].rstrip(".)")) for how, text in said] == [(expected, "3")]
        assert [outage.elements for outage in tabled.outages] == [((0,), (), ())]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"CONTINGENCY a\n{TRIP} AT NOON\nEND", "line 2: 'OPEN LINE FROM BUS 1 TO BUS 2 CKT 1 AT NOON' is no command"),
        ("CONTINGENCY a\nOPEN LINE FROM BUS 1 TO BUS 2 CKT 7\nEND", "line 2: the network has no circuit 7"),
        ("CONTINGENCY a\nDISCONNECT BUS TOWN\nEND", "line 2: bus 'TOWN' does not exist"),
        ("CONTINGENCY a\nOPEN BRANCH 'MAIN'\nEND", "line 2: the network has no branch, or several, named 'MAIN'"),
        (f"CONTINGENCY 'a\n{TRIP}\nEND", "line 1: the quote in 'a is not closed"),
        (f"SKIP\n1 TO 2\nCONTINGENCY a\n{TRIP}\nEND", "line 3: the DISPATCH or SKIP block before this"),
        ("SINGLE BRANCH IN SUBSYSTEM 'ALL'\nEND", "line 1: rules for whole subsystems"),
    ],
)
def test_faults_name_the_line_and_the_cause(read, text, cause):
    with pytest.raises(InputError, match=re.escape(f"list.con, {cause}")):
        read(text)


def test_blocks_at_the_top_and_contingencies_after_the_end(read):
    tabled = read(f"SKIP\n1 TO 2 CKT 1\nEND\nDEFAULT DISPATCH\nSUBSYSTEM A\nEND\nEND\nCONTINGENCY a\n{TRIP}\nEND")
    assert ([note[-2] for note in tabled.notes], tabled.unmodelled[0].description[-2]) == (["1", "8"], "4")
    assert [outage.name for outage in tabled.outages] == ["a"]


@pytest.mark.parametrize("model", ["dc", "ac"])
def test_opening_a_tie_leaves_the_town_on_one_line(tmp_path, model):
    lines = [line(1, 2, x_pu=0.01), line(1, 3, x_pu=0.01), line(2, 3, x_pu=0)]
    source = raw_file(tmp_path, bus=[PLANT, TOWN, MILL], load=[load(2, 150), load(3, 10)], branch=lines)
    (tmp_path / "list.con").write_text("CONTINGENCY tie\nOPEN LINE FROM BUS 2 TO BUS 3\nEND\nEND")
    study = study_of(tmp_path, source, model=model, security__outage_table="list.con")
    assert optimum(study) == pytest.approx(50, abs=0.01)


def test_a_command_that_is_not_modelled_refuses_the_study_until_it_is_ignored(tmp_path):
    source = matpower_case(tmp_path, branch=[[1, 2, 0, 0.05, 0, mva, 0, 0, 0, 0, 1, -360, 360] for mva in (80, 90)])
    (tmp_path / "list.con").write_text("CONTINGENCY a\nOPEN LINE FROM 1 TO 2 CKT 2\nREMOVE LOAD 1 FROM BUS 2\nEND")
    (tmp_path / "redispatch.toml").write_text(
        f'kind = "redispatch"\nmodel = "dc"\nnetwork.source = "{source}"\nsecurity.outage_table = "list.con"'
    )
    refusal = r'(?s)list.con, line 3\).*network.ignore = \["contingency-actions"\]'
    with pytest.raises(InputError, match=refusal):
        load_study(tmp_path / "redispatch.toml")
    with pytest.raises(InputError, match=refusal):
        study_of(tmp_path, source, security__outage_table="list.con")
    study = study_of(tmp_path, source, security__outage_table="list.con", network__ignore=["contingency-actions"])
    assert (optimum(study), "list.con" in notes_of(study)) == (pytest.approx(130 - 80 - 20), False)


@pytest.mark.parametrize("seeds", [range(300), long(range(300, 10_000))])
def test_fuzz(tmp_path, networks, seeds):
    text = f"""COM a list\nSKIP\n1 TO 2\nEND
        CONTINGENCY 'a' /* both */\n{TRIP}\nOPEN THREEWINDING AT BUS 3 TO BUS 1 TO BUS 2\nDISCONNECT BUS 'TAP 230'\nEND
        CONTINGENCY b\nREMOVE MACHINE 1 FROM BUS 1 DISPATCH\nBUS 2 1\nEND\nBLOCK VSCDC SEA\nBLOCK FACTS SVC
        OPEN LINE FROM 1 TO 2 CKT &1\nCLOSE LINE FROM 1 TO 4\nREMOVE SHUNT 1 FROM BUS 2
        ADD UNIT 1 TO BUS 1\nEND\nEND"""
    path = tmp_path / "list.con"
    faults = fuzz(path, text, lambda: read_con_file(path, networks[True], is_ac=True), seeds)
    assert [each for own in faults.values() for each in own if not re.search(r", line \d+|not a text file", each)] == []
