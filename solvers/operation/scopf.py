"""The expansion problem over a chosen set of states: one investment decision, shared by them all."""

from dataclasses import dataclass, replace

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from ...cases.studies.investment.study import InvestmentStudy
from ..modelling import costs, links
from ..modelling.program import ABSENT, Bounds, Program, Solution
from ..network import devices
from ..network.grid import place_generation_cost, place_grid, place_renewables
from .operating_point import Plan
from .states import shed_mvar_per_mw, state_data


@dataclass(frozen=True)
class FlexibilityBlock:
    """Active or reactive flexibility. Columns and rows are by direction (up, down), state and site."""

    sites: Indices
    moves: Indices
    limits: Indices


class Scopf:
    def __init__(self, study: InvestmentStudy, states: tuple[int, ...], watched: Flags | bool = True) -> None:
        """`watched` says, by state and branch, which ratings the program holds. A plan's check covers them all."""
        self.study, self.states = study, states
        self.data = state_data(study, states)
        self.program = Program()
        settings, base_mva = study.settings, study.network.base_mva
        self._is_cost = settings.objective == "cost"
        self.max_size = np.array([option.max_size for option in study.options]) / base_mva
        self.price = np.array([option.cost * self._is_cost for option in study.options]) * base_mva
        self.size = self.program.variables((len(study.options),), 0.0, self.max_size)
        self.program.place(costs.linear, where=self.price > 0, amount=self.size, price=self.price)
        added = self._place_reinforcements()
        conditions = replace(
            self.data.conditions, rating_mva=np.where(watched, self.data.conditions.rating_mva, np.inf)
        )
        self.grid = place_grid(
            self.program, study.network, settings.model, conditions, added, self.data.reinforcement_share
        )
        self.shed = self._place_shedding()
        spill_price = self._operating_price(settings.prices.renewable_curtailment)
        self.spilled = place_renewables(self.program, self.grid, self.data.available_mw, spill_price)
        # Sites that exist already have no option. The extra last entry of the arrays by option stands for them.
        self._site_option = np.array(
            [ABSENT if site.option is None else site.option for site in study.sites], dtype=int
        )
        self.flexibility = self._place_flexibility(reactive=False), self._place_flexibility(reactive=True)
        self._place_redispatch_limits()
        if self._is_cost:
            is_priced = 1 - self.data.is_outage * (not settings.security.price_corrective_generation)
            weight = self.data.weight * is_priced * self.data.conditions.generator_on
            place_generation_cost(self.program, self.grid, weight)

    def bounds(self, members: Flags) -> Bounds:
        """An option that costs nothing is taken in full, which is optimal and leaves the states less coupled."""
        most = self.max_size * members
        return self.bounds_between(np.where(self.price > 0, 0.0, most), most)

    def bounds_between(self, min_size: Floats, max_size: Floats) -> Bounds:
        bounds = self.program.bounds()
        bounds.lower[self.size], bounds.upper[self.size] = min_size, max_size
        existing = np.array([site.existing_mw for site in self.study.sites]) / self.study.network.base_mva
        capacity = existing + np.append(max_size, 0.0)[self._site_option]
        is_open = np.append(min_size < max_size, False)[self._site_option]
        for block in self.flexibility:
            bounds.upper[block.moves] = np.where(is_open, np.inf, capacity)[block.sites]
            bounds.lift(block.limits[..., ~is_open[block.sites]])
        return bounds

    def costless_bounds(self, size: Floats, intact_mw: Floats) -> Bounds:
        """For outage states alone: these investments, a dispatch within reach, and nothing that has a price."""
        settings, base_mva = self.study.settings, self.study.network.base_mva
        size = np.maximum(size, 0.0) / base_mva
        bounds = self.bounds_between(size, size)
        bounds.fix(self.shed, 0.0)
        if self._is_cost:
            if settings.prices.renewable_curtailment:
                bounds.fix(self.spilled, 0.0)
            bounds.fix(self.flexibility[0].moves[..., [site.activation_cost > 0 for site in self.study.sites]], 0.0)
        if (limit_mw := settings.security.redispatch_limit_mw) is not None:
            p = self.grid.generator_p
            reach = (
                np.clip((intact_mw + move) / base_mva, bounds.lower[p], bounds.upper[p])
                for move in (-limit_mw, limit_mw)
            )
            bounds.lower[p], bounds.upper[p] = reach
        return bounds

    def gains(self, solution: Solution) -> Floats:
        """For each option outside the coalition, what it would save in full at the solution's shadow prices."""
        rate = np.append(-solution.reduced_costs[self.size], 0.0)
        for block in self.flexibility:
            by_site = np.maximum(-solution.reduced_costs[block.moves], 0.0).sum(axis=(0, 1))
            np.add.at(rate, self._site_option[block.sites], by_site)
        return np.maximum(rate[:-1], 0.0) * self.max_size

    def plan(self, values: Floats) -> Plan:
        in_mva = values * self.study.network.base_mva
        shed_mw = np.zeros(self.data.conditions.load_mw.shape)
        shed_mw[:, self.study.network.buses.load_mw > 0] = in_mva[self.shed]
        flexibility_mva = np.zeros((len(self.states), len(self.study.sites)), dtype=complex)
        for block, unit in zip(self.flexibility, (1, 1j), strict=True):
            flexibility_mva[:, block.sites] += unit * (in_mva[block.moves[0]] - in_mva[block.moves[1]])
        operation = self.grid.operation(values)
        return Plan(self.study, self.data, in_mva[self.size], operation, shed_mw, in_mva[self.spilled], flexibility_mva)

    def _operating_price(self, per_mwh: float | Floats) -> Floats:
        return self._is_cost * self.data.weight * per_mwh * self.study.network.base_mva

    def _place_reinforcements(self) -> Indices:
        """For each branch, the column of its corridor's added rating."""
        by_corridor: dict[tuple[int, ...], list[int]] = {}
        for index, option in enumerate(self.study.options):
            if option.branches:
                by_corridor.setdefault(option.branches, []).append(index)
        added = np.full(len(self.study.network.branches), ABSENT)
        for circuits, options in by_corridor.items():
            column = self.size[options]
            if len(options) > 1:
                column = self.program.variables((1,))
                row = self.program.place(links.total, total=column)["definition"]
                self.program.place(links.part, amount=self.size[options], factor=1.0, added=row)
            added[list(circuits)] = column
        return added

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

    def _place_flexibility(self, *, reactive: bool) -> FlexibilityBlock:
        has_reactive = self.study.settings.model == "ac"
        chosen = [at for at, site in enumerate(self.study.sites) if not reactive or (site.reactive and has_reactive)]
        sites = [self.study.sites[at] for at in chosen]
        option = self._site_option[chosen]
        up, down = (self.program.variables((len(self.states), len(sites)), 0.0) for _ in range(2))
        is_bought = np.append(self.price > 0, False)[option]
        rows = self.program.place(
            devices.flexibility,
            only={"up_limit": is_bought, "down_limit": is_bought},
            up=up,
            down=down,
            capacity=np.append(self.size, ABSENT)[option],
            price=0.0 if reactive else self._operating_price(np.array([site.activation_cost for site in sites])),
            drawn=(self.grid.q_balance if reactive else self.grid.p_balance)[:, [site.bus for site in sites]],
        )
        limits = np.stack([rows["up_limit"], rows["down_limit"]])
        return FlexibilityBlock(np.array(chosen, dtype=np.int64), np.stack([up, down]), limits)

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
