"""The rules that choose one dispatch among equally cheap ones, and one set of prices among those that explain it.

Each rule is a second objective, for which the LP that found the optimum is solved again. Their weights follow no
pattern, so each has one optimum, whatever start the first solve had.

The dispatch uses projects, stores and DC lines as little as it can, and runs the units that come first in the network.

The prices are the duals of a pricing run, in which the overloads and shortfalls that remain are allowed at no cost, so
that no penalty is in it. All of that run's duals belong to the constraints that the dispatch reaches. So it keeps only
those, with a little more room on each flow limit and a little less load at each bus. By duality, that gives the prices
with the least congestion rent, and of those the lowest.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...cases.arrays import Flags, Floats
from ..conditions import FlowLimits
from ..outcome import SolveError
from .block_model import BlockModel, Topology
from .dispatch import PRICE_TOLERANCE, Dispatch, Generation
from .factors import INTACT, TOLERANCE_PU
from .layout import AT_REST, BASIC, BINDS, IS_SLACK, Layout, LpData, Start
from .restricted_lp import LimitRows, PricedLimits, RestrictedLp, capacities, is_new_limit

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
NEAR_COST = 1.0
ROOM_SHARE, LOAD_SHARE = 3e-3, 2e-4
"""Of its own rating for each limit, and of the usual rating for all loads together."""


class Rule(NamedTuple):
    order: int
    """-1 runs the last units first."""
    attempts: tuple[tuple[int, int], ...]
    """Pairs of signs, of the change in the limits and in the loads. The first that some prices allow is taken."""


USUAL = Rule(1, ((1, -1), (1, 1), (1, 0)))
OPPOSITE = Rule(-1, ((-1, 1), (1, 1), (1, -1), (1, 0)))
"""The gap between the results of the two shows how much the optimum leaves undecided."""


class Priced(NamedTuple):
    bus_price: Floats
    """By step and bus, per unit of power and with the step's weight."""
    limits: PricedLimits
    reduced_costs: Floats
    own_duals: Floats
    range_price: Floats | None
    is_moved: Flags
    """By column, whether the prices rest on its being able to move."""
    is_first_attempt: bool
    start: Start | None
    """On a large grid, for the pricing run of another coalition."""


class TieCosts(NamedTuple):
    """By step and column, in the LP's unit of cost."""

    order: Floats
    use: Floats
    """Of each unit away from 0, either way."""
    is_two_sided: Flags


@lru_cache(maxsize=8)
def _tie_costs(model: BlockModel) -> TieCosts:
    (steps, width), named = model.table.columns.shape, model.portfolio.columns
    uneven, order = _uneven(steps * width).reshape(steps, width), np.zeros((steps, width))
    use = USE_FACTOR * ((model.device_of >= 0) | (model.link_of >= 0))
    for name, factor in (("angle", ANGLE_FACTOR), ("energy", 1 / steps), ("more", 0), ("less", 0), ("inflow", 0)):
        if name in named:
            use[model.table.position(named[name][0][named[name][0] >= 0])] *= factor
    for columns in (model.offered[model.link_of[model.offered] < 0], model.shed, model.shortfall):
        order[:, columns] = (np.arange(len(columns)) + uneven[:, columns] / 2) / max(len(columns), 1)
    is_two_sided = (use > 0) & ((model.with_all_devices().lower < 0).any(axis=0) | (model.link_of >= 0))
    is_two_sided &= (model.device_of < 0) | (model.with_all_devices().lower < 0).any(axis=0)
    use[model.shed] = use[model.shortfall] = USE_FACTOR
    return TieCosts(ORDER_COST * order, ORDER_COST * use * (1 + uneven / USE_FACTOR), is_two_sided)


def _uneven(count: int) -> Floats:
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


class ReachedLp(RestrictedLp):
    def add_broken(self, flow: Floats, overload: Floats | None, limits: FlowLimits, *, is_final: bool) -> bool:
        """It is given all its limits at once."""
        return False

    def start(self, reduced_costs: Floats) -> Start:
        """It holds the columns that are basic, or nearly so."""
        is_basic, is_slack, held = self.basics()
        is_held = self.is_active & (np.abs(reduced_costs) < NEAR_COST * self.cost_unit)
        limits = np.column_stack([held.limits, held.state])[held.state != IS_SLACK]
        return Start(np.where(is_basic, BASIC, AT_REST), is_basic | is_held, limits, is_slack)


def _without_dominated(offers: LpData, layout: Layout, x: Floats) -> LpData:
    """Of the columns with the same effects, only the cheapest may rise, and only the dearest may fall."""
    cells, bounds = (np.arange(len(x))[:, None], layout.same_effects), []
    for bound, cost in ((offers.lower, -offers.cost), (offers.upper, offers.cost)):
        least, first = np.full(x.shape, np.inf), np.full(x.shape, x.shape[1])
        np.minimum.at(least, cells, cost := np.where(np.isinf(bound) & ~layout.is_tied, cost, np.inf))
        np.minimum.at(first, cells, np.where(cost <= least[cells], np.arange(x.shape[1]), x.shape[1]))
        is_kept = (
            (first[cells] == np.arange(x.shape[1])) | layout.is_tied | (np.isinf(offers.lower) & np.isinf(offers.upper))
        )
        bounds.append(np.where(is_kept, bound, x))
    return offers._replace(lower=bounds[0], upper=bounds[1])


class PricingRun:
    """Of one dispatch. `found` must still hold its LP."""

    def __init__(
        self, found: Generation, dispatch: Dispatch, model: BlockModel, topology: Topology, limits: FlowLimits
    ) -> None:
        self._found, self._dispatch, self._model, self._topology, self._limits = (
            found,
            dispatch,
            model,
            topology,
            limits,
        )
        self._overload = np.zeros((len(topology.is_closed), len(dispatch.x)))
        if dispatch.overload is not None:
            self._overload = dispatch.overload

    def priced(self, offers: LpData, rule: Rule, start: Start | None) -> Priced:
        """The `offers` bar the shedding that the dispatch must not resort to, and have no penalty on shortfalls."""
        found, model, x = self._found, self._model, self._dispatch.x
        is_large = bool(self._topology.factors.equations) and not model.layout.actions
        lower = np.where(x <= offers.lower + REACHED_PU, x, -np.inf)
        upper = np.where(x >= offers.upper - REACHED_PU, x, np.inf)
        usual_pu = self._topology.usual_rating_pu
        short = x[:, model.shortfall]
        upper[:, model.shortfall] = np.minimum(
            upper[:, model.shortfall], short + ROOM_SHARE * usual_pu * (short > REACHED_PU)
        )
        offers, island = (
            offers._replace(cost=offers.cost - found.noise, lower=lower, upper=upper),
            self._topology.factors.island,
        )
        if is_large:
            offers = _without_dominated(offers, self._model.layout, x)
            found = self._found = self._anew(offers, start)
        lp = found.lp
        has_load = np.bincount(island, model.system.may_shed)[island] > 0
        step_pu = LOAD_SHARE * usual_pu * has_load * (0.5 + _uneven(len(island))) / len(island)
        lp.revise(offers.cost, offers.lower, offers.upper)
        lp.fix_overloads(self._overload)
        self._own_capacity = np.zeros(0)
        self._keep_reached(lp, self._limits)
        for attempt, (room, load) in enumerate(rule.attempts):
            limits = self._with_room(room)
            lp.keep_reached_rows(x, offers.demand + load * step_pu, ROOM_SHARE * usual_pu * (1 + short.sum()))
            found.generate(limits, self._overload, self._keeping_reached(lp, limits))
            if lp.misses_nothing:
                return self._result(attempt == 0)
        raise SolveError("no prices explain the dispatch")

    def _anew(self, offers: LpData, start: Start | None) -> Generation:
        """A large grid's LP has no rows for most overloads. This one has those that the dispatch reaches."""
        layout, factors, dispatch = self._model.layout, self._topology.factors, self._dispatch
        lp, is_between = (
            ReachedLp(layout, factors, offers, dispatch.x),
            (offers.lower < dispatch.x) & (dispatch.x < offers.upper),
        )
        lp.add_columns(
            (is_between | layout.is_tied | (start.is_active if start else False)) & (offers.lower < offers.upper)
        )
        step, branch, outage, _ = dispatch.limits.T
        allowed = self._overload[branch, step] * (outage != INTACT) / factors.remaining(branch, outage)
        is_reached = dispatch.rows.at(dispatch.flow) >= dispatch.capacity + allowed - REACHED_PU
        lp.fix_overloads(self._overload)
        lp.add_limits(dispatch.limits[is_reached], dispatch.capacity[is_reached])
        if start:
            binding = start.limits[:, :4]
            lp.start_from(
                start, np.where(is_new_limit(lp.limits, binding), IS_SLACK, BINDS) if len(lp.limits) else binding[:0, 0]
            )
        return Generation(lp, layout, factors, offers, self._found.check_clock)

    def _with_room(self, sign: int) -> FlowLimits:
        """In a step with overloads they get more in any case, as its prices would otherwise have no bound."""
        limits, share = self._limits, ROOM_SHARE * np.ones((2, 1, 1))
        if sign < 0:
            share = np.where(self._overload.max(axis=0, initial=0.0) > REACHED_PU, share, -share)
        return FlowLimits(
            *(each * (1 + share * way * np.sign(each)) for way, each in ((-1, limits.lower), (1, limits.upper)))
        )

    def _keeping_reached(self, lp: RestrictedLp, limits: FlowLimits) -> Callable[[], None]:
        """Gives the LP's limits their room, and returns what does so for those that are added with it."""

        def renew() -> None:
            self._keep_reached(lp, limits)
            lp.set_capacity(self._own_capacity + self._room(lp, limits))

        renew()
        return renew

    def _room(self, lp: RestrictedLp, limits: FlowLimits) -> Floats:
        """By row, how much more it allows with these limits."""
        row, members, share = lp.members()
        more = capacities(limits, members) - capacities(self._limits, members)
        return np.bincount(row, share * more, len(lp.limits))

    def _keep_reached(self, lp: RestrictedLp, limits: FlowLimits) -> None:
        """Notes the capacity of each row that has been added with these `limits`, or none if it is not reached."""
        if (first := len(self._own_capacity)) == len(lp.limits):
            return
        row, members, share = lp.members()
        step, branch, outage, _ = members.T
        capacity = lp.capacity - (0.0 if limits is self._limits else self._room(lp, limits))
        slack = capacity - lp.values_at(self._dispatch.x, self._dispatch.flow)
        if self._overload.any():
            allowed = (
                self._overload[branch, step] * (outage != INTACT) / self._topology.factors.remaining(branch, outage)
            )
            slack += np.bincount(row, share * allowed, len(slack))
        self._own_capacity = np.append(self._own_capacity, np.where(slack <= REACHED_PU, capacity, np.inf)[first:])

    def _result(self, is_first_attempt: bool) -> Priced:
        lp, factors, x = self._found.lp, self._topology.factors, self._dispatch.x
        by_effect = lp.rows.combined(factors, lp.limit_duals, len(x)) if lp.limit_duals.any() else np.zeros((1, 1))
        level = lp.duals[: lp.balance_count].reshape(len(x), -1)[:, factors.island]
        row, members, share = lp.members()
        rows = LimitRows.of(factors, members) if self._model.layout.actions else lp.rows
        is_tight = np.isfinite(lp.capacity[row]) & (self._overload[members[:, 1], members[:, 0]] == 0)
        is_tight &= not self._model.layout.actions
        return Priced(
            level + by_effect[:, : level.shape[1]],
            PricedLimits(members, capacities(self._limits, members), -lp.limit_duals[row] * share, rows, is_tight),
            self._found.reduced_costs,
            lp.own_duals(),
            lp.range_price(),
            (np.abs(lp.x - x) > TOLERANCE_PU).any(axis=0),
            is_first_attempt,
            lp.start(self._found.reduced_costs) if isinstance(lp, ReachedLp) else None,
        )
