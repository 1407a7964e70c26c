"""A tso-dso study's results in words, tables and figures."""

import math
from collections import Counter
from functools import partial
from typing import Any

import numpy as np

from ....cases.errors import count_of
from ....solvers.outcome import PlanOutcome
from ...formatting import amount, number
from ...report.figures.canvas import Drawing, drawing
from ...report.figures.charts import bars, bars_height_in, steps
from ...report.figures.network import Highlight, built_map
from ...report.plans import built_tables, giving_way, headline, plans_table, with_bounds
from ...report.summary import Alert
from ...report.tables import Cell, Table
from ...store.plans import PlanResults
from ...store.results import Results

REFERENCE = "no-batteries"
NOISE = 1e-6
"""As a share of a bill."""


def findings(results: Results) -> list[str]:
    if (plans := results.plans) is None:
        return []
    sentences, units, main = headline(plans, "a cost to the TSO"), plans.layout.units, plans.main
    if main is None:
        return sentences
    if shed_mwh := main.details["shed_a_year"]:
        sentences.insert(0, Alert(f"WARNING: the plan SHEDS LOAD: {number(shed_mwh)} MWh a year."))
    sentences += giving_way(plans, [""])
    if lost := main.details.get("expected_lost_load_cost"):
        sentences.append(f"The load that outages are expected to lose costs {amount(lost, units)}.")
    if penalty := _penalty(main):
        sentences.append(f"Of the cost, {amount(penalty, units)} is a penalty on overloads and unmet least outputs.")
    if not np.isnan(prices := main.details["price"]).all():
        span = " to ".join(dict.fromkeys(number(price) for price in (np.nanmin(prices), np.nanmax(prices))))
        paid = sum(main.details["payment"])
        flow = f"the microgrids {'receive' if paid >= 0 else 'PAY'} {amount(abs(paid), units)}"
        sentences.append(f"The flexibility price is {span} {plans.layout.variables['price'].units}, and {flow}.")
        if not np.nanmax(prices):
            sentences.append("At that price, the leader only chooses among schedules that cost a microgrid the same.")
    has_batteries = not np.isnan(main.details["battery_level"]).all()
    if has_batteries and (reference := plans.usable.get(REFERENCE)):
        others = _beyond_resources(main) - _beyond_resources(reference)
        saving = tuple(each + others for each in plans.difference(REFERENCE, plans.layout.main))
        share = saving[0] / max(reference.details["resource_cost"], 1e-9)
        sentences.append(f"Transfers aside, the batteries save {with_bounds(saving, units)}, or {share:z.2%}.")
        deferred = ", ".join(_deferred(reference, main))
        sentences.append(f"They defer {deferred}." if deferred else "They defer no project.")
    gains = np.array(main.details["bill_alone"]) - main.details["bill"] + main.details["payment"]
    if losers := int(np.sum(gains < -NOISE * np.abs(main.details["bill"]))):
        sentences.append(f"{count_of(losers, 'microgrid')} of {len(gains)} would be better off without taking part.")
    return sentences


def tables(results: Results) -> list[Table]:
    if (plans := results.plans) is None:
        return []
    units, labels = plans.layout.units, plans.layout.labels
    costs, parties, prices = list[tuple[Cell, ...]](), list[tuple[Cell, ...]](), list[tuple[Cell, ...]]()
    for name, outcome in plans.usable.items():
        details = outcome.details
        parts = details["operating_cost"], details["resource_cost"], details["tso_payment"], details["shed_a_year"]
        costs.append((name, len(outcome.built), _investment_cost(outcome), *parts))
        if name != REFERENCE:
            parties += [(name, *row) for row in _gains(plans, outcome)]
        prices += [
            (name, *row)
            for row in zip(labels["feeder"], details["price"], details["export_price"], strict=True)
            if not math.isnan(row[1])
        ]
    noun = "projects" if "option" in labels else "lines"  # earlier releases built nothing else
    cost_header = (
        "plan",
        noun,
        *(f"{part} ({units})" for part in (noun, "operation", "resources", "TSO pays")),
        "shed (MWh/year)",
    )
    gain_header = [
        f"{part} ({units})" for part in ("resources", "bills and charges", "flexibility", "gain", "over acting alone")
    ]
    totals = [
        (name, party, *np.sum([row[3:] for row in parties if row[:2] == (name, party)], axis=0).tolist())
        for name, party in dict.fromkeys(row[:2] for row in parties)
    ]
    price_units = plans.layout.variables["price"].units
    return [
        *built_tables(plans, "What the TSO builds"),
        Table("costs", "Resource costs, and the TSO's transfers", cost_header, costs, bool(costs)),
        Table(
            "gains",
            "Gains over the case without batteries",
            ("plan", "party", *gain_header),
            totals,
            bool(totals) and REFERENCE in plans.usable,
        ),
        Table(
            "gains_by_party",
            "The same for each DSO and microgrid",
            ("plan", "party", "name", *gain_header),
            parties,
            is_shown=False,
        ),
        Table(
            "prices",
            "Flexibility prices",
            ("plan", "feeder", f"price ({price_units})", f"for export ({price_units})"),
            prices,
            is_shown=False,
        ),
        plans_table(plans),
        _by_hour(
            plans, "schedules", "microgrid", {"flexibility": "kW", "battery_power": "kW", "battery_level": "share"}
        ),
        _by_hour(plans, "net_load", "bus", {"net_load": "MW"}),
    ]


def _investment_cost(outcome: PlanOutcome) -> float:
    return float(sum(item["cost_per_year"] for item in outcome.built))


def _penalty(outcome: PlanOutcome) -> float:
    return float(
        sum(outcome.details.get(key, 0.0) for key in ("expected_overload_penalty", "expected_give_way_penalty"))
    )


def _beyond_resources(outcome: PlanOutcome) -> float:
    return float(outcome.details["tso_payment"] + _penalty(outcome))


def _deferred(reference: PlanOutcome, outcome: PlanOutcome) -> list[str]:
    """Earlier releases gave equal circuits one name, so the names are counted."""
    before, after = (Counter(item["asset"] for item in each.built) for each in (reference, outcome))
    return list(before - after)


def _gains(plans: PlanResults, outcome: PlanOutcome) -> list[tuple[Cell, ...]]:
    """Only the TSO's projects and operation are resources. Bills, peak charges and payments are transfers."""
    details, labels = {name: np.array(values) for name, values in outcome.details.items()}, plans.layout.labels
    reference = plans.usable.get(REFERENCE, PlanOutcome())
    saved = reference.details.get("resource_cost", math.nan) - float(details["resource_cost"])
    dso_paid = np.bincount(plans.layout.facts["feeder_of"], details["payment"], len(labels["feeder"])) * (
        details["tso_payment"] == 0
    )
    rows = [("TSO", "TSO", saved, 0.0, -float(details["tso_payment"]), math.nan)]
    peaks = details["peak_cost_without_batteries"] - details["peak_cost"]
    rows += [("DSO", name, 0.0, peaks[at], -dso_paid[at], math.nan) for at, name in enumerate(labels["feeder"])]
    bills = details["bill_without_battery"] - details["bill"]
    over_alone = details["bill_alone"] - details["bill"] + details["payment"]
    rows += [
        ("microgrid", name, 0.0, bills[at], details["payment"][at], over_alone[at])
        for at, name in enumerate(labels["microgrid"])
    ]
    return [(*row[:5], row[2] + row[3] + row[4], row[5]) for row in rows]


def _by_hour(plans: PlanResults, file: str, dimension: str, units: dict[str, str]) -> Table:
    labels = plans.layout.labels
    rows = [
        (name, site, hour, *(outcome.details[variable][at][step] for variable in units))
        for name, outcome in plans.usable.items()
        for at, site in enumerate(labels[dimension])
        for step, hour in enumerate(labels["hour"])
    ]
    header = ("plan", dimension, "hour", *(f"{name.replace('_', ' ')} ({unit})" for name, unit in units.items()))
    return Table(file, f"By {dimension} and hour", header, rows, is_shown=False)


def figures(results: Results) -> list[Drawing]:
    if (plans := results.plans) is None or plans.main is None:
        return []
    layout, details, drawn = plans.layout, plans.main.details, []
    if reference := plans.usable.get(REFERENCE):
        parts = {
            name: np.array([_investment_cost(each), each.details["operating_cost"], each.details["tso_payment"]])
            for name, each in plans.usable.items()
        }
        others = {name: parts[REFERENCE] - own for name, own in parts.items() if name != REFERENCE}
        titles = "projects", "operation", "payments (a transfer)"
        series = {title: [each[at] for each in others.values()] for at, title in enumerate(titles)}
        draw = partial(bars, labels=list(others), series=series, units=layout.units, stacked=True)
        caption = "Against the case without batteries. To the left of 0, the TSO spends more."
        drawn += (
            [drawing("savings", "What the TSO saves", caption, bars_height_in(len(others)), draw)] if others else []
        )
    facts, names = layout.facts, layout.labels["microgrid"]

    def draw_day(figure: Any) -> None:
        edges, window = np.arange(len(facts["spot"]) + 1) * facts["step_h"], np.array(facts["is_in_window"])
        paid = {
            f"flexibility, {name}": window * price
            for name, price in zip(layout.labels["feeder"], details["price"], strict=True)
            if not math.isnan(price)
        }
        prices = {"spot": facts["spot"]} | (
            {"flexibility": next(iter(paid.values()))} if len(set(details["price"])) == 1 and paid else paid
        )
        panels = {
            layout.variables["price"].units: prices,
            "charging (kW)": dict(zip(names, details["battery_power"], strict=True)),
            "level at the step's end": dict(zip(names, details["battery_level"], strict=True)),
        }
        for axes, (label, series) in zip(figure.subplots(3, sharex=True), panels.items(), strict=True):
            steps(axes, edges, series, label, window)
        axes.set_xlabel("hour")

    caption = "Flexibility is paid in the shaded hours. Batteries that do the same are drawn once."
    drawn.append(drawing("batteries", f"Prices and batteries: {layout.main}", caption, 6, draw_day))
    if results.grid:
        built = [item["asset"] for item in plans.main.built]
        deferred = _deferred(reference, plans.main) if reference else []
        groups = {
            title: [Highlight(name, facts["sites"][name]) for name in assets]
            for title, assets in (("built", built), ("deferred", deferred))
        }
        groups["feeders"] = [Highlight("", [bus]) for bus in facts["feeder_buses"]]
        drawn.append(built_map(results.grid, {title: highlights for title, highlights in groups.items() if highlights}))
    return drawn
