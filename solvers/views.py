"""A solved grid as a person wants to see it, whichever kind of study it comes from: one state, or the congestion of
many. The driver reads these records without loading a solver."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..cases.arrays import Flags, Floats, Phasors
from ..cases.network.elements import Network
from ..cases.network.outages import Outage
from ..cases.network.zones import PARTIES
from .checks.dc_power_flow import DcGrid
from .checks.grid import branch_flows_mva, loading_of, summed_by_bus
from .conditions import FlowModel

INTACT = "the intact grid"
SLACK_RANGE = (1e-7, 1e-3)
"""Less slack than the first is within the solvers' tolerance. A limit with more than the second is not reached."""


class ShadowPrices(NamedTuple):
    """How far the objective would fall with a MW less load at each bus, a MVA more on each branch, and a per unit more
    room for each bus's voltage. That is negative at the upper limit. A state's weight is in them."""

    load: Floats
    rating: Floats
    voltage: Floats


@dataclass(frozen=True)
class StateView:
    network: Network
    model: FlowModel
    outage: str
    when: str
    """Its scenario or step, if there are several."""
    weight: float
    v_pu: Floats
    angle_rad: Floats
    load_mw: Floats
    shed_mw: Floats
    generation_mva: Phasors
    generator_on: Flags
    before_mw: Floats
    """The dispatch that the generators have moved from."""
    branch_share: Floats
    steer_rad: Floats
    capacity_mva: Floats
    prices: ShadowPrices
    voltage_margin_pu: float = 0.0

    @property
    def name(self) -> str:
        name = self.outage if self.outage == INTACT else f"the outage of {self.outage}"
        return f"{name} in {self.when}" if self.when else name

    @property
    def flows_mva(self) -> tuple[Phasors, Phasors]:
        return branch_flows_mva(self.network, self.model, self.v_pu, self.angle_rad, self.branch_share, self.steer_rad)

    @property
    def loading_percent(self) -> Floats:
        """NaN for a branch that is out, or has no limit."""
        capacity = np.where((self.branch_share > 0) & np.isfinite(self.capacity_mva), self.capacity_mva, np.nan)
        return 100 * loading_of(self.network, self.v_pu, self.flows_mva) / np.maximum(capacity, 1e-9)

    @property
    def demand_mva(self) -> Phasors:
        """By bus, its load less what is shed, and less all supply but that of generators."""
        network, (at_from, at_to) = self.network, self.flows_mva
        buses = np.concatenate([network.generator_index, network.from_index, network.to_index])
        left = summed_by_bus(network, buses, np.concatenate([self.generation_mva, -at_from, -at_to])[None] + 0j)[0]
        return left - (network.buses.shunt_mw - 1j * network.buses.shunt_mvar) * self.v_pu**2

    @property
    def is_binding(self) -> Flags:
        """By branch."""
        return self._binds(1 - np.nan_to_num(self.loading_percent) / 100, self.prices.rating)

    @property
    def voltage_binds(self) -> Flags:
        """By bus. The sign of the price says which of its two limits is meant."""
        buses, price = self.network.buses, self.prices.voltage
        slack_pu = np.where(price > 0, self.v_pu - buses.v_min_pu, buses.v_max_pu - self.v_pu) + self.voltage_margin_pu
        return self._binds(slack_pu, np.abs(price) / self.network.base_mva)

    def _binds(self, slack: Floats, price: Floats) -> Flags:
        """The complementarity test of an active set. An interior point method ends with slack times multiplier at its
        tiny barrier parameter on every limit, so the smaller of the two is the one that is 0 at the optimum. To
        compare them, the slack is per unit, and the multiplier a share of the state's highest nodal price."""
        unit = max(np.abs(np.nan_to_num(self.prices.load)).max(), self.weight)
        return (price > unit * np.maximum(slack, SLACK_RANGE[0])) & (slack < SLACK_RANGE[1])

    @property
    def rent(self) -> Floats:
        return np.where(self.is_binding, self.capacity_mva, 0.0) * self.prices.rating

    def after(self, outage: Outage, capacity_mva: Floats, rating_price: Floats) -> "StateView":
        """A DC state with the same injections, as in a preventive dispatch. `capacity_mva` is of whole branches."""
        remaining, lost = np.ones(len(self.branch_share)), outage.lost_shares(self.network)
        remaining[list(lost)] -= list(lost.values())
        grid = DcGrid(self.network, share := self.branch_share * remaining)
        return replace(
            self,
            outage=outage.name,
            angle_rad=dc_angles(grid, grid.leaving @ self.flows_mva[0].real, self.steer_rad),
            branch_share=share,
            capacity_mva=capacity_mva * np.where(remaining > 0, remaining, 1.0),
            prices=self.prices._replace(rating=rating_price / np.maximum(remaining, 1e-9)),
        )


class Inspection(NamedTuple):
    objective: float
    """NaN if only some steps were solved."""
    views: list[StateView]


def dc_angles(grid: DcGrid, injection_mw: Floats, steer_rad: Floats) -> Floats:
    driven_mw = grid.mw_per_rad * (steer_rad - np.radians(grid.network.branches.shift_deg))
    return grid.angle_rad((injection_mw - grid.leaving @ driven_mw)[:, None])[:, 0]


class LimitCost(NamedTuple):
    branch: int
    outage: int
    price: float
    """What one more MW would save."""
    rent: float
    cost: float
    """Its part of what all limits cost. It is found only without projects."""


class OutageCost(NamedTuple):
    outage: int
    cost: float
    lost_mwh: float


class Shedding(NamedTuple):
    bus: int
    outage: int
    mwh: float


class BranchUse(NamedTuple):
    branch: int
    at_limit_h: float
    rent: float
    overload_mwh: float


@dataclass(frozen=True)
class Congestion:
    """Sums over some blocks. An outage of -1 is the intact grid."""

    branches: list[BranchUse]
    limits: list[LimitCost]
    outages: list[OutageCost]
    shedding: list[Shedding]
    ranges: list[list[float]]
    """The least and the most that equally cheap dispatches were found to give, by metric."""
    undecided: list[list[float]]
    """By zone and party, how far its net cost differs under the opposite rule for ties."""


class Accounts(NamedTuple):
    """The cost of some steps in a year, split in several ways. The arrays may have further axes in front."""

    by_party: Floats
    """By zone and party."""
    adjusted: Floats
    """The adjusted production cost, by zone."""
    losses: Floats
    """In MWh, and then their worth."""
    by_step: Floats

    @staticmethod
    def width(zone_count: int, step_count: int) -> int:
        return zone_count * (len(PARTIES) + 1) + 2 + step_count

    def packed(self, step_count: int) -> Floats:
        """As one vector, filled up to this many steps."""
        return np.concatenate([*map(np.ravel, self), np.zeros(step_count - len(self.by_step))])

    @classmethod
    def unpacked(cls, vectors: Floats, zone_count: int) -> "Accounts":
        """From such vectors along the last axis."""
        by_party, *others = np.split(vectors, np.cumsum([zone_count * len(PARTIES), zone_count, 2]), axis=-1)
        return cls(by_party.reshape(*vectors.shape[:-1], zone_count, len(PARTIES)), *others)

    def joined(self, later: "Accounts") -> "Accounts":
        sums = (own + other for own, other in zip(self[:-1], later[:-1], strict=True))
        return Accounts._make((*sums, np.append(self.by_step, later.by_step)))
