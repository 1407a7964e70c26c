"""Multi-cut Benders decomposition, stabilised: first with continuous sizes, and then with binary ones."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...cases.arrays import Flags, Floats
from ...cases.tree.study import TreeStudy
from ..mixed_integer import Search
from ..outcome import SolveError
from ..planning.outcome import COST_NOISE, Clock, gap_between
from ..planning.tasks import Steps, Task, one
from .archive import Archive
from .master import Proposal, Region, floor_size, propose, propose_relaxed
from .variant import Variant, in_service

LEAST_RISE, MOST_STALLS = 0.02, 3
"""The relaxed phase ends once the bound has this often risen by less than this share of the gap."""
STEP_TO_MASTER = 0.5
"""A relaxed trial lies this far from the best one so far towards the master's optimum."""
MOST_RELAXED_DEVICES = 2
"""A relaxed trial keeps only its largest stores and shiftable demands, as each one enlarges the subproblems."""
COPPER_STORES = (0.5, 1.0, 2.0, 4.0)
"""The sizes at which a store is tried without congestion."""
RADIUS = 1.0
MOST_TRIES_IN_A_REGION = 3
FIRST_NODES, MOST_NODES = 10, 640
"""The master's branching nodes. It gets more than the most only when it finds no new plan."""
MOST_PLANS_A_MASTER = 3


@dataclass
class Bounds:
    """How far the search for one plan has come."""

    lower: float = -math.inf
    upper: float = math.inf
    is_owned: Flags | None = None
    """The best plan, by node and asset. Its cost is `upper`, with every outage secured."""
    history: list[tuple[float, float]] = field(default_factory=list)


class Benders:
    def __init__(
        self, study: TreeStudy, variant: Variant, archive: Archive, bounds: Bounds, save: Callable[[], None]
    ) -> None:
        """`save` is called after each iteration."""
        self._study, self._variant, self._archive, self._bounds, self._save = study, variant, archive, bounds, save
        self._gap, self._clock = study.settings.solve.gap, Clock(study.settings.solve.time_limit_s)
        self._nodes = np.flatnonzero(variant.probability > 0)

    def search(self, starts: Sequence[Flags]) -> Steps[None]:
        study = self._study
        systems = sorted(set(study.tree.system[self._nodes].tolist()))
        yield from self._archive.costs(
            [(system, size) for system in systems for size in self._copper_plates()], exact=False
        )
        nothing = np.zeros((len(study.tree), len(study.assets)), dtype=bool)
        for plan in (nothing, *starts):
            yield from self._try(self._variant.fitted(study, plan))
        yield from self._relaxed_phase()
        yield from self._binary_phase()

    @property
    def _is_done(self) -> bool:
        return gap_between(self._bounds.upper, self._bounds.lower) <= self._gap + COST_NOISE or self._clock.is_out

    def _copper_plates(self) -> list[Floats]:
        """Without congestion a store's site does not matter, so a few trials show the diminishing returns of all."""
        sizes = [floor_size(self._study)]
        stores = np.flatnonzero(self._study.is_of_type("storage") & self._variant.is_allowed)
        for first in {self._study.assets[at].option.name: at for at in stores[::-1]}.values():
            sizes += [sizes[0] + count * (np.arange(len(sizes[0])) == first) for count in COPPER_STORES]
        return sizes

    def _relaxed_phase(self) -> Steps[None]:
        """Cheap cuts from the LP relaxation, taken between its optimum and the best trial ("in-out")."""
        assert self._bounds.is_owned is not None
        centre, centre_cost = self._bounds.is_owned + 0.0, self._bounds.upper
        devices, stalls = np.flatnonzero(floor_size(self._study) == 0), 0
        while stalls < MOST_STALLS:
            before = self._bounds.lower
            proposal: Proposal = yield from one(
                Task("relaxed_master", propose_relaxed, (self._variant, self._archive.trials))
            )
            self._end_iteration(proposal.lower_bound)
            if self._is_done or gap_between(centre_cost, proposal.lower_bound) <= self._gap / 2:
                return
            stalls += self._bounds.lower - before <= LEAST_RISE * (self._bounds.upper - self._bounds.lower)
            trial = (centre + STEP_TO_MASTER * (proposal.plans[0] - centre)).round(6)
            trial[trial < 1e-4] = 0.0
            trial[:, devices[np.argsort(-trial[:, devices].sum(axis=0), kind="stable")[MOST_RELAXED_DEVICES:]]] = 0.0
            if (cost := (yield from self._cost(trial, exact=False))) < centre_cost:
                centre, centre_cost = trial, cost

    def _binary_phase(self) -> Steps[None]:
        """Each master that may go anywhere raises the bound. Where it is hard, its plans are mostly those that the
        cuts know least about, so it alternates with searches around the best plan."""
        most_nodes, searched = FIRST_NODES, math.inf
        has_devices = bool(self._variant.is_allowed[floor_size(self._study) == 0].any())
        while not self._is_done:
            proposal, has_learnt = yield from self._iterate(Region(), most_nodes)
            if not (has_learnt or proposal.is_cut_short):
                return  # what is left of the gap is the solver's rounding
            most_nodes = min(2 * most_nodes, MOST_NODES) if has_learnt else 8 * most_nodes
            while proposal.is_cut_short and self._bounds.upper < searched:
                searched = self._bounds.upper
                for region in [Region(same_devices=True)] * has_devices + [Region(radius=RADIUS)]:
                    for _ in range(MOST_TRIES_IN_A_REGION):
                        if self._is_done or not (yield from self._iterate(region, FIRST_NODES))[1]:
                            break

    def _iterate(self, region: Region, most_nodes: int) -> Steps[tuple[Proposal, bool]]:
        """Try the plans that the cuts rate clearly below the best. True if that brought anything new."""
        bounds, trials = self._bounds, self._archive.trials
        before, tolerance = (bounds.upper, len(trials)), self._gap * abs(bounds.upper)
        # Half the gap is the master's own. The other half is for the plans that are not worth a trial.
        search = Search(0.0, self._clock.left_s, tolerance / 2, most_nodes, enough_bound=bounds.upper - tolerance)
        proposal: Proposal = yield from one(
            Task("master", propose, (self._variant, trials, bounds.is_owned, search, region))
        )
        worthwhile = bounds.upper - tolerance / 2 - COST_NOISE * abs(bounds.upper) / 4
        plans = [plan for plan, rating in zip(proposal.plans, proposal.ratings, strict=True) if rating < worthwhile]
        for plan in plans[::-1][:MOST_PLANS_A_MASTER]:
            if not self._clock.is_out:
                yield from self._try(self._variant.fitted(self._study, plan > 0))
        self._end_iteration(proposal.lower_bound if region == Region() else -math.inf)
        return proposal, (bounds.upper, len(trials)) != before

    def _try(self, is_owned: Flags) -> Steps[None]:
        if (cost := (yield from self._cost(is_owned + 0.0, exact=True))) < self._bounds.upper:
            self._bounds.upper, self._bounds.is_owned = cost, is_owned

    def _cost(self, owned: Floats, *, exact: bool) -> Steps[float]:
        study, size = self._study, in_service(self._study, owned)
        points = [(int(study.tree.system[node]), size[node]) for node in self._nodes]
        costs = yield from self._archive.costs(points, exact=exact)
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
