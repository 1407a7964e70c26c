"""The violin plot of each player's marginal contributions. Only an exact game has enough of them for violins."""

from typing import Any

import numpy as np

from ....cases.arrays import Floats
from ...store.arrays import row_blocks
from ...store.results import GameResults
from ..ranking import ranked_players
from .canvas import BLUE, GREEN, GREY, PALE, VERMILION, Drawing, drawing, scale_for, short

MAX_COALITIONS_DRAWN = 8192
MAX_PLAYERS_DRAWN = 30
MARKS = {
    "shapley": {"label": "Shapley value", "marker": "D", "color": VERMILION, "zorder": 5, "s": 34},
    "pint": {"label": "PINT (put in alone)", "marker": "^", "color": BLUE, "zorder": 4, "s": 44},
    "toot": {"label": "TOOT (taken out of all)", "marker": "v", "color": GREEN, "zorder": 3, "s": 44},
}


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
            axes.errorbar(estimates, rows, xerr=2 * errors, fmt="none", ecolor=VERMILION, capsize=3, zorder=5)
        for variable, highlight in highlights.items():
            if not np.isnan(values := results.by_player(variable)[players]).all():
                axes.scatter(values / scale, rows, edgecolors="white", linewidths=0.5, **highlight)
        axes.set_yticks(rows, [short(game.players[at]) for at in players])
        axes.set(ylim=(len(players) - 0.4, -0.6), xlabel=f"Marginal contribution: {game.shared.label} ({units})")
        axes.grid(axis="x")
        figure.legend(loc="outside lower center", ncols=3, handletextpad=0.1)

    shown = f": top {len(players)} of {len(game.players)}" if len(players) < len(game.players) else ""
    title = f"{short(game.title, 60)}{shown}{'' if results.is_complete else ' (unfinished)'}"
    caption = "A long grey shape means that the player's worth depends on who else is there. " * is_exact
    caption += "Where PINT and TOOT lie far apart, appraising it alone misleads."
    return drawing(name, title, caption, 1.5 + (0.42 if is_exact else 0.24) * len(players), draw)


def _some_marginals(results: GameResults) -> Floats:
    """All of a small game's rows, and a seeded sample of a large one's."""
    count = len(results.status)
    chosen = np.random.default_rng(0).random(count) < MAX_COALITIONS_DRAWN / count
    return np.concatenate([results.array("marginal", block)[chosen[block]] for block in row_blocks(count)])
