"""The expansion model: known optima, the papers' arithmetic, the model's own properties, and the steps before it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from gridworth.solvers.backends.highs import Search, solve_mixed
from gridworth.solvers.outcome import SolveError
from gridworth.solvers.studies.expansion.monolith import whole_tree
from gridworth.solvers.studies.expansion.operation import operator_of, scheduled_flow
from gridworth.solvers.studies.expansion.planner import Planner
from gridworth.solvers.studies.expansion.preparation import choose_snapshots, growth_of, prepare
from gridworth.solvers.studies.expansion.variant import Variant, in_service
from gridworth.solvers.tasks import WorkerCache, run_here
from gridworth.workflow import load_study
from gridworth.workflow.check import check_file

from paper_systems import expansion_benchmark, rts_tree, rwth_study, write_tables
from random_cases import dc_flows_mw, random_stages, random_tree
from support import long


def everything(study, probability=None):
    return Variant(study.tree.probability if probability is None else probability, np.ones(len(study.options), bool))


def prepared(study, **changes):
    """The study within its scope, and the variant with all that the reduction keeps."""
    scope, is_kept = run_here(prepare(study), WorkerCache(study))
    return study.within(scope._replace(**changes)), Variant(study.tree.probability, is_kept)


def planned(study, variant):
    return run_here(Planner(study, study.scope, plain=False).plan(variant), WorkerCache(study))


def myopic(study, variant):
    return run_here(Planner(study, study.scope, plain=False).plan_myopically(variant.is_allowed), WorkerCache(study))


@pytest.mark.parametrize(
    ("example", "cost", "circuits"),
    [
        ("garver", 110, "3-5 4-6 4-6/2 4-6/3"),
        ("garver-fixed", 200, "2-6 2-6/2 2-6/3 2-6/4 3-5 4-6 4-6/2"),
    ],
)
def test_garvers_optima(example, cost, circuits):
    outcome = planned(*prepared(load_study(example)))
    assert (outcome.total_cost, outcome.lower_bound) == pytest.approx((cost, cost), rel=1e-4)
    assert [item["asset"] for item in outcome.built] == [f"new {each}" for each in circuits.split()]


@pytest.mark.parametrize(
    ("name", "cost"), [("powermodels3", 2), ("powermodels5", 1), pytest.param("ieee24", 152, marks=pytest.mark.slow)]
)
def test_other_known_optima(shared, tmp_path, name, cost):
    study = load_study(expansion_benchmark(shared, name, tmp_path))
    assert planned(*prepared(study)).total_cost == pytest.approx(cost)


def test_the_present_value_factors_of_stages():
    study = load_study("stages-small")
    tree = study.tree
    assert tree.start_value == pytest.approx([1, 0.821927, 0.675564], abs=1e-6)
    assert tree.years_value / tree.start_value == pytest.approx([4.629895, 4.629895, 26], abs=1e-6)
    assert growth_of(study, np.full(3, 7.0)) == (0, 0, 0)
    growing = study.within(study.scope._replace(growth=growth_of(study, np.array([0.0, 2.0, 6.0]))))
    assert growing.operation_value / tree.start_value == pytest.approx(
        [4.629895, 4.629895 + 2 * 1.779371, 26], abs=1e-5
    )


def test_by_default_the_last_stage_lasts_the_years_of_the_economics_and_each_is_paid_at_its_end():
    tree = load_study("stages-small", {"economics": {"discount_rate": 0.1, "years": 7}, "perpetual": False}).tree
    by_year = 1.1 ** -np.arange(1, 18)
    assert tree.years_value == pytest.approx([each.sum() for each in np.split(by_year, [5, 10])])


def test_on_a_tree_congestion_grows_towards_its_expectation():
    study = load_study("tree-small")
    assert growth_of(study, np.array([10, 20, 0, 50, 25, 9])) == pytest.approx([-0.2, 1, 0, 0, 0, 0])


def test_the_papers_sizes_discount_factors_and_investment_costs():
    summary, study = check_file("tree-rts", {}), load_study("tree-rts")
    assert [summary[key] for key in ("binaries", "post_fault_points", "outages")] == [987, 229_320, 39]
    tree, names = study.tree, [option.name for option in study.options]
    assert tree.years_value[tree.path(3)] == pytest.approx([4.545951, 3.561871, 2.790819], abs=1e-6)
    assert tree.probability[tree.leaves] == pytest.approx([0.35, 0.15, 0.15, 0.35])
    orders = {  # the paper's S-II
        "wind": ["A 3-9", "B 3-24", "B 15-24", "PS 12-13", "PS 16-19", "store 24"],
        "calm": ["A 3-24"],
        "S1": ["PS 3-9", "PS 8-9", "PS 16-17"],
        "S2": ["PS 9-11", "PS 10-12"],
        "S3": ["PS 9-11", "PS 13-23"],
    }
    owned = np.array(
        [
            np.isin(names, [name for at in tree.path(node) for name in orders.get(tree.names[at], [])])
            for node in range(7)
        ]
    )
    by_scenario = [
        everything(study, np.isin(range(7), tree.path(leaf)) + 0.0).investment_cost(study, owned)
        for leaf in tree.leaves
    ]
    assert np.array(by_scenario) / 1e6 == pytest.approx([149.23, 147.56, 12.88, 9.53], abs=0.01)
    assert everything(study).investment_cost(study, owned) / 1e6 == pytest.approx(79.62, abs=0.02)
    is_serving = in_service(study, owned)[:, [names.index("B 3-24"), names.index("store 24")]]
    assert is_serving[[1, 3]].tolist() == [[0, 1], [1, 1]]


@pytest.mark.slow
def test_without_wind_the_papers_grid_needs_nothing_and_costs_the_merit_order(shared, tmp_path):
    blocks = [{"name": "peak day", "first_step": 673 + 24 * day, "steps": 24, "repeats": 1} for day in range(7)]
    study = load_study(
        rts_tree(shared, tmp_path), {"blocks": [block | {"name": str(at)} for at, block in enumerate(blocks)]}
    )
    outcome = planned(study, everything(study, np.isin(range(7), study.tree.path(6)) + 0.0))
    load_mw = 2850 * study.horizon.futures[0].year.profiles.columns["load"][672:]
    assert load_mw.max() == pytest.approx(2850)
    merit_order = np.interp(load_mw, [0, 800, 2074, 3105], np.cumsum([0, 800 * 6, 1274 * 50, 1031 * 150])).sum()
    assert (outcome.built, outcome.total_cost) == ([], pytest.approx(10.898641 * merit_order, rel=1e-6))


def separate_flows_mw(study, stage, is_built, redispatch_mw=0.0, steer_rad=0.0):
    """By snapshot and branch of random stages with some of their five new circuits, and whether all limits hold."""
    grid, system, is_there = study.grid, operator_of(WorkerCache(study)).system, np.append(np.ones(6, bool), is_built)
    schedules = [scheduled_flow(study, system, *each)[0] for each in study.blocks_of(stage)]
    output_mw, load_mw = (
        np.vstack([each.output_mw for each in schedules]),
        np.vstack([each.load_mw for each in schedules]),
    )
    flow_mw = dc_flows_mw(
        grid.from_index[is_there],
        grid.to_index[is_there],
        (grid.branches.x_pu * grid.branches.tap)[is_there],
        (output_mw + redispatch_mw) @ np.eye(4)[study.supply.bus] - load_mw,
        np.atleast_2d(steer_rad - np.radians(grid.branches.shift_deg))[:, is_there],
    )
    return flow_mw, (np.abs(flow_mw) <= 0.8 * grid.branches.rating_mva[is_there] + 1e-4).all()


def cost_or_infinity(planner, *arguments):
    try:
        return planner(*arguments).total_cost
    except SolveError as error:
        if "cannot serve the load" not in str(error):
            raise
        return np.inf


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "flexibility_pays"), [(0, True), (1, True), (7, None), *(long(seed, None) for seed in range(8, 20))]
)
def test_the_compared_plans_are_in_order_and_the_big_m_cuts_nothing_off(tmp_path, seed, flexibility_pays):
    study, variant = prepared(random_stages(tmp_path, seed))
    rigid, lines = (
        study.within(study.scope._replace(redispatches=False)),
        replace(variant, is_allowed=~study.is_flexible),
    )
    both, redispatch, shifters, circuits = (
        cost_or_infinity(planned, own, each) for own in (study, rigid) for each in (variant, lines)
    )
    choices = np.array(list(np.ndindex(2, 2, 2, 2, 2)), dtype=bool)
    first, second = ([each for each in choices if separate_flows_mw(study, stage, each)[1]] for stage in (0, 1))
    assert np.isfinite(circuits) == any((later >= earlier).all() for earlier in first for later in second)
    noise = 1e-6 * both
    assert both - noise <= min(redispatch, shifters, cost_or_infinity(myopic, study, variant))
    assert max(redispatch, shifters) <= circuits + noise
    if flexibility_pays:
        assert both < circuits - noise
    doubled = solve_mixed(whole_tree(WorkerCache(study), variant, big_m_scale=2.0).form, Search(1e-7))
    assert doubled.objective == pytest.approx(both, abs=noise)


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.slow), *map(long, range(1, 6))])
def test_a_schedule_with_curved_costs_least_outputs_and_a_dc_line_is_proved(tmp_path, seed):
    keys = random_stages(tmp_path, seed).origin.document
    units = pd.read_csv(tmp_path / "network/generators.csv").assign(
        p_min_mw=[0, 0, 0, 30], cost_per_mw2h=[0.02, 0, 0, 0]
    )
    link = {"from_bus": [1], "to_bus": 4, "p_min_mw": -20, "p_max_mw": 20, "p_mw": 10, "loss_share": 0.02}
    write_tables(tmp_path / "network", generators=units, dc_lines=link)
    study, variant = prepared(load_study(tmp_path / "study.toml", keys | {"solve": {"gap": 1e-5}}))
    outcome, relaxed = planned(study, variant), solve_mixed(whole_tree(WorkerCache(study), variant).form, Search(1e-7))
    assert outcome.is_within(1e-5)
    assert relaxed.objective <= outcome.total_cost == pytest.approx(relaxed.objective, rel=1e-2)


def test_a_separate_power_flow_of_a_plan_with_a_shifter_on_opposite_circuits(tmp_path):
    shifter = {"name": "PS", "type": "phase-shifter", "corridor": [1, 3], "capital_cost": 2}
    study, variant = prepared(random_stages(tmp_path, 0, options=[shifter]))
    details, operator = planned(study, variant).details, operator_of(WorkerCache(study))
    is_built = np.array(details["in_service"][1]) > 0
    steer_rad = np.vstack(
        [operator.operate(*each, is_built).solved.verified.effects.steer_rad for each in study.blocks_of(1)]
    )
    assert np.abs(steer_rad).max() > 0.01
    assert steer_rad[:, 4] == pytest.approx(-steer_rad[:, 5])
    flow_mw, keeps_limits = separate_flows_mw(study, 1, is_built[1:], details["redispatch"][1], steer_rad)
    assert keeps_limits
    assert np.abs(flow_mw[:, :6]) / study.network.branches.rating_mva == pytest.approx(
        np.array(details["loading_after"][1]), abs=1e-6
    )


@pytest.mark.slow
def test_a_separate_power_flow_finds_a_plan_of_reinforcements_secure(tmp_path):
    study = random_tree(tmp_path, 0, **{"security.shedding": "preventive"})
    network, branches = study.network, study.network.branches
    outcome = planned(study, Variant(study.tree.probability, study.acts_on("rating")))
    is_built = np.array(outcome.details["in_service"][3]) > 0
    future, block = study.blocks_of(study.tree.system[3])[0]
    power_mw, shed_mw, _ = operator_of(WorkerCache(study)).operate(future, block, is_built).solved.verified.schedule
    injection_mw = power_mw @ np.eye(4)[study.supply.bus] + shed_mw - future.year.load_mw(block.rows)
    reinforced = [option.branches[0] for option in study.options[:4]]
    rating_mw, worst = branches.rating_mva + np.bincount(reinforced, is_built[:4] * [40, 40, 120, 120], 6), []
    for kept in (np.arange(6) != lost for lost in range(-1, 6)):
        ends, x_pu = (network.from_index[kept], network.to_index[kept]), (branches.x_pu * branches.tap)[kept]
        flow_mw = dc_flows_mw(*ends, x_pu, injection_mw, -np.radians(branches.shift_deg[kept]))
        worst.append(np.max(abs(flow_mw) - rating_mw[kept]))
    assert is_built.any()
    assert max(worst) == pytest.approx(0, abs=1e-4)


@pytest.mark.slow
def test_the_120_bus_system_has_the_papers_counts_and_the_fitted_overloads(shared, tmp_path):
    study = rwth_study(shared, tmp_path)
    summary = check_file(str(study), {})
    assert [summary[key] for key in ("lines", "line_corridors", "bus_pairs", "candidates")] == [271, 166, 4136, 823]
    snapshots = choose_snapshots(WorkerCache(load_study(study)))
    assert np.array(snapshots["yearly_overload_mwh"]) / 1e3 == pytest.approx([45, 1150, 2089], abs=1)
