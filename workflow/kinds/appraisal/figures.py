"""An appraisal's figures. Each has the name of the table that it follows."""

from functools import partial
from typing import Any

import numpy as np

from ...games.sampling import INTERVAL_ERRORS
from ...report.figures.canvas import BLUE, GREEN, INK, ORANGE, Drawing, drawing, scale_axis, scale_for, short
from ...report.figures.charts import rank_plot, synergy_map
from ...report.figures.network import Highlight, branch_maps
from ...report.summary import merits, noise_of, ranked_players
from ...report.tables import Table
from ...store.results import Results
from . import over_time
from .gain_figures import overview
from .operation import OPERATION, SIDES
from .over_time import MAX_PROJECTS
from .tables import LABELS, measures_of, tables
from .worth import Worth, worth_of
from .zones import gains_of

MAX_BRANCHES = 25
MAX_ROWS_IN = 9.0
"""So that a figure fits a printed page."""
MEASURE_COLOURS = {"pint": ORANGE, "shapley": BLUE, "toot": GREEN}


def figures(results: Results) -> list[Drawing]:
    if not (worth := worth_of(results)):
        return []
    found, drawn = {table.name: table for table in tables(results)}, []
    count = min(len(worth.main.game.players), MAX_PROJECTS)
    shown = f" These are the best {MAX_PROJECTS}." if len(worth.main.game.players) > count else ""
    if "appraisal" in found:
        whiskers = " The thin lines are 95% intervals." if worth.main.game.method == "sampled" else ""
        caption = f"A project pays where its bar passes the black mark.{whiskers}{shown}"
        caption += " Savings are levelised over each project's years of service." if worth.is_dated else ""
        height_in = 1.6 + min(0.5 * count, MAX_ROWS_IN)
        drawn.append(
            drawing("appraisal", "Yearly saving against yearly cost", caption, height_in, partial(_savings, worth))
        )
    if "dates" in found:
        drawn.append(over_time.figure(worth))
    if (gains := gains_of(worth)) and len(gains.zones) > 1:
        drawn.append(overview(gains))
    if worth.main.game.method == "sampled" and shown and not worth.is_dated:
        drawn.append(rank_plot("ranks", worth.main))
    if table := found.get("by_period"):
        caption = f"Blue is a saving, and red a loss. Each row has a scale of its own.{shown}"
        drawn.append(
            drawing(
                table.name,
                "When in the year each project earns",
                caption,
                1.4 + 0.26 * count,
                partial(_seasons, worth, table),
            )
        )
    if "congestion" in found and results.grid:
        operation = results.record(OPERATION)
        rent = np.array(operation["rent"])
        worst = np.argsort(-rent.max(axis=0), kind="stable")[:MAX_BRANCHES]
        titles = operation.get("titles") or [label for _, label, _ in operation["branches"]]
        branches = [Highlight(titles[at], operation["branches"][at][2]) for at in worst]
        panels = {
            f"{side.capitalize()} the projects": own[worst]
            for side, own in zip(SIDES[: 1 + bool(count)], rent, strict=False)
        }
        drawn.append(
            branch_maps("congestion", "Congestion rent", results.grid, branches, panels, worth.main.game.shared.units)
        )
    if "overlap" in found:
        drawn.append(synergy_map("overlap", worth.main))
    return drawn


def _savings(worth: Worth, figure: Any) -> None:
    main, order, axes = worth.main, ranked_players(worth.main)[:MAX_PROJECTS], figure.add_subplot()
    savings, cost = {name: worth.saving(name)[order] for name in measures_of(worth)}, worth.yearly_cost[order]
    (scale, units), rows = scale_for([*savings.values(), cost], main.game.shared.units), np.arange(len(order))
    handles, thickness = [], 0.72 / len(savings)
    for at, (name, values) in enumerate(savings.items()):
        offset, errors = (at - (len(savings) - 1) / 2) * thickness, None
        if name == "shapley" and main.game.method == "sampled":
            errors = INTERVAL_ERRORS * worth.saving("stderr")[order] / scale
        style = {"color": MEASURE_COLOURS[name], "edgecolor": "white", "xerr": errors}
        handles.append(axes.barh(rows + offset, values / scale, thickness, label=f"saving, {LABELS[name]}", **style))
    if cost.any():
        axes.vlines(cost / scale, rows - 0.44, rows + 0.44, color=INK, linewidth=2.5, zorder=3)
        handles += axes.plot([], [], "|", color=INK, markersize=12, markeredgewidth=2.5, label="cost")
    axes.set_yticks(rows, [short(main.game.players[at], 36) for at in order])
    scale_axis(axes, "x", np.abs([*savings.values(), cost]).max(axis=0) / scale, units)
    axes.set(ylim=(len(order) - 0.5, -0.5))
    axes.grid(axis="x")
    figure.legend(handles=handles, loc="outside lower center", ncols=4)


def _seasons(worth: Worth, table: Table, figure: Any) -> None:
    rows, axes = table.rows[:MAX_PROJECTS], figure.add_subplot()
    values = np.array([row[1:] for row in rows], dtype=float)
    noise = noise_of(worth.main) / scale_for(merits(worth.main), "")[0]
    values, (count, periods) = 100 * values / np.abs(values).max(axis=1, keepdims=True, initial=noise), values.shape
    cells = axes.pcolormesh(values, cmap="RdBu", vmin=-100, vmax=100, edgecolors="white")
    slant = {"rotation": 30, "ha": "right"} if max(map(len, table.header[1:])) * periods > 60 else {}
    axes.set_xticks(np.arange(periods) + 0.5, [short(name, 16) for name in table.header[1:]], **slant)
    axes.set_yticks(np.arange(count) + 0.5, [short(str(row[0]), 36) for row in rows])
    axes.invert_yaxis()
    axes.spines[:].set_visible(False)
    figure.colorbar(cells, aspect=25, label="% of its largest").ax.set_ylim(min(values.min(), 0), 100)
