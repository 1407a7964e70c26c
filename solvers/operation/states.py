"""The data of some of an investment study's states, as arrays whose first axis is the state."""

from dataclasses import dataclass

import numpy as np

from ...cases.arrays import Floats, Indices
from ...cases.studies.investment.study import InvestmentStudy
from ..conditions import Conditions


@dataclass(frozen=True)
class StateData:
    conditions: Conditions
    available_mw: Floats
    """By renewable site."""
    weight: Floats
    intact: Indices
    """The position here of the intact state that limits the dispatch; -1 if there is none."""
    is_outage: Floats


def state_data(study: InvestmentStudy, numbers: tuple[int, ...]) -> StateData:
    network, security = study.network, study.settings.security
    branches = network.branches
    states = [study.states[number] for number in numbers]
    systems = [study.time.systems[state.scenario] for state in states]
    conditions = Conditions.intact(network, len(states))
    for load in (conditions.load_mw, conditions.load_mvar):
        load *= [[system.load_scale] for system in systems]
    has_emergency_rating = security.emergency_ratings & ~np.isnan(branches.emergency_rating_mva)
    for position, state in enumerate(states):
        if state.outage is None:
            continue
        conditions.voltage_margin_pu[position] = security.voltage_margin_pu
        conditions.rating_mva[position, has_emergency_rating] = branches.emergency_rating_mva[has_emergency_rating]
        if (lost := state.outage.branch) is not None:
            remaining = 1 - 1 / branches.circuits[lost]
            conditions.branch_share[position, lost] = remaining
            conditions.rating_mva[position, lost] *= remaining or 1.0  # a branch that is out carries nothing anyway
        else:
            conditions.generator_on[position, state.outage.generator] = False

    position_of = {number: position for position, number in enumerate(numbers)}
    return StateData(
        conditions=conditions,
        available_mw=np.array([system.capacity_mw[len(network.generators) :] for system in systems]),
        weight=np.array([[state.weight] for state in states]),
        intact=np.array([position_of.get(state.intact, -1) if state.outage else -1 for state in states]),
        is_outage=np.array([[float(state.outage is not None)] for state in states]),
    )


def shed_mvar_per_mw(study: InvestmentStudy) -> Floats:
    """For each bus, the reactive load that goes with each MW shed."""
    buses, power_factor = study.network.buses, study.network.shedding_power_factor
    if power_factor is not None:
        return np.full(len(buses), np.tan(np.arccos(power_factor)))
    return np.divide(buses.load_mvar, buses.load_mw, out=np.zeros(len(buses)), where=buses.load_mw > 0)
