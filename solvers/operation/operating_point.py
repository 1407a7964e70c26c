"""A solution of the SCOPF in MW and MVA, with its independent check and what it really uses."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...cases.arrays import Flags, Floats
from ...cases.studies.investment.study import InvestmentStudy
from ..checks.grid import check_grid, loading_mva, summed_by_bus
from ..checks.violation import Violation, largest, outside
from ..conditions import Operation, States
from ..projects.equations import Setpoints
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
            return replace(record, **{name: values[chosen] for name, values in arrays.items()})

        data = replace(taken(self.data), conditions=taken(self.data.conditions))
        setpoints = {name: values[chosen] for name, values in self.setpoints.items()}
        by_state = self.shed_mw[chosen], self.spilled_mw[chosen]
        return OperatingPoint(self.study, data, self.size, taken(self.operation), *by_state, setpoints)

    def check(self, members: Flags, intact_mw: Floats | None = None) -> Violation:
        """`intact_mw` is the intact dispatch, for outage states that were solved without their intact state."""
        study, conditions, network = self.study, self.data.conditions, self.study.network
        effects = self._portfolio.check(self.size, self.setpoints)
        supply_mva = effects.injection_mva + self.shed_mw * (1 + 1j * shed_mvar_per_mw(study))
        supply_mva += summed_by_bus(
            network, network.locate(network.renewables.bus), self.data.available_mw - self.spilled_mw
        )
        excess_mw = {
            "a limit on shedding": outside(self.shed_mw, 0.0, np.maximum(conditions.load_mw, 0.0)),
            "a limit on spilling": outside(self.spilled_mw, 0.0, self.data.available_mw),
        }
        if (limit_mw := study.settings.security.redispatch_limit_mw) is not None:
            p_mw = self.operation.generation_mva.real
            before_mw = p_mw[self.data.intact] if intact_mw is None else intact_mw
            is_limited = conditions.generator_on & (self.data.is_outage > 0)
            excess_mw["the redispatch limit"] = np.abs(p_mw - before_mw)[is_limited] - limit_mw
        capacity_mva = conditions.rating_mva + effects.added_mva
        return max(
            check_grid(network, study.settings.model, conditions, self.operation, capacity_mva, supply_mva),
            largest({name: excess / network.base_mva for name, excess in excess_mw.items()}),
            largest(effects.excess_pu | {"an option's size": outside(self.size, 0.0, members + 0.0)}),
        )

    def loading_mva(self) -> Floats:
        state, share = self.operation, self.data.conditions.branch_share
        return loading_mva(self.study.network, self.study.settings.model, state.v_pu, state.angle_rad, share)

    def used_size(self) -> Floats:
        """How much of each project some state draws on."""
        return self._portfolio.needed_size(
            self.size, self.setpoints, self.loading_mva() - self.data.conditions.rating_mva
        )

    @cached_property
    def _portfolio(self) -> Portfolio:
        return Portfolio(
            self.study.projects, States(self.study.network, self.study.settings.model, self.data.conditions)
        )
