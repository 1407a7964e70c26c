"""The four cases: who sets the price, if anybody, what is solved in which order, and what each party pays."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ....cases.arrays import Flags, Floats
from ....cases.players import available
from ....cases.studies.tso_dso.distribution import KW_PER_MW, content_digest
from ....cases.studies.tso_dso.settings import Case, Product
from ....cases.studies.tso_dso.study import TsoDsoStudy
from ...backends.highs import Search
from ...checks.violation import Violation, largest, tolerated
from ...outcome import Clock, Infeasible, Outcome, PlanOutcome, SolveError, gap_between
from ...tasks import Steps, Task, WorkerCache, one, run_here, together
from .leader import (
    Decision,
    Market,
    check_voltages,
    expand_alone,
    feeder_flow,
    scheduled_day,
    transmission_operator,
    with_existing,
)
from .microgrid import Follower, check_follower
from .prices import best_price, breakpoints, lead_by_kkt

DSO_GAP = 1e-7
"""A DSO's choice is an input to the TSO's problem, and no bound of that would cover a gap in it."""


@dataclass(frozen=True)
class Habits:
    """What each distinct microgrid does by itself, by twin key."""

    alone: dict[str, list[float]]
    baseline_kw: dict[str, list[float]]
    kinks: dict[Product, dict[str, list[float]]]


@dataclass(frozen=True)
class Deal:
    """What the flexible microgrids do, by their positions, and at which prices."""

    market: Market
    schedules: dict[int, list[float]] = field(default_factory=dict)
    prices: dict[int, list[float]] = field(default_factory=dict)

    def net_import_kw(self, study: TsoDsoStudy) -> Floats:
        net_import_kw = self.market.net_import_kw.copy()
        for index, values in self.schedules.items():
            net_import_kw[index] = self.market.follower(study, index).net_import_kw(np.array(values))
        return net_import_kw


def schedule_alone(cache: WorkerCache, index: int) -> tuple[list[float], list[float]]:
    follower = Follower(cache.study, index)
    values = follower.answer(follower.model(), np.zeros(1)).values[:-1]
    return values.tolist(), follower.net_import_kw(values).tolist()


def study_habits(study: TsoDsoStudy) -> Steps[Habits]:
    twins = {each.twin_key: at for at, each in enumerate(study.microgrids) if each.is_flexible}
    found = yield [Task("schedule_alone", schedule_alone, (at,), f"alone-{at}") for at in twins.values()]
    alone, baseline_kw = ({key: each[part] for key, each in zip(twins, found, strict=True)} for part in (0, 1))
    habits = Habits(alone, baseline_kw, {})
    if study.settings.solve.method == "prices":
        for product in dict.fromkeys(product for _, product in study.plans.values() if product):
            market = _market(study, habits, product, np.ones(len(study.microgrids), dtype=bool))
            kinks = yield [
                Task("find_breakpoints", breakpoints, (market, at), f"breakpoints-{product}-{at}")
                for at in twins.values()
            ]
            habits.kinks[product] = dict(zip(twins, kinks, strict=True))
    return habits


def find_plan(
    study: TsoDsoStudy, habits: Habits, case: Case, product: Product | None, may_act: Flags, name: str | None = None
) -> Steps[PlanOutcome]:
    """Under a `name`, the long tasks are kept for a resumed run."""
    clock, settings = Clock(study.settings.solve.time_limit_s), study.settings.solve
    market = _market(study, habits, product, may_act & (case != "no-batteries"))
    if is_tso_led := case == "tso-led" and bool(market.followers):
        try:
            decision = yield from _lead(study, habits, market, settings.gap, name)
        except Infeasible:
            check_voltages(study, market.net_import_kw)  # the likeliest cause, and one that can be named
            raise
        deal = Deal(
            market,
            dict(zip(market.followers, decision.schedules, strict=True)),
            dict.fromkeys(market.followers, decision.prices),
        )
    else:
        if case == "dso-led":
            deal = yield from _led_by_dsos(study, habits, market)
        else:
            deal = Deal(market, {at: habits.alone[study.microgrids[at].twin_key] for at in market.followers})
        check_voltages(study, net_import_kw := deal.net_import_kw(study))
        arguments = Market(net_import_kw, market.followers), Search(settings.gap, clock.left_s)
        # Cases in which the microgrids end up doing the same share this solve.
        keep_as = (
            name and f"expansion-{content_digest([net_import_kw.round(6) + 0.0, market.followers, settings.gap])[-12:]}"
        )
        task = Task("expand_transmission", expand_alone, arguments, keep_as)
        decision = _found(Decision(**(yield from one(task))), "the TSO")
    outcome: PlanOutcome = yield from one(
        Task("settle", settle, (deal, decision.is_built, decision.lower_bound, is_tso_led))
    )
    if (
        gap_between(decision.lower_bound, outcome.total_cost) > 1e-6
        or gap_between(outcome.total_cost, decision.cost) > 1e-6
    ):
        raise SolveError(f"the checked cost {outcome.total_cost:.9g} differs from the solver's {decision.cost:.9g}")
    return replace(
        outcome, total_cost=min(outcome.total_cost, max(decision.cost, outcome.lower_bound)), seconds=clock.elapsed_s
    )


def _market(study: TsoDsoStudy, habits: Habits, product: Product | None, may_act: Flags) -> Market:
    microgrids = study.microgrids
    followers = tuple(at for at, each in enumerate(microgrids) if each.is_flexible and may_act[at])
    drawn_kw = [
        habits.baseline_kw[each.twin_key] if at in followers else each.net_load_kw for at, each in enumerate(microgrids)
    ]
    return Market(np.array(drawn_kw), followers, product)


def _lead(study: TsoDsoStudy, habits: Habits, market: Market, gap: float, name: str | None) -> Steps[Decision]:
    assert market.product is not None
    who = "the TSO" if market.feeder is None else f"the DSO of '{study.feeders[market.feeder].name}'"
    if study.settings.solve.method == "prices":
        return _found((yield from best_price(study, market, habits.kinks[market.product], gap, name)), who)
    search = Search(gap, study.settings.solve.time_limit_s)
    return _found(Decision(**(yield from one(Task("lead_by_kkt", lead_by_kkt, (market, search))))), who)


def _led_by_dsos(study: TsoDsoStudy, habits: Habits, market: Market) -> Steps[Deal]:
    """Equal feeders with equal microgrids are solved once."""
    markets, keys = [], []
    for index, feeder in enumerate(study.feeders):
        own = {at: each for at, each in enumerate(study.microgrids) if each.feeder == index}
        if followers := tuple(at for at in own if at in market.followers):
            markets.append(replace(market, followers=followers, feeder=index))
            parts = [(each.twin_key, each.bus, each.load_kvar, at in followers) for at, each in own.items()]
            keys.append(content_digest([replace(feeder, name="", grid_bus=0, copies=1, buses=()), parts]))
    distinct = dict(zip(keys, markets, strict=True))
    decisions = yield from together([_lead(study, habits, each, DSO_GAP, None) for each in distinct.values()])
    deal = Deal(market)
    for key, own_market in zip(keys, markets, strict=True):
        decision = decisions[list(distinct).index(key)]
        if gap_between(decision.cost, decision.lower_bound) > 100 * DSO_GAP:
            raise SolveError("the time limit ran out before a DSO's price was proved")
        deal.schedules.update(zip(own_market.followers, decision.schedules, strict=True))
        deal.prices.update(dict.fromkeys(own_market.followers, decision.prices))
    return deal


def _found(decision: Decision, who: str) -> Decision:
    if math.isfinite(decision.cost):
        return decision
    if decision.lower_bound == math.inf:
        raise Infeasible(f"{who} has no feasible plan: look at the feeders' voltages and the ratings")
    raise SolveError(f"the time limit ran out before {who} had any plan")


def settle(cache: WorkerCache, deal: Deal, is_built: list[bool], lower_bound: float, tso_pays: bool) -> PlanOutcome:
    """A finished case, checked from the batteries up to the transmission grid."""
    study: TsoDsoStudy = cache.study
    net_import_kw, operator = deal.net_import_kw(study), transmission_operator(cache, deal.market.followers)
    details, violation = _settle_microgrids(study, deal, net_import_kw)
    violation_pu = tolerated(max(violation, check_voltages(study, net_import_kw)))
    day, copies = scheduled_day(study, net_import_kw), np.array([each.copies for each in study.feeders])
    operated = operator.operate(day, study.day, with_existing(operator, is_built))
    imported_mw = (
        np.transpose([feeder_flow(study, at, net_import_kw)[0] for at in range(len(copies))]) * copies / KW_PER_MW
    )
    per_peak_mw = study.day.repeats * KW_PER_MW * (study.settings.prices.peak_per_kw or 0.0)
    measures, investment_cost = operated.measures, float(np.dot(is_built, study.cost_per_year))
    overload_penalty = min(measures.overload_mwh * day.overload_price, measures.penalty)
    details |= {
        "built": np.array(is_built, dtype=float),
        "investment_cost": investment_cost,
        "operating_cost": measures.cost,
        "resource_cost": investment_cost + measures.cost + details["activation_cost"].sum(),
        "tso_payment": details["payment"].sum() * tso_pays,
        "expected_lost_load_cost": measures.lost_mwh * day.lost_load_price,
        "expected_overload_penalty": overload_penalty,
        "expected_give_way_penalty": measures.penalty - overload_penalty if measures.shortfall_mwh else 0.0,
        "shed_a_year": measures.shed_mwh,
        "gave_way_a_year": measures.shortfall_mwh,
        "net_load": (
            day.year.load_mw(study.day.rows) + study.distribution.by_bus(imported_mw, len(study.grid.buses))
        ).T,
        "peak_cost": per_peak_mw * imported_mw.max(axis=0),
        "peak_cost_without_batteries": per_peak_mw * study.distribution.idle_import_mw.max(axis=0),
    }
    built = [
        {"asset": option.name, "what": option.terms.in_words(), "cost_per_year": cost}
        for option, cost, is_own in zip(study.options, study.cost_per_year, is_built, strict=True)
        if is_own
    ]
    total = float(investment_cost + measures.cost + details["tso_payment"] + measures.penalty)
    listed = {name: np.asarray(values).tolist() for name, values in details.items()}
    return PlanOutcome(
        None, total, min(lower_bound, total), max(violation_pu, measures.violation_pu), 0.0, built, listed
    )


def _settle_microgrids(study: TsoDsoStudy, deal: Deal, net_import_kw: Floats) -> tuple[dict[str, Any], Violation]:
    """Money is for a year and all copies, and power for one copy. "bill_alone" has its cost of activation in it."""
    tariffs, window = study.settings.prices, study.is_in_window
    times = np.array([study.day.repeats * study.feeders[each.feeder].copies for each in study.microgrids])
    spot, without_kw = (
        np.array([getattr(each, name) for each in study.microgrids]) for name in ("spot_per_mwh", "net_load_kw")
    )

    def bills(drawn_kw: Floats) -> Floats:
        price = spot + np.where(drawn_kw > 0, tariffs.import_tariff, tariffs.export_bonus)
        return times * study.step_h * np.sum(price * drawn_kw, axis=1) / KW_PER_MW

    level, cost_alone = np.full(spot.shape, np.nan), bills(deal.market.net_import_kw)
    (sold_kw, moved_kw), (payment, activation_cost) = np.zeros((2, *spot.shape)), np.zeros((2, len(spot)))
    prices, violations = np.full((2, len(study.feeders)), np.nan), [largest({})]
    for index, schedule in deal.schedules.items():
        follower = deal.market.follower(study, index)
        values = np.array(schedule)
        paid = np.array(deal.prices.get(index, [0.0]))
        violations.append(check_follower(follower, values, paid))
        if follower.microgrid.battery:
            level[index] = values[follower.alone[0].level[1:]]
        if response := follower.microgrid.demand_response:
            moved_kw[index] = follower.moved_kw(values)
            dropped_mwh = study.step_h * np.maximum(-moved_kw[index], 0.0).sum() / KW_PER_MW
            activation_cost[index] = times[index] * response.activation_cost * dropped_mwh
            cost_alone[index] = times[index] * follower.answer(follower.model(), 0 * paid).objective
        payment[index] = times[index] * follower.payment(values, paid)
        if deal.market.product == "capacity":
            sold_kw[index] = window * (
                study.microgrids[index].capacity_limit_kw - np.maximum(net_import_kw[index], 0.0)
            )
            prices[0, study.microgrids[index].feeder] = paid[0]
        elif deal.market.product == "baseline":
            sold_kw[index] = window * (deal.market.net_import_kw[index] - net_import_kw[index])
            prices[:, study.microgrids[index].feeder] = paid
    return {
        "price": prices[0],
        "export_price": prices[1],
        "flexibility": sold_kw + 0.0,
        "net_import": net_import_kw,
        "battery_power": np.where(np.isnan(level), 0.0, net_import_kw - without_kw - moved_kw),
        "moved_load": moved_kw + 0.0,
        "battery_level": level,
        "payment": payment + 0.0,
        "bill": bills(net_import_kw),
        "activation_cost": activation_cost,
        "bill_alone": cost_alone,
        "bill_without_battery": bills(without_kw),
    }, max(violations)


class CoalitionPlanner:
    """The solver of the study's game: its main case, with only the coalition's microgrids free to act."""

    def __init__(self, cache: WorkerCache, habits: Habits) -> None:
        self._cache, self._habits = cache, habits

    def solve(self, coalition: int, start: bytes | None, part: int = 0) -> Outcome:
        study: TsoDsoStudy = self._cache.study
        may_act = available(study.roster, coalition, len(study.microgrids))
        steps = find_plan(study, self._habits, *next(iter(study.plans.values())), may_act)
        try:
            outcome = run_here(steps, self._cache)
        except SolveError as error:
            return Outcome(coalition, failure=str(error))
        metrics = {"resource-cost": outcome.details["resource_cost"]}
        return outcome.for_coalition(coalition, coalition, study.settings.solve.gap, **metrics)
