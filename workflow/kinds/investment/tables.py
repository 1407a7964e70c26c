"""An investment study's own tables: each value by its causes, what it builds, and the outages that it cannot secure."""

from typing import TYPE_CHECKING

import numpy as np

from ...report.tables import Table

if TYPE_CHECKING:
    from ...store.results import GameResults, Results

NOTICEABLE_SHARE = 1e-4
"""The plan leaves out an option of which less is used."""


def tables(results: "Results") -> list[Table]:
    main = results.games[""]
    skipped, title = (
        main.game.facts.get("unsecurable"),
        "Outages that no shedding secures, which every coalition leaves out",
    )
    from ...report import weak_points

    own = [*_by_cause(main, "outage"), *_by_cause(main, "scenario"), *_plan(main), *weak_points.tables(results)]
    if give_way := main.game.facts.get("give_way"):
        header = ("in", "generator", "least output (MW)", "gives way by (MW)")
        legend = "The least that secures the state without options. An outage also has what its intact state has."
        own.append(Table("give_way", "Least outputs that give way", header, give_way, legend=legend, terminal_rows=5))
    return own + ([Table("unsecurable", title, ("outage", "limit"), skipped)] if skipped else [])


def _by_cause(main: "GameResults", cause: str) -> list[Table]:
    from ...report.summary import noise_of, ranked_players

    if not (main.is_complete and main.has(f"shapley_by_{cause}")) or len(labels := main.array(cause).tolist()) < 2:
        return []
    values, noise = main.array(f"shapley_by_{cause}"), noise_of(main)
    rows = [
        (main.game.players[player], labels[at], float(values[player, at]))
        for player in ranked_players(main)
        for at in np.argsort(-np.abs(values[player]), kind="stable")[: np.sum(np.abs(values[player]) > noise)]
    ]
    header, legend = ("option", cause, f"share ({main.game.shared.units})"), "An option's shares add up to its value."
    return [
        Table(f"shapley_by_{cause}", f"Each option's value, by {cause}", header, rows, legend=legend, terminal_rows=8)
    ]


def _plan(main: "GameResults") -> list[Table]:
    if main.grand_decisions is None or not main.game.players:
        return []
    rows = [
        (decision.label, description, used, limit, decision.units)
        for decision, used, description, limit in zip(
            main.game.decisions,
            main.grand_decisions,
            main.game.facts["option_descriptions"],
            main.game.facts["option_limits"],
            strict=True,
        )
        if used > NOTICEABLE_SHARE * limit
    ]
    title = f"Plan with all {len(main.game.players)} players available" + (
        "" if rows else ": nothing is worth building"
    )
    if rows and main.game.facts["has_free_options"]:
        title += " (options without a cost may be used more than is needed)"
    return [Table("plan", title, ("option", "what", "used", "available", "units"), rows)]
