"""One coalition of an investment game: its verified optimum, and the other coalitions that this settles."""

import numpy as np

from ...cases.arrays import Flags, Floats
from ...cases.investment import InvestmentStudy
from ..engine import Engine
from ..outcome import Outcome, mask_of, members_of, resolution
from ..warm_start import WarmStart
from .problem import ExpansionProblem

UNUSED_PU = 1e-6
"""Less of an option than this is the solver's noise, and well inside the independent check's tolerance."""


class InvestmentSolver:
    def __init__(self, study: InvestmentStudy, *, plain: bool = False) -> None:
        self._study = study
        self._engine = Engine(study.settings.solve, plain=plain)
        self._problem = ExpansionProblem(study, tuple(range(len(study.states))))

    def solve(self, coalition: int, start: Floats | None) -> Outcome:
        return self._engine.outcome(coalition, lambda: self._find(coalition, start))

    def _find(self, coalition: int, start: Floats | None) -> Outcome:
        problem, members = self._problem, members_of(coalition, len(self._study.options))
        point = None if start is None else WarmStart.from_vector(start).point(problem.program, problem.states)
        solution, violation = self._engine.solve(
            problem.program, problem.bounds(members), point, lambda found: problem.plan(found).check(members)
        )
        plan = problem.plan(solution)
        shed_mw = np.maximum(plan.shed_mw, 0.0)
        is_curtailment = self._study.settings.objective == "curtailment"
        objective = float(shed_mw.sum()) if is_curtailment else solution.objective
        used = plan.used_size()
        is_used = used > UNUSED_PU * self._study.network.base_mva
        gains = np.minimum(problem.gains(solution), objective if is_curtailment else np.inf)
        return Outcome(
            coalition,
            objective=objective,
            metrics={"worst-bus": float(shed_mw.max()), "worst-state": float(shed_mw.sum(axis=1).max())},
            decisions=tuple((used * is_used).tolist()),
            violation_pu=violation.size_pu,
            least=mask_of(np.flatnonzero(is_used)),
            most=coalition | _worthless(gains, ~members, resolution(objective) / 2),
            start=WarmStart.of(problem.program, problem.states, solution.point).to_vector(),
        )


def _worthless(gains: Floats, candidates: Flags, negligible: float) -> int:
    """As many of the candidates as together gain no more than `negligible`."""
    by_gain = np.flatnonzero(candidates)[np.argsort(gains[candidates], kind="stable")]
    return mask_of(by_gain[np.cumsum(gains[by_gain]) <= negligible])
