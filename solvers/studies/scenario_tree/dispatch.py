"""The operation of one block of hours: units, shed load, stores and shiftable demand. Both methods place this."""

from dataclasses import dataclass

import numpy as np

from ....cases.arrays import Floats, Indices
from ....cases.studies.scenario_tree.settings import ShiftableDemand, Storage
from ....cases.studies.scenario_tree.study import TreeStudy
from ...modelling import links
from ...modelling.program import Program
from ...network.dc_states import place_injection, place_shedding
from ...projects import storage


@dataclass(frozen=True)
class Devices:
    """Columns by step and device. A device draws `taken` minus `given`. Only stores have the last three."""

    assets: Indices
    taken: Indices
    given: Indices
    energy: Indices
    more: Indices
    less: Indices


@dataclass(frozen=True)
class Dispatch:
    output: Indices
    shed: Indices
    stores: Devices
    demands: Devices


@dataclass(frozen=True)
class Block:
    """One system in one block of hours."""

    study: TreeStudy
    system: int
    block: int

    @property
    def steps(self) -> int:
        return self.study.blocks[self.block].steps

    @property
    def mwh_a_year(self) -> float:
        """What one per-unit of power in one step comes to."""
        study = self.study
        return study.blocks[self.block].repeats * study.settings.profiles.step_h * study.network.base_mva

    @property
    def hourly_pu(self) -> tuple[Floats, Floats]:
        load_mw, available_mw = self.study.hourly(self.system, self.block)
        return load_mw / self.study.network.base_mva, available_mw / self.study.network.base_mva

    @property
    def min_output_pu(self) -> Floats:
        """Below 0 only for a dispatchable load."""
        return np.minimum(self.study.supply.min_mw, 0.0) / self.study.network.base_mva

    def place_units(self, program: Program, balance: Indices, weight: float) -> tuple[Indices, Indices]:
        """Output and shed load, whose cost for a year counts `weight` times."""
        study, (load, available), mwh = self.study, self.hourly_pu, weight * self.mwh_a_year
        prices = mwh * study.systems[self.system].price_per_mwh
        output = place_injection(program, balance[..., study.supply.bus], self.min_output_pu, available, prices)
        return output, place_shedding(program, balance, load, mwh * study.settings.prices.load_curtailment)

    def place_devices(
        self, program: Program, balance: Indices, shed: Indices, weight: float, assets: Indices, size: Indices
    ) -> tuple[Devices, Devices]:
        """The stores and the shiftable demands among `assets`, each with its column in `size`."""
        is_store, is_demand = (self.study.is_of_type(name)[assets] for name in ("storage", "shiftable-demand"))
        placed = (
            self._place_stores(program, assets[is_store], size[is_store]),
            self._place_demands(program, assets[is_demand], size[is_demand], shed, weight),
        )
        for devices in placed:
            for columns, sign in ((devices.taken, 1.0), (devices.given, -1.0)):
                program.place(
                    links.part, amount=columns, factor=sign, added=balance[..., self.study.sites[devices.assets]]
                )
        return placed

    def _place_stores(self, program: Program, assets: Indices, size: Indices) -> Devices:
        stores = [option for at in assets if isinstance(option := self.study.assets[at].option, Storage)]
        shape, base_mva = (self.steps, len(stores)), self.study.network.base_mva
        power = np.array([store.power_mw for store in stores]) / base_mva
        charge, discharge, energy, more, less = (
            program.variables(shape, 0.0, most) for most in (power, power, *[np.inf] * 3)
        )
        program.place(
            storage.store,
            charge=charge,
            discharge=discharge,
            energy=energy,
            energy_before=np.roll(energy, 1, axis=0),
            more=more,
            less=less,
            size=size,
            power=power,
            capacity=np.array([store.energy_mwh for store in stores]) / base_mva,
            charge_efficiency=[store.charge_efficiency for store in stores],
            discharge_efficiency=[store.discharge_efficiency for store in stores],
            hours=self.study.settings.profiles.step_h,
        )
        return Devices(assets, charge, discharge, energy, more, less)

    def _place_demands(self, program: Program, assets: Indices, size: Indices, shed: Indices, weight: float) -> Devices:
        demands = [option for at in assets if isinstance(option := self.study.assets[at].option, ShiftableDemand)]
        buses, steps = self.study.sites[assets], np.arange(self.steps)[:, None]
        load = np.maximum(self.hourly_pu[0][:, buses], 0.0)
        raised, lowered = (program.variables(load.shape, 0.0) for _ in range(2))
        first = steps - steps % np.array([demand.window_steps for demand in demands], dtype=np.int64)
        windows = program.place(links.bounded_sum, where=first == steps, lower=0.0, upper=0.0, constant=0.0)["sum"]
        program.place(
            storage.shiftable_demand,
            raised=raised,
            lowered=lowered,
            shed=shed[:, buses],
            size=size,
            most=load * [demand.share for demand in demands],
            demand=load,
            price=weight * self.mwh_a_year * np.array([demand.activation_cost for demand in demands]),
            moved=np.take_along_axis(windows, first, axis=0),
        )
        return Devices(assets, raised, lowered, *[raised[:, :0]] * 3)
