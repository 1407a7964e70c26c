"""Islands, their reference buses, and the branches that hold the grid together."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..arrays import Flags, Indices
from .elements import Network


@dataclass(frozen=True)
class Topology:
    island: Indices
    """For each bus, the number of its island."""
    is_bridge: Flags
    """For each branch, whether the grid splits without it."""
    references: Indices
    """For each island, the bus whose angle is fixed."""
    order: Indices
    """The buses, in an order in which those beyond any bridge stand together."""
    beyond: Indices
    """For each branch that is a bridge, where those begin and end in it."""

    def separates(self, is_marked: Flags) -> Flags:
        """For each branch, whether it is a bridge with marked buses on both sides."""
        before = np.append(0, np.cumsum(is_marked[self.order]))
        count = before[self.beyond[1]] - before[self.beyond[0]]
        in_island = np.bincount(self.island, is_marked)[self.island[self.order[self.beyond[0]]]]
        return self.is_bridge & (count > 0) & (count < in_island)


@lru_cache(maxsize=8)
def topology(network: Network) -> Topology:
    ends = np.column_stack([network.from_index, network.to_index]).astype(np.int64)
    island, is_bridge, order, beyond = _depth_first(len(network.buses), ends.tobytes())
    return Topology(island, is_bridge, references_of(network, island), order, beyond)


@lru_cache(maxsize=8)
def splitting_branches(network: Network) -> Flags:
    """The bridges that cut off more than empty buses."""
    return topology(network).separates(used_buses(network))


def islands_with(network: Network, is_closed: Flags) -> Indices:
    """For each bus, the number of its island when only these branches are in service."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    ends = network.from_index[is_closed], network.to_index[is_closed]
    return connected_components(
        coo_array((np.ones(len(ends[0])), ends), shape=[len(network.buses)] * 2), directed=False
    )[1]


@lru_cache(maxsize=8)
def used_buses(network: Network) -> Flags:
    """Those that take or give power. The others are empty."""
    buses, links = network.buses, network.dc_lines
    is_used = (buses.load_mw != 0) | (buses.load_mvar != 0) | (buses.shunt_mw != 0)
    for names in (network.generators.bus, network.renewables.bus, network.storage.bus, links.from_bus, links.to_bus):
        is_used[network.locate(names)] = True
    return is_used


def references_of(network: Network, island: Indices) -> Indices:
    """The reference is the island's marked bus if that has a generator, else its first bus that holds a voltage."""
    has_generator = np.bincount(network.generator_index, minlength=len(island)) > 0
    merit = 4 * has_generator + 2 * (network.buses.type == "reference") + (network.buses.type == "pv")
    by_island_and_merit = np.lexsort((-merit, island))
    return by_island_and_merit[np.unique(island[by_island_and_merit], return_index=True)[1]]


@lru_cache(maxsize=8)
def _depth_first(bus_count: int, ends: bytes) -> tuple[Indices, Flags, Indices, Indices]:
    """Tarjan's bridge search, written without recursion. Importing a graph library would double `check`'s time.
    It takes the bytes of each branch's two buses, so that networks with the same graph share one search."""
    neighbours: list[list[tuple[int, int]]] = [[] for _ in range(bus_count)]
    pairs = np.frombuffer(ends, dtype=np.int64).reshape(-1, 2).tolist()
    for branch, (start, end) in enumerate(pairs):
        neighbours[start].append((end, branch))
        neighbours[end].append((start, branch))
    island = np.zeros(len(neighbours), dtype=np.int64)
    is_bridge = np.zeros(len(pairs), dtype=bool)
    beyond = np.zeros((2, len(is_bridge)), dtype=np.int64)
    found_at: dict[int, int] = {}
    earliest_reached: dict[int, int] = {}
    island_count = 0
    for root in range(len(neighbours)):
        if root in found_at:
            continue
        found_at[root] = earliest_reached[root] = len(found_at)
        path = [(root, -1, iter(neighbours[root]))]
        while path:
            bus, entry, onward = path[-1]
            for other, branch in onward:
                if other not in found_at:
                    found_at[other] = earliest_reached[other] = len(found_at)
                    path.append((other, branch, iter(neighbours[other])))
                    break
                if branch != entry:
                    earliest_reached[bus] = min(earliest_reached[bus], found_at[other])
            else:
                path.pop()
                island[bus] = island_count
                if path:
                    parent = path[-1][0]
                    is_bridge[entry] = earliest_reached[bus] > found_at[parent]
                    beyond[:, entry] = found_at[bus], len(found_at)
                    earliest_reached[parent] = min(earliest_reached[parent], earliest_reached[bus])
        island_count += 1
    return island, is_bridge, np.array(list(found_at), dtype=np.int64), beyond
