"""The outage states that stay outside the master problem, although its decisions hold them back a little.

Where generation has a price after outages, that can be nearly every state. The master problem then pays the slope of
their cost, which gives a lower bound, as one Benders cut would.
"""

import numpy as np

from ...cases.arrays import Floats, Indices


class HeldBack:
    def __init__(self) -> None:
        self._slopes: dict[int, tuple[int, Floats]] = {}
        """By position, the row of its intact state, and its slope by project and then by generator."""
        self._earlier: dict[int, tuple[int, Floats]] = {}

    @property
    def positions(self) -> list[int]:
        return list(self._slopes)

    def add(self, positions: Indices, intact_rows: Indices, slopes: Floats) -> None:
        self._slopes |= dict(zip(positions.tolist(), zip(intact_rows.tolist(), slopes, strict=True), strict=True))

    def outdate(self) -> None:
        """The master's decisions have changed."""
        self._earlier, self._slopes = self._slopes or self._earlier, {}

    def slope(self, size: Floats, intact_mw: Floats, positions: list[int] | None = None) -> Floats:
        """Their sum, laid out as these decisions are."""
        by_size, by_mw = np.zeros(size.shape), np.zeros(intact_mw.shape)
        for row, slope in (self._slopes[at] for at in (self._slopes if positions is None else positions)):
            by_size += slope[: len(size)]
            by_mw[row] += slope[len(size) :]
        return np.append(by_size, by_mw)

    def most_curved(self, count: int) -> list[int]:
        """The few whose slopes make most of the latest change. If no few do, all."""
        change = {
            at: np.abs(slope - self._earlier[at][1]).sum()
            for at, (_, slope) in self._slopes.items()
            if at in self._earlier
        }
        worst = sorted(change, key=lambda at: -change[at])[:count]
        is_enough = 2 * len(change) > len(self._slopes) and 2 * sum(change[at] for at in worst) > sum(change.values())
        return worst if is_enough else self.positions
