"""The zones of a grid, such as its countries: the areas of its buses."""

from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Indices
from .elements import Network

PARTIES = ("consumers", "producers", "storage", "congestion")


class Zones(NamedTuple):
    names: tuple[str, ...]
    """In the order of their first buses."""
    of_bus: Indices

    @classmethod
    def of(cls, network: Network) -> "Zones":
        area = network.buses.area[host_buses(network)].tolist()
        position = {name: at for at, name in enumerate(dict.fromkeys(area))}
        return cls(tuple(position), np.array([position[name] for name in area], dtype=np.int64))


def is_behind_converter(network: Network) -> Flags:
    """By bus, whether it only holds a store or a fuel, and is no part of the grid."""
    lines, count = network.dc_lines, len(network.buses)
    ends = np.array([network.locate(lines.from_bus), network.locate(lines.to_bus)])
    on_grid = np.concatenate([network.from_index, network.to_index, ends[:, ~lines.is_converter].ravel()])
    has_converter = np.bincount(ends[:, lines.is_converter].ravel(), minlength=count) > 0
    return has_converter & (np.bincount(on_grid, minlength=count) == 0) & (network.buses.load_mw == 0)


def host_buses(network: Network) -> Indices:
    """By bus, the one whose zone it shares. That is itself, unless it lies behind a converter or is the star point of
    a transformer."""
    host, is_behind = np.arange(len(network.buses)), is_behind_converter(network)
    ends = np.array([network.locate(network.dc_lines.from_bus), network.locate(network.dc_lines.to_bus)])
    for own, other in np.hstack([ends, ends[::-1]]).T.tolist():
        if is_behind[own] and not is_behind[other] and host[own] == own:
            host[own] = other
    windings: dict[str, list[set[int]]] = {}
    for at in np.flatnonzero(network.branches.transformer).tolist():
        windings.setdefault(network.branches.transformer[at], []).append(set(network.ends_of(at)))
    for first, *others in windings.values():
        if others and len(star := first.intersection(*others)) == 1 and first - star:
            host[min(star)] = min(first - star)
    return host
