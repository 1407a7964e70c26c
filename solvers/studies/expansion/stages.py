"""A MILP of stages, with bounds and a start from each stage alone.

Branching on all stages at once multiplies their search trees. But only "what is built stays" ties them together.
Without that rule the stages fall apart, and the sum of their optima is a lower bound that is usually close.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ....cases.arrays import Flags, Indices
from ...backends.highs import GAP_MARGIN, MixedSolution, Search, solve_mixed, usual_cost, with_binaries_fixed
from ...modelling.program import LinearForm, sparse_rows
from ...outcome import Clock, Infeasible, gap_between

STAGE_GAP_SHARE = 0.25
"""Of the gap, what the single stages may use up."""


class StageSearch:
    def __init__(self, form: LinearForm, owned: Indices, operating: list[Indices], search: Search) -> None:
        """`owned` and `operating` have the columns of each stage: what is in service there, and its operation. No
        other column may have a negative cost."""
        self._form, self._owned, self._search, self._clock = form, owned, search, Clock(search.time_limit_s)
        self._columns = [np.append(*each) for each in zip(owned, operating, strict=True)]
        self._stages = [form.restricted(columns) for columns in self._columns]
        self._found = MixedSolution([], np.inf, -np.inf)

    def run(self, start: Flags | None) -> MixedSolution:
        if start is not None:
            self._offer(start)
        form, optima = self._form, [self._solve(each) for each in self._stages]
        bound, heaviest = sum(each.lower_bound for each in optima), int(np.argmax([each.objective for each in optima]))
        for anchor in dict.fromkeys([heaviest, *reversed(range(len(optima)))]):
            if self._is_done(bound) or not optima[anchor].found:
                continue
            is_owned = optima[anchor].found[-1][: self._owned.shape[1]] > 0.5
            if is_owned.any() or not self._found.found:  # a stage that needs nothing guides no other
                self._offer_around(anchor, is_owned)
        if self._is_done(bound):
            return replace(self._found, lower_bound=bound)
        # With its own bound as a row, the heaviest stage would give the branching nothing to go by.
        for stage in sorted(set(range(len(optima))) - {heaviest}):
            columns, least, unit = self._columns[stage], optima[stage].lower_bound, usual_cost(form.cost)
            row = sparse_rows(len(form.cost), (columns, form.cost[None, columns] / unit))
            form = form.with_rows(row, (least - 1e-7 * abs(least)) / unit, np.inf)
        known = (self._owned, self._found.found[0][self._owned]) if self._found.found else None
        whole = solve_mixed(form, replace(self._search, time_limit_s=self._clock.left_s), known)
        best = min(whole, self._found, key=lambda each: each.objective)
        return replace(best, lower_bound=max(bound, whole.lower_bound))

    def _is_done(self, bound: float) -> bool:
        is_near = gap_between(self._found.objective, bound) <= GAP_MARGIN * self._search.gap
        return bound >= self._search.enough_bound or is_near or (self._clock.is_out and bool(self._found.found))

    def _solve(self, stage: LinearForm) -> MixedSolution:
        return solve_mixed(stage, Search(STAGE_GAP_SHARE * self._search.gap, self._clock.left_s / 2))

    def _offer_around(self, anchor: int, is_owned: Flags) -> None:
        """One stage's own optimum, with the earlier stages choosing from it and the later ones adding to it."""
        plan, own = np.tile(is_owned, (len(self._stages), 1)), np.arange(len(is_owned))
        for at in (*range(anchor - 1, -1, -1), *range(anchor + 1, len(plan))):
            stage = self._stages[at]
            lower, upper = (0.0, plan[at + 1]) if at < anchor else (plan[at - 1], 1.0)
            stage = stage.with_bounds(own, np.maximum(stage.lower[own], lower), np.minimum(stage.upper[own], upper))
            try:
                plan[at] = self._solve(stage).found[-1][own] > 0.5
            except (Infeasible, IndexError):
                return
        self._offer(plan)

    def _offer(self, is_owned: Flags) -> None:
        with suppress(Infeasible):
            solution = with_binaries_fixed(self._form, self._owned, is_owned)
            if solution.objective < self._found.objective:
                self._found = MixedSolution([solution.values], solution.objective, -np.inf)
