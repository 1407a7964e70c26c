"""Maps of the grid, coloured by value, by loading or by what a plan builds, with names that hide little."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from heapq import nlargest
from typing import Any

import numpy as np

from ....cases.arrays import Floats, Indices
from ...store.results import GameResults
from ..summary import merits, ranked_players
from .canvas import COLOURS, GREY, INK, PALE, Drawing, colour_bar, colour_scale, drawing, fix_layout, scale_for, short
from .layout import MAX_LAID_OUT, Layer, positions

GAPS_PT = (9, 20, 34, 50)
"""From a mark to the nearest edge of its name."""
DIRECTIONS = np.array([(0, -1), (0, 1), (-1, 0), (1, 0), (-0.7, -0.7), (0.7, -0.7), (-0.7, 0.7), (0.7, 0.7)])
MARK_RADIUS_PT, MARGIN_PT = 4.0, 1.5
NAME_WEIGHT, MARK_WEIGHT, BUS_NAME_WEIGHT, GAP_WEIGHT = 100.0, 0.5, 0.3, 1.0
"""The cost of covering a square point of each, and of one point of distance."""
Named = tuple[str, Floats]
"""A name, with the place of its bus or of its corridor's two."""
MAX_NAMED_BUSES = 40
MAX_VECTOR_BUSES = 1500
"""A larger grid is drawn in pixels, as each map of it would otherwise take megabytes."""
NAME_SHARES = np.array([0.12, 0.035])
"""About the width and the height of a bus's name, as shares of the map's size."""
MAX_NAMED_HIGHLIGHTS = 8
MAX_NAMED_BRANCHES = 3
MAX_LOADED = 20
SHAPES = "soD^vP"


def name_marks(figure: Any, named_by_axes: Mapping[Any, Sequence[Named]]) -> None:
    """Earlier names get the better places. This fixes the figure's layout, so it comes last."""
    fix_layout(figure)
    for axes, named in named_by_axes.items():
        axes.apply_aspect()
        _name_marks_of(axes, named, 72 / figure.dpi)


def _name_marks_of(axes: Any, named: Sequence[Named], points_per_pixel: float) -> None:
    """All boxes are (left, bottom, right, top), in points."""

    def box_of(artist: Any) -> Floats:
        return points_per_pixel * artist.get_window_extent().extents

    spots = [points_per_pixel * axes.transData.transform(places) for _, places in named]
    obstacles = [(box_of(text), BUS_NAME_WEIGHT) for text in axes.texts]
    for ends in spots:
        along = np.linspace(ends[0], ends[-1], 1 if len(ends) == 1 else 7)
        obstacles += [(box, MARK_WEIGHT) for box in _boxes(along, MARK_RADIUS_PT)]
    gaps_pt, directions = np.repeat(GAPS_PT, len(DIRECTIONS)), np.tile(DIRECTIONS, (len(GAPS_PT), 1))
    for (name, places), ends in zip(named, spots, strict=True):
        text = _annotate(axes, name, places.mean(axis=0))
        half_size = np.diff(box_of(text).reshape(2, 2), axis=0)[0] / 2 + MARGIN_PT
        offsets = gaps_pt[:, None] * directions + np.sign(directions) * half_size
        choices = _boxes(ends.mean(axis=0) + offsets, half_size)
        boxes, weights = map(np.array, zip(*obstacles, strict=True))
        outside = 4 * half_size.prod() - _overlaps(choices, box_of(axes)[None])[:, 0]
        best = np.argmin(_overlaps(choices, boxes) @ weights + NAME_WEIGHT / 10 * outside + GAP_WEIGHT * gaps_pt)
        text.set_position(offsets[best])
        obstacles.append((choices[best], NAME_WEIGHT))


def _annotate(axes: Any, name: str, place: Floats) -> Any:
    return axes.annotate(
        short(name, 18),
        place,
        (0, 0),
        textcoords="offset points",
        ha="center",
        va="center",
        size=8.5,
        weight="bold",
        color=INK,
        bbox={"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none", "alpha": 0.8},
        arrowprops={"arrowstyle": "-", "color": GREY, "linewidth": 0.7, "shrinkA": 0, "shrinkB": 2},
        zorder=5,
    )


def _boxes(centres: Floats, half_size: Floats | float) -> Floats:
    return np.hstack([centres - half_size, centres + half_size])


def _overlaps(boxes: Floats, others: Floats) -> Floats:
    """The area that each box shares with each other one."""
    sides = np.minimum(boxes[:, None, 2:], others[:, 2:]) - np.maximum(boxes[:, None, :2], others[:, :2])
    return sides.clip(0).prod(axis=2)


@dataclass(frozen=True)
class Highlight:
    label: str
    buses: Sequence[int]
    """One bus, or a corridor's two."""
    is_line: bool = True
    """A device in a corridor is drawn as a point on it."""


def value_map(name: str, grid: dict[str, Any], results: GameResults) -> Drawing:
    game, values = results.game, merits(results)
    scale, units = scale_for(values, game.shared.units)
    what = {"exact": "Shapley value", "sampled": "Estimated Shapley value"}.get(game.method, "Mean of PINT and TOOT")
    ranked = ranked_players(results)
    highlights = [
        (at, Highlight(game.players[at], site)) for at in ranked[::-1] for site in game.facts["sites"][game.players[at]]
    ]

    def draw(figure: Any) -> None:
        from matplotlib.cm import ScalarMappable

        axes, points = base_map(figure, grid, [highlight for _, highlight in highlights], names_buses=False)
        colours = ScalarMappable(colour_scale(values / scale, is_signed=False), "viridis_r")
        size = colour_scale(values / scale, is_signed=False)
        colours.set_clim(min(values.min(), 0) / scale, max(values.max() / scale, 1e-3))
        for at, highlight in highlights:
            weight = 0.35 + 0.65 * float(size(abs(values[at]) / scale))
            draw_highlight(axes, points, highlight, colours.to_rgba(values[at] / scale), weight, "o")
        colour_bar(figure, colours, f"{what} ({units})", ax=axes, shrink=0.7)
        best = [highlight for at, highlight in highlights[::-1] if at in ranked[:MAX_NAMED_HIGHLIGHTS]]
        name_marks(figure, {axes: named_places(points, best)})

    named = f" The best {MAX_NAMED_HIGHLIGHTS} are named." if len(ranked) > MAX_NAMED_HIGHLIGHTS else ""
    caption = f"Darker and thicker is worth more.{named}{layout_note(grid)}"
    layer = Layer(
        f"Value, {game.title}", units, [(each.label, each.buses, values[at] / scale) for at, each in highlights]
    )
    return replace(drawing(name, "Where the value lies", caption, 5.5, draw), layers=[layer])


def built_map(grid: dict[str, Any], groups: dict[str, list[Highlight]]) -> Drawing:
    """Each group has a colour, a shape and a line in the legend."""
    highlights = [highlight for group in groups.values() for highlight in group]

    def draw(figure: Any) -> None:
        axes, points = base_map(figure, grid, highlights)
        are_lines = [len(group[0].buses) == 2 and group[0].is_line for group in groups.values()]
        for at, ((title, group), is_line) in enumerate(zip(groups.items(), are_lines, strict=True)):
            colour, shape = COLOURS[at % len(COLOURS)], SHAPES[at % len(SHAPES)]
            weight = max(1 - 0.15 * are_lines[:at].count(is_line), 0.4)  # so that what lies below still shows
            for highlight in group:
                draw_highlight(axes, points, highlight, colour, weight, shape)
            axes.plot(
                [],
                [],
                label=short(title, 40),
                color=colour,
                **{"linewidth": 4} if is_line else {"marker": shape, "linewidth": 0},
            )
        if groups:
            figure.legend(loc="outside lower center", ncols=3)

    caption = ("Grey is the grid as it stands." if highlights else "Nothing is built.") + layout_note(grid)
    marks = [(f"{title}: {each.label}", each.buses, at) for at, title in enumerate(groups) for each in groups[title]]
    return replace(drawing("network", "What is built where", caption, 5.5, draw), layers=[Layer("Built", "", marks)])


def branch_maps(
    name: str, title: str, grid: dict[str, Any], branches: list[Highlight], panels: dict[str, Floats], units: str
) -> Drawing:
    """Maps side by side, each with a value of 0 or more for each of these branches."""
    scale, units = scale_for(list(panels.values()), units)

    def draw(figure: Any) -> None:
        from matplotlib.cm import ScalarMappable

        share = colour_scale(np.array([*panels.values()]) / scale, is_signed=False)
        colours = ScalarMappable(share, "plasma_r")
        named = {}
        for position, (heading, values) in enumerate(panels.items(), start=1):
            axes, points = base_map(figure, grid, branches, (1, len(panels), position), names_buses=False)
            axes.set_title(heading, size=10)
            ranked = np.argsort(-values, kind="stable")[: np.count_nonzero(values > 0)]
            for at in ranked[::-1]:
                colour, weight = colours.to_rgba(values[at] / scale), 0.5 + 0.5 * float(share(values[at] / scale))
                draw_highlight(axes, points, branches[at], colour, weight, "o")
            named[axes] = named_places(points, [branches[at] for at in ranked[:MAX_NAMED_BRANCHES]])
        colour_bar(figure, colours, units, ax=figure.axes, location="bottom", shrink=0.5, aspect=35)
        name_marks(figure, named)

    layers = [
        Layer(
            f"{title}: {heading.lower()}",
            units,
            [
                (each.label, each.buses, value / scale)
                for each, value in zip(branches, values.tolist(), strict=True)
                if value > 0
            ],
        )
        for heading, values in panels.items()
    ]
    return replace(drawing(name, title, f"Darker and thicker is more.{layout_note(grid)}", 5.2, draw), layers=layers)


def loading_maps(grid: dict[str, Any], layers: list[Layer]) -> Drawing:
    """The most loaded branches of each layer."""
    loaded = {mark[0]: mark for layer in layers for mark in nlargest(MAX_LOADED, layer.marks, lambda mark: mark[2])}
    by_name = {
        layer.title.partition(" ")[2].capitalize(): {mark[0]: mark[2] for mark in layer.marks} for layer in layers
    }
    panels = {title: np.array([own.get(name, 0.0) for name in loaded]) for title, own in by_name.items()}
    branches = [Highlight(name, buses) for name, buses, _ in loaded.values()]
    drawn = branch_maps("loading", "The most loaded branches", grid, branches, panels, "loading (%)")
    return replace(
        drawn, caption=f"Each is at its highest over the states that were examined.{layout_note(grid)}", layers=layers
    )


def layout_note(grid: dict[str, Any]) -> str:
    if not np.isnan(grid["coordinates_deg"]).any():
        return ""
    return " The layout is automatic" + (", of the surroundings only." if len(grid["buses"]) > MAX_LAID_OUT else ".")


def base_map(
    figure: Any,
    grid: dict[str, Any],
    highlights: list[Highlight],
    panel: tuple[int, ...] = (),
    *,
    names_buses: bool = True,
) -> tuple[Any, Floats]:
    from matplotlib.collections import LineCollection

    ends = np.array(grid["ends"], dtype=np.int64)
    highlighted = np.unique([bus for highlight in highlights for bus in highlight.buses]).astype(np.int64)
    links = (
        np.array([highlight.buses for highlight in highlights if len(highlight.buses) == 2], dtype=np.int64)
        .reshape(-1, 2)
        .T
    )
    coordinates_deg = np.array(grid["coordinates_deg"])
    points = positions(coordinates_deg, np.hstack([ends, links]), highlighted)
    axes = figure.add_subplot(
        *panel, aspect="auto" if np.isnan(coordinates_deg).any() else "equal", adjustable="datalim"
    )
    is_small, is_placed = len(points) <= MAX_NAMED_BUSES, ~np.isnan(points[:, 0])
    ends = ends[:, is_placed[ends].all(axis=0)]
    lines = LineCollection(list(points[ends.T]), colors=PALE, linewidths=1.5 if is_small else 0.8, zorder=1)
    dots = axes.scatter(*points[is_placed].T, s=18 if is_small else 4, color=GREY, zorder=3 if is_small else 1.5)
    for drawn in (axes.add_collection(lines), dots):
        drawn.set_rasterized(is_placed.sum() > MAX_VECTOR_BUSES)
    names_highlighted = names_buses and len(highlighted) <= MAX_NAMED_BUSES / 2
    for bus in range(len(points)) if is_small else _apart(points, highlighted) if names_highlighted else ():
        axes.annotate(
            short(grid["buses"][bus], 14), points[bus], (6, 6), textcoords="offset points", size=8, color="#59626B"
        )
    axes.margins(0.08)
    axes.set_axis_off()
    return axes, points


def _apart(points: Floats, buses: Indices) -> list[int]:
    """Those whose names would not cover an earlier one's."""
    room, found = NAME_SHARES * np.nanmax(np.nanmax(points, axis=0) - np.nanmin(points, axis=0)), list[int]()
    for bus in buses.tolist():
        if not (np.abs(points[found] - points[bus]) < room).all(axis=1).any():
            found.append(bus)
    return found


def draw_highlight(axes: Any, points: Floats, highlight: Highlight, colour: Any, weight: float, shape: str) -> None:
    places = points[list(highlight.buses)]
    if len(places) == 2 and highlight.is_line:
        axes.plot(*places.T, color=colour, linewidth=6 * weight**2 + 0.8, solid_capstyle="round", zorder=2)
    else:
        axes.scatter(*places.mean(axis=0), s=200 * weight**2, color=colour, marker=shape, edgecolors="white", zorder=4)


def named_places(points: Floats, highlights: list[Highlight]) -> list[Named]:
    """Those that lie in the part of the grid that is drawn."""
    named = [(highlight.label, points[list(highlight.buses)]) for highlight in highlights]
    return [(label, places) for label, places in named if np.isfinite(places).all()]
