"""Finding one portfolio's plan: over all stages at once, or stage by stage."""

import math
from dataclasses import replace

import numpy as np

from ....cases.arrays import Flags, Floats
from ....cases.studies.multi_stage.study import MultiStageStudy
from ...backends.highs import Search, solve_mixed, with_binaries_fixed
from ...modelling.assembly import LinearForm
from ...outcome import Clock, Infeasible, Outcome, PlanOutcome, SolveError
from ...tasks import WorkerCache
from .problem import Scope, StagedProblem
from .search import StageSearch
from .verification import checked_outcome, ownership

SLACK_SEARCH = Search(gap=0.05, time_limit_s=60.0)
MAX_PLACES_NAMED = 5


def plan_all_stages(cache: WorkerCache, scope: Scope, earlier: PlanOutcome | None) -> PlanOutcome:
    study: MultiStageStudy = cache.study
    problem, clock = StagedProblem(study, scope), Clock(study.settings.solve.time_limit_s)
    known = (ownership(problem, earlier), earlier.lower_bound) if earlier else (None, -math.inf)
    try:
        values, lower_bound = StageSearch(problem, clock).run(*known)
    except Infeasible:
        raise SolveError(_needed_slack(problem, problem.form)) from None
    return checked_outcome(problem, values, lower_bound, clock)


def plan_myopically(cache: WorkerCache, scope: Scope) -> PlanOutcome:
    """Each stage sees only its own costs, and starts from what the last one left. The plan is then priced as any
    other. Its bound is its cost less what the stages' gaps leave open."""
    study: MultiStageStudy = cache.study
    clock, open_cost, is_owned = Clock(study.settings.solve.time_limit_s), 0.0, list[Flags]()
    for stage in range(len(study.years)):
        problem = StagedProblem(study, scope, range(stage, stage + 1))
        before = is_owned[-1] if is_owned else np.zeros(len(problem.capital), dtype=bool)
        form = problem.form.with_bounds(problem.owned[0], before, 1.0)
        form = replace(form, constant=form.constant - form.cost[problem.owned[0]] @ before)
        try:
            solution = solve_mixed(form, Search(study.settings.solve.gap, clock.left_s / (len(study.years) - stage)))
        except Infeasible:
            raise SolveError(_needed_slack(problem, form)) from None
        if not solution.found:
            raise SolveError("the time limit ran out before any plan was found")
        open_cost += solution.objective - solution.lower_bound
        is_owned.append(solution.found[-1][problem.owned[0]] > 0.5)
    whole = StagedProblem(study, scope)
    values = with_binaries_fixed(whole.form, whole.owned, np.array(is_owned)).values
    outcome = checked_outcome(whole, values, -math.inf, clock)
    return replace(outcome, lower_bound=outcome.total_cost - open_cost)


def _needed_slack(problem: StagedProblem, form: LinearForm) -> str:
    """Slack stays out of the MILP, where its price would spoil the numerics. It only explains an infeasible one."""
    study = problem.study
    advice = "Offer more candidates" + (
        " or more rounds of reduction" if study.settings.candidates.reduction_rounds else ""
    )
    advice += "" if problem.scope.is_allowed[-1] else ", or list only those `portfolios` that have redispatch"
    elastic = StagedProblem(study, problem.scope, problem.stages, slack_price=1.0)
    only_slack = np.where(np.isin(np.arange(len(elastic.form.cost)), elastic.slack), elastic.form.cost, 0.0)
    least_slack = replace(elastic.form, cost=only_slack).with_bounds(elastic.owned, form.lower[problem.owned], 1.0)
    try:
        values = solve_mixed(least_slack, SLACK_SEARCH).found[-1]
    except (SolveError, IndexError):
        return f"no plan keeps the limits. {advice}"
    shed_mw = values[elastic.slack[0]] * study.network.base_mva
    state = shed_mw.sum(axis=1).argmax()
    stage, snapshot = divmod(int(state), len(problem.scope.steps))
    buses = ", ".join(study.network.buses.name[shed_mw[state] > 1e-6][:MAX_PLACES_NAMED]) or "none"
    when = f"step {problem.scope.steps[snapshot] + 1} of {study.years[problem.stages[stage]]}"
    shed = f"{shed_mw[state].sum():,.1f} MW in {when} (buses: {buses})"
    return f"these means cannot serve the load: the best plan found would shed {shed}. {advice}"


class CoalitionPlanner:
    """The solver of the study's game."""

    def __init__(self, cache: WorkerCache, scope: Scope) -> None:
        self.study: MultiStageStudy = cache.study
        self._scope = scope

    def solve(self, coalition: int, start: Floats | None, part: int = 0) -> Outcome:
        study = self.study
        scope = replace(self._scope, is_allowed=self._scope.is_allowed & study.roster.available(coalition))
        try:
            outcome = plan_all_stages(WorkerCache(study), scope, None)
        except SolveError as error:
            return Outcome(coalition, failure=str(error))
        is_used = np.append(np.any(outcome.details["in_service"], axis=0), np.any(outcome.details["redispatch"]))
        return outcome.for_coalition(coalition, study.roster.users(is_used), study.settings.solve.gap)
