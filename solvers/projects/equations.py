"""What each type of project implements: its equations, and the independent check of what a solution does with it.

A project's size is a column from 0, not built, to 1, built in full. Its setpoints are columns by state.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...cases.arrays import Flags, Floats, Indices, Phasors
from ...cases.projects.options import Project, Terms
from ..conditions import States
from ..modelling import links
from ..modelling.program import Program
from ..network.grid import BranchControls, Terminals

Setpoints = Mapping[str, Floats]
"""Per-unit values by name, and then by state and project."""


class Range(NamedTuple):
    """Setpoints that lie between their project's size times `lower` and its size times `upper`."""

    columns: Indices
    lower: Floats
    upper: Floats
    rows: Indices
    """They tie the setpoints to the size where that is a decision. Elsewhere bounds are enough."""


@dataclass
class Effects:
    """What projects do to a grid, worked out without the Pyomo models. The first axis is the state."""

    injection_mva: Phasors
    added_mva: Floats
    steer_rad: Floats
    branch_share: Floats
    cost_per_h: Floats
    co2_t_per_h: Floats
    spilled_mw: Floats
    excess_pu: dict[str, Floats] = field(default_factory=dict)
    """By the name of a project's limit, how far it is exceeded."""

    def inject(self, buses: Indices, amounts_mva: Phasors) -> None:
        cells = np.arange(0, self.injection_mva.size, self.injection_mva.shape[1])[:, None] + buses
        np.add.at(self.injection_mva.reshape(-1), cells.ravel(), amounts_mva.astype(complex).ravel())


def share_of_range(setpoints: Floats, sides: Floats) -> Floats:
    """How much each uses of the side of its range on which it lies. `sides` are the lower and the upper one."""
    limit = np.abs(np.where(setpoints < 0, *sides))
    return np.divide(abs(setpoints), limit, out=np.zeros(limit.shape), where=limit > 0)


class Equations(Generic[Terms]):
    """All the projects of one type, in some states."""

    CORRECTED: ClassVar[str] = ""
    """The setpoint that a project with `corrective` changes after an outage. If it has the setpoints "more" and "less",
    it changes by at most those. Otherwise it takes any value in its range. `check` is then given the change, or that
    value, as the setpoint "correction"."""
    PARTY: ClassVar[str] = "congestion"
    """Who gains what the project earns at the buses' prices."""
    MOVES_LOAD: ClassVar[bool] = False
    """Whether its limits depend on the load at its bus."""
    RELIEVES_LOAD: ClassVar[bool] = False
    """Whether its setpoint "given" is load that its bus no longer draws, and so cannot shed."""

    def __init__(self, projects: Sequence[Project[Terms]], states: States, *, is_chronological: bool) -> None:
        self.projects, self.states, self.base_mva = projects, states, states.network.base_mva
        self.is_chronological = is_chronological
        self.bus = np.array([project.buses[0] for project in projects])
        self.columns: dict[str, Indices] = {}
        self.ranges: list[Range] = []
        self._keys: dict[str, Any] = {}

    def place_on_branches(self, program: Program, size: Indices, is_open: Flags, controls: BranchControls) -> None:
        """Runs before the grid is placed. `is_open` says where the size is a decision."""

    def place_at_buses(self, program: Program, size: Indices, is_open: Flags, terminals: Terminals) -> None:
        """Runs after the grid is placed."""

    def check(self, size: Floats, setpoints: Setpoints, effects: Effects) -> None:
        """Adds these projects' effects, and how far they exceed their own limits."""
        raise NotImplementedError

    def needed_size(self, size: Floats, setpoints: Setpoints, overload_mva: Floats) -> Floats:
        """By state, the smallest size that allows the same operation. `overload_mva` is each flow less its rating."""
        return size

    def max_power_pu(self) -> Floats:
        """The most that each project takes from or gives to its bus."""
        return self.key("size") / self.base_mva

    def can_spill(self) -> Flags:
        """By project, whether what it does not give counts as spilled."""
        return np.zeros(len(self.projects), dtype=bool)

    def corrective_ranges(self) -> dict[str, tuple[ArrayLike, ArrayLike]]:
        """By setpoint, its range at the full size for one step after an outage. It is known once it is placed."""
        names = {id(columns): name for name, columns in self.columns.items()}
        return {names[id(each.columns)]: (each.lower, each.upper) for each in self.ranges}

    def key(self, name: str) -> Any:
        if name not in self._keys:
            self._keys[name] = np.array([getattr(project.terms, name) for project in self.projects])
            self._keys[name].flags.writeable = False
        return self._keys[name]

    def profile(self) -> Floats:
        """By state and project, the profile that it follows, or 1."""
        profiles = {"": np.ones(len(self.states)), **self.states.profiles}
        return np.column_stack([profiles[name] for name in self.key("followed_profile").tolist()])

    def price_pu(self, per_mwh: ArrayLike) -> Floats:
        return self.states.hours * self.base_mva * np.asarray(per_mwh)

    def setpoint(
        self, program: Program, name: str, size: Indices, is_open: Flags, lower: ArrayLike, upper: ArrayLike
    ) -> Indices:
        """New columns that range from `lower` to `upper` at the full size."""
        shape = len(self.states), len(self.projects)
        low, high = (np.broadcast_to(side, shape).astype(float) for side in (lower, upper))
        is_tied = {"above": is_open & low.any(axis=0), "below": is_open & high.any(axis=0)}
        columns = self.columns[name] = program.variables(
            shape,
            np.where(is_tied["above"], -np.inf, low),
            np.where(is_tied["below"], np.inf, high),
        )
        rows = program.place(links.scaled, where=is_open, only=is_tied, value=columns, size=size, lower=low, upper=high)
        self.ranges.append(Range(columns, low, high, np.stack(list(rows.values()))))
        return columns

    def circuits(self) -> tuple[Indices, Indices]:
        """Each pair of a project and one of its branches."""
        pairs = [(at, branch) for at, project in enumerate(self.projects) for branch in project.branches]
        project, branch = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
        return project, branch
