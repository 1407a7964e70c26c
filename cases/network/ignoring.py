"""A network without some of its limits. Each function records what it takes out, so that it must be ignored by name."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import some_of
from .elements import Network


def without_ignored(network: Network, ignored: Collection[str]) -> Network:
    """Takes out what gridworth models, if the study asks to solve without it."""
    removals = {"least-outputs": without_least_outputs, "ramps": without_ramps, "energy-limits": without_energy_limits}
    for name, remove in removals.items():
        if name in ignored:
            network = remove(network)
    return network


def without_least_outputs(network: Network) -> Network:
    units, snapshots = network.generators, network.snapshots
    series = snapshots.series.get("min_mw", {}) if snapshots else {}
    must_run = (units.p_min_mw > 0) | np.isin(units.name, [name for name, own in series.items() if own.max() > 0])
    if not must_run.any():
        return network
    if snapshots:
        lowered = {name: np.minimum(own, 0.0) for name, own in series.items() if own.min() < 0}
        network = replace(network, snapshots=replace(snapshots, series={**snapshots.series, "min_mw": lowered}))
    network = replace(network, generators=replace(units, p_min_mw=np.minimum(units.p_min_mw, 0.0)))
    return network.leaving_out("least-outputs", f"the least outputs of generators ({some_of(units.name[must_run])})")


def without_ramps(network: Network) -> Network:
    tables: dict[str, Any] = {"generators": network.generators, "dc_lines": network.dc_lines}
    limited = []
    for key, table in tables.items():
        # Over a network's snapshots the range varies, and its reader has dropped the ramps that cannot bind.
        range_mw = np.inf if network.snapshots else table.p_max_mw - np.minimum(table.p_min_mw, 0.0)
        limited += table.name[np.minimum(table.ramp_up_mw, table.ramp_down_mw) < range_mw].tolist()
        tables[key] = replace(table, ramp_up_mw=np.full(len(table), np.inf), ramp_down_mw=np.full(len(table), np.inf))
    network = replace(network, **tables)
    return network.leaving_out("ramps", f"ramp limits ({some_of(limited)})") if limited else network


def without_energy_limits(network: Network) -> Network:
    if not network.energy_limits:
        return network
    what = f"limits on energy or CO2 over all snapshots ({some_of(limit.name for limit in network.energy_limits)})"
    return replace(network, energy_limits=()).leaving_out("energy-limits", what)
