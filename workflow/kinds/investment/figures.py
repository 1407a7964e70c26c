"""The map of the grid without options: its load and generation, the outages that bind, and the limits that they hit."""

from dataclasses import replace
from typing import Any

import numpy as np

from ....cases.arrays import Floats
from ...report.figures.canvas import BLUE, GREEN, ORANGE, PURPLE, VERMILION, Drawing, drawing
from ...report.figures.layout import Layer
from ...report.figures.network import Highlight, base_map, layout_note, name_marks, named_places
from ...report.weak_points import Operated

MAX_DRAWN, MAX_NAMED = 20, 6
"""Of the outages. Twice as many limits are drawn."""
MAX_DISC_PT2, ALL_DISCS_PT2 = 1100.0, 9000.0
"""The square of the widest half disc's diameter, and the sum of those squares."""
RATING = {"color": ORANGE, "linewidth": 6, "alpha": 0.7, "zorder": 2}
VOLTAGE = {"color": PURPLE, "linewidth": 0, "marker": "D", "markersize": 8, "fillstyle": "none", "mew": 2, "zorder": 4}
OUTAGE = {"color": VERMILION, "linestyle": "dashed", "marker": "X", "markersize": 10, "mec": "white", "zorder": 4}


def operation_map(grid: dict[str, Any], operated: Operated, *, has_prices: bool) -> Drawing:
    sites = [[Highlight(f"{name} out", buses) for buses in own] for name, own in operated.outages[:MAX_DRAWN]]
    outages = [site for own in sites for site in own]
    limits = [Highlight(name, buses) for name, buses in operated.limits[: 2 * MAX_DRAWN]]
    powers = {"Generation": np.array(operated.generation_mw), "Load": np.array(operated.load_mw)}

    def draw(figure: Any) -> None:
        axes, points = base_map(figure, grid, [*outages, *limits])
        handles = _draw_powers(axes, points, powers)
        for title, own, style in (
            ("Rating that binds", [each for each in limits if len(each.buses) == 2], RATING),
            ("Voltage limit that binds", [each for each in limits if len(each.buses) == 1], VOLTAGE),
            ("Outage that binds", outages, OUTAGE),
        ):
            for each in own:
                axes.plot(*np.linspace(points[each.buses[0]], points[each.buses[-1]], 3).T, markevery=[1], **style)
            handles += axes.plot([], [], label=title, **style) if own else []
        figure.legend(handles=handles, loc="outside lower center", ncols=3)
        name_marks(figure, {axes: named_places(points, [own[0] for own in sites[:MAX_NAMED] if own])})

    sentences = [f"The half discs are of {operated.state}, and their areas are in proportion to the power."]
    if not has_prices:
        sentences.append("Generation has no price, so this dispatch is one of many.")
    if not operated.outages:
        sentences.append("No outage binds.")
    else:
        sentences.append("An outage binds if it costs something, or if a limit binds after it.")
    if len(operated.outages) > MAX_NAMED:
        sentences.append(f"Of {len(operated.outages):,}, the worst {len(sites)} are drawn and {MAX_NAMED} are named.")
    layers = [
        Layer(title, "MW", [(grid["buses"][bus], [bus], mw[bus].item()) for bus in np.flatnonzero(mw > 0).tolist()])
        for title, mw in powers.items()
    ]
    marks = [(f"{name} out", buses, 0.0) for name, own in operated.outages for buses in own]
    title, caption = "Load, generation and the binding outages, without options", " ".join(sentences)
    drawn = drawing("operation", title, caption + layout_note(grid), 5.8, draw)
    return replace(drawn, layers=[each for each in (*layers, Layer("Binding outages", "", marks)) if each.marks])


def _draw_powers(axes: Any, points: Floats, powers: dict[str, Floats]) -> list[Any]:
    """Generation is the left half of a bus's disc, and load the right one. Returns the legend's entries."""
    from matplotlib.markers import MarkerStyle

    shown = np.array(list(powers.values())).clip(0) * np.isfinite(points[:, 0])
    per_mw, handles = min(MAX_DISC_PT2 / max(shown.max(), 1e-9), ALL_DISCS_PT2 / max(shown.sum(), 1e-9)), []
    for title, mw, colour, side in zip(powers, shown, (GREEN, BLUE), ("left", "right"), strict=True):
        style = {"color": colour, "marker": MarkerStyle("o", side), "linewidths": 0, "alpha": 0.6}  # type: ignore[arg-type]
        axes.scatter(*points[mw > 0].T, s=per_mw * mw[mw > 0], zorder=2.5, **style)
        handles.append(axes.scatter([], [], s=200, label=f"{title}, up to {mw.max():,.0f} MW at a bus", **style))
    return handles
