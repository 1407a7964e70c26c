"""Checks an AC or DC state in plain NumPy, with flows from complex voltages and currents."""

import numpy as np
from numpy.typing import ArrayLike

from ...cases.arrays import Array, Floats, Indices, Phasors
from ...cases.network.elements import Network
from ..conditions import Conditions, FlowModel, Operation
from .violation import Violation, largest, outside


def summed_by_bus(network: Network, buses: Indices, amounts: Array) -> Phasors:
    total = np.zeros((len(amounts), len(network.buses)), dtype=complex)
    np.add.at(total.T, buses, amounts.T)
    return total


def branch_flows_mva(
    network: Network, model: FlowModel, v_pu: Floats, angle_rad: Floats, share: ArrayLike = 1.0
) -> tuple[Phasors, Phasors]:
    """The complex power that enters each branch at its from end and at its to end."""
    branches, start, end = network.branches, network.from_index, network.to_index
    scale = np.multiply(share, network.base_mva)
    if model == "dc":
        across = angle_rad[..., start] - angle_rad[..., end] - np.radians(branches.shift_deg)
        flow = scale * across / (branches.x_pu * branches.tap) + 0j
        return flow, -flow
    voltage = v_pu * np.exp(1j * angle_rad)
    behind_transformer = voltage[..., start] / (branches.tap * np.exp(1j * np.radians(branches.shift_deg)))
    through = (behind_transformer - voltage[..., end]) / (branches.r_pu + 1j * branches.x_pu)
    half_shunt = (branches.g_pu + 1j * branches.b_pu) / 2
    return (
        scale * behind_transformer * np.conj(through + half_shunt * behind_transformer),
        scale * voltage[..., end] * np.conj(half_shunt * voltage[..., end] - through),
    )


def loading_mva(network: Network, model: FlowModel, v_pu: Floats, angle_rad: Floats, share: ArrayLike = 1.0) -> Floats:
    """Each branch's apparent power, at the end where it is larger."""
    return np.abs(branch_flows_mva(network, model, v_pu, angle_rad, share)).max(axis=0)


def check_grid(
    network: Network,
    model: FlowModel,
    conditions: Conditions,
    operation: Operation,
    capacity_mva: Floats,
    other_supply_mva: ArrayLike = 0.0,
) -> Violation:
    """`capacity_mva` is each branch's limit, and `other_supply_mva` what the study's own devices give each bus."""
    buses, branches, generators, lines = network.buses, network.branches, network.generators, network.dc_lines
    at_from, at_to = branch_flows_mva(network, model, operation.v_pu, operation.angle_rad, conditions.branch_share)
    delivered_mw = operation.dc_line_mw * (1 - lines.loss_share) - lines.loss_mw
    surplus = (
        summed_by_bus(network, network.generator_index, operation.generation_mva)
        + summed_by_bus(
            network, network.locate(lines.from_bus), 1j * operation.dc_line_from_mvar - operation.dc_line_mw
        )
        + summed_by_bus(network, network.locate(lines.to_bus), 1j * operation.dc_line_to_mvar + delivered_mw)
        + np.add(other_supply_mva, 1j * buses.injection_mvar)
        - (conditions.load_mw + 1j * conditions.load_mvar)
        - (buses.shunt_mw - 1j * buses.shunt_mvar) * operation.v_pu**2
        - summed_by_bus(network, network.from_index, at_from)
        - summed_by_bus(network, network.to_index, at_to)
    )
    p_mw, q_mvar, on = operation.generation_mva.real, operation.generation_mva.imag, conditions.generator_on
    powers = {
        "an active power balance": np.abs(surplus.real),
        "a branch rating": np.maximum(np.abs(at_from), np.abs(at_to)) - capacity_mva,
        "a generator's active limit": np.where(on, outside(p_mw, generators.p_min_mw, generators.p_max_mw), abs(p_mw)),
        "a DC line's limit": outside(operation.dc_line_mw, lines.p_min_mw, lines.p_max_mw),
    }
    across_deg = np.degrees(operation.angle_rad[:, network.from_index] - operation.angle_rad[:, network.to_index])
    excess_deg = outside(across_deg, branches.angle_min_deg, branches.angle_max_deg)
    others = {"an angle limit": np.radians(np.where(conditions.branch_share > 0, excess_deg, 0.0))}
    if model == "ac":
        has_ratio = ~np.isnan(generators.mvar_per_mw)
        powers |= {
            "a reactive power balance": np.abs(surplus.imag),
            "a generator's reactive limit": np.where(
                on, outside(q_mvar, generators.q_min_mvar, generators.q_max_mvar), abs(q_mvar)
            ),
            "a dispatchable load's power factor": np.abs(q_mvar - generators.mvar_per_mw * p_mw)[:, has_ratio],
            "a DC line's reactive limit": np.maximum(
                outside(operation.dc_line_from_mvar, lines.q_from_min_mvar, lines.q_from_max_mvar),
                outside(operation.dc_line_to_mvar, lines.q_to_min_mvar, lines.q_to_max_mvar),
            ),
        }
        others["a voltage limit"] = (
            outside(operation.v_pu, buses.v_min_pu, buses.v_max_pu) - conditions.voltage_margin_pu
        )
    return largest({name: excess / network.base_mva for name, excess in powers.items()} | others)
