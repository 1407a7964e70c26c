"""What the results say, as sentences and tables. The terminal and the page both show this.

What a study kind adds to the report.
"""

import math
from collections import Counter
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ...cases.errors import count_of
from ..formatting import amount, number
from ..store.results import INDICES_BY_METHOD, GameResults, Results
from .figures.canvas import Drawing
from .ranking import brackets_in_words, leaders_in_words, ranking_table, synergy_table
from .tables import Table

if TYPE_CHECKING:
    from ..store.results import Results


class KindReport(Protocol):
    def findings(self, results: "Results") -> list[str]:
        """The answer in a few sentences, beside those that every game gets."""

    def figures(self, results: "Results") -> list[Drawing]:
        """The kind's own figures, beside those that every game gets."""

    def tables(self, results: "Results") -> list[Table]:
        """The kind's own result tables, from the store alone."""


def opens_report(kind: KindReport) -> bool:
    """Whether a game's own findings, tables and figures stand first. Each figure then follows the table of its name."""
    return getattr(kind, "OPENS_REPORT", False)


def further_json(kind: KindReport, results: "Results") -> dict[str, Any]:
    """The keys that a kind adds to `show --json`, if it has a function `as_json`."""
    return kind.as_json(results) if hasattr(kind, "as_json") else {}


def snippet_of(kind: KindReport, results: "Results") -> str:
    """Keys for the user to paste into the study, if the kind has a function `snippet`."""
    return kind.snippet(results) if hasattr(kind, "snippet") and results.has_own_results else ""


MAX_REASONS_SHOWN = 5


@dataclass(frozen=True)
class GameSummary:
    heading: str
    findings: list[str]
    ranking: Table | None
    synergy: Table | None
    trust: list[str]


def summarise(name: str, results: GameResults) -> GameSummary:
    game, units = results.game, results.game.shared.units
    findings = [f"Shared out: the {game.shared.label}, in {units} (metric: {game.metric})."]
    findings = findings * bool(game.players) + _span(results) + brackets_in_words(results)
    if "lower-bound" in game.metrics and results.is_complete:
        gap = np.max(results.array("objective") - results.array("lower_bound"))
        findings.append(f"Each coalition's cost is within {amount(gap, units)} of its optimum, and so is each value.")
    if game.method == "sampled":
        sample = f"from {len(results.status):,} of the 2^{len(game.players)} coalitions"
        if game.summed:
            sample = f"in {game.summed.sampled:,} of the {game.summed.games:,} steps, which had too many players"
        findings.append(
            f"The Shapley values are ESTIMATES {sample}. "
            "A 95% interval is the estimate plus or minus twice its standard error."
        )
        target = results.study["game"]["target_error"]
        if target and (largest := results.by_player("stderr").max()) > target:
            findings.append(f"The budget ran out at a largest error of {largest:.3g}, above the target of {target:g}.")
    is_ranked = results.is_reduced and game.players and INDICES_BY_METHOD[game.method]
    ranking = ranking_table(name, results) if is_ranked else None
    has_synergy = results.is_complete and game.lists_every_coalition and len(game.players) > 1
    return GameSummary(
        game.title, findings, ranking, synergy_table(name, results) if has_synergy else None, _trust(results)
    )


def answer(results: Results, kind: KindReport) -> list[str]:
    """What the report opens with."""
    main = results.games.get("") or results.games.get("game")
    own = kind.findings(results) if results.has_own_results else []
    if results.plans:
        return own + (leaders_in_words(main)[:1] if main else [])
    if opens_report(kind) or not main:
        return own
    return [*_span(main), *leaders_in_words(main), *own] if main else []


def _span(results: GameResults) -> list[str]:
    game, units = results.game, results.game.shared.units
    if not game.players or math.isnan(results.empty) or math.isnan(results.grand):
        return []
    label, empty, grand = game.metrics[game.metric].label, amount(results.empty, units), amount(results.grand, units)
    everyone = f"all {len(game.players)}" if len(game.players) > 1 else game.players[0]
    return [f"The {label} is {empty} with no {game.player_noun}, and {grand} with {everyone}."]


def kind_tables(results: Results, kind: KindReport) -> list[Table]:
    return kind.tables(results) if results.has_own_results else []


def _trust(results: GameResults) -> list[str]:
    counts = ", ".join(f"{count:,} {status}" for status, count in results.counts.items() if count)
    solver_s = np.nansum(results.solves["seconds"])
    lines = [f"{count_of(len(results.status), 'coalition')}: {counts}. Solver time {solver_s:,.1f} s."]
    if summed := results.game.summed:
        games, solves = count_of(summed.games, "step"), count_of(results.solve_count, "solve")
        lines = [
            f"The values are sums over {games}, each a game of its own, from {solves}. Solver time {solver_s:,.1f} s."
        ]
    elif (parts := results.part_count) > 1:
        lines.append(
            f"Each has {parts:,} parts, with proofs of their own. {results.cells_done:,} of the "
            f"{parts * len(results.status):,} have a value, from {len(results.solves['seconds']):,} solves."
        )
    if results.is_reduced and results.has_value.any():
        violation_pu = results.solves["violation_pu"] if summed else results.array("violation")
        lines[0] += f" Largest violation {np.nanmax(violation_pu):.1g} p.u."
        improvement = results.array("improvement")
        if results.attributes.get("multistart"):
            gains = [amount(float(improvement[at]), results.game.metrics["objective"].units) for at in (0, -1)]
            effect = (
                f"lowered their objectives by {gains[0]} and {gains[1]}"
                if improvement[[0, -1]].any()
                else "found nothing better"
            )
            lines.append(
                f"Trying the empty and the grand coalition from other starts and from their neighbours {effect}."
            )
        if improved := int(np.count_nonzero(improvement)):
            most = f"{number(improvement.max())} {results.game.metrics['objective'].units}"
            lines.append(f"Other starts improved {count_of(improved, 'coalition')}, by up to {most}.")
        elif results.game.is_monotone and not summed and not results.attributes["out_of_order"]:
            lines.append("The lattice check found nothing to repair.")
        if out_of_order := results.attributes["out_of_order"]:
            lines.append(
                f"Warning: {count_of(out_of_order, 'coalition')} ended in a local optimum that a neighbour beats. "
                "--set solve.polish=true tries more starts."
            )
    if failures := results.failures():
        lines.append("Solves failed, so no value that needs them is given:")
        examples = {reason: members for members, reason in reversed(failures)}
        for reason, count in Counter(reason for _, reason in failures).most_common(MAX_REASONS_SHOWN):
            lines.append(f"  {count_of(count, 'coalition')}, such as {examples[reason]}: {reason}")
    return lines
