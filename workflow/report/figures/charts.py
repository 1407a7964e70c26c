"""Charts: bars and lines for any kind, and for a game its synergies, its ranks and its marginal contributions."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ....cases.arrays import Floats
from ...games.sampling import INTERVAL_ERRORS, rank_ranges
from ...store.arrays import row_blocks
from ...store.results import GameResults
from ..summary import ranked_players
from .canvas import (
    BLUE,
    COLOURS,
    DASHES,
    GREEN,
    GREY,
    PALE,
    VERMILION,
    Drawing,
    colour_bar,
    colour_scale,
    drawing,
    scale_axis,
    scale_for,
    short,
)

MAX_LINES = 12
MAX_PLAYERS_WITH_NUMBERS = 12
MAX_COALITIONS_DRAWN = 8192
MAX_PLAYERS_DRAWN = 30
MARKS = {
    "shapley": {"label": "Shapley value", "marker": "D", "color": VERMILION, "zorder": 5, "s": 34},
    "pint": {"label": "PINT (put in alone)", "marker": "^", "color": BLUE, "zorder": 4, "s": 44},
    "toot": {"label": "TOOT (taken out of all)", "marker": "v", "color": GREEN, "zorder": 3, "s": 44},
}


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
    scale_axis(axes, "x", () if stacked else np.abs(np.nan_to_num(list(series.values()))).max(axis=0) / scale, units)
    axes.set(ylim=(len(labels) - 0.5, -0.5))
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
        norm = colour_scale(np.nanmax(np.abs(index), axis=1))
        cells = axes.pcolormesh(edges, edges, index, cmap="PuOr_r", norm=norm, edgecolors="white")
        axes.set_xticks(positions, names[:-1], rotation=40, ha="right")
        axes.set_yticks(positions, names[1:])
        axes.invert_yaxis()
        axes.spines[:].set_visible(False)
        colour_bar(figure, cells, units, aspect=25)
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
                color="white" if abs(norm(value) - 0.5) > 0.3 else "black",
            )

    caption = "Orange pairs are worth more together than apart. Purple pairs can replace each other."
    return drawing(name, "Synergy between pairs", caption, 1.9 + 0.3 * len(order), draw)


def rank_plot(name: str, results: GameResults) -> Drawing:
    """All estimates of a sampled game, however many."""
    order = ranked_players(results)
    shapley, errors = (results.by_player(variable)[order] for variable in ("shapley", "stderr"))
    (scale, units), is_settled = (
        scale_for([shapley], results.game.shared.units),
        np.equal(*rank_ranges(shapley, errors)),
    )

    def draw(figure: Any) -> None:
        axes = figure.add_subplot()
        for own, label, colour in ((is_settled, "settled", BLUE), (~is_settled, "not settled", VERMILION)):
            if own.any():
                values, reach = shapley[own] / scale, INTERVAL_ERRORS * errors[own] / scale
                style = {"fmt": "o", "markersize": 2.5, "elinewidth": 0.8, "color": colour}
                axes.errorbar(1 + np.flatnonzero(own), values, reach, label=f"rank {label}", **style)
        scale_axis(axes, "y", (np.abs(shapley) + INTERVAL_ERRORS * errors) / scale, units)
        axes.set(xlabel="rank", xlim=(0, len(order) + 1))
        axes.grid(axis="y")
        axes.legend(loc="upper right")

    caption = "Each estimate has its 95% interval. A rank is settled if that overlaps no other."
    return drawing(name, f"All {len(order):,} estimated Shapley values", caption, 3.6, draw)


def violin_plot(name: str, results: GameResults) -> Drawing:
    game, players = results.game, ranked_players(results)[:MAX_PLAYERS_DRAWN]
    scale, units = scale_for(marginals := _some_marginals(results)[:, players], game.shared.units)
    rows, is_exact = range(len(players)), game.method == "exact"

    def draw(figure: Any) -> None:
        axes, spread = figure.add_subplot(), np.nanmax(np.abs(marginals), initial=0.0)
        for row, column in enumerate(marginals.T if is_exact else ()):
            known = column[~np.isnan(column)]
            if len(known) and np.ptp(known) > max(1e-4 * spread, 1e-4):
                shapes = axes.violinplot(known / scale, [row], orientation="horizontal", widths=0.85, showextrema=False)
                shapes["bodies"][0].set(facecolor=PALE, edgecolor=GREY, linewidth=0.6, alpha=1)
        highlights = dict(MARKS)
        if game.method == "sampled":
            highlights["shapley"] = MARKS["shapley"] | {"label": "Estimated Shapley value, 95% interval"}
            estimates, errors = (results.by_player(variable)[players] / scale for variable in ("shapley", "stderr"))
            axes.errorbar(
                estimates, rows, xerr=INTERVAL_ERRORS * errors, fmt="none", ecolor=VERMILION, capsize=3, zorder=5
            )
        for variable, highlight in highlights.items():
            if not np.isnan(values := results.by_player(variable)[players]).all():
                axes.scatter(values / scale, rows, edgecolors="white", linewidths=0.5, **highlight)
        axes.set_yticks(rows, [short(game.players[at]) for at in players])
        sizes = np.abs(np.nan_to_num([results.by_player(each)[players] for each in MARKS])).max(axis=0) / scale
        scale_axis(axes, "x", sizes, f"Marginal contribution: {game.shared.label} ({units})")
        axes.set(ylim=(len(players) - 0.4, -0.6))
        axes.grid(axis="x")
        figure.legend(loc="outside lower center", ncols=3, handletextpad=0.1)

    shown = f": top {len(players)} of {len(game.players)}" if len(players) < len(game.players) else ""
    title = f"{short(game.title, 60)}{shown}{'' if results.is_complete else ' (unfinished)'}"
    caption = "A long grey shape means that the player's worth depends on who else is there. " if is_exact else ""
    caption += "Where PINT and TOOT lie far apart, appraising it alone misleads."
    return drawing(name, title, caption, 1.5 + (0.42 if is_exact else 0.24) * len(players), draw)


def _some_marginals(results: GameResults) -> Floats:
    """All of a small game's rows, and a seeded sample of a large one's."""
    count = len(results.status)
    chosen = np.random.default_rng(0).random(count) < MAX_COALITIONS_DRAWN / count
    return np.concatenate([results.array("marginal", block)[chosen[block]] for block in row_blocks(count)])
