"""A leader's problem: the TSO's over all three layers, or a DSO's over its feeder. How the microgrids are held to
their own optima is for the method to add.

To the transmission grid, the feeders' load without flexibility is load like any other. Each feeder's batteries and
demand response are one lossless store whose schedule is the microgrids', and which helps after an outage as any store
does.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ....cases.arrays import Array, Flags, Floats, Indices
from ....cases.horizon.futures import Future
from ....cases.horizon.year import Block
from ....cases.projects.catalogue import ExistingStorage
from ....cases.projects.options import Project
from ....cases.studies.study import Study
from ....cases.studies.tso_dso.distribution import KW_PER_MW
from ....cases.studies.tso_dso.settings import Product
from ....cases.studies.tso_dso.study import TsoDsoStudy
from ...backends.highs import Search, solve_mixed, with_binaries_fixed
from ...checks.violation import Violation, largest, outside
from ...modelling import costs, links
from ...modelling.element import Constraint, Element, Model, declare_data, declare_ports
from ...modelling.program import ABSENT, LinearForm, Program, linear_form
from ...outcome import Clock, Infeasible, SolveError, gap_between
from ...projects.ownership import place_order, place_ownership, place_relations
from ...security.operator import Operator, hours_of
from ...security.system import Hours, PowerSystem
from ...tasks import WorkerCache
from ..expansion.monolith import Investment, KnownBlock, OperatedYear, WholeTree
from .microgrid import Follower

Held = Callable[[LinearForm], tuple[LinearForm, Array]]
"""Holds the followers to their optima. Also gives the prices: numbers, or the columns that hold them."""


@Element
def feeder_bus(m: Model) -> None:
    """Lossless LinDistFlow, in MW. `p` and `q` arrive from the parent, and `v` is the square of the voltage."""
    declare_ports(m, "p", "q", "v", "v_parent")
    declare_data(m, "p_demand", "q_demand", "r", "x")
    m.p_balance = Constraint(expr=m.p_demand - m.p == 0)
    m.q_balance = Constraint(expr=m.q_demand - m.q == 0)
    m.drop = Constraint(expr=m.v - m.v_parent + 2 * (m.r * m.p + m.x * m.q) == 0)


@dataclass(frozen=True)
class Market:
    """Who leads, and whom."""

    net_import_kw: Floats
    """By microgrid and step. For one that follows, this is its baseline; any other keeps to it."""
    followers: tuple[int, ...] = ()
    product: Product | None = None
    feeder: int | None = None
    """Whose DSO leads. With none, the TSO does."""

    def follower(self, study: TsoDsoStudy, index: int) -> Follower:
        return Follower(study, index, self.product, self.net_import_kw[index])

    def weight(self, study: TsoDsoStudy, index: int) -> float:
        """How often a microgrid's daily payment counts: the TSO's costs are for a year, and a DSO's for a day."""
        copies = study.feeders[study.microgrids[index].feeder].copies
        return study.day.repeats * copies if self.feeder is None else 1.0


@dataclass(frozen=True)
class Decision:
    """What a leader's problem gave, as JSON data. Its cost is infinite if there is no solution."""

    cost: float
    lower_bound: float
    prices: list[float] = field(default_factory=list)
    is_built: list[bool] = field(default_factory=list)
    schedules: list[list[float]] = field(default_factory=list)
    """The values of each follower's columns."""


@dataclass(frozen=True, eq=False)
class ScheduledDay(Future):
    battery_mw: Floats | float = 0.0
    """What each feeder's batteries and demand response take, by step and feeder."""


def scheduled_day(study: TsoDsoStudy, net_import_kw: Floats) -> ScheduledDay:
    battery_kw = net_import_kw - [each.net_load_kw for each in study.microgrids]
    return ScheduledDay(**vars(study.future), battery_mw=study.distribution.by_feeder_mw(battery_kw))


def transmission_operator(cache: WorkerCache, followers: tuple[int, ...]) -> Operator:
    """With the flexibility of these microgrids, as the last of its existing projects. In the study's own future that
    is free, and in a ScheduledDay it is not."""

    def build() -> Operator:
        study: TsoDsoStudy = cache.study
        load_mw = study.distribution.by_bus(study.distribution.idle_import_mw, len(study.grid.buses))
        with_stores = replace(study, existing=(*study.existing, *_feeders_stores(study, followers)))
        operator = Operator(with_stores, plain=False, hours_of=partial(_hours_with_feeders, load_mw))
        operator.system = replace(operator.system, may_shed=operator.system.may_shed | load_mw.any(axis=0))
        return operator

    return cache.kept(("the TSO's operator", followers), build)


def _feeders_stores(study: TsoDsoStudy, followers: tuple[int, ...]) -> list[Project[Any]]:
    """Each holds so much that only its power binds. The microgrids keep their own levels."""
    max_kw, stores = np.zeros((len(study.microgrids), 2)), list[Project[Any]]()
    for index in followers:
        max_kw[index] = study.microgrids[index].max_moved_kw
        if battery := study.microgrids[index].battery:
            max_kw[index] += np.minimum(battery.max_kw, (np.inf, battery.capacity_kwh / study.step_h))
    for feeder, (charge_mw, power_mw) in zip(study.feeders, study.distribution.by_feeder_mw(max_kw).T, strict=True):
        half_mwh = max(charge_mw, power_mw) * study.step_h * study.day.steps
        keys = {"power_mw": power_mw, "charge_mw": charge_mw, "energy_mwh": 2 * half_mwh, "initial_mwh": half_mwh}
        stores.append(Project(feeder.name, ExistingStorage.model_construct(None, **keys), (feeder.grid_bus,)))
    return stores


def _hours_with_feeders(feeders_mw: Floats, study: Study, system: PowerSystem, future: Future, block: Block) -> Hours:
    assert isinstance(study, TsoDsoStudy)
    hours, count = hours_of(study, system, future, block), len(study.feeders)
    level_mwh = np.zeros((2, block.steps, len(study.existing)))
    level_mwh[1] = [each.terms.energy_mwh for each in study.existing]
    if hours.level_mwh is not None:
        level_mwh[..., :-count] = hours.level_mwh
    if isinstance(future, ScheduledDay):
        level_mwh[..., -count:] = level_mwh[1, :, -count:] / 2 + np.cumsum(future.battery_mw * hours.step_h, axis=0)
    load_mw = hours.load_mw + feeders_mw
    return replace(
        hours,
        load_mw=load_mw,
        shed_price=future.lost_load_price * np.where(load_mw >= 0, 1.0, -1.0 * bool(study.network.snapshots)),
        inflow_mw=np.pad(hours.inflow_mw, ((0, 0), (0, count))),
        level_mwh=level_mwh,
    )


def with_existing(operator: Operator, is_built: Flags | list[bool]) -> Flags:
    """From flags by option, those by project."""
    return np.array([*is_built, *[True] * len(operator.study.existing)], dtype=bool)


def _place_investment(study: TsoDsoStudy, program: Program) -> Investment:
    owned = place_ownership(program, np.array([-1]), np.array([study.cost_per_year], dtype=float))
    place_order(program, owned, study.options)
    place_relations(program, owned, study.relations)
    return Investment(owned, owned)


def expand_alone(cache: WorkerCache, market: Market, search: Search) -> dict[str, Any]:
    """The Decision of a TSO that leads nobody: every microgrid keeps to its net import."""
    study, operator = cache.study, transmission_operator(cache, market.followers)
    day = OperatedYear(scheduled_day(study, market.net_import_kw), 0, 1.0)
    whole = WholeTree(operator, [day], partial(_place_investment, study))
    try:
        whole.search([], search.gap, Clock(search.time_limit_s))
    except Infeasible:
        return vars(Decision(math.inf, math.inf))
    is_built = [] if whole.best is None else whole.best[0].tolist()
    return vars(Decision(float(whole.cost), float(min(whole.bound, whole.cost)), is_built=is_built))


class Leader:
    def __init__(self, cache: WorkerCache, market: Market) -> None:
        self.study: TsoDsoStudy = cache.study
        self.market, study = market, self.study
        self.followers = [market.follower(study, index) for index in market.followers]
        self.weights = [market.weight(study, index) for index in market.followers]
        self._grid = None
        if market.feeder is None:
            self._grid = KnownBlock.of(transmission_operator(cache, market.followers), study.future, study.day)
        self._write()

    def paying(self, form: LinearForm, prices: Floats) -> LinearForm:
        cost, constant = form.cost.copy(), form.constant
        for follower, columns, weight in zip(self.followers, self.columns, self.weights, strict=True):
            constant += weight * float(prices @ follower.flexibility[0])
            cost[columns] -= weight * prices @ follower.flexibility[1]
        return replace(form, cost=cost, constant=float(constant))

    def solve(self, held: Held, search: Search, start: list[bool]) -> Decision:
        """As in the monolith, the transmission grid gains states and tangents while it costs more than was thought."""
        clock, best, bound = Clock(search.time_limit_s), Decision(math.inf, math.inf), -math.inf
        while True:
            (form, prices), known = held(self.form), best.is_built or start
            try:
                own = replace(search, time_limit_s=clock.left_s)
                solution = solve_mixed(form, own, (self.built, np.array(known)) if known else None)
            except Infeasible:
                return Decision(math.inf, math.inf)
            bound, has_grown = max(bound, solution.lower_bound), False
            for values in solution.found[-1:]:
                cost, binaries = solution.objective, np.flatnonzero(form.is_binary)
                if len(binaries):
                    try:
                        exact = with_binaries_fixed(form, binaries, values[binaries])
                        values, cost = exact.values, exact.objective
                    except Infeasible:
                        cost = math.inf
                more, has_grown = self._further_cost(values)
                if math.isinf(cost) and not has_grown and math.isinf(best.cost):
                    raise SolveError("the leader's solution holds only within the tolerance on its binaries")
                paid = values[prices] if prices.dtype.kind == "i" else prices
                schedules = [values[columns].tolist() for columns in self.columns]
                found = Decision(cost + more, bound, paid.tolist(), (values[self.built] > 0.5).tolist(), schedules)
                best = min(best, found, key=lambda each: each.cost)
            if not has_grown or clock.is_out or gap_between(best.cost, bound) <= search.gap:
                return replace(best, lower_bound=min(bound, best.cost))
            self._write()

    def _further_cost(self, values: Floats) -> tuple[float, bool]:
        """What the transmission grid costs beyond what this solution says, and whether it has gained any detail."""
        if self._grid is None or self._grid.written.is_exact:
            return 0.0, False
        operator, written, columns = self._grid.operator, self._grid.written, self._placed.columns
        day = KnownBlock(operator, scheduled_day(self.study, values[self._net_import]), self.study.day, written)
        is_built, detail = with_existing(operator, values[self.built] > 0.5), written.detail
        try:
            more = day.cost(is_built) - float(self.form.cost[columns] @ values[columns])
            day.add_detail(is_built)
        except SolveError:
            day.add_broken_states(is_built, values[self._placed.x])
            if written.detail == detail:
                raise
            more = math.inf
        return more, written.detail > detail

    def _write(self) -> None:
        study, market, program = self.study, self.market, Program()
        follows = np.isin(np.arange(len(market.net_import_kw)), market.followers)[:, None]
        limits = (np.where(follows, side * np.inf, market.net_import_kw) for side in (-1, 1))
        self._net_import = program.variables(market.net_import_kw.shape, *limits)
        self.columns = [self._place_follower(program, follower) for follower in self.followers]
        self.built = np.zeros(0, dtype=np.int64)
        if market.feeder is None:
            self._place_transmission(program)
        else:
            peak, imported = program.variables((1,)), self._place_feeder(program, market.feeder)
            program.place(costs.linear, amount=peak, price=KW_PER_MW * (study.settings.prices.peak_per_kw or 0.0))
            program.place(links.bounded_difference, value=peak, reference=imported, lower=0.0, upper=np.inf)
        self.form = linear_form(program)

    def _place_follower(self, program: Program, follower: Follower) -> Indices:
        columns, rows = follower.place(program), program.place(links.total, total=self._net_import[follower.index])
        program.place(
            links.term, amount=[columns.imported, columns.exported], factor=[[1.0], [-1.0]], added=rows["definition"]
        )
        return columns.every

    def _place_feeder(self, program: Program, index: int) -> Indices:
        """Returns its import in MW, by step."""
        feeder, base_mva = self.study.feeders[index], self.study.network.base_mva
        own = {at: each for at, each in enumerate(self.study.microgrids) if each.feeder == index}
        load_kvar, is_root = feeder.load_kvar.copy(), feeder.parent < 0
        for microgrid in own.values():
            load_kvar[:, microgrid.bus] += microgrid.load_kvar
        p, q = (program.variables(load_kvar.shape) for _ in range(2))
        v = program.variables(
            p.shape, *(np.where(is_root, 1.0, limit**2) for limit in (feeder.v_min_pu, feeder.v_max_pu))
        )
        rows = program.place(
            feeder_bus,
            only={"drop": ~is_root},
            p=p,
            q=q,
            v=v,
            v_parent=v[:, feeder.parent],
            p_demand=feeder.load_kw / KW_PER_MW,
            q_demand=load_kvar / KW_PER_MW,
            r=feeder.r_pu / base_mva,
            x=feeder.x_pu / base_mva,
        )
        for flow, balance in ((p, rows["p_balance"]), (q, rows["q_balance"])):
            program.place(
                links.term, amount=flow, factor=1.0, added=np.where(is_root, ABSENT, balance[:, feeder.parent])
            )
        balance = rows["p_balance"][:, [each.bus for each in own.values()]]
        program.place(links.term, amount=self._net_import[list(own)].T, factor=1 / KW_PER_MW, added=balance)
        return p[:, 0]

    def _place_transmission(self, program: Program) -> None:
        assert self._grid is not None
        study, model = self.study, self._grid.written.model
        [self.built] = _place_investment(study, program).owned
        self._placed = self._grid.written.place(program, self.built)
        without_mw = study.distribution.idle_import_mw
        rows = program.place(links.bounded_sum, lower=0.0, upper=0.0, constant=without_mw)["sum"]
        for name, sign in (("taken", 1.0), ("given", -1.0)):
            own = self._placed.x[:, model.table.position(model.portfolio.columns[name][0, -len(study.feeders) :])]
            program.place(links.term, amount=own, factor=sign * study.grid.base_mva, added=rows)
        imported = np.transpose([self._place_feeder(program, at) for at in range(len(study.feeders))])
        program.place(links.term, amount=imported, factor=[-each.copies for each in study.feeders], added=rows)


def feeder_flow(study: TsoDsoStudy, index: int, net_import_kw: Floats) -> tuple[Floats, Floats]:
    """The feeder's import in kW by step, and its voltages by step and bus, without the solver."""
    feeder = study.feeders[index]
    flow_kva = feeder.load_kw + 1j * feeder.load_kvar
    for microgrid, drawn_kw in zip(study.microgrids, net_import_kw, strict=True):
        if microgrid.feeder == index:
            flow_kva[:, microgrid.bus] += drawn_kw + 1j * microgrid.load_kvar
    for bus in range(len(feeder.buses) - 1, 0, -1):
        flow_kva[:, feeder.parent[bus]] += flow_kva[:, bus]
    drop = 2 * (feeder.r_pu * flow_kva.real + feeder.x_pu * flow_kva.imag) / KW_PER_MW / study.network.base_mva
    squared = np.ones(drop.shape)
    for bus in range(1, len(feeder.buses)):
        squared[:, bus] = squared[:, feeder.parent[bus]] - drop[:, bus]
    return flow_kva[:, 0].real, np.sqrt(np.maximum(squared, 0.0))


def check_voltages(study: TsoDsoStudy, net_import_kw: Floats) -> Violation:
    """Raises a SolveError that names the place, as a voltage out of bounds is no fault of the solver."""
    violations = []
    for index, feeder in enumerate(study.feeders):
        voltage = feeder_flow(study, index, net_import_kw)[1]
        excess = outside(voltage, feeder.v_min_pu, feeder.v_max_pu)
        violations.append(largest({"a feeder's voltage limit": excess}))
        if not violations[-1].is_tolerable:
            step, bus = np.unravel_index(excess.argmax(), excess.shape)
            raise SolveError(
                f"bus '{feeder.buses[bus]}' of feeder '{feeder.name}' is at {voltage[step, bus]:.4f} p.u. in step "
                f"{step + 1}, outside {feeder.v_min_pu:g} to {feeder.v_max_pu:g}"
            )
    return max(violations)
