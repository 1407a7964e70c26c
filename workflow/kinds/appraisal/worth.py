"""From a game's yearly savings to present values, the benefit in a reference grid, and the best portfolio."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ....cases.arrays import Floats, Indices
from ....cases.economics import Economics
from ....solvers.outcome import resolution
from ...games.reduction import shapley_by_row

if TYPE_CHECKING:
    from ...store.results import GameResults, Results

MEASURES = ("shapley", "pint", "toot")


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
    def annuity(self) -> float:
        economics = Economics(**self.main.study["economics"])
        return economics.annuity(economics.years)

    @cached_property
    def yearly_cost(self) -> Floats:
        """Upkeep, and the capital spread over the years with interest."""
        capital, upkeep = (
            np.array([self.main.game.facts["costs"][name] for name in self.main.game.players]).reshape(-1, 2).T
        )
        return capital / self.annuity + upkeep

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
        main = self.main
        return main.array("part_objective") if main.part_count > 1 else main.array("objective")[None]

    @cached_property
    def cost_by_scenario(self) -> Floats:
        counts = [count for _, _, count in self.main.game.facts["scenarios"]]
        return np.add.reduceat(self.cost_by_part, np.cumsum(counts) - counts)

    @cached_property
    def scenario_of_part(self) -> Indices:
        counts = [count for _, _, count in self.main.game.facts["scenarios"]]
        return np.repeat(np.arange(len(counts)), counts)

    @cached_property
    def saving_by_part(self) -> tuple[Floats, str]:
        """By part and player, before the scenarios' probabilities. With it comes the name of its measure."""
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
        """Of an exact game: "best", and with scenarios "least_regret". Of equals, the one with fewest projects."""
        game, cost = self.main.game, self.cost_by_scenario
        if game.method != "exact":
            return {}
        paid = np.zeros(1)
        for own in self.yearly_cost:
            paid = np.append(paid, paid + own)
        npv = (cost[:, :1] - cost - paid) * self.annuity
        expected = np.array([probability for _, probability, _ in game.facts["scenarios"]]) @ npv
        regret = (npv.max(axis=1, keepdims=True) - npv).max(axis=0)

        def leader(merit: Floats) -> Portfolio:
            equals = np.flatnonzero(merit >= merit.max() - resolution(self.main.empty) * self.annuity)
            row = int(equals[np.bitwise_count(equals).argmin()])
            names = [name for at, name in enumerate(game.players) if row >> at & 1]
            return Portfolio(names, float(expected[row]), float(regret[row]))

        return {"best": leader(expected)} | ({"least_regret": leader(-regret)} if len(cost) > 1 else {})

    def write_to(self, root: Any) -> None:
        from ...store.arrays import batch, write_array

        currency = self.main.study["currency"]
        with batch(root):
            for name, values in self.by_player.items():
                units = currency if name.startswith("npv") else "1" if "ratio" in name else self.main.game.shared.units
                write_array(root, name, ("player",), values, units, name.replace("_", " "))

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
        for game, members in self._members:
            is_in = np.isin(game.game.players, list(names))
            if is_in.sum() == len(names) and game.is_complete:
                rows = (
                    [is_in @ 2 ** np.arange(len(is_in))]
                    if members is None
                    else np.flatnonzero((members == is_in).all(axis=1))
                )
                if len(rows):
                    return game.metric_of(int(rows[0]))
        return np.nan

    @cached_property
    def _members(self) -> list[tuple["GameResults", Any]]:
        return [
            (game, None if game.game.method == "exact" else game.array("member"))
            for game in self.results.games.values()
        ]


def worth_of(results: "Results") -> Worth | None:
    """None until the main game is complete."""
    main = results.games.get("")
    return Worth(results, main) if main and main.is_complete else None
