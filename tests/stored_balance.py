"""A solved RAW file is its own test: the network that is read from it must balance at the voltages that it stores."""

import numpy as np

from gridworth.cases.network.edits import prepare_network
from gridworth.cases.network.settings import NetworkSettings
from gridworth.cases.network.topology import islands_with
from gridworth.cases.readers import read_network
from gridworth.cases.readers.psse.branches import ZERO_IMPEDANCE_PU
from gridworth.cases.readers.psse.records import read_records


def stored_balance(path):
    """The network, the names of its nodes, and by how many MW and MVAr more enters each than leaves it.

    As in PSS/E, lines of at most the threshold's reactance join their buses into one node, and loads follow their
    voltage. The file stores no reactive output of a compensator or a voltage-source converter, so theirs is free.
    Star points take the voltages that balance them, since files often store stale ones.
    """
    network = prepare_network(read_network(path.name, path.parent), NetworkSettings(source=""), "")
    buses, branches, units, links = network.buses, network.branches, network.generators, network.dc_lines
    voltage, start, end = buses.v_pu * np.exp(1j * np.radians(buses.angle_deg)), network.from_index, network.to_index
    is_line = np.char.startswith(branches.name, "L-")
    is_short = (branches.r_pu == 0) & (abs(branches.x_pu) <= ZERO_IMPEDANCE_PU) & is_line
    behind_tap = voltage[start] / (branches.tap * np.exp(1j * np.radians(branches.shift_deg)))
    admittance, is_leg = np.where(is_short, 0, 1 / (branches.r_pu + 1j * branches.x_pu)), branches.transformer != ""
    for star in np.unique(end[is_leg]):
        voltage[star] = np.average(behind_tap[end == star], weights=admittance[end == star])
    current = admittance * (behind_tap - voltage[end])
    shunt, skew = branches.g_pu + 1j * branches.b_pu, branches.g_skew_pu + 1j * branches.b_skew_pu
    surplus = -(buses.load_mw + 1j * buses.load_mvar) - (buses.shunt_mw - 1j * buses.shunt_mvar) * buses.v_pu**2
    for at, injected_mva in (
        (start, -network.base_mva * behind_tap * np.conj(current + (shunt + skew) / 2 * behind_tap)),
        (end, -network.base_mva * voltage[end] * np.conj((shunt - skew) / 2 * voltage[end] - current)),
        (network.generator_index, units.p_mw + 1j * units.q_mvar),
        (network.locate(links.from_bus), -links.p_mw + 1j * links.q_from_max_mvar),
        (network.locate(links.to_bus), links.p_mw * (1 - links.loss_share) - links.loss_mw + 1j * links.q_to_max_mvar),
    ):
        np.add.at(surplus, at, injected_mva)
    for load in read_records(path)["load"]:
        if load.flag("STATUS") and (at := network.bus_index.get(load.text("I"))) is not None:
            ip, iq, yp, yq = (load.number(key, 0.0) for key in ("IP", "IQ", "YP", "YQ"))
            surplus[at] -= complex(ip, iq) * (buses.v_pu[at] - 1) + complex(yp, -yq) * (buses.v_pu[at] ** 2 - 1)
    node = islands_with(network, is_short)
    mismatch_mw, mismatch_mvar = np.bincount(node, surplus.real), np.bincount(node, surplus.imag)
    mismatch_mvar[node[network.generator_index[~np.char.startswith(units.name, "B")]]] = 0
    return network, buses.name[np.unique(node, return_index=True)[1]], mismatch_mw + 1j * mismatch_mvar
