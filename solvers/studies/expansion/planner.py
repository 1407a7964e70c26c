"""One plan from start to end: the search by either method, the checked operation of what it found, and the outcome."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from ....cases.arrays import Flags, Floats, digest
from ....cases.errors import some_of
from ....cases.horizon.futures import Future
from ....cases.horizon.year import Block
from ....cases.players import available, users
from ....cases.studies.expansion.study import ExpansionStudy, Scope
from ...outcome import COST_NOISE, Clock, Infeasible, Outcome, PlanOutcome, SolveError, gap_between, resolution
from ...projects.ownership import orders
from ...security.operator import Operated
from ...tasks import Result, Steps, Task, WorkerCache, one, run_here, with_each_task
from . import Order, PlanDetails
from .archive import Archive
from .benders import Benders, Bounds
from .monolith import solve_whole
from .operation import operator_of, scheduled_flow
from .preparation import Prepared, in_scope, with_slack
from .risk import RiskObjective
from .variant import Variant, in_service

COST_AGREEMENT = 1e-6
"""The share by which the checked operation's cost may differ from the one that the search found."""
STEPS_A_TASK = 720
MIN_REDISPATCH_MW = 1e-6
MAX_IMBALANCE_MW = 1e-3
SLACK_SEARCH = {"gap": 0.05, "time_limit_s": 60.0}


class Yearly(NamedTuple):
    """The expected costs and energies of a year's operation, or of some of its blocks."""

    operating_cost: Any
    curtailment_cost: Any
    """The part of the operating cost that compensates renewables for departing from a schedule."""
    lost_load_cost: Any
    overload_penalty: Any
    give_way_penalty: Any
    shed_mwh: Any
    spilled_mwh: Any
    lost_mwh: Any
    overload_mwh: Any
    gave_way_mwh: Any


class Stepwise(NamedTuple):
    """By step. Only a study with a detailed schedule has any units or branches in these."""

    stored_mwh: Floats
    redispatch_mw: Floats
    loading_before: Floats
    loading_after: Floats


class Checked(NamedTuple):
    yearly: Yearly
    stepwise: Stepwise
    violation_pu: float
    peak_loading: Floats
    """By branch of the intact grid, and NaN for a circuit that is not built."""

    @staticmethod
    def joined(parts: "Sequence[Checked]") -> "Checked":
        yearly, stepwise, violations_pu, loadings = zip(*parts, strict=True)
        by_step = map(np.concatenate, zip(*stepwise, strict=True))
        total = Yearly(*np.sum(yearly, axis=0).tolist())
        return Checked(total, Stepwise(*by_step), max(violations_pu), np.max(loadings, axis=0))


class Planner:
    """Finds the plans of one scope. They share Benders' archive, and the operation that has been checked."""

    def __init__(self, study: ExpansionStudy, scope: Scope, *, plain: bool) -> None:
        self.study, self.archive = study.within(scope), Archive(study.within(scope))
        self._plain, self._checked = plain, dict[tuple[int, bytes], Checked]()

    def plan(
        self,
        variant: Variant,
        bounds: Bounds | None = None,
        starts: Sequence[Flags] = (),
        save: Callable[[], None] = lambda: None,
    ) -> Steps[PlanOutcome]:
        """Carries on from `bounds`, keeps them current, and calls `save` after each iteration."""
        clock, bounds = Clock(None), bounds or Bounds()
        yield from self._scoped(self._search(variant, bounds, starts, save))
        if variant.risk:
            return (yield from self._scoped(self._guarded(variant, bounds, starts, clock)))
        return (yield from self._scoped(self._outcome(variant, bounds, clock)))

    def price(self, is_owned: Flags) -> Steps[float]:
        """The expected cost of another scope's plan in this one. Raises SolveError if it cannot be operated."""
        study = self.study
        for node, serving in enumerate(in_service(study, is_owned) > 0):
            try:
                yield from self._scoped(self._check([(int(study.tree.system[node]), serving.tobytes())]))
            except SolveError as error:
                cause = str(error).removeprefix("whatever load is shed, " if study.schedule else "")
                raise SolveError(f"in {study.tree.names[node]}, {cause}") from None
        whole = Variant(study.tree.probability, np.ones(len(study.options), dtype=bool))
        return (yield from self._scoped(self._outcome(whole, Bounds(is_owned=is_owned), Clock(None)))).total_cost

    def plan_myopically(self, is_allowed: Flags) -> Steps[PlanOutcome]:
        """Each node sees only its own costs, and starts from what its parent left. The plan is then priced as any
        other. Its bound is its cost less what the nodes' gaps leave open."""
        tree, clock, open_cost = self.study.tree, Clock(None), 0.0
        is_owned = np.zeros((len(tree), len(is_allowed)), dtype=bool)
        for node in range(len(tree)):
            alone, bounds = Variant(np.eye(len(tree))[node], is_allowed, is_owned[:node]), Bounds()
            yield from self._scoped(self._search(alone, bounds, [], lambda: None))
            assert bounds.is_owned is not None
            is_owned, open_cost = bounds.is_owned, open_cost + tree.probability[node] * (bounds.upper - bounds.lower)
        whole = Variant(tree.probability, is_allowed)
        outcome = yield from self._scoped(self._outcome(whole, Bounds(is_owned=is_owned), clock))
        return replace(outcome, lower_bound=outcome.total_cost - max(float(open_cost), 0.0))

    def _guarded(self, variant: Variant, bounds: Bounds, starts: Sequence[Flags], clock: Clock) -> Steps[PlanOutcome]:
        """A risk leaves open what is ordered outside its tail, so a second search lowers the expected cost at no more
        risk. The outcome has that cost, and the gap of the risk."""
        assert variant.risk and bounds.is_owned is not None
        accepted, tied = bounds.upper + resolution(bounds.upper), Bounds()
        second = replace(variant, risk=variant.risk._replace(accepted=accepted))
        yield from self._search(second, tied, [bounds.is_owned, *starts], lambda: None)
        slack = COST_AGREEMENT * max(abs(bounds.upper), 1.0)
        for is_owned in (tied.is_owned, bounds.is_owned):
            outcome = yield from self._outcome(variant, Bounds(is_owned=is_owned, history=bounds.history), clock)
            risk = RiskObjective(self.study, variant.risk).measure(PlanDetails(**outcome.details).scenario_costs)
            if bounds.lower - slack <= risk <= bounds.upper + slack:
                bound = outcome.total_cost - gap_between(bounds.upper, bounds.lower) * max(abs(outcome.total_cost), 1.0)
                own = {"risk": [variant.risk.tail, *variant.risk.offsets], "risk_gap": max(risk - bounds.lower, 0.0)}
                return replace(outcome, lower_bound=bound, details=outcome.details | own)
        raise SolveError(f"the checked risk {risk:.9g} is outside the bounds {bounds.lower:.9g} and {bounds.upper:.9g}")

    def _search(
        self, variant: Variant, bounds: Bounds, starts: Sequence[Flags], save: Callable[[], None]
    ) -> Steps[None]:
        study = self.study
        if study.method == "benders" and not self._plain:
            yield from Benders(study, variant, self.archive, bounds, save).search(starts)
        elif gap_between(bounds.upper, bounds.lower) > study.settings.solve.gap + COST_NOISE:
            known = [*starts, *([] if bounds.is_owned is None else [bounds.is_owned])]
            task = Task("whole_tree", _solve_or_explain, (variant, known, self._plain))
            bounds.is_owned, bounds.upper, lower = yield from one(task)
            bounds.lower = max(bounds.lower, lower)
            bounds.history.append((bounds.lower, bounds.upper))
            save()

    def _outcome(self, variant: Variant, bounds: Bounds, clock: Clock) -> Steps[PlanOutcome]:
        study, is_owned = self.study, bounds.is_owned
        assert is_owned is not None
        is_serving = in_service(study, is_owned) > 0
        points = {
            node: (int(study.tree.system[node]), is_serving[node].tobytes())
            for node in np.flatnonzero(variant.probability > 0).tolist()
        }
        yield from self._check(list(points.values()))
        by_node = {node: self._checked[point] for node, point in points.items()}
        details = replace(_details(study, variant, is_owned, by_node), bounds=bounds.history)
        total = float(np.nansum(details.cost))
        slack = COST_AGREEMENT * max(abs(total), 1.0)
        if not bounds.lower - slack <= total <= bounds.upper + slack:
            raise SolveError(
                f"the checked cost {total:.9g} is outside the bounds {bounds.lower:.9g} and {bounds.upper:.9g}"
            )
        # The check's own rounding must not turn a proved plan into an unproved one.
        total = bounds.upper if abs(total - bounds.upper) <= slack else total
        return PlanOutcome(
            total_cost=total,
            lower_bound=min(bounds.lower, total),
            violation_pu=max(each.violation_pu for each in by_node.values()),
            seconds=clock.elapsed_s,
            built=[asdict(order) for order in _orders(study, is_owned)],
            details={name: value for name, value in vars(details).items() if value not in ([], None)},
        )

    def _check(self, points: list[tuple[int, bytes]]) -> Steps[None]:
        """Each point is a system and the options in service."""
        blocks, points = self.study.blocks_of(0), [each for each in dict.fromkeys(points) if each not in self._checked]
        count = max(STEPS_A_TASK // max(block.steps for _, block in blocks), 1)
        shares = [slice(first, first + count) for first in range(0, len(blocks), count)]
        if points:
            done = yield [Task("check_plan", check_blocks, (*point, share)) for point in points for share in shares]
            for at, point in enumerate(points):
                self._checked[point] = Checked.joined(done[at * len(shares) : (at + 1) * len(shares)])

    def _scoped(self, steps: Steps[Result]) -> Steps[Result]:
        """Its tasks see the study within this planner's scope."""
        scope = self.study.scope
        return with_each_task(
            steps, lambda task: replace(task, function=in_scope, arguments=(scope, task.function, *task.arguments))
        )


def problem_key(scope: Scope, variant: Variant) -> str:
    """It is the same for the plans and the coalitions of a study that pose the same problem."""
    arrays = (np.asarray(part).tolist() for part in (variant.probability, variant.is_allowed, variant.settled))
    return digest([scope.redispatches, scope.rating_share, *arrays, variant.risk])


def coalition_problem(study: ExpansionStudy, prepared: Prepared, coalition: int) -> tuple[Scope, Variant]:
    is_available = available(study.roster, coalition, len(study.options) + 1)
    scope = prepared.scope._replace(redispatches=prepared.scope.redispatches and bool(is_available[-1]))
    return scope, Variant(study.tree.probability, prepared.is_kept & is_available[:-1])


def coalition_outcome(study: ExpansionStudy, coalition: int, plan: PlanOutcome | SolveError) -> Outcome:
    if isinstance(plan, SolveError):
        return Outcome(coalition, failure=str(plan))
    details = PlanDetails(**plan.details)
    is_used = np.append(np.any(details.ordered, axis=0), not details.redispatch or np.any(details.redispatch))
    return plan.for_coalition(coalition, users(study.roster, is_used), study.settings.solve.gap)


class CoalitionPlanner:
    """The solver of the study's game where coalitions share no cuts, so that a worker can plan each by itself. `known`
    has the plans that are already proved, by `problem_key`."""

    def __init__(
        self, cache: WorkerCache, prepared: Prepared, known: Mapping[str, PlanOutcome], *, plain: bool
    ) -> None:
        self._cache, self._prepared, self._known, self._plain = cache, prepared, known, plain

    def solve(self, coalition: int, start: bytes | None, part: int = 0) -> Outcome:
        study = self._cache.study
        scope, variant = coalition_problem(study, self._prepared, coalition)
        plan: PlanOutcome | SolveError | None = self._known.get(problem_key(scope, variant))
        try:
            plan = plan or run_here(Planner(study, scope, plain=self._plain).plan(variant), self._cache)
        except SolveError as error:
            plan = error
        return coalition_outcome(study, coalition, plan)


def _solve_or_explain(
    cache: WorkerCache, variant: Variant, starts: Sequence[Flags], plain: bool
) -> tuple[Flags, float, float]:
    try:
        is_owned, cost, bound = solve_whole(cache, variant, starts, plain=plain)
    except Infeasible:
        if cache.study.schedule is None:
            raise
        raise SolveError(_needed_slack(cache.study, variant)) from None
    if cache.study.schedule and not math.isfinite(cost):  # without one, even building nothing is a plan
        raise SolveError("the time limit ran out before any plan was found")
    return is_owned, cost, bound


def _needed_slack(study: ExpansionStudy, variant: Variant) -> str:
    """Slack stays out of a schedule's MILP, where its price would spoil the numerics. It explains an infeasible one."""
    advice = "Offer more options"
    if study.settings.candidates.reduction_rounds:
        advice += " or more rounds of reduction"
    if not study.scope.redispatches:
        advice += ", or plan only with redispatch"
    settings = study.settings.model_copy(update={"solve": study.settings.solve.model_copy(update=SLACK_SEARCH)})
    cache, shed = WorkerCache(replace(study.within(with_slack(study, study.scope)), settings=settings)), []
    try:
        is_serving = in_service(study, solve_whole(cache, variant, [])[0]) > 0
        for node in np.flatnonzero(variant.probability > 0):
            for future, block in cache.study.blocks_of(study.tree.system[node]):
                by_step = operator_of(cache).operate(future, block, is_serving[node]).solved.verified.schedule.shed_mw
                shed += [(mw, block.first_step + at, node) for at, mw in enumerate(np.maximum(by_step, 0.0))]
    except SolveError:
        return f"no plan keeps the limits. {advice}"
    shed_mw, step, node = max(shed, key=lambda each: each[0].sum())
    where = f"step {step} of {study.tree.names[node]} (buses: {some_of(study.network.buses.name[shed_mw > 1e-6], 5)})"
    cause = f"the best plan found would shed {shed_mw.sum():,.1f} MW in {where}"
    return f"these means cannot serve the load: {cause}. {advice}"


def check_blocks(cache: WorkerCache, system: int, serving: bytes, share: slice) -> Checked:
    """The verified operation of some of a system's blocks."""
    study: ExpansionStudy = cache.study
    is_built = np.pad(np.frombuffer(serving, dtype=bool), (0, len(study.existing)), constant_values=True)
    return Checked.joined(
        [
            _checked(cache, future, block, operator_of(cache).operate(future, block, is_built))
            for future, block in study.blocks_of(system)[share]
        ]
    )


def _checked(cache: WorkerCache, future: Future, block: Block, operated: Operated) -> Checked:
    study: ExpansionStudy = cache.study
    measures, hours = operated.measures, operated.problem.hours
    curtailment_cost, gave_way_mwh = 0.0, measures.shortfall_mwh
    stepwise = Stepwise(measures.stored_mwh.sum(axis=1), *np.zeros((3, block.steps, 0)))
    if study.schedule:
        schedule, before = scheduled_flow(study, operator_of(cache).system, future, block)
        change_mw = operated.solved.verified.schedule.power_mw[:, : len(study.supply)] - schedule.output_mw
        cost = hours.weight_h * hours.price[:, : len(study.supply)] * change_mw
        curtailment_cost = float(cost[:, study.schedule.is_renewable].sum())
        short_mw = schedule.min_mw - schedule.output_mw - change_mw
        gave_way_mwh = float(np.sum(hours.weight_h * short_mw * (short_mw > MIN_REDISPATCH_MW)))
        if study.has_detailed_schedule:
            rating_mw = study.network.branches.rating_mva * schedule.rating_factor
            is_balanced = (np.abs(before.imbalance_mw) < MAX_IMBALANCE_MW).all(axis=1, keepdims=True)
            stepwise = stepwise._replace(
                redispatch_mw=np.where(np.abs(change_mw) > MIN_REDISPATCH_MW, change_mw, 0.0),
                loading_before=np.where(is_balanced, np.abs(before.flow_mw) / rating_mw, np.nan),
                loading_after=np.abs(measures.flow_mw[:, : len(study.network.branches)]) / rating_mw,
            )
    lost_load_cost = future.lost_load_price * measures.lost_mwh
    overload_penalty = (hours.overload_price or 0.0) * measures.overload_mwh
    yearly = Yearly(
        operating_cost=measures.cost - lost_load_cost,
        curtailment_cost=curtailment_cost,
        lost_load_cost=lost_load_cost,
        overload_penalty=overload_penalty,
        give_way_penalty=measures.penalty - overload_penalty if measures.shortfall_mwh else 0.0,
        shed_mwh=measures.shed_mwh,
        spilled_mwh=measures.spilled_mwh,
        lost_mwh=measures.lost_mwh,
        overload_mwh=measures.overload_mwh,
        gave_way_mwh=gave_way_mwh,
    )
    expected = Yearly(*(future.probability * each for each in yearly))
    return Checked(expected, stepwise, measures.violation_pu, _peak_loading(study, operated))


def _peak_loading(study: ExpansionStudy, operated: Operated) -> Floats:
    """As a share of the whole rating, with its reinforcements."""
    problem, share = operated.problem, study.settings.security.rating_share
    rating_mw = problem.topology.ratings_pu(problem.size, problem.hours)[0].T * study.grid.base_mva / share
    loading = np.abs(operated.measures.flow_mw) / np.maximum(rating_mw, MIN_REDISPATCH_MW)
    return np.where(problem.topology.is_closed, loading.max(axis=0), np.nan)


def _details(study: ExpansionStudy, variant: Variant, is_owned: Flags, by_node: dict[int, Checked]) -> PlanDetails:
    tree, ordered, nodes = study.tree, orders(study.tree.parent, is_owned), list(by_node)

    def at_all_nodes(values: Sequence[Any] | Floats) -> Floats:
        found = np.full((len(tree), *np.shape(values[0])), math.nan)
        found[nodes] = values
        return found

    yearly = Yearly(*at_all_nodes([each.yearly for each in by_node.values()]).T)
    stepwise = Stepwise(*map(at_all_nodes, zip(*(each.stepwise for each in by_node.values()), strict=True)))
    capital, by_option = study.payments(is_owned)
    recurring = by_option.sum(axis=1)
    present = Yearly(*(study.operation_value * each for each in yearly))
    by_type = np.array([[option.terms.type == name for option in study.options] for name in study.option_types])
    operation = [present.operating_cost - present.curtailment_cost, present.curtailment_cost]
    if not study.schedule:
        operation = [present.operating_cost, present.lost_load_cost, present.overload_penalty]
    cost = np.column_stack([*(capital @ own for own in by_type), recurring, *operation, present.give_way_penalty])

    def by_scenario(by_node: Floats) -> list[float]:
        return [float(at_all_nodes(by_node[nodes])[tree.path(leaf)].sum()) for leaf in tree.leaves]

    def expected(by_node: Floats) -> float:
        return float(variant.probability[nodes] @ by_node[nodes])

    def if_detailed(by_step: Floats) -> Any:
        return by_step.tolist() if study.has_detailed_schedule else []

    return PlanDetails(
        ordered=ordered.astype(float).tolist(),
        in_service=in_service(study, is_owned).tolist(),
        cost=at_all_nodes((variant.probability[:, None] * cost + 0.0)[nodes]).tolist(),
        investment_cost=by_scenario(capital.sum(axis=1) + recurring),
        operating_cost=by_scenario(present.operating_cost),
        lost_load_cost=by_scenario(present.lost_load_cost),
        overload_penalty=by_scenario(present.overload_penalty),
        give_way_penalty=by_scenario(present.give_way_penalty),
        operating_cost_a_year=yearly.operating_cost.tolist(),
        lost_load_cost_a_year=yearly.lost_load_cost.tolist(),
        overload_penalty_a_year=yearly.overload_penalty.tolist(),
        shed_a_year=yearly.shed_mwh.tolist(),
        spilled_a_year=yearly.spilled_mwh.tolist(),
        lost_a_year=yearly.lost_mwh.tolist(),
        overload_a_year=yearly.overload_mwh.tolist(),
        gave_way_a_year=yearly.gave_way_mwh.tolist(),
        stored=stepwise.stored_mwh.tolist(),
        redispatch=if_detailed(stepwise.redispatch_mw),
        loading_before=if_detailed(stepwise.loading_before),
        loading_after=if_detailed(stepwise.loading_after),
        peak_loading=at_all_nodes([each.peak_loading for each in by_node.values()]).tolist()
        if study.settings.kind == "multi-stage"
        else [],
        expected_operating_cost=expected(present.operating_cost),
        expected_lost_load_cost=expected(present.lost_load_cost),
        expected_overload_penalty=expected(present.overload_penalty),
        expected_give_way_penalty=expected(present.give_way_penalty),
    )


def _orders(study: ExpansionStudy, is_owned: Flags) -> list[Order]:
    tree, found = study.tree, []
    for node, at in np.argwhere(orders(tree.parent, is_owned)):
        option = study.options[at]
        what = option.terms.in_words() + (f", {km:.1f} km" if (km := option.terms.length_km) else "")
        costs = float(study.capital[node, at]), float(study.cost_per_year[node, at])
        found.append(Order(tree.names[node], int(tree.epoch[node]) + 1, option.name, option.terms.type, what, *costs))
    return found
