"""The four cases: who sets the price, if anybody, and what is solved in which order."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ....cases.arrays import Flags, Floats
from ....cases.studies.tso_dso.distribution import content_digest
from ....cases.studies.tso_dso.settings import Case, Product
from ....cases.studies.tso_dso.study import TsoDsoStudy
from ...backends.highs import Search
from ...outcome import Clock, Infeasible, Outcome, PlanOutcome, SolveError, gap_between
from ...tasks import Steps, Task, WorkerCache, one, run_here, together
from .kkt import lead_by_kkt
from .leader import Decision, Market, least_giving_way
from .microgrid import Follower
from .prices import best_price, breakpoints, expand_alone
from .settlement import Deal, settle
from .verification import check_voltages

DSO_GAP = 1e-7
"""A DSO's choice is an input to the TSO's problem, and no bound of that would cover a gap in it."""


@dataclass(frozen=True)
class Habits:
    """What each distinct microgrid does by itself, by twin key."""

    alone: dict[str, list[float]]
    baseline_kw: dict[str, list[float]]
    kinks: dict[Product, dict[str, list[float]]]


def schedule_alone(cache: WorkerCache, index: int) -> tuple[list[float], list[float]]:
    follower = Follower(cache.study, index)
    values = follower.answer(follower.model(), np.zeros(1)).values[:-1]
    return values.tolist(), follower.net_import_kw(values).tolist()


def study_habits(study: TsoDsoStudy) -> Steps[Habits]:
    twins = {each.twin_key: at for at, each in enumerate(study.day.microgrids) if each.battery}
    found = yield [Task("schedule_alone", schedule_alone, (at,), f"alone-{at}") for at in twins.values()]
    alone, baseline_kw = ({key: each[part] for key, each in zip(twins, found, strict=True)} for part in (0, 1))
    habits = Habits(alone, baseline_kw, {})
    if study.settings.solve.method == "prices":
        for product in dict.fromkeys(product for _, product in study.plans.values() if product):
            market = _market(study, habits, product, np.ones(len(study.day.microgrids), dtype=bool))
            kinks = yield [
                Task("find_breakpoints", breakpoints, (market, at), f"breakpoints-{product}-{at}")
                for at in twins.values()
            ]
            habits.kinks[product] = dict(zip(twins, kinks, strict=True))
    return habits


def find_plan(
    study: TsoDsoStudy, habits: Habits, case: Case, product: Product | None, has_battery: Flags, name: str | None = None
) -> Steps[PlanOutcome]:
    """Under a `name`, the long tasks are kept for a resumed run."""
    clock, settings = Clock(study.settings.solve.time_limit_s), study.settings.solve
    market = _market(study, habits, product, has_battery & (case != "no-batteries"))
    if is_tso_led := case == "tso-led" and bool(market.followers):
        market = replace(market, give_way_mw=(yield from _giving_way(study, market.net_import_kw)))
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
            deal = Deal(market, {at: habits.alone[study.day.microgrids[at].twin_key] for at in market.followers})
        check_voltages(study, net_import_kw := deal.net_import_kw(study))
        give_way_mw = yield from _giving_way(study, net_import_kw)
        deal = replace(deal, market=replace(market, give_way_mw=give_way_mw))
        arguments = Market(net_import_kw, give_way_mw=give_way_mw), Search(settings.gap, clock.left_s)
        # Cases in which the microgrids end up doing the same share this solve.
        keep_as = name and f"lines-{content_digest([net_import_kw.round(6) + 0.0, settings.gap])[-12:]}"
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


def _giving_way(study: TsoDsoStudy, net_import_kw: Floats) -> Steps[Floats | None]:
    if not study.units.must_run_mw.any():
        return None
    return (yield from one(Task("hold_least_outputs", least_giving_way, (net_import_kw,))))


def _market(study: TsoDsoStudy, habits: Habits, product: Product | None, has_battery: Flags) -> Market:
    microgrids = study.day.microgrids
    followers = tuple(at for at, each in enumerate(microgrids) if each.battery and has_battery[at])
    drawn_kw = [
        habits.baseline_kw[each.twin_key] if at in followers else each.net_load_kw for at, each in enumerate(microgrids)
    ]
    return Market(np.array(drawn_kw), followers, product)


def _lead(study: TsoDsoStudy, habits: Habits, market: Market, gap: float, name: str | None) -> Steps[Decision]:
    assert market.product is not None
    who = "the TSO" if market.feeder is None else f"the DSO of '{study.day.feeders[market.feeder].name}'"
    if study.settings.solve.method == "prices":
        return _found((yield from best_price(study, market, habits.kinks[market.product], gap, name)), who)
    search = Search(gap, study.settings.solve.time_limit_s)
    return _found(Decision(**(yield from one(Task("lead_by_kkt", lead_by_kkt, (market, search))))), who)


def _led_by_dsos(study: TsoDsoStudy, habits: Habits, market: Market) -> Steps[Deal]:
    """Equal feeders with equal microgrids are solved once."""
    markets, keys = [], []
    for index, feeder in enumerate(study.day.feeders):
        own = {at: each for at, each in enumerate(study.day.microgrids) if each.feeder == index}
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


class CoalitionPlanner:
    """The solver of the study's game: its main case, with only the coalition's batteries."""

    def __init__(self, cache: WorkerCache, habits: Habits) -> None:
        self._study: TsoDsoStudy = cache.study
        self._habits = habits

    def solve(self, coalition: int, start: Floats | None, part: int = 0) -> Outcome:
        study = self._study
        steps = find_plan(study, self._habits, *next(iter(study.plans.values())), study.roster.available(coalition))
        try:
            outcome = run_here(steps, WorkerCache(study))
        except SolveError as error:
            return Outcome(coalition, failure=str(error))
        metrics = {"resource-cost": outcome.details["resource_cost"]}
        return outcome.for_coalition(coalition, coalition, study.settings.solve.gap, **metrics)
