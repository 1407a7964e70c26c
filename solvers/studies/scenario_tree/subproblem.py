"""The subproblem: one block's secure operation with given assets."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ....cases.arrays import Floats
from ....cases.studies.scenario_tree.study import TreeStudy
from ...backends.linear_model import AT_LOWER, BASIC, Basis, LinearModel, LinearSolution
from ...modelling.linear_form import linear_form, sparse_rows
from ...modelling.program import Program
from ...network.factors import Factors
from ...network.grid import Terminals, place_grid
from ...outcome import SolveError
from ...tasks import WorkerCache
from .dispatch import Block, is_store
from .joint_screening import JointScreen
from .limits import Limits
from .ratings import tree_factors
from .screening import Screen

MAX_ROUNDS = 500
MAX_IDLE_SOLVES = 1
"""A limit leaves the list if it has not bound for more solves than this. Screening brings it back if need be."""


@dataclass(frozen=True)
class Memory:
    """What one solve of a block hands to the next, on whichever worker."""

    limits: Limits
    devices: tuple[int, ...] = ()
    basis: Basis | None = None


class Subproblem:
    """The LP of one block with some devices, which stays loaded on a worker. The grid in it is the intact one with
    natural flows and no ratings; all security enters as limits."""

    def __init__(self, block: Block, factors: Factors, devices: tuple[int, ...]) -> None:
        self.block, self.factors, self.devices = block, factors, devices
        study, program = block.study, Program()
        self.portfolio = block.portfolio(devices)
        self.grid = place_grid(program, self.portfolio.states.network, "dc", self.portfolio.states.conditions)
        self.output, self.shed = block.place_units(program, self.grid.p_balance, 1.0)
        self._common = program.column_count, program.row_count
        self.size = program.variables((len(devices),))
        self.portfolio.place_at_buses(program, self.size, Terminals.active(self.grid.p_balance, self.shed))
        self.every_store = is_store(study)
        self.is_store = self.every_store[list(devices)]
        self.store_buses = study.sites[list(devices)][self.is_store]
        self.more, self.less = (self.portfolio.columns[name][:, self.is_store] for name in ("more", "less"))
        self.model = LinearModel(linear_form(program))
        self.row_count = program.row_count

    def secure(self, size: Floats, memory: Memory | None, *, exact: bool) -> tuple[LinearSolution, Limits]:
        """Solve, screen, and add limits until none is broken. Unless `exact`, a few may be missed."""
        memory = memory or Memory(Limits.none(self.factors))
        model, limits, screen = self.model, memory.limits, Screen(self.factors, size, self.store_buses)
        model.restart()
        model.set_bounds(self.size, size[list(self.devices)], size[list(self.devices)])
        for converter in (self.portfolio.columns["taken"], self.portfolio.columns["given"]):
            model.set_bounds(converter, 0.0, model.form.upper[converter] * np.maximum(size[list(self.devices)], 1.0))
        self._add(limits, size)
        if memory.basis is not None:
            model.start_from(self._fitted(memory.basis, memory.devices, len(limits)))
        joint = JointScreen(screen, limits, self.block.steps, exact=exact)
        for _ in range(MAX_ROUNDS):
            solution = model.solve()
            point = self.screened_point(solution.values)
            broken = screen.single_branch_limits(*point).joined(joint.recurring_limits(point))
            if not len(broken) and screen.can_correct:
                broken = joint.new_limits(point)
            if not len(broken):
                return solution, limits
            self._add(broken, size)
            limits = limits.joined(broken)
        raise SolveError(f"outage screening did not settle in {MAX_ROUNDS} rounds")

    def screened_point(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """The natural flows, and the stores' headroom both ways."""
        natural = values[self.grid.angle] @ self.factors.by_angle.T
        return natural + self.factors.fixed_flow, np.maximum(values[self.more], 0), np.maximum(values[self.less], 0)

    def remembered(self, limits: Limits) -> Memory:
        columns, rows = self.model.basis()
        idle_solves = np.where(rows[self.row_count :] == BASIC, limits.idle_solves + 1, 0)
        kept = np.flatnonzero(idle_solves <= MAX_IDLE_SOLVES)
        basis = columns, np.append(rows[: self.row_count], rows[self.row_count + kept])
        return Memory(replace(limits, idle_solves=idle_solves).take(kept), self.devices, basis)

    def _add(self, limits: Limits, size: Floats) -> None:
        natural = limits.natural_weights(self.factors)
        relief = limits.store_relief(self.factors, natural, self.store_buses)
        matrix = sparse_rows(
            len(self.model.form.cost),
            (self.grid.angle[limits.step], natural @ self.factors.by_angle),
            (self.more[limits.step], np.minimum(-relief, 0)),
            (self.less[limits.step], np.minimum(relief, 0)),
        )
        room, by_asset = limits.room(self.factors, natural)
        self.model.add_rows(matrix, room + by_asset @ size)

    def _fitted(self, basis: Basis, devices: tuple[int, ...], limit_count: int) -> Basis:
        """With other devices, only the grid's and the limits' part of a basis carries over."""
        if devices == self.devices:
            return basis
        (columns, rows), (column_count, row_count) = basis, self._common
        idle = np.full(len(self.model.form.cost) - column_count, AT_LOWER)
        slack = np.full(self.row_count - row_count, BASIC)
        return np.append(columns[:column_count], idle), np.concatenate(
            [rows[:row_count], slack, rows[len(rows) - limit_count :]]
        )


def subproblem_of(cache: WorkerCache, system: int, block: int, size: Floats) -> Subproblem:
    study: TreeStudy = cache.study
    devices = tuple(np.flatnonzero(study.acts_on("injection") & (size > 0)).tolist())
    factors = cache.kept("factors", partial(tree_factors, study))
    return cache.kept((system, block, devices), partial(Subproblem, Block(study, system, block), factors, devices))
