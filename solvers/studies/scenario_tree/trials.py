"""What a master's plan really costs, found in steps of rising effort until it is plain that it does not pay."""

import math
from collections.abc import Callable

from ....cases.arrays import Flags, Floats
from ....cases.studies.scenario_tree.study import TreeStudy
from ...tasks import Steps
from .archive import Archive
from .estimates import with_all_shifters


def appraise(
    study: TreeStudy,
    archive: Archive,
    is_allowed: Flags,
    points: list[tuple[int, Floats]],
    total: Callable[[list[float]], float],
    *,
    expected: float,
    to_beat: float,
) -> Steps[float]:
    """The `total` of the points' secure costs, or infinity if that is not below `to_beat`.

    The first trial has every phase shifter for nothing. Its cuts hold whichever ones are chosen, so they refute a poor
    choice of the other assets once, and not for each set of shifters. If it costs more than was `expected`, the master
    will choose otherwise, and the plan is dropped.
    """
    if is_allowed[study.acts_on("angle")].any():
        freer = [(system, with_all_shifters(study, size)) for system, size in points]
        is_new = not all(map(archive.has_tried, freer))
        if total((yield from archive.costs(freer, exact=False))) > min(expected, to_beat) and is_new:
            return math.inf
    for exact in (False, True):
        if (cost := total((yield from archive.costs(points, exact=exact)))) >= to_beat:
            return math.inf
    return cost
