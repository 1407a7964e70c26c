"""The least load that is lost in one step after one outage, while all ratings hold.

Each unit then runs anywhere from 0 to its available power, stores, shiftable demand, DC lines and phase shifters are
free, and each island balances alone. So it depends on the assets, and not on the dispatch.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from ....cases.arrays import Flags, Floats, Indices
from ....cases.network.outages import Outage
from ....cases.studies.scenario_tree.study import TreeStudy
from ...backends.linear_model import LinearModel, LinearSolution
from ...checks.grid import summed_by_bus
from ...modelling import costs, links
from ...modelling.linear_form import linear_form
from ...modelling.program import Program
from ...network.plan_supply import place_dc_lines
from ...projects.portfolio import Portfolio
from .dispatch import Block, passive_states
from .ratings import rating_after_mw

MIN_LOST_PU = 1e-7
MAX_KEPT_MODELS = 256


@dataclass(frozen=True)
class Means:
    """What there is after an outage, by step and per unit."""

    load: Floats
    """By bus, with what shunts and idle DC lines take."""
    supply: tuple[Floats, Floats]
    """By bus, the least and the most that its units and its negative load give."""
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
        base_mva = network.base_mva
        return cls(
            np.maximum(fixed_mw, 0).sum(axis=0) / base_mva,
            (min_mw / base_mva, (max_mw - np.minimum(fixed_mw, 0).sum(axis=0)) / base_mva),
            (
                np.where(is_closed, np.minimum(lines.min_mw[steps], 0), 0.0) / base_mva,
                np.where(is_closed, np.maximum(lines.max_mw[steps], 0), 0.0) / base_mva,
            ),
        )


class OutageStates:
    """The grid after an outage, in some steps. `size` has a column for each asset. The caller holds each device's
    `reach`, the most that it takes or gives."""

    def __init__(self, program: Program, study: TreeStudy, outage: Outage, means: Means, size: Indices) -> None:
        network, is_device = study.network, study.acts_on("injection")
        self.devices, self.others = np.flatnonzero(is_device), np.flatnonzero(~is_device)
        shunt_mw = np.tile(network.buses.shunt_mw, (len(means.load), 1))
        states = passive_states(study, -shunt_mw, rating_after_mw(study, outage))  # the shunts are part of the load
        states.conditions.branch_share[:] = study.share_after(outage)
        self.portfolio = Portfolio([study.assets[at] for at in self.others], states)
        balance = self.portfolio.place_grid(program, size[self.others]).p_balance
        self.served = program.variables(balance.shape, 0.0, means.load)
        self.supply = program.variables(balance.shape, *means.supply)
        self.flow = program.variables(means.flow[0].shape, *means.flow)
        self.reach, self.given = (program.variables((len(balance), len(self.devices))) for _ in range(2))
        program.place(links.term, amount=[self.served, self.supply], factor=[[[1.0]], [[-1.0]]], added=balance)
        program.place(links.term, amount=self.given, factor=-1.0, added=balance[:, study.sites[self.devices]])
        program.place(links.within, value=self.given, below=self.reach, above=self.reach)
        place_dc_lines(program, network, balance, self.flow, 0.0)


@dataclass(frozen=True)
class Losses:
    """The points (step, outage) at which load is lost."""

    step: Indices
    weight: Floats
    lost: Floats
    saving: Floats
    """By point and asset, what a further whole one would save at the margin."""


class LostLoad:
    """One small LP for each outage, which all steps, blocks and systems share."""

    def __init__(self, study: TreeStudy) -> None:
        self._study = study
        self._model_of = lru_cache(MAX_KEPT_MODELS)(partial(_one_step_model, study))

    def solutions(
        self, block: Block, size: Floats, outage: Outage, steps: Indices
    ) -> tuple[OutageStates, Iterator[tuple[float, LinearSolution]]]:
        """The columns, and for each step the lost load with its solution."""
        (model, states, size_columns), means = self._model_of(outage), Means.of(block, outage, steps)
        columns = np.hstack([states.served, states.supply, states.flow, states.reach])[0]
        reach = (block.outage_power_pu[steps] * size)[:, states.devices]
        lower = np.hstack([0 * means.load, means.supply[0], means.flow[0], reach])
        upper = np.hstack([means.load, means.supply[1], means.flow[1], reach])

        def solved() -> Iterator[tuple[float, LinearSolution]]:
            model.restart()
            model.set_bounds(size_columns, size, size)
            for low, high, load in zip(lower, upper, means.load.sum(axis=1).tolist(), strict=True):
                model.set_bounds(columns, low, high)
                solution = model.solve()
                yield load + solution.objective, solution

        return states, solved()

    def losses(self, block: Block, size: Floats, is_wanted: Flags) -> Losses:
        """`is_wanted` is by step and outage, with the unbalancing ones last."""
        study, rows = self._study, []
        for outage, by_step in zip((*study.outages, *study.unbalancing), is_wanted.T, strict=True):
            if by_step.any():
                states, solutions = self.solutions(block, size, outage, steps := np.flatnonzero(by_step))
                for step, (lost, solution) in zip(steps, solutions, strict=True):
                    if lost > MIN_LOST_PU:
                        saving = -solution.reduced_costs[: len(size)]
                        by_reach = -solution.reduced_costs[states.reach[0]]
                        saving[states.devices] = by_reach * block.outage_power_pu[step, states.devices]
                        rows.append([step, study.weight_of(outage), lost, *saving])
        table = np.array(rows).reshape(-1, 3 + len(size))
        return Losses(table[:, 0].astype(np.int64), table[:, 1], table[:, 2], np.maximum(table[:, 3:], 0.0))


def _one_step_model(study: TreeStudy, outage: Outage) -> tuple[LinearModel, OutageStates, Indices]:
    """The sizes are its first columns."""
    program, first = Program(), np.zeros(1, dtype=np.int64)
    size = program.variables((len(study.assets),))
    states = OutageStates(program, study, outage, Means.of(Block(study, 0, 0), outage, first), size)
    program.place(costs.linear, amount=states.served, price=-1.0)
    return LinearModel(linear_form(program), is_small=True), states, size


def place_lost_load(program: Program, block: Block, size: Indices, shed: Indices, weight: float) -> None:
    """Every step and outage written out. What is lost beyond the intact grid's `shed` counts `weight` times."""
    study, steps = block.study, np.arange(block.steps)
    for outage in study.lossy_outages:
        states = OutageStates(program, study, outage, means := Means.of(block, outage, steps), size)
        power = block.outage_power_pu[:, states.devices]
        program.place(links.scaled, value=states.reach, size=size[states.devices], lower=0.0, upper=power)
        beyond = program.variables((block.steps, 1), 0.0)
        price = weight * study.weight_of(outage) * study.lost_load_price * block.mwh_a_year[:, None]
        program.place(costs.linear, amount=beyond, price=price)
        rows = program.place(links.bounded_sum, lower=means.load.sum(axis=1, keepdims=True), upper=np.inf, constant=0.0)
        amounts = np.hstack([beyond, states.served, block.of_loads(shed)])
        program.place(links.term, amount=amounts, factor=1.0, added=rows["sum"])
