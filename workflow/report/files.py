"""The report's files: CSV tables, the workbook, plots and the page."""

import base64
import hashlib
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from ..games.reduction import variable_name
from ..games.table import STATUSES, pack_masks
from ..store.ownership import REPORT_DUE_FILE, REPORT_FILE, Claim, Ledger, head_of
from ..store.results import INDICES_BY_METHOD, GameResults, Results, read_results
from .assumptions import assumptions
from .figures.canvas import Drawing
from .figures.charts import synergy_map, violin_plot
from .figures.layout import map_data
from .figures.network import value_map
from .plans import trust_in_plans
from .summary import (
    Alert,
    GameSummary,
    KindReport,
    answer,
    kind_tables,
    opens_report,
    pages_of,
    shown_tables,
    snippet_of,
    state_of,
    summarise,
    usage_in_words,
)
from .tables import MAX_HTML_ROWS, Cell, Table
from .workbook import workbook_of

WORKBOOK_FILE = "report.xlsx"
MAX_CSV_ROWS = 65_536
"""Tables by coalition are written up to this size. Larger ones are better read from the store."""


def write_report(
    results: Results, kind: KindReport, claim: Claim | None = None, say: Callable[[str], object] = str
) -> Path:
    """Returns the page's path. A driver gives its claim on the folder."""
    import jinja2

    summaries = {name: summarise(name, game) for name, game in results.games.items()}
    own_tables = kind_tables(results, kind)
    own_figures = kind.figures(results) if results.has_own_results else []
    figures, sections = list(own_figures), []
    for name, game in results.games.items():
        prefix, summary = f"{name}_".lstrip("_"), summaries[name]
        drawn = _game_figures(results, game, summary, prefix, {figure.name for figure in own_figures})
        figures += drawn
        sections.append((summary, drawn))
    all_tables = [*own_tables, *game_tables(results, summaries)]
    texts = {f"tables/{table.name}.csv": table.as_csv() for table in all_tables}
    if snippet := snippet_of(kind, results):
        texts["tables/proposed-options.toml"] = snippet
    layers = [layer for figure in (*figures[len(own_figures) :], *own_figures) for layer in figure.layers]
    sentences, assumed = answer(results, kind), assumptions(results, kind)
    workbook = _workbook(results, sentences, assumed, all_tables)
    shown = shown_tables(own_tables)
    ledger = Ledger(results.folder, claim)
    script = Path(__file__).with_name("page.js").read_text("utf-8")
    template = jinja2.Template(Path(__file__).with_name("page.html").read_text("utf-8"), autoescape=True)
    grid_map = map_data(results, layers)
    html = template.render(
        study=results.attributes,
        state=state_of(results).in_words,
        usage=usage_in_words(results),
        is_complete=results.is_complete,
        answer=sentences,
        alerts=[sentence for sentence in sentences if isinstance(sentence, Alert)],
        max_html_rows=MAX_HTML_ROWS,
        assumptions=assumed,
        snippet=snippet,
        map=grid_map,
        pages=pages_of(kind, results, np.array(grid_map["points"] if grid_map else [])),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        is_plan=results.plans is not None,
        own_first=opens_report(kind)
        or (not any(game.game.players for game in results.games.values()) and not results.plans),
        sections=sections,
        tables=[table for table in shown if not table.is_input],
        inputs=[table for table in shown if table.is_input],
        workbook=ledger.place_for(WORKBOOK_FILE, workbook).name,
        figures=own_figures,
        trust=trust_in_plans(results.plans) if results.plans else [],
        files=sorted(
            ledger.place_for(name, text.encode()).relative_to(results.folder).as_posix() for name, text in texts.items()
        ),
        as_base64=lambda svg: base64.b64encode(svg.encode()).decode(),
    )
    texts |= {f"figures/{figure.name}.svg": figure.svg for figure in figures}
    contents = {name: text.encode() for name, text in texts.items()}
    places = ledger.write(contents | {WORKBOOK_FILE: workbook, REPORT_FILE: html.encode()})
    for name, place in places.items():
        if place != (usual := results.folder / name):
            say(f"Warning: {usual} is not as gridworth wrote it, so it is kept. The new one is {place.name}.")
    # A table that this report no longer has, such as exact values beside new estimates, would mislead.
    for outdated in ledger.own_files("tables/*", "figures/*", "report*.html", "report*.xlsx") - set(places.values()):
        ledger.remove(outdated)
    if (claim or results.is_complete) and head_of(results.folder / REPORT_DUE_FILE) == b"":
        ledger.remove(results.folder / REPORT_DUE_FILE)
    return places[REPORT_FILE]


def write_latest_report(
    folder: Path, kind_of: Callable[[Results], KindReport], say: Callable[[str], object] = str
) -> Path:
    """For whoever is not the folder's driver. A run that ends meanwhile must not be left with an unfinished page."""
    results = read_results(folder)
    page = write_report(results, kind_of(results), say=say)
    if results.driver and not results.is_complete:
        latest = read_results(folder)
        if latest.is_complete or not latest.driver:
            write_report(latest, kind_of(latest))
    return page


def _workbook(results: Results, sentences: list[str], assumed: list[tuple[str, str]], tables: list[Table]) -> bytes:
    """It begins with the page's words."""
    heading = results.attributes["name"] + ("" if results.is_complete else " (not finished)")
    words = [("Answer", sentence) for sentence in sentences] + assumed
    words += [("Note", note) for note in results.attributes["notes"]]
    return workbook_of(
        heading, [Table("summary", "The answer, and what was assumed", ("topic", "text"), words), *tables]
    )


def game_tables(results: Results, summaries: Mapping[str, GameSummary]) -> list[Table]:
    tables: list[Table] = []
    for name, game in results.games.items():
        prefix, summary = f"{name}_".lstrip("_"), summaries[name]
        tables += filter(None, (summary.ranking, summary.synergy))
        if game.is_reduced and len(game.status) <= MAX_CSV_ROWS:
            tables += _tables_by_coalition(game, prefix)
        has_parts = game.part_count > 1 and not game.game.summed  # its kind has a table by step
        if game.is_complete and has_parts and "shapley" in INDICES_BY_METHOD[game.game.method]:
            tables.append(_shapley_by_part(game, prefix))
    return tables


def _game_figures(
    results: Results, game: GameResults, summary: GameSummary, prefix: str, own: set[str]
) -> list[Drawing]:
    drawn = []
    if summary.ranking and not np.isnan([game.by_player("pint"), game.by_player("toot")]).all():
        if not game.game.summed:
            drawn.append(violin_plot(f"{prefix}marginal_contributions", game))
        if game.is_complete and "sites" in game.game.facts and results.grid:
            drawn.append(value_map(f"{prefix}network", results.grid, game))
    if summary.synergy and f"{prefix}overlap" not in own:
        drawn.append(synergy_map(f"{prefix}synergy", game))
    return drawn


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


def _shapley_by_part(results: GameResults, prefix: str) -> Table:
    units = results.group["part_shapley"].attrs["units"]
    header = ["part", "weight", *(f"{player} ({units})" for player in results.game.players)]
    columns = (results.array(name).tolist() for name in ("part", "part_weight", "part_shapley"))
    rows = [[name, weight, *shares] for name, weight, shares in zip(*columns, strict=True)]
    return Table(f"{prefix}shapley_by_part", "What each part adds to the Shapley values", header, rows)
