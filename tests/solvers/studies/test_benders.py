"""Benders, beside the monolith and beside trying every plan; and its cuts, at every plan."""

import json
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from gridworth.solvers.backends.highs import Search
from gridworth.solvers.outcome import Clock
from gridworth.solvers.security.operator import Operator
from gridworth.solvers.studies.expansion import PlanDetails, benders, master
from gridworth.solvers.studies.expansion.archive import Archive, Trial, with_all_shifters
from gridworth.solvers.studies.expansion.benders import Benders, Bounds, NodeSearches
from gridworth.solvers.studies.expansion.master import combine_trials, estimates_of, propose
from gridworth.solvers.studies.expansion.planner import Planner
from gridworth.solvers.studies.expansion.risk import Risk
from gridworth.solvers.studies.expansion.variant import Variant, in_service
from gridworth.solvers.tasks import WorkerCache, run_here
from gridworth.workflow import load_study

from paper_systems import write_tables
from random_cases import awkward_tree, random_tree
from support import long
from year_reference import conductor_and_booster, random_appraisal


def seeds(*usual, count=20):
    return [*usual, *(long(seed) for seed in range(count) if seed not in usual)]


def everything(study):
    return Variant(study.tree.probability, np.ones(len(study.options), bool))


def plan(study, *, plain=False):
    return run_here(Planner(study, study.scope, plain=plain).plan(everything(study)), WorkerCache(study))


def searched(study, archive=None):
    search = Benders(study, everything(study), archive or Archive(study), bounds := Bounds(), lambda: None)
    run_here(search.search([]), WorkerCache(study))
    return search, bounds


def tree_of_all_types(folder, seed):
    """Five of the projects of two random appraisals, in two stages and two weather years. With every third seed, an
    overload costs more than shedding, so that the caps bind. Those from 60 on have a reconductoring and a corrective
    DC line."""
    chance = np.random.default_rng([seed, 2])
    studies = [random_appraisal(folder, seed, corrective=each) for each in (False, True)]
    options = list({each.name: each.terms for study in studies for each in study.options}.values())
    chosen = [options[at].model_dump(exclude_none=True) for at in sorted(chance.permutation(len(options))[:5])]
    if chosen[0]["type"] != "circuit":  # so no option may lie on its corridor
        chosen = [each | {"corridor": [1, 2]} if each["type"] == "reinforcement" else each for each in chosen]
    if seed >= 60:
        chosen[:4] = conductor_and_booster(seed)
        chosen[4] = {"name": "gas", "type": "generator", "bus": 2, "capacity_mw": 30, "cost_per_mwh": 60}
    keys = studies[1].settings.model_dump(exclude_defaults=True) | {
        "kind": "scenario-tree",
        "options": [each | {"capital_cost": chance.uniform(0, 6e7)} for each in chosen],
        "nodes": [{"name": "now"}, {"name": "later", "parent": "now", "load_scale": 1.4}],
        "epoch_years": 5,
        "solve": {"gap": 1e-7, "method": "benders"},
    }
    keys["profiles"]["block_steps"] = 6
    keys["prices"]["overload"] = 3000 if seed % 3 == 1 else 400
    if seed % 4 == 3:
        keys["scenarios"] = [
            {"name": "mild", "probability": 0.7},
            {"name": "cold", "probability": 0.3, "load_scale": 1.1},
        ]
    (folder / "tree.toml").write_text("")
    return load_study(folder / "tree.toml", keys)


def costs_of_all(study):
    """Every choice of the options, and by system and choice the cost of each block as the appraisal operates it."""
    sizes, operator = np.array(list(product((0.0, 1.0), repeat=len(study.options)))), Operator(study, plain=True)

    def cost(future, block, size):
        measures = operator.operate(future, block, np.append(size, np.ones(len(study.existing))) > 0).measures
        return future.probability * (measures.cost + measures.penalty)

    by_block = [[[cost(*each, size) for size in sizes] for each in study.blocks_of(at)] for at in study.tree.system]
    return sizes, np.swapaxes(by_block, 1, 2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(8, count=70))
def test_with_every_type_each_cut_holds_at_every_plan_and_the_best_plan_is_found(tmp_path, seed):
    study, chance = tree_of_all_types(tmp_path, seed), np.random.default_rng(seed)
    (sizes, costs), variant, archive = costs_of_all(study), everything(study), Archive(study)
    totals = [
        variant.weights(study) @ costs[[0, 1], [first, second]].sum(axis=1)
        + variant.investment_cost(study, sizes[[first, second]] > 0)
        for first, second in product(range(len(sizes)), repeat=2)
        if (sizes[first] <= sizes[second]).all()
    ]
    _, bounds = searched(study, archive)
    assert (bounds.lower, bounds.upper) == pytest.approx((min(totals),) * 2, rel=1e-6)

    tried, cache = chance.permutation(len(sizes))[:6], WorkerCache(study)
    parts = np.where(study.can_harm[:5], sizes[tried], chance.random((6, 5)) * sizes[tried])
    for system, own in enumerate(costs):
        found = run_here(archive.costs([(system, size) for size in sizes[tried]], exact=True), cache)
        assert found == pytest.approx(own[tried].sum(axis=1), rel=1e-6)
        others = [*parts, *(with_all_shifters(study, size) for size in sizes[tried])]
        run_here(archive.costs([(system, size) for size in others], exact=False), cache)
        rows = estimates_of(study, archive.trials, system, variant.is_allowed, 1.0)
        estimates = np.full((own.shape[1], len(sizes)), -np.inf)
        np.maximum.at(estimates, rows.block, rows.heights[:, None] - rows.savings @ sizes.T)
        share = (rows.floor + estimates.sum(axis=0)) / own.sum(axis=1)
        assert share.max() <= 1 + 2e-6
        assert share[tried] == pytest.approx(1, abs=2e-6)


@pytest.mark.long
@pytest.mark.parametrize("seed", [2, 3, 4])
def test_with_lifetimes_both_methods_find_the_least_expected_cost_regret_and_cvar_of_all_plans(tmp_path, seed):
    keys, chance = tree_of_all_types(tmp_path, seed).origin.document, np.random.default_rng(seed)
    lives, leads = chance.choice([4, 5, 10, 30], 3).tolist(), chance.integers(0, 2, 3).tolist()
    options = [
        each | {"lifetime_years": life, "build_epochs": lead, "capital_cost": each["capital_cost"] * life / 100}
        for each, life, lead in zip(keys["options"], lives, leads, strict=False)
    ]
    nodes = [
        {"name": "now"},
        {"name": "up", "parent": "now", "probability": 0.3, "load_scale": 1.4},
        {"name": "end", "parent": "now", "probability": 0.7, "load_scale": 0.7},
        {"name": "on", "parent": "up", "load_scale": 1.2},
    ]
    keys |= {"options": options, "nodes": nodes, "economics": {"discount_rate": 0.05}, "solve": {"gap": 1e-6}}
    studies = [load_study(tmp_path / "tree.toml", keys | {"solve.method": each}) for each in ("benders", "monolithic")]
    yearly, discount = costs_of_all(studies[0])[1].sum(axis=2), 1.05 ** -np.arange(1, 50)

    def cost(path, ordered_in):
        """Year by year. An option that is ordered in no epoch of the path is never built."""
        total = 0.0
        for year in range(5 * len(path)):
            epoch, choice = year // 5, 0
            for option, life, lead, first in zip(studies[0].options, lives, leads, ordered_in, strict=True):
                is_held = first <= epoch and 5 * (epoch - first - lead) < life
                choice = 2 * choice + (is_held and epoch >= first + lead)
                rent = option.cost.capital / discount[: 5 * min(lead, 2 - first) + life].sum() if is_held else 0.0
                total += discount[year] * (rent + is_held * option.cost.recurring_per_year)
            total += discount[year] * yearly[path[epoch], choice]
        return total

    choices = [(0, 0), *product((1, 3), (1, 2, 3))]
    by_plan = np.array(
        [[*map(cost, ([0, 2], [0, 1, 3]), zip(*each, strict=True))] for each in product(choices, repeat=3)]
    )
    probability, certain = np.array([0.7, 0.3]), by_plan.min(axis=0)
    measures = {
        None: lambda costs: costs @ probability,
        Risk.of_regret(probability, certain): lambda costs: (costs - certain).max(axis=-1) + certain @ probability,
        Risk(0.5, (0.0, 0.0)): lambda costs: np.maximum(costs[..., 0], costs @ [0.4, 0.6]),
    }
    for study, (risk, measure) in product(studies, measures.items()):
        steps = Planner(study, study.scope, plain=False).plan(replace(everything(study), risk=risk))
        outcome, least = run_here(steps, WorkerCache(study)), measure(by_plan).min()
        assert outcome.is_within(1e-6)
        assert measure(PlanDetails(**outcome.details).scenario_costs) == pytest.approx(least, rel=2e-6)
        assert outcome.total_cost <= (by_plan @ probability)[measure(by_plan) == least].min() * (1 + 2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(0))
def test_benders_equals_the_monolith(tmp_path, monkeypatch, seed):
    """With an even seed, the masters are solved as large ones are."""
    study = random_tree(tmp_path, seed)
    monkeypatch.setattr(master, "MAX_HIGHS_ENTRIES", master.MAX_HIGHS_ENTRIES * (seed % 2))
    by_benders, whole = (plan(study, plain=plain) for plain in (False, True))
    assert by_benders.built
    assert by_benders.is_within(1e-7)
    assert by_benders.total_cost == pytest.approx(whole.total_cost, rel=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("seed", seeds(1))
def test_benders_equals_the_monolith_with_lost_load_overloads_and_least_outputs(tmp_path, seed):
    study = awkward_tree(tmp_path, seed, **{"security.shedding": "preventive" if seed % 4 == 2 else "after-outage"})
    by_benders, whole = (plan(study, plain=plain) for plain in (False, True))
    assert by_benders.is_within(1e-7)
    assert by_benders.total_cost == pytest.approx(whole.total_cost, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(0))
def test_lone_nodes_bound_the_optimum_and_their_trials_combine_into_a_plan(tmp_path, seed):
    study = random_tree(tmp_path, seed)
    variant, archive, cache = everything(study), Archive(study), WorkerCache(study)
    nothing, optimum = np.zeros(study.ordered_at.shape, dtype=bool), searched(study)[1].upper
    run_here(archive.costs([(system, nothing[0] + 0.0) for system in study.tree.system], exact=True), cache)
    searches = NodeSearches(study, variant, archive, Clock(None))
    tolerances = dict.fromkeys(run_here(searches.choose(nothing + 0.0, nothing), cache), 1e-5 * optimum)
    while run_here(searches.advance(tolerances), cache):
        pass
    with_cuts, without = (
        propose(cache, variant, archive.trials, proved, nothing, Search(0.0), ~nothing[0]).lower_bound
        for proved in (searches.proved, {})
    )
    whole = propose(cache, variant, archive.trials, searches.proved, nothing, Search(0.0), nothing[0])
    combined = combine_trials(cache, variant, archive.whole_trials(variant.is_allowed), Search(0.0))
    assert without < with_cuts <= whole.lower_bound * (1 + 1e-9) <= optimum * (1 + 1e-7)
    is_owned = combined.plans[-1] > 0
    points = list(zip(study.tree.system, in_service(study, is_owned), strict=True))
    cost = variant.weights(study) @ run_here(archive.costs(points, exact=True), cache)
    cost += variant.investment_cost(study, is_owned)
    assert optimum * (1 - 1e-7) <= cost <= combined.ratings[-1] * (1 + 1e-7)


@pytest.mark.long
def test_with_a_master_that_is_cut_short_the_optimum_is_the_same(tmp_path, monkeypatch):
    optimum = searched(study := random_tree(tmp_path, 1))[1].upper
    monkeypatch.setattr(benders, "FIRST_NODES", 1)
    search, bounds = searched(study)
    assert search._lone_nodes.proved
    assert (bounds.lower, bounds.upper) == pytest.approx((optimum, optimum), rel=1e-6)


@pytest.mark.slow
def test_a_search_from_a_stored_archive_needs_few_trials(tmp_path):
    study = tree_of_all_types(tmp_path, 1)
    first, again = Archive(study), Archive(study)
    optimum = searched(study, first)[1].upper
    trials, limits = json.loads(json.dumps([[each.as_json() for each in first.trials], first.limits_as_json()]))
    for trial in trials:
        again.add(Trial.from_json(trial))
    again.restore_limits(limits)
    assert again.limits_as_json() == limits
    assert searched(study, again)[1].upper == pytest.approx(optimum, rel=1e-9)
    assert len(again.trials) < 1.5 * len(trials)


@pytest.mark.slow
def test_islands_dc_lines_and_negative_loads(tmp_path):
    settings = random_tree(tmp_path, 1).settings.model_dump(exclude_defaults=True)
    with (tmp_path / "network/buses.csv").open("a") as buses, (tmp_path / "network/branches.csv").open("a") as branches:
        buses.write("5,-20\n6,90\n")
        branches.write("5,6,0.1,45,50,1,0\n6,5,0.2,45,50,1,0\n")
    write_tables(
        tmp_path / "network",
        dc_lines={"from_bus": [1], "to_bus": [5], "p_min_mw": [0], "p_max_mw": [80], "loss_share": [0.03]},
    )
    store = {"name": "S ", "type": "storage", "power_mw": 30, "energy_mwh": 90, "cost_per_year": 2e6}
    options = [store | {"bus": [1, 3, 5, 6], "corrective": True}]
    study = load_study(
        tmp_path / "study.toml", settings | {"options": options, "nodes": [{"name": "only"}], "epoch_years": 5}
    )
    by_benders, whole = (plan(study, plain=plain) for plain in (False, True))
    assert {"S 5", "S 6"} <= {order["asset"] for order in by_benders.built}
    assert by_benders.total_cost == pytest.approx(whole.total_cost, rel=1e-6)
