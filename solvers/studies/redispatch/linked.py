"""What ties the steps of a redispatch game together: stores, ramps and limits on energy.

Either the stores keep the schedule of the market, and each step is redispatched alone, or a block is redispatched as
one problem. No load is shed in either.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ....cases.arrays import Floats
from ....cases.horizon.year import Block
from ....cases.studies.redispatch import RedispatchStudy
from ...backends.engine import Engine
from ...checks.violation import TOLERANCE_PU
from ...outcome import Infeasible, SolveError
from ...security.block import BlockProblem
from ...security.dispatch import Insecure
from ...security.operator import Operator, power_system
from .market import clear_market
from .zonal import ZonalModel, with_model


def store_power_mw(study: RedispatchStudy, step: int) -> list[float]:
    """By store, what it gives in this step of the market. Empty if no store keeps a schedule."""
    for block in study.scheduled_blocks:
        if block.rows.start <= step < block.rows.stop:
            return _market_schedule_mw(study, block)[step - block.rows.start].tolist()
    return []


@lru_cache(maxsize=2)
def _market_schedule_mw(study: RedispatchStudy, block: Block) -> Floats:
    """By step and store."""
    try:
        setpoints = clear_market(_problem(study, block, is_secure=False)).verified.schedule.setpoints
    except SolveError as error:
        raise SolveError(f"the stores have no schedule from {block.name} on, even without ratings: {error}") from None
    return (setpoints["given"] - setpoints["taken"]) * study.network.base_mva


def block_shortfall_mw(study: RedispatchStudy, block: Block) -> list[tuple[int, float]]:
    """How far minimum outputs must give way for the intact grid to keep its ratings, by cell of step and offerer."""
    problem = _problem(study, block, is_secure=False)
    try:
        short_mw = (problem.hours.min_mw - problem.solve(None).verified.schedule.power_mw).ravel()
    except Insecure as error:
        raise SolveError(f"the DC case is infeasible: {error.in_words(study.network, ())}") from None
    except Infeasible:
        clear_market(problem)  # it names the zones that are the cause
        raise
    return [(at, short_mw[at]) for at in np.flatnonzero(short_mw > TOLERANCE_PU * study.network.base_mva).tolist()]


def block_problem(
    study: RedispatchStudy, block: Block, shortfall_mw: Sequence[tuple[int, float]], engine: Engine, *, plain: bool
) -> BlockProblem:
    """Under all outages. As in a single step, every constant cost counts."""
    problem = _problem(study, block, is_secure=True)
    min_mw = problem.hours.min_mw.copy()
    for cell, mw in shortfall_mw:
        min_mw.flat[cell] -= mw
    hours = replace(problem.hours, min_mw=min_mw, fixed_cost_per_h=float(problem.model.system.costs.constant.sum()))
    return replace(problem, hours=hours, engine=engine, plain=plain)


def _problem(study: RedispatchStudy, block: Block, *, is_secure: bool) -> BlockProblem:
    operator = _operator(study, is_secure=is_secure)
    problem = operator.problem(study.horizon.futures[0], block, study.built(0))
    if study.trade:
        return with_model(problem, ZonalModel(operator.system, problem.hours, operator.engine, study.trade))
    return problem


@lru_cache(maxsize=2)
def _operator(study: RedispatchStudy, *, is_secure: bool) -> Operator:
    """Minimum outputs give way in the intact grid alone."""
    system = power_system(study)
    system = replace(
        system,
        outages=system.outages if is_secure else (),
        may_shed=np.zeros_like(system.may_shed),
        may_give_way=system.may_give_way & (not is_secure),
    )
    return Operator(study, plain=False, system=system)
