"""By how much a solution breaks its constraints."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...cases.arrays import Array, Floats
from ..outcome import SolveError

TOLERANCE_PU = 1e-5


@dataclass(frozen=True, order=True)
class Violation:
    size_pu: float
    of: str

    @property
    def is_tolerable(self) -> bool:
        return self.size_pu <= TOLERANCE_PU

    def __str__(self) -> str:
        return f"{self.of} is violated by {self.size_pu:.2g} p.u."


def largest(excesses_pu: Mapping[str, Array]) -> Violation:
    """The worst of some named excesses, in which NaN counts as infinite."""
    sizes = ((float(np.asarray(excess).max(initial=0.0)), name) for name, excess in excesses_pu.items())
    return Violation(
        *max(((np.inf if math.isnan(size) else size, name) for size, name in sizes), default=(0.0, "nothing"))
    )


def outside(values: Array, lower: ArrayLike, upper: ArrayLike) -> Floats:
    return np.maximum(np.subtract(lower, values), np.subtract(values, upper))


def tolerated(violation: Violation) -> float:
    if not violation.is_tolerable:
        raise SolveError(f"the solver's answer fails the independent check: {violation}")
    return violation.size_pu
