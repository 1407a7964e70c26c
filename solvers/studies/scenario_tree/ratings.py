"""A tree's distribution factors, with the ratings and what the assets add to them. All per unit."""

from typing import Any

import numpy as np
from scipy import sparse

from ....cases.arrays import Floats
from ....cases.projects.catalogue import Action
from ....cases.studies.scenario_tree.study import TreeStudy
from ...network.factors import Factors, factors_of


def ratings_pu(study: TreeStudy) -> Floats:
    """By state and branch, with the intact grid first."""
    branches = study.network.branches
    rating = np.tile(branches.rating_mva, (1 + len(study.lost_branches), 1))
    if study.settings.security.emergency_ratings:
        rating[1:] = np.where(np.isnan(branches.emergency_rating_mva), rating[1:], branches.emergency_rating_mva)
    return rating * np.where(study.branch_share > 0, study.branch_share, 1.0) / study.network.base_mva


def tree_factors(study: TreeStudy) -> Factors:
    def by_branch(action: Action, per_unit: float) -> Any:
        at, shape = np.flatnonzero(study.acts_on(action)), (len(study.network.branches), len(study.assets))
        return sparse.csr_array(
            ([per_unit * study.assets[each].terms.size for each in at], (study.sites[at], at)), shape
        )

    added, steering = by_branch("rating", 1 / study.network.base_mva), by_branch("angle", np.radians(1))
    return factors_of(study.network, study.lost_branches, ratings_pu(study), added, steering)
