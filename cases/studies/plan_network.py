"""The network as a plan takes it. What a kind does not model is taken out, and recorded so that it is refused."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import Faults, some_of
from ..network.costs import CostCurve
from ..network.edits import for_one_price_a_unit
from ..network.elements import Network, StorageUnits
from ..time.offers import is_convex
from ..time.profiles import ProfileSettings
from ..time.supply import Supply, supply_of

FREE_SHARE = 0.01
"""A price below this share of the dearest unit's is next to nothing."""


def for_a_plan(network: Network, faults: Faults) -> Network:
    network = _with_convex_costs(for_one_price_a_unit(network, faults))
    storage, network = network.storage, replace(network, storage=StorageUnits.of())
    if len(names := storage.name[(storage.power_mw > 0) & (storage.energy_mwh + storage.inflow_mw > 0)]):
        network = network.leaving_out("storage", f"the network's own stores ({some_of(names)})")
    series = network.snapshots.series.get("rating", {}) if network.snapshots else {}
    if varying := [name for name in network.branches.name.tolist() if name in series]:
        what = f"ratings that change over time, of which the highest would be used ({some_of(varying)})"
        network = network.leaving_out("varying-ratings", what)
    return network


def plan_supply(network: Network, profiles: ProfileSettings, faults: Faults) -> Supply:
    """A network with its own series has no renewable sites. There, the renewables are the generators whose available
    power varies, and which emit nothing and cost next to nothing."""
    supply = supply_of(network, profiles, faults)[0]
    varies = np.isin(supply.name, list(network.snapshots.series.get("available", ())) if network.snapshots else [])
    is_free = (supply.co2_t_per_mwh == 0) & (supply.price_per_mwh <= FREE_SHARE * supply.price_per_mwh.max(initial=0))
    return replace(supply, is_renewable=supply.is_renewable | (varies & is_free & (supply.capacity_mw > 0)))


def _with_convex_costs(network: Network) -> Network:
    tables: dict[str, Any] = {"generators": network.generators, "dc_lines": network.dc_lines}
    names = []
    for key, table in tables.items():
        cost, limits = table.cost.copy(), np.clip([table.p_min_mw, table.p_max_mw], -1e6, 1e6).T.tolist()
        for at, (min_mw, max_mw) in enumerate(limits):
            if not is_convex(cost[at], min(min_mw, 0.0), max_mw):
                cost[at] = CostCurve((0.0, cost[at].mean_slope(min_mw, max_mw)))
                names.append(table.name[at])
        tables[key] = replace(table, cost=cost)
    if not names:
        return network
    what = f"marginal costs that fall as the output rises, of which the mean would be used ({some_of(names)})"
    return replace(network, **tables).leaving_out("non-convex-costs", what)
