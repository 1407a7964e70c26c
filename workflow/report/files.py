"""The report's files: CSV tables, plots and the page."""

import re
from pathlib import Path

import numpy as np

from ..games.reduction import variable_name
from ..store.coalition_arrays import STATUSES
from ..store.results import GameResults, Results
from ..store.solve_log import pack_masks
from .summary import kind_tables, state_of, summarise
from .tables import write_csv
from .violin import violin_svg

OUTDATABLE = re.compile(
    r"(dc_)?(screen_)?(shapley|ranking|synergy|coalitions|marginal_contributions|operators)\.(csv|svg)"
)
MOST_CSV_ROWS = 65_536
"""Tables by coalition are written up to this size. Larger ones are better read from the store."""


def write_report(results: Results) -> Path:
    """Returns the page's path."""
    import jinja2

    tables_folder, figures_folder = results.folder / "tables", results.folder / "figures"
    tables_folder.mkdir(exist_ok=True)
    figures_folder.mkdir(exist_ok=True)
    _remove_earlier_files(tables_folder, figures_folder)
    sections, own_tables = [], kind_tables(results)
    for name, game in results.games.items():
        prefix, summary, svg = f"{name}_".lstrip("_"), summarise(name, game), ""
        for table in filter(None, (summary.ranking, summary.synergy)):
            write_csv(tables_folder / f"{table.name}.csv", table.header, table.rows)
        if game.is_reduced and len(game.status) <= MOST_CSV_ROWS:
            _write_by_coalition(game, tables_folder, prefix)
        if summary.ranking and not np.isnan([game.by_player("pint"), game.by_player("toot")]).all():
            svg = violin_svg(game)
            (figures_folder / f"{prefix}marginal_contributions.svg").write_text(svg, "utf-8")
        sections.append((summary, svg[svg.find("<svg") :]))
    for table in own_tables:
        write_csv(tables_folder / f"{table.name}.csv", table.header, table.rows)
    template = jinja2.Template(Path(__file__).with_name("page.html").read_text("utf-8"), autoescape=True)
    page = results.folder / "report.html"
    html = template.render(study=results.attributes, state=state_of(results), sections=sections, tables=own_tables)
    page.write_text(html, "utf-8")
    return page


def _remove_earlier_files(*folders: Path) -> None:
    """A table that this report no longer has, such as exact values beside new estimates, would mislead."""
    for file in (file for folder in folders for file in folder.iterdir()):
        if OUTDATABLE.fullmatch(file.name):
            file.unlink()


def _write_by_coalition(results: GameResults, folder: Path, prefix: str) -> None:
    game, units = results.game, results.game.shared.units
    members = [game.names(mask) for mask in pack_masks(results.array("member"))]
    columns = {
        "coalition": list(range(len(members))),
        "members": members,
        "status": [STATUSES[code] for code in results.status],
        f"value ({units})": results.array("value").tolist(),
        **{
            f"{name} ({metric.units})": results.array(variable_name(name)).tolist()
            for name, metric in game.metrics.items()
        },
        "violation (p.u.)": results.array("violation").tolist(),
    }
    write_csv(folder / f"{prefix}coalitions.csv", list(columns), zip(*columns.values(), strict=True))
    write_csv(
        folder / f"{prefix}marginal_contributions.csv",
        ["coalition", "members", *(f"{player} ({units})" for player in game.players)],
        ([row, members[row], *marginals] for row, marginals in enumerate(results.array("marginal").tolist())),
    )
