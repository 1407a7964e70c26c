"""What the kernel is given: a grid with its projects and rules, and one block of steps as plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ...cases.arrays import Array, Flags, Floats, Indices
from ...cases.network.costs import CostCurve
from ...cases.network.elements import Network
from ...cases.network.outages import Outage
from ...cases.network.topology import used_buses
from ...cases.projects.catalogue import DcLine, ExistingStorage
from ...cases.projects.options import Project
from .curves import CostParts, cost_parts


@dataclass(frozen=True, eq=False)
class PowerSystem:
    """Its units are the generators and then the renewable sites. Its offerers are the units and then the network's DC
    lines."""

    grid: Network
    """With every new circuit."""
    outages: tuple[Outage, ...]
    emergency_ratings: bool
    may_shed: Flags
    """By bus."""
    may_give_way: Flags
    """By unit, whether it has a least output that it may fall short of."""
    projects: tuple[Project[Any], ...] = ()
    """The network's own stores come last."""
    is_topological: Flags | bool = False
    """By project, whether each choice of it needs factors of its own."""
    links_steps: bool = False

    @cached_property
    def unit_bus(self) -> Indices:
        return np.append(self.grid.generator_index, self.grid.renewable_index)

    @cached_property
    def costs(self) -> CostParts:
        """By offerer."""
        return cost_parts(offerers_curves(self.grid))

    @cached_property
    def ramps_mw(self) -> Floats:
        """Down and up, by offerer."""
        units, lines, free = self.grid.generators, self.grid.dc_lines, np.full(len(self.grid.renewables), np.inf)
        sides = (units.ramp_down_mw, free, lines.ramp_down_mw), (units.ramp_up_mw, free, lines.ramp_up_mw)
        return np.array([np.concatenate(side) for side in sides])

    @cached_property
    def devices(self) -> Indices:
        """The projects that have setpoints."""
        return np.flatnonzero([each.terms.ACTS_ON in ("injection", "angle") for each in self.projects])

    @cached_property
    def existing_stores(self) -> Indices:
        """Their positions among the devices."""
        return np.flatnonzero([isinstance(self.projects[at].terms, ExistingStorage) for at in self.devices])

    @cached_property
    def circuits(self) -> Indices:
        return np.flatnonzero([each.terms.ACTS_ON == "topology" for each in self.projects])

    @cached_property
    def new_links(self) -> Indices:
        """The projects that are DC lines. Among all DC lines, they follow the network's own."""
        return np.flatnonzero([isinstance(each.terms, DcLine) for each in self.projects])

    @cached_property
    def link_ends(self) -> Indices:
        own = [self.grid.locate(self.grid.dc_lines.from_bus), self.grid.locate(self.grid.dc_lines.to_bus)]
        new = np.array([self.projects[at].buses for at in self.new_links], dtype=np.int64).reshape(-1, 2)
        return np.hstack([own, new.T])

    @cached_property
    def is_used(self) -> Flags:
        """By bus, whether anything can take or give power there."""
        is_used = used_buses(self.grid) | self.may_shed
        for project in self.projects:
            if project.terms.ACTS_ON == "injection":
                is_used[list(project.buses)] = True
        return is_used

    def links_built(self, is_built: Flags) -> Flags:
        return np.append(np.ones(len(self.grid.dc_lines), dtype=bool), is_built[self.new_links])


@dataclass(frozen=True)
class Hours:
    """One block, in MW and by step."""

    weight_h: Floats
    """How many hours each step counts in the cost, as a column."""
    step_h: Floats
    load_mw: Floats
    min_mw: Floats
    max_mw: Floats
    price: Floats
    """These three are by offerer. The price is the linear part of its cost, per MWh."""
    keeps_curve: Flags | bool = True
    """By offerer, whether the curved part of its cost counts."""
    fixed_cost_per_h: Floats | float = 0.0
    shed_price: Floats | float = 0.0
    """By bus. It is negative where the load is."""
    give_way_price: float = 0.0
    """The penalty for each MWh by which a unit falls short of its least output."""
    overload_price: float | None = None
    """The penalty for each MW and hour of a branch's largest overload after an outage. Without it, none is allowed."""
    inflow_mw: Floats | float = 0.0
    level_mwh: Floats | None = None
    """The lower and the upper bounds of the existing stores, if these vary."""
    rating_factor: Floats | float = 1.0
    """By branch and step."""
    added_share: float = 1.0
    """Of what reinforcements add to the ratings, how much may be used."""
    energy_h: Floats | None = None
    """How many hours each step counts in the network's energy limits."""
    profiles: Mapping[str, Floats] = field(default_factory=dict)
    """By name, those that projects follow."""
    co2_per_t: float = 0.0
    """For the projects. The offerers' prices hold it already."""


def offerers_curves(network: Network) -> Array:
    free = np.full(len(network.renewables), CostCurve())
    return np.concatenate([network.generators.cost, free, network.dc_lines.cost])
