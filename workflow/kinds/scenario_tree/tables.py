"""A scenario tree's results in words and tables."""

import math

import numpy as np

from ....cases.arrays import Floats
from ...formatting import amount, number
from ...report.plans import built_tables, giving_way, headline, plans_table, with_bounds
from ...report.tables import Cell, Table
from ...store.plans import PlanResults
from ...store.results import Results

STOCHASTIC, INFLEXIBLE, DETERMINISTIC, FIXED_ROOT = "stochastic", "inflexible", "deterministic {}", "fixed-root {}"
OPTION_VALUE = "option value of the flexible assets"
STOCHASTIC_VALUE = "value of the stochastic solution"
FORESIGHT_VALUE = "value of perfect foresight"
COSTS = {
    "investment_cost": "investment",
    "operating_cost": "operation",
    "lost_load_cost": "expected lost load",
    "overload_penalty": "overload penalty",
}


def findings(results: Results) -> list[str]:
    if (plans := results.plans) is None:
        return []
    sentences, nodes = headline(plans, "an expected present cost"), plans.layout.labels["node"]
    if plans.main:
        shed = zip(nodes, plans.main.details["shed_a_year"], strict=True)
        if places := [f"{number(mwh)} MWh a year at {node}" for node, mwh in shed if mwh > 0]:
            sentences.insert(0, f"WARNING: the plan SHEDS LOAD: {', '.join(places)}.")
        sentences += _shortfalls(plans)
        now = [item["asset"] for item in plans.main.built if item["epoch"] == 1]
        sentences.append(f"Its orders now: {', '.join(now) or 'none'}.")
    return sentences + [
        f"The {name} is {with_bounds(value, plans.layout.units)}." for name, value in _values(plans).items()
    ]


def _shortfalls(plans: PlanResults) -> list[str]:
    assert plans.main is not None
    details, units, sentences = plans.main.details, plans.layout.units, []
    if cost := details.get("expected_lost_load_cost"):
        sentences.append(f"Of that, {amount(cost, units)} is for load that is expected to be lost after outages.")
    if penalty := details.get("expected_overload_penalty"):
        rest = amount(plans.main.total_cost - penalty, units)
        sentences.append(
            f"Of that, {amount(penalty, units)} is the penalty on overloads after outages, which steers the plan and "
            f"is nobody's money. Without it, the cost is {rest}."
        )
    return sentences + giving_way(plans, [f"at {node}" for node in plans.layout.labels["node"]])


def tables(results: Results) -> list[Table]:
    if (plans := results.plans) is None:
        return []
    units = plans.layout.units
    values: list[tuple[Cell, ...]] = [(name, *value) for name, value in _values(plans).items()]
    header = ("difference", f"value ({units})", f"at least ({units})", f"at most ({units})")
    by_scenario = "Its present costs by scenario" + ("" if plans.main else ": none yet")
    return [
        *built_tables(plans, "The plan, by the node at which each asset is ordered"),
        _costs(plans, [STOCHASTIC], "scenarios", by_scenario, is_shown=True),
        *_nodes(plans),
        *_regret(plans),
        *([Table("values", "Differences, with the bounds that the gaps leave", header, values)] if values else []),
        plans_table(plans),
        _costs(plans, list(plans.usable), "scenarios_by_plan", "Each plan's present costs by scenario", is_shown=False),
    ]


def _probabilities(plans: PlanResults) -> dict[str, float]:
    facts = plans.layout.facts
    return {
        name: facts["probability"][leaf]
        for name, leaf in zip(plans.layout.labels["scenario"], facts["leaves"], strict=True)
    }


def _values(plans: PlanResults) -> dict[str, tuple[float, ...]]:
    """Those whose plans are all there. None can be negative at the true optima."""
    weights = _probabilities(plans)
    differences = {
        OPTION_VALUE: np.array(plans.difference(INFLEXIBLE, STOCHASTIC)),
        STOCHASTIC_VALUE: np.dot(
            [*weights.values()], [plans.difference(FIXED_ROOT.format(name), STOCHASTIC) for name in weights]
        ),
        FORESIGHT_VALUE: np.dot(
            [*weights.values()], [plans.difference(STOCHASTIC, DETERMINISTIC.format(name)) for name in weights]
        ),
    }
    return {
        name: (float(value), max(float(least), 0.0), float(most))
        for name, (value, least, most) in differences.items()
        if not math.isnan(value)
    }


def _costs_of(plans: PlanResults) -> dict[str, str]:
    """Those that the store has."""
    return {name: label for name, label in COSTS.items() if name in plans.layout.variables}


def _by_scenario(plans: PlanResults, name: str) -> Floats:
    """A plan's present costs, by scenario and type."""
    return np.array([plans.usable[name].details[cost] for cost in _costs_of(plans)]).T


def _costs(plans: PlanResults, names: list[str], file: str, title: str, *, is_shown: bool) -> Table:
    weights, units = _probabilities(plans), plans.layout.units
    rows: list[tuple[Cell, ...]] = []
    for name in filter(plans.usable.__contains__, names):
        costs = _by_scenario(plans, name)
        costs = np.column_stack([costs, costs.sum(axis=1)])
        rows += [
            (name, *scenario, *row)
            for scenario, row in zip(weights.items(), costs.tolist(), strict=True)
            if not math.isnan(row[0])
        ]
        if not np.isnan(costs).any():
            rows.append((name, "in expectation", 1.0, *np.dot([*weights.values()], costs).tolist()))
    header = (
        "plan",
        "scenario",
        "probability",
        *(f"{cost} ({units})" for cost in (*_costs_of(plans).values(), "total")),
    )
    return Table(file, title, header, rows, is_shown)


def _nodes(plans: PlanResults) -> list[Table]:
    if not plans.main:
        return []
    facts, details = plans.layout.facts, plans.main.details
    columns = {
        "node": plans.layout.labels["node"],
        "epoch": [epoch + 1 for epoch in facts["epoch"]],
        "probability": facts["probability"],
    }
    yearly = {"operating_cost": f"operation ({plans.layout.units}/year)"}
    yearly |= {
        name: f"{name.replace('_', ' ')} (MWh/year)" for name in ("shed", "spilled", "lost", "overload", "gave_way")
    }
    columns |= {label: details[f"{name}_a_year"] for name, label in yearly.items() if f"{name}_a_year" in details}
    return [Table("nodes", "Its operation by node", list(columns), list(zip(*columns.values(), strict=True)))]


def _regret(plans: PlanResults) -> list[Table]:
    rows: list[tuple[Cell, ...]] = []
    for at, name in enumerate(plans.layout.labels["scenario"]):
        if plans.main and (best := plans.usable.get(DETERMINISTIC.format(name))):
            cost = float(_by_scenario(plans, STOCHASTIC)[at].sum())
            rows.append((name, best.total_cost, max(cost - best.total_cost, 0.0), max(cost - best.lower_bound, 0.0)))
    header = ("scenario", *(f"{cost} ({plans.layout.units})" for cost in ("cost if certain", "regret", "at most")))
    title = "Its regret: what it costs beyond the best plan for each scenario"
    return [Table("regret", title, header, rows)] if rows else []
