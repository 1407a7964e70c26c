"""One coalition in one part of an investment game: its verified optimum, and the other coalitions that this settles."""

import numpy as np

from ....cases.arrays import Floats
from ....cases.studies.investment.parts import Split, StudyPart, parts_of
from ....cases.studies.investment.study import InvestmentStudy
from ...modelling.packing import MARK
from ...operation.findings import Findings
from ...operation.screening import UNUSED_MW, Screening
from ...outcome import Outcome, SolveError, resolution
from ...projects.proofs import proved_coalitions
from ...tasks import Steps, WorkerCache, run_here


class InvestmentSolver:
    def __init__(self, cache: WorkerCache, split: Split | None = None, *, plain: bool = False) -> None:
        self._cache, self._plain = cache, plain
        self.study: InvestmentStudy = cache.study
        self.parts = parts_of(self.study, split or Split())

    def solve(self, coalition: int, start: Floats | None, part: int = 0) -> Outcome:
        return run_here(self.steps(coalition, start, part), self._cache)

    def steps(self, coalition: int, start: Floats | None, part: int = 0) -> Steps[Outcome]:
        screening = self.screening(coalition, start, self.parts[part])
        try:
            yield from screening.solve()
        except SolveError as error:
            return Outcome(coalition, failure=str(error), seconds=screening.seconds)
        return self.outcome(coalition, screening.findings, self.parts[part], screening.seconds, screening.iterations)

    def screening(self, coalition: int, start: Floats | Findings | None, part: StudyPart) -> Screening:
        study = self.study
        if isinstance(start, np.ndarray):
            start = Findings.from_vector(start) if start[0] == MARK else None
        findings = start or Findings.none_yet(study, part.states, screens=study.screens_outages and not self._plain)
        return Screening(study, study.built(coalition), findings, plain=self._plain)

    def outcome(self, coalition: int, findings: Findings, part: StudyPart, seconds: float, iterations: int) -> Outcome:
        study, count = self.study, len(self.study.options)
        both = findings.master, findings.records.take(~findings.is_joined)
        objective = float(sum(records.cost.sum() for records in both)) / part.weight
        violation_pu, worst_bus_mw, worst_state_mw, used = (
            np.maximum(*(getattr(records, name).max(axis=0, initial=0.0) for records in both))
            for name in ("violation_pu", "worst_bus_mw", "shed_mw", "used")
        )
        used = used[:count] * [option.terms.size for option in study.options]
        gains = (both[0].gains[0] + both[1].gains.sum(axis=0)) / part.weight
        if study.settings.objective == "curtailment" and objective <= resolution(0.0) / 2:
            gains[:] = 0.0
        required, allowed = proved_coalitions(study, coalition, used > UNUSED_MW, gains, resolution(objective) / 2)
        return Outcome(
            coalition,
            objective=objective,
            metrics={"worst-bus": float(worst_bus_mw), "worst-state": float(worst_state_mw)},
            decisions=tuple((used * (used > UNUSED_MW)).tolist()),
            violation_pu=float(violation_pu),
            seconds=seconds,
            iterations=iterations,
            required=required,
            allowed=allowed,
            start=findings.to_vector(),
        )
