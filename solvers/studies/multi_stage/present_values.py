"""How much each stage's costs count."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ....cases.arrays import Floats
from ....cases.time.economics import annuity, discount, perpetuity, ramp


@dataclass(frozen=True)
class PresentValues:
    """By stage, the present value of 1 paid..."""

    at_start: Floats
    """...when the stage begins,"""
    each_year: Floats
    """...in each of its years,"""
    congestion: Floats
    """...and in its first year, if the payment then grows or shrinks as congestion would on the unexpanded grid."""


def present_values(rate: float, years: Sequence[int], unexpanded_costs: Sequence[float]) -> PresentValues:
    lengths = [later - year for year, later in pairwise(years)]
    growth = [max(later, 0.0) / cost - 1 if cost > 0 else 0.0 for cost, later in pairwise(unexpanded_costs)]
    at_start = np.array([discount(rate, year - years[0]) for year in years])
    each_year = np.array([*(annuity(rate, length) for length in lengths), perpetuity(rate)])
    interpolation = [*(ramp(rate, length) * rise for length, rise in zip(lengths, growth, strict=True)), 0.0]
    return PresentValues(at_start, at_start * each_year, at_start * (each_year + interpolation))
