"""The least load that is lost in one step after one outage, while all ratings hold.

Each unit then runs anywhere from 0 to its available power, stores, shiftable demand, DC lines and phase shifters are
free, and each island balances alone. So it depends on the assets, and not on the dispatch.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ....cases.arrays import Flags, Floats, Indices
from ....cases.network.elements import Network
from ....cases.network.outages import Outage
from ....cases.studies.scenario_tree.study import TreeStudy
from ...backends.highs import LinearModel, LinearSolution
from ...checks.grid import summed_by_bus
from ...conditions import States
from ...modelling import costs, links
from ...modelling.assembly import linear_form
from ...modelling.links import place_sums
from ...modelling.program import Program
from ...network.factors import Factors
from ...network.grid import BranchControls, place_grid
from ...network.plan_supply import place_dc_lines
from ...projects.portfolio import Portfolio
from .dispatch import Block, passive_states
from .ratings import rating_after_mw

MIN_LOST_PU = 1e-7


@dataclass(frozen=True)
class Means:
    """What there is after an outage, by step and per unit."""

    load: Floats
    """By bus, with what shunts and idle DC lines take."""
    supply: tuple[Floats, Floats]
    """By bus, the least and the most that its units, its own stores and its negative load give."""
    flow: tuple[Floats, Floats]
    """Likewise by DC line."""

    @classmethod
    def of(cls, block: Block, outage: Outage, steps: Indices) -> "Means":
        network, units, lines = block.study.network, block.units, block.links
        is_on = ~np.isin(np.arange(len(units.curves)), outage.generators)
        is_closed = ~np.isin(np.arange(len(network.dc_lines)), outage.dc_lines)
        idle_mw = summed_by_bus(
            network, network.locate(network.dc_lines.to_bus), network.dc_lines.loss_mw[None] * is_closed
        )
        fixed_mw = np.broadcast_arrays(block.load_mw[steps], network.buses.shunt_mw + idle_mw.real)
        min_mw, max_mw = (
            summed_by_bus(network, block.study.supply.bus, mw * is_on).real
            for mw in (np.minimum(units.min_mw[steps], 0), np.maximum(units.max_mw[steps], 0))
        )
        stores, base_mva = network.storage, network.base_mva
        lasting_mw = stores.energy_mwh / block.study.time.year.step_h(block.rows)[steps, None]
        taken_mw, given_mw = (
            summed_by_bus(network, network.locate(stores.bus), np.minimum(mw, lasting_mw)).real
            for mw in (np.where(np.isnan(stores.charge_mw), stores.power_mw, stores.charge_mw), stores.power_mw)
        )
        min_mw, max_mw = min_mw - taken_mw, max_mw + given_mw
        return cls(
            np.maximum(fixed_mw, 0).sum(axis=0) / base_mva,
            (min_mw / base_mva, (max_mw - np.minimum(fixed_mw, 0).sum(axis=0)) / base_mva),
            (
                np.where(is_closed, np.minimum(lines.min_mw[steps], 0), 0.0) / base_mva,
                np.where(is_closed, np.maximum(lines.max_mw[steps], 0), 0.0) / base_mva,
            ),
        )


class Injections:
    """The columns at the buses of some states after an outage. The caller holds each device's `reach`, the most that it
    takes or gives."""

    def __init__(self, program: Program, study: TreeStudy, balance: Indices, means: Means) -> None:
        self.devices = np.flatnonzero(study.acts_on("injection"))
        self.served = program.variables(balance.shape, 0.0, means.load)
        self.supply = program.variables(balance.shape, *means.supply)
        self.flow = program.variables(means.flow[0].shape, *means.flow)
        self.reach, self.given = (program.variables((len(balance), len(self.devices))) for _ in range(2))
        program.place(links.term, amount=[self.served, self.supply], factor=[[[1.0]], [[-1.0]]], added=balance)
        program.place(links.term, amount=self.given, factor=-1.0, added=balance[:, study.sites[self.devices]])
        program.place(links.within, value=self.given, below=self.reach, above=self.reach)
        place_dc_lines(program, study.network, balance, self.flow, 0.0)


@dataclass(frozen=True)
class Losses:
    """The points (step, outage) at which load is lost."""

    step: Indices
    weight: Floats
    lost: Floats
    saving: Floats
    """By point and asset, what a further whole one would save at the margin."""


class LostLoad:
    """One LP for all outages, steps and systems, which differ only in its bounds. A circuit that is lost has no
    capacity, and a free angle across it. Where a branch has several circuits, the one that may fail is a part of its
    own."""

    def __init__(self, study: TreeStudy, factors: Factors) -> None:
        self._study, self._factors, network, program = study, factors, study.network, Program()
        count, circuits = len(network.branches), network.branches.circuits
        self._branch = np.append(np.arange(count), np.flatnonzero(circuits > 1))
        self._share = np.append(1 / circuits, 1 - 1 / circuits[circuits > 1])
        parts = network.branches.take(self._branch)
        parts = replace(parts, x_pu=parts.x_pu / self._share)
        states = _without_shunts(replace(network, branches=parts), 1, 0.0)
        self.steer, self._release = (program.variables((count,), 0.0, 0.0) for _ in range(2))
        self._capacity = program.variables((len(parts),), 0.0)
        owner, angles = (
            np.append(np.arange(len(parts)), np.arange(count)),
            np.append(self.steer[self._branch], self._release),
        )
        controls = BranchControls(
            self._capacity, steer=place_sums(program, len(parts), owner, angles, np.ones(len(owner)))
        )
        balance = place_grid(program, states.network, "dc", states.conditions, controls).p_balance
        self.columns = Injections(program, study, balance, Means.of(Block(study, 0, 0), Outage(""), np.arange(1)))
        program.place(costs.linear, amount=self.columns.served, price=-1.0)
        self._model = LinearModel(linear_form(program), is_small=True)

    def solutions(
        self, block: Block, size: Floats, is_wanted: Flags
    ) -> Iterator[tuple[Outage, int, float, LinearSolution]]:
        """The outage, the step, the lost load and its solution, outage after outage. `is_wanted` is by step and outage,
        with the unbalancing ones last."""
        study, model, own, count = self._study, self._model, self.columns, len(self.steer)
        range_rad, added = (
            (each @ size)[:count] for each in (self._factors.steering_range, self._factors.added_rating)
        )
        capacity = (rating_after_mw(study, Outage("")) / study.network.base_mva + added)[self._branch] * self._share
        columns = np.hstack([own.served, own.supply, own.flow, own.reach])[0]
        model.restart()
        model.set_bounds(self.steer, -range_rad, range_rad)
        model.set_bounds(self._release, 0.0, 0.0)
        model.set_bounds(self._capacity, 0.0, capacity)
        for outage, by_step in zip((*study.outages, *study.unbalancing), is_wanted.T, strict=True):
            if not len(steps := np.flatnonzero(by_step)):
                continue
            means, lost = Means.of(block, outage, steps), list(outage.branches)
            reach = (block.outage_power_pu[steps] * size)[:, own.devices]
            lower = np.hstack([0 * means.load, means.supply[0], means.flow[0], reach])
            upper = np.hstack([means.load, means.supply[1], means.flow[1], reach])
            model.set_bounds(self._release[lost], -np.inf, np.inf)
            model.set_bounds(self._capacity[lost], 0.0, 0.0)
            for step, low, high, load in zip(
                steps.tolist(), lower, upper, means.load.sum(axis=1).tolist(), strict=True
            ):
                model.set_bounds(columns, low, high)
                solution = model.solve()
                yield outage, step, load + solution.objective, solution
            model.set_bounds(self._release[lost], 0.0, 0.0)
            model.set_bounds(self._capacity[lost], 0.0, capacity[lost])

    def losses(self, block: Block, size: Floats, is_wanted: Flags) -> Losses:
        factors, devices, count, rows = self._factors, self.columns.devices, len(self.steer), []
        added, steering = factors.added_rating[:count].T.tocsr(), factors.steering_range[:count].T.tocsr()
        for outage, step, lost, solution in self.solutions(block, size, is_wanted):
            if lost > MIN_LOST_PU:
                prices = -solution.reduced_costs
                by_part = np.maximum(prices[self._capacity], 0.0) * self._share
                by_part[list(outage.branches)] = 0.0
                saving = added @ np.bincount(self._branch, by_part, count) + steering @ np.abs(prices[self.steer])
                saving[devices] = np.maximum(prices[self.columns.reach[0]], 0.0) * block.outage_power_pu[step, devices]
                rows.append(np.append([step, self._study.weight_of(outage), lost], saving))
        table = np.array(rows).reshape(-1, 3 + len(size))
        return Losses(table[:, 0].astype(np.int64), table[:, 1], table[:, 2], table[:, 3:])


def _without_shunts(network: Network, count: int, rating_mw: ArrayLike) -> States:
    """States with no fixed load at all, as the shunts are part of the load that can be lost."""
    return passive_states(network, np.tile(-network.buses.shunt_mw, (count, 1)), rating_mw)


def place_lost_load(program: Program, block: Block, size: Indices, shed: Indices, weight: float) -> None:
    """Every step and outage written out. What is lost beyond the intact grid's `shed` counts `weight` times."""
    study, steps, others = block.study, np.arange(block.steps), np.flatnonzero(~block.study.acts_on("injection"))
    for outage in study.lossy_outages:
        grid = _without_shunts(study.network, block.steps, rating_after_mw(study, outage))
        grid.conditions.branch_share[:] = study.share_after(outage)
        balance = Portfolio([study.assets[at] for at in others], grid).place_grid(program, size[others]).p_balance
        states = Injections(program, study, balance, means := Means.of(block, outage, steps))
        power = block.outage_power_pu[:, states.devices]
        program.place(links.scaled, value=states.reach, size=size[states.devices], lower=0.0, upper=power)
        beyond = program.variables((block.steps, 1), 0.0)
        price = weight * study.weight_of(outage) * study.lost_load_price * block.mwh_a_year[:, None]
        program.place(costs.linear, amount=beyond, price=price)
        rows = program.place(links.bounded_sum, lower=means.load.sum(axis=1, keepdims=True), upper=np.inf, constant=0.0)
        amounts = np.hstack([beyond, states.served, block.of_loads(shed)])
        program.place(links.term, amount=amounts, factor=1.0, added=rows["sum"])
