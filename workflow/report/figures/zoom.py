"""The data of the report's map that can be zoomed. page.js draws it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .layout import all_positions


class Layer(NamedTuple):
    title: str
    units: str
    marks: Sequence[tuple[str, Sequence[int], float]]
    """A name, one bus or two, and a value. Without units, the value numbers a group."""
    is_loading: bool = False


def map_data(grid: dict[str, Any], layers: Sequence[Layer]) -> dict[str, Any]:
    """Places are in a square of side 1,000, with y downwards."""
    coordinates_deg, ends = np.array(grid["coordinates_deg"], dtype=float), np.array(grid["ends"], dtype=np.int64)
    points = all_positions(coordinates_deg, ends) * [1, -1]
    points = (points - points.min(axis=0)) / max(np.ptp(points, axis=0).max(), 1e-9) * 1000
    return {
        "buses": grid["buses"],
        "points": points.round(2).tolist(),
        "ends": ends.T.tolist(),
        "layers": [
            layer._replace(
                marks=[
                    (name, list(buses), float(f"{value:.5g}"))
                    for name, buses, value in layer.marks
                    if np.isfinite(value)
                ]
            )._asdict()
            for layer in layers
        ],
    }
