"""New circuits in DC states: their disjunctive rows, a valid big-M, and the network that results."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from ...cases.arrays import Flags, Floats, Indices
from ...cases.network.elements import Branches, Network
from ...cases.network.topology import topology
from ...cases.projects.candidates import Candidates
from ..modelling import links
from ..modelling.program import Program
from ..network.grid import Grid
from . import expansion


@dataclass(frozen=True, eq=False)
class Circuits:
    """The single circuits of some candidates."""

    network: Network
    candidates: Candidates
    security_factor: float

    @cached_property
    def row(self) -> Indices:
        return self.candidates.by_circuit()[0]

    @cached_property
    def cost(self) -> Floats:
        return self.candidates.by_circuit()[2]

    @cached_property
    def grown(self) -> Network:
        """The network with all of them built, after its own branches."""
        each, old = self.candidates.take(self.row), self.network.branches
        new = Branches.of(
            name=each.name,
            row=old.row.max(initial=0) + 1 + np.arange(len(each)),
            from_bus=each.from_bus,
            to_bus=each.to_bus,
            x_pu=each.x_pu,
            rating_mva=each.rating_mw,
            angle_min_deg=-each.angle_max_deg,
            angle_max_deg=each.angle_max_deg,
        )
        joined = {name: np.append(values, getattr(new, name)) for name, values in old.columns()}
        return replace(self.network, branches=Branches(**joined))

    @property
    def references(self) -> Indices:
        """Islands that a circuit could join share one reference."""
        return topology(self.grown).references

    @property
    def limit_mw(self) -> Floats:
        """For the grown network's branches."""
        return self.security_factor * self.grown.branches.rating_mva

    def closed(self, is_built: Flags) -> Flags:
        return np.append(np.ones(len(self.network.branches), dtype=bool), is_built)

    def place_order(self, program: Program, built: Indices) -> None:
        """A candidate's later circuits need the earlier ones."""
        later = np.flatnonzero(np.diff(self.row, prepend=-1) == 0)
        program.place(
            links.bounded_difference, value=built[..., later - 1], reference=built[..., later], lower=0.0, upper=np.inf
        )

    def place(self, program: Program, grid: Grid, built: Indices, widest_rad: Floats | None) -> Indices:
        """The flows, by state and circuit. Without `widest_rad` they obey no angle equation."""
        new, base_mva = slice(len(self.network.branches), None), self.network.base_mva
        start, end, branches = self.grown.from_index[new], self.grown.to_index[new], self.grown.branches
        susceptance = 1 / branches.x_pu[new]
        rating = np.minimum(self.limit_mw[new] / base_mva, susceptance * np.radians(branches.angle_max_deg[new]))
        flow = program.variables((len(grid.angle), len(start)), -rating, rating)
        program.place(
            expansion.candidate,
            only=dict.fromkeys(("law_above", "law_below"), widest_rad is not None),
            flow=flow,
            angle_from=grid.angle[:, start],
            angle_to=grid.angle[:, end],
            built=built,
            susceptance=susceptance,
            rating=rating,
            big_m=0.0 if widest_rad is None else susceptance * widest_rad,
            p_from=grid.p_balance[:, start],
            p_to=grid.p_balance[:, end],
        )
        return flow

    def widest_angles_rad(self, max_transfer_mw: float, steering_rad: ArrayLike = 0.0) -> Floats:
        """For each circuit, an angle that its ends never need to exceed while it is unbuilt.

        A branch spans at most its limit times its reactance, plus its fixed shift and its phase shifter's range. So
        the shortest path over existing branches bounds the angle. Without such a path, the longest conceivable one
        does. `steering_rad` is by existing branch, and `max_transfer_mw` is all that could be injected at once.
        """
        grown, old = self.grown, len(self.network.branches)
        branches, bus_count = grown.branches, len(grown.buses)
        rad_per_mw = np.abs(branches.x_pu * branches.tap) / grown.base_mva
        shift_rad = np.abs(np.radians(branches.shift_deg))
        shift_rad[:old] += steering_rad
        # No branch carries more than all injections together, plus the loop flows that all shifts could drive.
        max_mw = np.minimum(self.limit_mw, max_transfer_mw + np.sum(shift_rad / rad_per_mw))
        allowed_rad = np.radians(np.maximum(-branches.angle_min_deg, branches.angle_max_deg))
        span_rad = np.maximum(np.minimum(max_mw * rad_per_mw + shift_rad, allowed_rad), 1e-12)
        shortest = sparse.lil_array((bus_count, bus_count))
        for site in self.network.corridors.values():
            shortest[grown.from_index[site[0]], grown.to_index[site[0]]] = span_rad[site].min()
        sources, position = np.unique(grown.from_index[old:], return_inverse=True)
        path_rad = dijkstra(shortest.tocsr(), directed=False, indices=sources)[position, grown.to_index[old:]]
        longest_rad = sum(
            sorted((span_rad[site].max() for site in grown.corridors.values()), reverse=True)[: bus_count - 1]
        )
        return np.where(np.isfinite(path_rad), path_rad, longest_rad)
