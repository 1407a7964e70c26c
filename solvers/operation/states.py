"""The data of some of an investment study's states, as arrays whose first axis is the state."""

from dataclasses import dataclass, replace

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from ...cases.network.outages import Outage
from ...cases.network.topology import islands_with, references_of, topology
from ...cases.projects.catalogue import DcLine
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
    is_held: Flags
    """By generator, whether the redispatch limit applies. It does not to one that is off, or has to give way."""


def state_data(
    study: InvestmentStudy, numbers: tuple[int, ...], members: Flags, *, loses_branches: bool = True
) -> StateData:
    """`members` says by project which new circuits are built."""
    network, security = study.grid, study.settings.security
    branches = network.branches
    states = [study.states[number] for number in numbers]
    systems = [study.horizon.futures[state.scenario].year.system for state in states]
    conditions = Conditions.intact(network, len(states))
    factors = {each: study.scenarios.load_factor_by_bus(network, each) for each in {state.scenario for state in states}}
    for load in (conditions.load_mw, conditions.load_mvar):
        load *= [factors[state.scenario] for state in states]
    available_mw = np.array([system.capacity_mw[len(network.generators) :] for system in systems])
    is_built = members[[project.terms.ACTS_ON == "topology" for project in study.projects]]
    conditions.branch_share[:, len(study.network.branches) :] = is_built
    new_dc_lines = sum(isinstance(project.terms, DcLine) for project in study.projects)
    line_on = np.ones((len(states), len(network.dc_lines) + new_dc_lines), dtype=bool)
    give_way_mw, gives_way = np.zeros(conditions.generator_on.shape), np.zeros_like(conditions.generator_on)
    conditions = replace(
        conditions,
        is_built=conditions.branch_share[0] > 0,
        keeps_reinforcement=study.settings.network.merge_parallel_circuits,
        dc_line_on=line_on[:, : len(network.dc_lines)],
        new_dc_line_on=line_on[:, len(network.dc_lines) :],
        give_way_mw=give_way_mw,
    )
    has_emergency_rating = security.emergency_ratings & ~np.isnan(branches.emergency_rating_mva)
    joins_islands = len(topology(study.network).references) > len(topology(network).references)
    for position, (number, state) in enumerate(zip(numbers, states, strict=True)):
        own = study.concessions.get(number)
        for concession in filter(None, (study.concessions.get(state.intact) if state.outage else None, own)):
            give_way_mw[position, list(concession.generators)] += concession.give_way_mw
        gives_way[position, list(own.generators if own else ())] = True
        if outage := state.outage:
            conditions.voltage_margin_pu[position] = security.voltage_margin_pu
            conditions.rating_mva[position, has_emergency_rating] = branches.emergency_rating_mva[has_emergency_rating]
            conditions.generator_on[position, list(outage.generators)] = False
            line_on[position, list(outage.dc_lines)] = False
            for lost in set(outage.branches) if loses_branches else ():
                remaining = 1 - outage.branches.count(lost) / branches.circuits[lost]
                conditions.branch_share[position, lost] *= remaining
                conditions.rating_mva[position, lost] *= remaining or 1.0  # a branch that is out carries nothing anyway
        may_isolate = outage and (outage.generators or outage.dc_lines or outage.may_cut_off(study.network))
        if joins_islands or may_isolate:
            islands = _Islands(study, conditions, position, line_on[position])
            islands.settle(outage if loses_branches else None, available_mw[position], bool(own and own.goes_dark))

    position_of = {number: position for position, number in enumerate(numbers)}
    return StateData(
        conditions=conditions,
        available_mw=available_mw,
        weight=np.array([[study.objective_weight(number)] for number in numbers]),
        intact=np.array([position_of.get(state.intact, -1) if state.outage else -1 for state in states]),
        is_outage=np.array([[float(state.outage is not None)] for state in states]),
        is_held=conditions.generator_on & ~gives_way,
    )


class _Islands:
    """The islands of one state. `settle` edits that state's conditions."""

    def __init__(self, study: InvestmentStudy, conditions: Conditions, state: int, line_on: Flags) -> None:
        self._study, self._conditions, self._state, self._line_on = study, conditions, state, line_on
        network, lines = study.grid, study.grid.dc_lines
        self._island = islands_with(network, conditions.branch_share[state] > 0)
        existing = np.column_stack([network.locate(lines.from_bus), network.locate(lines.to_bus)])
        new = [project.buses for project in study.projects if isinstance(project.terms, DcLine)]
        self._line_ends = np.vstack([existing, *new])
        self._is_existing = np.arange(len(line_on)) < len(lines)

    def settle(self, outage: Outage | None, available_mw: Floats, cut_off_go_dark: bool) -> None:
        """Gives each island its reference. One that the outage leaves without supply, or without demand, goes dark.
        In one with a surplus, negative loads are tripped as far as needed."""
        network, conditions, state = self._study.grid, self._conditions, self._state
        generators, is_on, load_mw = network.generators, conditions.generator_on[state], conditions.load_mw[state]
        at_units, is_dc = network.generator_index, self._study.settings.model == "dc"
        is_touched = self._touched_by(outage)
        is_linked = self._holds(self._line_ends[self._line_on & self._is_existing])
        injected_mw = self._total(np.maximum(-load_mw, 0.0))
        capacity_mw = self._total(is_on * np.clip(generators.p_max_mw, 0.0, 1e9), at_units)
        if is_dc:  # in AC, these hold no voltage
            capacity_mw += injected_mw + self._total(available_mw, network.renewable_index)
        has_demand = self._holds(np.flatnonzero((load_mw > 0) | (network.buses.shunt_mw > 0)))
        has_demand |= self._holds(at_units[is_on & (generators.p_min_mw < 0)])
        has_demand |= self._holds(self._line_ends[self._line_on])
        is_dark = is_touched & ~((is_linked | (capacity_mw > 0)) & has_demand)
        if cut_off_go_dark:
            is_dark |= is_touched & (np.arange(len(is_dark)) != np.where(is_touched, capacity_mw, -1.0).argmax())
        surplus_mw = self._total(np.where(is_on, generators.p_min_mw, 0.0), at_units)
        surplus_mw -= self._total(load_mw + network.buses.shunt_mw)
        tripped = np.clip(surplus_mw, 0.0, injected_mw) / np.maximum(injected_mw, 1e-9) * (is_touched & ~is_linked)
        load_mw[load_mw < 0] *= 1 - np.maximum(tripped, is_dark)[self._island[load_mw < 0]]
        self._darken(is_dark)

    def _darken(self, is_dark: Flags) -> None:
        """In DC, a project can feed a dark island over its branches, which therefore stay in service."""
        study, conditions, state, island = self._study, self._conditions, self._state, self._island
        dark = conditions.is_dark[state] = is_dark[island]
        conditions.generator_on[state] &= ~dark[study.grid.generator_index]
        self._line_on &= ~(self._is_existing & dark[self._line_ends].any(axis=1))
        is_open = dark & ~(self._holds(study.injection_buses)[island] & (study.settings.model == "dc"))
        conditions.branch_share[state, is_open[study.grid.from_index]] = 0.0
        conditions.is_reference[state] = is_open
        conditions.is_reference[state, references_of(study.grid, island)] = True

    def _touched_by(self, outage: Outage | None) -> Flags:
        network, buses = self._study.grid, list[int]()
        if outage:
            buses += [bus for at in outage.branches for bus in network.ends_of(at)]
            buses += [*network.generator_index[list(outage.generators)], *self._line_ends[list(outage.dc_lines)].flat]
        return self._holds(np.array(buses, dtype=np.int64))

    def _holds(self, buses: Indices) -> Flags:
        return np.bincount(self._island[buses.ravel()], minlength=self._island.max() + 1) > 0

    def _total(self, amounts: Floats, buses: Indices | slice = slice(None)) -> Floats:
        return np.bincount(self._island[buses], amounts, self._island.max() + 1).astype(float)


def shed_mvar_per_mw(study: InvestmentStudy) -> Floats:
    """For each bus, the reactive load that goes with each MW shed."""
    buses, power_factor = study.network.buses, study.network.shedding_power_factor
    if power_factor is not None:
        return np.full(len(buses), np.tan(np.arccos(power_factor)))
    return np.divide(buses.load_mvar, buses.load_mw, out=np.zeros(len(buses)), where=buses.load_mw > 0)
