"""A new generator gives up to its capacity times its profile, at its own price and that of its CO2."""

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from ...cases.projects.catalogue import Generator
from ..checks.violation import outside
from ..modelling import costs, links
from ..modelling.program import Program
from ..network.grid import Terminals
from .equations import Effects, Equations, Setpoints


class Generators(Equations[Generator]):
    PARTY = "producers"

    def place_at_buses(self, program: Program, size: Indices, is_open: Flags, terminals: Terminals) -> None:
        given = self.setpoint(program, "given", size, is_open, 0.0, self.max_power_pu())
        program.place(links.term, amount=given, factor=-1.0, added=terminals.p_balance[..., self.bus])
        program.place(costs.linear, amount=given, price=self.price_pu(self._price_per_mwh()))

    def check(self, size: Floats, setpoints: Setpoints, effects: Effects) -> None:
        given_mw, available_mw = setpoints["given"] * self.base_mva, size * self.max_power_pu() * self.base_mva
        effects.inject(self.bus, given_mw + 0j)
        effects.cost_per_h += (given_mw * self._price_per_mwh()).sum(axis=1)
        effects.co2_t_per_h += given_mw @ self.key("co2_t_per_mwh")
        effects.spilled_mw += np.maximum(available_mw - given_mw, 0.0) @ self.can_spill()
        effects.excess_pu["a new generator's limit"] = outside(given_mw, 0.0, available_mw) / self.base_mva

    def needed_size(self, size: Floats, setpoints: Setpoints, overload_mva: Floats) -> Floats:
        return setpoints["given"] / np.maximum(self.max_power_pu(), 1e-300)

    def max_power_pu(self) -> Floats:
        return super().max_power_pu() * self.profile()

    def can_spill(self) -> Flags:
        return (self.key("followed_profile") != "") & (self.key("co2_t_per_mwh") == 0) & self.profile().any(axis=0)

    def _price_per_mwh(self) -> Floats:
        return self.key("cost_per_mwh") + self.states.co2_per_t * self.key("co2_t_per_mwh")
