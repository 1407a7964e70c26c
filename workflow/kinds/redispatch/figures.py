"""The figures of a redispatch study: shares by operator, and AC beside DC."""

from functools import partial

from ...report.figures.canvas import Drawing, drawing
from ...report.figures.charts import bars, bars_height_in
from ...store.results import Results
from .tables import main_games, tables

MAX_BARS = 30


def figures(results: Results) -> list[Drawing]:
    drawn, titles = [], {"ac_beside_dc": "AC beside DC", "operators": "Shares by operator"}
    for table in tables(results):
        if table.name in titles and len(rows := table.rows[:MAX_BARS]) > 1:
            series = {
                name.split()[0]: [float(row[at]) for row in rows]
                for at, name in enumerate(table.header)
                if table.numeric_columns[at]
            }
            labels, units = [str(row[0]) for row in rows], main_games(results)[0].game.shared.units
            draw = partial(bars, labels=labels, series=series, units=units, stacked=False)
            caption = (
                "Estimated " * (main_games(results)[0].game.method == "sampled")
                + "Shapley values of the redispatch cost."
            )
            drawn.append(drawing(table.name, titles[table.name], caption, bars_height_in(len(rows)), draw))
    return drawn
