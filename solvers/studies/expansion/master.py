"""Benders' master problems: investments, with each block's cost estimated from below by the cuts so far.

A master is that of the whole tree, or of a lone node that rents its projects at a yearly price: the Lagrangian
relaxation of the tree's ties. Branch and bound on the whole tree must refute every mix of the nodes' nearly equal
choices. A lone node's are few, and whatever the prices, its lower bound is a cut for the tree:
operating cost + prices . size >= bound.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ....cases.arrays import Flags, Floats, Indices
from ....cases.studies.expansion.study import ExpansionStudy
from ...backends.branching import BranchAndBound
from ...backends.highs import LinearModel, MixedSolution, Search, solve_mixed, usual_cost
from ...modelling import costs
from ...modelling.program import LinearForm, Program, linear_form, sparse_rows
from ...outcome import COST_NOISE
from ...projects.ownership import place_exclusion, place_order, place_relations
from ...tasks import WorkerCache
from .archive import Trial, with_all_shifters
from .risk import RiskObjective
from .variant import Variant, exclusive_sites, place_service

NEGLIGIBLE_SLOPE = 1e-5
"""In the cost unit."""
MIN_UNIT_SHARE = 1e-7
MAX_HIGHS_ENTRIES, HIGHS_NODE = 60_000, 10
"""HiGHS's cutting planes pay on a whole tree with no more entries. Each of its nodes counts as so many of ours."""


@dataclass(frozen=True)
class Estimates:
    """For each row: its block's estimate + savings . size >= height. All above the floor, and in the cost unit."""

    floor: float
    """The yearly cost of all blocks on a copper plate, in the study's currency."""
    block: Indices
    heights: Floats
    savings: Floats


def cost_unit(study: ExpansionStudy, trials: list[Trial]) -> float:
    """What a project usually costs a year, unless that is nothing beside the cuts' heights."""
    yearly = study.cost_per_year + study.capital / study.tree.years_value.max()
    return max(usual_cost(yearly), MIN_UNIT_SHARE * max(np.abs(trial.cuts[..., 0]).max() for trial in trials))


def estimates_of(study: ExpansionStudy, trials: list[Trial], system: int, is_allowed: Flags, unit: float) -> Estimates:
    own = sorted((trial for trial in trials if trial.system == system), key=lambda trial: trial.is_exact)
    by_size = {trial.size.tobytes(): trial for trial in own if not trial.is_copper}
    floors = np.stack([trial.cuts[:, 0] for trial in own if trial.is_copper], axis=1)
    can_harm, pieces, mask = study.can_harm[: len(is_allowed)], [floors], np.append(True, is_allowed)
    for trial in by_size.values():
        if (trial.size[can_harm & ~is_allowed] > 0).any():
            continue
        cuts = _tightened(trial, by_size.get(with_all_shifters(study, trial.size).tobytes()))
        if trial.is_exact and np.isin(trial.size, (0, 1)).all() and (lifted := _lifted(trial)) is not None:
            cuts = np.hstack([cuts, lifted[:, None]])
        pieces.append(_only_while(cuts, can_harm, trial.size, floors, is_allowed))
        if len(trial.narrow_cuts):
            # Where only projects that cannot harm differ, it need fall no further than to the plain cut.
            narrow = _only_while(
                trial.narrow_cuts[:, None], trial.is_held[:, None] & ~can_harm, trial.size, trial.cuts, is_allowed
            )
            pieces.append(_only_while(narrow, can_harm, trial.size, floors, is_allowed))
    rows, floor = np.hstack(pieces) * mask, floors[:, 0, 0]
    heights, savings = rows[..., 0] - floor[:, None], rows[..., 1:]
    is_small = np.abs(savings) < NEGLIGIBLE_SLOPE * unit
    heights -= np.maximum(savings * is_small, 0).sum(axis=-1)
    kept = [_undominated(each) for each in np.concatenate([heights[..., None], savings * ~is_small], axis=-1) / unit]
    block, rows = np.repeat(np.arange(len(kept)), [len(each) for each in kept]), np.vstack(kept)
    return Estimates(float(floor.sum()), block, rows[:, 0], rows[:, 1:])


def _lifted(trial: Trial) -> Floats | None:
    """Where a block costs more than its cuts say, the plain one is raised by as much at this very plan, as in the
    integer L-shaped method. None if no block does."""
    plain, away = trial.cuts[:, 0], 1 - 2 * trial.size
    lead = np.maximum(trial.costs - plain[:, 0] + plain[:, 1:] @ trial.size, 0.0)[:, None]
    narrow = trial.narrow_cuts if len(trial.narrow_cuts) else plain
    if (trial.costs - narrow[:, 0] + narrow[:, 1:] @ trial.size <= COST_NOISE / 10 * np.abs(trial.costs)).all():
        return None
    return plain + lead * np.append(1 + away @ trial.size, away)


def _only_while(cuts: Floats, is_held: Flags, size: Floats, floors: Floats, is_allowed: Flags) -> Floats:
    """Cuts that fall below one of the `floors` once a held project differs from `size`. Both are by block and cut."""
    if not is_held.any():
        return cuts
    heights, savings = cuts[..., 0] - (cuts[..., 1:] * is_held) @ size, cuts[..., 1:] * ~is_held
    leads = heights[..., None] - floors[:, None, :, 0]
    leads += np.maximum(floors[:, None, :, 1:] - savings[:, :, None], 0.0) @ is_allowed
    fall = np.maximum(leads.min(axis=-1), 0.0)[..., None] * is_held * (1 - 2 * size)
    return np.concatenate([(heights + fall @ size)[..., None], savings + fall], axis=-1)


def _tightened(trial: Trial, below: Trial | None) -> Floats:
    """A cut that lies some way above another one at a binary size can lose no more than that lead, whichever project
    is added or removed. That caps its slopes at the other's, plus the lead."""
    size = trial.size
    if below is None or below is trial or not np.isin(size, (0, 1)).all():
        return trial.cuts
    # Not from the trial's costs: one that was inferred from a smaller one has cuts that lie below them.
    difference, away = trial.cuts - below.cuts, 1 - 2 * size
    lead = np.maximum(difference[..., 0] - difference[..., 1:] @ size, 0.0)[..., None]
    more_saving = away * np.clip(away * difference[..., 1:], 0.0, lead)
    return below.cuts + np.concatenate([lead + (more_saving @ size)[..., None], more_saving], axis=-1)


def _undominated(cuts: Floats) -> Floats:
    """Without those that lie below another one for all sizes from 0 to 1."""
    is_kept = np.ones(len(cuts), dtype=bool)
    for at in range(len(cuts)):
        is_kept[at] = False
        others = cuts[is_kept]
        min_lead = others[:, 0] - cuts[at, 0] - np.maximum(others[:, 1:] - cuts[at, 1:], 0).sum(axis=1)
        is_kept[at] = not (min_lead > -1e-9).any()
    return cuts[is_kept]


@dataclass(frozen=True, eq=False)
class LoneNode:
    system: int
    is_allowed: Flags
    prices: Floats

    @property
    def _key(self) -> tuple[int, bytes, bytes]:
        return self.system, self.is_allowed.tobytes(), self.prices.astype(np.float32).tobytes()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LoneNode) and self._key == other._key

    def covers(self, study: ExpansionStudy, variant: Variant, node: int) -> bool:
        """Whether its bound holds for this node."""
        return self.system == study.tree.system[node] and (self.is_allowed >= may_serve(study, variant)[node]).all()


def may_serve(study: ExpansionStudy, variant: Variant) -> Flags:
    return variant.is_allowed & (study.ordered_at >= 0)


def rents(study: ExpansionStudy, variant: Variant, need: Floats) -> Floats:
    """By node and project, the yearly price of having it in service. What it costs to order at a node, rather than at
    the next ones, is shared among the nodes that this order serves first, by their weight and their `need`."""
    tree, weights, order_price = study.tree, variant.weights(study), variant.order_prices(study)
    nodes, projects = np.nonzero((study.ordered_at >= 0) & (weights > 0)[:, None])
    orders, need_served = study.ordered_at[nodes, projects], np.zeros_like(order_price)
    np.add.at(need_served, (orders, projects), (weights * need)[nodes])
    price = order_price.copy()
    np.subtract.at(price, tree.parent[1:], (order_price * (need_served > 0))[1:])
    rent = np.zeros_like(price)
    rent[nodes, projects] = np.maximum(price[orders, projects], 0.0) * need[nodes] / need_served[orders, projects]
    return rent


@dataclass(frozen=True)
class Proposal:
    plans: list[Floats]
    """By node and project, or by project for a lone node. The most promising is last."""
    ratings: list[float]
    """Their costs as the cuts estimate them."""
    lower_bound: float
    is_cut_short: bool = False

    @classmethod
    def of(cls, solution: MixedSolution, form: LinearForm, owned: Indices) -> "Proposal":
        plans = [values[owned].round() + 0.0 for values in solution.found]
        ratings = [float(form.cost @ values[:-1]) + form.constant for values in solution.found]
        return cls(plans, ratings, solution.lower_bound, solution.is_cut_short)


@dataclass(frozen=True)
class Master:
    form: LinearForm
    study: ExpansionStudy
    owned: Indices

    def propose(self, start: Flags, search: Search) -> Proposal:
        """Barring one option would only bring in its nearest rival. So the search branches on how many of an entry's
        buses are taken, and among the alternatives of one site on "this one or a later one"."""
        form = self._with_counts()
        ladder, to_ladder, to_own = self._as_ladder(form)
        known = self.owned, start @ to_ladder
        if self.owned.ndim == 2 and ladder.matrix.nnz <= MAX_HIGHS_ENTRIES:
            nodes = math.ceil(search.max_nodes / HIGHS_NODE)
            solution = solve_mixed(ladder, replace(search, is_lean=True, max_nodes=nodes), known)
        else:
            solution = BranchAndBound(ladder, search).run(known)
        found = [np.append(to_own @ values[:-1], 0.0) for values in solution.found]
        return Proposal.of(replace(solution, found=found), form, self.owned)

    def _as_ladder(self, form: LinearForm) -> tuple[LinearForm, Floats, Any]:
        """In the binaries "this option or a later one of its site". With it come the matrices that turn a plan into
        those, and a solution back into the columns of `form`."""
        sites, width = exclusive_sites(self.study), len(form.cost)
        order = np.argsort(sites, kind="stable")
        pairs = np.array([order[:-1], order[1:]])[:, np.diff(sites[order]) == 0]
        own, later = (self.owned[..., each].ravel() for each in pairs)
        next_rung = sparse.csr_array((np.ones(len(own)), (own, later)), (width, width))
        to_own = sparse.eye_array(width, format="csr") - next_rung
        to_ladder = (sites == sites[:, None]) * np.tri(len(sites))
        lower, upper = (side[self.owned] @ to_ladder for side in (form.lower, form.upper))
        ladder = replace(form, cost=form.cost @ to_own, matrix=form.matrix @ to_own)
        ladder = ladder.with_rows(to_own[own], form.lower[own], form.upper[own])
        return ladder.with_bounds(self.owned, lower, upper > 0), to_ladder, to_own

    def _with_counts(self) -> LinearForm:
        form, by_entry = self.form, defaultdict[int, list[int]](list)
        for at, option in enumerate(self.study.options):
            by_entry[id(option.terms)] += [at] if len(option.buses) == 1 else []
        for own in (self.owned[..., each].reshape(-1, len(each)) for each in by_entry.values() if len(each) > 2):
            form, counts = form.with_columns(len(own), 0, own.shape[1], binary=True)
            terms = (own, np.ones(own.shape)), (counts, -sparse.eye_array(len(own)))
            form = form.with_rows(sparse_rows(len(form.cost), *terms), 0.0, 0.0)
        return form

    def near(self, centre: Flags, radius: int) -> "Master":
        """At most `radius` binaries may differ."""
        row = sparse_rows(len(self.form.cost), (self.owned.ravel(), np.where(centre, -1.0, 1.0).reshape(1, -1)))
        return replace(self, form=self.form.with_rows(row, -np.inf, radius - centre.sum()))


def tree_master(study: ExpansionStudy, variant: Variant, trials: list[Trial], proved: dict[LoneNode, float]) -> Master:
    """`proved` holds lower bounds of lone nodes. Each is a further cut, for the sum of a node's blocks."""
    program, unit = Program(), cost_unit(study, trials)
    owned, weights, systems = variant.place(program, study), variant.weights(study), study.tree.system
    nodes, service = np.flatnonzero(weights > 0), place_service(program, study, owned)
    above_floor = program.variables((len(nodes), len(study.blocks_of(0))))
    program.place(costs.linear, amount=above_floor, price=unit * weights[nodes, None])
    form = linear_form(program)
    by_system = {
        system: estimates_of(study, trials, system, variant.is_allowed, unit) for system in set(systems[nodes])
    }
    for node, blocks in zip(nodes, above_floor, strict=True):
        estimates = by_system[systems[node]]
        form = _with_estimates(form, estimates, blocks, service[node], weights[node])
        for lone, bound in proved.items():
            if lone.covers(study, variant, int(node)):
                row = sparse_rows(
                    len(form.cost), (blocks, np.ones((1, len(blocks)))), (service[node], lone.prices[None] / unit)
                )
                form = form.with_rows(row, (bound - estimates.floor) / unit, np.inf)
    if variant.risk:
        floors = weights * [by_system[system].floor for system in systems]
        form = RiskObjective(study, variant.risk).in_place_of(form, owned, dict(enumerate(above_floor)), floors)
    return Master(form, study, owned)


def node_master(study: ExpansionStudy, lone: LoneNode, trials: list[Trial]) -> Master:
    program, unit = Program(), cost_unit(study, trials)
    owned = program.binaries((len(study.options),), 0, lone.is_allowed)
    above_floor = program.variables((len(study.blocks_of(0)),))
    place_exclusion(program, owned[None], exclusive_sites(study))
    # What serves need not have the circuit before it, or its prerequisite, once that has retired.
    place_order(program, owned, study.options, lone.is_allowed & ~study.has_lifetime)
    required = study.relations.required[~study.has_lifetime[study.relations.required[:, 1]]]
    place_relations(program, owned[None], study.relations._replace(required=required))
    program.place(costs.linear, amount=owned, price=lone.prices)
    program.place(costs.linear, amount=above_floor, price=unit)
    estimates = estimates_of(study, trials, lone.system, lone.is_allowed, unit)
    return Master(_with_estimates(linear_form(program), estimates, above_floor, owned, 1.0), study, owned)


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
    """The projects that are divisible need not be whole, and are rounded in the plans."""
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
    """The best plan that gives each node the projects of one of these trials, and further ones that cannot harm.
    Unless a trial sheds load or falls short, these never make operation dearer."""
    study, program = cache.study, Program()
    owned, weights = variant.place(program, study), variant.weights(study)
    choices = []
    for node in np.flatnonzero(weights > 0):
        own = [trial for trial in trials if trial.system == study.tree.system[node]]
        chosen, yearly = program.binaries((len(own),), 0, 1), np.array([trial.costs.sum() for trial in own])
        program.place(costs.linear, amount=chosen, price=weights[node] * (yearly - yearly.min()))
        choices.append((node, chosen, np.array([trial.size for trial in own]), weights[node] * yearly.min()))
    service = place_service(program, study, owned)
    form = linear_form(program)
    for node, chosen, sizes, cheapest in choices:
        needs = sparse_rows(len(form.cost), (service[node], sparse.eye_array(len(study.options))), (chosen, -sizes.T))
        form = form.with_rows(needs, 0.0, np.where(study.can_harm[: len(study.options)], 0.0, np.inf))
        form = form.with_rows(sparse_rows(len(form.cost), (chosen, np.ones((1, len(chosen))))), 1.0, 1.0)
        form = replace(form, constant=form.constant + cheapest)
    return Proposal.of(solve_mixed(form, replace(search, is_lean=True)), form, owned)
