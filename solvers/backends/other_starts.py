"""The starts from which a solved nonlinear problem is tried again, in search of a better local optimum."""

from typing import NamedTuple

import numpy as np

from ...cases.arrays import Floats
from ..modelling.program import Program

MAX_BUSES_FOR_WIDE_STARTS = 200
"""On larger grids, Ipopt seldom converges from far off a flat start, and a monotone barrier is several times slower."""


class OtherStart(NamedTuple):
    strategy: str
    """One of Ipopt's."""
    flat: bool
    """The middle of all bounds, rather than the case's own operating point."""
    span_pu: float = 0.0
    """Each variable is moved at random within its bounds, which count as at most this far apart."""

    def values(self, program: Program) -> Floats:
        values, bounds = program.cold_start(flat=self.flat), program.bounds()
        span = np.minimum(np.nan_to_num(bounds.upper - bounds.lower, posinf=0.0), self.span_pu)
        return values + span * np.random.default_rng(0).uniform(-0.4, 0.4, len(values))


def other_starts(bus_count: int) -> tuple[OtherStart, ...]:
    if bus_count > MAX_BUSES_FOR_WIDE_STARTS:
        return OtherStart("adaptive", flat=False), OtherStart("adaptive", flat=True, span_pu=0.1)
    return (
        OtherStart("monotone-brief", flat=False),
        OtherStart("monotone-brief", flat=True),
        OtherStart("monotone-brief", flat=True, span_pu=10.0),
    )
