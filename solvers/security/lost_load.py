"""The load that a block's outages lose. That does not depend on the dispatch, which only spares work.

A state loses nothing if the dispatch overloads nothing in it. What a solve with fewer projects has found is kept, if
its shadow prices show that the further ones cannot help. Only the other states are solved.
"""

from typing import Any, NamedTuple

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from .block import BlockProblem, Solved
from .emergency import MIN_PRICE, NOISE_PU, Emergency


class LostLoad(NamedTuple):
    """The states of a block that lose more load than their step's threshold."""

    outage: Indices
    step: Indices
    lost_pu: Floats
    could_gain: Flags
    """By state and project, whether building that might lower it."""
    threshold_pu: Floats
    """By step, what the intact grid sheds."""
    is_built: Flags
    is_needed: Flags
    """These two are by project. All of this holds for any coalition with the needed ones and the same topology."""

    @property
    def excess_pu(self) -> Floats:
        return self.lost_pu - self.threshold_pu[self.step]


def lost_load(
    block: BlockProblem, solved: Solved, is_used: Flags, counts: Flags, known: LostLoad | None
) -> tuple[LostLoad, float]:
    """With the largest violation of a witness. `is_used` says which projects the dispatch needs, and `counts` which
    outages matter. What is `known` from another coalition is kept where it still holds."""
    system, is_built, emergency = block.model.system, block.is_built, Emergency(block, solved)
    threshold = emergency.threshold_pu
    if known and (
        ((known.is_built != is_built) & system.is_topological).any()
        or (known.is_needed & ~is_built).any()
        or (threshold < known.threshold_pu - NOISE_PU).any()
    ):
        known = None
    is_open = np.zeros((len(system.outages), len(threshold)), dtype=bool)
    pieces: list[tuple[Any, ...]] = [
        (np.zeros(0, dtype=np.int64),) * 2 + (np.zeros(0), np.zeros((0, len(is_built)), dtype=bool))
    ]
    if known:
        if (has_changed := system.links_built(is_built) != system.links_built(known.is_built)).any():
            is_open[[at for at, each in enumerate(system.outages) if has_changed[list(each.dc_lines)].any()]] = True
        is_stale = (known.could_gain & is_built).any(axis=1) | is_open[known.outage, known.step]
        is_open[known.outage[is_stale], known.step[is_stale]] = True
        pieces.append(tuple(each[~is_stale] for each in known[:4]))
        is_used = is_used | known.is_needed
    else:
        is_open[:] = True
    violation_pu = 0.0
    if is_open.any():
        is_open &= emergency.is_insecure() & counts[:, None]
    for outage, steps, found in emergency.solve_all(is_open):
        pieces.append((np.full(len(steps), outage), steps, found.lost_pu, (found.savings_pu > MIN_PRICE) & ~is_built))
        is_used, violation_pu = is_used | found.is_used, max(violation_pu, found.violation_pu)
    outages, steps, lost_pu, could_gain = map(np.concatenate, zip(*pieces, strict=True))
    kept = np.flatnonzero(lost_pu > threshold[steps] + NOISE_PU)
    listed = outages[kept], steps[kept], lost_pu[kept], could_gain[kept]
    return LostLoad(*listed, threshold, is_built, is_used), violation_pu
