"""The zonal market from which a redispatch game may start: its keys, and the limits on trade across each border."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydantic import Field

from ..arrays import Floats, Indices
from ..errors import Faults, nearest
from ..network.elements import Network
from ..network.zones import Zones
from ..sections import BusName, NonNegative, Section


class BorderSettings(Section):
    from_zone: BusName = Field(description="The zone on one side")
    to_zone: BusName = Field(description="The zone on the other side")
    capacity_mw: NonNegative = Field(description="The most that the market may send from the first to the second")
    reverse_mw: NonNegative | None = Field(default=None, description="And the other way. Default: capacity_mw")


class MarketSettings(Section):
    borders: list[BorderSettings] = []
    rating_share: NonNegative | None = Field(
        default=None,
        description="The capacity of each border that is not listed, as a share of its AC branches' ratings. "
        "Default: no limit",
    )

    @property
    def is_zonal(self) -> bool:
        return bool(self.borders) or self.rating_share is not None


class Trade(NamedTuple):
    """A border is a pair of zones that AC branches join."""

    zones: Zones
    ends: Indices
    """The first zone of each border, and then the second."""
    capacity_mw: Floats
    """From the first zone to the second, and then the other way, by border."""

    def export_mw(self, network: Network, flow_mw: Floats) -> Floats:
        """By zone and step, what leaves it on AC branches. The flows are by branch and step."""
        ends = self.zones.of_bus[np.array([network.from_index, network.to_index])]
        return self.leaving(ends) @ flow_mw

    def leaving(self, ends: Indices) -> Floats:
        """By zone and by each of these pairs of zones: 1 if only the first is that zone, and -1 if only the second."""
        first, second = ends[:, None] == np.arange(len(self.zones.names))[:, None]
        return 1.0 * first - second


def read_trade(settings: MarketSettings, network: Network, path: Path, faults: Faults) -> Trade:
    zones, ratings_mva = Zones.of(network), dict[tuple[int, ...], float]()
    pairs = np.sort(zones.of_bus[np.array([network.from_index, network.to_index])], axis=0).T.tolist()
    for (first, second), rating_mva in zip(pairs, network.branches.rating_mva.tolist(), strict=True):
        if first != second:
            ratings_mva[first, second] = ratings_mva.get((first, second), 0.0) + rating_mva
    if not ratings_mva:
        cause = "no AC branch joins two zones, so there is no border; zones.table gives each bus its zone"
        faults.add(f"{path}: market", cause)
    share, listed = settings.rating_share, set[tuple[int, ...]]()
    capacity_mw = {pair: [np.inf if share is None else share and share * mva] * 2 for pair, mva in ratings_mva.items()}
    for at, border in enumerate(settings.borders if ratings_mva else (), start=1):
        place, names = f"{path}: market.borders[{at}]", (border.from_zone, border.to_zone)
        if unknown := [name for name in names if name not in zones.names]:
            faults.add(place, f"there is no zone '{unknown[0]}'{nearest(unknown[0], zones.names)}")
            continue
        ends = [zones.names.index(name) for name in names]
        if (pair := tuple(sorted(ends))) not in ratings_mva:
            faults.add(
                place, f"no AC branch joins '{names[0]}' to '{names[1]}'; a DC line trades within its own limits"
            )
        elif pair in listed:
            faults.add(place, "this border is listed twice; reverse_mw gives its other direction")
        else:
            both_mw = [border.capacity_mw, border.capacity_mw if border.reverse_mw is None else border.reverse_mw]
            capacity_mw[pair] = both_mw if ends[0] < ends[1] else both_mw[::-1]
            listed.add(pair)
    borders = sorted(capacity_mw)
    return Trade(zones, np.array(borders, dtype=np.int64).T, np.array([capacity_mw[each] for each in borders]).T)
