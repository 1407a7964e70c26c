"""The violin plot of each player's marginal contributions. Only an exact game has enough of them for violins."""

import io
import warnings

import numpy as np

from ...cases.arrays import Floats
from ..store.arrays import row_blocks
from ..store.results import GameResults
from .summary import ranked_players

MOST_COALITIONS_DRAWN = 8192
MOST_PLAYERS_DRAWN = 30
# Okabe and Ito's colours, which stay apart for the colour-blind. The shapes differ too.
MARKS = {
    "shapley": {"label": "Shapley value", "marker": "D", "color": "#D55E00", "zorder": 5, "s": 34},
    "pint": {"label": "PINT (put in alone)", "marker": "^", "color": "#0072B2", "zorder": 4, "s": 44},
    "toot": {"label": "TOOT (taken out of all)", "marker": "v", "color": "#009E73", "zorder": 3, "s": 44},
}
STYLE = {"text.parse_math": False, "svg.fonttype": "none", "svg.hashsalt": "gridworth", "font.size": 10}


def violin_svg(results: GameResults) -> str:
    import matplotlib
    from matplotlib.figure import Figure

    game, players = results.game, ranked_players(results)[:MOST_PLAYERS_DRAWN]
    marginals = _some_marginals(results)[:, players]
    names = [name if len(name) <= 28 else f"{name[:27]}\N{HORIZONTAL ELLIPSIS}" for name in game.players]
    # Fixed margins, in inches: a layout engine would draw the figure twice.
    width, height, left = (
        8.0,
        1.5 + (0.42 if game.method == "exact" else 0.24) * len(players),
        0.35 + 0.09 * max(len(names[at]) for at in players),
    )
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", message="Glyph .* missing")  # the viewer's fonts draw the text
        figure = Figure(figsize=(width, height))
        axes = figure.add_axes((left / width, 0.6 / height, 1 - (left + 0.25) / width, 1 - 1.35 / height))
        spread = np.nanmax(np.abs(marginals), initial=0.0)
        for position, column in enumerate(marginals.T if game.method == "exact" else ()):
            known = column[~np.isnan(column)]
            if len(known) and np.ptp(known) > max(1e-4 * spread, 1e-4):
                shapes = axes.violinplot(known, [position], orientation="horizontal", widths=0.85, showextrema=False)
                for body in shapes["bodies"]:  # type: ignore[attr-defined]
                    body.set(facecolor="#D9DEE3", edgecolor="#8A939C", linewidth=0.6, alpha=1)
        marks = dict(MARKS)
        if game.method == "sampled":
            marks["shapley"] = MARKS["shapley"] | {"label": "Estimated Shapley value, 95% interval"}
            estimates, errors = (results.by_player(name)[players] for name in ("shapley", "stderr"))
            axes.errorbar(
                estimates, range(len(players)), xerr=2 * errors, fmt="none", ecolor="#D55E00", capsize=3, zorder=5
            )
        for name, mark in marks.items():
            if not np.isnan(values := results.by_player(name)[players]).all():
                axes.scatter(values, range(len(players)), edgecolors="white", linewidths=0.5, **mark)  # type: ignore[arg-type]
        axes.set_yticks(range(len(players)), [names[at] for at in players])
        axes.set_ylim(len(players) - 0.4, -0.6)
        axes.set_xlabel(f"Marginal contribution: {game.shared.label} ({game.shared.units})")
        axes.grid(axis="x", color="#EBEDEF")
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(ncols=3, frameon=False, loc="lower left", bbox_to_anchor=(0, 1), handletextpad=0.1, borderpad=0)
        shown = f": top {len(players)} of {len(game.players)}" if len(players) < len(game.players) else ""
        state = "" if results.is_complete else " (unfinished)"
        figure.text(left / width, 1 - 0.3 / height, f"{game.title}{shown}{state}", weight="bold", size=12)
        svg = io.StringIO()
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    return svg.getvalue()


def _some_marginals(results: GameResults) -> Floats:
    """All of a small game's rows, and a seeded sample of a large one's."""
    count = len(results.status)
    chosen = np.random.default_rng(0).random(count) < MOST_COALITIONS_DRAWN / count
    return np.concatenate([results.array("marginal", block)[chosen[block]] for block in row_blocks(count)])
