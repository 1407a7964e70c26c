"""One coalition of a redispatch game."""

from dataclasses import replace
from typing import Any

import numpy as np

from ....cases.arrays import Floats
from ....cases.studies.redispatch import RedispatchStudy
from ...backends.engine import Engine, other_starts
from ...conditions import FlowModel, ratings_mva
from ...operation.opf import OptimalPowerFlow
from ...outcome import Outcome, mask_of, members_of
from .congestion import given_way
from .dispatchers import dispatcher_for

SLACK_SHARE = 1e-3
"""A limit does not bind if the flow stays this share of the rating below it."""


class RedispatchSolver:
    def __init__(
        self,
        study: RedispatchStudy,
        model: FlowModel,
        congestion: dict[str, Any],
        step: int = 0,
        engine: Engine | None = None,
        *,
        plain: bool = False,
    ) -> None:
        """`congestion` is from `find_congestion`. It gives the players' branches, and their lifted limits."""
        self._engine, self._overload_price = engine or Engine(study.settings.solve, plain=plain), study.overload_price
        self.network = network = given_way(study.snapshot(step), congestion["shortfall_mw"])
        self._players = np.array(congestion["branches"], dtype=np.int64)
        self._dispatcher = dispatcher_for(study, network, model, self._players, self._engine, plain=plain)
        self._rating_mva = ratings_mva(network, emergency=study.uses_emergency_ratings)
        lifted = congestion["lifted_mva"], congestion["lifted_after_mva"]
        self._lifted_mva = np.nan_to_num(np.array(lifted, dtype=float), nan=np.inf)

    def solve(self, coalition: int, start: Floats | None, part: int = 0) -> Outcome:
        return self._engine.outcome(coalition, lambda: self._find(coalition, start))

    def restart(self, coalition: int, start: Floats | None, part: int = 0) -> Outcome:
        """The best that the other starts give."""
        outcomes = []
        for other_start in other_starts(len(self.network.buses)):
            with self._engine.only_from(other_start):
                outcomes.append(self.solve(coalition, None))
        best = min(outcomes, key=lambda each: np.inf if each.failure else each.objective)
        return replace(best, seconds=sum(each.seconds for each in outcomes))

    def lower_bound(self, coalition: int) -> float:
        """In AC, a cost that no solution can beat."""
        opf = OptimalPowerFlow(self.network, "ac", self._players, relaxed=True)
        return self._engine.lower_bound(opf.program, opf.bounds(self.limits_mva(coalition)[0]))

    def limits_mva(self, coalition: int) -> Floats:
        """In the intact grid and after an outage, by branch."""
        limits_mva, players = self._rating_mva.copy(), self._players
        limits_mva[:, players] = np.where(members_of(coalition, len(players)), limits_mva[:, players], self._lifted_mva)
        return limits_mva

    def _find(self, coalition: int, start: Floats | None) -> Outcome:
        limits_mva, rating_mva = self.limits_mva(coalition), self._rating_mva[:, self._players]
        cost, loading_mva, violation_pu, own_start, penalty = self._dispatcher.solve(limits_mva, start)
        price = self._overload_price
        return Outcome(
            coalition,
            objective=cost,
            metrics={"overload": penalty / price, "dispatch_objective": cost + penalty} if price else {},
            decisions=tuple(loading_mva.tolist()),
            violation_pu=violation_pu,
            required=coalition & mask_of(np.flatnonzero(loading_mva > (1 - SLACK_SHARE) * rating_mva[0])),
            allowed=coalition | mask_of(np.flatnonzero(loading_mva <= rating_mva[0])),
            start=own_start,
        )
