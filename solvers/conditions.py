"""A grid's states as plain arrays: what is given in each, and what a solution chose. The first axis is the state."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..cases.arrays import Flags, Floats, Indices, Phasors
from ..cases.network.elements import Generators, Network
from ..cases.network.topology import topology

FlowModel = Literal["ac", "dc"]


@dataclass(frozen=True)
class Conditions:
    load_mw: Floats
    load_mvar: Floats
    branch_share: Floats
    """The share of each branch that is in service: 1, 0, or (n - 1) / n for a merged corridor."""
    rating_mva: Floats
    generator_on: Flags
    min_mw: Floats
    max_mw: Floats
    """These two are by generator, and hold while it is on."""
    dc_line_min_mw: Floats
    dc_line_max_mw: Floats
    voltage_margin_pu: Floats
    is_reference: Flags
    """By bus, whether its angle is fixed. Each island has one such bus."""
    is_dark: Flags
    """By bus, whether it is cut off without a supply that could hold its voltage."""
    is_built: Flags | bool = True
    """By branch, for all states alike. It is false for a new circuit that the coalition lacks."""
    keeps_reinforcement: bool = False
    """Whether a merged corridor that loses a circuit keeps its whole reinforcement, as in the tool i-SCTEP."""
    dc_line_on: Flags | bool = True
    """By existing DC line. One that is off carries no P or Q, and has no fixed loss."""
    new_dc_line_on: Flags | bool = True
    """By project that is a DC line, whether it has not failed."""

    @classmethod
    def intact(cls, network: Network, state_count: int = 1) -> "Conditions":
        def repeated(values: Floats) -> Floats:
            return np.repeat(values[None], state_count, axis=0)

        return cls(
            load_mw=repeated(network.buses.load_mw),
            load_mvar=repeated(network.buses.load_mvar),
            branch_share=np.ones((state_count, len(network.branches))),
            rating_mva=repeated(network.branches.rating_mva),
            generator_on=np.ones((state_count, len(network.generators)), dtype=bool),
            min_mw=repeated(network.generators.p_min_mw),
            max_mw=repeated(network.generators.p_max_mw),
            dc_line_min_mw=repeated(network.dc_lines.p_min_mw),
            dc_line_max_mw=repeated(network.dc_lines.p_max_mw),
            voltage_margin_pu=np.zeros((state_count, 1)),
            is_reference=np.tile(
                np.bincount(topology(network).references, minlength=len(network.buses)) > 0, (state_count, 1)
            ),
            is_dark=np.zeros((state_count, len(network.buses)), dtype=bool),
        )

    def __len__(self) -> int:
        return len(self.load_mw)


@dataclass(frozen=True)
class States:
    """All that the equations of a grid and of its projects are given."""

    network: Network
    model: FlowModel
    conditions: Conditions
    hours: Floats | float = 0.0
    """How many hours of each state count in the cost, as a column."""
    step_h: Floats | float = 1.0
    """The time from one state to the next, where the states are the steps of a block."""
    profiles: Mapping[str, Floats] = field(default_factory=dict)
    """By name, those that projects follow, with a value for each state."""
    co2_per_t: Floats | float = 0.0
    """As a column."""

    @classmethod
    def passive_dc(cls, network: Network, load_mw: Floats, rating_mw: ArrayLike, **more: Any) -> "States":
        """A DC state for each row of `load_mw`, without generators: a plan places its own units."""
        passive = replace(network, generators=Generators.of())
        conditions = Conditions.intact(passive, len(load_mw))
        conditions.load_mw[:], conditions.rating_mva[:] = load_mw, rating_mw
        return cls(passive, "dc", conditions, **more)

    def __len__(self) -> int:
        return len(self.conditions)


@dataclass(frozen=True)
class Operation:
    v_pu: Floats
    angle_rad: Floats
    generation_mva: Phasors
    dc_line_mw: Floats
    dc_line_from_mvar: Floats
    dc_line_to_mvar: Floats


@dataclass(frozen=True)
class FlowLimits:
    """The range of each DC flow, per unit. The arrays are by state (intact, or after any outage), branch and step.
    A single step stands for all. A branch that has lost some of its circuits counts as if it had them all."""

    lower: Floats
    upper: Floats

    def intact_only(self) -> "FlowLimits":
        unlimited = np.full(self.upper.shape[1:], np.inf)
        return FlowLimits(np.array([self.lower[0], -unlimited]), np.array([self.upper[0], unlimited]))

    def after_outage(self, steps: Indices) -> "FlowLimits":
        """Those of some steps, for a grid whose only state is one after an outage."""
        own = steps if self.upper.shape[2] > 1 else slice(None)
        return FlowLimits(self.lower[1:, :, own], self.upper[1:, :, own])


def ratings_mva(network: Network, *, emergency: bool) -> Floats:
    """In the intact grid and after an outage, by branch."""
    branches = network.branches
    applies = emergency & ~np.isnan(branches.emergency_rating_mva)
    return np.array([branches.rating_mva, np.where(applies, branches.emergency_rating_mva, branches.rating_mva)])
