"""Projects of any types in some states of a grid, and the coalitions of them for which one solution is optimal.

The kinds reach the projects' equations only through this.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...cases.arrays import Flags, Floats, Indices
from ...cases.projects import catalogue
from ...cases.projects.options import Project
from ...cases.studies.study import Study
from ..conditions import States
from ..modelling.program import ABSENT, Bounds, Program, values_at
from ..network.grid import BranchControls, Terminals
from ..outcome import mask_of, members_of
from .circuit import Circuits
from .compensator import Compensators
from .dc_line import DcLines
from .equations import Effects, Equations, Setpoints
from .flexibility import Flexibilities
from .generator import Generators
from .phase_shifter import PhaseShifters
from .reinforcement import Reinforcements
from .shiftable_demand import ShiftableDemands
from .storage import Stores

EQUATIONS: dict[type[catalogue.ProjectType], type[Equations[Any]]] = {
    catalogue.Circuit: Circuits,
    catalogue.Reinforcement: Reinforcements,
    catalogue.PhaseShifter: PhaseShifters,
    catalogue.DcLine: DcLines,
    catalogue.Compensator: Compensators,
    catalogue.Generator: Generators,
    catalogue.Flexibility: Flexibilities,
    catalogue.Storage: Stores,
    catalogue.ShiftableDemand: ShiftableDemands,
}


def equations_of(project: Project[Any]) -> type[Equations[Any]]:
    return next(EQUATIONS[base] for base in type(project.terms).__mro__ if base in EQUATIONS)


class Portfolio:
    """Each array of sizes has the projects along its last axis."""

    def __init__(self, projects: Sequence[Project[Any]], states: States, *, is_chronological: bool = True) -> None:
        """The states are the steps of a block. Unless it `is_chronological`, each stands alone and lasts one step."""
        self.projects, self.states, types = projects, states, list(map(equations_of, projects))
        positions = {kind: [at for at, each in enumerate(types) if each is kind] for kind in EQUATIONS.values()}
        self._types = [
            (np.array(at), kind([projects[each] for each in at], states, is_chronological=is_chronological))
            for kind, at in positions.items()
            if at
        ]
        self.columns: dict[str, Indices] = defaultdict(lambda: np.full((len(states), len(projects)), ABSENT))
        """The setpoints by name, and then by state and project."""

    def place_on_branches(self, program: Program, size: Indices, is_open: ArrayLike = True) -> BranchControls:
        """Runs before the grid is placed. `is_open` says where the size is a decision."""
        controls, flags = BranchControls(), np.broadcast_to(is_open, len(self.projects))
        for at, equations in self._types:
            equations.place_on_branches(program, size[..., at], flags[at], controls)
        return controls

    def place_at_buses(self, program: Program, size: Indices, terminals: Terminals, is_open: ArrayLike = True) -> None:
        for at, equations in self._types:
            equations.place_at_buses(
                program, size[..., at], np.broadcast_to(is_open, len(self.projects))[at], terminals
            )
            for name, columns in equations.columns.items():
                self.columns[name][:, at] = columns

    def fix_sizes(self, bounds: Bounds, size: Floats, is_fixed: Flags) -> None:
        """Where a size is fixed, bounds hold the setpoints. Rows would do so too, but leave Ipopt no interior."""
        for at, equations in self._types:
            for columns, lower, upper, rows in equations.ranges:
                fixed = is_fixed[at]
                bounds.lower[columns[:, fixed]], bounds.upper[columns[:, fixed]] = (size[at] * [lower, upper])[
                    ..., fixed
                ]
                bounds.lift(rows[..., fixed])

    def gains(self, reduced_costs: Floats, size: Indices) -> Floats:
        """For each project of a fixed size, what a whole further one would save at these shadow prices."""
        gains = -reduced_costs[size]
        for at, equations in self._types:
            for columns, lower, upper, _ in equations.ranges:
                gains[at] += np.maximum(-reduced_costs[columns] * lower, -reduced_costs[columns] * upper).sum(axis=0)
        return np.maximum(gains, 0.0)

    @cached_property
    def corrective_ranges(self) -> dict[str, Floats]:
        """By setpoint, its lower and upper bounds after an outage, by state and project."""
        ranges = defaultdict[str, Floats](lambda: np.zeros((2, len(self.states), len(self.projects))))
        for at, equations in self._types:
            for name, (lower, upper) in equations.corrective_ranges().items():
                ranges[name][0][:, at], ranges[name][1][:, at] = lower, upper
        return dict(ranges)

    @cached_property
    def corrected(self) -> dict[int, str]:
        """By project that acts after an outage, the setpoint that it changes."""
        return {
            at: equations_of(each).CORRECTED
            for at, each in enumerate(self.projects)
            if getattr(each.terms, "corrective", False)
        }

    @cached_property
    def can_spill(self) -> Flags:
        flags = np.zeros(len(self.projects), dtype=bool)
        for at, equations in self._types:
            flags[at] = equations.can_spill()
        return flags

    def two_sided_columns(self) -> Indices:
        """The setpoints that may be negative."""
        ranges = [each for _, equations in self._types for each in equations.ranges]
        return np.concatenate([np.zeros(0, dtype=np.int64), *(each.columns[each.lower < 0] for each in ranges)])

    def setpoints(self, values: Floats) -> Setpoints:
        return {name: values_at(values, columns) for name, columns in self.columns.items()}

    def check(self, size: Floats, setpoints: Setpoints) -> Effects:
        share, by_bus = self.states.conditions.branch_share, self.states.conditions.load_mw
        effects = Effects(
            np.zeros(by_bus.shape, complex),
            np.zeros(share.shape),
            np.zeros(share.shape),
            share.copy(),
            *np.zeros((3, len(share))),
        )
        for at, equations in self._types:
            equations.check(size[at], {name: values[:, at] for name, values in setpoints.items()}, effects)
        return effects

    def needed_size(self, size: Floats, setpoints: Setpoints, overload_mva: Floats) -> Floats:
        needed = np.zeros((len(self.states), len(size)))
        for at, equations in self._types:
            own = {name: values[:, at] for name, values in setpoints.items()}
            needed[:, at] = equations.needed_size(size[at], own, overload_mva)
        return np.clip(needed, 0.0, np.maximum(size, 0.0))


def proved_coalitions(
    study: Study, coalition: int, is_used: Flags, gains: Floats, negligible: float
) -> tuple[int, int]:
    """The players that the solution needs, and those that it allows. `is_used` and `gains` are by project.

    A member that is not used may leave. Others may join, as many as together gain no more than `negligible` at the
    solution's shadow prices. A player that can harm may do neither.
    """
    player_of, count = np.array(study.player_of_option, dtype=np.int64), len(study.options)
    can_harm, gain = (np.bincount(player_of, each[:count]) for each in (study.can_harm, gains))
    candidates = np.flatnonzero(~members_of(coalition, len(study.roster)) & (can_harm == 0))
    by_gain = candidates[np.argsort(gain[candidates], kind="stable")]
    needed = mask_of(np.flatnonzero(can_harm + np.bincount(player_of, is_used[:count])))
    return coalition & needed, coalition | mask_of(by_gain[np.cumsum(gain[by_gain]) <= negligible])
