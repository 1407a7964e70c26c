"""Benders on lone nodes. It fills the archive with the trials that matter at each, and proves bounds for the tree."""

import math

import numpy as np

from ....cases.arrays import Flags, Floats
from ....cases.studies.scenario_tree.study import TreeStudy
from ...backends.highs import Search
from ...outcome import Clock
from ...tasks import Steps, Task, together
from .archive import Archive
from .estimates import floor_size
from .lone_node import LoneNode, may_serve, rents
from .master import Proposal, propose_for_node
from .trials import appraise
from .variant import Variant, in_service

RADIUS, NODES_NEARBY = 2, 50
"""Beside each master that may go anywhere, one adds, drops or swaps assets of the best choice so far."""
MASTER_GAP_SHARE = 0.25
"""Of the search's gap, as long as that is wide."""


class NodeSearches:
    def __init__(self, study: TreeStudy, variant: Variant, archive: Archive, clock: Clock) -> None:
        self._study, self._variant, self._archive, self._clock = study, variant, archive, clock
        self.proved: dict[LoneNode, float] = {}
        """Their lower bounds."""

    def choose(self, proposed: Floats, best: Flags) -> Steps[dict[LoneNode, float]]:
        """The lone nodes to search, each with its weight in the tree.

        Each node is searched as one that rents all it has. From the second time on, it is also searched with some
        assets for nothing: those ordered ahead for it in the `proposed` plan, which makes its cut tight there, and all
        that it inherits in the `best` one, to find what goes best with them.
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
        sizes, need = (np.zeros(len(study.assets)), floor_size(study)), np.zeros(len(study.tree))
        points = [(int(study.tree.system[node]), size) for size in sizes for node in nodes]
        need[nodes] = np.subtract(*np.reshape((yield from self._archive.costs(points, exact=False)), (2, -1)))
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
        return appraise(
            self._study,
            self._archive,
            lone.is_allowed,
            [(lone.system, size)],
            lambda costs: costs[0] + float(lone.prices @ size),
            expected=proposal.ratings[-1] + tolerance,
            to_beat=upper,
        )

    def _gap(self, lone: LoneNode) -> float:
        return self._best(lone)[0] - self.proved.get(lone, -math.inf)

    def _best(self, lone: LoneNode) -> tuple[float, Flags]:
        trials = [trial for trial in self._archive.secure_trials(lone.is_allowed) if trial.system == lone.system]
        costs = [float(trial.costs.sum() + lone.prices @ trial.size) for trial in trials]
        return min(costs), trials[np.argmin(costs)].size > 0
