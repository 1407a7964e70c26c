"""Shiftable demand moves a share of a bus's load between the steps of a window.

In a state that stands alone, nothing has to be made up.
"""

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from ...cases.projects.catalogue import ShiftableDemand
from ..modelling import links
from ..modelling.element import Constraint, Element, Expression, Model, Objective, declare_data, declare_ports
from ..modelling.program import ABSENT, Program
from ..network.grid import Terminals
from .equations import Effects, Equations, Setpoints


@Element
def shiftable_demand(m: Model) -> None:
    """One step. `moved` goes into its window's row, which adds up to 0."""
    declare_ports(m, "taken", "given", "shed")
    declare_data(m, "demand", "price")
    m.load_left = Constraint(expr=m.shed + m.given - m.demand <= 0)
    m.moved = Expression(expr=m.taken - m.given)
    m.cost = Objective(expr=m.price * m.given)


class ShiftableDemands(Equations[ShiftableDemand]):
    PARTY = "consumers"
    MOVES_LOAD = RELIEVES_LOAD = True

    def place_at_buses(self, program: Program, size: Indices, is_open: Flags, terminals: Terminals) -> None:
        taken, given = (
            self.setpoint(program, name, size, is_open, 0.0, self.max_power_pu()) for name in ("taken", "given")
        )
        program.place(
            shiftable_demand,
            only={"load_left": terminals.shed[:, self.bus] != ABSENT},
            taken=taken,
            given=given,
            shed=terminals.shed[:, self.bus],
            demand=self._load_pu(),
            price=self.price_pu(self.key("activation_cost")),
            moved=self._place_windows(program) if self.is_chronological else ABSENT,
        )
        terminals.draw(program, self.bus, taken, given)

    def check(self, size: Floats, setpoints: Setpoints, effects: Effects) -> None:
        moved, unmet = setpoints["taken"] - setpoints["given"], np.zeros(setpoints["taken"].shape)
        if self.is_chronological:
            np.add.at(unmet, (np.arange(len(moved))[:, None] // self.key("window_steps"), np.arange(len(size))), moved)
        effects.inject(self.bus, -moved * self.base_mva)
        effects.cost_per_h += np.maximum(-moved, 0) @ self.key("activation_cost") * self.base_mva
        effects.excess_pu["a limit of shiftable demand"] = np.maximum(
            abs(moved) - size * self.max_power_pu(), abs(unmet)
        )

    def needed_size(self, size: Floats, setpoints: Setpoints, overload_mva: Floats) -> Floats:
        return abs(setpoints["taken"] - setpoints["given"]) / np.maximum(self.max_power_pu(), 1e-300)

    def max_power_pu(self) -> Floats:
        return self.key("share") * self._load_pu()

    def _place_windows(self, program: Program) -> Indices:
        """By step and project, the row of its window."""
        steps = np.arange(len(self.states))[:, None]
        first = steps - steps % self.key("window_steps")
        windows = program.place(links.bounded_sum, where=first == steps, lower=0.0, upper=0.0, constant=0.0)["sum"]
        return np.take_along_axis(windows, first, axis=0)

    def _load_pu(self) -> Floats:
        return np.maximum(self.states.conditions.load_mw[:, self.bus], 0.0) / self.base_mva
