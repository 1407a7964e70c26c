"""A new circuit is a branch of the states' network, as `with_circuits` adds it.

A game builds it or not by its share in service. Where a MILP decides, disjunctive rows take the place of its flow law.
"""

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from ...cases.network.elements import Network
from ...cases.network.topology import topology
from ...cases.projects.catalogue import Circuit
from ..modelling import links
from ..modelling.program import ABSENT, Program
from ..network import dc
from .equations import Effects, Equations, Setpoints


class Circuits(Equations[Circuit]):
    def check(self, size: Floats, setpoints: Setpoints, effects: Effects) -> None:
        effects.branch_share[:, -len(self.projects) :] *= size > 0.5


def place_flow_laws(
    program: Program, grid: Network, flow: Indices, share: Floats, built: Indices, widest_rad: Floats | None
) -> Indices:
    """Angles, and rows that tie each flow to them. Returns those rows, by side, state and branch.

    `flow` and `share` are by state and branch. `built` is by branch, and ABSENT for an existing one. `widest_rad` is by
    state and new circuit: its big-M as an angle. Without it, new circuits obey no law.
    """
    swing = np.full(len(grid.buses), np.inf)
    swing[topology(grid).references] = 0.0
    angle = program.variables((len(flow), len(swing)), -swing, swing)
    susceptance, is_new, big_m = share / (grid.branches.x_pu * grid.branches.tap), built != ABSENT, np.zeros(flow.shape)
    if widest_rad is not None and widest_rad.size:
        big_m[:, -widest_rad.shape[1] :] = widest_rad * susceptance[:, -widest_rad.shape[1] :]
    has_law = (flow != ABSENT) & np.array([~is_new | (widest_rad is not None), is_new & (widest_rad is not None)])[
        :, None
    ]
    lower, upper = [np.where(is_new, -np.inf, 0 * big_m), -big_m], [big_m, np.inf + big_m]
    rows = program.place(links.bounded_sum, where=has_law, lower=lower, upper=upper, constant=0.0)["sum"]
    program.place(links.term, where=has_law, amount=flow, factor=1.0, added=rows)
    program.place(links.term, where=has_law & is_new, amount=built, factor=[big_m, -big_m], added=rows)
    program.place(
        dc.branch,
        where=has_law,
        angle_from=angle[:, grid.from_index],
        angle_to=angle[:, grid.to_index],
        steer=ABSENT,
        susceptance=susceptance,
        shift=np.radians(grid.branches.shift_deg),
        p_from=ABSENT,
        p_to=rows,
    )
    return rows


def widest_angles_rad(grid: Network, span_rad: Floats, is_there: Flags, count: int) -> Floats:
    """For each of the `count` new circuits, an angle that its ends never need to exceed while it is unbuilt.

    Each branch that `is_there` spans `span_rad` at most, so the shortest path over existing ones bounds the angle.
    Without such a path, the longest conceivable one does.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    old, bus_count = len(span_rad) - count, len(grid.buses)
    ends, corridor = np.unique(np.sort([grid.from_index, grid.to_index], axis=0), axis=1, return_inverse=True)
    corridor, shortest, longest = corridor.ravel(), np.full(ends.shape[1], np.inf), np.zeros(ends.shape[1])
    np.minimum.at(shortest, corridor[:old], np.where(is_there, np.maximum(span_rad, 1e-12), np.inf)[:old])
    np.maximum.at(longest, corridor, span_rad * is_there)
    exists = np.isfinite(shortest)
    graph = csr_array((shortest[exists], tuple(ends[:, exists].astype(np.int32))), shape=(bus_count, bus_count))
    sources, position = np.unique(grid.from_index[old:], return_inverse=True)
    path_rad = dijkstra(graph, directed=False, indices=sources)[position, grid.to_index[old:]]
    return np.where(np.isfinite(path_rad), path_rad, np.sort(longest)[::-1][: bus_count - 1].sum())
