"""An investment study's own tables: what it builds with all players, and the outages that it cannot secure."""

from typing import TYPE_CHECKING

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
    return _plan(main) + ([Table("unsecurable", title, ("outage", "limit"), skipped)] if skipped else [])


def _plan(main: "GameResults") -> list[Table]:
    if main.grand_decisions is None:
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
