"""Power flows and optima against PYPOWER, PGLib's baseline, and figures worked out by hand."""

import csv
from pathlib import Path

import numpy as np
import pytest
from pypower.api import ppoption, rundcopf, rundcpf, runpf

from gridworth.cases.readers.matlab import read_case_script
from gridworth.cases.readers.matpower import collection_file
from gridworth.solvers.backends.engine import Engine
from gridworth.solvers.checks.grid import branch_flows_mva
from gridworth.solvers.operation.opf import OptimalPowerFlow, power_flow
from gridworth.workflow import load_study

from support import CASE, case_study

QUIET = ppoption(VERBOSE=0, OUT_ALL=0)
pytestmark = pytest.mark.filterwarnings("ignore:::pypower", "ignore::PendingDeprecationWarning")


def study_of(source):
    return load_study("redispatch-118", {"network.source": source, "model": "ac"})


def for_pypower(source):
    text = Path(collection_file(source, "")).read_text("latin-1")
    case = read_case_script(text, source, ("baseMVA", "bus", "gen", "branch", "gencost")).matrices
    gen = np.pad(case["gen"], ((0, 0), (0, 21 - case["gen"].shape[1])))
    return case | {"version": "2", "baseMVA": case["baseMVA"].item(), "gen": gen}


def optimum(study, model):
    opf = OptimalPowerFlow(study.network, model, np.zeros(0, dtype=int))
    return opf.solve(Engine(study.settings.solve), study.network.branches.rating_mva)[0].objective


def optimum_of(tmp_path, case, model):
    return optimum(load_study(case_study(tmp_path, case, model)), model)


@pytest.mark.parametrize("model", ["ac", "dc"])
@pytest.mark.parametrize(
    "source", ["matpower:case300", "pglib:case89_pegase", "matpower:case69", "matpower:case2383wp"]
)
def test_power_flows_equal_pypowers(source, model):
    network = study_of(source).network
    state = power_flow(network, model)
    at_from, at_to = (flows[0] for flows in branch_flows_mva(network, model, state.v_pu, state.angle_rad))
    theirs, converged = (runpf if model == "ac" else rundcpf)(for_pypower(source), QUIET)
    assert converged
    flows = np.column_stack([at_from.real, at_from.imag, at_to.real, at_to.imag])
    np.testing.assert_allclose(flows, theirs["branch"][network.branches.row - 1, 13:17], atol=1e-4)


@pytest.mark.parametrize(
    "source", ["matpower:case300", "pglib:case24_ieee_rts", "pglib:case89_pegase", "matpower:case30"]
)
def test_dc_optima_equal_pypowers(source):
    theirs = rundcopf(for_pypower(source), QUIET)
    assert theirs["success"]
    assert optimum(study_of(source), "dc") == pytest.approx(theirs["f"], rel=1e-6)


@pytest.mark.parametrize("sizes", [range(301), pytest.param(range(301, 3000), marks=pytest.mark.long)], ids=str)
def test_ac_optima_match_pglibs_baseline_to_five_digits(shared, sizes):
    with (shared / "reference/pglib-ac.csv").open() as file:
        wanted = {row["case"]: row["ac_cost"] for row in csv.DictReader(file) if int(row["buses"]) in sizes}
    assert len(wanted) in (18, 19)
    assert {case: f"{optimum(study_of(f'pglib:{case}'), 'ac'):.4e}" for case in wanted} == wanted


@pytest.mark.parametrize(("case", "cost"), [("case30pwl", 5835.0666), ("case9Q", 5301.1048), ("case30Q", 623.0061)])
def test_piecewise_and_reactive_costs_give_matpowers_optimum(case, cost):
    """The costs are those of MATPOWER 8.1's runopf."""
    assert optimum(study_of(f"matpower:{case}"), "ac") == pytest.approx(cost, rel=1e-6)


def test_costs_that_are_convex_only_up_to_rounding_are_accepted():
    """The cost is that of MATPOWER 8.1's rundcopf, with its DC line switched on."""
    assert optimum(study_of("matpower:case_RTS_GMLC"), "dc") == pytest.approx(225806.07, rel=1e-6)


# With equal reactances, line 1-3 carries (150 + P1) / 3. Its 110 MW leave P1 = 180 at 10, and 70 at 30.
DC_LINE = "mpc.dcline = [1 3 1 0 0 0 0 1 1 0 20 -10 10 -10 10 1 0.05];"
LOAD = "mpc.gen = [mpc.gen; 2 0 0 0 -10 1 100 1 0 -40];\nmpc.gencost = [mpc.gencost; 2 0 0 2 50 0 0 0 0 0];"


@pytest.mark.parametrize(
    ("edits", "cost"),
    [
        pytest.param("", 3900, id="plain"),
        pytest.param("mpc.bus(2, 5) = 10;", 3900 + 300, id="a shunt is load"),
        pytest.param("mpc.bus(2, 3) = 40; mpc.bus(1, 3) = -20;", 1600 + 300, id="a negative load"),
        pytest.param(LOAD, 3900 + 40 * (30 - 50), id="a dispatchable load"),
        pytest.param(DC_LINE, 2180 + 34 * 30, id="a DC line"),
        pytest.param("mpc.branch(2, 10) = 0.01 * 180 / pi;", 1900 + 1800, id="a phase shift"),
        pytest.param("mpc.branch(2, 13) = 0.1 * 180 / pi;", 1500 + 3000, id="an angle limit"),
        pytest.param("mpc.gencost(1, :) = [1 0 0 3 0 0 100 1000 400 7000];", 2600 + 2100, id="a piecewise cost"),
    ],
)
def test_dc_optima_worked_out_by_hand(tmp_path, edits, cost):
    assert optimum_of(tmp_path, CASE + edits, "dc") == pytest.approx(cost)


@pytest.mark.parametrize(("edits", "cost"), [(DC_LINE, 3182.0147), (LOAD, 3091.3257)])
def test_dc_lines_and_dispatchable_loads_give_matpowers_ac_optimum(tmp_path, edits, cost):
    """The costs are those of MATPOWER 8.1's runopf, with toggle_dcline for the line."""
    assert optimum_of(tmp_path, CASE + edits, "ac") == pytest.approx(cost, rel=1e-6)


@pytest.mark.parametrize("model", ["ac", "dc"])
def test_numbering_dead_elements_and_islands_change_nothing(tmp_path, model):
    cost = optimum_of(tmp_path, CASE, model)
    renumber = "mpc.bus(:, 1) = {0} * mpc.bus(:, 1); mpc.gen(:, 1) = {0} * mpc.gen(:, 1);"
    renumber += "mpc.branch(:, 1:2) = {0} * mpc.branch(:, 1:2);\n"
    shuffled = CASE + renumber.format(70) + "mpc.bus = mpc.bus([3 1 2], :); mpc.bus(:, 10) = 0;"
    assert optimum_of(tmp_path, shuffled, model) == pytest.approx(cost)
    dead = """
    mpc.bus = [mpc.bus; 4 4 99 0 0 0 1 1 0 230 1 1.1 0.9; 5 1 0 0 0 0 1 1 0 230 1 1.1 0.9];
    mpc.gen = [3 0 0 9 -9 1 100 0 400 0; 4 0 0 9 -9 1 100 1 400 0; mpc.gen];
    mpc.gencost = [2 0 0 2 1 0 0 0 0 0; 2 0 0 2 1 0 0 0 0 0; mpc.gencost];
    mpc.branch = [1 3 0 0 0 0 0 0 0 0 0 0 0; 3 4 0 0.1 0 0 0 0 0 0 1 0 0; mpc.branch];
    """
    assert optimum_of(tmp_path, CASE + dead, model) == pytest.approx(cost)
    twice = "b = mpc.bus; g = mpc.gen; l = mpc.branch; mpc.bus(1, 2) = 2;\n" + renumber.format(10)
    twice += "mpc.bus = [b; mpc.bus]; mpc.gen = [g; mpc.gen]; mpc.branch = [l; mpc.branch];"
    twice += "mpc.gencost = [mpc.gencost; mpc.gencost];"
    assert optimum_of(tmp_path, CASE + twice, model) == pytest.approx(2 * cost)
    angles = power_flow(load_study(tmp_path / "study.toml").network, model).angle_rad[0]
    np.testing.assert_allclose(angles[:3], angles[3:], atol=1e-9)
