"""Among the optima of a master problem, the one whose worst case is least.

The worst case gets a price so small that the objective does not rise. If it does rise, a smaller price is tried.
"""

from typing import NamedTuple

import numpy as np

from ...cases.arrays import Flags, Floats
from ...cases.studies.investment.study import InvestmentStudy
from ..backends.engine import Engine
from ..checks.violation import Violation
from ..modelling import costs, links
from ..modelling.program import ABSENT, Point
from ..outcome import SolveError, resolution
from .findings import Arrays
from .master import warm_start
from .operating_point import OperatingPoint
from .scopf import Scopf
from .states import state_data

PRICE_SHARES = (1e-4, 1e-6)
"""Of the least price of a MW that is shed."""
NOISE_MW = 1e-3
"""Dividing by so small a price magnifies the noise in the shadow prices."""


class LeastWorst(NamedTuple):
    point: OperatingPoint
    violation: Violation
    gains: Floats
    """By project, the most by which it could lower that worst case."""


def least_worst(
    study: InvestmentStudy, engine: Engine, members: Flags, states: tuple[int, ...], metric: str, optimum: Arrays
) -> LeastWorst | None:
    """`optimum` has the master problem's cost and starts. None if even the smallest price moves the optimum, which is
    then the only one."""
    data, base_mva, cost = state_data(study, states, members), study.grid.base_mva, float(optimum["cost"][0])
    per_mw = data.weight[data.weight > 0].min(initial=1.0)
    per_mw *= study.lost_load_price if study.settings.objective == "cost" else 1.0
    for share in PRICE_SHARES:
        problem, price = Scopf(study, data), share * per_mw * base_mva
        program = problem.program
        start = None if program.is_linear else warm_start(study, optimum, states).point(program, states)
        worst = program.variables((1,), 0.0)
        program.place(costs.linear, amount=worst, price=price)
        alone = problem.shed if metric == "worst-bus" else np.full((len(states), 1), ABSENT)
        rows = program.place(links.bounded_difference, value=alone, reference=worst, lower=-np.inf, upper=0.0)
        if metric == "worst-state":
            program.place(links.term, amount=problem.shed, factor=1.0, added=rows["difference"])
        if start:
            sizes = (program.column_count, program.column_count, program.row_count)
            start = Point(
                *(np.pad(own, (0, size + 1 - len(own))) for own, size in zip(vars(start).values(), sizes, strict=True))
            )
            start.values[worst] = optimum["shed_mw"][0] / base_mva
        try:
            solution, violation = engine.solve(
                program,
                problem.bounds(members),
                start,
                lambda found, problem=problem: problem.operating_point(found.point.values).check(members),  # type: ignore[misc]
            )
        except SolveError as error:
            raise SolveError(f"in the search for the least {metric}: {error}") from None
        values = solution.point.values
        if solution.objective - price * values[worst[0]] <= cost + resolution(cost):
            gains = problem.portfolio.gains(solution.reduced_costs, problem.size) * ~members / (share * per_mw)
            return LeastWorst(problem.operating_point(values), violation, gains * (gains > NOISE_MW))
    return None
