"""A DC line carries power either way, and loses a share of what it takes in. It is set anew in each state.

Corrective action changes what it delivers. Its losses stay as they were before the outage, at the end that sent them.
"""

import numpy as np
from numpy.typing import ArrayLike

from ...cases.arrays import Flags, Floats, Indices
from ...cases.projects.catalogue import DcLine
from ..checks.violation import outside
from ..modelling.element import Constraint, Element, Expression, Model, declare_data, declare_ports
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


@Element
def delivery(m: Model) -> None:
    """What arrives, counted from the first bus to the second."""
    declare_ports(m, "forward", "backward", "delivered")
    declare_data(m, "efficiency")
    m.definition = Constraint(expr=m.delivered - m.efficiency * (m.forward - m.backward) == 0)


class DcLines(Equations[DcLine]):
    CORRECTED = "delivered"

    @property
    def _max_delivered_pu(self) -> Floats:
        """By corrective action."""
        return self.max_power_pu() * (1 - self.key("loss_share")) * self.key("corrective")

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
        if self.is_chronological and self.key("corrective").any():
            program.place(
                delivery,
                where=self.key("corrective"),
                forward=self.columns["forward"],
                backward=self.columns["backward"],
                delivered=self.setpoint(
                    program, "delivered", size, is_open, -self._max_delivered_pu, self._max_delivered_pu
                ),
                efficiency=1 - self.key("loss_share"),
            )

    def corrective_ranges(self) -> dict[str, tuple[ArrayLike, ArrayLike]]:
        return {name: each for name, each in super().corrective_ranges().items() if name != "delivered"}

    def check(self, size: Floats, setpoints: Setpoints, effects: Effects) -> None:
        for name, start, end in (("forward", self.bus, self._far_bus), ("backward", self._far_bus, self.bus)):
            sent_mw = setpoints[name] * self.base_mva * self.states.conditions.new_dc_line_on
            effects.inject(start, -sent_mw)
            effects.inject(end, sent_mw - sent_mw * self.key("loss_share"))
            effects.excess_pu[f"a new DC line's {name} limit"] = outside(
                setpoints[name], 0.0, size * self.max_power_pu()
            )
        if "correction" in setpoints:
            delivered = (setpoints["forward"] - setpoints["backward"]) * (1 - self.key("loss_share"))
            moved_mw = (setpoints["correction"] - delivered) * self.key("corrective") * self.base_mva
            effects.inject(self.bus, -moved_mw)
            effects.inject(self._far_bus, moved_mw)
            excess = abs(setpoints["correction"]) - size * self._max_delivered_pu
            effects.excess_pu["a new DC line's limit after an outage"] = excess

    def needed_size(self, size: Floats, setpoints: Setpoints, overload_mva: Floats) -> Floats:
        """Without losses, opposite flows cancel."""
        forward, backward = setpoints["forward"], setpoints["backward"]
        sent = np.where(self.key("loss_share") > 0, np.maximum(forward, backward), abs(forward - backward))
        sent = np.maximum(sent, abs(setpoints.get("correction", 0 * sent)) / (1 - self.key("loss_share")))
        return sent * self.states.conditions.new_dc_line_on / self.max_power_pu()
