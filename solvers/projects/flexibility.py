"""Flexibility lowers or raises a bus's demand in each state, at a price for each MWh that it moves."""

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from ...cases.projects.catalogue import Flexibility
from ..checks.violation import outside
from ..modelling.element import Element, Expression, Model, Objective, declare_data, declare_ports
from ..modelling.program import Program
from ..network.grid import Terminals
from .equations import Effects, Equations, Setpoints, share_of_range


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
        (min_pu, max_pu), q_range_pu = self._ranges_pu()
        program.place(
            flexibility,
            given=self.setpoint(program, "given", size, is_open, 0.0, max_pu),
            taken=self.setpoint(program, "taken", size, is_open, 0.0, -min_pu),
            q=self.setpoint(program, "q", size, is_open, *q_range_pu),
            price=self.price_pu(self.key("activation_cost")),
            p_drawn=terminals.p_balance[..., self.bus],
            q_drawn=terminals.q_balance[..., self.bus],
        )

    def check(self, size: Floats, setpoints: Setpoints, effects: Effects) -> None:
        p, q, (p_range_pu, q_range_pu) = setpoints["given"] - setpoints["taken"], setpoints["q"], self._ranges_pu()
        effects.inject(self.bus, (p + 1j * q) * self.base_mva)
        effects.cost_per_h += abs(p) @ self.key("activation_cost") * self.base_mva
        effects.excess_pu["a flexibility limit"] = outside(p, *size * p_range_pu)
        effects.excess_pu["a reactive flexibility limit"] = outside(q, *size * q_range_pu)

    def needed_size(self, size: Floats, setpoints: Setpoints, overload_mva: Floats) -> Floats:
        moves = setpoints["given"] - setpoints["taken"], setpoints["q"]
        return np.maximum(*map(share_of_range, moves, self._ranges_pu()))

    def _ranges_pu(self) -> tuple[Floats, Floats]:
        """Of P and of Q, by side and project."""
        reactive_mvar = self.key("reactive_range_mvar") * (self.states.model == "ac")
        return self.key("active_range_mw").T / self.base_mva, reactive_mvar.T / self.base_mva
