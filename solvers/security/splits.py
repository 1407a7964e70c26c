"""What each outage takes from one topology, and the buses that it cuts off."""

from collections.abc import Container
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...cases.arrays import Flags, Indices
from ...cases.network.topology import islands_with, topology
from .system import PowerSystem


class _Outages(NamedTuple):
    """What holds for every choice of new circuits."""

    neighbours: list[list[tuple[int, int]]]
    """By bus, each of its branches and the bus at that one's other end."""
    lost_branches: list[dict[int, float]]
    of_circuits: list[int]
    may_split: list[int]
    """These two list outages."""
    old_island: Indices
    """By bus, without new circuits."""


@lru_cache(maxsize=4)
def _outages(system: PowerSystem) -> _Outages:
    grid, neighbours = system.grid, [list[tuple[int, int]]() for _ in range(len(system.grid.buses))]
    for branch, (start, end) in enumerate(zip(grid.from_index.tolist(), grid.to_index.tolist(), strict=True)):
        neighbours[start].append((branch, end))
        neighbours[end].append((branch, start))
    old_count = len(grid.branches) - len(system.circuits)
    old = topology(replace(grid, branches=grid.branches.take(np.arange(len(grid.branches)) < old_count)))
    joins = old.island[grid.from_index[old_count:]] != old.island[grid.to_index[old_count:]]
    may_be_bridge, lost = np.append(old.is_bridge, joins), [each.lost_shares(grid) for each in system.outages]
    of_circuits = [at for at, own in enumerate(lost) if max(own, default=-1) >= old_count]
    may_split = [at for at, own in enumerate(lost) if len(own) > 1 or any(may_be_bridge[each] for each in own)]
    return _Outages(neighbours, lost, of_circuits, may_split, old.island)


class Splits:
    def __init__(self, system: PowerSystem, is_closed: Flags) -> None:
        grid, outages = system.grid, _outages(system)
        self._system, self._neighbours = system, outages.neighbours
        self.island = islands_with(grid, is_closed) if outages.old_island.any() else outages.old_island
        self.lost_branches = outages.lost_branches.copy()
        """By outage, the share that each of them loses."""
        for at in outages.of_circuits:
            self.lost_branches[at] = {each: share for each, share in self.lost_branches[at].items() if is_closed[each]}
        self.pockets: dict[int, list[int]] = {}
        """For each outage of a single bridge, the buses on its smaller side."""
        self._island_after: dict[int, Indices] = {}
        """For the other outages that split the grid."""
        unbuilt = set(np.flatnonzero(~is_closed).tolist())
        for at in outages.may_split:
            opened = [branch for branch, share in self.lost_branches[at].items() if share == 1]
            if pocket := next(filter(None, (self._cut_off(each, unbuilt.union(opened)) for each in opened)), None):
                if len(self.lost_branches[at]) == 1:
                    self.pockets[at] = pocket
                else:
                    self._island_after[at] = islands_with(grid, is_closed & ~np.isin(np.arange(len(is_closed)), opened))
        self._of_links = [at for at, each in enumerate(system.outages) if each.dc_lines]
        loses_units = np.array([bool(each.generators) for each in system.outages], dtype=bool)
        self._loses_own = loses_units | np.array(list(map(bool, self.lost_branches)), dtype=bool)
        self.is_secured = self._keeps_power() & ~loses_units
        """By outage, whether the dispatch could stay as it is after it: no unit is lost, and no power is cut off."""

    def takes_place(self, has_link: Flags) -> Flags:
        """By outage, from which DC lines there are. One of projects that are not built does not."""
        takes_place = self._loses_own.copy()
        for at in self._of_links:
            takes_place[at] |= has_link[list(self._system.outages[at].dc_lines)].any()
        return takes_place

    def island_after(self, outage: int) -> Indices:
        if outage not in self.pockets:
            return self._island_after.get(outage, self.island)
        island = self.island.copy()
        island[self.pockets[outage]] = island.max() + 1
        return island

    def _cut_off(self, branch: int, opened: Container[int]) -> list[int]:
        """A search from both ends in turn. It stops where they meet, or gives the side that runs out of buses."""
        grid = self._system.grid
        sides = [int(grid.from_index[branch])], [int(grid.to_index[branch])]
        side_of, done = {buses[0]: side for side, buses in enumerate(sides)}, 0
        while len(side_of) > 1:
            for side, buses in enumerate(sides):
                if done == len(buses):
                    return buses
                for through, bus in self._neighbours[buses[done]]:
                    if through in opened:
                        continue
                    if bus not in side_of:
                        side_of[bus] = side
                        buses.append(bus)
                    elif side_of[bus] != side:
                        return []
            done += 1
        return []

    def _keeps_power(self) -> Flags:
        """By outage, whether it cuts off only empty buses, if any, and the AC grid can stand in for its DC lines."""
        system, is_used = self._system, self._system.is_used
        keeps, used = np.ones(len(system.outages), dtype=bool), np.bincount(self.island, is_used)
        for at, pocket in self.pockets.items():
            keeps[at] = np.count_nonzero(is_used[pocket]) in (0, used[self.island[pocket[0]]])
        for at, island in self._island_after.items():
            keeps[at] = len(np.unique(island[is_used])) == np.count_nonzero(used)
        for at in self._of_links:
            start, end = self.island_after(at)[system.link_ends[:, list(system.outages[at].dc_lines)]]
            keeps[at] &= (start == end).all()
        return keeps
