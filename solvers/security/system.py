"""What the kernel is given: a grid with its projects, costs and rules, and one block of steps as plain arrays.

Curved costs enter the LP by separable programming. A piecewise-linear cost has a column for each of its segments. A
polynomial has a few chords, which are drawn anew round the solution until the duality gap is below what the solver
can resolve.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...cases.arrays import Array, Flags, Floats, Indices
from ...cases.network.costs import CostCurve
from ...cases.network.elements import EnergyLimit, Network
from ...cases.network.outages import Outage
from ...cases.network.topology import used_buses
from ...cases.projects.catalogue import ExistingStorage
from ...cases.projects.options import Project
from .layout import AT_LOWER, AT_UPPER, BASIC, Start

BREAKPOINTS = np.array([-np.inf, -3, -1, -1 / 3, 0, 1 / 3, 1, 3, np.inf])
"""Of a polynomial's chords, as distances from their centre in units of their spacing."""
CHORDS = len(BREAKPOINTS) - 1
MAX_SHRINKING = 6.0
"""The most by which the spacing falls at once."""
FAR_MW = 1e6
"""A polynomial's outermost chord ends here if the output has no limit."""


class CostParts(NamedTuple):
    """Each cost per hour is its constant, plus its price times the output, plus a curve that passes through 0."""

    constant: Floats
    price: Floats
    curve: Array
    is_curved: Flags


class Chords(NamedTuple):
    """Where the polynomials are resolved finely, by step and polynomial."""

    centre_mw: Floats
    spacing_mw: Floats


def cost_parts(curves: Iterable[CostCurve]) -> CostParts:
    parts = []
    for curve in curves:
        constant = curve.at(0.0)
        if len(curve.points) > 2:
            parts.append((constant, 0.0, CostCurve(points=tuple((mw, cost - constant) for mw, cost in curve.points))))
        else:
            price = curve.segments[0][0] if curve.points else (*curve.polynomial, 0.0, 0.0)[1]
            parts.append((constant, price, CostCurve((0.0, 0.0, *curve.polynomial[2:]) if curve.degree > 1 else ())))
    constants, prices, rests = (np.array([part[at] for part in parts]) for at in range(3))
    return CostParts(constants, prices, rests, np.array([each.is_curved for each in rests], dtype=bool))


class Segments:
    """The columns of some offerers. The first ones are each offerer's lowest segment, which carries its least output
    too. The further segments follow, and count from 0."""

    def __init__(self, costs: CostParts) -> None:
        count, owner = len(costs.curve), list(range(len(costs.curve)))
        pieces, chords, polynomials = list[tuple[int, float, float, float]](), [], []
        for at in np.flatnonzero(costs.is_curved).tolist():
            envelope = _envelope(curve) if (curve := costs.curve[at]).points else []
            columns = [at, *range(len(owner), len(owner) + (len(envelope) or CHORDS) - 1)]
            owner += [at] * (len(columns) - 1)
            if envelope:
                pieces += [(column, *piece) for column, piece in zip(columns, envelope, strict=True)]
            else:
                chords.append(columns)
                polynomials.append(curve.polynomial)
        self.owner, self._count = np.array(owner, dtype=np.int64), count
        self._pieces = np.array(pieces).reshape(-1, 4).T
        self.chord_columns: Indices = np.array(chords, dtype=np.int64).reshape(-1, CHORDS)
        self._factors = np.zeros((max(map(len, polynomials), default=3), len(polynomials)))
        for at, factors in enumerate(polynomials):
            self._factors[: len(factors), at] = factors

    def summed(self, by_column: Floats) -> Floats:
        """By step and offerer."""
        if len(self.owner) == self._count:
            return by_column
        total = by_column[:, : self._count].copy()
        np.add.at(total.T, self.owner[self._count :], by_column[:, self._count :].T)
        return total

    def first_chords(self, min_mw: Floats, max_mw: Floats) -> Chords | None:
        if not len(self.chord_columns):
            return None
        low, high = self._polynomials_range(min_mw, max_mw)
        return Chords((low + high) / 2, (high - low) / 8)

    def offered(
        self, min_mw: Floats, max_mw: Floats, keeps_curve: Flags | bool, chords: Chords | None
    ) -> tuple[Floats, Floats, Floats | float]:
        """By step and column: the bounds in MW, and the slope of the curved part."""
        if len(self.owner) == self._count and not self._pieces.size:
            return min_mw, max_mw, 0.0
        low, high = min_mw[:, self.owner], max_mw[:, self.owner]
        left, right, slope = low.copy(), high.copy(), np.zeros(low.shape)
        at = self._pieces[0].astype(np.int64)
        left[:, at], right[:, at] = (np.clip(side, low[:, at], high[:, at]) for side in self._pieces[1:3])
        slope[:, at] = self._pieces[3]
        if chords:
            bounds = (each[..., None] for each in self._polynomials_range(min_mw, max_mw))
            points = np.clip(chords.centre_mw[..., None] + (chords.spacing_mw[..., None] + 1e-9) * BREAKPOINTS, *bounds)
            start, end, at = points[..., :-1], points[..., 1:], self.chord_columns
            left[:, at], right[:, at] = start, end
            slope[:, at] = sum(
                factor[:, None] * sum(start**own * end ** (power - 1 - own) for own in range(power))
                for power, factor in enumerate(self._factors)
            )
        right[:, self._count :] -= left[:, self._count :]
        left[:, self._count :] = 0.0
        return left, right, slope * np.broadcast_to(keeps_curve, self._count)[self.owner]

    def derivatives(self, mw: Floats) -> Floats:
        """The first and the second of the polynomials, at these outputs by step and polynomial."""
        polynomial = np.polynomial.polynomial
        return np.array([polynomial.polyval(mw, polynomial.polyder(self._factors, n), tensor=False) for n in (1, 2)])

    def refined(
        self, chords: Chords, output_mw: Floats, curve_price: Floats, min_mw: Floats, max_mw: Floats
    ) -> tuple[Chords, Floats]:
        """New chords round these outputs, and by step and polynomial the duality gap per hour. `curve_price` is the
        slope at which the curved part would be optimal. The other arrays are by offerer."""
        slope, bend = self.derivatives(mw := output_mw[:, self.chord_columns[:, 0]])
        best_mw = mw + (curve_price - slope) / np.maximum(bend, 1e-12)
        move_mw = np.clip(best_mw, *self._polynomials_range(min_mw, max_mw)) - mw
        gap = np.maximum((curve_price - slope - bend * move_mw / 2) * move_mw, 0.0)
        return Chords(mw, np.maximum(np.abs(move_mw), chords.spacing_mw / MAX_SHRINKING)), gap

    def recentred(self, start: Start, columns: Indices, is_near: Flags, is_at_top: Flags, reach: int = CHORDS) -> Start:
        """The start of an LP whose chords are centred on the solution. `columns` are where ours stand in it. The
        flags are by step and polynomial. Of a near one it holds `reach` chords on each side."""
        at, status, is_active = columns[self.chord_columns], start.status.copy(), start.is_active.copy()
        is_basic, own = (status[:, at] == BASIC).any(axis=2), np.empty(status[:, at].shape, dtype=status.dtype)
        own[:] = np.where(BREAKPOINTS[1:] <= 0, AT_UPPER, AT_LOWER)
        own[is_basic & ~is_at_top, CHORDS // 2] = own[is_basic & is_at_top, CHORDS // 2 - 1] = BASIC
        is_within = np.abs(np.arange(CHORDS) - (CHORDS - 1) / 2) < reach
        status[:, at], is_active[:, at] = own, (is_near | is_basic)[..., None] & is_within
        return start._replace(status=status, is_active=is_active)

    def _polynomials_range(self, min_mw: Floats, max_mw: Floats) -> tuple[Floats, Floats]:
        owner = self.chord_columns[:, 0]
        return np.maximum(min_mw[:, owner], -FAR_MW), np.minimum(max_mw[:, owner], FAR_MW)


def _envelope(curve: CostCurve) -> list[tuple[float, float, float]]:
    """The start, the end and the slope of each piece of the maximum of a curve's segments."""
    kept: list[tuple[float, float, float]] = []
    for slope, intercept in sorted(dict(sorted(curve.segments)).items()):
        while kept and (start := (kept[-1][2] - intercept) / (slope - kept[-1][1])) <= kept[-1][0]:
            kept.pop()
        kept.append((start if kept else -np.inf, slope, intercept))
    ends = [*(start for start, _, _ in kept[1:]), np.inf]
    return [(start, end, slope) for (start, slope, _), end in zip(kept, ends, strict=True)]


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
    zone_of_bus: Indices | None = None
    """If the load that outages lose is to be found for each zone."""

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
        return np.flatnonzero([each.terms.IS_LINK for each in self.projects])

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
    """How many hours each step counts in the energy limits."""
    energy_limits: tuple[EnergyLimit, ...] = ()
    profiles: Mapping[str, Floats] = field(default_factory=dict)
    """By name, those that projects follow."""
    co2_per_t: float = 0.0
    """For the projects. The offerers' prices hold it already."""

    @property
    def usual_price(self) -> float:
        """The median size of the prices that are not 0. It scales a nudge."""
        prices = np.abs(self.price[self.price != 0])
        return float(np.median(prices)) if len(prices) else 1.0


def offerers_curves(network: Network) -> Array:
    free = np.full(len(network.renewables), CostCurve())
    return np.concatenate([network.generators.cost, free, network.dc_lines.cost])
