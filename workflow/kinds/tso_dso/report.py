"""A tso-dso study's results in words and tables."""

import math
from collections import Counter

import numpy as np

from ....cases.arrays import Floats
from ....cases.errors import count_of
from ....solvers.outcome import PlanOutcome
from ...formatting import amount, number
from ...report.plans import built_tables, giving_way, headline, plans_table, with_bounds
from ...report.summary import Alert
from ...report.tables import Cell, Table
from ...store.plans import PlanResults
from ...store.results import Results

REFERENCE = "no-batteries"
NOISE = 1e-6
"""As a share of a bill."""
BY_MICROGRID = {
    "flexibility": "kW",
    "battery_power": "kW",
    "battery_level": "share",
    "net_import": "kW",
    "moved_load": "kW",
}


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
    moved_kw = np.array(main.details.get("moved_load", 0.0))
    has_batteries = not np.isnan(main.details["battery_level"]).all()
    if (has_batteries or moved_kw.any()) and (reference := plans.usable.get(REFERENCE)):
        others = _beyond_resources(main) - _beyond_resources(reference)
        saving = tuple(each + others for each in plans.difference(REFERENCE, plans.layout.main))
        share = saving[0] / max(reference.details["resource_cost"], 1e-9)
        who = "the microgrids" if moved_kw.any() else "the batteries"
        sentences.append(f"Transfers aside, {who} save {with_bounds(saving, units)}, or {share:z.2%}.")
        names = ", ".join(deferred(reference, main))
        sentences.append(f"They defer {names}." if names else "They defer no project.")
    if cost := activation_costs(main).sum():
        sentences.append(f"Moving their load costs the microgrids {amount(cost, units)}, which counts as a resource.")
    gains = _over_acting_alone(main)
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
        costs.append((name, len(outcome.built), investment_cost(outcome), *parts))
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
    moves = any(activation_costs(each).any() for each in plans.usable.values())
    moving = "The resources include what moving their load costs the microgrids." if moves else ""
    price_units = plans.layout.variables["price"].units
    return [
        *built_tables(plans, "What the TSO builds"),
        Table("costs", "Resource costs, and the TSO's transfers", cost_header, costs, bool(costs), moving),
        *_capacity_by_length(plans),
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
        _by_hour(plans, "schedules", "microgrid", BY_MICROGRID),
        _by_hour(plans, "net_load", "bus", {"net_load": "MW"}),
        *_one_microgrid(plans),
        *_net_load_changes(plans),
    ]


def activation_costs(outcome: PlanOutcome) -> Floats:
    """By microgrid."""
    return np.array(outcome.details.get("activation_cost", np.zeros(len(outcome.details["bill"]))))


def mva_km(plans: PlanResults) -> dict[str, dict[str, float]]:
    """By plan, and by each line that it builds and whose length is known. Empty if no option has a length."""
    known = {name: each for name, each in plans.layout.facts.get("mva_km", {}).items() if each}
    return {
        name: {item["asset"]: known[item["asset"]] for item in outcome.built if item["asset"] in known}
        for name, outcome in plans.usable.items()
        if known
    }


def most_varied_microgrid(plans: PlanResults) -> int | None:
    """The one whose import differs most between the plans."""
    imports_kw = [each.details.get("net_import") for each in plans.usable.values()]
    if len(imports_kw) < 2 or None in imports_kw:
        return None
    return int(np.ptp(np.array(imports_kw), axis=0).sum(axis=1).round(3).argmax())


def net_load_changes(plans: PlanResults) -> tuple[list[str], dict[str, Floats]]:
    """The buses with feeders, and by plan the MW that they draw more than without flexibility, by bus and step."""
    buses, reference = sorted(set(plans.layout.facts["feeder_buses"])), plans.usable.get(REFERENCE)
    return [plans.layout.labels["bus"][at] for at in buses], {
        name: np.subtract(outcome.details["net_load"], reference.details["net_load"])[buses].round(9) + 0.0
        for name, outcome in plans.usable.items()
        if reference and name != REFERENCE
    }


def investment_cost(outcome: PlanOutcome) -> float:
    return float(sum(item["cost_per_year"] for item in outcome.built))


def _penalty(outcome: PlanOutcome) -> float:
    return float(
        sum(outcome.details.get(key, 0.0) for key in ("expected_overload_penalty", "expected_give_way_penalty"))
    )


def _beyond_resources(outcome: PlanOutcome) -> float:
    """The TSO's cost less the resource cost."""
    return float(outcome.details["tso_payment"] + _penalty(outcome) - activation_costs(outcome).sum())


def _over_acting_alone(outcome: PlanOutcome) -> Floats:
    details = outcome.details
    return np.array(details["bill_alone"]) - details["bill"] - activation_costs(outcome) + details["payment"]


def deferred(reference: PlanOutcome, outcome: PlanOutcome) -> list[str]:
    """Earlier releases gave equal circuits one name, so the names are counted."""
    before, after = (Counter(item["asset"] for item in each.built) for each in (reference, outcome))
    return list(before - after)


def _gains(plans: PlanResults, outcome: PlanOutcome) -> list[tuple[Cell, ...]]:
    """Projects, operation and moved load are resources. Bills, peak charges and payments are transfers."""
    details, labels = {name: np.array(values) for name, values in outcome.details.items()}, plans.layout.labels
    reference = plans.usable.get(REFERENCE, PlanOutcome())
    activation, over_alone = activation_costs(outcome), _over_acting_alone(outcome)
    saved = reference.details.get("resource_cost", math.nan) - float(details["resource_cost"] - activation.sum())
    dso_paid = np.bincount(plans.layout.facts["feeder_of"], details["payment"], len(labels["feeder"])) * (
        details["tso_payment"] == 0
    )
    rows = [("TSO", "TSO", saved, 0.0, -float(details["tso_payment"]), math.nan)]
    peaks = details["peak_cost_without_batteries"] - details["peak_cost"]
    rows += [("DSO", name, 0.0, peaks[at], -dso_paid[at], math.nan) for at, name in enumerate(labels["feeder"])]
    bills = details["bill_without_battery"] - details["bill"]
    rows += [
        ("microgrid", name, 0.0 - activation[at], bills[at], details["payment"][at], over_alone[at])
        for at, name in enumerate(labels["microgrid"])
    ]
    return [(*row[:5], row[2] + row[3] + row[4], row[5]) for row in rows]


def _by_hour(plans: PlanResults, file: str, dimension: str, units: dict[str, str]) -> Table:
    labels = plans.layout.labels
    units = {name: unit for name, unit in units.items() if all(name in each.details for each in plans.usable.values())}
    rows = [
        (name, site, hour, *(outcome.details[variable][at][step] for variable in units))
        for name, outcome in plans.usable.items()
        for at, site in enumerate(labels[dimension])
        for step, hour in enumerate(labels["hour"])
    ]
    header = ("plan", dimension, "hour", *(f"{name.replace('_', ' ')} ({unit})" for name, unit in units.items()))
    return Table(file, f"By {dimension} and hour", header, rows, is_shown=False)


def _capacity_by_length(plans: PlanResults) -> list[Table]:
    lines = plans.layout.facts.get("mva_km", {})
    rows: list[tuple[Cell, ...]] = []
    for name, known in mva_km(plans).items():
        count = sum(item["asset"] in lines for item in plans.usable[name].built)
        rows.append((name, count, count - len(known), float(sum(known.values()))))
    header = ("plan", "lines", "of them without a length", "capacity times length (MVA km)")
    return [Table("capacity_by_length", "New capacity times its length", header, rows)] if rows else []


def _one_microgrid(plans: PlanResults) -> list[Table]:
    if (at := most_varied_microgrid(plans)) is None:
        return []
    step_h, window = plans.layout.facts["step_h"], np.array(plans.layout.facts["is_in_window"])
    rows: list[tuple[Cell, ...]] = []
    for name, outcome in plans.usable.items():
        drawn, stored, moved = (
            np.array(outcome.details[key][at]) for key in ("net_import", "battery_power", "moved_load")
        )
        parts_kw = drawn[window], np.maximum(-stored, 0.0), np.maximum(-moved, 0.0)
        rows.append((name, float(drawn.max()), *(float(step_h * each.sum()) for each in parts_kw)))
    header = ("plan", "peak import (kW)", "net import in the window (kWh)", "discharged (kWh)", "load moved (kWh)")
    title = f"A day of microgrid {plans.layout.labels['microgrid'][at]}"
    legend = "Of all microgrids, its import differs most between the cases. schedules.csv has each of them by hour."
    return [Table("microgrid_by_case", title, header, rows, legend=legend)]


def _net_load_changes(plans: PlanResults) -> list[Table]:
    (buses, changes), window = net_load_changes(plans), np.array(plans.layout.facts["is_in_window"])
    by_bus = [(name, bus, own) for name, mw in changes.items() for bus, own in zip(buses, mw, strict=True)]
    summary: list[tuple[Cell, ...]] = [
        (name, bus, *map(float, (own.mean(), own[window].mean(), own.min(), own.max()))) for name, bus, own in by_bus
    ]
    by_hour = [
        (name, bus, hour, mw)
        for name, bus, own in by_bus
        for hour, mw in zip(plans.layout.labels["hour"], own.tolist(), strict=True)
    ]
    title = "Change of net load against the case without batteries"
    header = ("plan", "bus", "mean (MW)", "mean in the window (MW)", "lowest (MW)", "highest (MW)")
    return [
        Table("net_load_change", title, header, summary, bool(summary), terminal_rows=8),
        Table("net_load_change_by_hour", title, ("plan", "bus", "hour", "change (MW)"), by_hour, is_shown=False),
    ]
