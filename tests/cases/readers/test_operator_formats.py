"""PSS/E RAW, CGMES and UCTE-DEF beside pypowsybl's own power flow, and the lists that come with such files."""

import sys
import zipfile

import numpy as np
import pytest

from gridworth.cases.network.edits import prepare_network
from gridworth.cases.network.settings import NetworkSettings
from gridworth.cases.network.topology import topology
from gridworth.cases.readers import read_network
from gridworth.solvers.operation.opf import power_flow
from gridworth.workflow import InputError
from gridworth.workflow.check import check_file

from small_grids import notes_of, optimum, study_of
from support import long

pytestmark = pytest.mark.slow

RAW = (
    """0, 100.0, 33, 0, 0, 50.0 / a plant, a town behind two circuits, and a works behind three windings
An invented grid

 11,'Dam',    220.0,3,1,1,1,1.02,0.0,1.07,0.93,1.1,0.9
 12,'Town',   220.0,1,2,1,1,1.0,0.0
 13,'Yard',   220.0,1,2,1,1,1.0,0.0
 21,'Works',  110.0,2,2,1,1,1.0,0.0
 31,'Third',   20.0,1,2,1,1,1.0,0.0
 41,'Farm',   110.0,1,2,1,1,1.0,0.0
0 / END OF BUS DATA
 13,'1 ',1,1,1,140.0,20.0,0,0,0,0,1,1,0
 21,'1 ',1,1,1,66.0,15.0,4.0,0,0,0,1,1,0
 41,'1 ',1,1,1,9.0,1.0,0,0,0,0,1,1,0
0 / END OF LOAD DATA
 12,'1 ',1,0.0,12.0
0 / END OF FIXED SHUNT DATA
 11,'1 ',190.0,0.0,200.0,-200.0,1.02,0,100.0,0,1,0,0,1,1,100.0,400.0,0.0,1,1.0
 21,'G2',20.0,0.0,50.0,-50.0,1.0,0,100.0,0,1,0,0,1,1,100.0,25.0,0.0,1,1.0
0 / END OF GENERATOR DATA
 11,12,'A ',0.004,0.04,0.03,100.0,110.0,120.0,0,0.01,0,0,1,1,0.0,1,1.0
 11,12,'B ',0.004,0.04,0.03,100.0,0.0,0.0,0,0,0,0,1,1,0.0,1,1.0
 12,13,'1 ',0.0,0.0,0.0,0.0,0.0,0.0,0,0,0,0,1,1,0.0,1,1.0
 21,41,'1 ',0.01,0.1,0.0,50.0,0.0,0.0,0,0,0,0,0,1,0.0,1,1.0
0 / END OF BRANCH DATA
 12,21,31,'1 ',1,1,1,0.0,-0.002,2,'            ',1,1,1.0
 0.002,0.08,100.0,0.003,0.1,100.0,0.003,0.12,100.0,1.0,0.0
 1.02,0.0,0.0,90.0,0.0,0.0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0
 1.0,0.0,0.0,90.0,0.0,0.0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0
 1.0,0.0,0.0,30.0,0.0,0.0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0
 12,21,0,'2 ',1,1,1,0.0,0.0,2,'            ',1,1,1.0
 0.002,0.08,100.0
 1.01,0.0,0.0,35.0,0.0,0.0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0
 1.0,0.0
0 / END OF TRANSFORMER DATA
"""
    + "0\n" * 13
    + "Q\n"
)


@pytest.fixture
def raw(tmp_path):
    (tmp_path / "grid.raw").write_text(RAW)
    return "grid.raw"


def assert_same_power_flow(path):
    import pypowsybl

    theirs = pypowsybl.network.load(path)
    own = {"voltageRemoteControl": "false", "newtonRaphsonConvEpsPerEq": "1e-9"}
    parameters = pypowsybl.loadflow.Parameters(
        distributed_slack=False, use_reactive_limits=False, hvdc_ac_emulation=False, provider_parameters=own
    )
    network = prepare_network(read_network(path.name, path.parent), NetworkSettings(source=""), "")
    parts = theirs.get_bus_breaker_view_buses().query("bus_id != ''")
    parts = parts[parts.index.isin(network.bus_index)]
    at, island = network.locate(parts.index.to_numpy().astype(str)), topology(network)
    parameters.read_slack_bus = False
    slacks = ",".join(parts.bus_id[np.isin(at, island.references)].unique())
    parameters.provider_parameters = own | {"slackBusSelectionMode": "NAME", "slackBusesIds": slacks}
    assert pypowsybl.loadflow.run_ac(theirs, parameters)[0].status.name == "CONVERGED"
    solved, ours = theirs.get_bus_breaker_view_buses().loc[parts.index], power_flow(network, "ac")
    is_main = (solved.synchronous_component == 0).to_numpy()
    expected = (solved.v_mag / network.buses.base_kv[at] * np.exp(1j * np.radians(solved.v_angle))).to_numpy()[is_main]
    found = (ours.v_pu * np.exp(1j * ours.angle_rad))[0, at][is_main]
    assert len(found) > 2
    assert found * np.exp(-1j * np.angle(found[0])) == pytest.approx(
        expected * np.exp(-1j * np.angle(expected[0])), abs=2e-6
    )


@pytest.mark.parametrize(
    ("grid", "suffix"),
    [
        ("micro_grid_be_network", "xiidm"),
        ("four_substations_node_breaker_network", "zip"),
        ("ieee14", "raw"),
        long("micro_grid_nl_network", "xiidm"),
        long("metrix_tutorial_six_buses_network", "xiidm"),
        long("ieee300", "raw"),
        long("eurostag_tutorial_example1_network", "zip"),
    ],
)
def test_power_flows_of_powsybls_own_grids(tmp_path, grid, suffix):
    """Between them they have three windings, breakers, both sorts of HVDC, phase shifters and boundary lines."""
    import pypowsybl

    network, path = getattr(pypowsybl.network, f"create_{grid}")(), tmp_path / f"grid.{suffix}"
    if suffix == "zip":
        path.write_bytes(network.save_to_binary_buffer("CGMES").getbuffer())
    else:
        network.save(path, {"raw": "PSS/E", "xiidm": "XIIDM"}[suffix])
    assert_same_power_flow(path)


def test_the_power_flow_of_a_raw_file_and_of_a_ucte_file(tmp_path, raw):
    (tmp_path / raw).write_text(RAW.replace("12,13,'1 ',0.0,0.0", "12,13,'1 ',0.0,0.002"))
    assert_same_power_flow(tmp_path / raw)

    def node(name, kind, kv, load_mw, made_mw):
        limits = "".join(f" {value:7.1f}" for value in (0, -500, 300, -300)) if kind else ""
        return (
            f"{name}              0 {kind} {kv:6.1f} {load_mw:7.1f} {load_mw / 5:7.1f} {-made_mw:7.1f}     0.0{limits}"
        )

    nodes = [
        node("FDAM  11", 3, 400, 0, 300),
        node("FTOWN 11", 0, 0, 200, 0),
        node("FTOWN 12", 0, 0, 0, 0),
        node("FTOWN 21", 0, 0, 50, 0),
    ]
    nodes += [
        "##ZBE",
        node("BPORT 11", 2, 395, 150, 100),
        "##ZXX",
        node("XEDGE 11", 0, 0, 0, 0),
        node("XAWAY 11", 0, 0, 30, 0),
    ]
    ends = ["FDAM  11 FTOWN 11", "FTOWN 12 XEDGE 11", "XEDGE 11 BPORT 11", "FDAM  11 XAWAY 11"]
    lines = [f"{each} 1 0 1.0000 {10 + at:6.3f} 90.00000   1000" for at, each in enumerate(ends)]
    lines.append("FTOWN 11 FTOWN 12 1 2 0.0000 0.0000 0.000000   3000")
    transformer = "FTOWN 21 FTOWN 11 1 0 225.0 400.0 300.0 0.3000 20.000 -9.00000 1.0000    700"
    regulation = "FTOWN 21 FTOWN 11 1" + " " * 20 + "1.000 90.00  9   3       SYMM"
    sections = ["##C 2007.05.01", "##N", "##ZFR", *nodes, "##L", *lines, "##T", transformer, "##R", regulation, ""]
    (tmp_path / "grid.uct").write_text("\n".join(sections))
    assert_same_power_flow(tmp_path / "grid.uct")
    assert optimum(study_of(tmp_path, "grid.uct")) == 0


def test_a_raw_file_keeps_its_numbers_ratings_and_whole_transformers(tmp_path, raw):
    study = study_of(tmp_path, raw, security={"contingencies": "n-1", "emergency_ratings": True})
    assert [outage.name for outage in study.outages] == [
        "L-11-12-A (11-12)",
        "L-11-12-B (11-12)",
        "T-12-21-2 (12-21)",
        "T-12-21-31-1",
    ]
    assert optimum(study) == pytest.approx((185 - 100) + (185 - 120) + 0 + (45 - 35), abs=1e-3)
    assert all(each in notes_of(study) for each in ("bus 41 (9 MW)", "not open them: L-12-13-1"))
    summary = check_file(str(tmp_path / raw), {})
    assert "(4 MW at bus 21)" in summary["unmodelled"]["voltage-dependent-loads"]
    assert [summary[key] for key in ("format", "load_mw", "generation_max_mw", "areas")] == ["PSS/E", 210, 425, 2]
    assert (study.network.buses.v_max_pu[0], study.network.bus_index["13"], study.network.bus_index["Town"]) == (
        1.07,
        2,
        1,
    )


def test_prices_come_from_a_table(tmp_path, raw):
    assert "No generator has a price" in notes_of(study_of(tmp_path, raw, objective="cost"))
    (tmp_path / "prices.csv").write_text("generator,cost_per_mwh\nB11-G1,15\nB21-GG2,60\n")
    study = study_of(tmp_path, raw, objective="cost", network__price_table="prices.csv")
    assert optimum(study) == pytest.approx(200 * 15 + 10 * 60, rel=1e-6)


def test_a_con_file(tmp_path, raw):
    (file := tmp_path / "list.con").write_text(
        "COM our list\nCONTINGENCY 'one of two'\n  open line from bus 12 to bus 11 ckt B /* the newer */\n"
        "  REMOVE MACHINE G2 FROM BUS 21\nEND\nCONTINGENCY three\n DISCONNECT BRANCH FROM BUS 21 TO BUS 12 TO BUS "
        "31 CIRCUIT '1 '\nEND\n"
        "CONTINGENCY farm\n TRIP LINE FROM BUS 21 TO BUS 41\nEND\nEND\n"
    )
    study = study_of(tmp_path, raw, security__outage_table="list.con")
    assert [outage.name for outage in study.outages] == ["one of two", "three"]
    assert (optimum(study), "already: 10" in notes_of(study)) == (pytest.approx(110 + 10, abs=1e-3), True)
    file.write_text(
        "CONTINGENCY a\nOPEN LINE FROM BUS 11 TO BUS 12 CKT 1\nSET BUS 21 LOAD TO 5 MW\nEND\nSINGLE BRANCH IN AREA "
        "1\nCONTINGENCY b\n"
    )
    with pytest.raises(InputError) as error:
        study_of(tmp_path, raw, security__outage_table="list.con")
    causes = ("line 2: the network has no circuit 1", "line 5: rules for whole", "'b' has no END")
    assert all(each in fault for each, fault in zip(causes, error.value.faults, strict=True))


def test_cgmes_as_a_folder_and_in_nested_archives_and_past_the_limit(tmp_path, monkeypatch):
    import pypowsybl

    (tmp_path / "files").mkdir()
    pypowsybl.network.create_ieee14().save(tmp_path / "files/grid", "CGMES")
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as outer:
        for file in (tmp_path / "files").iterdir():
            with (
                outer.open(f"model/{file.stem}.zip", "w") as member,
                zipfile.ZipFile(member, "w", zipfile.ZIP_DEFLATED) as inner,
            ):
                inner.write(file, file.name)
    assert [check_file(str(tmp_path / name), {})["load_mw"] for name in ("files", "all.zip")] == pytest.approx(
        [259] * 2
    )
    monkeypatch.setattr("gridworth.cases.readers.sheets.MAX_FILE_BYTES", 60_000)
    with pytest.raises(InputError, match=r"all\.zip: unpacked it has .* and the limit is"):
        check_file(str(tmp_path / "all.zip"), {})


def test_a_damaged_file_and_a_missing_extra(tmp_path, raw, monkeypatch):
    (tmp_path / "torn.xiidm").write_text("<network")
    with pytest.raises(InputError, match=r"torn\.xiidm: pypowsybl cannot read it"):
        study_of(tmp_path, "torn.xiidm")
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    with pytest.raises(InputError, match=r"pip install 'gridworth\[powsybl\]'"):
        study_of(tmp_path, "torn.xiidm")
    assert study_of(tmp_path, raw).network.format == "PSS/E"
