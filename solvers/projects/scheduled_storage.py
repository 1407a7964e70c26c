"""A store whose schedule does not allow for outages. It may also lose energy as it stands, and have an inflow."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from pyomo.core import Constraint, Expression, Objective

from ...cases.arrays import Flags, Floats, Indices
from ...cases.projects.catalogue import Storage
from ...cases.projects.options import Project
from ..checks.violation import outside
from ..conditions import States
from ..modelling.element import Element, Model, declare_data, declare_ports
from ..modelling.program import ABSENT, Program
from ..network.grid import Terminals
from .equations import Effects, Equations, Setpoints


@Element
def scheduled_store(m: Model) -> None:
    """One step. `inflow` is what it does not spill, and `kept` is the share of its energy that outlasts the step."""
    declare_ports(m, "taken", "given", "inflow", "energy", "energy_before")
    declare_data(m, "charge_efficiency", "discharge_efficiency", "hours", "kept", "initial", "price", "charge_price")
    gain = m.charge_efficiency * m.taken - m.given / m.discharge_efficiency + m.inflow
    m.level = Constraint(expr=m.energy - m.kept * m.energy_before - m.initial - m.hours * gain == 0)
    m.p_drawn = Expression(expr=m.taken - m.given)
    m.cost = Objective(expr=m.price * m.given + m.charge_price * m.taken)


class ScheduledStores(Equations[Storage]):
    """The inflow is 0 until the caller raises the upper bound of its columns, and checks it."""

    def __init__(self, projects: Sequence[Project[Storage]], states: States) -> None:
        super().__init__(projects, states)

        def own(name: str, otherwise: Callable[[Storage], float]) -> Floats:
            """A key that only the network's own stores have."""
            return np.array([vars(each.terms).get(name, otherwise(each.terms)) for each in projects])

        most = self.key("max_charge_mw"), self.key("power_mw"), self.key("energy_mwh")
        self._limits_pu = {
            name: each / self.base_mva for name, each in zip(("taken", "given", "energy"), most, strict=True)
        }
        self._initial_pu = own("initial_mwh", lambda _: np.nan) / self.base_mva
        self._loss_per_h, self._price = own("standing_loss_per_h", lambda _: 0.0), own("cost_per_mwh", lambda _: 0.0)
        self._charge_price = own("charge_cost_per_mwh", lambda _: 0.0)

    def place_at_buses(self, program: Program, size: Indices, is_open: Flags, terminals: Terminals) -> None:
        columns = {
            name: self.setpoint(program, name, size, is_open, 0.0, most) for name, most in self._limits_pu.items()
        }
        self.columns["inflow"] = program.variables(columns["energy"].shape, 0.0, 0.0)
        before, initial = np.roll(columns["energy"], 1, axis=0), np.zeros(columns["energy"].shape)
        before[0, ~np.isnan(self._initial_pu)], initial[0] = ABSENT, np.nan_to_num(self._initial_pu)
        program.place(
            scheduled_store,
            where=True,
            only=None,
            **self.columns,
            energy_before=before,
            charge_efficiency=self.key("charge_efficiency"),
            discharge_efficiency=self.key("discharge_efficiency"),
            hours=self.states.step_h,
            kept=(1 - self._loss_per_h) ** self.states.step_h,
            initial=initial,
            price=self.price_pu(self._price),
            charge_price=self.price_pu(self._charge_price),
            p_drawn=terminals.p_balance[..., self.bus],
        )

    def check(self, size: Floats, setpoints: Setpoints, effects: Effects) -> None:
        taken, given, energy, hours = setpoints["taken"], setpoints["given"], setpoints["energy"], self.states.step_h
        left = np.roll(energy, 1, axis=0) * np.power(1 - self._loss_per_h, hours)
        left[0] = np.where(np.isnan(self._initial_pu), left[0], self._initial_pu)
        stored = taken * self.key("charge_efficiency") - given / self.key("discharge_efficiency") + setpoints["inflow"]
        effects.inject(self.bus, (given - taken) * self.base_mva)
        effects.cost_per_h += (given @ self._price + taken @ self._charge_price) * self.base_mva
        effects.excess_pu["a store's balance"] = abs(energy - left - hours * stored)
        effects.excess_pu["a store's limit"] = np.array(
            [outside(setpoints[name], 0.0, size * most) for name, most in self._limits_pu.items()]
        )

    def corrective_ranges(self) -> dict[str, tuple[ArrayLike, ArrayLike]]:
        by_energy = self._limits_pu["energy"] / self.states.step_h
        return {name: (0.0, np.minimum(self._limits_pu[name], by_energy)) for name in ("taken", "given")}

    def needed_size(self, size: Floats, setpoints: Setpoints, overload_mva: Floats) -> Floats:
        """Energy that merely stays in the store needs none of it."""
        return np.maximum(setpoints["taken"], setpoints["given"]) / np.maximum(self.max_power_pu(), 1e-300)
