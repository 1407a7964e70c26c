"""What to build and when: the main plan, those that it is compared with, and the game among the options."""

from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ....cases.arrays import Flags
from ....cases.studies.expansion.pool import is_transformer, pair_count
from ....cases.studies.expansion.study import CVAR, LEAST_REGRET, ExpansionStudy, Scope, load_expansion
from ....solvers.outcome import Outcome, PlanOutcome, SolveError, gap_between
from ....solvers.studies.expansion import PlanDetails, Snapshots
from ....solvers.tasks import Steps
from ...formatting import number
from ...games.game import Quantity
from ...store.plans import PlanLayout, Variable, record_name
from . import figures as drawings
from . import tables as report
from .tables import (
    DETERMINISTIC,
    FIXED_ROOT,
    INFLEXIBLE,
    INFLEXIBLE_NO_REDISPATCH,
    MYOPIC,
    MYOPIC_BASE,
    NO_OUTAGES,
    NO_REDISPATCH,
    RATING_SHARE,
    Facts,
)

if TYPE_CHECKING:
    from ....solvers.studies.expansion.planner import Planner
    from ....solvers.studies.expansion.preparation import Prepared
    from ....solvers.studies.expansion.risk import Risk
    from ....solvers.studies.expansion.variant import Variant
    from ...runs.plans import PlanRunner, PlanSearch
    from ...runs.run import Run

BINDING_LIST = "binding-limits"
CIRCUIT_COLUMNS = (
    *("name", "type", "from_bus", "to_bus", "x_pu", "rating_mva", "emergency_rating_mva", "angle_max_deg", "count"),
    *("capital_cost", "second_capital_cost", "capital_cost_per_km", "capital_cost_per_mw", "length_km"),
    *("upkeep_per_year", "cost_per_year", "cost_per_km_year", "build_epochs", "commissioning_year", "lifetime_years"),
    *("circuits_per_tower", "excludes"),
)
MONEY, PERIOD = "money", "period"
"""They stand for the study's currency, and for its dimension "node" or "stage"."""
VARIABLES = {
    "ordered": Variable((PERIOD, "asset"), "1", "1 where the option is ordered"),
    "in_service": Variable((PERIOD, "asset"), "1", "1 where the option is in service"),
    "cost": Variable((PERIOD, "cost_type"), MONEY, "present cost, times the probability"),
    "investment_cost": Variable(("scenario",), MONEY, "present cost of the scenario's options"),
    "operating_cost": Variable(("scenario",), MONEY, "present cost of the scenario's operation"),
    "lost_load_cost": Variable(("scenario",), MONEY, "present cost of the load expected to be lost after outages"),
    "overload_penalty": Variable(("scenario",), MONEY, "present penalty on overloads after outages"),
    "give_way_penalty": Variable(("scenario",), MONEY, "present penalty on falling short of least outputs"),
    "operating_cost_a_year": Variable((PERIOD,), MONEY, "cost of a year's operation"),
    "lost_load_cost_a_year": Variable((PERIOD,), MONEY, "a year's cost of the load lost after outages"),
    "overload_penalty_a_year": Variable((PERIOD,), MONEY, "a year's penalty on overloads"),
    "shed_a_year": Variable((PERIOD,), "MWh", "load shed in a year"),
    "lost_a_year": Variable((PERIOD,), "MWh", "further load expected to be lost after outages in a year"),
    "overload_a_year": Variable((PERIOD,), "MWh", "the branches' largest overloads after outages, over a year"),
    "gave_way_a_year": Variable((PERIOD,), "MWh", "how far least outputs give way in a year"),
    "spilled_a_year": Variable((PERIOD,), "MWh", "renewable output spilled in a year"),
    "stored": Variable((PERIOD, "step"), "MWh", "energy in all stores, block after block"),
    "redispatch": Variable((PERIOD, "snapshot", "unit"), "MW", "change from the schedule"),
    "loading_before": Variable((PERIOD, "snapshot", "branch"), "1", "scheduled flow in today's grid, over the rating"),
    "loading_after": Variable((PERIOD, "snapshot", "branch"), "1", "flow under the plan, over the rating"),
    "peak_loading": Variable(
        (PERIOD, "circuit"), "1", "highest flow of each existing and new circuit, over its rating"
    ),
}
"""The arrays among a plan's `PlanDetails`."""

load = load_expansion
findings, tables, figures = report.findings, report.tables, drawings.figures


class Wanted(NamedTuple):
    """A plan, by how it differs from the main one."""

    title: str
    is_inflexible: bool = False
    keeps_schedule: bool = False
    is_myopic: bool = False
    certain_leaf: int | None = None
    root_from: str | None = None
    """The plan whose first orders it copies."""
    rating_share: float | None = None
    """What takes the place of the outages."""
    risk: str | None = None

    @property
    def turn(self) -> int:
        """A plan may start from those of earlier turns, or need their results."""
        return 0 if self.rating_share else 2 if self.root_from or self.risk else 1

    def can_build(self, other: "Wanted") -> bool:
        """Whether the other plan is feasible for this one too, at the same cost."""
        is_free = not self.is_myopic and self.certain_leaf is None and not (self.root_from or self.risk)
        is_wider = self.is_inflexible <= other.is_inflexible and self.keeps_schedule <= other.keeps_schedule
        return is_free and is_wider and other.certain_leaf is None and self.rating_share == other.rating_share


def describe(study: ExpansionStudy) -> dict[str, Any]:
    network, tree, is_line = study.network, study.tree, ~is_transformer(study.network)
    steps = study.settings.snapshots and (len(study.given_snapshots) or study.settings.snapshots.count)
    found = {
        "method": study.method,
        f"{_period(study)}s": len(tree),
        "scenarios": len(tree.leaves),
        "blocks": steps or len(study.blocks_of(0)),
        "steps": steps or study.step_count,
        "outages": len(study.outages),
        "binaries": len(tree) * len(study.options),
        "post_fault_points": len(tree) * (steps or study.step_count) * len(study.outages),
        "candidates": len(_circuit_entries(study)),
        "plans": len(_wanted(study)),
        "players": list(study.players) or None,
    }
    if study.settings.candidates.lines:
        corridors = sum(bool(is_line[circuits[0]]) for circuits in network.corridors.values())
        found |= {"lines": int(is_line.sum()), "line_corridors": corridors, "bus_pairs": pair_count(network)}
    return found


def values_are(_study: dict[str, Any]) -> str:
    return "Each plan's cost includes that of what it builds, so every value is after an option's own cost."


def solve(study: ExpansionStudy, run: "Run") -> None:
    from ....solvers.studies.expansion.planner import CoalitionPlanner
    from ....solvers.studies.expansion.preparation import prepare
    from ...runs.plans import PlanRunner

    plans, wanted = PlanRunner(run, study), _wanted(study)
    plans.announce(_layout(study, plans))
    prepared = plans.prepare("Choosing snapshots and candidates", prepare(study))
    plans.announce(layout := _layout(study, plans))
    if prepared is None:
        return
    search, outcomes = Search(study, prepared, plans, plain=run.plain), dict[str, PlanOutcome]()
    # Benders learns from each plan for the next, and starts from those with less freedom. Monoliths run side by side.
    in_order = sorted(wanted, key=lambda name: (wanted[name].turn, not wanted[name].is_inflexible))
    is_shared = study.method == "benders" and not run.plain
    rounds = [[name for name in in_order if wanted[name].turn == turn] for turn in range(3)]
    for names in [[name] for name in in_order] if is_shared else rounds:
        outcomes |= search.find({name: wanted[name] for name in names}, outcomes)
    _adopt_better_plans(plans, wanted, outcomes)
    on_workers = partial(CoalitionPlanner, prepared=prepared, known=search.proved, plain=run.plain)
    cost = Quantity("expected cost" if len(study.tree.leaves) > 1 else "present cost", layout.units)
    plans.play("Game among the options", cost, (lambda _: search) if is_shared else on_workers, in_driver=is_shared)


class Search:
    """The plans of a run. Each one's bounds, and the cuts that all share, are saved at each iteration."""

    def __init__(self, study: ExpansionStudy, prepared: "Prepared", plans: "PlanRunner", *, plain: bool) -> None:
        from ....solvers.studies.expansion.archive import Trial

        self._study, self._prepared, self._plans, self._starts = study, prepared, plans, list[Flags]()
        self.proved: dict[str, PlanOutcome] = {}
        self._plain, self._planners = plain, dict[Scope, "Planner"]()
        self._archive = self._planner(prepared.scope).archive
        batches = [name for name in plans.records.names() if name.startswith("cuts-")]
        for name in batches:
            for trial in plans.records.get(name) or ():
                self._archive.add(Trial.from_json(trial))
        self._archive.restore_limits(plans.records.get(BINDING_LIST) or [])
        self._saved_trials, self._saved_batches = len(self._archive.trials), len(batches)

    def find(self, wanted: dict[str, Wanted], earlier: dict[str, PlanOutcome]) -> dict[str, PlanOutcome]:
        """Side by side. Each plan is a start for those of later calls."""
        from ....solvers.studies.expansion.planner import problem_key
        from ....solvers.studies.expansion.variant import Variant

        tree, searches, keys = self._study.tree, dict[str, "PlanSearch"](), {}
        for name, plan in wanted.items():
            scope = self._prepared.scope._replace(redispatches=False) if plan.keeps_schedule else self._prepared.scope
            scope = scope._replace(rating_share=plan.rating_share)
            variant = Variant(
                tree.probability, self._prepared.is_kept & ~(self._study.is_flexible & plan.is_inflexible)
            )
            if plan.certain_leaf is not None:
                variant = replace(variant, probability=np.isin(range(len(tree)), tree.path(plan.certain_leaf)) + 0.0)
            if plan.root_from is not None:
                if earlier[plan.root_from].failure:
                    continue
                variant = replace(variant, settled=self._ownership(earlier[plan.root_from])[:1])
                if (stored := self._plans.stored(name)) and (self._ownership(stored)[:1] != variant.settled).any():
                    self._plans.keep(name, None)  # a longer search has changed the plan whose first orders it copies
            if plan.risk:
                if not (risk := self._risk(name, plan.risk, earlier)):
                    continue
                variant = replace(variant, risk=risk)
            if plan.is_myopic:
                steps = self._planner(scope).plan_myopically(variant.is_allowed)
            else:
                steps, keys[name] = self._steps(name, scope, variant), problem_key(scope, variant)
            if plan.risk == LEAST_REGRET:
                steps = _no_surer_than(max(each.gap for each in self._certain(earlier)), steps)
            searches[name] = _afresh(self._also_under_outages(steps) if plan.rating_share else steps)
        outcomes = self._plans.find(searches)
        self._starts += [self._ownership(each) for each in outcomes.values() if each.failure is None]
        gap = self._study.settings.solve.gap
        self.proved |= {key: outcomes[name] for name, key in keys.items() if outcomes[name].is_within(gap)}
        return outcomes

    def solve(self, coalition: int, start: bytes | None, part: int = 0) -> Outcome:
        """As the solver of the study's game."""
        from ....solvers.studies.expansion.planner import coalition_outcome, coalition_problem

        problem = coalition_problem(self._study, self._prepared, coalition)
        if isinstance(plan := self._plans.attempt(self._steps(f"coalition {coalition}", *problem)), PlanOutcome):
            self._starts.append(self._ownership(plan))
        return coalition_outcome(self._study, coalition, plan)

    def _planner(self, scope: Scope) -> "Planner":
        from ....solvers.studies.expansion.planner import Planner

        if scope not in self._planners:
            self._planners[scope] = Planner(self._study, scope, plain=self._plain)
        return self._planners[scope]

    def _certain(self, earlier: dict[str, PlanOutcome]) -> list[PlanOutcome]:
        return [earlier[DETERMINISTIC.format(self._study.tree.names[leaf])] for leaf in self._study.tree.leaves]

    def _risk(self, name: str, which: str, earlier: dict[str, PlanOutcome]) -> "Risk | None":
        """None if a plan that it needs has failed. A stored plan for another risk is dropped."""
        from ....solvers.studies.expansion.risk import Risk

        probability = self._study.tree.probability[self._study.tree.leaves]
        risk = Risk(self._study.settings.cvar_share, (0.0,) * len(probability))
        if which == LEAST_REGRET:
            if any(each.failure for each in self._certain(earlier)):
                return None
            risk = Risk.of_regret(probability, np.array([each.total_cost for each in self._certain(earlier)]))
        if (stored := self._plans.stored(name)) and PlanDetails(**stored.details).risk != [risk.tail, *risk.offsets]:
            self._plans.keep(name, None)
        return risk

    def _also_under_outages(self, steps: Steps[PlanOutcome]) -> Steps[PlanOutcome]:
        outcome = yield from steps
        try:
            cost = yield from self._planner(self._prepared.scope).price(self._ownership(outcome))
        except SolveError as error:
            return replace(outcome, details=outcome.details | {"failure_under_outages": str(error)})
        return replace(outcome, details=outcome.details | {"cost_under_outages": cost})

    def _ownership(self, outcome: PlanOutcome) -> Flags:
        tree, ordered = self._study.tree, np.array(PlanDetails(**outcome.details).ordered) > 0
        return np.array([ordered[tree.path(node)].any(axis=0) for node in range(len(tree))])

    def _steps(self, name: str, scope: Scope, variant: "Variant") -> Steps[PlanOutcome]:
        """Variants that pose the same problem share their bounds."""
        from ....solvers.studies.expansion.benders import Bounds
        from ....solvers.studies.expansion.planner import problem_key

        records, key = self._plans.records, record_name("bounds", problem_key(scope, variant))
        bounds = Bounds(**(records.get(key) or {}))
        if bounds.is_owned is not None:
            bounds = replace(bounds, is_owned=np.array(bounds.is_owned, dtype=bool))

        def save() -> None:
            self._save_archive()
            records.put(key, vars(bounds) | {"is_owned": np.asarray(bounds.is_owned).tolist()})
            records.put(record_name("search", name), {"bounds": bounds.history})
            gap = gap_between(bounds.upper, bounds.lower)
            self._plans.tell(f"{name}: iteration {len(bounds.history)}, cost {number(bounds.upper)}, gap {gap:.3%}")

        outcome = yield from self._planner(scope).plan(variant, bounds, self._starts, save)
        save()
        return outcome

    def _save_archive(self) -> None:
        if new := self._archive.trials[self._saved_trials :]:
            self._plans.records.put(f"cuts-{self._saved_batches:06}", [trial.as_json() for trial in new])
            self._plans.records.put(BINDING_LIST, self._archive.limits_as_json())
            self._saved_trials, self._saved_batches = len(self._archive.trials), self._saved_batches + 1


def _afresh(steps: Steps[PlanOutcome]) -> "PlanSearch":
    """It needs no earlier outcome, since the bounds are stored apart."""
    return lambda _: steps


def _no_surer_than(gap: float, steps: Steps[PlanOutcome]) -> Steps[PlanOutcome]:
    """A regret is only as sure as the plans that it is measured from."""
    outcome = yield from steps
    bound = outcome.total_cost - gap * max(abs(outcome.total_cost), 1.0)
    return replace(outcome, lower_bound=min(outcome.lower_bound, bound))


def _adopt_better_plans(plans: "PlanRunner", wanted: dict[str, Wanted], outcomes: dict[str, PlanOutcome]) -> None:
    """Within the gap, a plan with less freedom may end up cheaper than one that could build the same."""
    for name, own in outcomes.items():
        rivals = [each for other, each in outcomes.items() if wanted[name].can_build(wanted[other])]
        if cheaper := [each for each in rivals if each.total_cost < own.total_cost]:
            best = min(cheaper, key=lambda each: each.total_cost)
            details = best.details | {"bounds": PlanDetails(**own.details).bounds, "risk": [], "risk_gap": 0.0}
            bound = min(own.lower_bound, best.total_cost)
            plans.keep(name, replace(best, lower_bound=bound, seconds=own.seconds, details=details))


def _wanted(study: ExpansionStudy) -> dict[str, Wanted]:
    """By name, with the main plan first. A comparison that would repeat another plan is left out."""
    tree, compare, schedule = study.tree, set(study.settings.compare), study.settings.schedule
    main, title = ("multi-stage", "Plan") if _period(study) == "stage" else ("stochastic", "Stochastic plan")
    wanted, inflexible = {main: Wanted(title)}, f"{title} with circuits and reinforcements only"
    has_choice, redispatches = study.is_flexible.any(), schedule is not None and schedule.redispatch
    if INFLEXIBLE in compare and has_choice:
        wanted[INFLEXIBLE] = Wanted(inflexible, is_inflexible=True)
    if NO_REDISPATCH in compare and redispatches:
        wanted[NO_REDISPATCH] = Wanted(f"{title} without redispatch", keeps_schedule=True)
    if INFLEXIBLE_NO_REDISPATCH in compare and (has_choice or redispatches):
        wanted[INFLEXIBLE_NO_REDISPATCH] = Wanted(f"{inflexible}, without redispatch", True, True)
    if MYOPIC in compare and len(tree) > 1:
        wanted[MYOPIC] = Wanted(f"{title} that never looks ahead", is_myopic=True)
    if MYOPIC_BASE in compare and len(tree) > 1:
        wanted[MYOPIC_BASE] = Wanted(f"{inflexible}, without redispatch, that never looks ahead", True, True, True)
    if NO_OUTAGES in compare:
        wanted[NO_OUTAGES] = Wanted(f"{title} without outages", rating_share=study.settings.security.rating_share)
    if RATING_SHARE in compare:
        rule = f"{100 * study.stand_in_share:g}% of the ratings"
        wanted[RATING_SHARE] = Wanted(f"{title} with {rule} in place of outages", rating_share=study.stand_in_share)
    if len(tree.leaves) == 1:
        return wanted
    if LEAST_REGRET in compare:
        wanted[LEAST_REGRET] = Wanted("Plan that minimises the worst regret", risk=LEAST_REGRET)
    if CVAR in compare:
        wanted[CVAR] = Wanted(
            f"Plan that minimises the CVaR of the dearest {100 * study.settings.cvar_share:g}%", risk=CVAR
        )
    for leaf in tree.leaves if compare & {"deterministic", "fixed-root", LEAST_REGRET} else ():
        name, certain = tree.names[leaf], DETERMINISTIC.format(tree.names[leaf])
        wanted[certain] = Wanted(f"Plan if {name} were certain", certain_leaf=leaf)
        if "fixed-root" in compare:
            wanted[FIXED_ROOT.format(name)] = Wanted(f"Plan that starts as if {name} were certain", root_from=certain)
    return wanted


def _period(study: ExpansionStudy) -> str:
    return "stage" if study.settings.kind == "multi-stage" else "node"


def _circuit_entries(study: ExpansionStudy) -> list[dict[str, Any]]:
    """The keys of each entry that offers new circuits."""
    circuits = (option.terms for option, flag in zip(study.options, study.acts_on("topology"), strict=True) if flag)
    entries = {terms.name: vars(terms) for terms in circuits}.values()
    return [
        each | {"excludes": "; ".join(names)} if isinstance(names := each["excludes"], list) else each
        for each in entries
    ]


def _layout(study: ExpansionStudy, plans: "PlanRunner") -> PlanLayout:
    """With the snapshots, once they are chosen."""
    settings, network, tree, period, wanted = study.settings, study.network, study.tree, _period(study), _wanted(study)
    stored = plans.records.get("snapshots")
    steps = Snapshots(**stored).steps if stored else [step for step, _ in study.given_snapshots]
    if settings.stop_after == "pool":
        steps = []
    step_count = len(steps) * max(len(settings.scenarios), 1) if settings.snapshots else study.step_count
    labels: dict[str, list[Any]] = {
        period: [stage.year for stage in settings.stages if period == "stage"] or list(tree.names),
        "scenario": [tree.names[leaf] for leaf in tree.leaves],
        "asset": [option.name for option in study.options],
        "cost_type": study.cost_types,
        "step": list(range(1, 1 + step_count)),
    }
    if study.has_detailed_schedule:
        labels["snapshot"], labels["unit"] = [step + 1 for step in steps], study.supply.name.tolist()
        labels["branch"] = [network.branch_label(branch) for branch in range(len(network.branches))]
    if period == "stage":
        existing = [network.branch_label(branch) for branch in range(len(network.branches))]
        labels["circuit"] = [*existing, *study.grid.branches.name[len(existing) :].tolist()]
    variables = {}
    for name, (dimensions, units, meaning) in VARIABLES.items():
        if set(dimensions := tuple(period if each == PERIOD else each for each in dimensions)) <= set(labels):
            variables[name] = Variable(dimensions, settings.currency if units == MONEY else units, meaning)
    entries = _circuit_entries(study)
    facts = Facts(
        sites={option.name: list(map(int, option.buses)) for option in study.options},
        parent=tree.parent.tolist(),
        epoch=tree.epoch.tolist(),
        probability=tree.probability.tolist(),
        leaves=tree.leaves,
        lines=[option.name for option, flag in zip(study.options, study.is_flexible, strict=True) if not flag],
        rating_share=settings.security.rating_share,
        cvar_share=settings.cvar_share,
        circuit_ends=np.column_stack([study.grid.from_index, study.grid.to_index]).tolist()
        if period == "stage"
        else [],
        unit_buses=study.supply.bus.tolist() if study.has_detailed_schedule else [],
        is_reduced=settings.candidates.reduction_rounds > 0 and settings.stop_after in (None, "reduction"),
        candidates={
            key: [entry.get(key) for entry in entries]
            for key in CIRCUIT_COLUMNS
            if any(each[key] != 2 if key == "circuits_per_tower" else each[key] for each in entries)
        },
    )
    titles = {} if settings.stop_after else {name: plan.title for name, plan in wanted.items()}
    return PlanLayout(titles, next(iter(wanted)), settings.currency, labels, variables, asdict(facts))
