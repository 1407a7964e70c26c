"""A redispatch study's figures: shares, the starting dispatch on the map, overload against value, and stores."""

from functools import partial
from typing import Any

import numpy as np

from ....cases.arrays import Floats
from ...report.figures.canvas import BLUE, GREEN, GREY, VERMILION, Drawing, drawing, scale_for
from ...report.figures.charts import bars, bars_height_in
from ...report.figures.layout import positions
from ...report.figures.network import Named, name_marks
from ...store.results import Results
from .report import STORES_ARE, Facts, StartingState, main_games, pro_rata, starting_states, store_effects, tables

MAX_BARS, MAX_NAMED, MAX_ARROWS = 30, 5, 200
MAX_LINE_PT = 5.0
BUS_AREA_PT2, MAX_BUS_AREA_PT2 = 3500.0, 500.0
"""The marks of all generation together, and of any one bus, in square points."""
GENERATION = {"color": GREEN, "alpha": 0.55, "linewidths": 0}
LOAD = {"facecolors": "none", "edgecolors": BLUE, "marker": "s", "linewidths": 0.7}


def figures(results: Results) -> list[Drawing]:
    drawn = [*_shares(results), _starting_maps(results), _overloads(results), _stores(results)]
    return [each for each in drawn if each]


def _shares(results: Results) -> list[Drawing]:
    games, titles = main_games(results), {"ac_beside_dc": "AC beside DC", "operators": "Shares by operator"}
    main, drawn = games[0].game, []
    caption = f"{'Estimated ' if main.method == 'sampled' else ''}Shapley values of the redispatch cost."
    for table in tables(results):
        if table.name in titles and len(rows := table.rows[:MAX_BARS]) > 1:
            columns = [at for at, is_numeric in enumerate(table.numeric_columns) if is_numeric]
            series = {
                Facts.of(game).model: [float(row[at]) for row in rows] for game, at in zip(games, columns, strict=True)
            }
            labels = [str(row[0]) for row in rows]
            draw = partial(bars, labels=labels, series=series, units=main.shared.units, stacked=False)
            drawn.append(drawing(table.name, titles[table.name], caption, bars_height_in(len(rows)), draw))
    return drawn


def _starting_maps(results: Results) -> Drawing | None:
    """All panels have the same places and scales."""
    if not ((states := starting_states(results)) and (grid := results.grid) and len(grid["ends"][0])):
        return None
    ends, coordinates_deg = np.array(grid["ends"], dtype=np.int64), np.array(grid["coordinates_deg"], dtype=float)
    points = positions(coordinates_deg, ends, np.unique(ends[:, [at for each in states for at in each.congested]]))
    max_flow_mw = max(np.abs([each.flow_mw for each in states]).max(), 1e-9)
    by_bus_mw = np.array([[each.generation_mw, each.load_mw] for each in states])[..., ~np.isnan(points[:, 0])]
    max_bus_mw = max(by_bus_mw.max(), 1e-9)
    max_area = min(BUS_AREA_PT2 * max_bus_mw / max(by_bus_mw.sum(axis=2).max(), 1e-9), MAX_BUS_AREA_PT2)
    has_places = not np.isnan(coordinates_deg).any()

    def draw(figure: Any) -> None:
        named = {}
        for axes, state in zip(figure.subplots(1, len(states), squeeze=False)[0], states, strict=True):
            named[axes] = _draw_flows(axes, state, points[ends.T], max_flow_mw)
            for mw, style in ((state.generation_mw, GENERATION), (state.load_mw, LOAD)):
                axes.scatter(*points.T, s=np.multiply(mw, max_area / max_bus_mw), zorder=3, **style)
            axes.set_title(f"{state.model}: {len(state.congested)} congested", size=10)
            axes.set_aspect("equal" if has_places else "auto", adjustable="datalim")
            axes.margins(0.08)
            axes.set_axis_off()
        for what, style in (("generation", GENERATION), ("load", LOAD)):
            axes.scatter([], [], s=max_area / 4, label=f"{what} of {max_bus_mw / 4:,.0f} MW", **style)
        axes.plot([], [], color=GREY, linewidth=MAX_LINE_PT, label=f"flow of {max_flow_mw:,.0f} MW")
        axes.plot([], [], color=VERMILION, linewidth=MAX_LINE_PT / 2, label="congested")
        figure.legend(loc="outside lower center", ncols=4)
        name_marks(figure, named)

    caption = "Before redispatch, in the intact grid. Areas and widths grow with the MW, and arrows give the direction."
    caption += " What stores and DC lines give counts as generation, and what they take as load."
    caption += f" This is {states[0].when}, from the part of the year with the largest bill." if states[0].when else ""
    caption += "" if has_places else " The layout is automatic."
    caption += " Only the surroundings of the congested branches are drawn." if np.isnan(points).any() else ""
    return drawing("starting_dispatch", "Generation, load and flows at the start", caption, 6.0, draw)


def _draw_flows(axes: Any, state: StartingState, lines: Floats, max_flow_mw: float) -> list[Named]:
    """`lines` are by branch, end and coordinate. Returns the most overloaded branches, to be named."""
    from matplotlib.collections import LineCollection

    flow_mw, is_drawn = np.array(state.flow_mw), np.isfinite(lines.sum(axis=(1, 2)))
    is_congested = np.isin(np.arange(len(lines)), state.congested)
    width_pt = 0.3 + (MAX_LINE_PT - 0.3) * np.abs(flow_mw) / max_flow_mw
    for own, colour, layer in ((is_drawn & ~is_congested, GREY, 1), (is_drawn & is_congested, VERMILION, 4)):
        style: dict[str, Any] = {"colors": colour, "capstyle": "round", "zorder": layer}
        axes.add_collection(LineCollection(list(lines[own]), linewidths=width_pt[own], **style))
    is_marked = is_drawn & (np.abs(flow_mw) > 0.05 * max_flow_mw) & (is_congested | (is_drawn.sum() <= MAX_ARROWS))
    for at in np.flatnonzero(is_marked & np.ptp(lines, axis=1).any(axis=1))[:MAX_ARROWS]:
        middle, along = lines[at].mean(axis=0), 1e-3 * np.sign(flow_mw[at]) * (lines[at, 1] - lines[at, 0])
        colour, size = VERMILION if is_congested[at] else GREY, 6 + 3 * width_pt[at]
        arrow = {
            "arrowstyle": "-|>",
            "color": colour,
            "mutation_scale": size,
            "shrinkA": 0,
            "shrinkB": 0,
            "linewidth": 0,
        }
        axes.annotate("", middle + along, middle, arrowprops=arrow, zorder=4 if is_congested[at] else 1)
    return [(state.branches[at], lines[at]) for at in state.congested if is_drawn[at]][:MAX_NAMED]


def _overloads(results: Results) -> Drawing | None:
    games = main_games(results)
    if not (panels := {Facts.of(game).model: own for game in games if len(own := pro_rata(game)) > 1}):
        return None
    scale, units = scale_for([row.shapley for rows in panels.values() for row in rows], games[0].game.shared.units)

    def draw(figure: Any) -> None:
        named, row_of_axes = {}, figure.subplots(1, len(panels), squeeze=False, sharex=True, sharey=True)[0]
        for axes, (model, rows) in zip(row_of_axes, panels.items(), strict=True):
            overload_mva, shapley, share = np.array([row[1:] for row in rows]).T / [[1.0], [scale], [scale]]
            size = 36 if len(rows) <= MAX_BARS else 14
            axes.vlines(overload_mva, share, shapley, color=GREY, linewidth=0.6)
            marks = [
                axes.scatter(overload_mva, shapley, size, color=VERMILION, marker="D", zorder=3),
                axes.scatter(overload_mva, share, size, facecolors="white", edgecolors=BLUE, zorder=2),
            ]
            axes.set(xlabel=("mean overload" if games[0].game.summed else "overload") + " (MVA)")
            axes.set_title(model, size=10)
            axes.update_datalim([(0, 0)])
            axes.margins(0.1)
            axes.grid()
            furthest = np.argsort(-np.abs(shapley - share), kind="stable")[:MAX_NAMED]
            named[axes] = [(rows[at].player, np.array([[overload_mva[at], shapley[at]]])) for at in furthest]
        row_of_axes[0].set_ylabel(units)
        label = f"{'estimated ' if games[0].game.method == 'sampled' else ''}Shapley value"
        figure.legend(marks, [label, "pro-rata share"], loc="outside lower center", ncols=2)
        name_marks(figure, named)

    caption = "A branch above its pro-rata share is dear to relieve for the size of its overload. "
    caption += "Those furthest from their shares are named."
    return drawing("overloads", "Overload against Shapley value", caption, 4.4, draw)


def _stores(results: Results) -> Drawing | None:
    if not (effects := [each for each in store_effects(results) if not each.failure]):
        return None
    labels = [f"{each.name}, {STORES_ARE[each.steps]}" for each in effects]
    series = {
        "redispatch bill": [each.change.redispatch_cost for each in effects],
        "cost of the market": [each.change.market_cost for each in effects],
    }

    def draw(figure: Any) -> None:
        bars(figure, labels, series, main_games(results)[0].game.shared.units, stacked=False)
        figure.axes[0].locator_params(axis="x", nbins=5)

    caption = "With the store, less without it. To the left of 0, it saves. Its own capital is not counted."
    return drawing("stores", "What each store changes", caption, bars_height_in(len(labels)) + 0.3, draw)
