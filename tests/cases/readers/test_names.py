"""Elements go by their files' names, with their long names beside them, and no typed name means two branches."""

import numpy as np
import pytest
from scipy.io import savemat

from gridworth.cases.network.outages import exclusion_line
from gridworth.cases.readers import read_network
from gridworth.workflow import load_study, open_results, run

from raw_files import raw_file
from support import CASE, faults_of

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def shared_names(tmp_path):
    """PyPSA's line 7 is in row 1, and its transformers 7 and 2 are in the rows 3 and 4."""
    tables = {
        "buses": "name,v_nom,osm_name\na,380,Wahle\nb,380,\nc,220,",
        "lines": "name,bus0,bus1,x,s_nom,long_name\n7,a,b,10,100,North\n9,a,b,10,100,",
        "transformers": "name,bus0,bus1,x,s_nom,long_name\n7,b,c,0.1,100,Coupler\n2,b,c,0.1,100,",
        "generators": "name,bus,p_nom,marginal_cost\ncoal,a,100,10",
        "loads": "name,bus,p_set\ntown,c,50",
    }
    for name, text in tables.items():
        (tmp_path / f"{name}.csv").write_text(text)
    return {"kind": "appraisal", "network": {"source": str(tmp_path)}, "security": {"contingencies": "n-1"}}


@pytest.mark.slow
def test_a_line_and_a_transformer_of_one_name(shared_names, tmp_path_factory, no_report):
    study = load_study(shared_names)
    keys = ["line 7", "transformer 7", "9", "line 9", "branch-1", 2, "3", "transformer 2", "7", "2"]
    assert [study.network.find_branch(key) for key in keys] == [0, 2, 1, 1, 0, 1, 2, 3, None, None]
    assert study.outages[0].title(study.network) == "line 7 (a-b, North)"
    assert exclusion_line(study.network, study.outages[:1], study.settings.security) == 'exclude = ["line 7"]'
    run(study, folder := tmp_path_factory.mktemp("out"), workers=0)
    found = open_results(folder, "hourly")
    assert found.branch.values.tolist() == ["7", "9", "transformer 7", "transformer 2"]
    assert found.branch_long_name.values.tolist() == ["North", "", "Coupler", ""]
    assert found.bus_long_name.values.tolist() == ["Wahle", "", ""]


@pytest.mark.slow
def test_a_name_that_could_mean_two_branches_is_refused(shared_names, tmp_path_factory):
    (table := tmp_path_factory.mktemp("outages") / "outages.csv").write_text("name,branches\nboth,9 7")
    assert "'2' could mean 'line 9' or 'transformer 2'" in faults_of(shared_names, {"network.ratings.2": 5})
    security = {"contingencies": ["7"], "exclude": ["7"], "outage_table": str(table)}
    faults = faults_of(shared_names | {"security": security})
    assert faults.count("'7' could mean 'line 7' or 'transformer 7'; write which") == 3


def test_matpower_and_psse_give_long_names(tmp_path):
    names = "mpc.bus_name = {\n'O''Hare  V2';\n'B';\n'C % D';\n};\nmpc.gen_name = {'hydro' 'HY'; 'gas' 'CT'};\n"
    (tmp_path / "case.m").write_text(CASE + names + "mpc.branch_name = {'too few'};")
    network = read_network("case.m", tmp_path)
    assert network.long_names_of("buses") == ["O'Hare V2", "B", "C % D"]
    assert (network.long_names_of("generators"), network.long_names_of("branches")) == (["hydro", "gas"], [""] * 3)
    bus = [[at, 3, 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9] for at in (1, 2)]
    case = {"baseMVA": 100, "bus": bus, "gen": [], "branch": [], "bus_name": np.array([["A"], ["Bee"]], dtype=object)}
    savemat(tmp_path / "case.mat", {"mpc": case})
    assert read_network("case.mat", tmp_path).long_names_of("buses") == ["A", "Bee"]
    assert read_network(raw_file(tmp_path), tmp_path).long_names_of("buses") == ["PLANT", "TOWN"]


@pytest.mark.slow
def test_pandapower_keeps_names_that_repeat_as_long_names(tmp_path):
    import pandapower

    net = pandapower.create_empty_network()
    pandapower.create_buses(net, 2, 110, name=["Mill", "Town"])
    pandapower.create_ext_grid(net, 0)
    pandapower.create_lines(net, [0, 0], [1, 1], 1, "149-AL1/24-ST1A 110.0", name=["Twin", "Twin"])
    pandapower.to_json(net, str(tmp_path / "net.json"))
    network = read_network("net.json", tmp_path)
    assert (network.branch_title(1), network.long_names_of("buses")) == ("line 1 (Mill-Town, Twin)", ["", ""])


@pytest.mark.slow
def test_powsybl_branches_of_one_name_go_by_their_identifiers(tmp_path):
    import pypowsybl

    grid = pypowsybl.network.create_eurostag_tutorial_example1_network()
    grid.update_lines(id=["NHV1_NHV2_1", "NHV1_NHV2_2"], name=["Main", "Spare"])
    grid.update_2_windings_transformers(id="NGEN_NHV1", name="Main")
    grid.save(tmp_path / "grid.xiidm")
    network = read_network("grid.xiidm", tmp_path)
    found = dict(zip(network.branches.name.tolist(), network.long_names_of("branches"), strict=True))
    assert found == {"NHV1_NHV2_1": "Main", "Spare": "", "NGEN_NHV1": "Main", "NHV2_NLOAD": ""}
