"""A new circuit is a branch of the states' network, as `with_circuits` adds it.

A game builds it or not by its share in service. Where a MILP decides, disjunctive rows take the place of its flow law,
and likewise of that of a branch that may get a new conductor.
"""

from typing import Any, NamedTuple

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from ...cases.network.elements import Network
from ...cases.network.topology import topology
from ...cases.projects.catalogue import Circuit
from ..modelling import links
from ..modelling.program import ABSENT, Program
from ..network import dc
from .equations import Effects, Equations, Setpoints

SIDES = np.array([1.0, -1.0])[:, None, None]
"""A flow as it is, and the other way round."""


class Circuits(Equations[Circuit]):
    def check(self, size: Floats, setpoints: Setpoints, effects: Effects) -> None:
        effects.branch_share[:, -len(self.projects) :] *= size > 0.5


class Conductors(NamedTuple):
    """By branch."""

    built: Indices
    """The column that says whether it gets a new conductor, or ABSENT."""
    ratio: Floats
    """Its new reactance over its old one."""


class Flows:
    """The DC flows of some states, by state and branch. Those of existing branches follow from the angles. A new
    circuit's is a column, which disjunctive rows tie to the angles while the circuit is built."""

    def __init__(
        self,
        program: Program,
        grid: Network,
        share: Floats,
        built: Indices,
        max_pu: Floats,
        steering: Any,
        x: Indices,
        conductors: Conductors,
    ) -> None:
        """`share` is what is in service of each branch. `built` is by branch, and ABSENT for an existing one. The
        sparse matrix `steering` gives the shifters' angle by branch from the columns `x` of a state."""
        self._program, self._grid, self._built, self._steering, self._x = program, grid, built, steering.tocoo(), x
        swing = np.full(len(grid.buses), np.inf)
        swing[topology(grid).references] = 0.0
        self._angle = program.variables((len(share), len(swing)), -swing, swing)
        self._susceptance = share / (grid.branches.x_pu * grid.branches.tap)
        self._has_column = (built != ABSENT) | (conductors.built != ABSENT)
        self._column, is_own = np.full(share.shape, ABSENT), self._has_column & (share > 0)
        self._column[is_own] = program.variables((int(is_own.sum()),), -max_pu[is_own], max_pu[is_own])
        if (conductors.built != ABSENT).any():
            self._place_law(conductors.built, False, 1.0, max_pu * np.abs(1 - conductors.ratio))
            self._place_law(conductors.built, True, 1 / conductors.ratio, max_pu * np.abs(1 - 1 / conductors.ratio))

    def add_to(self, rows: Indices, factor: Floats | float, states: Indices | slice = slice(None)) -> None:
        """The last two axes of `rows` are these states and the branch."""
        is_there = (rows != ABSENT) & ((column := self._column[states]) != ABSENT)
        self._program.place(links.term, where=is_there, amount=column, factor=factor, added=rows)
        self._add_by_angles(np.where(self._has_column, ABSENT, rows), factor, states)

    def place_disjunctions(self, widest_rad: Floats) -> None:
        """`widest_rad` is each new circuit's big-M as an angle. Without these rows, it obeys no flow law."""
        big_m = self._susceptance * np.pad(widest_rad, ((0, 0), (len(self._built) - widest_rad.shape[1], 0)))
        self._place_law(self._built, True, 1.0, big_m)

    def _place_law(self, switch: Indices, holds_if_on: bool, scale: Floats | float, big_m: Floats) -> None:
        """Each branch that has a `switch` obeys its flow law, at `scale` times its susceptance, in one position of it.
        In the other, it may miss it by `big_m`."""
        where = np.broadcast_to((self._column != ABSENT) & (switch != ABSENT), (2, *big_m.shape))
        upper, per_switch = (big_m, big_m) if holds_if_on else (0 * big_m, -big_m)
        rows = self._program.place(links.bounded_sum, where=where, lower=-np.inf, upper=upper, constant=0.0)["sum"]
        for amount, factor in ((self._column, SIDES), (switch, per_switch)):
            self._program.place(links.term, where=where, amount=amount, factor=factor, added=rows)
        self._add_by_angles(rows, -SIDES * scale, slice(None))

    def _add_by_angles(self, rows: Indices, factor: Floats | float, states: Indices | slice) -> None:
        grid, steering, angle = self._grid, self._steering, self._angle[states]
        susceptance = self._susceptance[states] * factor * (rows != ABSENT)
        self._program.place(
            dc.branch,
            where=susceptance != 0,
            angle_from=angle[:, grid.from_index],
            angle_to=angle[:, grid.to_index],
            steer=ABSENT,
            susceptance=susceptance,
            shift=np.radians(grid.branches.shift_deg),
            p_from=rows,
            p_to=ABSENT,
        )
        per_rad, steer = susceptance[..., steering.row] * steering.data, self._x[states][:, steering.col]
        self._program.place(links.term, where=per_rad != 0, amount=steer, factor=per_rad, added=rows[..., steering.row])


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
