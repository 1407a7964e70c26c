"""The report's files: CSV tables, plots and the page."""

from pathlib import Path

import numpy as np

from ..games.reduction import variable_name
from ..store.coalition_arrays import STATUSES
from ..store.results import GameResults, Results
from ..store.solve_log import pack_masks
from .summary import kind_tables, state_of, summarise
from .tables import Cell, Table
from .violin import violin_svg

WRITTEN_LIST = ".written"
"""Names the tables and figures of the latest report, which the next one replaces."""
MOST_CSV_ROWS = 65_536
"""Tables by coalition are written up to this size. Larger ones are better read from the store."""


def write_report(results: Results) -> Path:
    """Returns the page's path."""
    import jinja2

    sections, tables, figures = [], kind_tables(results), {}
    shown_tables = [table for table in tables if table.is_shown]
    for name, game in results.games.items():
        prefix, summary, svg = f"{name}_".lstrip("_"), summarise(name, game), ""
        tables += filter(None, (summary.ranking, summary.synergy))
        if game.is_reduced and len(game.status) <= MOST_CSV_ROWS:
            tables += _tables_by_coalition(game, prefix)
        if summary.ranking and not np.isnan([game.by_player("pint"), game.by_player("toot")]).all():
            svg = figures[f"figures/{prefix}marginal_contributions.svg"] = violin_svg(game)
        sections.append((summary, svg[svg.find("<svg") :]))
    _replace_files(results.folder, {f"tables/{table.name}.csv": table.as_csv() for table in tables} | figures)
    template = jinja2.Template(Path(__file__).with_name("page.html").read_text("utf-8"), autoescape=True)
    page = results.folder / "report.html"
    html = template.render(study=results.attributes, state=state_of(results), sections=sections, tables=shown_tables)
    page.write_text(html, "utf-8")
    return page


def _replace_files(folder: Path, texts: dict[str, str]) -> None:
    """A table that this report no longer has, such as exact values beside new estimates, would mislead."""
    listing = folder / WRITTEN_LIST
    outdated = set(listing.read_text().split() if listing.exists() else ()) - set(texts)
    for kind in ("tables", "figures"):
        (folder / kind).mkdir(exist_ok=True)
        for file in (folder / kind).iterdir():
            if f"{kind}/{file.name}" in outdated:
                file.unlink()
    listing.write_text("\n".join(texts))
    for name, text in texts.items():
        (folder / name).write_text(text, "utf-8", newline="")


def _tables_by_coalition(results: GameResults, prefix: str) -> list[Table]:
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
    marginals: list[list[Cell]] = [
        [row, members[row], *values] for row, values in enumerate(results.array("marginal").tolist())
    ]
    by_player = ["coalition", "members", *(f"{player} ({units})" for player in game.players)]
    return [
        Table(f"{prefix}coalitions", "Coalitions", list(columns), list(zip(*columns.values(), strict=True))),
        Table(f"{prefix}marginal_contributions", "Marginal contributions", by_player, marginals),
    ]
