"""A tso-dso study's figures."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ....solvers.outcome import PlanOutcome
from ...report.figures.canvas import INK, Drawing, drawing, short
from ...report.figures.charts import bars, bars_height_in, steps
from ...report.figures.network import Highlight, built_map
from ...store.plans import PlanResults
from ...store.results import Results
from .report import REFERENCE, deferred, investment_cost, most_varied_microgrid, mva_km, net_load_changes

MAX_BUSES_DRAWN = 20


def figures(results: Results) -> list[Drawing]:
    if (plans := results.plans) is None or plans.main is None:
        return []
    drawn = [_savings(plans), _day(plans, plans.main), _one_microgrid(plans), _net_load(plans), _capacity(plans)]
    if results.grid:
        drawn.append(_map(plans, plans.main, results.grid))
    return [each for each in drawn if each]


def _savings(plans: PlanResults) -> Drawing | None:
    parts = {
        name: np.array([investment_cost(each), each.details["operating_cost"], each.details["tso_payment"]])
        for name, each in plans.usable.items()
    }
    if REFERENCE not in parts or len(parts) < 2:
        return None
    others = {name: parts[REFERENCE] - own for name, own in parts.items() if name != REFERENCE}
    titles = "projects", "operation", "payments (a transfer)"
    series = {title: [each[at] for each in others.values()] for at, title in enumerate(titles)}
    draw = partial(bars, labels=list(others), series=series, units=plans.layout.units, stacked=True)
    caption = "Against the case without batteries. To the left of 0, the TSO spends more."
    return drawing("savings", "What the TSO saves", caption, bars_height_in(len(others)), draw)


def _day(plans: PlanResults, main: PlanOutcome) -> Drawing:
    layout, details, window = plans.layout, main.details, np.array(plans.layout.facts["is_in_window"])
    paid = {
        f"flexibility, {name}": window * price
        for name, price in zip(layout.labels["feeder"], details["price"], strict=True)
        if not math.isnan(price)
    }
    if paid and len(set(details["price"])) == 1:
        paid = {"flexibility": next(iter(paid.values()))}
    names = layout.labels["microgrid"]
    panels = {layout.variables["price"].units: {"spot": layout.facts["spot"]} | paid}
    panels |= _actions(dict(zip(names, _by_microgrid(details), strict=True)))
    caption = "Flexibility is paid in the shaded hours. Microgrids that do the same are drawn once."
    return _over_the_day("batteries", f"Prices and microgrids: {layout.main}", caption, plans, panels)


def _one_microgrid(plans: PlanResults) -> Drawing | None:
    if (at := most_varied_microgrid(plans)) is None:
        return None
    cases = {name: _by_microgrid(each.details)[at] for name, each in plans.usable.items()}
    panels = {"net import (kW)": {name: own["net_import"] for name, own in cases.items()}} | _actions(cases)
    title = f"Microgrid {short(plans.layout.labels['microgrid'][at])} in each case"
    caption = "Flexibility is paid in the shaded hours. Cases in which it does the same are drawn once."
    return _over_the_day("microgrid_by_case", title, caption, plans, panels)


def _by_microgrid(details: Mapping[str, Any]) -> list[dict[str, Any]]:
    keys = details.keys() & {"net_import", "battery_power", "battery_level", "moved_load"}
    return [{key: details[key][at] for key in keys} for at in range(len(details["bill"]))]


def _actions(schedules: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    """The panels of what batteries and demand response do in any of these named schedules."""
    labels = {
        "battery_power": "charging (kW)",
        "battery_level": "level at the step's end",
        "moved_load": "load added (kW)",
    }
    panels = {
        label: {name: own[key] for name, own in schedules.items() if not np.isnan(own.get(key, np.nan)).all()}
        for key, label in labels.items()
    }
    return {label: series for label, series in panels.items() if np.any(list(series.values()))}


def _over_the_day(
    name: str, title: str, caption: str, plans: PlanResults, panels: Mapping[str, Mapping[str, Any]]
) -> Drawing:
    def draw(figure: Any) -> None:
        column = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
        for axes, (label, series) in zip(column, panels.items(), strict=True):
            steps(axes, _edges_h(plans), series, label, plans.layout.facts["is_in_window"])
        column[-1].set_xlabel("hour")

    return drawing(name, title, caption, 0.9 + 1.7 * len(panels), draw)


def _edges_h(plans: PlanResults) -> Any:
    return np.arange(len(plans.layout.labels["hour"]) + 1) * plans.layout.facts["step_h"]


def _net_load(plans: PlanResults) -> Drawing | None:
    buses, changes = net_load_changes(plans)
    if not np.any(list(changes.values())):
        return None
    sizes_mw = np.abs(list(changes.values())).max(axis=(0, 2))
    shown, edges_h = np.sort(np.argsort(-sizes_mw, kind="stable")[:MAX_BUSES_DRAWN]), _edges_h(plans)
    turns = np.flatnonzero(np.diff(plans.layout.facts["is_in_window"], prepend=False, append=False))
    columns, rows = min(len(changes), 2), -(-len(changes) // 2)

    def draw(figure: Any) -> None:
        for position, (name, mw) in enumerate(changes.items(), start=1):
            axes = figure.add_subplot(rows, columns, position)
            scale = {"cmap": "PuOr_r", "vmin": -sizes_mw.max(), "vmax": sizes_mw.max()}
            cells = axes.pcolormesh(edges_h, np.arange(len(shown) + 1) - 0.5, mw[shown], **scale)
            axes.vlines(edges_h[turns], -0.5, len(shown) - 0.5, color=INK, linewidth=0.8, linestyle="dashed")
            axes.set_yticks(range(len(shown)), [short(buses[at], 14) for at in shown], size=8)
            axes.set(ylim=(len(shown) - 0.5, -0.5), xlabel="hour" if position > len(changes) - columns else "")
            axes.set_title(name, size=10)
        figure.colorbar(cells, ax=figure.axes, label="MW", aspect=30)

    caption = "Against the case without batteries, orange buses draw more and purple ones less. Dashes mark the window."
    caption += f" These are the {len(shown)} buses that change most." if len(shown) < len(buses) else ""
    height_in = 1.0 + rows * (0.9 + 0.14 * len(shown))
    return drawing("net_load_change", "Change of net load by bus and hour", caption, height_in, draw)


def _capacity(plans: PlanResults) -> Drawing | None:
    if not any((built := mva_km(plans)).values()):
        return None
    common = set.intersection(*map(set, built.values()))
    series = {
        title: [sum(size for line, size in own.items() if (line in common) == is_common) for own in built.values()]
        for title, is_common in (("built in every case", True), ("built in some cases only", False))
    }
    draw = partial(bars, labels=list(built), series=series, units="MVA km", stacked=True)
    caption = "Each new line's rating times its length. Lines without a length_km are left out."
    return drawing("capacity_by_length", "New capacity times its length", caption, bars_height_in(len(built)), draw)


def _map(plans: PlanResults, main: PlanOutcome, grid: dict[str, Any]) -> Drawing:
    facts, reference = plans.layout.facts, plans.usable.get(REFERENCE)
    assets = {
        "built": [item["asset"] for item in main.built],
        "deferred": deferred(reference, main) if reference else [],
    }
    groups = {title: [Highlight(name, facts["sites"][name]) for name in names] for title, names in assets.items()}
    groups["feeders"] = [Highlight("", [bus]) for bus in facts["feeder_buses"]]
    return built_map(grid, {title: highlights for title, highlights in groups.items() if highlights})
