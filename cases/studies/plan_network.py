"""The network as a plan takes it. What a kind does not model is taken out, and recorded so that it is refused."""

from dataclasses import replace

import numpy as np

from ..errors import Faults, some_of
from ..horizon.profiles import ProfileSettings
from ..horizon.supply import Supply, supply_of
from ..network.edits import for_one_price_a_unit
from ..network.elements import Network, StorageUnits
from ..security import with_convex_costs

FREE_SHARE = 0.01
"""A price below this share of the dearest unit's is next to nothing."""


def for_a_plan(network: Network, faults: Faults) -> Network:
    network = with_convex_costs(for_one_price_a_unit(network, faults))
    series = network.snapshots.series.get("rating", {}) if network.snapshots else {}
    if varying := [name for name in network.branches.name.tolist() if name in series]:
        what = f"ratings that change over time, of which the highest would be used ({some_of(varying)})"
        network = network.leaving_out("varying-ratings", what)
    return network


def without_storage(network: Network) -> Network:
    storage, network = network.storage, replace(network, storage=StorageUnits.of())
    names = storage.name[(storage.power_mw > 0) & (storage.energy_mwh + storage.inflow_mw > 0)]
    return network.leaving_out("storage", f"the network's own stores ({some_of(names)})") if len(names) else network


def plan_supply(network: Network, profiles: ProfileSettings, faults: Faults) -> Supply:
    """A network with its own series has no renewable sites. There, the renewables are the generators whose available
    power varies, and which emit nothing and cost next to nothing."""
    supply = supply_of(network, profiles, faults)
    varies = np.isin(supply.name, list(network.snapshots.series.get("available", ())) if network.snapshots else [])
    is_free = (supply.co2_t_per_mwh == 0) & (supply.price_per_mwh <= FREE_SHARE * supply.price_per_mwh.max(initial=0))
    return replace(supply, is_renewable=supply.is_renewable | (varies & is_free & (supply.capacity_mw > 0)))
