"""A compensator injects or absorbs reactive power, whatever the voltage. It is set anew in each state."""

from ...cases.arrays import Flags, Floats, Indices
from ...cases.projects.catalogue import Compensator
from ..checks.violation import outside
from ..modelling import links
from ..modelling.program import Program
from ..network.grid import Terminals
from .equations import Effects, Equations, Setpoints, share_of_range


class Compensators(Equations[Compensator]):
    def place_at_buses(self, program: Program, size: Indices, is_open: Flags, terminals: Terminals) -> None:
        q = self.setpoint(program, "q", size, is_open, *self._range_pu())
        program.place(links.term, amount=q, factor=-1.0, added=terminals.q_balance[..., self.bus])

    def check(self, size: Floats, setpoints: Setpoints, effects: Effects) -> None:
        effects.inject(self.bus, 1j * setpoints["q"] * self.base_mva)
        effects.excess_pu["a compensator's range"] = outside(setpoints["q"], *size * self._range_pu())

    def needed_size(self, size: Floats, setpoints: Setpoints, overload_mva: Floats) -> Floats:
        return share_of_range(setpoints["q"], self._range_pu())

    def _range_pu(self) -> Floats:
        return self.key("reactive_range_mvar").T / self.base_mva
