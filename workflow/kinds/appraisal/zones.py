"""Who gains what from each project, and when: the Shapley values of each solve's accounts.

The Shapley value is linear, and so is each of its estimators. So the splits add up to the project's fair share.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ....cases.arrays import Floats, Indices
from ....cases.horizon.time_axis import TimeAxis
from ....cases.network.zones import PARTIES
from ....cases.studies.appraisal import AppraisalStudy, YearPart
from ....solvers.views import Accounts
from ...games.reduction import Result, shapley_by_row
from ...games.sampling import summed
from ...games.table import GameTable
from ...report.summary import noise_of
from .worth import Worth
from .years import Years

if TYPE_CHECKING:
    from ...runs.run import Run
    from ...store.results import GameResults

ZONES = "zones"
"""The record of each bus's zone."""
BY_ZONE, BY_PARTY = ("player", "zone"), ("player", "zone", "party")
JSON_VARIABLES = (
    *("shapley_by_zone", "stderr_by_zone", "present_value_by_zone", "cost_share_by_zone", "undecided_by_zone"),
    *("shapley_adjusted_production_cost", "shapley_losses", "shapley_losses_worth"),
)


def split_values(study: AppraisalStudy, parts: list[YearPart], table: GameTable, accounts: Floats) -> Iterator[Result]:
    """Of a game in which each coalition has a value. The `accounts` are by solve."""
    game, zone_count, axis = table.game, len(study.zones.names), TimeAxis(study.horizon)
    width, solve, units = Accounts.width(zone_count, 0), table.by_part(table.solve), game.shared.units
    future_of, weights = np.array([part.scenario for part in parts]), study.horizon.probability
    cost = np.zeros((len(weights), table.row_count, width))
    for future, numbers in zip(future_of, solve, strict=True):
        cost[future] += accounts[numbers, :width]
    yield Result("zone", ("zone",), np.array(study.zones.names, dtype=str))
    yield Result("party", ("party",), np.array(PARTIES))
    if study.calendar:
        by_party, dimensions = Accounts.unpacked(cost, zone_count).by_party, ("future", "coalition", "zone", "party")
        yield Result("net_cost_by_zone", dimensions, by_party, units, "what each party spends, less what it is paid")
    if game.method not in ("exact", "sampled") or not game.players:
        return
    members = table.coalitions.members(np.arange(table.row_count * (game.method == "sampled")))
    by_time, estimates = np.zeros((len(game.players), len(weights), len(axis))), []
    for at, (future, blocks) in enumerate(parts):
        if game.has_own_samples:
            own = accounts[table.part_values[at].solves].T
            estimate = np.array(table.part_values[at].estimator(own[:, :1] - own))
            estimates.append(estimate[:, :width])
            by_step = estimate[0, width:]
        else:
            own = accounts[solve[at], width:].T
            by_step = shapley_by_row(game, members, own[:, :1] - own)[0]
        for block, end in zip(blocks, accumulate(each.steps for each in blocks), strict=True):
            by_time[:, future, axis.span(future, block)] = weights[future] * by_step[end - block.steps : end].T
    if estimates:
        by_part = np.stack(estimates, axis=1)
        shapley, errors = (each.reshape(width, -1) for each in summed(by_part.reshape(3, len(parts), -1), game.weights))
        if study.calendar:
            by_future = np.tensordot(future_of == np.arange(len(weights))[:, None], by_part[0], axes=1)
            by_party = Accounts.unpacked(by_future.swapaxes(1, 2), zone_count).by_party
            yield Result("future_shapley_by_zone", ("future", *BY_PARTY), by_party, units, "if that future comes true")
    else:
        expected = np.tensordot(weights, cost, axes=1).T
        shapley, errors = shapley_by_row(game, members, expected[:, :1] - expected)
    found = Accounts.unpacked(shapley.T + 0.0, zone_count)
    yield Result("shapley_by_zone", BY_PARTY, found.by_party, units, "what each party gains of the Shapley value")
    if game.method == "sampled":
        yield Result("stderr_by_zone", BY_PARTY, Accounts.unpacked(errors.T, zone_count).by_party, units, "its error")
    meaning = "Shapley value of the fall in the adjusted production cost"
    yield Result("shapley_adjusted_production_cost", BY_ZONE, found.adjusted, units, meaning)
    yield Result("shapley_losses", ("player",), found.losses[:, 0], "MWh a year", "Shapley value of losses avoided")
    yield Result("shapley_losses_worth", ("player",), found.losses[:, 1], units, "their worth, which is in no saving")
    yield Result("shapley_by_time", ("player", "future", "time"), by_time + 0.0, units, "what each step adds")


@dataclass(frozen=True)
class PartyYears(Years):
    """The calendar years' games of one party in one zone."""

    cell: tuple[int, int]

    def cost_by_future(self, game: "GameResults") -> Floats:
        return game.group["net_cost_by_zone"][(..., *self.cell)]  # type: ignore[index, return-value]

    def own_shapley(self, by_study_year: Floats) -> tuple[Floats, Floats]:
        shapley = self.futures.weights(by_study_year) @ self.main.array("future_shapley_by_zone")[(..., *self.cell)]
        return shapley, np.full(shapley.shape, np.nan)


def keep_gains(study: AppraisalStudy, run: "Run", worth: Worth, undecided: Floats) -> None:
    """What depends on the dates and the rates, and the coordinates. `undecided` is by zone and party."""
    from ...store.arrays import batch, write_array
    from ...store.by_time import time_coordinates, write_coordinates

    main, root = worth.main, run.root
    if not main.has("zone"):
        return
    run.keep(ZONES, study.zones.of_bus.tolist())
    write_coordinates(root, time_coordinates(TimeAxis(study.horizon)))
    if not main.has("shapley_by_zone"):
        return
    by_zone, noise = main.array("shapley_by_zone"), noise_of(main)
    with batch(root):
        if worth.is_dated:
            for cell in np.ndindex(by_zone.shape[1:]):
                by_zone[(slice(None), *cell)] = PartyYears(worth.results, main, (cell[0], cell[1])).present.shapley
            meaning, noise = "present value of each party's gains in the project's years of service", worth.npv_noise
            write_array(root, "present_value_by_zone", BY_PARTY, by_zone, main.study["currency"], meaning)
        gains = np.where(by_zone.sum(axis=2) > noise, by_zone.sum(axis=2), 0.0)
        shares = gains / np.maximum(gains.sum(axis=1, keepdims=True), 1e-300)
        write_array(root, "cost_share_by_zone", BY_ZONE, shares, "1", "in proportion to the zones' net gains")
        meaning = "by how much other prices or dispatches, which are as good, change each party's net cost"
        write_array(root, "undecided_by_zone", BY_PARTY[1:], undecided, main.game.shared.units, meaning)


class Times(NamedTuple):
    """By future and time."""

    weight_h: Floats
    seconds: Floats
    """Since 1970, or NaN where the study has no real times."""


@dataclass(frozen=True)
class Gains:
    """The arrays are by player of the main game."""

    worth: Worth
    parties = PARTIES

    @cached_property
    def zones(self) -> list[str]:
        return self._array("zone").tolist()

    @cached_property
    def zone_of_bus(self) -> Indices:
        return np.array(self.worth.results.record(ZONES))

    @cached_property
    def by_zone(self) -> Floats:
        """By zone and party, a year. They add up to `worth.saving("shapley")`, and so with dates they are levelised."""
        if not self.worth.is_dated:
            return self._array("shapley_by_zone")
        return self._array("present_value_by_zone") / self.worth.years.timeline.service_value[:, None, None]

    @cached_property
    def cost_share(self) -> Floats:
        return self._array("cost_share_by_zone")

    @cached_property
    def adjusted_production_cost(self) -> Floats:
        """Its fall, by zone. This and all that follow are means of the study years."""
        return self._array("shapley_adjusted_production_cost")

    @cached_property
    def losses_mwh(self) -> Floats:
        return self._array("shapley_losses")

    @cached_property
    def losses_worth(self) -> Floats:
        return self._array("shapley_losses_worth")

    @cached_property
    def undecided(self) -> Floats:
        """By zone and party, for no player in particular."""
        return self._array("undecided_by_zone")

    @cached_property
    def by_time(self) -> Floats:
        """By future and time. They add up to the game's Shapley value."""
        return self._array("shapley_by_time")

    @cached_property
    def times(self) -> Times:
        main, weight_h = self.worth.main, self._array("weight_h")
        if main.has("timestamp"):
            return Times(weight_h, self._array("timestamp"))
        is_real = "since" in str(main.group["time"].attrs.get("units"))
        return Times(weight_h, self._array("time") + np.full(weight_h.shape, 0.0 if is_real else np.nan))

    def as_json(self) -> dict[str, Any]:
        stored = {name: self._array(name).tolist() for name in JSON_VARIABLES if self.worth.main.has(name)}
        return {"zones": self.zones, "parties": list(PARTIES), **stored}

    def _array(self, name: str) -> Any:
        return self.worth.main.array(name)


def gains_of(worth: Worth) -> Gains | None:
    """None unless the run has ended, and has Shapley values and their splits."""
    return Gains(worth) if worth.main.has("undecided_by_zone") else None
