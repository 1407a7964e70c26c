"""From a game's yearly savings to present values, the benefit in a reference grid, and the best portfolio."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ....cases.arrays import Flags, Floats, Indices
from ....solvers.outcome import mask_of, resolution
from ...games.reduction import shapley_by_row
from ...games.table import Lattice, pack_masks, unpack_masks
from .years import Years, cost_by_part, relations_of

if TYPE_CHECKING:
    from ...store.results import GameResults, Results

MEASURES = ("shapley", "pint", "toot")
SEARCHED = "searched"
"""The store's attribute that says whether the latest run has got through its search for the best portfolio."""


@dataclass(frozen=True)
class Portfolio:
    names: list[str]
    npv: float
    """Expected over the scenarios."""
    worst_regret: float
    """The most present value that it forgoes in any scenario, beside the best portfolio for that one."""


@dataclass(frozen=True)
class Worth:
    """The arrays are by player of the main game."""

    results: "Results"
    main: "GameResults"

    @cached_property
    def years(self) -> Years:
        return Years(self.results, self.main)

    @property
    def is_dated(self) -> bool:
        """Whether the study has study years, commissioning years or lifetimes."""
        return "calendar" in self.main.game.facts

    @property
    def has_study_years(self) -> bool:
        """Whether it has several, of which the game's own values are then the mean."""
        return len(self.years.timeline.study_years) > 1

    @property
    def yearly_cost(self) -> Floats:
        return self.years.timeline.yearly_cost

    @property
    def npv_noise(self) -> float:
        """Of the solver, in a present value."""
        return resolution(self.main.empty) * self.years.timeline.service_value.max(initial=0.0)

    def saving(self, measure: str) -> Floats:
        """What stands against the yearly cost. With dates it is levelised: the same amount in each year of service
        has the present value of the project's savings. The measure may also be "stderr"."""
        if not (self.is_dated and self.main.game.players):
            return self.main.by_player(measure)
        return getattr(self.years.present, measure) / self.years.timeline.service_value

    @cached_property
    def by_player(self) -> dict[str, Floats]:
        found = {"yearly_cost": self.yearly_cost, "reference_benefit": self._reference_benefit()}
        for measure in MEASURES:
            saving, suffix = self.saving(measure), (f"_{measure}" if measure != "shapley" else "")
            found[f"npv{suffix}"] = (saving - self.yearly_cost) * self.years.timeline.service_value
            found[f"benefit_cost_ratio{suffix}"] = saving / np.where(self.yearly_cost > 0, self.yearly_cost, np.nan)
        return found

    @cached_property
    def scenario_of_part(self) -> Indices:
        """The position of each part's future."""
        counts = self.years.futures.part_count
        return np.repeat(np.arange(len(counts)), counts)

    @cached_property
    def saving_by_part(self) -> tuple[Floats, str]:
        """By part and player, before the scenarios' probabilities. With it comes the name of its measure."""
        if self.main.game.has_own_samples:
            return self.main.array("part_own_shapley"), "estimated fair share"
        game, cost = self.main.game, cost_by_part(self.main)
        saved = cost[:, :1] - cost
        members = self.main.array("member", slice(0 if game.method == "exact" else None))
        if game.method != "screen":
            return shapley_by_row(game, members, saved)[0], (
                "estimated " if game.method == "sampled" else ""
            ) + "fair share"
        own = np.eye(len(game.players), dtype=bool)
        alone, without = ([(members == each).all(axis=1).argmax() for each in side] for side in (own, ~own))
        return (saved[:, alone] + saved[:, -1:] - saved[:, without]) / 2, "mean of built alone and built last"

    @cached_property
    def _compared(self) -> tuple[Flags, Floats]:
        """The portfolios that can be built and whose value is known in every year: their members, and by scenario
        their net present values. Each member serves from its own commissioning year."""
        game, years, count = self.main.game, self.years, len(self.main.game.players)
        coalitions: Any
        if game.method == "exact":
            members = Lattice(tuple(range(count))).members(coalitions := np.arange(1 << count))
        else:
            coalitions = np.array(years.listed, dtype=object)
            members = unpack_masks(years.listed, count)
        futures = years.futures
        npv = np.zeros((futures.scenario.max() + 1, len(coalitions)))
        for fleet, weights in years.timeline.fleet_weights.items():
            by_scenario = (futures.scenario == np.arange(len(npv))[:, None]) * weights[futures.study_year]
            npv += by_scenario @ years.saved(coalitions & fleet)
        for is_in, cost in zip(members.T, years.timeline.present_cost, strict=True):
            npv -= is_in * cost
        counts = ~np.isnan(npv).any(axis=0)
        if (relations := relations_of(game)).bind:
            among_all = np.zeros((len(members), len(game.facts["costs"])), dtype=bool)
            among_all[:, np.isin(list(game.facts["costs"]), game.players)] = members
            counts &= relations.allows(among_all)
        return members[counts], npv[:, counts]

    @cached_property
    def portfolios(self) -> dict[str, Portfolio]:
        """The "best" and its "runner_up", among all coalitions of an exact game or those that a sampled one has solved
        in every part. An exact game with scenarios also has "least_regret". Of equals, the one with fewest projects."""
        game = self.main.game
        if not (game.method == "exact" or (game.method == "sampled" and self.has_searched)):
            return {}
        members, npv = self._compared
        expected, sizes = self.years.futures.probability[: len(npv)] @ npv, members.sum(axis=1)
        regret = (npv.max(axis=1, keepdims=True) - npv).max(axis=0)

        def leader(merit: Floats) -> int:
            equals = np.flatnonzero(merit >= merit.max() - self.npv_noise)
            return int(equals[sizes[equals].argmin()])

        def portfolio(row: int) -> Portfolio:
            return Portfolio(np.compress(members[row], game.players).tolist(), float(expected[row]), float(regret[row]))

        found = {"best": (best := leader(expected))}
        if len(expected) > 1:
            found["runner_up"] = leader(np.where(np.arange(len(expected)) == best, -np.inf, expected))
        if len(npv) > 1 and game.method == "exact":
            found["least_regret"] = leader(-regret)
        return {name: portfolio(row) for name, row in found.items()}

    @property
    def has_searched(self) -> bool:
        """Whether a sampled game's search for the best portfolio has ended."""
        return bool(self.main.attributes.get(SEARCHED)) and all(
            each.is_complete for each in self.results.games.values()
        )

    @property
    def has_compared_all(self) -> bool:
        return self.main.game.method == "exact" or len(self.years.listed) == 1 << len(self.main.game.players)

    @property
    def portfolio_count(self) -> int:
        """How many a sampled game has compared."""
        return len(self._compared[0])

    def write_to(self, root: Any) -> None:
        from ...store.arrays import batch, write_array

        currency = self.main.study["currency"]
        with batch(root):
            for name, values in self.by_player.items():
                units = currency if name.startswith("npv") else "1" if "ratio" in name else self.main.game.shared.units
                write_array(root, name, ("player",), values, units, name.replace("_", " "))
            for name, dimensions, array, *words in self.years.variables() if self.is_dated else ():
                write_array(root, name, dimensions, np.asarray(array), *words)
            for name, portfolio in self.portfolios.items():
                is_in, meaning = np.isin(self.main.game.players, portfolio.names), name.replace("_", " ")
                write_array(root, f"{name}_portfolio", ("player",), is_in, "1", f"who is in the portfolio: {meaning}")

    def _reference_benefit(self) -> Floats:
        reference = set(self.main.game.facts["reference"])
        return np.array(
            [
                self._cost_with(reference - {name}) - self._cost_with(reference | {name})
                for name in self.main.game.players
            ]
        )

    def _cost_with(self, names: Collection[str]) -> float:
        """From whichever of the study's games has this coalition."""
        for players, cost, rows in self._costs:
            if set(names) <= set(players):
                coalition = mask_of(at for at, name in enumerate(players) if name in names)
                if (row := coalition if rows is None else rows.get(coalition)) is not None:
                    return float(cost[row])
        return np.nan

    @cached_property
    def _costs(self) -> list[tuple[tuple[str, ...], Floats, dict[int, int] | None]]:
        """Of each complete game its players, its cost by row, and unless it is exact, each coalition's row."""

        def rows(game: "GameResults") -> dict[int, int]:
            return {coalition: row for row, coalition in enumerate(pack_masks(game.array("member")))}

        return [
            (game.game.players, game.array("objective"), None if game.game.method == "exact" else rows(game))
            for game in self.results.games.values()
            if game.is_complete
        ]


def worth_of(results: "Results") -> Worth | None:
    """None until the main game is complete."""
    main = results.games.get("")
    return Worth(results, main) if main and main.is_complete else None
