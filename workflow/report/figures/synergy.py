"""The heat map of pairwise synergy."""

from typing import Any

import numpy as np

from ...store.results import GameResults
from ..ranking import ranked_players
from .canvas import Drawing, drawing, scale_for, short

MAX_PLAYERS_WITH_NUMBERS = 12


def synergy_map(name: str, results: GameResults) -> Drawing:
    order = ranked_players(results)
    scale, units = scale_for(
        index := results.array("synergy")[np.ix_(order[1:], order[:-1])], results.game.shared.units
    )
    index = np.where(np.tri(len(index), dtype=bool), index / scale, np.nan)
    names, largest = [short(results.game.players[at], 20) for at in order], max(np.nanmax(np.abs(index)), 1e-3)

    def draw(figure: Any) -> None:
        axes, positions = figure.add_subplot(), np.arange(len(index))
        edges = np.arange(len(index) + 1) - 0.5
        cells = axes.pcolormesh(edges, edges, index, cmap="PuOr_r", vmin=-largest, vmax=largest, edgecolors="white")
        axes.set_xticks(positions, names[:-1], rotation=40, ha="right")
        axes.set_yticks(positions, names[1:])
        axes.invert_yaxis()
        axes.spines[:].set_visible(False)
        figure.colorbar(cells, label=units, aspect=25)
        for row, column in (
            np.argwhere(np.abs(index) >= 0.01 * largest) if len(order) <= MAX_PLAYERS_WITH_NUMBERS else ()
        ):
            value = index[row, column]
            text = f"{value:,.0f}" if largest >= 100 else f"{value:.2g}"
            axes.text(
                column,
                row,
                text,
                ha="center",
                va="center",
                size=8,
                color="white" if abs(value) > 0.6 * largest else "black",
            )

    caption = "Orange pairs are worth more together than apart. Purple pairs can replace each other."
    return drawing(name, "Synergy between pairs", caption, 1.9 + 0.3 * len(order), draw)
