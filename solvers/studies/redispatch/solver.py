"""One coalition of a redispatch game."""

import numpy as np

from ....cases.arrays import Floats
from ....cases.studies.redispatch import RedispatchStudy
from ...backends.engine import Engine
from ...conditions import FlowModel
from ...modelling.warm_start import WarmStart
from ...operation.opf import OptimalPowerFlow
from ...outcome import Outcome, mask_of, members_of

SLACK_SHARE = 1e-3
"""A limit does not bind if the flow stays this share of the rating below it."""


class RedispatchSolver:
    def __init__(
        self, study: RedispatchStudy, model: FlowModel, lifted_mva: dict[int, float], *, plain: bool = False
    ) -> None:
        """`lifted_mva` gives the players' branches, each with its limit while it is outside the coalition."""
        self._engine = Engine(study.settings.solve, plain=plain)
        self._opf = OptimalPowerFlow(
            study.time.snapshot(study.network), model, np.array(list(lifted_mva), dtype=np.int64)
        )
        self._lifted_mva = np.array(list(lifted_mva.values()))

    def solve(self, coalition: int, start: Floats | None, part: int = 0) -> Outcome:
        return self._engine.outcome(coalition, lambda: self._find(coalition, start))

    def _find(self, coalition: int, start: Floats | None) -> Outcome:
        opf, players = self._opf, self._opf.adjustable
        limits_mva = opf.network.branches.rating_mva.copy()
        rating_mva = limits_mva[players]
        limits_mva[players] = np.where(members_of(coalition, len(players)), rating_mva, self._lifted_mva)
        point = None if start is None else WarmStart.from_vector(start).point(opf.program, (0,))
        solution, violation = opf.solve(self._engine, limits_mva, point)
        loading_mva = opf.loading_mva(solution)[players]
        return Outcome(
            coalition,
            objective=solution.objective,
            decisions=tuple(loading_mva.tolist()),
            violation_pu=violation.size_pu,
            required=coalition & mask_of(np.flatnonzero(loading_mva > (1 - SLACK_SHARE) * rating_mva)),
            allowed=coalition | mask_of(np.flatnonzero(loading_mva <= rating_mva)),
            start=WarmStart.of(opf.program, (0,), solution.point).to_vector(),
        )
