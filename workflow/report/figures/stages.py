"""A multi-stage study's figures: costs by portfolio, and what is built."""

from functools import partial

import numpy as np

from ...store.results import Results
from .canvas import Drawing, drawing
from .charts import bars, bars_height_in
from .network import Mark, built_map


def figures(results: Results) -> list[Drawing]:
    if (plans := results.plans) is None or not plans.usable:
        return []
    catalogue, costs = plans.catalogue, np.array([outcome.details["cost"] for outcome in plans.usable.values()])
    drawn = []
    for name, dimension, summed in (("stage", "stage", costs.sum(axis=2)), ("type", "cost_type", costs.sum(axis=1))):
        series = dict(zip(map(str, catalogue.labels[dimension]), summed.T, strict=True))
        draw = partial(bars, labels=list(plans.usable), series=series, units=catalogue.units, stacked=True)
        caption = "Each portfolio may build circuits, and use what it is named after."
        drawn.append(
            drawing(
                f"costs_by_{name}", f"Present costs by portfolio and {name}", caption, bars_height_in(len(costs)), draw
            )
        )
    if plans.main and results.grid:
        groups = dict[str, list[Mark]]()
        for item in plans.main.built:
            mark = Mark(item["asset"], catalogue.facts["sites"][item["asset"]], is_line=item["type"] == "circuit")
            groups.setdefault(f"{item['type']}, {item['year']}", []).append(mark)
        drawn.append(built_map(results.grid, groups))
    return drawn
