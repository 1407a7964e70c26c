"""The search for limits on several branches at once, over the rounds of one block's solve.

Only an LP finds those, and it is dear. But the weights that it finds in one step mostly bind in others too. So a few
steps are examined first, and what they show is tried on all.
"""

import numpy as np

from ....cases.arrays import Indices
from .limits import Limits
from .screening import Point, Screen

SAMPLED_STEPS = 8


class JointScreen:
    def __init__(self, screen: Screen, known: Limits, step_count: int, *, exact: bool) -> None:
        """Unless `exact`, a clean sample is enough."""
        self._screen, self._patterns, self._exact = screen, known.patterns(), exact
        self._cleared = np.full((step_count, 1), np.nan)
        """For each step, the point at which it was last found secure."""

    def recurring_limits(self, point: Point) -> Limits:
        return self._screen.recurring_limits(self._patterns, point)

    def new_limits(self, point: Point) -> Limits:
        is_cleared = (np.abs(np.hstack(point) - self._cleared) < 1e-9).all(axis=1)
        doubted = self._screen.overloaded_steps(point)
        doubted = doubted[~is_cleared[doubted]]
        examined = _sample(doubted)
        found = self._screen.joint_limits(examined, point)
        if self._exact and not len(found):
            found, examined = self._screen.joint_limits(np.setdiff1d(doubted, examined), point), doubted
        is_cleared[np.setdiff1d(examined, found.step)] = True
        self._cleared = np.where(is_cleared[:, None], np.hstack(point), np.nan)
        if not len(found):
            return found
        self._patterns = self._patterns.joined(found).patterns()
        elsewhere = self.recurring_limits(point)
        return found.joined(elsewhere.take(np.flatnonzero(~np.isin(elsewhere.step, found.step))))


def _sample(steps: Indices) -> Indices:
    """From all over the list, and more from its head."""
    places = np.linspace(0, 1, SAMPLED_STEPS, endpoint=False) ** 2 * len(steps)
    return steps if len(steps) <= SAMPLED_STEPS else steps[np.unique(places.astype(int))]
