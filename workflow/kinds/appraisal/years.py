"""An appraisal over calendar years: each year's game among the projects then in service, from the stored games of
the study years."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ....cases.arrays import Floats, Indices
from ....cases.economics import Economics
from ....cases.projects.relations import Relations
from ....solvers.outcome import members_of, resolution
from ...games.game import Game
from ...games.reduction import Result
from ...games.sampling import estimate_shapley, summed
from ...games.shapley import shapley_values
from ...games.table import pack_masks, unpack_masks
from .timeline import Timeline, sub_coalitions

if TYPE_CHECKING:
    from ...store.results import GameResults, Results

SAMPLES = "samples"
"""The record of a sampled game's `Timeline.samples`."""


class Shares(NamedTuple):
    """The last axis of each is by player. `np.array` stacks the four."""

    shapley: Floats
    stderr: Floats
    pint: Floats
    toot: Floats


class Futures(NamedTuple):
    """Each array is by future: one scenario in one study year."""

    study_year: Indices
    """Its position."""
    scenario: Indices
    probability: Floats
    """Within its study year."""
    part_count: Indices

    @staticmethod
    def of(game: Game) -> "Futures":
        """Each study year has the same scenarios, and counts equally in the game."""
        _, weights, counts = map(np.array, zip(*game.facts["scenarios"], strict=True))
        year_count = len(game.facts["calendar"]["study_years"]) if "calendar" in game.facts else 1
        study_year, scenario = np.divmod(np.arange(len(counts)), len(counts) // year_count)
        return Futures(study_year, scenario, weights * year_count, counts)

    def weights(self, by_study_year: Floats) -> Floats:
        """By future, along the last axis."""
        return by_study_year[..., self.study_year] * self.probability

    def part_weights(self, by_study_year: Floats) -> Floats:
        return np.repeat(self.weights(by_study_year), self.part_count, axis=-1)


def cost_by_part(game: "GameResults") -> Floats:
    """By part and coalition, before any weight."""
    return game.array("part_objective") if game.part_count > 1 else game.array("objective")[None]


def relations_of(game: Game) -> Relations:
    """Among all of the study's players, of which a screening may have kept only some."""
    pairs = game.facts.get("relations", ([], []))
    return Relations(*(np.array(each, dtype=np.int64).reshape(-1, 2) for each in pairs))


@dataclass(frozen=True)
class Years:
    """Coalitions are masks of the main game's players. Whatever needs one that has no value yet is NaN."""

    results: "Results"
    main: "GameResults"

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline.of(self.main.game, Economics(**self.main.study["economics"]))

    @cached_property
    def futures(self) -> Futures:
        return Futures.of(self.main.game)

    @cached_property
    def _stored(self) -> tuple[Floats, dict[int, int] | None]:
        """The savings by future and column, and unless the game is exact, each coalition's column."""
        is_exact = self.main.game.method == "exact"
        games = [self.main] if is_exact else [each for each in self.results.games.values() if self._serves(each)]
        cost = np.hstack(list(map(self.cost_by_future, games)))
        if is_exact:
            return cost[:, :1] - cost, None
        columns: dict[int, int] = {}
        for column, coalition in enumerate(mask for each in games for mask in pack_masks(each.array("member"))):
            columns.setdefault(coalition, column)
        return np.hstack([cost[:, :1] - cost, np.full((len(cost), 1), np.nan)]), columns

    def cost_by_future(self, game: "GameResults") -> Floats:
        """And by coalition."""
        return np.add.reduceat(cost_by_part(game), np.cumsum(self.futures.part_count) - self.futures.part_count)

    def own_shapley(self, by_study_year: Floats) -> tuple[Floats, Floats]:
        """By row of these weights and player, from the samples of the parts, with their standard errors."""
        by_part = np.array([self.main.array(f"part_own_{name}") for name in ("shapley", "stderr", "jump")])
        shapley, errors = zip(*(summed(by_part, own) for own in self.futures.part_weights(by_study_year)), strict=True)
        return np.array(shapley), np.array(errors)

    def _serves(self, other: "GameResults") -> bool:
        return other.is_complete and other.game.players == self.main.game.players

    @property
    def listed(self) -> list[int]:
        """The coalitions that have a value, of a game that is not exact."""
        return sorted(self._stored[1] or ())

    def saved(self, coalitions: Sequence[int] | Indices) -> Floats:
        """By future and coalition."""
        saved, columns = self._stored
        return saved[:, coalitions if columns is None else [columns.get(int(each), -1) for each in coalitions]]

    def shares(self, fleet: int, by_study_year: Floats) -> Shares:
        """By row of these weights, the values in the game among a fleet. They are 0 for the other players."""
        count, weights = len(self.main.game.players), self.futures.weights(by_study_year)
        is_in, found = members_of(fleet, count), np.zeros((len(Shares._fields), len(weights), count))
        bits = [1 << at for at in np.flatnonzero(is_in).tolist()]
        last = self.saved([fleet]) - self.saved([fleet ^ bit for bit in bits])
        found[..., is_in] = (*self._shapley(fleet, by_study_year), weights @ self.saved(bits), weights @ last)
        return Shares(*found + 0.0)

    def _shapley(self, fleet: int, by_study_year: Floats) -> tuple[Floats, Floats]:
        """By row and member, with their standard errors."""
        game, size, weights = self.main.game, fleet.bit_count(), self.futures.weights(by_study_year)
        if size == len(game.players) and game.has_own_samples:
            return self.own_shapley(by_study_year)
        sample = sub_coalitions(fleet) if game.method == "exact" else self._samples.get(fleet, [])
        if not len(sample):
            unknown = np.full((len(weights), size), np.nan)
            return unknown, unknown
        if len(sample) == 1 << size:
            in_study_years = self.futures.weights(np.eye(by_study_year.shape[1])) @ self.saved(sample)
            exact = by_study_year @ shapley_values(in_study_years)
            return exact, 0 * exact
        members = unpack_masks(list(sample), len(game.players))[:, members_of(fleet, len(game.players))]
        return estimate_shapley(members, weights @ self.saved(sample))

    @cached_property
    def _samples(self) -> dict[int, list[int]]:
        if self.main.game.method != "sampled":
            return {}
        own = pack_masks(self.main.array("member"))
        return dict(self.results.record(SAMPLES) or ()) | {own[-1]: own}

    @cached_property
    def by_study_year(self) -> Shares:
        """By study year, in the game among all projects."""
        return self.shares((1 << len(self.main.game.players)) - 1, np.eye(len(self.timeline.study_years)))

    @cached_property
    def ends(self) -> Floats:
        """The cost of operation with no project and with all, each by study year."""
        weights = self.futures.part_weights(np.eye(len(self.timeline.study_years)))
        return (weights @ cost_by_part(self.main)[:, [0, -1]]).T

    @cached_property
    def _over_time(self) -> tuple[Shares, Shares]:
        """The years of one fleet share its sample, so their errors are added before they are squared. The samples of
        different fleets are independent."""
        line, count = self.timeline, len(self.main.game.players)
        by_year = np.zeros((len(Shares._fields), len(line.years), count))
        present = np.zeros((len(Shares._fields), len(line.fleets), count))
        for at, (fleet, own) in enumerate(line.fleets.items()):
            found = np.array(self.shares(fleet, np.vstack([line.mix(line.years[own]), line.fleet_weights[fleet]])))
            by_year[:, own], present[:, at] = found[:, :-1], found[:, -1]
        total = Shares(*present.sum(axis=1))
        return Shares(*by_year), total._replace(stderr=np.linalg.norm(Shares(*present).stderr, axis=0))

    @property
    def by_year(self) -> Shares:
        """By calendar year, what each project saves in it."""
        return self._over_time[0]

    @property
    def present(self) -> Shares:
        """The present value of all that each project saves."""
        return self._over_time[1]

    @property
    def npv_by_year(self) -> Floats:
        """By year and player, the present value of its fair share, less that of its upkeep and capital."""
        line, years = self.timeline, self.timeline.years
        running = line.year_value(years)[:, None] * (self.by_year.shapley - line.in_service(years) * line.upkeep)
        return running - (years[:, None] == line.commissioning) * line.start_value(line.commissioning) * line.capital

    @cached_property
    def npv_by_start(self) -> Floats:
        """By possible start and player, what it then adds to the net present value of all the others as planned. It is
        NaN before the first study year unless that is the plan, and where it would serve before what it requires."""
        line, starts, years = self.timeline, self.timeline.possible_starts, self.timeline.possible_years
        fleets, found = pack_masks(line.in_service(years)), np.zeros((len(starts), len(line.lifetime)))
        weights = self.futures.weights(line.mix(years)).T * line.year_value(years)
        for at, lifetime in enumerate(line.lifetime.tolist()):
            added = self.saved([each | 1 << at for each in fleets]) - self.saved([each & ~(1 << at) for each in fleets])
            net = (weights * added).sum(axis=0) - line.upkeep[at] * line.year_value(years)
            found[:, at] = [net[first : first + lifetime].sum() for first in range(len(starts))]
        found -= line.start_value(starts)[:, None] * line.capital
        found[(starts[:, None] < line.study_years[0]) & (starts[:, None] != line.commissioning)] = np.nan
        position, names = (
            {name: at for at, name in enumerate(self.main.game.players)},
            list(self.main.game.facts["costs"]),
        )
        for pair in relations_of(self.main.game).required.tolist():
            if all(names[each] in position for each in pair):
                later, earlier = (position[names[each]] for each in pair)
                found[starts < line.commissioning[earlier], later] = np.nan
                found[starts > line.commissioning[later], earlier] = np.nan
        return found

    @cached_property
    def best_start(self) -> tuple[Floats, Floats]:
        """By player, its best commissioning year, and what it adds then. Of equals, the nearest to the planned one.
        The year is NaN if it pays in none."""
        line, npv = self.timeline, self.npv_by_start
        best, noise = np.fmax.reduce(npv), resolution(self.main.empty) * line.service_value
        distance = np.where(npv >= best - noise, np.abs(line.possible_starts[:, None] - line.commissioning), np.inf)
        rows = distance.argmin(axis=0)
        return np.where(best > noise, line.possible_starts[rows], np.nan), npv[rows, np.arange(len(rows))]

    def variables(self) -> Iterator[Result]:
        """For the store and for `show --json`."""
        line, game, currency = self.timeline, self.main.game, self.main.study["currency"]
        units, by_player = game.shared.units, ("player",)
        yield Result("study_year", ("study_year",), line.study_years)
        for name, own, who in zip(("empty", "grand"), self.ends, ("no project", "all projects"), strict=True):
            yield Result(f"{name}_by_study_year", ("study_year",), own, units, f"cost of operation with {who}")
        if not game.players:
            return
        yield Result("year", ("year",), line.years)
        yield Result("commissioning_year", by_player, line.commissioning, "1", "its first year of service")
        yield Result("lifetime_years", by_player, line.lifetime, "years", "for how long it serves")
        yield Result("in_service", ("player", "year"), line.in_service(line.years).T, "1", "whether it serves")
        for dimension, shares, among in (
            ("study_year", self.by_study_year, "all projects"),
            ("year", self.by_year, "the projects in service"),
        ):
            for name, values in shares._asdict().items():
                if name != "stderr" or game.method == "sampled":
                    yield Result(
                        f"{name}_by_{dimension}", ("player", dimension), values.T, units, f"{name} among {among}"
                    )
        yield Result("npv_by_year", ("player", "year"), self.npv_by_year.T, currency, "what each year adds to npv")
        if game.method == "sampled":
            yield Result("npv_stderr", by_player, self.present.stderr, currency, "standard error of the estimated npv")
        year, npv = self.best_start
        yield Result("best_commissioning_year", by_player, year, "1", "with the others as planned")
        yield Result("best_commissioning_npv", by_player, npv, currency, "what it then adds to the others' npv")
