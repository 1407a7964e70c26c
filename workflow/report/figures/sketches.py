"""Small charts and maps as SVG text. A report may hold a thousand, for which matplotlib would take minutes.

No two labels can meet, as each has a place of its own. The page's style sheet gives the font.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from html import escape

import numpy as np

from ....cases.arrays import Floats, Indices
from ...formatting import decimals_for, number
from .canvas import BLUE, GREY, INK, PALE, VERMILION, scale_for, short

WIDTH, LETTER, LINE = 400, 7.2, 16
"""Of a sketch; and what a small letter or a digit, and a line of its text take."""
CHART_HEIGHT, ROW_HEIGHT, MAX_MAP_HEIGHT = 150, 22, 300
MAX_COLUMNS = 366
OUTLIER_FACTOR, CUT_FACTOR = 4.0, 1.2
"""An outlier is so many times as tall as all but the tallest tenth. It is cut just above the tallest of the others."""
CELL = 4.0
"""The spacing of the raster on which the zones' borders are found."""
MIN_REACH, MAX_REACH = 12.0, 34.0
"""How far a zone's colour reaches beyond its buses and branches."""
ZONE_LETTERS, MAX_ZONES_LABELLED, SPOTS_TRIED = 14, 16, 40


def _svg(height: float, label: str, parts: Sequence[str]) -> str:
    return f'<svg viewBox="0 0 {WIDTH} {height:.0f}" role="img" aria-label="{escape(label)}">{"".join(parts)}</svg>'


def _text(x: float, y: float, words: str, anchor: str = "start") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}">{escape(words)}</text>'


def _width(words: str) -> float:
    return LETTER * sum(1.0 if letter.isascii() and not letter.isupper() else 1.5 for letter in words)


def _line(points: Floats) -> str:
    return "M" + "L".join(f"{x:.1f} {y:.1f}" for x, y in points.tolist())


def signed(value: float, decimals: int) -> str:
    return ("+" if round(value, decimals) > 0 else "") + number(value, decimals)


def bar_list(values: Mapping[str, float], units: str) -> str:
    """A row for each, with its label, its bar and its figure."""
    scale, units = scale_for(list(values.values()), units)
    amounts = np.array(list(values.values())) / scale
    figures = [number(amount, decimals_for(amounts)) for amount in amounts.tolist()]
    left, right = LETTER * (1 + max(map(len, values))), WIDTH - LETTER * (1 + max(map(len, figures)))
    low, high = amounts.min(initial=0.0), amounts.max(initial=1e-3)
    zero, *ends = np.interp([0.0, *amounts], [low, high], [left, right]).tolist()
    parts, bottom = [_text(WIDTH, 11, short(units, 50), "end")], LINE + ROW_HEIGHT * len(values)
    for row, (label, figure, end) in enumerate(zip(values, figures, ends, strict=True)):
        y, colour = LINE + ROW_HEIGHT * (row + 0.5), BLUE if end > zero else VERMILION
        bar = f'<path d="M{zero:.1f} {y}H{end:.1f}" stroke="{colour}" stroke-width="14"/>'
        parts += [_text(0, y + 4, label), bar, _text(WIDTH, y + 4, figure, "end")]
    return _svg(bottom + 2, units, [*parts, f'<path d="M{zero:.1f} {LINE}V{bottom}" stroke="{GREY}"/>'])


def column_chart(values: Floats, labels: Sequence[str], units: str, cost: float = np.nan) -> str:
    """Some of the labels stand below their columns. The `cost` is a dashed line,
    and outliers are cut. The size of what does not fit is given in words."""
    from matplotlib.ticker import MaxNLocator

    scale, units = scale_for(values, units)
    values, cost, reach = values / scale, cost / scale, _reach(values / scale)
    shown = values.clip(-CUT_FACTOR * reach, CUT_FACTOR * reach)
    costs = [cost] if cost > 0 and not 1e-3 < reach < cost / OUTLIER_FACTOR else []
    low = shown.min(initial=0.0)
    high = max([shown.max(initial=0.0), low + 1e-3, *costs])
    ticks = np.array(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high))
    decimals = max(-int(np.floor(np.log10(ticks[1] - ticks[0]) + 1e-9)), 0)
    ticks = ticks[(ticks >= low - 1e-9) & (ticks <= high + 1e-9)]
    figures = [number(tick, decimals) for tick in ticks.tolist()]
    left, bottom = LETTER * (1 + max(map(len, figures))), CHART_HEIGHT - LINE - 4

    def height(of: Floats | list[float]) -> list[float]:
        return np.interp(of, [low, high], [bottom, LINE + 8]).tolist()

    parts = [_text(0, 11, short(units, 28))]
    for y, figure in zip(height(ticks), figures, strict=True):
        parts += [f'<path d="M{left:.0f} {y:.1f}H{WIDTH}" stroke="{PALE}"/>', _text(left - 5, y + 4, figure, "end")]
    pitch, [zero], is_cut = (
        (WIDTH - left) / len(values),
        height([0.0]),
        (values < low) | (values > high),
    )
    middles = left + pitch * (np.arange(len(values)) + 0.5)
    ends = np.array(height(values))
    thickness = min(pitch * (0.8 if pitch > 4 else 1.0), 40)
    for own, colour in ((~is_cut & (values > 0), BLUE), (~is_cut & (values < 0), VERMILION), (is_cut, INK)):
        drawn = zip(middles[own].tolist(), ends[own].tolist(), strict=True)
        strokes = "".join(f"M{x:.1f} {zero:.0f}V{y:.1f}" for x, y in drawn)
        parts.append(f'<path d="{strokes}" stroke="{colour}" stroke-width="{thickness:.2f}"/>')
    parts.append(f'<path d="M{left:.0f} {zero:.0f}H{WIDTH}" stroke="{GREY}"/>')
    parts += [f'<path d="M{left:.0f} {y:.1f}H{WIDTH}" stroke="{INK}" stroke-dasharray="5 3"/>' for y in height(costs)]
    if is_cut.any():
        parts.append(_text(WIDTH, 11, f"black: cut, up to {number(values[np.abs(values).argmax()])}", "end"))
    elif cost > 0 and not costs:
        parts.append(_text(WIDTH, 11, f"cost, off the scale: {number(cost)}", "end"))
    return _svg(CHART_HEIGHT, units, [*parts, *_labels_below(labels, middles, pitch, bottom)])


def _reach(values: Floats) -> float:
    """The size of the tallest column that is no outlier."""
    sizes = np.sort(np.abs(values))[::-1]
    count = int(np.count_nonzero(sizes > 1e-6 * sizes[0]))
    usual = sizes[max(count // 10, 1) if count > 3 else 0]
    return float(sizes[sizes <= OUTLIER_FACTOR * usual][0])


def _labels_below(labels: Sequence[str], middles: Floats, pitch: float, top: float) -> list[str]:
    """Evenly spaced, and each only once. An empty one is passed over."""
    labels = [short(label, 16) for label in labels]
    room = LETTER * (1 + max(map(len, labels)))
    stride = next((each for each in (1, 2, 3, 5, 10) if each * pitch >= room), 1)
    parts, free_from, last = [], 0.0, ""
    for at in range(0, len(labels), stride if all(labels) else 1):
        x = min(max(middles[at], room / 2), WIDTH - room / 2 + LETTER / 2)
        if labels[at] not in ("", last) and x >= free_from:
            parts.append(f'<path d="M{middles[at]:.1f} {top}v4" stroke="{GREY}"/>')
            parts.append(_text(x, top + LINE, labels[at], "middle"))
            free_from, last = x + room - 1e-6, labels[at]
    return parts


@dataclass(frozen=True, eq=False)
class ZoneMap:
    """The zones' shapes and the grid stand in the page once, and each map refers to them. A network has no borders, so
    a zone is the land that lies nearest to its buses and to its half of each branch."""

    points: Floats
    """By bus, x and y in any unit, with y downwards."""
    ends: Indices
    zone_of_bus: Indices
    zones: Sequence[str]

    @cached_property
    def _places(self) -> Floats:
        room = np.array([WIDTH, MAX_MAP_HEIGHT]) - 2 * MAX_REACH
        places = self.points - self.points.min(axis=0)
        places = places / max((places.max(axis=0) / room).max(), 1e-9)
        return places + np.array([(WIDTH - places[:, 0].max()) / 2, MAX_REACH])

    @property
    def _height(self) -> float:
        return float(self._places[:, 1].max() + MAX_REACH)

    @cached_property
    def _raster(self) -> tuple[Floats, Floats]:
        return np.arange(-CELL, WIDTH + 2 * CELL, CELL), np.arange(-CELL, self._height + 2 * CELL, CELL)

    @cached_property
    def _depth(self) -> Floats:
        """By zone, y and x of the raster: how far inside the zone that lies. It is negative outside."""
        (x, y), own, other = self._raster, self.ends.ravel(), self.ends[::-1].ravel()
        apart = self._places[other] - self._places[own]
        along = [self._places[own] + share * apart for share in np.linspace(0.06, 0.47, 8)]
        spots = np.vstack([self._places, *along]).round()
        zone = np.concatenate([self.zone_of_bus, *[self.zone_of_bus[own]] * len(along)])
        reach = np.clip(np.median(np.hypot(*apart.T)) if len(apart) else MAX_REACH, MIN_REACH, MAX_REACH - 2)
        distance = np.full((len(self.zones) + 1, len(y), len(x)), np.inf)
        distance[-1] = reach
        for at in range(len(self.zones)):
            mine = np.unique(spots[zone == at], axis=0)
            for column in np.unique(mine[:, 0]):
                gap = np.abs(y[:, None] - mine[mine[:, 0] == column, 1]).min(axis=1)
                np.minimum(distance[at], np.hypot(gap[:, None], x - column), out=distance[at])
        nearest, second = np.partition(distance, 1, axis=0)[:2]
        return np.maximum(np.where(distance == nearest, second, nearest) - distance, -WIDTH)[:-1]

    @cached_property
    def _spots(self) -> list[Floats]:
        """By zone, some places for its label, of which the deepest inside come first."""
        found, spots = [], np.stack(np.meshgrid(*self._raster), axis=-1)
        for depth in self._depth:
            inside = spots[is_inside := depth > 0]
            centre = inside.sum(axis=0) / max(len(inside), 1)
            order = np.argsort(0.3 * np.hypot(*(inside - centre).T) - depth[is_inside], kind="stable")
            found.append(inside[order[:: max(len(order) // SPOTS_TRIED, 1)]])
        return found

    def _labels(self, gains: Floats, sites: Floats) -> Iterator[str]:
        """The largest gains and losses choose first. A label meets no other, and if it can no point of the sites."""
        taken, decimals = list[tuple[Floats, Floats]](), max(decimals_for(gains) - 1, 0)
        for at in np.argsort(-np.abs(gains), kind="stable")[:MAX_ZONES_LABELLED]:
            name, figure = short(self.zones[at], ZONE_LETTERS), signed(gains[at], decimals)
            half = np.array([max(_width(name), _width(figure)) / 2 + 2, LINE])
            spots = self._spots[at].clip(half, np.array([WIDTH, self._height]) - half)
            for middle, size in taken:
                spots = spots[(np.abs(spots - middle) >= half + size).any(axis=1)]
            if len(spots):
                x, y = spot = spots[(np.abs(spots[:, None] - sites) < half + 3).all(axis=2).any(axis=1).argmin()]
                taken.append((spot, half))
                yield _text(x, y - 3, name, "middle") + _text(x, y + 12, figure, "middle")

    def definitions(self) -> str:
        from contourpy import contour_generator

        parts = []
        for at, depth in enumerate(self._depth):
            borders = contour_generator(*self._raster, depth).lines(0.0)
            parts.append(f'<path id="zone-{at}" d="{"".join(_line(np.asarray(each)) + "Z" for each in borders)}"/>')
        branches = np.unique(self._places[self.ends.T].reshape(-1, 4).round().astype(int), axis=0).tolist()
        strokes = "".join("M{} {}L{} {}".format(*ends) for ends in branches)
        parts.append(f'<path id="branches" d="{strokes}" stroke="{INK}" stroke-opacity="0.2" stroke-width="0.6"/>')
        return f'<svg class="definitions" aria-hidden="true"><defs>{"".join(parts)}</defs></svg>'

    def draw(self, sites: Sequence[Sequence[int]], gains: Floats | None = None) -> str:
        """Blue zones gain, and orange ones lose. The sites are black."""
        values = np.zeros(len(self.zones)) if gains is None else gains
        largest, parts = max(np.abs(values).max(), 1e-3), []
        for at, value in enumerate(values.tolist()):
            strength = np.sqrt(abs(value) / largest)  # so that a small gain shows beside an outlier
            colour = f"hsl({205 if value > 0 else 24} {80 * min(5 * strength, 1):.0f}% {95 - 30 * strength:.0f}%)"
            parts.append(f'<use href="#zone-{at}" fill="{colour}" fill-rule="evenodd" stroke="white"/>')
        parts.append('<use href="#branches"/>')
        for site in sites:
            places = self._places[list(site)]
            parts.append(f'<path d="{_line(places)}" stroke="{INK}" stroke-width="2.5"/>')
            parts += [f'<circle cx="{x:.1f}" cy="{y:.1f}" r="4" fill="{INK}" stroke="white"/>' for x, y in places]
        if gains is not None:
            along = np.vstack([np.linspace(self._places[site[0]], self._places[site[-1]], 24) for site in sites])
            parts += ['<g class="zone-names">', *self._labels(gains, along), "</g>"]
        return _svg(self._height, "A map of the grid", parts)
