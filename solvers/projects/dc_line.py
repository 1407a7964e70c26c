"""A DC line carries power either way, and loses a share of what it takes in. It is set anew in each state."""

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from ...cases.projects.catalogue import DcLine
from ..checks.violation import outside
from ..modelling.element import Element, Expression, Model, declare_data, declare_ports
from ..modelling.program import Program
from ..network.grid import Terminals
from .equations import Effects, Equations, Setpoints


@Element
def dc_line(m: Model) -> None:
    """The setpoints of a line that has failed have no effect."""
    declare_ports(m, "forward", "backward")
    declare_data(m, "efficiency", "is_on")
    m.p_drawn_from = Expression(expr=m.is_on * (m.forward - m.efficiency * m.backward))
    m.p_drawn_to = Expression(expr=m.is_on * (m.backward - m.efficiency * m.forward))


class DcLines(Equations[DcLine]):
    @property
    def _far_bus(self) -> Indices:
        return np.array([project.buses[1] for project in self.projects])

    def place_at_buses(self, program: Program, size: Indices, is_open: Flags, terminals: Terminals) -> None:
        program.place(
            dc_line,
            forward=self.setpoint(program, "forward", size, is_open, 0.0, self.max_power_pu()),
            backward=self.setpoint(program, "backward", size, is_open, 0.0, self.max_power_pu()),
            efficiency=1 - self.key("loss_share"),
            is_on=self.states.conditions.new_dc_line_on,
            p_drawn_from=terminals.p_balance[..., self.bus],
            p_drawn_to=terminals.p_balance[..., self._far_bus],
        )

    def check(self, size: Floats, setpoints: Setpoints, effects: Effects) -> None:
        for name, start, end in (("forward", self.bus, self._far_bus), ("backward", self._far_bus, self.bus)):
            sent_mw = setpoints[name] * self.base_mva * self.states.conditions.new_dc_line_on
            effects.inject(start, -sent_mw)
            effects.inject(end, sent_mw - sent_mw * self.key("loss_share"))
            effects.excess_pu[f"a new DC line's {name} limit"] = outside(
                setpoints[name], 0.0, size * self.max_power_pu()
            )

    def needed_size(self, size: Floats, setpoints: Setpoints, overload_mva: Floats) -> Floats:
        """Without losses, opposite flows cancel."""
        forward, backward = setpoints["forward"], setpoints["backward"]
        sent = np.where(self.key("loss_share") > 0, np.maximum(forward, backward), abs(forward - backward))
        return sent * self.states.conditions.new_dc_line_on / self.max_power_pu()
