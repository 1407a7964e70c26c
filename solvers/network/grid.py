"""The grid's states, AC or DC, placed in a program. Every study kind composes its problem from this.

All states have the same variables and rows. An outage only changes numbers, so programs for different outages
share their compiled functions.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...cases.arrays import Array, Flags, Floats, Indices
from ...cases.network.elements import Branches, Network
from ...cases.network.topology import topology
from ..checks.grid import loading_mva
from ..conditions import Conditions, FlowModel, Operation
from ..modelling import costs, links
from ..modelling.element import Element
from ..modelling.program import ABSENT, Program, Solution, midpoint, values_at
from . import ac, cone, dc, devices

WILD_LOADING = 5.0
"""Voltages are no use as a start if they load a branch to this many times its rating."""


@lru_cache(maxsize=8)
def starting_voltages(network: Network) -> tuple[Floats, Floats]:
    """Magnitudes and angles: the case's own, unless they drive wild flows.

    Flat voltages do so across taps and phase shifters of low impedance, and Ipopt may never recover. They are then
    replaced by the voltages that drive the least current.
    """
    buses, branches, islands = network.buses, network.branches, topology(network)
    v_pu = np.clip(buses.v_pu, buses.v_min_pu, buses.v_max_pu)
    angle_rad = np.radians(buses.angle_deg - buses.angle_deg[islands.references[islands.island]])
    if not np.any(loading_mva(network, "ac", v_pu, angle_rad) > WILD_LOADING * branches.rating_mva):
        return v_pu, angle_rad
    is_reference = np.isin(np.arange(len(buses)), islands.references)
    band_middle = (np.maximum(buses.v_min_pu, 0.8) + np.minimum(buses.v_max_pu, 1.2)) / 2
    return (
        np.exp(_smoothest(network, np.log(branches.tap), np.log(band_middle), np.ones(len(buses)))),
        _smoothest(network, np.radians(branches.shift_deg), np.zeros(len(buses)), is_reference.astype(float)),
    )


def _smoothest(network: Network, steps: Floats, anchors: Floats, anchor_weights: Floats) -> Floats:
    """The bus values x that minimise  sum |y| (x_from - x_to - step)^2 + sum weight (x - anchor)^2."""
    from scipy.sparse import csc_array, diags_array, eye_array
    from scipy.sparse.linalg import spsolve

    identity = eye_array(len(anchors), format="csr")
    incidence = identity[network.from_index] - identity[network.to_index]
    weighted = incidence.T @ diags_array(1 / np.hypot(network.branches.r_pu, network.branches.x_pu))
    return spsolve(
        csc_array(weighted @ incidence + diags_array(anchor_weights)), weighted @ steps + anchor_weights * anchors
    )


@dataclass
class BranchControls:
    """What a problem may change on the branches. The last axis is the branch."""

    added: ArrayLike = ABSENT
    """A column, of which `added_share` is added to the rating."""
    added_share: ArrayLike = 1.0
    steer: ArrayLike = ABSENT
    """The column of a phase shifter's angle."""


@dataclass(frozen=True)
class Terminals:
    """What a project can connect to, by state and bus. Further leading axes of the balances are states that share
    its setpoints, as the contingencies of a preventive dispatch do."""

    p_balance: Indices
    q_balance: Indices
    angle: Indices
    shed: Indices

    @classmethod
    def active(cls, p_balance: Indices, shed: Indices) -> "Terminals":
        """For projects that only draw active power."""
        return cls(p_balance, absent := np.full(shed.shape, ABSENT), absent, shed)

    def draw(self, program: Program, buses: Indices, taken: Indices, given: Indices) -> None:
        for columns, sign in ((taken, 1.0), (given, -1.0)):
            program.place(links.term, amount=columns, factor=sign, added=self.p_balance[..., buses])


@dataclass(frozen=True)
class Grid:
    """Columns and rows by state and element. What the DC model lacks is ABSENT."""

    network: Network
    voltage: Indices
    angle: Indices
    generator_p: Indices
    generator_q: Indices
    dc_line: tuple[Indices, Indices, Indices]
    p_balance: Indices
    q_balance: Indices
    limits: Indices
    """The thermal limits' rows: by end, state and branch."""
    angle_limits: Indices

    def prices(self, solution: Solution, capacity_mva: Floats) -> tuple[Floats, Floats, Floats]:
        """By state: of load by the MW, of ratings by the MVA, and of voltage limits per unit."""
        base_mva, rows = self.network.base_mva, solution.row_prices
        rating = -rows[self.limits].sum(axis=0)
        if (self.voltage != ABSENT).any():  # these rows limit the square
            rating *= 2 * np.nan_to_num(capacity_mva, posinf=0.0) / base_mva
        return -rows[self.p_balance] / base_mva, rating / base_mva, solution.reduced_costs[self.voltage]

    def operation(self, values: Floats) -> Operation:
        base_mva = self.network.base_mva
        return Operation(
            np.where(self.voltage == ABSENT, 1.0, values_at(values, self.voltage)),
            values_at(values, self.angle),
            (values_at(values, self.generator_p) + 1j * values_at(values, self.generator_q)) * base_mva,
            *(values_at(values, columns) * base_mva for columns in self.dc_line),
        )


def place_grid(
    program: Program,
    network: Network,
    model: FlowModel,
    conditions: Conditions,
    controls: BranchControls | None = None,
    *,
    relaxed: bool = False,
    has_branches: bool = True,
    watched: Flags | bool = True,
) -> Grid:
    """A `relaxed` AC grid is the second-order cone relaxation. Its voltages are then squares, and it has no angles.
    A grid without branches is for a solver that holds the flow limits itself. Otherwise, `watched` says which of them
    the program holds: by kind (ratings, angle limits), state and branch."""
    controls = controls or BranchControls()
    buses, generators, lines, base_mva = network.buses, network.generators, network.dc_lines, network.base_mva

    def variables(lower: Floats, upper: Floats, given: ArrayLike, *, ac_only: bool = False) -> Indices:
        shape = (len(conditions), lower.shape[-1])
        if ac_only and model == "dc":
            return np.full(shape, ABSENT)
        return program.variables(shape, lower, upper, given, midpoint(lower, upper))

    def power(
        is_on: Flags | bool, lower_mva: Floats, upper_mva: Floats, given_mva: Floats | float, *, ac_only: bool = False
    ) -> Indices:
        lower, upper = (np.where(is_on, limit / base_mva, 0.0) for limit in (lower_mva, upper_mva))
        return variables(lower, upper, given_mva / base_mva, ac_only=ac_only)

    v_pu, angle_rad = starting_voltages(network)
    margin = conditions.voltage_margin_pu
    band_pu = np.maximum(buses.v_min_pu - margin, 0), buses.v_max_pu + margin
    voltage = variables(*(each ** (1 + relaxed) for each in (*band_pu, v_pu)), ac_only=True)
    swing = np.where(conditions.is_reference | relaxed, 0.0, np.inf)
    angle = variables(-swing, swing, angle_rad)
    unit_on, line_on = conditions.generator_on, conditions.dc_line_on
    p = power(unit_on, conditions.min_mw, conditions.max_mw, generators.p_mw)
    q = power(unit_on, generators.q_min_mvar, generators.q_max_mvar, generators.q_mvar, ac_only=True)
    from_mvar, to_mvar = (lines.q_from_min_mvar, lines.q_from_max_mvar), (lines.q_to_min_mvar, lines.q_to_max_mvar)
    dc_line = (
        power(line_on, conditions.dc_line_min_mw, conditions.dc_line_max_mw, lines.p_mw),
        power(line_on, *from_mvar, np.clip(0.0, *from_mvar), ac_only=True),
        power(line_on, *to_mvar, np.clip(0.0, *to_mvar), ac_only=True),
    )
    p_balance, q_balance = _place_buses(program, network, model, conditions, voltage, cone.bus if relaxed else ac.bus)
    ends = (network.from_index, network.to_index)
    ports: dict[str, Any] = {"steer": controls.steer} if model == "dc" else {}
    for end, at in zip(("from", "to"), ends, strict=True):
        ports |= {f"angle_{end}": angle[:, at], f"p_{end}": p_balance[:, at]}
        if model == "ac":
            ports |= {f"v_{end}": voltage[:, at], f"q_{end}": q_balance[:, at]}
    ports |= branch_data(network, model, conditions.branch_share)
    rated = {"rating": conditions.rating_mva / base_mva, "added": controls.added, "added_share": controls.added_share}
    if relaxed:
        is_free = (conditions.branch_share == 0) | np.not_equal(controls.steer, ABSENT)
        limits = cone.place_branches(program, network, voltage, band_pu, ports, rated, is_free)
    elif has_branches:
        limits = _place_branches(program, network, model, conditions, ports, rated, controls, watched)
    else:
        limits = np.full((2, *conditions.rating_mva.shape), ABSENT), np.full(conditions.rating_mva.shape, ABSENT)
    grid = Grid(network, voltage, angle, p, q, dc_line, p_balance, q_balance, *limits)
    _place_sources(program, grid, line_on)
    if model == "ac" and len(network.capability_limits[0]):
        _place_capability_curves(program, grid, conditions.generator_on)
    return grid


def _place_buses(
    program: Program, network: Network, model: FlowModel, conditions: Conditions, voltage: Indices, ac_bus: Element
) -> tuple[Indices, Indices]:
    buses, base_mva = network.buses, network.base_mva
    per_mva = ~conditions.is_dark / base_mva
    active: dict[str, Any] = {"p_demand": conditions.load_mw / base_mva, "g_shunt": buses.shunt_mw * per_mva}
    if model == "dc":
        return program.place(dc.bus, **active)["p_balance"], np.full(voltage.shape, ABSENT)
    q_demand = (conditions.load_mvar - buses.injection_mvar) / base_mva
    rows = program.place(ac_bus, voltage=voltage, q_demand=q_demand, b_shunt=buses.shunt_mvar * per_mva, **active)
    return rows["p_balance"], rows["q_balance"]


def branch_data(network: Network, model: FlowModel, share: Floats) -> dict[str, Any]:
    branches = network.branches
    data: dict[str, Any] = {"shift": np.radians(branches.shift_deg)}
    if model == "dc":
        return data | {"susceptance": share / (branches.x_pu * branches.tap)}
    series = share / (branches.r_pu + 1j * branches.x_pu)
    data |= {"g": series.real, "b": series.imag, "tap": branches.tap}
    for end, sign in (("from", 1), ("to", -1)):
        data[f"g_{end}"] = share * (branches.g_pu + sign * branches.g_skew_pu) / 2
        data[f"b_{end}"] = share * (branches.b_pu + sign * branches.b_skew_pu) / 2
    return data


def _place_branches(
    program: Program,
    network: Network,
    model: FlowModel,
    conditions: Conditions,
    ports: dict[str, Any],
    rated: dict[str, Any],
    controls: BranchControls,
    watched: Flags | bool,
) -> tuple[Indices, Indices]:
    """Returns the rows of the thermal limits, and those of the angle limits."""
    branches, share = network.branches, conditions.branch_share
    holds_rating, holds_angle = np.broadcast_to(watched, (2, *share.shape))
    is_rated = np.isfinite(conditions.rating_mva) & holds_rating
    variants: list[Any] = [(dc.branch, dc.rated_branch, True, ports)]
    if model == "ac":
        is_steered, variants = np.not_equal(controls.steer, ABSENT), []
        for element, is_own in (
            (ac.rated_branch, ~branches.limits_current),
            (ac.current_rated_branch, branches.limits_current),
        ):
            if is_own.any() or element is ac.rated_branch:
                variants.append((ac.branch, element, is_own & ~is_steered, ports))
            if (is_own & is_steered).any():
                steered = ports | {"steer": controls.steer}
                variants.append((ac.steered(ac.branch), ac.steered(element), is_own & is_steered, steered))
    limits = []
    for unrated_element, rated_element, where, named in variants:
        program.place(unrated_element, where=where & ~is_rated, only=None, **named)
        rows = program.place(rated_element, where=where & is_rated, only=None, **named, **rated)
        limits.append([rows["limit_from"], rows["limit_to"]])
    angle_limits = program.place(
        links.bounded_difference,
        where=(np.isfinite(branches.angle_min_deg) | np.isfinite(branches.angle_max_deg)) & holds_angle,
        value=ports["angle_from"],
        reference=ports["angle_to"],
        lower=np.where(share > 0, np.radians(branches.angle_min_deg), -np.inf),
        upper=np.where(share > 0, np.radians(branches.angle_max_deg), np.inf),
    )
    return np.max(limits, axis=0), angle_limits["difference"]


def _place_sources(program: Program, grid: Grid, dc_line_on: Flags | bool) -> None:
    network, p, q = grid.network, grid.generator_p, grid.generator_q
    at = network.generator_index
    program.place(devices.generator, p=p, q=q, p_drawn=grid.p_balance[:, at], q_drawn=grid.q_balance[:, at])
    ratio = network.generators.mvar_per_mw
    if (has_ratio := ~np.isnan(ratio)).any():
        program.place(devices.fixed_power_factor, where=has_ratio & (q != ABSENT), p=p, q=q, q_per_p=ratio)
    if len(lines := network.dc_lines):
        start, end = network.locate(lines.from_bus), network.locate(lines.to_bus)
        program.place(
            devices.dc_line,
            p=grid.dc_line[0],
            q_from=grid.dc_line[1],
            q_to=grid.dc_line[2],
            loss=lines.loss_mw * dc_line_on / network.base_mva,
            loss_share=lines.loss_share,
            p_drawn_from=grid.p_balance[:, start],
            p_drawn_to=grid.p_balance[:, end],
            q_drawn_from=grid.q_balance[:, start],
            q_drawn_to=grid.q_balance[:, end],
        )


def _place_capability_curves(program: Program, grid: Grid, is_on: Flags) -> None:
    unit, limits = grid.network.capability_limits
    program.place(
        devices.capability_limit,
        p=grid.generator_p[:, unit],
        q=grid.generator_q[:, unit],
        per_p=limits[:, 0],
        per_q=limits[:, 1],
        max_pu=np.where(is_on[:, unit], limits[:, 2] / grid.network.base_mva, 1.0),
    )


def place_buses_alone(program: Program, network: Network, state_count: int = 1) -> Grid:
    """DC states without their branches, for a solver that holds the flow limits itself, as rows of PTDF."""
    alone = replace(network, branches=Branches.of())
    return place_grid(program, alone, "dc", Conditions.intact(alone, state_count))


def place_renewables(
    program: Program, grid: Grid, available_mw: Floats, spill_price: ArrayLike, price: ArrayLike = 0.0
) -> Indices:
    """Returns the columns of what is spilled. `price` is that of the rest."""
    network = grid.network
    available = available_mw / network.base_mva
    spilled = program.variables(available.shape, 0.0, available)
    balance = grid.p_balance[:, network.locate(network.renewables.bus)]
    program.place(
        devices.renewable, spilled=spilled, available=available, spill_price=spill_price, price=price, p_drawn=balance
    )
    return spilled


def place_generation_cost(
    program: Program,
    grid: Grid,
    weight: Floats,
    is_on: Flags | bool = True,
    dc_line_on: Flags | bool = True,
    keeps_curve: Flags | bool = True,
) -> None:
    """Price the generators' output and the DC lines' flow. `weight` is a column by state."""
    generators, lines, base_mva = grid.network.generators, grid.network.dc_lines, grid.network.base_mva
    by_unit = weight * np.broadcast_to(is_on, grid.generator_p.shape)
    _place_curves(program, generators.cost, grid.generator_p, by_unit * keeps_curve, base_mva)
    if np.any(grid.generator_q != ABSENT):
        _place_curves(program, generators.reactive_cost, grid.generator_q, by_unit, base_mva)
    _place_curves(program, lines.cost, grid.dc_line[0], weight * np.ones(len(lines)) * dc_line_on, base_mva)


def _place_curves(program: Program, curves: Array, amount: Indices, weight: Floats, base_mva: float) -> None:
    if any(any(curve.polynomial) for curve in curves):
        degree = max(1, *(curve.degree for curve in curves))
        factors = np.array([(*curve.polynomial, *[0.0] * (degree + 1))[: degree + 1] for curve in curves])
        data: dict[str, Any] = {
            f"c{power}": weight * factors[:, power] * base_mva**power for power in range(degree + 1)
        }
        program.place(costs.polynomial(degree), where=weight > 0, amount=amount, **data)
    if piecewise := [index for index, curve in enumerate(curves) if curve.points]:
        segments = [(owner, *line) for owner, index in enumerate(piecewise) for line in curves[index].segments]
        owner, slope, intercept = (np.array(values) for values in zip(*segments, strict=True))
        # Heights are counted in a unit that makes them as large as per-unit powers, which keeps the rows well scaled.
        unit = base_mva * max(np.abs(slope).max(), 1.0)
        is_priced = weight[:, piecewise] > 0
        height = program.variables(is_priced.shape, np.where(is_priced, -np.inf, 0), np.where(is_priced, np.inf, 0))
        program.place(costs.linear, amount=height, price=weight[:, piecewise] * unit)
        program.place(
            costs.segment,
            where=is_priced[:, owner],
            amount=amount[:, piecewise][:, owner],
            height=height[:, owner],
            slope=slope * base_mva / unit,
            intercept=intercept / unit,
        )
