"""Units or DC lines as a plan's LP takes them: a range in each step, and a convex cost in straight pieces."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, Floats, Indices
from ..network.costs import CostCurve, cost_at

CHORD_ERROR = 2.5e-5
"""How far a chord may lie above a quadratic cost, as a share of the top marginal price times the unit's range."""
FAR_RATIO = 1.1
"""Beyond the whole system's load, each chord ends this many times as far out as it begins."""


class Pieces(NamedTuple):
    """The straight pieces of some costs, in order. The outer ones of each go on for ever."""

    owner: Indices
    start_mw: Floats
    end_mw: Floats
    slope: Floats


@dataclass(frozen=True, eq=False)
class Offers:
    """The arrays are by step and element."""

    min_mw: Floats
    max_mw: Floats
    added_price: Floats
    """Per MWh, beyond the curve."""
    curves: Array
    """By element, as `linearised` gives them."""

    @cached_property
    def pieces(self) -> Pieces:
        rows: list[tuple[int, float, float, float]] = []
        for at, curve in enumerate(self.curves):
            kinks = [mw for mw, _ in curve.points[1:-1]]
            slopes = [slope for slope, _ in curve.segments] or [curve.mean_slope(0.0, 1.0)]
            rows += zip([at] * len(slopes), [-np.inf, *kinks], [*kinks, np.inf], slopes, strict=True)
        owner, *others = np.array(rows).reshape(-1, 4).T
        return Pieces(owner.astype(np.int64), *others)

    @property
    def piece_price(self) -> Floats:
        """By step and piece."""
        return self.pieces.slope + self.added_price[:, self.pieces.owner]

    @property
    def must_run_mw(self) -> Floats:
        return np.maximum(self.min_mw, 0.0)

    @property
    def standing_cost_per_h(self) -> Floats:
        """By step, what the elements that must run cost at no power."""
        return (self.min_mw > 0) @ np.array([curve.at(0.0) for curve in self.curves])

    def by_piece(self, power_mw: ArrayLike) -> Floats:
        """By step and piece, its part of the way from 0 to this power."""
        owner, start_mw, end_mw, _ = self.pieces
        power_mw = np.broadcast_to(power_mw, self.max_mw.shape)[:, owner]
        return np.clip(power_mw, start_mw, end_mw) - np.clip(0.0, start_mw, end_mw)

    def cost_per_h(self, power_mw: Floats) -> Floats:
        """By step and element, from the curves themselves, and beyond what they cost at no power."""
        idle = cost_at(self.curves, np.zeros((1, len(self.curves))))
        return cost_at(self.curves, power_mw) - idle + self.added_price * power_mw


def linearised(curve: CostCurve, min_mw: float, max_mw: float, load_mw: float) -> CostCurve:
    """The curve over this range, as one price or as points. `load_mw` is the system's peak, which no power is likely
    to pass."""
    if not curve.is_curved or max_mw <= min_mw:
        return CostCurve((curve.at(0.0), curve.mean_slope(min_mw, max_mw)))
    if curve.points:
        return CostCurve.through((mw, curve.at(mw)) for mw, _ in curve.points)
    low, high = np.clip([-load_mw, load_mw], min_mw, max_mw).tolist()
    slopes = [curve.mean_slope(mw - 1e-3, mw + 1e-3) for mw in (low, high)]
    rise = abs(slopes[1] - slopes[0]) / max(*map(abs, slopes), 1e-12)
    count = math.ceil(math.sqrt((curve.degree - 1) * rise / (8 * CHORD_ERROR)))
    outputs = {min_mw, max_mw, *np.linspace(low, high, count + 1).tolist()}
    for near, far in ((low, min_mw), (high, max_mw)):
        if near and far / near > 1:
            outputs.update(np.geomspace(near, far, math.ceil(math.log(far / near, FAR_RATIO)) + 1)[1:-1].tolist())
    return CostCurve.through((mw, curve.at(mw)) for mw in sorted(outputs))
