"""A store moves energy between the steps of a block, and ends the block as it began."""

import numpy as np
from pyomo.core import Constraint

from ...cases.arrays import Flags, Floats, Indices
from ...cases.projects.catalogue import Storage
from ..checks.violation import outside
from ..modelling.element import Element, Model, declare_data, declare_ports
from ..modelling.program import Program
from ..network.grid import Terminals
from .equations import Effects, Equations, Setpoints


@Element
def store(m: Model) -> None:
    """One step of a store. After an outage it could draw `more` or `less` than planned, for a whole step."""
    declare_ports(m, "taken", "given", "energy", "energy_before", "more", "less", "size")
    declare_data(m, "power", "capacity", "charge_efficiency", "discharge_efficiency", "hours")
    draw = m.taken - m.given
    gain = m.charge_efficiency * m.taken - m.given / m.discharge_efficiency
    m.level = Constraint(expr=m.energy - m.energy_before - m.hours * gain == 0)
    m.max_power = Constraint(expr=draw + m.more - m.power * m.size <= 0)
    m.min_power = Constraint(expr=m.less - draw - m.power * m.size <= 0)
    m.room = Constraint(
        expr=m.energy_before + m.hours * m.charge_efficiency * (draw + m.more) - m.capacity * m.size <= 0
    )
    m.stock = Constraint(expr=m.hours * (m.less - draw) / m.discharge_efficiency - m.energy_before <= 0)


class Stores(Equations[Storage]):
    CORRECTS = True

    def place_at_buses(self, program: Program, size: Indices, is_open: Flags, terminals: Terminals) -> None:
        power, shape = self.max_power_pu(), (len(self.states), len(self.projects))
        limits = {"taken": power, "given": power} | dict.fromkeys(("energy", "more", "less"), np.inf + power)
        self.columns = {name: program.variables(shape, 0.0, upper) for name, upper in limits.items()}
        program.place(
            store,
            where=True,
            only=None,
            **self.columns,
            energy_before=np.roll(self.columns["energy"], 1, axis=0),
            size=size,
            power=power,
            capacity=self.key("energy_mwh") / self.base_mva,
            charge_efficiency=self.key("charge_efficiency"),
            discharge_efficiency=self.key("discharge_efficiency"),
            hours=self.states.step_h,
        )
        terminals.draw(program, self.bus, self.columns["taken"], self.columns["given"])

    def check(self, size: Floats, setpoints: Setpoints, effects: Effects) -> None:
        """The setpoint "correction" is what it draws more after an outage."""
        taken, given, energy = setpoints["taken"], setpoints["given"], setpoints["energy"]
        charging, discharging, hours = (
            self.key("charge_efficiency"),
            self.key("discharge_efficiency"),
            self.states.step_h,
        )
        before, draw = np.roll(energy, 1, axis=0), taken - given + setpoints.get("correction", 0.0)
        after = before + hours * draw * np.where(draw > 0, charging, 1 / discharging)
        effects.inject(self.bus, -draw * self.base_mva)
        effects.excess_pu |= {
            "a store's balance": abs(energy - before - hours * (taken * charging - given / discharging)),
            "a store's power": abs(draw) - size * self.max_power_pu(),
            "a store's capacity": outside(
                np.hstack([energy, after]), 0, np.tile(size * self.key("energy_mwh"), 2) / self.base_mva
            ),
        }
