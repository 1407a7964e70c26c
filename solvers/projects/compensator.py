"""A compensator injects or absorbs reactive power, whatever the voltage. It is set anew in each state."""

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from ...cases.projects.catalogue import Compensator
from ..checks.violation import outside
from ..modelling import links
from ..modelling.program import Program
from ..network.grid import Terminals
from .equations import Effects, Equations, Setpoints


class Compensators(Equations[Compensator]):
    def place_at_buses(self, program: Program, size: Indices, is_open: Flags, terminals: Terminals) -> None:
        q = self.setpoint(program, "q", size, is_open, *self._range_pu())
        program.place(links.term, amount=q, factor=-1.0, added=terminals.q_balance[..., self.bus])

    def check(self, size: Floats, setpoints: Setpoints, effects: Effects) -> None:
        effects.inject(self.bus, 1j * setpoints["q"] * self.base_mva)
        effects.excess_pu["a compensator's range"] = outside(setpoints["q"], *size * self._range_pu())

    def needed_size(self, size: Floats, setpoints: Setpoints, overload_mva: Floats) -> Floats:
        limit = np.abs(np.where(setpoints["q"] < 0, *self._range_pu()))
        return np.divide(abs(setpoints["q"]), limit, out=np.zeros(limit.shape), where=limit > 0)

    def _range_pu(self) -> Floats:
        return np.array([self.key("q_min_mvar"), self.key("q_max_mvar")]) / self.base_mva
