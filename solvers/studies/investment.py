"""One coalition of an investment game: its verified optimum, and the other coalitions that this settles."""

from dataclasses import replace

import numpy as np

from ...cases.arrays import Flags, Floats
from ...cases.studies.investment.study import InvestmentStudy, StudyPart
from ..backends.engine import Engine
from ..operation.screening import START_LAYOUT, Findings, Screening
from ..outcome import Outcome, mask_of, members_of, resolution

INFEASIBLE_ADVICE = (
    "Shedding load does not make every state feasible: look at the generators' least outputs, the voltage and "
    "reactive limits, and the redispatch limit"
)
UNUSED_MW = 1e-4
"""Less of an option than this is the solver's noise, and well inside the independent check's tolerance."""


class InvestmentSolver:
    def __init__(self, study: InvestmentStudy, part_count: int = 1, *, plain: bool = False) -> None:
        self._study, self._parts = study, study.parts(part_count)
        self._engine = Engine(study.settings.solve, plain=plain, adaptive_warm=study.screens_outages)
        self._screening = Screening(study, self._engine)
        self._player_of = np.array(study.player_of_option)
        self._screens = study.screens_outages and not plain

    def solve(self, coalition: int, start: Floats | None, part: int = 0) -> Outcome:
        outcome = self._engine.outcome(coalition, lambda: self._find(coalition, start, self._parts[part]))
        if outcome.failure and "infeasible" in outcome.failure:
            return replace(outcome, failure=f"{outcome.failure}. {INFEASIBLE_ADVICE}")
        return outcome

    def _find(self, coalition: int, start: Floats | None, part: StudyPart) -> Outcome:
        study, count = self._study, len(self._study.options)
        players = members_of(coalition, len(study.players))
        members = np.append(players[self._player_of], np.ones(len(study.projects) - count, dtype=bool))
        if start is None or start[0] != START_LAYOUT:
            findings = Findings({at for at in part.states if study.states[at].outage is None or not self._screens})
        else:
            findings = Findings.from_vector(start)
        secured = self._screening.solve(part.states, members, findings, is_cold=findings.shared is None)
        shed_mw = np.maximum(np.concatenate([point.shed_mw for point in secured.points]), 0.0)
        is_curtailment = study.settings.objective == "curtailment"
        objective = float(shed_mw.sum()) if is_curtailment else secured.objective / part.weight
        used = np.max([point.used_size() for point in secured.points], axis=0)[:count]
        used *= [option.terms.size for option in study.options]
        gains = np.bincount(self._player_of, secured.gains[:count]) / part.weight
        if is_curtailment and objective <= resolution(0.0) / 2:
            gains[:] = 0.0
        return Outcome(
            coalition,
            objective=objective,
            metrics={"worst-bus": float(shed_mw.max()), "worst-state": float(shed_mw.sum(axis=1).max())},
            decisions=tuple((used * (used > UNUSED_MW)).tolist()),
            violation_pu=secured.violation.size_pu,
            required=mask_of(np.unique(self._player_of[used > UNUSED_MW])),
            allowed=coalition | _worthless(gains, ~players, resolution(objective) / 2),
            start=findings.to_vector(),
        )


def _worthless(gains: Floats, candidates: Flags, negligible: float) -> int:
    """As many of the candidates as together gain no more than `negligible`."""
    by_gain = np.flatnonzero(candidates)[np.argsort(gains[candidates], kind="stable")]
    return mask_of(by_gain[np.cumsum(gains[by_gain]) <= negligible])
