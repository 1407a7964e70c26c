"""What the results say, as sentences, tables and JSON. The terminal and the page both show this."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...cases.errors import count_of
from ..cluster.run_files import queued_driver
from ..kinds import kind_named
from ..store.results import GameResults, Results
from .tables import Cell, Table, number

MOST_REASONS_SHOWN = 5


@dataclass(frozen=True)
class GameSummary:
    heading: str
    findings: list[str]
    ranking: Table | None
    trust: list[str]


def state_of(results: Results) -> str:
    if results.is_complete:
        return "complete"
    if problem := results.attributes["problem"]:
        return f"not finished: {problem}"
    if driver := results.driver:
        return f"running as process {driver['pid']} on {driver['host']}"
    if queued := queued_driver(results.folder):
        return queued
    return "not finished; the same `gridworth run` command carries on, and retries what failed"


def summarise(name: str, results: GameResults) -> GameSummary:
    game, units = results.game, results.game.shared.units
    metric = game.metrics[game.metric]
    findings = [f"Shared out: the {game.shared.label}, in {units} (metric: {game.metric})."]
    if game.players and not (math.isnan(results.empty) or math.isnan(results.grand)):
        findings.append(
            f"The {metric.label} is {number(results.empty)} {units} with no player, "
            f"and {number(results.grand)} {units} with all {len(game.players)}."
        )
    ranking = _ranking(name, results) if results.is_reduced and game.players else None
    return GameSummary(game.title, findings, ranking, _trust(results))


def kind_tables(results: Results) -> list[Table]:
    return kind_named(results.attributes["study"]["kind"]).tables(results) if results.games else []


def ranked_players(results: GameResults) -> list[int]:
    """By Shapley value, or failing that by PINT. Values that differ only by solver noise keep the study's order."""
    merit = results.by_player("shapley")
    merit = results.by_player("pint") if np.isnan(merit).all() else merit
    scale = np.nanmax(np.abs(merit), initial=1e-3)
    return np.argsort(-np.round(merit / scale, 6), kind="stable").tolist()


def as_json(results: Results) -> dict[str, Any]:
    attributes = results.attributes
    document = {
        "name": attributes["name"],
        "kind": attributes["study"]["kind"],
        "complete": results.is_complete,
        "running": results.driver is not None,
        "dashboard": (results.driver or {}).get("dashboard"),
        "tunnel": (results.driver or {}).get("tunnel"),
        "problem": attributes["problem"],
        "notes": attributes["notes"],
        "done": 0,
    }
    for name, game in results.games.items():
        document |= {name: _game_json(game)} if name else _game_json(game)
    document["tables"] = {
        table.name: [dict(zip(table.header, row, strict=True)) for row in table.rows] for table in kind_tables(results)
    }
    return _without_nan(document)


def _game_json(results: GameResults) -> dict[str, Any]:
    game, counts = results.game, results.counts
    return {
        "metric": game.metric,
        "units": game.shared.units,
        "players": list(game.players),
        **{name: results.by_player(name).tolist() for name in ("shapley", "pint", "toot")},
        "empty": results.empty,
        "grand": results.grand,
        "coalitions": len(results.status),
        "done": counts["solved"] + counts["inferred"],
        "solves": counts["solved"],
        "inferred": counts["inferred"],
        "failed": counts["failed"],
        "failures": [{"coalition": members, "reason": reason} for members, reason in results.failures()],
        "solver_seconds": float(np.nansum(results.solves["seconds"])),
    }


def _without_nan(node: Any) -> Any:
    if isinstance(node, dict):
        return {key: _without_nan(value) for key, value in node.items()}
    if isinstance(node, list):
        return [_without_nan(value) for value in node]
    return None if isinstance(node, float) and not math.isfinite(node) else node


def _ranking(name: str, results: GameResults) -> Table:
    game, units = results.game, results.game.shared.units
    columns = {"Shapley": "shapley", "PINT": "pint", "TOOT": "toot"}
    values = np.column_stack([results.by_player(variable) for variable in columns.values()]).tolist()
    rows: list[tuple[Cell, ...]] = [
        (rank, game.players[player], game.descriptions[player], *values[player])
        for rank, player in enumerate(ranked_players(results), start=1)
    ]
    header = ("rank", "player", "what", *(f"{label} ({units})" for label in columns))
    return Table(f"{name}_shapley".lstrip("_"), "PINT: put in alone. TOOT: taken out of all.", header, rows)


def _trust(results: GameResults) -> list[str]:
    counts = ", ".join(f"{count:,} {status}" for status, count in results.counts.items() if count)
    solver_s = np.nansum(results.solves["seconds"])
    lines = [f"{count_of(len(results.status), 'coalition')}: {counts}. Solver time {solver_s:,.1f} s."]
    if results.is_reduced and results.has_value.any():
        lines[0] += f" Largest violation {np.nanmax(results.array('violation')):.1g} p.u."
        improvement = results.array("improvement")
        if improved := int(np.count_nonzero(improvement)):
            most = f"{number(improvement.max())} {results.game.metrics['objective'].units}"
            lines.append(f"Starting from a neighbour improved {count_of(improved, 'coalition')}, by up to {most}.")
        if out_of_order := results.attributes["out_of_order"]:
            lines.append(
                f"Warning: {count_of(out_of_order, 'coalition')} ended in a local optimum that a neighbour beats. "
                "--set solve.polish=true tries more starts."
            )
    if failures := results.failures():
        lines.append("Solves failed, so no value that needs them is given:")
        examples = {reason: members for members, reason in reversed(failures)}
        for reason, count in Counter(reason for _, reason in failures).most_common(MOST_REASONS_SHOWN):
            lines.append(f"  {count_of(count, 'coalition')}, such as {examples[reason]}: {reason}")
    return lines
