"""Networks of pandapower and PyPSA, each against that tool's own power flow."""

import sys

import numpy as np
import pytest

from gridworth.cases.network.edits import prepare_network
from gridworth.cases.network.settings import NetworkSettings
from gridworth.cases.readers import read_network
from gridworth.cases.readers.from_pypsa import bus_controls
from gridworth.solvers.operation.opf import power_flow
from gridworth.workflow import InputError

from support import gridworth, shown

pytestmark = pytest.mark.filterwarnings("ignore")


def read(path, hour=1):
    return prepare_network(read_network(path.name, path.parent, hour), NetworkSettings(source=""), "")


def assert_same_voltages(network, names, v_pu, angle_rad):
    ours, known = power_flow(network, "ac"), np.isin(names, network.buses.name)
    at = network.locate(np.array(names)[known])
    theirs, found = (v_pu * np.exp(1j * angle_rad))[known], (ours.v_pu * np.exp(1j * ours.angle_rad))[0, at]
    assert known.sum() > 2
    assert found / found[0] * abs(found[0]) == pytest.approx(theirs / theirs[0] * abs(theirs[0]), abs=1e-6)


def with_dc_lines():
    import pandapower

    net = pandapower.networks.case30()
    pandapower.create_dcline(net, 5, 20, 10, 2, 0.5, 0.99, 1.0, max_p_mw=30)
    pandapower.create_dcline(net, 9, 27, -4, 1, 0.1, 0.99, 0.98)
    pandapower.create_sgen(net, 7, 5, 1, controllable=True, min_p_mw=0, max_p_mw=9)
    pandapower.create_sgen(net, 8, -3, 1, scaling=0.5)
    pandapower.create_storage(net, 14, 2, 10)
    pandapower.create_pwl_cost(net, 0, "sgen", [[0, 4, 1], [4, 9, 3]])
    net.line.loc[3, "in_service"] = net.bus.loc[25, "in_service"] = False
    return net


@pytest.mark.parametrize("case", ["example_multivoltage", "create_cigre_network_mv", "case89pegase", with_dc_lines])
@pytest.mark.slow
def test_pandapower_power_flows(tmp_path, case):
    import pandapower.networks

    net = getattr(pandapower.networks, case)() if isinstance(case, str) else case()
    pandapower.to_json(net, tmp_path / "net.json")
    pandapower.runpp(net, calculate_voltage_angles=True, numba=False, tolerance_mva=1e-9)
    network = read(tmp_path / "net.json")
    names = [str(name) for name in (net.bus.name if net.bus.name.is_unique else net.bus.index)]
    assert_same_voltages(network, names, net.res_bus.vm_pu.to_numpy(), np.radians(net.res_bus.va_degree.to_numpy()))
    if case is with_dc_lines:
        assert network.generators.cost[-2].at(9) == 19


@pytest.mark.slow
def test_a_pandapower_network_keeps_its_costs_and_ratings_through_the_command(tmp_path):
    import pandapower.networks

    net = pandapower.networks.case5()
    pandapower.to_json(net, tmp_path / "net.json")
    pandapower.rundcopp(net)
    (tmp_path / "study.toml").write_text(
        'kind = "redispatch"\nmodel = "dc"\nnetwork.source = "net.json"\ncongestion.players = "unconstrained-opf"\n'
    )
    gridworth("run", tmp_path / "study.toml", "--workers", 0, "--out", tmp_path / "out")
    assert shown(tmp_path / "out")["grand"] == pytest.approx(net.res_cost, rel=1e-6)
    pandapower.create_svc(net, 1, 1, -10, 1.0, 90)
    pandapower.to_json(net, tmp_path / "net.json")
    assert [each.name for each in read(tmp_path / "net.json").unmodelled] == ["facts"]


@pytest.fixture
def pypsa_network():
    import pypsa

    n = pypsa.Network()
    n.set_snapshots([0, 1])
    n.add("Bus", ["a", "b", "c"], v_nom=380, v_mag_pu_set=[1.02, 1.01, 1], x=[8, 9, 10], y=[50, 51, 50])
    n.add("Bus", ["d", "e"], v_nom=110, x=[10, 9], y=[49, 49])
    n.add("Line", ["ab", "bc"], bus0=["a", "b"], bus1=["b", "c"], r=2, x=20, b=1e-4, g=1e-6, s_nom=500, s_max_pu=0.7)
    n.add("Line", "ac", bus0="a", bus1="c", type="Al/St 240/40 4-bundle 380.0", length=90, s_nom=150)
    n.add("Line", "de", bus0="d", bus1="e", r=1, x=6, s_nom=200)
    n.add("Transformer", "cd", bus0="c", bus1="d", r=0.003, x=0.12, b=-0.002, s_nom=300, tap_ratio=1.03, phase_shift=2)
    n.add(
        "Transformer",
        "be",
        bus0="b",
        bus1="e",
        x=0.1,
        s_nom=200,
        tap_ratio=0.98,
        tap_side=1,
        phase_shift=-1,
        model="pi",
    )
    n.add(
        "Generator",
        ["slack", "held"],
        bus=["a", "b"],
        control=["Slack", "PV"],
        p_nom=600,
        p_set=[0, 100],
        marginal_cost=[10, 30],
    )
    n.add("Generator", "wind", bus="e", p_nom=80, p_max_pu=[0.2, 0.5], p_set=[16, 40], q_set=5)
    n.add("Load", "town", bus="d", p_set=[100, 180], q_set=30)
    n.add("Load", "city", bus="c", p_set=300, q_set=50)
    n.add("ShuntImpedance", "bank", bus="d", b=1e-3, g=1e-5)
    n.add("StorageUnit", "lake", bus="c", p_nom=50, p_set=20)
    n.add("Link", "cable", bus0="a", bus1="e", p_nom=40, p_set=25, efficiency=0.95)
    return n


@pytest.mark.parametrize("name", ["net.nc", "folder"])
@pytest.mark.slow
def test_pypsa_power_flows(pypsa_network, tmp_path, name):
    n = pypsa_network
    (n.export_to_netcdf if name == "net.nc" else n.export_to_csv_folder)(tmp_path / name)
    n.pf(x_tol=1e-9)
    network = read(tmp_path / name, hour=2)
    assert_same_voltages(
        network, list(n.buses.index), n.buses_t.v_mag_pu.iloc[1].to_numpy(), n.buses_t.v_ang.iloc[1].to_numpy()
    )
    assert (network.branches.rating_mva[0], network.generators.p_max_mw[2], network.buses.latitude_deg[1]) == (
        350,
        40,
        51,
    )
    assert "which network.hour chooses among 2" in network.notes[0]


def test_a_pypsa_table_that_a_spreadsheet_has_saved(pypsa_network, tmp_path):
    import pandas as pd

    pypsa_network.export_to_csv_folder(tmp_path / "net")
    original, file = read(tmp_path / "net").branches, tmp_path / "net/lines.csv"
    lines = pd.read_csv(file).rename(columns={"s_nom": "S nom"}).iloc[:, ::-1]
    lines.to_csv(file, sep=";", decimal=",", index=False, encoding="utf-16")
    edited = read(tmp_path / "net").branches
    assert np.isfinite(original.rating_mva).any()
    assert (edited.name.tolist(), edited.rating_mva.tolist()) == (original.name.tolist(), original.rating_mva.tolist())
    assert edited.x_pu == pytest.approx(original.x_pu)
    for change, message in (({"x": "n/a"}, "lines.csv, row 2, column x"), ({"bus1": "nowhere"}, "'nowhere' does not")):
        lines.assign(**change).to_csv(file, index=False)
        with pytest.raises(InputError, match=message):
            read(tmp_path / "net")


def test_what_cannot_be_read_is_refused(pypsa_network, tmp_path, monkeypatch):
    pypsa_network.add("Link", "fork", bus0="a", bus1="b", bus2="c", p_nom=5)
    pypsa_network.export_to_netcdf(tmp_path / "net.nc")
    (tmp_path / "torn.nc").write_bytes((tmp_path / "net.nc").read_bytes()[:500])
    (tmp_path / "other.json").write_text("[1, 2]")
    for name, message in (
        ("net.nc", "link fork: it has several electric ends"),
        ("torn.nc", "pypsa cannot read it"),
        ("other.json", "pandapower"),
    ):
        with pytest.raises(InputError, match=message):
            read(tmp_path / name)
    monkeypatch.setitem(sys.modules, "pypsa", None)
    with pytest.raises(InputError, match=r"pip install 'gridworth\[pypsa\]'"):
        read(tmp_path / "net.nc")


@pytest.mark.parametrize("seed", range(3))
def test_bus_controls_are_those_that_pypsa_finds(seed):
    import pypsa

    random, n, buses = np.random.default_rng(seed), pypsa.Network(), [f"b{at}" for at in range(30)]
    n.add("Bus", buses)
    ends = random.permutation(30)[:20]
    n.add("Line", range(20), bus0=[buses[at] for at in ends], bus1=[buses[at - 1] for at in ends], x=1.0)
    n.lines.loc[n.lines.index[:3], "active"] = False
    controls = random.choice(["PQ", "PV", "Slack"], 18).tolist()
    n.add("Generator", range(18), bus=random.choice(buses, 18).tolist(), control=controls)
    ours = bus_controls(n).tolist()
    assert ours == n.determine_network_topology().buses.control.tolist()
