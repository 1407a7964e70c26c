"""Flexibility lowers or raises a bus's demand in each state, at a price for each MWh that it moves."""

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from ...cases.projects.catalogue import Flexibility
from ..modelling.element import Element, Expression, Model, Objective, declare_data, declare_ports
from ..modelling.program import Program
from ..network.grid import Terminals
from .equations import Effects, Equations, Setpoints


@Element
def flexibility(m: Model) -> None:
    declare_ports(m, "given", "taken", "q")
    declare_data(m, "price")
    m.p_drawn = Expression(expr=m.taken - m.given)
    m.q_drawn = Expression(expr=-m.q)
    m.cost = Objective(expr=m.price * (m.given + m.taken))


class Flexibilities(Equations[Flexibility]):
    PARTY = "consumers"
    RELIEVES_LOAD = True

    def place_at_buses(self, program: Program, size: Indices, is_open: Flags, terminals: Terminals) -> None:
        max_pu = self.max_power_pu()
        max_q_pu = max_pu * self.key("reactive") * (self.states.model == "ac")
        program.place(
            flexibility,
            given=self.setpoint(program, "given", size, is_open, 0.0, max_pu),
            taken=self.setpoint(program, "taken", size, is_open, 0.0, max_pu),
            q=self.setpoint(program, "q", size, is_open, -max_q_pu, max_q_pu),
            price=self.price_pu(self.key("activation_cost")),
            p_drawn=terminals.p_balance[..., self.bus],
            q_drawn=terminals.q_balance[..., self.bus],
        )

    def check(self, size: Floats, setpoints: Setpoints, effects: Effects) -> None:
        p, q, max_pu = setpoints["given"] - setpoints["taken"], setpoints["q"], size * self.max_power_pu()
        effects.inject(self.bus, (p + 1j * q) * self.base_mva)
        effects.cost_per_h += abs(p) @ self.key("activation_cost") * self.base_mva
        effects.excess_pu["a flexibility limit"] = abs(p) - max_pu
        effects.excess_pu["a reactive flexibility limit"] = abs(q) - max_pu * self.key("reactive")

    def needed_size(self, size: Floats, setpoints: Setpoints, overload_mva: Floats) -> Floats:
        moved_pu = np.maximum(abs(setpoints["given"] - setpoints["taken"]), abs(setpoints["q"]))
        return moved_pu / np.maximum(self.max_power_pu(), 1e-300)
