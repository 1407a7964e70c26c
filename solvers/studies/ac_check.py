"""The AC check of an appraisal: the active power of one of its DC states is held, and Ipopt sets the voltages.

The first solve finds the least reactive power that the grid lacks to keep all voltages within their limits, and among
those answers the least overload. Where it lacks some, a second finds how far the voltages stray without it.

Both the DC dispatch and the AC solution may be one optimum of several. So they are found in the same way in every run,
whatever the game has solved and whether or not it is plain.
"""

from collections.abc import Container, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...cases.arrays import Array, Flags, Floats, Indices, Texts
from ...cases.network.elements import Network
from ...cases.network.topology import islands_with
from ...cases.studies.ac_check import AcCheck
from ...cases.studies.appraisal import AppraisalStudy
from ...cases.studies.investment.scenarios import Hour
from ..backends.engine import Engine
from ..checks.ac_state import AcFindings, AcPoint, HeldState
from ..conditions import Conditions
from ..modelling import costs, links
from ..modelling.program import ABSENT, Point, Program, Solution
from ..network.grid import BranchControls, place_grid
from ..operation.states import StateData, state_data
from ..outcome import SolveError
from ..projects.portfolio import Portfolio
from ..security.operator import COLD, Operator
from ..security.ties import USUAL
from ..security.views import step_views
from ..tasks import WorkerCache
from ..views import INTACT, StateView

NOTICEABLE_PU = 1e-4
IPOPT_OPTIONS = {"obj_scaling_factor": 100.0, "max_iter": 400}
"""The objective is nearly flat, and on a grid of 585 buses this scale takes a third of the iterations. Where the
voltage collapses, Ipopt uses all that it is allowed."""
OVERLOAD_PRICE = 1e-3
"""Beside a price of 1 for reactive power that is lacking, so that none is added for a rating's sake."""
FREE_BUS_PRICE = 1e-2
"""Of a voltage outside its limits, beside 1 at a generator, which is not to leave its own for another bus's sake."""
MAX_LOSS_SHARE = 0.1
"""Of an island's load. Where its generators have less to spare, its loads bear the rest of the losses."""


class _Dispatch:
    """The DC dispatch of one hour with some projects."""

    def __init__(self, cache: WorkerCache, coalition: int, hour: Hour) -> None:
        study: AppraisalStudy = cache.study
        operator = cache.kept("operator of the AC check", lambda: Operator(study, plain=False, rule=USUAL))
        future = study.horizon.futures[hour.future]
        block = next(each for each in future.year.blocks if each.rows.start <= hour.step < each.rows.stop)
        self._problem, self._step = (
            operator.problem(future, block, study.built(coalition)),
            hour.step - block.rows.start,
        )
        self._solved = operator.dispatch(self._problem, COLD)
        self.power_mw = self._solved.verified.schedule.power_mw[self._step]

    @classmethod
    def of(cls, cache: WorkerCache, coalition: int, hour: Hour) -> "_Dispatch":
        """A worker keeps only the latest, as a block's solution is large."""
        latest = cache.kept("dispatch of the AC check", dict[Any, _Dispatch])
        if (coalition, hour) not in latest:
            latest.clear()
            latest[coalition, hour] = cls(cache, coalition, hour)
        return latest[coalition, hour]

    def views(self, outages: Container[int]) -> list[StateView]:
        """The intact grid, and those of the outages that take place with these projects."""
        return step_views(self._problem, self._solved, self._step, "", self.power_mw, "", None, outages)


def interrupted_mw(cache: WorkerCache, hour: Hour) -> list[float]:
    """By outage, what its branches, generators and DC lines carry in the intact grid without projects."""
    study, dispatch = cache.study, _Dispatch.of(cache, 0, hour)
    flow_mw, power_mw = np.abs(dispatch.views(())[0].flows_mva[0]), np.abs(dispatch.power_mw)
    lines_mw = dict(enumerate(power_mw[len(study.supply) :]))
    return [
        float(
            sum(flow_mw[at] * share for at, share in outage.lost_shares(study.grid).items())
            + power_mw[list(outage.generators)].sum()
            + sum(lines_mw.get(at, 0.0) for at in outage.dc_lines)
        )
        for outage in study.outages
    ]


def check_states(cache: WorkerCache, coalition: int, hour: Hour, outages: Sequence[int]) -> dict[str, AcFindings]:
    """By the name of its outage, each state that takes place. The intact one is always among them, as the others start
    from it."""
    study: AppraisalStudy = cache.study
    assert study.ac_check
    try:
        views = _Dispatch.of(cache, coalition, hour).views(set(outages))
    except SolveError as error:
        names = [INTACT, *(study.outages[at].name for at in outages)]
        return dict.fromkeys(names, AcFindings(failure=f"its DC dispatch failed: {error}"))
    states, found = _States(study.ac_check, study.built(coalition)[: len(study.options)], hour), {}
    settings = states.study.settings.solve.model_copy(update={"ipopt": IPOPT_OPTIONS})
    engine = cache.kept("engine of the AC check", lambda: Engine(settings))
    intact = None
    for view in (each for each in views if each.outage in states.number_of):
        held, dark_mw = states.held(view)
        with engine.limited_to(study.settings.solve.time_limit_s):
            findings, solved = _examine(held, engine, intact)
        found[view.outage] = findings._replace(dark_mw=dark_mw)
        intact = solved if view.outage == INTACT else intact
    return found


class _States:
    """The AC states of one hour with some projects. The network as AC reads it may have other elements than in DC, so
    they are matched by name."""

    def __init__(self, check: AcCheck, has_option: Flags, hour: Hour) -> None:
        self._keys, self._members = check.settings, np.append(has_option, np.ones(len(check.study.existing), bool))
        self.study = study = replace(check.study.reconductored(self._members), scenarios=(hour,))
        self.number_of = {state.outage.name if state.outage else INTACT: at for at, state in enumerate(study.states)}
        grid, built = study.grid, [study.projects[at] for at in np.flatnonzero(self._members)]
        self._reinforcements = [each for each in built if each.terms.ACTS_ON == "rating"]
        self._range_mvar = np.zeros((2, len(grid.buses)))
        for project in built:
            self._range_mvar[:, project.buses[0]] += project.terms.reactive_range_mvar
        # The DC dispatch has held the angle limits, and has supplied the losses of the DC lines.
        unlimited = np.full(len(grid.branches), np.inf)
        branches = replace(grid.branches, angle_min_deg=-unlimited, angle_max_deg=unlimited)
        lines = replace(grid.dc_lines, loss_mw=np.zeros(len(grid.dc_lines)))
        self._network = replace(grid, branches=branches, dc_lines=lines)

    def held(self, view: StateView) -> tuple[HeldState, float]:
        """With the load that it has to leave dark."""
        data, network, dc = (
            state_data(self.study, (self.number_of[view.outage],), self._members),
            self._network,
            view.network,
        )
        dc_output_mw = view.generation_mva.real
        injection_mw = np.bincount(dc.generator_index, dc_output_mw, len(dc.buses)) - view.demand_mva.real
        injection_mw, shed_mw = _matched(dc.buses.name, network.buses.name, injection_mw, view.shed_mw)
        flow_mw, steer_rad = _matched(dc.branches.name, network.branches.name, view.flows_mva[0], view.steer_rad)
        [output_mw] = _matched(dc.generators.name, network.generators.name, dc_output_mw)
        given, served_mw = data.conditions, np.maximum(data.hour.load_mw[0] - shed_mw, 0.0)
        is_running = (np.abs(output_mw) > NOTICEABLE_PU * network.base_mva) | (network.generators.p_max_mw <= 0)
        conditions = replace(
            given,
            load_mvar=self._load_mvar(data, shed_mw),
            generator_on=given.generator_on & (is_running | self._keys.idle_units),
            rating_mva=np.maximum(given.rating_mva + self._added_mva(data), np.abs(flow_mw)),
            dc_line_min_mw=np.zeros(given.dc_line_min_mw.shape),
            dc_line_max_mw=np.zeros(given.dc_line_max_mw.shape),
        )
        conditions, island, is_unheld = _with_islands(network, conditions)
        [is_dark], [is_on] = conditions.is_dark, conditions.generator_on
        output_mw, at_units = output_mw * is_on, network.generator_index
        load_mw = (np.bincount(at_units, output_mw, len(island)) - injection_mw) * ~is_dark
        conditions = replace(conditions, load_mw=load_mw[None], min_mw=output_mw[None], max_mw=output_mw[None])
        spare_mw = np.bincount(
            at_units, is_on * np.clip(given.max_mw[0] - output_mw, 0.0, served_mw.sum()), len(island)
        )
        loss_share = _loss_shares(island, spare_mw.astype(float), (served_mw + 1e-9) * ~is_dark)
        held = HeldState(network, conditions, steer_rad, self._range_mvar * ~is_dark, island, loss_share)
        return held, float(_noticeable(served_mw * is_unheld, network.base_mva).sum())

    def _load_mvar(self, data: StateData, shed_mw: Floats) -> Floats:
        """Of the load that is not shed."""
        load_mw, load_mvar = data.conditions.load_mw, data.conditions.load_mvar
        left_mvar = load_mvar - np.maximum(shed_mw, 0.0) * data.shed_mvar_per_mw(self.study)
        assumed_mvar = np.tan(np.arccos(self._keys.power_factor or 1.0)) * np.maximum(load_mw - shed_mw, 0.0)
        return np.where(load_mvar == 0, assumed_mvar, left_mvar)

    def _added_mva(self, data: StateData) -> Floats:
        states = data._replace(conditions=replace(data.conditions, keeps_reinforcement=False)).for_projects(self.study)
        portfolio = Portfolio(self._reinforcements, states, is_chronological=False)
        return portfolio.check(np.ones(len(self._reinforcements)), {}).added_mva


def _matched(names: Texts, wanted: Texts, *columns: Array) -> list[Array]:
    """The columns in the order of the `wanted` names, with 0 for one that they lack."""
    position = {name: at for at, name in enumerate(names.tolist())}
    rows = [position.get(name, -1) for name in wanted.tolist()]
    return [np.append(each, 0.0)[rows] for each in columns]


def _with_islands(network: Network, conditions: Conditions) -> tuple[Conditions, Indices, Flags]:
    """An island is dark if no generator or converter holds its voltage. A lone bus without reactive load has nothing to
    check, and counts as dark too. Also returns each bus's number among the other islands, and where nothing holds."""
    island, lines = islands_with(network, conditions.branch_share[0] > 0), network.dc_lines
    ends = np.array([network.locate(lines.from_bus), network.locate(lines.to_bus)])
    is_line_on = np.broadcast_to(conditions.dc_line_on, (1, len(lines)))[0]
    sources = np.append(network.generator_index[conditions.generator_on[0]], ends[:, is_line_on])
    is_unheld = conditions.is_dark[0] | ~np.isin(island, island[sources])
    is_dark = is_unheld | ((np.bincount(island)[island] == 1) & (conditions.load_mvar[0] == 0))
    numbers = np.zeros(len(island), dtype=np.int64)
    numbers[~is_dark] = np.unique(island[~is_dark], return_inverse=True)[1]
    darkened = replace(
        conditions,
        branch_share=conditions.branch_share * ~is_dark[network.from_index],
        generator_on=conditions.generator_on & ~is_dark[network.generator_index],
        is_reference=conditions.is_reference | is_dark,
        is_dark=is_dark[None],
    )
    return darkened, numbers, is_unheld


def _loss_shares(island: Indices, spare_mw: Floats, load_mw: Floats) -> Floats:
    def total(amounts: Floats) -> Floats:
        return np.maximum(np.bincount(island, amounts), 1e-300)[island]

    weight = spare_mw + load_mw * np.maximum(MAX_LOSS_SHARE - total(spare_mw) / np.maximum(total(load_mw), 1e-9), 0.0)
    return weight / total(weight)


def _noticeable(amounts: Floats, base: float = 1.0) -> Floats:
    return np.where(amounts > NOTICEABLE_PU * base, amounts, 0.0)


class _Solved(NamedTuple):
    structure: bytes
    point: Point


class _Problem:
    """The balances of a held state. The caller adds what is to be minimised."""

    def __init__(self, held: HeldState) -> None:
        self._held, self.program = held, (program := Program())
        network, conditions = held.network, held.conditions
        is_rated = np.isfinite(conditions.rating_mva) & (conditions.branch_share > 0)
        self.overload = program.variables(is_rated.shape, 0.0, np.where(is_rated, np.inf, 0.0))
        steer = program.variables(is_rated.shape, held.steer_rad, held.steer_rad)
        controls = BranchControls(self.overload, 1.0, np.where(held.steer_rad != 0, steer, ABSENT))
        self.grid = grid = place_grid(program, network, "ac", conditions, controls)
        is_lit = np.bincount(held.island, held.loss_share) > 0
        self._losses = program.variables(is_lit.shape, np.where(is_lit, -np.inf, 0.0), np.where(is_lit, np.inf, 0.0))
        program.place(links.term, amount=self._losses[held.island], factor=-held.loss_share, added=grid.p_balance)
        self._by_projects = program.variables(held.island.shape, *held.project_range_mvar / network.base_mva)
        program.place(links.term, amount=self._by_projects, factor=-1.0, added=grid.q_balance)
        self.added = np.full((2, len(held.island)), ABSENT)
        """By bus, the columns of reactive power that is injected from nowhere, and of that which is absorbed."""

    def solve(self, engine: Engine, start: _Solved | None = None) -> tuple[AcPoint, _Solved, float]:
        """With the largest violation. Raises SolveError unless the independent check confirms the solution."""
        program, is_dark = self.program, self._held.conditions.is_dark
        bounds, fits = program.bounds(), start and start.structure == program.structure
        bounds.lift(np.append(self.grid.p_balance[is_dark], self.grid.q_balance[is_dark]))
        solution, violation = engine.solve(
            program,
            bounds,
            start.point if start and fits else None,
            lambda found: self._held.check(self._point(found)),
            warm="warm-own",
        )
        return self._point(solution), _Solved(program.structure, solution.point), violation.size_pu

    def _point(self, solution: Solution) -> AcPoint:
        values = solution.point.values
        losses, by_projects, (injected, absorbed), overload = (
            values[columns] * self._held.network.base_mva
            for columns in (self._losses, self._by_projects, self.added, self.overload)
        )
        return AcPoint(self.grid.operation(values), losses, by_projects, injected - absorbed, overload)


def _examine(held: HeldState, engine: Engine, start: _Solved | None) -> tuple[AcFindings, _Solved | None]:
    problem, network = _Problem(held), held.network
    program = problem.program
    problem.added = program.variables(problem.added.shape, 0.0, np.where(held.conditions.is_dark, 0.0, np.inf))
    program.place(links.term, amount=problem.added, factor=np.array([[-1.0], [1.0]]), added=problem.grid.q_balance)
    program.place(costs.linear, amount=problem.added, price=1.0)
    program.place(costs.linear, amount=problem.overload, price=OVERLOAD_PRICE)
    try:
        point, solved, violation_pu = problem.solve(engine, start)
    except SolveError as error:
        return AcFindings(failure=str(error)), None
    needed_mvar = _noticeable(np.array([point.added_mvar, -point.added_mvar]), network.base_mva)
    overload_mva, (lacking_mvar, surplus_mvar) = _noticeable(held.overload_mva(point), network.base_mva), needed_mvar
    found = AcFindings(
        lacking_mvar=float(lacking_mvar.sum()),
        surplus_mvar=float(surplus_mvar.sum()),
        overload_mva=float(overload_mva.sum()),
        reactive_bus=_worst_bus(network, needed_mvar),
        branch=network.branch_label(int(overload_mva.argmax())) if overload_mva.any() else "",
        violation_pu=violation_pu,
    )
    if not needed_mvar.any():
        return found._replace(under_voltage_pu=0.0, over_voltage_pu=0.0), solved
    try:
        excess_pu, violation_pu = _voltage_excess_pu(held, engine, needed_mvar.max(axis=1) > 0)
    except SolveError as error:
        return found._replace(failure=str(error)), solved
    found = found._replace(
        voltage_bus=_worst_bus(network, excess_pu), violation_pu=max(violation_pu, found.violation_pu)
    )
    return found._replace(under_voltage_pu=float(excess_pu[0].max()), over_voltage_pu=float(excess_pu[1].max())), solved


def _voltage_excess_pu(held: HeldState, engine: Engine, may_leave: Flags) -> tuple[Floats, float]:
    """By side and bus, in the power flow whose voltages leave their limits least, and only to the sides that they
    `may_leave`. With it comes the largest violation."""
    problem, (min_pu, max_pu) = _Problem(held.widened()), held.band_pu
    program, network, is_lit = problem.program, held.network, ~held.conditions.is_dark
    excess = program.variables(problem.added.shape, 0.0, np.where(may_leave[:, None], np.inf, 0.0))
    rows = program.place(
        links.bounded_difference, value=problem.grid.voltage[0], reference=excess[1], lower=min_pu, upper=max_pu
    )
    program.place(links.term, amount=excess[0], factor=1.0, added=rows["difference"])
    has_unit = np.isin(np.arange(len(min_pu)), network.generator_index[held.conditions.generator_on[0]])
    program.place(costs.linear, amount=excess, price=np.where(has_unit, 1.0, FREE_BUS_PRICE))
    point, _, violation_pu = problem.solve(engine)
    [v_pu] = point.operation.v_pu
    if held.is_contrived(point, excess_pu := np.maximum([min_pu - v_pu, v_pu - max_pu], 0.0) * is_lit):
        raise SolveError("the only power flow that was found has collapsed voltages")
    return excess_pu, violation_pu


def _worst_bus(network: Network, amounts: Floats) -> str:
    """The amounts are by side and bus."""
    return str(network.buses.name[amounts.max(axis=0).argmax()]) if amounts.any() else ""
