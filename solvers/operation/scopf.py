"""The security-constrained optimal power flow (SCOPF) over some states, which share one investment decision."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from ...cases.studies.investment.study import InvestmentStudy
from ..conditions import States
from ..modelling import costs, links
from ..modelling.program import ABSENT, Bounds, Program, values_at
from ..network import devices
from ..network.grid import place_generation_cost, place_renewables
from ..projects.portfolio import Portfolio
from .operating_point import OperatingPoint
from .states import StateData, shed_mvar_per_mw

MAX_ROOM_PU = 100.0
"""Stands for the range of a generator without limits."""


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
    ) -> None:
        """`watched` says, by state and branch, which ratings the program holds. The check covers them all."""
        self.study, self.data, self.program = study, data, Program()
        settings = study.settings
        self._is_cost = priced and settings.objective == "cost"
        self.price = np.array([priced * project.cost.per_h for project in study.projects])
        self.size = self.program.variables(self.price.shape, 0.0, 1.0)
        self.program.place(costs.linear, where=self.price > 0, amount=self.size, price=self.price)
        conditions = replace(
            self.data.conditions, rating_mva=np.where(watched, self.data.conditions.rating_mva, np.inf)
        )
        self.portfolio = Portfolio(
            study.projects, States(study.grid, settings.model, conditions, self._is_cost * self.data.weight)
        )
        self.grid = self.portfolio.place_grid(self.program, self.size, self.price > 0, relaxed=relaxed)
        self.shed = self._place_shedding(priced)
        spill_price = self._operating_price(settings.prices.renewable_curtailment)
        self.spilled = place_renewables(self.program, self.grid, self.data.available_mw, spill_price)
        self.reach = self._place_redispatch_limits()
        if self._is_cost:
            is_priced = 1 - self.data.is_outage * (not settings.security.price_corrective_generation)
            weight = self.data.weight * is_priced
            place_generation_cost(self.program, self.grid, weight, conditions.generator_on, conditions.dc_line_on)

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
        bounds, p = self.bounds_between(size, size), self.grid.generator_p
        if (limit_mw := self.study.settings.security.redispatch_limit_mw) is not None:
            room_mw = np.where(self.data.is_held, limit_mw, np.inf)
            reach = ((intact_mw + move) / self.study.grid.base_mva for move in (-room_mw, room_mw))
            bounds.lower[p], bounds.upper[p] = [np.clip(side, bounds.lower[p], bounds.upper[p]) for side in reach]
        return bounds

    def sensitivities(self, reduced_costs: Floats, bounds: Bounds, members: Flags) -> Sensitivities:
        """For one state that was solved within reach."""
        gains, [p] = self.portfolio.gains(reduced_costs, self.size), self.grid.generator_p
        free = self.program.bounds()
        with np.errstate(invalid="ignore"):
            room = np.where(reduced_costs[p] > 0, bounds.lower[p] - free.lower[p], free.upper[p] - bounds.upper[p])
        room = np.minimum(np.nan_to_num(room), MAX_ROOM_PU)
        excess = np.abs(reduced_costs[p]) @ room + gains @ (members * (1 - bounds.upper[self.size]))
        per_mw = reduced_costs[p] * (room > 0) / self.study.grid.base_mva
        return Sensitivities(gains * ~members, float(excess), np.append(-gains * members * (self.price > 0), per_mw))

    def operating_point(self, values: Floats, data: StateData | None = None) -> OperatingPoint:
        """With `data`, this is a problem of one state, and `values` has a row for each state of `data`."""
        data, base_mva = data or self.data, self.study.grid.base_mva
        shed_mw = np.zeros(data.conditions.load_mw.shape)
        shed_mw[:, self.study.grid.buses.load_mw > 0] = values_at(values, self.shed) * base_mva
        size, spilled_mw = np.atleast_2d(values)[0, self.size], values_at(values, self.spilled) * base_mva
        operation, setpoints = self.grid.operation(values), self.portfolio.setpoints(values)
        return OperatingPoint(self.study, data, size, operation, shed_mw, spilled_mw, setpoints)

    def _operating_price(self, per_mwh: float | Floats) -> Floats:
        return self._is_cost * self.data.weight * per_mwh * self.study.network.base_mva

    def _place_shedding(self, priced: bool) -> Indices:
        network = self.study.network
        at = network.buses.load_mw > 0
        load = self.data.conditions.load_mw[:, at] / network.base_mva
        shed = self.program.variables(load.shape, 0.0, load)
        self.program.place(
            devices.load_shedding,
            shed=shed,
            q_per_p=shed_mvar_per_mw(self.study)[at],
            price=self._operating_price(self.study.lost_load_price)
            if self._is_cost
            else priced * network.base_mva * self.data.weight,
            p_drawn=self.grid.p_balance[:, at],
            q_drawn=self.grid.q_balance[:, at],
        )
        return shed

    def _place_redispatch_limits(self) -> Indices:
        network, limit_mw = self.study.network, self.study.settings.security.redispatch_limit_mw
        if limit_mw is None:
            return np.full(self.grid.generator_p.shape, ABSENT)
        limit = np.where(self.data.is_held, limit_mw / network.base_mva, np.inf)
        return self.program.place(
            links.bounded_difference,
            where=(self.data.intact[:, None] >= 0) & (self.study.output_range_mw > limit_mw),
            value=self.grid.generator_p,
            reference=self.grid.generator_p[self.data.intact],
            lower=-limit,
            upper=limit,
        )["difference"]
