"""The master problems: investments, with each block's cost estimated from below by the cuts so far."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ....cases.arrays import Flags, Floats, Indices
from ....cases.studies.scenario_tree.study import TreeStudy
from ...backends.highs import LinearModel, Search, solve_mixed, usual_cost
from ...modelling import costs
from ...modelling.assembly import LinearForm, linear_form, sparse_rows
from ...modelling.program import Program
from ...projects.ownership import place_exclusion
from ...tasks import WorkerCache
from .archive import Trial
from .estimates import Estimates, estimates_of
from .lone_node import LoneNode
from .variant import Variant, exclusive_sites, service_columns


@dataclass(frozen=True)
class Proposal:
    plans: list[Floats]
    """By node and asset, or by asset for a lone node. The most promising is last."""
    ratings: list[float]
    """Their costs as the cuts estimate them."""
    lower_bound: float
    is_cut_short: bool = False


@dataclass(frozen=True)
class Master:
    form: LinearForm
    owned: Indices

    def propose(self, start: Flags | None, search: Search) -> Proposal:
        solution = solve_mixed(
            self.form, replace(search, is_lean=True), None if start is None else (self.owned, start + 0.0)
        )
        ratings = [float(self.form.cost @ values[:-1]) + self.form.constant for values in solution.found]
        plans = [values[self.owned].round() + 0.0 for values in solution.found]
        return Proposal(plans, ratings, solution.lower_bound, solution.is_cut_short)

    def near(self, centre: Flags, radius: int) -> "Master":
        """At most `radius` binaries may differ."""
        row = sparse_rows(len(self.form.cost), (self.owned.ravel(), np.where(centre, -1.0, 1.0).reshape(1, -1)))
        return Master(self.form.with_rows(row, -np.inf, radius - centre.sum()), self.owned)


def tree_master(study: TreeStudy, variant: Variant, trials: list[Trial], proved: dict[LoneNode, float]) -> Master:
    """`proved` holds lower bounds of lone nodes. Each is a further cut, for the sum of a node's blocks."""
    program, unit = Program(), usual_cost(study.cost_per_year)
    owned, weights, systems = variant.place(program, study), variant.weights(study), study.tree.system
    nodes, service = np.flatnonzero(weights > 0), service_columns(study, owned)
    above_floor = program.variables((len(nodes), len(study.time.blocks)))
    program.place(costs.linear, amount=above_floor, price=unit * weights[nodes, None])
    form = linear_form(program)
    by_system = {system: estimates_of(study, trials, system, variant.is_allowed) for system in set(systems[nodes])}
    for node, blocks in zip(nodes, above_floor, strict=True):
        estimates = by_system[systems[node]]
        form = _with_estimates(form, estimates, blocks, service[node], weights[node])
        for lone, least in proved.items():
            if lone.covers(study, variant, int(node)):
                row = sparse_rows(
                    len(form.cost), (blocks, np.ones((1, len(blocks)))), (service[node], lone.prices[None] / unit)
                )
                form = form.with_rows(row, (least - estimates.floor) / unit, np.inf)
    return Master(form, owned)


def node_master(study: TreeStudy, lone: LoneNode, trials: list[Trial]) -> Master:
    program = Program()
    owned = program.binaries((len(study.assets),), 0, lone.is_allowed)
    above_floor = program.variables((len(study.time.blocks),))
    place_exclusion(program, owned[None], exclusive_sites(study))
    program.place(costs.linear, amount=owned, price=lone.prices)
    program.place(costs.linear, amount=above_floor, price=usual_cost(study.cost_per_year))
    estimates = estimates_of(study, trials, lone.system, lone.is_allowed)
    return Master(_with_estimates(linear_form(program), estimates, above_floor, owned, 1.0), owned)


def _with_estimates(form: LinearForm, rows: Estimates, blocks: Indices, size: Indices, weight: float) -> LinearForm:
    chosen = sparse.eye_array(len(blocks), format="csr")[rows.block]
    form = form.with_rows(sparse_rows(len(form.cost), (blocks, chosen), (size, rows.savings)), rows.heights, np.inf)
    return replace(form, constant=form.constant + weight * rows.floor)


def propose_relaxed(cache: WorkerCache, variant: Variant, trials: list[Trial]) -> Proposal:
    master = tree_master(cache.study, variant, trials, {})
    solution = LinearModel(master.form).solve()
    return Proposal([solution.values[master.owned]], [solution.objective], solution.objective)


def propose(
    cache: WorkerCache,
    variant: Variant,
    trials: list[Trial],
    proved: dict[LoneNode, float],
    best: Flags,
    search: Search,
    is_divisible: Flags,
) -> Proposal:
    """The assets that are divisible need not be whole, and are rounded in the plans."""
    master = tree_master(cache.study, variant, trials, proved)
    master.form.is_binary[master.owned[:, is_divisible]] = False
    return master.propose(best, search)


def propose_nearby(
    cache: WorkerCache,
    variant: Variant,
    trials: list[Trial],
    proved: dict[LoneNode, float],
    best: Flags,
    search: Search,
    radius: int,
) -> Proposal:
    return tree_master(cache.study, variant, trials, proved).near(best, radius).propose(best, search)


def propose_for_node(
    cache: WorkerCache, lone: LoneNode, trials: list[Trial], best: Flags, search: Search, radius: int | None
) -> Proposal:
    master = node_master(cache.study, lone, trials)
    return (master if radius is None else master.near(best, radius)).propose(best, search)


def combine_trials(cache: WorkerCache, variant: Variant, trials: list[Trial], search: Search) -> Proposal:
    """The best plan that gives each node at least the assets of one of these secure trials. Where no trial falls short,
    more assets never make operation dearer, and this rating is a promise."""
    study, program = cache.study, Program()
    owned, weights = variant.place(program, study), variant.weights(study)
    choices = []
    for node in np.flatnonzero(weights > 0):
        own = [trial for trial in trials if trial.system == study.tree.system[node]]
        chosen, yearly = program.binaries((len(own),), 0, 1), np.array([trial.costs.sum() for trial in own])
        program.place(costs.linear, amount=chosen, price=weights[node] * (yearly - yearly.min()))
        choices.append((node, chosen, np.array([trial.size for trial in own]), weights[node] * yearly.min()))
    form, service = linear_form(program), service_columns(study, owned)
    for node, chosen, sizes, least in choices:
        needs = sparse_rows(len(form.cost), (service[node], sparse.eye_array(len(study.assets))), (chosen, -sizes.T))
        form = form.with_rows(needs, 0.0, np.inf)
        form = form.with_rows(sparse_rows(len(form.cost), (chosen, np.ones((1, len(chosen))))), 1.0, 1.0)
        form = replace(form, constant=form.constant + least)
    return Master(form, owned).propose(None, search)
