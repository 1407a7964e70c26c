"""Which states of a coalition matter, and what they look like."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np

from ....cases.arrays import Floats, Indices
from ....cases.studies.investment.parts import Split, state_name
from ....cases.studies.investment.study import InvestmentStudy
from ....solvers.operation.findings import Findings
from ....solvers.operation.views import Inspection, StateView
from ....solvers.outcome import mask_of, resolution
from ....solvers.studies.investment.solver import InvestmentSolver
from ....solvers.tasks import WorkerCache, run_here
from ...store.folder import open_store
from ...store.solve_log import stored_split

if TYPE_CHECKING:
    from ...store.results import Results

MAX_STATES_SHOWN = 6


def own_cost(study: InvestmentStudy, shares: Floats) -> Floats:
    """From each state's share of the objective, what it costs beyond running the intact grid for as long."""
    if not study.prices_generation(after_outage=False):
        return shares
    weight, intact = np.array([(state.weight, state.intact) for state in study.states]).T
    usual = (shares / np.where(weight > 0, weight, np.inf))[intact.astype(np.int64)] * weight
    is_priced = study.prices_generation(after_outage=True) | (intact == np.arange(len(intact)))
    return shares - usual * is_priced


def costliest(cost: Floats, count: int) -> Indices:
    first = np.argsort(-cost, kind="stable")[:count]
    return first[cost[first] > resolution(cost.max())]


def optimum(solver: InvestmentSolver, coalition: int, start: Floats | None, part: int) -> Findings:
    """From the coalition's own solution, this needs no solve."""
    screening = solver.screening(coalition, start, solver.parts[part])
    run_here(screening.solve(), solver.cache)
    return screening.findings


def views_of(solver: InvestmentSolver, coalition: int, found: Findings, wanted: Collection[int]) -> list[StateView]:
    from ....solvers.studies.investment.inspection import state_views

    return state_views(solver, coalition, found, wanted)


def inspect_coalition(study: InvestmentStudy, results: "Results", names: list[str], named: str) -> Inspection:
    """The states that cost most come first, or else the `named` ones."""
    games = [game for game in results.games.values() if game.is_complete]
    game = next((each for each in games if each.row_of(names) is not None), results.games[""])
    split: Any = stored_split(open_store(results.folder), game.attributes["solves"]) or {}
    solver = InvestmentSolver(WorkerCache(study), Split(**split), plain=results.attributes["inputs"]["--plain"])
    coalition, row = mask_of(map(study.players.index, names)), game.row_of(names) or 0
    found = [optimum(solver, coalition, game.start_of(at, row), at) for at in range(len(solver.parts))]
    shares, objective = np.zeros(len(study.states)), 0.0
    for part, own in zip(solver.parts, found, strict=True):
        shares[own.states] = own.by_state()[:, 0]
        objective += part.weight * solver.outcome(coalition, own, part, 0.0, 0).objective
    order = costliest(cost := own_cost(study, shares), MAX_STATES_SHOWN).tolist()
    if named:
        order = [at for at in np.argsort(-cost, kind="stable").tolist() if named in state_name(study, at)]
    wanted = order[:MAX_STATES_SHOWN] + [study.states[at].intact for at in order[:1] or [0]]
    views = [
        each for own in found if np.isin(wanted, own.states).any() for each in views_of(solver, coalition, own, wanted)
    ]
    rank = {state_name(study, at): place for place, at in reversed(list(enumerate(wanted)))}
    views.sort(key=lambda view: (rank.get(view.name, len(rank)), -view.rent.sum()))
    return Inspection(objective, views[: 2 * MAX_STATES_SHOWN])
