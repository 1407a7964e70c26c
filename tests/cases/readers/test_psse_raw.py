"""Each section of a PSS/E RAW file, against values by hand."""

import re

import numpy as np
import pytest
from scipy.optimize import brentq

from gridworth.cases.network.edits import prepare_network
from gridworth.cases.network.settings import NetworkSettings
from gridworth.cases.network.unmodelled import Purpose
from gridworth.cases.readers import read_network
from gridworth.solvers.operation.opf import power_flow
from gridworth.workflow import InputError

from mutations import fuzz
from raw_files import MILL, PLANT, THREE_WINDINGS, TOWN, TWO_TERMINAL, VSC, line, load, machine, raw_file, raw_text
from small_grids import notes_of, optimum, study_of
from stored_balance import stored_balance
from support import long

MOTOR = "2,'M',1,1,2,1,1,1,1,2,60,230,{code},{mw},1,1,1,1,1,0.01,0.08,3,0.02,0.08,999,999,0"
SUBSTATION = """1,'TOWN',52.5,13.4,0.1
1,'A',2,1\n2,'B',2,1\n3,'FEEDER',2,1\n0
1,2,'1','COUPLER',2,{coupler},1,0.0001,{mva}\n2,3,'1','BREAKER',2,{breaker}\n0
2,1,'B',1,'1'\n2,2,'B',1,'2'\n2,3,'L','1'\n0"""


def prepared(folder, is_ac=False):
    purpose = Purpose(is_ac=is_ac)
    return prepare_network(read_network("grid.raw", folder, purpose=purpose), NetworkSettings(source=""), "", purpose)


@pytest.fixture
def read(tmp_path):
    def network_of(*arguments, is_ac=False, **sections):
        raw_file(tmp_path, *arguments, **sections)
        return prepared(tmp_path, is_ac)

    return network_of


@pytest.fixture
def shed_mw(tmp_path):
    return lambda *arguments, **sections: optimum(study_of(tmp_path, raw_file(tmp_path, *arguments, **sections)))


@pytest.mark.parametrize(
    ("version", "shunt"),
    [
        (30, "2,0,1.05,0.95,0,100,'',25"),
        (31, "2,0,1.05,0.95,0,100,'',25"),
        (32, "2,0,0,1,1.05,0.95,0,100,'',25"),
        (33, "2,0,0,1,1.05,0.95,0,100,'',25"),
        (34, "2,0,0,1,1.05,0.95,0,100,'',25"),
        (35, "2,'1',0,0,1,1.05,0.95,0,0,100,'',25"),
    ],
)
def test_every_version_gives_the_same_network(read, version, shunt):
    town = "2,'TOWN',230,1,3,4,7,1,1.02,-5,1" if version == 30 else "2,'TOWN',230,1,7,1,1,1.02,-5"
    network = read(version, bus=[PLANT, town], switched=[shunt], **({"shunt": ["2,'1',1,3,4"]} if version > 30 else {}))
    buses = network.buses
    assert (buses.shunt_mw[1], buses.shunt_mvar[1], buses.area[1], buses.v_pu[1]) == (3, 29, "7", 1.02)
    assert (network.branches.name.tolist(), network.branches.rating_mva.tolist()) == (["L-1-2-1"], [100])
    assert (network.generators.name.tolist(), network.generators.p_max_mw.tolist()) == (["B1-G1"], [500])


def test_free_format(read):
    """Blanks for commas, defaults, a Fortran exponent, a metered end, a bus by name, and another base power."""
    network = read(
        header="@! a comment\n0 50 33 0 1 / the base",
        bus=['1 "DAM, A/B" 230 3', "", "2,'O'HARE',230 / a comment's quote"],
        load=["'O'HARE      230.00',,,,,1.5D2"],
        branch=["1,-2,' 1',,0.1,0.2,100,120"],
    )
    branches = network.branches
    assert (network.bus_index["DAM, A/B"], network.buses.load_mw[1], branches.name[0]) == (0, 150, "L-1-2- 1")
    assert (branches.x_pu[0], branches.b_pu[0], branches.emergency_rating_mva[0]) == (0.2, 0.1, 120)
    assert branches.limits_current[0]


@pytest.mark.parametrize("header", ["0, 100.0 / PSS/E-30.0 MON", "0, 100.0"])
def test_version_30_need_not_say_so(read, header):
    assert read(30, header, bus=["1,'A',230,3,0,0,1,1,1,0,1", "2,'B',230,1,0,9,1,1,1,0,1"]).buses.shunt_mvar[1] == 9


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("100.0, 33", "100.0, 29", "line 1: header data: this is version 29"),
        ("0, 100.0", "1, 100.0", "line 1: header data: IC is 1"),
        ("100.0, 33", "100.0, 34", "line 12: branch data: NAME must be a name in quotes, not 100; is this version 34"),
        ("150", "1x0", "line 7: load data: PL must be a number, not 1x0"),
        ("150", "nan", "line 7: load data: PL must be a number"),
        ("2,'1',1", "9,'1',1", "line 7: load data: bus 9 is not in the bus data"),
        ("'TOWN'", "'TOWN", "line 5: the quote in 'TOWN is not closed"),
        ("230,1", "230,7", "line 5: bus data: IDE must be from 1 to 4, not 7"),
        ("0 / area", "2,0,0,1,1.05,0.95,0,100,'',25\n0", "line 15: area data: it has 10 fields"),
        ("Q", "1,2,3", "line 28: this follows the last section"),
    ],
)
def test_faults_name_the_line_and_the_cause(tmp_path, old, new, cause):
    (tmp_path / "grid.raw").write_text(raw_text().replace(old, new, 1))
    with pytest.raises(InputError, match=re.escape(f"grid.raw, {cause}")):
        prepared(tmp_path)


def test_a_file_that_is_cut_short_is_refused_unless_it_ends_with_q(tmp_path):
    text = raw_text().partition("0 / transformer")[0]
    (tmp_path / "grid.raw").write_text(text)
    with pytest.raises(InputError, match="ends in its transformer data"):
        prepared(tmp_path)
    (tmp_path / "grid.raw").write_text(text + "Q")
    assert len(prepared(tmp_path).branches) == 1


def test_loads(read):
    loads = [load(2, 100, 10, ",5,2,20,-30,1,1,0,40,4,1"), load(2, 50, 0, ",0,0,0,0,1,1,0,15,0,0"), "2,'3',0,1,1,99"]
    network = read(35, load=loads)
    assert (network.buses.load_mw[1], network.buses.load_mvar[1], network.unmodelled) == (135, 38, ())
    assert [name for name, _ in read(35, load=loads, is_ac=True).unmodelled] == ["voltage-dependent-loads"]


def test_which_machines_run_and_from_what(read):
    network = read(
        bus=[PLANT, TOWN, "3,'PUMP',230,2", "4,'OLD',230,4"],
        load=[load(2, 150), load(4, 80)],
        generator=[machine(1, min_mw=-9999), machine(2), machine(3, min_mw=-9999, p_mw=-30), machine(4)],
        branch=[line(1, 2), line(2, 3), line(2, 4)],
    )
    assert dict(zip(network.generators.name, network.generators.p_min_mw, strict=True)) == {"B1-G1": 0, "B3-G1": -30}
    assert (network.buses.type.tolist(), network.buses.load_mw.sum()) == (["reference", "pq", "pv"], 150)


@pytest.mark.parametrize(("mode", "shed"), [(1, 0), (2, 50), (3, 50)])
def test_a_power_factor_bounds_a_wind_farm(tmp_path, mode, shed):
    """The town needs 30 MVAr, and the farm has 0.75 MVAr for each MW. The grid's unit has none, and 20 MW are the
    farm's most, so half of the town is served."""
    units = [machine(1).replace("300,-300", "0,0"), machine(2, 20, more=f",1,1,0,1,0,1,0,1,{mode},0.8")]
    sections = {"bus": [PLANT, "2,'TOWN',230,2"], "load": [load(2, 100, 30)], "branch": [line(1, 2, x_pu=0)]}
    study = study_of(tmp_path, raw_file(tmp_path, generator=units, **sections), model="ac")
    assert optimum(study) == pytest.approx(shed, abs=0.01)


@pytest.mark.parametrize(("code", "mw"), [(1, 50), (2, 50), (1, -30), (2, -30)])
def test_an_induction_machine_draws_what_its_circuit_gives(read, code, mw):
    def powers_mva(slip):
        rotor = 0.02 / slip + 0.08j
        stator_current = 1 / (0.01 + 0.08j + rotor * 3j / (rotor + 3j))
        rotor_current = stator_current * 3j / (rotor + 3j)
        return 60 * abs(rotor_current) ** 2 * 0.02 * (1 - slip) / slip, 60 * stator_current.conjugate()

    slip = brentq(lambda slip: powers_mva(slip)[code - 1].real - mw, *np.sign(mw) * np.array([1e-6, 0.05]))
    buses = read(load=[], induction=[MOTOR.format(code=code, mw=mw)]).buses
    assert complex(buses.load_mw[1], buses.load_mvar[1]) == pytest.approx(powers_mva(slip)[1], abs=0.01)


@pytest.mark.parametrize(
    "record",
    [
        "1,1,1,0.001,-0.004\n0.01,0.2\n1.05,0,10\n0.95",
        "2,2,1,0.001,-0.004\n0.005,0.1,50\n241.5,0,10\n218.5",
        f"3,3,2,{1e5 * 1.05**2},{np.hypot(0.1, 0.4) / 50 * 1.05**2}\n"
        f"250000,{np.hypot(0.005, 0.1)},50\n1,241.5,10\n0.95",
    ],
)
def test_a_transformer_in_each_of_its_units(read, record):
    """Its admittance matrix is that of PSS/E's circuit: a shunt, t1:1, the impedance, and 1:t2."""
    own = read(branch=[], transformer=[f"1,2,0,'1',{record}"]).branches
    series, tap = 1 / complex(own.r_pu[0], own.x_pu[0]), own.tap[0] * np.exp(1j * np.radians(own.shift_deg[0]))
    shunt, skew = complex(own.g_pu[0], own.b_pu[0]), complex(own.g_skew_pu[0], own.b_skew_pu[0])
    found = [(series + (shunt + skew) / 2) / abs(tap) ** 2, series / tap, series + (shunt - skew) / 2]
    y, t1 = 1 / (0.01 + 0.2j), 1.05 * np.exp(1j * np.radians(10))
    assert found == pytest.approx([y / 1.05**2 + 0.001 - 0.004j, y / t1 / 0.95, y / 0.95**2])


@pytest.mark.parametrize(
    ("version", "table", "factor"),
    [
        (33, "1,0.9,1.5,1.1,1.0,0,0", 1.25),
        (33, "1,-30,2,0,1,30,2", 1.5),
        (34, "1,-30,2,0,-20,1,0,-10,1,0,0,1,0,5,1,0,10,1,0\n20,2,0.2,0,0,0", 1.5 + 0.1j),
        (35, "1,-30,2,0,-20,1,0,-10,1,0,0,1,0,5,1,0,10,3,0\n0,0,0", 3),
    ],
)
def test_impedance_correction(read, version, table, factor):
    to_table = ",0" * {33: 3, 34: 12, 35: 13}[version] + ",0,0,1.1,0.9,1.1,0.9,33,1"
    own = read(version, branch=[], transformer=[f"1,2,0,'1'\n0,0.1\n1,0,15{to_table}\n1"], table=[table]).branches
    assert complex(own.r_pu[0], own.x_pu[0]) == pytest.approx(0.1j * factor)


def test_three_windings(read, shed_mw):
    """The second winding has no reactance, and its rating holds."""
    sections = {"bus": [PLANT, TOWN, MILL], "branch": []}
    assert shed_mw(transformer=[THREE_WINDINGS.format(status=1)], **sections) == pytest.approx(70, abs=1e-3)
    own = read(transformer=[THREE_WINDINGS.format(status=2)], **sections).branches
    assert dict(zip(own.name, own.x_pu.round(9), strict=True)) == {
        "T-1-2-3-1 winding 1": 0.1,
        "T-1-2-3-1 winding 3": 0.2,
    }


@pytest.mark.parametrize("model", ["dc", "ac"])
@pytest.mark.parametrize(("status", "mva", "served_mw"), [(1, 0, 150), (1, 30, 60), (0, 0, 100)])
def test_a_switch_has_a_rating_and_is_no_outage(tmp_path, model, status, mva, served_mw):
    """The mill's line reaches the town through the switch. Both lines carry the same while it is closed."""
    lines = [line(1, 2, x_pu=0.05, version=35), line(1, 3, x_pu=0.05, version=35)]
    switch = f"2,3,'@1',1e-4,{mva}{',0' * 11},{status}"
    sections = {"bus": [PLANT, TOWN, MILL], "load": [load(2, 150)], "branch": lines, "switch": [switch]}
    source = raw_file(tmp_path, 35, **sections)
    assert optimum(study_of(tmp_path, source, model=model)) == pytest.approx(150 - served_mw, abs=0.2)
    assert [each.name for each in study_of(tmp_path, source, security__contingencies="n-1").outages] == [
        "L-1-2-1 (1-2)",
        "L-1-3-1 (1-3)",
    ]


def test_one_rating_for_every_branch_passes_a_tie_by(tmp_path):
    source = raw_file(tmp_path, bus=[PLANT, TOWN, MILL], branch=[line(1, 3), line(3, 2, x_pu=0, mva=0)])
    assert study_of(tmp_path, source, network__rating_mva=70).network.branches.rating_mva.tolist() == [70, np.inf]


def test_substations(read, shed_mw):
    def station(coupler=1, breaker=1, mva=0):
        lines = [line(1, 2, circuit, version=35) for circuit in "12"]
        return {"branch": lines, "substation": [SUBSTATION.format(coupler=coupler, breaker=breaker, mva=mva)]}

    assert (shed_mw(35, **station()), read(35, **station()).buses.latitude_deg[1]) == (pytest.approx(0, abs=1e-6), 52.5)
    assert shed_mw(35, **station(coupler=0)) == pytest.approx(50)
    assert read(35, **station(coupler=0)).branches.to_bus.tolist() == ["2.1", "2"]
    assert "150 MW of load is cut off" in notes_of(read(35, **station(breaker=0)))
    assert [[name for name, _ in read(35, **station(mva=mva)).unmodelled] for mva in (50, 2000)] == [
        ["switch-ratings"],
        [],
    ]


@pytest.mark.parametrize(("mode", "setting"), [(1, 202.5), (1, -200), (2, 500)])
def test_a_two_terminal_line_carries_up_to_its_schedule(read, shed_mw, mode, setting):
    """500 A at 400 kV, through 10 ohms of line and 2 of each converter."""
    link = [TWO_TERMINAL.format(mode=mode, setting=setting)]
    own = read(dc=link).dc_lines
    assert (own.name.tolist(), own.p_min_mw[0], own.p_max_mw[0]) == (["TwoTerminalDc-LINK"], 0, pytest.approx(203))
    assert shed_mw(dc=link, load=[load(2, 350)]) == pytest.approx(350 - 100 - 199.5)


def test_a_line_commutated_converter_draws_reactive_power(read):
    network = read(dc=[TWO_TERMINAL.format(mode=2, setting=500)], load=[load(2, 199.5)], is_ac=True)
    drawn_mvar, power_factor = -network.dc_lines.q_to_max_mvar[0], 399 / (3 * 2**0.5 / np.pi * 2 * 230 * 0.7)
    assert drawn_mvar == pytest.approx(199.5 * np.tan(np.arccos(power_factor)), rel=0.02)
    v_pu = power_flow(network, "ac").v_pu[0, 1]
    assert 100 * v_pu * (1 - v_pu) / 0.1 == pytest.approx(drawn_mvar)


@pytest.mark.parametrize("set_mw", [100, -100])
def test_a_vsc_line_has_its_rating_either_way_and_the_losses_of_its_set_point(read, set_mw):
    current_ka = brentq(lambda ka: (300 - 2 * ka) * ka - (set_mw + 0.5 + abs(ka)), -1, 1)
    own = read(vsc=[VSC.format(size=200, set_mw=set_mw)]).dc_lines
    assert (own.p_max_mw.tolist(), own.from_bus[0]) == ([200, 200], "1" if set_mw > 0 else "2")
    lost_mw = own.loss_mw[0] + own.loss_share[0] * own.p_mw[0]
    assert lost_mw == pytest.approx(1 + 2 * abs(current_ka) + 2 * current_ka**2)
    assert own.p_mw[0] == pytest.approx(100 + lost_mw if set_mw > 0 else 100)
    assert read(vsc=[VSC.format(size=0, set_mw=set_mw)]).dc_lines.p_max_mw.tolist() == [own.p_mw[0]]


@pytest.mark.parametrize(
    ("name", "section", "record"),
    [
        ("dc-grids", "multi_dc", "'MT',2,2,1,{}\n1,2\n2,2\n1,1\n2,2\n1,2"),
        ("facts", "facts", "'UPFC',1,2,{}"),
        ("gne-devices", "gne", "'G','MODEL',1,2,11,1,0\n{},1,2\n0,0,0,0,0,0,0,0,0,0\n0\n0"),
        ("induction-machines", "induction", "2,'M',{},1,2,1,1,1,1,2,60,230,1,50"),
        ("correction-tables", "transformer", "1,2,0,'T'\n0,0.1\n1,0,0,0,0,0,0,0,1.1,0.9,1.1,0.9,33,{}\n1"),
        ("phase-shifter-control", "transformer", "1,2,0,'T'\n0,0.1\n1,0,0,0,0,0,3,0,{}0,0\n1"),
    ],
)
def test_what_is_not_modelled_is_refused_by_name(tmp_path, read, name, section, record):
    source = raw_file(tmp_path, **{section: [record.format(1)]})
    with pytest.raises(InputError, match=re.escape(f'network.ignore = ["{name}"]')):
        study_of(tmp_path, source)
    assert [each.name for each in study_of(tmp_path, source, network__ignore=[name]).network.unmodelled] == [name]
    assert read(**{section: [record.format(0)]}).unmodelled == ()


@pytest.mark.parametrize("seeds", [range(150), long(range(150, 6000))])
def test_fuzz(tmp_path, seeds):
    text = raw_text(
        35,
        system=["GENERAL, THRSHZ=0.0001"],
        bus=[PLANT, TOWN, MILL],
        generator=[machine(1, more=",0,1,1,0,1,0,1,0,1,2,0.9", version=35)],
        branch=[line(1, 2, "1", version=35), line(1, 2, "2", version=35), line(1, 3, version=35)],
        switch=["2,3,'@1',1e-4"],
        transformer=[
            THREE_WINDINGS.format(status=1),
            f"1,3,0,'T',3,3,2,1e4,0.01\n1e5,0.1,50\n1,220,0{',0' * 15},1.1,0.9,1.1,0.9,33,1\n1,230",
        ],
        dc=[TWO_TERMINAL.format(mode=1, setting=100)],
        vsc=[VSC.format(size=200, set_mw=50)],
        table=["1,0.9,1.1,0,1.1,0.9,0,0,0,0"],
        multi_dc=["'MT',1,0,0,0\n1,2"],
        multi_line=["1,2,'&1',1,3"],
        facts=["'SVC',2,0,1,0,0,1,50"],
        switched=["2,'1',1,0,1,1.05,0.95,0,0,100,'',25"],
        gne=["'G','MODEL',1,2,1,0,0\n0\n0.5"],
        induction=[MOTOR.format(code=1, mw=20)],
        substation=[SUBSTATION.format(coupler=0, breaker=1, mva=100)],
    )
    faults = fuzz(tmp_path / "grid.raw", text, lambda: prepared(tmp_path, is_ac=True), seeds)
    of_the_whole = r"no buses|no generator|not a text file"
    assert [each for own in faults.values() for each in own if not re.search(rf", line \d+|{of_the_whole}", each)] == []


def test_the_public_files_are_read_and_the_solved_ones_balance(shared):
    worst_mw = {"ACTIVSg2000": 0.05, "npcc": 0.1, "11BUS_KUNDUR_30": 0.2, "240busWECC_2018_PSS33": 2.0}
    worst_mw |= dict.fromkeys(("case24", "case30", "case73"), 0.05)
    paths = {path.stem: path for path in (shared / "data/psse").glob("*/*.[rR][aA][wW]")}
    with pytest.raises(InputError, match="bus 2222 is not in the bus data"):
        stored_balance(paths.pop("synthetic_data_v30"))
    found = {name: stored_balance(path) for name, path in paths.items()}
    assert len(found) == 28
    for name, limit_mw in worst_mw.items():
        assert abs(found[name][2].real).max() < limit_mw
        assert abs(found[name][2].imag).max() < 5 * limit_mw
    _, names, mismatch_mva = found["ieee39"]
    is_off = abs(mismatch_mva) > 0.3
    assert dict(zip(names[is_off], mismatch_mva[is_off].round(), strict=True)) == {
        bus: mw + 27j for bus, mw in {"2": 200, "10": 100, "20": 150, "25": 250}.items()
    }
    network, names, mismatch_mva = found["RTS-GMLC"]
    assert abs(mismatch_mva.real[~np.isin(names, network.generators.bus)]).max() < 2
