"""One block with some projects built: its dispatch, the check of that, and what it says of the other projects.

Where overloads after an outage only cost a penalty, that penalty must not make the intact grid shed load, nor make
units fall short of their least outputs. So both are capped at what the dispatch without outages needs.

The check prices the dispatch and runs its power flows without the LP and without its factors.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...cases.arrays import Array, Flags, Floats
from ...cases.network.costs import cost_at
from ..backends.engine import Engine
from ..backends.highs import usual_cost
from ..checks.dc_power_flow import CheckedFlows, Corrected, CorrectedFlows, Driven, fixed_injection_mw
from ..checks.grid import summed_by_bus
from ..checks.violation import Violation, largest, outside, tolerated
from ..conditions import FlowLimits
from ..outcome import SolveError, resolution
from ..projects.equations import Effects, Setpoints
from .block_model import BlockModel, Schedule, Topology, energy_factors
from .corrective import Corrections
from .dispatch import MAX_DENSE_LIMITS, Dispatch, Generation, Insecure, first_start, optimised, secure_dispatch
from .factors import TOLERANCE_PU
from .layout import Cap, LpData, Start
from .prediction import Prediction
from .prices import Priced, PricingRun
from .system import Chords, Hours, PowerSystem
from .ties import OPPOSITE, TRACE, Rule, break_ties


class Verified(NamedTuple):
    schedule: Schedule
    effects: Effects
    cost: float
    """Of supply, of the projects' activation and of the load that is shed. No penalty is in it."""
    violation_pu: float
    flows: CheckedFlows


def verify(
    hours: Hours,
    model: BlockModel,
    topology: Topology,
    size: Floats,
    schedule: Schedule,
    limits: FlowLimits,
    overload_pu: Floats | None,
    corrections: Corrections | None = None,
) -> Verified:
    """Raises SolveError if the dispatch breaks any constraint, or overloads a branch by more than `overload_pu`."""
    system, grid, (power_mw, shed_mw, setpoints) = model.system, model.system.grid, schedule
    output_mw, link_mw = power_mw[:, : len(system.unit_bus)], power_mw[:, len(system.unit_bus) :]
    effects = model.portfolio.check(size[system.devices], setpoints)
    injection_mw = fixed_injection_mw(grid, hours.load_mw - shed_mw, link_mw) + effects.injection_mva.real
    injection_mw += summed_by_bus(grid, system.unit_bus, output_mw)
    delivered_mw = deliveries_mw(system, link_mw, setpoints)
    corrected, acted_pu = None, 0.0
    if corrections:
        others_mw = injection_mw - effects.injection_mva.real
        corrected, acted_pu = _corrected(model, size, schedule, corrections, others_mw)
    flows = topology.power_flows.check(injection_mw, effects.steer_rad, delivered_mw, limits, overload_pu, corrected)
    min_mw = hours.min_mw
    if len(model.yielding):
        min_mw = min_mw.copy()
        min_mw[:, model.yielding] = np.minimum(min_mw[:, model.yielding], 0.0)
    excesses_mw = {
        "the limit of a unit or a DC line": outside(power_mw, min_mw, hours.max_mw),
        "a limit on shedding": _shedding_excess_mw(model, hours.load_mw, shed_mw, setpoints),
    }
    if system.links_steps:
        excesses_mw |= _excesses_over_time_mw(system, hours, schedule)
    own = largest({name: excess / grid.base_mva for name, excess in excesses_mw.items()} | effects.excess_pu)
    own = max(own, Violation(acted_pu, "a project's limit after corrective action"))
    cost = float(_cost_per_h(system, hours, schedule, effects) @ hours.weight_h[:, 0])
    return Verified(schedule, effects, cost, tolerated(max(own, flows.violation)), flows)


def _corrected(
    model: BlockModel, size: Floats, schedule: Schedule, corrections: Corrections, others_mw: Floats
) -> tuple[Corrected, float]:
    """With the largest excess of a project's own limits. `others_mw` is what all else injects, by step and bus."""
    system, excess_pu, resting, acted = model.system, 0.0, None, list[Floats]()
    for is_own, own in model.corrected(schedule.setpoints, corrections):
        effects = model.portfolio.check(size[system.devices], own)
        delivered_mw = deliveries_mw(system, schedule.power_mw[:, len(system.unit_bus) :], own)
        state = Driven(others_mw + effects.injection_mva.real, effects.steer_rad, delivered_mw)
        if resting is None:
            resting, acted = state, [each[corrections.step] for each in state]
        for by_state, by_step in zip(acted, state, strict=True):
            by_state[is_own] = by_step[corrections.step[is_own]]
        excess_pu = max(excess_pu, largest(effects.excess_pu).size_pu)
    assert resting is not None
    return Corrected(resting, corrections.step, corrections.outage, Driven(*acted)), excess_pu


def deliveries_mw(system: PowerSystem, link_mw: Floats, setpoints: Setpoints) -> Floats:
    delivered_mw = link_mw * (1 - system.grid.dc_lines.loss_share)
    if not len(system.new_links):
        return delivered_mw
    at, terms = (
        np.searchsorted(system.devices, system.new_links),
        [system.projects[at].terms for at in system.new_links],
    )
    new_pu = (setpoints["forward"] - setpoints["backward"])[:, at] * [1 - each.loss_share for each in terms]
    if "correction" in setpoints:
        new_pu = np.where([each.corrective for each in terms], setpoints["correction"][:, at], new_pu)
    return np.hstack([delivered_mw, new_pu * system.grid.base_mva])


def _shedding_excess_mw(model: BlockModel, load_mw: Floats, shed_mw: Floats, setpoints: Setpoints) -> Floats:
    grid, max_mw = model.system.grid, np.maximum(load_mw, 0) * model.system.may_shed
    if len(model.relieving):
        max_mw -= summed_by_bus(grid, model.relieving_bus, setpoints["given"][:, model.relieving]) * grid.base_mva
    return outside(shed_mw, np.minimum(load_mw, 0), max_mw)


def _excesses_over_time_mw(system: PowerSystem, hours: Hours, schedule: Schedule) -> dict[str, Floats]:
    grid, found, (down_mw, up_mw) = system.grid, {}, system.ramps_mw
    if len(own := system.existing_stores):
        found["a store's inflow"] = outside(schedule.setpoints["inflow"][:, own] * grid.base_mva, 0.0, hours.inflow_mw)
        if hours.level_mwh is not None:
            found["a store's level"] = outside(schedule.setpoints["energy"][:, own] * grid.base_mva, *hours.level_mwh)
    if len(ramped := np.flatnonzero(np.isfinite(down_mw) | np.isfinite(up_mw))):
        found["a ramp limit"] = outside(np.diff(schedule.power_mw[:, ramped], axis=0), -down_mw[ramped], up_mw[ramped])
    if hours.energy_h is not None:
        factors = energy_factors(system, hours.energy_limits)
        bounds = np.array([(each.lower, each.upper) for each in hours.energy_limits]).T
        per_mw = np.maximum(abs(factors).sum(axis=1), 1e-9) * hours.energy_h.sum()
        found["an energy limit"] = outside(factors @ (hours.energy_h @ schedule.power_mw), *bounds) / per_mw
    return found


def _cost_per_h(system: PowerSystem, hours: Hours, schedule: Schedule, effects: Effects) -> Floats:
    cost = effects.cost_per_h + hours.fixed_cost_per_h + (schedule.power_mw * hours.price).sum(axis=1)
    if len(curved := np.flatnonzero(system.costs.is_curved & hours.keeps_curve)):
        cost += cost_at(system.costs.curve[curved], schedule.power_mw[:, curved]).sum(axis=1)
    return cost + (schedule.shed_mw * hours.shed_price).sum(axis=1)


UNUSED_SHARE = 1e-7
NOISE_SHARE = 1e-8
"""Of the usual cost. A smaller gain at some shadow prices is their rounding."""
GAP_SHARE = 0.1
"""Of the resolution of the objective, how large the duality gap of curved costs may stay."""
MAX_REFINEMENTS = 60
MAX_PREDICTIONS = 3
PRICING, WITHOUT_PRICES = "pricing_", "zones.gains and hourly.keep both false,"


class StageStart(NamedTuple):
    lp: Start
    chords: Chords | None
    pricing: Start | None = None

    @classmethod
    def joined(cls, starts: Sequence["StageStart | None"]) -> "StageStart | None":
        """A block's start from those of its ranges of steps, in their order. None if a range has none."""
        if len(known := [each for each in starts if each]) < len(starts):
            return None
        chords = [each.chords for each in known if each.chords]
        joined = Chords._make(map(np.vstack, zip(*chords, strict=True))) if chords else None
        return cls(Start.joined([each.lp for each in known]), joined)

    def to_arrays(self) -> dict[str, Array]:
        pricing = {PRICING + name: each for name, each in self.pricing.to_arrays().items()} if self.pricing else {}
        return self.lp.to_arrays() | pricing | (self.chords._asdict() if self.chords else {})

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "StageStart":
        chords = Chords._make(arrays[name] for name in Chords._fields) if "centre_mw" in arrays else None
        pricing = {name.removeprefix(PRICING): each for name, each in arrays.items() if name.startswith(PRICING)}
        return cls(Start.from_arrays(arrays), chords, Start.from_arrays(pricing) if pricing else None)


class Stage(NamedTuple):
    """One LP and its optimum."""

    dispatch: Dispatch
    offers: LpData
    chords: Chords | None

    @property
    def start(self) -> StageStart:
        return StageStart(self.dispatch.start, self.chords)


class Solved(NamedTuple):
    secure: Stage
    intact: Stage | None
    """The dispatch without outages, if the secure one depends on it."""
    verified: Verified
    penalty: float
    """Of overloads, and of falling short of least outputs."""
    priced: Priced | None = None


@dataclass(frozen=True)
class BlockProblem:
    hours: Hours
    model: BlockModel
    topology: Topology
    size: Floats
    """By project. A topological one is 0 or 1."""
    limits: FlowLimits
    engine: Engine
    plain: bool = False
    nudge: Floats | None = None
    """By step and column, a cost that only the LP sees."""
    is_sampled: bool = False
    """Whether corrective actions are sought in a few steps only. The cost may then be a mere lower bound."""
    rule: Rule | None = None
    """If there is one, it chooses among equally cheap dispatches, and the dispatch is priced."""

    @cached_property
    def is_built(self) -> Flags:
        return self.size > 0

    @property
    def is_capped(self) -> bool:
        """Whether shedding and the shortfall of least outputs are capped at what the intact grid needs."""
        is_soft = self.hours.overload_price is not None and self.topology.is_secured.any()
        return bool(is_soft and len(self.model.shed) + len(self.model.shortfall))

    def solve(self, start: StageStart | None, intact_start: StageStart | None = None) -> Solved:
        """If the solve from a start fails, a cold one follows. Raises Insecure if no dispatch keeps the hard limits."""
        return self._checked(lambda own: self._stages(own, intact_start if own else None), start)

    def solve_within(self, start: StageStart | None, allowed: Floats | None) -> Solved:
        """Likewise, with caps as `resorts` gives them, or with none, in place of those that the intact grid sets."""
        return self._checked(lambda own: (*self._optimum(self.limits, own, allowed), None), start)

    def _checked(
        self, stages: Callable[[StageStart | None], tuple[Stage, Generation, Stage | None]], start: StageStart | None
    ) -> Solved:
        try:
            secure, found, intact = stages(start)
            dispatch, is_barred = secure.dispatch, self.is_capped and not intact
            priced = self._priced(secure, found, start.pricing if start else None, is_barred=is_barred)
            checked = self.verified(secure.offers, dispatch.x, dispatch.overload, dispatch.corrections)
            return Solved(secure, intact, *checked, priced)
        except Insecure:
            raise
        except SolveError:
            if start is None:
                raise
            return self._checked(stages, None)

    def _priced(self, stage: Stage, found: Generation, start: Start | None, *, is_barred: bool) -> Priced | None:
        """If shedding `is_barred`, the stage's own offers may not say so."""
        if not self.rule:
            return None
        model, hours, (dispatch, offers, _), before = self.model, self.hours, stage, found.iterations
        offers = offers._replace(cost=offers.cost.copy(), upper=offers.upper.copy(), lower=offers.lower.copy())
        offers.cost[:, model.shortfall] -= hours.give_way_price * hours.weight_h * model.system.grid.base_mva
        for side in (offers.lower, offers.upper) if is_barred else ():
            side[:, model.shed] *= offers.cost[:, model.shed] == 0
        if self.rule is OPPOSITE:  # the highest prices are those of lost load
            could_shed = (hours.load_mw[:, model.loaded] > 0) & (dispatch.reduced_costs[:, model.shed] > 0)
            offers.upper[:, model.shed] += could_shed
        try:
            priced = PricingRun(found, dispatch, model, self.topology, self.limits).priced(offers, self.rule, start)
        except SolveError as error:
            raise SolveError(f"the pricing run failed ({error}); with {WITHOUT_PRICES} there is none") from None
        self.engine.iterations += found.iterations - before
        return priced

    def verified(
        self, offers: LpData, x: Floats, overload: Floats | None, corrections: Corrections | None = None
    ) -> tuple[Verified, float]:
        """With the penalty. Raises SolveError unless the independent check agrees with the LP."""
        model, hours = self.model, self.hours
        limits = self.limits
        if corrections and not corrections.is_complete:
            limits, corrections = limits.intact_only(), None
        verified = verify(hours, model, self.topology, self.size, model.schedule(x), limits, overload, corrections)
        penalty = 0.0
        if len(model.shortfall):
            short_mwh = hours.weight_h[:, 0] @ x[:, model.shortfall].sum(axis=1) * model.system.grid.base_mva
            penalty += hours.give_way_price * short_mwh
        if self.nudge is None and not model.system.costs.is_curved.any():
            terms, fixed = offers.cost * x, np.sum(hours.fixed_cost_per_h * hours.weight_h[:, 0])
            slack = resolution(np.abs(terms).sum()) + 2e-6 * np.abs(terms[:, model.shed]).sum()
            if abs(verified.cost + penalty - terms.sum() - fixed) > slack:
                raise SolveError("the solver's answer fails the independent check: its cost is not what it says")
        if overload is not None and offers.overload_cost is not None:
            penalty += overload.sum(axis=0) @ offers.overload_cost
        return verified, float(penalty)

    def priced_in_money(self, solved: Solved) -> Dispatch:
        """The same dispatch, with shadow prices in which neither the penalty on overloads nor the rule has a part."""
        dispatch, offers, _ = solved.secure
        if not self.rule and (dispatch.overload is None or not dispatch.overload.any()):
            return dispatch
        problem = self.model.layout, self.topology.factors, offers, self.limits, dispatch.start, self.engine.check_clock
        return secure_dispatch(*problem, prices_overloads=False)

    def prices_per_mwh(self, solved: Solved) -> Floats:
        """By step and bus, of a problem with a `rule`. They are 0 in a step that counts for nothing."""
        assert solved.priced
        per_pu = self.hours.weight_h * self.model.system.grid.base_mva
        return solved.priced.bus_price / np.where(per_pu > 0, per_pu, np.inf) + 0.0

    def used_share(self, solved: Solved) -> Floats:
        """By project, how much of it the solution needs."""
        share = self.used_by(solved.secure, solved.verified.flows.corrected, is_intact=False)
        return np.maximum(share, self.used_by(solved.intact, None, is_intact=True)) if solved.intact else share

    def bears_on_prices(self, solved: Solved, used_share: Floats, gains: Floats) -> Flags:
        """By project, whether building it, or not building it, might change the chosen dispatch or its prices."""
        model, system, priced = self.model, self.model.system, solved.priced
        if not priced:
            return np.zeros(len(self.size), dtype=bool)
        own = self.topology.gains(self.is_built, self.hours, priced.limits, None, keeps_bus_prices=True)
        by_ranges = model.savings(priced.reduced_costs, priced.range_price).sum(axis=0)
        own[system.devices] += by_ranges + model.row_savings(priced.own_duals)
        noise = NOISE_SHARE * usual_cost(solved.secure.offers.cost[0])
        is_needed = (used_share > 0) | bool(model.layout.actions)
        is_needed[system.devices[model.device_of[priced.is_moved & (model.device_of >= 0)]]] = True
        could_gain = (own > noise) | (gains > TRACE * noise * 100)
        return np.where(self.is_built, is_needed, could_gain) | (not priced.is_first_attempt)

    def used_by(self, stage: Stage, corrected: CorrectedFlows | None, *, is_intact: bool) -> Floats:
        """The same for one stage."""
        model, system, dispatch = self.model, self.model.system, stage.dispatch
        share = self.topology.used_share(self.is_built, self.hours, dispatch.flow, corrected, intact=is_intact)
        states = [setpoints := model.portfolio.setpoints(model.table.in_program(dispatch.x))]
        if dispatch.corrections:
            states += [each for _, each in model.corrected(setpoints, dispatch.corrections)]
        needed = [model.portfolio.needed_size(self.size[system.devices], each, np.zeros(0)) for each in states]
        share[system.devices] = np.concatenate(needed).max(axis=0)
        is_noise = share <= UNUSED_SHARE
        if self.rule:  # a limit that is just reached may have a price
            is_noise &= np.bincount(system.devices, minlength=len(share)) > 0
        return np.where(system.is_topological, self.is_built, share * ~is_noise)

    def gains(self, solved: Solved) -> Floats:
        """By project, what it would save at the solution's shadow prices."""
        gains = np.zeros(len(self.is_built))
        for dispatch, offers, _ in filter(None, (solved.secure, solved.intact)):
            gains += self.topology.gains(self.is_built, self.hours, dispatch.priced_limits, offers.overload_cost)
            by_ranges = self.model.savings(dispatch.reduced_costs, dispatch.range_price).sum(axis=0)
            gains[self.model.system.devices] += np.maximum(by_ranges + self.model.row_savings(dispatch.own_duals), 0.0)
        return gains

    def _stages(
        self, start: StageStart | None, intact_start: StageStart | None
    ) -> tuple[Stage, Generation, Stage | None]:
        """The secure dispatch, the loop that holds its LP, and the dispatch without outages if that matters."""
        model = self.model
        if not self.is_capped:
            return *self._optimum(self.limits, start), None
        if start is not None and intact_start is None:
            secure, found = self._optimum(self.limits, start)
            if not self.resorts(secure).any():
                return secure, found, None
            intact_start = start = secure.start
        intact, _ = self._optimum(self.limits.intact_only(), intact_start, is_rough=True)
        is_large = bool(self.topology.factors.equations)
        secure, found = self._optimum(
            self.limits, start or (None if is_large else intact.start), allowed := self.resorts(intact)
        )
        columns, (dispatch, offers, _) = np.append(model.shed, model.shortfall), secure
        would_resort = dispatch.reduced_costs[:, columns] * np.sign(offers.cost[:, columns]) < 0
        return secure, found, intact if allowed.any() or would_resort.any() else None

    def resorts(self, stage: Stage) -> Floats:
        """By step, the priced load that is shed, and then the shortfall of least outputs."""
        x, cost = stage.dispatch.x, stage.offers.cost
        found = [
            (np.abs(x[:, own]) * (cost[:, own] != 0)).sum(axis=1) for own in (self.model.shed, self.model.shortfall)
        ]
        return np.where(np.greater(found, TOLERANCE_PU), found, 0.0)

    def _offers(self, chords: Chords | None, allowed: Floats | None = None) -> LpData:
        """With no more shedding and shortfall than is `allowed`: in each step, or over all if they are linked."""
        offers, caps = self.model.offers(self.hours, self.size, chords), []
        if allowed is not None:
            weight, width = self.hours.weight_h[:, 0] / self.hours.weight_h.max(), offers.cost.shape[1]
            for columns, amount in zip((self.model.shed, self.model.shortfall), allowed, strict=True):
                groups = np.flatnonzero(amount)[:, None]
                if self.model.system.links_steps and len(groups):
                    groups = np.arange(len(amount))[None]
                sign = np.sign(offers.cost[:, columns])
                is_barred = (sign != 0) & ~np.isin(np.arange(len(amount)), groups)[:, None]
                for side in (offers.lower, offers.upper):
                    side[:, columns] *= ~is_barred
                for steps in groups:
                    share = weight[steps] if len(steps) > 1 else np.ones(1)
                    cells, factors = steps[:, None] * width + columns, share[:, None] * sign[steps]
                    caps.append(Cap(cells.ravel(), factors.ravel(), share @ amount[steps]))
        if self.nudge is not None:
            offers.cost[:] += self.nudge
        return offers._replace(caps=tuple(caps))

    def _predicted(self, limits: FlowLimits, start: StageStart, allowed: Floats | None, max_rows: float) -> StageStart:
        """A start at the optimum of a large block, with fine chords round it. Raises SolveError if it finds none."""
        model, (known, chords, _), offers = self.model, start, self._offers(None, allowed)
        curvature, is_held = model.bend(self.hours, offers, chords), np.ones(offers.cost.shape, dtype=bool)
        is_held[:, model.shed] = known.is_active[:, model.shed]
        known = known._replace(is_active=is_held)
        prediction = Prediction(model.layout, self.topology.factors, offers, curvature, limits, known)
        found = prediction.optimum(self.engine.check_clock, max_rows)
        if not chords:
            return StageStart(found, None)
        at, base_mva = model.offered[model.segments.chord_columns], model.system.grid.base_mva
        x, is_between = prediction.x[:, at[:, 0]], found.is_active[:, at[:, 0]]
        found = model.segments.recentred(found, model.offered, is_between, x >= offers.upper[:, at[:, 0]], reach=1)
        # A unit's gap is at most its curvature times the square of half of its nearest chord.
        gap = self._allowed_gap(offers, prediction.x) / x.size
        spacing = 3 * np.sqrt(gap / np.maximum(curvature[:, at[:, 0]], 1e-9))
        return StageStart(found, Chords(x * base_mva, spacing * base_mva))

    def _large_start(self, limits: FlowLimits, start: StageStart | None, allowed: Floats | None) -> StageStart:
        """The prediction from `start` if that is near enough, or else from a first start, or else that one itself."""
        if start:
            with suppress(SolveError):
                return self._predicted(limits, start, allowed, MAX_DENSE_LIMITS)
        model, chords = self.model, self.model.segments.first_chords(self.hours.min_mw, self.hours.max_mw)
        problem = model.layout, self.topology.factors, self._offers(chords, allowed), limits, self.engine.check_clock
        start = StageStart(first_start(*problem), chords)
        with suppress(SolveError):
            start = self._predicted(limits, start, allowed, np.inf)
        return start

    def _allowed_gap(self, offers: LpData, x: Floats) -> float:
        return float(GAP_SHARE * resolution(np.abs(offers.cost * x)[:, self.model.offered].sum()))

    def _optimum(
        self, limits: FlowLimits, start: StageStart | None, allowed: Floats | None = None, *, is_rough: bool = False
    ) -> tuple[Stage, Generation]:
        """If it `is_rough`, ties stay, and curved costs are refined only where something is shed or falls short."""
        rule = None if is_rough else self.rule
        model, hours, segments = self.model, self.hours, self.model.segments
        lp_start, chords = start[:2] if start else (None, segments.first_chords(hours.min_mw, hours.max_mw))
        predicts = self.topology.factors.equations and not (self.plain or model.layout.actions)
        for count in range(MAX_REFINEMENTS):
            if predicts and count == is_rough:
                lp_start, chords, _ = self._large_start(limits, lp_start and StageStart(lp_start, chords), allowed)
            elif predicts and lp_start and is_rough < count < MAX_PREDICTIONS:
                with suppress(SolveError):
                    lp_start, chords, _ = self._predicted(limits, StageStart(lp_start, chords), allowed, np.inf)
            offers = self._offers(chords, allowed)
            problem = model.layout, self.topology.factors, offers, limits, lp_start, self.engine.check_clock
            found = optimised(*problem, holds_all_columns=self.plain, is_sampled=self.is_sampled)
            if rule and chords is None:
                break_ties(found, model, offers, limits, rule)
            self.engine.iterations += (dispatch := found.dispatch(limits)).iterations
            stage = Stage(dispatch, offers, chords)
            if chords is None or (is_rough and not self.resorts(stage).any()):
                return stage, found
            owner, power_mw = segments.chord_columns[:, 0], model.power_mw(dispatch.x)
            per_pu, first = hours.weight_h * model.system.grid.base_mva, model.offered[owner]
            paid = offers.cost[:, first] - dispatch.reduced_costs[:, first]
            paid -= 0.0 if self.nudge is None else self.nudge[:, first]
            curve_price = paid / np.maximum(per_pu, 1e-300) - hours.price[:, owner]
            chords, gap = segments.refined(chords, power_mw, curve_price, hours.min_mw, hours.max_mw)
            gap *= hours.weight_h * np.broadcast_to(hours.keeps_curve, power_mw.shape[1])[owner]
            if gap.sum() <= self._allowed_gap(offers, dispatch.x):
                if rule:
                    break_ties(found, model, offers, limits, rule)
                    self.engine.iterations += found.iterations - dispatch.iterations
                    stage = Stage(found.dispatch(limits), offers, chords)
                return stage, found
            is_at_top = power_mw[:, owner] >= hours.max_mw[:, owner] - 1e-9
            lp_start = segments.recentred(dispatch.start, model.offered, gap > 0, is_at_top)
        raise SolveError("the approximation of the curved costs does not converge")
