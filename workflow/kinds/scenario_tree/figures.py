"""A scenario tree's figures: its decisions, costs and stores, and how the bounds of its plans closed."""

import textwrap
from functools import partial
from typing import Any

import numpy as np

from ...report.figures.canvas import BLUE, GREY, PALE, VERMILION, Drawing, drawing, scale_for, short
from ...report.figures.charts import bars, bars_height_in, steps
from ...report.figures.network import Highlight, built_map
from ...store.plans import PlanResults
from ...store.results import Results
from .tables import COSTS, DETERMINISTIC, INFLEXIBLE, STOCHASTIC

MAX_LEAVES_WITH_TEXT = 12
MAX_ORDERS_NAMED = 10
MAX_PANELS = 4
MAX_SCENARIOS_DRAWN = 8


def figures(results: Results) -> list[Drawing]:
    if (plans := results.plans) is None or plans.main is None:
        return convergence(plans) if plans else []
    built = [built_map(results.grid, _highlights(plans))] if results.grid else []
    return [decision_tree(plans), *built, _costs(plans), *_stores(plans), *convergence(plans)]


def _highlights(plans: PlanResults) -> dict[str, list[Highlight]]:
    assert plans.main is not None
    groups: dict[str, list[Highlight]] = {}
    for item in sorted(plans.main.built, key=lambda item: item["type"] != "upgrade"):
        highlight = Highlight(
            item["asset"], plans.layout.facts["sites"][item["asset"]], is_line=item["type"] == "upgrade"
        )
        title = f"{item['type']}, epoch {item['epoch']}" if highlight.is_line else item["type"]
        groups.setdefault(title, []).append(highlight)
    return groups


def _costs(plans: PlanResults) -> Drawing:
    rows = [
        (name, plan, at)
        for at, name in enumerate(plans.layout.labels["scenario"][:MAX_SCENARIOS_DRAWN])
        for plan in (STOCHASTIC, INFLEXIBLE, DETERMINISTIC.format(name))
        if plan in plans.usable
    ]
    series = {
        part: [plans.usable[plan].details[key][at] for _, plan, at in rows]
        for key, part in COSTS.items()
        if any(np.nansum(outcome.details.get(key, 0.0)) for outcome in plans.usable.values()) or key == "operating_cost"
    }
    labels = [f"{name}: {plan.split()[0]}" for name, plan, _ in rows]
    draw = partial(bars, labels=labels, series=series, units=plans.layout.units, stacked=True)
    caption = "A deterministic plan knows its scenario beforehand."
    return drawing("costs", "Present costs by scenario and plan", caption, bars_height_in(len(rows)), draw)


def _stores(plans: PlanResults) -> list[Drawing]:
    assert plans.main is not None
    labels = plans.layout.labels
    stored = {node: mwh for node, mwh in zip(labels["node"], plans.main.details["stored"], strict=True) if max(mwh) > 0}

    def draw(figure: Any) -> None:
        steps(figure.add_subplot(xlabel="time step"), np.arange(len(labels["step"]) + 1), stored, "MWh")

    caption = "The blocks follow each other, and each is a cycle of its own."
    return [drawing("storage", "Energy in the stores, by node", caption, 3, draw)] if stored else []


def decision_tree(plans: PlanResults) -> Drawing:
    assert plans.main is not None
    facts, names = plans.layout.facts, plans.layout.labels["node"]
    parent, epoch, leaves = np.array(facts["parent"]), np.array(facts["epoch"]), facts["leaves"]
    orders = [[item["asset"] for item in plans.main.built if item["node"] == name] for name in names]
    row, next_row, waiting = np.zeros(len(names)), 0, [0]
    while waiting:
        children = np.flatnonzero(parent == (node := waiting.pop()))
        waiting += children[::-1].tolist()
        row[node], next_row = next_row, next_row + (not len(children))
    for node in sorted(set(parent[1:].tolist()), reverse=True):
        row[node] = row[parent == node].mean()
    has_room = len(leaves) <= MAX_LEAVES_WITH_TEXT and epoch.max() < 6

    def draw(figure: Any) -> None:
        axes, width = figure.add_subplot(), 90 // (epoch.max() + 1)
        for node, ordered in enumerate(orders):
            if node:
                axes.plot(
                    epoch[[parent[node], node]],
                    row[[parent[node], node]],
                    color=GREY,
                    linewidth=0.6 + 4 * facts["probability"][node],
                )
            if has_room:
                more = f" and {len(ordered) - MAX_ORDERS_NAMED} more" * (len(ordered) > MAX_ORDERS_NAMED)
                listed = (
                    ", ".join(
                        short(name, width).replace(" ", "\N{NO-BREAK SPACE}") for name in ordered[:MAX_ORDERS_NAMED]
                    )
                    + more
                )
                lines = [
                    f"{short(names[node], width - 6)} ({facts['probability'][node]:.0%})",
                    *textwrap.wrap(listed or "no order", width, break_on_hyphens=False),
                ]
                box = {
                    "boxstyle": "round,pad=0.45",
                    "facecolor": "#E3F1FA" if ordered else "white",
                    "edgecolor": BLUE if ordered else PALE,
                }
                axes.text(epoch[node], row[node], "\n".join(lines), ha="center", va="center", size=8.5, bbox=box)
            else:
                axes.scatter(
                    epoch[node], row[node], s=15 + 15 * len(ordered), color=BLUE if ordered else GREY, zorder=3
                )
        axes.set_xticks(range(epoch.max() + 1), [f"epoch {at + 1}" for at in range(epoch.max() + 1)])
        axes.set(xlim=(-0.5, epoch.max() + 0.5), ylim=(len(leaves) - 0.4, -0.6), yticks=[])
        axes.spines[:].set_visible(False)

    shown = (
        "Each node has its probability and its orders." if has_room else "Blue nodes have orders, and larger ones more."
    )
    return drawing(
        "tree",
        "The plan on the scenario tree",
        f"{shown} Thicker branches are likelier.",
        min(1.0 + 1.05 * len(leaves), 11),
        draw,
    )


def convergence(plans: PlanResults) -> list[Drawing]:
    """Of the first few plans that took more than one iteration, finished or not."""
    found = {name: outcome.details for name, outcome in plans.usable.items()} | plans.searches
    histories = {
        name: np.array(found[name]["bounds"])
        for name in plans.layout.titles
        if len(found.get(name, {}).get("bounds", ())) > 1
    }
    histories = dict(list(histories.items())[:MAX_PANELS])

    def draw(figure: Any) -> None:
        from matplotlib.ticker import MaxNLocator

        scale, units = scale_for(np.concatenate(list(histories.values())), plans.layout.units)
        for at, (name, bounds) in enumerate(histories.items()):
            axes = figure.add_subplot(-(-len(histories) // 2), min(len(histories), 2), at + 1)
            for values, label, colour, dashes in zip(
                bounds.T, ("lower bound", "best plan"), (BLUE, VERMILION), ("dashed", "solid"), strict=True
            ):
                axes.plot(
                    np.arange(len(values)) + 1,
                    values / scale,
                    drawstyle="steps-post",
                    color=colour,
                    linestyle=dashes,
                    label=None if at else label,
                )
            axes.set(xlabel="iteration", ylabel=units)
            axes.set_title(short(name, 40), size=10)
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            axes.grid(axis="y")
        figure.legend(loc="outside lower center", ncols=2)

    caption = "The optimum lies between the two lines."
    return (
        [drawing("convergence", "How the bounds closed", caption, 1 + 2.2 * -(-len(histories) // 2), draw)]
        if histories
        else []
    )
