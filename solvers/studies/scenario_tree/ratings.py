"""The branches' limits, and what the assets add to them. All per unit."""

from typing import Any

import numpy as np
from scipy import sparse

from ....cases.arrays import Floats
from ....cases.studies.scenario_tree.settings import PhaseShifter, Upgrade
from ....cases.studies.scenario_tree.study import TreeStudy


def ratings_pu(study: TreeStudy) -> Floats:
    """By state and branch, with the intact grid first."""
    branches = study.network.branches
    rating = np.tile(branches.rating_mva, (1 + len(study.lost_branches), 1))
    if study.settings.security.emergency_ratings:
        rating[1:] = np.where(np.isnan(branches.emergency_rating_mva), rating[1:], branches.emergency_rating_mva)
    return rating / study.network.base_mva


def asset_ranges(study: TreeStudy) -> tuple[Any, Any]:
    """The added rating, and the range of steering in radians. Both are sparse, by branch and asset."""
    added, steering = (sparse.lil_array((len(study.network.branches), len(study.assets))) for _ in range(2))
    for at, asset in enumerate(study.assets):
        if isinstance(asset.option, Upgrade):
            added[asset.site, at] = asset.option.added_mw / study.network.base_mva
        elif isinstance(asset.option, PhaseShifter):
            steering[asset.site, at] = np.radians(asset.option.max_angle_deg)
    return added.tocsr(), steering.tocsr()
