"""A reinforcement raises the ratings of its circuits. Those in service share it in proportion to their ratings."""

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from ...cases.projects.catalogue import Reinforcement
from ..modelling.program import Program
from ..modelling.sums import place_sums
from ..network.grid import BranchControls
from .equations import Effects, Equations, Setpoints


class Reinforcements(Equations[Reinforcement]):
    def place_on_branches(self, program: Program, size: Indices, is_open: Flags, controls: BranchControls) -> None:
        """Each branch gets one column, which counts in units of the largest reinforcement on it."""
        (project, branch), max_pu = self.circuits(), self.key("max_mva") / self.base_mva
        unit_pu = np.zeros(len(self.states.network.branches))
        np.maximum.at(unit_pu, branch, max_pu[project])
        controls.added = place_sums(
            program, len(unit_pu), branch, size[..., project], max_pu[project] / unit_pu[branch]
        )
        controls.added_share = self._shares() * unit_pu

    def check(self, size: Floats, setpoints: Setpoints, effects: Effects) -> None:
        effects.added_mva += self._added_mva(size)

    def needed_size(self, size: Floats, setpoints: Setpoints, overload_mva: Floats) -> Floats:
        """Reinforcements of one corridor share its need by their size."""
        (project, branch), added_mva = self.circuits(), self._added_mva(size)
        by_circuit = np.where(added_mva[:, branch] > 0, overload_mva[:, branch], 0.0) / np.maximum(
            added_mva[:, branch], 1e-9
        )
        np.maximum.at((used_share := np.zeros((len(added_mva), len(size)))).T, project, by_circuit.T)
        return size * used_share

    def _added_mva(self, size: Floats) -> Floats:
        (project, branch), count = self.circuits(), len(self.states.network.branches)
        return self._shares() * np.bincount(branch, (size * self.key("max_mva"))[project], count)

    def _shares(self) -> Floats:
        """By state and branch."""
        rating_mva, share = self.states.network.branches.rating_mva, self.states.conditions.branch_share
        corridors = sorted({project.branches for project in self.projects})
        branch, counts = np.concatenate(corridors), [len(each) for each in corridors]
        weight = (share[:, branch] > 0) * np.where(np.isinf(rating_mva), 0.0, np.maximum(rating_mva, 1e-9))[branch]
        totals = np.add.reduceat(weight, np.cumsum([0, *counts[:-1]]), axis=1)
        shares = np.zeros(share.shape)
        shares[:, branch] = weight / np.maximum(np.repeat(totals, counts, axis=1), 1e-300)
        return shares
