"""The rule that chooses one dispatch among equally cheap ones.

It is a second objective, for which the LP is solved again over its optima. The dispatch uses projects, stores and DC
lines as little as it can, and runs the units that come first in the network. The weights follow no pattern, so there is
one answer, whatever start the first solve had.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...cases.arrays import Flags, Floats
from ..conditions import FlowLimits
from ..outcome import SolveError
from .block_model import BlockModel
from .dispatch import PRICE_TOLERANCE, Generation
from .factors import TOLERANCE_PU
from .layout import LpData

REACHED_PU = 10 * TOLERANCE_PU
ZERO_PRICE = 5 * PRICE_TOLERANCE
"""This and the next two are in the LP's unit of cost."""
ORDER_COST = 10.0
"""By how much the last unit counts as dearer than the first."""
TRACE = 1e-5
"""The dispatch's shadow prices keep this share of those of its rule. They then show which further project would change
the choice, and are still true within the solver's tolerance."""
USE_FACTOR, ANGLE_FACTOR = 10.0, 30.0
"""The use of a project outweighs the order of the units. A radian moves much more than a unit of power."""
MAX_TURNS = 50


class Rule(NamedTuple):
    order: int
    """-1 runs the last units first."""
    attempts: tuple[tuple[int, int], ...]
    """For the pricing run: pairs of signs, of the change in the limits and in the loads. The first that the grid can
    follow is taken."""


USUAL = Rule(1, ((1, -1), (1, 1), (1, 0)))
OPPOSITE = Rule(-1, ((-1, 1), (1, 1), (1, -1), (1, 0)))
"""The gap between the results of the two shows how much the optimum leaves undecided."""


class TieCosts(NamedTuple):
    """By step and column, in the LP's unit of cost."""

    order: Floats
    use: Floats
    """Of each unit away from 0, either way."""
    is_two_sided: Flags
    """By column, whether it is a project's, and may be negative."""


@lru_cache(maxsize=8)
def _tie_costs(model: BlockModel) -> TieCosts:
    (steps, width), named = model.table.columns.shape, model.portfolio.columns
    jitter, order = uneven(steps * width).reshape(steps, width), np.zeros((steps, width))
    use = USE_FACTOR * ((model.device_of >= 0) | (model.link_of >= 0))
    for name, factor in (("angle", ANGLE_FACTOR), ("energy", 1 / steps), ("more", 0), ("less", 0), ("inflow", 0)):
        if name in named:
            use[model.table.position(named[name][0][named[name][0] >= 0])] *= factor
    for columns in (model.offered[model.link_of[model.offered] < 0], model.shed, model.shortfall):
        order[:, columns] = (np.arange(len(columns)) + jitter[:, columns] / 2) / max(len(columns), 1)
    is_two_sided = (use > 0) & (model.with_all_devices().lower < 0).any(axis=0)
    use[model.shed] = use[model.shortfall] = USE_FACTOR
    return TieCosts(ORDER_COST * order, ORDER_COST * use * (1 + jitter / USE_FACTOR), is_two_sided)


def uneven(count: int) -> Floats:
    """From 0 to 1, without a pattern."""
    return np.sin(np.arange(1, count + 1) ** 2.0) ** 2


def break_ties(found: Generation, model: BlockModel, offers: LpData, limits: FlowLimits, rule: Rule) -> None:
    """Moves an LP from its optimum to the one that the rule chooses.

    The cost of use has a kink at 0. So such a column keeps to one side, and changes over if its reduced cost says so.
    """
    lp, (order, use, is_two_sided), x = found.lp, _tie_costs(model), found.lp.x
    zero, duals, order, use = ZERO_PRICE * lp.cost_unit, lp.duals, rule.order * lp.cost_unit * order, lp.cost_unit * use
    is_tied = np.abs(found.reduced_costs) <= zero
    found.noise, reduced_costs = found.reduced_costs * is_tied, found.reduced_costs * ~is_tied
    lower, upper = np.where(is_tied, offers.lower, x), np.where(is_tied, offers.upper, x)
    side = np.where((x < -REACHED_PU) | ((upper <= 0) & (lower < 0)), -1.0, 1.0)
    is_kinked = (use > 0) & (lower < 0) & (upper > 0)
    lp.keep_to_optima(zero)
    for _ in range(MAX_TURNS):
        lp.revise(
            order + side * use,
            np.where(is_kinked & (side > 0), 0.0, lower),
            np.where(is_kinked & (side < 0), 0.0, upper),
        )
        found.optimise(limits)
        turns = is_kinked & (np.abs(lp.x) <= REACHED_PU) & (side * found.reduced_costs > 2 * use + zero)
        if not turns.any():
            break
        side = np.where(turns, -side, side)
    else:
        raise SolveError("the choice among equally cheap dispatches does not settle")
    own = found.reduced_costs
    without_use = (own - side * use)[:, is_two_sided]
    own[:, is_two_sided] = without_use - without_use.clip(-use[:, is_two_sided], use[:, is_two_sided])
    found.reduced_costs, lp.duals = reduced_costs + TRACE / ORDER_COST * own, TRACE / ORDER_COST * lp.duals
    lp.duals[: len(duals)] += duals
