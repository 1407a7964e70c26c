"""An investment study's states as arrays whose first axis is the state, and the hours that stress its grid."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from ...cases.horizon.futures import Future
from ...cases.network.outages import Outage
from ...cases.network.topology import islands_with, references_of, topology, used_buses
from ...cases.studies.investment.scenarios import Hour, HourData
from ...cases.studies.investment.study import InvestmentStudy
from ..conditions import Conditions, FlowLimits, States, ratings_mva
from ..security.factors import INTACT, OutageFactors
from ..security.limit_rows import LimitRows

STEPS_AT_ONCE = 96
NOTICEABLE_OVERLOAD_PU = 1e-4


class StateData(NamedTuple):
    conditions: Conditions
    hour: HourData
    weight: Floats
    """Of each state's cost or curtailment in the objective."""
    intact: Indices
    """The position here of the intact state that limits the dispatch; -1 if there is none."""
    is_outage: Flags
    is_held: Flags
    """By unit, whether the redispatch limit applies. It does not to one that is off, or has to give way."""

    def for_projects(self, study: InvestmentStudy, hours: Floats | float = 0.0) -> States:
        names = sorted({project.terms.followed_profile for project in study.projects} - {""})
        profiles, hour = dict(zip(names, self.hour.profiles.T, strict=True)), self.hour
        return States(study.grid, study.settings.model, self.conditions, hours, hour.step_h, profiles, hour.co2_per_t)

    def prices_generation(self, study: InvestmentStudy) -> Flags:
        """As a column."""
        return np.where(self.is_outage, *(study.prices_generation(after_outage=each) for each in (True, False)))

    def shed_mvar_per_mw(self, study: InvestmentStudy) -> Floats | float:
        """By bus, the reactive load that goes with each MW shed."""
        if (power_factor := study.network.shedding_power_factor) is not None:
            return float(np.tan(np.arccos(power_factor)))
        load_mw = self.conditions.load_mw
        return np.divide(self.conditions.load_mvar, load_mw, out=np.zeros(load_mw.shape), where=load_mw > 0)


def state_data(
    study: InvestmentStudy, numbers: tuple[int, ...], members: Flags, *, is_lossless: bool = False
) -> StateData:
    """`members` says by project which new circuits are built. An outage state that `is_lossless` loses nothing, and has
    the usual weight."""
    network, security = study.grid, study.settings.security
    branches, states = network.branches, [study.states[number] for number in numbers]
    scenarios, row = np.unique([state.scenario for state in states], return_inverse=True)
    hour = HourData(*(np.array(each)[row] for each in zip(*map(study.hour, scenarios.tolist()), strict=True)))
    is_outage, old = np.array([[state.outage is not None] for state in states]), len(study.network.branches)
    rating_mva = ratings_mva(network, emergency=security.emergency_ratings)[is_outage[:, 0].astype(np.int64)]
    rating_mva[:, :old] *= np.where(np.isinf(rating_mva[:, :old]), 1.0, hour.rating_factor)
    conditions = Conditions.intact(network, len(states))
    is_built = members[[project.terms.ACTS_ON == "topology" for project in study.projects]]
    conditions.branch_share[:, old:] = is_built
    new_dc_lines = sum(project.terms.IS_LINK for project in study.projects)
    line_on = np.ones((len(states), len(network.dc_lines) + new_dc_lines), dtype=bool)
    conditions = replace(
        conditions,
        load_mw=hour.load_mw,
        load_mvar=hour.load_mvar,
        rating_mva=rating_mva,
        min_mw=hour.min_mw,
        max_mw=hour.max_mw,
        dc_line_min_mw=hour.dc_line_min_mw,
        dc_line_max_mw=hour.dc_line_max_mw,
        voltage_margin_pu=is_outage * security.voltage_margin_pu,
        is_built=conditions.branch_share[0] > 0,
        keeps_reinforcement=study.settings.network.merge_parallel_circuits,
        dc_line_on=line_on[:, : len(network.dc_lines)],
        new_dc_line_on=line_on[:, len(network.dc_lines) :],
    )
    joins_islands = len(topology(study.network).references) > len(topology(network).references)
    gives_way = np.zeros_like(conditions.generator_on)
    for position, (number, state) in enumerate(zip(numbers, states, strict=True)):
        own, outage = (None, None) if is_lossless else (study.concessions.get(number), state.outage)
        if outage:
            conditions.generator_on[position, list(outage.generators)] = False
            line_on[position, list(outage.dc_lines)] = False
            for lost in set(outage.branches):
                remaining = 1 - outage.branches.count(lost) / branches.circuits[lost]
                conditions.branch_share[position, lost] *= remaining
                conditions.rating_mva[position, lost] *= remaining or 1.0  # a branch that is out carries nothing anyway
        may_isolate = outage and (outage.generators or outage.dc_lines or outage.may_cut_off(study.network))
        if joins_islands or may_isolate:
            islands = _Islands(study, conditions, position, line_on[position])
            goes_dark = bool(own and own.goes_dark)
            islands.settle(outage, hour.available_mw[position], goes_dark)
        for concession in filter(None, (study.concessions.get(state.intact) if state.outage else None, own)):
            conditions.min_mw[position, list(concession.generators)] -= concession.give_way_mw
        gives_way[position, list(own.generators if own else ())] = True

    position_of = {number: position for position, number in enumerate(numbers)}
    new_unit_on = ~conditions.is_dark[:, [study.projects[at].buses[0] for at in study.new_units]]
    return StateData(
        conditions=conditions,
        hour=hour,
        weight=np.array([[study.objective_weight(number, is_usual=is_lossless)] for number in numbers]),
        intact=np.array([position_of.get(state.intact, -1) if state.outage else -1 for state in states]),
        is_outage=is_outage,
        is_held=np.hstack([conditions.generator_on & ~gives_way, new_unit_on]),
    )


class _Islands:
    """The islands of one state. `settle` edits that state's conditions."""

    def __init__(self, study: InvestmentStudy, conditions: Conditions, state: int, line_on: Flags) -> None:
        self._study, self._conditions, self._state, self._line_on = study, conditions, state, line_on
        network, lines = study.grid, study.grid.dc_lines
        self._island = islands_with(network, conditions.branch_share[state] > 0)
        existing = np.column_stack([network.locate(lines.from_bus), network.locate(lines.to_bus)])
        new = [project.buses for project in study.projects if project.terms.IS_LINK]
        self._line_ends = np.vstack([existing, *new])
        self._is_existing = np.arange(len(line_on)) < len(lines)

    def settle(self, outage: Outage | None, available_mw: Floats, cut_off_go_dark: bool) -> None:
        """Gives each island its reference. One that the outage leaves without supply, or without demand, goes dark.
        In one with a surplus, negative loads are tripped as far as needed."""
        network, conditions, state = self._study.grid, self._conditions, self._state
        is_on, min_mw, load_mw = conditions.generator_on[state], conditions.min_mw[state], conditions.load_mw[state]
        at_units, is_dc = network.generator_index, self._study.settings.model == "dc"
        is_touched = self._touched_by(outage)
        is_linked = self._holds(self._line_ends[self._line_on & self._is_existing])
        if not is_dc:  # nothing holds the voltage on circuits between new substations that are apart from the grid
            is_touched |= ~self._holds(np.flatnonzero(used_buses(network))) & (np.bincount(self._island) > 1)
        injected_mw = self._total(np.maximum(-load_mw, 0.0))
        capacity_mw = self._total(is_on * np.clip(conditions.max_mw[state], 0.0, 1e9), at_units)
        if is_dc:  # in AC, these hold no voltage
            capacity_mw += injected_mw + self._total(available_mw, network.renewable_index)
        has_demand = self._holds(np.flatnonzero((load_mw > 0) | (network.buses.shunt_mw > 0)))
        has_demand |= self._holds(at_units[is_on & (min_mw < 0)])
        has_demand |= self._holds(self._line_ends[self._line_on])
        is_dark = is_touched & ~((is_linked | (capacity_mw > 0)) & has_demand)
        if cut_off_go_dark:
            is_dark |= is_touched & (np.arange(len(is_dark)) != np.where(is_touched, capacity_mw, -1.0).argmax())
        surplus_mw = self._total(np.where(is_on, min_mw, 0.0), at_units)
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


def stressful_hours(study: InvestmentStudy, count: int) -> list[Hour]:
    """So many of the study's scenarios, in their order, found without a solver.

    The first has the peak net load. Each further one adds most to the sum, over all branches and both directions, of
    the largest overload in the hours picked so far. Once none adds anything, the highest net loads follow.
    """
    hours, flows = study.scenarios, _MeritOrderFlows(study)
    net_load_mw, overloads = np.zeros(len(hours)), []
    for number, future in enumerate(study.horizon.futures):
        position = np.full(future.year.profiles.steps, -1)
        own = [at for at, hour in enumerate(hours) if hour.future == number]
        position[[hours[at].step for at in own]] = own
        for first in range(0, len(position), STEPS_AT_ONCE):
            rows = slice(first, min(first + STEPS_AT_ONCE, len(position)))
            if (is_wanted := position[rows] >= 0).any():
                net_mw, step, limit, excess_pu = flows.stress(future, rows)
                net_load_mw[position[rows][is_wanted]] = net_mw[is_wanted]
                overloads.append([each[is_wanted[step]] for each in (position[rows][step], limit, excess_pu)])
    at, limit, excess_pu = map(np.concatenate, zip(*overloads, strict=True))
    covered_pu, reasons = np.zeros(2 * len(study.network.branches)), dict[int, str]()
    while len(reasons) < count:
        added_pu = np.maximum(excess_pu - covered_pu[limit], 0.0)
        total_pu = np.bincount(at, added_pu, len(hours))
        if reasons and total_pu.max() > NOTICEABLE_OVERLOAD_PU:
            best = int(total_pu.round(9).argmax())
            branch = int(limit[np.argmax(added_pu * (at == best))]) // 2
            reasons[best] = f"the flow on {Outage.of_branch(study.network, branch).name}"
        else:
            best = int(net_load_mw.round(6).argmax())
            reasons[best] = "high net load" if reasons else "peak net load"
        np.maximum.at(covered_pu, limit[at == best], excess_pu[at == best])
        net_load_mw[best] = -np.inf
    return [hours[best]._replace(reason=reasons[best]) for best in sorted(reasons)]


class _MeritOrderFlows:
    """The DC flows of the grid without projects, if each island met its load in merit order whatever the ratings."""

    def __init__(self, study: InvestmentStudy) -> None:
        self._supply, network = study.supply, study.network
        branches, none = network.branches, np.zeros((2, 0), dtype=np.int64)
        self._rating_pu = ratings_mva(network, emergency=study.settings.security.emergency_ratings) / network.base_mva
        losses = []
        for outage in study.outages:
            own = replace(outage, branches=tuple(at for at in outage.branches if at < len(branches)))
            if own.splits(network):  # all that these branches carry is then at risk
                self._rating_pu[0, own.opened(network)] = 0.0
            elif own.branches:
                losses.append(own.lost_shares(network))
        x_pu = np.where(branches.x_pu == 0, branches.r_pu, branches.x_pu)  # AC allows a branch without reactance
        self._network = replace(network, branches=replace(branches, x_pu=x_pu))
        self._factors = OutageFactors(self._network, np.ones(len(branches), dtype=bool), losses, none[0], none)

    def stress(self, future: Future, rows: slice) -> tuple[Floats, Indices, Indices, Floats]:
        """By step, the load less all available output. Then, for each branch that is overloaded in a step, intact or
        after any outage: the step, the branch and direction as one number, and the largest overload."""
        year, network = future.year, self._network
        load_mw, available_mw = year.load_mw(rows), year.available_mw(rows)
        flow = self._factors.flows(self._injection_mw(future, load_mw, available_mw) / network.base_mva)
        factor = year.own("rating", network.branches.name, rows, 1.0).T
        upper = self._rating_pu[..., None] * np.where(np.isinf(self._rating_pu[..., None]), 1.0, factor)
        broken = self._factors.broken(flow, FlowLimits(-upper, upper), None)
        step, branch, outage, side = broken.T
        excess_pu = LimitRows.of(self._factors, broken).at(flow) - upper[(outage != INTACT) * 1, branch, step]
        net_mw = load_mw.sum(axis=1) - np.nan_to_num(available_mw, posinf=0.0).sum(axis=1)
        return net_mw, step, 2 * branch + (side > 0), excess_pu

    def _injection_mw(self, future: Future, load_mw: Floats, available_mw: Floats) -> Floats:
        """By bus and step. Units of one price share their output, and all loads what an island lacks."""
        supply, island, own_price = self._supply, self._factors.island, future.year.system.price_per_mwh
        price = np.where(np.isnan(own_price), supply.price_per_mwh, own_price) + future.co2_per_t * supply.co2_t_per_mwh
        injection_mw = np.zeros(load_mw.T.shape)
        for number in np.unique(island[supply.bus]).tolist():
            units, own_mw = np.flatnonzero(island[supply.bus] == number), load_mw.T[island == number]
            demand_mw = np.maximum(own_mw.sum(axis=0), 1e-9)
            offered_mw, rank = np.clip(available_mw.T[units], 0.0, None), np.unique_inverse(price[units])[1]
            offered_mw = np.where(np.isinf(offered_mw), demand_mw, offered_mw)
            np.add.at(by_rank := np.zeros((rank.max() + 1, len(demand_mw))), rank, offered_mw)
            share = np.clip((demand_mw - by_rank.cumsum(axis=0) + by_rank) / np.maximum(by_rank, 1e-9), 0.0, 1.0)
            np.add.at(injection_mw, supply.bus[units], offered_mw * share[rank])
            injection_mw[island == number] -= own_mw * np.minimum(by_rank.sum(axis=0) / demand_mw, 1.0)
        return injection_mw
