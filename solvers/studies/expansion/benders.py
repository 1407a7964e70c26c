"""Multi-cut Benders decomposition, stabilised: first with continuous sizes, and then with binary ones."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ....cases.arrays import Flags, Floats
from ....cases.studies.expansion.study import ExpansionStudy
from ...backends.highs import Search
from ...outcome import COST_NOISE, Clock, SolveError, gap_between
from ...tasks import Steps, Task, one, together
from .archive import Archive, Point, with_all_shifters
from .master import (
    LoneNode,
    Proposal,
    combine_trials,
    may_serve,
    propose,
    propose_for_node,
    propose_nearby,
    propose_relaxed,
    rents,
)
from .risk import RiskObjective
from .variant import Variant, in_service

MIN_RISE, MAX_STALLS = 0.02, 3
"""The relaxed phase ends once the bound has this often risen by less than this share of the gap."""
STEP_TO_MASTER = 0.5
"""A relaxed trial lies this far from the best one so far towards the master's optimum."""
MAX_RELAXED_DEVICES = 2
"""A relaxed trial keeps only its largest stores and shiftable demands, as each one enlarges the subproblems."""
COPPER_STORES = (0.5, 1.0, 2.0, 4.0)
"""The sizes at which a store is tried without congestion."""
FIRST_NODES, MAX_NODES = 1000, 8000
"""The master's branching nodes. It gets more than the most only when nothing else makes headway."""
COMBINING_NODES = 1600
MAX_PLANS_A_MASTER = 2
NODE_ITERATIONS = 6
"""Between two masters of the whole tree."""
MAX_FAILURES_NEARBY = 2
TIGHTENING = 0.6
"""Of the lone nodes' tolerances, when they are all met and the tree's gap is still open."""
RADIUS, NODES_NEARBY = 2, 300
"""Beside each master that may go anywhere, one adds, drops or swaps projects of the best choice so far."""
MASTER_GAP_SHARE = 0.25
"""Of the search's gap, as long as that is wide."""


@dataclass
class Bounds:
    """How far the search for one plan has come."""

    lower: float = -math.inf
    upper: float = math.inf
    is_owned: Flags | None = None
    """The best plan, by node and project. Its cost is `upper`, with every outage secured."""
    history: list[tuple[float, float]] = field(default_factory=list)


class NodeSearches:
    """Benders on lone nodes. It finds the trials that matter at each, and proves bounds for the tree. Only
    those bounds are kept, so its trials need not be exact."""

    def __init__(self, study: ExpansionStudy, variant: Variant, archive: Archive, clock: Clock) -> None:
        self._study, self._variant, self._archive, self._clock = study, variant, archive, clock
        self.proved: dict[LoneNode, float] = {}
        """Their lower bounds."""

    def choose(self, proposed: Floats, best: Flags) -> Steps[dict[LoneNode, float]]:
        """The lone nodes to search, each with its weight in the tree.

        Each node is searched as one that rents all it has. From the second time on, it is also searched with some
        projects for nothing: those ordered ahead for it in the `proposed` plan, which makes its cut tight there, and
        all that it inherits in the `best` one, to find what goes best with them.
        """
        study, weights = self._study, self._variant.weights(self._study)
        free = [np.zeros_like(best)]
        if self.proved:
            is_ordered_ahead = study.ordered_at < np.arange(len(study.tree))[:, None]
            is_inherited = best[study.tree.parent] & (study.tree.parent >= 0)[:, None]
            free += [(in_service(study, proposed) > 0) & is_ordered_ahead, (in_service(study, best) > 0) & is_inherited]
        prices, allowed = rents(study, self._variant, (yield from self._needs())), may_serve(study, self._variant)
        return {
            LoneNode(int(study.tree.system[node]), allowed[node], prices[node] * ~is_free[node]): float(weights[node])
            for node in np.argsort(weights, kind="stable")
            if weights[node] > 0
            for is_free in free
        }

    def advance(self, tolerances: dict[LoneNode, float]) -> Steps[bool]:
        """One iteration for each that is not yet within its tolerance. True if that brought anything new."""
        gaps, known = {lone: self._gap(lone) for lone in tolerances}, len(self._archive.trials)
        yield from together([self._iterate(lone, each) for lone, each in tolerances.items() if gaps[lone] > each])
        return len(self._archive.trials) > known or any(
            self._gap(lone) < 0.99 * gap for lone, gap in gaps.items() if gap > tolerances[lone]
        )

    def _needs(self) -> Steps[Floats]:
        """By node, what congestion costs it a year with nothing built."""
        study, nodes = self._study, np.flatnonzero(self._variant.probability > 0)
        points: list[Point] = [(int(study.tree.system[node]), np.zeros(len(study.options))) for node in nodes]
        need = np.zeros(len(study.tree))
        need[nodes] = yield from self._archive.costs(points, exact=False)
        need[nodes] -= yield from self._archive.copper_costs(points)
        return np.maximum(need, 1e-6 * max(need.max(), 1.0))

    def _iterate(self, lone: LoneNode, tolerance: float) -> Steps[None]:
        upper, best = self._best(lone)
        trials = [trial for trial in self._archive.trials if trial.system == lone.system]
        gap = self._gap(lone) if lone in self.proved else 10 * tolerance
        master_gap = max(tolerance / 2, MASTER_GAP_SHARE * gap)
        anywhere = Search(0.0, self._clock.left_s, master_gap, enough_bound=upper - tolerance)
        nearby = Search(0.0, self._clock.left_s, tolerance / 4, NODES_NEARBY)
        proposals: list[Proposal] = yield [
            Task("node_master", propose_for_node, (lone, trials, best, search, radius))
            for search, radius in ((anywhere, None), (nearby, RADIUS))
        ]
        if proposals[0].lower_bound > self.proved.get(lone, -math.inf):
            self.proved[lone] = proposals[0].lower_bound
        if self._gap(lone) > tolerance and not self._clock.is_out:
            distinct = {each.plans[-1].tobytes(): each for each in proposals if each.plans}.values()
            worthwhile = [each for each in distinct if each.ratings[-1] < upper - tolerance / 4]
            yield from together([self._try(lone, each, tolerance, upper) for each in worthwhile])

    def _try(self, lone: LoneNode, proposal: Proposal, tolerance: float, upper: float) -> Steps[float]:
        size = proposal.plans[-1]
        return self._archive.appraise(
            lone.is_allowed,
            [(lone.system, size)],
            lambda costs: costs[0] + float(lone.prices @ size),
            expected=proposal.ratings[-1] + tolerance,
            to_beat=upper,
            exact=False,
        )

    def _gap(self, lone: LoneNode) -> float:
        return self._best(lone)[0] - self.proved.get(lone, -math.inf)

    def _best(self, lone: LoneNode) -> tuple[float, Flags]:
        trials = [trial for trial in self._archive.whole_trials(lone.is_allowed) if trial.system == lone.system]
        costs = [float(trial.costs.sum() + lone.prices @ trial.size) for trial in trials]
        return min(costs), trials[np.argmin(costs)].size > 0


class Benders:
    def __init__(
        self, study: ExpansionStudy, variant: Variant, archive: Archive, bounds: Bounds, save: Callable[[], None]
    ) -> None:
        """`save` is called after each iteration."""
        self._study, self._variant, self._archive, self._bounds, self._save = study, variant, archive, bounds, save
        self._gap, self._clock = study.settings.solve.gap, Clock(study.settings.solve.time_limit_s)
        self._nodes = np.flatnonzero(variant.probability > 0)
        self._has_shifters = bool(variant.is_allowed[study.acts_on("angle")].any())
        self._can_harm = bool((variant.is_allowed & study.can_harm[: len(study.options)]).any())
        self._links_steps = np.array(
            [each.terms.memory_h > 0 or each.terms.cycle_steps > 1 for each in study.options], dtype=bool
        )
        self._lone_nodes = NodeSearches(study, variant, archive, self._clock)

    def search(self, starts: Sequence[Flags]) -> Steps[None]:
        study = self._study
        systems = sorted(set(study.tree.system[self._nodes].tolist()))
        yield from self._archive.copper_costs([(system, size) for system in systems for size in self._copper_plates()])
        nothing = np.zeros((len(study.tree), len(study.options)), dtype=bool)
        for plan in (nothing, *starts):
            yield from self._try(plan)
        if not self._can_harm:  # a part of a circuit has no cut
            yield from self._relaxed_phase()
        yield from self._binary_phase()

    @property
    def _is_done(self) -> bool:
        return gap_between(self._bounds.upper, self._bounds.lower) <= self._gap + COST_NOISE or self._clock.is_out

    @property
    def _tolerance(self) -> float:
        return self._gap * abs(self._bounds.upper)

    def _copper_plates(self) -> list[Floats]:
        """Without congestion a store's site does not matter, so a few trials show the diminishing returns of all. With
        every project, the cost is the floor to which a cut falls for another choice of those that can harm."""
        options = self._study.options
        sizes: list[Floats] = [np.zeros(len(options)), *([np.ones(len(options))] if self._can_harm else [])]
        stores = [at for at in np.flatnonzero(self._variant.is_allowed) if options[at].terms.memory_h]
        for first in {options[at].terms.name: at for at in stores[::-1]}.values():
            sizes += [count * (np.arange(len(options)) == first) for count in COPPER_STORES]
        return sizes

    def _relaxed_phase(self) -> Steps[None]:
        """Cheap cuts from the LP relaxation, taken between its optimum and the best trial ("in-out")."""
        assert self._bounds.is_owned is not None
        centre, centre_cost = self._bounds.is_owned + 0.0, self._bounds.upper
        devices, stalls = np.flatnonzero(self._links_steps), 0
        while stalls < MAX_STALLS:
            before = self._bounds.lower
            proposal: Proposal = yield from one(
                Task("relaxed_master", propose_relaxed, (self._variant, self._archive.trials))
            )
            self._end_iteration(proposal.lower_bound)
            if self._is_done or gap_between(centre_cost, proposal.lower_bound) <= self._gap / 2:
                return
            stalls += self._bounds.lower - before <= MIN_RISE * (self._bounds.upper - self._bounds.lower)
            trial = (centre + STEP_TO_MASTER * (proposal.plans[0] - centre)).round(6)
            trial[trial < 1e-4] = 0.0
            trial[:, devices[np.argsort(-trial[:, devices].sum(axis=0), kind="stable")[MAX_RELAXED_DEVICES:]]] = 0.0
            if (cost := (yield from self._relaxed_cost(trial))) < centre_cost:
                centre, centre_cost = trial, cost

    def _relaxed_cost(self, owned: Floats) -> Steps[float]:
        points = self._points(owned)
        if self._has_shifters:
            points = [(system, with_all_shifters(self._study, size)) for system, size in points]
        return self._total(owned, (yield from self._archive.costs(points, exact=False)))

    def _binary_phase(self) -> Steps[None]:
        """Plain Benders as long as the master is easy. Once it is not, it alternates with searches of lone nodes."""
        max_nodes, share = FIRST_NODES, 1.0
        while not self._is_done:
            proposals, has_learnt = yield from self._iterate(max_nodes)
            if self._is_done or not (proposals[0].is_cut_short or has_learnt):
                return  # what is left of the gap is the solver's rounding
            if proposals[0].is_cut_short:
                has_learnt |= yield from self._search_nodes(proposals[-1], share)
                yield from self._search_nearby()
                if has_learnt:
                    max_nodes = min(2 * max_nodes, max(max_nodes, MAX_NODES))
                else:
                    max_nodes, share = 2 * max_nodes, share * TIGHTENING

    def _iterate(self, max_nodes: int) -> Steps[tuple[list[Proposal], bool]]:
        """Try the plans that the cuts rate clearly below the best. True if that brought anything new."""
        bounds, trials = self._bounds, self._archive.trials
        before, tolerance = (bounds.upper, len(trials)), self._tolerance
        proposals: list[Proposal] = yield self._masters(max_nodes)
        lower_bound = max(each.lower_bound for each in proposals)
        bounds.lower = max(bounds.lower, min(lower_bound, bounds.upper))
        worthwhile = bounds.upper - tolerance / 2 - COST_NOISE * abs(bounds.upper) / 4
        for proposal in proposals:
            rated = [each for each in zip(proposal.plans, proposal.ratings, strict=True) if each[1] < worthwhile]
            for plan, rating in rated[::-1][: 1 if self._lone_nodes.proved else MAX_PLANS_A_MASTER]:
                if not self._is_done:
                    yield from self._try(plan > 0, expected=rating + max(tolerance, (bounds.upper - rating) / 4))
        self._end_iteration(lower_bound)
        return proposals, (bounds.upper, len(trials)) != before

    def _masters(self, max_nodes: int) -> list[Task]:
        """The first has whole projects. The lone nodes' cuts know what whole shifters cost, so with those a second
        master proves more by not branching on them."""
        bounds, proved, tolerance = self._bounds, self._lone_nodes.proved, self._tolerance
        is_shifter, nothing = self._study.acts_on("angle"), np.zeros(len(self._study.options), dtype=bool)
        # Up to half the gap is the master's own. The other half is for the plans that are not worth a trial.
        search = Search(
            0.0, self._clock.left_s, tolerance / (8 if proved else 2), enough_bound=bounds.upper - tolerance
        )
        efforts = [(max_nodes, nothing)]
        if proved and self._has_shifters:
            efforts = [(max_nodes // 4, nothing), (4 * max_nodes, is_shifter)]
        known = self._variant, self._archive.trials, proved, bounds.is_owned
        return [Task("master", propose, (*known, replace(search, max_nodes=nodes), split)) for nodes, split in efforts]

    def _search_nodes(self, proposal: Proposal, share: float) -> Steps[bool]:
        """Together they may leave this `share` of the gap. True if that brought anything new."""
        best, has_learnt = self._bounds.is_owned, False
        assert best is not None
        weights = yield from self._lone_nodes.choose(proposal.plans[-1] if proposal.plans else best + 0.0, best)
        tolerances = {lone: share * self._tolerance / len(self._nodes) / weight for lone, weight in weights.items()}
        for _ in range(NODE_ITERATIONS):
            if self._is_done or not (yield from self._lone_nodes.advance(tolerances)):
                break
            has_learnt = True
            self._end_iteration(-math.inf)
        whole, search = self._archive.whole_trials(self._variant.is_allowed), Search(0.0, None, 0.0, COMBINING_NODES)
        combined: Proposal = yield from one(Task("combine_trials", combine_trials, (self._variant, whole, search)))
        if combined.plans and combined.ratings[-1] < self._bounds.upper:
            yield from self._try(combined.plans[-1] > 0)
        return has_learnt

    def _search_nearby(self) -> Steps[None]:
        """A better plan lets the master discard more, and one that is cut short seldom finds it."""
        bounds, failures, count = self._bounds, 0, len(self._nodes)
        while failures < MAX_FAILURES_NEARBY and not self._is_done:
            before, min_gain = bounds.upper, self._tolerance / 20 + COST_NOISE * abs(bounds.upper)
            search = Search(0.0, self._clock.left_s, min_gain, FIRST_NODES)
            known = self._variant, self._archive.trials, self._lone_nodes.proved, bounds.is_owned, search
            proposals: list[Proposal] = yield [
                Task("nearby_master", propose_nearby, (*known, radius)) for radius in (count // 2 + 1, count + 1)
            ]
            plans = [each.plans[-1] for each in proposals if each.plans and each.ratings[-1] < before - min_gain]
            if not plans:
                return
            yield from together([self._try(plan > 0) for plan in np.unique(plans, axis=0)])
            failures += bounds.upper >= before
            self._end_iteration(-math.inf)

    def _try(self, plan: Flags, expected: float = math.inf) -> Steps[None]:
        study, variant, bounds = self._study, self._variant, self._bounds
        is_owned = variant.fitted(study, plan)
        points, total = self._points(is_owned + 0.0), partial(self._total, is_owned + 0.0)
        cost = yield from self._archive.appraise(
            variant.is_allowed, points, total, expected=expected, to_beat=bounds.upper
        )
        if cost < bounds.upper:
            bounds.upper, bounds.is_owned = cost, is_owned

    def _points(self, owned: Floats) -> list[Point]:
        size = in_service(self._study, owned)
        return [(int(self._study.tree.system[node]), size[node]) for node in self._nodes]

    def _total(self, owned: Floats, costs: list[float]) -> float:
        study = self._study
        if risk := self._variant.risk:
            return RiskObjective(study, risk).of(owned, self._variant.weights(study) * costs)
        ordered = owned - owned[study.tree.parent] * (study.tree.parent >= 0)[:, None]
        return float(
            self._variant.weights(study)[self._nodes] @ costs + np.sum(self._variant.order_prices(study) * ordered)
        )

    def _end_iteration(self, lower_bound: float) -> None:
        bounds = self._bounds
        if lower_bound > bounds.upper + 100 * COST_NOISE * abs(bounds.upper):
            raise SolveError(f"the master's bound {lower_bound:.9g} lies above a plan that costs {bounds.upper:.9g}")
        bounds.lower = min(max(bounds.lower, lower_bound), bounds.upper)
        bounds.history.append((bounds.lower, bounds.upper))
        self._save()
