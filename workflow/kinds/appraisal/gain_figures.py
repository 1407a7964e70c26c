"""The pictures of who gains from the projects, and in which hours they earn."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from ....cases.arrays import Array, Floats, Indices
from ...formatting import amount
from ...report.figures.canvas import Drawing, drawing, scale_for
from ...report.figures.charts import bars
from ...report.figures.sketches import MAX_COLUMNS, ZoneMap, bar_list, column_chart
from ...report.summary import Panel, noise_of
from ...report.tables import Cell, Table
from .operation import MONTHS
from .zone_tables import together
from .zones import Gains

MAX_ZONES_SHOWN = 10
HOUR_S, DAY_S = 3600, 86_400
MAX_DAYS_NAMED = 62
"""Over more days, an axis names only the months."""


def overview(gains: Gains) -> Drawing:
    """It follows the table by zone."""
    sums, units = together(gains)
    shown = np.sort(np.argsort(-np.abs(sums).max(axis=1), kind="stable")[:MAX_ZONES_SHOWN])
    series = dict(zip(gains.parties, sums[shown].T, strict=True)) | {"net gain": sums[shown].sum(axis=1)}
    labels = [gains.zones[at] for at in shown]
    caption = "These are present values. " if gains.worth.is_dated else ""
    caption += "Each project's page has its own part of them."
    if len(shown) < len(gains.zones):
        caption += f" Of the {len(gains.zones):,} zones, these have the largest gains or losses."
    draw = partial(bars, labels=labels, series=series, units=units, stacked=False)
    return drawing("by_zone", "Who gains from all projects together", caption, 1.5 + 0.75 * len(shown), draw)


def party_panel(gains: Gains, at: int) -> Panel:
    by_party, units = gains.by_zone[at].sum(axis=0), gains.worth.main.game.shared.units
    values = dict(zip(gains.parties, by_party.tolist(), strict=True)) | {"together": float(by_party.sum())}
    levelised = ", levelised over its years of service" if gains.worth.is_dated else ""
    caption = f"This is its fair share{levelised}. Congestion is the rent of the lines."
    if abs(losses_mwh := float(gains.losses_mwh[at])) >= 1:
        caption += f" Losses {'fall' if losses_mwh > 0 else 'rise'} by {amount(abs(losses_mwh), 'MWh a year')}."
    return Panel("Who gains and loses, by party", bar_list(values, units), caption)


def zone_panels(gains: Gains, at: int, zone_map: ZoneMap | None, sites: Sequence[Sequence[int]]) -> Iterator[Panel]:
    values = np.column_stack([gains.by_zone[at], gains.by_zone[at].sum(axis=1)])
    scale, units = scale_for(values, gains.worth.main.game.shared.units)
    if zone_map:
        caption = f"Each zone's net gain, in {units}. Blue gains and orange loses. The site is black."
        yield Panel("Who gains and loses, by zone", zone_map.draw(sites, values[:, -1] / scale), caption)
    order = np.argsort(-np.abs(values[:, -1]), kind="stable")
    shown, others = np.split(order, [MAX_ZONES_SHOWN - (len(order) > MAX_ZONES_SHOWN)])
    groups = [(gains.zones[zone], [zone]) for zone in np.sort(shown)] + [(f"{len(others)} others", others.tolist())]
    rows: list[tuple[Cell, ...]] = [
        (name, *(values[own].sum(axis=0) / scale).tolist(), round(100 * gains.cost_share[at, own].sum()))
        for name, own in groups
        if own
    ]
    header = ("zone", *gains.parties, "net gain", "pays (%)")
    rule = "The zones that gain share the cost in proportion to their net gains."
    caption = f"The gains are in {units}. {rule if gains.cost_share[at].any() else 'No zone gains, so none pays.'}"
    yield Panel("Who should pay", Table("", "", header, rows, has_one_unit=True), caption)


@dataclass(frozen=True)
class Hours:
    """The futures' steps are laid over one another, and weighted as in the game."""

    gains: Gains
    when: str
    """In words, which year the game stands for."""

    @cached_property
    def _weight_h(self) -> Floats:
        weights = [weight for _, weight, _ in self.gains.worth.main.game.facts["scenarios"]]
        return np.array(weights) @ self.gains.times.weight_h

    @cached_property
    def _seconds(self) -> Floats | None:
        """Those of the first future that has a real time for every step."""
        return next((own for own in self.gains.times.seconds if not np.isnan(own).any()), None)

    @cached_property
    def _steps(self) -> Indices:
        return self.gains.worth.main.array("step")

    @cached_property
    def _firsts(self) -> Indices:
        """The first step of each column of the chart through the year."""
        return np.arange(0, len(self._weight_h), -(-len(self._weight_h) // MAX_COLUMNS))

    @cached_property
    def _labels(self) -> list[str]:
        """By column. Only the first of equal ones has its label."""
        if self._seconds is None:
            return list(map(str, self._steps[self._firsts]))
        form = "{0.day} {1}" if len(np.unique(self._seconds // DAY_S)) <= MAX_DAYS_NAMED else "{1}"
        form = "{0:%H:%M}" if np.ptp(self._seconds) < DAY_S else form
        labels = [_written(seconds, form) for seconds in self._seconds[self._firsts]]
        return [own if own != before else "" for before, own in pairwise(["", *labels])]

    @cached_property
    def _noise(self) -> float:
        return noise_of(self.gains.worth.main)

    def panels(self, at: int) -> Iterator[Panel]:
        earned, weight_h = self.gains.by_time[at].sum(axis=0), self._weight_h
        if len(earned) < 2 or np.abs(earned).sum() <= self._noise:
            return
        units = f"{self.gains.worth.main.study['currency']} an hour"
        means = _ratio(np.add.reduceat(earned, self._firsts), np.add.reduceat(weight_h, self._firsts))
        steps = "step" if self._firsts[1] == 1 else f"run of {self._firsts[1]} steps"
        caption = f"Its fair share in each {steps}{'' if self._seconds is not None else ', by number'}, {self.when}."
        chart = column_chart(means, self._labels, units)
        yield Panel("The hours in which it earns", chart, f"{caption} {self._best(earned, units)}")
        if self._seconds is not None and np.ptp(self._seconds) >= DAY_S:
            hours, hour_of = np.unique(self._seconds % DAY_S // HOUR_S, return_inverse=True)
            if len(hours) > 1:
                means = _ratio(np.bincount(hour_of, earned), np.bincount(hour_of, weight_h))
                chart = column_chart(means, [f"{hour:02.0f}:00" for hour in hours], units)
                yield Panel("By time of day", chart, "The mean of the steps that begin in each hour of the day.")

    def _best(self, earned: Floats, units: str) -> str:
        if (gained := earned.clip(0)).sum() <= self._noise:
            return "It gains in none."
        rates = _ratio(earned, self._weight_h)
        order = np.argsort(-rates, kind="stable")[: np.count_nonzero(gained)]
        gained_so_far, so_far_h = (np.append(0, each[order].cumsum()) for each in (gained, self._weight_h))
        half_h = np.interp(gained.sum() / 2, gained_so_far, so_far_h)
        if self._seconds is None:
            best = f"in step {self._steps[order[0]]}"
        else:
            best = _written(self._seconds[order[0]], "on {0.day} {1} at {0:%H:%M}")
        return (
            f"Half of its gains come in {half_h:,.0f} hours a year. It earns most {best}: {amount(rates.max(), units)}."
        )


def _ratio(earned: Array, weight_h: Array) -> Floats:
    """A step without weight earns nothing."""
    return np.divide(earned, weight_h, out=np.zeros(len(earned)), where=weight_h > 0)


def _written(seconds: float, form: str) -> str:
    """The form is given the time, and its month's name."""
    time = datetime.fromtimestamp(seconds, UTC)
    return form.format(time, MONTHS[time.month - 1])
