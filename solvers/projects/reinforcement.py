"""A reinforcement raises the ratings of its circuits, which share it in proportion to their ratings. A circuit that
fails takes its part with it."""

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from ...cases.projects.catalogue import Reinforcement
from ..modelling.links import place_sums
from ..modelling.program import Program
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
        """By state and branch, what it has of a reinforcement of its corridor."""
        rating_mva, conditions = self.states.network.branches.rating_mva, self.states.conditions
        weight = conditions.is_built * np.where(np.isinf(rating_mva), 0.0, np.maximum(rating_mva, 1e-9))
        shares = np.zeros(len(rating_mva))
        for corridor in map(list, {project.branches for project in self.projects}):
            shares[corridor] = weight[corridor] / (weight[corridor].sum() or 1.0)
        return shares * (conditions.branch_share > 0 if conditions.keeps_reinforcement else conditions.branch_share)
