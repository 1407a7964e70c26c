"""Results on the terminal, as text or as the object that `show --json` prints."""

import math
from textwrap import shorten, wrap
from typing import Any

import numpy as np

from ..store.results import GameResults, Results
from .plans import plans_json, trust_in_plans
from .summary import (
    KindReport,
    answer,
    further_json,
    kind_tables,
    marginal_extremes,
    missing_report,
    opens_report,
    ranks_json,
    shown_tables,
    snippet_of,
    state_of,
    summarise,
    usage_in_words,
)

MAX_PLAYERS_SHOWN = 30
MAX_PAIRS_SHOWN = 5
LINE_LETTERS = 118
MAX_NOTE_LETTERS, CUT = 800, " ... (the report has the whole note)"


def results_text(results: Results, kind: KindReport) -> str:
    lines = [f"{results.attributes['name']}: {state_of(results).in_words}{missing_report(results)}"]
    if results.driver and results.driver.get("dashboard"):
        lines.append(f"Dashboard: {results.driver['dashboard']}")
        lines.append(f"To see it from your own computer: {results.driver['tunnel']}")
    if results.driver and results.driver.get("activity"):
        lines.append(f"Now: {results.driver['activity']}")
    own_first = results.plans is not None or opens_report(kind)
    if own_first and results.has_own_results:
        lines += ["", *kind.findings(results), *_tables(results, kind)]
    if results.plans:
        lines += ["", *trust_in_plans(results.plans)]
    for name, game in results.games.items():
        summary, is_told = summarise(name, game), not name and opens_report(kind) and results.is_complete
        lines += ["", summary.heading, *summary.findings]
        if summary.ranking and not is_told:
            lines += ["", *summary.ranking.as_lines(MAX_PLAYERS_SHOWN), summary.ranking.title]
        if summary.synergy and not is_told:
            lines += ["", summary.synergy.title, *summary.synergy.as_lines(MAX_PAIRS_SHOWN)]
        lines += ["", *summary.trust]
    if not own_first and results.has_own_results:
        lines += [*(line for each in kind.findings(results) for line in ("", each)), *_tables(results, kind)]
    if text := snippet_of(kind, results):
        lines += ["", "Options that the shadow prices favour, to paste into the study:", "", text.rstrip()]
    if usage := usage_in_words(results):
        lines += ["", *usage]
    if ignored := results.attributes.get("ignored"):
        lines += ["", *(f'Ignored, "{name}": {what}.' for name, what in ignored.items())]
    if unused := results.attributes.get("unused"):
        lines += ["", f"Unused by this kind: {', '.join(unused)}."]
    if notes := results.attributes["notes"]:
        lines += ["", *(f"Note: {shorten(note, MAX_NOTE_LETTERS, placeholder=CUT)}" for note in notes)]
    return "\n".join(lines)


def _tables(results: Results, kind: KindReport) -> list[str]:
    shown = [table for table in shown_tables(kind_tables(results, kind)) if table.terminal_rows != 0]
    lines = []
    for at, table in enumerate(shown):
        max_rows = table.terminal_rows or (
            MAX_PAIRS_SHOWN if at and opens_report(kind) and results.games else MAX_PLAYERS_SHOWN
        )
        lines += ["", table.title, *table.as_lines(max_rows), *wrap(table.legend, LINE_LETTERS)]
    return lines


def results_json(results: Results, kind: KindReport) -> dict[str, Any]:
    attributes, state = results.attributes, state_of(results)
    document = {
        "name": attributes["name"],
        "kind": attributes["study"]["kind"],
        "complete": results.is_complete,
        "state": state.name,
        "state_in_words": state.in_words + missing_report(results),
        "report": results.report and str(results.report),
        "usage": results.usage,
        "running": results.driver is not None,
        "dashboard": (results.driver or {}).get("dashboard"),
        "tunnel": (results.driver or {}).get("tunnel"),
        "activity": (results.driver or {}).get("activity"),
        "problem": attributes["problem"],
        "ignored": attributes.get("ignored", {}),
        "unused": attributes.get("unused", []),
        "notes": attributes["notes"],
        "done": 0,
    }
    for name, game in results.games.items():
        document |= _game_json(game) if name in ("", "game") else {name: _game_json(game)}
    if results.plans:
        document |= plans_json(results.plans)
    document |= further_json(kind, results)
    document["answer"] = answer(results, kind)
    if text := snippet_of(kind, results):
        document["proposed_options"] = text
    document["tables"] = {table.name: table.as_records() for table in kind_tables(results, kind) if table.is_shown}
    return without_nan(document)


def _game_json(results: GameResults) -> dict[str, Any]:
    game, counts = results.game, results.counts
    return {
        "method": game.method,
        "metric": game.metric,
        "units": game.shared.units,
        "players": list(game.players),
        **{name: results.by_player(name).tolist() for name in ("shapley", "pint", "toot")},
        **({"stderr": results.by_player("stderr").tolist()} if game.method == "sampled" else {}),
        **{name: results.array(name).tolist() for name in ("shapley_lower", "shapley_upper") if results.has(name)},
        **{name: each.tolist() for name, each in marginal_extremes(results).items()},
        **ranks_json(results),
        "empty": results.empty,
        "grand": results.grand,
        "coalitions": len(results.status),
        "done": counts["solved"] + counts["inferred"],
        "solves": counts["solved"],
        "inferred": counts["inferred"],
        "failed": counts["failed"],
        "parts": results.part_count,
        "parts_done": results.cells_done,
        "part_solves": results.solve_count,
        "failures": [{"coalition": members, "reason": reason} for members, reason in results.failures()],
        "solver_seconds": float(np.nansum(results.solves["seconds"])),
    }


def without_nan(node: Any) -> Any:
    if isinstance(node, dict):
        return {key: without_nan(value) for key, value in node.items()}
    if isinstance(node, list):
        return [without_nan(value) for value in node]
    return None if isinstance(node, float) and not math.isfinite(node) else node
