"""What the report of an appraisal with study years or dates says of them: sentences, tables and a figure."""

from functools import partial
from typing import Any

import numpy as np

from ....cases.arrays import Floats
from ...formatting import amount
from ...report.figures.canvas import INK, Drawing, colour_bar, colour_scale, drawing, scale_for, short
from ...report.summary import ranked_players
from ...report.tables import Cell, Table
from .worth import Worth
from .years import Shares

MAX_PROJECTS = 30
MAX_NAMED, MAX_MOVES_NAMED = 6, 3


def listed(names: list[str]) -> str:
    shown = names if len(names) <= MAX_NAMED else [*names[: MAX_NAMED - 1], f"{len(names) - MAX_NAMED + 1} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def findings(worth: Worth) -> list[str]:
    main, years, line = worth.main, worth.years, worth.years.timeline
    currency, sentences = main.study["currency"], []
    if worth.has_study_years:
        empty, grand = years.ends
        sentences.append(f"Without projects, operation costs {_in_each(worth, empty)}.")
        if main.game.players:
            sentences[0] += f" All projects together would save {_in_each(worth, empty - grand)}."
    by_fleet = [years.futures.weights(own) @ years.saved([fleet]) for fleet, own in line.fleet_weights.items()]
    saved = float(np.sum(by_fleet))
    if main.game.players and np.isfinite(saved):
        cost, first = float(line.present_cost.sum()), line.commissioning.min()
        last = (line.commissioning + line.lifetime).max() - 1
        sentences.append(
            f"Built as planned, the projects serve between {first} and {last}. Discounted to the "
            f"start of {line.study_years[0]}, they save {amount(saved, currency)} and cost {amount(cost, currency)}, "
            f"for a net present value of {amount(saved - cost, currency)}."
        )
    return sentences


def timing(worth: Worth) -> list[str]:
    players, planned = worth.main.game.players, worth.years.timeline.commissioning
    year, npv = worth.years.best_start
    gain, currency = npv - worth.by_player["npv_toot"], worth.main.study["currency"]
    moved = [at for at in np.argsort(-gain, kind="stable").tolist() if year[at] != planned[at] and year[at] >= 0]
    sentences = [
        f"With the others as planned, {players[at]} is best commissioned in {year[at]:.0f} and not in {planned[at]}, "
        f"which gains {amount(float(gain[at]), currency)}."
        for at in moved[:MAX_MOVES_NAMED]
    ]
    if never := np.compress(np.isnan(year) & ~np.isnan(npv), players).tolist():
        last = worth.years.timeline.possible_starts[-1]
        sentences.append(f"With the others as planned, no commissioning year up to {last} pays for {listed(never)}.")
    return sentences


def _in_each(worth: Worth, values: Floats) -> str:
    pairs = zip(values.tolist(), worth.years.timeline.study_years.tolist(), strict=True)
    return listed([f"{amount(value, worth.main.study['currency'])} in {year}" for value, year in pairs])


def saving_by(worth: Worth, shares: Shares) -> tuple[Floats, str]:
    """With the name of its measure."""
    method = worth.main.game.method
    if method == "screen":
        return (shares.pint + shares.toot) / 2, "mean of built alone and built last"
    return shares.shapley, "estimated fair share" if method == "sampled" else "fair share"


def tables(worth: Worth) -> list[Table]:
    return [_dates(worth), *([_by_study_year(worth)] if worth.has_study_years else []), _by_year(worth)]


def _dates(worth: Worth) -> Table:
    line, (year, npv), planned = worth.years.timeline, worth.years.best_start, worth.by_player["npv_toot"]
    scale, units = scale_for([npv, planned], worth.main.study["currency"])
    rows: list[tuple[Cell, ...]] = [
        (
            worth.main.game.players[at],
            f"{line.commissioning[at]} to {line.commissioning[at] + line.lifetime[at] - 1}",
            float(planned[at] / scale),
            "none pays" if np.isnan(year[at]) else int(year[at]),
            float(npv[at] / scale),
        )
        for at in ranked_players(worth.main)
    ]
    header = ("project", "in service", f"NPV as planned ({units})", "best commissioning year", f"NPV then ({units})")
    legend = (
        "Each NPV is what the project adds to all the others as they are planned, so the best year is also the best "
        f"for the whole plan. The years up to {line.possible_starts[-1]} are compared. Each holds if only that one "
        "project moves."
    )
    return Table("dates", "When to commission each project", header, rows, legend=legend)


def _by_study_year(worth: Worth) -> Table:
    main, shares = worth.main, worth.years.by_study_year
    saving, measure = saving_by(worth, shares)
    columns = {"built alone": shares.pint, measure: saving, "built last": shares.toot}
    columns |= {"standard error": shares.stderr} if main.game.method == "sampled" else {}
    scale, units = scale_for(list(columns.values()), main.game.shared.units)
    rows: list[tuple[Cell, ...]] = [
        (main.game.players[at], year, *(float(each[row, at] / scale) for each in columns.values()))
        for at in ranked_players(main)
        for row, year in enumerate(worth.years.timeline.study_years.tolist())
    ]
    header = ("project", "study year", *(f"{label} ({units})" for label in columns))
    legend = "Each study year's game is among all projects, whatever their dates."
    return Table("by_study_year", "What each project saves in each study year", header, rows, legend=legend)


def _by_year(worth: Worth) -> Table:
    main, line, shares = worth.main, worth.years.timeline, worth.years.by_year
    units, share = main.game.shared.units, "estimated fair share" if main.game.method == "sampled" else "fair share"
    columns = {f"built alone ({units})": shares.pint, f"{share} ({units})": shares.shapley}
    columns |= {f"standard error ({units})": shares.stderr} if main.game.method == "sampled" else {}
    columns |= {
        f"built last ({units})": shares.toot,
        f"adds to NPV ({main.study['currency']})": worth.years.npv_by_year,
    }
    serves = line.in_service(line.years)
    rows: list[tuple[Cell, ...]] = [
        (main.game.players[at], int(line.years[row]), *(float(each[row, at]) for each in columns.values()))
        for at in ranked_players(main)
        for row in np.flatnonzero(serves[:, at])
    ]
    return Table("by_year", "What each project saves, year by year", ("project", "year", *columns), rows, False)


def figure(worth: Worth) -> Drawing:
    """It follows the table of dates."""
    count = len(worth.main.game.players)
    caption = (
        f"Each figure is the {saving_by(worth, worth.years.by_year)[1]} among the projects then in service, before "
        "discounting. Blue is a saving, and red a loss. Dotted lines are study years, and a diamond marks the best "
        "commissioning year."
    ) + (f" These are the best {MAX_PROJECTS}." if count > MAX_PROJECTS else "")
    height_in = 1.7 + 0.32 * min(count, MAX_PROJECTS)
    return drawing("dates", "What each project saves, year by year", caption, height_in, partial(_service, worth))


def _service(worth: Worth, figure: Any) -> None:
    line, order, axes = worth.years.timeline, ranked_players(worth.main)[:MAX_PROJECTS], figure.add_subplot()
    saving = saving_by(worth, worth.years.by_year)[0].T[order]
    (scale, units), rows = scale_for(saving, worth.main.game.shared.units), np.arange(len(order))
    shown = np.ma.array(saving / scale, mask=~line.in_service(line.years).T[order])
    norm, edges = colour_scale(np.abs(shown).max(axis=1)), np.append(line.years, line.years[-1] + 1) - 0.5
    for row in rows:
        band = [row - 0.36, row + 0.36]
        cells = axes.pcolormesh(edges, band, shown[row : row + 1], cmap="RdBu", norm=norm)
    outline = {"fill": False, "edgecolor": INK, "linewidth": 0.6}
    axes.barh(rows, line.lifetime[order], 0.72, line.commissioning[order] - 0.5, **outline)
    for year in line.study_years:
        axes.axvline(year, color=INK, linestyle="dotted", linewidth=1)
    axes.plot(worth.years.best_start[0][order], rows, "D", color=INK, markeredgecolor="white", clip_on=False)
    axes.set_yticks(rows, [short(worth.main.game.players[at], 36) for at in order])
    axes.set(ylim=(len(order) - 0.5, -0.5), xlim=(edges[0] - 0.5, max(edges[-1], line.possible_starts[-1]) + 0.5))
    axes.xaxis.get_major_locator().set_params(integer=True)
    bar = colour_bar(figure, cells, units, location="bottom", aspect=50)
    bar.ax.set_xlim(min(shown.min(), 0), max(shown.max(), norm.vmax / 20))
