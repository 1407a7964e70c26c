"""Shiftable demand moves a share of a bus's load between the steps of a window."""

import numpy as np
from numpy.typing import ArrayLike
from pyomo.core import Constraint, Expression, Objective

from ...cases.arrays import Flags, Floats, Indices
from ...cases.projects.catalogue import ShiftableDemand
from ..modelling import links
from ..modelling.element import Element, Model, declare_data, declare_ports
from ..modelling.program import Program
from ..network.grid import Terminals
from .equations import Effects, Equations, Setpoints


@Element
def shiftable_demand(m: Model) -> None:
    """One step. `moved` goes into its window's row, which adds up to 0."""
    declare_ports(m, "taken", "given", "shed", "size")
    declare_data(m, "limit", "demand", "price")
    m.taken_limit = Constraint(expr=m.taken - m.limit * m.size <= 0)
    m.given_limit = Constraint(expr=m.given - m.limit * m.size <= 0)
    m.load_left = Constraint(expr=m.shed + m.given - m.demand <= 0)
    m.moved = Expression(expr=m.taken - m.given)
    m.cost = Objective(expr=m.price * m.given)


class ShiftableDemands(Equations[ShiftableDemand]):
    MOVES_LOAD = RELIEVES_LOAD = True

    def place_at_buses(self, program: Program, size: Indices, is_open: Flags, terminals: Terminals) -> None:
        steps, limit = np.arange(len(self.states))[:, None], self.max_power_pu()
        taken, given = (
            self.columns.setdefault(name, program.variables(limit.shape, 0.0)) for name in ("taken", "given")
        )
        first = steps - steps % self.key("window_steps")
        windows = program.place(links.bounded_sum, where=first == steps, lower=0.0, upper=0.0, constant=0.0)["sum"]
        program.place(
            shiftable_demand,
            taken=taken,
            given=given,
            shed=terminals.shed[:, self.bus],
            size=size,
            limit=limit,
            demand=self._load_pu(),
            price=self.price_pu(self.key("activation_cost")),
            moved=np.take_along_axis(windows, first, axis=0),
        )
        terminals.draw(program, self.bus, taken, given)

    def check(self, size: Floats, setpoints: Setpoints, effects: Effects) -> None:
        moved, unmet = setpoints["taken"] - setpoints["given"], np.zeros(setpoints["taken"].shape)
        np.add.at(unmet, (np.arange(len(moved))[:, None] // self.key("window_steps"), np.arange(len(size))), moved)
        effects.inject(self.bus, -moved * self.base_mva)
        effects.cost_per_h += np.maximum(-moved, 0) @ self.key("activation_cost") * self.base_mva
        effects.excess_pu["a limit of shiftable demand"] = np.maximum(
            abs(moved) - size * self.max_power_pu(), abs(unmet)
        )

    def corrective_ranges(self) -> dict[str, tuple[ArrayLike, ArrayLike]]:
        return dict.fromkeys(("taken", "given"), (0.0, self.max_power_pu()))

    def max_power_pu(self) -> Floats:
        return self.key("share") * self._load_pu()

    def _load_pu(self) -> Floats:
        return np.maximum(self.states.conditions.load_mw[:, self.bus], 0.0) / self.base_mva
