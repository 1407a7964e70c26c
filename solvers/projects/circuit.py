"""A new circuit is a branch of the states' network, as `with_circuits` adds it.

A game builds it or not by its share in service. Where a MILP decides, disjunctive rows take the branch's place.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import Constraint, Expression

from ...cases.arrays import Flags, Floats, Indices
from ...cases.network.elements import Network
from ...cases.projects.catalogue import Circuit, PhaseShifter
from ...cases.projects.options import Project
from ..modelling.element import Element, Model, declare_data, declare_ports
from ..modelling.program import Program
from ..network.grid import BranchControls, Terminals
from .equations import Effects, Equations, Setpoints


@Element
def candidate(m: Model) -> None:
    """Unbuilt, it carries nothing, and `big_m` frees its angles."""
    declare_ports(m, "flow", "angle_from", "angle_to", "built")
    declare_data(m, "susceptance", "rating", "big_m")
    mismatch = m.flow - m.susceptance * (m.angle_from - m.angle_to)
    m.limit_from = Constraint(expr=m.flow - m.rating * m.built <= 0)
    m.limit_to = Constraint(expr=-m.flow - m.rating * m.built <= 0)
    m.law_above = Constraint(expr=mismatch - m.big_m * (1 - m.built) <= 0)
    m.law_below = Constraint(expr=-mismatch - m.big_m * (1 - m.built) <= 0)
    m.p_from = Expression(expr=m.flow)
    m.p_to = Expression(expr=-m.flow)


class Circuits(Equations[Circuit]):
    @property
    def _own(self) -> slice:
        return slice(-len(self.projects), None)

    def place_on_branches(self, program: Program, size: Indices, is_open: Flags, controls: BranchControls) -> None:
        controls.is_replaced = np.pad(is_open, (len(self.states.network.branches) - len(is_open), 0))

    def place_at_buses(self, program: Program, size: Indices, is_open: Flags, terminals: Terminals) -> None:
        if not is_open.any():
            return
        network, widest_rad, own = self.states.network, self.states.unbuilt_angle_rad, self._own
        start, end, susceptance = network.from_index[own], network.to_index[own], 1 / self.key("x_pu")
        by_angle = susceptance * np.radians(network.branches.angle_max_deg[own])
        rating = np.minimum(self.states.conditions.rating_mva[:, own] / self.base_mva, by_angle)
        program.place(
            candidate,
            where=is_open,
            only=dict.fromkeys(("law_above", "law_below"), widest_rad is not None),
            flow=program.variables(rating.shape, -rating, rating),
            angle_from=terminals.angle[:, start],
            angle_to=terminals.angle[:, end],
            built=size,
            susceptance=susceptance,
            rating=rating,
            big_m=0.0 if widest_rad is None else susceptance * widest_rad,
            p_from=terminals.p_balance[:, start],
            p_to=terminals.p_balance[:, end],
        )

    def check(self, size: Floats, setpoints: Setpoints, effects: Effects) -> None:
        effects.branch_share[:, self._own] *= size > 0.5


def widest_angles_rad(
    grown: Network, projects: Sequence[Project[Any]], limit_mw: Floats, max_transfer_mw: float
) -> Floats:
    """For each new circuit, an angle that its ends never need to exceed while it is unbuilt: a valid big-M.

    A branch spans at most its limit times its reactance, plus its fixed shift and its phase shifter's range. So
    the shortest path over existing branches bounds the angle. Without such a path, the longest conceivable one
    does. `max_transfer_mw` is all that could be injected at once.
    """
    from scipy.sparse import lil_array
    from scipy.sparse.csgraph import dijkstra

    branches, bus_count = grown.branches, len(grown.buses)
    old = len(branches) - sum(isinstance(project.terms, Circuit) for project in projects)
    rad_per_mw = np.abs(branches.x_pu * branches.tap) / grown.base_mva
    shift_rad = np.abs(np.radians(branches.shift_deg))
    for project in projects:
        if isinstance(project.terms, PhaseShifter):
            shift_rad[list(project.branches)] += np.radians(project.terms.max_angle_deg)
    # No branch carries more than all injections together, plus the loop flows that all shifts could drive.
    max_mw = np.minimum(limit_mw, max_transfer_mw + np.sum(shift_rad / rad_per_mw))
    allowed_rad = np.radians(np.maximum(-branches.angle_min_deg, branches.angle_max_deg))
    span_rad = np.maximum(np.minimum(max_mw * rad_per_mw + shift_rad, allowed_rad), 1e-12)
    shortest = lil_array((bus_count, bus_count))
    for site in grown.corridors.values():
        if existing := [branch for branch in site if branch < old]:
            shortest[grown.from_index[site[0]], grown.to_index[site[0]]] = span_rad[existing].min()
    sources, position = np.unique(grown.from_index[old:], return_inverse=True)
    path_rad = dijkstra(shortest.tocsr(), directed=False, indices=sources)[position, grown.to_index[old:]]
    longest_rad = sum(
        sorted((span_rad[site].max() for site in grown.corridors.values()), reverse=True)[: bus_count - 1]
    )
    return np.where(np.isfinite(path_rad), path_rad, longest_rad)
