"""What must be known before a redispatch game: that it can be played, by whom, and the cost without any limit."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ....cases.arrays import Floats
from ....cases.economics import default_lost_load_price
from ....cases.network.elements import Network
from ....cases.network.outages import exclusion_line
from ....cases.studies.redispatch import RedispatchStudy
from ...backends.engine import Engine
from ...checks.grid import branch_flows_mva, loading_mva
from ...checks.violation import TOLERANCE_PU
from ...conditions import FlowModel, Operation, ratings_mva
from ...modelling import costs, links
from ...operation.opf import OptimalPowerFlow, power_flow
from ...outcome import SolveError
from ...security.dispatch import Insecure
from ...security.factors import INTACT
from .diagnosis import explain_failure
from .dispatchers import InKernel

NOBODY = np.zeros(0, dtype=np.int64)
GIVE_WAY_MARGIN_PU = 1e-6
"""A unit that gives way does so by this much more, so that an interior point method still finds an interior."""


def find_congestion(
    study: RedispatchStudy, model: FlowModel, step: int = 0, engine: Engine | None = None
) -> dict[str, Any]:
    """As JSON data: the players' branches, their loadings where they were found, their lifted limits (None for
    no limit), the costs without and with all limits, the overload that then remains, and by how much each generator
    that must give way falls short of its least output. Raises SolveError with advice."""
    network, settings, shortfall = study.snapshot(step), study.settings.congestion, list[tuple[int, float]]()
    rating_mva = ratings_mva(network, emergency=study.uses_emergency_ratings)
    uses_market = study.has_dispatch and "power-flow" in (settings.players, settings.outside_limit)
    market = _market(network, model) if uses_market else None
    engine, opf = engine or Engine(study.settings.solve), OptimalPowerFlow(network, model, NOBODY)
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
    secured = InKernel(study, network, NOBODY, engine) if study.outages else None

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
    overloaded = np.flatnonzero(found_mva > rating_mva[0] + TOLERANCE_PU * network.base_mva).tolist()
    players = overloaded if study.listed_players is None else list(study.listed_players)
    lifted_mva = [[None] * len(players)] * 2
    if settings.outside_limit == "power-flow":
        lifted_mva = (
            rating_mva[:, players] + np.maximum(loadings_mva(market)[:, players] - rating_mva[0, players], 0)
        ).tolist()
    cost, overload_mw = _secure_cost(study, secured, rating_mva) if secured else (intact.objective, 0.0)
    return {
        "branches": players,
        "loading_mva": found_mva[players].tolist(),
        "lifted_mva": lifted_mva[0],
        "lifted_after_mva": lifted_mva[1],
        "unconstrained_cost": unconstrained.objective,
        "constrained_cost": cost,
        "overload_mw": overload_mw,
        "shortfall_mw": shortfall,
    }


def given_way(network: Network, shortfall_mw: Sequence[tuple[int, float]]) -> Network:
    """With these generators' least outputs lowered by so much."""
    min_mw = network.generators.p_min_mw.copy()
    for unit, mw in shortfall_mw:
        min_mw[unit] = max(min_mw[unit] - mw - GIVE_WAY_MARGIN_PU * network.base_mva, 0.0)
    return replace(network, generators=replace(network.generators, p_min_mw=min_mw))


def _shortfall_mw(network: Network, model: FlowModel, engine: Engine) -> list[tuple[int, float]]:
    """The least by which least outputs must give way for the intact grid to keep its ratings. Empty if that is no
    help."""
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
        outages = [study.outages[at] for at in np.unique(error.limits[:, 2]) if at != INTACT]
        assert study.settings.security
        raise SolveError(
            f"{error.in_words(study.network, study.outages)}\nTo play the game without these outages, paste this line "
            f"under [security]:\n{exclusion_line(study.network, outages, study.settings.security)}"
        ) from None
    return solved.verified.cost, solved.penalty / (study.overload_price or 1.0)
