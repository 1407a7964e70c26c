"""The operation of one block of hours: units, DC lines, shed load, overloads, and the assets that stand at buses. Both
methods use it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ....cases.arrays import Flags, Floats, Indices
from ....cases.horizon.offers import Offers
from ....cases.network.elements import DcLines, Network
from ....cases.projects.catalogue import Storage
from ....cases.studies.scenario_tree.study import TreeStudy
from ...conditions import States
from ...modelling import costs, links
from ...modelling.program import ABSENT, Program
from ...network.dc_states import place_shedding
from ...network.plan_supply import Supplied, place_supply, place_total
from ...projects.portfolio import Portfolio, equations_of
from ..own_storage import OwnStores


def is_store(study: TreeStudy) -> Flags:
    """The assets that can change what they draw after an outage."""
    return np.array([equations_of(asset).CORRECTS for asset in study.assets], dtype=bool)


def passive_states(network: Network, load_mw: Floats, rating_mw: ArrayLike, **more: Any) -> States:
    return States.passive_dc(replace(network, dc_lines=DcLines.of()), load_mw, rating_mw, **more)


@dataclass(frozen=True)
class Dispatch:
    """Columns by step."""

    supplied: Supplied
    own_stores: OwnStores
    shed: Indices
    overload: Indices
    """By branch, its largest after any outage. ABSENT where none is allowed."""
    shortfalls: Indices
    """Two sums over the block: of the load that is shed, and of what least outputs give way. ABSENT where the sum
    needs no cap."""


@dataclass(frozen=True)
class Block:
    """One system in one block of hours."""

    study: TreeStudy
    system: int
    block: int

    @property
    def rows(self) -> slice:
        return self.study.time.blocks[self.block].rows

    @property
    def steps(self) -> int:
        return self.study.time.blocks[self.block].steps

    @cached_property
    def hours(self) -> Floats:
        """By step, how many of a year it stands for."""
        return self.study.time.weight_h(self.block)

    @property
    def mwh_a_year(self) -> Floats:
        """By step, what one per-unit of power comes to."""
        return self.hours * self.study.network.base_mva

    @property
    def step_weight(self) -> Floats:
        """In the sums of `Dispatch.shortfalls`."""
        return self.hours / (self.hours.mean() or 1.0)

    @cached_property
    def load_mw(self) -> Floats:
        return self.study.time.load_mw(self.system, self.rows)

    @cached_property
    def units(self) -> Offers:
        return self.study.time.units(self.system, self.rows)

    @cached_property
    def links(self) -> Offers:
        return self.study.time.links(self.rows)

    @cached_property
    def device_power_pu(self) -> Floats:
        """By step and asset, the most that it takes from or gives to its bus."""
        return self.portfolio(range(len(self.study.assets))).max_power_pu() * self.study.acts_on("injection")

    @cached_property
    def outage_power_pu(self) -> Floats:
        """Likewise for a whole step after an outage."""
        study = self.study
        energy_mwh = [each.terms.energy_mwh if isinstance(each.terms, Storage) else np.inf for each in study.assets]
        lasting_mw = np.array(energy_mwh) / study.time.year.step_h(self.rows)[:, None]
        return np.minimum(self.device_power_pu, lasting_mw / study.network.base_mva)

    def of_loads(self, shed: Indices) -> Indices:
        """Without the columns that spill a negative load."""
        return np.where(self.load_mw > 0, shed, ABSENT)

    def portfolio(self, assets: ArrayLike, weight: float = 1.0) -> Portfolio:
        """These assets in the intact grid without ratings. A year's cost counts `weight` times."""
        study, step_h = self.study, self.study.time.year.step_h(self.rows)[:, None]
        states = passive_states(study.network, self.load_mw, np.inf, hours=weight * self.hours[:, None], step_h=step_h)
        return Portfolio([study.assets[at] for at in np.ravel(assets)], states)

    def place(self, program: Program, balance: Indices, weight: float) -> Dispatch:
        """A year's cost counts `weight` times."""
        study, network, mwh = self.study, self.study.network, weight * self.mwh_a_year[:, None]
        supplied = place_supply(
            program, network, study.supply.bus, balance, self.units, self.links, weight * self.hours
        )
        shed = place_shedding(program, balance, self.load_mw / network.base_mva, mwh * study.lost_load_price)
        overload, shortfalls = np.full((self.steps, len(network.branches)), ABSENT), np.full(2, ABSENT)
        if study.allows_overloads:
            overload = program.variables(overload.shape, 0.0)
            program.place(costs.linear, amount=overload, price=mwh * study.overload_price)
        if study.settings.security.shedding == "after-outage" and (study.outages or study.unbalancing):
            shortfalls[0] = place_total(program, self.of_loads(shed), self.step_weight[:, None])
        if self.units.must_run_mw.any():
            shortfalls[1] = place_total(program, supplied.gave_way, self.step_weight[:, None])
        for limit, per_mw in study.energy_limits:
            scale = np.abs(per_mw).sum() * network.base_mva or 1.0
            row = program.place(links.bounded_sum, lower=limit.lower / scale, upper=limit.upper / scale, constant=0.0)
            program.place(
                links.term, amount=supplied.output, factor=per_mw * network.base_mva / scale, added=row["sum"]
            )
        return Dispatch(
            supplied, OwnStores(program, study.time, self.block, balance, weight), shed, overload, shortfalls
        )
