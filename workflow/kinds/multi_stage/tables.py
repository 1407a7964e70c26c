"""A multi-stage study's results in words and tables."""

import math

import numpy as np

from ....cases.errors import count_of
from ...report.plans import built_tables, giving_way, headline, plans_table, with_bounds
from ...report.tables import Cell, Table
from ...store.plans import PlanResults
from ...store.results import Results

MYOPIC = "myopic {}"


def findings(results: Results) -> list[str]:
    if (plans := results.plans) is None:
        return []
    layout, main = plans.layout, plans.layout.main
    sentences = headline(plans, "a present cost") if layout.titles else ["The study stops before the plans."]
    sentences += giving_way(plans, [f"from {year}" for year in layout.labels["stage"]])
    for other, words in (("circuits", "new circuits alone"), (MYOPIC.format(main), "planning stage by stage")):
        if other != main and plans.main and other in plans.usable:
            saving, cost = plans.difference(other, main), plans.usable[other].total_cost
            share = f", or {saving[0] / cost:.1%}" if cost > 0 else ""
            sentences.append(f"Against {words} it saves {with_bounds(saving, layout.units)}{share}.")
    pool = count_of(len(layout.facts["candidates"]["name"]), "candidate")
    if layout.facts["is_reduced"] and (reduction := plans.records.get("reduction")):
        kept = np.count_nonzero(reduction["round"])
        return [*sentences, f"The reduction kept {kept} of {pool}. It can lose the optimum: all bounds are for these."]
    return [*sentences, f"The pool has {pool}."]


def tables(results: Results) -> list[Table]:
    if (plans := results.plans) is None:
        return []
    if not plans.layout.titles:
        return _steps(plans, is_shown=True)
    return [
        *built_tables(plans, "The plan, by the stage in which each asset is built"),
        *([_costs(plans, [plans.layout.main], "costs", is_shown=True), *_operation(plans)] if plans.main else []),
        _portfolios(plans),
        _costs(plans, list(plans.usable), "costs_by_plan", is_shown=False),
        *_steps(plans, is_shown=False),
    ]


def _portfolios(plans: PlanResults) -> Table:
    table, base = plans_table(plans), plans.usable.get("circuits")
    savings = [
        100 * plans.difference("circuits", name)[0] / base.total_cost if base and base.total_cost else math.nan
        for name in plans.layout.titles
    ]
    rows = [(*row, saving) for row, saving in zip(table.rows, savings, strict=True)]
    return Table(table.name, "The portfolios", (*table.header, "saving (%)"), rows)


def _costs(plans: PlanResults, names: list[str], file: str, *, is_shown: bool) -> Table:
    labels = plans.layout.labels
    rows: list[tuple[Cell, ...]] = []
    for name in names:
        costs = np.array(plans.usable[name].details["cost"])
        for stage, by_type in zip([*map(str, labels["stage"]), "all"], [*costs, costs.sum(axis=0)], strict=True):
            rows.append((name, stage, *by_type.tolist(), float(by_type.sum())))
    header = ("plan", "stage", *(f"{label} ({plans.layout.units})" for label in (*labels["cost_type"], "total")))
    return Table(file, "Present costs by stage and type", header, rows, is_shown)


def _operation(plans: PlanResults) -> list[Table]:
    assert plans.main is not None
    labels, details = plans.layout.labels, plans.main.details
    change_mw, weights_h = np.array(details["redispatch"]), plans.records.get("snapshots")["weights_h"]
    up, down = (np.einsum("suk,u->sk", np.maximum(sign * change_mw, 0), weights_h) for sign in (1, -1))
    moves = [(labels["stage"][at[0]], labels["unit"][at[1]], up[*at], down[*at]) for at in np.argwhere(up + down > 0)]
    before, after = (100 * np.array(details[name]).max(axis=1) for name in ("loading_before", "loading_after"))
    loadings = [
        (labels["stage"][at[0]], labels["branch"][at[1]], before[at], after[at]) for at in np.ndindex(after.shape)
    ]
    limit = 100 * plans.layout.facts["security_factor"]
    relieved = sorted((row for row in loadings if row[2] > limit + 1e-6), key=lambda row: -row[2])
    header = ("year", "branch", "before (%)", "after (%)")
    return [
        Table(
            "redispatch",
            "Redispatch and curtailment",
            ("year", "unit", "up (MWh/year)", "down (MWh/year)"),
            moves,
            bool(moves),
        ),
        Table(
            "overloads", f"Highest loading of the branches that were above {limit:g}%", header, relieved, bool(relieved)
        ),
        Table("loading", "Highest loading of every existing branch", header, loadings, is_shown=False),
    ]


def _steps(plans: PlanResults, *, is_shown: bool) -> list[Table]:
    """The pool and the schedule are in the form in which a study reads them."""
    labels, facts = plans.layout.labels, plans.layout.facts
    pool = list(zip(*facts["candidates"].values(), strict=True))
    found = [
        Table("pool", "The pool of candidates", list(facts["candidates"]), pool, is_shown and not labels["snapshot"])
    ]
    if facts["is_reduced"] and (reduction := plans.records.get("reduction")):
        kept = [row for row, number in zip(pool, reduction["round"], strict=True) if number]
        found.append(
            Table("candidates", "The candidates that the reduction kept", list(facts["candidates"]), kept, is_shown)
        )
    if labels["snapshot"] and (snapshots := plans.records.get("snapshots")):
        rows: list[tuple[Cell, ...]] = list(
            zip(labels["snapshot"], snapshots["weights_h"], *snapshots["overload_mw"], strict=True)
        )
        header = ("step", "weight (h/year)", *(f"overload in {year} (MW)" for year in labels["stage"]))
        found.append(Table("snapshots", "The snapshots", header, rows, is_shown or "yearly_overload_mwh" in snapshots))
        if yearly := snapshots.get("yearly_overload_mwh"):
            rows = list(
                zip(
                    labels["stage"],
                    yearly,
                    np.dot(snapshots["overload_mw"], snapshots["weights_h"]).tolist(),
                    strict=True,
                )
            )
            header = ("year", "all steps (MWh/year)", "snapshots (MWh/year)")
            found.append(Table("yearly_overload", "Overload of the unexpanded grid", header, rows))
        rows = [
            (year, step, *outputs)
            for year, by_step in zip(labels["stage"], facts["schedule_mw"], strict=True)
            for step, outputs in zip(labels["snapshot"], by_step, strict=True)
        ]
        found.append(
            Table("schedule", "The schedule", ("year", "step", *labels["unit"], "export_mw"), rows, is_shown=False)
        )
    return found
