"""A plan's stages on the map: how loaded the grid is in each, and what is in service and is redispatched there."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ....cases.arrays import Floats
from ...formatting import number
from ...report.figures.canvas import BLUE, GREEN, INK, VERMILION, Drawing, drawing
from ...report.figures.network import Highlight, base_map, draw_highlight, layout_note
from .tables import MYOPIC, Expansion

MAX_COLUMNS, MAX_STAGES = 3, 9
ROW_HEIGHT_IN = 3.2
MAX_MARK_AREA = 260.0
"""In square points, of the bus that is redispatched most."""


def stage_maps(found: Expansion, grid: dict[str, Any]) -> list[Drawing]:
    """Of the main plan and the myopic one."""
    drawn = []
    for name, prefix in ((found.plans.layout.main, ""), (MYOPIC, "myopic_")):
        if name in found.details and found.details[name].peak_loading:
            maps = StageMaps(found, name, grid)
            drawn += [maps.loading(f"{prefix}loading_by_stage"), maps.assets(f"{prefix}assets_by_stage")]
    return drawn


class StageMaps:
    def __init__(self, found: Expansion, name: str, grid: dict[str, Any]) -> None:
        self._found, self._name, self._grid, self._plan = found, name, grid, found.details[name]
        self._stages, lines = found.periods[:MAX_STAGES], set(found.facts.lines)
        serving = np.array(self._plan.in_service) > 0
        self._assets = [
            (Highlight(asset, found.facts.sites[asset], is_line=asset in lines), serving[:, at])
            for at, asset in enumerate(found.plans.layout.labels["asset"])
            if serving[:, at].any()
        ]
        """Each with the stages in which it serves."""

    def loading(self, file: str) -> Drawing:
        percent, ends = 100 * np.array(self._plan.peak_loading), np.array(self._found.facts.circuit_ends, dtype=int)
        limit = 100 * self._found.facts.rating_share

        def draw(figure: Any) -> None:
            from matplotlib.cm import ScalarMappable
            from matplotlib.collections import LineCollection
            from matplotlib.colors import Normalize

            colours = ScalarMappable(Normalize(0, limit), "plasma_r")
            for stage, axes, points in self._panels(figure):
                own = np.argsort(percent[stage])[: np.count_nonzero(~np.isnan(percent[stage]))]
                loaded = percent[stage, own]
                widths = 0.8 + 2.7 * np.minimum(loaded / limit, 1) ** 3
                axes.add_collection(
                    LineCollection(list(points[ends[own]]), colors=colours.to_rgba(loaded), linewidths=widths)
                )
            figure.colorbar(colours, ax=figure.axes, label="loading (%)", location="bottom", shrink=0.5, aspect=35)

        caption = f"Each corridor has the highest loading of its circuits in the intact grid. The limit is {limit:g}%."
        return self._drawing(file, "Loading", caption, draw)

    def assets(self, file: str) -> Drawing:
        up_mwh, down_mwh = moved_mwh = self._redispatch_mwh()
        largest = moved_mwh.max(initial=0.0)

        def draw(figure: Any) -> None:
            legend = dict[str, dict[str, Any]]()
            for stage, axes, points in self._panels(figure):
                for asset, serves in sorted(self._assets, key=lambda each: stage > 0 and not each[1][stage - 1]):
                    if serves[stage]:
                        is_new = not (stage and serves[stage - 1])
                        colour, is_line = GREEN if is_new else INK, asset.is_line and len(asset.buses) == 2
                        draw_highlight(axes, points, asset, colour, 0.6, "s")
                        label = f"{'line' if is_line else 'device'}, {'new' if is_new else 'from before'}"
                        legend[label] = {"color": colour} | (
                            {"linewidth": 3} if is_line else {"marker": "s", "linewidth": 0}
                        )
                for label, mwh, shape, colour in (("up", up_mwh, "^", VERMILION), ("down", down_mwh, "v", BLUE)):
                    if (is_moved := mwh[stage] > 0).any():
                        areas = 12 + MAX_MARK_AREA * mwh[stage, is_moved] / largest
                        axes.scatter(*points[is_moved].T, s=areas, marker=shape, color=colour, alpha=0.8, zorder=5)
                        legend[f"redispatch {label}"] = {"color": colour, "marker": shape, "linewidth": 0}
            if handles := [figure.axes[0].plot([], [], label=label, **legend[label])[0] for label in sorted(legend)]:
                figure.legend(handles=handles, loc="outside lower center", ncols=3)

        if not largest:
            return self._drawing(file, "Assets", "Grey is the grid as it stands.", draw)
        caption = f"Redispatch includes curtailment. The largest triangle is {number(largest)} MWh a year."
        return self._drawing(file, "Assets and redispatch", caption, draw)

    def _redispatch_mwh(self) -> Floats:
        """Up and down, by stage and bus."""
        moved = np.zeros((2, len(self._found.periods), len(self._grid["buses"])))
        if self._plan.redispatch:
            np.add.at(moved.T, self._found.facts.unit_buses, self._found.redispatch_mwh(self._name).T)
        return moved

    def _panels(self, figure: Any) -> Iterator[tuple[int, Any, Floats]]:
        """All have the same assets to lay out, and so the same places."""
        shape, assets = (self._rows, min(len(self._stages), MAX_COLUMNS)), [asset for asset, _ in self._assets]
        for stage, year in enumerate(self._stages):
            axes, points = base_map(figure, self._grid, assets, (*shape, stage + 1), names_buses=False)
            axes.set_title(str(year), size=10)
            yield stage, axes, points

    @property
    def _rows(self) -> int:
        return -(-len(self._stages) // MAX_COLUMNS)

    def _drawing(self, file: str, what: str, caption: str, draw: Any) -> Drawing:
        if len(self._stages) < len(self._found.periods):
            caption += f" These are the first {MAX_STAGES} stages."
        title = f"{what} by stage, in the {'myopic ' if self._name == MYOPIC else ''}plan"
        return drawing(file, title, caption + layout_note(self._grid), 1.2 + ROW_HEIGHT_IN * self._rows, draw)
