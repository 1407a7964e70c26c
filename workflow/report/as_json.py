"""The object that `show --json` prints."""

import math
from typing import Any

import numpy as np

from ..store.results import GameResults, Results
from .kind_report import KindReport, further_json, snippet_of
from .plans import plans_json
from .state import missing_report, state_of
from .summary import answer, kind_tables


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
        "empty": results.empty,
        "grand": results.grand,
        "coalitions": len(results.status),
        "done": counts["solved"] + counts["inferred"],
        "solves": counts["solved"],
        "inferred": counts["inferred"],
        "failed": counts["failed"],
        "parts": results.part_count,
        "parts_done": results.cells_done,
        "part_solves": game.summed.get("solves") or int(np.sum(results.solves["has_failed"] == 0)),
        "failures": [{"coalition": members, "reason": reason} for members, reason in results.failures()],
        "solver_seconds": float(np.nansum(results.solves["seconds"])),
    }


def without_nan(node: Any) -> Any:
    if isinstance(node, dict):
        return {key: without_nan(value) for key, value in node.items()}
    if isinstance(node, list):
        return [without_nan(value) for value in node]
    return None if isinstance(node, float) and not math.isfinite(node) else node
