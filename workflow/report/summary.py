"""What the results say, as sentences and tables. The terminal and the page both show this."""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from ...cases.arrays import Floats, Indices
from ...cases.errors import count_of
from ...cases.studies.study import MODEL_REVISION
from ...solvers.outcome import resolution
from ..cluster.profile import RunFiles
from ..cluster.submit import queued_driver
from ..formatting import amount, number
from ..games.sampling import INTERVAL_ERRORS, rank_ranges
from ..games.shapley import by_merit, marginal_range
from ..store.folder import other_model
from ..store.lock import last_driver
from ..store.results import INDICES_BY_METHOD, GameResults, Results
from .figures.canvas import Drawing
from .tables import Cell, Table

MAX_LEADERS = 3
ONE_AT_A_TIME = {"PINT": "putting each in alone", "TOOT": "taking each out of all"}
CARRY_ON = "the same `gridworth run` or `submit` command carries on, and retries what failed"
MAX_REASONS_SHOWN = 5
MAX_RUNS_NAMED = 8


def merits(results: GameResults) -> Floats:
    """The Shapley values, or failing those the means of PINT and TOOT."""
    shapley = results.by_player("shapley")
    return (results.by_player("pint") + results.by_player("toot")) / 2 if np.isnan(shapley).all() else shapley


def ranked_players(results: GameResults) -> list[int]:
    return by_merit(merits(results))


def _rank_ranges(results: GameResults) -> tuple[Indices, Indices] | None:
    """Of a sampled game that is complete."""
    if results.game.method != "sampled" or not (results.is_complete and results.game.players):
        return None
    return rank_ranges(results.by_player("shapley"), results.by_player("stderr"))


def rank_labels(results: GameResults) -> list[str]:
    """By player, its rank if that is settled, and else the range."""
    ranges = zip(*_rank_ranges(results) or (), strict=True)
    return [str(best) if best == worst else f"{best} to {worst}" for best, worst in ranges]


def ranks_json(results: GameResults) -> dict[str, Any]:
    found: dict[str, Any] = {"method_reason": results.game.reason or None}
    if ranges := _rank_ranges(results):
        best, worst = ranges
        found |= {"rank_best": best.tolist(), "rank_worst": worst.tolist(), "rank_settled": (best == worst).tolist()}
    return found


def ranks_in_words(results: GameResults) -> list[str]:
    if not (ranges := _rank_ranges(results)):
        return []
    (best, worst), count = ranges, len(results.game.players)
    if (best == worst).all():
        return ["Every rank is settled: no two 95% intervals overlap."]
    settled = np.unique(best[best == worst])
    runs = np.split(settled, np.flatnonzero(np.diff(settled) > 1) + 1) if len(settled) else []
    named = [str(run[0]) if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs]
    sentence = "No rank is settled, as each 95% interval overlaps another."
    if named:
        more = " and others" if len(named) > MAX_RUNS_NAMED else ""
        sentence = (
            f"Of the {count} ranks, {np.sum(best == worst)} {'is' if np.sum(best == worst) == 1 else 'are'} settled, "
            f"as the 95% interval overlaps no other: {', '.join(named[:MAX_RUNS_NAMED])}{more}."
        )
    # The first k are settled as a group if no range reaches across the gap after rank k.
    groups = [size for size in range(2, count) if np.sum(best <= size) == np.sum(worst <= size) == size]
    if groups := [size for size in groups if size not in settled][:MAX_RUNS_NAMED]:
        sentence += f" It is also settled who is among the first {', '.join(map(str, groups))}."
    median = np.median((worst - best + 1)[best < worst])
    return [f"{sentence} The median range{' of the others' if named else ''} is {median:.0f} ranks."]


def marginal_extremes(results: GameResults) -> dict[str, Floats]:
    """By player. Only a game with all its coalitions has them."""
    if not (results.is_reduced and results.game.lists_every_coalition and results.game.players):
        return {}
    return dict(zip(("least_marginal", "greatest_marginal"), marginal_range(results.array("value")), strict=True))


def ranking_table(name: str, results: GameResults) -> Table:
    game, units = results.game, results.game.shared.units
    shapley = "estimated Shapley" if game.method == "sampled" else "Shapley"
    labels = {"shapley": shapley, "stderr": "std. error", "pint": "PINT", "toot": "TOOT"}
    columns = {labels[variable]: variable for variable in INDICES_BY_METHOD[game.method]}
    columns |= {"at least": "shapley_lower", "at most": "shapley_upper"} if results.has("shapley_upper") else {}
    by_label = {label: results.by_player(variable) for label, variable in columns.items()}
    by_label |= {name.replace("_", " "): each for name, each in marginal_extremes(results).items()}
    values = np.column_stack(list(by_label.values())).tolist()
    rows: list[tuple[Cell, ...]] = [
        (rank, game.players[player], game.descriptions[player], *values[player])
        for rank, player in enumerate(ranked_players(results), start=1)
    ]
    header = ("rank", "player", "what", *(f"{label} ({units})" for label in by_label))
    legend = "PINT: put in alone. TOOT: taken out of all." + (
        " Ranked by their mean." if game.method == "screen" else ""
    )
    if game.lists_every_coalition:
        legend += " A marginal contribution is what a player adds to a coalition of others."
    if ranges := rank_labels(results):
        legend += " A rank is settled if the 95% intervals allow no other."
        header = (*header, "possible ranks")
        rows = [(*row, ranges[at]) for row, at in zip(rows, ranked_players(results), strict=True)]
    if has_remarks := results.is_complete and game.method != "screen":
        remarks = _disagreements(results)
        legend += " The last column says where these would rank a player otherwise."
        header = (*header, "one at a time")
        rows = [(*row, remarks[at]) for row, at in zip(rows, ranked_players(results), strict=True)]
    return Table(
        f"{name}_{'ranking' if game.method == 'screen' else 'shapley'}".lstrip("_"),
        legend,
        header,
        rows,
        ends_in_remarks=has_remarks,
    )


def synergy_table(name: str, results: GameResults) -> Table:
    """Every pair, the strongest first. An index within the solver's noise is no relation."""
    game, index = results.game, results.array("synergy")
    pairs = list(combinations(range(len(game.players)), 2))
    noise = noise_of(results)
    rows: list[tuple[Cell, ...]] = []
    for one, other in (pairs[at] for at in by_merit(np.abs([index[pair] for pair in pairs]))):
        value = float(index[one, other])
        relation = "none" if abs(value) <= noise else "complements" if value > 0 else "substitutes"
        rows.append((game.players[one], game.players[other], value, relation))
    header = ("player", "with", f"synergy ({game.shared.units})", "relation")
    return Table(
        f"{name}_synergy".lstrip("_"), "Synergy: what two players give together, beyond each apart", header, rows
    )


def leaders_in_words(results: GameResults) -> list[str]:
    game, shapley = results.game, results.by_player("shapley")
    if not (results.is_complete and game.players) or game.method == "plan":
        return []
    ranked = ranked_players(results)
    if game.method == "screen":
        return [f"Appraised one at a time, the best are {', '.join(game.players[at] for at in ranked[:MAX_LEADERS])}."]
    if not (leaders := [at for at in ranked[:MAX_LEADERS] if shapley[at] > noise_of(results)]):
        return [f"No {game.player_noun} makes a difference."]
    shares = [
        f"{game.players[at]} ({amount(shapley[at], game.shared.units)}, {shapley[at] / shapley.sum():.0%})"
        for at in leaders
    ]
    largest = "The largest estimated" if game.method == "sampled" else "The largest"
    sentences = [f"{largest} fair shares of the difference: {', '.join(shares)}."]
    if rivals := [
        f"{ONE_AT_A_TIME[name]} would rank {game.players[ranks.argmin()]} first"
        for name, ranks in _other_ranks(results).items()
        if ranks[ranked[0]] > 1
    ]:
        sentences.append(f"Appraising one at a time misleads: {', and '.join(rivals)}.")
    return sentences


def brackets_in_words(results: GameResults) -> list[str]:
    if not results.has("shapley_upper"):
        return []
    lower, upper, (first, *others) = (
        results.array("shapley_lower"),
        results.array("shapley_upper"),
        ranked_players(results),
    )
    width, name = amount(float(np.max(upper - lower)), results.game.shared.units), results.game.players[first]
    told = f"With global optima, each Shapley value would lie within its bracket. These are up to {width} wide."
    if lower[first] > upper[others].max(initial=0.0):
        return [f"{told} They prove that {name} is first."]
    return [f"{told} They are too wide to help with the ranking: they do not even prove that {name} is first."]


def noise_of(results: GameResults) -> float:
    """Differences between players below this mean nothing."""
    return 4 * resolution(max(abs(results.empty), abs(results.grand)))


def margins(results: GameResults) -> Floats:
    """By player, how far its Shapley value may be off, through that noise and through sampling."""
    errors = results.by_player("stderr") if results.game.method == "sampled" else np.zeros(len(results.game.players))
    return noise_of(results) + INTERVAL_ERRORS * errors


def _ranks(values: Floats, noise: float) -> Indices:
    """Ties share the better rank."""
    return 1 + len(values) - np.searchsorted(np.sort(values), values + noise, side="right")


def _other_ranks(results: GameResults) -> dict[str, Indices]:
    return {name: _ranks(results.by_player(name.lower()), noise_of(results)) for name in ("PINT", "TOOT")}


def _disagreements(results: GameResults) -> list[str]:
    """For each player, what appraising one at a time would get wrong."""
    shapley, noise = results.by_player("shapley"), noise_of(results)
    margin = margins(results)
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


class State(NamedTuple):
    name: Literal["complete", "running", "waiting", "stopped"]
    in_words: str


def state_of(results: Results) -> State:
    if results.is_complete:
        return State("complete", "complete")
    problem, driver = results.attributes["problem"], results.driver
    if driver and not problem:
        where = f"as process {driver['pid']} on {driver['host']}"
        if driver.get("is_paused"):
            return State("waiting", f"paused {where}; it goes on when that process is continued")
        if waiting := driver.get("waiting"):
            return State("waiting", f"running {where}, and waiting: {waiting}")
        return State("running", f"running {where}")
    dead = None if driver else last_driver(results.folder)
    queued = queued_driver(RunFiles(results.folder), dead)
    if queued.will_run and not (problem and queued.is_running):
        return State("waiting", queued.in_words)
    if problem:
        return State("stopped", f"not finished: {problem}")
    if results.plans and "pending" not in (statuses := list(map(results.plans.status, results.plans.layout.titles))):
        if failed := statuses.count("failed"):
            return State("stopped", f"not finished: {failed} of {count_of(len(statuses), 'plan')} failed")
        if "not proved" in statuses:
            cause = "not every plan is proved; the same `gridworth run` command tries again"
            return State("stopped", f"not finished: {cause}")
    killed = f"its driver, process {dead['pid']} on {dead['host']}, gives no sign of life" if dead else ""
    advice = f"to resume, {CARRY_ON}"
    if (revision := results.mode.revision) != MODEL_REVISION:
        advice = f"{other_model(revision)}, so it cannot be resumed"
    cause = "; ".join(filter(None, (killed, queued.in_words, advice)))
    return State("stopped", f"not finished, and stopped: {cause}")


def missing_report(results: Results) -> str:
    """What to add to the word complete."""
    if not results.is_complete or results.report:
        return ""
    if results.driver:
        return "; its report is being written"
    return f", but its report has not been written; `gridworth report {results.folder}` writes it"


def usage_in_words(results: Results) -> list[str]:
    if not (usage := results.usage):
        return []
    lines = [f"Warning: {warning}" for warning in usage["warnings"]]
    if usage["busy_share"] is not None:
        lines.append(
            f"Used {_hours(usage['core_hours'])} core-hours. Up to {count_of(usage['workers'], 'worker')} at once, "
            f"busy {usage['busy_share']:.0%} of the time. The largest worker took {usage['worker_memory_mb']:,.0f} MB, "
            f"and the driver {usage['driver_memory_mb']:,.0f} MB."
        )
    return lines


def _hours(hours: float) -> str:
    return f"{hours:,.1f}" if hours >= 1 else f"{hours:.2g}"


class Alert(str):
    """A finding that the page sets apart as a warning."""


class KindReport(Protocol):
    """What a study kind adds to the report."""

    def findings(self, results: Results) -> list[str]:
        """The answer in a few sentences, beside those that every game gets."""

    def figures(self, results: Results) -> list[Drawing]:
        """The kind's own figures, beside those that every game gets."""

    def tables(self, results: Results) -> list[Table]:
        """The kind's own result tables, from the store alone."""


def opens_report(kind: KindReport) -> bool:
    """Whether a game's own findings, tables and figures stand first. Each figure then follows the table of its name."""
    return getattr(kind, "OPENS_REPORT", False)


def further_json(kind: KindReport, results: Results) -> dict[str, Any]:
    """The keys that a kind adds to `show --json`, if it has a function `as_json`."""
    return kind.as_json(results) if hasattr(kind, "as_json") else {}


def snippet_of(kind: KindReport, results: Results) -> str:
    """Keys for the user to paste into the study, if the kind has a function `snippet`."""
    return kind.snippet(results) if hasattr(kind, "snippet") and results.has_own_results else ""


class Panel(NamedTuple):
    """Half as wide as the page."""

    title: str
    content: str | Table
    """SVG, or a small table."""
    caption: str = ""


class Page(NamedTuple):
    title: str
    facts: list[tuple[str, str]]
    panels: list[Panel]


class Pages(NamedTuple):
    """One for each player, at the end of the report."""

    heading: str
    introduction: str
    definitions: str
    """SVG to which their panels refer."""
    pages: list[Page]


def pages_of(kind: KindReport, results: Results, points: Floats) -> Pages | None:
    """If the kind has a function `pages`. `points` has each bus's place on the map."""
    return kind.pages(results, points) if hasattr(kind, "pages") else None


@dataclass(frozen=True)
class GameSummary:
    heading: str
    findings: list[str]
    ranking: Table | None
    synergy: Table | None
    trust: list[str]


def summarise(name: str, results: GameResults) -> GameSummary:
    game, units = results.game, results.game.shared.units
    if game.method == "listed":  # it only serves the main game
        return GameSummary(game.title, [], None, None, _trust(results))
    findings = [f"Shared out: the {game.shared.label}, in {units} (metric: {game.metric})."] if game.players else []
    findings += _span(results) + brackets_in_words(results)
    if "lower-bound" in game.metrics and results.is_complete:
        gap = np.max(results.array("objective") - results.array("lower_bound"))
        findings.append(f"Each coalition's cost is within {amount(gap, units)} of its optimum, and so is each value.")
    if game.reason:
        findings.append(game.reason)
    if game.method == "sampled":
        sample = f"from {len(results.status):,} of the 2^{len(game.players)} coalitions"
        if game.summed:
            sample = f"in {game.summed.sampled:,} of the {game.summed.games:,} steps, which had too many players"
        elif game.has_own_samples:
            sample = f"from a sample of its own in each of the {len(game.parts):,} parts. PINT and TOOT are exact"
        findings.append(
            f"The Shapley values are ESTIMATES {sample}. "
            "A 95% interval is the estimate plus or minus twice its standard error."
        )
        target = results.study["game"]["target_error"]
        if target and (largest := results.by_player("stderr").max()) > target:
            findings.append(f"The budget ran out at a largest error of {largest:.3g}, above the target of {target:g}.")
        findings += ranks_in_words(results)
    is_ranked = results.is_reduced and game.players and INDICES_BY_METHOD[game.method]
    ranking = ranking_table(name, results) if is_ranked else None
    has_synergy = results.is_complete and game.lists_every_coalition and len(game.players) > 1
    return GameSummary(
        game.title, findings, ranking, synergy_table(name, results) if has_synergy else None, _trust(results)
    )


def answer(results: Results, kind: KindReport) -> list[str]:
    """What the report opens with."""
    main = results.main
    own = kind.findings(results) if results.has_own_results else []
    if results.plans:
        return own + (leaders_in_words(main)[:1] if main else [])
    if opens_report(kind) or not main:
        return own
    return [*_span(main), *leaders_in_words(main), *own]


def _span(results: GameResults) -> list[str]:
    game, units = results.game, results.game.shared.units
    if not game.players or math.isnan(results.empty) or math.isnan(results.grand):
        return []
    label, empty, grand = game.metrics[game.metric].label, amount(results.empty, units), amount(results.grand, units)
    everyone = f"all {len(game.players)}" if len(game.players) > 1 else game.players[0]
    return [f"The {label} is {empty} with no {game.player_noun}, and {grand} with {everyone}."]


def kind_tables(results: Results, kind: KindReport) -> list[Table]:
    return kind.tables(results) if results.has_own_results else []


def shown_tables(tables: list[Table]) -> list[Table]:
    return [table for table in tables if table.is_shown and (table.rows or not table.terminal_rows)]


def _trust(results: GameResults) -> list[str]:
    counts = ", ".join(f"{count:,} {status}" for status, count in results.counts.items() if count)
    solver_s = np.nansum(results.solves["seconds"])
    lines = [f"{count_of(len(results.status), 'coalition')}: {counts}. Solver time {solver_s:,.1f} s."]
    if summed := results.game.is_played_by_part:
        games = count_of(results.part_count, "step" if results.game.summed else "part")
        solves = count_of(results.solve_count, "solve")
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
            largest = f"{number(improvement.max())} {results.game.metrics['objective'].units}"
            lines.append(f"Other starts improved {count_of(improved, 'coalition')}, by up to {largest}.")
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
