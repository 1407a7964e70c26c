"""One coalition in one part of an investment game: its verified optimum, and the other coalitions that this settles."""

import numpy as np

from ....cases.arrays import Floats
from ....cases.studies.investment.parts import Split, StudyPart, parts_of
from ....cases.studies.investment.study import Concession, InvestmentStudy
from ...operation.findings import UNUSED_MW, Findings
from ...operation.screening import Screening
from ...outcome import Outcome, SolveError, resolution
from ...projects.portfolio import proved_coalitions
from ...tasks import Steps, WorkerCache, run_here

NEGLIGIBLE_SHARE = 1e-6


class InvestmentSolver:
    def __init__(self, cache: WorkerCache, split: Split | None = None, *, plain: bool = False) -> None:
        split = split or Split()
        self.cache, self.plain, self.least = cache, plain, split.least
        self.study: InvestmentStudy = cache.study.conceding([Concession.of(*each) for each in split.concessions])
        self.parts = parts_of(self.study, split)

    def solve(self, coalition: int, start: Floats | None, part: int = 0) -> Outcome:
        return run_here(self.steps(coalition, start, part), self.cache)

    def restart(self, coalition: int, start: Floats | None, part: int = 0) -> Outcome:
        return run_here(self.steps(coalition, start, part, restarts=True), self.cache)

    def steps(self, coalition: int, start: Floats | None, part: int = 0, *, restarts: bool = False) -> Steps[Outcome]:
        screening = self.screening(coalition, start, self.parts[part])
        try:
            yield from screening.restart() if restarts else screening.solve()
        except SolveError as error:
            return Outcome(coalition, failure=str(error), seconds=screening.seconds)
        return self.outcome(coalition, screening.findings, self.parts[part], screening.seconds, screening.iterations)

    def screening(self, coalition: int, start: Floats | Findings | None, part: StudyPart) -> Screening:
        study = self.study
        if isinstance(start, np.ndarray):
            start = Findings.from_vector(start)
        findings = start or Findings.none_yet(study, part.states, screens=study.screens_outages and not self.plain)
        return Screening(study, study.built(coalition), findings, plain=self.plain, least=self.least)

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
        if (
            study.settings.objective == "curtailment"
            and max(objective, worst_state_mw * bool(self.least)) <= resolution(0.0) / 2
        ):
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
            shares=self._shares(findings, part, objective),
        )

    def _shares(self, findings: Findings, part: StudyPart, objective: float) -> Floats:
        """The cause after the last state is the options' own cost. Rounding goes to the largest share."""
        own_cost = sum(
            project.cost.per_h * size for project, size in zip(self.study.projects, findings.size, strict=True)
        )
        by_state, causes = findings.by_state(), np.append(findings.states, len(self.study.states))
        amounts = np.append(by_state[:, 0], own_cost) / part.weight
        amounts[np.abs(amounts) < NEGLIGIBLE_SHARE] = 0.0
        amounts[np.abs(amounts).argmax()] += objective - amounts.sum()
        pairs = np.column_stack([causes, amounts])[amounts != 0]
        if not self.least:
            return pairs
        worst = by_state[:, 1 if self.least == "worst-bus" else 2]
        return np.vstack([pairs, [-1 - causes[np.argmax(worst > worst.max() - UNUSED_MW)], worst.max()]])
