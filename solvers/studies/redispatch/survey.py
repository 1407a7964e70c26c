"""One part of a redispatch game, which is a step or a block of them, before it is played: the starting dispatch, the
branches that it overloads, and whether any dispatch keeps all ratings."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....cases.arrays import Floats
from ....cases.economics import default_lost_load_price
from ....cases.network.elements import Network
from ....cases.network.outages import exclusion_line
from ....cases.studies.redispatch import Congestion, RedispatchStudy
from ...backends.engine import Engine
from ...checks.grid import branch_flows_mva, loading_mva
from ...checks.violation import TOLERANCE_PU
from ...conditions import FlowModel, Operation, ratings_mva
from ...modelling import costs, links
from ...modelling.program import Point
from ...operation.opf import OptimalPowerFlow, power_flow
from ...outcome import SolveError
from ...security import factors
from ...security.block import Verified
from ...security.dispatch import Insecure
from .dispatchers import InKernel, explain_failure, step_problem
from .linked import block_problem, block_shortfall_mw, store_power_mw
from .market import clear_market

NOBODY = np.zeros(0, dtype=np.int64)
GIVE_WAY_MARGIN_PU = 1e-6
"""A unit that gives way does so by this much more, so that an interior point method still finds an interior."""


class Flows(NamedTuple):
    """Of a dispatch in the intact grid."""

    leaving_mw: Floats
    """At the from end and at the to end, by branch and step."""
    loading_mva: Floats
    """By branch and step."""
    delivered_mw: Floats
    """By DC line and step."""

    @classmethod
    def of_operation(cls, network: Network, model: FlowModel, state: Operation) -> "Flows":
        voltages = network, model, state.v_pu, state.angle_rad
        delivered_mw = state.dc_line_mw * (1 - network.dc_lines.loss_share)
        return cls(np.real(branch_flows_mva(*voltages)).swapaxes(1, 2), loading_mva(*voltages).T, delivered_mw.T)

    @classmethod
    def of_market(cls, network: Network, market: Verified) -> "Flows":
        flow_mw, delivered_mw = np.split(market.flows.flow_pu * network.base_mva, [len(network.branches)])
        return cls(np.array([flow_mw, -flow_mw]), np.abs(flow_mw), delivered_mw)

    def worst_mva(self, network: Network, kernel: InKernel | None) -> Floats:
        """By branch, its loading in the worst state and step."""
        if kernel is None:
            return self.loading_mva.max(axis=1)
        flow_pu = np.vstack([self.leaving_mw[0], self.delivered_mw]) / network.base_mva
        return kernel.loading_mva(flow_pu, np.arange(len(network.branches)))


class Survey(NamedTuple):
    congestion: Congestion
    flows: Flows
    """Of the starting dispatch."""


def survey(study: RedispatchStudy, model: FlowModel, part: int = 0, engine: Engine | None = None) -> Survey:
    """Raises SolveError with advice if the part has no dispatch."""
    engine = engine or Engine(study.settings.solve)
    if study.plays_blocks:
        return _survey_block(study, part, engine)
    store_mw = store_power_mw(study, part)
    try:
        congestion, flows = _survey_step(study, study.snapshot(part, store_mw), model, engine)
    except SolveError as error:
        if not any(store_mw):
            raise
        advice = 'With congestion.steps = "together" and model = "dc", they are redispatched too.'
        raise SolveError(f"{error}\nThe stores keep the market's schedule here. {advice}") from None
    return Survey(replace(congestion, store_mw=store_mw), flows)


def _survey_block(study: RedispatchStudy, part: int, engine: Engine) -> Survey:
    network, shortfall = study.network, block_shortfall_mw(study, study.parts[part])
    problem = block_problem(study, study.parts[part], shortfall, engine, plain=False)
    kernel, flows = InKernel(study, network, problem, NOBODY), Flows.of_market(network, clear_market(problem).verified)
    rating_mva = ratings_mva(network, emergency=study.uses_emergency_ratings)
    market_cost = kernel.block(rating_mva + np.inf).solve(None).verified.cost / kernel.hours_h
    found = market_cost, *_secure_cost(study, kernel, rating_mva)
    return Survey(_congestion(study, network, flows, kernel, found, shortfall), flows)


def _survey_step(study: RedispatchStudy, network: Network, model: FlowModel, engine: Engine) -> Survey:
    settings, shortfall = study.settings.congestion, list[tuple[int, float]]()
    rating_mva, case_flows = ratings_mva(network, emergency=study.uses_emergency_ratings), None
    if study.has_dispatch and "power-flow" in (settings.players, settings.outside_limit):
        case_flows = Flows.of_operation(network, model, _case_power_flow(network, model))
    opf = OptimalPowerFlow(network, model, NOBODY)
    try:
        intact, _ = opf.solve(engine, rating_mva[0])
    except SolveError as error:
        if not (shortfall := _shortfall_mw(network, model, engine)):
            raise SolveError(explain_failure(network, model, engine, str(error))) from None
        opf = OptimalPowerFlow(network := given_way(network, shortfall), model, NOBODY)
        intact, _ = opf.solve(engine, rating_mva[0])
    given_flows = case_flows if settings.players == "power-flow" else None
    market_cost, flows = _market(study, opf, intact.point, engine, settles_ties=given_flows is None)
    flows = given_flows or flows
    kernel = InKernel(study, network, step_problem(study, network, engine), NOBODY) if study.needs_kernel else None
    secure = _secure_cost(study, kernel, rating_mva) if kernel else (intact.objective, 0.0)
    congestion = _congestion(study, network, flows, kernel, (market_cost, *secure), shortfall)
    if settings.outside_limit == "power-flow":
        lifting, players = case_flows or flows, congestion.branches
        loadings_mva = np.array([lifting.worst_mva(network, each)[players] for each in (None, kernel)])
        lifted_mva = rating_mva[:, players] + np.maximum(loadings_mva - rating_mva[0, players], 0)
        congestion = replace(congestion, lifted_mva=lifted_mva.tolist())
    return Survey(congestion, flows)


def _market(
    study: RedispatchStudy, opf: OptimalPowerFlow, start: Point, engine: Engine, *, settles_ties: bool
) -> tuple[float, Flows]:
    """The cost and the flows of one step's optimum without ratings."""
    network, model = opf.network, opf.model
    if study.trade:
        market = clear_market(step_problem(study, network, engine)).verified
        return market.cost, Flows.of_market(network, market)
    try:
        optimum, _ = opf.solve(engine, np.full(len(network.branches), np.inf), start)
    except SolveError as error:
        raise SolveError(f"the {model.upper()} optimal power flow without branch limits failed: {error}") from None
    if settles_ties and model == "dc" and study.offers_may_tie:
        market, had_choice = clear_market(step_problem(study, network, engine))
        if had_choice:
            return optimum.objective, Flows.of_market(network, market)
    return optimum.objective, Flows.of_operation(network, model, opf.grid.operation(optimum.point.values))


def _congestion(
    study: RedispatchStudy,
    network: Network,
    flows: Flows,
    kernel: InKernel | None,
    found: tuple[float, float, float],
    shortfall_mw: list[tuple[int, float]],
) -> Congestion:
    """`found` are the costs without and with all ratings, and the overload that remains."""
    worst_mva = flows.worst_mva(network, kernel)
    excess_mva = np.maximum(worst_mva - network.branches.rating_mva, 0.0)
    players = np.flatnonzero(excess_mva > TOLERANCE_PU * network.base_mva).tolist()
    players = players if study.listed_players is None else list(study.listed_players)
    export_mw = study.trade.export_mw(network, flows.leaving_mw[0]).mean(axis=1).tolist() if study.trade else []
    by_player = worst_mva[players].tolist(), excess_mva[players].tolist()
    return Congestion(players, *by_player, None, *found, shortfall_mw, export_mw)


def given_way(network: Network, shortfall_mw: Sequence[tuple[int, float]]) -> Network:
    """With these generators' minimum outputs lowered by so much."""
    min_mw = network.generators.p_min_mw.copy()
    for unit, mw in shortfall_mw:
        min_mw[unit] = max(min_mw[unit] - mw - GIVE_WAY_MARGIN_PU * network.base_mva, 0.0)
    return replace(network, generators=replace(network.generators, p_min_mw=min_mw))


def _shortfall_mw(network: Network, model: FlowModel, engine: Engine) -> list[tuple[int, float]]:
    """How far minimum outputs must give way for the intact grid to keep its ratings. Empty if that is no help."""
    min_mw, rating_mva = network.generators.p_min_mw, network.branches.rating_mva
    if not len(units := np.flatnonzero(min_mw > 0)):
        return []
    opf = OptimalPowerFlow(given_way(network, [(unit, np.inf) for unit in units.tolist()]), model, NOBODY)
    short, min_pu = opf.program.variables(units.shape, 0.0), min_mw[units] / network.base_mva
    rows = opf.program.place(links.bounded_sum, lower=min_pu, upper=np.inf, constant=0.0)["sum"]
    opf.program.place(links.term, amount=[short, opf.grid.generator_p[0, units]], factor=1.0, added=rows)
    opf.program.place(costs.linear, amount=short, price=default_lost_load_price(network) * network.base_mva)
    with suppress(SolveError):
        short_pu = opf.solve(engine, rating_mva)[0].point.values[short]
        return [(int(units[at]), short_pu[at] * network.base_mva) for at in np.flatnonzero(short_pu > TOLERANCE_PU)]
    return []


def _case_power_flow(network: Network, model: FlowModel) -> Operation:
    try:
        return power_flow(network, model)
    except SolveError as error:
        raise SolveError(
            f'{error}. Find the players with congestion.players = "unconstrained-opf", or list their rows, '
            'and use congestion.outside_limit = "removed": neither needs a power flow'
        ) from None


def _secure_cost(study: RedispatchStudy, secured: InKernel, rating_mva: Floats) -> tuple[float, float]:
    """With the sum of the overloads that remain, in MW."""
    try:
        solved = secured.block(rating_mva).solve(None)
    except Insecure as error:
        outages = [study.outages[at] for at in np.unique(error.limits[:, 2]) if at != factors.INTACT]
        if not outages:
            within = " within the capacities of [market]" if study.trade else ""
            raise SolveError(f"the DC case is infeasible{within}: {error.in_words(study.network, ())}") from None
        raise SolveError(
            f"{error.in_words(study.network, study.outages)}\nTo play the game without these outages, paste this line "
            f"under [security]:\n{exclusion_line(study.network, outages, study.settings.security)}"
        ) from None
    return solved.verified.cost / secured.hours_h, solved.penalty / secured.hours_h / (study.overload_price or 1.0)
