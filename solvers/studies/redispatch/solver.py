"""One part of a redispatch game, which is a step or a block of them: whether it can be played and by whom, each
coalition's cost, and one coalition in full."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ....cases.arrays import Floats
from ....cases.economics import default_lost_load_price
from ....cases.network.elements import Network
from ....cases.network.outages import exclusion_line
from ....cases.studies.redispatch import Congestion, RedispatchStudy
from ...backends.engine import Engine, other_starts
from ...checks.grid import branch_flows_mva, loading_mva
from ...checks.violation import TOLERANCE_PU
from ...conditions import FlowModel, Operation, ratings_mva
from ...modelling import costs, links
from ...modelling.program import Solution
from ...modelling.warm_start import WarmStart
from ...operation.opf import OptimalPowerFlow, power_flow
from ...outcome import Outcome, SolveError, mask_of, members_of
from ...security import factors
from ...security.dispatch import Insecure
from ...security.ties import USUAL
from ...security.views import step_views
from ...views import INTACT, Inspection, ShadowPrices, StateView
from .dispatchers import SLACK_SHARE, Dispatcher, InKernel, dispatcher_for, explain_failure, step_problem
from .linked import block_problem, block_shortfall_mw, store_power_mw

NOBODY = np.zeros(0, dtype=np.int64)
GIVE_WAY_MARGIN_PU = 1e-6
"""A unit that gives way does so by this much more, so that an interior point method still finds an interior."""


def find_congestion(
    study: RedispatchStudy, model: FlowModel, part: int = 0, engine: Engine | None = None
) -> Congestion:
    """Raises SolveError with advice if the part has no dispatch."""
    engine = engine or Engine(study.settings.solve)
    if study.plays_blocks:
        return _congestion_of_block(study, part, engine)
    store_mw = store_power_mw(study, part)
    try:
        return replace(_congestion_of_step(study, study.snapshot(part, store_mw), model, engine), store_mw=store_mw)
    except SolveError as error:
        if not any(store_mw):
            raise
        advice = 'With congestion.steps = "together" and model = "dc", they are redispatched too.'
        raise SolveError(f"{error}\nThe stores keep the market's schedule here. {advice}") from None


def _congestion_of_block(study: RedispatchStudy, part: int, engine: Engine) -> Congestion:
    network, shortfall = study.network, block_shortfall_mw(study, study.parts[part])
    kernel = InKernel(study, network, block_problem(study, study.parts[part], shortfall, engine, plain=False), NOBODY)
    rating_mva = ratings_mva(network, emergency=study.uses_emergency_ratings)
    market = kernel.block(rating_mva + np.inf).solve(None).verified
    found_mva = kernel.loading_mva(market.flows.flow_pu, np.arange(len(network.branches)))
    players, (cost, overload_mw) = _players(study, network, found_mva), _secure_cost(study, kernel, rating_mva)
    loading = found_mva[players].tolist()
    return Congestion(players, loading, None, market.cost / kernel.hours_h, cost, overload_mw, shortfall)


def _players(study: RedispatchStudy, network: Network, loading_mva: Floats) -> list[int]:
    if study.listed_players is not None:
        return list(study.listed_players)
    return np.flatnonzero(loading_mva > network.branches.rating_mva + TOLERANCE_PU * network.base_mva).tolist()


def _congestion_of_step(study: RedispatchStudy, network: Network, model: FlowModel, engine: Engine) -> Congestion:
    settings, shortfall = study.settings.congestion, list[tuple[int, float]]()
    rating_mva = ratings_mva(network, emergency=study.uses_emergency_ratings)
    uses_market = study.has_dispatch and "power-flow" in (settings.players, settings.outside_limit)
    market = _market(network, model) if uses_market else None
    opf = OptimalPowerFlow(network, model, NOBODY)
    try:
        intact, _ = opf.solve(engine, rating_mva[0])
    except SolveError as error:
        if not (shortfall := _shortfall_mw(network, model, engine)):
            raise SolveError(explain_failure(network, model, engine, str(error))) from None
        opf = OptimalPowerFlow(network := given_way(network, shortfall), model, NOBODY)
        intact, _ = opf.solve(engine, rating_mva[0])
    try:
        unconstrained, _ = opf.solve(engine, np.full(len(network.branches), np.inf), intact.point)
    except SolveError as error:
        raise SolveError(f"the {model.upper()} optimal power flow without branch limits failed: {error}") from None
    market = market or opf.grid.operation(unconstrained.point.values)
    secured = InKernel(study, network, step_problem(study, network, engine), NOBODY) if study.outages else None

    def loadings_mva(state: Operation) -> Floats:
        """In the intact grid, and in the worst state."""
        own_mva = loading_mva(network, model, state.v_pu, state.angle_rad)[0]
        if not secured:
            return np.array([own_mva, own_mva])
        flow_mw = branch_flows_mva(network, model, state.v_pu, state.angle_rad)[0].real
        flow_pu = np.hstack([flow_mw, state.dc_line_mw * (1 - network.dc_lines.loss_share)]).T / network.base_mva
        return np.array([own_mva, secured.loading_mva(flow_pu, np.arange(len(own_mva)))])

    state = market if settings.players == "power-flow" else opf.grid.operation(unconstrained.point.values)
    found_mva = loadings_mva(state)[1]
    players, lifted_mva = _players(study, network, found_mva), None
    if settings.outside_limit == "power-flow":
        lifted_mva = (
            rating_mva[:, players] + np.maximum(loadings_mva(market)[:, players] - rating_mva[0, players], 0)
        ).tolist()
    cost, overload_mw = _secure_cost(study, secured, rating_mva) if secured else (intact.objective, 0.0)
    loading = found_mva[players].tolist()
    return Congestion(players, loading, lifted_mva, unconstrained.objective, cost, overload_mw, shortfall)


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


def _market(network: Network, model: FlowModel) -> Operation:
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
        assert study.settings.security
        raise SolveError(
            f"{error.in_words(study.network, study.outages)}\nTo play the game without these outages, paste this line "
            f"under [security]:\n{exclusion_line(study.network, outages, study.settings.security)}"
        ) from None
    return solved.verified.cost / secured.hours_h, solved.penalty / secured.hours_h / (study.overload_price or 1.0)


class RedispatchSolver:
    """The optimal power flow of one part, in which a coalition of congested branches keeps its limits."""

    def __init__(
        self,
        study: RedispatchStudy,
        model: FlowModel,
        congestion: Congestion,
        part: int = 0,
        engine: Engine | None = None,
        *,
        plain: bool = False,
    ) -> None:
        self._engine, self._overload_price = engine or Engine(study.settings.solve, plain=plain), study.overload_price
        self._is_a_year, self._players = study.is_a_year, np.array(congestion.branches, dtype=np.int64)
        if study.plays_blocks:
            self.network = network = study.network
            problem = block_problem(study, study.parts[part], congestion.shortfall_mw, self._engine, plain=plain)
            self.dispatcher: Dispatcher = InKernel(study, network, problem, self._players)
        else:
            self.network = network = given_way(study.snapshot(part, congestion.store_mw), congestion.shortfall_mw)
            self.dispatcher = dispatcher_for(study, network, model, self._players, self._engine, plain=plain)
        self._rating_mva = ratings_mva(network, emergency=study.uses_emergency_ratings)
        self._lifted_mva = np.inf if congestion.lifted_mva is None else np.array(congestion.lifted_mva)

    def solve(self, coalition: int, start: bytes | None, part: int = 0) -> Outcome:
        return self._engine.outcome(coalition, lambda: self._find(coalition, start))

    def restart(self, coalition: int, start: bytes | None, part: int = 0) -> Outcome:
        """The best that the other starts give."""
        outcomes = []
        for other_start in other_starts(len(self.network.buses)):
            with self._engine.only_from(other_start):
                outcomes.append(self.solve(coalition, None))
        best = min(outcomes, key=lambda each: np.inf if each.failure else each.objective)
        return replace(best, seconds=sum(each.seconds for each in outcomes))

    def lower_bound(self, coalition: int) -> float:
        """In AC, a cost that no solution can beat."""
        opf = OptimalPowerFlow(self.network, "ac", self._players, relaxed=True)
        return self._engine.lower_bound(opf.program, opf.bounds(self.limits_mva(coalition)[0]))

    def limits_mva(self, coalition: int) -> Floats:
        """In the intact grid and after an outage, by branch."""
        limits_mva, players = self._rating_mva.copy(), self._players
        limits_mva[:, players] = np.where(members_of(coalition, len(players)), limits_mva[:, players], self._lifted_mva)
        return limits_mva

    def _find(self, coalition: int, start: bytes | None) -> Outcome:
        limits_mva, rating_mva = self.limits_mva(coalition), self._rating_mva[:, self._players]
        cost, loading_mva, violation_pu, own_start, penalty = self.dispatcher.solve(limits_mva, start)
        price = self._overload_price
        return Outcome(
            coalition,
            objective=cost,
            metrics={"overload": penalty / price, "dispatch_objective": cost + penalty} if price else {},
            decisions=() if self._is_a_year else tuple(loading_mva.tolist()),
            violation_pu=violation_pu,
            required=coalition & mask_of(np.flatnonzero(loading_mva > (1 - SLACK_SHARE) * rating_mva[0])),
            allowed=coalition | mask_of(np.flatnonzero(loading_mva <= rating_mva[0])),
            start=own_start,
        )


def inspect(
    study: RedispatchStudy,
    model: FlowModel,
    congestion: Congestion,
    step: int,
    coalition: int,
    starts: tuple[bytes | None, bytes | None],
    named: str,
) -> Inspection:
    """One coalition in full: its flows, voltages, prices and redispatch.

    Redispatch counts from the dispatch with every player's limit lifted. `starts` are of that and of the coalition.
    """
    engine, players = Engine(study.settings.solve), np.array(congestion.branches, dtype=np.int64)
    solver = RedispatchSolver(study, model, congestion, part := study.part_of(step), engine)
    network, limits_mva, when = solver.network, solver.limits_mva(coalition), f"step {step + 1}" if study.year else ""
    if study.outages or study.plays_blocks:
        kernel = solver.dispatcher
        assert isinstance(kernel, InKernel)
        before, block = kernel.block(solver.limits_mva(0)).solve(None), kernel.block(limits_mva)
        solved, own = replace(block, rule=USUAL).solve(None), step - study.parts[part].rows.start
        views = step_views(block, solved, own, when, before.verified.schedule.power_mw[own], named, None)
        return Inspection(np.nan if study.year else solved.verified.cost, views)
    opf = OptimalPowerFlow(network, model, players)

    def optimum(own_limits_mva: Floats, start: bytes | None) -> Solution:
        point = WarmStart.from_bytes(start).point(opf.program, (0,)) if start is not None and model == "ac" else None
        return opf.solve(engine, own_limits_mva[0], point)[0]

    before_mw = opf.grid.operation(optimum(solver.limits_mva(0), starts[0]).point.values).generation_mva[0].real
    solution = optimum(limits_mva, starts[1])
    state, branch_count = opf.grid.operation(solution.point.values), len(network.branches)
    intact = StateView(
        network,
        model,
        INTACT,
        when,
        1.0,
        state.v_pu[0],
        state.angle_rad[0],
        network.buses.load_mw,
        np.zeros(len(network.buses)),
        state.generation_mva[0],
        np.ones(len(network.generators), dtype=bool),
        before_mw,
        np.ones(branch_count),
        np.zeros(branch_count),
        limits_mva[0],
        ShadowPrices(*(each[0] for each in opf.grid.prices(solution, limits_mva[:1]))),
    )
    return Inspection(np.nan if study.year else solution.objective, [intact])
