"""The multi-stage MILP, with bounds and a start from its single stages.

Branching on all stages at once multiplies their search trees. But only "what is built stays" ties them together.
Without that rule the stages fall apart, and the sum of their optima is a lower bound that is usually close.
"""

from dataclasses import replace

import numpy as np

from ....cases.arrays import Flags, Floats
from ...backends.highs import LinearSolution, MixedSolution, Search, solve_mixed, usual_cost, with_binaries_fixed
from ...modelling.assembly import LinearForm, sparse_rows
from ...outcome import Clock, Infeasible, SolveError, gap_between
from .problem import StagedProblem

STAGE_GAP_SHARE = 0.25
"""Of the study's gap, what the single stages may use up."""


class StageSearch:
    def __init__(self, problem: StagedProblem, clock: Clock) -> None:
        self._problem, self._clock, self._gap = problem, clock, problem.study.settings.solve.gap
        self._incumbent: LinearSolution | None = None

    def run(self, start: Flags | None, lower_bound: float) -> tuple[Floats, float]:
        """The best plan's columns, and the lower bound. Raises Infeasible if there is none."""
        problem, form = self._problem, self._problem.form
        if start is not None:
            self._offer(start)
        if len(problem.stages) > 1 and problem.owned.size:
            stages = [self._stage(stage) for stage in problem.stages]
            optima = [self._solve(stage_form) for _, stage_form in stages]
            lower_bound = max(lower_bound, sum(each.lower_bound for each in optima))
            heaviest = int(np.argmax([each.objective for each in optima]))
            for anchor in dict.fromkeys([heaviest, *problem.stages[::-1]]):
                if not self._is_done(lower_bound) and optima[anchor].found:
                    self._offer_around(stages, anchor, optima[anchor].found[-1][stages[anchor][0].owned[0]] > 0.5)
            # With its own bound as a row, the heaviest stage would give the branching nothing to go by.
            for stage in set(problem.stages) - {heaviest}:
                form = self._with_stage_bound(form, stage, optima[stage].lower_bound)
        if not self._is_done(lower_bound):
            known = (problem.owned, self._incumbent.values[problem.owned]) if self._incumbent else None
            solution = solve_mixed(form, Search(self._gap, self._clock.left_s), known)
            lower_bound = max(lower_bound, solution.lower_bound)
            for values in solution.found[-1:]:
                self._offer(values[problem.owned] > 0.5)
        if self._incumbent is None:
            raise SolveError("the time limit ran out before any plan was found")
        return self._incumbent.values, lower_bound

    def _is_done(self, lower_bound: float) -> bool:
        best = self._incumbent
        return best is not None and (gap_between(best.objective, lower_bound) <= self._gap or self._clock.is_out)

    def _stage(self, stage: int) -> tuple[StagedProblem, LinearForm]:
        """With the prices that its binaries have in the whole problem."""
        whole = self._problem
        alone = StagedProblem(whole.study, whole.scope, range(stage, stage + 1))
        cost = alone.form.cost.copy()
        cost[alone.owned[0]] = whole.form.cost[whole.owned[stage]]
        return alone, replace(alone.form, cost=cost)

    def _solve(self, form: LinearForm) -> MixedSolution:
        return solve_mixed(form, Search(STAGE_GAP_SHARE * self._gap, self._clock.left_s / 2))

    def _offer_around(self, stages: list[tuple[StagedProblem, LinearForm]], anchor: int, is_owned: Flags) -> None:
        """One stage's own optimum, with the earlier stages choosing from it and the later ones adding to it."""
        plan = {anchor: is_owned}
        for stage in (*range(anchor - 1, -1, -1), *range(anchor + 1, len(stages))):
            alone, form = stages[stage]
            least, most = (0.0, plan[stage + 1]) if stage < anchor else (plan[stage - 1], 1.0)
            try:
                plan[stage] = self._solve(form.with_bounds(alone.owned[0], least, most)).found[-1][alone.owned[0]] > 0.5
            except (Infeasible, IndexError):
                return
        self._offer(np.array([plan[stage] for stage in range(len(stages))]))

    def _offer(self, is_owned: Flags) -> None:
        offered = with_binaries_fixed(self._problem.form, self._problem.owned, is_owned)
        self._incumbent = min(self._incumbent or offered, offered, key=lambda each: each.objective)

    def _with_stage_bound(self, form: LinearForm, stage: int, bound: float) -> LinearForm:
        columns = np.append(self._problem.owned[stage], self._problem.operating_columns[stage])
        unit = usual_cost(form.cost)
        row = sparse_rows(len(form.cost), (columns, form.cost[None, columns] / unit))
        return form.with_rows(row, (bound - 1e-7 * abs(bound)) / unit, np.inf)
