"""Where a year may be cut into blocks that are solved apart, so that the values stay those of unbroken time."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import some_of
from ..network.elements import Network
from ..projects.options import Project
from .year import Year, pieces

UNLINKED_STEPS = 24
"""Steps that nothing links are solved in runs of this length, which suits the solver."""
BLOCK_PER_MEMORY = 180
"""A block lasts at least this many times as long as any store takes to empty. A store ends each block as it began,
and its value is then out by about 0.7 / 180."""
MIN_MEMORY_H = 4.0
WORK_OF_A_BLOCK = 12e6
"""Steps times elements times coalitions. A year is cut no finer than is needed to bring each block down to this."""
MAX_COUNTED_PLAYERS = 12


class TimeLinks(NamedTuple):
    """What ties a study's steps to each other."""

    store_h: float
    """The longest time that a store takes to fill or empty. It is infinite if the year must be solved as one."""
    ramp_steps: float
    """The most steps that a unit takes to cross its range."""
    window_steps: int
    """Blocks of a multiple of this cut no window of shiftable demand."""
    work_per_step: float

    @property
    def links_steps(self) -> bool:
        return self.store_h > 0 or self.ramp_steps > 0 or self.window_steps > 1


def time_links(network: Network, options: Sequence[Project[Any]], player_count: int) -> TimeLinks:
    terms, stores = [each.terms for each in options], network.storage
    series = network.snapshots.series if network.snapshots else {}
    power_mw = np.fmin(stores.power_mw, stores.charge_mw)
    power_mw = np.minimum(power_mw, _connection_mw(network)[network.locate(stores.bus)])
    store_h = [
        *np.divide(stores.energy_mwh, power_mw, out=np.full(len(stores), np.inf), where=power_mw > 0)[
            stores.energy_mwh > 0
        ],
        *(each.memory_h for each in terms),
        *[MIN_MEMORY_H] * len(stores),
    ]
    if network.energy_limits or series.get("min_level_mwh") or series.get("max_level_mwh"):
        store_h.append(np.inf)
    ramp_steps = [
        (table.p_max_mw[at] - min(table.p_min_mw[at], 0.0)) / max(ramp_mw[at], 1e-9)
        for table in (network.generators, network.dc_lines)
        for ramp_mw in (table.ramp_up_mw, table.ramp_down_mw)
        for at in np.flatnonzero(np.isfinite(ramp_mw))
    ]
    window_steps = math.lcm(*(each.cycle_steps for each in terms))
    elements = len(network.buses) + len(network.branches) + len(network.generators) + len(network.renewables)
    work = elements * 2.0 ** min(player_count, MAX_COUNTED_PLAYERS)
    return TimeLinks(float(max(store_h, default=0.0)), float(max(ramp_steps, default=0.0)), window_steps, work)


def in_blocks(year: Year, links: TimeLinks, *, is_chosen: bool) -> Year:
    """Blocks that the study has chosen stay, and are only cut further where nothing links their steps."""
    if links.window_steps > 1:
        year.profiles.require_equal_steps("a window of shiftable demand is a number of equal steps")
    if is_chosen:
        short = (each for block in year.blocks for each in pieces(block, UNLINKED_STEPS))
        return year if links.links_steps else replace(year, blocks=tuple(short))
    step_h, steps = float(year.step_h(slice(0, year.profiles.steps)).mean()), year.profiles.steps
    if year.profiles.unequal_h is not None:
        step_h = float(year.profiles.unequal_h.min())  # so that the blocks of the finest steps last long enough
    length = links.window_steps * math.ceil(UNLINKED_STEPS / links.window_steps)
    if memory_h := max(links.store_h, links.ramp_steps * step_h):
        count = min(
            steps * step_h / (BLOCK_PER_MEMORY * max(memory_h, MIN_MEMORY_H)),
            steps * links.work_per_step / WORK_OF_A_BLOCK,
        )
        unit = math.lcm(links.window_steps, max(round(24 / step_h), 1))
        length = unit * math.ceil(steps / max(math.floor(count), 1) / unit)
    return year.cut(length, year.profiles.calendar.jumps.tolist() if links.links_steps else ())


def without_links_between_blocks(network: Network, *, is_chosen: bool) -> Network:
    """For a year of several blocks, in each of which every store ends as it began. If gridworth has cut them, they are
    so long that an initial level makes no difference."""
    stores = network.storage
    if is_chosen and (is_filled := stores.initial_mwh > 0).any():
        names = some_of(stores.name[is_filled])
        description = f"the energy that stores begin with ({names}), which a study without its own blocks would use"
        network = network.leaving_out("initial-levels", description)
    if network.energy_limits:
        names = some_of([each.name for each in network.energy_limits])
        description = f"limits on energy over all snapshots ({names}), which a study without its own blocks would hold"
        network = network.leaving_out("energy-limits", description)
    cyclic = replace(stores, initial_mwh=np.full(len(stores), np.nan))
    return replace(network, storage=cyclic, energy_limits=())


def _connection_mw(network: Network) -> Floats:
    """By bus, the most that it can take in or give out, whichever is less. That may be all that limits a store."""
    lines, count = network.dc_lines, len(network.buses)
    ends = np.append(network.from_index, network.to_index)
    both_ways = np.bincount(ends, np.tile(network.branches.rating_mva, 2), count).astype(float)
    start, end = network.locate(lines.from_bus), network.locate(lines.to_bus)
    forward, backward = np.maximum(lines.p_max_mw, 0.0), np.maximum(-lines.p_min_mw, 0.0)
    units = np.append(network.generator_index, network.renewable_index)
    supply = np.bincount(units, np.append(network.generators.p_max_mw, network.renewables.capacity_mw), count)
    taken = np.bincount(end, forward, count) + np.bincount(start, backward, count) + supply
    given = np.bincount(start, forward, count) + np.bincount(end, backward, count) + network.buses.load_mw
    return both_ways + np.maximum(np.minimum(taken, given), 0.0)
