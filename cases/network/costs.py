"""Cost curves of generators."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np

from ..arrays import Array, Floats

# Published curves are convex only up to their rounding. A segment may overshoot a point by this share of the range.
CONVEXITY_TOLERANCE = 1e-3


@dataclass(frozen=True)
class CostCurve:
    """Cost per hour against output in MW (or MVAr): a polynomial, or the maximum of straight segments."""

    polynomial: tuple[float, ...] = ()
    """Coefficients, the constant first."""
    points: tuple[tuple[float, float], ...] = ()
    """(output, cost per hour) pairs."""

    @classmethod
    def through(cls, points: Iterable[tuple[float, float]]) -> "CostCurve":
        """A point that is given twice counts once."""
        distinct = tuple(point for point, _ in groupby(points))
        return cls((distinct[0][1],)) if len(distinct) == 1 else cls(points=distinct)

    @property
    def degree(self) -> int:
        return max((power for power, factor in enumerate(self.polynomial) if factor), default=0)

    @property
    def segments(self) -> list[tuple[float, float]]:
        """(slope, intercept) of the line through each pair of neighbouring points."""
        slopes = [(y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in pairwise(self.points)]
        return [(slope, y - slope * x) for slope, (x, y) in zip(slopes, self.points, strict=False)]

    def at(self, output: float) -> float:
        if self.points:
            return max(slope * output + intercept for slope, intercept in self.segments)
        return sum(factor * output**power for power, factor in enumerate(self.polynomial))

    def mirrored(self) -> "CostCurve":
        """The same cost of a flow that is counted the other way."""
        polynomial = tuple(factor * (-1) ** power for power, factor in enumerate(self.polynomial))
        return CostCurve(polynomial, tuple((-output, cost) for output, cost in reversed(self.points)))

    def mean_slope(self, least: float, most: float) -> float:
        return (self.at(most) - self.at(least)) / (most - least) if most > least else self.at(most + 1) - self.at(most)

    @property
    def is_curved(self) -> bool:
        return self.degree > 1 or len(self.points) > 2

    def fault(self) -> str | None:
        """Why the curve cannot be used, if so."""
        if not self.points:
            return None
        if len(self.points) < 2 or any(x1 <= x0 for (x0, _), (x1, _) in pairwise(self.points)):
            return "a piecewise-linear cost needs two or more points, in order of rising output"
        costs = [cost for _, cost in self.points]
        overshoot, output = max((self.at(output) - cost, output) for output, cost in self.points)
        if overshoot > CONVEXITY_TOLERANCE * (max(costs) - min(costs)) + 1e-9:
            return f"the piecewise-linear cost is not convex: a segment passes {overshoot:g} above it at {output:g} MW"
        return None


def cost_at(curves: Array, outputs: Floats) -> Floats:
    """Of outputs by state and curve."""
    costs = np.zeros(outputs.shape)
    for at, curve in enumerate(curves):
        if curve.points:
            costs[:, at] = np.max([slope * outputs[:, at] + height for slope, height in curve.segments], axis=0)
        for power, factor in enumerate(curve.polynomial):
            costs[:, at] += factor * outputs[:, at] ** power
    return costs
