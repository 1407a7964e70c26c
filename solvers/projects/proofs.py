"""The coalitions of options for which one solution is optimal."""

import numpy as np

from ...cases.arrays import Flags, Floats
from ...cases.studies.option_study import OptionStudy
from ..outcome import mask_of, members_of


def proved_coalitions(
    study: OptionStudy, coalition: int, is_used: Flags, gains: Floats, negligible: float
) -> tuple[int, int]:
    """The players that the solution needs, and those that it allows. `is_used` and `gains` are by project.

    A member that is not used may leave. Others may join, as many as together gain no more than `negligible` at the
    solution's shadow prices. A player that can harm may do neither.
    """
    player_of, count = np.array(study.player_of_option, dtype=np.int64), len(study.options)
    can_harm, gain = (np.bincount(player_of, each[:count]) for each in (study.can_harm, gains))
    candidates = np.flatnonzero(~members_of(coalition, len(study.roster)) & (can_harm == 0))
    by_gain = candidates[np.argsort(gain[candidates], kind="stable")]
    needed = mask_of(np.flatnonzero(can_harm + np.bincount(player_of, is_used[:count])))
    return coalition & needed, coalition | mask_of(by_gain[np.cumsum(gain[by_gain]) <= negligible])
