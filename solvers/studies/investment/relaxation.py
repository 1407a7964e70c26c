"""A cost that no AC solution of a coalition can beat."""

import numpy as np

from ....cases.arrays import Floats
from ...backends.engine import Engine
from ...operation.scopf import Scopf
from ...operation.states import state_data
from ...outcome import resolution
from ...tasks import run_here
from .solver import InvestmentSolver


def lower_bound(solver: InvestmentSolver, coalition: int, start: Floats | None, part: int) -> float:
    """The master problem's states are relaxed together, and each other state by itself. Where those cannot cost less
    than nothing, the ones that cost nothing in AC are left out."""
    study, members = solver.study, solver.study.built(coalition)
    engine = solver.cache.kept("relaxations", lambda: Engine(study.settings.solve))
    screening = solver.screening(coalition, start, solver.parts[part])
    if not (found := screening.findings).starts:
        run_here(screening.solve(), solver.cache)
    counts = ~found.is_joined & (study.prices_generation(after_outage=True) | (found.records.cost > resolution(0.0)))
    bound = 0.0
    if found.joined:
        problem = Scopf(study, state_data(study, found.joined, members), relaxed=True)
        bound += engine.lower_bound(problem.program, problem.bounds(members))
    for state in found.states[counts].tolist():
        problem, size = Scopf(study, state_data(study, (state,), members), relaxed=True), members.astype(np.float64)
        bound += engine.lower_bound(problem.program, problem.bounds_between(size, size)) - problem.price @ size
    return max(bound, 0.0 if study.settings.objective == "curtailment" else -np.inf) / solver.parts[part].weight
