"""What must be known before a redispatch game: that it can be played, by whom, and the cost without any limit."""

from dataclasses import replace
from typing import Any

import numpy as np

from ....cases.arrays import Floats
from ....cases.network.costs import CostCurve
from ....cases.network.elements import Network
from ....cases.network.outages import exclusion_line
from ....cases.studies.redispatch import RedispatchStudy
from ...backends.engine import Engine
from ...checks.grid import branch_flows_mva, loading_mva
from ...checks.violation import TOLERANCE_PU
from ...conditions import FlowModel, Operation, ratings_mva
from ...network.outage_factors import INTACT
from ...network.power_flow import power_flow
from ...operation.opf import OptimalPowerFlow
from ...operation.preventive.dispatch import Insecure
from ...outcome import SolveError
from .diagnosis import explain_failure
from .dispatchers import SecuredStep, dispatcher_for, has_linear_costs


def find_congestion(
    study: RedispatchStudy, model: FlowModel, step: int = 0, engine: Engine | None = None
) -> dict[str, Any]:
    """As JSON data: the players' branches, their loadings where they were found, their lifted limits (None for
    no limit), and the costs without and with all limits. Raises SolveError with advice."""
    network, settings = study.snapshot(step), study.settings.congestion
    rating_mva = ratings_mva(network, emergency=study.uses_emergency_ratings)
    market = _market(network, model) if "power-flow" in (settings.players, settings.outside_limit) else None
    engine, opf = engine or Engine(study.settings.solve), OptimalPowerFlow(network, model, np.zeros(0, dtype=np.int64))
    try:
        intact, _ = opf.solve(engine, rating_mva[0])
    except SolveError as error:
        raise SolveError(explain_failure(network, model, engine, str(error))) from None
    try:
        unconstrained, _ = opf.solve(engine, np.full(len(network.branches), np.inf), intact.point)
    except SolveError as error:
        raise SolveError(f"the {model.upper()} optimal power flow without branch limits failed: {error}") from None

    def loadings_mva(state: Operation) -> Floats:
        """In the intact grid, and in the worst state."""
        own_mva = loading_mva(network, model, state.v_pu, state.angle_rad)[0]
        if not study.outages:
            return np.array([own_mva, own_mva])
        flow_pu = branch_flows_mva(network, model, state.v_pu, state.angle_rad)[0].real.T / network.base_mva
        return np.array([own_mva, SecuredStep(study, network).loading_mva(flow_pu, np.arange(len(own_mva)))])

    found_mva = loadings_mva(
        market if market and settings.players == "power-flow" else opf.grid.operation(unconstrained.point.values)
    )[1]
    overloaded = np.flatnonzero(found_mva > rating_mva[0] + TOLERANCE_PU * network.base_mva).tolist()
    players = overloaded if study.listed_players is None else list(study.listed_players)
    lifted_mva = [[None] * len(players)] * 2
    if market and settings.outside_limit == "power-flow":
        lifted_mva = (
            rating_mva[:, players] + np.maximum(loadings_mva(market)[:, players] - rating_mva[0, players], 0)
        ).tolist()
    return {
        "branches": players,
        "loading_mva": found_mva[players].tolist(),
        "lifted_mva": lifted_mva[0],
        "lifted_after_mva": lifted_mva[1],
        "unconstrained_cost": unconstrained.objective,
        "constrained_cost": _secure_cost(study, network, rating_mva, engine) if study.outages else intact.objective,
    }


def _market(network: Network, model: FlowModel) -> Operation:
    try:
        return power_flow(network, model)
    except SolveError as error:
        raise SolveError(
            f'{error}. Find the players with congestion.players = "unconstrained-opf", or list their rows, '
            'and use congestion.outside_limit = "removed": neither needs a power flow'
        ) from None


def _secure_cost(study: RedispatchStudy, network: Network, rating_mva: Floats, engine: Engine) -> float:
    """Whether any dispatch is secure does not depend on the costs, so that is first asked of an LP without them."""
    nobody = np.zeros(0, dtype=np.int64)
    try:
        if not has_linear_costs(network):
            tables: dict[str, Any] = {"generators": network.generators, "dc_lines": network.dc_lines}
            free = replace(
                network, **{key: replace(each, cost=np.full(len(each), CostCurve())) for key, each in tables.items()}
            )
            dispatcher_for(study, free, "dc", nobody, engine, plain=False).solve(rating_mva, None)
        return dispatcher_for(study, network, "dc", nobody, engine, plain=False).solve(rating_mva, None).cost
    except Insecure as error:
        outages = [study.outages[at] for at in np.unique(error.limits[:, 2]) if at != INTACT]
        assert study.settings.security
        raise SolveError(
            f"{error.in_words(network, study.outages)}\nTo play the game without these outages, paste this line under "
            f"[security]:\n{exclusion_line(network, outages, study.settings.security)}"
        ) from None
