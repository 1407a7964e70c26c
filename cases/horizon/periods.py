"""The futures that a study looks at, as a tree of periods with probabilities and present values.

The stages of an expansion are a tree without branches. Scenarios of one hour or one year are roots side by side.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Indices
from ..economics import Economics


@dataclass(frozen=True, eq=False)
class Periods:
    """Each array is by node, and each parent stands before its children."""

    parent: Indices
    """-1 for a root."""
    probability: Floats
    """Of reaching the node."""
    start_value: Floats
    """The present value of 1 paid when the node begins."""
    years_value: Floats
    """The present value of 1 paid in each of the node's years."""

    @staticmethod
    def scenarios(probability: ArrayLike = (1.0,)) -> "Periods":
        count = np.size(probability)
        return Periods(np.full(count, -1), np.asarray(probability, dtype=float), np.ones(count), np.ones(count))

    def __len__(self) -> int:
        return len(self.parent)

    @cached_property
    def leaves(self) -> list[int]:
        return sorted(set(range(len(self))) - set(self.parent.tolist()))

    def path(self, node: int) -> list[int]:
        """The nodes from the root to this one."""
        nodes = [node]
        while self.parent[nodes[-1]] >= 0:
            nodes.append(int(self.parent[nodes[-1]]))
        return nodes[::-1]

    def order_prices(self, probability: Floats, capital: Floats | float, per_year: Floats) -> Floats:
        """The expected present cost of ordering each project at each node. A node of probability 0 does not count."""
        remaining = probability * self.years_value
        for node in np.flatnonzero(self.parent >= 0)[::-1]:
            remaining[self.parent[node]] += remaining[node]
        return (probability * self.start_value)[:, None] * capital + remaining[:, None] * per_year


def present_values(economics: Economics, years: Sequence[float]) -> tuple[Floats, Floats]:
    """`start_value` and `years_value` of periods of these lengths that follow each other. The last may be infinite."""
    start = np.array([economics.discount(sum(years[:at])) for at in range(len(years))])
    return start, start * [economics.annuity(each) for each in years]
