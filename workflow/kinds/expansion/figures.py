"""An expansion's figures: its decisions, costs and stores, and how the bounds of its plans closed."""

import textwrap
from functools import partial
from typing import Any

import numpy as np

from ....cases.errors import some_of
from ...report.figures.canvas import BLUE, GREY, PALE, VERMILION, Drawing, drawing, scale_for, short
from ...report.figures.charts import bars, bars_height_in, steps
from ...report.figures.network import Highlight, built_map
from ...store.plans import PlanResults
from ...store.results import Results
from .maps import stage_maps
from .tables import DETERMINISTIC, INFLEXIBLE, Expansion

MAX_LEAVES_WITH_TEXT = 12
MAX_ORDERS_NAMED = 10
MAX_PANELS = 4
NO_BREAK = "\N{NO-BREAK SPACE}"
MAX_SCENARIOS_DRAWN = 8


def figures(results: Results) -> list[Drawing]:
    if (plans := results.plans) is None:
        return []
    found = Expansion(plans)
    if found.main is None:
        return convergence(plans)
    built = [built_map(results.grid, _highlights(found))] if results.grid else []
    if found.is_staged:
        built += stage_maps(found, results.grid) if results.grid else []
        return [*_costs_by_plan(found), *built, *_stores(found), *convergence(plans)]
    return [decision_tree(found), *built, _costs_by_scenario(found), *_stores(found), *convergence(plans)]


def _highlights(found: Expansion) -> dict[str, list[Highlight]]:
    groups: dict[str, list[Highlight]] = {}
    lines = set(found.facts.lines)
    for order in sorted(found.orders, key=lambda order: order.asset not in lines):
        highlight = Highlight(order.asset, found.facts.sites[order.asset], is_line=order.asset in lines)
        when = order.node if found.is_staged else f"epoch {order.epoch}"
        groups.setdefault(f"{order.type}, {when}" if highlight.is_line else order.type, []).append(highlight)
    return groups


def _costs_by_plan(found: Expansion) -> list[Drawing]:
    layout, costs, drawn = found.plans.layout, np.array([each.cost for each in found.details.values()]), []
    for name, dimension, summed in (("stage", "stage", costs.sum(axis=2)), ("type", "cost_type", costs.sum(axis=1))):
        series = {str(label): own for label, own in zip(layout.labels[dimension], summed.T, strict=True) if own.any()}
        draw = partial(bars, labels=list(found.details), series=series, units=layout.units, stacked=True)
        title, caption = f"Present costs by plan and {name}", "The table of all plans says what each may use."
        if series:
            drawn.append(drawing(f"costs_by_{name}", title, caption, bars_height_in(len(costs)), draw))
    return drawn


def _costs_by_scenario(found: Expansion) -> Drawing:
    main = found.plans.layout.main
    rows = [
        (f"{name}: {label}", found.by_scenario(plan)[at])
        for at, name in enumerate(list(found.scenarios)[:MAX_SCENARIOS_DRAWN])
        for plan, label in ((main, main), (INFLEXIBLE, INFLEXIBLE), (DETERMINISTIC.format(name), "deterministic"))
        if plan in found.details
    ]
    by_part = zip(found.cost_parts.items(), np.array([costs for _, costs in rows]).T, strict=True)
    series = {label: own for (part, label), own in by_part if own.any() or part == "operating_cost"}
    draw = partial(
        bars, labels=[label for label, _ in rows], series=series, units=found.plans.layout.units, stacked=True
    )
    caption = "A deterministic plan knows its scenario beforehand."
    return drawing("costs", "Present costs by scenario and plan", caption, bars_height_in(len(rows)), draw)


def _stores(found: Expansion) -> list[Drawing]:
    assert found.main is not None
    labels, by_period = found.plans.layout.labels, zip(found.periods, found.main.stored, strict=False)
    stored = {str(period): mwh for period, mwh in by_period if max(mwh) > 0}

    def draw(figure: Any) -> None:
        steps(figure.add_subplot(xlabel="time step"), np.arange(len(labels["step"]) + 1), stored, "MWh")

    caption = "The blocks follow each other, and each is a cycle of its own."
    return [drawing("storage", f"Energy in the stores, by {found.period}", caption, 3, draw)] if stored else []


def decision_tree(found: Expansion) -> Drawing:
    facts, names = found.facts, found.periods
    parent, epoch, leaves = np.array(facts.parent), np.array(facts.epoch), facts.leaves
    orders = [[order.asset for order in found.orders if order.node == name] for name in names]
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
                    linewidth=0.6 + 4 * facts.probability[node],
                )
            if has_room:
                listed = some_of((short(name, width).replace(" ", NO_BREAK) for name in ordered), MAX_ORDERS_NAMED)
                lines = [
                    f"{short(names[node], width - 6)} ({facts.probability[node]:.0%})",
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
