"""The time steps that a network file brings with it."""

from dataclasses import dataclass
from typing import Literal

from ..arrays import Floats

Varying = Literal[
    "load",
    "available",
    "inflow",
    "rating",
    "load_mvar",
    "min_mw",
    "added_price",
    "link_min_mw",
    "link_max_mw",
    "link_price",
    "min_level_mwh",
    "max_level_mwh",
]
"""The first four are factors on an element's own value, and the prices are added to its own. A store's level at
the end of a step lies between 0 and its energy, unless it has these series."""


@dataclass(frozen=True, eq=False)
class Snapshots:
    labels: tuple[str, ...]
    weight_h: Floats
    """How many hours each counts in the cost."""
    step_h: Floats
    """How long each lasts for a store."""
    series: dict[Varying, dict[str, Floats]]
    """By quantity, and then by the element's name."""
    energy_h: Floats | None = None
    """How many hours each counts in the network's energy limits, if it has any."""
