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


@lru_cache(maxsize=8)
def topology(network: Network) -> Topology:
    island, is_bridge = _depth_first(network)
    return Topology(island, is_bridge, references_of(network, island))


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


def _depth_first(network: Network) -> tuple[Indices, Flags]:
    """Tarjan's bridge search, written without recursion. Importing a graph library would double `check`'s time."""
    neighbours: list[list[tuple[int, int]]] = [[] for _ in range(len(network.buses))]
    for branch, (start, end) in enumerate(zip(network.from_index.tolist(), network.to_index.tolist(), strict=True)):
        neighbours[start].append((end, branch))
        neighbours[end].append((start, branch))
    island = np.zeros(len(neighbours), dtype=np.int64)
    is_bridge = np.zeros(len(network.branches), dtype=bool)
    depth: dict[int, int] = {}
    shallowest_reached: dict[int, int] = {}
    island_count = 0
    for root in range(len(neighbours)):
        if root in depth:
            continue
        depth[root] = shallowest_reached[root] = 0
        path = [(root, -1, iter(neighbours[root]))]
        while path:
            bus, entry, onward = path[-1]
            for other, branch in onward:
                if other not in depth:
                    depth[other] = shallowest_reached[other] = len(path)
                    path.append((other, branch, iter(neighbours[other])))
                    break
                if branch != entry:
                    shallowest_reached[bus] = min(shallowest_reached[bus], depth[other])
            else:
                path.pop()
                island[bus] = island_count
                if path:
                    parent = path[-1][0]
                    is_bridge[entry] = shallowest_reached[bus] > depth[parent]
                    shallowest_reached[parent] = min(shallowest_reached[parent], shallowest_reached[bus])
        island_count += 1
    return island, is_bridge
