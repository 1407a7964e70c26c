"""One coalition of an investment game: its verified optimum, and the other coalitions that this settles."""

from dataclasses import replace

import numpy as np

from ...cases.arrays import Flags, Floats
from ...cases.studies.investment.study import InvestmentStudy
from ..backends.engine import Engine
from ..operation.screening import Findings, Screening
from ..outcome import Outcome, mask_of, members_of, resolution

INFEASIBLE_ADVICE = (
    "Shedding load does not make every state feasible: look at the generators' least outputs, the voltage and "
    "reactive limits, and the redispatch limit"
)
UNUSED_PU = 1e-6
"""Less of an option than this is the solver's noise, and well inside the independent check's tolerance."""


class InvestmentSolver:
    def __init__(self, study: InvestmentStudy, *, plain: bool = False) -> None:
        self._study = study
        self._engine = Engine(study.settings.solve, plain=plain, adaptive_warm=study.screens_outages)
        self._screening = Screening(study, self._engine)
        self._player_of = np.array(study.player_of_option)
        screens = study.screens_outages and not plain
        self._always_binding = {at for at, state in enumerate(study.states) if state.outage is None or not screens}
        blocks: dict[int, list[int]] = {}
        for at, state in enumerate(study.states):
            blocks.setdefault(state.intact if study.scenarios_are_separable and not plain else 0, []).append(at)
        self._blocks = [tuple(block) for block in blocks.values()]

    def solve(self, coalition: int, start: Floats | None, part: int = 0) -> Outcome:
        outcome = self._engine.outcome(coalition, lambda: self._find(coalition, start))
        if outcome.failure and "infeasible" in outcome.failure:
            return replace(outcome, failure=f"{outcome.failure}. {INFEASIBLE_ADVICE}")
        return outcome

    def _find(self, coalition: int, start: Floats | None) -> Outcome:
        study = self._study
        players = members_of(coalition, len(study.players))
        findings = Findings(set(self._always_binding)) if start is None else Findings.from_vector(start)
        blocks = [
            self._screening.solve(block, players[self._player_of], findings, is_cold=start is None)
            for block in self._blocks
        ]
        plans = [plan for block in blocks for plan in block.plans]
        shed_mw = np.maximum(np.concatenate([plan.shed_mw for plan in plans]), 0.0)
        is_curtailment = study.settings.objective == "curtailment"
        objective = float(shed_mw.sum()) if is_curtailment else sum(block.objective for block in blocks)
        used = np.max([plan.used_size() for plan in plans], axis=0)
        is_used = used > UNUSED_PU * study.network.base_mva
        gains = np.bincount(self._player_of, np.sum([block.gains for block in blocks], axis=0)).astype(float)
        if is_curtailment and objective <= resolution(0.0) / 2:
            gains[:] = 0.0
        return Outcome(
            coalition,
            objective=objective,
            metrics={"worst-bus": float(shed_mw.max()), "worst-state": float(shed_mw.sum(axis=1).max())},
            decisions=tuple((used * is_used).tolist()),
            violation_pu=max(block.violation for block in blocks).size_pu,
            required=mask_of(np.unique(self._player_of[is_used])),
            allowed=coalition | _worthless(gains, ~players, resolution(objective) / 2),
            start=findings.to_vector(),
        )


def _worthless(gains: Floats, candidates: Flags, negligible: float) -> int:
    """As many of the candidates as together gain no more than `negligible`."""
    by_gain = np.flatnonzero(candidates)[np.argsort(gains[candidates], kind="stable")]
    return mask_of(by_gain[np.cumsum(gains[by_gain]) <= negligible])
