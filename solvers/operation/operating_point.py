"""A solution of the SCOPF in MW and MVA, with its independent check and what it really uses."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...cases.arrays import Flags, Floats, Phasors
from ...cases.network.costs import cost_at
from ...cases.studies.investment.study import InvestmentStudy
from ..checks.grid import branch_flows_mva, check_grid, loading_of, summed_by_bus
from ..checks.violation import Violation, largest, outside
from ..conditions import Operation, States
from ..projects.equations import Effects, Setpoints
from ..projects.portfolio import Portfolio
from .states import StateData, shed_mvar_per_mw


@dataclass(frozen=True)
class OperatingPoint:
    study: InvestmentStudy
    data: StateData
    size: Floats
    """By project, from 0 to 1."""
    operation: Operation
    shed_mw: Floats
    spilled_mw: Floats
    setpoints: Setpoints

    def of_states(self, chosen: Flags) -> "OperatingPoint":
        """Some of its outage states. It must hold no intact state."""

        def taken(record: Any) -> Any:
            arrays = {name: values for name, values in vars(record).items() if isinstance(values, np.ndarray)}
            arrays.pop("is_built", None)
            return replace(record, **{name: values[chosen] for name, values in arrays.items()})

        data = replace(taken(self.data), conditions=taken(self.data.conditions))
        setpoints = {name: values[chosen] for name, values in self.setpoints.items()}
        by_state = self.shed_mw[chosen], self.spilled_mw[chosen]
        return OperatingPoint(self.study, data, self.size, taken(self.operation), *by_state, setpoints)

    def check(self, members: Flags, intact_mw: Floats | None = None) -> Violation:
        """`intact_mw` is the intact dispatch, for outage states that were solved without their intact state."""
        study, conditions, network = self.study, self.data.conditions, self.study.grid
        effects = self.effects
        supply_mva = effects.injection_mva + self.shed_mw * (1 + 1j * shed_mvar_per_mw(study))
        if len(sites := network.renewables):
            supply_mva += summed_by_bus(network, network.locate(sites.bus), self.data.available_mw - self.spilled_mw)
        excess_mw = {
            "a limit on shedding": outside(self.shed_mw, 0.0, np.maximum(conditions.load_mw, 0.0)),
            "a limit on spilling": outside(self.spilled_mw, 0.0, self.data.available_mw),
        }
        if (limit_mw := study.settings.security.redispatch_limit_mw) is not None:
            p_mw = self.operation.generation_mva.real
            before_mw = p_mw[self.data.intact] if intact_mw is None else intact_mw
            is_limited = self.data.is_held & (self.data.is_outage > 0)
            excess_mw["the redispatch limit"] = np.abs(p_mw - before_mw)[is_limited] - limit_mw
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
        settings, data, shed_mw = self.study.settings, self.data, np.maximum(self.shed_mw, 0.0).sum(axis=1)
        if settings.objective == "curtailment":
            return data.weight[:, 0] * shed_mw
        units, lines, output = self.study.grid.generators, self.study.grid.dc_lines, self.operation.generation_mva
        curves = [(units.cost, output.real), *[(units.reactive_cost, output.imag)] * (settings.model == "ac")]
        generation = sum((cost_at(*each) * data.conditions.generator_on).sum(axis=1) for each in curves)
        generation += (cost_at(lines.cost, self.operation.dc_line_mw) * data.conditions.dc_line_on).sum(axis=1)
        is_priced = (data.is_outage[:, 0] == 0) | settings.security.price_corrective_generation
        curtailment = self.study.lost_load_price * shed_mw
        curtailment += settings.prices.renewable_curtailment * self.spilled_mw.sum(axis=1)
        return data.weight[:, 0] * (is_priced * generation + curtailment + self.effects.cost_per_h)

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
        return Portfolio(self.study.projects, States(self.study.grid, self.study.settings.model, self.data.conditions))
