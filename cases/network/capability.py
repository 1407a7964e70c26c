"""A generator's capability curve: the reactive power that it can give at each active power."""

from dataclasses import dataclass
from itertools import pairwise


@dataclass(frozen=True)
class CapabilityCurve:
    points: tuple[tuple[float, float, float], ...] = ()
    """(MW, least MVAr, most MVAr), in order of rising MW. The outer segments go on beyond them."""

    @property
    def limits(self) -> list[tuple[float, float, float]]:
        """(a, b, c) for each limit a P + b Q <= c. A curve that is not convex is held to its convex hull."""
        found = []
        for column, sign in ((1, -1.0), (2, 1.0)):
            hull: list[tuple[float, float]] = []
            for p_mw, height in ((point[0], sign * point[column]) for point in self.points):
                while len(hull) > 1 and _slope(*hull[-2:]) <= _slope(hull[-1], (p_mw, height)):
                    hull.pop()
                hull.append((p_mw, height))
            slopes = ((_slope(start, end), start) for start, end in pairwise(hull))
            found += [(-slope, sign, height - slope * p_mw) for slope, (p_mw, height) in slopes]
        return found


def _slope(start: tuple[float, float], end: tuple[float, float]) -> float:
    return (end[1] - start[1]) / (end[0] - start[0])
