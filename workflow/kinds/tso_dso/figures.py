"""A tso-dso study's figures: savings, the batteries' day, and what is built."""

import math
from functools import partial
from typing import Any

import numpy as np

from ...report.figures.canvas import Drawing, drawing
from ...report.figures.charts import bars, bars_height_in, steps
from ...report.figures.network import Highlight, built_map
from ...store.results import Results
from .tables import REFERENCE


def figures(results: Results) -> list[Drawing]:
    if (plans := results.plans) is None or plans.main is None:
        return []
    layout, details, drawn = plans.layout, plans.main.details, []
    if reference := plans.usable.get(REFERENCE):
        others = {name: outcome.details for name, outcome in plans.usable.items() if name != REFERENCE}
        parts = {"lines": "line_cost", "operation": "operating_cost", "payments (a transfer)": "tso_payment"}
        series = {part: [reference.details[key] - each[key] for each in others.values()] for part, key in parts.items()}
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
        deferred = [item["asset"] for item in (reference.built if reference else ()) if item["asset"] not in built]
        groups = {
            title: [Highlight(name, facts["sites"][name]) for name in assets]
            for title, assets in (("built", built), ("deferred", deferred))
        }
        groups["feeders"] = [Highlight("", [bus]) for bus in facts["feeder_buses"]]
        drawn.append(built_map(results.grid, {title: highlights for title, highlights in groups.items() if highlights}))
    return drawn
