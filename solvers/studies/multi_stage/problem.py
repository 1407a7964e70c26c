"""The expansion problem over some stages, each with the same snapshots."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....cases.arrays import Flags, Floats, Indices
from ....cases.studies.multi_stage.schedule import Schedule
from ....cases.studies.multi_stage.study import MultiStageStudy
from ...checks.grid import summed_by_bus
from ...modelling.linear_form import LinearForm, linear_form
from ...modelling.program import Program
from ...network.dc_states import place_injection, place_states, place_steering, place_sums
from ...projects.circuit import Circuits
from ...projects.ownership import place_ownership
from .present_values import PresentValues, present_values


@dataclass(frozen=True)
class Scope:
    """What the steps before the MILP have settled, and what one plan may use."""

    steps: list[int]
    weights_h: list[float]
    unexpanded_costs: list[float]
    is_allowed: Flags
    """By the study's assets."""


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
        self.circuits = Circuits(network, study.candidates.take(self.rows), study.settings.security_factor)
        self.capital = np.append(self.circuits.cost, study.shifter_costs[self.sites])
        self.owned = place_ownership(
            program, np.arange(len(self.stages)) - 1, self._order_factors()[:, None] * self.capital
        )
        built, shifted = np.split(self.owned, [len(self.circuits.row)], axis=1)
        self.circuits.place_order(program, built)
        schedule, by_state = self.schedule, np.repeat(np.arange(len(self.stages)), len(scope.steps))
        self.steer, steering_rad = self._place_shifters(program, shifted[by_state])
        net_load_mw = schedule.load_mw - summed_by_bus(network, study.supply.bus, schedule.output_mw).real
        limit_mw = self.circuits.limit_mw[: len(network.branches)]
        self.grid = place_states(
            program, network, net_load_mw, limit_mw, steer=self.steer, references=self.circuits.references
        )
        transfer_mw = np.abs(np.hstack([schedule.available_mw, schedule.load_mw])).sum(axis=1).max()
        widest_rad = (
            None if big_m_scale is None else big_m_scale * self.circuits.widest_angles_rad(transfer_mw, steering_rad)
        )
        self.circuits.place(program, self.grid, built[by_state], widest_rad)
        min_mw, max_mw = self.redispatch_limits_mw
        weight = (self.factors.congestion[self.stages, None] * scope.weights_h).reshape(-1, 1) * network.base_mva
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
    def factors(self) -> PresentValues:
        return present_values(self.study.settings.discount_rate, self.study.years, self.scope.unexpanded_costs)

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
            np.where(study.supply.is_renewable, -study.curtailment_price(stage), study.systems[stage].price_per_mwh)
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

    def _order_factors(self) -> Floats:
        """The present cost of 1 invested at each stage, with its upkeep to the last of this problem's stages."""
        upkeep = self.factors.each_year[self.stages][::-1].cumsum()[::-1]
        return self.factors.at_start[self.stages] + self.study.settings.upkeep_share * upkeep

    def _place_shifters(self, program: Program, owned: Indices) -> tuple[Indices, Floats]:
        """Each branch's setting by state, and its range. A corridor's circuits share one, however they are drawn."""
        study, start = self.study, self.study.network.from_index
        range_rad = np.radians(terms.max_angle_deg) if (terms := study.settings.phase_shifters) else 0.0
        members = [
            (at, branch, study.shifter_sites[site][0])
            for at, site in enumerate(self.sites)
            for branch in study.shifter_sites[site]
        ]
        site, branch, first = np.array(members, dtype=np.int64).reshape(-1, 3).T
        setting = place_steering(program, len(owned), owned, range_rad)
        steer = place_sums(
            program, len(start), branch, setting[:, site], np.where(start[branch] == start[first], 1.0, -1.0)
        )
        return steer, range_rad * np.isin(np.arange(len(start)), branch)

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
