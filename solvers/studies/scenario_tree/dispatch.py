"""The operation of one block of hours: units, shed load, and the assets that stand at buses. Both methods use it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ....cases.arrays import Flags, Floats, Indices
from ....cases.studies.scenario_tree.study import TreeStudy
from ...conditions import States
from ...modelling.program import Program
from ...network.dc_states import place_injection, place_shedding
from ...projects.portfolio import Portfolio, equations_of


def is_store(study: TreeStudy) -> Flags:
    """The assets that can change what they draw after an outage."""
    return np.array([equations_of(asset).CORRECTS for asset in study.assets], dtype=bool)


@dataclass(frozen=True)
class Block:
    """One system in one block of hours."""

    study: TreeStudy
    system: int
    block: int

    @property
    def steps(self) -> int:
        return self.study.time.blocks[self.block].steps

    @property
    def mwh_a_year(self) -> float:
        """What one per-unit of power in one step comes to."""
        return self.study.time.hours_a_year(self.block) * self.study.network.base_mva

    @cached_property
    def hourly_mw(self) -> tuple[Floats, Floats]:
        """The load by step and bus, and the available output by step and unit."""
        time, rows = self.study.time, self.study.time.blocks[self.block].rows
        return time.load_mw(self.system, rows), time.available_mw(self.system, rows)

    @property
    def hourly_pu(self) -> list[Floats]:
        return [each / self.study.network.base_mva for each in self.hourly_mw]

    @property
    def min_output_pu(self) -> Floats:
        """Below 0 only for a dispatchable load."""
        return np.minimum(self.study.supply.min_mw, 0.0) / self.study.network.base_mva

    @cached_property
    def device_power_pu(self) -> Floats:
        """By step and asset, the most that it takes from or gives to its bus."""
        return self.portfolio(range(len(self.study.assets))).max_power_pu() * self.study.acts_on("injection")

    def portfolio(self, assets: ArrayLike, weight: float = 1.0) -> Portfolio:
        """These assets in the intact grid without ratings. A year's cost counts `weight` times."""
        study, hours = self.study, weight * self.study.time.hours_a_year(self.block)
        states = States.passive_dc(study.network, self.hourly_mw[0], np.inf, hours=hours, step_h=study.time.step_h)
        return Portfolio([study.assets[at] for at in np.ravel(assets)], states)

    def place_units(self, program: Program, balance: Indices, weight: float) -> tuple[Indices, Indices]:
        """Output and shed load, whose cost for a year counts `weight` times."""
        study, (load, available), mwh = self.study, self.hourly_pu, weight * self.mwh_a_year
        prices = mwh * study.time.systems[self.system].price_per_mwh
        output = place_injection(program, balance[..., study.supply.bus], self.min_output_pu, available, prices)
        return output, place_shedding(program, balance, load, mwh * study.settings.prices.load_curtailment)
