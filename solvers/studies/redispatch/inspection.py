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
from ...operation.views import INTACT, Inspection, ShadowPrices, StateView
from ...security.views import step_views
from .dispatchers import InKernel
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
    network, limits_mva, when = solver.network, solver.limits_mva(coalition), f"step {step + 1}" if study.year else ""
    if study.outages:
        kernel = InKernel(study, network, players, engine)
        before, block = kernel.block(solver.limits_mva(0)).solve(None), kernel.block(limits_mva)
        solved = block.solve(None)
        views = step_views(block, solved, 0, when, before.verified.schedule.power_mw[0], named, None)
        return Inspection(np.nan if study.year else solved.verified.cost, views)
    opf = OptimalPowerFlow(network, model, players)

    def optimum(own_limits_mva: Floats, start: Floats | None) -> Solution:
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
