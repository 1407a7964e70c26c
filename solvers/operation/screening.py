"""Outage screening: solve with the states that bind, verify the others at that solution, and add those that fail.

An outage state costs nothing at best. So the problem over some of the states is a relaxation, and its optimum is the
whole problem's once every other state has a witness: an operating point that costs nothing, with the same
investments, within reach of the same intact dispatch.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...cases.arrays import Flags, Floats
from ...cases.studies.investment.study import InvestmentStudy
from ..backends.engine import Engine
from ..checks.violation import Violation
from ..modelling.program import Solution
from ..modelling.warm_start import WarmStart
from ..outcome import SolveError, resolution
from .operating_point import OperatingPoint
from .scopf import Scopf
from .witnesses import MIN_FAILING, WitnessSearch

START_LAYOUT = -2
"""The first number of a start. Those of format 1 have another layout, and begin with a positive number."""
WATCHED_LOADING = 0.5
"""A warm solve first holds only the ratings that its start loads beyond this share, and all if that fails the check."""
MIN_RATINGS_TO_THIN = 200
"""Below this, compiling another program costs more than it saves."""


class Solved(NamedTuple):
    problem: Scopf
    solution: Solution
    violation: Violation


@dataclass
class Findings:
    """What one coalition's solve has found so far, and hands on to the next."""

    binding: set[int] = field(default_factory=set)
    shared: Floats | None = None
    by_state: dict[int, Floats] = field(default_factory=dict)

    @classmethod
    def from_vector(cls, vector: Floats) -> "Findings":
        count = int(vector[1])
        start = WarmStart.from_vector(vector[2 + count :])
        return cls(set(vector[2 : 2 + count].astype(int).tolist()), start.shared, start.by_state)

    def to_vector(self) -> Floats:
        assert self.shared is not None
        return np.concatenate(
            [
                [START_LAYOUT, len(self.binding), *sorted(self.binding)],
                WarmStart(self.shared, self.by_state).to_vector(),
            ]
        )


@dataclass(frozen=True)
class SecureSolution:
    objective: float
    gains: Floats
    points: list[OperatingPoint]
    violation: Violation


class Screening:
    def __init__(self, study: InvestmentStudy, engine: Engine) -> None:
        self._study, self._engine = study, engine
        self._witnesses = WitnessSearch(study, engine)
        self._latest: Scopf | None = None

    def solve(self, part: tuple[int, ...], members: Flags, findings: Findings, *, is_cold: bool) -> SecureSolution:
        """`part` is a set of states that shares no variable with the others. `findings` is brought up to date."""
        outages = tuple(state for state in part if self._study.states[state].outage)
        solved, is_warm = self._solve_binding(part, members, findings, thin=True), False
        while True:
            problem, solution, violation = solved
            start = WarmStart.of(problem.program, problem.states, solution.point)
            findings.shared = start.shared
            findings.by_state |= start.by_state
            for state in outages:
                findings.by_state.setdefault(state, start.by_state[self._study.states[state].intact])
            operated = problem.operating_point(solution.point.values)
            known = WarmStart(start.shared, findings.by_state)
            found, failing = self._witnesses.find(outages, operated, problem.states, members, known)
            if failing:
                findings.binding.update(failing)
                # After a large addition, the solution so far is no guide. After a small one, its loadings still are.
                is_warm = len(failing) <= max(MIN_FAILING, len(problem.states))
                if is_warm:
                    solved = self._solve_binding(part, members, findings, thin=4 * len(failing) < len(problem.states))
                else:
                    solved = self._solve_from(None, self._binding_problem(part, findings), members)
            elif is_cold and is_warm and (better := self._better_from_cold(solved, members)):
                solved, is_cold = better, False
            else:
                points, violations = zip((operated, violation), *found, strict=True)
                return SecureSolution(
                    solution.objective,
                    problem.portfolio.gains(solution.reduced_costs, problem.size),
                    list(points),
                    max(violations),
                )

    def _better_from_cold(self, solved: Solved, members: Flags) -> Solved | None:
        """Rounds with too few states can lead to a poor local optimum, which every later coalition would inherit."""
        if not solved.problem.program.is_linear:
            with suppress(SolveError):
                again = self._solve_from(None, self._problem(solved.problem.states), members)
                if again.solution.objective < solved.solution.objective - resolution(solved.solution.objective):
                    return again
        return None

    def _solve_binding(self, part: tuple[int, ...], members: Flags, findings: Findings, *, thin: bool) -> Solved:
        problem = self._binding_problem(part, findings)
        if findings.shared is None or problem.states[0] not in findings.by_state:
            return self._solve_from(None, problem, members)
        start = WarmStart(findings.shared, findings.by_state)
        rating_mva = problem.data.conditions.rating_mva
        if thin and rating_mva.size >= MIN_RATINGS_TO_THIN and not problem.program.is_linear:
            loading_mva = problem.operating_point(start.point(problem.program, problem.states).values).loading_mva()
            thinned = Scopf(self._study, problem.states, loading_mva > WATCHED_LOADING * rating_mva)
            with suppress(SolveError):
                return self._solve_from(start, thinned, members, retries=False)
        return self._solve_from(start, problem, members)

    def _solve_from(self, start: WarmStart | None, problem: Scopf, members: Flags, *, retries: bool = True) -> Solved:
        solution, violation = self._engine.solve(
            problem.program,
            problem.bounds(members),
            start.point(problem.program, problem.states) if start else None,
            lambda found: problem.operating_point(found.point.values).check(members),
            retries=retries,
        )
        return Solved(problem, solution, violation)

    def _binding_problem(self, part: tuple[int, ...], findings: Findings) -> Scopf:
        return self._problem(tuple(state for state in part if state in findings.binding))

    def _problem(self, states: tuple[int, ...]) -> Scopf:
        if self._latest is None or self._latest.states != states:
            self._latest = Scopf(self._study, states)
        return self._latest
