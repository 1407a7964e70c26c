"""What the reports of all kinds of plan say alike."""

import math
from typing import Any

import numpy as np

from ...cases.errors import count_of
from ..formatting import amount, number
from ..store.plans import PlanResults
from .tables import Cell, Table

PARTS_OF_COST = ("expected_lost_load_cost", "expected_overload_penalty", "expected_give_way_penalty")
"""Of a plan's total cost, in the kinds that study outages."""


def plans_table(plans: PlanResults) -> Table:
    layout, units = plans.layout, plans.layout.units
    rows: list[tuple[Cell, ...]] = []
    for name, title in layout.titles.items():
        outcome = plans.usable.get(name)
        costs = (outcome.total_cost, outcome.lower_bound, 100 * outcome.gap) if outcome else (math.nan,) * 3
        rows.append((name, title, plans.status(name), *costs))
    header = ("plan", "what", "status", f"cost ({units})", f"lower bound ({units})", "gap (%)")
    return Table("plans", "All plans", header, rows)


def built_tables(plans: PlanResults, title: str) -> list[Table]:
    """What the main plan builds, and for the CSV files what each plan does."""
    everything = [(name, *item.values()) for name, outcome in plans.usable.items() for item in outcome.built]
    keys = next((item for each in plans.usable.values() for item in each.built), {})
    header = [key.replace("_", " ") for key in keys]
    tables = [Table("built_by_plan", "What each plan builds", ("plan", *header), everything, is_shown=False)]
    if plans.main:
        rows = [tuple(item.values()) for item in plans.main.built]
        legend = f"Its costs are in {plans.layout.units.removesuffix('/year')}." if rows else ""
        tables.insert(0, Table("plan", title if rows else f"{title}: nothing is built", header, rows, legend=legend))
    return tables


def headline(plans: PlanResults, cost: str) -> list[str]:
    """The first sentences about the main plan. `cost` names its objective."""
    name, units = plans.layout.main, plans.layout.units
    title = plans.layout.titles[name]
    if outcome := plans.main:
        sentence = (
            f"{title}: {count_of(len(outcome.built), 'investment')}, at {cost} of {amount(outcome.total_cost, units)}."
        )
        if plans.status(name) == "proved":
            return [sentence]
        bound = (
            f"No plan costs less than {amount(outcome.lower_bound, units)}"
            if math.isfinite(outcome.lower_bound)
            else "There is no bound yet"
        )
        return [sentence, f"It is NOT PROVED optimal. {bound}; running again may close the gap."]
    if name in plans.outcomes:
        return [f"{title}: FAILED. {plans.outcomes[name].failure}."]
    return [f"{title}: not found yet."]


def giving_way(plans: PlanResults, places: list[str]) -> list[str]:
    """A sentence if the main plan's least outputs give way. `places` name the entries of "gave_way_a_year"."""
    by_place = np.ravel(plans.main.details.get("gave_way_a_year", 0.0) if plans.main else 0.0).tolist()
    found = [
        f"{number(mwh)} MWh a year {place}".strip() for place, mwh in zip(places, by_place, strict=False) if mwh > 0
    ]
    return [f"Least outputs give way by {', '.join(found)}."] if found else []


def with_bounds(difference: tuple[float, ...], units: str) -> str:
    value, least, most = (amount(each, units, like=max(map(abs, difference))) for each in difference)
    return value if least == most else f"{value} (between {least.split()[0]} and {most.split()[0]})"


def trust_in_plans(plans: PlanResults) -> list[str]:
    if not (statuses := [plans.status(name) for name in plans.layout.titles]):
        return []
    counts = ", ".join(f"{statuses.count(status)} {status}" for status in dict.fromkeys(statuses))
    lines = [f"{count_of(len(statuses), 'plan')}: {counts}. A plan is proved at a gap of {100 * plans.gap:g}% or less."]
    if usable := list(plans.usable.values()):
        gap, violation = max(each.gap for each in usable), max(each.violation_pu for each in usable)
        lines.append(f"Largest gap {gap:.4%}. Largest violation {violation:.1g} p.u.")
    for name, search in plans.searches.items():
        lower, upper = (amount(bound, plans.layout.units) for bound in search["bounds"][-1])
        iterations = count_of(len(search["bounds"]), "iteration")
        lines.append(f"After {iterations}, the cost of '{name}' lies between {lower} and {upper}.")
    return lines + [
        f"The plan '{name}' failed: {each.failure}" for name, each in plans.outcomes.items() if each.failure
    ]


def plans_json(plans: PlanResults) -> dict[str, Any]:
    def entry(name: str) -> dict[str, Any]:
        outcome = plans.usable.get(name)
        return {
            "status": plans.status(name),
            "total_cost": outcome and outcome.total_cost,
            **{key: outcome.details[key] for key in PARTS_OF_COST if outcome and key in outcome.details},
            "lower_bound": outcome and outcome.lower_bound,
            "gap": outcome and outcome.gap,
            "plan": outcome and outcome.built,
            "built": outcome and sorted({item["asset"] for item in outcome.built}),
            "failure": plans.outcomes[name].failure if name in plans.outcomes else None,
            "seconds": outcome and outcome.seconds,
        }

    entries = {name: entry(name) for name in plans.layout.titles}
    return {"units": plans.layout.units, **entry(plans.layout.main), "plans": entries}
