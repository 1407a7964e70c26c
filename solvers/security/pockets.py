"""Arithmetic for the outages of a single bridge, and for those of generators, all at once.

The pocket behind a bridge balances by itself: its units move pro rata, and it sheds only what they cannot make up. No
witness can shed less there. The units of the rest of the grid make up the difference, pro rata too. The result counts
only where the independent check finds that all ratings hold.
"""

from typing import NamedTuple

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from .emergency import NOISE_PU, EmergencyOffers
from .factors import TOLERANCE_PU
from .witness import LocalWitnesses, Witness

TIGHT_SHARE = 0.98
"""Of its limit. A unit takes no part in making up the difference if it would load a branch that carries more."""
MIN_ROOM_MW = 1e-3
MIN_FACTOR = 0.05
"""A smaller distribution factor does not count for that."""


class Rebalanced(NamedTuple):
    """The arrays are by step and outage."""

    witnesses: LocalWitnesses
    lost_pu: Floats
    min_lost_pu: Floats
    """A lower bound."""
    is_short: Flags
    """Whether the pocket lacks power, which is then worth 1 there and nothing elsewhere."""
    inside: Floats
    """By outage and setpoint, what a unit of that gives the pocket."""


def local_buses(offers: EmergencyOffers, outage: int) -> list[int]:
    """Those that the outage cuts off, or at which it loses generators. Empty for one that arithmetic cannot settle."""
    system, splits = offers.block.model.system, offers.block.topology.splits
    lost = system.outages[outage]
    if lost.dc_lines or (lost.generators and splits.lost_branches[outage]):
        return []
    return splits.pockets.get(outage) or sorted({int(system.unit_bus[unit]) for unit in lost.generators})


def rebalance(offers: EmergencyOffers, buses: dict[int, list[int]]) -> Rebalanced:
    """`buses` are the local ones of each outage."""
    resources, system, outages = offers.resources, offers.block.model.system, np.array(list(buses))
    base_mva, counts, bus = system.grid.base_mva, list(map(len, buses.values())), np.concatenate(list(buses.values()))
    owner, first = np.repeat(np.arange(len(outages)), counts), np.cumsum(counts) - counts
    rest, lowest, highest = map(offers.in_intact_grid, (offers.rest, *offers.ranges))
    supply_mw, shed_mw = rest.supply_mw[:, bus], rest.shed_mw[:, bus]
    max_mw, min_mw, is_cut_off = highest.supply_mw[:, bus], lowest.supply_mw[:, bus], np.ones(len(outages))
    for at, outage in enumerate(buses):
        for unit in system.outages[outage].generators:
            own, is_cut_off[at] = first[at] + buses[outage].index(system.unit_bus[unit]), 0.0
            for side_mw, failed in zip((min_mw, max_mw), offers.offerers_ranges[:, :, unit], strict=True):
                side_mw[:, own] -= failed * base_mva

    def summed(by_bus: Floats) -> Floats:
        return np.add.reduceat(by_bus, first, axis=1)

    def make_up(values_mw: Floats, lower_mw: Floats, upper_mw: Floats, lacking_mw: Floats) -> Floats:
        """Moves the values pro rata, and returns what is still lacking."""
        total_mw = summed(room_mw := np.where(lacking_mw[:, owner] > 0, upper_mw, lower_mw) - values_mw)
        share = np.minimum(lacking_mw / np.where(total_mw, total_mw, np.inf), 1.0)
        values_mw += room_mw * share[:, owner]
        return lacking_mw - total_mw * share

    net_mw = resources.layout.net_effects(offers.rest, offers.intact.demand)[: len(system.grid.buses)].T * base_mva
    lacking_mw = make_up(
        supply_mw.clip(min_mw, max_mw, out=supply_mw), min_mw, max_mw, -summed(net_mw[:, bus]) * is_cut_off
    )
    is_short = lacking_mw + summed(shed_mw.clip(0)) * is_cut_off > NOISE_PU * base_mva
    make_up(shed_mw, lowest.shed_mw[:, bus], highest.shed_mw[:, bus], lacking_mw)
    is_main = (island := offers.block.topology.factors.island) == np.bincount(island).argmax()
    needed_mw = summed(rest.supply_mw[:, bus] + rest.shed_mw[:, bus] - supply_mw - shed_mw) - net_mw @ is_main[:, None]
    pattern = _patterns(offers, rest, np.array([highest.supply_mw, lowest.supply_mw]), is_main)
    outside = np.abs(pattern.sum(axis=2, keepdims=True) - np.add.reduceat(pattern[..., bus], first, axis=2))
    amount_mw = np.maximum([needed_mw, -needed_mw], 0.0) / np.maximum(outside, 1e-9)
    lost_mw = rest.shed_mw.clip(0).sum(axis=1, keepdims=True) + summed(shed_mw.clip(0) - rest.shed_mw[:, bus].clip(0))
    others, inside = resources.of_links_and_setpoints, np.add.reduceat(resources.their_injection[bus], first)
    from_others = sum(
        side[:, others] @ own.T for side, own in zip(offers.ranges, (inside.clip(max=0), inside.clip(0)), strict=True)
    )
    min_lost_pu = np.where(is_short, summed(offers.intact.demand[:, bus] - max_mw / base_mva) - from_others, 0.0)
    witnesses = LocalWitnesses(rest, pattern, outages, amount_mw, owner, bus, supply_mw, shed_mw)
    return Rebalanced(witnesses, lost_mw / base_mva, min_lost_pu, is_short, inside[:, len(system.grid.dc_lines) :])


def _patterns(offers: EmergencyOffers, rest: Witness, ends_mw: Floats, is_main: Flags) -> Floats:
    """By direction, step and bus, each one's part of a MW more, and of a MW less."""
    factors, steps = offers.block.topology.factors, np.arange(len(offers.rest))
    limits, flow = offers.block.limits.after_outage(steps), offers.flow_at_rest[: factors.branch_count]
    room_mw = np.where(is_main & (np.abs(ends_mw - rest.supply_mw) > MIN_ROOM_MW), ends_mw - rest.supply_mw, 0.0)
    is_tight = np.array([flow > TIGHT_SHARE * limits.upper[0], flow < TIGHT_SHARE * limits.lower[0]])
    if len(tight := np.flatnonzero(is_tight.any(axis=(0, 2)))) and len(supplied := offers.resources.supplied):
        room_mw[..., supplied] *= _weights(offers, tight, is_tight[:, tight] * 1.0, supplied)
    return room_mw / np.maximum(np.abs(room_mw).sum(axis=2, keepdims=True), TOLERANCE_PU)


def _weights(offers: EmergencyOffers, tight: Indices, is_tight: Floats, buses: Indices) -> Floats:
    """By direction, step and bus: 1, or next to nothing where a move would load one of the `tight` branches further."""
    table, slots = offers.block.topology.factors.ptdf(tight)
    factor = table[slots[:, None], buses]
    factor -= np.median(factor, axis=1, keepdims=True)
    raises, lowers, (at_upper, at_lower) = factor > MIN_FACTOR, factor < -MIN_FACTOR, is_tight.transpose(0, 2, 1)
    return np.where([at_upper @ raises + at_lower @ lowers, at_upper @ lowers + at_lower @ raises], 1e-9, 1.0)
