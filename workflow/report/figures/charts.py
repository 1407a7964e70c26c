"""Bars and lines, for whatever a kind wants to compare."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .canvas import COLOURS, DASHES, PALE, scale_for, short

MAX_LINES = 12


def bars(figure: Any, labels: Sequence[str], series: Mapping[str, Any], units: str, *, stacked: bool) -> None:
    """A row for each label. Stacks grow from 0 to both sides."""
    axes, rows = figure.add_subplot(), np.arange(len(labels))
    scale, units = scale_for(list(series.values()), units)
    ends, thickness = np.zeros((2, len(labels))), 0.75 / (1 if stacked else len(series))
    for at, ((name, values), colour) in enumerate(zip(series.items(), cycle(COLOURS))):
        lengths = np.nan_to_num(np.asarray(values, dtype=float)) / scale
        offset, side = 0 if stacked else (at - (len(series) - 1) / 2) * thickness, (lengths < 0).astype(int)
        if lengths.any() or not stacked:
            axes.barh(
                rows + offset,
                lengths,
                thickness,
                ends[side, rows] * stacked,
                label=name,
                color=colour,
                edgecolor="white",
            )
        ends[side, rows] += lengths
    axes.set_yticks(rows, [short(label, 36) for label in labels])
    axes.set(xlabel=units, ylim=(len(labels) - 0.5, -0.5))
    axes.grid(axis="x")
    if len(series) > 1 and axes.containers:
        figure.legend(loc="outside lower center", ncols=5)


def bars_height_in(row_count: int) -> float:
    return 1.5 + 0.3 * row_count


def steps(axes: Any, edges: ArrayLike, series: Mapping[str, Any], label: str, shaded: ArrayLike = ()) -> None:
    """Values that hold from one edge to the next. Equal series are drawn once."""
    edges, equals = np.asarray(edges), dict[bytes, list[str]]()
    for name, values in series.items():
        equals.setdefault((np.round(values, 6) + 0.0).tobytes(), []).append(name)
    for step in np.flatnonzero(shaded):
        axes.axvspan(edges[step], edges[step + 1], color=PALE, alpha=0.6, linewidth=0)
    for (name, *others), colour, dashes in zip(list(equals.values())[:MAX_LINES], cycle(COLOURS), cycle(DASHES)):
        also = f" and {len(others)} more" if len(others) > 1 else "".join(f" and {short(each)}" for each in others)
        style = {"color": colour, "linestyle": dashes, "linewidth": 1.5}
        axes.stairs(series[name], edges, baseline=None, label=short(name) + also, **style)
    axes.set(ylabel=label, xlim=(edges[0], edges[-1]))
    axes.grid(axis="y")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
