"""A multi-stage study's figures: costs by portfolio, and what is built."""

from functools import partial

import numpy as np

from ...report.figures.canvas import Drawing, drawing
from ...report.figures.charts import bars, bars_height_in
from ...report.figures.network import Highlight, built_map
from ...store.results import Results


def figures(results: Results) -> list[Drawing]:
    if (plans := results.plans) is None or not plans.usable:
        return []
    layout, costs = plans.layout, np.array([outcome.details["cost"] for outcome in plans.usable.values()])
    drawn = []
    for name, dimension, summed in (("stage", "stage", costs.sum(axis=2)), ("type", "cost_type", costs.sum(axis=1))):
        series = dict(zip(map(str, layout.labels[dimension]), summed.T, strict=True))
        draw = partial(bars, labels=list(plans.usable), series=series, units=layout.units, stacked=True)
        caption = "Each portfolio may build circuits, and use what it is named after."
        drawn.append(
            drawing(
                f"costs_by_{name}", f"Present costs by portfolio and {name}", caption, bars_height_in(len(costs)), draw
            )
        )
    if plans.main and results.grid:
        groups = dict[str, list[Highlight]]()
        for item in plans.main.built:
            highlight = Highlight(
                item["asset"], layout.facts["sites"][item["asset"]], is_line=item["type"] == "circuit"
            )
            groups.setdefault(f"{item['type']}, {item['year']}", []).append(highlight)
        drawn.append(built_map(results.grid, groups))
    return drawn
