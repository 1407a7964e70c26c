"""Seeded random networks: our DC optimum equals PyPSA's and pandapower's, and our AC state pandapower's power flow."""

import copy
from itertools import pairwise

import numpy as np
import pytest

from gridworth.solvers.backends.engine import Engine
from gridworth.solvers.operation.scopf import Scopf
from gridworth.solvers.operation.states import state_data

from small_grids import saved, study_of
from support import long

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
SEEDS = [0, *map(long, range(1, 12))]
KEYS = {
    "objective": "cost",
    "prices__load_curtailment": 1e5,
    "security": {"contingencies": "n-1", "contingency_weight": 1.0, "dc_line_outages": False, "normal_weight": 1.0},
}


def our_optimum(study, state):
    """The cost and the operating point of one state by itself."""
    nobody = np.zeros(len(study.projects), dtype=bool)
    problem = Scopf(study, state_data(study, (state,), nobody))
    solution, _ = Engine(study.settings.solve).solve(
        problem.program,
        problem.bounds(nobody),
        None,
        lambda found: problem.operating_point(found.point.values).check(nobody),
    )
    return solution.objective, problem.operating_point(solution.point.values)


def random_pypsa(chance):
    import pypsa

    n, high, low = pypsa.Network(), ["a", "b", "c"], ["d", "e"]
    n.set_snapshots(range(2))
    n.add("Bus", high + low, v_nom=[380] * 3 + [110] * 2)
    for start, end in (*pairwise("abca"), "de"):
        own = (
            {"type": "Al/St 240/40 4-bundle 380.0", "length": chance.uniform(50, 150)}
            if start == "a"
            else {"x": chance.uniform(5, 40)}
        )
        limits = {"s_nom": chance.uniform(60, 200), "s_max_pu": chance.uniform(0.7, 1, 2)}
        n.add("Line", start + end, bus0=start, bus1=end, num_parallel=chance.integers(1, 4), **own, **limits)
    n.add("Line", "off", bus0="a", bus1="c", x=1.0, s_nom=999, active=False)
    taps = {"tap_ratio": chance.uniform(0.95, 1.05, 2), "tap_side": chance.integers(0, 2, 2)}
    n.add("Transformer", ["bd", "ce"], bus0=["b", "c"], bus1=low, x=0.12, s_nom=chance.uniform(60, 150, 2), **taps)
    n.add("Generator", "cheap", bus="a", p_nom=np.inf, marginal_cost=chance.uniform(5, 20, 2))
    n.add("Generator", "wind", bus="e", p_nom=90, p_max_pu=chance.uniform(0, 1, 2))
    n.add("Generator", "chp", bus="d", p_nom=30, p_set=chance.uniform(0, 15), marginal_cost=200)
    n.add("Generator", "export", bus="b", p_nom=30, p_min_pu=-1, p_max_pu=0, marginal_cost=chance.uniform(10, 60))
    n.add("Link", "cable", bus0="a", bus1="d", p_nom=30, efficiency=0.95, marginal_cost=chance.uniform(0, 30))
    for bus in "bcde":
        n.add("Load", bus, bus=bus, p_set=chance.uniform(30, 120, 2))
        n.add("Generator", bus, bus=bus, p_nom=150, p_min_pu=0.02, marginal_cost=chance.uniform(50, 150))
    return n


@pytest.mark.parametrize("seed", SEEDS)
def test_dc_optima_equal_pypsas(tmp_path, seed):
    study = study_of(tmp_path, saved(tmp_path, random_pypsa(np.random.default_rng(seed))), network__hour=2, **KEYS)
    assert len(study.states) == 7
    for number, state in enumerate(study.states):
        n = random_pypsa(np.random.default_rng(seed))
        n.remove("Line", "off")  # PyPSA 1.2.4 keeps an inactive line in its cycles, which ties the angles of its ends
        if state.outage:
            name = study.network.branches.name[state.outage.branches[0]]
            table = n.lines if name in n.lines.index else n.transformers
            if table.type[name] and (left := 1 - 1 / table.num_parallel[name]):
                table.loc[name, ["x", "s_nom", "num_parallel"]] *= [1 / left, left, left]
            else:
                n.remove("Line" if table is n.lines else "Transformer", name)
        assert n.optimize(n.snapshots[1:], log_to_console=False)[1] == "optimal"
        assert our_optimum(study, number)[0] == pytest.approx(n.objective, rel=1e-7)


def random_pandapower(chance):
    import pandapower as pp

    net, rated = (
        pp.create_empty_network(sn_mva=chance.choice([1, 100])),
        {"max_loading_percent": chance.uniform(70, 100)},
    )
    pp.create_buses(net, 7, [220, 220, 220, 110, 110, 110, 20], min_vm_pu=0.92, max_vm_pu=1.08)
    for start, end in ((0, 1), (1, 2), (2, 0), (3, 4)):
        data = chance.uniform([20, 0.03, 0.25, 8, 0.25], [60, 0.1, 0.4, 12, 0.5])
        pp.create_line_from_parameters(net, start, end, *data, parallel=chance.integers(1, 3), df=0.95, **rated)
    pp.create_switch(net, 4, 5, "b")
    pp.create_transformer(
        net, 1, 3, "100 MVA 220/110 kV", tap_pos=chance.integers(-2, 3), parallel=chance.integers(1, 3), **rated
    )
    pp.create_transformer3w_from_parameters(
        net, 2, 5, 6, 220, 110, 20, 90, 90, 30, 12, 10, 11, 0.3, 0.3, 0.3, 30, 0.1, **rated
    )
    pp.create_impedance(net, 0, 2, 0.002, 0.06, 70)
    pp.create_shunt(net, 4, -5, 0.5)
    wide = {"min_q_mvar": -150, "max_q_mvar": 150, "controllable": True}
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, 1.02, min_p_mw=0, max_p_mw=900), "ext_grid", 10)
    for bus in (1, 2, 3, 5):
        pp.create_load(net, bus, chance.uniform(40, 120), 10, scaling=0.9)
        table = "gen" if bus < 4 else "sgen"
        unit = getattr(pp, f"create_{table}")(net, bus, 20, min_p_mw=2, max_p_mw=150, **wide)
        pp.create_poly_cost(net, unit, table, chance.uniform(40, 150))
    pp.create_poly_cost(
        net, pp.create_dcline(net, 0, 3, 5, 0, 0, 1.02, 1.0, max_p_mw=25), "dcline", chance.uniform(0, 40)
    )
    return net


def after(net, study, outage):
    net = copy.deepcopy(net)
    if outage:
        table, index = (
            str(study.network.branches.name[outage.branches[0]]).replace("branch-", "impedance -").split()[:2]
        )
        frame, index = net[table], max(int(index), 0)
        if "parallel" in frame and frame.parallel[index] > 1:
            frame.loc[index, "parallel"] -= 1
        else:
            frame.loc[index, "in_service"] = False
    return net


@pytest.mark.parametrize("seed", SEEDS)
def test_dc_optima_equal_pandapowers(tmp_path, seed):
    import pandapower

    net = random_pandapower(np.random.default_rng(seed))
    study = study_of(tmp_path, saved(tmp_path, net), **KEYS)
    assert len(study.states) == 8
    for number, state in enumerate(study.states):
        pandapower.rundcopp(own := after(net, study, state.outage))
        assert our_optimum(study, number)[0] == pytest.approx(own.res_cost, rel=1e-5)


@pytest.mark.parametrize("seed", SEEDS)
def test_our_ac_optimum_is_a_power_flow_of_pandapowers_that_keeps_its_ratings(tmp_path, seed):
    import pandapower

    net = random_pandapower(np.random.default_rng(seed))
    net.dcline["in_service"] = False
    study = study_of(tmp_path, saved(tmp_path, net), model="ac", **KEYS)
    at = study.network.locate(net.bus.index.to_numpy().astype(str))
    for number, state in list(enumerate(study.states))[:-2]:
        own, point = after(net, study, state.outage), our_optimum(study, number)[1].operation
        voltage, power = (point.v_pu * np.exp(1j * point.angle_rad))[0, at], point.generation_mva[0]
        own.ext_grid["vm_pu"], own.gen["vm_pu"], own.gen["p_mw"] = abs(voltage[0]), abs(voltage[1:4]), power[1:4].real
        own.sgen["p_mw"], own.sgen["q_mvar"] = power[4].real, power[4].imag
        pandapower.runpp(own, calculate_voltage_angles=True, numba=False, tolerance_mva=1e-8)
        assert own.res_bus.vm_pu.to_numpy() * np.exp(
            1j * np.radians(own.res_bus.va_degree.to_numpy())
        ) == pytest.approx(voltage, abs=1e-5)
        assert (
            max(own.res_line.loading_percent.max(), own.res_trafo.loading_percent.max())
            < own.line.max_loading_percent[0] + 0.01
        )
