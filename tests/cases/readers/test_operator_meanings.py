"""Each thing in a UCTE, CGMES or XIIDM file is used, or cannot change a result, or is refused by name."""

import re
import zipfile

import pytest

from gridworth.cases.network.unmodelled import Purpose
from gridworth.cases.readers import read_network
from gridworth.cases.readers.foreign import rule_for, rules_of
from gridworth.workflow import InputError

from small_grids import notes_of, optimum, study_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
MVA_PER_A = 3**0.5 * 0.38
LINE = "FPLANT11 FTOWN 11 1 0 0.0000 14.440 0.000000    100"


def node(name, kind, load_mw, made_mw, *limits):
    cells = (load_mw, 0, -made_mw, 0, *limits)
    return f"{name:21} 0 {kind} 400.00" + "".join(f" {cell:>7}" for cell in cells)


def ucte(folder, *nodes, lines=(LINE,), more=()):
    """A plant without limits feeds the town over 100 A."""
    plant = node("FPLANT11", 3, 0, 50)
    sections = ["##C 2007.05.01", "##N", "##ZFR", plant, *nodes, "##L", *lines, *more, ""]
    (folder / "grid.uct").write_text("\n".join(sections))
    return "grid.uct"


def town(link=False):
    """A plant feeds 130 MW over a line of 80 MVA. The lossless link has 40 MW, and is set to send 20."""
    import pypowsybl

    n = pypowsybl.network.create_empty()
    for name in ("plant", "town"):
        n.create_substations(id=f"{name}-site")
        n.create_voltage_levels(
            id=f"{name}-380", substation_id=f"{name}-site", topology_kind="BUS_BREAKER", nominal_v=380
        )
        n.create_buses(id=name, voltage_level_id=f"{name}-380")
        if link:
            n.create_lcc_converter_stations(id=f"{name}-valves", **at(name), power_factor=1.0, loss_factor=0.0)
    n.create_generators(
        id="coal", **at("plant"), min_p=0, max_p=300, target_p=130, target_v=380, voltage_regulator_on=True
    )
    n.create_loads(id="homes", **at("town"), p0=130, q0=0)
    ends = {"voltage_level1_id": "plant-380", "bus1_id": "plant", "voltage_level2_id": "town-380", "bus2_id": "town"}
    n.create_lines(id="main", **ends, r=0, x=14, g1=0, b1=0, g2=0, b2=0)
    limit(n, 80)
    if link:
        stations = {"converter_station1_id": "town-valves", "converter_station2_id": "plant-valves"}
        mode = "SIDE_1_INVERTER_SIDE_2_RECTIFIER"
        n.create_hvdc_lines(id="link", **stations, r=0, nominal_v=400, max_p=40, target_p=20, converters_mode=mode)
    return n


def at(bus):
    return {"voltage_level_id": f"{bus}-380", "bus_id": bus}


def limit(n, value, kind="APPARENT_POWER", **more):
    n.create_loading_limits(
        element_id="main", side="ONE", name="limit", type=kind, value=value, acceptable_duration=-1, **more
    )


def xiidm(folder, n, old="", new=""):
    text = n.save_to_string("XIIDM")
    assert re.search(old, text)
    (folder / "grid.xiidm").write_text(re.sub(old, new, text, count=1))
    return "grid.xiidm"


def cgmes(folder, n, eq="", edit=lambda text: text, profiles="EQ TP SSH SV"):
    """Of version 3, with further objects in its EQ file."""
    archive = zipfile.ZipFile(n.save_to_binary_buffer("CGMES", {"iidm.export.cgmes.cim-version": "100"}))
    (folder / "grid").mkdir(exist_ok=True)
    for profile in profiles.split():
        text = archive.read(next(name for name in archive.namelist() if name.endswith(f"_{profile}.xml"))).decode()
        more = eq if profile == "EQ" else ""
        (folder / f"grid/town_{profile}.xml").write_text(edit(text.replace("</rdf:RDF>", f"{more}</rdf:RDF>")))
    return "grid"


def cim(kind, key, attributes):
    """A value that begins with # refers to an object."""
    cells = (
        f'<cim:{name} rdf:resource="{value}"/>' if str(value).startswith("#") else f"<cim:{name}>{value}</cim:{name}>"
        for name, value in attributes.items()
    )
    return f'<cim:{kind} rdf:ID="_{key}">{"".join(cells)}</cim:{kind}>'


def inserting(after, text):
    return lambda whole: whole.replace(after, after + text)


def left_out(folder, source, **purpose):
    return dict(read_network(source, folder, purpose=Purpose(**purpose)).unmodelled)


def test_the_table_knows_every_element_type_attribute_and_extension():
    import pypowsybl

    n, known = town(), {table for rule in rules_of("powsybl") for table in rule.tables}
    tables = {name.lower(): (n.get_elements, kind) for name, kind in pypowsybl.network.ElementType.__members__.items()}
    tables |= {
        name: (lambda name, **_: n.get_extensions(name), name) for name in pypowsybl.network.get_extensions_names()
    }
    assert set(tables) - known == set()
    names = []
    for table, (get, kind) in tables.items():
        if not rule_for("powsybl", table, "*"):
            frame = get(kind, all_attributes=True)
            names += [(table, name) for name in (*frame.index.names, *frame.columns)]
    assert len(names) > 400
    assert [each for each in names if not rule_for("powsybl", *each)] == []


@pytest.mark.parametrize(
    ("kind", "made_mw", "limits", "range_mw"),
    [
        (2, 10, (), (0, float("inf"))),
        (0, 10, (), (0, 10)),
        (2, -10, (), (-10, -10)),
        (2, 10, (9999, -30), (0, 30)),
        (2, 10, (20, -12000), (-20, 12000)),
        (0, 0, ("", -30), (0, 30)),
    ],
    ids=["plant", "injection", "pump", "no least", "both stated", "idle"],
)
def test_blank_limits_in_ucte(tmp_path, kind, made_mw, limits, range_mw):
    units = read_network(ucte(tmp_path, node("FTOWN 11", kind, 60, made_mw, *limits)), tmp_path).generators
    assert (units.p_min_mw[1], units.p_max_mw[1]) == range_mw
    assert units.q_max_mvar[1] == (float("inf") if kind else 0)


def test_a_unit_without_limits_earns_nothing_by_drawing_power(tmp_path):
    (tmp_path / "prices.csv").write_text("generator,cost_per_mwh\nFPLANT11_generator,10\nFTOWN 11_generator,50\n")
    source = ucte(tmp_path, node("FTOWN 11", 2, 40, 10))
    assert optimum(study_of(tmp_path, source, objective="cost", network__price_table="prices.csv")) == pytest.approx(
        400
    )


def test_a_ucte_coupler_holds_its_rating_and_is_no_outage(tmp_path):
    nodes = node("FTOWN 11", 0, 0, 0), node("FTOWN 12", 0, 60, 0)
    source = ucte(tmp_path, *nodes, lines=[LINE, "FTOWN 11 FTOWN 12 1 2 0.0000 0.0000 0.000000     50 Coupler"])
    study = study_of(tmp_path, source, security__contingencies="n-1")
    assert (len(study.outages), optimum(study)) == (1, pytest.approx((60 - 50 * MVA_PER_A) + 60))


def test_a_ucte_table_of_taps_and_a_shifters_target_are_refused(tmp_path):
    more = [
        *("##T", "FTOWN 21 FTOWN 11 1 0 225.0 400.0 300.0 0.3000 20.000 -9.00000 1.0000    700"),
        *("##R", "FTOWN 21 FTOWN 11 1" + " " * 20 + "1.000 90.00  9   3 100.0 SYMM"),
        *("##TT", "FTOWN 21 FTOWN 11 1     3 0.3000 25.000 1.000 2.000"),
    ]
    source = ucte(tmp_path, node("FTOWN 11", 0, 0, 0), node("FTOWN 21", 0, 9, 0), more=more)
    assert set(left_out(tmp_path, source, is_ac=False)) == {"tap-tables", "phase-shifter-control"}


def test_an_hvdc_link_keeps_to_its_operators_range(tmp_path):
    n = town(link=True)
    assert optimum(study_of(tmp_path, xiidm(tmp_path, n))) == pytest.approx(50 - 40)
    n.create_extensions("hvdcOperatorActivePowerRange", id="link", opr_from_cs1_to_cs2=90, opr_from_cs2_to_cs1=25)
    study = study_of(tmp_path, xiidm(tmp_path, n))
    assert (optimum(study), study.network.dc_lines.p_max_mw.tolist()) == (pytest.approx(50 - 25), [25, 40])


@pytest.mark.parametrize(
    ("size", "range_mw"),
    [
        ("", [20, 0]),
        ("<cim:ACDCConverter.maxP>35</cim:ACDCConverter.maxP>", [35, 35]),
        ("<cim:CsConverter.ratedIdc>75</cim:CsConverter.ratedIdc>", [30, 30]),
    ],
    ids=["none", "power", "current"],
)
def test_an_hvdc_link_in_cgmes_has_no_size_but_the_files(tmp_path, size, range_mw):
    study = study_of(tmp_path, cgmes(tmp_path, town(link=True), edit=inserting("</cim:ACDCConverter.ratedUdc>", size)))
    assert study.network.dc_lines.p_max_mw.tolist() == range_mw
    assert (optimum(study), "no size" in notes_of(study)) == (pytest.approx(50 - range_mw[0]), not size)


def test_several_sets_of_limits_all_hold_in_cgmes_and_the_selected_one_in_xiidm(tmp_path):
    limit(n := town(), 70, group_name="summer")
    assert [optimum(study_of(tmp_path, save(tmp_path, n))) for save in (cgmes, xiidm)] == pytest.approx([60, 50])


def test_cgmes_equipment_that_is_out_of_service_or_pumps(tmp_path):
    n = town()
    n.create_loads(id="works", **at("town"), p0=9, q0=0)
    n.create_generators(id="dam", **at("town"), min_p=0, max_p=99, target_p=-15, target_q=0, voltage_regulator_on=False)

    def edit(text):
        text = inserting('about="#_works">', "<cim:Equipment.inService>false</cim:Equipment.inService>")(text)
        return re.sub(r'(about="#_dam">.*?OperatingMode\.)\w+', r"\1motor", text, count=1, flags=re.DOTALL)

    assert optimum(study_of(tmp_path, cgmes(tmp_path, n, edit=edit))) == pytest.approx(50 + 15)


def test_what_pypowsybl_drops_of_cgmes_is_refused(tmp_path):
    n = town()
    n.create_generators(id="twin", **at("plant"), min_p=0, max_p=9, target_p=0, target_q=0, voltage_regulator_on=False)
    objects = [
        cim("FrequencyConverter", "rail", {"IdentifiedObject.name": "rail"}),
        cim("Terminal", "plug", {"Terminal.ConductingEquipment": "#_rail"}),
        cim("OperationalLimitSet", "set", {"OperationalLimitSet.Equipment": "#_coal"}),
        cim("ActivePowerLimit", "cap", {"OperationalLimit.OperationalLimitSet": "#_set"}),
        cim("LoadResponseCharacteristic", "lamps", {"LoadResponseCharacteristic.pConstantImpedance": 1}),
    ]

    def edit(text):
        text = re.sub(r'(RotatingMachine.GeneratingUnit rdf:resource="#_)twin', r"\1coal", text)
        return inserting('rdf:ID="_homes">', '<cim:EnergyConsumer.LoadResponse rdf:resource="#_lamps"/>')(text)

    found = left_out(tmp_path, cgmes(tmp_path, n, "".join(objects), edit=edit))
    assert set(found) == {"unread-equipment", "equipment-limits", "shared-limits", "voltage-dependent-loads"}
    assert "(FrequencyConverter rail)" in found["unread-equipment"]


def test_cgmes_without_its_set_points_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"no set point: homes\. In CGMES, set points come from the SSH file"):
        read_network(cgmes(tmp_path, town(), profiles="EQ TP"), tmp_path)


def test_a_fictitious_injection_is_a_load(tmp_path):
    source = xiidm(tmp_path, town(), '<iidm:bus id="town"', r'\g<0> fictitiousP0="7"')
    assert optimum(study_of(tmp_path, source)) == pytest.approx(57)


@pytest.mark.parametrize(
    ("old", "new", "in_dc", "in_ac"),
    [
        ("", "", [], []),
        ("apparentPowerLimits", "activePowerLimits", [], ["active-power-limits"]),
        (
            "(<iidm:load [^>]*)/>",
            r'\1><iidm:exponentialModel np="1" nq="2"/></iidm:load>',
            [],
            ["voltage-dependent-loads"],
        ),
        (
            "</iidm:network>",
            r'<iidm:extension id="coal"><x:fuelCap xmlns:x="urn:ours" mw="5"/></iidm:extension>\g<0>',
            ["unread-extensions"],
            [],
        ),
        (
            "</iidm:network>",
            r'<iidm:voltageAngleLimit id="span" lowLimit="-1" highLimit="1"><iidm:from id="coal"/><iidm:to id="homes"/>'
            r"</iidm:voltageAngleLimit>\g<0>",
            ["angle-limits"],
            [],
        ),
    ],
    ids=["nothing", "active power", "load model", "extension", "angle"],
)
def test_what_xiidm_has_beyond_the_model(tmp_path, old, new, in_dc, in_ac):
    source = xiidm(tmp_path, town(), old, new)
    assert [list(left_out(tmp_path, source, is_ac=is_ac)) for is_ac in (False, True)] == [in_dc, in_dc + in_ac]
