"""The time steps that a network file brings with it."""

from dataclasses import dataclass
from typing import Literal

from ..arrays import Floats

Varying = Literal[
    "load", "available", "inflow", "rating", "min_mw", "added_price", "link_min_mw", "link_max_mw", "link_price"
]
"""The first four are factors on an element's own value, and the prices are added to its own."""


@dataclass(frozen=True, eq=False)
class Snapshots:
    labels: tuple[str, ...]
    weight_h: Floats
    """How many hours each counts in the cost."""
    step_h: Floats
    """How long each lasts for a store."""
    series: dict[Varying, dict[str, Floats]]
    """By quantity, and then by the element's name."""
