"""Results on the terminal."""

from dataclasses import replace
from textwrap import shorten

from ..store.results import Results
from .kind_report import KindReport
from .plans import trust_in_plans
from .summary import kind_tables, state_of, summarise
from .tables import Table

MAX_PLAYERS_SHOWN = 30
MAX_PAIRS_SHOWN = 5
MAX_NOTE_LETTERS, CUT = 800, " ... (the report has the whole note)"


def results_text(results: Results, kind: KindReport) -> str:
    lines = [f"{results.attributes['name']}: {state_of(results)}"]
    if results.driver and results.driver.get("dashboard"):
        lines.append(f"Dashboard: {results.driver['dashboard']}")
        lines.append(f"To see it from your own computer: {results.driver['tunnel']}")
    if results.driver and results.driver.get("activity"):
        lines.append(f"Now: {results.driver['activity']}")
    if results.plans:
        lines += ["", *kind.findings(results)]
        lines += _tables(results, kind)
        lines += ["", *trust_in_plans(results.plans)]
    for name, game in results.games.items():
        summary = summarise(name, game)
        lines += ["", summary.heading, *summary.findings]
        if summary.ranking:
            lines += ["", *_shortened(summary.ranking, MAX_PLAYERS_SHOWN), summary.ranking.title]
        if summary.synergy:
            lines += ["", summary.synergy.title, *_shortened(summary.synergy, MAX_PAIRS_SHOWN)]
        lines += ["", *summary.trust]
    if not results.plans:
        lines += _tables(results, kind)
    if notes := results.attributes["notes"]:
        lines += ["", *(f"Note: {shorten(note, MAX_NOTE_LETTERS, placeholder=CUT)}" for note in notes)]
    return "\n".join(lines)


def _tables(results: Results, kind: KindReport) -> list[str]:
    shown = [table for table in kind_tables(results, kind) if table.is_shown]
    return [line for table in shown for line in ("", table.title, *_shortened(table, MAX_PLAYERS_SHOWN))]


def _shortened(table: Table, max_rows: int) -> list[str]:
    hidden = len(table.rows) - max_rows
    more = [f"... and {hidden} more, in tables/{table.name}.csv"] if hidden > 0 else []
    return _aligned(replace(table, rows=table.rows[:max_rows])) + more


def _aligned(table: Table) -> list[str]:
    if not table.rows:
        return []
    rows = [list(table.header), *table.as_text()]
    widths = [max(len(cell) for cell in column) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    formats = [
        f"{'>' if numeric else '<'}{width}" for numeric, width in zip(table.numeric_columns, widths, strict=True)
    ]
    return ["  ".join(format(cell, spec) for cell, spec in zip(row, formats, strict=True)).rstrip() for row in rows]
