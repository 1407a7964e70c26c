"""How far least outputs must give way in an expansion whose limits are all hard."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ...cases.arrays import Floats, Indices
from ..backends.highs import Search, solve_mixed, with_binaries_fixed
from ..modelling.assembly import LinearForm
from ..outcome import Infeasible

MIN_SHORTFALL_PU = 1e-7
MARGIN = 1e-8


def least_shortfall(
    form: LinearForm, built: Indices, gave_way: Indices, weight: ArrayLike, shed: Indices | None = None
) -> Floats | None:
    """By state, the sum of `gave_way` under the plan that makes the weighted total least. Load that is `shed` counts
    alike. None if nothing need give way, or if no plan is feasible."""
    cost = np.zeros(len(form.cost) + 1)
    cost[gave_way if shed is None else np.hstack([gave_way, shed])] = weight
    form = replace(form, cost=cost[:-1], constant=0.0)
    try:
        if with_binaries_fixed(form, built, np.zeros(built.shape)).values[gave_way].max(initial=0) <= MIN_SHORTFALL_PU:
            return None
    except Infeasible:
        pass
    try:
        chosen = solve_mixed(form, Search(1e-6)).found[-1][built]
    except Infeasible:
        return None
    shortfall = with_binaries_fixed(form, built, chosen).values[gave_way].clip(0).sum(axis=1)
    return shortfall * (1 + MARGIN) if shortfall.max() > MIN_SHORTFALL_PU else None
