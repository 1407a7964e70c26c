"""The AC check of an appraisal, against the closed form of a line's power flow and against a second power flow.

A plant feeds a town of 200 MW and 100 MVAr over two lines of 0.1 p.u. and 210 MVA. Voltages lie from 0.95 to 1.05.
"""

import numpy as np
import pytest
from scipy.optimize import fsolve

from gridworth.solvers.studies import ac_check
from gridworth.workflow import load_study, run
from gridworth.workflow.check import check_file
from gridworth.workflow.kinds import kind_named
from gridworth.workflow.report.terminal import results_json
from gridworth.workflow.store.results import read_results

from paper_systems import write_tables
from small_grids import pandapower_town, saved
from support import faults_of, flexibility, reinforcement

pytestmark = pytest.mark.usefixtures("no_report")
BAND = {"v_min_pu": 0.95, "v_max_pu": 1.05}
LINES = {"from_bus": ["plant", "plant"], "to_bus": "town", "x_pu": 0.1, "rating_mva": 210}
STUDY = """
kind = "appraisal"
network.source = "grid"
security.contingencies = "n-1"
"""


def write_grid(folder, load_mw=200, load_mvar=100, **tables):
    usual = {
        "buses": {"name": ["plant", "town"], "load_mw": [0, load_mw], "load_mvar": [0, load_mvar], **BAND},
        "branches": LINES,
        "generators": {"bus": ["plant"], "p_max_mw": 2000, "cost_per_mwh": 10},
    }
    write_tables(folder / "grid", **usual | tables)
    (folder / "study.toml").write_text(STUDY)


def checked(folder, keys=None, **options):
    return run(load_study(folder / "study.toml", {"ac_check": {}} | (keys or {})), folder / "out", workers=0, **options)


def shown(folder):
    return results_json(read_results(folder / "out"), kind_named("appraisal"))


def deliverable_mvar(mw, x_pu=0.1):
    """To the town at its lower voltage limit, from the plant at its upper one."""
    return 100 * (np.sqrt((1.05 * 0.95) ** 2 - (mw / 100 * x_pu) ** 2) - 0.95**2) / x_pu


def town_pu(mw, mvar, x_pu=0.1):
    half = 1.05**2 / 2 - mvar / 100 * x_pu
    return np.sqrt(half + np.sqrt(half**2 - x_pu**2 * (mw**2 + mvar**2) / 1e4))


PROJECTS = [
    {"name": "third", "type": "circuit", "from_bus": "plant", "to_bus": "town", "x_pu": 0.1, "rating_mva": 210},
    {"name": "solar", "type": "generator", "bus": "town", "capacity_mw": 50},
    flexibility("vars", "town", 5, up_mvar=10, activation_cost=500),
    reinforcement("uprate", "plant", "town", 20),
]


@pytest.mark.slow
def test_what_one_line_cannot_deliver_without_and_with_each_project(tmp_path):
    write_grid(tmp_path)
    results = checked(tmp_path, {"options": PROJECTS, "game.method": "plan"}).isel(ac_hour=0)
    assert results.ac_case.values.tolist() == ["no project", "third", "solar", "vars", "uprate", "all projects"]
    assert set(results.ac_status[:, 0].values) == {"within limits"}
    assert results.ac_status[:2, -1].values.tolist() == ["not checked", "within limits"]
    after, lacking = results.isel(ac_state=1), 100 - deliverable_mvar(200)
    expected = [lacking, 0, 100 - deliverable_mvar(150), lacking - 10, lacking, 0]
    assert after.ac_lacking_mvar.values == pytest.approx(expected, abs=1e-3)
    voltages = [town_pu(200, 100), 0.95, town_pu(150, 100), town_pu(200, 90), town_pu(200, 100), 0.95]
    assert 0.95 - after.ac_under_voltage_pu.values == pytest.approx(voltages, abs=1e-5)
    overload = np.hypot(200, deliverable_mvar(200)) * 1.05 / 0.95 - 210
    assert after.ac_overload_mva.values == pytest.approx([overload, 0, 0, overload, overload - 10, 0], abs=1e-2)
    assert results.ac_violation_pu.max() < 1e-5
    found = shown(tmp_path)
    bare = found["ac_check"]["cases"][0]
    assert (bare["states"], bare["with_voltage_problems"], bare["lacking_mvar"]) == (3, 2, pytest.approx(lacking))
    assert found["tables"]["ac_problems"][0]["worst voltage at bus"] == "town"
    assert "reactive power falls with third, solar, vars." in " ".join(found["answer"])


@pytest.mark.long
def test_the_check_is_free_to_add_to_change_and_to_remove(tmp_path, monkeypatch):
    """A wider band after outages hides the problem again."""
    write_grid(tmp_path)
    keys = {"options": PROJECTS[:1]}
    before = run(load_study(tmp_path / "study.toml", keys), tmp_path / "out", workers=0).load()
    monkeypatch.setattr("gridworth.solvers.studies.appraisal.AppraisalSolver.solve", None)
    results = checked(tmp_path, keys)
    assert results.ac_lacking_mvar.max() > 20 and results.shapley.equals(before.shapley)
    assert "lacking" in kind_named("appraisal").figures(read_results(tmp_path / "out"))[-1].svg
    assert checked(tmp_path, keys | {"ac_check.voltage_margin_pu": 0.05}).ac_lacking_mvar.max() == 0
    assert "ac_status" not in run(load_study(tmp_path / "study.toml", keys), tmp_path / "out", workers=0)
    assert "ac_check" not in shown(tmp_path)


@pytest.mark.long
def test_a_cable_without_load_has_a_surplus(tmp_path):
    """Each end injects 1.5 p.u. times the square of its voltage. The plant stands at its lower limit."""
    write_grid(tmp_path, 1e-3, 1e-3, branches=LINES | {"from_bus": ["plant"], "b_pu": 3, "rating_mva": 999})
    results = checked(tmp_path, {"security.contingencies": "none"})
    assert results.ac_surplus_mvar.item() == pytest.approx(100 * (1.5 * 1.05**2 - 1.05 * 0.1 / 0.1), abs=1e-2)
    assert results.ac_over_voltage_pu.item() == pytest.approx(0.95 / (1 - 0.15) - 1.05, abs=1e-5)


def test_a_shifter_and_the_losses_against_a_second_power_flow(tmp_path):
    """The shifter is at its limit, and lets the strong line take 1 degree more. The town's own unit, which gives no
    reactive power, covers the rest of the load, and half of the losses."""
    units = {"bus": ["plant", "town"], "p_max_mw": 2000, "cost_per_mwh": [10, 50]}
    units |= {"q_min_mvar": [-999, 0], "q_max_mvar": [999, 0]}
    write_grid(tmp_path, 300, 200, generators=units, branches=LINES | {"r_pu": 0.03, "rating_mva": [100, 999]})
    shifter = {"name": "shifter", "type": "phase-shifter", "branch": 2, "max_angle_deg": 1}
    results = checked(tmp_path, {"security.contingencies": "none", "options": [shifter]})
    for case, shift in enumerate([0, np.radians(1)]):

        def mismatch(unknowns, shift=shift):
            town, sent = unknowns[0] * np.exp(1j * unknowns[1]), 1.05 * np.exp([0, 1j * shift])
            current = (sent - town) / (0.03 + 0.1j)
            losses = 0.03 * np.sum(np.abs(current) ** 2)
            left = town * current.sum().conjugate() - (2 + shift / 0.1 - losses / 2 + 2j)
            return left.real, left.imag

        assert 0.95 - results.ac_under_voltage_pu[case].item() == pytest.approx(fsolve(mismatch, [1, 0])[0], abs=1e-5)


@pytest.mark.long
def test_a_collapse_and_a_failure_are_no_numbers(tmp_path):
    """One line carries 600 MW only with added reactive power, and 1,200 MW not at all."""
    write_grid(tmp_path, 600, 100, branches=LINES | {"rating_mva": 9999})
    write_tables(tmp_path, year={"load": [1, 2]})
    after = checked(tmp_path, {"profiles": {"table": "year.csv", "load": "load"}}).isel(ac_case=0, ac_state=1)
    assert after.ac_status.values.tolist() == ["no power flow", "failed"]
    assert after.ac_lacking_mvar.values == pytest.approx([100 - deliverable_mvar(600), np.nan], abs=1e-2, nan_ok=True)
    assert np.isnan(after.ac_under_voltage_pu).all()
    found = shown(tmp_path)
    assert found["ac_check"]["cases"][0]["lacking_mvar"] is None
    assert "The AC check found no solution in 5 states" in " ".join(found["answer"])


def test_an_answer_that_the_independent_check_refuses_is_no_number(tmp_path, monkeypatch):
    write_grid(tmp_path)
    point = ac_check._Problem._point
    monkeypatch.setattr(ac_check._Problem, "_point", lambda *each: point(*each)._replace(added_mvar=np.zeros(2)))
    assert checked(tmp_path).ac_status.values.ravel().tolist() == ["within limits", "failed", "failed"]
    assert "a reactive power balance is violated" in shown(tmp_path)["tables"]["ac_problems"][0]["failure"]


@pytest.mark.long
def test_islands_idle_units_and_the_choice_of_hours_and_outages(tmp_path):
    """A village of 10 MW hangs on the town, and has 30 MW of wind. The town has a dear unit, which stays idle."""
    loads = {"load_mw": [0, 200, 10], "load_mvar": [0, 100, 0]}
    write_grid(
        tmp_path,
        buses={"name": ["plant", "town", "village"], **loads, **BAND},
        branches={
            "from_bus": ["plant", "plant", "town"],
            "to_bus": ["town", "town", "village"],
            "x_pu": [0.1, 0.1, 1e-4],
        },
        generators={"bus": ["plant", "town"], "p_max_mw": 2000, "cost_per_mwh": [10, 50]},
        renewables={"name": ["wind"], "bus": "village", "capacity_mw": 30, "profile": "wind"},
    )
    write_tables(tmp_path, year={"load": [0.5, 1, 0.7], "wind": 1})
    year = {"profiles": {"table": "year.csv", "load": "load"}}
    results = checked(tmp_path, year | {"ac_check.hours": 1})
    assert results.ac_hour.values.tolist() == ["step 2"] and results.ac_lacking_mvar.max() == 0
    assert results.ac_dark_mw.values.ravel() == pytest.approx([0, 0, 0, 10])
    results = checked(tmp_path, year | {"ac_check": {"steps": [1, 2], "outages": 1, "idle_units": False}})
    expected = [0, 100 - deliverable_mvar(180), np.nan, np.nan]
    assert results.ac_lacking_mvar[0, 1].values == pytest.approx(expected, abs=1e-2, nan_ok=True)


@pytest.mark.long
def test_a_network_without_reactive_load_needs_a_power_factor(tmp_path):
    write_grid(tmp_path, load_mvar=0)
    study = tmp_path / "study.toml"
    assert "ac_check: no load of the network has any reactive power" in faults_of(study, {"ac_check": {}})
    results = checked(tmp_path, {"ac_check.power_factor": 2 / np.sqrt(5)})
    assert results.ac_lacking_mvar.max() == pytest.approx(100 - deliverable_mvar(200), abs=1e-3)
    assert check_file(str(study), {"ac_check.power_factor": 1})["most_ac_states"] == 3
    assert "ac_check.steps: " in faults_of(study, {"ac_check": {"power_factor": 1, "steps": [2]}})
    assert "ac_check" in load_study(study, {"kind": "investment", "objective": "cost", "ac_check": {}}).unused


def test_reactive_limits_that_only_ac_reads_are_checked(tmp_path):
    units = {"bus": ["plant"], "p_max_mw": 2000, "cost_per_mwh": 10, "q_min_mvar": 5, "q_max_mvar": -5}
    write_grid(tmp_path, generators=units)
    assert load_study(tmp_path / "study.toml").ac_check is None
    fault = faults_of(tmp_path / "study.toml", {"ac_check": {}})
    assert "the limits are the wrong way round" in fault and "ac_check does not" in fault


@pytest.mark.long
def test_what_only_ac_leaves_out_is_ignored_by_a_free_key(tmp_path):
    import pandapower

    net = pandapower_town()
    net.load.loc[0, ["q_mvar", "const_z_p_percent"]] = 20, 50
    pandapower.create_poly_cost(net, 0, "ext_grid", 10)
    keys = {"kind": "appraisal", "network": {"source": str(tmp_path / saved(tmp_path, net))}}
    assert 'ac_check.ignore = ["voltage-dependent-loads"]' in faults_of(keys, {"ac_check": {}})
    ignoring = load_study(keys, {"ac_check.ignore": ["voltage-dependent-loads"]})
    assert ignoring.fingerprint() == load_study(keys).fingerprint()
