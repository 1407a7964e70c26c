"""The expansion problem over some stages, each with the same snapshots."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from ....cases.arrays import Flags, Floats, Indices
from ....cases.economics import ramp
from ....cases.horizon.offers import Offers
from ....cases.horizon.periods import Periods
from ....cases.network.elements import DcLines
from ....cases.projects.options import Project, with_circuits
from ....cases.studies.multi_stage.schedule import Schedule
from ....cases.studies.multi_stage.study import MultiStageStudy
from ...checks.dc_power_flow import fixed_injection_mw
from ...checks.grid import summed_by_bus
from ...conditions import States
from ...modelling import links
from ...modelling.assembly import LinearForm, linear_form
from ...modelling.program import ABSENT, Program
from ...network.dc_states import place_injection
from ...network.plan_supply import place_cap, place_dc_lines, place_floors, place_offers
from ...projects.circuit import widest_angles_rad
from ...projects.ownership import place_order, place_ownership
from ...projects.portfolio import Portfolio


@dataclass(frozen=True)
class Scope:
    """What the steps before the MILP have settled, and what one plan may use."""

    steps: list[int]
    weights_h: list[float]
    unexpanded_costs: list[float]
    is_allowed: Flags
    """By the study's assets."""
    give_way_mw: list[list[float]] | None = None
    """By stage and snapshot, how far redispatch may take the units below their least outputs, if at all."""


def congestion_values(rate: float, years: list[int], unexpanded_costs: list[float]) -> Floats:
    """By stage, the present value of 1 paid in its first year, if the payment then grows or shrinks as congestion
    would on the unexpanded grid."""
    growth = [max(later, 0.0) / cost - 1 if cost > 0 else 0.0 for cost, later in pairwise(unexpanded_costs)]
    periods = Periods.stages(rate, years)
    ramps = [ramp(rate, later - year) * rise for (year, later), rise in zip(pairwise(years), growth, strict=True)]
    return periods.years_value + periods.start_value * np.append(ramps, 0.0)


class StagedProblem:
    def __init__(
        self,
        study: MultiStageStudy,
        scope: Scope,
        stages: range | None = None,
        *,
        slack_price: float = 0.0,
        big_m_scale: float | None = 1.0,
    ) -> None:
        """Load is shed and output spilled only at a `slack_price` per MW above 0. Without a big-M, new circuits obey
        no angle equation."""
        self.study, self.scope, self.stages = study, scope, stages or range(len(study.years))
        network, count, program = study.network, len(study.candidates), Program()
        self.rows, self.sites = np.flatnonzero(scope.is_allowed[:count]), np.flatnonzero(scope.is_allowed[count:-1])
        self.candidates = study.candidates.take(self.rows)
        self.row = self.candidates.by_circuit()[0]
        """For each circuit, its row of `candidates`."""
        projects: list[Project[Any]] = [
            *self.candidates.projects(network, study.cost_of),
            *(study.shifters[at] for at in self.sites),
        ]
        self.capital, upkeep, _ = np.reshape([project.cost for project in projects], (-1, 3)).T
        prices = study.time.periods.order_prices(
            np.isin(range(len(study.years)), self.stages) + 0.0, self.capital, upkeep
        )
        self.owned = place_ownership(program, np.arange(len(self.stages)) - 1, prices[self.stages])
        place_order(program, self.owned, self.row)
        schedule, grown = self.schedule, with_circuits(network, projects)
        scheduled_mw = fixed_injection_mw(
            network, schedule.load_mw, np.tile(network.dc_lines.p_mw, (len(schedule.load_mw), 1))
        )
        scheduled_mw += summed_by_bus(network, study.supply.bus, schedule.output_mw).real
        net_load_mw = -scheduled_mw - network.buses.shunt_mw
        limit_mw = study.settings.security_factor * grown.branches.rating_mva
        transfer_mw = np.abs(np.hstack([schedule.available_mw, schedule.load_mw])).sum(axis=1).max()
        widest_rad = (
            None if big_m_scale is None else big_m_scale * widest_angles_rad(grown, projects, limit_mw, transfer_mw)
        )
        self.portfolio = Portfolio(
            projects,
            States.passive_dc(
                replace(grown, dc_lines=DcLines.of()), net_load_mw, limit_mw, unbuilt_angle_rad=widest_rad
            ),
        )
        self.grid = self.portfolio.place_grid(program, np.repeat(self.owned, len(scope.steps), axis=0))
        self.operating_columns: list[Indices] = []
        """By stage, all that have a cost of operation."""
        self.change, self.flow_change = map(
            np.vstack, zip(*(self._place_stage(program, at) for at in range(len(self.stages))), strict=True)
        )
        """From the schedule, by state and unit, and by state and DC line."""
        self.gave_way = self._place_giving_way(program)
        self.slack = (
            self._place_slack(program, slack_price)
            if slack_price
            else np.zeros((0, *net_load_mw.shape), dtype=np.int64)
        )
        self.form: LinearForm = linear_form(program)

    @cached_property
    def congestion_value(self) -> Floats:
        return congestion_values(self.study.settings.discount_rate, self.study.years, self.scope.unexpanded_costs)

    @cached_property
    def schedule(self) -> Schedule:
        """With a row for each state: stage after stage, and snapshot after snapshot."""
        parts = [vars(self.study.schedule(stage, np.array(self.scope.steps))).values() for stage in self.stages]
        return Schedule(*map(np.concatenate, zip(*parts, strict=True)))

    @cached_property
    def units(self) -> list[Offers]:
        """By stage. Less fuel is refunded, and less renewable output is compensated."""
        study, by_stage = self.study, []
        for stage in self.stages:
            units = study.time.units(stage, np.array(self.scope.steps))
            compensation = study.curtailment_price(stage) * study.supply.is_renewable
            by_stage.append(replace(units, added_price=units.added_price - compensation))
        return by_stage

    @cached_property
    def lines(self) -> Offers:
        return self.study.time.links(np.array(self.scope.steps))

    @cached_property
    def held_mw(self) -> Floats:
        """By state and unit, its least output, or its schedule where that is lower."""
        return np.minimum(self.schedule.min_mw, self.schedule.output_mw)

    @cached_property
    def redispatch_limits_mw(self) -> tuple[Floats, Floats]:
        schedule, is_allowed = self.schedule, self.scope.is_allowed[-1]
        down_mw = schedule.output_mw - (self.held_mw if self.scope.give_way_mw is None else np.minimum(self.held_mw, 0))
        up_mw = np.maximum(schedule.available_mw - schedule.output_mw, 0.0) * ~self.study.supply.is_renewable
        return -down_mw * is_allowed, up_mw * is_allowed

    def congestion_costs(self, values: Floats) -> Floats:
        """Of a year, by stage: for the generators and the DC lines, and for the renewables."""
        network, is_renewable, costs = self.study.network, self.study.supply.is_renewable, []
        flow_mw = np.tile(network.dc_lines.p_mw, (len(self.scope.steps), 1))
        for at, units in enumerate(self.units):
            rows = self.states_of(at)
            output_mw, change_mw = self.schedule.output_mw[rows], values[self.change[rows]] * network.base_mva
            by_unit = units.cost_per_h(output_mw + change_mw) - units.cost_per_h(output_mw)
            by_line = self.lines.cost_per_h(flow_mw + values[self.flow_change[rows]] * network.base_mva)
            by_line -= self.lines.cost_per_h(flow_mw)
            by_step = by_unit[:, ~is_renewable].sum(axis=1) + by_line.sum(axis=1), by_unit[:, is_renewable].sum(axis=1)
            costs.append(np.dot(by_step, self.scope.weights_h))
        return np.array(costs)

    def states_of(self, at: int) -> slice:
        """Of the stage that stands at this place among the problem's."""
        return slice(at * len(self.scope.steps), (at + 1) * len(self.scope.steps))

    def _place_stage(self, program: Program, at: int) -> tuple[Indices, Indices]:
        network, rows, first, lines = self.study.network, self.states_of(at), program.column_count, self.lines
        hours, balance = (
            self.congestion_value[self.stages[at]] * np.array(self.scope.weights_h),
            self.grid.p_balance[rows],
        )
        output_mw = self.schedule.output_mw[rows]
        min_mw, max_mw = (output_mw + mw[rows] for mw in self.redispatch_limits_mw)
        change = place_offers(program, self.units[at], min_mw, max_mw, hours, network.base_mva, output_mw)
        program.place(links.term, amount=change, factor=-1.0, added=balance[:, self.study.supply.bus])
        flow = place_offers(program, lines, lines.min_mw, lines.max_mw, hours, network.base_mva, network.dc_lines.p_mw)
        place_dc_lines(program, network, balance, flow, 0.0)
        self.operating_columns.append(np.arange(first, program.column_count))
        return change, flow

    def _place_giving_way(self, program: Program) -> Indices:
        """By state and unit."""
        if self.scope.give_way_mw is None:
            return np.full(self.change.shape, ABSENT)
        base_mva = self.study.network.base_mva
        gave_way = place_floors(
            program, self.change, (self.held_mw - self.schedule.output_mw) / base_mva, self.held_mw > 0
        )
        place_cap(program, gave_way, np.ravel([self.scope.give_way_mw[stage] for stage in self.stages]) / base_mva)
        return gave_way

    def _place_slack(self, program: Program, price_per_mw: float) -> Indices:
        """What is shed, and minus what is spilled, by state and bus."""
        network, schedule, balance = self.study.network, self.schedule, self.grid.p_balance
        spare_mw = summed_by_bus(network, self.study.supply.bus, schedule.output_mw).real + np.maximum(
            -schedule.load_mw, 0
        )
        load, price = np.maximum(schedule.load_mw, 0) / network.base_mva, price_per_mw * network.base_mva
        shed = place_injection(program, balance, 0.0, load, price)
        return np.array(
            [shed, place_injection(program, balance, -np.maximum(spare_mw, 0) / network.base_mva, 0 * load, -price)]
        )
