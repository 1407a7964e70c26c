"""One coalition of a redispatch game in full: its flows, voltages, prices and redispatch."""

from typing import Any

import numpy as np

from ....cases.arrays import Floats
from ....cases.studies.redispatch import RedispatchStudy
from ...backends.engine import Engine
from ...conditions import FlowModel
from ...modelling.program import Solution
from ...modelling.warm_start import WarmStart
from ...operation.opf import OptimalPowerFlow
from ...operation.preventive.views import outage_views
from ...operation.views import INTACT, Inspection, Prices, StateView
from .dispatchers import InAngles, SecuredStep
from .solver import RedispatchSolver


def inspect(
    study: RedispatchStudy,
    model: FlowModel,
    congestion: dict[str, Any],
    step: int,
    coalition: int,
    starts: tuple[Floats | None, Floats | None],
    named: str,
) -> Inspection:
    """Redispatch counts from the dispatch with every player's limit lifted. `starts` are of that and of the
    coalition."""
    engine, players = Engine(study.settings.solve), np.array(congestion["branches"], dtype=np.int64)
    solver = RedispatchSolver(study, model, congestion, step, engine)
    network, base_mva = solver.network, solver.network.base_mva

    def optimum(limits_mva: Floats, start: Floats | None) -> tuple[OptimalPowerFlow, Solution, Any, Floats]:
        if study.outages:
            found, opf, solution, rows = InAngles(SecuredStep(study, network), players, engine).optimum(
                limits_mva, None
            )
            held = found.start[1:].astype(np.int64).reshape(-1, 4)[:, 1:3]
            return opf, solution, held, -solution.row_prices[rows] / base_mva
        opf = OptimalPowerFlow(network, model, players)
        point = WarmStart.from_vector(start).point(opf.program, (0,)) if start is not None and model == "ac" else None
        return opf, opf.solve(engine, limits_mva[0], point)[0], np.zeros((0, 2), dtype=np.int64), np.zeros(0)

    opf, solution, *_ = optimum(solver.limits_mva(0), starts[0])
    before_mw = opf.grid.operation(solution.point.values).generation_mva[0].real
    opf, solution, held, price = optimum(limits_mva := solver.limits_mva(coalition), starts[1])
    state, branch_count = opf.grid.operation(solution.point.values), len(network.branches)
    intact = StateView(
        network,
        model,
        INTACT,
        f"step {step + 1}" * bool(study.year),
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
        Prices(*(each[0] for each in opf.grid.prices(solution, limits_mva[:1]))),
    )
    after_mva = np.broadcast_to(limits_mva[1], (len(study.outages), branch_count))
    views = [intact, *outage_views(intact, study.outages, after_mva, held, price, named)]
    return Inspection(np.nan if study.year else solution.objective, views)
