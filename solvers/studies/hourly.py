"""One coalition's verified dispatch and prices, step by step."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...cases.arrays import Array, Floats
from ..checks.violation import TOLERANCE_PU
from ..security.block import BlockProblem, Solved
from ..security.ties import USUAL
from .appraisal import AppraisalSolver


class ByStep(NamedTuple):
    """Each is by step and element, in MW unless it says otherwise."""

    price: Floats
    """Per MWh."""
    demand: Floats
    shed: Floats
    flow: Floats
    rating: Floats
    at_limit: Floats
    """1 or 0."""
    dc_flow: Floats
    """Of the network's DC lines, and then of all projects."""
    output: Floats
    """Of the units, and then of all projects."""
    level: Floats
    """By project, in MWh."""
    angle: Floats
    """By project, in degrees."""


def hour_by_hour(solver: AppraisalSolver, coalition: int, starts: Sequence[tuple[int, bytes | None]]) -> ByStep:
    """Of the parts that `starts` names, one after the other, in single precision."""
    operator, is_built, found = solver.operator, solver.study.built(coalition), []
    for part, start in starts:
        for future, block, own_start in solver.blocks(part, start):
            problem = replace(operator.problem(future, block, is_built), rule=USUAL)
            solved = operator.dispatch(problem, own_start)
            found.append([each.astype(np.float32) for each in _by_step(problem, solved)])
    return ByStep._make(map(np.vstack, zip(*found, strict=True)))


def _by_step(problem: BlockProblem, solved: Solved) -> ByStep:
    system, hours, (power_mw, shed_mw, setpoints) = problem.model.system, problem.hours, solved.verified.schedule
    flows, base_mva, is_closed = solved.verified.flows, system.grid.base_mva, problem.topology.is_closed[:, None]
    unit_mw, line_mw = np.hsplit(power_mw, [len(system.unit_bus)])

    def by_project(name: str) -> Array:
        values = np.zeros((len(power_mw), len(system.projects)))
        values[:, system.devices] = setpoints.get(name, 0.0)
        return values

    efficiency = [1 - each.terms.loss_share if each.terms.IS_LINK else 0.0 for each in system.projects]
    flow_pu, rating_pu = flows.flow_pu[: len(is_closed)], problem.topology.ratings_pu(problem.size, hours)[0]
    return ByStep(
        price=problem.prices_per_mwh(solved),
        demand=hours.load_mw + system.grid.buses.shunt_mw,
        shed=shed_mw,
        flow=flow_pu.T * base_mva,
        rating=np.broadcast_to(np.where(is_closed, rating_pu, 0.0), flow_pu.shape).T * base_mva,
        at_limit=((flows.excess_pu > -TOLERANCE_PU) & is_closed).T * 1.0,
        dc_flow=np.hstack([line_mw, (by_project("forward") - by_project("backward") * efficiency) * base_mva]),
        output=np.hstack([unit_mw, (by_project("given") - by_project("taken")) * base_mva]),
        level=by_project("energy") * base_mva,
        angle=np.degrees(by_project("angle")),
    )
