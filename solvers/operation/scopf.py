"""The security-constrained optimal power flow (SCOPF) over some states, which share one investment decision.

Beside the program stand the independent check of its solutions, and what becomes of a state that is infeasible.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...cases.arrays import Flags, Floats, Indices, Phasors
from ...cases.network.costs import cost_at
from ...cases.studies.investment.scenarios import HourData
from ...cases.studies.investment.study import Concession, InvestmentStudy
from ..backends.engine import Engine
from ..checks.grid import branch_flows_mva, check_grid, loading_of, summed_by_bus
from ..checks.violation import Violation, largest, outside
from ..conditions import Operation
from ..modelling import costs, links
from ..modelling.program import ABSENT, Bounds, Point, Program, Solution, values_at
from ..network import devices
from ..network.grid import Terminals, place_generation_cost, place_grid, place_renewables
from ..outcome import SolveError
from ..projects.equations import Effects, Setpoints
from ..projects.portfolio import Portfolio
from .states import StateData, state_data

MAX_ROOM_PU = 100.0
"""Stands for the range of a generator without limits."""
NOTICEABLE_PU = 1e-6
USUAL_ANGLE_LIMIT_DEG = 30.0
SLACK_PRICES = {"rating": 1.0, "angle": 10.0, "p": 30.0, "q": 3.0, "reach": 0.01}
INTACT_SLACK_FACTOR = 100.0
"""Slack in an intact state is dearer, so that an outage is blamed where it can be."""
SHED_PRICE, DEARNESS_PRICE = 1e-3, 1e-4
"""Tie-breaks, beside a price of 1 for giving way: shed least, and then let the dearest units give way."""
AC_MARGIN_PU = 1e-4
"""A unit gives way by this much more, as the least amount would leave an interior point method no interior."""


@dataclass(frozen=True)
class OperatingPoint:
    """A solution in MW and MVA."""

    study: InvestmentStudy
    data: StateData
    size: Floats
    """By project, from 0 to 1."""
    operation: Operation
    shed_mw: Floats
    spilled_mw: Floats
    setpoints: Setpoints

    def of_states(self, chosen: Flags | Indices) -> "OperatingPoint":
        """Some of its outage states. It must hold no intact state."""

        def taken(record: Any) -> Any:
            if isinstance(record, np.ndarray):
                return record[chosen]
            if isinstance(record, HourData):
                return HourData._make(map(taken, record))
            arrays = {name: values for name, values in vars(record).items() if isinstance(values, np.ndarray)}
            arrays.pop("is_built", None)
            return replace(record, **{name: values[chosen] for name, values in arrays.items()})

        data = StateData._make(map(taken, self.data))
        setpoints = {name: values[chosen] for name, values in self.setpoints.items()}
        by_state = self.shed_mw[chosen], self.spilled_mw[chosen]
        return OperatingPoint(self.study, data, self.size, taken(self.operation), *by_state, setpoints)

    def check(self, members: Flags, intact_mw: Floats | None = None) -> Violation:
        """`intact_mw` is the intact dispatch, for outage states that were solved without their intact state."""
        study, conditions, network = self.study, self.data.conditions, self.study.grid
        effects = self.effects
        supply_mva = effects.injection_mva + self.shed_mw * (1 + 1j * self.data.shed_mvar_per_mw(study))
        if len(sites := network.renewables):
            supply_mva += summed_by_bus(
                network, network.locate(sites.bus), self.data.hour.available_mw - self.spilled_mw
            )
        excess_mw = {
            "a limit on shedding": outside(self.shed_mw, 0.0, np.maximum(conditions.load_mw, 0.0)),
            "a limit on spilling": outside(self.spilled_mw, 0.0, self.data.hour.available_mw),
        }
        if (limit_mw := study.settings.security.redispatch_limit_mw) is not None:
            before_mw = self.output_mw[self.data.intact] if intact_mw is None else intact_mw
            is_limited = self.data.is_held & self.data.is_outage
            excess_mw["the redispatch limit"] = np.abs(self.output_mw - before_mw)[is_limited] - limit_mw
        capacity_mva = conditions.rating_mva + effects.added_mva
        return max(
            check_grid(
                network, study.settings.model, conditions, self.operation, capacity_mva, supply_mva, self._flows_mva
            ),
            largest({name: excess / network.base_mva for name, excess in excess_mw.items()}),
            largest(effects.excess_pu | {"an option's size": outside(self.size, 0.0, members + 0.0)}),
        )

    def objective_by_state(self) -> Floats:
        """What each state adds to the objective. The options' own cost is in none of them."""
        study, data, shed_mw = self.study, self.data, np.maximum(self.shed_mw, 0.0)
        if study.settings.objective == "curtailment":
            return data.weight[:, 0] * shed_mw.sum(axis=1)
        units, hour, output, sent_mw = (
            study.grid.generators,
            data.hour,
            self.operation.generation_mva,
            self.operation.dc_line_mw,
        )
        by_unit = cost_at(units.cost, output.real) * hour.keeps_curve + hour.price_per_mwh * output.real
        if study.settings.model == "ac":
            by_unit += cost_at(units.reactive_cost, output.imag)
        by_line = cost_at(study.grid.dc_lines.cost, sent_mw) + hour.dc_line_price_per_mwh * sent_mw
        by_site = hour.site_price_per_mwh * (hour.available_mw - self.spilled_mw)
        of_new_units = (new_unit_prices(study, data) * self.output_mw[:, len(units) :]).sum(axis=1)
        generation = np.hstack([by_unit * data.conditions.generator_on, by_line * data.conditions.dc_line_on, by_site])
        lost_load_cost = (study.lost_load_prices(hour.lost_load_price) * shed_mw).sum(axis=1)
        others = lost_load_cost + self.effects.cost_per_h - of_new_units
        others += study.settings.prices.renewable_curtailment * self.spilled_mw.sum(axis=1)
        is_priced = data.prices_generation(study)[:, 0]
        return data.weight[:, 0] * (is_priced * (generation.sum(axis=1) + of_new_units) + others)

    @cached_property
    def output_mw(self) -> Floats:
        """By unit."""
        new = [self.setpoints["given"][:, at] * self.study.grid.base_mva for at in self.study.new_units]
        return np.column_stack([self.operation.generation_mva.real, *new])

    def loading_mva(self) -> Floats:
        return loading_of(self.study.grid, self.operation.v_pu, self._flows_mva)

    def used_size(self) -> Floats:
        """By state, how much of each project it draws on."""
        overload_mva = self.loading_mva() - self.data.conditions.rating_mva
        return self._portfolio.needed_size(self.size, self.setpoints, overload_mva)

    @cached_property
    def _flows_mva(self) -> tuple[Phasors, Phasors]:
        state, share, steer_rad = self.operation, self.effects.branch_share, self.effects.steer_rad
        return branch_flows_mva(
            self.study.grid, self.study.settings.model, state.v_pu, state.angle_rad, share, steer_rad
        )

    @cached_property
    def effects(self) -> Effects:
        return self._portfolio.check(self.size, self.setpoints)

    @cached_property
    def _portfolio(self) -> Portfolio:
        return Portfolio(self.study.projects, self.data.for_projects(self.study), is_chronological=False)


def new_unit_prices(study: InvestmentStudy, data: StateData) -> Floats:
    """By state and new unit."""
    terms = [study.projects[at].terms for at in study.new_units]
    return np.array([[each.price_per_mwh(co2_per_t) for each in terms] for [co2_per_t] in data.hour.co2_per_t.tolist()])


class Sensitivities(NamedTuple):
    """What the shadow prices of one state say of its cost."""

    gains: Floats
    """By project outside the coalition, the most that it could save."""
    excess: float
    """The most that the state could save, were it free of the redispatch limit and had the members in full."""
    slope: Floats
    """How it grows with each project's size, and then with each MW of the intact dispatch."""


class Scopf:
    def __init__(
        self,
        study: InvestmentStudy,
        data: StateData,
        watched: Flags | bool = True,
        *,
        priced: bool = True,
        relaxed: bool = False,
        has_branches: bool = True,
    ) -> None:
        """`watched` says which flow limits the program holds, as in `place_grid`. The check covers them all.
        Without branches, it is for the DC kernel, which holds their limits itself."""
        self.study, self.data, self.program = study, data, (program := Program())
        network, is_cost = study.grid, priced and study.settings.objective == "cost"
        self.price = np.array([priced * project.cost.per_h for project in study.projects])
        self.size, is_open = program.variables(self.price.shape, 0.0, 1.0), self.price > 0
        program.place(costs.linear, where=is_open, amount=self.size, price=self.price)
        states = data.for_projects(study, is_cost * data.weight)
        self.portfolio = Portfolio(study.projects, states, is_chronological=False)
        self.controls = self.portfolio.place_on_branches(program, self.size, is_open)
        self.grid = grid = place_grid(
            program,
            network,
            states.model,
            data.conditions,
            self.controls,
            relaxed=relaxed,
            has_branches=has_branches,
            watched=watched,
        )
        per_pu = priced * data.weight * network.base_mva
        shed_price = study.lost_load_prices(data.hour.lost_load_price)[:, study.may_shed] if is_cost else 1.0
        self.shed = self._place_shedding(per_pu * shed_price)
        shed = np.full(grid.angle.shape, ABSENT)
        shed[:, study.may_shed] = self.shed
        terminals = Terminals(grid.p_balance, grid.q_balance, grid.angle, shed)
        self.portfolio.place_at_buses(program, self.size, terminals, is_open)
        self.output = np.column_stack(
            [grid.generator_p, *(self.portfolio.columns["given"][:, at] for at in study.new_units)]
        )
        """The columns of the units."""
        self.spilled = place_renewables(
            program,
            grid,
            data.hour.available_mw,
            is_cost * per_pu * study.settings.prices.renewable_curtailment,
            data.prices_generation(study) * per_pu * data.hour.site_price_per_mwh,
        )
        self.reach = self._place_redispatch_limits()
        if is_cost:
            self._place_generation_cost()

    def solve(
        self,
        engine: Engine,
        members: Flags,
        bounds: Bounds,
        start: Point | None = None,
        intact_mw: Floats | None = None,
        **options: Any,
    ) -> tuple[Solution, Violation]:
        """An optimum that passes the independent check."""

        def check(solution: Solution) -> Violation:
            return self.operating_point(solution.point.values).check(members, intact_mw)

        return engine.solve(self.program, bounds, start, check, **options)

    def bounds(self, members: Flags) -> Bounds:
        """A project that costs nothing is taken in full, which is optimal and leaves the states less coupled."""
        return self.bounds_between(np.where(self.price > 0, 0.0, members), members + 0.0)

    def bounds_between(self, min_size: Floats, max_size: Floats) -> Bounds:
        bounds = self.program.bounds()
        bounds.lower[self.size], bounds.upper[self.size] = min_size, max_size
        self.portfolio.fix_sizes(bounds, max_size, min_size == max_size)
        if (is_dark := self.data.conditions.is_dark).any():
            network, is_idle = self.study.grid, is_dark & (self.data.conditions.load_mw == 0)
            state, branch = (self.data.conditions.branch_share > 0).nonzero()
            is_idle[state, network.from_index[branch]] = is_idle[state, network.to_index[branch]] = False
            is_idle[:, np.append(self.study.injection_buses, network.renewable_index)] = False
            bounds.lift(self.grid.q_balance[is_dark])
            bounds.lift(self.grid.p_balance[is_idle])  # these rows are empty, which would make the Jacobian singular
        return bounds

    def bounds_within_reach(self, size: Floats, intact_mw: Floats) -> Bounds:
        """For outage states alone: these investments, and a dispatch within reach of the intact one."""
        bounds, p = self.bounds_between(size, size), self.output
        if (limit_mw := self.study.settings.security.redispatch_limit_mw) is not None:
            room_mw = np.where(self.data.is_held, limit_mw, np.inf)
            reach = ((intact_mw + move) / self.study.grid.base_mva for move in (-room_mw, room_mw))
            bounds.lower[p], bounds.upper[p] = [np.clip(side, bounds.lower[p], bounds.upper[p]) for side in reach]
        return bounds

    def sensitivities(self, reduced_costs: Floats, bounds: Bounds, members: Flags) -> Sensitivities:
        """For one state that was solved within reach."""
        gains, [p] = self.portfolio.gains(reduced_costs, self.size), self.output
        free = self.program.bounds()
        with np.errstate(invalid="ignore"):
            room = np.where(reduced_costs[p] > 0, bounds.lower[p] - free.lower[p], free.upper[p] - bounds.upper[p])
        room = np.minimum(np.nan_to_num(room), MAX_ROOM_PU)
        room[len(self.study.grid.generators) :] *= members[self.study.new_units]
        excess = np.abs(reduced_costs[p]) @ room + gains @ (members * (1 - bounds.upper[self.size]))
        per_mw = reduced_costs[p] * (room > 0) / self.study.grid.base_mva
        return Sensitivities(gains * ~members, float(excess), np.append(-gains * members * (self.price > 0), per_mw))

    def operating_point(self, values: Floats, data: StateData | None = None) -> OperatingPoint:
        """With `data`, this is a problem of one state, and `values` has a row for each state of `data`."""
        data, base_mva = data or self.data, self.study.grid.base_mva
        shed_mw = np.zeros(data.conditions.load_mw.shape)
        shed_mw[:, self.study.may_shed] = values_at(values, self.shed) * base_mva
        size, spilled_mw = np.atleast_2d(values)[0, self.size], values_at(values, self.spilled) * base_mva
        operation, setpoints = self.grid.operation(values), self.portfolio.setpoints(values)
        return OperatingPoint(self.study, data, size, operation, shed_mw, spilled_mw, setpoints)

    def limits_beyond(self, values: Floats, share: float) -> Flags:
        """By kind (ratings, angle limits), state and branch, whether more than this share of the limit is used."""
        network, conditions, state = self.study.grid, self.data.conditions, self.grid.operation(values)
        v_pu, angle_rad, steer_rad = state.v_pu, state.angle_rad, values[np.asarray(self.controls.steer)]
        flows = branch_flows_mva(
            network, self.study.settings.model, v_pu, angle_rad, conditions.branch_share, steer_rad
        )
        across_deg = np.degrees(angle_rad[:, network.from_index] - angle_rad[:, network.to_index])
        excess_deg = outside(across_deg, network.branches.angle_min_deg, network.branches.angle_max_deg)
        is_loaded = loading_of(network, v_pu, flows) > share * conditions.rating_mva
        return np.array([is_loaded, excess_deg > (share - 1) * USUAL_ANGLE_LIMIT_DEG]) & (conditions.branch_share > 0)

    def _place_shedding(self, price: Floats) -> Indices:
        at, load_mw = self.study.may_shed, self.data.conditions.load_mw
        shed = self.program.variables(
            load_mw[:, at].shape, 0.0, np.maximum(load_mw[:, at], 0.0) / self.study.grid.base_mva
        )
        self.program.place(
            devices.load_shedding,
            shed=shed,
            q_per_p=np.broadcast_to(self.data.shed_mvar_per_mw(self.study), load_mw.shape)[:, at],
            price=price,
            p_drawn=self.grid.p_balance[:, at],
            q_drawn=self.grid.q_balance[:, at],
        )
        return shed

    def _place_generation_cost(self) -> None:
        """The new units have placed their own prices. Those are taken back where generation has none."""
        study, data, conditions = self.study, self.data, self.data.conditions
        weight, hour = data.weight * data.prices_generation(study), data.hour
        place_generation_cost(
            self.program, self.grid, weight, conditions.generator_on, conditions.dc_line_on, hour.keeps_curve
        )
        prices = [weight * hour.price_per_mwh, (weight - data.weight) * new_unit_prices(study, data)]
        price = np.hstack([*prices, weight * hour.dc_line_price_per_mwh]) * study.grid.base_mva
        amount = np.hstack([self.output, self.grid.dc_line[0]])
        self.program.place(costs.linear, where=price != 0, amount=amount, price=price)

    def _place_redispatch_limits(self) -> Indices:
        network, limit_mw = self.study.network, self.study.settings.security.redispatch_limit_mw
        if limit_mw is None:
            return np.full(self.output.shape, ABSENT)
        limit = np.where(self.data.is_held, limit_mw / network.base_mva, np.inf)
        return self.program.place(
            links.bounded_difference,
            where=(self.data.intact[:, None] >= 0) & (self.study.output_range_mw > limit_mw),
            value=self.output,
            reference=self.output[self.data.intact],
            lower=-limit,
            upper=limit,
        )["difference"]


def unmet_limits(study: InvestmentStudy, engine: Engine, members: Flags, states: tuple[int, ...]) -> list[str]:
    """By state, the limit that cannot be met, from penalised slack variables. It is empty where all can, and also if
    this solve fails too. In AC the answer is evidence and no proof, since Ipopt searches locally."""
    problem = Scopf(study, state_data(study, states, members), priced=False)
    grid, program, is_ac = problem.grid, problem.program, study.settings.model == "ac"
    state_price = np.where(problem.data.is_outage, 1.0, INTACT_SLACK_FACTOR)

    def slack(name: str, rows: Indices, factor: ArrayLike) -> Indices:
        amount = program.variables(
            rows.shape[-2:], 0.0, np.where(rows.reshape(-1, *rows.shape[-2:])[0] == ABSENT, 0.0, np.inf)
        )
        program.place(links.term, where=rows != ABSENT, amount=amount, factor=factor, added=rows)
        program.place(costs.linear, amount=amount, price=SLACK_PRICES[name] * state_price)
        return amount

    # An AC rating's row is in squares.
    rating_pu = np.nan_to_num(problem.data.conditions.rating_mva / study.grid.base_mva, posinf=0.0)
    slacks = {("rating", 1.0): slack("rating", grid.limits, -np.maximum(2 * rating_pu, 0.1) if is_ac else -1.0)}
    for name, rows in {
        "angle": grid.angle_limits,
        "p": grid.p_balance,
        "q": grid.q_balance,
        "reach": problem.reach,
    }.items():
        slacks |= {(name, sign): slack(name, rows, sign) for sign in (1.0, -1.0) if (rows != ABSENT).any()}
    engine = engine.with_default_tolerances()  # loose ones would leave slack where none is needed
    try:
        values = engine.solve(program, problem.bounds(members), None, lambda _: largest({}))[0].point.values
    except SolveError:
        return [""] * len(states)
    # An interior point method leaves a little of every slack, and the more the cheaper it is.
    noise = {
        name: NOTICEABLE_PU * (1 if program.is_linear else max(3 / price, 1)) for name, price in SLACK_PRICES.items()
    }
    amounts = {key: values[columns] * (values[columns] > noise[key[0]]) for key, columns in slacks.items()}
    by_state = np.array([SLACK_PRICES[name] * amount.max(axis=1, initial=0.0) for (name, _), amount in amounts.items()])
    is_reach = np.array([name == "reach" for name, _ in amounts])
    if by_state[~is_reach].any():
        by_state[is_reach] = 0.0
    else:  # the others may be secure once the worst is left out
        by_state[:, np.arange(len(states)) != by_state.max(axis=0).argmax()] = 0.0
    worst = [list(amounts)[key] for key in by_state.argmax(axis=0)]
    return [
        in_words(problem, at, key, amounts[key][at]) if by_state[:, at].any() else "" for at, key in enumerate(worst)
    ]


def in_words(problem: Scopf, state: int, limit: tuple[str, float], slack_pu: Floats) -> str:
    (name, sign), network, at = limit, problem.study.grid, int(slack_pu.argmax())
    amount = (
        f"{slack_pu.sum() * network.base_mva:,.3g}"
        if slack_pu.sum() < 9
        else f"{slack_pu.sum() * network.base_mva:,.0f}"
    )
    if name in ("rating", "angle"):
        branch, rating_mva = (
            f"{network.branches.name[at]} ({network.corridor_name(at)})",
            problem.data.conditions.rating_mva,
        )
        broken = f"its rating of {rating_mva[state, at]:,.5g} MVA" if name == "rating" else "its angle limit"
        return f"{branch} cannot be kept within {broken}"
    if name == "reach":
        names = [*network.generators.name, *(problem.study.projects[each].name for each in problem.study.new_units)]
        return f"generator {names[at]} and others must move {amount} MW beyond the redispatch limit"
    bus = network.buses.name[at]
    if name == "q":
        side, what = ("below its upper", "a surplus") if sign > 0 else ("above its lower", "a lack")
        return f"the voltage at or near bus {bus} cannot be kept {side} limit ({what} of {amount} MVAr)"
    if sign > 0:
        return f"the generators' least output leaves a surplus of {amount} MW at or near bus {bus}"
    return f"{amount} MW are lacking at or near bus {bus}, for losses or demand that cannot be shed"


Kernel = Callable[[Scopf], Floats]
"""Gives the verified optimum of a problem that is stated without its branches."""


def concession_for(
    study: InvestmentStudy, engine: Engine, members: Flags, state: int, kernel: Kernel | None = None
) -> Concession | None:
    """What a state that no shedding secures gives up instead: least outputs, or else the islands that are cut off.
    None if neither secures it. `study` has no concession for it yet.

    It is found once, without options, and holds in every coalition. So options still only relax the problem, as the
    proofs require, and none is charged for the must-run output that it would let through.
    """
    lit = state_data(study, (state,), members)
    dark = state_data(study.conceding([Concession(state, goes_dark=True)]), (state,), members)
    can_darken = (dark.conditions.is_dark != lit.conditions.is_dark).any()
    for data in (lit, dark) if can_darken else (lit,):
        with suppress(SolveError):
            give_way_mw = _least_give_way_mw(study, engine, members, data, kernel)
            units = np.flatnonzero(give_way_mw)
            if len(units) or data is dark:
                return Concession(state, data is dark, tuple(units.tolist()), tuple(give_way_mw[units].tolist()))
            if study.settings.security.redispatch_limit_mw is None:
                break
    return None


def _least_give_way_mw(
    study: InvestmentStudy, engine: Engine, members: Flags, data: StateData, kernel: Kernel | None
) -> Floats:
    """By generator. Raises a SolveError if the state is infeasible even without least outputs."""
    units, base_mva, conditions = study.grid.generators, study.grid.base_mva, data.conditions
    min_mw = np.maximum(conditions.min_mw, 0.0) * conditions.generator_on
    free = data._replace(conditions=replace(conditions, min_mw=conditions.min_mw - min_mw))
    problem = Scopf(study, free, priced=False, has_branches=not kernel)
    program, output = problem.program, problem.grid.generator_p
    below = program.variables(min_mw.shape, 0.0, min_mw / base_mva)
    rows = program.place(links.bounded_sum, where=min_mw > 0, lower=0.0, upper=np.inf, constant=-min_mw / base_mva)
    program.place(links.term, where=min_mw > 0, amount=np.stack([output, below]), factor=1.0, added=rows["sum"])
    prices = [curve.mean_slope(0.0, max(mw, 1.0)) for curve, mw in zip(units.cost, min_mw[0], strict=True)]
    dearness = np.unique(prices, return_inverse=True)[1] / max(len(units), 1)
    program.place(costs.linear, amount=below, price=1 - DEARNESS_PRICE * dearness)
    program.place(costs.linear, amount=problem.shed, price=SHED_PRICE)
    values = kernel(problem) if kernel else problem.solve(engine, members, problem.bounds(members))[0].point.values
    needed_mw = ((min_mw > 0) * (min_mw - values[output] * base_mva))[0]
    margin_mw = 0.0 if program.is_linear else AC_MARGIN_PU * base_mva
    return np.where(needed_mw > NOTICEABLE_PU * base_mva, np.minimum(needed_mw + margin_mw, min_mw[0]), 0.0)
