"""Checks an AC or DC state in plain NumPy, with flows from complex voltages and currents."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...cases.arrays import Array, Floats, Indices, Phasors
from ...cases.network.elements import Network
from ..conditions import Conditions, FlowModel, Operation
from .violation import Violation, largest, outside


def summed_by_bus(network: Network, buses: Indices, amounts: Array) -> Phasors:
    shape = (len(amounts), len(network.buses))
    cells = (shape[1] * np.arange(shape[0])[:, None] + buses).ravel()
    total = np.bincount(cells, amounts.real.ravel(), shape[0] * shape[1]).reshape(shape) + 0.0
    return total + 1j * summed_by_bus(network, buses, amounts.imag) if np.iscomplexobj(amounts) else total


def branch_flows_mva(
    network: Network,
    model: FlowModel,
    v_pu: Floats,
    angle_rad: Floats,
    share: ArrayLike = 1.0,
    steer_rad: ArrayLike = 0.0,
) -> tuple[Phasors, Phasors]:
    """The power that enters each branch at its from end and at its to end. It is complex in AC."""
    branches, start, end = network.branches, network.from_index, network.to_index
    scale, shift_rad = np.multiply(share, network.base_mva), np.radians(branches.shift_deg) - np.asarray(steer_rad)
    if model == "dc":
        flow = scale * (angle_rad[..., start] - angle_rad[..., end] - shift_rad) / (branches.x_pu * branches.tap)
        return flow, -flow
    voltage = v_pu * np.exp(1j * angle_rad)
    behind_transformer = voltage[..., start] / (branches.tap * np.exp(1j * shift_rad))
    through = (behind_transformer - voltage[..., end]) / (branches.r_pu + 1j * branches.x_pu)
    half_shunt, skew = (branches.g_pu + 1j * branches.b_pu) / 2, (branches.g_skew_pu + 1j * branches.b_skew_pu) / 2
    return (
        scale * behind_transformer * np.conj(through + (half_shunt + skew) * behind_transformer),
        scale * voltage[..., end] * np.conj((half_shunt - skew) * voltage[..., end] - through),
    )


def loading_of(network: Network, v_pu: Floats, flows_mva: tuple[Phasors, Phasors]) -> Floats:
    """Each branch's apparent power at the end where it is larger, or its current as MVA at nominal voltage."""
    at_from, at_to, is_current = *map(np.abs, flows_mva), network.branches.limits_current
    if is_current.any():
        per_volt = 1 / np.maximum(v_pu, 1e-9)
        at_from = at_from * np.where(is_current, per_volt[..., network.from_index], 1.0)
        at_to = at_to * np.where(is_current, per_volt[..., network.to_index], 1.0)
    return np.maximum(at_from, at_to)


def loading_mva(network: Network, model: FlowModel, v_pu: Floats, angle_rad: Floats) -> Floats:
    return loading_of(network, v_pu, branch_flows_mva(network, model, v_pu, angle_rad))


def check_grid(
    network: Network,
    model: FlowModel,
    conditions: Conditions,
    operation: Operation,
    capacity_mva: Floats,
    other_supply_mva: ArrayLike = 0.0,
    flows_mva: tuple[Phasors, Phasors] | None = None,
) -> Violation:
    """`capacity_mva` is each branch's limit, and `other_supply_mva` what the study's own devices give each bus.
    `flows_mva` is from `branch_flows_mva`, and must be given if a phase shifter is set."""
    buses, branches, generators, lines = network.buses, network.branches, network.generators, network.dc_lines
    at_from, at_to = flows_mva or branch_flows_mva(
        network, model, operation.v_pu, operation.angle_rad, conditions.branch_share
    )
    line_on = conditions.dc_line_on
    delivered_mw = operation.dc_line_mw * (1 - lines.loss_share) - lines.loss_mw * line_on
    sources = np.concatenate([network.generator_index, network.locate(lines.from_bus), network.locate(lines.to_bus)])
    at_converters = (
        1j * operation.dc_line_from_mvar - operation.dc_line_mw,
        1j * operation.dc_line_to_mvar + delivered_mw,
    )
    given_mva, shunt_pu = np.hstack([operation.generation_mva, *at_converters]), operation.v_pu**2 * ~conditions.is_dark

    def surplus(component: Callable[[Any], Floats], load: Floats) -> Floats:
        leaving = summed_by_bus(network, network.from_index, component(at_from)) + summed_by_bus(
            network, network.to_index, component(at_to)
        )
        return np.abs(
            summed_by_bus(network, sources, component(given_mva)) + component(other_supply_mva) - load - leaving
        )

    p_mw, q_mvar, on = operation.generation_mva.real, operation.generation_mva.imag, conditions.generator_on
    powers = {
        "an active power balance": surplus(np.real, conditions.load_mw + buses.shunt_mw * shunt_pu),
        "a branch rating": loading_of(network, operation.v_pu, (at_from, at_to)) - capacity_mva,
        "a generator's active limit": _beyond(on, p_mw, conditions.min_mw, conditions.max_mw),
        "a DC line's limit": _beyond(
            line_on, operation.dc_line_mw, conditions.dc_line_min_mw, conditions.dc_line_max_mw
        ),
    }
    across_deg = np.degrees(operation.angle_rad[:, network.from_index] - operation.angle_rad[:, network.to_index])
    excess_deg = outside(across_deg, branches.angle_min_deg, branches.angle_max_deg)
    others = {"an angle limit": np.radians(np.where(conditions.branch_share > 0, excess_deg, 0.0))}
    if model == "ac":
        load_mvar = conditions.load_mvar - buses.injection_mvar - buses.shunt_mvar * shunt_pu
        has_ratio, (unit, curve) = ~np.isnan(generators.mvar_per_mw), network.capability_limits
        powers |= {
            "a reactive power balance": surplus(np.imag, load_mvar) * ~conditions.is_dark,
            "a generator's reactive limit": _beyond(on, q_mvar, generators.q_min_mvar, generators.q_max_mvar),
            "a capability curve": (curve[:, 0] * p_mw[:, unit] + curve[:, 1] * q_mvar[:, unit] - curve[:, 2])
            * on[:, unit],
            "a dispatchable load's power factor": np.abs(q_mvar - generators.mvar_per_mw * p_mw)[:, has_ratio],
            "a DC line's reactive limit": np.maximum(
                _beyond(line_on, operation.dc_line_from_mvar, lines.q_from_min_mvar, lines.q_from_max_mvar),
                _beyond(line_on, operation.dc_line_to_mvar, lines.q_to_min_mvar, lines.q_to_max_mvar),
            ),
        }
        others["a voltage limit"] = (
            outside(operation.v_pu, buses.v_min_pu, buses.v_max_pu) - conditions.voltage_margin_pu
        )
    return largest({name: excess / network.base_mva for name, excess in powers.items()} | others)


def _beyond(is_on: ArrayLike, power: Floats, lower: Floats, upper: Floats) -> Floats:
    """How far each element is outside its range, which is 0 if it is off."""
    return np.where(is_on, outside(power, lower, upper), np.abs(power))
