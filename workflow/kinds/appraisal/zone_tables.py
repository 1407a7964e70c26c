"""Who gains and who should pay, in tables and sentences."""

from collections.abc import Sequence

import numpy as np

from ....cases.arrays import Floats
from ...formatting import amount
from ...report.figures.canvas import scale_for
from ...report.summary import noise_of, ranked_players
from ...report.tables import Cell, Table
from .over_time import listed
from .worth import Worth
from .zones import Gains, gains_of

MAX_TRANSFER_FACTOR = 30
UNDECIDED_SHARE = 0.01
"""A party's gain is called undecided if it could differ by this share of all projects' largest gain or loss."""
OWNERS = {"consumers": "consumers", "producers": "producers", "storage": "stores", "congestion": "congestion rent"}


def tables(worth: Worth) -> list[Table]:
    return [_by_zone(gains), _adjusted(gains), _losses(gains)] if (gains := gains_of(worth)) else []


def _by_zone(gains: Gains) -> Table:
    worth, main = gains.worth, gains.worth.main
    scale, units = scale_for([gains.by_zone.ravel()], main.game.shared.units)
    header = ("project", "zone", *(f"{name} ({units})" for name in (*gains.parties, "net gain")))
    rows: list[tuple[Cell, ...]] = [
        (main.game.players[at], zone, *(own / scale).tolist(), float(own.sum() / scale), 100 * float(share))
        for at in ranked_players(main)
        for zone, own, share in zip(gains.zones, gains.by_zone[at], gains.cost_share[at], strict=True)
    ]
    legend = (
        "A project's net gains add up to its fair share. Consumers gain what they no longer pay or lose as lost load, "
        "and producers and stores what they earn beyond their costs. Half of a line's congestion rent goes to each "
        "end. The zones that gain share the project's cost in proportion to their net gains."
    )
    if worth.is_dated:
        legend += " The gains are levelised over the project's years of service."
    if main.game.method == "sampled":
        legend += " They are estimates, whose standard errors are in the store."
    return Table("by_zone", "Who gains from each project", (*header, "share of the cost (%)"), rows, legend=legend)


def _adjusted(gains: Gains) -> Table:
    main = gains.worth.main
    scale, units = scale_for([gains.adjusted_production_cost.ravel()], main.game.shared.units)
    rows: list[tuple[Cell, ...]] = [
        (main.game.players[at], zone, fall / scale)
        for at in ranked_players(main)
        for zone, fall in zip(gains.zones, gains.adjusted_production_cost[at].tolist(), strict=True)
    ]
    legend = (
        "It is a zone's cost of production and of shedding, plus its net purchases at its load-weighted price, less "
        "its net sales at its generation-weighted price. The zones' falls need not add up to the fair share."
    )
    title, header = "Adjusted production cost" + _mean(gains), ("project", "zone", f"fall ({units})")
    return Table("adjusted_production_cost", title, header, rows, is_shown=len(gains.zones) > 1, legend=legend)


def _losses(gains: Gains) -> Table:
    main = gains.worth.main
    scale, units = scale_for([gains.losses_worth], main.game.shared.units)
    rows: list[tuple[Cell, ...]] = [
        (main.game.players[at], float(gains.losses_mwh[at]), float(gains.losses_worth[at] / scale))
        for at in ranked_players(main)
    ]
    legend = (
        "A negative figure means that losses rise. The dispatch does not supply the losses of AC branches, so their "
        "worth at the buses' prices is in no saving. It does supply those of DC lines."
    )
    header = ("project", "losses avoided (MWh a year)", f"their worth ({units})")
    return Table("losses", "Losses" + _mean(gains), header, rows, is_shown=bool(gains.losses_mwh.any()), legend=legend)


def _mean(gains: Gains) -> str:
    return ", as the mean of the study years" if gains.worth.has_study_years else ""


def together(gains: Gains) -> tuple[Floats, str]:
    """By zone and party, the gains from all projects, and their units. Those of projects with dates can only be added
    as present values."""
    worth = gains.worth
    if not worth.is_dated:
        return gains.by_zone.sum(axis=0), worth.main.game.shared.units
    return np.tensordot(worth.years.timeline.service_value, gains.by_zone, axes=1), worth.main.study["currency"]


def _gainers(names: Sequence[str], values: Floats, units: str, noise: float) -> str:
    """Empty if nobody gains or loses."""
    order, largest, clauses = np.argsort(-np.abs(values), kind="stable"), float(np.abs(values).max()), []
    for words, own in (("gains go to", values), ("losses fall on", -values)):
        if told := [f"{names[at]} ({amount(float(own[at]), units, largest)})" for at in order if own[at] > noise]:
            clauses.append(f"the {words} {listed(told)}")
    return ", and ".join(clauses)


def findings(worth: Worth) -> list[str]:
    if not (gains := gains_of(worth)):
        return []
    (sums, units), noise = together(gains), noise_of(worth.main)
    start, least = ("In present value", 4 * worth.npv_noise) if worth.is_dated else ("With all projects", noise)
    sentences, zones = [], [f"zone {name}" if name.isdigit() else name for name in gains.zones]
    if by_party := _gainers(list(OWNERS.values()), sums.sum(axis=0), units, least):
        sentences.append(f"{start}, {by_party}.")
    if len(zones) > 1 and (by_zone := _gainers(zones, sums.sum(axis=1), units, least)):
        sentences.append(f"By zone, {by_zone}.")
    transfers = np.abs(gains.by_zone.sum(axis=1)).sum() / max(np.abs(worth.saving("shapley")).sum(), noise)
    if transfers > MAX_TRANSFER_FACTOR and worth.main.array("overload", slice(1))[0] > 0:
        sentences.append(
            f"The parties' gains and losses are {transfers:,.0f} times the savings. Overloads remain, so redispatch is "
            "bought up to prices.overload, and the prices follow that. Share no cost by them before trying another."
        )
    units, largest = worth.main.game.shared.units, float(np.abs(gains.by_zone.sum(axis=0)).max())
    zone, party = np.unravel_index(gains.undecided.argmax(), gains.undecided.shape)
    if (width := float(gains.undecided[zone, party])) > max(UNDECIDED_SHARE * largest, 100 * noise):
        where = f" in {zones[zone]}" if len(zones) > 1 else ""
        sentences.append(
            "The optimum leaves some prices or flows undecided, so a stated rule chooses them. Others that are as good "
            f"move up to {amount(width, units)} to or from the {OWNERS[gains.parties[party]]}{where}. That bears on "
            "the split of each saving, and not on the saving itself."
        )
    return sentences
