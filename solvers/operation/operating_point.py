"""A solution of the expansion problem in MW and MVA, with its independent check and what it really uses."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...cases.arrays import Flags, Floats, Phasors
from ...cases.studies.investment.study import InvestmentStudy
from ..checks.grid import check_grid, loading_mva, summed_by_bus
from ..checks.violation import Violation, largest, outside
from ..conditions import Operation
from .states import StateData, shed_mvar_per_mw


@dataclass(frozen=True)
class Plan:
    study: InvestmentStudy
    data: StateData
    size: Floats
    """By option, in MVA or MW."""
    operation: Operation
    shed_mw: Floats
    spilled_mw: Floats
    flexibility_mva: Phasors

    def of_states(self, chosen: Flags) -> "Plan":
        """Some of a plan's outage states, if it holds no intact state."""

        def taken(record: Any) -> Any:
            return replace(
                record,
                **{name: values[chosen] for name, values in vars(record).items() if isinstance(values, np.ndarray)},
            )

        data = replace(taken(self.data), conditions=taken(self.data.conditions))
        by_state = self.shed_mw[chosen], self.spilled_mw[chosen], self.flexibility_mva[chosen]
        return Plan(self.study, data, self.size, taken(self.operation), *by_state)

    def check(self, members: Flags, intact_mw: Floats | None = None) -> Violation:
        """`intact_mw` is the intact dispatch, for outage states that were solved without their intact state."""
        study, conditions = self.study, self.data.conditions
        network, sites = study.network, study.sites
        supply_mva = (
            self.shed_mw * (1 + 1j * shed_mvar_per_mw(study))
            + summed_by_bus(network, network.locate(network.renewables.bus), self.data.available_mw - self.spilled_mw)
            + summed_by_bus(network, np.array([site.bus for site in sites], dtype=np.int64), self.flexibility_mva)
        )
        capacity_mva = conditions.rating_mva + self.data.reinforcement_share * self._added_mva()
        site_mw = np.array([site.existing_mw if site.option is None else self.size[site.option] for site in sites])
        excess_mw = {
            "an option's size": outside(self.size, 0.0, members * [option.max_size for option in study.options]),
            "a limit on shedding": outside(self.shed_mw, 0.0, np.maximum(conditions.load_mw, 0.0)),
            "a limit on spilling": outside(self.spilled_mw, 0.0, self.data.available_mw),
            "a flexibility limit": np.abs(self.flexibility_mva.real) - site_mw,
            "a reactive flexibility limit": np.abs(self.flexibility_mva.imag) - site_mw * [s.reactive for s in sites],
        }
        if (limit_mw := study.settings.security.redispatch_limit_mw) is not None:
            p_mw = self.operation.generation_mva.real
            before_mw = p_mw[self.data.intact] if intact_mw is None else intact_mw
            is_limited = conditions.generator_on & (self.data.is_outage > 0)
            excess_mw["the redispatch limit"] = np.abs(p_mw - before_mw)[is_limited] - limit_mw
        return max(
            check_grid(network, study.settings.model, conditions, self.operation, capacity_mva, supply_mva),
            largest({name: excess / network.base_mva for name, excess in excess_mw.items()}),
        )

    def loading_mva(self) -> Floats:
        state, share = self.operation, self.data.conditions.branch_share
        return loading_mva(self.study.network, self.study.settings.model, state.v_pu, state.angle_rad, share)

    def used_size(self) -> Floats:
        """How much of each option some state draws on. Options on one corridor share its need by their size."""
        study, share = self.study, self.data.reinforcement_share
        need_mva = np.divide(
            self.loading_mva() - self.data.conditions.rating_mva, share, out=np.zeros(share.shape), where=share > 0
        )
        used_share = np.clip(need_mva.max(axis=0), 0.0, None) / np.maximum(self._added_mva(), 1e-9)
        used = self.size * [used_share[list(option.branches)].max(initial=0.0) for option in study.options]
        moved_mw = np.maximum(np.abs(self.flexibility_mva.real), np.abs(self.flexibility_mva.imag)).max(axis=0)
        for site, max_mw in zip(study.sites, moved_mw, strict=True):
            if site.option is not None:
                used[site.option] = max_mw
        return np.clip(used, 0.0, np.maximum(self.size, 0.0))

    def _added_mva(self) -> Floats:
        """By branch, what is added to its corridor."""
        added = np.zeros(len(self.study.network.branches))
        for option, size in zip(self.study.options, self.size, strict=True):
            added[list(option.branches)] += size
        return added
