"""What the results say, as sentences, tables and JSON. The terminal and the page both show this."""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from ...cases.errors import count_of
from ...solvers.outcome import resolution
from ..cluster.run_files import queued_driver
from ..games.shapley import by_merit
from ..kinds import Kind, kind_named
from ..store.results import INDICES_BY_METHOD, GameResults, Results
from .plans import plans_json
from .tables import Cell, Table, amount, number

MOST_REASONS_SHOWN = 5


@dataclass(frozen=True)
class GameSummary:
    heading: str
    findings: list[str]
    ranking: Table | None
    synergy: Table | None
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
            f"The {metric.label} is {amount(results.empty, units)} with no player, "
            f"and {amount(results.grand, units)} with all {len(game.players)}."
        )
    if "lower-bound" in game.metrics and results.is_complete:
        gap = np.max(results.array("objective") - results.array("lower_bound"))
        findings.append(f"Each coalition's cost is within {amount(gap, units)} of its optimum, and so is each value.")
    if game.method == "sampled":
        findings.append(
            f"The Shapley values are ESTIMATES from {len(results.status):,} of the 2^{len(game.players)} coalitions. "
            "A 95% interval is the estimate plus or minus twice its standard error."
        )
        target = results.study["game"]["target_error"]
        if target and (largest := results.by_player("stderr").max()) > target:
            findings.append(f"The budget ran out at a largest error of {largest:.3g}, above the target of {target:g}.")
    ranking = _ranking(name, results) if results.is_reduced and game.players and game.method != "plan" else None
    has_synergy = results.is_complete and game.method == "exact" and len(game.players) > 1
    return GameSummary(game.title, findings, ranking, _synergy(name, results) if has_synergy else None, _trust(results))


def kind_tables(results: Results) -> list[Table]:
    return kind_of(results).tables(results) if "" in results.games or results.plans else []


def kind_of(results: Results) -> Kind:
    return kind_named(results.attributes["study"]["kind"])


def ranked_players(results: GameResults) -> list[int]:
    """By Shapley value, or failing that by the mean of PINT and TOOT."""
    merit = results.by_player("shapley")
    return by_merit((results.by_player("pint") + results.by_player("toot")) / 2 if np.isnan(merit).all() else merit)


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
        document |= _game_json(game) if name in ("", "game") else {name: _game_json(game)}
    if results.plans:
        document |= plans_json(results.plans)
    document["tables"] = {
        table.name: [dict(zip(table.header, row, strict=True)) for row in table.rows]
        for table in kind_tables(results)
        if table.is_shown
    }
    return _without_nan(document)


def _game_json(results: GameResults) -> dict[str, Any]:
    game, counts = results.game, results.counts
    return {
        "method": game.method,
        "metric": game.metric,
        "units": game.shared.units,
        "players": list(game.players),
        **{name: results.by_player(name).tolist() for name in ("shapley", "pint", "toot")},
        **({"stderr": results.by_player("stderr").tolist()} if game.method == "sampled" else {}),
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
    shapley = "estimated Shapley" if game.method == "sampled" else "Shapley"
    labels = {"shapley": shapley, "stderr": "std. error", "pint": "PINT", "toot": "TOOT"}
    columns = {labels[variable]: variable for variable in INDICES_BY_METHOD[game.method]}
    values = np.column_stack([results.by_player(variable) for variable in columns.values()]).tolist()
    rows: list[tuple[Cell, ...]] = [
        (rank, game.players[player], game.descriptions[player], *values[player])
        for rank, player in enumerate(ranked_players(results), start=1)
    ]
    header = ("rank", "player", "what", *(f"{label} ({units})" for label in columns))
    legend = "PINT: put in alone. TOOT: taken out of all." + " Ranked by their mean." * (game.method == "screen")
    return Table(f"{name}_{'ranking' if game.method == 'screen' else 'shapley'}".lstrip("_"), legend, header, rows)


def _synergy(name: str, results: GameResults) -> Table:
    """Every pair, the strongest first. An index within the solver's noise is no relation."""
    game, index = results.game, results.array("synergy")
    pairs = list(combinations(range(len(game.players)), 2))
    noise = 4 * resolution(max(abs(results.empty), abs(results.grand)))
    rows: list[tuple[Cell, ...]] = []
    for one, other in (pairs[at] for at in by_merit(np.abs([index[pair] for pair in pairs]))):
        value = float(index[one, other])
        relation = "none" if abs(value) <= noise else "complements" if value > 0 else "substitutes"
        rows.append((game.players[one], game.players[other], value, relation))
    header = ("player", "with", f"synergy ({game.shared.units})", "relation")
    return Table(
        f"{name}_synergy".lstrip("_"), "Synergy: what two players give together, beyond each apart", header, rows
    )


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
