"""One coalition in one part of an investment game: its verified optimum, the other coalitions that this settles, a
lower bound on it in AC, and its states in full."""

from collections.abc import Collection

import numpy as np

from ...cases.arrays import Flags, Floats
from ...cases.studies.investment.study import Concession, InvestmentStudy, Split, StudyPart, parts_of
from ..backends.engine import Engine
from ..checks.violation import tolerated
from ..modelling.program import Solution
from ..operation.dc_witnesses import DcWitnesses
from ..operation.findings import UNUSED_MW, Findings
from ..operation.linear import JointStates
from ..operation.scopf import OperatingPoint, Scopf
from ..operation.screening import Screening, Solvers
from ..operation.solves import break_tie, warm_point
from ..operation.states import state_data
from ..outcome import Outcome, SolveError, resolution
from ..projects.portfolio import proved_coalitions
from ..tasks import Steps, WorkerCache, run_here
from ..views import INTACT, ShadowPrices, StateView

Priced = tuple[OperatingPoint, list[ShadowPrices]]
NEGLIGIBLE_SHARE = 1e-6


class InvestmentSolver:
    def __init__(self, cache: WorkerCache, split: Split | None = None, *, plain: bool = False) -> None:
        split = split or Split()
        self.cache, self.plain, self.tie_break = cache, plain, split.tie_break
        self.study: InvestmentStudy = cache.study.conceding([Concession.of(*each) for each in split.concessions])
        self.parts = parts_of(self.study, split)

    def solve(self, coalition: int, start: bytes | None, part: int = 0) -> Outcome:
        return run_here(self.steps(coalition, start, part), self.cache)

    def restart(self, coalition: int, start: bytes | None, part: int = 0) -> Outcome:
        return run_here(self.steps(coalition, start, part, restarts=True), self.cache)

    def steps(self, coalition: int, start: bytes | None, part: int = 0, *, restarts: bool = False) -> Steps[Outcome]:
        screening = self.screening(coalition, start, self.parts[part])
        try:
            yield from screening.restart() if restarts else screening.solve()
        except SolveError as error:
            return Outcome(coalition, failure=str(error), seconds=screening.seconds)
        return self.outcome(coalition, screening.findings, self.parts[part], screening.seconds, screening.iterations)

    def screening(self, coalition: int, start: bytes | Findings | None, part: StudyPart) -> Screening:
        study = self.study
        if isinstance(start, bytes):
            start = Findings.from_bytes(start)
        findings = start or Findings.none_yet(study, part.states, screens=study.screens_outages and not self.plain)
        return Screening(study, study.built(coalition), findings, plain=self.plain, tie_break=self.tie_break)

    def optimum(self, coalition: int, start: bytes | None, part: int) -> Findings:
        """From the coalition's own solution, this needs no solve."""
        screening = self.screening(coalition, start, self.parts[part])
        run_here(screening.solve(), self.cache)
        return screening.findings

    def outcome(self, coalition: int, findings: Findings, part: StudyPart, seconds: float, iterations: int) -> Outcome:
        study, count = self.study, len(self.study.options)
        both = findings.master, findings.records.take(~findings.is_joined)
        objective = float(sum(records.cost.sum() for records in both)) / part.weight
        violation_pu, worst_bus_mw, worst_state_mw, used = (
            np.maximum(*(getattr(records, name).max(axis=0, initial=0.0) for records in both))
            for name in ("violation_pu", "worst_bus_mw", "shed_mw", "used")
        )
        used = used[:count] * [option.terms.size for option in study.options]
        gains = (both[0].gains[0] + both[1].gains.sum(axis=0)) / part.weight
        if (
            study.settings.objective == "curtailment"
            and max(objective, worst_state_mw * bool(self.tie_break)) <= resolution(0.0) / 2
        ):
            gains[:] = 0.0
        required, allowed = proved_coalitions(study, coalition, used > UNUSED_MW, gains, resolution(objective) / 2)
        return Outcome(
            coalition,
            objective=objective,
            metrics={"worst-bus": float(worst_bus_mw), "worst-state": float(worst_state_mw)},
            decisions=tuple((used * (used > UNUSED_MW)).tolist()),
            violation_pu=float(violation_pu),
            seconds=seconds,
            iterations=iterations,
            required=required,
            allowed=allowed,
            start=findings.to_bytes(),
            shares=self._shares(findings, part, objective),
        )

    def _shares(self, findings: Findings, part: StudyPart, objective: float) -> Floats:
        """The cause after the last state is the options' own cost. Rounding goes to the largest share."""
        own_cost = sum(
            project.cost.per_h * size for project, size in zip(self.study.projects, findings.size, strict=True)
        )
        by_state, causes = findings.by_state(), np.append(findings.states, len(self.study.states))
        amounts = np.append(by_state[:, 0], own_cost) / part.weight
        amounts[np.abs(amounts) < NEGLIGIBLE_SHARE] = 0.0
        amounts[np.abs(amounts).argmax()] += objective - amounts.sum()
        pairs = np.column_stack([causes, amounts])[amounts != 0]
        if not self.tie_break:
            return pairs
        worst = by_state[:, 1 if self.tie_break == "worst-bus" else 2]
        return np.vstack([pairs, [-1 - causes[np.argmax(worst > worst.max() - UNUSED_MW)], worst.max()]])


def lower_bound(solver: InvestmentSolver, coalition: int, start: bytes | None, part: int) -> float:
    """A cost that no AC solution can beat. The master problem's states are relaxed together, and each other state by
    itself. Where those cannot cost less than nothing, the ones that cost nothing in AC are left out."""
    study = solver.study.reconductored(members := solver.study.built(coalition))
    engine = solver.cache.kept("relaxations", lambda: Engine(study.settings.solve))
    found = Findings.from_bytes(start) if start else solver.optimum(coalition, None, part)
    counts = ~found.is_joined & (study.prices_generation(after_outage=True) | (found.records.cost > resolution(0.0)))
    bound = 0.0
    if found.joined:
        problem = Scopf(study, state_data(study, found.joined, members), relaxed=True)
        bound += engine.lower_bound(problem.program, problem.bounds(members))
    for state in found.states[counts].tolist():
        problem, size = Scopf(study, state_data(study, (state,), members), relaxed=True), members.astype(np.float64)
        bound += engine.lower_bound(problem.program, problem.bounds_between(size, size)) - problem.price @ size
    return max(bound, 0.0 if study.settings.objective == "curtailment" else -np.inf) / solver.parts[part].weight


def state_views(
    solver: InvestmentSolver, coalition: int, found: Findings, wanted: Collection[int]
) -> dict[int, StateView]:
    """By state of a part's optimum: the wanted ones, the intact ones, and those of its master problem in which a limit
    binds."""
    members = solver.study.built(coalition)
    solvers = Solvers.of(solver.cache, tuple(solver.study.concessions.values()), members, solver.plain)
    study, views = solvers.study, {}
    if states := found.joined:
        point, prices = _master_with_prices(solvers, members, found)
        tie = solver.tie_break, found.master, found.starts
        if solver.tie_break and (other := break_tie(study, solvers.engine, members, states, *tie)):
            point = other[0]
        tolerated(point.check(members))
        for at, state in enumerate(states):
            view = _view(study, state, point, at, prices[at], point.output_mw[point.data.intact[at]])
            if state in wanted or not study.states[state].outage or view.is_binding.any():
                views[state] = view
    for state in sorted(set(wanted) & set(found.states[~found.is_joined].tolist())):
        before_mw = found.intact_mw[np.searchsorted(found.intact, study.states[state].intact)]
        if isinstance(solvers.witnesses, DcWitnesses):
            point, own = solvers.witnesses.priced(members, state, found.size, before_mw, found.starts)
        else:
            problem = Scopf(study, state_data(study, (state,), members))
            start = warm_point(study, found.starts, problem.program, (state,))
            bounds = problem.bounds_within_reach(found.size, before_mw)
            point, [own] = _with_prices(problem, problem.solve(solvers.engine, members, bounds, start, before_mw)[0])
        views[state] = _view(study, state, point, 0, own, before_mw)
    return views


def _with_prices(problem: Scopf, solution: Solution) -> Priced:
    point = problem.operating_point(solution.point.values)
    prices = problem.grid.prices(solution, point.data.conditions.rating_mva + point.effects.added_mva)
    return point, [ShadowPrices(*each) for each in zip(*prices, strict=True)]


def _master_with_prices(solvers: Solvers, members: Flags, found: Findings) -> Priced:
    """An LP is solved again from its basis. Ipopt's start is the optimum itself, with its duals."""
    study, states = solvers.study, found.joined
    if study.is_linear(after_outage=False):
        joint = JointStates(states, members, solvers.dc_models, solvers.engine)
        optimum = joint.optimum(members, found.starts.basis, found.first_intact_mw, found.slope)
        return optimum.point, joint.prices(optimum.dispatch)
    problem = Scopf(study, state_data(study, states, members))
    point = warm_point(study, found.starts, problem.program, states)
    point.values[problem.size] = found.size
    for duals in (point.column_duals, point.row_duals):
        duals[-1] = 0.0
    return _with_prices(problem, Solution(np.nan, point, -point.column_duals, -point.row_duals))


def _view(
    study: InvestmentStudy, number: int, point: OperatingPoint, at: int, prices: ShadowPrices, before_mw: Floats
) -> StateView:
    state, operation, conditions, effects = study.states[number], point.operation, point.data.conditions, point.effects
    return StateView(
        study.grid,
        study.settings.model,
        state.outage.name if state.outage else INTACT,
        study.scenarios[state.scenario].name if len(study.scenarios) > 1 else "",
        study.objective_weight(number),
        operation.v_pu[at],
        operation.angle_rad[at],
        conditions.load_mw[at],
        point.shed_mw[at],
        operation.generation_mva[at],
        conditions.generator_on[at],
        before_mw[: len(study.grid.generators)] if state.outage else operation.generation_mva[at].real,
        effects.branch_share[at],
        effects.steer_rad[at],
        conditions.rating_mva[at] + effects.added_mva[at],
        prices,
        conditions.voltage_margin_pu[at].item(),
    )
