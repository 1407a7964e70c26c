"""A reinforcement raises the ratings of its circuits, which share it in proportion to their ratings. A circuit that
fails takes its part with it. With a profile, it is a dynamic line rating. A new impedance is that of the states'
network, as `with_conductors` gives it."""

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
        (project, branch), max_pu = self.circuits(), self._max_mva() / self.base_mva
        unit_pu: Floats = np.zeros(self.states.conditions.branch_share.shape)
        np.maximum.at(unit_pu.T, branch, max_pu.T)
        factor = np.divide(max_pu, unit_pu[:, branch], out=np.ones(max_pu.shape), where=unit_pu[:, branch] > 0)
        if not any(self.key("followed_profile")):
            sizes, factor = size[..., project], factor[0]
        else:
            sizes = np.broadcast_to(size[..., project], factor.shape)
        controls.added = place_sums(program, unit_pu.shape[1], branch, sizes, factor)
        controls.added_share = self._remaining() * unit_pu

    def check(self, size: Floats, setpoints: Setpoints, effects: Effects) -> None:
        effects.added_mva += self._added_mva(size)

    def needed_size(self, size: Floats, setpoints: Setpoints, overload_mva: Floats) -> Floats:
        """Reinforcements of one corridor share its need by their size."""
        (project, branch), added_mva = self.circuits(), self._added_mva(size)
        by_circuit = np.where(added_mva[:, branch] > 0, overload_mva[:, branch], 0.0) / np.maximum(
            added_mva[:, branch], 1e-9
        )
        np.maximum.at((used_share := np.zeros((len(added_mva), len(size)))).T, project, by_circuit.T)
        return size * np.maximum(used_share, self.key("can_harm"))

    def _added_mva(self, size: Floats) -> Floats:
        """By state and branch."""
        (project, branch), added_mva = self.circuits(), np.zeros(self.states.conditions.branch_share.shape)
        np.add.at(added_mva.T, branch, (size[project] * self._max_mva()).T)
        return self._remaining() * added_mva

    def _max_mva(self) -> Floats:
        """By state and pair of a project and one of its branches, the most that the one adds to the other."""
        (project, branch), rating_mva = self.circuits(), self.states.network.branches.rating_mva
        weight = (self.states.conditions.is_built * np.where(np.isinf(rating_mva), 0.0, np.maximum(rating_mva, 1e-9)))[
            branch
        ]
        share = weight / np.maximum(np.bincount(project, weight), 1e-300)[project]
        return share * (self.key("max_mva") * self.profile())[:, project]

    def _remaining(self) -> Floats:
        """By state and branch, the share of a reinforcement that is still in service."""
        conditions = self.states.conditions
        return (conditions.branch_share > 0) * 1.0 if conditions.keeps_reinforcement else conditions.branch_share
