"""An AC state that holds a DC dispatch: what is given in it, the independent check of a solution, and what is found."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...cases.arrays import Floats, Indices, Phasors
from ...cases.network.elements import Network
from ..conditions import Conditions, Operation
from .grid import branch_flows_mva, check_grid, loading_of
from .violation import Violation, largest, outside

MAX_EXCURSION_PU = 0.5
"""No power flow is sought further outside the voltage band."""
MIN_ROOM_PU = 1e-3
"""A value that is nearer to its limit counts as at it."""


class AcFindings(NamedTuple):
    """Of one state. What a failed solve should have given is NaN."""

    lacking_mvar: float = np.nan
    surplus_mvar: float = np.nan
    """The least reactive power that would have to be injected, and absorbed, to keep all voltages within limits."""
    under_voltage_pu: float = np.nan
    over_voltage_pu: float = np.nan
    """How far the worst bus lies outside its limits without that."""
    overload_mva: float = np.nan
    """The sum over the branches of what AC adds beyond the rating, or beyond a DC flow that exceeds it."""
    dark_mw: float = np.nan
    """The load that DC serves in islands whose voltage nothing holds."""
    reactive_bus: str = ""
    voltage_bus: str = ""
    branch: str = ""
    """These three are where each problem is largest."""
    violation_pu: float = np.nan
    failure: str = ""

    @property
    def has_voltage_problem(self) -> bool:
        return self.lacking_mvar + self.surplus_mvar + self.dark_mw > 0

    @property
    def status(self) -> str:
        if self.failure:
            return "failed" if np.isnan(self.lacking_mvar) else "no power flow"
        return "breaks limits" if self.has_voltage_problem or self.overload_mva > 0 else "within limits"


class AcPoint(NamedTuple):
    operation: Operation
    losses_mw: Floats
    """By island."""
    project_mvar: Floats
    added_mvar: Floats
    """These two are by bus. Nothing in the grid gives the second."""
    added_mva: Floats
    """By branch, by how much it may exceed its limit."""


class HeldState(NamedTuple):
    """Each generator's output is fixed, and each bus's load is net of all other active power."""

    network: Network
    conditions: Conditions
    steer_rad: Floats
    project_range_mvar: Floats
    """By side and bus, what the projects can inject."""
    island: Indices
    loss_share: Floats
    """By bus, the number of its island, and its part in supplying that one's losses."""

    @property
    def band_pu(self) -> tuple[Floats, Floats]:
        buses, [margin_pu] = self.network.buses, self.conditions.voltage_margin_pu
        return buses.v_min_pu - margin_pu, buses.v_max_pu + margin_pu

    def widened(self) -> "HeldState":
        """With next to no limits on voltages, and none on flows."""
        margin_pu, rating_mva = self.conditions.voltage_margin_pu, self.conditions.rating_mva
        limits = {"voltage_margin_pu": margin_pu + MAX_EXCURSION_PU, "rating_mva": np.full(rating_mva.shape, np.inf)}
        return self._replace(conditions=replace(self.conditions, **limits))  # type: ignore[arg-type]

    def check(self, point: AcPoint) -> Violation:
        network, capacity_mva = self.network, self.conditions.rating_mva + point.added_mva
        supply_mva = self.loss_share * point.losses_mw[self.island] + 1j * (point.project_mvar + point.added_mvar)
        excess_pu = outside(point.project_mvar, *self.project_range_mvar) / network.base_mva
        return max(
            check_grid(network, "ac", self.conditions, point.operation, capacity_mva, supply_mva, self._flows(point)),
            largest({"a project's reactive range": excess_pu}),
        )

    def is_contrived(self, point: AcPoint, excess_pu: Floats) -> bool:
        """Near a collapse, a solver may burn power in a depressed part of the grid, so that others supply more losses.
        No grid runs so: a generator lets its voltage go only at its reactive limit. `excess_pu` is by side and bus."""
        network, units, [q_mvar] = self.network, self.network.generators, point.operation.generation_mva.imag
        is_free = self.conditions.generator_on[0] & np.isnan(units.mvar_per_mw)
        is_free[network.capability_limits[0]] = False
        room_pu = np.array([units.q_max_mvar - q_mvar, q_mvar - units.q_min_mvar]) / network.base_mva
        lets_go = is_free & (np.minimum(room_pu, excess_pu[:, network.generator_index]) > MIN_ROOM_PU)
        return bool(lets_go.any() or excess_pu.max() > MAX_EXCURSION_PU - MIN_ROOM_PU)

    def overload_mva(self, point: AcPoint) -> Floats:
        """By branch."""
        return (loading_of(self.network, point.operation.v_pu, self._flows(point)) - self.conditions.rating_mva)[0]

    def _flows(self, point: AcPoint) -> tuple[Phasors, Phasors]:
        state, share = point.operation, self.conditions.branch_share
        return branch_flows_mva(self.network, "ac", state.v_pu, state.angle_rad, share, self.steer_rad)
