"""A store that keeps its schedule after an outage. It may also lose energy as it stands, and have an inflow."""

from typing import Any

import numpy as np
from pyomo.core import Constraint, Expression, Objective

from ...cases.arrays import Flags, Floats, Indices
from ...cases.projects.catalogue import ScheduledStorage
from ..checks.violation import outside
from ..modelling.element import Element, Model, declare_data, declare_ports
from ..modelling.program import ABSENT, Program
from ..network.grid import Terminals
from .equations import Effects, Equations, Setpoints


@Element
def scheduled_store(m: Model) -> None:
    """One step. `inflow` is what it does not spill, and `kept` is the share of its energy that outlasts the step."""
    declare_ports(m, "taken", "given", "inflow", "energy", "energy_before")
    declare_data(m, "charge_efficiency", "discharge_efficiency", "hours", "kept", "initial", "price")
    gain = m.charge_efficiency * m.taken - m.given / m.discharge_efficiency + m.inflow
    m.level = Constraint(expr=m.energy - m.kept * m.energy_before - m.initial - m.hours * gain == 0)
    m.p_drawn = Expression(expr=m.taken - m.given)
    m.cost = Objective(expr=m.price * m.given)


class ScheduledStores(Equations[ScheduledStorage]):
    """The inflow is 0 until the caller raises the upper bound of its columns, and checks it."""

    def place_at_buses(self, program: Program, size: Indices, is_open: Flags, terminals: Terminals) -> None:
        columns = {
            name: self.setpoint(program, name, size, is_open, 0.0, most) for name, most in self._limits_pu().items()
        }
        self.columns["inflow"] = program.variables(columns["energy"].shape, 0.0, 0.0)
        before, initial = np.roll(columns["energy"], 1, axis=0), np.zeros(columns["energy"].shape)
        before[0, ~np.isnan(self._initial_pu())], initial[0] = ABSENT, np.nan_to_num(self._initial_pu())
        program.place(
            scheduled_store,
            where=True,
            only=None,
            **self.columns,
            energy_before=before,
            charge_efficiency=self.key("charge_efficiency"),
            discharge_efficiency=self.key("discharge_efficiency"),
            hours=self.states.step_h,
            kept=(1 - self._own("standing_loss_per_h", 0.0)) ** self.states.step_h,
            initial=initial,
            price=self.price_pu(self._own("cost_per_mwh", 0.0)),
            p_drawn=terminals.p_balance[..., self.bus],
        )

    def check(self, size: Floats, setpoints: Setpoints, effects: Effects) -> None:
        taken, given, energy, hours = setpoints["taken"], setpoints["given"], setpoints["energy"], self.states.step_h
        left = np.roll(energy, 1, axis=0) * np.power(1 - self._own("standing_loss_per_h", 0.0), hours)
        left[0] = np.where(np.isnan(self._initial_pu()), left[0], self._initial_pu())
        stored = taken * self.key("charge_efficiency") - given / self.key("discharge_efficiency") + setpoints["inflow"]
        effects.inject(self.bus, (given - taken) * self.base_mva)
        effects.cost_per_h += given @ self._own("cost_per_mwh", 0.0) * self.base_mva
        effects.excess_pu["a store's balance"] = abs(energy - left - hours * stored)
        effects.excess_pu["a store's limit"] = np.array(
            [outside(setpoints[name], 0.0, size * most) for name, most in self._limits_pu().items()]
        )

    def needed_size(self, size: Floats, setpoints: Setpoints, overload_mva: Floats) -> Floats:
        """Energy that merely stays in the store needs none of it."""
        return np.maximum(setpoints["taken"], setpoints["given"]) / np.maximum(self.max_power_pu(), 1e-300)

    def _limits_pu(self) -> dict[str, Floats]:
        most = {
            "taken": self._own("charge_mw", self.key("power_mw")),
            "given": self.key("power_mw"),
            "energy": self.key("energy_mwh"),
        }
        return {name: each / self.base_mva for name, each in most.items()}

    def _initial_pu(self) -> Floats:
        return self._own("initial_mwh", np.nan) / self.base_mva

    def _own(self, name: str, otherwise: Any) -> Floats:
        """A key that only the network's own stores have."""
        defaults = np.broadcast_to(otherwise, len(self.projects)).tolist()
        return np.array(
            [vars(each.terms).get(name, default) for each, default in zip(self.projects, defaults, strict=True)]
        )
