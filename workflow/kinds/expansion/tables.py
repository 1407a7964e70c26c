"""An expansion's plans in words and tables. A folder of an earlier release has fewer results, and so fewer tables."""

import math
from dataclasses import dataclass, field, fields
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from ....cases.arrays import Floats
from ....cases.errors import count_of
from ....cases.studies.expansion.study import CVAR, LEAST_REGRET
from ....solvers.studies.expansion import Order, PlanDetails, Snapshots, tail_mean
from ...formatting import amount, number
from ...report.plans import built_tables, giving_way, headline, plans_table, with_bounds
from ...report.summary import Alert
from ...report.tables import Cell, Table
from ...store.plans import PlanResults
from ...store.results import Results

INFLEXIBLE, NO_REDISPATCH, INFLEXIBLE_NO_REDISPATCH = "inflexible", "no-redispatch", "inflexible-no-redispatch"
MYOPIC, DETERMINISTIC, FIXED_ROOT = "myopic", "deterministic {}", "fixed-root {}"
MYOPIC_BASE, NO_OUTAGES, RATING_SHARE = "myopic-inflexible-no-redispatch", "no-outages", "rating-share"
BASES = (INFLEXIBLE_NO_REDISPATCH, INFLEXIBLE, "circuits")
"""Savings count from the first of these plans that a study has. The last is an earlier release's name for the first."""
VALUES = {
    INFLEXIBLE: "option value of the flexible assets",
    NO_REDISPATCH: "value of redispatch",
    INFLEXIBLE_NO_REDISPATCH: "value of both flexibility and redispatch",
    MYOPIC: "value of looking ahead",
}
"""What the main plan saves against each of these."""
STOCHASTIC_VALUE, FORESIGHT_VALUE = "value of the stochastic solution", "value of perfect foresight"
COSTS = {
    "investment_cost": "investment",
    "operating_cost": "operation",
    "lost_load_cost": "expected lost load",
    "overload_penalty": "overload penalty",
    "give_way_penalty": "give-way penalty",
}


@dataclass(frozen=True)
class Facts:
    """What the report knows of the study."""

    sites: dict[str, list[int]]
    """By option, its buses."""
    parent: list[int] = field(default_factory=list)
    epoch: list[int] = field(default_factory=list)
    probability: list[float] = field(default_factory=list)
    leaves: list[int] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)
    """The options that a map draws along a corridor."""
    rating_share: float = 1.0
    cvar_share: float | None = None
    circuit_ends: list[list[int]] = field(default_factory=list)
    unit_buses: list[int] = field(default_factory=list)
    is_reduced: bool = False
    candidates: dict[str, list[Any]] = field(default_factory=dict)
    """The columns of an option table with the new circuits."""


@dataclass(frozen=True)
class Expansion:
    """A study's stored plans, as typed records."""

    plans: PlanResults

    @cached_property
    def facts(self) -> Facts:
        stored = self.plans.layout.facts
        stored = {"rating_share": stored.get("security_factor", 1.0)} | stored
        return Facts(**{each.name: stored[each.name] for each in fields(Facts) if each.name in stored})

    @cached_property
    def details(self) -> dict[str, PlanDetails]:
        """By usable plan."""
        return {name: PlanDetails(**outcome.details) for name, outcome in self.plans.usable.items()}

    @property
    def main(self) -> PlanDetails | None:
        return self.details.get(self.plans.layout.main)

    @property
    def orders(self) -> list[Order]:
        """Of the main plan. An earlier release gave a stage's year in place of its node and its epoch."""
        return [
            Order(str(item["year"]), self.periods.index(item["year"]) + 1, item["asset"], item["type"], item["what"])
            if "year" in item
            else Order(**item)
            for item in (self.plans.main.built if self.plans.main else ())
        ]

    @cached_property
    def snapshots(self) -> Snapshots | None:
        stored = self.plans.layout.labels.get("snapshot") and self.plans.records.get("snapshots")
        return Snapshots(**stored) if stored else None

    @cached_property
    def rounds(self) -> list[int] | None:
        """By candidate, the round of the reduction that kept it, or 0."""
        stored = self.facts.is_reduced and self.plans.records.get("reduction")
        return stored["round"] if stored else None

    @property
    def is_staged(self) -> bool:
        return "stage" in self.plans.layout.labels

    @property
    def period(self) -> str:
        return "stage" if self.is_staged else "node"

    @property
    def periods(self) -> list[Any]:
        return self.plans.layout.labels[self.period]

    @property
    def scenarios(self) -> dict[str, float]:
        """Their probabilities."""
        names, facts = self.plans.layout.labels.get("scenario", []), self.facts
        return {name: facts.probability[leaf] for name, leaf in zip(names, facts.leaves, strict=True)}

    @cached_property
    def cost_parts(self) -> dict[str, str]:
        """Those of COSTS that are stored. The penalty on giving way is among them only if some plan pays it."""
        is_paid = any(each.expected_give_way_penalty for each in self.details.values())
        stored = set(self.plans.layout.variables) - (set() if is_paid else {"give_way_penalty"})
        return {name: label for name, label in COSTS.items() if name in stored}

    def by_scenario(self, name: str) -> Floats:
        """A plan's present costs, by scenario and part."""
        return np.array([getattr(self.details[name], part) for part in self.cost_parts]).T

    def redispatch_mwh(self, name: str) -> Floats:
        """A plan's in a year: up and down, by period and unit."""
        assert self.snapshots is not None
        change_mw = np.array(self.details[name].redispatch)
        return np.einsum("dsuk,u->dsk", np.maximum([change_mw, -change_mw], 0), self.snapshots.weights_h)

    def risks(self, name: str) -> dict[str, float]:
        """A plan's, each under the name of the plan that minimises it. NaN where something is lacking."""
        costs, probability = self.details[name].scenario_costs, np.array([*self.scenarios.values()])
        certain = [self.plans.usable.get(DETERMINISTIC.format(each)) for each in self.scenarios]
        regrets = costs - [each.total_cost if each else math.nan for each in certain]
        cvar = tail_mean(probability, costs, self.facts.cvar_share or 1.0)
        return {LEAST_REGRET: float(np.maximum(regrets.max(), 0.0)), CVAR: cvar}

    def differences(self) -> dict[str, tuple[float, ...]]:
        """Those whose plans are all there. None can be negative at the true optima."""
        plans, main, weights = self.plans, self.plans.layout.main, self.scenarios
        found: dict[str, Any] = {words: plans.difference(name, main) for name, words in VALUES.items()}
        found[f"{VALUES[MYOPIC]} with circuits and reinforcements only"] = plans.difference(
            MYOPIC_BASE, INFLEXIBLE_NO_REDISPATCH
        )
        found["cost of the outages"] = plans.difference(main, NO_OUTAGES)
        if weights:
            committed = [plans.difference(FIXED_ROOT.format(name), main) for name in weights]
            foreseen = [plans.difference(main, DETERMINISTIC.format(name)) for name in weights]
            found[STOCHASTIC_VALUE], found[FORESIGHT_VALUE] = np.dot([*weights.values()], [committed, foreseen])
        return {
            name: (float(value), max(float(least), 0.0), float(most))
            for name, (value, least, most) in found.items()
            if not math.isnan(value)
        }


def findings(results: Results) -> list[str]:
    if (plans := results.plans) is None:
        return []
    found, units = Expansion(plans), plans.layout.units
    cost = "an expected present cost" if len(found.scenarios) > 1 else "a present cost"
    sentences = headline(plans, cost) if plans.layout.titles else ["The study stops before the plans."]
    if main := found.main:
        places = [f"{'from' if found.is_staged else 'at'} {name}" for name in found.periods]
        shed = zip(places, main.shed_a_year, strict=False)
        if shedding := [f"{number(mwh)} MWh a year {place}" for place, mwh in shed if mwh > 0]:
            sentences.insert(0, Alert(f"WARNING: the plan SHEDS LOAD: {', '.join(shedding)}."))
        sentences += [*_parts_in_words(plans, main), *giving_way(plans, places)]
        sentences.append(
            f"Its orders now: {', '.join(each.asset for each in found.orders if each.epoch == 1) or 'none'}."
        )
    sentences += [f"The {name} is {with_bounds(value, units)}." for name, value in found.differences().items()]
    sentences += [*_risks_in_words(found), *_stand_ins_in_words(found)]
    pool = count_of(len(found.facts.candidates.get("name", ())), "candidate")
    if found.rounds is not None:
        kept = np.count_nonzero(found.rounds)
        sentences.append(f"The reduction kept {kept} of {pool}. It can lose the optimum: all bounds are for these.")
    elif not plans.layout.titles:
        sentences.append(f"The pool has {pool}.")
    return sentences


def _risks_in_words(found: Expansion) -> list[str]:
    plans, units, sentences = found.plans, found.plans.layout.units, []
    for name, words in ((LEAST_REGRET, "worst regret"), (CVAR, "CVaR")):
        if plans.main and name in plans.usable:
            own, usual = found.risks(name)[name], found.risks(plans.layout.main)[name]
            proof = "" if plans.status(name) == "proved" else " It is NOT PROVED optimal."
            sentences.append(
                f"The plan '{name}' has a {words} of {amount(own, units)}, against {amount(usual, units)}, and an "
                f"expected cost of {amount(plans.usable[name].total_cost, units)}.{proof}"
            )
    return sentences


def _stand_ins_in_words(found: Expansion) -> list[str]:
    plans, units, sentences = found.plans, found.plans.layout.units, []
    for name in (each for each in (NO_OUTAGES, RATING_SHARE) if each in plans.usable):
        cost, failure = found.details[name].cost_under_outages, found.details[name].failure_under_outages or ""
        worst = " ".join(line.strip() for line in failure.splitlines()[:2])
        verdict = f"it cannot be operated: {worst}" if cost is None else f"it would cost {amount(cost, units)}"
        own = amount(plans.usable[name].total_cost, units)
        sentences.append(f"The plan '{name}' costs {own} by its own rule. Under the outages {verdict}.")
    return sentences


def _parts_in_words(plans: PlanResults, main: PlanDetails) -> list[str]:
    assert plans.main is not None
    units, sentences = plans.layout.units, []
    if cost := main.expected_lost_load_cost:
        sentences.append(f"Of that, {amount(cost, units)} is for load that is expected to be lost after outages.")
    penalties = {
        "overloads after outages": main.expected_overload_penalty,
        "falling short of least outputs": main.expected_give_way_penalty,
    }
    if penalty := sum(penalties.values()):
        causes, rest = " and on ".join(filter(penalties.get, penalties)), amount(plans.main.total_cost - penalty, units)
        sentences.append(
            f"Of that, {amount(penalty, units)} is the penalty on {causes}, which steers the plan and is nobody's "
            f"money. Without it, the cost is {rest}."
        )
    return sentences


def tables(results: Results) -> list[Table]:
    if (plans := results.plans) is None:
        return []
    found, units = Expansion(plans), plans.layout.units
    if not plans.layout.titles:
        return _steps(found, is_shown=True)
    main, everyone = [name for name in plans.usable if name == plans.layout.main], list(plans.usable)
    values: list[tuple[Cell, ...]] = [(name, *value) for name, value in found.differences().items()]
    header = ("difference", f"value ({units})", f"at least ({units})", f"at most ({units})")
    by_scenario = "Its present costs by scenario" + ("" if main else ": none yet")
    return [
        *built_tables(plans, f"The plan, by the {found.period} at which each option is ordered"),
        *_by_period(found, main, "costs", is_shown=found.is_staged),
        *_by_scenario(found, main, "scenarios", by_scenario, is_shown=True),
        *_operation(found),
        *_redispatch(found),
        *_regret(found),
        *_risks(found),
        *([Table("values", "Differences, with the bounds that the gaps leave", header, values)] if values else []),
        _plans(found),
        *_by_period(found, everyone, "costs_by_plan", is_shown=False),
        *_by_scenario(found, everyone, "scenarios_by_plan", "Each plan's present costs by scenario", is_shown=False),
        *_steps(found, is_shown=False),
    ]


def _plans(found: Expansion) -> Table:
    """A plan for one certain scenario has no saving, as its cost is not an expectation. Nor has one without the
    study's outages."""
    plans, table = found.plans, plans_table(found.plans)
    base = next((name for name in BASES if name in plans.usable), "")
    base_cost = plans.usable[base].total_cost if base else 0.0
    certain = {DETERMINISTIC.format(name) for name in found.scenarios} | {NO_OUTAGES, RATING_SHARE}
    savings = [
        100 * plans.difference(base, name)[0] / base_cost if base_cost and name not in certain else math.nan
        for name in plans.layout.titles
    ]
    rows = [(*row, saving) for row, saving in zip(table.rows, savings, strict=True)]
    return Table(table.name, table.title, (*table.header, "saving (%)"), rows)


def _by_period(found: Expansion, names: list[str], file: str, *, is_shown: bool) -> list[Table]:
    """The table that is shown leaves out the types without any cost, except as an earlier release showed it."""
    layout, rows = found.plans.layout, list[tuple[Cell, ...]]()
    if not (names and "cost_type" in layout.labels):
        return []
    by_plan = np.nan_to_num([found.details[name].cost for name in names])
    is_listed = (np.abs(by_plan).sum(axis=(0, 1)) > 0) | (not (is_shown and found.facts.epoch))
    for name, costs in zip(names, by_plan[..., is_listed], strict=True):
        for period, by_type in zip([*map(str, found.periods), "all"], [*costs, costs.sum(axis=0)], strict=True):
            rows.append((name, period, *by_type.tolist(), float(by_type.sum())))
    types = (*compress(layout.labels["cost_type"], is_listed), "total")
    title = "Present costs by stage and type" if found.is_staged else "Expected present costs by node and type"
    return [Table(file, title, ("plan", found.period, *(f"{each} ({layout.units})" for each in types)), rows, is_shown)]


def _by_scenario(found: Expansion, names: list[str], file: str, title: str, *, is_shown: bool) -> list[Table]:
    weights, rows = found.scenarios, list[tuple[Cell, ...]]()
    if found.is_staged:
        return []
    for name in names:
        costs = found.by_scenario(name)
        costs = np.column_stack([costs, costs.sum(axis=1)])
        by_scenario = zip(weights.items(), costs.tolist(), strict=True)
        rows += [(name, *scenario, *row) for scenario, row in by_scenario if not math.isnan(row[0])]
        if not np.isnan(costs).any():
            rows.append((name, "in expectation", 1.0, *np.dot([*weights.values()], costs).tolist()))
    parts = (f"{part} ({found.plans.layout.units})" for part in (*found.cost_parts.values(), "total"))
    return [Table(file, title, ("plan", "scenario", "probability", *parts), rows, is_shown)]


def _operation(found: Expansion) -> list[Table]:
    if not ((main := found.main) and main.operating_cost_a_year):
        return []
    columns = {
        found.period: list(map(str, found.periods)),
        "epoch": [epoch + 1 for epoch in found.facts.epoch],
        "probability": found.facts.probability,
        f"operation ({found.plans.layout.units}/year)": main.operating_cost_a_year,
        "shed (MWh/year)": main.shed_a_year,
        "spilled (MWh/year)": main.spilled_a_year,
        "lost (MWh/year)": main.lost_a_year,
        "overload (MWh/year)": main.overload_a_year,
        "gave way (MWh/year)": main.gave_way_a_year if any(main.gave_way_a_year) else [],
    }
    stored: dict[str, Any] = {label: values for label, values in columns.items() if values}
    return [Table("nodes", f"Its operation by {found.period}", list(stored), list(zip(*stored.values(), strict=True)))]


def _redispatch(found: Expansion) -> list[Table]:
    if not ((main := found.main) and found.snapshots):
        return []
    labels, periods, when = found.plans.layout.labels, found.periods, "year" if found.is_staged else "node"
    up, down = found.redispatch_mwh(found.plans.layout.main)
    moves = [(periods[at[0]], labels["unit"][at[1]], up[*at], down[*at]) for at in np.argwhere(up + down > 0)]
    before, after = (100 * np.max(each, axis=1) for each in (main.loading_before, main.loading_after))
    loadings = [(periods[at[0]], labels["branch"][at[1]], before[at], after[at]) for at in np.ndindex(after.shape)]
    limit = 100 * found.facts.rating_share
    relieved = sorted((row for row in loadings if row[2] > limit + 1e-6), key=lambda row: -row[2])
    moved, header = (when, "unit", "up (MWh/year)", "down (MWh/year)"), (when, "branch", "before (%)", "after (%)")
    return [
        Table("redispatch", "Redispatch and curtailment", moved, moves, bool(moves)),
        Table(
            "overloads", f"Highest loading of the branches that were above {limit:g}%", header, relieved, bool(relieved)
        ),
        Table("loading", "Highest loading of every existing branch", header, loadings, is_shown=False),
    ]


def _regret(found: Expansion) -> list[Table]:
    plans, rows = found.plans, list[tuple[Cell, ...]]()
    for at, name in enumerate(found.scenarios):
        if plans.main and (best := plans.usable.get(DETERMINISTIC.format(name))):
            cost = float(found.by_scenario(plans.layout.main)[at].sum())
            rows.append((name, best.total_cost, max(cost - best.total_cost, 0.0), max(cost - best.lower_bound, 0.0)))
    header = ("scenario", *(f"{cost} ({plans.layout.units})" for cost in ("cost if certain", "regret", "at most")))
    title = "Its regret: what it costs beyond the best plan for each scenario"
    return [Table("regret", title, header, rows)] if rows else []


def _risks(found: Expansion) -> list[Table]:
    plans, units = found.plans, found.plans.layout.units
    if not {LEAST_REGRET, CVAR} & set(plans.usable):
        return []
    rows: list[tuple[Cell, ...]] = []
    for name in (each for each in (plans.layout.main, LEAST_REGRET, CVAR) if each in plans.usable):
        outcome, risks = plans.usable[name], found.risks(name)
        bound = risks[name] - found.details[name].risk_gap if name in risks else outcome.lower_bound
        rows.append((name, outcome.total_cost, *risks.values(), bound))
    header = ("plan", *(f"{each} ({units})" for each in ("expected cost", "worst regret", "CVaR", "lower bound")))
    legend = (
        f"The CVaR is the mean cost of the dearest {100 * (found.facts.cvar_share or 1):g}% of the futures. "
        "The lower bound is of what that plan minimises."
    )
    return [Table("risks", "The plans that guard against the worst scenarios", header, rows, legend=legend)]


def _steps(found: Expansion, *, is_shown: bool) -> list[Table]:
    """Of the steps before the plans. The circuits and the schedule are in the form in which a study reads them."""
    labels, columns, snapshots, made = found.plans.layout.labels, found.facts.candidates, found.snapshots, []
    if pool := [tuple("" if cell is None else cell for cell in row) for row in zip(*columns.values(), strict=True)]:
        made.append(Table("pool", "The pool of candidates", list(columns), pool, is_shown and not snapshots))
    if found.rounds is not None:
        kept = [row for row, kept_in in zip(pool, found.rounds, strict=True) if kept_in]
        made.append(Table("candidates", "The candidates that the reduction kept", list(columns), kept, is_shown))
    if snapshots is None:
        return made
    rows: list[tuple[Cell, ...]] = list(
        zip(labels["snapshot"], snapshots.weights_h, *snapshots.overload_mw, strict=True)
    )
    header = ("step", "weight (h/year)", *(f"overload in {period} (MW)" for period in found.periods))
    made.append(Table("snapshots", "The snapshots", header, rows, is_shown or bool(snapshots.yearly_overload_mwh)))
    if snapshots.yearly_overload_mwh:
        sampled = np.dot(snapshots.overload_mw, snapshots.weights_h).tolist()
        rows = list(zip(found.periods, snapshots.yearly_overload_mwh, sampled, strict=True))
        header = ("year" if found.is_staged else "node", "all steps (MWh/year)", "snapshots (MWh/year)")
        made.append(Table("yearly_overload", "Overload of the unexpanded grid", header, rows))
    rows = [
        (period, step, *outputs)
        for period, by_step in zip(found.periods, snapshots.schedule_mw, strict=False)
        for step, outputs in zip(labels["snapshot"], by_step, strict=True)
    ]
    return [*made, Table("schedule", "The schedule", ("stage", "step", *labels["unit"], "export_mw"), rows, False)]
