"""The default prices of lost load and of overloads."""

from collections.abc import Iterable

import numpy as np

from .elements import Network

USUAL_PRICE = 10_000.0
OVERLOAD_SHARE = 0.2
"""The default price of an overload, as a share of the price of lost load."""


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
    return float(10 ** np.ceil(np.log10(max(2 * highest, USUAL_PRICE)) - 1e-9))
