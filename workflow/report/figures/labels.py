"""Names on a map, each put where it hides no other name and as little else as it can."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ....cases.arrays import Floats
from .canvas import GREY, INK, short

GAPS_PT = (9, 20, 34, 50)
"""From a mark to the nearest edge of its name."""
DIRECTIONS = np.array([(0, -1), (0, 1), (-1, 0), (1, 0), (-0.7, -0.7), (0.7, -0.7), (-0.7, 0.7), (0.7, 0.7)])
MARK_RADIUS_PT, MARGIN_PT = 4.0, 1.5
NAME_WEIGHT, MARK_WEIGHT, BUS_NAME_WEIGHT, GAP_WEIGHT = 100.0, 0.5, 0.3, 1.0
"""The cost of covering a square point of each, and of one point of distance."""
Named = tuple[str, Floats]
"""A name, with the place of its bus or of its corridor's two."""


def name_marks(figure: Any, named_by_axes: Mapping[Any, Sequence[Named]]) -> None:
    """Earlier names get the better places. This fixes the figure's layout, so it comes last."""
    figure.get_layout_engine().execute(figure)
    figure.set_layout_engine("none")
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
