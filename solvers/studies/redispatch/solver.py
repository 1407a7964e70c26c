"""The coalitions of one part of a redispatch game: each one's cost, and one of them in full."""

from dataclasses import replace

import numpy as np

from ....cases.arrays import Floats
from ....cases.studies.redispatch import Congestion, RedispatchStudy
from ...backends.engine import Engine, other_starts
from ...conditions import FlowModel, ratings_mva
from ...modelling.program import Solution
from ...modelling.warm_start import WarmStart
from ...operation.opf import OptimalPowerFlow
from ...outcome import Outcome, mask_of, members_of
from ...security.ties import USUAL
from ...security.views import step_views
from ...views import INTACT, Inspection, ShadowPrices, StateView
from .dispatchers import SLACK_SHARE, Dispatcher, InKernel, dispatcher_for, step_problem
from .linked import block_problem
from .market import clear_market
from .survey import given_way
from .zonal import ZonalModel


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
    Where the market has found the players, its own dispatch is that one.
    """
    engine, players = Engine(study.settings.solve), np.array(congestion.branches, dtype=np.int64)
    solver = RedispatchSolver(study, model, congestion, part := study.part_of(step), engine)
    network, limits_mva, when = solver.network, solver.limits_mva(coalition), f"step {step + 1}" if study.year else ""
    is_from_market = study.settings.congestion.players == "unconstrained-opf" and congestion.lifted_mva is None
    if study.needs_kernel:
        kernel = solver.dispatcher
        assert isinstance(kernel, InKernel)
        empty, block = kernel.block(solver.limits_mva(0)), kernel.block(limits_mva)
        before = (clear_market(empty) if is_from_market else empty.solve(None)).verified
        solved, own = replace(block, rule=USUAL).solve(None), step - study.parts[part].rows.start
        views = step_views(block, solved, own, when, before.schedule.power_mw[own], named, None)
        if isinstance(block.model, ZonalModel) and solved.priced:
            added = block.model.price_differences(solved.priced.own_duals)[own]
            views = [replace(each, prices=each.prices._replace(load=each.prices.load + added)) for each in views]
        return Inspection(np.nan if study.year else solved.verified.cost, views)
    opf = OptimalPowerFlow(network, model, players)

    def optimum(own_limits_mva: Floats, start: bytes | None) -> Solution:
        point = WarmStart.from_bytes(start).point(opf.program, (0,)) if start is not None and model == "ac" else None
        return opf.solve(engine, own_limits_mva[0], point)[0]

    before_mw = opf.grid.operation(optimum(solver.limits_mva(0), starts[0]).point.values).generation_mva[0].real
    if is_from_market and model == "dc" and study.offers_may_tie:
        market, had_choice = clear_market(step_problem(study, network, engine))
        before_mw = market.schedule.power_mw[0, : len(before_mw)] if had_choice else before_mw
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
