"""For very many dispatches that differ only in their limits: one LP that stays loaded, with a fixed pool of rows."""

from collections.abc import Sequence

import numpy as np

from ....cases.arrays import Floats
from ...conditions import FlowLimits
from ...network.outage_factors import OutageFactors
from .dispatch import Dispatch
from .layout import Layout, Offers
from .restricted_lp import RestrictedLp, capacities


class PooledLp:
    def __init__(
        self, layout: Layout, factors: OutageFactors, offers: Offers, samples: Sequence[Dispatch], usual: FlowLimits
    ) -> None:
        """The pool holds the limits that the samples needed. Every solve begins at the optimum of the `usual` ones."""
        pool = np.unique(np.concatenate([each.limits for each in samples]), axis=0)
        self._lp = lp = RestrictedLp(layout, factors, offers, np.clip(0.0, offers.lower, offers.upper))
        lp.add_columns(offers.lower < offers.upper)
        lp.add_limits(pool, capacities(usual, pool))
        lp.solve()
        self._return_to_basis = lp.model.bookmark()

    def solve(self, limits: FlowLimits) -> tuple[float, Floats, int] | None:
        """The objective, the columns and the iterations. It is the optimum if it keeps the other limits too."""
        lp = self._lp
        lp.set_capacity(capacities(limits, lp.limits))
        self._return_to_basis()
        lp.solve()
        return (lp.objective, lp.x, lp.model.iterations) if lp.misses_nothing else None
