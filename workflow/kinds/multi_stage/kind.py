"""Multi-stage expansion: the steps before the MILP, and then the portfolios side by side."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ....cases.studies.multi_stage.loading import load_multi_stage
from ....cases.studies.multi_stage.pool import is_transformer, pair_count
from ....cases.studies.multi_stage.study import MultiStageStudy
from ....solvers.tasks import Task, one
from ...games.game import Quantity
from ...store.plans import PlanLayout, Variable
from . import figures as drawings
from . import tables as report

if TYPE_CHECKING:
    from ....solvers.outcome import PlanOutcome
    from ....solvers.studies.multi_stage.problem import Scope
    from ...runs.plans import PlanRunner
    from ...runs.run import Run

TITLES = {
    "circuits": "Plan with new circuits only",
    "redispatch": "Plan with circuits and redispatch",
    "phase-shifters": "Plan with circuits and phase shifters",
    "both": "Plan with circuits, phase shifters and redispatch",
}
CANDIDATE_COLUMNS = (
    "name",
    "from_bus",
    "to_bus",
    "x_pu",
    "rating_mw",
    "cost",
    "second_cost",
    "circuits",
    "angle_max_deg",
    "length_km",
)

load = load_multi_stage
findings, tables, figures = report.findings, report.tables, drawings.figures


def describe(study: MultiStageStudy) -> dict[str, Any]:
    network, is_line = study.network, ~is_transformer(study.network)
    return {
        "stages": len(study.years),
        "steps": study.time.profiles.steps,
        "lines": int(is_line.sum()),
        "line_corridors": sum(bool(is_line[site[0]]) for site in network.corridors.values()),
        "bus_pairs": pair_count(network),
        "candidates": len(study.candidates),
        "phase_shifter_sites": len(study.shifter_sites),
        "portfolios": study.portfolios,
        "players": list(study.roster.names) or None,
    }


def values_are(_study: dict[str, Any]) -> str:
    return "Each plan's cost includes that of what it builds, so every value is after an asset's own cost."


def solve(study: MultiStageStudy, run: "Run") -> None:
    from ....solvers.studies.multi_stage.planner import CoalitionPlanner, plan_all_stages, plan_myopically
    from ....solvers.studies.multi_stage.preparation import prepare
    from ...runs.plans import PlanRunner, PlanSearch

    plans = PlanRunner(run, study)
    plans.announce(_layout(study, plans))
    scope = plans.prepare("Choosing snapshots and candidates", prepare(study))
    plans.announce(layout := _layout(study, plans))
    if scope is None:
        return
    scopes = {name: replace(scope, is_allowed=scope.is_allowed & study.assets_of(name)) for name in study.portfolios}

    def search(name: str, scope: "Scope") -> PlanSearch:
        return lambda earlier: one(Task(f"plan_{name.replace('-', '_')}", plan_all_stages, (scope, earlier)))

    searches: dict[str, PlanSearch] = {name: search(name, scopes[name]) for name in study.portfolios}
    if (myopic := report.MYOPIC.format(layout.main)) in layout.titles:
        searches[myopic] = lambda _: one(Task("plan_myopically", plan_myopically, (scopes[study.portfolios[-1]],)))
    _adopt_better_plans(plans, plans.find(searches), myopic, layout.main)
    plans.play("Expansion game", Quantity("present cost", layout.units), partial(CoalitionPlanner, scope=scope))


def _adopt_better_plans(plans: "PlanRunner", outcomes: "dict[str, PlanOutcome]", myopic: str, main: str) -> None:
    """Within the gap, a narrower portfolio may end with the cheaper plan, which the wider one can build as well."""
    pairs = [("circuits", "redispatch"), ("circuits", "phase-shifters"), ("circuits", "both"), ("redispatch", "both")]
    for narrow, wide in [*pairs, ("phase-shifters", "both"), (myopic, main)]:
        if {narrow, wide} <= set(outcomes) and outcomes[narrow].total_cost < outcomes[wide].total_cost:
            bound = min(outcomes[wide].lower_bound, outcomes[narrow].total_cost)
            outcomes[wide] = replace(outcomes[narrow], lower_bound=bound, seconds=outcomes[wide].seconds)
            plans.keep(wide, outcomes[wide])


def _layout(study: MultiStageStudy, plans: "PlanRunner") -> PlanLayout:
    """With the snapshots, once they are chosen."""
    settings, network, main = study.settings, study.network, study.portfolios[-1]
    titles: dict[str, str] = {name: TITLES[name] for name in study.portfolios}
    if settings.myopic and len(study.years) > 1:
        titles[report.MYOPIC.format(main)] = f"{TITLES[main]}, stage by stage"
    snapshots = (settings.stop_after != "pool" and plans.records.get("snapshots")) or {"steps": []}
    steps = np.array(snapshots["steps"], dtype=np.int64)
    labels: dict[str, list[Any]] = {
        "stage": study.years,
        "snapshot": (steps + 1).tolist(),
        "asset": [*study.candidates.name.tolist(), *(shifter.name for shifter in study.shifters)],
        "cost_type": ["circuits", "phase shifters", "upkeep", "redispatch", "curtailment"],
        "unit": study.supply.name.tolist(),
        "branch": [network.branch_label(branch) for branch in range(len(network.branches))],
    }
    by_branch = ("stage", "snapshot", "branch")
    variables = {
        "in_service": Variable(("stage", "asset"), "1", "new circuits, or 1 for a phase shifter"),
        "cost": Variable(("stage", "cost_type"), settings.currency, "present cost"),
        "gave_way_a_year": Variable(("stage",), "MWh", "how far least outputs give way in a year of the snapshots"),
        "redispatch": Variable(("stage", "snapshot", "unit"), "MW", "change from the schedule"),
        "loading_before": Variable(by_branch, "1", "scheduled flow on the unexpanded grid, over the rating"),
        "loading_after": Variable(by_branch, "1", "flow under the plan, over the rating"),
    }
    schedules = [study.schedule(stage, steps) for stage in range(len(study.years))]
    facts = {
        "security_factor": settings.security_factor,
        "is_reduced": settings.candidates.reduction_rounds > 0,
        "candidates": {name: getattr(study.candidates, name).tolist() for name in CANDIDATE_COLUMNS},
        "sites": dict(
            zip(
                labels["asset"],
                [*study.candidates.ends(network), *(network.ends_of(site[0]) for site in study.shifter_sites)],
                strict=True,
            )
        ),
        "schedule_mw": [np.column_stack([each.output_mw, each.export_mw]).tolist() for each in schedules],
    }
    return PlanLayout({} if settings.stop_after else titles, main, settings.currency, labels, variables, facts)
