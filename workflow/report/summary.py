"""What the results say, as sentences and tables. The terminal and the page both show this."""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ...cases.arrays import Floats, Indices
from ...cases.errors import count_of
from ...solvers.outcome import resolution
from ..cluster.run_files import queued_driver
from ..games.shapley import by_merit
from ..kinds import Kind, kind_named
from ..store.results import INDICES_BY_METHOD, GameResults, Results
from .tables import Cell, Table, amount, number

MOST_REASONS_SHOWN = 5
MOST_LEADERS = 3
ONE_AT_A_TIME = {"PINT": "putting each in alone", "TOOT": "taking each out of all"}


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
    findings = [f"Shared out: the {game.shared.label}, in {units} (metric: {game.metric})."]
    findings += _span(results)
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


def answer(results: Results) -> list[str]:
    """What the report opens with."""
    main = results.games.get("") or results.games.get("game")
    own = kind_of(results).findings(results) if results.plans or main else []
    if results.plans:
        return own + (_leaders(main)[:1] if main else [])
    return [*_span(main), *_leaders(main), *own] if main else []


def _span(results: GameResults) -> list[str]:
    game, units = results.game, results.game.shared.units
    if not game.players or math.isnan(results.empty) or math.isnan(results.grand):
        return []
    label, empty, grand = game.metrics[game.metric].label, amount(results.empty, units), amount(results.grand, units)
    return [f"The {label} is {empty} with no player, and {grand} with all {len(game.players)}."]


def _leaders(results: GameResults) -> list[str]:
    game, shapley = results.game, results.by_player("shapley")
    if not (results.is_complete and game.players) or game.method == "plan":
        return []
    ranked = ranked_players(results)
    if game.method == "screen":
        return [f"Appraised one at a time, the best are {', '.join(game.players[at] for at in ranked[:MOST_LEADERS])}."]
    if not (leaders := [at for at in ranked[:MOST_LEADERS] if shapley[at] > _noise(results)]):
        return ["No player makes a difference."]
    shares = [
        f"{game.players[at]} ({amount(shapley[at], game.shared.units)}, {shapley[at] / shapley.sum():.0%})"
        for at in leaders
    ]
    sentences = [f"The largest {'estimated ' * (game.method == 'sampled')}Shapley values: {', '.join(shares)}."]
    if rivals := [
        f"{ONE_AT_A_TIME[name]} ({name}) would rank {game.players[ranks.argmin()]} first"
        for name, ranks in _other_ranks(results).items()
        if ranks[ranked[0]] > 1
    ]:
        sentences.append(f"Appraising one at a time misleads: {', and '.join(rivals)}.")
    return sentences


def _noise(results: GameResults) -> float:
    """Differences between players below this mean nothing."""
    return 4 * resolution(max(abs(results.empty), abs(results.grand)))


def _ranks(values: Floats, noise: float) -> Indices:
    """Ties share the better rank."""
    return 1 + len(values) - np.searchsorted(np.sort(values), values + noise, side="right")


def _other_ranks(results: GameResults) -> dict[str, Indices]:
    return {name: _ranks(results.by_player(name.lower()), _noise(results)) for name in ("PINT", "TOOT")}


def _disagreements(results: GameResults) -> list[str]:
    """For each player, what appraising one at a time would get wrong."""
    shapley, noise = results.by_player("shapley"), _noise(results)
    margin = noise + (2 * results.by_player("stderr") if results.game.method == "sampled" else 0.0)
    best, worst = (
        1 + np.sum((shapley + side * margin)[None] > (shapley - side * margin)[:, None], axis=1) for side in (-1, 1)
    )
    remarks: list[list[str]] = [[] for _ in shapley]
    for name, ranks in _other_ranks(results).items():
        for at, value in enumerate(results.by_player(name.lower())):
            if abs(value) <= noise and (shapley - margin)[at] > 0:
                remarks[at].append(f"{name} misses it")
            elif abs(value) > noise and not best[at] <= ranks[at] < max(worst[at], best[at] + 1):
                remarks[at].append(f"{name} rank {ranks[at]}")
    return [", ".join(each) for each in remarks]


def kind_tables(results: Results) -> list[Table]:
    return kind_of(results).tables(results) if "" in results.games or results.plans else []


def kind_of(results: Results) -> Kind:
    return kind_named(results.attributes["study"]["kind"])


def ranked_players(results: GameResults) -> list[int]:
    """By Shapley value, or failing that by the mean of PINT and TOOT."""
    merit = results.by_player("shapley")
    return by_merit((results.by_player("pint") + results.by_player("toot")) / 2 if np.isnan(merit).all() else merit)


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
    if results.is_complete and game.method != "screen":
        remarks = _disagreements(results)
        header, rows = (
            (*header, "one at a time"),
            [(*row, remarks[at]) for row, at in zip(rows, ranked_players(results), strict=True)],
        )
    legend = "PINT: put in alone. TOOT: taken out of all." + " Ranked by their mean." * (game.method == "screen")
    return Table(f"{name}_{'ranking' if game.method == 'screen' else 'shapley'}".lstrip("_"), legend, header, rows)


def _synergy(name: str, results: GameResults) -> Table:
    """Every pair, the strongest first. An index within the solver's noise is no relation."""
    game, index = results.game, results.array("synergy")
    pairs = list(combinations(range(len(game.players)), 2))
    noise = _noise(results)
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
        elif results.game.is_monotone and not results.attributes["out_of_order"]:
            lines.append("The lattice check found nothing to repair.")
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
