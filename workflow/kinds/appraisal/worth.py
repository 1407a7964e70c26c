"""From a game's yearly savings to present values, the benefit in a reference grid, and the best portfolio."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ....cases.arrays import Floats, Indices
from ....cases.economics import Economics
from ....solvers.outcome import mask_of, members_of, resolution
from ...games.game import Game
from ...games.reduction import shapley_by_row
from ...games.table import pack_masks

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


def yearly_costs(game: Game, economics: Economics) -> Floats:
    """By player: upkeep, and the capital spread over the years with interest."""
    capital, upkeep = np.array([game.facts["costs"][name] for name in game.players]).reshape(-1, 2).T
    return capital / economics.annuity(economics.years) + upkeep


@dataclass(frozen=True)
class Worth:
    """The arrays are by player of the main game."""

    results: "Results"
    main: "GameResults"

    @cached_property
    def annuity(self) -> float:
        economics = Economics(**self.main.study["economics"])
        return economics.annuity(economics.years)

    @cached_property
    def yearly_cost(self) -> Floats:
        return yearly_costs(self.main.game, Economics(**self.main.study["economics"]))

    @cached_property
    def by_player(self) -> dict[str, Floats]:
        found = {"yearly_cost": self.yearly_cost, "reference_benefit": self._reference_benefit()}
        for measure in MEASURES:
            saving, suffix = self.main.by_player(measure), (f"_{measure}" if measure != "shapley" else "")
            found[f"npv{suffix}"] = (saving - self.yearly_cost) * self.annuity
            found[f"benefit_cost_ratio{suffix}"] = saving / np.where(self.yearly_cost > 0, self.yearly_cost, np.nan)
        return found

    @cached_property
    def cost_by_part(self) -> Floats:
        """By part and coalition, before the scenarios' probabilities."""
        return _cost_by_part(self.main)

    @cached_property
    def scenario_of_part(self) -> Indices:
        counts = [count for _, _, count in self.main.game.facts["scenarios"]]
        return np.repeat(np.arange(len(counts)), counts)

    @cached_property
    def saving_by_part(self) -> tuple[Floats, str]:
        """By part and player, before the scenarios' probabilities. With it comes the name of its measure."""
        if self.main.game.has_own_samples:
            return self.main.array("part_own_shapley"), "estimated fair share"
        game, saved = self.main.game, self.cost_by_part[:, :1] - self.cost_by_part
        members = self.main.array("member", slice(0 if game.method == "exact" else None))
        if game.method != "screen":
            return shapley_by_row(game, members, saved)[0], (
                "estimated " if game.method == "sampled" else ""
            ) + "fair share"
        own = np.eye(len(game.players), dtype=bool)
        alone, without = ([(members == each).all(axis=1).argmax() for each in side] for side in (own, ~own))
        return (saved[:, alone] + saved[:, -1:] - saved[:, without]) / 2, "mean of built alone and built last"

    @cached_property
    def portfolios(self) -> dict[str, Portfolio]:
        """The "best" and its "runner_up", among all coalitions of an exact game or those that a sampled one has solved
        over the whole year. An exact game with scenarios also has "least_regret". Of equals, the one with fewest
        projects."""
        game = self.main.game
        if game.method == "exact":
            cost, paid = self.cost_by_part, np.zeros(1)
            for own in self.yearly_cost:
                paid = np.append(paid, paid + own)
            sizes = np.bitwise_count(np.arange(len(paid)))
        elif game.method == "sampled" and self.has_searched:
            games = list(self.results.games.values())
            members, rows = np.unique(np.vstack([each.array("member") for each in games]), return_index=True, axis=0)
            cost = np.hstack(list(map(_cost_by_part, games)))[:, rows]
            paid, sizes = members @ self.yearly_cost, members.sum(axis=1)
        else:
            return {}
        counts = [count for _, _, count in game.facts["scenarios"]]
        cost = np.add.reduceat(cost, np.cumsum(counts) - counts)
        npv = (cost[:, :1] - cost - paid) * self.annuity
        expected = np.array([probability for _, probability, _ in game.facts["scenarios"]]) @ npv
        regret = (npv.max(axis=1, keepdims=True) - npv).max(axis=0)

        def leader(merit: Floats) -> int:
            equals = np.flatnonzero(merit >= merit.max() - resolution(self.main.empty) * self.annuity)
            return int(equals[sizes[equals].argmin()])

        def portfolio(row: int) -> Portfolio:
            is_in = members_of(row, len(game.players)) if game.method == "exact" else members[row]
            return Portfolio(np.compress(is_in, game.players).tolist(), float(expected[row]), float(regret[row]))

        found = {"best": (best := leader(expected))}
        if len(expected) > 1:
            found["runner_up"] = leader(np.where(np.arange(len(expected)) == best, -np.inf, expected))
        if len(cost) > 1 and game.method == "exact":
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
        return self.main.game.method == "exact" or self.portfolio_count == 1 << len(self.main.game.players)

    @property
    def portfolio_count(self) -> int:
        """How many a sampled game has compared."""
        return len({coalition for *_, rows in self._costs for coalition in rows or ()})

    def write_to(self, root: Any) -> None:
        from ...store.arrays import batch, write_array

        currency = self.main.study["currency"]
        with batch(root):
            for name, values in self.by_player.items():
                units = currency if name.startswith("npv") else "1" if "ratio" in name else self.main.game.shared.units
                write_array(root, name, ("player",), values, units, name.replace("_", " "))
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


def _cost_by_part(game: "GameResults") -> Floats:
    return game.array("part_objective") if game.part_count > 1 else game.array("objective")[None]


def worth_of(results: "Results") -> Worth | None:
    """None until the main game is complete."""
    main = results.games.get("")
    return Worth(results, main) if main and main.is_complete else None
