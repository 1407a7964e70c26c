"""What a state that no shedding secures gives up instead: least outputs, or else the islands that are cut off.

It is found once, without options, and holds in every coalition. So options still only relax the problem, as the proofs
require, and none is charged for the must-run output that it would let through.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...cases.arrays import Flags, Floats
from ...cases.studies.investment.study import Concession, InvestmentStudy
from ..backends.engine import Engine
from ..modelling import costs, links
from ..outcome import SolveError
from .scopf import Scopf
from .states import StateData, state_data

SHED_PRICE, DEARNESS_PRICE = 1e-3, 1e-4
"""Tie-breaks, beside a price of 1 for giving way: shed least, and then let the dearest units give way."""
NOTICEABLE_PU = 1e-6
AC_MARGIN_PU = 1e-4
"""The least amount would leave an interior point method no interior."""


def concession_for(study: InvestmentStudy, engine: Engine, members: Flags, state: int) -> Concession | None:
    """None if no concession secures the state. `study` has none for it yet."""
    lit = state_data(study, (state,), members)
    dark = state_data(study.conceding([Concession(state, goes_dark=True)]), (state,), members)
    can_darken = (dark.conditions.is_dark != lit.conditions.is_dark).any()
    for data in (lit, dark) if can_darken else (lit,):
        with suppress(SolveError):
            give_way_mw = _least_give_way_mw(study, engine, members, data)
            units = np.flatnonzero(give_way_mw)
            if len(units) or data is dark:
                return Concession(state, data is dark, tuple(units.tolist()), tuple(give_way_mw[units].tolist()))
            if study.settings.security.redispatch_limit_mw is None:
                break
    return None


def _least_give_way_mw(study: InvestmentStudy, engine: Engine, members: Flags, data: StateData) -> Floats:
    """By generator. Raises a SolveError if the state is infeasible even without least outputs."""
    units, base_mva, conditions = study.grid.generators, study.grid.base_mva, data.conditions
    min_mw = np.maximum(units.p_min_mw - conditions.give_way_mw, 0.0) * conditions.generator_on
    free = replace(data, conditions=replace(conditions, give_way_mw=conditions.give_way_mw + min_mw))
    problem = Scopf(study, free, priced=False)
    program, output = problem.program, problem.grid.generator_p
    below = program.variables(min_mw.shape, 0.0, min_mw / base_mva)
    rows = program.place(links.bounded_sum, where=min_mw > 0, lower=0.0, upper=np.inf, constant=-min_mw / base_mva)
    program.place(links.term, where=min_mw > 0, amount=np.stack([output, below]), factor=1.0, added=rows["sum"])
    prices = [curve.mean_slope(0.0, max(mw, 1.0)) for curve, mw in zip(units.cost, min_mw[0], strict=True)]
    dearness = np.unique(prices, return_inverse=True)[1] / max(len(units), 1)
    program.place(costs.linear, amount=below, price=1 - DEARNESS_PRICE * dearness)
    program.place(costs.linear, amount=problem.shed, price=SHED_PRICE)
    solution, _ = engine.solve(
        program, problem.bounds(members), None, lambda found: problem.operating_point(found.point.values).check(members)
    )
    needed_mw = ((min_mw > 0) * (min_mw - solution.point.values[output] * base_mva))[0]
    margin_mw = 0.0 if program.is_linear else AC_MARGIN_PU * base_mva
    return np.where(needed_mw > NOTICEABLE_PU * base_mva, np.minimum(needed_mw + margin_mw, min_mw[0]), 0.0)
