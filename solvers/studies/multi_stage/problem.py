"""The expansion problem over some stages, each with the same snapshots."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from ....cases.arrays import Flags, Floats, Indices
from ....cases.projects.project import Project, with_circuits
from ....cases.studies.multi_stage.schedule import Schedule
from ....cases.studies.multi_stage.study import MultiStageStudy
from ....cases.time.economics import ramp
from ....cases.time.periods import Periods
from ...checks.grid import summed_by_bus
from ...conditions import States
from ...modelling.linear_form import LinearForm, linear_form
from ...modelling.program import Program
from ...network.dc_states import place_injection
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
        net_load_mw = schedule.load_mw - summed_by_bus(network, study.supply.bus, schedule.output_mw).real
        limit_mw = study.settings.security_factor * grown.branches.rating_mva
        transfer_mw = np.abs(np.hstack([schedule.available_mw, schedule.load_mw])).sum(axis=1).max()
        widest_rad = (
            None if big_m_scale is None else big_m_scale * widest_angles_rad(grown, projects, limit_mw, transfer_mw)
        )
        self.portfolio = Portfolio(
            projects, States.passive_dc(grown, net_load_mw, limit_mw, unbuilt_angle_rad=widest_rad)
        )
        self.grid = self.portfolio.place_grid(program, np.repeat(self.owned, len(scope.steps), axis=0))
        min_mw, max_mw = self.redispatch_limits_mw
        weight = (self.congestion_value[self.stages, None] * scope.weights_h).reshape(-1, 1) * network.base_mva
        balance = self.grid.p_balance[:, study.supply.bus]
        self.change = place_injection(
            program, balance, min_mw / network.base_mva, max_mw / network.base_mva, weight * self.prices
        )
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
    def prices(self) -> Floats:
        """By state and unit, of a MWh more. Less fuel is refunded, and less renewable output is compensated."""
        study = self.study
        by_stage = [
            np.where(
                study.supply.is_renewable, -study.curtailment_price(stage), study.time.systems[stage].price_per_mwh
            )
            for stage in self.stages
        ]
        return np.repeat(by_stage, len(self.scope.steps), axis=0)

    @property
    def redispatch_limits_mw(self) -> tuple[Floats, Floats]:
        supply, schedule, is_allowed = self.study.supply, self.schedule, self.scope.is_allowed[-1]
        down_mw = np.maximum(schedule.output_mw - supply.min_mw, 0.0)
        up_mw = np.maximum(schedule.available_mw - schedule.output_mw, 0.0) * ~supply.is_renewable
        return -down_mw * is_allowed, up_mw * is_allowed

    def congestion_costs(self, values: Floats) -> Floats:
        """Of a year, by stage."""
        by_state = np.sum(values[self.change] * self.prices, axis=1) * self.study.network.base_mva
        return by_state.reshape(len(self.stages), -1) @ self.scope.weights_h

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
