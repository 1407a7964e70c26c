"""A tso-dso study's results in words and tables."""

import math

import numpy as np

from ....cases.errors import count_of
from ....solvers.outcome import PlanOutcome
from ...formatting import amount, number
from ...report.plans import built_tables, giving_way, headline, plans_table, with_bounds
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
        sentences.insert(0, f"WARNING: the plan SHEDS LOAD: {number(shed_mwh)} MWh a year.")
    sentences += giving_way(plans, [""])
    if not np.isnan(prices := main.details["price"]).all():
        span = " to ".join(dict.fromkeys(number(price) for price in (np.nanmin(prices), np.nanmax(prices))))
        paid = sum(main.details["payment"])
        flow = f"the microgrids {'receive' if paid >= 0 else 'PAY'} {amount(abs(paid), units)}"
        sentences.append(f"The flexibility price is {span} {plans.layout.variables['price'].units}, and {flow}.")
        if not np.nanmax(prices):
            sentences.append("At that price, the leader only chooses among schedules that cost a microgrid the same.")
    has_batteries = not np.isnan(main.details["battery_level"]).all()
    if has_batteries and (reference := plans.usable.get(REFERENCE)):
        saving = tuple(each + main.details["tso_payment"] for each in plans.difference(REFERENCE, plans.layout.main))
        share = saving[0] / max(reference.total_cost, 1e-9)
        sentences.append(f"Transfers aside, the batteries save {with_bounds(saving, units)}, or {share:z.2%}.")
        fewer = np.subtract(reference.details["circuits"], main.details["circuits"]) > 0
        deferred = ", ".join(np.array(plans.layout.labels["candidate"], dtype=str)[fewer])
        sentences.append(f"They defer {deferred}." if deferred else "They defer no line.")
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
        costs.append(
            (
                name,
                len(outcome.built),
                *(
                    details[key]
                    for key in ("line_cost", "operating_cost", "resource_cost", "tso_payment", "shed_a_year")
                ),
            )
        )
        parties += [(name, *row) for row in _gains(plans, outcome)] * (name != REFERENCE)
        prices += [
            (name, *row)
            for row in zip(labels["feeder"], details["price"], details["export_price"], strict=True)
            if not math.isnan(row[1])
        ]
    cost_header = (
        "plan",
        "lines",
        *(f"{part} ({units})" for part in ("lines", "operation", "resources", "TSO pays")),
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
        *built_tables(plans, "The new circuits"),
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


def _gains(plans: PlanResults, outcome: PlanOutcome) -> list[tuple[Cell, ...]]:
    """Only the TSO's lines and generation are resources. Bills, peak charges and payments are transfers."""
    details, labels = {name: np.array(values) for name, values in outcome.details.items()}, plans.layout.labels
    saved = plans.usable.get(REFERENCE, PlanOutcome()).total_cost - float(details["resource_cost"])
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
