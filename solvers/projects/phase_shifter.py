"""A phase shifter adds an angle across its circuits, which all move as one."""

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from ...cases.projects.catalogue import PhaseShifter
from ..modelling.links import place_sums
from ..modelling.program import Program
from ..network.grid import BranchControls
from .equations import Effects, Equations, Setpoints


class PhaseShifters(Equations[PhaseShifter]):
    CORRECTED = "angle"

    def place_on_branches(self, program: Program, size: Indices, is_open: Flags, controls: BranchControls) -> None:
        (project, branch), range_rad = self.circuits(), np.radians(self.key("max_angle_deg"))
        angle = self.setpoint(program, "angle", size, is_open, -range_rad, range_rad)
        controls.steer = place_sums(
            program, len(self.states.network.branches), branch, angle[:, project], self._signs()
        )

    def check(self, size: Floats, setpoints: Setpoints, effects: Effects) -> None:
        (project, branch), angle_rad = self.circuits(), setpoints["angle"]
        if "correction" in setpoints:
            angle_rad = np.where(self.key("corrective"), setpoints["correction"], angle_rad)
        np.add.at(effects.steer_rad.T, branch, (angle_rad[:, project] * self._signs()).T)
        effects.excess_pu["a phase shifter's range"] = abs(angle_rad) - size * np.radians(self.key("max_angle_deg"))

    def needed_size(self, size: Floats, setpoints: Setpoints, overload_mva: Floats) -> Floats:
        angle_rad = setpoints["angle"]
        return np.maximum(abs(angle_rad), abs(setpoints.get("correction", angle_rad))) / np.radians(
            self.key("max_angle_deg")
        )

    def _signs(self) -> Floats:
        """-1 for a circuit that is drawn the other way round."""
        project, branch = self.circuits()
        return np.where(self.states.network.from_index[branch] == self.bus[project], 1.0, -1.0)
