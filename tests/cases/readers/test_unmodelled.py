"""What a network has beyond the model refuses a study where it matters, and is listed once it is ignored."""

import re
import tomllib
from pathlib import Path

import pytest

from gridworth.cases.network.unmodelled import IGNORABLE, Purpose
from gridworth.cases.readers import read_network
from gridworth.cases.readers.foreign import rules_of
from gridworth.workflow import InputError, load_study, run
from gridworth.workflow.check import check_file, summary_text

from small_grids import matpower_case, optimum, pandapower_town, saved, study_of
from support import faults_of, shown

ROOT = Path(__file__).parents[3]
RESERVES = "mpc.reserves.req = 50;\n"


def left_out(folder, source, **purpose):
    return {each.name for each in read_network(source, folder, purpose=Purpose(**purpose)).unmodelled}


def test_the_refusal_gives_a_line_that_lifts_it(tmp_path):
    case = matpower_case(tmp_path, RESERVES + "mpc.if.map = [1 1];\n")
    with pytest.raises(InputError, match=r"interface-limits: .*mpc\.if") as caught:
        study_of(tmp_path, case, network__ignore=["reserves"])
    pasted = tomllib.loads(str(caught.value).splitlines()[-1])["network"]["ignore"]
    assert pasted == ["reserves", "interface-limits"]
    assert optimum(study_of(tmp_path, case, network__ignore=pasted)) == pytest.approx(30)


def test_an_unknown_name_is_an_error_and_a_needless_one_is_not():
    assert "did you mean 'committable'" in faults_of("five-bus", {"network.ignore": ["commitable"]})
    assert load_study("five-bus", {"network.ignore": ["committable", "ramps"]}).network.unmodelled == ()


def test_every_name_is_known_and_explained():
    sources = "".join(file.read_text() for file in (ROOT / "cases").rglob("*.py"))
    used = set(re.findall(r'(?:leaving_out|leave_out|Unmodelled)\(\s*"([\w-]+)"', sources))
    used |= {rule.ignore for tool in ("PyPSA", "pandapower", "powsybl") for rule in rules_of(tool) if rule.ignore}
    first_cells = re.findall(r'^\| (`".*?) \|', (ROOT / "docs/networks.md").read_text(), re.MULTILINE)
    explained = re.findall(r'"([\w-]+)"', "".join(first_cells))
    assert used - set(IGNORABLE) == set()
    assert sorted(explained) == sorted(IGNORABLE)


def test_least_outputs_can_be_ignored(tmp_path):
    case, keys = matpower_case(tmp_path, gen={(1, 9): 20}, branch={(0, 5): 0}), {"objective": "cost"}
    held, free = (study_of(tmp_path, case, network__ignore=names, **keys) for names in ([], ["least-outputs"]))
    assert (optimum(held), optimum(free)) == pytest.approx([110 * 12 + 20 * 70, 130 * 12])
    assert free.network.unmodelled == (("least-outputs", "the least outputs of generators (generator-2)"),)


@pytest.mark.slow
def test_what_was_ignored_is_listed_everywhere(tmp_path):
    case, listed = matpower_case(tmp_path, RESERVES), {"reserves": "reserve requirements (mpc.reserves)"}
    (study := tmp_path / "study.toml").write_text(
        f'kind = "redispatch"\nmodel = "dc"\nnetwork.source = "{case}"\nnetwork.ignore = ["reserves", "ramps"]\n'
        "network.rating_mva = 120\n"
    )
    assert check_file(str(tmp_path / case), {})["unmodelled"] == listed
    assert 'Ignored, "reserves": reserve requirements' in summary_text("study", check_file(str(study), {}))
    run(study, tmp_path / "out", workers=0)
    assert shown(tmp_path / "out")["ignored"] == listed
    assert listed["reserves"] in (tmp_path / "out/report.html").read_text()


@pytest.mark.parametrize(
    ("more", "purpose", "names"),
    [
        ("mpc.storage = [2 0 0 20 100];", {}, {"storage"}),
        ("mpc.storage = [\n];\nmpc.bus_name = {'a'; 'b'};\nmpc.colour = 1;", {}, set()),
        ("mpc.busdc = [1 1];\nmpc.softlims.RATE_A.cost = 9;", {}, {"dc-grids", "soft-limits"}),
        ("mpc.N = [1 0];", {}, {"user-costs"}),
        ("mpc.N = [1 0];", {"uses_costs": False}, set()),
        ("mpc.switch = [1 2 0 0 1 100 1];", {}, {"switch-ratings"}),
        ("mpc.switch = [1 2 0 0 1 500 1; 1 2 0 0 0 1 1];", {}, set()),
    ],
)
def test_matpower(tmp_path, more, purpose, names):
    assert left_out(tmp_path, matpower_case(tmp_path, more), **purpose) == names


def test_our_own_stores_and_a_table_that_was_meant_to_be_read(five_bus):
    (folder := five_bus.parent / "five-bus-network").joinpath("remarks.csv").write_text("text\nnone\n")
    (folder / "storage.csv").write_text("name,bus,power_mw,energy_mwh,in_service\nnew,1,9,9,true\nold,1,9,9,false\n")
    assert "storage: the network's stores (new)" in faults_of(five_bus)
    assert left_out(folder, ".", over_time=True) == set()
    (folder / "storage.csv").rename(folder / "storages.csv")
    assert "the table storages, which is read only if it is called storage" in faults_of(five_bus)


def test_opentepes(tmp_path):
    tables = {
        "Parameter": ",ENSCost,CO2Cost,SBase,ReferenceNode\nall,1000,0,100,a",
        "Network": ",,,Reactance,TTC,Tap,LossFactor\na,b,c1,0.1,50,1.03,",
        "Generation": ",Node,MaximumPower,RampUp\ncoal,a,90,",
        "Demand": ",,,a,b\ns,y,t1,0,40",
    }

    def found(**purpose):
        for name, text in tables.items():
            (tmp_path / f"oT_Data_{name}_small.csv").write_text(text)
        return left_out(tmp_path, ".", **purpose)

    assert (found(is_ac=False), found()) == (set(), {"opentepes-details"})
    tables["Generation"] += "5"
    tables["Demand"] += "\ns,y,t2,0,60"
    assert found(is_ac=False) == {"opentepes-details", "opentepes-series"}
    assert found(is_ac=False, reads_opentepes_day=True) == {"opentepes-details"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_pandapower(tmp_path):
    import pandapower.control

    net = pandapower_town()
    pandapower.create_transformer(net, 1, pandapower.create_bus(net, 20), "25 MVA 110/20 kV")
    pandapower.control.DiscreteTapControl(net, 0, 0.98, 1.02)
    pandapower.create_svc(net, 1, 1, -10, 1.0, 90)
    pandapower.create_load(net, 1, 5, const_z_p_percent=50)
    pandapower.create_load(net, 1, 5, controllable=True, in_service=False)
    pandapower.create_storage(net, 1, 2, 10)
    source = saved(tmp_path, net)
    assert left_out(tmp_path, source, is_ac=False) == set()
    assert left_out(tmp_path, source, is_ac=False, over_time=True) == {"storage"}
    assert left_out(tmp_path, source) == {"controllers", "facts", "voltage-dependent-loads"}


@pytest.mark.slow
def test_powsybl(tmp_path):
    import pypowsybl

    def in_dc_and_ac():
        network.save(tmp_path / "grid.xiidm", format="XIIDM")
        return [left_out(tmp_path, "grid.xiidm", is_ac=is_ac) for is_ac in (False, True)]

    network = pypowsybl.network.create_four_substations_node_breaker_network()
    assert in_dc_and_ac() == [set(), {"tap-control"}]
    network.update_ratio_tap_changers(id="TWT", regulating=False)
    assert in_dc_and_ac() == [set(), set()]
    shifter = {"regulation_mode": "ACTIVE_POWER_CONTROL", "regulation_value": 50.0, "target_deadband": 1.0}
    network.update_phase_tap_changers(id="TWT", **shifter, regulated_side="ONE")
    network.update_phase_tap_changers(id="TWT", regulating=True)
    network.create_extensions("hvdcAngleDroopActivePowerControl", id="HVDC1", droop=9.0, p0=0.0, enabled=True)
    assert in_dc_and_ac() == [{"phase-shifter-control", "hvdc-emulation"}] * 2
