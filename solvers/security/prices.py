"""The prices of a dispatch: the duals of a pricing run, in which the overloads and shortfalls that remain are allowed
at no cost, so that no penalty is in it.

That run has many duals, all of which belong to the constraints that the dispatch reaches. So it keeps only those, with
a little more room on each branch and DC line, and a little less load at each bus. By duality, this gives the prices
with the least congestion rent, and of those the lowest. The amounts follow no pattern, so the answer does not depend on
the solver's path. Nor does it depend on their scale, as no other constraint is left that a larger move could reach.
"""

from typing import NamedTuple

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from ..conditions import FlowLimits
from ..outcome import SolveError
from .block_model import BlockModel, Topology
from .dispatch import Dispatch, Generation
from .factors import INTACT, TOLERANCE_PU
from .layout import AT_REST, BASIC, BINDS, IS_SLACK, Layout, LpData, Start
from .limit_rows import LimitRows, PricedLimits, capacities, is_new_limit
from .restricted_lp import RestrictedLp
from .ties import REACHED_PU, Rule, uneven

ROOM_SHARE, LOAD_SHARE = 3e-3, 2e-4
"""Of its own rating for each limit, and of the usual rating for all loads together."""
FAR_FACTOR, LARGE_GRID_FAR_FACTOR = 1e4, 10.0
"""Where the moves need a bound, it is this many times the usual rating. The prices then leave a unit unexplained if a
MW of it relieves less than about ROOM_SHARE / FAR_FACTOR. A large grid has thousands of limits, and without the tighter
bound its LP is too ill-conditioned to solve."""


class Priced(NamedTuple):
    bus_price: Floats
    """By step and bus, per unit of power and with the step's weight."""
    limits: PricedLimits
    reduced_costs: Floats
    own_duals: Floats
    range_price: Floats | None
    """These three as in a `Dispatch`."""
    is_moved: Flags
    """By column, whether the prices rest on its being able to move."""
    is_first_attempt: bool
    start: Start | None
    """On a large grid, for the pricing run of another coalition."""


class PricingRun:
    def __init__(
        self, found: Generation, dispatch: Dispatch, model: BlockModel, topology: Topology, limits: FlowLimits
    ) -> None:
        """`found` must still hold the LP of the dispatch."""
        self._found, self._dispatch, self._limits = found, dispatch, limits
        self._model, self._factors, self._usual_pu = model, topology.factors, topology.usual_rating_pu
        self._overload: Floats = np.zeros((len(topology.is_closed), len(dispatch.x)))
        if dispatch.overload is not None:
            self._overload = dispatch.overload
        self._capacity: Floats = np.zeros(0)
        """By row of the LP, before it is given room. It is infinite for one that the dispatch does not reach."""

    def priced(self, offers: LpData, rule: Rule, start: Start | None) -> Priced:
        """The `offers` bar the shedding that the dispatch must not resort to, and have no penalty on shortfalls."""
        model, x, island = self._model, self._dispatch.x, self._factors.island
        offers = self._reached_bounds(offers._replace(cost=offers.cost - self._found.noise))
        if is_large := bool(self._factors.equations) and not model.layout.actions:
            self._found = self._anew(offers := _without_dominated(offers, model.layout, x), start)
        lp, has_load = self._found.lp, np.bincount(island, model.system.may_shed)[island] > 0
        lp.fix_overloads(self._overload)
        self._note_new_rows(self._limits)
        less_pu = LOAD_SHARE * self._usual_pu * has_load * (0.5 + uneven(len(island))) / len(island)
        for attempt, (room, load) in enumerate(rule.attempts):
            own = offers._replace(demand=offers.demand + load * less_pu)
            try:
                self._solve(own, room, LARGE_GRID_FAR_FACTOR * self._usual_pu if is_large else np.inf)
            except SolveError:  # a gain within the solver's tolerance has no end
                if is_large:
                    raise
                self._solve(own, room, FAR_FACTOR * self._usual_pu)
            if lp.misses_nothing:
                return self._result(is_first_attempt=attempt == 0)
        raise SolveError("no prices explain the dispatch")

    def _solve(self, offers: LpData, room: int, far_pu: float) -> None:
        """`room` is the sign of the change in the limits. No column moves further than `far_pu`."""
        lp, x, limits = self._found.lp, self._dispatch.x, self._with_room(room)

        def give_room() -> None:
            self._note_new_rows(limits)
            lp.set_capacity(self._capacity + self._room(limits))

        lower, upper = self._with_room_on_links(offers, room)
        lp.revise(offers.cost, np.maximum(lower, x - far_pu), np.minimum(upper, x + far_pu))
        cap_room_pu = ROOM_SHARE * self._usual_pu * (1 + np.count_nonzero(x[:, self._model.shortfall]))
        lp.keep_reached_rows(x, offers.demand, cap_room_pu)
        give_room()
        self._found.generate(limits, self._overload, give_room)

    def _reached_bounds(self, offers: LpData) -> LpData:
        """Only a unit that falls short of its least output may fall a little further."""
        x, columns = self._dispatch.x, self._model.shortfall
        lower = np.where(x <= offers.lower + REACHED_PU, x, -np.inf)
        upper = np.where(x >= offers.upper - REACHED_PU, x, np.inf)
        further_pu = ROOM_SHARE * self._usual_pu * (x[:, columns] > REACHED_PU)
        upper[:, columns] = np.minimum(upper[:, columns], x[:, columns] + further_pu)
        return offers._replace(lower=lower, upper=upper)

    def _with_room_on_links(self, offers: LpData, sign: int) -> tuple[Floats, Floats]:
        lower, upper, links = offers.lower, offers.upper, np.flatnonzero(self._model.link_of >= 0)
        if len(links):
            x, lower, upper = self._dispatch.x[:, links], lower.copy(), upper.copy()
            room = sign * ROOM_SHARE * x * (lower[:, links] < upper[:, links])
            lower[:, links] += room * (x < 0)
            upper[:, links] += room * (x > 0)
        return lower, upper

    def _with_room(self, sign: int) -> FlowLimits:
        """In a step with overloads they get more in any case, as its prices would otherwise have no bound."""
        lower, upper, share = self._limits.lower, self._limits.upper, np.array(ROOM_SHARE)
        if sign < 0:
            share = np.where(self._overload.max(axis=0, initial=0.0) > REACHED_PU, share, -share)
        return FlowLimits(lower * (1 - share * np.sign(lower)), upper * (1 + share * np.sign(upper)))

    def _room(self, limits: FlowLimits) -> Floats:
        """By row, how much more it allows with these limits."""
        row, members, share = self._found.lp.members()
        more = capacities(limits, members) - capacities(self._limits, members)
        return np.bincount(row, share * more, len(self._found.lp.limits)).astype(float)

    def _allowed(self, limits: Indices) -> Floats:
        """By row of step, branch, outage and side, how far its flow may pass its capacity."""
        step, branch, outage, _ = limits.T
        return self._overload[branch, step] * (outage != INTACT) / self._factors.remaining(branch, outage)

    def _note_new_rows(self, added_with: FlowLimits) -> None:
        if (first := len(self._capacity)) == len((lp := self._found.lp).limits):
            return
        capacity = lp.capacity - (0.0 if added_with is self._limits else self._room(added_with))
        slack = capacity - lp.values_at(self._dispatch.x, self._dispatch.flow)
        if self._overload.any():
            row, members, share = lp.members()
            slack += np.bincount(row, share * self._allowed(members), len(slack))
        self._capacity = np.append(self._capacity, np.where(slack <= REACHED_PU, capacity, np.inf)[first:])

    def _anew(self, offers: LpData, start: Start | None) -> Generation:
        """A large grid's LP has no rows for most overloads. This one has all those that the dispatch reaches."""
        layout, dispatch, x = self._model.layout, self._dispatch, self._dispatch.x
        lp, is_held = ReachedLp(layout, self._factors, offers, x), (offers.lower < x) & (x < offers.upper)
        lp.add_columns(
            (is_held | layout.is_tied | (start.is_active if start else False)) & (offers.lower < offers.upper)
        )
        slack = dispatch.capacity + self._allowed(dispatch.limits) - dispatch.rows.at(dispatch.flow)
        lp.fix_overloads(self._overload)
        lp.add_limits(dispatch.limits[slack <= REACHED_PU], dispatch.capacity[slack <= REACHED_PU])
        if start:
            lp.start_from(start, np.where(is_new_limit(lp.limits, start.limits[:, :4]), IS_SLACK, BINDS))
        return Generation(lp, layout, self._factors, offers, self._found.check_clock)

    def _result(self, *, is_first_attempt: bool) -> Priced:
        """An island in which nothing can move has no price of its own, and gets 0."""
        lp, factors, x, has_actions = self._found.lp, self._factors, self._dispatch.x, bool(self._model.layout.actions)
        level = lp.duals[: lp.balance_count].reshape(len(x), -1)
        price = np.where(np.abs(level) < lp.penalty / 2, level, 0.0)[:, factors.island]
        if lp.limit_duals.any():
            price += lp.rows.combined(factors, lp.limit_duals, len(x))[:, : price.shape[1]]
        row, members, share = lp.members()
        rows = LimitRows.of(factors, members) if has_actions else lp.rows
        is_tight = (
            np.isfinite(lp.capacity[row]) & (self._overload[members[:, 1], members[:, 0]] == 0) & (not has_actions)
        )
        return Priced(
            price,
            PricedLimits(members, capacities(self._limits, members), -lp.limit_duals[row] * share, rows, is_tight),
            self._found.reduced_costs,
            lp.own_duals(),
            lp.range_price(),
            np.abs(lp.x - x).max(axis=0) > TOLERANCE_PU,
            is_first_attempt,
            lp.start(self._found.reduced_costs) if isinstance(lp, ReachedLp) else None,
        )


class ReachedLp(RestrictedLp):
    def add_broken(self, flow: Floats, overload: Floats | None, limits: FlowLimits, *, is_final: bool) -> bool:
        """It is given all its limits at once."""
        return False

    def start(self, reduced_costs: Floats) -> Start:
        """It holds the columns that are basic, or nearly so."""
        is_basic, is_slack, held = self.basics()
        is_near = self.is_active & (np.abs(reduced_costs) < self.cost_unit)
        limits = np.column_stack([held.limits, held.state])[held.state != IS_SLACK]
        return Start(np.where(is_basic, BASIC, AT_REST), is_basic | is_near, limits, is_slack)


def _without_dominated(offers: LpData, layout: Layout, x: Floats) -> LpData:
    """Of the columns with the same effects, only the cheapest may rise, and only the dearest may fall."""
    cells, column, bounds = (np.arange(len(x))[:, None], layout.same_effects), np.arange(x.shape[1]), []
    is_spared = layout.is_tied | ~layout.is_supply | (np.isinf(offers.lower) & np.isinf(offers.upper))
    for bound, cost in ((offers.lower, -offers.cost), (offers.upper, offers.cost)):
        least, first = np.full(x.shape, np.inf), np.full(x.shape, len(column))
        np.minimum.at(least, cells, cost := np.where(np.isinf(bound) & ~layout.is_tied, cost, np.inf))
        np.minimum.at(first, cells, np.where(cost <= least[cells], column, len(column)))
        bounds.append(np.where(is_spared | (first[cells] == column), bound, x))
    return offers._replace(lower=bounds[0], upper=bounds[1])
