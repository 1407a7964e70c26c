"""When each project serves, what each calendar year counts for, and which coalitions the years' games need."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....cases.arrays import Flags, Floats, Indices
from ....cases.economics import Economics
from ....cases.players import min_budget
from ...games.game import Game
from ...games.sampling import sampled_coalitions
from ...games.table import pack_masks


@dataclass(frozen=True, eq=False)
class Timeline:
    """Present values are those at the start of the first study year."""

    economics: Economics
    study_years: Indices
    """Without any in the study, the one year that stands for all."""
    commissioning: Indices
    lifetime: Indices
    capital: Floats
    upkeep: Floats
    """These four are by player."""

    @staticmethod
    def of(game: Game, economics: Economics) -> "Timeline":
        calendar = game.facts.get("calendar")
        dates = [calendar["service"][name] if calendar else (0, economics.years) for name in game.players]
        commissioning, lifetime = np.array(dates, dtype=np.int64).reshape(-1, 2).T
        capital, upkeep = np.array([game.facts["costs"][name] for name in game.players]).reshape(-1, 2).T
        study_years = np.array(calendar["study_years"] if calendar else [0])
        return Timeline(economics, study_years, commissioning, lifetime, capital, upkeep)

    @cached_property
    def years(self) -> Indices:
        """From the first study year, or an earlier commissioning, to the last year in which any project serves."""
        first = self.study_years[0]
        return np.arange(self.commissioning.min(initial=first), (self.commissioning + self.lifetime).max(initial=first))

    def in_service(self, years: Indices) -> Flags:
        """By year and player."""
        return (self.commissioning <= years[:, None]) & (years[:, None] < self.commissioning + self.lifetime)

    def start_value(self, years: Indices) -> Floats:
        """Of 1 paid at the start of each year, as capital is."""
        return (1 + self.economics.discount_rate) ** (self.study_years[0] - years).astype(float)

    def year_value(self, years: Indices) -> Floats:
        """Of 1 saved in each year."""
        return self.start_value(years) * self.economics.annuity(1)

    def mix(self, years: Indices) -> Floats:
        """By year and study year, the weights that are linear between study years and flat outside them."""
        return np.array([np.interp(years, self.study_years, own) for own in np.eye(len(self.study_years))]).T

    @cached_property
    def _annuity(self) -> Floats:
        return np.array([self.economics.annuity(years) for years in self.lifetime.tolist()])

    @cached_property
    def service_value(self) -> Floats:
        """By player, the present value of 1 in each year of its service."""
        return self.start_value(self.commissioning) * self._annuity

    @cached_property
    def yearly_cost(self) -> Floats:
        """By player: upkeep, and the capital spread over its lifetime with interest."""
        return self.capital / self._annuity + self.upkeep

    @property
    def present_cost(self) -> Floats:
        return self.yearly_cost * self.service_value

    @cached_property
    def fleets(self) -> dict[int, Indices]:
        """Each coalition that is in service in some year, with the positions of its years."""
        found: dict[int, list[int]] = {}
        for at, fleet in enumerate(pack_masks(self.in_service(self.years))):
            found.setdefault(fleet, []).append(at)
        return {fleet: np.array(own) for fleet, own in found.items() if fleet}

    @cached_property
    def fleet_weights(self) -> dict[int, Floats]:
        """By fleet and study year, the present value of 1 that it saves there."""
        years = self.years
        return {fleet: self.year_value(years[own]) @ self.mix(years[own]) for fleet, own in self.fleets.items()}

    @cached_property
    def possible_starts(self) -> Indices:
        """The commissioning years that are compared."""
        return np.arange(self.years[0], self.commissioning.max(initial=self.study_years[-1]) + 1)

    @cached_property
    def possible_years(self) -> Indices:
        """Those in which a project would serve after any of these starts."""
        return np.arange(self.years[0], self.possible_starts[-1] + self.lifetime.max())

    def neighbours(self) -> list[int]:
        """The fleet of each possible year, and each coalition that is one player away from it."""
        fleets = dict.fromkeys(pack_masks(self.in_service(self.possible_years)))
        return [fleet ^ bit for fleet in fleets for bit in (0, *(1 << at for at in range(len(self.lifetime))))]

    def samples(self, budget: int, seed: int) -> dict[int, list[int]]:
        """Of a sampled game with this budget, the coalitions of each smaller fleet's own game, in the order of their
        masks. A fleet has its share of the budget, by its size, and a seed of its own."""
        count, found = len(self.lifetime), {}
        for fleet in self.fleets:
            if (size := fleet.bit_count()) < count:
                own = max(budget * size // count, min_budget(size))
                is_whole = own >= 1 << size or budget >= 1 << count
                local = range(1 << size) if is_whole else sampled_coalitions(size, own, seed << count | fleet)
                bits = [1 << at for at in range(count) if fleet >> at & 1]
                found[fleet] = [sum(bit for at, bit in enumerate(bits) if each >> at & 1) for each in sorted(local)]
        return found


def sub_coalitions(fleet: int) -> Indices:
    """All that lie within it, as the rows of a game among its members."""
    rows = np.zeros(1, dtype=np.int64)
    for at in range(fleet.bit_length()):
        rows = np.append(rows, rows | 1 << at) if fleet >> at & 1 else rows
    return rows
