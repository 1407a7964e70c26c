"""The data of some of an investment study's states, as arrays whose first axis is the state."""

from dataclasses import dataclass, replace

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from ...cases.network.topology import islands_with, references_of, topology
from ...cases.studies.investment.study import InvestmentStudy
from ..conditions import Conditions


@dataclass(frozen=True)
class StateData:
    conditions: Conditions
    available_mw: Floats
    """By renewable site."""
    weight: Floats
    """Of each state's cost or curtailment in the objective."""
    intact: Indices
    """The position here of the intact state that limits the dispatch; -1 if there is none."""
    is_outage: Floats


def state_data(
    study: InvestmentStudy, numbers: tuple[int, ...], members: Flags, *, loses_branches: bool = True
) -> StateData:
    """`members` says by project which new circuits are built."""
    network, security = study.grid, study.settings.security
    branches = network.branches
    states = [study.states[number] for number in numbers]
    systems = [study.time.systems[state.scenario] for state in states]
    conditions = Conditions.intact(network, len(states))
    factors = {each: study.scenarios.load_factor_by_bus(network, each) for each in {state.scenario for state in states}}
    for load in (conditions.load_mw, conditions.load_mvar):
        load *= [factors[state.scenario] for state in states]
    available_mw = np.array([system.capacity_mw[len(network.generators) :] for system in systems])
    is_built = members[[project.terms.ACTS_ON == "topology" for project in study.projects]]
    conditions.branch_share[:, len(study.network.branches) :] = is_built
    conditions = replace(
        conditions,
        is_built=conditions.branch_share[0] > 0,
        keeps_reinforcement=study.settings.network.merge_parallel_circuits,
    )
    has_emergency_rating = security.emergency_ratings & ~np.isnan(branches.emergency_rating_mva)
    may_split = len(topology(study.network).references) > len(topology(network).references)
    for position, state in enumerate(states):
        if outage := state.outage:
            conditions.voltage_margin_pu[position] = security.voltage_margin_pu
            conditions.rating_mva[position, has_emergency_rating] = branches.emergency_rating_mva[has_emergency_rating]
            conditions.generator_on[position, list(outage.generators)] = False
            for lost in set(outage.branches) if loses_branches else ():
                remaining = 1 - outage.branches.count(lost) / branches.circuits[lost]
                conditions.branch_share[position, lost] *= remaining
                conditions.rating_mva[position, lost] *= remaining or 1.0  # a branch that is out carries nothing anyway
        if may_split or (outage and security.islanding == "shed" and outage.splits(study.network)):
            _split_into_islands(study, conditions, position, available_mw[position])

    position_of = {number: position for position, number in enumerate(numbers)}
    return StateData(
        conditions=conditions,
        available_mw=available_mw,
        weight=np.array([[study.objective_weight(number)] for number in numbers]),
        intact=np.array([position_of.get(state.intact, -1) if state.outage else -1 for state in states]),
        is_outage=np.array([[float(state.outage is not None)] for state in states]),
    )


def _split_into_islands(study: InvestmentStudy, conditions: Conditions, state: int, available_mw: Floats) -> None:
    """Gives each island its reference. One that is cut off goes dark if its generators cannot follow its load."""
    network, is_on, load_mw = study.grid, conditions.generator_on[state], conditions.load_mw[state]
    island, generators, lines = (
        islands_with(network, conditions.branch_share[state] > 0),
        network.generators,
        network.dc_lines,
    )

    def total(buses: Indices | slice, amounts: Floats | Flags) -> Floats:
        return np.bincount(island[buses], amounts, island.max() + 1).astype(float)

    capacity_mw = total(network.generator_index, is_on * np.clip(generators.p_max_mw, 0.0, 1e9))
    if study.settings.model == "dc":  # in AC, a renewable site holds no voltage
        capacity_mw += total(network.locate(network.renewables.bus), available_mw)
    min_mw, demand_mw = (
        total(network.generator_index, np.where(is_on, generators.p_min_mw, 0.0)),
        total(slice(None), load_mw),
    )
    is_dark = (capacity_mw <= 0) | (min_mw > demand_mw) | (total(slice(None), load_mw > 0) == 0)
    is_dark[island[network.locate(np.append(lines.from_bus, lines.to_bus))]] = False
    before = topology(study.network).island
    for whole in range(before.max() + 1):
        is_dark[np.bincount(island[before == whole]).argmax()] = False
    dark = conditions.is_dark[state] = is_dark[island]
    conditions.generator_on[state] &= ~dark[network.generator_index]
    conditions.branch_share[state, dark[network.from_index]] = 0.0
    load_mw[dark] = np.maximum(load_mw[dark], 0.0)
    conditions.is_reference[state] = dark
    conditions.is_reference[state, references_of(network, island)] = True


def shed_mvar_per_mw(study: InvestmentStudy) -> Floats:
    """For each bus, the reactive load that goes with each MW shed."""
    buses, power_factor = study.network.buses, study.network.shedding_power_factor
    if power_factor is not None:
        return np.full(len(buses), np.tan(np.arccos(power_factor)))
    return np.divide(buses.load_mvar, buses.load_mw, out=np.zeros(len(buses)), where=buses.load_mw > 0)
