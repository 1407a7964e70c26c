"""The scenario tree's model and algorithm: against the paper's arithmetic, and Benders against the whole problem."""

import functools
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from gridworth.solvers.backends.highs import Search, usual_cost, with_binaries_fixed
from gridworth.solvers.outcome import Clock
from gridworth.solvers.studies.scenario_tree import benders, verification
from gridworth.solvers.studies.scenario_tree.archive import Archive
from gridworth.solvers.studies.scenario_tree.benders import Bounds
from gridworth.solvers.studies.scenario_tree.estimates import estimates_of, floor_size, with_all_shifters
from gridworth.solvers.studies.scenario_tree.master import combine_trials, propose
from gridworth.solvers.studies.scenario_tree.monolithic import WholeTree
from gridworth.solvers.studies.scenario_tree.node_search import NodeSearches
from gridworth.solvers.studies.scenario_tree.planner import find_plan
from gridworth.solvers.studies.scenario_tree.subproblem import subproblem_of
from gridworth.solvers.studies.scenario_tree.variant import Variant, exclusive_sites, in_service
from gridworth.solvers.tasks import WorkerCache, run_here
from gridworth.workflow import load_study
from gridworth.workflow.check import check_file

from paper_systems import rts_tree, write_tables
from random_cases import awkward_tree, dc_flows_mw, random_tree
from support import long

LONG_SEEDS = list(map(long, range(2, 20)))


def everything(study, probability=None):
    return Variant(study.tree.probability if probability is None else probability, np.ones(len(study.assets), bool))


def plan(study, variant, *, plain=False, archive=None):
    steps = find_plan(study, variant, archive or Archive(study), Bounds(), [], lambda: None, plain=plain)
    return run_here(steps, WorkerCache(study))


@functools.cache
def monolithic_optimum(seed):
    with tempfile.TemporaryDirectory() as folder:
        study = random_tree(Path(folder), seed)
    return plan(study, everything(study), plain=True).total_cost


def random_ownership(study, random):
    wanted = random.random((len(study.tree), len(study.assets))) < 0.35
    is_first = np.isin(np.arange(len(study.assets)), np.unique(exclusive_sites(study), return_index=True)[1])
    for node in range(1, len(wanted)):
        wanted[node] |= wanted[study.tree.parent[node]]
    return wanted & is_first


def test_the_papers_sizes_discount_factors_and_investment_costs():
    summary, study = check_file("tree-rts", {}), load_study("tree-rts")
    assert [summary[key] for key in ("binaries", "post_fault_points", "outages")] == [987, 229_320, 39]
    tree, names = study.tree, [asset.name for asset in study.assets]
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


def test_without_wind_the_papers_grid_needs_nothing_and_costs_the_merit_order(shared, tmp_path):
    blocks = [{"name": "peak day", "first_step": 673 + 24 * day, "steps": 24, "repeats": 1} for day in range(7)]
    study = load_study(
        rts_tree(shared, tmp_path), {"blocks": [block | {"name": str(at)} for at, block in enumerate(blocks)]}
    )
    outcome = plan(study, everything(study, np.isin(range(7), study.tree.path(6)) + 0.0))
    load_mw = 2850 * study.time.profiles.columns["load"][672:]
    assert load_mw.max() == pytest.approx(2850)
    merit_order = np.interp(load_mw, [0, 800, 2074, 3105], np.cumsum([0, 800 * 6, 1274 * 50, 1031 * 150])).sum()
    assert (outcome.built, outcome.total_cost) == ([], pytest.approx(10.898641 * merit_order, rel=1e-6))


@pytest.mark.parametrize("seed", [0, 1, *LONG_SEEDS])
@pytest.mark.slow
def test_benders_equals_the_monolithic_optimum(tmp_path, seed):
    study = random_tree(tmp_path, seed)
    by_benders = plan(study, everything(study))
    assert by_benders.built
    assert by_benders.is_within(1e-7)
    assert by_benders.total_cost == pytest.approx(monolithic_optimum(seed), rel=1e-6)


@pytest.mark.parametrize("seed", [1, *map(long, (0, *range(2, 20)))])
@pytest.mark.slow
def test_benders_equals_the_monolith_with_lost_load_overloads_and_least_outputs(tmp_path, seed):
    study = awkward_tree(tmp_path, seed, **{"security.shedding": "preventive" if seed % 4 == 2 else "after-outage"})
    by_benders, whole = (plan(study, everything(study), plain=plain) for plain in (False, True))
    assert by_benders.is_within(1e-7)
    assert by_benders.total_cost == pytest.approx(whole.total_cost, rel=1e-6)


@pytest.mark.parametrize(
    ("make", "seed"),
    [
        *((random_tree, 1), (awkward_tree, 4)),
        *(long(make, seed) for make in (random_tree, awkward_tree) for seed in (0, 2, 3, *range(5, 20))),
    ],
)
def test_screening_equals_all_outages_written_out_and_every_cut_holds_everywhere(tmp_path, make, seed):
    study, random = make(tmp_path, seed), np.random.default_rng(seed)
    variant, archive, cache = everything(study), Archive(study), WorkerCache(study)
    whole = WholeTree(cache, variant)
    for _ in range(8):
        is_owned = random_ownership(study, random)
        while whole.add_broken_caps((written_out := with_binaries_fixed(whole.form, whole.owned, is_owned)).values):
            pass
        costs = run_here(
            archive.costs(list(zip(study.tree.system, in_service(study, is_owned), strict=True)), exact=True), cache
        )
        screened = variant.weights(study) @ costs + variant.investment_cost(study, is_owned)
        assert screened == pytest.approx(written_out.objective, rel=1e-7)
        freer = [with_all_shifters(study, size) for size in in_service(study, is_owned)]
        run_here(archive.costs(list(zip(study.tree.system, freer, strict=True)), exact=False), cache)
    run_here(
        archive.costs([(system, random.random(len(study.assets)) / 2) for system in study.tree.system], exact=False),
        cache,
    )
    for source in archive.trials:
        for other in (trial for trial in archive.trials if trial.is_exact and trial.system == source.system):
            assert (source.cuts[..., 0] - source.cuts[..., 1:] @ other.size <= other.costs[:, None] * (1 + 1e-7)).all()
    run_here(archive.costs([(system, floor_size(study)) for system in study.tree.system], exact=False), cache)
    for trial in archive.secure_trials(variant.is_allowed):
        rows = estimates_of(study, archive.trials, trial.system, variant.is_allowed)
        estimates = np.full(len(study.time.blocks), -np.inf)
        np.maximum.at(estimates, rows.block, rows.heights - rows.savings @ trial.size)
        assert rows.floor + usual_cost(study.cost_per_year) * estimates.sum() == pytest.approx(
            trial.costs.sum(), rel=1e-5
        )


@pytest.mark.parametrize("seed", [0, *map(long, range(1, 20))])
def test_lone_nodes_bound_the_optimum_and_their_trials_combine_into_a_plan(tmp_path, seed):
    study = random_tree(tmp_path, seed)
    variant, archive, cache = everything(study), Archive(study), WorkerCache(study)
    sizes, nothing = (floor_size(study), np.zeros(len(study.assets))), np.zeros(study.ordered_at.shape, dtype=bool)
    run_here(archive.costs([(system, size) for system in study.tree.system for size in sizes], exact=True), cache)
    searches, optimum = NodeSearches(study, variant, archive, Clock(None)), monolithic_optimum(seed)
    tolerances = dict.fromkeys(run_here(searches.choose(nothing + 0.0, nothing), cache), 1e-5 * optimum)
    while run_here(searches.advance(tolerances), cache):
        pass
    continuous = ~nothing[0]
    with_cuts, without = (
        propose(cache, variant, archive.trials, proved, nothing, Search(0.0), continuous).lower_bound
        for proved in (searches.proved, {})
    )
    whole = propose(cache, variant, archive.trials, searches.proved, nothing, Search(0.0), nothing[0])
    combined = combine_trials(cache, variant, archive.secure_trials(variant.is_allowed), Search(0.0))
    assert without < with_cuts <= whole.lower_bound * (1 + 1e-9) <= optimum * (1 + 1e-7)
    is_owned = combined.plans[-1] > 0
    points = list(zip(study.tree.system, in_service(study, is_owned), strict=True))
    cost = variant.weights(study) @ run_here(archive.costs(points, exact=True), cache)
    cost += variant.investment_cost(study, is_owned)
    assert optimum * (1 - 1e-7) <= cost <= combined.ratings[-1] * (1 + 1e-7)


@pytest.mark.parametrize("seed", [1, *LONG_SEEDS])
@pytest.mark.slow
def test_with_a_master_that_is_cut_short_the_optimum_is_the_same(tmp_path, seed, monkeypatch):
    study = random_tree(tmp_path, seed)
    monkeypatch.setattr(benders, "FIRST_NODES", 1)
    search = benders.Benders(study, everything(study), Archive(study), bounds := Bounds(), lambda: None)
    run_here(search.search([]), WorkerCache(study))
    optimum = monolithic_optimum(seed)
    if seed == 1:  # with other seeds, one branching node may be enough
        assert search._lone_nodes.proved
    assert (bounds.lower, bounds.upper) == pytest.approx((optimum, optimum), rel=1e-6)


def test_islands_dc_lines_and_negative_loads(tmp_path):
    random_tree(tmp_path, 1)
    with (tmp_path / "network/buses.csv").open("a") as buses, (tmp_path / "network/branches.csv").open("a") as branches:
        buses.write("5,-20\n6,90\n")
        branches.write("5,6,0.1,45,50,1,0\n6,5,0.2,45,50,1,0\n")
    write_tables(
        tmp_path / "network",
        dc_lines={"from_bus": [1], "to_bus": [5], "p_min_mw": [0], "p_max_mw": [80], "loss_share": [0.03]},
    )
    store = {
        "name": "S",
        "type": "storage",
        "power_mw": 30,
        "energy_mwh": 90,
        "cost_per_year": 2e6,
        "buses": [1, 3, 5, 6],
    }
    settings = random_tree(tmp_path / "other", 1).settings.model_dump(exclude_defaults=True)
    study = load_study(
        tmp_path / "study.toml", settings | {"options": [store], "nodes": [{"name": "only"}], "epoch_years": 5}
    )
    by_benders, whole = (plan(study, everything(study), plain=plain) for plain in (False, True))
    assert {"S 5", "S 6"} <= {item["asset"] for item in by_benders.built}
    assert by_benders.total_cost == pytest.approx(whole.total_cost, rel=1e-6)


def test_a_separate_power_flow_finds_a_plan_of_upgrades_secure(tmp_path):
    study = random_tree(tmp_path, 0, **{"security.shedding": "preventive"})
    network, branches = study.network, study.network.branches
    outcome = plan(study, Variant(study.tree.probability, study.acts_on("rating")))
    size = in_service(study, np.cumsum(np.array(outcome.details["ordered"])[[0, 1, 3, 3]], axis=0)[[0, 1, 0, 2]] > 0)[3]
    problem = subproblem_of(WorkerCache(study), study.tree.system[3], 0, size)
    in_mw = 100 * problem.secure(size, None, exact=True).solution.values
    injection_mw = in_mw[problem.dispatch.supplied.output] @ np.eye(4)[study.supply.bus] + in_mw[problem.dispatch.shed]
    injection_mw -= study.time.load_mw(study.tree.system[3], study.time.blocks[0].rows)
    rating_mw = branches.rating_mva + np.bincount(
        [asset.branches[0] for asset in study.assets[:4]], size[:4] * [40, 40, 120, 120], 6
    )
    worst = []
    for kept in (np.arange(6) != lost for lost in range(-1, 6)):
        ends, x_pu = (network.from_index[kept], network.to_index[kept]), (branches.x_pu * branches.tap)[kept]
        worst.append(
            np.max(abs(dc_flows_mw(*ends, x_pu, injection_mw, -np.radians(branches.shift_deg[kept]))) - rating_mw[kept])
        )
    assert size.any()
    assert max(worst) == pytest.approx(0, abs=1e-4)


def test_the_check_catches_a_dispatch_that_is_not_secure(tmp_path):
    study = random_tree(tmp_path, 0)
    cache, size = WorkerCache(study), np.zeros(len(study.assets))
    assert verification.verify_block(cache, 1, 0, size, None).violation.is_tolerable
    problem = subproblem_of(cache, 1, 0, size)
    problem.factors = replace(problem.factors, lodf=0.5 * problem.factors.lodf)
    assert "a branch rating is violated" in str(verification.verify_block(cache, 1, 0, size, None).violation)
