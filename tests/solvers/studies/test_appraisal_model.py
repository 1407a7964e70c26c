"""An appraisal's dispatch, beside a second formulation and beside PyPSA, and the check that guards it."""

import gc
import weakref
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from gridworth.solvers.checks.dc_power_flow import dc_power_flow
from gridworth.solvers.security import dispatch, factors, layout, restricted_lp
from gridworth.solvers.security.corrective import CorrectiveLp
from gridworth.solvers.security.emergency import EmergencyOffers
from gridworth.solvers.security.factors import AfterOutage, OutageFactors
from gridworth.solvers.security.operator import Operator
from gridworth.solvers.studies.appraisal import AppraisalSolver
from gridworth.solvers.tasks import WorkerCache
from gridworth.workflow import load_study, run
from gridworth.workflow.api import from_origin

from paper_systems import write_tables
from support import faults_of, long
from year_reference import conductor_and_booster, random_appraisal, yearly_figures


@pytest.mark.slow
@pytest.mark.parametrize("corrective", [False, True])
@pytest.mark.parametrize("seed", [*range(2), *map(long, range(2, 60))])
def test_every_coalition_equals_one_lp_in_angles(tmp_path, no_report, monkeypatch, seed, corrective):
    """Most coalitions are proved or solved warm, from an LP that is made to lack most of its columns. Some
    seeds have the sparse equations of a large grid."""
    for name, value in {"FEW_COLUMNS": 0, "NEAR_COLUMNS": 1, "NEW_COLUMNS": 2}.items():
        monkeypatch.setattr(dispatch, name, value)
    monkeypatch.setattr(restricted_lp, "NEW_LIMITS", 2)
    monkeypatch.setattr(layout, "MIN_IDLE_ROWS", 1 + 100 * (seed % 3))
    monkeypatch.setattr("gridworth.solvers.security.corrective.SAMPLED_STEPS", 2)
    monkeypatch.setattr(factors, "MIN_SPARSE_BUSES", 0 if seed % 7 < 2 else 100)
    study = random_appraisal(tmp_path, seed, corrective=corrective)
    results, rows = run(study, tmp_path / "out", workers=0), range(16) if seed > 5 else (0, 3, 6, 12, 15)
    expected = np.array([yearly_figures(study, tmp_path, coalition) for coalition in rows])
    assert results.objective.values[list(rows)] == pytest.approx(expected[:, 0], rel=1e-6)
    for name, own in zip(("unserved", "shortfall", "overload"), expected.T[1:], strict=True):
        assert results[name].values[list(rows)] == pytest.approx(own, rel=1e-5, abs=0.05)
    assert results.attrs["out_of_order"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, *map(long, (0, *range(2, 20)))])
def test_new_conductors_and_corrective_dc_lines_equal_that_lp_too(tmp_path, no_report, seed):
    study = random_appraisal(tmp_path, seed, options=conductor_and_booster(seed))
    results, rows = run(study, tmp_path / "out", workers=0), [1, 2, 6, 11, 15]
    expected = [yearly_figures(study, tmp_path, coalition)[0] for coalition in rows]
    assert results.objective.values[rows] == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_the_plain_path_gives_the_same_from_more_solves(tmp_path, no_report):
    study = random_appraisal(tmp_path, 0)
    fast, plain = (run(study, tmp_path / str(plain), workers=0, plain=plain) for plain in (False, True))
    assert fast.objective.values == pytest.approx(plain.objective.values, rel=1e-8)
    assert (plain.status == "solved").all()


def test_a_solve_does_not_depend_on_those_before_it(tmp_path):
    study = random_appraisal(tmp_path, 3)
    used, start = (solver := AppraisalSolver(WorkerCache(study))), solver.solve(0, None).start
    for coalition in range(16):
        used.solve(coalition, start)
    again, fresh = (each.solve(13, start) for each in (used, AppraisalSolver(WorkerCache(study))))
    assert replace(again, seconds=0) == replace(fresh, seconds=0)
    assert again.start == fresh.start


def test_a_discarded_topology_is_freed_at_once(monkeypatch):
    """The collector of cycles counts objects and not bytes, so gigabytes of factors would pile up before it ran."""
    monkeypatch.setattr("gridworth.solvers.security.operator.MAX_TOPOLOGIES", 1)
    study = load_study("appraisal-small")
    operator, future = Operator(study, plain=False), study.horizon.futures[0]
    gc.disable()
    try:
        problem = operator.operate(future, future.year.blocks[0], study.built(0)).problem
        problem.topology.after(0)
        held = [weakref.ref(each) for each in (problem.topology, problem.topology.factors)]
        del problem
        operator.operate(future, future.year.blocks[0], study.built((1 << len(study.players)) - 1))
        assert [each() for each in held] == [None, None]
    finally:
        gc.enable()


def test_a_dispatch_that_breaks_a_limit_after_an_outage_gives_no_number(tmp_path, monkeypatch):
    found = OutageFactors.broken

    def intact_only(self, flow, limits, overload):
        widened = np.array([1, 9])[:, None, None]
        return found(self, flow, replace(limits, lower=widened * limits.lower, upper=widened * limits.upper), overload)

    monkeypatch.setattr(OutageFactors, "broken", intact_only)
    outcome = AppraisalSolver(WorkerCache(random_appraisal(tmp_path, 0))).solve(0, None)
    assert "fails the independent check: a branch's limit is violated" in outcome.failure
    assert np.isnan(outcome.objective)


def two_lines(folder, *options):
    """A cheap unit feeds 150 MW over two equal lines of 100 MW, and a dear one stands at the load."""
    write_tables(
        folder / "network",
        buses={"name": ["a", "b"], "load_mw": [0, 150]},
        branches={"from_bus": ["a", "a"], "to_bus": "b", "x_pu": 0.1, "rating_mva": 100},
        generators={"bus": ["a", "b"], "p_max_mw": [300, 60], "cost_per_mwh": [10, 50]},
    )
    write_tables(folder, profiles={"load": 1.0, "sun": [1.0, 0.25]})
    (folder / "study.toml").write_text('kind = "appraisal"\nnetwork.source = "network"\n')
    keys = {"security.contingencies": "n-1", "profiles": {"table": "profiles.csv", "load": "load", "block_steps": 1}}
    return load_study(folder / "study.toml", keys | {"options": list(options)})


def two_stores(**keys):
    return {"name": "store ", "type": "storage", "bus": ["a", "b"], "power_mw": 20, "energy_mwh": 40} | keys


@pytest.mark.parametrize(("corrective", "saving_per_h"), [(False, 0), (True, 20 * 40)])
def test_two_corrective_stores_stand_in_for_a_part_of_a_line(tmp_path, no_report, corrective, saving_per_h):
    study = two_lines(tmp_path, two_stores(corrective=corrective))
    cost_per_h = run(study, tmp_path / "out", workers=0).objective.values / 8760
    assert cost_per_h == pytest.approx([3500, 3500, 3500, 3500 - saving_per_h])


@pytest.mark.parametrize(
    ("scales", "cause"),
    [((0.5, 0.5), "a branch's limit"), ((2, 2), "a project's limit after"), ((0.9, 1.0), "a power balance after")],
)
def test_a_wrong_corrective_action_gives_no_number(tmp_path, monkeypatch, scales, cause):
    found = CorrectiveLp.corrections

    def scaled(self, flow):
        own = found(self, flow)
        return own._replace(value=own.value * scales)

    monkeypatch.setattr(CorrectiveLp, "corrections", scaled)
    failure = AppraisalSolver(WorkerCache(two_lines(tmp_path, two_stores(corrective=True)))).solve(3, None).failure
    assert f"fails the independent check: {cause}" in failure


def test_a_new_generator_counts_in_the_co2_and_in_the_spilled_energy_even_where_it_is_idle(tmp_path, no_report):
    """The sun gives 200 and 50 MW, of which the lines take 100 at most. The farm that pays 99 never runs."""
    unit = {"type": "generator", "bus": "a", "profile": "sun"}
    study = two_lines(
        tmp_path,
        unit | {"name": "sun", "capacity_mw": 200},
        unit | {"name": "idle", "capacity_mw": 8, "cost_per_mwh": 99},
        {"name": "gas", "type": "generator", "bus": "b", "capacity_mw": 30, "cost_per_mwh": 40, "co2_t_per_mwh": 0.5},
    )
    results, (sun, idle, gas) = run(study, tmp_path / "out", workers=0), np.arange(8) >> np.arange(3)[:, None] & 1
    assert results.spilled.values / 8760 == pytest.approx(50 * sun + 5 * idle)
    assert results.co2.values / 8760 == pytest.approx(15 * gas)
    assert results.objective.values / 8760 == pytest.approx(3500 - 750 * sun - 300 * gas)


@pytest.mark.parametrize("fault", ["sheds too little", "forgets the ratings"])
def test_a_wrong_state_after_an_outage_gives_no_number(tmp_path, monkeypatch, fault):
    study, witness = random_appraisal(tmp_path, 0, **{"network.rating_scale": 0.5}), EmergencyOffers.witness

    def without_shedding(self, *arguments):
        found = witness(self, *arguments)
        return found._replace(shed_mw=0 * found.shed_mw)

    assert AppraisalSolver(WorkerCache(study)).solve(0, None).failure is None
    if fault == "sheds too little":
        monkeypatch.setattr(EmergencyOffers, "witness", without_shedding)
    else:
        monkeypatch.setattr(AfterOutage, "broken", lambda *_: np.zeros((0, 4), dtype=int))
    failure = AppraisalSolver(WorkerCache(study)).solve(0, None).failure
    assert "fails the independent check" in failure and "after an outage is violated" in failure


@pytest.mark.parametrize("seed", [0, 2, 4, 6])
def test_the_check_equals_a_power_flow_of_each_outage(tmp_path, seed):
    keys = {"security.outage_table": "outages.csv", "security.islanding": "skip", "security.generator_outages": []}
    study = random_appraisal(tmp_path, seed, **keys | {"security.dc_line_outages": False})
    future, grid = study.horizon.futures[0], study.grid
    block = Operator(study, plain=False).problem(future, future.year.blocks[0], study.built(1))
    injection_mw = np.random.default_rng(seed).normal(0, 40, (3, len(grid.buses)))
    injection_mw -= injection_mw.mean(axis=1, keepdims=True)
    limits, excesses = block.limits, []
    for lost in ((), *(outage.branches for outage in study.outages)):
        is_closed = ~np.isin(np.arange(len(grid.branches)), lost)
        flow_pu = dc_power_flow(grid, injection_mw, is_closed).flow_mw.T / grid.base_mva
        excesses.append(np.where(is_closed[:, None], abs(flow_pu) - limits.upper[int(bool(lost))], -np.inf))
    flows, idle_mw = block.topology.power_flows, np.zeros((3, block.model.system.link_ends.shape[1]))
    intact_pu = flows.check(injection_mw, 0.0, idle_mw, limits).flow_pu
    assert flows.excess_pu(intact_pu, limits, margin=np.inf) == pytest.approx(np.max(excesses, axis=0), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, *map(long, range(1, 20))])
def test_quadratic_costs_equal_many_small_units(tmp_path, no_report, seed):
    """Each unit's curve is cut into 100 pieces, which are units with one price each."""
    keys = {"security.generator_outages": [], "network.ignore": ["least-outputs", "ramps"]}
    random_appraisal(tmp_path, seed)
    units = pd.read_csv(tmp_path / "network/generators.csv").assign(cost_per_mw2h=[0.2, 0.1, 0.3, 0.0, 0.5])
    pieces = units.loc[units.index.repeat(100)].assign(name=range(500), p_min_mw=0, cost_per_mw2h=0)
    pieces["p_max_mw"] /= 100
    pieces["cost_per_mwh"] += np.tile(np.arange(1, 200, 2), 5) * pieces.p_max_mw * units.cost_per_mw2h[pieces.index]
    costs, origin = [], random_appraisal(tmp_path, seed, **keys).origin
    for at, table in enumerate((units, pieces)):
        table.to_csv(tmp_path / "network/generators.csv", index=False)
        results = run(from_origin(origin), tmp_path / str(at), workers=0)
        costs.append(results.dispatch_objective.values)
        assert results.attrs["out_of_order"] == 0
    assert (costs[0] <= costs[1] * (1 + 1e-7)).all()
    assert costs[0] == pytest.approx(costs[1], abs=8760 * (units.cost_per_mw2h @ (units.p_max_mw / 200) ** 2))


def pypsa_day(seed, steps=24):
    """A meshed grid with every kind of time series that is read, a reservoir, and a battery behind two links."""
    import pypsa

    chance, network = np.random.default_rng(seed), pypsa.Network()
    network.set_snapshots(pd.date_range("2030-01-01", periods=steps, freq="h"))
    network.snapshot_weightings["objective"] = (weights := chance.uniform(300, 430, steps)) * 365 / weights.mean()
    network.snapshot_weightings["stores"] = chance.choice([1.0, 2.0], steps)

    def series(low, high):
        return pd.Series(chance.uniform(low, high, steps), network.snapshots)

    network.add("Carrier", ["coal", "gas", "wind"], co2_emissions=[0.34, 0.2, 0.0])
    network.add("Bus", list("abcde"), v_nom=220)
    network.add("Bus", "cells", carrier="battery")
    for start, end in ("ab", "bc", "cd", "de", "ea", "bd"):
        weather = {"s_max_pu": series(0.7, 1)} if start == "b" else {}
        network.add("Line", start + end, bus0=start, bus1=end, x=chance.uniform(10, 40), s_nom=130, **weather)
    for bus in "bcde":
        network.add("Load", bus, bus=bus, p_set=series(20, 110))
        network.add("Generator", f"oil {bus}", bus=bus, p_nom=120, marginal_cost=chance.uniform(150, 250))
    network.add("Load", "roofs", bus="e", p_set=series(-60, 0))
    network.add(
        "Generator", "coal", bus="a", p_nom=300, p_min_pu=0.05, marginal_cost=20, carrier="coal", efficiency=0.4
    )
    network.add("Generator", "gas", bus="c", p_nom=90, marginal_cost=series(40, 90), carrier="gas", efficiency=0.55)
    network.add("Generator", "wind", bus="a", p_nom=250, p_max_pu=series(0, 1), carrier="wind")
    network.add("Generator", "fixed", bus="d", p_nom=20, p_set=series(0, 10), marginal_cost=300)
    network.add(
        "Link", "cable", bus0="a", bus1="d", p_nom=40, p_max_pu=series(0.3, 1), efficiency=0.96, marginal_cost=1.5
    )
    lake = {"p_nom": 30, "max_hours": 5, "p_min_pu": -0.5, "efficiency_store": 0.85, "efficiency_dispatch": 0.9}
    ends = {"cyclic_state_of_charge": seed % 2 == 0, "state_of_charge_initial": 60}
    network.add(
        "StorageUnit", "lake", bus="d", inflow=series(0, 25), standing_loss=0.01, marginal_cost=2, **lake, **ends
    )
    network.add("Store", "cells", bus="cells", e_nom=80, e_max_pu=0.9, e_cyclic=seed % 2 == 1, e_initial=10)
    network.add("Link", ["charger", "inverter"], bus0=["c", "cells"], bus1=["cells", "c"], p_nom=25, efficiency=0.95)
    return network


def pypsa_study(folder, network):
    network.export_to_netcdf(folder / "grid.nc")
    (folder / "study.toml").write_text(
        'kind = "appraisal"\nnetwork.source = "grid.nc"\nsecurity.contingencies = "n-1"\nprices.co2_per_t = 40\n'
        'security.shedding = "preventive"\nsecurity.islanding = "skip"\nsecurity.dc_line_outages = false\n'
        'options = [{ name = "new", type = "circuit", from_bus = "a", to_bus = "c", x_pu = 0.05, rating_mva = 100 }]\n'
    )
    return folder / "study.toml"


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, *map(long, range(1, 8))])
def test_a_day_of_a_pypsa_network_equals_its_security_constrained_optimum(tmp_path, no_report, seed):
    results = run(pypsa_study(tmp_path, network := pypsa_day(seed)), tmp_path / "out", workers=0)
    per_mwh = network.generators.carrier.map(network.carriers.co2_emissions).fillna(0) / network.generators.efficiency
    network.generators["marginal_cost"] += 40 * per_mwh
    network.generators_t.marginal_cost["gas"] += 40 * per_mwh["gas"]
    for coalition in (0, 1):
        priced = network.copy()
        if coalition:
            priced.add("Line", "new", bus0="a", bus1="c", x=0.05 * 220**2 / 100, s_nom=100)
        assert priced.optimize.optimize_security_constrained(log_to_console=False)[1] == "optimal"
        assert float(results.objective[coalition]) == pytest.approx(priced.objective, rel=1e-7)
        emitted_t = priced.snapshot_weightings.objective @ priced.generators_t.p @ per_mwh
        assert float(results.co2[coalition]) == pytest.approx(emitted_t, rel=1e-5)
    assert not [note for note in results.attrs["notes"] if "not represented" in note]


@pytest.mark.slow
def test_what_a_pypsa_network_has_beyond_the_model_is_refused(tmp_path):
    network = pypsa_day(0, steps=48)
    network.storage_units["spill_cost"] = 1.0
    study = pypsa_study(tmp_path, network)
    assert 'network.ignore = ["storage-costs"]' in faults_of(study)
    notes = " ".join(load_study(study, {"network.ignore": ["storage-costs"]}).notes)
    assert "whose weights add up to 17," in notes
    assert "48 snapshots of its own" in faults_of(study, {"profiles.table": "study.toml"})
    network.loads_t.p_set.iloc[5, 0] = np.nan
    assert "Load b: p_set has no value at 2030-01-01 05:00" in faults_of(pypsa_study(tmp_path, network))
