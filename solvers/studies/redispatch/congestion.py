"""What must be known before a redispatch game: that it can be played, by whom, and the cost without any limit."""

from typing import Any

import numpy as np

from ....cases.studies.redispatch import RedispatchStudy
from ...backends.engine import Engine
from ...checks.grid import loading_mva
from ...checks.violation import TOLERANCE_PU
from ...conditions import FlowModel
from ...network.power_flow import power_flow
from ...operation.opf import OptimalPowerFlow
from ...outcome import SolveError
from .diagnosis import explain_failure


def find_congestion(study: RedispatchStudy, model: FlowModel) -> dict[str, Any]:
    """As JSON data: the players' branches, their loadings where they were found, their lifted limits (None for
    no limit), and the costs without and with all limits. Raises SolveError with advice."""
    network, settings = study.time.snapshot(study.network), study.settings.congestion
    rating_mva = network.branches.rating_mva
    market_mva = None
    if "power-flow" in (settings.players, settings.outside_limit):
        try:
            state = power_flow(network, model)
        except SolveError as error:
            raise SolveError(
                f'{error}. Find the players with congestion.players = "unconstrained-opf", or list their rows, '
                'and use congestion.outside_limit = "removed": neither needs a power flow'
            ) from None
        market_mva = loading_mva(network, model, state.v_pu, state.angle_rad)[0]

    engine, opf = Engine(study.settings.solve), OptimalPowerFlow(network, model, np.zeros(0, dtype=np.int64))
    try:
        secure, _ = opf.solve(engine, rating_mva)
    except SolveError as error:
        raise SolveError(explain_failure(network, model, engine, str(error))) from None
    try:
        unconstrained, _ = opf.solve(engine, np.full(len(rating_mva), np.inf), secure.point)
    except SolveError as error:
        raise SolveError(f"the {model.upper()} optimal power flow without branch limits failed: {error}") from None

    found_mva = (
        market_mva if market_mva is not None and settings.players == "power-flow" else opf.loading_mva(unconstrained)
    )
    overloaded = np.flatnonzero(found_mva > rating_mva + TOLERANCE_PU * network.base_mva).tolist()
    players = overloaded if study.listed_players is None else list(study.listed_players)
    lifted_mva = [None] * len(players)
    if market_mva is not None and settings.outside_limit == "power-flow":
        lifted_mva = np.maximum(market_mva, rating_mva)[players].tolist()
    return {
        "branches": players,
        "loading_mva": found_mva[players].tolist(),
        "lifted_mva": lifted_mva,
        "unconstrained_cost": unconstrained.objective,
        "constrained_cost": secure.objective,
    }
