"""The states of a solved coalition in full: their flows, voltages, shedding and shadow prices."""

from collections.abc import Collection

import numpy as np

from ....cases.arrays import Flags, Floats
from ....cases.studies.investment.study import InvestmentStudy
from ...checks.violation import tolerated
from ...modelling.program import Solution
from ...operation.dc_master import DcMaster
from ...operation.findings import UNUSED_MW, Findings
from ...operation.least_worst import least_worst
from ...operation.master import warm_start
from ...operation.operating_point import OperatingPoint
from ...operation.problems import Problems
from ...operation.scopf import Scopf
from ...operation.states import state_data
from ...operation.views import INTACT, ShadowPrices, StateView
from ...operation.work import MasterStart, problems_of
from .solver import InvestmentSolver

Priced = tuple[OperatingPoint, list[ShadowPrices]]


def state_views(solver: InvestmentSolver, coalition: int, found: Findings, wanted: Collection[int]) -> list[StateView]:
    """Of a part's optimum: the wanted states, its intact ones, and those of its master problem in which a limit
    binds."""
    study, members = solver.study, solver.study.built(coalition)
    problems = problems_of(solver.cache, tuple(study.concessions.values()), solver.plain)
    views = []
    if states := found.joined:
        point, prices = (_from_lp if study.is_linear(after_outage=False) else _from_starts)(problems, members, found)
        if solver.least and found.master.shed_mw[0] > UNUSED_MW:
            optimum = found.starts | found.master.as_arrays()
            point = (least_worst(study, problems.engine, members, states, solver.least, optimum) or (point,))[0]
        tolerated(point.check(members))
        for at, state in enumerate(states):
            view = _view(
                study, state, point, at, prices[at], point.operation.generation_mva.real[point.data.intact[at]]
            )
            views += [view] * bool(state in wanted or view.outage == INTACT or view.is_binding.any())
    for state in sorted(set(wanted) & set(found.states[~found.is_joined].tolist())):
        before_mw = found.intact_mw[np.searchsorted(found.intact, study.states[state].intact)]
        point, [own] = _alone(problems, members, found, state, before_mw)
        views.append(_view(study, state, point, 0, own, before_mw))
    return views


def _priced(problem: Scopf, solution: Solution) -> Priced:
    point = problem.operating_point(solution.point.values)
    prices = problem.grid.prices(solution, point.data.conditions.rating_mva + point.effects.added_mva)
    return point, [ShadowPrices(*each) for each in zip(*prices, strict=True)]


def _from_starts(problems: Problems, members: Flags, found: Findings) -> Priced:
    """Ipopt's start is the optimum itself, with its duals."""
    problem = Scopf(problems.study, state_data(problems.study, found.joined, members))
    point = warm_start(problems.study, found.starts, found.joined).point(problem.program, found.joined)
    point.values[problem.size] = found.size
    for duals in (point.column_duals, point.row_duals):
        duals[-1] = 0.0
    return _priced(problem, Solution(np.nan, point, -point.column_duals, -point.row_duals))


def _from_lp(problems: Problems, members: Flags, found: Findings) -> Priced:
    study, states = problems.study, found.joined
    start, master = (
        MasterStart(found.starts_of(states), found.first_intact_mw),
        DcMaster(study, problems.engine, problems.dc_models),
    )
    program, solution, point, owner = master.optimum(members, states, start, found.slope)
    added, prices = np.array(program.added, dtype=np.int64).reshape(-1, 2), []
    standing, limits = np.split(solution.row_duals[:-1], [len(owner)])
    for at, block in enumerate(program.blocks):
        is_own = added[:, 0] == at
        by_pu = block.model.form.prices(standing[owner == at], added[is_own, 1], limits[is_own], block.loss)
        prices.append(ShadowPrices(by_pu[0] / study.grid.base_mva, by_pu[1] / study.grid.base_mva, 0 * by_pu[0]))
    return point, prices


def _alone(problems: Problems, members: Flags, found: Findings, state: int, before_mw: Floats) -> Priced:
    study = problems.study
    problem = Scopf(study, state_data(study, (state,), members))
    program = problem.program
    is_warm = not (program.is_linear or study.is_linear(after_outage=False))
    solution, _ = problems.engine.solve(
        program,
        problem.bounds_within_reach(found.size, before_mw),
        warm_start(study, found.starts, (state,)).point(program, (state,)) if is_warm else None,
        lambda solved: problem.operating_point(solved.point.values).check(members, before_mw),
    )
    return _priced(problem, solution)


def _view(
    study: InvestmentStudy, number: int, point: OperatingPoint, at: int, prices: ShadowPrices, before_mw: Floats
) -> StateView:
    state, operation, conditions, effects = study.states[number], point.operation, point.data.conditions, point.effects
    return StateView(
        study.grid,
        study.settings.model,
        state.outage.name if state.outage else INTACT,
        f"scenario {state.scenario + 1}" * (len(study.scenarios) > 1),
        study.objective_weight(number),
        operation.v_pu[at],
        operation.angle_rad[at],
        conditions.load_mw[at],
        point.shed_mw[at],
        operation.generation_mva[at],
        conditions.generator_on[at],
        before_mw if state.outage else operation.generation_mva[at].real,
        effects.branch_share[at],
        effects.steer_rad[at],
        conditions.rating_mva[at] + effects.added_mva[at],
        prices,
        conditions.voltage_margin_pu[at].item(),
    )
