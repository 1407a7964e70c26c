"""The load that outages lose, and each shortcut to it, beside a plain LP in angles."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from gridworth.cases.network.topology import islands_with
from gridworth.solvers.checks import dc_power_flow
from gridworth.solvers.security import factors, lost_load, outage_lp
from gridworth.solvers.security.operator import BlockStart
from gridworth.solvers.security.simplex import Basis, dual_simplex
from gridworth.solvers.studies.appraisal import AppraisalSolver
from gridworth.solvers.studies.spread_appraisal import SpreadSolver
from gridworth.solvers.tasks import WorkerCache, run_here
from gridworth.workflow import load_study, run
from gridworth.workflow.kinds.appraisal import operation

from paper_systems import write_tables
from support import long


def least_lost_mw(study, coalition, step, outage):
    """One LP in outputs, shedding, flows and angles, for grids without DC lines, shunts and phase shifts."""
    grid, year, rows = study.grid, study.horizon.futures[0].year, slice(step, step + 1)
    branches, load_mw, max_mw = grid.branches, year.load_mw(rows)[0], year.available_mw(rows)[0].copy()
    max_mw[list(outage.generators)] = 0.0
    rating_mw, is_closed = branches.rating_mva.copy(), ~np.isin(np.arange(len(branches)), outage.branches)
    units, circuit = (
        [(bus, 0.0, mw) for bus, mw in zip(study.supply.bus, max_mw, strict=True)],
        len(study.network.branches),
    )
    for at, option in enumerate(study.options):
        is_built, terms = bool(coalition >> at & 1), option.terms
        if terms.type == "circuit":
            is_closed[circuit], circuit = is_closed[circuit] and is_built, circuit + 1
        elif terms.type == "reinforcement" and is_built:
            own = list(option.branches)
            rating_mw[own] += terms.max_mva * branches.rating_mva[own] / branches.rating_mva[own].sum()
        elif is_built:
            power_mw = min(terms.power_mw, terms.energy_mwh / year.step_h(rows)[0])
            units.append((option.buses[0], -power_mw, power_mw))
    buses, (at_bus, *ranges_mw) = sparse.eye_array(len(load_mw), format="csr"), np.transpose(units)
    across = (buses[grid.from_index] - buses[grid.to_index])[np.flatnonzero(is_closed)]
    reactance = sparse.diags_array((branches.x_pu * branches.tap)[is_closed])
    laws = sparse.block_array([[buses[at_bus.astype(int)].T, buses, -across.T, None], [None, None, reactance, -across]])
    free = np.full(len(load_mw), np.inf)
    free[np.unique(islands_with(grid, is_closed), return_index=True)[1]] = 0.0
    lower = np.concatenate([ranges_mw[0], load_mw.clip(max=0), -rating_mw[is_closed], -free])
    upper = np.concatenate([ranges_mw[1], load_mw.clip(0), rating_mw[is_closed], free])
    cost = np.pad((load_mw > 0) * 1.0, (len(units), len(lower) - len(units) - len(load_mw)))
    problem = {"A_eq": laws, "b_eq": np.pad(load_mw, (0, is_closed.sum())), "bounds": np.transpose([lower, upper])}
    found = linprog(cost, **problem, options={"dual_feasibility_tolerance": 1e-9})
    assert found.status == 0, found.message
    return found.fun


def lost_mw(solver, coalition, start=None):
    """By outage and step, with the intact grid's shedding where an outage adds nothing to it. Then the start."""
    outcome = solver.solve(coalition, start)
    assert outcome.failure is None
    [(_, block, own)] = solver.blocks(0, outcome.start)
    lost_pu = np.tile(own.lost_load.threshold_pu, (len(solver.study.outages), 1))
    lost_pu[own.lost_load.outage, own.lost_load.step] = own.lost_load.lost_pu
    assert lost_pu.shape[1] == block.steps
    return lost_pu * solver.study.grid.base_mva, outcome.start


def with_pockets(folder, seed, steps=3):
    """A weak ring of 8 buses with chords, and 8 more in trees that hang on it. Two of its lines also fail together."""
    chance = np.random.default_rng(seed)
    ends = [
        *((at, (at + 1) % 8) for at in range(8)),
        (0, 3),
        (2, 6),
        *((chance.integers(at), at) for at in range(8, 16)),
    ]
    load_mw = np.append(chance.uniform(10, 40, 8), chance.choice([0, 8, 15, 20, -6], 8))
    units = np.array([0, 4, 5, *chance.choice(np.arange(8, 16), 4)])
    write_tables(
        folder / "network",
        buses={"name": range(16), "load_mw": load_mw},
        branches=dict(zip(("from_bus", "to_bus"), np.transpose(ends), strict=True))
        | {"name": [f"line {at}" for at in range(18)], "x_pu": chance.uniform(0.05, 0.3, 18)}
        | {"rating_mva": np.append(chance.uniform(50, 110, 10), chance.uniform(40, 80, 8))},
        generators={"name": list("abcdefg"), "bus": units, "p_max_mw": [200, 120, 60, *chance.uniform(5, 70, 4)]}
        | {"cost_per_mwh": chance.uniform(5, 90, 7)},
    )
    write_tables(folder, profiles={"load": chance.uniform(0.6, 1.2, steps)})
    write_tables(folder, outages={"name": ["tower", "tower"], "branch": ["line 6", "line 7"]})
    (folder / "study.toml").write_text('kind = "appraisal"\nnetwork.source = "network"\n')
    options = [
        {"name": "new", "type": "circuit", "from_bus": 1, "to_bus": 15, "x_pu": 0.2, "rating_mva": 40},
        {"name": "uprate", "type": "reinforcement", "corridor": [0, 1], "max_mva": 25},
        {"name": "store", "type": "storage", "bus": 14, "power_mw": 6, "energy_mwh": 12},
    ]
    security = {"contingencies": "n-1", "generator_outages": ["a", "d"], "outage_table": "outages.csv"}
    profiles = {"table": "profiles.csv", "load": "load"}
    return load_study(folder / "study.toml", {"security": security, "profiles": profiles, "options": options})


def as_if_large(monkeypatch):
    for module, name in (
        (factors, "MAX_DENSE_FACTORS"),
        (factors, "MAX_ROW_BYTES"),
        (dc_power_flow, "MAX_DENSE_BUSES"),
        (dc_power_flow, "MAX_TABLE_ENTRIES"),
        (lost_load, "MIN_MANY_COLUMNS"),
    ):
        monkeypatch.setattr(module, name, 0)
    monkeypatch.setattr(factors, "FACTORS_AT_ONCE", 60)
    monkeypatch.setattr(dc_power_flow, "ENTRIES_AT_ONCE", 60)
    monkeypatch.setattr(outage_lp, "NEW_LIMITS", 1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, *map(long, range(2, 15))])
def test_each_state_loses_what_a_plain_lp_does(tmp_path, monkeypatch, seed):
    """Each coalition starts from the one before. HiGHS must never have to stand in for the shortcuts."""
    if seed % 2:
        as_if_large(monkeypatch)
    study, start = with_pockets(tmp_path, seed), None
    expected = {each: lost_mw(AppraisalSolver(WorkerCache(study), plain=True), each)[0] for each in (0, 2, 6, 7)}
    monkeypatch.delattr(lost_load.OutageStates, "_by_highs")
    solver = AppraisalSolver(WorkerCache(study))
    for coalition, plain_mw in expected.items():
        found_mw, start = lost_mw(solver, coalition, start)
        assert found_mw == pytest.approx(plain_mw, abs=2e-4)
        shed_mw = solver.blocks(0, start)[0][2].lost_load.threshold_pu[step := coalition % 3] * study.grid.base_mva
        least_mw = [max(least_lost_mw(study, coalition, step, each), shed_mw) for each in study.outages]
        assert found_mw[:, step] == pytest.approx(least_mw, abs=2e-4)
    assert expected[0].any()


def test_highs_stands_in_where_the_dense_simplex_proves_nothing(tmp_path, monkeypatch):
    study, found = with_pockets(tmp_path, 0), outage_lp.dual_simplex
    expected_mw, _ = lost_mw(AppraisalSolver(WorkerCache(study)), 0)

    def wasteful(matrix, upper, cost, room, start):
        """Feasible, but it sheds where it need not."""
        return found(matrix, upper, -cost, room, start)

    for wrong in (wasteful, lambda *_: None):
        monkeypatch.setattr(outage_lp, "dual_simplex", wrong)
        assert lost_mw(AppraisalSolver(WorkerCache(study)), 0)[0] == pytest.approx(expected_mw, abs=2e-4)


@pytest.mark.parametrize(("field", "error"), [("shed_mw", 0.01), ("supply_mw", 0.01), ("amount_mw", [[[0.01]], [[0]]])])
def test_wrong_arithmetic_settles_nothing(tmp_path, monkeypatch, field, error):
    study, found = with_pockets(tmp_path, 0), lost_load.rebalance
    expected_mw, _ = lost_mw(AppraisalSolver(WorkerCache(study)), 0)

    def wrong(*arguments):
        own = found(*arguments)
        witnesses = own.witnesses._replace(**{field: getattr(own.witnesses, field) + error})
        return own._replace(witnesses=witnesses, lost_pu=0 * own.lost_pu)

    monkeypatch.setattr(lost_load, "rebalance", wrong)
    assert lost_mw(AppraisalSolver(WorkerCache(study)), 0)[0] == pytest.approx(expected_mw, abs=2e-4)


@pytest.mark.parametrize("seed", range(4))
def test_the_sparse_factors_and_check_miss_no_overload(tmp_path, monkeypatch, seed):
    """The flows are far beyond the ratings, and the near factors few, so that the far ones decide."""
    as_if_large(monkeypatch)
    monkeypatch.setattr(factors, "NEAR_SHARE", 0.5)
    monkeypatch.setattr(dc_power_flow, "FAR_SHARE", 0.5)
    study, chance = with_pockets(tmp_path, seed), np.random.default_rng(seed)
    solver, grid = AppraisalSolver(WorkerCache(study)), study.grid
    block = solver.operator.problem(*solver.blocks(0)[0][:2], study.built(1))
    injection_mw = chance.normal(0, 10 * (1 + seed), (3, 16)) * block.model.system.is_used
    injection_mw[:, 0] -= injection_mw.sum(axis=1)
    excess_pu = np.full((len(study.outages), len(grid.branches), 3), -np.inf)
    for at in np.flatnonzero(block.topology.is_secured):
        is_closed = ~np.isin(np.arange(len(grid.branches)), study.outages[at].branches)
        flow_mw = dc_power_flow.dc_power_flow(grid, injection_mw, is_closed).flow_mw.T
        excess_pu[at, is_closed] = (np.abs(flow_mw) / grid.base_mva - block.limits.upper[1])[is_closed]
    checked = block.topology.power_flows.check(injection_mw, 0.0, np.zeros((3, 0)), block.limits)
    intact_pu = np.abs(checked.flow_pu) - block.limits.upper[0]
    assert checked.excess_pu.clip(0) == pytest.approx(np.maximum(excess_pu.max(axis=0), intact_pu).clip(0), abs=1e-6)
    assert (block.topology.factors.overloading(checked.flow_pu, block.limits) == (excess_pu.max(axis=1) > 0)).all()


@pytest.mark.parametrize("seed", range(20))
def test_the_dense_simplex_equals_highs_from_any_start(seed):
    chance, (rows, columns) = np.random.default_rng(seed), (3 + seed, 40)
    matrix, upper = chance.normal(size=(rows, columns)), chance.normal(-2 - seed / 2, 3, rows)
    matrix[-1] = matrix[0]
    cost = np.tile(chance.random(columns) < 0.5, 2) * np.repeat([1.0, -1.0], columns) + chance.uniform(1e-9, 2e-9, 80)
    room = chance.uniform(0, 3, 2 * columns) * (chance.random(2 * columns) < 0.8)
    expected = linprog(cost, np.hstack([matrix, -matrix]), upper, bounds=np.transpose([0 * room, room]))
    start = Basis(*(chance.choice(count, seed % 4, replace=False).tolist() for count in (rows, 2 * columns)))
    found = dual_simplex(matrix, upper, cost, room, start)
    assert (found is None) == (expected.status == 2)
    if found:
        assert cost[:columns] @ found.move == pytest.approx(expected.fun, abs=1e-6)
        assert (matrix @ found.move <= upper + 1e-7).all()
        assert dual_simplex(matrix, upper, cost, room, found.basis).pivots == 0


def test_a_spread_solve_equals_a_single_task(tmp_path):
    study, start = with_pockets(tmp_path, 2, steps=12), None
    spread, cache = SpreadSolver(study, "solves", AppraisalSolver), WorkerCache(study)
    for coalition in (0, 4, 7):
        found, whole = run_here(spread.steps(coalition, start), cache), AppraisalSolver(cache).solve(coalition, None)
        again = run_here(spread.steps(coalition, start), WorkerCache(study))
        assert (replace(again, seconds=0), again.start) == (replace(found, seconds=0), found.start)
        assert (found.objective, found.metrics) == (pytest.approx(whole.objective), pytest.approx(whole.metrics))
        start = found.start


@pytest.mark.slow
def test_a_spread_game_does_not_depend_on_the_workers(tmp_path, no_report, monkeypatch):
    study = with_pockets(tmp_path, 2, steps=12)
    whole = run(study, tmp_path / "whole", workers=0)
    monkeypatch.setattr(operation, "MIN_SPREAD_FACTORS", 0)
    here, shared_out = (run(study, tmp_path / str(count), workers=count) for count in (0, 2))
    assert here.objective.values.tolist() == shared_out.objective.values.tolist()
    assert here.objective.values == pytest.approx(whole.objective.values, rel=1e-8)


@pytest.mark.long
def test_a_sample_of_californias_states_equals_a_plain_lp(shared):
    """In three hours of the day, without projects and then with all. Each draw has outages that cut off buses and
    others, of each some that lose load and some that do not, and some in which many limits bind."""
    blocks = [{"name": "evening", "first_step": 18, "steps": 2, "repeats": 365}]
    blocks.append({"name": "night", "first_step": 4, "steps": 1, "repeats": 365})
    study, chance = load_study(shared / "studies/scale/california.toml", {"blocks": blocks}), np.random.default_rng(0)
    operator, future, starts = AppraisalSolver(WorkerCache(study)).operator, study.horizon.futures[0], {}
    for coalition, block in ((0, future.year.blocks[0]), (0, future.year.blocks[1]), (63, future.year.blocks[0])):
        operated = operator.operate(future, block, study.built(coalition), starts.get(block.name, BlockStart()))
        starts[block.name], lost, step = operated.start, operated.lost_load, coalition % 2
        found_mw = (
            np.bincount(lost.outage, lost.lost_pu * (lost.step == step), len(study.outages)) * study.grid.base_mva
        )
        is_insecure = operator.insecure_states(operated.problem, operated.solved)[:, step]
        binding_count = np.bincount(lost.binding[lost.binding[:, 0] == step, 2], minlength=len(found_mw))
        kinds = 8 * (binding_count > 10) + 4 * operated.problem.topology.is_secured + 2 * is_insecure + (found_mw > 0)
        assert {2, 3, 4, 6, 7} <= set(kinds.tolist())
        for outage in np.concatenate([chance.choice(np.flatnonzero(kinds == each), 2) for each in np.unique(kinds)]):
            least_mw = least_lost_mw(study, coalition, block.rows.start + step, study.outages[outage])
            assert found_mw[outage] == pytest.approx(least_mw, abs=1e-3), study.outages[outage].name
