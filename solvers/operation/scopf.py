"""The security-constrained optimal power flow (SCOPF) over some states, which share one investment decision."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from ...cases.studies.investment.study import InvestmentStudy
from ..conditions import States
from ..modelling import costs, links
from ..modelling.assembly import linear_costs
from ..modelling.program import Bounds, Program
from ..network import devices
from ..network.grid import place_generation_cost, place_renewables
from ..projects.portfolio import Portfolio
from .operating_point import OperatingPoint
from .states import shed_mvar_per_mw, state_data


class Scopf:
    def __init__(self, study: InvestmentStudy, states: tuple[int, ...], watched: Flags | bool = True) -> None:
        """`watched` says, by state and branch, which ratings the program holds. The check covers them all."""
        self.study, self.states = study, states
        self.data = state_data(study, states)
        self.program = Program()
        settings = study.settings
        self._is_cost = settings.objective == "cost"
        self.price = np.array([project.cost.per_h for project in study.projects])
        self.size = self.program.variables(self.price.shape, 0.0, 1.0)
        self.program.place(costs.linear, where=self.price > 0, amount=self.size, price=self.price)
        conditions = replace(
            self.data.conditions, rating_mva=np.where(watched, self.data.conditions.rating_mva, np.inf)
        )
        self.portfolio = Portfolio(
            study.projects, States(study.network, settings.model, conditions, self._is_cost * self.data.weight)
        )
        self.grid = self.portfolio.place_grid(self.program, self.size, self.price > 0)
        self.shed = self._place_shedding()
        spill_price = self._operating_price(settings.prices.renewable_curtailment)
        self.spilled = place_renewables(self.program, self.grid, self.data.available_mw, spill_price)
        self._place_redispatch_limits()
        if self._is_cost:
            is_priced = 1 - self.data.is_outage * (not settings.security.price_corrective_generation)
            weight = self.data.weight * is_priced * self.data.conditions.generator_on
            place_generation_cost(self.program, self.grid, weight)

    def bounds(self, members: Flags) -> Bounds:
        """A project that costs nothing is taken in full, which is optimal and leaves the states less coupled."""
        return self.bounds_between(np.where(self.price > 0, 0.0, members), members + 0.0)

    def bounds_between(self, min_size: Floats, max_size: Floats) -> Bounds:
        bounds = self.program.bounds()
        bounds.lower[self.size], bounds.upper[self.size] = min_size, max_size
        self.portfolio.fix_sizes(bounds, max_size, min_size == max_size)
        return bounds

    def costless_bounds(self, size: Floats, intact_mw: Floats) -> Bounds:
        """For outage states alone: these investments, a dispatch within reach, and nothing that has a price."""
        settings, base_mva = self.study.settings, self.study.network.base_mva
        bounds = self.bounds_between(size := np.maximum(size, 0.0), size)
        bounds.fix(self.shed, 0.0)
        if self._is_cost:
            bounds.fix(self._priced, 0.0)
        if (limit_mw := settings.security.redispatch_limit_mw) is not None:
            p = self.grid.generator_p
            reach = (
                np.clip((intact_mw + move) / base_mva, bounds.lower[p], bounds.upper[p])
                for move in (-limit_mw, limit_mw)
            )
            bounds.lower[p], bounds.upper[p] = reach
        return bounds

    @cached_property
    def _priced(self) -> Indices:
        return np.setdiff1d(np.flatnonzero(linear_costs(self.program)), self.size)

    def operating_point(self, values: Floats) -> OperatingPoint:
        in_mva = values * self.study.network.base_mva
        shed_mw = np.zeros(self.data.conditions.load_mw.shape)
        shed_mw[:, self.study.network.buses.load_mw > 0] = in_mva[self.shed]
        operation, setpoints = self.grid.operation(values), self.portfolio.setpoints(values)
        return OperatingPoint(
            self.study, self.data, values[self.size], operation, shed_mw, in_mva[self.spilled], setpoints
        )

    def _operating_price(self, per_mwh: float | Floats) -> Floats:
        return self._is_cost * self.data.weight * per_mwh * self.study.network.base_mva

    def _place_shedding(self) -> Indices:
        network = self.study.network
        at = network.buses.load_mw > 0
        load = self.data.conditions.load_mw[:, at] / network.base_mva
        shed = self.program.variables(load.shape, 0.0, load)
        self.program.place(
            devices.load_shedding,
            shed=shed,
            q_per_p=shed_mvar_per_mw(self.study)[at],
            price=self._operating_price(self.study.settings.prices.load_curtailment)
            if self._is_cost
            else network.base_mva,
            p_drawn=self.grid.p_balance[:, at],
            q_drawn=self.grid.q_balance[:, at],
        )
        return shed

    def _place_redispatch_limits(self) -> None:
        network, limit_mw = self.study.network, self.study.settings.security.redispatch_limit_mw
        if limit_mw is None:
            return
        can_exceed = network.generators.p_max_mw - network.generators.p_min_mw > limit_mw
        limit = np.where(self.data.conditions.generator_on, limit_mw / network.base_mva, np.inf)
        self.program.place(
            links.bounded_difference,
            where=(self.data.intact[:, None] >= 0) & can_exceed,
            value=self.grid.generator_p,
            reference=self.grid.generator_p[self.data.intact],
            lower=-limit,
            upper=limit,
        )
