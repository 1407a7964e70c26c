"""A tree's distribution factors, with the ratings and what the assets add to them."""

from typing import Any

import numpy as np
from scipy import sparse

from ....cases.arrays import Floats
from ....cases.network.outages import Outage
from ....cases.projects.catalogue import Action
from ....cases.studies.scenario_tree.study import TreeStudy
from ...conditions import ratings_mva
from ...network.factors import Factors, factors_of


def rating_after_mw(study: TreeStudy, outage: Outage) -> Floats:
    """By branch. One that is wholly lost keeps its rating, and carries nothing."""
    share = study.share_after(outage)
    return ratings_mva(study.network, emergency=study.settings.security.emergency_ratings)[1] * np.where(
        share > 0, share, 1
    )


def ratings_mw(study: TreeStudy) -> Floats:
    """By state and branch, with the intact grid first."""
    return np.array([study.network.branches.rating_mva, *(rating_after_mw(study, each) for each in study.outages)])


def tree_factors(study: TreeStudy) -> Factors:
    def by_branch(action: Action, per_unit: float) -> Any:
        at, shape = np.flatnonzero(study.acts_on(action)), (len(study.network.branches), len(study.assets))
        return sparse.csr_array(
            ([per_unit * study.assets[each].terms.size for each in at], (study.sites[at], at)), shape
        )

    base_mva = study.network.base_mva
    added, steering = by_branch("rating", 1 / base_mva), by_branch("angle", np.radians(1))
    return factors_of(study.network, study.outages, ratings_mw(study) / base_mva, added, steering)
