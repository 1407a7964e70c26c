"""Prices, costs and present values. Years count from 0."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from .network.elements import Network
from .sections import NonNegative, Positive, Section, Share

HOURS_A_YEAR = 8760
USUAL_LOST_LOAD_PRICE = 10_000.0
OVERLOAD_SHARE = 0.2
"""The default price of an overload, as a share of the price of lost load."""


class Prices(Section):
    load_curtailment: Positive | None = Field(
        default=None,
        description="Per MWh of lost load. Default: the network's own, or 10,000, or more if a unit costs over half "
        "of that",
    )
    overload: Positive | None = Field(
        default=None,
        description="The penalty on a branch's largest overload after an outage, per MW and hour. "
        "Default: a fifth of the price of lost load",
    )
    co2_per_t: NonNegative = Field(default=0.0, description="Times a generator's co2_t_per_mwh, it adds to its price")

    def of_overload(self, lost_load_price: float) -> float:
        return self.overload or OVERLOAD_SHARE * lost_load_price


class Economics(Section):
    discount_rate: float = Field(default=0.04, ge=0, lt=1, description="A share, such as 0.04 for 4% a year")
    years: int = Field(default=25, ge=1, le=1000, description="For how long the projects save, and cost upkeep")
    payment: Literal["year-end", "year-start"] = Field(
        default="year-end", description="When each year's costs and savings fall due. Capital is paid at the start"
    )
    upkeep_share: Share = Field(default=0.0, description="Further upkeep each year, as a share of a project's capital")

    def discount(self, year: float) -> float:
        """The present value of 1 paid at the start of this year."""
        return float((1 + self.discount_rate) ** -year)

    def annuity(self, years: float) -> float:
        """The present value of 1 paid in each of so many years, which may be infinitely many."""
        rate = self.discount_rate
        in_arrears = (1 - self.discount(years)) / rate if rate else float(years)
        return in_arrears * (1 + rate if self.payment == "year-start" else 1.0)


class Cost(NamedTuple):
    """What a whole project costs."""

    capital: float = 0.0
    per_year: float = 0.0
    per_h: float = 0.0
    """Of capacity that is hired by the hour. An investment game hires only as much of it as pays."""

    @property
    def recurring_per_year(self) -> float:
        return self.per_year + HOURS_A_YEAR * self.per_h


def default_lost_load_price(network: Network, other_prices: Iterable[float] = (), co2_per_t: float = 0.0) -> float:
    """The network's own if it has one. Otherwise the first power of ten from 10,000 that is at least twice the highest
    marginal price, so that no unit stands idle while load is shed. `other_prices` are those that the study adds."""
    if network.lost_load_price is not None:
        return network.lost_load_price
    units, series = network.generators, network.snapshots.series.get("added_price", {}) if network.snapshots else {}
    max_mw = np.minimum(units.p_max_mw, np.abs(network.buses.load_mw).sum())
    prices = [
        curve.mean_slope(mw - 1e-3, mw) + co2_per_t * co2 + (series[name].max() if name in series else 0.0)
        for name, curve, mw, co2 in zip(units.name.tolist(), units.cost, max_mw, units.co2_t_per_mwh, strict=True)
        if mw > 0
    ]
    highest = max([*prices, *network.storage.cost_per_mwh, *other_prices], default=0.0)
    return float(10 ** np.ceil(np.log10(max(2 * highest, USUAL_LOST_LOAD_PRICE)) - 1e-9))
