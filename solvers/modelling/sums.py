"""Columns that stand for sums of other columns."""

import numpy as np

from ...cases.arrays import Floats, Indices
from . import links
from .program import ABSENT, Program


def place_sums(program: Program, count: int, group: Indices, amounts: Indices, factor: Floats) -> Indices:
    """For each of `count` groups, a column that is the weighted sum of its amounts, or ABSENT if it has none.

    `group` and `factor` run along the last axis of `amounts`. A lone amount with a factor of 1 is its own sum.
    """
    sums = np.full((*amounts.shape[:-1], count), ABSENT)
    is_own = (np.bincount(group, minlength=count)[group] == 1) & (factor == 1)
    sums[..., group[is_own]] = amounts[..., is_own]
    summed, position = np.unique(group[~is_own], return_inverse=True)
    sums[..., summed] = program.variables((*amounts.shape[:-1], len(summed)))
    rows = program.place(links.total, total=sums[..., summed])["definition"]
    program.place(links.term, amount=amounts[..., ~is_own], factor=factor[~is_own], added=rows[..., position])
    return sums
