"""Planning on a scenario tree: the stochastic plan, and those that show what flexibility and foresight are worth."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ....cases.studies.scenario_tree.study import TreeStudy, load_tree
from ...games.game import Quantity
from ...store.plans import PlanLayout, Variable
from . import figures as drawings
from . import tables as report
from .tables import DETERMINISTIC, FIXED_ROOT, INFLEXIBLE, STOCHASTIC

if TYPE_CHECKING:
    from ...runs.run import Run

load = load_tree
findings, tables, figures = report.findings, report.tables, drawings.figures


def describe(study: TreeStudy) -> dict[str, Any]:
    steps, outages = sum(block.steps for block in study.time.blocks), study.outage_count
    return {
        "method": study.settings.solve.method,
        "nodes": len(study.tree),
        "scenarios": len(study.tree.leaves),
        "blocks": len(study.time.blocks),
        "steps": steps,
        "outages": outages,
        "binaries": len(study.tree) * len(study.assets),
        "post_fault_points": len(study.tree) * steps * outages,
        "plans": len(_layout(study).titles),
        "players": list(study.roster.names) or None,
    }


def values_are(_study: dict[str, Any]) -> str:
    return "Each plan's cost includes that of what it builds, so every value is after an asset's own cost."


def solve(study: TreeStudy, run: "Run") -> None:
    from ....solvers.studies.scenario_tree.variant import Variant
    from ...runs.plans import PlanRunner
    from .search import TreeSearch

    plans, layout, tree = PlanRunner(run, study), _layout(study), study.tree
    plans.announce(layout)
    search, everything = TreeSearch(study, plans, plain=run.plain), np.ones(len(study.assets), dtype=bool)
    # Each plan starts from those with less freedom, so that their costs are in order whatever the gap.
    if INFLEXIBLE in layout.titles:
        search.plan(INFLEXIBLE, Variant(tree.probability, study.acts_on("rating")))
    search.plan(STOCHASTIC, Variant(tree.probability, everything))
    for leaf in tree.leaves:
        if (name := DETERMINISTIC.format(tree.names[leaf])) in layout.titles:
            outcome = search.plan(name, Variant(np.isin(range(len(tree)), tree.path(leaf)) + 0.0, everything))
            if (name := FIXED_ROOT.format(tree.names[leaf])) in layout.titles and outcome.failure is None:
                search.plan(name, Variant(tree.probability, everything, np.array(outcome.details["ordered"][0]) > 0))
    plans.play("Game among the assets", Quantity("expected cost", layout.units), lambda _: search, in_driver=True)


def _layout(study: TreeStudy) -> PlanLayout:
    tree, compare, currency = study.tree, set(study.settings.compare), study.settings.currency
    scenarios = [tree.names[leaf] for leaf in tree.leaves]
    titles = {STOCHASTIC: "Stochastic plan"}
    if "inflexible" in compare and not study.acts_on("rating").all():
        titles[INFLEXIBLE] = "Stochastic plan with upgrades only"
    if len(scenarios) > 1 and compare & {"deterministic", "fixed-root"}:
        titles |= {DETERMINISTIC.format(name): f"Plan if {name} were certain" for name in scenarios}
    if len(scenarios) > 1 and "fixed-root" in compare:
        titles |= {FIXED_ROOT.format(name): f"Plan that starts as if {name} were certain" for name in scenarios}
    labels: dict[str, list[Any]] = {
        "node": list(tree.names),
        "scenario": scenarios,
        "asset": [asset.name for asset in study.assets],
        "step": list(range(1, 1 + sum(block.steps for block in study.time.blocks))),
    }
    variables = {
        "ordered": Variable(("node", "asset"), "1", "1 where the asset is ordered"),
        "investment_cost": Variable(("scenario",), currency, "present cost of the scenario's assets"),
        "operating_cost": Variable(("scenario",), currency, "present cost of the scenario's operation"),
        "operating_cost_a_year": Variable(("node",), currency, "cost of a year's operation"),
        "lost_load_cost": Variable(
            ("scenario",), currency, "present cost of the load expected to be lost after outages"
        ),
        "lost_load_cost_a_year": Variable(("node",), currency, "a year's cost of that load"),
        "overload_penalty": Variable(("scenario",), currency, "present penalty on overloads after outages"),
        "overload_penalty_a_year": Variable(("node",), currency, "a year's penalty"),
        "shed_a_year": Variable(("node",), "MWh", "load shed in a year"),
        "lost_a_year": Variable(("node",), "MWh", "further load expected to be lost after outages in a year"),
        "overload_a_year": Variable(("node",), "MWh", "the branches' largest overloads after outages, over a year"),
        "gave_way_a_year": Variable(("node",), "MWh", "how far least outputs give way in a year"),
        "spilled_a_year": Variable(("node",), "MWh", "renewable output spilled in a year"),
        "stored": Variable(("node", "step"), "MWh", "energy in all stores, block after block"),
    }
    facts = {
        "parent": tree.parent.tolist(),
        "epoch": tree.epoch.tolist(),
        "probability": tree.probability.tolist(),
        "leaves": tree.leaves,
        "sites": {asset.name: list(asset.buses) for asset in study.assets},
    }
    return PlanLayout(titles, STOCHASTIC, currency, labels, variables, facts)
